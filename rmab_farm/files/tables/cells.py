"""The cells of a table once they are read, the numbers in them, and errors that point at one.

Numbers are as people write them, with a decimal point or comma and thousands set apart. One table
keeps to one decimal mark. A cell such as 0,5 or 1,234.5 shows which; 1,234 does not.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NoReturn, Self

import numpy as np
import polars as pl

from rmab_farm._base import limits
from rmab_farm.errors import InputError
from rmab_farm.files.tables.headers import MISSING
from rmab_farm.files.tables.options import DATE_ORDERS, TableOptions

_GAPS = " \u00a0\u2009\u202f'’_"
_OTHER = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
_WITH_UNIT = r"^(?P<number>\P{L}*[0-9](?:[eE][+\-]?[0-9]+)?)\s*(?P<unit>[\p{L}\p{Sc}/](?:.*\D)?)$"


class AmbiguousError(InputError):
    """A cell has two meanings. An option settles it, and so may a later block of the file."""


@dataclass
class Evidence:
    """What the blocks read so far have shown about a file. All its blocks share one."""

    guessed: set[str] = field(default_factory=set)  # letters that rest on a guessed code page
    marks: dict[str, str] = field(default_factory=dict)  # decimal marks, and where each was seen
    date_orders: Sequence[str] = DATE_ORDERS  # those not ruled out
    time_kind: str | None = None
    # A reader notes here the columns that it found plain. Later blocks may come in these types,
    # which is much quicker than text. A block with a cell that does not fit still comes as text.
    plain: dict[str, pl.DataType] = field(default_factory=dict)


@dataclass(frozen=True)
class Table:
    """The wanted columns of a table, or of one block of its rows.

    `cells` has `row`, as the user sees it, and a column for each key found; blank cells are
    null. A workbook's columns mix text and numbers, so the numbers are also in "KEY value";
    its rows that share a cell with the row above are `merged`.
    `headings` spells each key as the file does, and `unused` lists the other headings. Those in
    `numeric` too have only numbers in the first rows.
    """

    place: str
    options: TableOptions
    cells: pl.DataFrame = field(default_factory=pl.DataFrame)
    headings: dict[str, str] = field(default_factory=dict)
    unused: Sequence[str] = ()
    numeric: Sequence[str] = ()
    separator: str | None = None
    sheet: str | None = None
    evidence: Evidence = field(default_factory=Evidence)
    log: str | None = None  # the kind of log, if blanks set its fields apart

    @property
    def others(self) -> dict[str, str]:
        """The headings, by key, of the columns that were kept though they have no known meaning."""
        return {key: each for key, each in self.headings.items() if key.startswith("other")}

    def where(self, index: int, key: str | None = None) -> str:
        """The file and row at a position in `cells`, and the column of `key`."""
        place = f"{self.place}: row {self.cells['row'][index]}"
        if key is None:
            return place
        guessed = self.evidence.guessed.intersection(str(self.cells[key][index]))
        note = " (read as Windows-1252; see `encoding`)" if guessed else ""
        return f"{place}, column {self.headings[key]!r}{note}"

    def refuse(
        self, key: str, index: int, problem: str, error: type[InputError] = InputError
    ) -> NoReturn:
        """Raise an error about one cell."""
        cell = self.cells[key][index]
        cell = cell.to_list() if isinstance(cell, pl.Series) else cell
        shown = "the empty cell" if cell is None else repr(str(cell)[:60])
        raise error(f"{self.where(index, key)}: {shown} {problem}")

    def refuse_any(self, key: str, bad: pl.Series, problem: str) -> None:
        """Raise an error about the first cell that is `bad`, if any is."""
        if bad.any():
            self.refuse(key, bad.arg_true()[0], problem)

    def refuse_outside(self, key: str, numbers: pl.Series, least: float = 0) -> None:
        """Raise an error about the first of a column's `numbers` that is too small or too large."""
        outside = ~numbers.is_between(least, limits.LARGEST)
        self.refuse_any(key, outside, f"is not from {least} to {limits.LARGEST}; fix it")

    def without(self, rules: Mapping[str, pl.Series]) -> tuple[Self, dict[str, int]]:
        """The rows that meet no rule, and a count of the others under the first that they meet."""
        if not rules:
            return self, {}
        keep = pl.repeat(True, self.cells.height, eager=True)
        skipped = {}
        for reason, met in rules.items():
            dropped = keep & met.fill_null(False)
            if dropped.any():
                skipped[reason] = int(dropped.sum())
                keep &= ~dropped
        return self.filtered(keep), skipped

    def filtered(self, kept: pl.Series) -> Self:
        """The rows that are `kept`."""
        return replace(self, cells=self.cells.filter(kept))

    def with_column(self, key: str, column: pl.Series) -> Self:
        """The table with other cells under `key`."""
        return replace(self, cells=self.cells.with_columns(column.alias(key)))

    def renamed(self, key: str, new: str) -> Self:
        """The table with the column `key` under the key `new`, in place of any that was there."""
        cells = self.cells.drop(new, f"{new} value", strict=False)
        cells = cells.rename({key: new, f"{key} value": f"{new} value"}, strict=False)
        headings = {new if old == key else old: each for old, each in self.headings.items()}
        return replace(self, cells=cells, headings=headings)

    def stored_numbers(self, key: str) -> pl.Series | None:
        """The cells of a column that a workbook holds as numbers, if there are any."""
        stored = self.cells.get_column(f"{key} value", default=None)
        return stored if stored is not None and stored.count() else None

    def texts(self, key: str) -> pl.Series:
        """A column of names. The number 7.0 is the name "7"."""
        column = self.cells[key]
        if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object, pl.Duration):
            raise InputError(
                f"{self.place}: column {self.headings[key]!r} must hold text, not {column.dtype}"
            )
        text = column.cast(pl.String)
        return text.str.strip_suffix(".0") if column.dtype.is_float() else text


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
        key: _unstored_text(table, key)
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


def _unstored_text(table: Table, key: str) -> pl.Series:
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
