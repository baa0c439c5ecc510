"""The one table reader: delimited text, access logs, JSON Lines, Parquet, Excel and frames.

The content decides the format. Only the wanted columns are kept, and they come a block of rows
at a time, so that the text of a long trace is never in memory whole. Text stays text here;
`cells` and `dates` read it.
"""

import io
import json
import os
import re
import reprlib
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, Protocol, TypeGuard

import polars as pl

from rmab_farm._base import limits
from rmab_farm.errors import InputError
from rmab_farm.files.archives import read_members
from rmab_farm.files.streams import (
    FilePath,
    Stream,
    Text,
    at,
    damaged,
    is_stream,
    name_parts,
    opened,
    place_of,
)
from rmab_farm.files.tables import delimited, json_tables, layouts, workbooks
from rmab_farm.files.tables.cells import Table
from rmab_farm.files.tables.headers import (
    SAMPLE_ROWS,
    TITLE_ROWS,
    Columns,
    Header,
    NoRowsError,
    find_header,
    leading,
)
from rmab_farm.files.tables.options import TableOptions


class PandasFrame(Protocol):
    """Stands for pandas.DataFrame in signatures."""

    @property
    def iloc(self) -> Any: ...


Frame = pl.DataFrame | pl.LazyFrame | PandasFrame
Source = FilePath | Stream | Frame
# A table without its cells, its header, and the cells of each block.
_Parsed = tuple[Table, Header, Iterable[pl.DataFrame]]

BLOCK_CHARACTERS = 2**22
BLOCK_ROWS = 2**18
LONG_TABLE = 10**6  # rows, past which it pays to count the lines before keeping any more
_PARQUET = b"PAR1"


def read_table(
    source: Source,
    columns: Columns,
    options: TableOptions,
    limit: limits.Limit,
    argument: str = "source",
    check: Callable[[Table], None] | None = None,
    *,
    series: bool = False,
) -> Table:
    """The `columns` of one table that has at most `limit` rows. `argument` names the source.

    `check` sees each block as it comes, and may refuse it. A table of `series` over time may also
    be one JSON document.
    """
    blocks: list[Table] = []
    rows = 0
    for block in read_blocks(source, columns, options, limit, argument, series=series):
        if blocks and block.place != blocks[0].place:
            raise InputError(
                f"one table is wanted, but there are {blocks[0].place} and {block.place}; "
                "unpack the one that is meant"
            )
        if check:
            check(block)
        if block.separator and rows <= LONG_TABLE < rows + block.cells.height:
            _check_lines(source)
        rows += block.cells.height
        blocks.append(block)
    return replace(blocks[0], cells=pl.concat(block.cells for block in blocks))


def read_blocks(
    source: Source,
    columns: Columns,
    options: TableOptions,
    limit: limits.Limit = limits.ROWS,
    argument: str = "source",
    layout: layouts.Layout | None = None,
    *,
    series: bool = False,
) -> Iterator[Table]:
    """`read_table`, a block at a time, and for each table in an archive. No block is empty.

    A `layout` is for a text format that its content does not show.
    """
    if not isinstance(options, TableOptions):
        raise InputError(f"`table` must be a TableOptions, not {reprlib.repr(options)}")

    def read_file(place: str, stream: io.BufferedReader) -> Iterator[Table]:
        table = Table(place, options)
        return _blocks(_parse(table, stream, columns, limit, layout, series), limit)

    if _is_frame(source):
        if layout:
            raise InputError("`format` is for files, and this is a frame; leave it out")
        place = "the frame"
        with at(place):
            header, cells = _read_frame(source, columns, limit)
            yield from _some(_blocks((Table(place, options), header, [cells]), limit))
    elif isinstance(source, str | os.PathLike) or is_stream(source):
        with opened(source, limits.TABLE_BYTES) as stream:
            yield from _some(read_members(place_of(source), stream, read_file))
    else:
        raise InputError(
            f"`{argument}` must be a path, an open file, or a polars or pandas frame, "
            f"not {reprlib.repr(source)}"
        )


def _check_lines(source: Source) -> None:
    """Refuse a file of too many lines. Counting them is many times quicker than reading them."""

    def count(place: str, stream: io.BufferedReader) -> Iterator[None]:
        lines = 0
        for data in iter(lambda: stream.read(BLOCK_CHARACTERS), b""):
            lines += delimited.count_lines(data) - (not data.endswith(b"\n"))
            limits.ROWS.check_so_far(lines, "too large")
        yield

    if isinstance(source, str | os.PathLike) and Path(source).is_file():  # a pipe is read once
        with opened(source, limits.TABLE_BYTES) as stream:
            list(read_members(place_of(source), stream, count))


def _some(blocks: Iterator[Table]) -> Iterator[Table]:
    first = next(blocks, None)
    if first is None:
        raise NoRowsError("the table has no rows of data")
    return chain([first], blocks)


def _blocks(parsed: _Parsed, limit: limits.Limit) -> Iterator[Table]:
    table, header, blocks = parsed
    picks = header.picks()
    others = {k: cell.strip() for k, cell in enumerate(header.cells) if k not in picks.values()}
    table = replace(
        table,
        headings={key: header.cells[k].strip() for key, k in picks.items()},
        unused=list(others.values()),
        numeric=[heading for k, heading in others.items() if header.holds_amounts(k)],
    )
    height = 0
    for block in blocks:
        height += block.height
        limit.check(height, "too large")
        for cells in block.iter_slices(BLOCK_ROWS):
            yield replace(table, cells=cells)


def _parse(
    table: Table,
    stream: io.BufferedReader,
    columns: Columns,
    limit: limits.Limit,
    layout: layouts.Layout | None,
    series: bool,
) -> _Parsed:
    place = table.place
    magic = stream.peek()[:4]
    if magic == _PARQUET and not layout:
        # From a plain file, polars reads the wanted columns alone.
        plain = place.lower().endswith(".parquet") and os.path.isfile(place)  # noqa: PTH113
        file = Path(place).resolve() if plain else io.BytesIO(stream.read())
        with damaged("Parquet file", pl.exceptions.PolarsError):
            header, cells = _read_frame(pl.scan_parquet(file, glob=False), columns, limit, 1)
        return table, header, [cells]
    if magic in workbooks.MAGIC and not layout:
        sheet, header, cells = workbooks.read(stream, columns, table.options.sheet)
        return replace(table, place=f"{place}, sheet {sheet!r}", sheet=sheet), header, [cells]
    text = Text(stream, table.options.encoding)
    table.evidence.guessed = text.guessed
    texts = _texts(text)
    first = next(texts, "")
    named_json = name_parts(Path(place))[1] in (".jsonl", ".ndjson")
    if not layout and (named_json or re.match(r"\s*(\[\s*)?\{", first)):
        if table.options.decimal == ",":  # meant for another file, since JSON has only the point
            table = replace(table, options=replace(table.options, decimal=None))
        if series and json_tables.is_document(first):
            frame = json_tables.read_document(place, chain([first], texts))
            header, cells = _read_frame(frame, columns, limit, 1)
            return table, header, [cells]
        return _from_json_lines(table, first, texts, columns)
    layout = layout or layouts.layout_of(first, columns)
    if layout:
        return _from_layout(table, map(layout.rewrite, chain([first], texts)), columns, layout)
    return _from_delimited(table, first, texts, columns)


def _texts(text: Text) -> Iterator[str]:
    """The first block is short, as it shows which columns the others may read the quick way."""
    block = text.read(min(BLOCK_CHARACTERS, 2**18))
    while block:
        yield block
        block = text.read(BLOCK_CHARACTERS)


def _from_layout(
    table: Table, texts: Iterator[str], columns: Columns, layout: layouts.Layout
) -> _Parsed:
    decimal = "." if layout.fields else table.options.decimal or "."  # programs write these
    table = replace(table, options=replace(table.options, decimal=decimal), log=layout.log)
    if not layout.fields:
        return _from_delimited(table, next(texts), texts, columns)
    header = Header(layout.fields, columns)
    width = len(layout.fields)
    return table, header, delimited.frames(texts, layout.separator, width, header.picks(), 0, {})


def _from_delimited(table: Table, first: str, texts: Iterator[str], columns: Columns) -> _Parsed:
    # Take the separator that gives the best header.
    by_position = bool(leading(columns).position)
    candidates = []
    for separator in delimited.separators(first, table.options.decimal, by_position):
        lines, rows = delimited.first_records(first, separator, TITLE_ROWS)
        header, row = find_header(rows, columns)
        candidates.append((header, row, lines[row], separator))
    if all(header.missing() for header, *_ in candidates):  # the message should list real cells
        candidates = [each for each in candidates if len(each[0].cells) > 1] or candidates
    header, row, line, separator = max(candidates, key=lambda each: each[0].merit())
    header.refuse_data()
    if len(header.cells) > 1:
        table = replace(table, separator=separator)
    else:
        separator = ";"  # with one column, a comma is part of the cell

    # The rows come after the header's last line.
    body = filter(None, chain(first.split("\n", line)[line:], texts))
    width = len(header.cells)
    plain = table.evidence.plain
    counted = any(column.counted for column in columns.values())
    cells = delimited.frames(body, separator, width, header.picks(), row, plain, counted)
    return table, header, cells


def _from_json_lines(table: Table, first: str, texts: Iterator[str], columns: Columns) -> _Parsed:
    records = json_tables.first_records(first)
    keys = list({key: None for record in records for key in record})
    header = Header(keys, columns, [list(map(each.get, keys)) for each in records[:SAMPLE_ROWS]])
    cells = json_tables.frames(chain([first], texts), keys, header.picks(), table.evidence.plain)
    return table, header, cells


def _is_frame(source: object) -> TypeGuard[Frame]:
    """Whether `source` is a frame of polars or of pandas. Who has the latter has imported it."""
    theirs = getattr(sys.modules.get("pandas"), "DataFrame", pl.DataFrame)
    return isinstance(source, (pl.DataFrame, pl.LazyFrame, theirs))


def _read_frame(
    source: Frame, columns: Columns, limit: limits.Limit, first_row: int = 0
) -> tuple[Header, pl.DataFrame]:
    """A frame's header and its wanted cells. Its rows count from 0, as when it is indexed."""
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        frame = source.lazy()
        names = source.collect_schema().names()
    else:
        frame, names = _from_pandas(source)
    top = frame.head(SAMPLE_ROWS).collect()
    readable = (c if c.dtype.is_numeric() or c.dtype == pl.String else c.is_null() for c in top)
    header = Header(names, columns, list(zip(*readable, strict=True)))
    picks = header.picks()
    limit.check(frame.select(pl.len()).collect().item(), "too large")
    wanted = frame.select(pl.nth(k).alias(key) for key, k in picks.items())
    wanted = wanted.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))
    cells = delimited.tidied(wanted.collect()).with_row_index("row", first_row)
    if all(cells[key].has_nulls() for key in picks):  # only then can a row be empty
        cells = cells[delimited.picked(frame.collect(), {}, 0)["row"]]
    return header, cells


def _from_pandas(frame: Any) -> tuple[pl.LazyFrame, list[str]]:
    """The columns by position, and their names. An index with a name, or of times, is one."""
    columns = [(str(name), column) for name, column in frame.items()]
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level).to_series()
        name = "time" if name is None and values.dtype.kind in "mM" else name
        if name is not None and name not in frame.columns:
            columns.append((str(name), values))
    converted = {str(k): _series(column) for k, (_, column) in enumerate(columns)}
    return pl.LazyFrame(converted), [name for name, _ in columns]


def _series(column: Any) -> pl.Series:
    """As text, if the column mixes types or polars would need pyarrow for it."""
    if column.dtype != object:
        with suppress(ImportError, TypeError, ValueError, pl.exceptions.PolarsError):
            return pl.Series(pl.from_pandas(column))
    cells = zip(column, column.isna(), strict=True)
    return pl.Series([None if missing else _text(cell) for cell, missing in cells], dtype=pl.String)


def _text(cell: Any) -> str:
    cell = cell.tolist() if hasattr(cell, "tolist") else cell
    return (
        json.dumps(cell, default=str, ensure_ascii=False)
        if isinstance(cell, list | tuple | dict)
        else str(cell)
    )
