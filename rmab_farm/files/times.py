"""Units of time, and a trace's time column as exact distances from its earliest cell."""

import datetime
import re
import reprlib
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import polars as pl

from rmab_farm import limits
from rmab_farm.errors import InputError, one_of, positive
from rmab_farm.farm import Floats
from rmab_farm.files.dates import looks_like_dates, read_dates
from rmab_farm.files.tables import SLICE, Table

SECONDS = {
    "ns": Fraction(1, 10**9),
    "us": Fraction(1, 10**6),
    "ms": Fraction(1, 10**3),
    "s": Fraction(1),
    "min": Fraction(60),
    "h": Fraction(3600),
    "d": Fraction(86_400),
}
_SPELLINGS = {
    "ns": "nanos|nsec|nanosecond",
    "us": "[µμ]s|micros|usec|microsecond",
    "ms": "millis|msec|millisecond",
    "s": "sec|second",
    "min": "m|min|minute",
    "h": "hr|hour",
    "d": "day",
}
_CLOCK = r"^[0-9]{1,2}:[0-9]{2}"
_COMPACT_DATE = r"^((?:19|20)\d\d(?:0[1-9]|1[0-2])(?:[0-2]\d|3[01]))([0-2]\d(?:[0-5]\d){1,2})?$"
_UNIX_TIMES = 6e8, 4e9  # the seconds from 1970 to about 1990 and 2100
_SHEET_DAYS = 36_526, 54_789  # the days from 1900 to 2000 and 2050


class Times(NamedTuple):
    """Times that are `first + after` in `unit`. `start` is `first` as the file means it."""

    start: float | datetime.datetime
    first: Fraction
    after: Floats
    unit: Fraction


def unit_named(word: str) -> str | None:
    """The key in SECONDS of a unit such as "msec" or "Hours"."""
    fits = (u for u, more in _SPELLINGS.items() if re.fullmatch(f"{u}|(?:{more})s?", word.lower()))
    return next(fits, None)


def time_unit(word: object) -> str:
    """The key in SECONDS of the unit that a user asked for."""
    return one_of("--time-unit", unit_named(str(word)) or word, SECONDS)


def parse_duration(duration: float | str, what: str = "duration") -> float:
    """A number as it is, or text such as "90", "15min" or "1.5h" in seconds."""
    if not isinstance(duration, str):
        return positive(what, duration)
    found = re.fullmatch(r"(\d{1,30}\.?\d{0,30}|\.\d{1,30})(e[+-]?\d\d?)? *(\D*)", duration.strip())
    if not found or not (unit := unit_named(found[3] or "s")):
        raise InputError(
            f"{what} must be a number above zero, with or without a unit ({', '.join(SECONDS)}), "
            f"as in 90 or 1.5h, not {reprlib.repr(duration)}"
        )
    return positive(what, float(Fraction(found[1] + (found[2] or "")) * SECONDS[unit]))


def with_whole_dates(table: Table, unit: str | None) -> Table:
    """The table with its date-times spelled out, where they are split in two or bare digits."""
    column = table.cells["time"]
    if column.dtype == pl.Time:
        column = column.dt.to_string("%T%.f")
    head = column.head(100)
    if column.dtype == pl.String and head.str.contains(_CLOCK).any():
        if "date" not in table.headings:
            problem = "has no date; add one to each cell or in a column 'date', or use seconds"
            table.refuse_any("time", head.str.contains(_CLOCK), problem)
        column = table.texts("date").str.replace(r"[ T]00:00:00(\.0+)?$", "") + " " + column
    elif not unit and _all_compact(head) and _all_compact(column):
        if not table.options.date_order:
            problem = "may be a date or a number; give --date-order ymd or --time-unit"
            table.refuse("time", 0, f"is ambiguous: it {problem}")
        column = column.cast(pl.String).str.replace(_COMPACT_DATE, "${1}T${2}").str.strip_chars("T")
        column = column.str.replace(r"^(\d{4})(\d\d)", "${1}-${2}-")
    return replace(table, cells=table.cells.with_columns(time=column))


def holds_numbers(table: Table) -> bool:
    """Whether the times are plain numbers, which have no unit of their own."""
    column = table.cells["time"]
    return column.dtype != pl.Duration and not looks_like_dates(column)


def from_dates(table: Table, unit: str | None) -> Times:
    """The times in a column of date-times or durations."""
    if unit not in (None, "s"):
        table.refuse("time", 0, f"is not a plain number, so leave out --time-unit {unit}")
    if (column := table.cells["time"]).dtype == pl.Duration:
        table.refuse_any("time", column.is_null(), "is not a duration; fix it")
        unit = column.dtype.time_unit  # type: ignore[attr-defined]
        first, after = _distances(column.to_physical())
        return Times(float(first * SECONDS[unit]), first, after, SECONDS[unit])
    stamps, zoned = read_dates(table, "time")
    first, after = _distances(stamps)
    epoch = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC if zoned else None)
    start = epoch + datetime.timedelta(microseconds=first // 1000)
    return Times(start, first, after, SECONDS["ns"])


def from_numbers(table: Table, numbers: pl.Series, unit: str | None) -> Times:
    """The times in a column of numbers, in `unit` or else the unit that its heading states."""
    huge = numbers.cast(pl.Float64).abs() > limits.LARGEST
    table.refuse_any("time", huge, f"is past the limit of {limits.LARGEST}; change the units")
    start = numbers[numbers.arg_min() or 0]
    first, after = _distances(numbers)
    if numbers.dtype.is_float() and table.cells["time"].dtype == pl.String and start > 1e8:
        lost = _lost_digits(table.cells["time"], numbers)
        after += lost
        first, after = first + Fraction(after.min()), after - after.min()
    return Times(start, first, after, SECONDS[unit or _evident_unit(table, start, after)])


def _all_compact(column: pl.Series) -> bool:
    if column.dtype != pl.String and not column.dtype.is_integer():
        return False
    return column.cast(pl.String).str.contains(_COMPACT_DATE).fill_null(False).all()


def _distances(values: pl.Series) -> tuple[Fraction, Floats]:
    """The least value, and the distances from it. Integers are subtracted before rounding."""
    least = values[values.arg_min() or 0]
    after = values.to_numpy() - least
    exact = after.view(np.uint64) if values.dtype.is_integer() else after  # in case it wrapped
    return Fraction(least), exact.astype(np.float64, copy=False)


def _lost_digits(text: pl.Series, numbers: pl.Series) -> Floats:
    """What rounding took from cells such as 1700000000.123456789."""
    decimals = pl.col("text").str.extract(r"[.,]([0-9]+)$")
    lost = ("0." + decimals).cast(pl.Float64) - pl.col("number") % 1
    lost -= lost.round()
    slight = pl.when(lost.abs() <= pl.col("number") * 2.0**-53).then(lost).otherwise(0.0)
    cells = pl.DataFrame({"text": text, "number": numbers})
    return (
        pl.concat(part.select(slight) for part in cells.iter_slices(SLICE)).to_series().to_numpy()
    )


def _evident_unit(table: Table, start: float, after: Floats) -> str:
    """The unit of numbers that were given none. Raises if seconds look like the wrong one."""
    heading = table.headings["time"]
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading))
    if unit := unit_named(words[-1] if words else ""):
        if SECONDS[unit] > 1:
            raise InputError(
                f"{table.place}: column {heading!r} is not in seconds; give --time-unit {unit} if "
                "the farm's rates are per second, or --time-unit s to leave the numbers as they are"
            )
        return unit
    signs = {
        unit: f"a Unix time in {unit}"
        for unit in ("ms", "us", "ns")
        if _UNIX_TIMES[0] < start * SECONDS[unit] < _UNIX_TIMES[1]
    }
    if _SHEET_DAYS[0] < start < _SHEET_DAYS[1] and after.max() < 1000 and (after % 1).any():
        signs["d"] = "a spreadsheet's date, which counts days"
    for unit, sign in signs.items():
        remedy = f"give --time-unit {unit}, or --time-unit s to leave the numbers as they are"
        table.refuse("time", 0, f"looks like {sign}; {remedy}")
    return "s"
