"""A trace's size column: numbers in some unit, or durations such as 1-02:03:04."""

import re

import polars as pl

from rmab_farm._base import limits
from rmab_farm._base.spelling import SECONDS
from rmab_farm.errors import InputError
from rmab_farm.farm.model import Floats
from rmab_farm.files.streams import warn
from rmab_farm.files.tables.cells import Table
from rmab_farm.files.tables.headers import folded
from rmab_farm.files.tables.times import refuse_unit
from rmab_farm.files.tables.units import time_unit_of

DURATION_HEADING = "^(duration|elapsed|latency|(run|service|wall)time)"
_DURATION = (
    r"^(?:(?:(?P<d>[0-9]+)(?:-| days?,? ))?(?P<h>[0-9]+):)?"
    r"(?P<min>[0-9]+):(?P<s>[0-5][0-9](?:[.,][0-9]+)?)$"
)
_WITH_UNIT = r"^([0-9]+(?:\.[0-9]+)?) ?(ns|us|µs|ms|s|min|h|d)$"


def holds_durations(table: Table) -> bool:
    """Whether the sizes are written as on a clock or with a unit, or are durations by type."""
    column = table.cells["size"]
    if column.dtype != pl.String:
        return column.dtype == pl.Duration
    return column.drop_nulls().head(10).str.contains(f"{_DURATION}|{_WITH_UNIT}").any()


def from_durations(table: Table, unit: str | None) -> Floats:
    """The seconds in cells from MM:SS to D-HH:MM:SS, or in cells such as 12ms."""
    refuse_unit(table, "size", unit)
    column = table.cells["size"]
    if column.dtype == pl.Duration:
        return _checked(table, column.dt.total_nanoseconds() / 1e9)
    if column.head(10).str.contains(_WITH_UNIT).any():
        number = column.str.extract(_WITH_UNIT, 1).cast(pl.Float64)
        lengths = {"µs": 1e-6} | {name: float(length) for name, length in SECONDS.items()}
        seconds = number * column.str.extract(_WITH_UNIT, 2).replace_strict(lengths, default=None)
        table.refuse_any("size", seconds.is_null(), "is not a duration such as 12.5ms; fix it")
        return _checked(table, seconds)
    parts = column.str.extract_groups(_DURATION).struct.unnest()
    table.refuse_any("size", parts["s"].is_null(), "is not a duration such as 1-02:03:04; fix it")
    terms = (
        pl.col(part).str.replace(",", ".").cast(pl.Float64) * int(SECONDS[part])
        for part in parts.columns
    )
    return _checked(table, parts.select(pl.sum_horizontal(terms)).to_series())


def not_logged(table: Table) -> pl.Series:
    """Which lines of a server's log give no size, as for a request that was refused."""
    column = table.cells["size"]
    is_mark = column.is_in(["-", "-1"]) if column.dtype == pl.String else column == -1
    return is_mark.fill_null(True)


def from_numbers(table: Table, numbers: pl.Series, unit: str) -> Floats:
    """The numbers in a column of sizes, converted from `unit` to seconds."""
    sizes = _checked(table, numbers.cast(pl.Float64))
    seconds = SECONDS[unit]
    return sizes if seconds == 1 else sizes * seconds.numerator / seconds.denominator


def implied_unit(table: Table, time_unit: str | None, dated: bool) -> str | None:
    """The unit that the sizes' heading states, where it is safe to convert by it."""
    heading = table.headings["size"]
    if folded(heading) == "timelimitraw":  # sacct's other raw times are in seconds
        return "min"
    unit = time_unit_of(heading)
    if unit is None:
        converted = not dated and time_unit not in (None, "s")
        if converted and re.match(DURATION_HEADING, folded(heading)):
            doubt = f"the times are in {time_unit}, but {heading!r} is taken to be in seconds"
            warn(table.place, f"{doubt}; state its unit with `size_unit`")
        return None

    # Times that were not converted may be in the farm's own unit, and the sizes with them.
    stated = time_unit_of(table.headings["time"])
    kept = not dated and time_unit == "s" and stated not in (None, "s")
    if kept and stated == unit:
        return "s"
    unsure = time_unit is None or re.search(r"(?i)(\b|_)m\W*$", heading)  # minutes, or millions
    if unit != "s" and (kept or (SECONDS[unit] > 1 and unsure)):
        raise InputError(
            f"{table.place}: column {heading!r} is not in seconds; give `size_unit` {unit} if the "
            "farm's rates are per second, or `size_unit` s to leave the numbers as they are"
        )
    return unit


def _checked(table: Table, sizes: pl.Series) -> Floats:
    values = sizes.to_numpy()
    fits = (values >= 0) & (values <= limits.LARGEST)
    if not fits.all():
        problem = f"is not a size from 0 to {limits.LARGEST}; fix it"
        table.refuse("size", int(fits.argmin()), problem)
    return values
