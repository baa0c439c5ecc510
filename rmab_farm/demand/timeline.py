"""What a profile and a schedule share: times that rise from a start, and amounts along them."""

import datetime
import reprlib

import numpy as np

from rmab_farm._base import limits
from rmab_farm._base.frozen import frozen_array
from rmab_farm.errors import InputError, finite
from rmab_farm.farm.model import Floats

Start = float | datetime.time | datetime.datetime
DAY = 86_400


def check_start(start: object) -> Start:
    """`start`, if it is a date-time, a time of day or a number."""
    is_time = isinstance(start, datetime.time | datetime.datetime)
    return start if is_time else finite("`start`, if it is no date-time or time of day,", start)  # type: ignore[return-value]


def amounts(what: str, given: object, count: int | None = None) -> Floats:
    """A frozen copy of `count` numbers, none of them below zero."""
    try:
        values = np.asarray(given)
    except ValueError:  # lists of unequal length
        values = np.asarray(None)
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        raise InputError(f"{what} must be a list of numbers, not {reprlib.repr(given)}")
    if count not in (None, len(values)):
        raise InputError(f"{what} has {len(values)} values, and needs {count}")
    values = values.astype(np.float64)
    for k in np.flatnonzero(~((values >= 0) & (values <= limits.LARGEST))):
        raise InputError(f"{what} must be from 0 to {limits.LARGEST}, not {values[k]:g} at [{k}]")
    return frozen_array(values)


def rising(what: str, given: object) -> Floats:
    """A frozen copy of times that rise from 0."""
    times = amounts(what, given)
    if not len(times) or times[0] != 0:
        raise InputError(f"{what} must begin with 0; give the time of the beginning as `start`")
    for k in np.flatnonzero(np.diff(times) <= 0):
        raise InputError(f"{what} must rise, but {times[k + 1]:g} follows {times[k]:g}")
    return times


def since_midnight(start: Start) -> float:
    """The seconds on the clock at `start`. Plain numbers count from a midnight."""
    if isinstance(start, datetime.time | datetime.datetime):
        return start.hour * 3600 + start.minute * 60 + start.second + start.microsecond / 1e6
    return start % DAY


def time_label(start: Start, seconds: float) -> str:
    """The time `seconds` after `start`, written as `start` would be."""
    if not isinstance(start, datetime.time | datetime.datetime):
        return f"{start + seconds:.12g}"
    days, clock = divmod(round(since_midnight(start) + seconds), DAY)
    text = f"{clock // 3600:02}:{clock // 60 % 60:02}:{clock % 60:02}".removesuffix(":00")
    if isinstance(start, datetime.time):
        return f"day {days + 1} {text}" if days else text
    return f"{start.date() + datetime.timedelta(days)} {text} {start.tzname() or ''}".rstrip()
