"""Recorded arrivals, to replay on a farm."""

import datetime
import math
import os
import reprlib
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rmab_farm import limits
from rmab_farm.errors import FarmWarning, InputError, one_of, positive, suggest
from rmab_farm.farm import Farm, Floats, Ints
from rmab_farm.files import times
from rmab_farm.files.cells import AmbiguousError, Table, name_finder
from rmab_farm.files.headers import folded
from rmab_farm.files.numerals import read_numbers
from rmab_farm.files.options import TableOptions
from rmab_farm.files.tables import Source
from rmab_farm.files.trace_formats import CLASS_HEADINGS, FORMATS
from rmab_farm.files.units import asked_unit, parse_duration

__all__ = ["Trace", "read_trace"]

TraceSource = Source | Sequence[Source]


class _Jobs(NamedTuple):
    """Each arrival's position in `places`, which tells where each name first appears."""

    codes: NDArray[np.int32]
    places: Mapping[str, str]
    optional: bool


class _Part(NamedTuple):
    """The arrivals in one block of a file, in the file's order."""

    where: str
    times: times.Times
    sizes: Floats | None
    codes: NDArray[np.int32] | None
    job_heading: str


@dataclass(frozen=True, eq=False, repr=False)
class Trace:
    """Arrivals in order of time, and in the order of the files where they tie.

    `times` count from the first arrival, which the files put at `start`. `sizes` is None if the
    trace has none. `skipped` counts, by reason, the rows that the format's rules left out.
    """

    times: Floats
    sizes: Floats | None
    start: float | datetime.datetime
    skipped: Mapping[str, int]
    _place: str
    _jobs: _Jobs | None

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        return (
            f"Trace(arrivals={len(self)}, start={self.start}, duration={self.times[-1]:g}, "
            f"sizes={self.sizes is not None}, skipped={sum(self.skipped.values())})"
        )

    def job_indices(self, farm: Farm) -> Ints:
        """Each arrival's position in `farm.jobs`."""
        position = {job.name: j for j, job in enumerate(farm.jobs)}
        if len(position) == 1 and (self._jobs is None or self._jobs.optional):
            return np.zeros(len(self), dtype=np.int64)
        if self._jobs is None:
            raise InputError(
                f"{self._place}: the trace has no column of job types, and the farm has "
                f"{len(position)} of them; name the column with --job-column"
            )
        find, positions = name_finder(position), []
        for name, place in self._jobs.places.items():
            if (known := find(name)) is None:
                ignore = ", or give --job-column '' to ignore the column" * (len(position) == 1)
                raise InputError(
                    f"{place}: the farm has no job type {reprlib.repr(name)}; "
                    f"{suggest(name, position)}{ignore}"
                )
            positions.append(position[known])
        return np.array(positions, dtype=np.int64)[self._jobs.codes]

    def window_edges(self, window: float | str | None, speedup: float = 1.0) -> Floats:
        """The edges of the windows in replay time, from 0 to the last arrival.

        `window` is in the trace's own time, as a number or as text such as "1h". The last
        window may be shorter than the others. None makes 24 windows of one length.
        """
        end, speedup = float(self.times[-1]), positive("--speedup", speedup)
        length = end / 24 if window is None else parse_duration(window, "--window")
        if not limits.SMALLEST <= end / speedup <= limits.LARGEST or end < limits.SMALLEST:
            raise InputError(
                f"{self._place}: the replay would last {end / speedup:g}, which will not do; "
                "it needs arrivals at different times, and a moderate --speedup"
            )
        count = end / length * (1 - 1e-12)  # rounding must not add a sliver of a window
        limits.WINDOWS.check(count, self._place, "choose a longer --window")
        # As a ratio, so that the third window of 0.1 ends on an arrival at 0.3.
        top, bottom = map(float, Fraction(repr(length)).as_integer_ratio())
        edges: Floats = np.append(np.arange(max(1, math.ceil(count))) * top / bottom, end)
        # Subtracting the start can round an arrival to just short of the edge that it is on.
        edges = np.minimum(edges, self.times[self.times.searchsorted(edges * (1 - 1e-13))])
        return edges / speedup


def read_trace(
    source: TraceSource,
    *,
    format: str = "table",
    time_column: str | None = None,
    time_unit: str | None = None,
    job_column: str | None = None,
    size_column: str | None = None,
    normalize_sizes: bool = False,
    table: TableOptions | None = None,
) -> Trace:
    """The arrivals in a file, a polars frame, or several of them on one clock.

    `format` is "table", "google2011" or "swf". A table's columns are "time", "job" and "size"
    unless named here; the last two may be absent, and "" ignores one. Date-times become seconds,
    and so do numbers in `time_unit` (ns, us, ms, s, min, h or d). `normalize_sizes` divides the
    sizes by their mean.
    """
    read, unit = FORMATS[one_of("--trace-format", format, FORMATS)]
    unit = unit if time_unit is None else asked_unit(time_unit)
    asked = {"time": time_column, "job": job_column, "size": size_column}
    for key, name in asked.items():
        if not isinstance(name, str | None):
            raise InputError(f"{key}_column must be a column's name, not {reprlib.repr(name)}")
    blocks: list[_Part | Table] = []
    places: dict[str, str] = {}
    skipped: Counter[str] = Counter()
    sources, place, count = _sources(source), "", 0
    for each in sources:
        for block, left_out in read(each, asked, table or TableOptions()):
            place = place or block.place + f" and {len(sources) - 1} more" * (len(sources) > 1)
            skipped.update(left_out)
            limits.ROWS.check(count := count + block.cells.height, place)
            try:
                blocks += [_part(block, unit, places)] if block.cells.height else []
            except AmbiguousError:
                blocks.append(block)  # to be tried again, with the evidence of the whole file
    if not blocks:
        reasons = ", ".join(f"{reason}: {rows}" for reason, rows in skipped.items())
        raise InputError(f"{place}: no row is an arrival ({reasons}); check --trace-format")
    parts = [_part(each, unit, places) if isinstance(each, Table) else each for each in blocks]
    _refuse_unlike(parts)
    start, clock = times.on_one_clock([part.times for part in parts], place)
    order = np.argsort(clock, kind="stable") if (clock[1:] < clock[:-1]).any() else slice(None)
    sizes = jobs = None
    if parts[0].sizes is not None:
        sizes = np.concatenate([part.sizes for part in parts])[order]
    if normalize_sizes:
        if sizes is None or not sizes.any():
            raise InputError(f"{place}: there are no sizes to normalize; check --size-column")
        sizes /= sizes.mean()
    if parts[0].codes is not None:
        optional = not job_column and folded(parts[0].job_heading) in map(folded, CLASS_HEADINGS)
        jobs = _Jobs(np.concatenate([part.codes for part in parts])[order], places, optional)
    return Trace(clock[order], sizes, start, dict(skipped), place, jobs)


def _sources(source: Any) -> list[Source]:
    several = isinstance(source, Sequence | Iterator) and not isinstance(source, str | bytes)
    if not (sources := list(source) if several else [source]):
        raise InputError("the list of trace files is empty; name at least one")
    paths = Counter(
        os.path.realpath(each) for each in sources if isinstance(each, str | os.PathLike)
    )
    for path in (path for path, times_given in paths.items() if times_given > 1):
        message = f"{path} is given more than once, and its arrivals count each time"
        warnings.warn(message, FarmWarning, stacklevel=3)
    return sources


def _part(table: Table, unit: str | None, places: dict[str, str]) -> _Part:
    """A table's arrivals. Job names that are new are added to `places`."""
    codes = _job_codes(table, places) if "job" in table.headings else None
    keys = ["time"] * times.holds_numbers(table, unit) + ["size"] * ("size" in table.headings)
    numbers = read_numbers(dict.fromkeys(keys, table))
    if "time" in numbers:
        clock = times.from_numbers(table, numbers.pop("time"), unit)
    else:
        clock = times.from_dates(table, unit)
    sizes = None
    if "size" in numbers:
        column = numbers.pop("size").cast(pl.Float64)
        problem = f"is not a size from 0 to {limits.LARGEST}; fix it"
        table.refuse_any("size", ~column.is_between(0, limits.LARGEST), problem)
        sizes = column.to_numpy()
    return _Part(table.where(0), clock, sizes, codes, table.headings.get("job", ""))


def _job_codes(table: Table, places: dict[str, str]) -> NDArray[np.int32]:
    names = table.texts("job")
    table.refuse_any("job", names.is_null(), "names no job type; fill it in")
    firsts = names.arg_unique().sort()
    fresh = [(name, k) for name, k in zip(names[firsts], firsts, strict=True) if name not in places]
    limits.JOB_TYPES.check(
        len(places) + len(fresh),
        f"{table.place}: column {table.headings['job']!r}",
        "name the column of job types with --job-column, or give '' for none",
    )
    places.update((name, table.where(index, "job")) for name, index in fresh)
    return names.cast(pl.Enum(list(places))).to_physical().to_numpy().astype(np.int32)


def _refuse_unlike(parts: Sequence[_Part]) -> None:
    for part in parts[1:]:
        for one, other in zip(_contents(parts[0]), _contents(part), strict=True):
            if one != other:
                raise InputError(
                    f"{part.where} has {other}, but {parts[0].where} has {one}; "
                    "all of one trace must be alike"
                )


def _contents(part: _Part) -> tuple[str, str, str]:
    clock = f"times {'with' if part.times.unit else 'without'} a unit"
    if isinstance(start := part.times.start, datetime.datetime):
        clock = f"date-times {'with' if start.tzinfo else 'without'} a time zone"
    return clock, "no " * (part.sizes is None) + "sizes", "no " * (part.codes is None) + "job types"
