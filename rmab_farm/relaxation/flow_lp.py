"""The flow LP of a very large farm: maximise throughput − e·power, for a trial efficiency e.

f_jk is the rate of jobs on an edge, and g_s the rate of work on a straight segment of a group's
hull. Every answer of the solver must pass `Network.is_optimal`, whose tolerances are relative.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rmab_farm.errors import SolverError
from rmab_farm.farm import curves
from rmab_farm.farm.model import Farm, Floats
from rmab_farm.relaxation.large.greedy import Greedy
from rmab_farm.relaxation.lp_solver import Method, incidence, is_large, methods_for, solutions
from rmab_farm.relaxation.network import Flow, Network, Objective
from rmab_farm.relaxation.traffic_condition import offered, sum_by_group, sum_by_job

if TYPE_CHECKING:
    import cvxpy as cp

# Past this many edges and segments, the greedy method is used wherever it applies.
_GREEDY_FROM = 3000


class FlowLP(Network):
    """A farm's flow LP, compiled once and solved for many trials."""

    def __init__(self, farm: Farm) -> None:
        super().__init__(farm)
        job, group = farm.edges
        offer = offered(farm)
        # The most that each type and group could carry: the size of its constraints.
        alone = sum_by_job(farm, farm.capacities[group] / farm.work)
        self._job_size = np.minimum(farm.arrival_rates, alone)
        self._group_size = np.minimum(farm.capacities, offer)
        # The solver counts jobs in one unit, and each group's work in its mean work per job.
        self._unit = self._job_size.max() / 1e3
        arriving = sum_by_group(farm, farm.arrival_rates[job])
        self._mean_work = np.divide(offer, arriving, out=np.ones(len(offer)), where=arriving > 0)

    @cached_property
    def _problem(self) -> cp.Problem:
        import cvxpy as cp

        farm = self.farm
        job, group = farm.edges
        owner = self.segments.group

        # The data, in the solver's units. A bound that cannot bind is cut down to its row's size.
        w = farm.work / self._mean_work[group]
        least = self.least / self._unit
        most = np.minimum(farm.arrival_rates, 2 * self._job_size) / self._unit
        width = np.minimum(self.segments.width, self._group_size[owner])
        width /= self._unit * self._mean_work[owner]

        reward = cp.Parameter(name="reward")
        charge = cp.Parameter(len(width), "charge")
        f = cp.Variable(len(job), "f", nonneg=True)  # f_jk ≥ 0
        g = cp.Variable(len(width), "g", bounds=[0, width])  # 0 ≤ g_s ≤ width_s
        carried = incidence(job, len(farm.jobs)) @ f
        sent = incidence(group, len(farm.groups), w) @ f
        served = incidence(owner, len(farm.groups)) @ g
        return cp.Problem(
            cp.Maximize(reward * cp.sum(f) - charge @ g),  # Σ f_jk − e Σ c_s g_s
            [
                sent == served,  # Σ_j w_jk f_jk = Σ_{s in k} g_s
                carried >= least,  # Σ_k f_jk ≥ λ_j min(1, A_j)
                carried <= most,  # Σ_k f_jk ≤ λ_j
            ],
        )

    def maximize(self, trial: float, guess: Flow | None = None) -> Flow:
        """A vertex with the most throughput − `trial`·power: `guess`, if it proves to be one.

        At a trial of zero it has the least power among those with the most throughput.
        """
        if self.farm.unit_work:
            objective = _in_ranks(self.segments.cost, trial)
        elif trial > 0:
            objective = Objective(1.0, trial * self.segments.cost)
        else:
            return self._fullest()
        if guess is not None and self.is_optimal(guess, objective):
            return guess
        return self._solve(objective)

    def _fullest(self) -> Flow:
        """A flow that is optimal at some e > 0 has the least power for its throughput."""
        cost = self.segments.cost
        # Start at a trial so low that every job is worth its energy.
        most_energy = cost.max() * self.farm.work.max()
        trial = 0.5 / (most_energy or 1)
        flow = self.maximize(trial)

        # If that drops jobs, find how many can be carried, and lower the trial until they are.
        throughput = self.farm.arrival_rates.sum()
        if flow.edge.sum() < throughput * (1 - curves.ROUNDING):
            throughput = self._solve(Objective(1.0, np.zeros(len(cost)))).edge.sum()
        while flow.edge.sum() < throughput * (1 - 1e-10):
            trial /= 16
            flow = self.maximize(trial, guess=flow)
        return flow

    def _solve(self, objective: Objective) -> Flow:
        """By cvxpy. Without sizes, the greedy method takes large farms and those that it fails."""
        greedy_applies = self.farm.unit_work
        large = len(self.farm.work) + len(objective.charge) > _GREEDY_FROM
        if not (large and greedy_applies):
            flow = self._by_solver(objective)
            if flow is not None:
                return flow
        if greedy_applies:
            return self._cleaned(self._greedy.solve(objective))
        raise SolverError(
            f"could not solve the flow LP of farm {self.farm.name!r} accurately; its rates, "
            "costs, sizes and speeds may lie too many orders of magnitude apart"
        )

    @cached_property
    def _greedy(self) -> Greedy:
        return Greedy(self)

    def _by_solver(self, objective: Objective) -> Flow | None:
        """The first answer of the solver that proves to be optimal, if any does."""
        problem = self._problem
        mean_work = self._mean_work[self.segments.group]
        reward = objective.reward
        charge = objective.charge * mean_work
        if self.farm.unit_work:
            # The same objective, as Σ f = Σ g.
            charge -= reward
            reward = 0.0
        else:
            # The solver's tolerance is absolute, and must stay far below the least charge.
            per_job = objective.charge[objective.charge > 0] * self.farm.work.min()
            least = max(per_job.min(initial=reward), 1e-7 * reward)
            charge /= least
            reward /= least
        problem.param_dict["reward"].value = reward
        problem.param_dict["charge"].value = charge

        for _ in solutions(problem, flow_methods(problem)):
            f = problem.var_dict["f"].value * self._unit
            g = problem.var_dict["g"].value * self._unit * mean_work
            flow = self._cleaned(Flow(f, g))
            if self.is_optimal(flow, objective):
                return flow
        return None

    def _cleaned(self, flow: Flow) -> Flow:
        """Set to zero the tiny rates that rounding left, which a costly group could magnify."""
        job, group = self.farm.edges
        edge_size = np.minimum(self.least[job], self._group_size[group] / self.farm.work)
        edge = np.where(flow.edge > curves.ROUNDING * edge_size, flow.edge, 0.0)

        work = self.work(edge)[self.segments.group]
        segment_size = np.minimum(work, self.segments.width)
        used = (work > 0) & (flow.segment > curves.ROUNDING * segment_size)
        return Flow(edge, np.where(used, flow.segment, 0.0))


def _in_ranks(cost: Floats, trial: float) -> Objective:
    """Small whole numbers that have the same optimal flows as throughput − `trial`·power.

    Where every job is one unit of work, only the order and the signs of the worths 1 − e·c_s
    decide the optimum. With ranks in their place, no spread of costs can trouble the solver.
    A segment that breaks even is used, and at e = 0 the cheaper ones still go first.
    """
    ranks = curves.dense_ranks(cost) + 1.0
    worthwhile = trial * cost <= 1 + curves.ROUNDING
    # The reward takes a rank of its own, just above the last segment that is worth using.
    reward = float(ranks[worthwhile].max(initial=1)) + 1
    return Objective(reward, np.where(ranks < reward, ranks, ranks + 1))


def flow_methods(problem: cp.Problem) -> list[Method]:
    """The ways to solve an LP on the edges. HiGHS's presolve is quadratic in one type's edges."""
    methods = methods_for(problem, vertex=True)
    if is_large(problem):
        return [method for method in methods if method["presolve"] == "off"]
    return methods
