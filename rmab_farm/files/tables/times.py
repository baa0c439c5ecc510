"""The time column of a trace, a profile or a schedule.

Times stay exact until the earliest of them has been subtracted.
"""

import datetime
import re
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rmab_farm._base import limits
from rmab_farm._base.spelling import SECONDS, unit_named
from rmab_farm.demand.timeline import HOUR, WEEK, Changes, Clock, unix_unit
from rmab_farm.errors import InputError
from rmab_farm.farm.model import Floats
from rmab_farm.files.streams import warn
from rmab_farm.files.tables.cells import Table, read_numbers
from rmab_farm.files.tables.dates import looks_like_dates, read_dates
from rmab_farm.files.tables.headers import time_unit_of

_CLOCK = (
    r"(?i)^(?P<hour>[0-9]{1,3})(?:[:h](?P<minute>[0-5][0-9])"
    r"(?::(?P<second>[0-5][0-9](?:\.[0-9]+)?))?)?\s*(?:(?P<half>[ap])\.?m\.?)?$"
)
_DURATION = r"^(?P<number>[0-9.,]+(?:e[+-]?[0-9]{1,2})?) *(?P<unit>\p{L}*)$"
_HHMM = r"^(?:[01][0-9]|2[0-4])[0-5][0-9]$"
_CLOCK_START = r"^[0-9]{1,2}:[0-9]{2}"
# A workbook keeps a time of day as a date-time on the day that its calendar begins.
_SHEET_DAY = r"^(?:1899-12-3[01]|1904-01-01)[ T]"
_DIGITS = r"^((?:19|20)\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])((?:[01]\d|2[0-3])(?:[0-5]\d){0,2})?$"
_OFFSET = r"(?P<sign>[+-])(?P<hours>[0-9]{2}):?(?P<minutes>[0-9]{2})?\W*$"
_SHEET_DAYS = 36_526, 54_789  # the days from 1900 to 2000 and 2050
_AS_THEY_ARE = "`time_unit` s to leave the numbers as they are"


class Times(NamedTuple):
    """Times that are `values + lost` in `unit`. `start` is the least, as the file means it.

    With time zones, `offsets` has the first Unix time and the offset of each run of one offset.
    """

    values: NDArray[Any]
    unit: str | None
    start: float | datetime.datetime
    lost: Floats | None = None
    offsets: Sequence[tuple[float, float]] = ()

    @property
    def seconds(self) -> Fraction:
        """The length of the unit. Numbers without one are left as they are."""
        return SECONDS[self.unit or "s"]


def read_times(table: Table, unit: str | None) -> tuple[Clock, Floats]:
    """The clock from the earliest of a table's numbers or date-times, and the seconds to each."""
    if holds_numbers(table, unit):
        _doubt_plain_times(table, unit)
        numbers = read_numbers({"time": table})["time"]
        # Unlike a trace's, these times are never in a unit of the farm's own.
        unit = unit or time_unit_of(table.headings["time"]) or unix_unit(numbers[0])
        part = from_numbers(table, numbers, unit)
    else:
        part = from_dates(table, unit)
    start, seconds = on_one_clock([part], table.place)
    if isinstance(start, datetime.datetime):
        return Clock(start, clock_changes([part])), seconds
    return Clock(start * float(part.seconds)), seconds


def _doubt_plain_times(table: Table, unit: str | None) -> None:
    """Refuse days of the week by name, and warn of times such as 0630."""
    cells = table.cells["time"]
    if cells.dtype != pl.String:
        return
    problem = "names a day of the week; write a date, or in a schedule give it a column 'day'"
    table.refuse_any("time", cells.str.contains("(?i)^(mon|tue|wed|thu|fri|sat|sun)"), problem)
    if not unit and cells.str.contains(_HHMM).all() and cells.str.starts_with("0").any():
        warn(table.place, "times such as 0630 are read as seconds; for a time of day, write 06:30")


def read_clocks(table: Table, unit: str | None = None) -> Floats | None:
    """The seconds since midnight, or None if the column does not hold times of day alone."""
    column = table.cells["time"]
    if "date" in table.headings or column.dtype not in (pl.String, pl.Time):
        return None
    parts = _as_text(column).str.replace(_SHEET_DAY, "").str.extract_groups(_CLOCK).struct.unnest()
    halved = parts["half"].is_not_null()
    is_clock = parts["minute"].is_not_null() | halved
    if 2 * is_clock.sum() < len(column):
        return None
    refuse_unit(table, "time", unit)
    hour, minute, second = (parts[k].cast(pl.Float64).fill_null(0) for k in parts.columns[:3])
    table.refuse_any("time", ~is_clock | (halved & (hour > 12)), "is not a time such as 14:30")
    afternoon = parts["half"].is_in(["p", "P"]).fill_null(False).cast(pl.Float64)
    hour = (hour % 12 + 12 * afternoon).zip_with(halved, hour)
    return (hour * 3600 + minute * 60 + second).to_numpy()


def read_durations(table: Table, key: str) -> Floats:
    """The seconds in cells such as "90min" and "1,5 h". A plain number is seconds."""
    parts = table.cells[key].str.extract_groups(_DURATION).struct.unnest()
    number = parts["number"].str.replace(r",([0-9]{1,2})$", ".$1").cast(pl.Float64, strict=False)
    words = parts["unit"].drop_nulls().unique().head(100)
    units = {word: unit_named(word or "s") for word in words}
    known = {word: SECONDS[unit] for word, unit in units.items() if unit}

    def by_unit(values: dict[str, int]) -> pl.Series:
        return parts["unit"].replace_strict(values, default=None, return_dtype=pl.Float64)

    seconds = number * by_unit({word: each.numerator for word, each in known.items()})
    seconds /= by_unit({word: each.denominator for word, each in known.items()})
    problem = f"is not a time such as 90 or 1.5h; its unit may be {', '.join(SECONDS)}"
    table.refuse_any(key, seconds.is_null() | (seconds > limits.LARGEST), problem)
    return seconds.to_numpy()


def refuse_unit(table: Table, key: str, unit: str | None) -> None:
    """Date-times, times of day and durations carry their own unit."""
    if unit not in (None, "s"):
        table.refuse(key, 0, f"is not a plain number, so leave out `{key}_unit` {unit}")


def holds_numbers(table: Table, unit: str | None) -> bool:
    """Whether the times are plain numbers. The first block of a file decides."""
    table.evidence.time_kind = table.evidence.time_kind or _kind(table, unit)
    return table.evidence.time_kind == "numbers"


def from_numbers(table: Table, numbers: pl.Series, unit: str | None) -> Times:
    """The times in a column of numbers, in `unit` or else the unit that its heading states."""
    text = table.cells["time"]
    values = numbers.to_numpy()
    least = values.min().item()
    most = values.max().item()
    if max(-least, most) > limits.LARGEST:
        problem = f"is past the limit of {limits.LARGEST}; change the units"
        table.refuse("time", int(np.abs(values).argmax()), problem)
    if "date" in table.headings and not unit and _start_anew_each_day(table.texts("date"), numbers):
        raise InputError(
            f"{table.place}: the numbers under {table.headings['time']!r} seem to start anew with "
            f"each {table.headings['date']!r}; write them as in 14:30:00, or give {_AS_THEY_ARE}"
        )
    rounded = numbers.dtype.is_float() and text.dtype == pl.String and most > 1e8
    lost = _lost_digits(text, numbers) if rounded else None
    return Times(values, unit or _unit_in_heading(table), least, lost)


def from_dates(table: Table, unit: str | None) -> Times:
    """The times in a column of date-times or durations."""
    refuse_unit(table, "time", unit)
    column = table.cells["time"]
    if isinstance(column.dtype, pl.Duration):
        table.refuse_any("time", column.is_null(), "is not a duration; fix it")
        values = column.to_physical().to_numpy()
        unit = column.dtype.time_unit
        return Times(values, unit, float(values.min().item() * SECONDS[unit]))
    if table.evidence.time_kind == "digits":
        column = table.texts("time").str.replace(_DIGITS, "$1-$2-$3 $4").str.strip_chars()
        column = column.str.replace(r" \d\d$", "$0:00")
    elif table.evidence.time_kind == "clocks":
        column = (
            table.texts("date").str.replace(r"[ T]00:00:00(\.0+)?$", "") + " " + _as_text(column)
        )
    stamps, zoned = read_dates(table.with_column("time", column), "time")
    values = stamps.to_numpy(writable=True)
    epoch = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC if zoned else None)
    start = epoch + datetime.timedelta(microseconds=int(values.min()) // 1000)
    if not zoned:
        return Times(values, "ns", start)
    # A schedule's times of day are meant on the clock that the file shows.
    offsets = _runs(values / 1e9, _offsets(column))
    zone = datetime.timezone(datetime.timedelta(seconds=offsets[0][1]))
    return Times(values, "ns", start.astimezone(zone), offsets=offsets)


def clock_changes(parts: Sequence[Times]) -> Changes:
    """Where the clocks change within all the parts, by the offsets of their date-times."""
    runs = np.array([run for part in parts for run in part.offsets]).reshape(-1, 2)
    return changes_among(runs[:, 0], runs[:, 1]) if len(runs) else ()


def changes_among(seconds: Floats, offsets: Floats) -> Changes:
    """The changes of a clock that is `offsets` ahead of UTC at `seconds`.

    There are none if the offsets are those of several places, and not of summer and winter.
    """
    when, offset = np.array(_runs(seconds, offsets)).T
    steps = np.diff(offset)
    if (np.abs(steps) > HOUR).any() or (np.diff(when[1:]) < WEEK).any():
        return ()
    return tuple(zip((when[1:] - when[0]).tolist(), steps.tolist(), strict=True))


def zone_offsets(zoned: pl.Series) -> pl.Series:
    """The seconds by which a time zone is ahead of UTC at each of its date-times."""
    return (zoned.dt.base_utc_offset() + zoned.dt.dst_offset()).dt.total_seconds()


def _offsets(column: pl.Series) -> Floats:
    """The seconds by which each date-time is ahead of UTC; just one, if they are all alike."""
    if column.dtype != pl.String:
        return zone_offsets(column).to_numpy()
    found = re.search(_OFFSET, column[0])
    if column.str.ends_with(found[0] if found else "Z").all():
        column = column.head(1)
    parts = column.str.extract_groups(_OFFSET).struct.unnest()
    hours = parts["hours"].cast(pl.Float64).fill_null(0).to_numpy()
    minutes = parts["minutes"].cast(pl.Float64).fill_null(0).to_numpy()
    signs = np.where((parts["sign"] == "-").fill_null(False), -1, 1)
    seconds: Floats = signs * (hours * HOUR + minutes * 60)
    return seconds


def _runs(seconds: Floats, offsets: Floats) -> list[tuple[float, float]]:
    """The first time and the offset of each run of one offset, in order of time; 1,000 at most."""
    if offsets.min() == offsets.max():
        return [(float(seconds.min()), float(offsets[0]))]
    order = seconds.argsort(kind="stable")
    firsts = order[np.diff(offsets[order], prepend=np.inf) != 0][:1000]
    return [(float(seconds[k]), float(offsets[k])) for k in firsts]


def on_one_clock(parts: Sequence[Times], place: str) -> tuple[float | datetime.datetime, Floats]:
    """The earliest time in any part, and the seconds from it to every time."""

    def least_seconds(part: Times) -> Fraction:
        return Fraction(part.values.min().item()) * part.seconds

    earliest = min(parts, key=least_seconds)
    first = least_seconds(earliest)
    clock = np.concatenate([_seconds_after(part, first / part.seconds) for part in parts])
    clock -= clock.min()
    if earliest.unit is None:
        _refuse_other_units(float(first), clock, place)
    return earliest.start, clock


def _as_text(clocks: pl.Series) -> pl.Series:
    return clocks.dt.to_string("%T%.f") if clocks.dtype == pl.Time else clocks


def _kind(table: Table, unit: str | None) -> str:
    head = table.cells["time"].head(100)
    if not head.count():
        return "numbers"
    if head.dtype == pl.Duration or looks_like_dates(head):
        return "dates"
    if head.dtype == pl.Time or (head.dtype == pl.String and head.str.contains(_CLOCK_START).all()):
        if "date" not in table.headings:
            problem = (
                "has no date; add one to each cell or in a column 'date', or use seconds. "
                "If the rows are counts or rates, read the file as a `profile`"
            )
            table.refuse("time", 0, problem)
        return "clocks"
    spelled = head.dtype == pl.String or head.dtype.is_integer()
    if unit or not spelled or not table.texts("time").str.contains(_DIGITS).all():
        return "numbers"
    if not table.options.date_order:
        problem = "is ambiguous: it may be a date or a number; give `date_order` ymd or `time_unit`"
        table.refuse("time", 0, problem)
    return "digits"


def _start_anew_each_day(days: pl.Series, numbers: pl.Series) -> bool:
    """Whether the numbers could be times of day, up to 240000, and go back with a new day."""
    time = pl.col("time")
    rows = pl.DataFrame({"day": days, "time": numbers}).drop_nulls()
    spans = rows.group_by("day", maintain_order=True).agg(first=time.min(), last=time.max())
    return (numbers <= 240_000).all() and (spans["first"] < spans["last"].shift()).any()


def _seconds_after(part: Times, first: Fraction) -> Floats:
    if part.values.dtype.kind == "i" and first >= -(2**63):
        # Integers are subtracted before they are rounded, and unsigned in case that wraps.
        after: Floats = (part.values - first // 1).view(np.uint64) - float(first % 1)
    else:
        after = part.values - float(first)
    if part.lost is not None:
        after += part.lost
    seconds = part.seconds
    return after if seconds == 1 else after * seconds.numerator / seconds.denominator


def _lost_digits(text: pl.Series, numbers: pl.Series) -> Floats:
    """What rounding to a float took from cells such as 1700000000.123456789."""
    fraction = text.str.strip_chars_start("0123456789").str.replace(",", ".", literal=True)
    lost = fraction.cast(pl.Float64, strict=False) - numbers % 1
    lost -= lost.round()
    return (lost * (lost.abs() <= numbers * 2.0**-53)).fill_null(0).to_numpy()


def _unit_in_heading(table: Table) -> str | None:
    heading = table.headings["time"]
    unit = time_unit_of(heading)
    if unit and SECONDS[unit] > 1:
        raise InputError(
            f"{table.place}: column {heading!r} is not in seconds; give `time_unit` {unit} if "
            f"the farm's rates are per second, or {_AS_THEY_ARE}"
        )
    return unit


def _refuse_other_units(start: float, clock: Floats, place: str) -> None:
    """Raise if numbers that were given no unit look like dates in a unit other than seconds."""
    unit = unix_unit(start)
    sign = f"a Unix time in {unit}"
    if _SHEET_DAYS[0] < start < _SHEET_DAYS[1] and clock.max() < 1000 and (clock % 1).any():
        unit = "d"
        sign = "a spreadsheet's date, which counts days"
    if unit:
        raise InputError(
            f"{place}: the first time, {start:.13g}, looks like {sign}; "
            f"give `time_unit` {unit}, or {_AS_THEY_ARE}"
        )
