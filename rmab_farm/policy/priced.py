"""The `priced` policy: a group's price climbs as it fills, and a job takes the cheapest.

With room to spare, a group's price is its cost c. It passes P > c when its free slots fall to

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
from rmab_farm.farm.model import Farm, Floats, ServerGroup
from rmab_farm.policy.ranks import Hold, Policy, by_edge, compact

NEED, TOP = 2.5, 0.4
LAST_RESORT = 1.25  # in place of TOP, where some job type has nowhere dearer to go
STEP = 1.25  # from one price at which holds are set to the next
STEPS = 100_000  # the edges of a very large farm share these, and so get coarser steps
ABOVE = 1 + 1e-9  # by more than rounding

Reach = list[tuple[int, float]]  # a job type's groups k, with its work w_jk on each
Terms = list[tuple[float, float]]  # of the formula: need or top, and the factor on its log


class Segment(NamedTuple):
    """A group's slots of one cost, and the terms of the formula for them."""

    cost: float
    slots: int
    dearer_slots: int
    terms: Terms


def priced(farm: Farm, *, width: float = 1.0) -> Policy:
    """The least p_k(n)·w_jk, where group k holds n jobs in all; then the shortest queue.

    A job with a cheap alternative leaves a nearly full group first, so the last slots stay for
    jobs whose alternative is dear or missing. No arrival rate is read.

    Parameters
    ----------
    farm : Farm
    width : float
        A factor on the slots over which a price climbs. More protects the needy job types
        better, and less fills the cheap groups further.

    Returns
    -------
    Policy
        Its ranks number each job type's prices from the least, and its holds are the climb.

    Examples
    --------
    >>> from rmab_farm import example
    >>> policy = priced(example("trap").scaled(100))
    >>> policy.holds_on("j1", "g1"), policy.holds_on("j2", "g1")  # only j1 has a cheap way out
    ((Hold(slots=21, rank=1.5),), ())
    """
    width = positive("width", width)
    levels = np.array([1 if group.two_mode else group.buffer for group in farm.groups])
    limits.RANKS.check(levels[farm.edges.group].sum(), "priced")
    reaches: list[Reach] = [[] for _ in farm.jobs]
    for j, k, work in zip(*(each.tolist() for each in (*farm.edges, farm.work)), strict=True):
        reaches[j].append((k, work))
    hulls = [curves.hull(group) for group in farm.groups]
    tops = _tops(farm, hulls)
    costs = [np.minimum(h.slope[:n], top) for h, n, top in zip(hulls, levels, tops, strict=True)]
    # Where the hull skips occupancies, they waste energy: fill one server before starting another.
    packing = [h.pooled[:n] * np.linspace(0.1, 0.4, n) for h, n in zip(hulls, levels, strict=True)]
    segments = {
        k: _segments(farm.groups[k], costs[k], terms, width)
        for k, terms in _contested(reaches, costs, tops).items()
    }

    ranks, holds, steps = [], [], min(24, max(2, STEPS // len(farm.work)))
    for reach in reaches:
        energies = [costs[k] * work for k, work in reach]
        prices = _ladder(np.concatenate(energies), max(tops[k] * w for k, w in reach), steps)
        order = curves.dense_ranks(np.concatenate([*energies, prices]))
        *places, rungs = np.split(order, np.cumsum([len(each) for each in energies]))
        ladder = list(zip(prices.tolist(), (rungs + 0.5).tolist(), strict=True))
        base = [(at - packing[k]).tolist() for at, (k, _) in zip(places, reach, strict=True)]
        climbs = [_climb(segments.get(k, []), work, ladder) for k, work in reach]
        ranks += [compact(each) for each in base]
        holds += _decisive(base, climbs)
    return by_edge(farm, ranks, "queue", "priced", holds)


def _tops(farm: Farm, hulls: list[curves.Hull]) -> Floats:
    """Twice the dearest alternative of any job type that competes for a group, even at a remove."""
    from scipy.sparse import coo_array, csgraph

    (job, group), nodes = farm.edges, len(farm.groups) + len(farm.jobs)
    graph = coo_array((farm.work, (group, len(farm.groups) + job)), shape=(nodes, nodes))
    part = csgraph.connected_components(graph, directed=False)[1][: len(farm.groups)]
    costs = np.array([hull.slope[np.isfinite(hull.slope)][-1] for hull in hulls])
    dearest, top = np.zeros(len(farm.jobs)), np.zeros(nodes)
    np.maximum.at(dearest, job, costs[group] * farm.work)
    np.maximum.at(top, part[group], 2 * dearest[job] / farm.work)
    return np.where(top[part] > 0, top[part], 1.0)


def _contested(reaches: list[Reach], costs: list[Floats], tops: Floats) -> dict[int, Terms]:
    """Need and top, with their factors on u, for each group that unlike job types may use."""
    kinds: dict[object, int] = {}
    users, needs = defaultdict(set), defaultdict(list)
    for reach in reaches:
        shape = tuple((k, f"{work / reach[0][1]:.9e}") for k, work in reach)
        kind = kinds.setdefault(shape, len(kinds))
        energies = np.unique(np.concatenate([costs[k] * work for k, work in reach])).tolist()
        for k, work in reach:
            users[k].add(kind)
            dearer = bisect_right(energies, costs[k][-1] * work * ABOVE)
            needs[k].append(energies[dearer] / work if dearer < len(energies) else 0.0)
    return {
        k: [(max(needs[k]), NEED), (tops[k], TOP if all(needs[k]) else LAST_RESORT)]
        for k in users
        if len(users[k]) > 1
    }


def _segments(group: ServerGroup, costs: Floats, last: Terms, width: float) -> list[Segment]:
    corners = [0, *(np.flatnonzero(costs[1:] > costs[:-1] * ABOVE) + 1).tolist(), group.buffer]
    segments, servers = [], group.servers
    for start, end in pairwise(corners):
        working = int(np.searchsorted(group.rates, group.rates[end]))  # further jobs only wait
        u, waiting = max(0, (servers * working) ** 0.25 - 1.2), servers * (end - working)
        goals = last if end == group.buffer else [(costs[end], NEED)]
        terms = [(float(goal), width * (factor * u + waiting / 8)) for goal, factor in goals]
        slots, dearer_slots = servers * (end - start), servers * (group.buffer - end)
        segments.append(Segment(float(costs[start]), slots, dearer_slots, terms))
    return segments


def _ladder(energies: Floats, top: float, steps: int) -> Floats:
    """The prices at which a job type's holds are set: its own energies, and even steps between."""
    own = np.unique(energies)
    least = own[own > 0].min(initial=top / 2)
    even = np.geomspace(least, top, min(steps, round(math.log(top / least, STEP))) + 1)
    return np.union1d(own[:: math.ceil(len(own) / steps)], even[1:-1])


def _climb(segments: list[Segment], work: float, ladder: list[tuple[float, float]]) -> list[Hold]:
    """A hold where the group's price passes each price of the ladder, at the rank beside it."""
    ranks, costs = {}, [segment.cost for segment in segments]
    for energy, rank in ladder:
        price = energy / work
        if reached := bisect_right(costs, price * ABOVE):
            cost, slots, dearer_slots, terms = segments[reached - 1]
            stakes = [(goal - cost, factor) for goal, factor in terms if goal > price * ABOVE]
            if price > cost * ABOVE:
                kept = sum(f * min(4, math.log(stake / (price - cost))) for stake, f in stakes)
            else:  # giving way on a tie costs nothing, so even a single server does
                kept = max(1, sum(f * 4 for _, f in stakes))
            if kept >= 1:
                ranks[dearer_slots + int(min(kept, slots))] = rank
    return [Hold(*each) for each in ranks.items()]


def _decisive(ranks: list[list[float]], climbs: list[list[Hold]]) -> list[list[Hold]]:
    """Of a job type's holds on each group, those that reach or pass a rank of another group."""
    each = [sorted(r + [hold.rank for hold in c]) for r, c in zip(ranks, climbs, strict=True)]
    every = sorted(rank for own in each for rank in own)

    def count(among: list[float], low: float, high: float) -> int:
        return bisect_right(among, high) - bisect_left(among, low)

    return [
        [
            hold
            for low, hold in zip([own[0], *(hold.rank for hold in climb)], climb, strict=False)
            if count(every, low, hold.rank) > count(own, low, hold.rank)
        ]
        for own, climb in zip(each, climbs, strict=True)
    ]
