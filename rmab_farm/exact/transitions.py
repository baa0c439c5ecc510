"""Where a policy sends each job type in each state."""

import numpy as np

from rmab_farm.errors import InputError
from rmab_farm.exact.space import Space
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.policy.ranks import Hold, Policy


def labelled_groups(farm: Farm, policy: Policy) -> set[int]:
    """The groups in which labels can decide between servers that hold different numbers of jobs."""
    if policy.ties == "turn":
        raise InputError(
            f"the exact chain cannot honour ties in 'turn', and policy {policy.name!r} has them: "
            "its states do not record whose turn it is; `simulate` can"
        )
    if policy.ties != "label":
        return set()
    position = {group.name: k for k, group in enumerate(farm.groups)}
    labelled = set()
    for job, row in policy.ranks.items():
        for name, rank in row.items():
            group = farm.groups[position[name]]
            holds = policy.holds_on(job, name)
            if group.servers > 1 and _can_tie(np.broadcast_to(rank, group.buffer), holds):
                labelled.add(position[name])
    return labelled


def route(space: Space, policy: Policy, job: int) -> tuple[Ints, Floats]:
    """The moves that a job type makes, and the chance of each in its lower state."""
    moves = space.moves
    name = space.farm.jobs[job].name
    chosen = space.open_to(job)
    owner = moves.group[chosen]
    occupancy = moves.occupancy[chosen]

    # Rank each move, and raise the rank where a hold applies.
    rank = np.empty(len(chosen))
    for k in space.sizes:
        group = space.farm.groups[k]
        if group.name not in policy.ranks[name]:
            continue
        mine = owner == k
        rank[mine] = np.broadcast_to(policy.ranks[name][group.name], group.buffer)[occupancy[mine]]
        for hold in policy.holds_on(name, group.name):
            held = mine & (moves.free[chosen] <= hold.slots)
            rank[held] = np.maximum(rank[held], hold.rank)

    # Keep the best in each state, and break ties.
    chosen = least(space, chosen, rank)
    if policy.ties == "random":
        state = moves.lower[chosen]
        takers = moves.takers[chosen]
        return chosen, takers / np.bincount(state, takers)[state]
    if policy.ties == "queue":
        chosen = least(space, chosen, moves.occupancy[chosen])
    chosen = first(space, chosen)
    return chosen, np.ones(len(chosen))


def least(space: Space, moves: Ints, score: Floats | Ints) -> Ints:
    """Those of `moves` whose score is the least in their state."""
    starts = _starts(space, moves)
    best = np.repeat(np.minimum.reduceat(score, starts), np.diff(starts, append=len(moves)))
    return moves[np.flatnonzero(score == best)]


def first(space: Space, moves: Ints) -> Ints:
    """The first of `moves` in each state, which has the lowest label."""
    return moves[_starts(space, moves)]


def _starts(space: Space, moves: Ints) -> Ints:
    return np.flatnonzero(np.diff(space.moves.lower[moves], prepend=-1))


def _can_tie(ranks: Floats, holds: tuple[Hold, ...]) -> bool:
    if len(np.unique(ranks)) < len(ranks):
        return True
    # A hold levels the ranks below its own, if two such servers fit within its free slots.
    for hold in holds:
        free = len(ranks) - np.flatnonzero(ranks <= hold.rank)
        if len(free) > 1 and free[-2:].sum() <= hold.slots:
            return True
    return False
