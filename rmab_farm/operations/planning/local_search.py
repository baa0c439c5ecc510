"""A local search that fits a policy to the farm's real size and rates."""

from collections.abc import Callable, Iterator

import numpy as np

from rmab_farm.operations.planning.moves import Change, changed, moves
from rmab_farm.operations.planning.rule import Standing
from rmab_farm.policy.ranks import Policy

SHORT, LONG, BUDGET = 80_000, 400_000, 30_000_000  # arrivals
MOST_TRIED = 80  # changes in one round
MOST_AT_ONCE = 4
LEAST_GAIN = 3e-4  # a smaller one is likely noise

# The standings of policies after so many arrivals, on random numbers that are fresh and common.
Judge = Callable[[list[Policy], int], list[Standing]]


def adjust(
    policy: Policy, judge: Judge, warm_up: int, rng: np.random.Generator
) -> Iterator[Policy]:
    """Ever better policies, by changes to `policy`.

    Each change gets a short run, and the best of them a long one, alone and together. The search
    ends when no change helps, or when the budget cannot cover another round.
    """
    short, long = (warm_up + max(warm_up, length) for length in (SHORT, LONG))
    spent, untried = 0, _shuffled(policy, rng)
    while untried:
        changes, untried = untried[:MOST_TRIED], untried[MOST_TRIED:]
        spent += len(changes) * short + 2 * MOST_AT_ONCE * long
        if spent > BUDGET:
            break
        if not (best := _promising(policy, changes, judge)):
            continue
        sets = [best[: n + 1] for n in range(len(best))] + [[each] for each in best[1:3]]
        finalists = [changed(policy, each) for each in sets]
        now, *standings = judge([policy, *finalists], LONG)
        if min(standings) < now._replace(energy_per_job=now.energy_per_job * (1 - LEAST_GAIN)):
            policy = finalists[standings.index(min(standings))]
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
            by_edge.setdefault(change[:2], change)
    return list(by_edge.values())[:MOST_AT_ONCE]
