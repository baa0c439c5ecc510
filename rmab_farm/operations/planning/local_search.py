"""A local search that fits a policy to the farm's real size and rates.

Each of its moves alters where one job type ranks one group.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rmab_farm.farm.model import Farm
from rmab_farm.operations.planning.rule import Standing
from rmab_farm.policy.ranks import Hold, Policy, Rank

# In arrivals.
SHORT = 80_000
LONG = 400_000
BUDGET = 30_000_000

MOST_TRIED = 80  # changes in one round
MOST_AT_ONCE = 4
LEAST_GAIN = 1e-3  # smaller ones seldom add up to more than a near tie
LEAD_SLOTS = (0, 3)
LEFT_SLOTS = (1, 3)

# The standings of policies after so many arrivals, on random numbers that are fresh and common.
Judge = Callable[[list[Policy], int], list[Standing]]


class Change(NamedTuple):
    """The new rank and holds of a job type on a group."""

    job: str
    group: str
    rank: Rank
    holds: Sequence[Hold]


def adjust(
    policy: Policy, judge: Judge, warm_up: int, rng: np.random.Generator
) -> Iterator[Policy]:
    """Ever better policies, by changes to `policy`.

    The search ends when no change helps, or when the budget cannot cover another round.
    """
    short_cost = warm_up + max(warm_up, SHORT)
    long_cost = warm_up + max(warm_up, LONG)
    spent = 0
    untried = _shuffled(policy, rng)
    while untried:
        changes = untried[:MOST_TRIED]
        untried = untried[MOST_TRIED:]
        spent += len(changes) * short_cost + 2 * MOST_AT_ONCE * long_cost
        if spent > BUDGET:
            break

        # Each change gets a short run.
        best = _promising(policy, changes, judge)
        if not best:
            continue

        # The best few get a long one, together and alone.
        together = [best[: n + 1] for n in range(len(best))]
        alone = [[each] for each in best[1:3]]
        rivals = [changed(policy, each) for each in together + alone]
        now, *standings = judge([policy, *rivals], LONG)
        if min(standings) < now._replace(energy_per_job=now.energy_per_job * (1 - LEAST_GAIN)):
            policy = rivals[standings.index(min(standings))]
            untried = _shuffled(policy, rng)
            yield policy


def _shuffled(policy: Policy, rng: np.random.Generator) -> list[Change]:
    changes = list(moves(policy))
    return [changes[place] for place in rng.permutation(len(changes))]


def _promising(policy: Policy, changes: list[Change], judge: Judge) -> list[Change]:
    """The best few changes in a short run, with at most one for each job type and group."""
    now, *standings = judge([policy, *(changed(policy, [each]) for each in changes)], SHORT)
    by_edge: dict[tuple[str, str], Change] = {}
    for standing, change in sorted(zip(standings, changes, strict=True), key=lambda pair: pair[0]):
        if standing < now:
            by_edge.setdefault((change.job, change.group), change)
    return list(by_edge.values())[:MOST_AT_ONCE]


def moves(policy: Policy) -> Iterator[Change]:
    """For each job type and group: go there sooner or later, or shrink or widen the holds."""
    for job, ranks in policy.ranks.items():
        if len(ranks) == 1:
            continue
        for group, rank in ranks.items():
            holds = policy.holds_on(job, group)
            first, last = _span(policy, job, [other for other in ranks if other != group])
            soonest, latest = _span(policy, job, [group])
            # A tie counts on both sides, since the labels that break it may do so badly.
            if latest >= first and isinstance(rank, float):
                yield from (lead(policy, job, group, slots) for slots in LEAD_SLOTS)
            if soonest <= last:
                yield postpone(policy, job, group)
            if latest <= last:
                yield from (leave(policy, job, group, slots) for slots in LEFT_SLOTS)
            if holds:
                yield Change(job, group, rank, [Hold(2 * s // 3, r) for s, r in holds])
                yield Change(job, group, rank, [Hold(3 * s // 2 + 1, r) for s, r in holds])


def lead(policy: Policy, job: str, group: str, slots: int) -> Change:
    """Go to the group first, while it has more than `slots` free slots."""
    first, _ = _span(policy, job, policy.ranks[job])
    old_rank = float(np.min(policy.ranks[job][group]))
    holds = [Hold(min(hold.slots, slots), hold.rank) for hold in policy.holds_on(job, group)]
    return Change(job, group, first - 1, [Hold(slots, old_rank), *holds])


def leave(policy: Policy, job: str, group: str, slots: int) -> Change:
    """Take the group's last `slots` free slots only when there is nowhere else to go."""
    last = Hold(slots, float(np.max(postpone(policy, job, group).rank)))
    return Change(job, group, policy.ranks[job][group], [*policy.holds_on(job, group), last])


def postpone(policy: Policy, job: str, group: str) -> Change:
    """Go to the group last. Groups that are postponed together keep their order."""
    first, last = _span(policy, job, policy.ranks[job])
    shift = last - first + 1
    holds = [Hold(slots, rank + shift) for slots, rank in policy.holds_on(job, group)]
    return Change(job, group, np.add(policy.ranks[job][group], shift).tolist(), holds)


def changed(policy: Policy, changes: Iterable[Change]) -> Policy:
    """A copy of the policy with these changes."""
    ranks = {job: dict(row) for job, row in policy.ranks.items()}
    holds = {job: dict(policy.holds.get(job, {})) for job in ranks}
    for job, group, rank, held in changes:
        ranks[job][group] = rank
        holds[job][group] = [hold for hold in held if hold.slots]
        if not holds[job][group]:
            del holds[job][group]
    return replace(policy, ranks=ranks, holds=holds)


def tidied(policy: Policy, farm: Farm) -> Policy:
    """The same routing, without the holds on more slots than a group has: those are just ranks."""
    slots = {group.name: group.servers * group.buffer for group in farm.groups}
    changes = []
    for job, row in policy.holds.items():
        for group in row:
            holds = policy.holds_on(job, group)
            always = [hold for hold in holds if hold.slots >= slots[group]]
            if always:
                rank = np.maximum(policy.ranks[job][group], always[-1].rank).tolist()
                changes.append(Change(job, group, rank, holds[len(always) :]))
    return changed(policy, changes)


def _span(policy: Policy, job: str, groups: Iterable[str]) -> tuple[float, float]:
    """The least and the greatest rank that the job type ever gives these groups."""
    ranks: list[float] = []
    for group in groups:
        rank = policy.ranks[job][group]
        ranks += rank if isinstance(rank, Sequence) else [rank]
        ranks += [hold.rank for hold in policy.holds_on(job, group)[-1:]]
    return min(ranks), max(ranks)
