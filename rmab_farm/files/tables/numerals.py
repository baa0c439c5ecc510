"""Numbers as people write them: a decimal point or comma, and thousands set apart.

One table keeps to one decimal mark. A cell such as 0,5 or 1,234.5 shows which; 1,234 does not.
"""

import re
from collections.abc import Mapping

import numpy as np
import polars as pl

from rmab_farm.errors import InputError
from rmab_farm.files.tables.cells import AmbiguousError, Table
from rmab_farm.files.tables.headers import MISSING

_GAPS = " \u00a0\u2009\u202f'’_"
_OTHER = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
_WITH_UNIT = r"^(?P<number>\P{L}*[0-9](?:[eE][+\-]?[0-9]+)?)\s*(?P<unit>[\p{L}\p{Sc}/](?:.*\D)?)$"


def _pattern(mark: str) -> str:
    grouped = "|".join(rf"[1-9][0-9]{{0,2}}(?:[{gap}][0-9]{{3}})+" for gap in (_GAPS, _OTHER[mark]))
    indian = r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if mark == "." else ""
    digits = rf"(?:[0-9]+|{grouped}{indian})(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return rf"^'?[+\-−]?(?:{digits})(?:[eE][+\-]?[0-9]+)?$"


_PATTERNS = {mark: _pattern(mark) for mark in _OTHER}


def is_number(text: str) -> bool:
    """Whether `text` is a number under either decimal mark."""
    return any(re.match(pattern, text) for pattern in _PATTERNS.values())


def is_numeric(table: Table, key: str) -> bool:
    """Whether the first cells of a column are all numbers."""
    return all(map(is_number, table.texts(key).drop_nulls().head(100)))


def is_missing(table: Table, key: str) -> pl.Series:
    """Which cells of a column are empty, or a word such as NA."""
    column = table.cells[key]
    if column.dtype.is_float():
        return pl.Series(np.isnan(column.to_numpy()))
    if column.dtype != pl.String:
        return column.is_null()
    # Nearly all cells begin with a digit, and comparing is quicker than changing case.
    suspect = column.filter((column < "0") | (column >= ":"))
    words = suspect.filter(suspect.str.to_lowercase().is_in(MISSING))
    if words.is_empty():
        return column.is_null()
    return column.is_null() | column.is_in(words.unique().to_list())


def split_units(table: Table, key: str) -> tuple[Table, pl.Series]:
    """The table with cells such as "12.5 req/s" as bare numbers, and each cell's unit or null."""
    column = table.cells[key]
    if column.dtype != pl.String or not column.str.contains(r"\D$").any():
        return table, pl.repeat(None, len(column), dtype=pl.String, eager=True)
    parts = column.str.extract_groups(_WITH_UNIT).struct.unnest()
    return table.with_column(key, parts["number"].fill_null(column)), parts["unit"]


def without_currency(column: pl.Series) -> pl.Series:
    """Text such as "-$12" or "12 €" as the bare number."""
    return column.str.replace(r"^([-−]?)\p{Sc}\s*|\s*\p{Sc}$", "$1")


def read_numbers(columns: Mapping[str, Table], *, strict: bool = True) -> dict[str, pl.Series]:
    """Each key's column, as Int64 where every cell is written whole and else as Float64.

    The tables are views of one file, and share its decimal mark. A cell that is not a finite
    number is refused, or left null if not `strict`.
    """
    texts = {
        key: _text(table, key)
        for key, table in columns.items()
        if table.cells.schema[key] == pl.String
    }
    mark = _decimal_mark(columns, texts)
    numbers = {}
    for key, table in columns.items():
        column = _parsed(texts[key], mark) if key in texts else _typed(table, key)
        stored = table.stored_numbers(key)
        if stored is not None:
            column = stored.fill_null(column)
        if np.isfinite(column.to_numpy()).all():
            numbers[key] = column
            continue
        bad = ~column.is_finite().fill_null(False)
        if strict:
            index = bad.arg_true()[0]
            other = key in texts and is_number(texts[key][index] or "") and column[index] is None
            hint = f" with a decimal {_MARK_NAMES[mark]}; check `decimal`" if other else "; fix it"
            table.refuse(key, index, f"is not a finite number{hint}")
        numbers[key] = column.set(bad, None)
    return numbers


def _text(table: Table, key: str) -> pl.Series:
    """The cells of a column that are text, and not numbers stored in a workbook."""
    column = table.cells[key]
    stored = table.stored_numbers(key)
    return column if stored is None else column.set(stored.is_not_null(), None)


def _typed(table: Table, key: str) -> pl.Series:
    column = table.cells[key]
    if column.dtype == pl.Duration:
        return column.dt.total_nanoseconds() / 1e9
    if not column.dtype.is_numeric() and column.dtype != pl.Null:
        raise InputError(
            f"{table.place}: column {table.headings[key]!r} must hold numbers, not {column.dtype}"
        )
    return _narrowest(column) if column.dtype.is_integer() else column.cast(pl.Float64)


def _narrowest(column: pl.Series) -> pl.Series:
    if column.dtype == pl.Int64:
        return column
    if column.head(100).cast(pl.Int64, strict=False).count() == column.head(100).count():
        whole = column.cast(pl.Int64, strict=False)
        if whole.count() == column.count():
            return whole
    return column.cast(pl.Float64, strict=False)


def _parsed(text: pl.Series, mark: str) -> pl.Series:
    if mark == ".":
        plain = _narrowest(text)
        if plain.count() == text.count():
            return plain
    dropped = [*_GAPS, _OTHER[mark]]
    bare = text.str.replace_many([*dropped, mark, "−"], [""] * len(dropped) + [".", "-"])
    return _narrowest(bare.set(~text.str.contains(_PATTERNS[mark]).fill_null(False), None))


def _decimal_mark(columns: Mapping[str, Table], texts: Mapping[str, pl.Series]) -> str:
    """The mark that the cells show. Raises if it matters and they show none, or both."""
    if not texts:
        return "."
    table = next(iter(columns.values()))
    if table.options.decimal:
        return table.options.decimal
    shown = table.evidence.marks
    unclear = []
    # In a workbook, or in text with semicolons or tabs, 1.234 may be from a decimal-comma locale.
    doubtful = "[.,]" if table.separator in (";", "\t") or table.sheet else ","
    for key, text in texts.items():
        if not text.str.contains("," if "." in shown else "[.,]").any():
            continue
        fits = {mark: text.str.contains(pattern) for mark, pattern in _PATTERNS.items()}
        # A cell that fits only one mark shows it.
        for mark, other in _OTHER.items():
            only = fits[mark] & ~fits[other]
            if mark not in shown and only.any():
                index = only.arg_true()[0]
                if other in shown:
                    problem = (
                        f"takes the {_MARK_NAMES[mark]} as the decimal mark, but {shown[other]} "
                        f"takes the {_MARK_NAMES[other]}; keep to one"
                    )
                    columns[key].refuse(key, index, problem)
                shown[mark] = f"{text[index]!r} in row {columns[key].cells['row'][index]}"
        # One that fits both is in doubt, until another cell settles it.
        both = fits["."] & fits[","] & text.str.contains(doubtful)
        if both.any():
            unclear.append((key, both.arg_true()[0]))
    if unclear and not shown:
        problem = (
            "is ambiguous: its mark may set off decimals or thousands; "
            "name the decimal mark with `decimal` . or `decimal` ,"
        )
        columns[unclear[0][0]].refuse(*unclear[0], problem, AmbiguousError)
    return next(iter(shown), ".")
