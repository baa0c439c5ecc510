"""How many servers of each group are on, over time."""

from __future__ import annotations

import datetime
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from rmab_farm._base import limits
from rmab_farm._base.frozen import FrozenDict, frozen_array
from rmab_farm._base.spelling import name_finder
from rmab_farm.demand.timeline import (
    DAY,
    Start,
    amounts,
    check_start,
    rising,
    since_midnight,
    time_label,
)
from rmab_farm.errors import InputError, suggest
from rmab_farm.farm.model import Farm, Floats, Ints, positions

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True, eq=False, repr=False)
class Schedule:
    """The number of servers that are on in each group, over time. It cannot be changed.

    `load_schedule` reads one from a table.

    Attributes
    ----------
    starts : array
        The times at which the numbers change. They rise from 0, in seconds.
    servers : mapping of str to array
        x_kt: from `starts[t]`, group k has its first `servers[k][t]` servers on. A group that
        is not named has all of them on.
    start : float, datetime.time or datetime.datetime
        When the schedule begins. With a number, it begins with the load that it is played on.
        With a time of day, a schedule no longer than a day is repeated daily.

    Examples
    --------
    >>> import rmab_farm as rf
    >>> rf.Schedule([0, 3600], {"old": [10, 4]})
    Schedule(starts=2, start=0.0, groups=['old'])
    """

    starts: Floats
    servers: Mapping[str, Ints]
    start: Start = 0.0

    def __post_init__(self) -> None:
        starts, given = rising("`starts`", self.starts), self.servers
        limits.WINDOWS.check(len(starts), "the schedule")
        if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
            raise InputError(f"`servers` must map group names to counts, not {reprlib.repr(given)}")
        servers = {}
        for name, each in given.items():
            counts = amounts(what := f"`servers` of {name!r}", each, len(starts))
            limits.SERVERS.check(counts.max(), what)
            for count in counts[counts % 1 != 0]:
                raise InputError(f"{what} must be whole numbers, not {count:g}")
            servers[name] = frozen_array(counts.astype(np.int64))
        vars(self).update(starts=starts, servers=FrozenDict(servers), start=check_start(self.start))

    def __reduce__(self) -> tuple[Any, ...]:
        return Schedule, (self.starts, self.servers, self.start)  # copied arrays would be writable

    def __repr__(self) -> str:
        groups = reprlib.repr(list(self.servers))
        return f"Schedule(starts={len(self.starts)}, start={self.start}, groups={groups})"

    def servers_for(self, farm: Farm) -> Ints:
        """x_kt for the groups of a farm.

        Parameters
        ----------
        farm : Farm
            It must have every group that the schedule names, with enough servers.

        Returns
        -------
        array
            A row for each of `starts`, and a column for each of `farm.groups`.

        Examples
        --------
        >>> import rmab_farm as rf
        >>> farm = rf.Farm([rf.ServerGroup("old", 10, 1, 200, 50, 4)], [rf.JobType("web", 3)])
        >>> rf.Schedule([0, 3600], {"old": [10, 4]}).servers_for(farm).tolist()
        [[10], [4]]
        """
        position = positions(farm, "groups")
        find, on = name_finder(position), np.tile(farm.servers, (len(self.starts), 1))
        for name, counts in self.servers.items():
            if (known := find(name)) is None:
                raise InputError(
                    f"the schedule names the unknown group {name[:80]!r}; {suggest(name, position)}"
                )
            owned = farm.servers[position[known]]
            for t in np.flatnonzero(counts > owned):
                raise InputError(
                    f"the schedule has {counts[t]} servers of group {name!r} on from "
                    f"{time_label(self.start, self.starts[t])}, but the group has {owned}"
                )
            on[:, position[known]] = counts
        return on

    def aligned(self, start: Start, duration: float) -> Schedule:
        """The schedule on the clock of a load, so that time 0 is the same moment in both.

        Parameters
        ----------
        start : float, datetime.time or datetime.datetime
            The `start` of the trace or profile.
        duration : float
            Its length in seconds.

        Returns
        -------
        Schedule
            Its `start` is a number, so aligning it again changes nothing.

        Examples
        --------
        >>> import datetime, rmab_farm as rf
        >>> daily = rf.Schedule([0, 8 * 3600], {"old": [4, 10]}, start=datetime.time(0))
        >>> daily.aligned(datetime.time(7), duration=86_400).starts.tolist()
        [0.0, 3600.0, 61200.0]
        """
        own, starts = self.start, self.starts
        if not isinstance(own, datetime.time | datetime.datetime):
            return self
        if isinstance(own, datetime.time):
            late = (since_midnight(start) - since_midnight(own)) % DAY
            if starts[-1] < DAY:
                days = (late + duration) // DAY + 1
                limits.WINDOWS.check(days * len(starts), "the schedule, repeated daily")
                starts = (DAY * np.arange(days)[:, None] + starts).ravel()
        elif isinstance(start, datetime.datetime) and bool(start.tzinfo) == bool(own.tzinfo):
            late = (start - own).total_seconds()
        else:
            late = -1
        if late < 0:
            raise InputError(
                f"the schedule begins at {time_label(own, 0)}, which does not cover a load that "
                f"begins at {time_label(start, 0)}; give its starts as seconds from the beginning"
            )
        first = starts.searchsorted(late, side="right") - 1
        rows = np.arange(first, max(first + 1, starts.searchsorted(late + duration)))
        servers = {name: on[rows % len(self.starts)] for name, on in self.servers.items()}
        return Schedule((starts[rows] - late).clip(0), servers)

    def to_frame(self) -> pl.DataFrame:
        """The schedule as a table that `load_schedule` reads.

        Returns
        -------
        polars.DataFrame
            The columns `start` (seconds from the beginning), `group` and `servers`, with a row
            for each start and group. It has no clock, so take `aligned` first if `start` is one.

        Examples
        --------
        >>> import rmab_farm as rf
        >>> rf.Schedule([0, 3600], {"old": [10, 4]}).to_frame().rows()
        [(0.0, 'old', 10), (3600.0, 'old', 4)]
        """
        import polars as pl

        columns = {
            "start": self.starts.repeat(len(self.servers)),
            "group": list(self.servers) * len(self.starts),
            "servers": np.array(list(self.servers.values()), dtype=np.int64).T.ravel(),
        }
        return pl.DataFrame(columns, schema_overrides={"group": pl.String})
