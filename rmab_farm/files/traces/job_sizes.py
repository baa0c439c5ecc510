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


def holds_durations(table: Table) -> bool:
    """Whether the sizes are written as on a clock, or are durations by their type."""
    column = table.cells["size"]
    written = column.dtype == pl.String and column.head(10).str.contains(_DURATION).any()
    return written or column.dtype == pl.Duration


def from_durations(table: Table, unit: str | None) -> Floats:
    """The seconds in cells from MM:SS to D-HH:MM:SS."""
    refuse_unit(table, "size", unit)
    if (column := table.cells["size"]).dtype == pl.Duration:
        return _checked(table, column.dt.total_nanoseconds() / 1e9)
    parts = column.str.extract_groups(_DURATION).struct.unnest()
    table.refuse_any("size", parts["s"].is_null(), "is not a duration such as 1-02:03:04; fix it")
    seconds = (
        pl.col(part).str.replace(",", ".").cast(pl.Float64) * int(SECONDS[part])
        for part in parts.columns
    )
    return _checked(table, parts.select(pl.sum_horizontal(seconds)).to_series())


def from_numbers(table: Table, numbers: pl.Series, unit: str) -> Floats:
    """The numbers in a column of sizes, converted from `unit` to seconds."""
    sizes, seconds = _checked(table, numbers.cast(pl.Float64)), SECONDS[unit]
    return sizes if seconds == 1 else sizes * seconds.numerator / seconds.denominator


def implied_unit(table: Table, time_unit: str | None, dated: bool) -> str:
    """The unit that the sizes' heading states, where it is safe to convert by it."""
    heading, stated = table.headings["size"], time_unit_of(table.headings["time"])
    if (unit := time_unit_of(heading)) is None:
        converted = not dated and time_unit not in (None, "s")
        if converted and re.match(DURATION_HEADING, folded(heading)):
            doubt = f"the times are in {time_unit}, but {heading!r} is taken to be in seconds"
            warn(table.place, f"{doubt}; state its unit with `size_unit`")
        return "s"
    # Times that were not converted may be in the farm's own unit, and the sizes with them.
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
    if not (fits := (values >= 0) & (values <= limits.LARGEST)).all():
        table.refuse(
            "size", int(fits.argmin()), f"is not a size from 0 to {limits.LARGEST}; fix it"
        )
    return values
