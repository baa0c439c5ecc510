"""The optional columns of an inventory: sizes, speeds, and what switching a server costs."""

import re
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

import polars as pl

from rmab_farm._base.spelling import SECONDS, name_finder, unit_named
from rmab_farm.errors import InputError, suggest
from rmab_farm.files.streams import warn
from rmab_farm.files.tables.cells import Evidence, Table
from rmab_farm.files.tables.headers import folded, near_miss, unit_of
from rmab_farm.files.tables.numerals import read_numbers, without_currency
from rmab_farm.files.tables.units import seconds_per, time_unit_of

_OWN_UNIT = r"(\d)\s*([^\W\d]+)$"
_WORD = r"(?:relative[\W_]*)?speeds?(?:[-_ ]?ups?)?(?:[\W_]*factors?)?"
_LISTED = rf"(?i){_WORD}(?:[\W_]*(?:by|per)[\W_]*group\W*|\W*[(\[](?:x|×|factor)[)\]])?"
_ONE_GROUP = (
    rf"(?i){_WORD}[\s_.:(\[-]+(?:on[ _])?(?P<group>.+?)[)\]]?",
    rf"(?i)(?P<group>.+?)[\s_.:-]+{_WORD}",
)
_OF_HARDWARE = r"(?i)(link|line|network|port|clock|disk|memory)[ _-]speed"
_FACTOR = r"[x×*]?\s*(?P<factor>-?[\d.,]*\d(?:e[+-]?\d+)?)\s*[x×]?"
_ITEMS = (  # as in "2.5x on gpu", and in "gpu=2.5", "gpu x2.5" or "gpu (2.5x)"
    rf"(?i){_FACTOR}\s+on\s+(?P<group>.+)",
    rf"(?i)(?P<group>.+?)\s*[=:(×*\s]\s*{_FACTOR}\)?",
)
_PARTINGS = (r"[;|\n]", r"[;|\n]|,(?!\d)", r"[;|\n,]", r"(?<=[\dx×)])[,;]?\s+")
_NOTHING = ("", "-", "–", "n/a", "none")


def read_optional(table: Table, key: str, default: float) -> list[float]:
    """A column that may be absent, or have empty cells."""
    values = [default] * table.cells.height
    if key not in table.headings:
        _warn_if_meant(table, key)
        return values
    if _holds_words(table, key):
        return values
    heading, column = table.headings[key], table.cells[key]
    stated = unit_of(heading) or ""
    if key == "yearly_cost" and re.match(r"(?i)k(?!r)|thousand|1?000|.*month", stated):
        raise InputError(f"{table.place}: column {heading!r} is in {stated!r}; convert it")
    timed, filled = key in ("boot_time", "size"), column.is_not_null()
    if column.dtype == pl.String:
        column = column.str.replace(_OWN_UNIT, "$1") if timed else without_currency(column)
    bare = table.with_column(key, column)
    numbers = read_numbers({key: replace(bare, cells=bare.cells.filter(filled))})[key]
    for index, number in zip(filled.arg_true(), numbers, strict=True):
        values[index] = float(number * (_time_factor(table, key, index) if timed else 1))
    return values


def _holds_words(table: Table, key: str) -> bool:
    """Whether an optional column means something else, as it has no digit. That is warned of."""
    column = table.cells[key]
    if column.dtype not in (pl.String, pl.Boolean):
        return False
    if words := column.count() > 0 and not table.texts(key).str.contains(r"\d|^-$").any():
        warn(table.place, f"column {table.headings[key]!r} holds no numbers, and is not used")
    return words


def _time_factor(table: Table, key: str, index: int) -> Fraction:
    """From the unit of a cell, or else of its heading, to the time that the rates are per."""
    unit = time_unit_of(table.headings[key])
    if own := re.search(_OWN_UNIT, str(table.cells[key][index])):
        unit = unit_named(own[2])
        if unit is None or own[2] == "M":  # which may be millions
            table.refuse(key, index, f"has an unknown unit; use one of {', '.join(SECONDS)}")
    rates = table.headings.get("service_rate") or table.headings["arrival_rate"]
    return SECONDS[unit] / Fraction(seconds_per(rates) or 1) if unit else Fraction(1)


def _warn_if_meant(table: Table, key: str, *also: str) -> None:
    """Warn of an unused column whose heading is close to `key`, or is one of `also`."""
    for heading in (*table.unused, *other_columns(table).values()):
        misspelt = heading[:1].lower() == key[0] and near_miss(key, [heading])
        if heading in also or (misspelt and folded(heading) != "site"):  # a word of its own
            name = f"{key} {heading}" if heading in also else key
            warn(table.place, f"column {heading!r} is not used; name it {name!r} to use it")


def other_columns(table: Table) -> dict[str, str]:
    """The headings, by key, of the columns that have no known meaning."""
    listed = table.headings.items()
    return {key: each for key, each in listed if key.startswith("other") and not _is_speed(each)}


def _is_speed(heading: str) -> bool:
    return any(re.fullmatch(pattern, heading) for pattern in (_LISTED, *_ONE_GROUP))


def read_speeds(table: Table, groups: list[str]) -> list[dict[str, float]]:
    """Each row's speed by group: listed in one cell, or in a column for each group."""
    known = name_finder(groups, any_case=True)

    def find(name: str) -> str | None:
        return known(name) or known(name.strip("'\" "))

    if unread := next(filter(_is_speed, table.unused), None):
        raise InputError(
            f"{table.place}: there are too many columns to read {unread!r}; "
            "list the speeds in one column 'speed', as in gpu=2.5; old=0.8"
        )
    speeds: list[dict[str, float]] = [{} for _ in range(table.cells.height)]
    for key, heading in table.headings.items():
        if not key.startswith("other") or not _is_speed(heading) or _holds_words(table, key):
            continue
        if re.fullmatch(_OF_HARDWARE, heading) and not find(heading[: -len(" speed")]):
            continue
        found = []
        for index, cell in enumerate(table.cells[key].to_list()):
            for name, factor in _pairs(table, key, index, cell, find):
                if (group := find(name)) is None:
                    problem = f"is for the unknown group {name[:60]!r}; {suggest(name, groups)}"
                    table.refuse(key, index, problem)
                found.append((index, group, factor))
        if not found:
            continue
        rows, names, factors = map(list, zip(*found, strict=True))
        cells = table.cells[rows]
        if not cells[key].dtype.is_numeric():
            cells = cells.with_columns(pl.Series(key, factors))
        # A spreadsheet writes numbers with its own decimal mark, and leaves text as it was typed.
        evidence = Evidence() if re.fullmatch(_LISTED, heading) else table.evidence
        numbers = read_numbers({key: replace(table, cells=cells, evidence=evidence)})[key]
        for index, group, number in zip(rows, names, numbers, strict=True):
            if group in speeds[index]:
                table.refuse(key, index, f"gives a second speed for {group!r}; keep one")
            speeds[index][group] = number
    _warn_if_meant(table, "speed", *groups)
    return speeds


def _pairs(
    table: Table, key: str, index: int, cell: object, find: Callable[[str], str | None]
) -> list[tuple[str, str]]:
    """The groups and factors in a cell, split so that all the groups are known if that can be."""
    if isinstance(cell, dict):  # from a frame
        return [(name, repr(factor)) for name, factor in cell.items() if factor is not None]
    text, heading = "" if cell is None else str(cell), table.headings[key]
    if text.lower() in _NOTHING:
        return []
    if not re.fullmatch(_LISTED, heading):
        named = next(filter(None, (re.fullmatch(pattern, heading) for pattern in _ONE_GROUP)))
        return [(named["group"], text.strip("xX× "))]
    if re.fullmatch(r"1([.,]0+)?", text):
        return []
    readings = []
    for parting in _PARTINGS:
        parts = filter(None, (part.strip() for part in re.split(parting, text.strip("{}[]"))))
        items = [re.fullmatch(_ITEMS[0], part) or re.fullmatch(_ITEMS[1], part) for part in parts]
        if all(items):
            readings.append([(item["group"], item["factor"]) for item in items if item])
    if not readings:
        table.refuse(key, index, "must name a group with each speed, as in gpu=2.5; old=0.8")
    known = (pairs for pairs in readings if all(find(name) for name, _ in pairs))
    return next(known, max(readings, key=len))
