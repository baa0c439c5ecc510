"""A table of arrival rates or counts by window, as people and monitoring tools write it."""

import datetime
import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from rmab_farm._base import limits
from rmab_farm._base.spelling import name_finder, parse_duration
from rmab_farm.demand.profile import Origin, Profile
from rmab_farm.demand.timeline import DAY, HOUR, window_means
from rmab_farm.demand.trace import even_edges
from rmab_farm.errors import InputError, LimitError, suggest
from rmab_farm.farm.model import Floats, Ints
from rmab_farm.files import prices, rate_units
from rmab_farm.files.streams import warn, warn_if_guessed
from rmab_farm.files.tables import timelines
from rmab_farm.files.tables.cells import Table, is_numeric
from rmab_farm.files.tables.headers import (
    MISSING,
    MOST_DOUBLES,
    folded,
    time_unit_of,
    timed_columns,
)
from rmab_farm.files.tables.options import Asked, TableOptions
from rmab_farm.files.tables.table_reader import Source
from rmab_farm.files.tables.timelines import Grid, Stamps

Labels = Mapping[str, str | None]

_HEADINGS = {
    **timelines.HEADINGS,
    "job": ["job", "job_type", "job_class", "service", "series", "metric", "label", "group"],
    **prices.HEADINGS,
}
_VALUES = ("rate", "arrivalrate", "value", "count", "arrivals", "requests", "sum")
_FILL = "give `fill` zero if there was no load, or `fill` previous"


class _Series(NamedTuple):
    """The cells of one label: the column `key`, in `rows`. The table spells it as `spelt`."""

    label: str
    key: str
    rows: Ints
    spelt: str


def read_rates(
    source: Source,
    options: TableOptions,
    asked: Asked,
    labels: Labels,
    *,
    time_unit: str | None,
    counts: bool,
    fill: str | None,
    window: float | str | None,
) -> Profile:
    """The profile in a table. `finest_profile` explains the arguments."""
    # Find the series, and read their cells.
    most = limits.WINDOWS if window is None else limits.FINE_WINDOWS
    table = _with_prices_found(_read(source, options, labels, asked, most), labels)
    table, series = (_long if "job" in table.headings else _wide)(table, labels)
    cells = rate_units.read_cells(table, list(dict.fromkeys(each.key for each in series)))

    # Find each row's window.
    stamps = timelines.read_stamps(table, [each.rows for each in series], time_unit)
    _doubt_hours(table, stamps, time_unit)
    notes = []
    present = [each.rows[~np.isnan(cells[each.key].values[each.rows])] for each in series]
    common = timelines.snapped(stamps.seconds, present)
    if common is not None:
        notes.append("The series are stamped a little apart, and are taken to share their windows.")
        series = [each._replace(rows=rows) for each, rows in zip(series, present, strict=True)]
        stamps = stamps._replace(seconds=np.nan_to_num(common), lengths=None)
    grid = timelines.grid_of(table.place, stamps.seconds, stamps.lengths, most, sparse=bool(fill))
    _check_windows(table, series, stamps, grid, fill)

    # Turn each series into jobs per second in every window.
    lengths = np.diff(grid.edges)
    rates: dict[str, Floats] = {}
    unclear = []
    gaps = 0
    for each in series:
        values = np.full(len(lengths), np.nan)
        values[grid.windows[each.rows]] = cells[each.key].values[each.rows]
        unit = rate_units.unit_of_series(table, each.key, each.rows, cells[each.key])
        reading = rate_units.read_series(table, each.key, each.spelt, unit, values, lengths, counts)
        if not reading.is_stated:
            unclear.append(each.label)
        gaps += int(np.isnan(values).sum())
        job = _job(each.label, labels) or each.label
        rates[job] = rates.get(job, 0) + _filled(table, each, reading.rates, stamps, grid, fill)
    warn_if_guessed(table.place, rates, table.evidence.guessed)
    price, carbon = (_per_kwh(table, key, stamps, grid, fill) for key in prices.HEADINGS)

    # Say what the table left unsaid.
    if gaps:
        filler = "no load" if fill == "zero" else "the rate before"
        notes.append(
            f"{gaps:,} of {len(series) * len(lengths):,} values are gaps, taken as {filler}."
        )
    if unclear:
        jobs = sum(float(each @ lengths) for each in rates.values())
        notes.append(
            f"The profile's cells are read as jobs per second, which makes {jobs:,.0f} jobs in "
            "all. If they are jobs per window, give `counts`."
        )

    edges = _fitting_edges(grid.edges, window, table.place)

    def joined(values: Floats) -> Floats:
        return values if edges is grid.edges else window_means(values, grid.edges, edges)

    return Profile(
        edges,
        {job: joined(each) for job, each in rates.items()},
        None if price is None else joined(price),
        None if carbon is None else joined(carbon),
        stamps.start,
        _origin=Origin(table.place, clock=stamps.clock, notes=tuple(notes)),
    )


def _read(
    source: Source, options: TableOptions, labels: Labels, asked: Asked, most: limits.Limit
) -> Table:
    """The table, whose `others` are the columns that may hold rates."""
    columns = timed_columns(asked, _HEADINGS, "name it with `time_column`", labels)
    remedy = "join them with `window`" if most is limits.WINDOWS else "export a longer step"
    table = timelines.read_series(source, columns, options, most, remedy)
    if any(table.unused):
        raise LimitError(
            f"{table.place}: there are more than {MOST_DOUBLES} columns of rates; "
            "give the table the three columns time, job and rate"
        )
    # "service" may head the names of the job types, or be one of them. "group" may head remarks.
    heading = table.headings.get("job", "")
    is_doubtful = heading and not asked["job"] and not folded(heading).startswith("job")
    if not is_doubtful or not (is_numeric(table, "job") or folded(heading) == "group"):
        return table
    return table.renamed("job", "other") if table.cells["time"].is_unique().all() else table


def _with_prices_found(table: Table, labels: Labels) -> Table:
    """The table with a column such as "Day-ahead Price [EUR/MWh]" under "price" or "carbon"."""
    for key, heading in table.others.items():
        quantity = prices.quantity_of(heading)
        if quantity is None or name_finder(labels)(heading):
            continue
        if quantity in table.headings:
            used = table.headings[quantity]
            warn(table.place, f"column {heading!r} is not used, as the {quantity} is {used!r}")
            table = table.renamed(key, f"unused {key}")
            continue
        if "job" in table.headings:  # a long table's further columns were once ignored
            warn(table.place, f"column {heading!r} is taken for the {quantity} of a kWh")
        table = table.renamed(key, quantity)
    return table


def _holds_remarks(table: Table, key: str) -> bool:
    """Whether a column has words and no digit. One of gaps alone may be a job type's."""
    if table.cells.schema[key] != pl.String:
        return False
    words = table.texts(key).drop_nulls()
    if words.str.contains(r"(?i)\d|^#|^[+-]?inf").any():
        return False
    return not words.str.to_lowercase().is_in(MISSING).all()


def _wide(table: Table, labels: Labels) -> tuple[Table, list[_Series]]:
    """A series for each column."""
    headings = table.others
    names = _short_names(list(headings.values()))
    _check_labels(table, labels, [*names, *headings.values()])
    rows = np.arange(table.cells.height)
    series: dict[str, _Series] = {}
    for (key, heading), name in zip(headings.items(), names, strict=True):
        label = heading if heading in labels else name
        if _job(label, labels) is None:
            continue
        if label not in labels and _holds_remarks(table, key):
            warn(table.place, f"column {heading!r} holds no numbers, and is not used")
            continue
        if label in series:
            raise InputError(f"{table.place}: two columns are named {label!r}; rename or drop one")
        series[label] = _Series(label, key, rows, heading)
    if not series:
        problem = "there is no column of rates; add one for each job type"
        for key in prices.HEADINGS:
            if key in table.headings:
                problem += f". {table.headings[key]!r} is the {key} of a kWh"
        raise InputError(f"{table.place}: {problem}")
    if len(series) == 1 and not labels:
        rate_units.doubt_quantity(table.place, next(iter(series.values())).spelt)
    return table, list(series.values())


def _long(table: Table, labels: Labels) -> tuple[Table, list[_Series]]:
    """A series for each name in the job column, and the table without the rows left out."""
    # The one column of rates.
    others = table.others
    candidates = [key for key, heading in others.items() if _job(heading, labels)]
    keys = [key for key in candidates if folded(rate_units.unitless(others[key])) in _VALUES]
    keys = keys or candidates
    if len(keys) != 1:
        listed = ", ".join(repr(others[key]) for key in keys[:8]) or "none"
        raise InputError(
            f"{table.place}: beside the job types in {table.headings['job']!r} there must be one "
            f"column of rates, and there are {listed}; name it 'rate', or leave others out with "
            "`labels`"
        )
    unused = [repr(others[key]) for key in candidates if key not in keys]
    if unused:
        warn(table.place, f"the rates are {others[keys[0]]!r}; not used: {', '.join(unused[:8])}")

    # Each row's label.
    cells = table.texts("job")
    table.refuse_any("job", cells.is_null(), "names no job type; fill it in")
    cells = cells.str.normalize()
    found = cells.unique(maintain_order=True).to_list()
    limits.JOB_TYPES.check(len(found), f"{table.place}: column {table.headings['job']!r}")
    names = _short_names(found)
    _check_labels(table, labels, [*names, *found, *others.values()])
    names = [cell if cell in labels else name for cell, name in zip(found, names, strict=True)]
    rows = table.cells.with_columns(label=cells.replace(found, names), job=cells)
    rows = rows.filter(pl.col("label").is_in([name for name in names if _job(name, labels)]))
    if rows.is_empty():
        raise InputError(f"{table.place}: `labels` leaves out every row")

    by_label = rows.with_row_index().group_by("label", maintain_order=True).agg("index")
    series = [
        _Series(label, keys[0], at.to_numpy().astype(np.int64), rows["job"][at[0]])
        for label, at in zip(by_label["label"], by_label["index"], strict=True)
    ]
    if len(series) == 1 and not labels:
        rate_units.doubt_quantity(table.place, series[0].spelt)
    return replace(table, cells=rows), series


def _short_names(spelt: list[str]) -> list[str]:
    """Names without a unit. Of `hits{env="prod", app="web"}`, the part that sets it apart."""
    tags = [re.findall(r'\w+="([^"]*)"', each) for each in spelt]
    shared = set(tags[0]).intersection(*tags) if len(tags) > 1 else set()
    return [
        " ".join(tag for tag in own if tag not in shared) or rate_units.unitless(each)
        for each, own in zip(spelt, tags, strict=True)
    ]


def _job(label: str, labels: Labels) -> str | None:
    """The job type of a label, or None if it is left out."""
    return labels.get(name_finder(labels)(label) or label, label) or None


def _check_labels(table: Table, labels: Labels, known: list[str]) -> None:
    find = name_finder(known)
    for label in labels:
        if find(label) is None:
            raise InputError(
                f"{table.place}: `labels` names {label!r}, which is not in the table; "
                f"{suggest(label, dict.fromkeys(known))}"
            )


def _doubt_hours(table: Table, stamps: Stamps, unit: str | None) -> None:
    """Warn of plain times that may be the hours of a day, of two days or of a week."""
    if stamps.start not in (0, 1) or unit or time_unit_of(table.headings["time"]):
        return
    distinct = np.unique(stamps.seconds)
    if any(np.array_equal(distinct, np.arange(24 * days)) for days in (1, 2, 7)):
        warn(table.place, "the times are read as seconds; if they are hours, give `time_unit` h")


def _check_windows(
    table: Table, series: list[_Series], stamps: Stamps, grid: Grid, fill: str | None
) -> None:
    """Refuse a time that is there twice, or missing with no `fill`, and warn of uneven ones."""
    for label, _, rows, _ in series:
        repeated = ~pl.Series(grid.windows[rows]).is_first_distinct()
        if repeated.any():
            whose = f" for {label!r}" if "job" in table.headings else ""
            problem = (
                f"is there twice{whose}; a window takes one row. If the clocks went back, export "
                "in UTC. If the rows are of several job types, name their `job_column`"
            )
            table.refuse("time", int(rows[repeated.arg_true()[0]]), problem)

    lengths = np.diff(grid.edges)
    is_gap = np.bincount(grid.windows, minlength=len(lengths)) == 0
    if is_gap.any() and not fill:
        first = is_gap.argmax()
        after = first + is_gap[first:].argmin()
        problem = (
            f"follows a gap: the rows are {grid.step:g} s apart, but there is none from "
            f"{stamps.clock.label(grid.edges[first])} until this one; add the missing rows, {_FILL}"
        )
        missing = grid.edges[after] - grid.edges[first]
        if missing in (HOUR, DAY - HOUR) and not isinstance(stamps.start, float):
            problem += ". If the clocks changed, export date-times in UTC"
        table.refuse("time", int((grid.windows == after).argmax()), problem)

    if stamps.lengths is not None:
        # A long table's further columns were once ignored.
        if {"job", "end"} <= table.headings.keys() and not np.allclose(lengths, lengths[0]):
            warn(table.place, f"the windows are as long as column {table.headings['end']!r} says")
        overlaps = stamps.lengths > 1.01 * lengths[grid.windows]
        if overlaps.any():
            warn(
                table.where(int(overlaps.argmax())), "it ends after the next row begins, and is cut"
            )
        return
    if lengths.max() > 1.5 * lengths.min():
        longest = stamps.clock.label(grid.edges[lengths.argmax()])
        warn(
            table.place,
            f"the windows last from {lengths.min():g} s to {lengths.max():g} s; if the longest, "
            f"from {longest}, holds a gap, add the missing rows",
        )
    if isinstance(stamps.start, datetime.time) and grid.edges[-2] < DAY < grid.edges[-1]:
        warn(
            table.place,
            "the last window is as long as the one before it, so the profile lasts "
            f"{grid.edges[-1] / HOUR:g} hours; if it is one day, add rows so that the last two "
            "windows are equally long",
        )


def _filled(
    table: Table, series: _Series, rates: Floats, stamps: Stamps, grid: Grid, fill: str | None
) -> Floats:
    """A series' rates with its gaps filled. Raises for a gap that cannot be."""
    if fill == "zero":
        return np.nan_to_num(rates)
    if fill == "previous":
        rates = timelines.carried_forward(rates)
    if np.isnan(rates).any():
        remedy = "nothing comes before it, so give `fill` zero" if fill else _FILL
        _refuse_gap(table, series, int(np.isnan(rates).argmax()), stamps, grid, remedy)
    return rates


def _per_kwh(table: Table, key: str, stamps: Stamps, grid: Grid, fill: str | None) -> Floats | None:
    """The price or the carbon in each window. A gap in those is never taken as zero."""
    if key not in table.headings:
        return None
    values = prices.by_window(table, key, prices.read_per_kwh(table, key, key), grid)
    if fill:
        values = timelines.carried_forward(values)
    if np.isnan(values).any():
        series = _Series(key, key, np.arange(table.cells.height), key)
        remedy = "fill it in" if fill else "fill it in, give `fill` previous"
        _refuse_gap(table, series, int(np.isnan(values).argmax()), stamps, grid, remedy)
    return values


def _refuse_gap(
    table: Table, series: _Series, window: int, stamps: Stamps, grid: Grid, remedy: str
) -> None:
    remedy += ", or leave it out with `labels`"
    rows = series.rows[grid.windows[series.rows] == window]
    if len(rows):
        row = int(rows[0])
        fault = "is a gap" if table.cells[series.key][row] is None else "is not a plain number"
        table.refuse(series.key, row, f"{fault}; {remedy}")
    raise InputError(
        f"{table.place}: {series.label!r} has a gap: no row at "
        f"{stamps.clock.label(grid.edges[window])}; {remedy}"
    )


def _fitting_edges(edges: Floats, window: float | str | None, place: str) -> Floats:
    """`edges`, or if they are too many, the finest that a profile can hold and `window` joins."""
    if window is None or len(edges) - 1 <= limits.WINDOWS.most:
        return edges
    length = parse_duration(window, "`window`")
    most_parts = max(1, math.floor(min(limits.WINDOWS.most * length / edges[-1], 1e5)))
    rows_in_window = max(1, round(length / edges[1]))
    parts = next(n for n in range(most_parts, 0, -1) if rows_in_window % n == 0)
    return even_edges(edges[-1], length / parts, place)
