"""What the kernels and the dispatcher share, as they follow servers one by one.

A band is a run of occupancies of one group that the policy cannot tell apart; full servers have
a band of their own. PAS has two bands to a group, so most events move no server between bands.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rmab_farm._base import limits
from rmab_farm.farm.model import Farm, Ints
from rmab_farm.policy.ranks import Policy


class Choice(NamedTuple):
    """Kept only because a `Dispatcher` pickled by release 0.1.0 names it."""

    group: int
    band: int
    reserve: int


def check_size(farm: Farm) -> None:
    """Refuse a farm whose servers are too many to follow one by one."""
    remedy = "only check, solve and indices take a farm of this size"
    limits.TRACKED_SERVERS.check(farm.servers.sum(), farm.name, remedy)
    limits.TRACKED_SLOTS.check(int(farm.servers @ farm.buffers), farm.name, remedy)


def occupancy_bands(farm: Farm, policy: Policy) -> Ints:
    """The band of each of `farm.levels`, counted from 0 across the groups."""
    start = farm.levels.start
    # A band opens at an empty server and at a full one, and wherever a tie or a rank can change.
    opens_band = np.full(start[-1], policy.ties == "queue")
    opens_band[start[:-1]] = True
    opens_band[start[1:] - 1] = True
    for j, k in zip(farm.edges.job.tolist(), farm.edges.group.tolist(), strict=True):
        rank = policy.ranks[farm.jobs[j].name][farm.groups[k].name]
        if isinstance(rank, Sequence):
            opens_band[start[k] + 1 : start[k + 1] - 1] |= np.diff(rank) != 0
    bands_with_room = np.add.reduceat(opens_band, start[:-1]) - 1
    limits.RANKS.check(bands_with_room[farm.edges.group].sum(), f"policy {policy.name!r}")
    return np.cumsum(opens_band, dtype=np.int64) - 1
