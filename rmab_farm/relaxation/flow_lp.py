"""The flow LP of the limit: maximise throughput − e·power, for a trial efficiency e.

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
from rmab_farm.relaxation.lp_solver import Method, is_large, methods_for, solve_lp
from rmab_farm.relaxation.network import Flow, Network, Objective
from rmab_farm.relaxation.traffic_condition import offered

if TYPE_CHECKING:
    import cvxpy as cp

# Past this many edges and segments, the greedy method is used wherever it applies.
_GREEDY_FROM = 3000


def in_ranks(cost: Floats, trial: float) -> Objective:
    """Small whole numbers that have the same optimal flows as throughput − `trial`·power.

    Where every job is one unit of work, only the order and the signs of the worths 1 − e·c_s
    decide the optimum. With ranks in their place, no spread of costs can trouble the solver.
    A segment that breaks even is used, and at e = 0 the cheaper ones still go first.
    """
    ranks, loses = curves.dense_ranks(cost), trial * cost > 1 + curves.ROUNDING
    worthwhile = int(ranks[~loses].max(initial=0)) + 1
    return Objective(worthwhile + 1.0, ranks + 1.0 + (ranks >= worthwhile))


def flow_methods(problem: cp.Problem) -> list[Method]:
    """The ways to solve an LP on the edges. HiGHS's presolve is quadratic in one type's edges."""
    methods = methods_for(problem, vertex=True)
    return [each for each in methods if each["presolve"] == "off" or not is_large(problem)]


class FlowLP(Network):
    """A farm's flow LP, compiled once and solved for many trials."""

    def __init__(self, farm: Farm) -> None:
        super().__init__(farm)
        job, group = farm.edges
        # The most that each type and group could carry: the size of its constraints.
        alone = self.by_job(farm.capacities[group] / farm.work)
        self._job_size = np.minimum(farm.arrival_rates, alone)
        self._group_size = np.minimum(farm.capacities, offered(farm))
        # The solver counts jobs in one unit, and each group's work in its mean work per job.
        self._unit = self._job_size.max() / 1e3
        arriving = self.by_group(farm.arrival_rates[job])
        self._mean_work = np.divide(
            offered(farm), arriving, out=np.ones(len(arriving)), where=arriving > 0
        )

    def maximize(self, trial: float, guess: Flow | None = None) -> Flow:
        """A vertex with the most throughput − `trial`·power: `guess`, if it proves to be one.

        At a trial of zero it has the least power among those with the most throughput.
        """
        if self.farm.unit_work:
            objective = in_ranks(self.segments.cost, trial)
        elif trial > 0:
            objective = Objective(1.0, trial * self.segments.cost)
        else:
            return self._fullest()
        if guess is not None and self.is_optimal(guess, objective):
            return guess
        return self._solve(objective)

    @cached_property
    def _problem(self) -> cp.Problem:
        import cvxpy as cp
        from scipy import sparse

        farm, (job, group), owner = self.farm, self.farm.edges, self.segments.group
        of_job = sparse.eye_array(len(farm.jobs), format="csc")
        of_group = sparse.eye_array(len(farm.groups), format="csc")
        w = farm.work / self._mean_work[group]
        least = self.least / self._unit
        most = np.minimum(farm.arrival_rates, 2 * self._job_size) / self._unit
        width = np.minimum(self.segments.width, self._group_size[owner])
        width /= self._unit * self._mean_work[owner]

        f = cp.Variable(len(job), "f", nonneg=True)  # f_jk ≥ 0
        g = cp.Variable(len(width), "g", bounds=[0, width])  # 0 ≤ g_s ≤ width_s
        reward, charge = cp.Parameter(name="reward"), cp.Parameter(len(width), "charge")
        carried = of_job[:, job] @ f
        brought, served = of_group[:, group] @ cp.multiply(w, f), of_group[:, owner] @ g
        return cp.Problem(
            cp.Maximize(reward * cp.sum(f) - charge @ g),  # Σ f_jk − e Σ c_s g_s
            [
                brought == served,  # Σ_j w_jk f_jk = Σ_{s in k} g_s
                carried >= least,  # Σ_k f_jk ≥ λ_j min(1, A_j)
                carried <= most,  # Σ_k f_jk ≤ λ_j
            ],
        )

    @cached_property
    def _greedy(self) -> Greedy:
        return Greedy(self)

    def _fullest(self) -> Flow:
        """A flow that is optimal at some e > 0 has the least power for its throughput."""
        cost, throughput = self.segments.cost, self.farm.arrival_rates.sum()
        flow = self.maximize(trial := 0.5 / (cost.max() * self.farm.work.max() or 1))
        if flow.edge.sum() < throughput * (1 - curves.ROUNDING):
            throughput = self._solve(Objective(1.0, 0 * cost)).edge.sum()
        while flow.edge.sum() < throughput * (1 - 1e-10):
            flow = self.maximize(trial := trial / 16, guess=flow)
        return flow

    def _solve(self, objective: Objective) -> Flow:
        greedy_applies = self.farm.unit_work
        large = len(self.farm.work) + len(objective.charge) > _GREEDY_FROM
        if not (large and greedy_applies) and (flow := self._by_solver(objective)) is not None:
            return flow
        if greedy_applies:
            return self._without_dust(self._greedy.solve(objective))
        raise SolverError(
            f"could not solve the flow LP of farm {self.farm.name!r} accurately; its rates, "
            "costs, sizes and speeds may lie too many orders of magnitude apart"
        )

    def _by_solver(self, objective: Objective) -> Flow | None:
        problem, work = self._problem, self._mean_work[self.segments.group]
        reward, charge = objective.reward, objective.charge * work
        if self.farm.unit_work:
            reward, charge = 0.0, charge - reward  # the same objective, as Σ f = Σ g
        else:
            # The solver's tolerance is absolute, and must stay far below the least charge.
            charged = objective.charge[objective.charge > 0] * self.farm.work.min()
            least = max(charged.min(initial=reward), 1e-7 * reward)
            reward, charge = reward / least, charge / least
        problem.param_dict["reward"].value, problem.param_dict["charge"].value = reward, charge
        for method in flow_methods(problem):
            if solve_lp(problem, method) == "optimal":
                f, g = (problem.var_dict[name].value * self._unit for name in "fg")
                if self.is_optimal(flow := self._without_dust(Flow(f, g * work)), objective):
                    return flow
        return None

    def _without_dust(self, flow: Flow) -> Flow:
        """Clear what rounding left, which a costly group could magnify."""
        job, group = self.farm.edges
        size = np.minimum(self.least[job], self._group_size[group] / self.farm.work)
        edge = np.where(flow.edge > curves.ROUNDING * size, flow.edge, 0.0)
        work = self.by_group(self.farm.work * edge)[self.segments.group]
        used = (work > 0) & (flow.segment > curves.ROUNDING * np.minimum(work, self.segments.width))
        return Flow(edge, np.where(used, flow.segment, 0.0))
