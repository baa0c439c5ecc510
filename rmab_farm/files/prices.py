"""The price of a kWh and its carbon: as a number, a profile's column, or a table of their own."""

import datetime
import os
import re
import unicodedata
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import cast

import numpy as np
import polars as pl

from rmab_farm._base import limits
from rmab_farm.demand.profile import Profile
from rmab_farm.demand.timeline import (
    DAY,
    NEARLY_A_DAY,
    Clock,
    Timetable,
    dated,
    window_means,
)
from rmab_farm.errors import InputError, finite, not_negative
from rmab_farm.farm.model import Floats
from rmab_farm.files.streams import warn
from rmab_farm.files.tables import timelines
from rmab_farm.files.tables.cells import (
    Table,
    is_missing,
    is_numeric,
    read_numbers,
    split_units,
    without_currency,
)
from rmab_farm.files.tables.headers import folded, timed_columns, unit_of, without_unit
from rmab_farm.files.tables.options import TableOptions
from rmab_farm.files.tables.table_reader import Source

HEADINGS = {
    "price": ["price", "price_per_kwh", "energy_price", "electricity_price"],
    "carbon": ["carbon", "carbon_intensity", "co2"],
}
# Other headings, in lower case. A job type may well be called "price-api" or "carbon-relay".
_SIGNS = {
    "carbon": r"(co2|carbon|emission).*(intensity|[km]wh)",
    "price": r"(price|tariff|cost|eur|usd|gbp).*[km]wh|(/|per) ?[km]wh|(day.?ahead|spot).?price",
}
_CENTS = r"(?<![a-z])(c|ct|(euro?)?cents?|p|pence|¢|[øö]re|rp)(?=[ _]?(/|per|_?[km]wh|[)\]]))"
_LARGE_MONEY = r"eur|usd|gbp|[€$£]|^price.per.kwh$"  # of which a kWh costs well under 3
_MASS = r"(?<![a-z])(g|grams?|kg|t|tonnes?|lbs?)(?=co2|[^a-z]|$)"
_GRAMS = {"g": 1, "gram": 1, "kg": 1e3, "t": 1e6, "tonne": 1e6}


def with_prices(
    profile: Profile,
    price: float | Source | None = None,
    carbon: float | Source | None = None,
    *,
    table: TableOptions | None = None,
    fill: str | None = None,
) -> Profile:
    """The profile with another `price` or `carbon`, each a number or a table over time.

    A table is laid on the profile's clock, and averaged over each window. With any `fill`, a gap
    in it takes the value before.
    """

    def by_window(quantity: str, given: float | Source | None, own: Floats | None) -> Floats | None:
        if given is None:
            return own
        if isinstance(given, str) and not os.path.isfile(given):  # noqa: PTH113
            given = _number(quantity, given)
        if not isinstance(given, Real | float):
            return _series(quantity, given, profile, table or TableOptions(), fill)
        check = finite if quantity == "price" else not_negative
        values = np.full(len(profile), check(f"`{quantity}`", given))
        _doubt(f"`{quantity}`", quantity, values)
        return values

    return replace(
        profile,
        price=by_window("price", price, profile.price),
        carbon=by_window("carbon", carbon, profile.carbon),
    )


def _number(quantity: str, text: str) -> float | str:
    """Text that names no file, as a number. It stays text if it is more like a path."""
    with suppress(ValueError):
        return float(text)
    if re.fullmatch(r"[-+€$£]?\s*[\d.,]*\d\s*[^\d.]*", text):
        example = "0.20" if quantity == "price" else "300 for the grams of CO2"
        raise InputError(
            f"`{quantity}` {text!r} is neither a number nor a file; give a plain number for one "
            f"kWh, such as {example}"
        )
    return text


def quantity_of(heading: str) -> str | None:
    """The key in HEADINGS of what a column holds, if that is a price or carbon."""
    for quantity, names in HEADINGS.items():
        if folded(without_unit(heading)) in map(folded, names):
            return quantity
    return next((each for each, sign in _SIGNS.items() if re.search(sign, _plain(heading))), None)


def read_per_kwh(table: Table, key: str, quantity: str, unit: str = "") -> Floats:
    """A column as money or grams for a kWh, with NaN for its gaps.

    The unit may be in the heading, in the cells, or given.
    """
    heading = table.headings[key]
    missing = is_missing(table, key)
    bare, units = split_units(table, key)
    if bare.cells.schema[key] == pl.String:
        bare = bare.with_column(key, without_currency(bare.cells[key]))
    numbers = read_numbers({key: bare}, strict=False)[key].cast(pl.Float64)
    table.refuse_any(key, numbers.is_null() & ~missing, "is not a number; fix it")
    table.refuse_outside(key, numbers, -limits.LARGEST if quantity == "price" else 0)

    stated = units.drop_nulls().unique().to_list() or [unit]
    if len(stated) > 1:
        raise InputError(f"{table.place}: column {heading!r} has several units; keep to one")
    spelt = _plain(f"{heading} ({stated[0]})" if stated[0] else heading)
    multiple = _price_multiple(spelt) if quantity == "price" else _carbon_multiple(spelt)
    if multiple is None:
        wanted = "g/kWh" if quantity == "carbon" else "money per kWh"
        raise InputError(f"{table.place}: column {heading!r} must be in {wanted}; convert it")
    values: Floats = numbers.to_numpy() * multiple
    if not re.search("[km]wh", spelt) or re.search(_LARGE_MONEY, spelt):
        _doubt(f"{table.place}: column {heading!r}", quantity, values[~np.isnan(values)])
    return values


def by_window(table: Table, key: str, values: Floats, grid: timelines.Grid) -> Floats:
    """The value of each window, on which its rows must agree, or NaN if none has one."""
    known = ~np.isnan(values)
    found = np.full(len(grid.edges) - 1, np.nan)
    found[grid.windows[known][::-1]] = values[known][::-1]
    problem = (
        "differs from another row of the same time; keep to one zone or series. "
        "If the clocks went back, export in UTC"
    )
    table.refuse_any(key, pl.Series(known & (found[grid.windows] != values)), problem)
    return found


def _series(
    quantity: str, source: Source, profile: Profile, options: TableOptions, fill: str | None
) -> Floats:
    """The mean of a table's values over each of the profile's windows."""
    table, key = _read(quantity, source, options)
    units = table.texts("unit").drop_nulls().unique() if "unit" in table.headings else pl.Series()
    if len(units) > 1:
        raise InputError(f"{table.place}: there are several units; keep to one")
    values = read_per_kwh(table, key, quantity, "".join(units))
    stamps = timelines.read_stamps(table, [np.arange(len(values))], None)

    if isinstance(stamps.start, datetime.time):
        _warn_of_conditions(table, key)

    # Times of day are a tariff, in which each row holds until the next and the day wraps round.
    if (
        isinstance(stamps.start, datetime.time)
        and stamps.lengths is None
        and stamps.seconds.max() < DAY
    ):
        starts, windows = np.unique(stamps.seconds, return_inverse=True)
        grid = timelines.Grid(np.append(starts, DAY), windows, np.inf)
    else:
        most = limits.FINE_WINDOWS
        grid = timelines.grid_of(table.place, stamps.seconds, stamps.lengths, most, sparse=False)
    values = by_window(table, key, values, grid)
    if fill:
        values = timelines.carried_forward(values)

    times, values = _on_clock_of(profile, table.place, stamps.clock, grid.edges, values)
    if np.isnan(values).any():
        raise InputError(
            f"{table.place}: there is no {quantity} at "
            f"{profile.time_label(times[np.isnan(values).argmax()])} of the load; the table runs "
            f"from {stamps.clock.label(0)} to {stamps.clock.label(grid.edges[-1])}. Add rows, or "
            "give times of day, which repeat. For a gap within the table, give `fill` previous"
        )
    return window_means(values, np.append(times, profile.edges[-1]), profile.edges)


def _warn_of_conditions(table: Table, used: str) -> None:
    """A column that differs between a tariff's rows may say on which days each of them holds."""
    for key, heading in table.others.items():
        if key != used and not quantity_of(heading) and table.texts(key).n_unique() > 1:
            warn(table.place, f"column {heading!r} is not used, so every row holds on every day")


def _on_clock_of(
    profile: Profile, place: str, own: Clock, edges: Floats, values: Floats
) -> tuple[Floats, Floats]:
    """The times in the profile at which the value changes, and the value from each, or NaN."""
    start = dated(own.start)
    load_start = dated(profile._clock.start)
    if isinstance(start, datetime.datetime) and isinstance(load_start, datetime.datetime):
        # Dates do not repeat. A load with no zone gets the table's, as that is in its season.
        if own.changes and not load_start.tzinfo:
            then = own.at((load_start - start.replace(tzinfo=None)).total_seconds())
            start = start.astimezone(cast(datetime.datetime, then).tzinfo)
        if load_start.tzinfo and not start.tzinfo:
            warn(place, f"its times have no zone, and are taken as the load's {load_start:%Z}")
        timetable = Timetable(place, start, edges, open_ended=True)
    elif edges[-1] >= NEARLY_A_DAY:
        timetable = Timetable(place, start, edges[:-1], float(edges[-1]))
    else:
        timetable = Timetable(place, start, edges, DAY)
    times, rows = timetable.laid_on(profile._clock, profile.edges[-1])
    values = np.append(values, np.nan)  # for the row that begins at the last edge

    # Rounding must not leave a sliver of the load outside the table.
    kept = np.diff(times, append=profile.edges[-1]) > 1e-3
    kept[0] |= not kept.any()
    times = times[kept]
    times[0] = 0
    return times, values[rows[kept]]


def _read(quantity: str, source: Source, options: TableOptions) -> tuple[Table, str]:
    """The table, and the key of its column of `quantity`."""
    columns = timed_columns({}, timelines.HEADINGS, "head the times with 'time'")
    remedy = "keep the rows of the load's period"
    table = timelines.read_series(source, columns, options, limits.FINE_WINDOWS, remedy, quantity)
    others = {key: each for key, each in table.others.items() if not is_missing(table, key).all()}
    keys = [key for key, heading in others.items() if quantity_of(heading) == quantity]
    if not keys:
        keys = [key for key in others if is_numeric(table, key) and not quantity_of(others[key])]
        if len(keys) != 1:
            listed = ", ".join(map(repr, list(others.values())[:12])) or "none"
            raise InputError(
                f"{table.place}: no column is headed {quantity!r}, and there are {listed}; "
                "rename the one that is meant"
            )
        if not re.search(f"{quantity}|^value", _plain(others[keys[0]])):
            warn(table.place, f"column {others[keys[0]]!r} is taken for the {quantity}")
    if len(keys) > 1:
        first, second = (others[key] for key in keys[:2])
        warn(table.place, f"the {quantity} is column {first!r}; to use {second!r}, remove that one")
    if timelines.zone_named(table):  # a row with no value may be at an hour that the clocks skip
        table = table.filtered(~is_missing(table, keys[0]))
    return table, keys[0]


def _plain(heading: str) -> str:
    return unicodedata.normalize("NFKC", heading[:200]).casefold()


def _price_multiple(spelt: str) -> float | None:
    if not re.search("[km]wh", spelt) and "/" in (unit_of(spelt) or ""):
        return None
    money = 1e-2 if re.search(_CENTS, spelt) else 1
    return money * 1e-3 if "mwh" in spelt else money


def _carbon_multiple(spelt: str) -> float | None:
    found = re.search(_MASS, spelt)
    grams = _GRAMS.get(found[1].removesuffix("s")) if found else 1
    if grams is None or "%" in spelt:
        return None
    if "mwh" in spelt:
        return grams / 1e3 if found else None
    return grams if "kwh" in spelt or (grams == 1 and "/" not in spelt) else None


def _doubt(place: str, quantity: str, values: Floats) -> None:
    """Warn of values that are implausible for a kWh."""
    if not values.any():
        return
    usual = np.abs(values).mean()
    if quantity == "price" and usual > 3:
        warn(
            place,
            f"a kWh is taken to cost about {usual:.3g}; if that is per MWh or in cents, convert "
            "it, or say so in a heading such as 'price (EUR/MWh)'",
        )
    if quantity == "carbon" and not 2 < usual < 2000:
        warn(
            place,
            f"a kWh is taken to emit about {usual:.3g} g; if the unit is another, convert it, or "
            "say so in a heading such as 'carbon (kg/kWh)'",
        )
