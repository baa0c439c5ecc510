"""Loading a profile or a schedule. The readers of their tables, and polars, are imported late."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from rmab_farm._base.spelling import parse_duration
from rmab_farm.demand.profile import Profile, rewindowed
from rmab_farm.demand.schedule import Schedule
from rmab_farm.demand.trace import Trace
from rmab_farm.errors import InputError, one_of, suggest
from rmab_farm.files.tables.options import TableOptions, asked_names, asked_unit

if TYPE_CHECKING:
    from rmab_farm.files.tables.table_reader import Source

_EXAMPLES = Path(__file__).parents[1] / "examples"
BUNDLED = {path.stem: path for path in sorted(_EXAMPLES.glob("*.csv"))}


def load_profile(
    source: Source | Profile | Trace,
    *,
    counts: bool = False,
    labels: Mapping[str, str | None] | None = None,
    time_column: str | int | None = None,
    time_unit: str | None = None,
    job_column: str | int | None = None,
    window: float | str | None = None,
    speedup: float = 1,
    table: TableOptions | None = None,
    fill: str | None = None,
) -> Profile:
    """Arrival rates by window, from a table or a trace.

    A table has a column `time`, where each window begins, and a column of rates for each job
    type; or else `time`, `job` and one column of rates. The last window is as long as the one
    before it. The columns `price` (per kWh) and `carbon` (g/kWh) are optional. A missing row or
    an empty cell is an error, unless `fill` says what it means.

    Parameters
    ----------
    source : path, frame, str, Profile or Trace
        A table, the JSON of a monitoring tool, what has been read already, or the name of a
        bundled profile, which is made up: "fleet-day", "racks-day" or "racks-fortnight".
    counts : bool
        Whether the cells are jobs in the window, and not jobs per second.
    labels : mapping, optional
        The job type of a column, or of a name in the job column. None or "" leaves it out.
        Those with one job type are added together.
    time_column, job_column : str or int, optional
        A column's heading, if it is unusual, or its position from 1. A `job_column` of "" means
        none.
    time_unit : {"ns", "us", "ms", "s", "min", "h", "d"}, optional
        The unit of times that are plain numbers. Date-times and times of day need none.
    window : float or str, optional
        Average the rates over windows of this length, such as 3600 or "1h". By default a table
        keeps its own windows, and a trace gets 24.
    speedup : float
        Divides the times, and so multiplies the rates.
    table : TableOptions, optional
        Settles what the table leaves ambiguous.
    fill : {"zero", "previous"}, optional
        The rate in a gap of the table: none, or that of the window before.

    Returns
    -------
    Profile

    Examples
    --------
    >>> import polars as pl, rmab_farm as rf
    >>> rf.load_profile("fleet-day")
    Profile(windows=24, start=00:00:00, duration=86400, jobs=['web', 'search', 'batch'])
    >>> hits = pl.DataFrame({"time": ["23:59", "00:00"], "GET": [120, 30]})
    >>> rf.load_profile(hits, counts=True, labels={"GET": "web"}).rates["web"].tolist()
    [2.0, 0.5]
    """
    profile = finest_profile(
        source,
        counts=counts,
        labels=labels,
        time_column=time_column,
        time_unit=time_unit,
        job_column=job_column,
        window=window,
        speedup=speedup,
        table=table,
        fill=fill,
    )
    if window is None or isinstance(source, Trace):
        return profile
    return rewindowed(profile, parse_duration(window, "`window`") / speedup, 1)


def finest_profile(
    source: Source | Profile | Trace,
    *,
    counts: bool = False,
    labels: Mapping[str, str | None] | None = None,
    time_column: str | int | None = None,
    time_unit: str | None = None,
    job_column: str | int | None = None,
    window: float | str | None = None,
    speedup: float = 1,
    table: TableOptions | None = None,
    fill: str | None = None,
) -> Profile:
    """`load_profile`, but a table is averaged towards `window` only if it has too many rows."""
    if isinstance(source, Profile | Trace):
        for_tables = {
            "counts": counts or None,
            "labels": labels or None,
            "time_column": time_column,
            "time_unit": time_unit,
            "job_column": job_column,
            "fill": fill,
        }
        for name, value in for_tables.items():
            if value is not None:
                kind = type(source).__name__
                raise InputError(f"`{name}` is for reading a table, and this is a {kind} already")
        if isinstance(source, Trace):
            return Profile.from_trace(source, window, speedup)
        profile = source
    else:
        from rmab_farm.files.rate_tables import read_rates

        if not isinstance(labels, Mapping | None):
            raise InputError(f"`labels` must map names to job types, not {reprlib.repr(labels)}")
        if isinstance(source, str) and re.fullmatch(r"[\w-]{1,99}", source):
            source = _file_or_bundled(source)
        profile = read_rates(
            source,
            table or TableOptions(),
            asked_names(time=time_column, job=job_column),
            {str(label): job for label, job in (labels or {}).items()},
            time_unit=None if time_unit is None else asked_unit(time_unit),
            counts=counts,
            fill=None if fill is None else one_of("`fill`", fill, ("zero", "previous")),
            window=window,
        )
        if isinstance(source, Path) and source in BUNDLED.values():
            notes = (f"The load {source.stem} is made up.",)
            profile = replace(profile, _origin=profile._origin._replace(notes=notes))
    return profile if speedup == 1 else rewindowed(profile, None, speedup)


def load_schedule(source: Source | Schedule, table: TableOptions | None = None) -> Schedule:
    """The schedule in a table with the columns `start`, `group` and `servers`.

    A group keeps its number of servers until its next row. A start is a time from the beginning
    (5400, "90min" or "1.5h"), a time of day ("08:00", repeated daily) or a date-time. A row may
    also have an `end`, and a time of day may have a `day` of the week, such as "Mon-Fri".

    Parameters
    ----------
    source : path, frame or Schedule
        The table, such as `Schedule.to_frame` gives. A schedule is returned as it is.
    table : TableOptions, optional
        Settles what the table leaves ambiguous.

    Returns
    -------
    Schedule

    Examples
    --------
    >>> import polars as pl, rmab_farm as rf
    >>> rows = pl.DataFrame({"start": ["0", "90min"], "group": "old", "servers": [10, 4]})
    >>> rf.load_schedule(rows).starts.tolist()
    [0.0, 5400.0]
    """
    if isinstance(source, Schedule):
        return source
    from rmab_farm.files.schedules import read_schedule

    return read_schedule(source, table or TableOptions())


def _file_or_bundled(name: str) -> Path:
    if Path(name).is_file():
        return Path(name)
    if name not in BUNDLED:
        raise InputError(
            f"{name!r} is neither a file nor a bundled profile; {suggest(name, BUNDLED)}"
        )
    return BUNDLED[name]
