"""The cells of a table once they are read, and errors that point at one of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NoReturn, Self

import polars as pl

from rmab_farm.errors import InputError
from rmab_farm.files.tables.options import DATE_ORDERS, TableOptions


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
        return replace(self, cells=self.cells.filter(keep)), skipped

    def with_column(self, key: str, column: pl.Series) -> Self:
        """The table with other cells under `key`."""
        return replace(self, cells=self.cells.with_columns(column.alias(key)))

    def renamed(self, key: str, new: str) -> Self:
        """The table with the column `key` under another key."""
        cells = self.cells.rename({key: new, f"{key} value": f"{new} value"}, strict=False)
        headings = {new if old == key else old: each for old, each in self.headings.items()}
        return replace(self, cells=cells, headings=headings)

    def without_repeats_of(self, key: str) -> Self:
        """The table without the other keys under which the column of `key` was found too."""
        own = self.headings[key]
        kept = {other: each for other, each in self.headings.items() if other == key or each != own}
        return replace(self, headings=kept)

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
