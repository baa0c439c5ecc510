"""Times that rise from a start, the clock that they are on, and how one is laid on another."""

from __future__ import annotations

import datetime
import itertools
import math
import reprlib
import warnings
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from rmab_farm._base import limits
from rmab_farm._base.frozen import frozen_array
from rmab_farm._base.spelling import SECONDS
from rmab_farm.errors import FarmWarning, InputError, finite
from rmab_farm.farm.model import Floats, Ints

Start = float | datetime.time | datetime.datetime
# For each change of the clocks: the seconds after the start, and the seconds that they go forward.
Changes = tuple[tuple[float, float], ...]

HOUR = 3600
DAY = 24 * HOUR
WEEK = 7 * DAY
NEARLY_A_DAY = 0.95 * DAY  # a day's trace ends at its last arrival
UNIX_TIMES = 6e8, 4e9  # the seconds from 1970 to about 1990 and 2100


class Clock(NamedTuple):
    """What the clock on the wall shows, from `start` on."""

    start: Start = 0.0
    changes: Changes = ()

    @classmethod
    def starting(cls, start: Start, duration: float, known: Changes = ()) -> Clock:
        """The clock of `start`, with `known` changes, or else its zone's within `duration`."""
        if known:
            return cls(start, known)
        if isinstance(start, int | float):
            # A trace keeps its start in its file's unit.
            return cls(float(Fraction(start) * SECONDS[unix_unit(start) or "s"]))
        if isinstance(start, datetime.time) or isinstance(start.tzinfo, datetime.timezone | None):
            return cls(start)
        origin = start.timestamp()

        def offset(unix_time: float) -> float:
            return _utc_offset(datetime.datetime.fromtimestamp(unix_time, start.tzinfo))

        # Find each day with a change, and then its quarter of an hour.
        changes = []
        first = int(origin // 900 * 900)
        for day in range(first, int(origin + min(duration, 36_525 * DAY)), DAY):
            before = offset(day)
            if offset(day + DAY) != before:
                moment = next(t for t in itertools.count(day, 900) if offset(t) != before)
                changes.append((moment - origin, offset(moment) - before))
        return cls(start, tuple(changes))

    def at(self, seconds: float) -> Start:
        """The time `seconds` after `start`, of the same kind as `start`."""
        start = self.start
        if isinstance(start, datetime.time):
            clock = datetime.timedelta(seconds=(since_midnight(start) + seconds) % DAY)
            return (datetime.datetime.min + clock).time()
        if not isinstance(start, datetime.datetime):
            return start + seconds
        forward = sum(step for when, step in self.changes if when <= seconds)
        moment = start + datetime.timedelta(seconds=seconds + forward)
        if not self.changes:
            return moment
        offset = datetime.timedelta(seconds=_utc_offset(start) + forward)
        return moment.replace(tzinfo=datetime.timezone(offset))

    def after(self, seconds: float) -> Clock:
        """The same clock, started `seconds` later."""
        later = tuple((when - seconds, step) for when, step in self.changes if when > seconds)
        return Clock(self.at(seconds), later)

    def label(self, seconds: float) -> str:
        """The time `seconds` after `start`, as a date, a time of day or a number."""
        if self.changes:
            return time_label(self.at(seconds), 0)
        return time_label(self.start, seconds)


def check_start(start: object) -> Start:
    """`start`, if it is a date-time, a time of day or a number."""
    if isinstance(start, datetime.time | datetime.datetime):
        return start
    return finite("`start`, if it is no date-time or time of day,", start)


def amounts(what: str, given: object, count: int | None = None, least: float = 0) -> Floats:
    """A frozen copy of `count` numbers, none of them below `least`."""
    try:
        values = np.asarray(given)
    except ValueError:  # lists of unequal length
        values = np.asarray(None)
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        raise InputError(f"{what} must be a list of numbers, not {reprlib.repr(given)}")
    if count not in (None, len(values)):
        raise InputError(f"{what} has {len(values)} values, and needs {count}")
    values = values.astype(np.float64)
    outside = ~((values >= least) & (values <= limits.LARGEST))
    if outside.any():
        k = outside.argmax()
        raise InputError(
            f"{what} must be from {least:g} to {limits.LARGEST}, not {values[k]:g} at [{k}]"
        )
    return frozen_array(values)


def rising(what: str, given: object) -> Floats:
    """A frozen copy of times that rise from 0."""
    times = amounts(what, given)
    if not len(times) or times[0] != 0:
        raise InputError(f"{what} must begin with 0; give the time of the beginning as `start`")
    falls = np.diff(times) <= 0
    if falls.any():
        k = falls.argmax()
        raise InputError(f"{what} must rise, but {times[k + 1]:g} follows {times[k]:g}")
    return times


def window_means(values: Floats, edges: Floats, new_edges: Floats) -> Floats:
    """The mean, between each two `new_edges`, of `values` that hold between `edges`."""
    cuts = np.union1d(edges[edges < new_edges[-1]], new_edges)
    old = edges[:-1].searchsorted(cuts[:-1], side="right") - 1
    new = new_edges.searchsorted(cuts[:-1], side="right") - 1
    shares = np.diff(cuts) / np.diff(new_edges)[new]
    return np.bincount(new, values[old] * shares).astype(np.float64)


def since_midnight(start: Start) -> float:
    """The seconds on the clock at `start`. Plain numbers count from a midnight."""
    if isinstance(start, datetime.time | datetime.datetime):
        return start.hour * HOUR + start.minute * 60 + start.second + start.microsecond / 1e6
    return start % DAY


def unix_unit(number: float) -> str | None:
    """The unit below a second in which `number` is a Unix time of our day, if there is one."""
    for unit in ("ms", "us", "ns"):
        if UNIX_TIMES[0] < number * SECONDS[unit] < UNIX_TIMES[1]:
            return unit
    return None


def dated(start: Start) -> Start:
    """A Unix time as a date-time in UTC, and any other `start` as it is."""
    if isinstance(start, int | float) and UNIX_TIMES[0] < start < UNIX_TIMES[1]:
        return datetime.datetime.fromtimestamp(start, datetime.UTC)
    return start


def time_label(start: Start, seconds: float) -> str:
    """The time `seconds` after `start`, written as `start` would be."""
    if not isinstance(start, datetime.time | datetime.datetime):
        return f"{start + seconds:.12g}"
    days, clock = divmod(round(since_midnight(start) + seconds), DAY)
    text = f"{clock // HOUR:02}:{clock // 60 % 60:02}:{clock % 60:02}".removesuffix(":00")
    if isinstance(start, datetime.time):
        return f"day {days + 1} {text}" if days else text
    return f"{start.date() + datetime.timedelta(days)} {text} {start.tzname() or ''}".rstrip()


class Timetable(NamedTuple):
    """Rows that each hold from one of `starts` until the next, such as a schedule's or prices'.

    With no `start`, it begins with the load that it is laid on. With no `length`, its last row
    holds for good, and if it is `open_ended`, before its start too. With a `length`, it repeats
    before and after that span, by the clock on the wall, which has `changes` within the span.
    `name` is for messages.
    """

    name: str
    start: Start | None
    starts: Floats
    length: float | None = None
    open_ended: bool = False
    changes: Changes = ()

    def laid_on(self, clock: Clock, duration: float) -> tuple[Floats, Ints]:
        """The times from 0 to `duration` at which a row takes over on `clock`, and those rows."""
        clock = clock._replace(start=self._comparable(clock.start))
        span = self._span_on(clock) if self.changes else (0, 0)
        cuts = {*span, *(when for when, _ in clock.changes)}
        changes = sorted(when for when in cuts if 0 < when < duration)
        all_times = []
        all_rows = []
        # Between two changes of the clocks, both run at one pace.
        for begin, end in itertools.pairwise([0, *changes, duration]):
            late = begin if self.start is None else self._lateness(self.start, clock.at(begin))
            if late < 0 and self.length is None and not self.open_ended:
                raise InputError(
                    f"{self.name} begins at {time_label(self.start or 0, 0)}, which does not cover "
                    f"a load that begins at {clock.label(0)}; give it times of day, or earlier rows"
                )
            timetable = self if span[0] <= begin < span[1] else self._on_the_wall()
            times, rows = timetable._repeated(late, late + end - begin)
            first = times.searchsorted(late, side="right") - 1
            last = max(first + 1, int(times.searchsorted(late + end - begin)))
            all_times.append(begin + (times[first:last] - late).clip(0))
            all_rows.append(rows[first:last])
        times, firsts = np.unique(np.concatenate(all_times), return_index=True)
        return times, np.concatenate(all_rows)[firsts]

    @property
    def cycle(self) -> float:
        """The time after which it repeats: whole weeks or days, so that its hours stay the same."""
        length = self.length or math.inf
        days = (length + DAY - NEARLY_A_DAY) // DAY
        if days >= 7:
            return days // 7 * WEEK
        if days == 0 and self.start is None:
            return length
        return max(days, 1) * DAY

    def _span_on(self, clock: Clock) -> tuple[float, float]:
        """The times on `clock` between which this timetable is played as it was made."""
        own = self.start
        theirs = clock.start
        if isinstance(own, datetime.datetime) and isinstance(theirs, datetime.datetime):
            begin = own.timestamp() - theirs.timestamp()
            if own.tzinfo and theirs.tzinfo:
                return begin, begin + (self.length or math.inf)
        return 0, 0

    def _on_the_wall(self) -> Timetable:
        """The rows by the clock on the wall. Of an hour that is there twice, the first counts."""
        if not self.changes or self.length is None:
            return self
        times = np.append(self.starts, self.length)
        forward = sum(step * (times >= when) for when, step in self.changes)
        shown = np.maximum.accumulate(times + forward)
        return self._replace(starts=shown[:-1], length=float(shown[-1]), changes=())

    def _comparable(self, start: Start) -> Start:
        """The `start` of a load. Warns of what must be assumed to set it beside this one's."""
        own = self.start
        if not isinstance(own, datetime.datetime):
            return start
        start = dated(start)
        if isinstance(start, datetime.datetime):
            if own.tzinfo and not start.tzinfo:
                self._warn(
                    f"has a time zone, and the load has none; both are taken as {own.tzname()}"
                )
        elif self.length is None:
            raise InputError(
                f"{self.name} begins at {time_label(own, 0)}, which does not cover a load that "
                f"begins at {time_label(start, 0)}; give its starts as seconds from the beginning"
            )
        elif self.cycle > DAY:
            self._warn(f"differs by day, and the load has no dates; it starts on its {own:%A}")
        return start

    def _lateness(self, own: Start, moment: Start) -> float:
        """The seconds from `own`, this timetable's start, to a `moment` of the load."""
        if isinstance(own, datetime.datetime) and isinstance(moment, datetime.datetime):
            on_the_wall = (moment.replace(tzinfo=None) - own.replace(tzinfo=None)).total_seconds()
            if not (own.tzinfo and moment.tzinfo):
                return on_the_wall
            ahead = _utc_offset(moment) - _utc_offset(own)
            elapsed = on_the_wall - ahead
            # What is repeated in another season follows summer time.
            is_repeated = self.length is not None and not -1e-3 < elapsed < self.length - 1e-3
            return on_the_wall if is_repeated and abs(ahead) <= HOUR else elapsed
        if isinstance(own, int | float) and isinstance(moment, int | float):
            return moment - own
        late = round(since_midnight(moment) - since_midnight(own), 5)
        if self.length is None:
            return late % DAY
        # A load that begins a little early still begins on the first day.
        return (late + HOUR) % DAY - HOUR

    def _repeated(self, begin: float, end: float) -> tuple[Floats, Ints]:
        """Times and their rows, on this timetable's own clock, that cover `begin` to `end`."""
        starts = self.starts
        rows = np.arange(len(starts))
        if self.length is None:
            return np.append(-np.inf, starts), np.append(rows[-1], rows)
        cycle = self.cycle
        if self.length < NEARLY_A_DAY <= cycle and self._reaches_outside(begin, end, self.length):
            self._warn(
                f"covers only {time_label(self.start or 0, 0)} to "
                f"{time_label(self.start or 0, self.length)}; its last row holds at other hours"
            )
        in_cycle = rows[starts < cycle]
        limits.WINDOWS.check((end - begin) // cycle * len(in_cycle), f"{self.name}, repeated")
        turns = np.arange(begin // cycle, end // cycle + 1)
        times = (cycle * turns[:, None] + starts[in_cycle]).ravel()
        repeats = np.tile(in_cycle, len(turns))
        if self.length <= cycle:
            return times, repeats
        # Within its own span it is played as it is, and then the cycle takes over.
        before = times < 0
        after = times > self.length
        resumed = starts.searchsorted(self.length % cycle, side="right") - 1
        return (
            np.concatenate([times[before], starts, [self.length], times[after]]),
            np.concatenate([repeats[before], rows, [resumed], repeats[after]]),
        )

    @staticmethod
    def _reaches_outside(begin: float, end: float, length: float) -> bool:
        """Whether `begin` to `end` goes well beyond the first `length` seconds of its day."""
        slack = length / 20
        begin_in_day = (begin + slack) % DAY - slack
        return begin_in_day + end - begin > length + slack

    def _warn(self, doubt: str) -> None:
        warnings.warn(f"{self.name} {doubt}", FarmWarning, stacklevel=4)


def _utc_offset(moment: datetime.datetime) -> float:
    return (moment.utcoffset() or datetime.timedelta(0)).total_seconds()
