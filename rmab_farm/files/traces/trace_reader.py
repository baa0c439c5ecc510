"""Recorded arrivals, to replay on a farm."""

import datetime
import os
import reprlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rmab_farm._base import limits
from rmab_farm._base.frozen import frozen_array
from rmab_farm._base.spelling import name_finder
from rmab_farm.demand.trace import JobLabels, Trace
from rmab_farm.errors import InputError, one_of, suggest
from rmab_farm.farm.model import Floats
from rmab_farm.files.archives import files_at
from rmab_farm.files.streams import is_stream, name_parts, warn
from rmab_farm.files.tables import times
from rmab_farm.files.tables.cells import AmbiguousError, Table, is_missing
from rmab_farm.files.tables.headers import NoRowsError, folded
from rmab_farm.files.tables.options import TableOptions, asked_names, asked_unit
from rmab_farm.files.tables.table_reader import Source
from rmab_farm.files.traces.formats import (
    CLASS_HEADINGS,
    FORMATS,
    Arrivals,
    row_doubts,
    size_doubts,
)
from rmab_farm.files.traces.parts import Part, PartReader, refuse_unlike

TraceSource = Source | Sequence[Source]


def read_trace(
    source: TraceSource,
    *,
    format: str = "table",
    time_column: str | int | None = None,
    time_unit: str | None = None,
    job_column: str | int | None = None,
    size_column: str | int | None = None,
    normalize_sizes: bool = False,
    table: TableOptions | None = None,
    labels: Mapping[str, str | None] | None = None,
    size_unit: str | None = None,
    skip_missing_times: bool = False,
    time_is_end: bool = False,
) -> Trace:
    """The arrivals in a log that has one row for each job.

    Parameters
    ----------
    source : path, open file, frame, or a list of them
        A path may be a folder, a pattern such as "parts/*.csv", or an archive. A frame is of
        polars or pandas. All the parts share one clock.
    format : {"table", "google2011", "swf"}
        A "table" may also be the output of Slurm's sacct, the log of a web server or of HAProxy,
        or any log whose fields are set apart by blanks and are asked for by position.
    time_column, job_column, size_column : str or int, optional
        A column's heading, or its position from 1. By default they are "time", "job" and "size",
        and the last two may be absent. "" ignores one of those two.
    time_unit, size_unit : {"ns", "us", "ms", "s", "min", "h", "d"}, optional
        The unit of plain numbers, where their heading does not state it. They become seconds, as
        date-times and durations do. "s" leaves them as they are.
    normalize_sizes : bool
        Whether to divide the sizes by their mean.
    table : TableOptions, optional
        Settles what the files leave ambiguous.
    labels : mapping, optional
        The job type that a label in the job column stands for, or None to leave its rows out
        and count them. Other labels stay as they are.
    skip_missing_times : bool
        Whether to leave out, and count, the rows that have no time. Otherwise they are refused.
    time_is_end : bool
        Whether a row's time is that of the job's end, as in nginx's log. The job then arrived
        earlier by its size, which must be its duration.

    Returns
    -------
    Trace

    Warns
    -----
    FarmWarning
        If the rows may not be one job each, or a column that may be meant is not used.

    Examples
    --------
    >>> import io
    >>> log = io.StringIO("time_ms,job,size\\n500,GET,1\\n900,probe,1\\n2000,GET,3\\n")
    >>> trace = read_trace(log, labels={"GET": "web", "probe": None})
    >>> trace.times.tolist(), trace.skipped
    ([0.0, 1.5], {"labelled 'probe'": 1})
    """
    read, format_unit = FORMATS[one_of("`format`", format, FORMATS)]
    asked = asked_names(time=time_column, job=job_column, size=size_column)
    renaming = _Renaming(labels)
    sources = _sources(source)
    reader = PartReader(
        time_unit=format_unit if time_unit is None else asked_unit(time_unit),
        size_unit=None if size_unit is None else asked_unit(size_unit, "size_unit"),
        sizes_in_seconds=time_is_end or not normalize_sizes,
        renamed=bool(renaming.jobs),
    )

    # Read the blocks of every source, and join them.
    blocks = _blocks(sources, lambda each: read(each, asked, table or TableOptions()))
    place, parts, skipped = _parts(blocks, len(sources), reader, renaming, skip_missing_times)
    refuse_unlike(parts)
    first = parts[0]
    start, clock = times.on_one_clock([part.times for part in parts], place)
    changes = times.clock_changes([part.times for part in parts])
    sizes = None if first.sizes is None else np.concatenate([part.sizes for part in parts])
    codes = None if first.codes is None else np.concatenate([part.codes for part in parts])

    # Apply what was asked of the sizes.
    if sizes is None:
        wanted = {
            "for `size_unit`": size_unit,
            "to normalize": normalize_sizes,
            "to subtract for `time_is_end`": time_is_end,
        }
        for purpose in filter(wanted.get, wanted):
            raise InputError(f"{place}: there are no sizes {purpose}; check `size_column`")
    else:
        if time_is_end:
            if first.log == "haproxy":
                warn(place, "HAProxy logs the time that a request began; leave out `time_is_end`")
            clock -= np.nan_to_num(sizes)
            earlier = -float(clock.min())
            clock += earlier
            start = _earlier_start(start, earlier, first, place)
            changes = tuple((when + earlier, step) for when, step in changes)
        _fill_missing_sizes(sizes, codes, first, place)
        for doubt in size_doubts(first, sizes):
            warn(place, doubt)

    # Put the arrivals in order of time.
    if (clock[1:] < clock[:-1]).any():
        order = np.argsort(clock, kind="stable")
        clock = clock[order]
        sizes = None if sizes is None else sizes[order]
        codes = None if codes is None else codes[order]

    if sizes is not None:
        if normalize_sizes:
            if not sizes.any():
                raise InputError(f"{place}: there are no sizes to normalize; check `size_column`")
            sizes /= sizes.mean()
        sizes = frozen_array(sizes)  # spares the trace a copy
    jobs = None
    if codes is not None:
        chosen = bool(asked["job"]) or any(renaming.jobs.values())
        is_class = folded(first.headings["job"]) in map(folded, CLASS_HEADINGS)
        optional = not chosen and (is_class or first.log == "haproxy")
        jobs = JobLabels(frozen_array(codes), reader.places, optional)

    for doubt in row_doubts(parts, clock):
        warn(place, doubt)
    sizes_are_times = first.log == "haproxy" and asked["size"] is None and not normalize_sizes
    return Trace(
        frozen_array(clock), sizes, start, dict(skipped), place, jobs, changes, sizes_are_times
    )


def _earlier_start(
    start: float | datetime.datetime, seconds: float, first: Part, place: str
) -> float | datetime.datetime:
    if not isinstance(start, datetime.datetime):
        return start - seconds / float(first.times.seconds)
    try:
        return start - datetime.timedelta(seconds=seconds)
    except OverflowError:
        raise InputError(f"{place}: a job lasted {seconds:g} seconds; check `size_unit`") from None


def _fill_missing_sizes(
    sizes: Floats, codes: NDArray[np.int32] | None, first: Part, place: str
) -> None:
    """A job whose size is not logged arrived all the same. It gets the mean size of its type."""
    missing = np.isnan(sizes)
    if not missing.any():
        return
    heading = first.headings["size"]
    if missing.all():
        raise InputError(
            f"{place}: no line has a size in column {heading!r}; "
            "name another `size_column`, or give `size_column` '' for none"
        )
    types = np.zeros(len(sizes), dtype=np.int32) if codes is None else codes
    known = np.bincount(types, ~missing)
    work = np.bincount(types, np.nan_to_num(sizes))
    means = np.where(known > 0, work / np.maximum(known, 1), np.nanmean(sizes))
    sizes[missing] = means[types[missing]]
    warn(
        place,
        f"{missing.sum():,} of {len(sizes):,} lines have no size in column {heading!r}, as when a "
        "request is refused; each is given the mean size of its job type",
    )


class _Renaming:
    """The job type that each label stands for, or None. "" is the label of an empty cell."""

    def __init__(self, labels: Mapping[str, str | None] | None) -> None:
        labels = {} if labels is None else labels
        if not isinstance(labels, Mapping) or not all(
            job is None or (job and isinstance(job, str)) for job in labels.values()
        ):
            raise InputError(
                f"`labels` must map labels to names of job types or to None, "
                f"not {reprlib.repr(labels)}"
            )
        self.jobs = {str(label): job for label, job in labels.items()}
        self._find = name_finder(self.jobs)
        self._seen: set[str] = set()

    def applied(self, table: Table) -> tuple[Table, dict[str, int]]:
        """The table with its labels renamed, and the counts of the rows that are left out."""
        if not self.jobs:
            return table, {}
        if "job" not in table.headings:
            raise InputError(f"{table.place}: `labels` needs a column; name it with `job_column`")
        cells = table.texts("job").fill_null("")
        labels = {cell: self._find(cell) for cell in cells.unique(maintain_order=True)}
        self._seen.update(labels)
        found = {cell: self.jobs[label] for cell, label in labels.items() if label is not None}
        names = cells.replace({"": None} | found)
        rules = {f"labelled {cell!r}": cells == cell for cell, job in found.items() if job is None}
        return table.with_column("job", names).without(rules)

    def warn_of_unused(self, place: str) -> None:
        """A label that no row has may be misspelt."""
        for label in sorted(self.jobs.keys() - map(self._find, self._seen)):
            warn(place, f"no row has the label {label!r}; {suggest(label, sorted(self._seen))}")


def _sources(source: Any) -> list[Source]:
    """The files, streams and frames that a trace consists of."""
    sources: list[Source] = []
    listed = isinstance(source, Sequence | Iterator) and not isinstance(source, str | bytes)
    for each in source if listed and not is_stream(source) else [source]:
        sources += files_at(each) if isinstance(each, str | os.PathLike) else [each]
    if not sources:
        raise InputError("the list of trace files is empty; name at least one")
    real = (Path(os.path.realpath(each)) for each in sources if isinstance(each, Path))
    paths = Counter(path.parent / "".join(name_parts(path)) for path in real)  # packed or not
    for path, times_given in paths.items():
        if times_given > 1:
            warn(path, "it is given more than once, and its arrivals count each time")
    return sources


def _blocks(sources: Sequence[Source], read: Callable[[Source], Arrivals]) -> Arrivals:
    """The blocks of every source. One among several may have no rows."""
    for each in sources:
        try:
            yield from read(each)
        except NoRowsError:
            if len(sources) == 1:
                raise


def _parts(
    blocks: Arrivals, sources: int, reader: PartReader, renaming: _Renaming, skip_untimed: bool
) -> tuple[str, list[Part], Counter[str]]:
    """How messages name the trace, its arrivals by block, and the rows left out by reason."""
    parts: list[Part | Table] = []
    skipped: Counter[str] = Counter()
    place = ""
    count = 0
    for rows, left_out in blocks:
        if not place:
            place = rows.place if sources == 1 else f"{rows.place} and {sources - 1} more"
        rows, unwanted = renaming.applied(rows)
        rows, untimed = _timed(rows, skip_untimed)
        skipped.update(left_out | unwanted | untimed)
        count += rows.cells.height
        limits.ROWS.check(count, place)
        if rows.cells.height:
            try:
                parts.append(reader.part(rows))
            except AmbiguousError:
                parts.append(rows)  # to be tried again, with the evidence of the whole file
    if not place:
        raise InputError(f"none of the {sources} parts of the trace has a row of data")
    renaming.warn_of_unused(place)
    if not parts:
        reasons = ", ".join(f"{reason}: {rows}" for reason, rows in skipped.items())
        raise InputError(
            f"{place}: no row is an arrival ({reasons}); check the columns and `format`"
        )
    return place, [reader.part(p) if isinstance(p, Table) else p for p in parts], skipped


def _timed(table: Table, skip: bool) -> tuple[Table, dict[str, int]]:
    """The rows that have a time, and a count of the others."""
    missing = is_missing(table, "time")
    if not skip:
        problem = "gives no time; fix it, or leave such rows out with `skip_missing_times`"
        table.refuse_any("time", missing, problem)
    return table.without({"no time": missing} if skip else {})
