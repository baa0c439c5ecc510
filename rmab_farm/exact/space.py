"""The states of a farm, and the moves between them.

A lumped group is described by how many of its servers hold each number of jobs, and a labelled
group by the jobs at each server. A group that no job type can use is always empty.

A move joins a lower state to the upper one that has one more job. Arrivals take it upwards, if the
policy so chooses, and departures take it downwards. A policy that never rejects can fill the farm,
and departures lead from there to every state, so the chain is irreducible.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np

from rmab_farm._base import limits
from rmab_farm.farm.members import ServerGroup
from rmab_farm.farm.model import Farm, Floats, Ints


class Moves(NamedTuple):
    """Moves, in order of lower state, then group, then label where servers have labels."""

    lower: Ints
    upper: Ints
    group: Ints
    occupancy: Ints  # the jobs that the server holds in the lower state
    takers: Ints  # how many servers can make the move upwards
    givers: Ints  # and how many downwards
    free: Ints  # the group's free slots in the lower state


@dataclass(frozen=True)
class Space:
    """The product of the groups' own states, the last group counting fastest. State 0 is empty."""

    farm: Farm
    sizes: dict[int, int]  # the number of states of each group in use
    moves: Moves
    jobs: Ints  # in each state

    @property
    def states(self) -> int:
        return len(self.jobs)

    @property
    def level(self) -> Ints:
        """Where each move's server stands in `farm.levels`, in the lower state."""
        return self.farm.levels.start[self.moves.group] + self.moves.occupancy

    @property
    def departures(self) -> Floats:
        """The rate of each move downwards."""
        return self.moves.givers * self.farm.levels.rate[self.level + 1]

    def open_to(self, job: int) -> Ints:
        """The moves that a job type may make."""
        names = set(self.farm.jobs[job].groups or ())
        allowed = np.zeros(len(self.farm.groups), dtype=bool)
        allowed[[k for k in self.sizes if self.farm.groups[k].name in names]] = True
        return np.flatnonzero(allowed[self.moves.group])


def count_states(farm: Farm, labelled: Collection[int] = ()) -> dict[int, int]:
    """The number of states of each group in use. Refuses a farm that the chain cannot take."""
    farm.require_unit_work("the exact chain")  # a state would have to name the types that it holds
    used = {name for job in farm.jobs for name in job.groups or ()}
    sizes = {}
    states = 1
    for k, group in enumerate(farm.groups):
        if group.name in used and states < 1e18:
            # Either count is past 1e18 by 64, so there is no need to work out a longer number.
            if k in labelled:
                sizes[k] = (group.buffer + 1) ** min(group.servers, 64)
            else:
                shorter = min(group.servers, group.buffer, 64)
                sizes[k] = math.comb(group.servers + group.buffer, shorter)
            states *= sizes[k]
    place = f"farm {farm.name!r}"
    remedy = "use `simulate` for a farm of this size"
    if labelled:
        remedy += ", or ties to the shortest queue (as in pas-sqtb), which need fewer states"
    limits.STATES.check(states, place, remedy)
    limits.DECISIONS.check(states * len(farm.jobs), place, remedy)
    return sizes


def build(farm: Farm, labelled: Collection[int] = ()) -> Space:
    """The farm's states, with the groups at the positions `labelled` kept server by server."""
    sizes = count_states(farm, labelled)
    stride = states = math.prod(sizes.values())
    jobs = np.zeros(states, dtype=np.int64)
    parts = []
    for k, size in sizes.items():
        stride //= size
        own, held = group_moves(farm.groups[k], k, k in labelled)
        own_state = np.arange(states) // stride % size
        jobs += held[own_state]
        # Repeat the group's own moves in every state of the other groups.
        others = np.flatnonzero(own_state == 0)
        part = np.repeat(np.array(own), len(others), axis=1)
        part[:2] = part[:2] * stride + np.tile(others, len(own.lower))
        parts.append(part)
    table = np.concatenate(parts, axis=1)
    by_lower_state = np.argsort(table[0], kind="stable")
    return Space(farm, sizes, Moves(*table.take(by_lower_state, axis=1)), jobs)


def group_moves(group: ServerGroup, position: int, labelled: bool) -> tuple[Moves, Ints]:
    """The moves of one group on its own, and the jobs in each of its states.

    A state is a row of numbers that sum to its jobs, and a move adds one to one of them. A lumped
    group takes the shorter of two rows: each server's jobs in rising order, or the number of
    servers that hold at least B, B − 1, …, 1 jobs.
    """
    servers = group.servers
    buffer = group.buffer
    by_server = labelled or servers <= buffer
    length, top = (servers, buffer) if by_server else (buffer, servers)

    # List the rows, and the places in each at which one can be added.
    if labelled:
        rows = np.array(list(product(range(top + 1), repeat=length)))
        lower, place = np.nonzero(rows < top)
    else:
        rows = np.array(list(combinations_with_replacement(range(top + 1), length)))
        gaps = np.diff(rows, prepend=0, append=top)
        lower, place = np.nonzero(gaps[:, 1:])

    # Count the servers that can make each move.
    if labelled:
        occupancy = rows[lower, place]
        takers = givers = np.ones_like(lower)
    elif by_server:
        occupancy = rows[lower, place]
        takers = (rows[lower] == occupancy[:, None]).sum(axis=1)
        givers = (rows[lower] == occupancy[:, None] + 1).sum(axis=1) + 1
    else:
        occupancy = buffer - 1 - place
        takers = gaps[lower, place + 1]
        givers = gaps[lower, place] + 1

    # Read as numbers, the rows are in rising order, so a search finds each upper state.
    digit = (top + 1) ** np.arange(length)[::-1]
    code = rows @ digit
    upper = np.searchsorted(code, code[lower] + digit[place])
    jobs = rows.sum(axis=1)
    free = servers * buffer - jobs[lower]
    return Moves(lower, upper, np.full_like(lower, position), occupancy, takers, givers, free), jobs
