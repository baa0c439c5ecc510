"""From the cells of one block of a trace to its times, sizes and job types.

A size is a number in some unit, or a duration such as 1-02:03:04.
"""

import datetime
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rmab_farm._base import limits
from rmab_farm._base.spelling import SECONDS
from rmab_farm.errors import InputError
from rmab_farm.farm.model import Floats
from rmab_farm.files.streams import warn
from rmab_farm.files.tables import times
from rmab_farm.files.tables.cells import Table, read_numbers
from rmab_farm.files.tables.headers import folded, time_unit_of

DURATION_HEADING = "^(duration|elapsed|latency|(run|service|wall)time)"
_DURATION = (
    r"^(?:(?:(?P<d>[0-9]+)(?:-| days?,? ))?(?P<h>[0-9]+):)?"
    r"(?P<min>[0-9]+):(?P<s>[0-5][0-9](?:[.,][0-9]+)?)$"
)
_WITH_UNIT = r"^[0-9]+(?:\.[0-9]+)? ?(?:ns|us|µs|ms|s|min|h|d)$"


class Part(NamedTuple):
    """The arrivals in one block of a file, in the file's order.

    A size that a log does not give is NaN. `seconds_assumed` says that the times are known to be
    in seconds, and that nothing tells the unit of the sizes. `ids` are hashed.
    """

    where: str
    times: times.Times
    sizes: Floats | None
    seconds_assumed: bool
    codes: NDArray[np.int32] | None
    ids: NDArray[np.uint64] | None
    headings: Mapping[str, str]
    numeric: Sequence[str]
    log: str | None


@dataclass
class PartReader:
    """Reads the blocks of one trace. `places` tells where each job type first appears."""

    time_unit: str | None
    size_unit: str | None
    sizes_in_seconds: bool  # their unit does not matter if they are only to be normalized
    renamed: bool
    places: dict[str, str] = field(default_factory=dict)

    def part(self, table: Table) -> Part:
        """The arrivals in a block."""
        codes = self._job_codes(table) if "job" in table.headings else None

        # The two columns of numbers are read together, since they share a decimal mark.
        columns = {}
        if times.holds_numbers(table, self.time_unit):
            columns["time"] = table
        sized, logged = _rows_with_sizes(table)
        if sized and not _holds_durations(sized):
            columns["size"] = sized
        numbers = read_numbers(columns)

        if "time" in numbers:
            clock = times.from_numbers(table, numbers["time"], self.time_unit)
        else:
            clock = times.from_dates(table, self.time_unit)

        sizes = None
        seconds_assumed = False
        if "size" in numbers:
            unit = self.size_unit
            if unit is None and self.sizes_in_seconds:
                unit = _implied_unit(table, clock.unit, dated="time" not in numbers)
                seconds_assumed = unit is None and (clock.unit is not None)
            sizes = _sizes_from_numbers(columns["size"], numbers["size"], unit or "s")
        elif sized:
            sizes = _sizes_from_durations(sized, self.size_unit)
        if logged is not None:
            padded = np.full(len(logged), np.nan)
            padded[logged] = sizes
            sizes = padded

        if clock.lost is not None:
            del numbers["time"]  # only its text has all the digits
        self._note_plain(table, numbers)
        return Part(
            where=table.where(0),
            times=clock,
            sizes=sizes,
            seconds_assumed=seconds_assumed,
            codes=codes,
            ids=_hashed_ids(table),
            headings=table.headings,
            numeric=table.numeric,
            log=table.log,
        )

    def _job_codes(self, table: Table) -> NDArray[np.int32]:
        names = table.cells["job"]
        problem = "names no job type; fill it in, or give '' a meaning with `labels`"
        table.refuse_any("job", names.is_null(), problem)
        if names.dtype != pl.Enum:
            names = table.texts("job")
            self._add_places(table, names)
        return names.cast(pl.Enum(list(self.places))).to_physical().to_numpy().astype(np.int32)

    def _add_places(self, table: Table, names: pl.Series) -> None:
        firsts = names.arg_unique().sort()
        fresh = {
            name: k
            for name, k in zip(names[firsts], firsts, strict=True)
            if name not in self.places
        }
        limits.JOB_TYPES.check(
            len(self.places) + len(fresh),
            f"{table.place}: column {table.headings['job']!r}",
            "name the column of job types with `job_column`, or give '' for none",
        )
        self.places.update((name, table.where(index, "job")) for name, index in fresh.items())

    def _note_plain(self, table: Table, numbers: Mapping[str, pl.Series]) -> None:
        """Later blocks may come as whole numbers, or as any once the decimal mark is the point."""
        plain = table.evidence.plain
        pointed = table.options.decimal == "." or "." in table.evidence.marks
        plain.clear()
        plain |= {key: n.dtype for key, n in numbers.items() if pointed or n.dtype.is_integer()}
        if self.places and not self.renamed:
            plain["job"] = pl.Enum(list(self.places))


def _rows_with_sizes(table: Table) -> tuple[Table | None, NDArray[np.bool_] | None]:
    """The rows to read sizes from, and which they are if a server's log lacks some."""
    if "size" not in table.headings:
        return None, None
    if table.log in (None, "sacct"):
        return table, None
    column = table.cells["size"]
    is_mark = column.is_in(["-", "-1"]) if column.dtype == pl.String else column == -1
    logged = ~is_mark.fill_null(True)
    return table.filtered(logged), logged.to_numpy()


def _hashed_ids(table: Table) -> NDArray[np.uint64] | None:
    if table.headings.get("id") in (None, table.headings.get("job")):
        return None
    ids = table.cells["id"].drop_nulls()
    if table.log == "sacct":  # an id that is cut short is not known
        ids = ids.filter(~ids.cast(pl.String).str.ends_with("+"))
    return None if ids.dtype == pl.Object else ids.hash().to_numpy()


def refuse_unlike(parts: Sequence[Part]) -> None:
    """Raise unless all parts have the same columns, and the same kind of time."""
    for part in parts[1:]:
        for one, other in zip(_contents(parts[0]), _contents(part), strict=True):
            if one != other:
                raise InputError(
                    f"{part.where} has {other}, but {parts[0].where} has {one}; "
                    "all of one trace must be alike"
                )


def _contents(part: Part) -> tuple[str, str, str]:
    clock = f"times {'with' if part.times.unit else 'without'} a unit"
    start = part.times.start
    if isinstance(start, datetime.datetime):
        clock = f"date-times {'with' if start.tzinfo else 'without'} a time zone"
    sizes = "no sizes" if part.sizes is None else "sizes"
    jobs = "no job types" if part.codes is None else "job types"
    return clock, sizes, jobs


def _holds_durations(table: Table) -> bool:
    """Whether the sizes are written as on a clock or with a unit, or are durations by type."""
    column = table.cells["size"]
    if column.dtype != pl.String:
        return column.dtype == pl.Duration
    return column.drop_nulls().head(10).str.contains(f"{_DURATION}|{_WITH_UNIT}").any()


def _sizes_from_durations(table: Table, unit: str | None) -> Floats:
    """The seconds in cells from MM:SS to D-HH:MM:SS, or in cells such as 12ms."""
    times.refuse_unit(table, "size", unit)
    column = table.cells["size"]
    if column.dtype == pl.Duration:
        return _checked(table, column.dt.total_nanoseconds() / 1e9)
    if column.head(10).str.contains(_WITH_UNIT).any():
        problem = "is not a duration such as 12.5ms; fix it"
        table.refuse_any("size", ~column.str.contains(_WITH_UNIT).fill_null(False), problem)
        return times.read_durations(table, "size")
    parts = column.str.extract_groups(_DURATION).struct.unnest()
    table.refuse_any("size", parts["s"].is_null(), "is not a duration such as 1-02:03:04; fix it")
    terms = (
        pl.col(part).str.replace(",", ".").cast(pl.Float64) * int(SECONDS[part])
        for part in parts.columns
    )
    return _checked(table, parts.select(pl.sum_horizontal(terms)).to_series())


def _sizes_from_numbers(table: Table, numbers: pl.Series, unit: str) -> Floats:
    """The numbers in a column of sizes, converted from `unit` to seconds."""
    sizes = _checked(table, numbers.cast(pl.Float64))
    seconds = SECONDS[unit]
    return sizes if seconds == 1 else sizes * seconds.numerator / seconds.denominator


def _implied_unit(table: Table, time_unit: str | None, dated: bool) -> str | None:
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
