"""The two birth-death chains between which the number of jobs in a set of groups lies.

With n jobs in the set, it completes them no faster than its n fastest slots would, and no slower
than its n slowest. A server's slots are the steps of the concave (fast) or convex (slow) envelope
of n ↦ μ(n), divided by the work of its lightest (fast) or heaviest (slow) job type. A chain with
birth rate Λ, death rates r(n) and C slots is full with probability 1 / (1 + odds), where

    odds = Σ_{i=1..C} Π_{t<i} r(C − t) / Λ.

A long chain is cut into blocks that grow with their depth below C. Each block is a geometric
series at the rate of one of its ends: the end that errs on the safe side.
"""

from itertools import pairwise

import numpy as np

from rmab_farm.farm.members import ServerGroup
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.relaxation.bound.occupation_lp import work_range


class Chains:
    """The chains of any set of a farm's groups, in at most about `blocks` blocks each."""

    def __init__(self, farm: Farm, blocks: int) -> None:
        light, heavy = work_range(farm)
        self._fast = [_slots(group, light[k], fast=True) for k, group in enumerate(farm.groups)]
        self._slow = [_slots(group, heavy[k], fast=False) for k, group in enumerate(farm.groups)]
        self.most = farm.capacities / light  # the jobs that each group can complete in unit time
        self._blocks = blocks

    def fast_odds(self, groups: Ints, births: Floats) -> Floats:
        """At least the fast chain's odds of having room, for each birth rate."""
        counts, rates = np.concatenate([self._fast[k] for k in groups]).T
        serving = np.flatnonzero(rates > 0)
        fastest_first = serving[np.argsort(-rates[serving])]
        lengths, top, _ = self._in_blocks(counts[fastest_first], rates[fastest_first])
        # The slots that add no rate fill last. They are one block, exactly.
        waiting = counts[rates == 0].sum()
        return _odds(np.append(waiting, lengths), np.append(top[0], top), births)

    def slow_odds(self, groups: Ints, births: Floats) -> Floats:
        """At most the slow chain's odds of having room, for each birth rate."""
        counts, rates = np.concatenate([self._slow[k] for k in groups]).T
        slowest_first = np.argsort(rates)
        lengths, _, bottom = self._in_blocks(counts[slowest_first], rates[slowest_first])
        return _odds(lengths, bottom, births)

    def _in_blocks(self, counts: Floats, rates: Floats) -> tuple[Floats, Floats, Floats]:
        """From full downwards: each block's length, and r at its top and at its bottom."""
        # r(n) is straight between these points.
        jobs = np.append(0, np.cumsum(counts))
        total_rate = np.append(0, np.cumsum(counts * rates))
        full = jobs[-1]
        if full <= self._blocks:
            depth = np.arange(full + 1)
        else:
            geometric = full ** np.linspace(0, 1, self._blocks)
            depth = np.append(0, np.unique(np.rint(geometric)))
        top = np.interp(full - depth[:-1], jobs, total_rate)
        bottom = np.interp(full - depth[1:] + 1, jobs, total_rate)
        return np.diff(depth), top, bottom


def _slots(group: ServerGroup, work: float, *, fast: bool) -> Floats:
    """Rows of (slots, rate of each) in the whole group, one for each piece of the envelope."""
    rates = (group.rates / work).tolist()
    sign = 1 if fast else -1

    def slope(start: int, end: int) -> float:
        return float((rates[end] - rates[start]) / (end - start))

    # The slopes fall from corner to corner of the fast envelope, and rise on the slow one.
    candidates = sorted({1, group.buffer}) if group.two_mode else range(1, group.buffer + 1)
    corners = [0]
    for n in candidates:
        while len(corners) > 1 and sign * slope(*corners[-2:]) <= sign * slope(corners[-1], n):
            corners.pop()
        corners.append(n)
    return np.array([(group.servers * (b - a), slope(a, b)) for a, b in pairwise(corners)])


def _odds(lengths: Floats, rates: Floats, births: Floats) -> Floats:
    """The sum over the blocks. Odds that overflow mean a chain that is never full."""
    with np.errstate(over="ignore", under="ignore", divide="ignore"):
        # The logarithm of the product of r/Λ: over one step, one block, and the blocks above.
        step = np.log(rates / births[:, None])
        block = step * lengths
        above = np.zeros_like(block)
        np.cumsum(block[:, :-1], axis=1, out=above[:, 1:])
        # Sum each block's geometric series from its largest term.
        largest = np.exp(above + np.maximum(step, block))
        decay = -np.maximum(abs(step), 1e-200)
        series = np.expm1(decay * lengths) / np.expm1(decay)
        return np.asarray((largest * series).sum(axis=1))
