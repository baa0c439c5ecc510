"""The optional columns of an inventory: sizes, speeds, and what switching a server costs.

Release 0.1.0 passed over all of them, and people's tables use such headings for other things. So
a column that cannot mean its field is passed over still, with a warning, and is not refused.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction

import polars as pl

from rmab_farm._base import limits
from rmab_farm._base.spelling import SECONDS, name_finder, unit_named
from rmab_farm.errors import InputError, suggest
from rmab_farm.farm.checks import misspells
from rmab_farm.files.streams import warn
from rmab_farm.files.tables.cells import (
    Evidence,
    Table,
    is_number,
    read_numbers,
    split_units,
    without_currency,
)
from rmab_farm.files.tables.headers import (
    check_alike,
    folded,
    seconds_per,
    time_unit_of,
    unit_of,
    without_unit,
)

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
_OF_WORK = r"(?i)work|relative|factor|mean|average|avg|^(x|×|units?|jobs?)$"
_NOT_WORK = (
    r"(?i)\b([kmgtp]i?|kilo|mega|giga|tera)?(b|o|bytes?|bits?)\b|core|[cg]pu|node|px|pixel|%"
)
_LONGEST_BOOT = 10**7  # a larger number spells a date, or counts from 1970


def read_optional(
    table: Table,
    key: str,
    default: float,
    rates: str,
    *,
    work: str = "",
    most: Sequence[float] = (),
) -> list[float]:
    """A column that may be absent, or have empty cells.

    The headings `rates` and `work` may tell the farm's units of time and of work. `most` caps each
    row's value.
    """
    values = [default] * table.cells.height
    if key not in table.headings:
        _warn_if_meant(table, key)
        return values
    if _holds_words(table, key):
        return values
    try:
        _check_heading(table, key, work)
        for index, number in _amounts(table, key, rates).items():
            if number < 0 or (key == "size" and not limits.SMALLEST <= number <= limits.LARGEST):
                table.refuse(key, index, f"cannot be a {key}")
            if key == "boot_time" and number > _LONGEST_BOOT:
                table.refuse(key, index, "looks like a date")
            if most and number > most[index]:
                table.refuse(key, index, "is above the idle power")
            values[index] = number
    except InputError as error:
        _pass_over(table, key, error)
        return [default] * table.cells.height
    return values


def _check_heading(table: Table, key: str, work: str) -> None:
    """Raise if a heading is there twice, or states a unit that its field cannot have."""
    heading = table.headings[key]
    stated = unit_of(heading) or ""
    for other in (*table.unused, *other_columns(table).values()):
        same_name = folded(without_unit(other)) == folded(without_unit(heading))
        if same_name and bool(unit_of(other)) == bool(stated):
            raise InputError(f"there is a column {other!r} too; rename or remove one")
    if key == "off_power":
        check_alike(table.headings["busy_power"], heading, power=True)
    elif key == "yearly_cost" and re.match(r"(?i)k(?!r)|thousand|1?000|.*month", stated):
        raise InputError(f"it is in {stated!r}; convert it")
    elif key == "boot_time" and stated and not time_unit_of(heading):
        warn(table.place, f"column {heading!r} is taken to be in the farm's unit of time")
    elif key == "size" and stated and not time_unit_of(heading):
        # A size may be in any unit that the service rates count.
        if folded(stated) in map(folded, re.split(r"\W+", work)) or re.search(_OF_WORK, stated):
            return
        if re.search(_NOT_WORK, stated):
            raise InputError(
                f"a job's size is its work, which is not in {stated!r}; "
                "if the service rates count that unit, name the column 'size'"
            )
        warn(table.place, f"column {heading!r} is taken as the work that the service rates count")


def _amounts(table: Table, key: str, rates: str) -> dict[int, float]:
    """The number in each cell that is not empty, by its position."""
    column = table.cells[key]
    factors = [Fraction(1)] * len(column)
    if key in ("boot_time", "size"):
        table, factors = split_times(table, key, rates)
    elif column.dtype == pl.String:
        table = table.with_column(key, without_currency(column))
    filled = column.is_not_null()
    numbers = read_numbers({key: table.filtered(filled)})[key]
    rows = zip(filled.arg_true(), numbers, strict=True)
    return {index: float(number * factors[index]) for index, number in rows}


def _pass_over(table: Table, key: str, error: InputError) -> None:
    reason = str(error).removeprefix(f"{table.place}: ")
    warn(table.place, f"column {table.headings[key]!r} is not used: {reason}")


def _holds_words(table: Table, key: str) -> bool:
    """Whether an optional column means something else, as it has no digit. That is warned of."""
    column = table.cells[key]
    if column.dtype not in (pl.String, pl.Boolean) or not column.count():
        return False
    if table.texts(key).str.contains(r"\d|^-$").any():
        return False
    warn(table.place, f"column {table.headings[key]!r} holds no numbers, and is not used")
    return True


def split_times(table: Table, key: str, rates: str) -> tuple[Table, list[Fraction]]:
    """The table with cells such as "50 ms" as bare numbers, and a factor for each row.

    It leads from the unit of the cell, or else of its heading, to the time that `rates` are per.
    """
    bare, spellings = split_units(table, key)
    in_heading = time_unit_of(table.headings[key])
    per = Fraction(seconds_per(rates) or 1)
    factors = []
    for index, spelt in enumerate(spellings):
        unit = unit_named(spelt) if spelt else in_heading
        if spelt and (unit is None or spelt == "M"):  # which may be millions
            table.refuse(key, index, f"has an unknown unit; use one of {', '.join(SECONDS)}")
        factors.append(SECONDS[unit] / per if unit else Fraction(1))
    return bare, factors


def _warn_if_meant(table: Table, key: str, *also: str) -> None:
    """Warn of an unused column whose heading is close to `key`, or is one of `also`."""
    for heading in (*table.unused, *other_columns(table).values()):
        if heading in also or misspells(heading, key):
            name = f"{key} {heading}" if heading in also else key
            warn(table.place, f"column {heading!r} is not used; name it {name!r} to use it")


def other_columns(table: Table) -> dict[str, str]:
    """The headings, by key, of the columns that have no known meaning."""
    return {key: each for key, each in table.others.items() if not _is_speed(each)}


def _is_speed(heading: str) -> bool:
    return any(re.fullmatch(pattern, heading) for pattern in (_LISTED, *_ONE_GROUP))


def read_speeds(table: Table, groups: list[str]) -> list[dict[str, float]]:
    """Each row's speed by group: listed in one cell, or in a column for each group."""
    known = name_finder(groups, any_case=True)

    def find(name: str) -> str | None:
        return known(name) or known(name.strip("'\" "))

    unread = next(filter(_is_speed, table.unused), None)
    if unread:
        raise InputError(
            f"{table.place}: there are too many columns to read {unread!r}; "
            "list the speeds in one column 'speed', as in gpu=2.5; old=0.8"
        )
    speeds: list[dict[str, float]] = [{} for _ in range(table.cells.height)]
    for key, heading in table.others.items():
        if not _is_speed(heading) or _holds_words(table, key):
            continue
        if re.fullmatch(_OF_HARDWARE, heading) and not find(heading[: -len(" speed")]):
            continue
        try:
            found = _column_of_speeds(table, key, groups, find)
        except InputError as error:
            if _speaks_of_groups(table, key, groups):
                raise
            _pass_over(table, key, error)
            continue
        for index, group, factor in found:
            if group in speeds[index]:
                table.refuse(key, index, f"gives a second speed for {group!r}; keep one")
            speeds[index][group] = factor
    _warn_if_meant(table, "speed", *groups)
    return speeds


def _column_of_speeds(
    table: Table, key: str, groups: list[str], find: Callable[[str], str | None]
) -> list[tuple[int, str, float]]:
    """Each speed in one column: the position of its row, its group and its factor."""
    found = []
    for index, cell in enumerate(table.cells[key].to_list()):
        for name, factor in _pairs(table, key, index, cell, find):
            group = find(name)
            if group is None:
                problem = f"is for the unknown group {name[:60]!r}; {suggest(name, groups)}"
                table.refuse(key, index, problem)
            found.append((index, group, factor))
    if not found:
        return []

    # Read the factors as a column of their own, with a row for each.
    rows, names, factors = map(list, zip(*found, strict=True))
    cells = table.cells[rows]
    if not cells[key].dtype.is_numeric():
        cells = cells.with_columns(pl.Series(key, factors))
    # A spreadsheet writes numbers with its own decimal mark, and leaves text as it was typed.
    evidence = Evidence() if re.fullmatch(_LISTED, table.headings[key]) else table.evidence
    numbers = read_numbers({key: replace(table, cells=cells, evidence=evidence)})[key]
    return list(zip(rows, names, numbers, strict=True))


def _speaks_of_groups(table: Table, key: str, groups: list[str]) -> bool:
    """Whether a column's cells name groups, so that it is meant and a fault in it is an error."""
    if not re.fullmatch(_LISTED, table.headings[key]):
        return False
    texts = map(str, table.cells[key].drop_nulls().head(1000).to_list())
    named = re.compile(
        "|".join(rf"(?<![^\W_]){re.escape(name)}s?\b" for name in groups), re.IGNORECASE
    )
    # A group may be named by a number, which a bare speed could spell too.
    return any(named.search(text) for text in texts if not is_number(text))


def _pairs(
    table: Table, key: str, index: int, cell: object, find: Callable[[str], str | None]
) -> list[tuple[str, str]]:
    """The groups and factors in a cell, split so that all the groups are known if that can be."""
    if isinstance(cell, dict):  # from a frame
        return [(name, repr(factor)) for name, factor in cell.items() if factor is not None]
    text = "" if cell is None else str(cell)
    heading = table.headings[key]
    if text.lower() in _NOTHING:
        return []
    if not re.fullmatch(_LISTED, heading):
        named = next(filter(None, (re.fullmatch(pattern, heading) for pattern in _ONE_GROUP)))
        return [(named["group"], text.strip("xX× "))]
    if re.fullmatch(r"1([.,]0+)?", text):
        return []

    # Try each way of parting the items.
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
