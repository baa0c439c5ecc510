"""A schedule as a table, with a row for each start and group."""

from __future__ import annotations

import datetime
import re
from typing import TYPE_CHECKING

import numpy as np

from rmab_farm._base import limits
from rmab_farm.demand.schedule import Schedule
from rmab_farm.demand.timeline import DAY, Start
from rmab_farm.farm.checks import duration
from rmab_farm.files.streams import at
from rmab_farm.files.tables.headers import Column
from rmab_farm.files.tables.options import TableOptions
from rmab_farm.files.tables.units import with_units

if TYPE_CHECKING:
    from rmab_farm.farm.model import Floats
    from rmab_farm.files.tables.cells import Table
    from rmab_farm.files.tables.table_reader import Source

_NEEDED = "a schedule has the columns start, group and servers"
_COLUMNS = {
    "time": Column(["start", "time", "start_time", *with_units("start")], _NEEDED),
    "group": Column(["group", "group_name", "name"], _NEEDED),
    "servers": Column(["servers", "servers_on", "on"], _NEEDED),
}


def load_schedule(source: Source | Schedule, table: TableOptions | None = None) -> Schedule:
    """The schedule in a table with the columns `start`, `group` and `servers`.

    A group keeps its number of servers until its next row. A start is a time from the beginning
    (5400, "90min" or "1.5h"), a time of day ("08:00", repeated daily) or a date-time.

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
    import polars as pl

    from rmab_farm.files.tables.numerals import read_numbers
    from rmab_farm.files.tables.table_reader import read_table

    read = read_table(source, _COLUMNS, table or TableOptions(), limits.ROWS)
    groups = read.texts("group").str.normalize()
    groups = groups.str.replace(r"^'([=+\-@])", "$1")  # `write_table` guards against formulas
    read.refuse_any("group", groups.is_null(), "names no group; fill it in")
    counts = read_numbers({"servers": read})["servers"]
    read.refuse_any("servers", (counts < 0) | (counts % 1 != 0), "is not a number of servers")
    start, seconds = _starts(read)
    rows = pl.DataFrame({"time": seconds, "group": groups, "servers": counts}).with_row_index()
    repeated = ~rows.select(pl.struct("time", "group").is_first_distinct()).to_series()
    read.refuse_any("time", repeated, "is there twice for its group; remove one of the rows")
    starts, servers = np.unique(np.append(0, seconds)), {}
    limits.LEVELS.check(len(starts) * groups.n_unique(), read.place)
    daily = isinstance(start, datetime.time) and starts[-1] < DAY
    for own in rows.partition_by("group"):
        own = own.sort("time")
        if own["time"][0] > 0 and not daily:
            problem = f"is the first start of {own['group'][0]!r}; add a row for the beginning"
            read.refuse("time", own["index"][0], problem)
        # Before its first time of day, a group has what it had last: position -1.
        latest = own["time"].to_numpy().searchsorted(starts, side="right") - 1
        servers[own["group"][0]] = own["servers"].to_numpy()[latest]
    with at(read.place):
        return Schedule(starts, servers, start)


def _starts(table: Table) -> tuple[Start, Floats]:
    """When the schedule begins, and the seconds from then to each row."""
    from rmab_farm.files.tables.times import read_clocks, read_times

    if (clocks := read_clocks(table)) is not None:
        return datetime.time(0), clocks
    cells = table.cells["time"].to_list()
    if any(isinstance(cell, str) and re.fullmatch(r"[\d.,]+ *[^\W\d]+", cell) for cell in cells):
        seconds = np.zeros(len(cells))
        for k, cell in enumerate(cells):
            with at(table.where(k)):
                seconds[k] = duration("the start", re.sub(r",(?=\d\d?\D)", ".", cell or ""))
        return 0.0, seconds
    start, seconds = read_times(table, None)
    if not isinstance(start, float):
        return start, seconds
    if start < 0:
        table.refuse("time", int(seconds.argmin()), "is before the beginning, which is 0")
    return 0.0, start + seconds
