"""From the cells of one block of a trace to its times, sizes and job types."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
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
    """The arrivals in one block of a file, in the file's order. `ids` are hashed."""

    where: str
    times: times.Times
    sizes: Floats | None
    codes: NDArray[np.int32] | None
    ids: NDArray[np.uint64] | None
    headings: Mapping[str, str]
    numeric: Sequence[str]


@dataclass
class PartReader:
    """Reads the blocks of one trace. `places` tells where each job type first appears."""

    time_unit: str | None
    size_unit: str | None
    normalized: bool
    renamed: bool
    places: dict[str, str] = field(default_factory=dict)

    def part(self, table: Table) -> Part:
        """The arrivals in a block."""
        codes = self._job_codes(table) if "job" in table.headings else None
        keys = ["time"] * times.holds_numbers(table, self.time_unit)
        keys += ["size"] * ("size" in table.headings and not job_sizes.holds_durations(table))
        numbers = read_numbers(dict.fromkeys(keys, table))
        if "time" in numbers:
            clock = times.from_numbers(table, numbers["time"], self.time_unit)
        else:
            clock = times.from_dates(table, self.time_unit)
        sizes = ids = None
        if "size" in numbers:
            unit = self.size_unit or ("s" if self.normalized else None)
            unit = unit or job_sizes.implied_unit(table, clock.unit, dated="time" not in numbers)
            sizes = job_sizes.from_numbers(table, numbers["size"], unit)
        elif "size" in table.headings:
            sizes = job_sizes.from_durations(table, self.size_unit)
        named = table.headings.get("id") not in (None, table.headings.get("job"))
        if named and table.cells["id"].dtype != pl.Object:
            ids = table.cells["id"].drop_nulls().hash().to_numpy()
        if clock.lost is not None:
            del numbers["time"]  # only its text has all the digits
        self._note_plain(table, numbers)
        return Part(table.where(0), clock, sizes, codes, ids, table.headings, table.numeric)

    def _job_codes(self, table: Table) -> NDArray[np.int32]:
        names = table.cells["job"]
        problem = "names no job type; fill it in, or give '' a meaning with `labels`"
        table.refuse_any("job", names.is_null(), problem)
        if names.dtype != pl.Enum:
            self._add_places(table, names := table.texts("job"))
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
    if isinstance(start := part.times.start, datetime.datetime):
        clock = f"date-times {'with' if start.tzinfo else 'without'} a time zone"
    return clock, "no " * (part.sizes is None) + "sizes", "no " * (part.codes is None) + "job types"
