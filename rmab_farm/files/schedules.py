"""A schedule's table, as people type it: starts, and perhaps ends and days of the week."""

import datetime
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rmab_farm._base import limits
from rmab_farm.demand.schedule import ALL_ON, Schedule
from rmab_farm.demand.timeline import DAY, WEEK, Clock, Start
from rmab_farm.farm.model import Floats, Ints
from rmab_farm.files.streams import at, warn
from rmab_farm.files.tables import timelines
from rmab_farm.files.tables.cells import Table, read_numbers
from rmab_farm.files.tables.dates import looks_like_dates
from rmab_farm.files.tables.headers import Column, with_units
from rmab_farm.files.tables.options import TableOptions
from rmab_farm.files.tables.table_reader import Source, read_table

_NEEDED = "a schedule has the columns start, group and servers"
_ENDS = ["end", "end_time", "until", "stop", "stop_time", "finish", "to", *with_units("end")]
_COLUMNS = {
    "time": Column(["start", "time", "start_time", *with_units("start"), "from"], _NEEDED),
    "group": Column(["group", "group_name", "name"], _NEEDED),
    "servers": Column(["servers", "servers_on", "on"], _NEEDED),
    "end": Column(_ENDS, incidental=True),
    "day": Column(
        ["day", "days", "weekday", "weekdays", "day_of_week", "dow", "date"], incidental=True
    ),
    "clock": Column(["clock_time"], incidental=True),
    "length": Column(["repeats_after"], incidental=True),
}
_A_MONDAY = datetime.datetime(2024, 1, 1)
_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_SETS_OF_DAYS = {
    r"weekdays?|workdays?": "mon-fri",
    r"weekends?": "sat-sun",
    r"^$|\*|daily|every ?day|all": "mon-sun",
    r"\s*(–|\bto\b|-)\s*": "-",
}


class _Rows(NamedTuple):
    """Rows of a schedule. `places` are those in the table, and a row with no end has NaN."""

    places: Ints
    starts: Floats
    ends: Floats
    servers: Floats

    def where(self, chosen: NDArray[Any]) -> "_Rows":
        return _Rows(
            self.places[chosen], self.starts[chosen], self.ends[chosen], self.servers[chosen]
        )


def read_schedule(source: Source, options: TableOptions) -> Schedule:
    """The schedule in a table. `load_schedule` explains its columns."""
    table = read_table(source, _COLUMNS, options, limits.SCHEDULE_ROWS, check=_size_check())
    has_end_column = "end" in table.headings
    table = timelines.with_spans_split(table)
    if "day" in table.headings and looks_like_dates(table.cells["day"].drop_nulls()):
        table = table.renamed("day", "date")

    # When each row begins, and for how long it holds.
    start, seconds = _starts(table)
    table = _without_idle_columns(table, start)
    lengths = timelines.read_lengths(table, start, seconds) if "end" in table.headings else np.nan
    rows = _Rows(np.arange(len(seconds)), seconds, seconds + lengths, _counts(table))

    # The clock that they are on, and the time after which they wrap round.
    length = _stated_length(table)
    period = DAY if isinstance(start, datetime.time) and seconds.max() < DAY else None
    if "day" in table.headings:
        rows = _by_weekday(table, rows)
        start = _A_MONDAY
        length = period = WEEK
    clock = _stated_clock(table, seconds) if "clock" in table.headings else Clock(start)

    starts, servers = _steps(table, _by_group(table, rows), period, has_end_column)
    with at(table.place):
        return Schedule(starts, servers, clock.start, length, clock.changes)


def _size_check() -> Callable[[Table], None]:
    """A check for each block in turn, which refuses a table that is too large before it is read."""
    seen = {"time": pl.Series(dtype=pl.UInt64), "group": pl.Series(dtype=pl.UInt64)}

    def check(block: Table) -> None:
        for key, hashes in seen.items():
            if block.cells.schema[key] != pl.Object:
                seen[key] = pl.concat([hashes, block.cells[key].hash()]).unique()
        limits.WINDOWS.check_so_far(len(seen["time"]), block.place)
        limits.GROUPS.check_so_far(len(seen["group"]), block.place)
        limits.SCHEDULE_ROWS.check_so_far(len(seen["time"]) * len(seen["group"]), block.place)

    return check


def _starts(table: Table) -> tuple[Start, Floats]:
    """When the schedule begins, and the seconds from then to each row."""
    (start, _), seconds = timelines.read_moments(table, "time")
    if not isinstance(start, float):
        return start, seconds
    if start < 0:
        table.refuse("time", int(seconds.argmin()), "is before the beginning, which is 0")
    return 0.0, start + seconds


def _without_idle_columns(table: Table, start: Start) -> Table:
    """The table without the columns that can have no meaning beside such starts. Warns of them."""
    idle = []
    if "end" in table.headings and table.cells.schema["end"] == pl.String:
        ends = table.cells["end"].drop_nulls()
        if len(ends) and not ends.str.contains("[0-9]").any():
            idle.append("end")
    if not isinstance(start, datetime.time):
        idle.append("day")
    if not isinstance(start, float):
        idle.append("clock")
    if table.evidence.time_kind == "clocks":
        warn(table.place, f"each row holds from its date in {table.headings['date']!r}, not daily")
    else:
        idle.append("date")
    unused = [
        *filter(None, table.unused),
        *(table.headings[k] for k in idle if k in table.headings),
    ]
    if unused:
        listed = ", ".join(map(repr, unused[:8]))
        warn(table.place, f"these columns are not understood, and are not used: {listed}")
    return replace(table, headings={k: each for k, each in table.headings.items() if k not in idle})


def _counts(table: Table) -> Floats:
    counts = read_numbers({"servers": table})["servers"]
    table.refuse_any("servers", (counts < 0) | (counts % 1 != 0), "is not a number of servers")
    return counts.cast(pl.Float64).to_numpy()


def _stated_length(table: Table) -> float | None:
    """The seconds after which the schedule repeats, if a column says."""
    if "length" not in table.headings:
        return None
    table = replace(table, cells=table.cells.drop_nulls("length"))
    if table.cells.is_empty():
        return None
    (least, _), seconds = timelines.read_moments(table, "length")
    if not isinstance(least, float):
        table.refuse("length", 0, "is not a duration such as 86400 or 24h")
    table.refuse_any("length", pl.Series(seconds != seconds[0]), "differs from the first row's")
    return least + float(seconds[0])


def _stated_clock(table: Table, seconds: Floats) -> Clock:
    """The clock from time 0, by the column that `Schedule.to_frame` writes."""
    clock, shown = timelines.read_moments(table, "clock")
    if isinstance(clock.start, float):
        table.refuse("clock", 0, "is not a time of day or a date-time")
    offsets = shown - seconds
    first = float(offsets[seconds.argmin()])
    drift = offsets - first
    if isinstance(clock.start, datetime.time):
        drift = (drift + DAY / 2) % DAY - DAY / 2
    # A spreadsheet may drop the seconds.
    problem = f"does not fit its {table.headings['time']!r}; change both, or neither"
    table.refuse_any("clock", pl.Series(np.abs(drift) >= 60), problem)
    return clock.after(first)


def _by_weekday(table: Table, rows: _Rows) -> _Rows:
    """A row for each day that a row names, with its time counted from Monday's midnight."""
    cells = table.texts("day").fill_null("")
    days = {}
    for cell in cells.unique(maintain_order=True):
        days[cell] = _days_named(cell)
        if not days[cell]:
            problem = "names no days of the week; write them as in Mon-Fri or Sat, Sun"
            table.refuse_any("day", cells == cell, problem)
    warn(table.place, f"each row holds only from the days in {table.headings['day']!r}, weekly")
    named = [days[cell] for cell in cells]
    rows = rows.where(rows.places.repeat(list(map(len, named))))
    starts = (rows.starts + DAY * np.concatenate(named)) % WEEK
    return rows._replace(starts=starts, ends=starts + rows.ends - rows.starts)


def _days_named(cell: str) -> list[int]:
    """The days in "Mon-Fri" or "Sat, Sun", from 0 for Monday. None at all if a word is unknown."""
    text = cell.lower()
    for pattern, meaning in _SETS_OF_DAYS.items():
        text = re.sub(pattern, meaning, text)
    days: set[int] = set()
    for span in re.findall(r"[^\s,;/&+.]+", text.replace(" and ", " ")):
        ends = [_day_named(word) for word in span.split("-")]
        if len(ends) > 2 or ends[0] is None or ends[-1] is None:
            return []
        days.update((ends[0] + k) % 7 for k in range((ends[-1] - ends[0]) % 7 + 1))
    return sorted(days)


def _day_named(word: str) -> int | None:
    fits = [k for k, name in enumerate(_DAYS) if len(word) > 1 and f"{name}s".startswith(word)]
    return fits[0] if fits else None


def _by_group(table: Table, rows: _Rows) -> dict[str, _Rows]:
    """Each group's rows, in order of time."""
    cells = table.texts("group")
    table.refuse_any("group", cells.is_null(), "names no group; fill it in")
    spelt = cells.unique(maintain_order=True)
    # `write_table` guards against formulas with an apostrophe.
    names = spelt.str.normalize().str.replace(r"^'([=+\-@])", "$1")
    groups = cells.replace_strict(spelt, names).gather(rows.places)
    frame = pl.DataFrame({"group": groups, "start": rows.starts}).with_row_index()
    found = frame.group_by("group", maintain_order=True).agg(
        pl.col("index").sort_by("start", maintain_order=True)
    )
    return {
        group: rows.where(own.to_numpy())
        for group, own in zip(found["group"], found["index"], strict=True)
    }


def _steps(
    table: Table, groups: dict[str, _Rows], period: float | None, has_end_column: bool
) -> tuple[Floats, dict[str, Ints]]:
    """The times at which any group changes, and each group's servers from each of them."""
    # Set each group's spans of time apart from its rows that last until the next.
    spans = {}
    lasting = {}
    changes = [np.zeros(1)]
    ends_matter = False
    for group, rows in groups.items():
        changes.append(rows.starts)
        has_end = ~np.isnan(rows.ends)
        lasting[group] = rows.where(~has_end)
        repeated = lasting[group].places[1:][np.diff(lasting[group].starts) == 0]
        if len(repeated):
            table.refuse("time", int(repeated[0]), "is there twice for its group; remove one row")
        if has_end.any():
            spans[group] = _closed_up(table, rows.where(has_end), period)
            ends = spans[group].ends % (period or np.inf)
            ends_matter |= not np.isin(ends, rows.starts).all()
            changes.append(ends)
        elif rows.starts[0] > 0 and not period:
            problem = f"is the first start of {group!r}; add a row for the beginning"
            table.refuse("time", int(rows.places[0]), problem)
    if ends_matter and has_end_column:
        warn(
            table.place,
            f"a row holds only until its {table.headings['end']!r}; after that, a group has what "
            "its rows with no end say, or else all its servers on",
        )

    # Lay the spans over the lasting rows.
    starts = np.unique(np.concatenate(changes))
    limits.SCHEDULE_ROWS.check(len(starts) * len(groups), table.place)
    servers = {group: _held(rows, starts, period) for group, rows in lasting.items()}
    for group, rows in spans.items():
        # The latest span to begin may still hold. Before the first, that is the period's last.
        latest = rows.starts.searchsorted(starts, side="right") - 1
        ends = rows.ends[latest] - np.where(latest < 0, period or np.inf, 0)
        servers[group] = np.where(starts < ends, rows.servers[latest], servers[group])
    return starts, servers


def _closed_up(table: Table, spans: _Rows, period: float | None) -> _Rows:
    """One group's spans, in which an end such as 07:59 meets the next start. None may overlap."""
    next_starts = np.append(spans.starts[1:], spans.starts[0] + (period or np.inf))
    ends = timelines.closed_up(spans.starts, spans.ends, next_starts)
    overlapping = spans.places[ends > next_starts]
    if len(overlapping):
        problem = "is after the next start of its group; let the rows follow each other"
        table.refuse("end", int(overlapping[0]), problem)
    return spans._replace(ends=ends)


def _held(rows: _Rows, starts: Floats, period: float | None) -> Ints:
    """One group's servers from each of `starts`, by its rows that have no end."""
    # Before its first row, a group has what it had last if the schedule wraps round.
    before = rows.servers[-1] if period and len(rows.servers) else ALL_ON
    return np.append(before, rows.servers)[rows.starts.searchsorted(starts, side="right")]
