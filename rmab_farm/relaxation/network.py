"""The data of the flow LP, a flow through it, and the test that a flow is optimal."""

from typing import NamedTuple

import numpy as np

from rmab_farm.farm import curves
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.relaxation.traffic_condition import (
    availability_limit,
    sum_by_group,
    sum_by_job,
    totals,
)

_ACCURACY = 1e-10  # each constraint must hold to this share of its own size
_FEE_ACCURACY = 1e-9  # and each condition on the multipliers to this


class Segments(NamedTuple):
    """The straight pieces of every hull, by group and then from the cheapest.

    Attributes
    ----------
    group : array of int
    rate : array
        The work that a segment adds on one server, in a unit of time.
    width : array
        The same for all the servers of its group.
    cost : array
        c_s, the energy of a unit of that work.
    """

    group: Ints
    rate: Floats
    width: Floats
    cost: Floats

    @classmethod
    def of(cls, farm: Farm) -> "Segments":
        """A farm's segments. A two-mode group has one."""
        rows = []
        for k, group in enumerate(farm.groups):
            if group.two_mode:
                rows.append((k, group.rates[-1], group.cost))
                continue
            costs, segment_of_step = np.unique(curves.hull(group).slope, return_inverse=True)
            rates = np.bincount(segment_of_step, np.diff(group.rates))
            rows += [(k, rate, cost) for rate, cost in zip(rates, costs, strict=True) if rate > 0]
        owner, rate, cost = map(np.array, zip(*rows, strict=True))
        return cls(owner, rate, farm.servers[owner] * rate, cost)


class Flow(NamedTuple):
    """f_jk, in jobs, by edge; and g_s, in work, by segment."""

    edge: Floats
    segment: Floats


class Objective(NamedTuple):
    """reward·Σ f_jk − Σ charge_s·g_s. For throughput − e·power they are 1 and e·c_s."""

    reward: float
    charge: Floats


class Network:
    """A farm as the flow LP sees it. `least` is what each type must have carried."""

    def __init__(self, farm: Farm) -> None:
        self.farm = farm
        self.segments = Segments.of(farm)
        self.least = farm.arrival_rates * np.minimum(1, availability_limit(farm))

    def power(self, flow: Flow) -> float:
        """Σ R_k ε⁰_k + Σ c_s g_s."""
        return float(self.farm.idle_power + self.segments.cost @ flow.segment)

    def work(self, edge_rates: Floats) -> Floats:
        """Σ_j w_jk f_jk, the work that each group is sent."""
        return sum_by_group(self.farm, self.farm.work * edge_rates)

    def marginal_costs(self, flow: Flow, objective: Objective) -> tuple[Floats, Floats]:
        """The least multipliers of an optimal flow: per job by type, and per unit of work by group.

        Each is the most that is saved by taking one away there: other jobs move over, until either
        a segment carries less, or a job that was dropped fills the gap. If moving jobs round a
        cycle would save work, the flow is not optimal, and they are infinite.
        """
        farm = self.farm
        job, group = farm.edges
        used = flow.edge > 0

        # What is saved without moving any job.
        dropping = sum_by_job(farm, flow.edge) < farm.arrival_rates * (1 - _ACCURACY)
        of_job = np.where(dropping, objective.reward, 0.0)
        of_group = np.zeros(len(farm.groups))
        np.maximum.at(of_group, self.segments.group, objective.charge * (flow.segment > 0))

        # Pass the savings along the edges, as Bellman and Ford do.
        longest_path = min(len(farm.jobs), len(farm.groups)) + 2
        with np.errstate(over="ignore"):
            for _ in range(longest_path):
                np.maximum.at(of_job, job[used], farm.work[used] * of_group[group[used]])
                if np.all(of_job[job] <= farm.work * of_group[group] * (1 + _FEE_ACCURACY)):
                    return of_job, of_group
                np.maximum.at(of_group, group, of_job[job] / farm.work)
        return of_job + np.inf, of_group + np.inf

    def is_optimal(self, flow: Flow, objective: Objective) -> bool:
        """Feasibility and complementary slackness, each constraint at its own scale."""
        segments = self.segments
        carried = sum_by_job(self.farm, flow.edge)
        served = totals(segments.group, flow.segment, len(self.farm.groups))
        feasible = (
            np.allclose(self.work(flow.edge), served, rtol=_ACCURACY, atol=0)
            and np.all(carried >= self.least * (1 - _ACCURACY))
            and np.all(carried <= self.farm.arrival_rates * (1 + _ACCURACY))
            and np.all(flow.segment <= segments.width * (1 + _ACCURACY))
        )
        of_job, of_group = self.marginal_costs(flow, objective)
        if not (feasible and np.isfinite(of_job).all()):
            return False

        # A segment that gains must be full, and a type that loses must be at its least.
        gains = of_group[segments.group] > objective.charge * (1 + _FEE_ACCURACY)
        loses = of_job > objective.reward * (1 + _FEE_ACCURACY)
        full = flow.segment >= segments.width * (1 - _ACCURACY)
        at_least = carried <= self.least * (1 + _ACCURACY)
        return bool(full[gains].all() and at_least[loses].all())
