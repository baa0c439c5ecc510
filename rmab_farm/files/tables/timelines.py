"""The times of a table whose rows each hold for a while: a profile, prices or a schedule."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from rmab_farm._base import limits
from rmab_farm.demand.timeline import DAY, HOUR, Clock, Start, since_midnight
from rmab_farm.errors import InputError
from rmab_farm.farm.model import Floats, Ints
from rmab_farm.files.streams import warn
from rmab_farm.files.tables import times
from rmab_farm.files.tables.cells import Table, is_numeric
from rmab_farm.files.tables.headers import Column, Columns, folded, time_unit_of, with_units
from rmab_farm.files.tables.options import TableOptions
from rmab_farm.files.tables.table_reader import Source, read_table

_TIMES = ("time", "timestamp", "date_time", "start", "start_time", "window_start", "time_of_day")
HEADINGS = {
    "time": [
        *_TIMES,
        *with_units(*_TIMES),
        *(f"{name}_utc" for name in _TIMES),
        *("ts", "t", "hour", "minute", "seconds", "date", "day"),
        "label",  # CloudWatch's console puts this above its times
        *("mtu", "period_start", "interval_start", "valid_from", "from", "hour_utc"),
        *("time_interval", "interval", "period"),
    ],
    "date": ["date", "day"],
    "unit": ["unit"],
    "end": ["end", "end_time", "window_end", "period_end", "interval_end", "valid_to", "until"],
}

_SPAN = (
    r"^(?P<start>.*[0-9]:[0-9]{2}.*?|[^\s:]{8,})\s+(?:[-–—]|to)\s+(?P<end>.*[0-9].*)$"
    r"|^(?P<start2>[0-9]{1,2}:[0-9]{2})[-–](?P<end2>[0-9]{1,2}:[0-9]{2})$"
    r"|^(?P<start3>[0-9-]{10}T[^/]+)/(?P<end3>[0-9-]{10}T.+)$"
)
# Abbreviations that can mean only one set of rules.
_ZONES = {
    "CES?T": "Europe/Brussels",
    "EES?T": "Europe/Athens",
    "WES?T": "Europe/Lisbon",
    "UTC": "UTC",
}
_ZONE_IN_CELL = r"\s*\(UTC\)$|\s+\(?[CEW]ES?T(?:/[CEW]EST)?\)?$"


class Stamps(NamedTuple):
    """Each row's `seconds` after the start of `clock`, and its length if the table gives ends.

    `start` is that of the clock, but with no time zone unless the cells have one.
    """

    start: Start
    clock: Clock
    seconds: Floats
    lengths: Floats | None


class Grid(NamedTuple):
    """Consecutive windows, and the one that each row is in. A window with no row is a gap."""

    edges: Floats
    windows: Ints
    step: float  # the usual length of a window


def read_series(
    source: Source,
    columns: Columns,
    options: TableOptions,
    most: limits.Limit,
    remedy: str,
    argument: str = "source",
) -> Table:
    """A table of series over time, with the `columns` and all its others.

    The column "job", if there is one, names each row's series. Series of more than `most` times
    are refused as the blocks arrive.
    """
    names = pl.Series(dtype=pl.String)
    rows = 0

    def check(block: Table) -> None:
        nonlocal names, rows
        rows += block.cells.height
        if "job" in block.headings:
            names = pl.concat([names, block.texts("job").unique()]).unique()
        most.check_so_far(rows // max(len(names), 1), block.place, remedy)

    columns = {**columns, "other": Column((), doubles=True)}
    table = read_table(source, columns, options, limits.ROWS, argument, check, series=True)
    # A heading such as "date" fits several keys, and then it is only the time.
    time = table.headings["time"]
    kept = {key: each for key, each in table.headings.items() if key == "time" or each != time}
    return replace(table, headings=kept)


def with_spans_split(table: Table) -> Table:
    """The table with cells such as "22:00 - 06:00" as a "time" and an "end"."""
    cells = table.cells["time"]
    if cells.dtype != pl.String or not cells.head(100).str.contains(_SPAN).any():
        return table
    parts = cells.str.extract_groups(_SPAN).struct.unnest()
    starts = parts.select(pl.coalesce("start", "start2", "start3", cells)).to_series()
    ends = parts.select(pl.coalesce("end", "end2", "end3")).to_series()
    table = table.with_column("time", starts).with_column("end", ends)
    return replace(table, headings=table.headings | {"end": table.headings["time"]})


def read_moments(table: Table, key: str, unit: str | None = None) -> tuple[Clock, Floats]:
    """A column's clock, and the seconds from its start to each row.

    That start is the earliest date-time or number, midnight for times of day, and 0 for durations.
    """
    table = _as_time_column(table, key)
    cells = table.cells["time"]
    if cells.dtype == pl.String and not table.sheet and "date" not in table.headings:
        # Series share their times, so each spelling is read once.
        firsts = cells.is_first_distinct()
        if not firsts.all():
            clock, seconds = read_moments(table.filtered(firsts), "time", unit)
            return clock, cells.replace_strict(cells.filter(firsts), seconds).to_numpy()
    clocks = times.read_clocks(table, unit)
    if clocks is not None:
        return Clock(datetime.time(0)), clocks
    if cells.dtype == pl.String and cells.str.contains(r"^[0-9.,]+ *\p{L}+$").any():
        return Clock(), times.read_durations(table, "time")
    return times.read_times(table, unit)


def read_lengths(table: Table, start: Start, seconds: Floats, unit: str | None = None) -> Floats:
    """The seconds from each row's time to its "end", or NaN where it has none."""
    lengths = np.full(len(seconds), np.nan)
    given = table.cells["end"].is_not_null()
    if not given.any():
        return lengths
    table = table.filtered(given)
    begins = seconds[given.to_numpy()]
    (origin, _), ends = read_moments(table, "end", unit)
    if isinstance(origin, datetime.time):
        found = DAY - (since_midnight(start) + begins - ends) % DAY
    elif isinstance(origin, float) and isinstance(start, float):
        found = origin - start + ends - begins
    elif (
        isinstance(origin, datetime.datetime)
        and isinstance(start, datetime.datetime)
        and bool(origin.tzinfo) == bool(start.tzinfo)
    ):
        found = (origin - start).total_seconds() + ends - begins
    else:
        table.refuse("end", 0, "is not written as its start is; write both alike")
    table.refuse_any("end", pl.Series(found <= 0), "is an end that is not after its start")
    lengths[given.to_numpy()] = found
    return lengths


def closed_up(starts: Floats, ends: Floats, next_starts: Floats) -> Floats:
    """The `ends`, but that one such as 07:59 before a start at 08:00 means that start."""
    slack = next_starts - ends
    is_inclusive = (slack > -1e-6) & (slack <= 60) & (slack < (ends - starts) / 3)
    return np.where(is_inclusive, next_starts, ends)


def zone_named(table: Table) -> str | None:
    """The time zone in the heading of the times, as in "MTU (CET/CEST)", or in their cells."""
    texts = [table.headings["time"].replace("_utc", " UTC")]
    cells = table.cells["time"]
    if cells.dtype == pl.String:
        texts += cells.head(1).str.extract(_ZONE_IN_CELL, 0).drop_nulls().to_list()
    for text in texts:
        for abbreviation, zone in _ZONES.items():
            if re.search(rf"(?<![A-Z]){abbreviation}(?:/[A-Z]+)?\W*$", text):
                return zone
    return None


def read_stamps(table: Table, series: Sequence[Ints], unit: str | None) -> Stamps:
    """The times of a table in which each of `series` lists the rows of one series."""
    zone = zone_named(table)
    table = with_spans_split(table)
    has_hours = "date" in table.headings and folded(table.headings["time"]) == "hour"
    if has_hours and is_numeric(table, "time"):
        table = table.with_column("time", table.texts("time") + ":00")
    for key in ("time", "end"):
        if zone and table.cells.schema.get(key) == pl.String:
            table = table.with_column(key, table.cells[key].str.replace(_ZONE_IN_CELL, ""))
    clock, seconds = read_moments(table, "time", unit)
    start = clock.start
    if zone and isinstance(start, datetime.datetime) and not start.tzinfo:
        clock, seconds = _in_zone(start, seconds, series, zone)
    lengths = None
    # Ends on the wall's clock are an hour out where it changes, so they are not used then.
    if "end" in table.headings and not clock.changes:
        lengths = _lengths_if_readable(table, start, seconds, unit)
    if isinstance(start, datetime.time):
        seconds = _past_midnight(seconds, series)
    if seconds.min() > 0:
        clock = clock.after(float(seconds.min()))
        start = clock.start
    return Stamps(start, clock, seconds - seconds.min(), lengths)


def snapped(seconds: Floats, series: Sequence[Ints]) -> Floats | None:
    """Common times for series that have one step, but are stamped a little apart; else None.

    Rows that are in no series get NaN.
    """
    own_times = [np.sort(seconds[rows]) for rows in series if len(rows)]
    if all(np.array_equal(each, own_times[0]) for each in own_times):
        return None
    steps = np.concatenate([np.diff(each) for each in own_times])
    step = _regular_step(steps) if len(steps) else None
    if not step or np.diff(np.unique(np.concatenate(own_times))).min(initial=step) > step / 2:
        return None

    # Move each series to the phase of the one that begins first.
    first = min(each[0] for each in own_times)
    moved = np.full(len(seconds), np.nan)
    for rows in filter(len, series):
        phase = (seconds[rows].min() - first + step / 4) % step - step / 4
        moved[rows] = np.fmin(moved[rows], seconds[rows] - phase)

    # What is still apart is jitter: each cluster of times takes its middle one.
    known = ~np.isnan(moved)
    distinct, places = np.unique(moved[known], return_inverse=True)
    opens = np.flatnonzero(np.diff(distinct, prepend=-np.inf) > step / 4)
    sizes = np.diff(opens, append=len(distinct))
    common = np.repeat(distinct[opens + (sizes - 1) // 2], sizes)
    moved[known] = common[places] - common[0]
    return moved


def grid_of(
    place: str, seconds: Floats, lengths: Floats | None, most: limits.Limit, *, sparse: bool
) -> Grid:
    """The windows that begin at `seconds`, and those that are missing between them.

    Without `lengths`, a gap shows only where most steps are alike. If the table may be `sparse`,
    it is enough that the shortest step is the commonest.
    """
    starts, firsts = np.unique(seconds, return_index=True)
    steps = np.diff(starts)
    if lengths is not None:
        ends = starts + lengths[firsts]
        closed = closed_up(starts[:-1], ends[:-1], starts[1:])
        slack = np.median(closed - ends[:-1]) if len(steps) else 0
        missing = closed[closed < starts[1:]]
        end = ends[-1] + slack
        step = float(np.median(lengths) + slack)
    elif not len(steps):
        raise InputError(f"{place}: one time does not show how long a window is; add a row")
    else:
        step = _regular_step(steps) or (_sparse_step(steps) if sparse else None) or np.inf
        pieces = np.where(steps > 1.5 * step, np.round(steps / step), 1)
        most.check(pieces.sum() + 1, place, "look for a stray time, or choose a longer `window`")
        gaps = np.flatnonzero(pieces > 1)
        inner = [starts[t] + steps[t] * np.arange(1, pieces[t]) / pieces[t] for t in gaps]
        missing = np.concatenate([[], *inner])
        end = starts[-1] + steps[-1] / pieces[-1]
    edges = np.append(np.union1d(starts, missing), end)
    return Grid(edges, edges.searchsorted(seconds), step)


def carried_forward(values: Floats) -> Floats:
    """Each NaN replaced by the last number before it, if there is one."""
    return pl.Series(values, nan_to_null=True).forward_fill().to_numpy()


def _as_time_column(table: Table, key: str) -> Table:
    """A view in which the column `key` is the time."""
    if key == "time":
        return table
    heading = table.headings[key]
    unit = time_unit_of(table.headings["time"])
    if key == "end" and unit and not time_unit_of(heading):
        heading = f"{heading} ({unit})"  # an end is in the unit of its start
    evidence = replace(table.evidence, time_kind=None)
    return replace(table.renamed(key, "time"), headings={"time": heading}, evidence=evidence)


def _lengths_if_readable(
    table: Table, start: Start, seconds: Floats, unit: str | None
) -> Floats | None:
    """Each row holds until the next in any case, so ends that cannot be read cost only a check."""
    try:
        table.refuse_any("end", table.cells["end"].is_null(), "is no end")
        return read_lengths(table, start, seconds, unit)
    except InputError as error:
        warn(str(error), "so the ends are not used, and each row holds until the next")
        return None


def _in_zone(
    start: datetime.datetime, seconds: Floats, series: Sequence[Ints], zone: str
) -> tuple[Clock, Floats]:
    """Times on the wall in `zone` as elapsed time. An hour that is there twice is in file order."""
    wall = np.datetime64(start, "us") + (seconds * 1e6).round().astype("timedelta64[us]")
    is_earlier = np.ones(len(seconds), dtype=bool)
    for rows in series:
        rows = rows if seconds[rows[0]] <= seconds[rows[-1]] else rows[::-1]
        is_earlier[rows] = pl.Series(seconds[rows]).is_first_distinct().to_numpy()
    which = pl.Series(is_earlier).replace_strict({True: "earliest", False: "latest"})
    zoned = pl.Series(wall).dt.replace_time_zone(zone, ambiguous=which, non_existent="null")
    offsets = times.zone_offsets(zoned)
    ahead = offsets.fill_null(strategy="backward").fill_null(0).to_numpy()
    first = float(ahead[seconds.argmin()])
    start = start.replace(tzinfo=datetime.timezone(datetime.timedelta(seconds=first)))

    # A file that neither skips nor repeats an hour keeps to one offset, whatever its heading says.
    steps = np.diff(np.sort(seconds[series[0]]))
    if offsets.has_nulls() or not len(steps) or np.ptp(steps) < min(HOUR, steps.max()):
        return Clock(start), seconds
    elapsed = seconds - (ahead - first)
    return Clock(start, times.changes_among(elapsed, ahead)), elapsed


def _past_midnight(clocks: Floats, series: Sequence[Ints]) -> Floats:
    """Times of day as seconds from the first midnight. An earlier time is on the next day."""
    seconds = clocks.copy()
    for rows in series:
        if len(rows) > 2 and (np.diff(clocks[rows]) < 0).mean() > 0.5:  # the newest comes first
            rows = rows[::-1]
        own = clocks[rows]
        onward = own + DAY * np.cumsum(np.diff(own, prepend=0) < 0)
        is_shuffled = np.ptp(onward) >= DAY and len(np.unique(own)) == len(own)
        seconds[rows] = own if is_shuffled else onward
    return seconds


def _regular_step(steps: Floats) -> float | None:
    """The usual step, if most are about as long."""
    usual = float(np.quantile(steps, 0.5, method="lower"))
    return usual if np.isclose(steps, usual, rtol=0.25, atol=0).mean() > 0.5 else None


def _sparse_step(steps: Floats) -> float | None:
    """The shortest step, if it is the commonest and the others are multiples of it."""
    multiples = steps / steps.min()
    found, counts = np.unique(multiples.round(), return_counts=True)
    is_on_grid = np.allclose(multiples, multiples.round(), rtol=0, atol=0.1)
    return float(steps.min()) if is_on_grid and found[counts.argmax()] == 1 else None
