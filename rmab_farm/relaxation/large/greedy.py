"""The flow LP without a solver, exactly, for a farm in which every job is one unit of work.

The feasible g then form a generalised polymatroid, so filling the segments from the cheapest is
optimal. One pass places the jobs that must be carried. A second offers the rest to the segments
that are worth using.
"""

import numpy as np

from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.relaxation.large.integer_flows import MaximumFlow, whole_numbers
from rmab_farm.relaxation.network import Flow, Network, Objective


class Greedy:
    """A network with the jobs that it must carry already placed."""

    def __init__(self, network: Network) -> None:
        farm = network.farm
        segments = network.segments
        # The tiny third array makes the unit fine enough for the shares that are rounded down.
        tiny = network.least * 2.0**-64
        self._unit, whole = whole_numbers(farm.arrival_rates, segments.width, tiny)
        rates, self._widths, _ = whole
        self._owners = segments.group.tolist()
        self._cheapest_first = np.argsort(segments.cost, kind="stable")
        least = self._least(farm, rates)
        self._optional = [rate - must for rate, must in zip(rates, least, strict=True)]

        self._flow = MaximumFlow(farm)
        self._flow.start(least)
        self._obliged_segments = self._fill([0] * len(self._widths), self._cheapest_first)
        self._obliged_edges = self._flow.rate

    def solve(self, objective: Objective) -> Flow:
        """An optimal vertex."""
        order = self._cheapest_first
        worthwhile = order[objective.charge[order] < objective.reward]
        self._flow.start(self._optional, self._obliged_edges)
        segments = self._fill(self._obliged_segments, worthwhile)
        self._flow.break_cycles()
        return Flow(self._as_floats(self._flow.rate), self._as_floats(segments))

    def _least(self, farm: Farm, rates: list[int]) -> list[int]:
        """λ_j min(1, A_j), rounded down, so that it can all be carried."""
        jobs = farm.edges.job.tolist()
        groups = farm.edges.group.tolist()
        capacity = [0] * len(farm.groups)
        for group, width in zip(self._owners, self._widths, strict=True):
            capacity[group] += width
        offer = [0] * len(farm.groups)
        for job, group in zip(jobs, groups, strict=True):
            offer[group] += rates[job]
        shares = [0] * len(rates)
        for job, group in zip(jobs, groups, strict=True):
            shares[job] += rates[job] * capacity[group] // offer[group]
        return list(map(min, rates, shares))

    def _fill(self, before: list[int], segments: Ints) -> list[int]:
        """g_s, once each of `segments` in turn has drawn all that it can."""
        filled = before.copy()
        for s in segments.tolist():
            filled[s] += self._flow.draw(self._owners[s], self._widths[s] - filled[s])
        return filled

    def _as_floats(self, whole: list[int]) -> Floats:
        return np.array([rate / self._unit for rate in whole])
