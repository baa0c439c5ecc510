"""From the cells of one block of a trace to its times, sizes and job types."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rmab_farm._base import limits
from rmab_farm.errors import InputError
from rmab_farm.farm.model import Floats
from rmab_farm.files.tables import times
from rmab_farm.files.tables.cells import Table
from rmab_farm.files.tables.numerals import read_numbers
from rmab_farm.files.traces import job_sizes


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
        if sized and not job_sizes.holds_durations(sized):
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
                unit = job_sizes.implied_unit(table, clock.unit, dated="time" not in numbers)
                seconds_assumed = unit is None and (clock.unit is not None)
            sizes = job_sizes.from_numbers(columns["size"], numbers["size"], unit or "s")
        elif sized:
            sizes = job_sizes.from_durations(sized, self.size_unit)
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
    logged = ~job_sizes.not_logged(table)
    return replace(table, cells=table.cells.filter(logged)), logged.to_numpy()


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
