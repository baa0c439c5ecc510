"""The `priced` policy: a group's cost climbs as it fills, and a job takes the cheapest.

With room to spare, a group has its own cost c. That passes P > c when its free slots fall to

    (NEED·u + W/8)·ln((need − c)/(P − c)) + (TOP·u + W/8)·ln((top − c)/(P − c)),

with each log kept from 0 to 4. `need` is the most that any of its job types would pay at its next
alternative, and `top` stands for a lost job. W is the waiting room, which is nearly free to hold
back. Idle servers are not, so u grows only as their fourth root. With a load curve, each segment
of the hull climbs in this way to the next. The constants were tuned on farms of many shapes.
"""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rmab_farm._base import limits
from rmab_farm.errors import positive
from rmab_farm.farm import curves
from rmab_farm.farm.members import ServerGroup
from rmab_farm.farm.model import Farm, Floats, connected_parts
from rmab_farm.policy.ranks import Hold, Policy, Rank, by_edge, compact

NEED = 2.5
TOP = 0.4
LAST_RESORT = 1.25  # in place of TOP, where some job type has no costlier group to go to
LARGEST_LOG = 4
STEP = 1.25  # from one energy at which holds are set to the next
STEPS = 100_000  # the edges of a very large farm share these, and so get coarser steps
ABOVE = 1 + 1e-9  # by more than rounding

Reach = list[tuple[int, float]]  # a job type's groups k, with its work w_jk on each
Terms = list[tuple[float, float]]  # of the formula: need or top, and the factor on its log


class Segment(NamedTuple):
    """A group's slots of one cost, and the terms of the formula for them."""

    cost: float
    slots: int
    later_slots: int  # those of the costlier segments
    terms: Terms


def priced(farm: Farm, *, width: float = 1.0) -> Policy:
    """The least p_k(n)·w_jk, where group k holds n jobs in all; then the shortest queue.

    A job with a cheap alternative leaves a nearly full group first, so the last slots stay for
    jobs whose alternative is costly or missing. No arrival rate is read.

    Parameters
    ----------
    farm : Farm
    width : float
        A factor on the slots over which a cost climbs. More protects the job types with poor
        alternatives better, and less fills the cheap groups further.

    Returns
    -------
    Policy
        Its ranks number each job type's energies from the least, and its holds are the climb.

    Examples
    --------
    >>> from rmab_farm import example
    >>> policy = priced(example("trap").scaled(100))
    >>> policy.holds_on("j1", "g1"), policy.holds_on("j2", "g1")  # only j1 has a cheap way out
    ((Hold(slots=21, rank=1.5),), ())
    """
    return climbing(farm, positive("width", width), [0] * len(farm.groups))


def climbing(farm: Farm, width: float, more_waiting: list[int]) -> Policy:
    """`priced`, where `more_waiting[k]` of group k's slots count towards W besides its own."""
    levels = np.array([1 if group.two_mode else group.buffer for group in farm.groups])
    limits.RANKS.check(levels[farm.edges.group].sum(), "priced")
    reaches = _reaches(farm)

    # Each group's cost by occupancy. Where the hull skips occupancies, they waste energy, so a
    # small `packing` comes off their ranks: one server is filled past them before another starts.
    hulls = [curves.hull(group) for group in farm.groups]
    tops = _tops(farm, hulls)
    costs = []
    packing = []
    for hull, count, top in zip(hulls, levels, tops, strict=True):
        costs.append(np.minimum(hull.slope[:count], top))
        packing.append(hull.pooled[:count] * np.linspace(0.1, 0.4, count))

    # Only the groups that unlike job types compete for climb.
    segments = {
        k: _segments(farm.groups[k], costs[k], terms, width, more_waiting[k])
        for k, terms in _contested(reaches, costs, tops).items()
    }

    ranks: list[Rank] = []
    holds: list[list[Hold]] = []
    steps = min(24, max(2, STEPS // len(farm.work)))
    for reach in reaches:
        # Number the type's energies on its groups, together with those at which holds are set.
        energies = [costs[k] * work for k, work in reach]
        top = max(tops[k] * work for k, work in reach)
        thresholds = _thresholds(np.concatenate(energies), top, steps)
        order = curves.dense_ranks(np.concatenate([*energies, thresholds]))
        *places, threshold_places = np.split(order, np.cumsum([len(each) for each in energies]))
        base = [(at - packing[k]).tolist() for at, (k, _) in zip(places, reach, strict=True)]

        # A group that has passed a threshold ranks just after it.
        passed = list(zip(thresholds.tolist(), (threshold_places + 0.5).tolist(), strict=True))
        climbs = [_climb(segments.get(k, []), work, passed) for k, work in reach]
        ranks += [compact(each) for each in base]
        holds += _decisive(base, _without_ties(base, climbs))
    return by_edge(farm, ranks, "queue", "priced", holds)


def _reaches(farm: Farm) -> list[Reach]:
    reaches: list[Reach] = [[] for _ in farm.jobs]
    jobs, groups = farm.edges
    for j, k, work in zip(jobs.tolist(), groups.tolist(), farm.work.tolist(), strict=True):
        reaches[j].append((k, work))
    return reaches


def _tops(farm: Farm, hulls: list[curves.Hull]) -> Floats:
    """By group: twice the costliest alternative of any job type in its part of the farm."""
    job, group = farm.edges
    part = connected_parts(farm).group

    # The most energy that a job of each type can take, and from that the top of each part.
    costs = np.array([hull.slope[np.isfinite(hull.slope)][-1] for hull in hulls])
    most_energy = np.zeros(len(farm.jobs))
    np.maximum.at(most_energy, job, costs[group] * farm.work)
    top = np.zeros(part.max() + 1)
    np.maximum.at(top, part[group], 2 * most_energy[job] / farm.work)
    return np.where(top[part] > 0, top[part], 1.0)


def _contested(reaches: list[Reach], costs: list[Floats], tops: Floats) -> dict[int, Terms]:
    """Need and top, with their factors on u, for each group that unlike job types may use."""
    kinds: dict[object, int] = {}
    users = defaultdict(set)
    needs = defaultdict(list)
    for reach in reaches:
        # Types are alike if they have the same groups, and work on them in the same proportions.
        shape = tuple((k, f"{work / reach[0][1]:.9e}") for k, work in reach)
        kind = kinds.setdefault(shape, len(kinds))
        energies = np.unique(np.concatenate([costs[k] * work for k, work in reach])).tolist()
        for k, work in reach:
            users[k].add(kind)
            following = bisect_right(energies, costs[k][-1] * work * ABOVE)
            needs[k].append(energies[following] / work if following < len(energies) else 0.0)
    return {
        k: [(max(needs[k]), NEED), (tops[k], TOP if all(needs[k]) else LAST_RESORT)]
        for k in users
        if len(users[k]) > 1
    }


def _segments(
    group: ServerGroup, costs: Floats, last: Terms, width: float, more_waiting: int
) -> list[Segment]:
    """The segments of a group's hull. Each climbs to the next, and the last by the terms `last`."""
    rises = np.flatnonzero(costs[1:] > costs[:-1] * ABOVE) + 1
    segments = []
    for start, end in pairwise([0, *rises.tolist(), group.buffer]):
        working = int(np.searchsorted(group.rates, group.rates[end]))  # further jobs only wait
        u = max(0, (group.servers * working) ** 0.25 - 1.2)
        waiting = group.servers * (end - working) + more_waiting
        goals = last if end == group.buffer else [(costs[end], NEED)]
        terms = [(float(goal), width * (factor * u + waiting / 8)) for goal, factor in goals]
        slots = group.servers * (end - start)
        later_slots = group.servers * (group.buffer - end)
        segments.append(Segment(float(costs[start]), slots, later_slots, terms))
    return segments


def _thresholds(energies: Floats, top: float, steps: int) -> Floats:
    """The energies at which a job type's holds are set: its own, and even steps between."""
    own = np.unique(energies)
    least = own[own > 0].min(initial=top / 2)
    even = np.geomspace(least, top, min(steps, round(math.log(top / least, STEP))) + 1)
    return np.union1d(own[:: math.ceil(len(own) / steps)], even[1:-1])


def _climb(segments: list[Segment], work: float, passed: list[tuple[float, float]]) -> list[Hold]:
    """A hold where a job's energy on the group passes each threshold, at the rank beside that."""
    costs = [segment.cost for segment in segments]
    rank_from = {}
    for energy, rank in passed:
        cost = energy / work
        reached = bisect_right(costs, cost * ABOVE)
        if not reached:
            continue
        segment = segments[reached - 1]
        free = _free_slots_at(segment, cost)
        if free >= 1:
            rank_from[segment.later_slots + int(min(free, segment.slots))] = rank
    return [Hold(slots, rank) for slots, rank in rank_from.items()]


def _free_slots_at(segment: Segment, cost: float) -> float:
    """The formula: how many of a segment's slots are still free when it passes `cost`."""
    terms = [(goal, factor) for goal, factor in segment.terms if goal > cost * ABOVE]
    if cost <= segment.cost * ABOVE:
        # Giving way on a tie costs nothing, so even a single server does.
        return max(1, sum(factor * LARGEST_LOG for _, factor in terms))
    rise = cost - segment.cost
    return sum(
        factor * min(LARGEST_LOG, math.log((goal - segment.cost) / rise)) for goal, factor in terms
    )


def _without_ties(ranks: list[list[float]], climbs: list[list[Hold]]) -> list[list[Hold]]:
    """A job type's holds, where of the groups past one threshold the cheapest now ranks first.

    A tie would go to the shortest queue in any of them, which a load balancer must search for.
    """
    digits = 1 + len(str(len(climbs)))  # so that every shift is under 0.1, and passes no rank
    places = np.argsort([min(each) for each in ranks], kind="stable").argsort().tolist()
    return [
        [Hold(slots, round(rank + place / 10**digits, digits)) for slots, rank in climb]
        for place, climb in zip(places, climbs, strict=True)
    ]


def _decisive(ranks: list[list[float]], climbs: list[list[Hold]]) -> list[list[Hold]]:
    """Of a job type's holds on each group, those that reach or pass a rank of another group."""
    by_group = [
        sorted(base + [hold.rank for hold in climb])
        for base, climb in zip(ranks, climbs, strict=True)
    ]
    every = sorted(rank for own in by_group for rank in own)

    def count(among: list[float], low: float, high: float) -> int:
        return bisect_right(among, high) - bisect_left(among, low)

    kept: list[list[Hold]] = []
    for own, climb in zip(by_group, climbs, strict=True):
        kept.append([])
        before = own[0]
        for hold in climb:
            if count(every, before, hold.rank) > count(own, before, hold.rank):
                kept[-1].append(hold)
            before = hold.rank
    return kept
