"""Recorded arrivals, to replay on a farm."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rmab_farm._base import limits
from rmab_farm.demand.trace import JobLabels, Trace
from rmab_farm.errors import InputError, one_of
from rmab_farm.files.archives import files_at
from rmab_farm.files.streams import is_stream, name_parts, warn
from rmab_farm.files.tables import times
from rmab_farm.files.tables.cells import AmbiguousError, Table
from rmab_farm.files.tables.headers import NoRowsError, asked_names, folded
from rmab_farm.files.tables.options import TableOptions
from rmab_farm.files.tables.table_reader import Source
from rmab_farm.files.tables.units import asked_unit
from rmab_farm.files.traces import doubts
from rmab_farm.files.traces.formats import CLASS_HEADINGS, FORMATS, Arrivals
from rmab_farm.files.traces.labels import Renaming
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
) -> Trace:
    """The arrivals in a log that has one row for each job.

    Parameters
    ----------
    source : path, open file, frame, or a list of them
        A path may be a folder, a pattern such as "parts/*.csv", or an archive. A frame is of
        polars or pandas. All the parts share one clock.
    format : {"table", "google2011", "swf"}
        A "table" may also be the output of Slurm's sacct, or a web server's access log.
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
    read, unit = FORMATS[one_of("`format`", format, FORMATS)]
    asked = asked_names(time=time_column, job=job_column, size=size_column)
    renaming, sources = Renaming(labels), _sources(source)
    reader = PartReader(
        unit if time_unit is None else asked_unit(time_unit),
        None if size_unit is None else asked_unit(size_unit, "size_unit"),
        normalize_sizes,
        renamed=bool(renaming.jobs),
    )
    blocks = _blocks(sources, lambda each: read(each, asked, table or TableOptions()))
    place, parts, skipped = _parts(blocks, len(sources), reader, renaming, skip_missing_times)
    refuse_unlike(parts)
    start, clock = times.on_one_clock([part.times for part in parts], place)
    order = np.argsort(clock, kind="stable") if (clock[1:] < clock[:-1]).any() else slice(None)
    clock, sizes, jobs = clock[order], None, None
    if parts[0].sizes is not None:
        sizes = np.concatenate([part.sizes for part in parts])[order]
    elif size_unit is not None:
        raise InputError(f"{place}: there are no sizes for `size_unit`; check `size_column`")
    if normalize_sizes:
        if sizes is None or not sizes.any():
            raise InputError(f"{place}: there are no sizes to normalize; check `size_column`")
        sizes /= sizes.mean()
    if parts[0].codes is not None:
        chosen = bool(asked["job"]) or any(renaming.jobs.values())
        optional = not chosen and folded(parts[0].headings["job"]) in map(folded, CLASS_HEADINGS)
        codes = np.concatenate([part.codes for part in parts])[order]
        jobs = JobLabels(codes, reader.places, optional)
    for doubt in doubts.about_rows(parts, clock):
        warn(place, doubt)
    return Trace(clock, sizes, start, dict(skipped), place, jobs)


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
    for path in (path for path, times_given in paths.items() if times_given > 1):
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
    blocks: Arrivals, sources: int, reader: PartReader, renaming: Renaming, skip_untimed: bool
) -> tuple[str, list[Part], Counter[str]]:
    """How messages name the trace, its arrivals by block, and the rows left out by reason."""
    parts: list[Part | Table] = []
    skipped: Counter[str] = Counter()
    place, count = "", 0
    for rows, left_out in blocks:
        place = place or rows.place + f" and {sources - 1} more" * (sources > 1)
        rows, unwanted = renaming.applied(rows)
        rows, untimed = _timed(rows, skip_untimed)
        skipped.update(left_out | unwanted | untimed)
        limits.ROWS.check(count := count + rows.cells.height, place)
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
    missing = times.missing(table)
    if not skip:
        problem = "gives no time; fix it, or leave such rows out with `skip_missing_times`"
        table.refuse_any("time", missing, problem)
    return table.without({"no time": missing} if skip else {})
