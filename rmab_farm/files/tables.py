"""The one table reader: delimited text, JSON Lines, Parquet, Excel and polars frames.

The content decides the format, not the suffix. Only the wanted columns are kept. Text stays
text here; `numerals` and `dates` read it once the whole column can be seen.
"""

import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NoReturn

import polars as pl

from rmab_farm import limits
from rmab_farm.errors import InputError
from rmab_farm.files import delimited, json_lines, workbooks
from rmab_farm.files.headers import TITLE_ROWS, Columns, Header
from rmab_farm.files.options import TableOptions
from rmab_farm.files.streams import FilePath, Text, as_path, at, first_line, name_parts, opened

Source = FilePath | pl.DataFrame

BLOCK = 2**22  # characters of text parsed at a time
SLICE = 2**18  # rows worked on at a time, where the work copies their text


@dataclass(frozen=True)
class Table:
    """The wanted columns of a table.

    `cells` has `row`, as the user sees it, and a column for each key found; blank cells are
    null. A workbook's columns mix text and numbers, so the numbers are also in "KEY value".
    `headings` spells each key as the file does, and `unused` lists the other headings.
    """

    place: str
    cells: pl.DataFrame
    headings: dict[str, str]
    options: TableOptions
    unused: Sequence[str] = ()
    separator: str | None = None
    sheet: str | None = None
    guessed: set[str] = field(default_factory=set)

    def where(self, index: int, key: str | None = None) -> str:
        """The file and row at a position in `cells`, and the column of `key`."""
        place = f"{self.place}: row {self.cells['row'][index]}"
        if key is None:
            return place
        guessed = self.guessed.intersection(str(self.cells[key][index]))
        note = " (read as Windows-1252; see --encoding)" if guessed else ""
        return f"{place}, column {self.headings[key]!r}{note}"

    def refuse(self, key: str, index: int, problem: str) -> NoReturn:
        """Raise an error about one cell."""
        cell = self.cells[key][index]
        shown = "the empty cell" if cell is None else repr(str(cell)[:60])
        raise InputError(f"{self.where(index, key)}: {shown} {problem}")

    def refuse_any(self, key: str, bad: pl.Series, problem: str) -> None:
        """Raise an error about the first cell that is `bad`, if any is."""
        if bad.any():
            self.refuse(key, bad.arg_true()[0], problem)

    def slices(self) -> Iterator[slice]:
        """The positions in `cells`, a slice at a time."""
        return (slice(start, start + SLICE) for start in range(0, self.cells.height, SLICE))

    def stored_numbers(self, key: str) -> pl.Series | None:
        """The cells of a column that a workbook holds as numbers, if there are any."""
        stored = self.cells.get_column(f"{key} value", default=None)
        return stored if stored is not None and stored.count() else None

    def texts(self, key: str) -> pl.Series:
        """A column of names. The number 7.0 is the name "7"."""
        column = self.cells[key]
        if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object):
            raise InputError(f"{self.place}: column {self.headings[key]!r} must hold names")
        text = column.cast(pl.String)
        return text.str.strip_suffix(".0") if column.dtype.is_float() else text


def name_finder(names: Iterable[str]) -> Callable[[str], str | None]:
    """Finds the name that a cell means, through what saving does to it: "7.0" for "7", say."""

    def plain(name: str) -> str:
        return re.sub(r"^(\d+)[.,]0+$", r"\1", unicodedata.normalize("NFKC", name).strip())

    exact = {name: name for name in names}
    alike: dict[str, str | None] = {}
    for name in exact:
        alike[plain(name)] = None if plain(name) in alike else name
    return lambda cell: exact.get(cell) or alike.get(plain(cell))


def read_table(
    source: Source, columns: Columns, options: TableOptions, limit: limits.Limit = limits.ROWS
) -> Table:
    """The `columns` of a file or frame that has at most `limit` rows."""
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        with at("the frame"):
            # A frame's rows count from 0, as they do when it is indexed.
            return _from_frame("the frame", source.lazy(), columns, options, limit, first_row=0)
    path = as_path(source)
    with opened(path, limits.TABLE_BYTES) as stream:
        magic = stream.peek()[:4]
        if magic == b"PAR1":
            with _damaged_parquet():
                frame = pl.scan_parquet(io.BytesIO(stream.read()))
                return _from_frame(str(path), frame, columns, options, limit, first_row=1)
        if magic in workbooks.MAGIC:
            sheet, header, cells = workbooks.read(stream, columns, options.sheet)
            table = _table(f"{path}, sheet {sheet!r}", header, [cells], options, limit)
            return replace(table, sheet=sheet)
        text = Text(stream, options.encoding)
        blocks = iter(partial(text.read, BLOCK), "")
        first = next(blocks, "")
        if re.match(r"\s*\[\s*\{", first):
            raise InputError("this is a JSON array; save it as JSON Lines, one object to a line")
        is_json = re.match(r"\s*\{", first) or name_parts(path)[1] in (".jsonl", ".ndjson")
        read = _from_json_lines if is_json else _from_delimited
        return replace(read(path, first, blocks, columns, options, limit), guessed=text.guessed)


def read_headless(
    path: Path,
    names: Sequence[str],
    columns: Columns,
    options: TableOptions,
    as_csv: Callable[[str], str],
) -> Table:
    """The `columns` of a text format whose fields are `names`. `as_csv` rewrites a block."""
    with opened(path, limits.TABLE_BYTES) as stream:
        header = Header(names, columns)
        blocks = map(as_csv, iter(partial(Text(stream, options.encoding).read, BLOCK), ""))
        frames = delimited.frames(blocks, ",", len(names), header.picks())
        return _table(str(path), header, frames, TableOptions(decimal="."), limits.ROWS)


def _table(
    place: str,
    header: Header,
    frames: Iterable[pl.DataFrame],
    options: TableOptions,
    limit: limits.Limit,
) -> Table:
    picks, parts, height = header.picks(), [], 0
    for frame in frames:
        parts.append(frame)
        limit.check(height := height + frame.height, "too large")
    if not height:
        raise InputError("the table has no rows of data")
    headings = {key: header.cells[k].strip() for key, k in picks.items()}
    unused = [cell.strip() for k, cell in enumerate(header.cells) if k not in picks.values()]
    return Table(place, pl.concat(parts, rechunk=False), headings, options, unused)


def _from_frame(
    place: str,
    frame: pl.LazyFrame,
    columns: Columns,
    options: TableOptions,
    limit: limits.Limit,
    first_row: int,
) -> Table:
    header = Header(frame.collect_schema().names(), columns)
    picks = header.picks()
    limit.check(frame.select(pl.len()).collect().item(), "too large")
    frame = frame.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))
    wanted = frame.select(pl.nth(k).alias(key) for key, k in picks.items()).collect()
    cells = delimited.tidied(wanted).with_row_index("row", first_row)
    if all(cells[key].has_nulls() for key in picks):  # only then can a row be empty
        cells = delimited.picked(frame.collect(), picks, first_row)
    return _table(place, header, [cells], options, limit)


def _from_delimited(
    path: Path,
    first: str,
    blocks: Iterator[str],
    columns: Columns,
    options: TableOptions,
    limit: limits.Limit,
) -> Table:
    candidates = [
        (Header(cells, columns), line, separator)
        for separator in delimited.SEPARATORS
        for line, cells in delimited.first_records(first, separator, TITLE_ROWS)
        if any(map(str.strip, cells))
    ]
    nothing = (Header([], columns), 0, ",")
    header, line, separator = max(candidates, key=lambda each: each[0].merit(), default=nothing)
    if lone := len(header.cells) == 1:
        separator = ";"  # with one column, a comma is part of the cell
    body = filter(None, chain(first.split("\n", line)[line:], blocks))
    frames = delimited.frames(body, separator, len(header.cells), header.picks(), line)
    table = _table(str(path), header, frames, options, limit)
    return replace(table, separator=None if lone else separator)


def _from_json_lines(
    path: Path,
    first: str,
    blocks: Iterator[str],
    columns: Columns,
    options: TableOptions,
    limit: limits.Limit,
) -> Table:
    header = Header(json_lines.keys(first), columns)
    names = {key: header.cells[k] for key, k in header.picks().items()}
    frames = json_lines.frames(chain([first], blocks), names)
    if options.decimal == ",":  # meant for another file, since JSON has only the point
        options = replace(options, decimal=None)
    return _table(str(path), header, frames, options, limit)


@contextmanager
def _damaged_parquet() -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise InputError(f"the Parquet file is damaged: {first_line(error)}") from None
