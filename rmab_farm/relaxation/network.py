"""The data of the flow LP, a flow through it, and the test that a flow is optimal."""

from typing import NamedTuple

import numpy as np

from rmab_farm.farm import curves
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.relaxation.traffic_condition import availability_limit, totals

# Each constraint must hold to this share of its own size, and each price to the second.
_ACCURACY, _PRICE_ACCURACY = 1e-10, 1e-9


class Segments(NamedTuple):
    """The straight pieces of every hull: each one's group, its width in work, and its c_s."""

    group: Ints
    width: Floats
    cost: Floats

    @classmethod
    def of(cls, farm: Farm) -> "Segments":
        """A farm's segments, by group and then from the cheapest. A two-mode group has one."""
        pieces = []
        for k, group in enumerate(farm.groups):
            if group.two_mode:
                pieces.append((k, farm.capacities[k], group.cost))
                continue
            costs, piece = np.unique(curves.hull(group).slope, return_inverse=True)
            widths = group.servers * np.bincount(piece, np.diff(group.rates))
            pieces += [(k, width, cost) for width, cost in zip(widths, costs, strict=True) if width]
        return cls(*map(np.array, zip(*pieces, strict=True)))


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
        self.farm, self.segments = farm, Segments.of(farm)
        self.least = farm.arrival_rates * np.minimum(1, availability_limit(farm))

    def power(self, flow: Flow) -> float:
        """Σ R_k ε⁰_k + Σ c_s g_s."""
        return float(self.farm.idle_power + self.segments.cost @ flow.segment)

    def by_job(self, by_edge: Floats) -> Floats:
        """Σ_k, for each job type."""
        return totals(self.farm.edges.job, by_edge, len(self.farm.jobs))

    def by_group(self, by_edge: Floats) -> Floats:
        """Σ_j, for each group."""
        return totals(self.farm.edges.group, by_edge, len(self.farm.groups))

    def marginal_costs(self, flow: Flow, objective: Objective) -> tuple[Floats, Floats]:
        """The least multipliers of an optimal flow: per job by type, and per unit of work by group.

        Each is the most that is saved by taking one away there: other jobs move over, until either
        a segment carries less, or a job that was dropped fills the gap. If moving jobs round a
        cycle would save work, the flow is not optimal, and they are infinite.
        """
        (job, group), work, used = self.farm.edges, self.farm.work, flow.edge > 0
        dropping = self.by_job(flow.edge) < self.farm.arrival_rates * (1 - _ACCURACY)
        of_job = np.where(dropping, objective.reward, 0.0)
        of_group = np.zeros(len(self.farm.groups))
        np.maximum.at(of_group, self.segments.group, objective.charge * (flow.segment > 0))
        with np.errstate(over="ignore"):
            for _ in range(min(len(of_job), len(of_group)) + 2):  # no longer path is simple
                np.maximum.at(of_job, job[used], work[used] * of_group[group[used]])
                if np.all(of_job[job] <= work * of_group[group] * (1 + _PRICE_ACCURACY)):
                    return of_job, of_group
                np.maximum.at(of_group, group, of_job[job] / work)
        return of_job + np.inf, of_group + np.inf

    def is_optimal(self, flow: Flow, objective: Objective) -> bool:
        """Feasibility and complementary slackness, each constraint at its own scale."""
        segments, carried = self.segments, self.by_job(flow.edge)
        served = totals(segments.group, flow.segment, len(self.farm.groups))
        of_job, of_group = self.marginal_costs(flow, objective)
        wanted = of_group[segments.group] > objective.charge * (1 + _PRICE_ACCURACY)
        unwanted = of_job > objective.reward * (1 + _PRICE_ACCURACY)
        return bool(
            np.allclose(self.by_group(self.farm.work * flow.edge), served, _ACCURACY, 0)
            and np.all(carried >= self.least * (1 - _ACCURACY))
            and np.all(carried <= self.farm.arrival_rates * (1 + _ACCURACY))
            and np.all(flow.segment <= segments.width * (1 + _ACCURACY))
            and np.all(np.isfinite(of_job))
            and np.all((flow.segment >= segments.width * (1 - _ACCURACY))[wanted])
            and np.all((carried <= self.least * (1 + _ACCURACY))[unwanted])
        )
