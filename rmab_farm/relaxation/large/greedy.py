"""The flow LP without a solver, exactly, for a farm in which every job is one unit of work.

The feasible g then form a generalised polymatroid, so filling the segments from the cheapest is
optimal. One pass places the jobs that must be carried. A second offers the rest to the segments
that are worth using.
"""

import numpy as np

from rmab_farm.farm.model import Farm
from rmab_farm.relaxation.large.integer_flows import Router, whole_numbers
from rmab_farm.relaxation.network import Flow, Network, Objective


class Greedy:
    """A network with the jobs that it must carry already placed."""

    def __init__(self, network: Network) -> None:
        farm, segments = network.farm, network.segments
        # The tiny third array makes the unit fine enough for the shares that are rounded down.
        self._unit, (rates, self._widths, _) = whole_numbers(
            farm.arrival_rates, segments.width, network.least * 2.0**-64
        )
        self._owners = segments.group.tolist()
        self._order = np.argsort(segments.cost, kind="stable")
        least = _least(farm, rates, self._owners, self._widths)
        self._optional = [rate - must for rate, must in zip(rates, least, strict=True)]
        self._router = Router(farm)
        self._router.start(least)
        self._obliged_segments = self._fill([0] * len(self._widths), self._order.tolist())
        self._obliged_edges = self._router.rate

    def solve(self, objective: Objective) -> Flow:
        """An optimal vertex."""
        worthwhile = self._order[objective.charge[self._order] < objective.reward]
        self._router.start(self._optional, self._obliged_edges)
        segments = self._fill(self._obliged_segments.copy(), worthwhile.tolist())
        self._router.break_cycles()
        edges = self._router.rate
        return Flow(*(np.array([rate / self._unit for rate in each]) for each in (edges, segments)))

    def _fill(self, filled: list[int], segments: list[int]) -> list[int]:
        for s in segments:
            filled[s] += self._router.draw(self._owners[s], self._widths[s] - filled[s])
        return filled


def _least(farm: Farm, rates: list[int], owners: list[int], widths: list[int]) -> list[int]:
    """λ_j min(1, A_j), rounded down, so that it can all be carried."""
    jobs, groups = farm.edges.job.tolist(), farm.edges.group.tolist()
    capacity, offer, shares = [0] * len(farm.groups), [0] * len(farm.groups), [0] * len(rates)
    for group, width in zip(owners, widths, strict=True):
        capacity[group] += width
    for job, group in zip(jobs, groups, strict=True):
        offer[group] += rates[job]
    for job, group in zip(jobs, groups, strict=True):
        shares[job] += rates[job] * capacity[group] // offer[group]
    return list(map(min, rates, shares))
