"""A table of arrival rates or counts by window, as people and monitoring tools write it."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from rmab_farm._base import limits
from rmab_farm._base.spelling import name_finder
from rmab_farm.demand.profile import Origin, Profile
from rmab_farm.demand.timeline import DAY, Start, time_label
from rmab_farm.errors import InputError, LimitError, suggest
from rmab_farm.farm.model import Floats, Ints
from rmab_farm.files.streams import warn, warn_if_guessed
from rmab_farm.files.tables.cells import Table
from rmab_farm.files.tables.headers import (
    MISSING,
    MOST_DOUBLES,
    Asked,
    Column,
    folded,
    timed_columns,
    unit_of,
)
from rmab_farm.files.tables.numerals import is_number, read_numbers, without_currency
from rmab_farm.files.tables.options import TableOptions
from rmab_farm.files.tables.table_reader import Source, read_table
from rmab_farm.files.tables.times import read_clocks, read_times
from rmab_farm.files.tables.units import asked_unit, seconds_per, time_unit_of, with_units

Labels = Mapping[str, str | None]

_TIMES = ("time", "timestamp", "date_time", "start", "start_time", "window_start", "time_of_day")
_HEADINGS = {
    # CloudWatch's console puts "Label" above its times.
    "time": [
        *_TIMES,
        *with_units(*_TIMES),
        *(f"{name}_utc" for name in _TIMES),
        *("ts", "t", "hour", "minute", "seconds", "date", "day", "label"),
    ],
    "date": ["date", "day"],
    "job": ["job", "job_type", "job_class", "service", "series", "metric", "label"],
    "price": ["price", "price_per_kwh", "energy_price", "electricity_price"],
    "carbon": ["carbon", "carbon_intensity", "co2"],
    "unit": ["unit"],
}
_VALUES = ("rate", "arrivalrate", "value", "count", "arrivals", "requests", "sum")
_COUNTED = (
    r"(?<!ac)(?<!dis)count|^sum$|^increase|(week|month|year)$"
    r"|^(n|num|numberof|total|hourly|daily)?(arrivals|requests|hits|jobs)$"
)
_NOT_SINGLE = r"(?i)%|percent|^[km] ?(\b|req|jobs|ops|[rqt]p)|thousand|million|^1?000"
_MULTIPLES = {  # of a price per kWh and of g/kWh
    "price": {
        r"[^/]*|.*(/|per ?)kwh": 1,
        r"(c|ct|cents?|p|¢) ?(/|per ?)kwh": 1e-2,
        r".*(/|per ?)mwh": 1e-3,
    },
    "carbon": {r"g[^/]*(/kwh)?|kg[^/]*/mwh": 1, r"kg[^/]*/kwh|t[^/]*/mwh": 1e3},
}
_LEAVE_OUT = "or leave it out with `labels`"


class _Series(NamedTuple):
    """The cells of one label: the column `key`, in `rows`. The table spells it as `spelt`."""

    label: str
    key: str
    rows: Ints
    spelt: str


def read_rates(
    source: Source, options: TableOptions, asked: Asked, labels: Labels, unit: object, counts: bool
) -> Profile:
    """The profile in a table. `load_profile` explains the arguments."""
    table = _read(source, options, labels, asked)
    table, series = (_long if "job" in table.headings else _wide)(table, labels)
    start, seconds = _times(table, series, None if unit is None else asked_unit(unit))
    edges, windows = _windows(table, series, start, seconds)
    numbers = _numbers(table, [*dict.fromkeys(each.key for each in series), *_MULTIPLES])
    rates: dict[str, Floats] = {}
    for each in series:
        values = numbers[each.key][each.rows[windows[each.rows].argsort()]]
        per = _seconds_counted(table, each, values, np.diff(edges) if counts else None)
        job = _job(each.label, labels) or each.label
        rates[job] = rates.get(job, 0) + values / per
    warn_if_guessed(table.place, rates, table.evidence.guessed)
    price, carbon = (_by_window(table, key, numbers.get(key), windows) for key in _MULTIPLES)
    return Profile(edges, rates, price, carbon, start, _origin=Origin(table.place))


def _read(source: Source, options: TableOptions, labels: Labels, asked: Asked) -> Table:
    """The table, with each column of no known meaning under a key that begins with "rates"."""
    columns = timed_columns(asked, _HEADINGS, "name it with `time_column`", labels)
    columns["rates"] = Column((), doubles=True)
    table = read_table(source, columns, options, limits.ROWS)
    if any(table.unused):
        raise LimitError(
            f"{table.place}: there are more than {MOST_DOUBLES} columns of rates; "
            "give the table the three columns time, job and rate"
        )
    time = table.headings["time"]
    kept = {key: each for key, each in table.headings.items() if key == "time" or each != time}
    table = replace(table, headings=kept)
    if "date" in kept and folded(time) == "hour" and _is_numeric(table, "time"):
        table = table.with_column("time", table.texts("time") + ":00")
    # "service" may head the names of the job types, or be one of them.
    doubtful = "job" in kept and not asked["job"] and not folded(kept["job"]).startswith("job")
    if doubtful and _is_numeric(table, "job") and table.cells["time"].is_unique().all():
        kept["rates"] = kept.pop("job")
        cells = table.cells.rename({"job": "rates", "job value": "rates value"}, strict=False)
        table = replace(table, cells=cells, headings=kept)
    return table


def _is_numeric(table: Table, key: str) -> bool:
    return all(map(is_number, table.texts(key).drop_nulls().head(100)))


def _holds_remarks(table: Table, key: str) -> bool:
    """Whether a column has words and no digit. One of gaps alone may be a job type's."""
    if table.cells.schema[key] != pl.String:
        return False
    words = table.texts(key).drop_nulls().str.to_lowercase()
    return not (words.str.contains(r"\d|^#|^[+-]?inf").any() or words.is_in(MISSING).all())


def _wide(table: Table, labels: Labels) -> tuple[Table, list[_Series]]:
    """A series for each column."""
    headings = {key: each for key, each in table.headings.items() if key.startswith("rates")}
    names = _short_names(list(headings.values()))
    _check_labels(table, labels, [*names, *headings.values()])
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
        series[label] = _Series(label, key, np.arange(table.cells.height), heading)
    if not series:
        raise InputError(f"{table.place}: there is no column of rates; add one for each job type")
    return table, list(series.values())


def _long(table: Table, labels: Labels) -> tuple[Table, list[_Series]]:
    """A series for each name in the job column, and the table without the rows left out."""
    others = {key: each for key, each in table.headings.items() if key.startswith("rates")}
    keys = [key for key, heading in others.items() if _job(heading, labels)]
    keys = [key for key in keys if folded(_unitless(others[key])) in _VALUES] or keys
    if len(keys) != 1:
        listed = ", ".join(repr(others[key]) for key in keys[:8]) or "none"
        raise InputError(
            f"{table.place}: beside the job types in {table.headings['job']!r} there must be one "
            f"column of rates, and there are {listed}; name it 'rate', or leave others out with "
            "`labels`"
        )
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
        _Series(label, keys[0], np.array(at), rows["job"][at[0]])
        for label, at in by_label.iter_rows()
    ]
    return replace(table, cells=rows), series


def _short_names(spelt: list[str]) -> list[str]:
    """Names without a unit. Of `hits{env="prod", app="web"}`, the part that sets it apart."""
    tags = [re.findall(r'\w+="([^"]*)"', each) for each in spelt]
    shared = set(tags[0]).intersection(*tags) if len(tags) > 1 else set()
    return [
        " ".join(tag for tag in own if tag not in shared) or _unitless(each)
        for each, own in zip(spelt, tags, strict=True)
    ]


def _unitless(heading: str) -> str:
    """`heading` without a unit such as "(req/s)". Other words in brackets are part of the name."""
    unit = unit_of(heading) or ""
    is_unit = seconds_per(unit) or re.search(_COUNTED, folded(unit))
    return re.sub(r"\s*[(\[][^(\[]*$", "", heading) or heading if is_unit else heading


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


def _times(table: Table, series: list[_Series], unit: str | None) -> tuple[Start, Floats]:
    """When the profile begins, and the seconds from then to each row."""
    if (clocks := read_clocks(table, unit)) is None:
        start, seconds = read_times(table, unit)
        hourly = any(np.array_equal(np.unique(seconds), np.arange(24 * days)) for days in (1, 2, 7))
        if hourly and start in (0, 1) and not (unit or time_unit_of(table.headings["time"])):
            warn(
                table.place, "the times are read as seconds; if they are hours, give `time_unit` h"
            )
        return start, seconds
    seconds = clocks.copy()
    for rows in (each.rows for each in series):
        if len(rows) > 2 and (np.diff(clocks[rows]) < 0).mean() > 0.5:  # the newest comes first
            rows = rows[::-1]
        own = clocks[rows]
        onward = own + DAY * np.cumsum(np.diff(own, prepend=0) < 0)  # midnight has passed
        shuffled = np.ptp(onward) >= DAY and len(np.unique(own)) == len(own)
        seconds[rows] = own if shuffled else onward
    first = datetime.datetime.min + datetime.timedelta(seconds=seconds.min())
    return first.time(), seconds - seconds.min()


def _windows(
    table: Table, series: list[_Series], start: Start, seconds: Floats
) -> tuple[Floats, Ints]:
    """The edges of the windows, and each row's window. Every series has one row in each."""
    starts, firsts, windows = np.unique(seconds, return_index=True, return_inverse=True)
    limits.WINDOWS.check(len(starts), table.place)
    for label, _, rows, _ in series:
        if (repeated := ~pl.Series(windows[rows]).is_first_distinct()).any():
            whose = f" for {label!r}" * ("job" in table.headings)
            problem = (
                f"is there twice{whose}; a window takes one row. If the clocks went back, export "
                "in UTC. If the rows are of several job types, name their `job_column`"
            )
            table.refuse("time", int(rows[repeated.arg_true()[0]]), problem)
        for t in np.setdiff1d(np.arange(len(starts)), windows[rows]):
            raise InputError(
                f"{table.place}: {label!r} has a gap: no row at {time_label(start, starts[t])}; "
                f"add one, with 0 if there was no load, {_LEAVE_OUT}"
            )
    if len(starts) < 2:
        raise InputError(f"{table.place}: one time does not show how long a window is; add a row")
    steps = np.diff(starts)
    usual = np.quantile(steps, 0.5, method="lower")
    is_regular = np.isclose(steps, usual, rtol=0.25, atol=0).mean() > 0.5
    for t in np.flatnonzero(is_regular & (steps > 1.5 * usual)):
        problem = (
            f"follows a gap: the rows are {usual:g} s apart, but there is none from "
            f"{time_label(start, starts[t] + usual)} until this one; add the missing rows, with 0 "
            "if there was no load"
        )
        if steps[t] - usual in (3600, DAY - 3600) and not isinstance(start, float):
            problem += ". If the clocks changed, export date-times in UTC"
        table.refuse("time", int(firsts[t + 1]), problem)
    if steps.max() > 1.5 * steps.min():
        warn(
            table.place,
            f"the windows last from {steps.min():g} s to {steps.max():g} s; if the longest, from "
            f"{time_label(start, starts[steps.argmax()])}, holds a gap, add the missing rows",
        )
    end = starts[-1] + steps[-1]
    if isinstance(start, datetime.time) and starts[-1] < DAY < end:
        warn(
            table.place,
            f"the last window is as long as the one before it, so the profile lasts {end / 3600:g} "
            "hours; if it is one day, add rows so that the last two windows are equally long",
        )
    return np.append(starts, end), windows


def _numbers(table: Table, keys: list[str]) -> dict[str, Floats]:
    if table.cells.schema.get("price") == pl.String:
        table = table.with_column("price", without_currency(table.cells["price"]))
    columns = {key: table for key in keys if key in table.headings}
    numbers = read_numbers(columns, strict=False)
    for key, column in numbers.items():
        zero = "" if key in _MULTIPLES else "with 0 if there was no load, "
        table.refuse_any(
            key, table.cells[key].is_null(), f"is a gap; fill it in, {zero}{_LEAVE_OUT}"
        )
        problem = f"is not a plain number; fix it, export it unformatted, {_LEAVE_OUT}"
        table.refuse_any(key, column.is_null(), problem)
        outside = ~column.cast(pl.Float64).is_between(0, limits.LARGEST)
        table.refuse_any(key, outside, f"is not from 0 to {limits.LARGEST}; fix it")
    return {key: each.cast(pl.Float64).to_numpy() for key, each in numbers.items()}


def _seconds_counted(
    table: Table, series: _Series, values: Floats, lengths: Floats | None
) -> float | Floats:
    """The seconds over which a cell counts jobs. `lengths` are given if they are its window's."""
    heading = table.headings[series.key]
    stated = unit_of(heading) or unit_of(series.spelt) or ""
    if "unit" in table.headings:
        units = table.texts("unit")[series.rows].fill_null("")
        if units.n_unique() > 1:
            raise InputError(f"{table.place}: {series.label!r} has several units; keep to one")
        stated = units[0] or stated
    is_promql_rate = re.search(r"\bi?rate\(", series.spelt)
    per = seconds_per(stated) or seconds_per(heading) or (1 if is_promql_rate else None)
    if re.search(_NOT_SINGLE, stated) or re.search(r"(?i)(\b|_)k[rqt]p[smh]$", heading):
        unit = stated or "thousands"
        raise InputError(f"{table.place}: column {heading!r} is in {unit!r}; give single jobs")
    if lengths is not None and per and (lengths != per).any():
        raise InputError(f"{table.place}: column {heading!r} holds rates; leave out `counts`")
    rises = np.diff(values)
    if not per and len(rises) > 10 and (rises >= 0).all() and (rises > 0).mean() > 0.5:
        warn(table.place, f"{heading!r} only rises; if it is a running total, export its increases")
    if lengths is None and not per and re.search(_COUNTED, folded(stated or heading)):
        warn(
            table.place,
            f"{heading!r} is read as jobs per second; if it is by window, give `counts`",
        )
    return (per or 1) if lengths is None else lengths


def _by_window(table: Table, key: str, values: Floats | None, windows: Ints) -> Floats | None:
    """The price or the carbon in each window, per kWh."""
    if values is None:
        return None
    unit = (unit_of(heading := table.headings[key]) or "g/kWh").lower()
    fits = [multiple for spelt, multiple in _MULTIPLES[key].items() if re.fullmatch(spelt, unit)]
    if not fits:
        wanted = "g/kWh" if key == "carbon" else "money per kWh"
        raise InputError(f"{table.place}: column {heading!r} must be in {wanted}; convert it")
    each = values[np.unique(windows, return_index=True)[1]]
    problem = "differs from another row of the same time; make them agree"
    table.refuse_any(key, pl.Series(each[windows] != values), problem)
    return each * fits[-1]
