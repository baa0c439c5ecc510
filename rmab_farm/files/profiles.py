"""Where a profile comes from: a table, a bundled name or a trace."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from rmab_farm.demand.profile import Profile, rewindowed
from rmab_farm.demand.trace import Trace
from rmab_farm.errors import InputError, suggest
from rmab_farm.files.tables.headers import asked_names
from rmab_farm.files.tables.options import TableOptions

if TYPE_CHECKING:
    from rmab_farm.files.tables.table_reader import Source

BUNDLED = {path.stem: path for path in (Path(__file__).parents[1] / "examples").glob("*.csv")}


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
) -> Profile:
    """Arrival rates by window, from a table or a trace.

    A table has a column `time`, where each window begins, and a column of rates for each job
    type; or else `time`, `job` and one column of rates. The last window is as long as the one
    before it. The columns `price` (per kWh) and `carbon` (g/kWh) are optional. A missing row or
    an empty cell is an error, and is never read as zero.

    Parameters
    ----------
    source : path, frame, str, Profile or Trace
        A table, the name of a bundled profile ("fleet-day"), or what has been read already.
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
    if isinstance(source, Profile | Trace):
        columns = {"time_column": time_column, "time_unit": time_unit, "job_column": job_column}
        for name, value in {"counts": counts or None, "labels": labels or None, **columns}.items():
            if value is not None:
                kind = type(source).__name__
                raise InputError(f"`{name}` is for reading a table, and this is a {kind} already")
        if isinstance(source, Trace):
            return Profile.from_trace(source, window, speedup)
        profile = source
    else:
        from rmab_farm.files.rate_tables import read_rates  # imports polars

        asked = asked_names(time=time_column, job=job_column)
        if not isinstance(labels, Mapping | None):
            raise InputError(f"`labels` must map names to job types, not {reprlib.repr(labels)}")
        if isinstance(source, str) and re.fullmatch(r"[\w-]{1,99}", source):
            source = _file_or_bundled(source)
        named = {str(label): job for label, job in (labels or {}).items()}
        profile = read_rates(source, table or TableOptions(), asked, named, time_unit, counts)
    return profile if window is None and speedup == 1 else rewindowed(profile, window, speedup)


def _file_or_bundled(name: str) -> Path:
    if Path(name).is_file():
        return Path(name)
    if name not in BUNDLED:
        raise InputError(
            f"{name!r} is neither a file nor a bundled profile; {suggest(name, BUNDLED)}"
        )
    return BUNDLED[name]
