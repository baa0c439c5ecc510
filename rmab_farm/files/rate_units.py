"""What the numbers of a profile count, going by their heading, their cells and their course."""

import re
from typing import NamedTuple

import numpy as np
import polars as pl

from rmab_farm._base.spelling import SECONDS, unit_named
from rmab_farm.errors import InputError
from rmab_farm.farm.model import Floats, Ints
from rmab_farm.files.streams import warn
from rmab_farm.files.tables.cells import Table, is_missing, read_numbers, split_units
from rmab_farm.files.tables.headers import folded, seconds_per, unit_of, without_unit

# These are searched for in headings without case or punctuation.
_COUNTED = (
    r"(?<!ac)(?<!dis)count|^sum$|^increase|(week|month|year)$"
    r"|^(n|num|numberof|total|hourly|daily)?(arrivals|requests|hits|jobs)$"
)
_OFTEN_COUNTED = (
    r"(^|[^f])reqs?$|requests|views|visit|hits|invocations|^(n|num|numberof|total)?"
    r"(calls|queries|events|sessions|messages|transactions|tasks|orders|clicks|cnt|volume)$"
)
_NOT_JOBS = (
    r"price|tariff|cost|carbon|co2|intensity|[km]wh|watts|power|cpu|memory|utili[sz]ation|bytes"
    r"|latency|duration|responsetime|quantile|temperature|^(eur|usd|gbp)$"
)

_NOT_SINGLE = r"(?i)%|percent|^[km] ?(\b|req|jobs|ops|[rqt]p)|thousand|million|^1?000"
_MULTIPLES = {r"[kK]\s*": 1e3, r"(Mil|M\b)\s*": 1e6, "": 1.0}  # as Grafana shortens a cell
_BYTES = r"(?i)[kmgt]?i?b(ytes?|its?)?(/|ps)"
_OTHER_UNITS = r"(?i)[mµun]s|[km]?w|[kmgt]i?b|eur|usd|gbp|[€$£]"
_PROMQL = r"\b(i?rate|increase|count_over_time)\(.*?(?:\[(\d+)([a-z]+)\]|$)"


class Cells(NamedTuple):
    """A column's numbers, with NaN for its gaps, and the unit in each cell that has one."""

    values: Floats
    units: pl.Series


class Reading(NamedTuple):
    """A series in jobs per second, and whether the table or the user said what it counts."""

    rates: Floats
    is_stated: bool


def unitless(heading: str) -> str:
    """`heading` without a unit such as "(req/s)". Other words in brackets are part of the name."""
    unit = unit_of(heading) or ""
    if seconds_per(unit) or re.search(_COUNTED, folded(unit)):
        return without_unit(heading) or heading
    return heading


def read_cells(table: Table, keys: list[str]) -> dict[str, Cells]:
    """The columns `keys`, whose cells may be such as 12.5, "12.5 req/s" or "1.2K req/s"."""
    split = {key: split_units(table, key) for key in keys}
    numbers = read_numbers({key: bare for key, (bare, _) in split.items()}, strict=False)
    cells = {}
    for key, (_, units) in split.items():
        values = numbers[key].cast(pl.Float64)
        if units.count():
            multiples, units = _without_multiples(units)
            values *= multiples
        if values.has_nulls():
            problem = "is not a plain number of jobs; fix it, or leave it out with `labels`"
            table.refuse_any(key, values.is_null() & ~is_missing(table, key), problem)
        table.refuse_outside(key, values)
        cells[key] = Cells(values.to_numpy(), units)
    return cells


def unit_of_series(table: Table, key: str, rows: Ints, cells: Cells) -> str:
    """The one unit in a series' cells or in the column "unit", or "" if they have none."""
    units = cells.units
    if not units.count() and "unit" in table.headings:
        units = table.texts("unit").fill_null("")
    found = units[rows].drop_nulls().unique().to_list() if units.count() else []
    if len(found) > 1:
        raise InputError(
            f"{table.place}: one series in {table.headings[key]!r} has several units, such as "
            f"{min(found)!r} and {max(found)!r}; keep to one"
        )
    return str(found[0]) if found else ""


def read_series(
    table: Table, key: str, spelt: str, unit: str, values: Floats, lengths: Floats, counts: bool
) -> Reading:
    """The rates of a series that is named `spelt`, and has `values` in windows of `lengths`."""
    heading = table.headings[key]
    unit = unit or unit_of(heading) or unit_of(spelt) or ""
    if re.search(_NOT_SINGLE, unit) or re.search(r"(?i)(\b|_)k[rqt]p[smh]$", heading):
        unit = unit or "thousands"
        raise InputError(f"{table.place}: column {heading!r} is in {unit!r}; give single jobs")

    if re.match(_BYTES, unit) or re.fullmatch(_OTHER_UNITS, unit):
        warn(table.place, f"{spelt!r} is read as arrivals, though it is in {unit!r}")

    # The table may say over what time a cell counts.
    per = seconds_per(unit) or seconds_per(heading) or _promql_seconds(spelt)
    if per and counts and not np.allclose(lengths, per, rtol=0.05) and "increase(" not in spelt:
        raise InputError(f"{table.place}: column {heading!r} holds rates; leave out `counts`")
    if per:
        return Reading(values / per, is_stated=True)

    hinted = seconds_per(re.sub(r"\{.*\}", "", spelt), anywhere=True) or 1
    if hinted != 1 and not counts:
        doubt = f"if it counts over {hinted:g} s, end its name with a unit such as (req/min)"
        warn(table.place, f"{spelt!r} is read as jobs per second; {doubt}")
        return Reading(values, is_stated=False)

    known = values[~np.isnan(values)]
    if _is_running_total(spelt, known):
        warn(table.place, f"{spelt!r} only rises; if it is a running total, export its increases")
    if counts:
        return Reading(values / lengths, is_stated=True)

    names = [unit] if unit else [re.sub(r".*\}", "", name) for name in (heading, spelt)]
    patterns = [_COUNTED, _OFTEN_COUNTED] if (known % 1 == 0).all() else [_COUNTED]
    is_count = any(re.search(pattern, folded(name)) for pattern in patterns for name in names)
    if (is_count or re.search(_PROMQL, spelt)) and (lengths != 1).any():
        warn(
            table.place,
            f"{spelt!r} is read as jobs per second, {np.nansum(values * lengths):,.0f} jobs in "
            f"all; if it is by window, give `counts`, for {known.sum():,.0f}",
        )
    return Reading(values, is_stated=folded(heading) in ("rate", "arrivalrate"))


def _is_running_total(spelt: str, values: Floats) -> bool:
    """Whether a series hardly falls. One named as Prometheus names counters may be reset too."""
    is_counter = "_total" in spelt and not re.search(_PROMQL, spelt)
    rises = np.diff(values)
    if len(rises) < (2 if is_counter else 11):
        return False
    return bool((rises >= 0).mean() > (0.75 if is_counter else 0.98) and (rises > 0).mean() > 0.5)


def doubt_quantity(place: str, spelt: str) -> None:
    """A lone series is the load whatever its name, so warn if that names something else."""
    if re.search(_NOT_JOBS, folded(spelt.partition("{")[0])) and "count" not in folded(spelt):
        warn(place, f"{spelt!r} is read as arrivals; if it is those, say so with `labels`")


def _without_multiples(units: pl.Series) -> tuple[pl.Series, pl.Series]:
    """The multiple of each cell, which is null if it is in no unit of jobs, and its plain unit."""
    multiples = {}
    bases = {}
    for spelt in units.drop_nulls().unique(maintain_order=True).head(100):
        multiples[spelt], bases[spelt] = _cell_unit(spelt)
    factors = units.replace_strict(multiples, default=None, return_dtype=pl.Float64)
    plain = units.replace_strict(bases, default=None, return_dtype=pl.String)
    return factors.set(units.is_null(), 1), plain


def _cell_unit(spelt: str) -> tuple[float | None, str | None]:
    """The multiple in a cell's unit and the rest of it, if it is a unit of jobs."""
    for prefix, multiple in _MULTIPLES.items():
        found = re.match(prefix, spelt)
        if found:
            base = spelt[found.end() :]
            base = "req/s" if base in ("reqps", "ops") else base
            is_rate = seconds_per(base) and not re.match(_BYTES, base)
            is_count = re.search(f"{_COUNTED}|{_OFTEN_COUNTED}", folded(base))
            if is_rate or is_count or not base:
                return multiple, base or None
    return None, None


def _promql_seconds(query: str) -> float | None:
    """The time over which `rate(...)` or `increase(...[5m])` counts, unless it has been scaled."""
    query = re.sub(r"\{.*?\}", "", query)
    found = re.search(_PROMQL, query)
    if not found or re.search("[*/]", query):
        return None
    if found[1].endswith("rate"):
        return 1
    unit = unit_named(found[3] or "")
    return float(int(found[2]) * SECONDS[unit]) if unit else None
