"""How many servers of each group are on, over time."""

from __future__ import annotations

import datetime
import reprlib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from rmab_farm._base import limits
from rmab_farm._base.frozen import FrozenDict, frozen_array
from rmab_farm._base.spelling import name_finder
from rmab_farm.demand.profile import Profile
from rmab_farm.demand.timeline import (
    DAY,
    HOUR,
    NEARLY_A_DAY,
    Changes,
    Clock,
    Start,
    Timetable,
    amounts,
    check_start,
    dated,
    rising,
    time_label,
)
from rmab_farm.demand.trace import Trace
from rmab_farm.errors import FarmWarning, InputError, positive, suggest
from rmab_farm.farm.model import Farm, Floats, Graph, Ints, as_farm, positions

if TYPE_CHECKING:
    import polars as pl

ALL_ON = limits.SERVERS.most  # as a count, this stands for however many the group has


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
    length : float or None
        The seconds that it was made for. Outside them it repeats, by whole days or whole weeks if
        it is that long, so that it keeps its times of day.

    Examples
    --------
    >>> import rmab_farm as rf
    >>> rf.Schedule([0, 3600], {"old": [10, 4]})
    Schedule(starts=2, start=0.0, groups=['old'])
    """

    starts: Floats
    servers: Mapping[str, Ints]
    start: Start = 0.0
    length: float | None = None
    _changes: Changes = ()  # of the clocks, in the time that it was made for

    def __post_init__(self) -> None:
        starts = rising("`starts`", self.starts)
        limits.WINDOWS.check(len(starts), "the schedule")
        given = self.servers
        if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
            raise InputError(f"`servers` must map group names to counts, not {reprlib.repr(given)}")
        servers = {
            name: _counts(f"`servers` of {name!r}", counts, len(starts))
            for name, counts in given.items()
        }
        vars(self).update(starts=starts, servers=FrozenDict(servers), start=check_start(self.start))
        if self.length is not None:
            length = positive("`length`", self.length)
            if length <= starts[-1]:
                raise InputError(
                    f"the schedule repeats after {length:g} s, but has a start at {starts[-1]:g}"
                )
            vars(self)["length"] = length

    def __reduce__(self) -> tuple[Any, ...]:
        # Copies of the arrays would be writable.
        return Schedule, (self.starts, self.servers, self.start, self.length, self._changes)

    @property
    def _clock(self) -> Clock:
        return Clock.starting(self.start, self.length or self.starts[-1], self._changes)

    def __repr__(self) -> str:
        groups = reprlib.repr(list(self.servers))
        return f"Schedule(starts={len(self.starts)}, start={self.start}, groups={groups})"

    def servers_for(self, farm: Farm | Graph) -> Ints:
        """x_kt for the groups of a farm.

        Parameters
        ----------
        farm : Farm or networkx.Graph
            It must have every group that the schedule names, with enough servers.

        Returns
        -------
        array
            A row for each of `starts`, and a column for each of `farm.groups`.
        """
        farm = as_farm(farm)
        position = positions(farm, "groups")
        find = name_finder(position)
        on = np.tile(farm.servers, (len(self.starts), 1))
        spellings: dict[str, str] = {}
        for name, counts in self.servers.items():
            group = find(name)
            if group is None:
                raise InputError(
                    f"the schedule names the unknown group {name[:80]!r}; {suggest(name, position)}"
                )
            if spellings.setdefault(group, name) != name:
                raise InputError(
                    f"the schedule spells group {group!r} as both {spellings[group]!r} and "
                    f"{name!r}; keep to one"
                )
            owned = farm.servers[position[group]]
            too_many = (counts > owned) & (counts != ALL_ON)
            if too_many.any():
                t = too_many.argmax()
                raise InputError(
                    f"the schedule has {counts[t]} servers of group {name!r} on from "
                    f"{time_label(self.start, self.starts[t])}, but the group has {owned}"
                )
            on[:, position[group]] = np.minimum(counts, owned)
        return on

    def aligned(self, start: Trace | Profile | Start, duration: float) -> Schedule:
        """The schedule on the clock of a load, so that time 0 is the same moment in both.

        Parameters
        ----------
        start : Trace, Profile, float, datetime.time or datetime.datetime
            The load, or its `start`. Only the load itself tells where its clocks change.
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
        has_clock = isinstance(self.start, datetime.time | datetime.datetime)
        length = self.length
        if length is None and isinstance(self.start, datetime.time) and self.starts[-1] < DAY:
            length = DAY
        if length is None and not isinstance(self.start, datetime.datetime):
            self._warn_if_outlasted(duration)
        if length is None and not has_clock:
            return self
        if isinstance(start, Trace | Profile):
            clock = start._clock
        else:
            clock = Clock.starting(start, duration)
        # Where a schedule only lists spans of time, all servers are on before them as after them.
        open_ended = all(on[-1] == ALL_ON for on in self.servers.values())
        own_start = self.start if has_clock else None
        changes = self._clock.changes if length else ()
        timetable = Timetable("the schedule", own_start, self.starts, length, open_ended, changes)
        times, rows = timetable.laid_on(clock, duration)
        return Schedule(times, {name: on[rows] for name, on in self.servers.items()})

    def _warn_if_outlasted(self, duration: float) -> None:
        """A schedule that ends long before its load may be in hours, or be meant to repeat."""
        last = self.starts[-1]
        covered = np.ceil(last / DAY) * DAY
        if 0 < last <= 24 and duration >= last * HOUR:
            advice = f"if its starts are hours, write them as in {last:g}h or 08:00"
        elif last > 0 and covered - last <= DAY / 4 and duration >= covered + DAY / 2:
            advice = f"to repeat it, add a column repeats_after that holds {covered:g}"
            if last == covered:
                advice += ", and remove that row"
        else:
            return
        warnings.warn(
            f"the schedule stays at its last row from {last:g} s to the end of the load; {advice}",
            FarmWarning,
            stacklevel=3,
        )

    def to_frame(self) -> pl.DataFrame:
        """The schedule as a table that `load_schedule` reads.

        Returns
        -------
        polars.DataFrame
            The columns `start` (seconds from the beginning), `group` and `servers`, with a row
            for each start and group. If the schedule has a clock, `clock_time` is what it shows
            at each start. If it has a `length`, that is `repeats_after`.
        """
        import polars as pl

        groups = len(self.servers)
        counts = np.array(list(self.servers.values()), dtype=np.int64)
        columns = [
            pl.Series("start", self.starts.repeat(groups)),
            pl.Series("group", list(self.servers) * len(self.starts), pl.String),
            pl.Series("servers", counts.T.ravel()),
        ]
        if isinstance(self.start, datetime.time | datetime.datetime):
            clock = self._clock
            shown = [str(clock.at(seconds)) for seconds in self.starts.tolist()]
            columns.append(pl.Series("clock_time", np.repeat(shown, groups)))
        if self.length is not None:
            columns.append(pl.Series("repeats_after", np.full(counts.size, self.length)))
        return pl.DataFrame(columns)


def schedule_for(profile: Profile, servers: Mapping[str, Ints]) -> Schedule:
    """The `servers` of each of a profile's windows, as a schedule with its clock and length."""
    length = float(profile.edges[-1])
    start = dated(profile._clock.start)
    if isinstance(start, float):
        # Plain numbers count from a midnight, if they last long enough to have times of day.
        start = Clock(datetime.time(0)).at(start) if length >= NEARLY_A_DAY else 0.0
    return Schedule(profile.edges[:-1], servers, start, length, profile._clock.changes)


def _counts(what: str, given: object, count: int) -> Ints:
    """A frozen copy of `count` numbers of servers."""
    counts = amounts(what, given, count)
    limits.SERVERS.check(counts.max(), what)
    fractions = counts[counts % 1 != 0]
    if len(fractions):
        raise InputError(f"{what} must be whole numbers, not {fractions[0]:g}")
    return frozen_array(counts.astype(np.int64))
