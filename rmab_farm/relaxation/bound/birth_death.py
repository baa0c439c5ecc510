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

from rmab_farm.farm.model import Farm, Floats, Ints, ServerGroup
from rmab_farm.relaxation.bound.occupation_lp import work_range


class Chains:
    """The chains of any set of a farm's groups, in at most about `blocks` blocks each."""

    def __init__(self, farm: Farm, blocks: int) -> None:
        light, heavy = work_range(farm)
        self._fast = [_slots(group, 1, light[k]) for k, group in enumerate(farm.groups)]
        self._slow = [_slots(group, -1, heavy[k]) for k, group in enumerate(farm.groups)]
        self.most = farm.capacities / light  # the jobs that each group can complete in unit time
        self._blocks = blocks

    def fast_odds(self, groups: Ints, births: Floats) -> Floats:
        """At least the fast chain's odds of having room, for each birth rate."""
        slots = np.concatenate([self._fast[k] for k in groups])
        spare = slots[slots[:, 1] == 0, 0].sum()  # these add no rate: one block, exactly
        slots = slots[slots[:, 1] > 0]
        lengths, top, _ = self._cut(slots[np.argsort(-slots[:, 1])])
        return _odds(np.append(spare, lengths), np.append(top[0], top), births)

    def slow_odds(self, groups: Ints, births: Floats) -> Floats:
        """At most the slow chain's odds of having room, for each birth rate."""
        slots = np.concatenate([self._slow[k] for k in groups])
        lengths, _, bottom = self._cut(slots[np.argsort(slots[:, 1])])
        return _odds(lengths, bottom, births)

    def _cut(self, slots: Floats) -> tuple[Floats, Floats, Floats]:
        """From full downwards: each block's length, and the rates at its top and its bottom."""
        jobs = np.append(0, np.cumsum(slots[:, 0]))
        rate = np.append(0, np.cumsum(slots[:, 0] * slots[:, 1]))
        full = jobs[-1]
        if full <= self._blocks:
            depth = np.arange(full + 1)
        else:
            depth = np.append(0, np.unique(np.rint(full ** np.linspace(0, 1, self._blocks))))
        top, bottom = np.interp([full - depth[:-1], full - depth[1:] + 1], jobs, rate)
        return np.diff(depth), top, bottom


def _slots(group: ServerGroup, side: int, work: float) -> Floats:
    """Rows of (slots, rate of each) in the whole group: fast if `side` is 1, slow if it is −1."""
    rates = (group.rates / work).tolist()

    def slope(start: int, end: int) -> float:
        return float((rates[end] - rates[start]) / (end - start))

    corners = [0]
    for n in sorted({1, group.buffer}) if group.two_mode else range(1, group.buffer + 1):
        while len(corners) > 1 and side * slope(*corners[-2:]) <= side * slope(corners[-1], n):
            corners.pop()
        corners.append(n)
    return np.array([(group.servers * (b - a), slope(a, b)) for a, b in pairwise(corners)])


def _odds(lengths: Floats, rates: Floats, births: Floats) -> Floats:
    """Odds that overflow mean a chain that is never full."""
    with np.errstate(over="ignore", under="ignore", divide="ignore"):
        step = np.log(rates / births[:, None])
        block = step * lengths
        above = np.zeros_like(block)
        np.cumsum(block[:, :-1], axis=1, out=above[:, 1:])
        decay = -np.maximum(abs(step), 1e-200)
        series = np.expm1(decay * lengths) / np.expm1(decay)
        terms = np.exp(above + np.maximum(step, block)) * series
        return np.asarray(terms.sum(axis=1))
