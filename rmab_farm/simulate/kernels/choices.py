"""A policy as the arrays that the kernels read: for each job type, a list of choices.

A choice is a run of one group's bands (see `routing`) over which the type's rank does not fall.
So the best server of a choice is in its lowest band that has any, and most policies need one
choice for each edge. A key orders the offers: the rank in its high bits, and the tie rule below.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rmab_farm._base import limits
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.policy.bands import check_size, occupancy_bands
from rmab_farm.policy.function_policy import FunctionPolicy
from rmab_farm.policy.ranks import Hold, Policy, by_edge
from rmab_farm.simulate.kernels.primitives import Records, records, starts

# How a server is picked: from the one best band, or from all the bands that tie.
ONE_BAND, LOWEST_LABEL, IN_TURN, AT_RANDOM = range(4)
PICKS = {"queue": ONE_BAND, "label": LOWEST_LABEL, "turn": IN_TURN, "random": AT_RANDOM}
RANK_SHIFT = 32
TIE_BITS = 2**RANK_SHIFT - 1
NO_KEY = np.iinfo(np.int64).max


class Staircase(NamedTuple):
    """The holds that some `choices` of one group share."""

    group: int
    slots: Ints
    ranks: Ints
    choices: Ints


class Layout(NamedTuple):
    """Job type j's `choices` begin at `first[j]`, best first, and end with one of NO_KEY."""

    band: Ints  # of each of the farm's levels
    pick: int
    first: Ints
    choices: Records
    keys: Ints  # of each choice's bands in order, from `choice.first_key` on
    staircases: list[Staircase]
    function: FunctionPolicy | None = None  # if there is one, it chooses in place of the keys


def lay_out(farm: Farm, policy: Policy | FunctionPolicy) -> Layout:
    """The layout of a policy that fits the farm."""
    if isinstance(policy, FunctionPolicy):
        unranked = by_edge(farm, [0.0] * len(farm.edges.job), "label", policy.name)
        return lay_out(farm, unranked)._replace(function=policy)
    check_size(farm)
    band = occupancy_bands(farm, policy)
    lowest_level = np.flatnonzero(np.diff(band, prepend=-1))
    occupancy = farm.levels.occupancy[lowest_level]
    first_band = band[farm.levels.start[:-1]]
    full_band = band[farm.levels.start[1:] - 1]

    # Make one row for each edge and band with room.
    bands = (full_band - first_band)[farm.edges.group]
    edge = np.repeat(np.arange(len(bands)), bands)
    group = farm.edges.group[edge]
    own_band = first_band[group] + np.arange(len(edge)) - starts(bands)[edge]

    # Number the policy's ranks from 0, those of its holds among them.
    names = [(job.name, name) for job in farm.jobs for name in job.groups or ()]
    given = np.concatenate(
        [
            _at(policy.ranks[job][name], occupancy[first_band[k] : full_band[k]])
            for (job, name), k in zip(names, farm.edges.group.tolist(), strict=True)
        ]
    )
    holds = [policy.holds_on(job, name) for job, name in names]
    distinct = np.unique(np.append(given, [hold.rank for each in set(holds) for hold in each]))
    rank = np.searchsorted(distinct, given)

    # Give each row its key.
    ties = {"label": group, "queue": occupancy[own_band] * len(farm.groups) + group}
    keys = rank << RANK_SHIFT | ties.get(policy.ties, 0)

    # Cut the rows into choices, at each new edge and wherever the rank falls.
    begins = np.flatnonzero((np.diff(edge, prepend=-1) > 0) | (np.diff(rank, prepend=0) < 0))
    lengths = np.diff(begins, append=len(edge))

    # Sort each job type's choices by their best key.
    job = farm.edges.job[edge[begins]]
    order = np.lexsort((keys[begins], job))
    begins = begins[order]
    choices = records(
        wide=("key",),
        key=keys[begins],
        group=group[begins],
        band=own_band[begins],
        end=own_band[begins] + lengths[order],
        first_key=begins,
        first_floor=0,
        fewest=0,
        most=0,
        job=job,
        slowness=1 / farm.speeds[edge[begins]],
    )

    # Close each type's list with a choice that nothing takes.
    counts = np.bincount(job)
    closing = np.zeros(1, choices.dtype)
    closing["key"] = NO_KEY
    choices = np.insert(choices, np.cumsum(counts), closing)
    positions = np.arange(len(job)) + job

    pick = PICKS[policy.ties]
    if pick == LOWEST_LABEL and bands.max() == 1:  # the key already names the lowest group
        pick = ONE_BAND
    staircases = _staircases(farm, holds, distinct, edge[begins], positions)
    return Layout(band, pick, starts(counts + 1), choices, keys, staircases)


def _staircases(
    farm: Farm, holds: list[tuple[Hold, ...]], ranks: Floats, edges: Ints, positions: Ints
) -> list[Staircase]:
    """Gather the choices at `positions`, which lie on `edges`, by their group and holds."""
    sharing: dict[tuple[int, tuple[Hold, ...]], list[int]] = defaultdict(list)
    for position, edge in zip(positions.tolist(), edges.tolist(), strict=True):
        if holds[edge]:
            sharing[int(farm.edges.group[edge]), holds[edge]].append(position)
    return [
        Staircase(
            group,
            np.array([min(hold.slots, limits.TRACKED_SLOTS.most) for hold in steps]),
            np.searchsorted(ranks, [hold.rank for hold in steps]),
            np.array(choices),
        )
        for (group, steps), choices in sharing.items()
    ]


def with_floors(farm: Farm, layout: Layout, servers_on: Ints) -> tuple[Records, NDArray[np.int32]]:
    """The choices, and a table of the rank that their holds impose with these servers on.

    From `choice.first_floor` on, the table has that rank for `fewest` to `most` free slots.
    """
    choices = layout.choices.copy()
    tables = [np.zeros(1, dtype=np.int32)]
    used = 1
    for k, slots, ranks, positions in layout.staircases:
        # The holds shrink with the servers that are on.
        rounded_up = -(-slots * servers_on[k] // farm.servers[k])
        slots = np.minimum(rounded_up, servers_on[k] * farm.buffers[k])
        free = np.arange(slots[-1], slots[0] + 2)
        limits.TRACKED_SLOTS.check(used + len(free), "the policy's holds", "give it fewer")
        in_force = np.searchsorted(-slots, -free, side="right")
        tables.append(np.append(0, ranks)[in_force].astype(np.int32))
        choices["first_floor"][positions] = used
        choices["fewest"][positions] = free[0]
        choices["most"][positions] = free[-1]
        used += len(free)
    return choices, np.concatenate(tables)


def _at(rank: object, occupancies: Ints) -> Floats:
    if isinstance(rank, tuple):
        return np.array(rank)[occupancies]
    return np.full(len(occupancies), rank)
