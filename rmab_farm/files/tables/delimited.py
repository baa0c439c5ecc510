"""Delimited text, a block at a time, so that a large file is never in memory whole.

The csv module defines what a file means. polars is many times faster but less forgiving, so it
takes only the blocks with one plain record on each line. Rows count as in a spreadsheet.
"""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import chain, islice
from typing import TypeVar

import numpy as np
import polars as pl

from rmab_farm._base import limits
from rmab_farm.errors import InputError

SEPARATORS = ",;\t|"
_SPACE = " \t\n\r\v\f\u00a0\u2007\u2009\u200b\u202f\u3000"
AHEAD = 3  # blocks

Types = Mapping[str, pl.DataType]
Parsed = TypeVar("Parsed")


def separators(block: str, decimal: str | None, by_position: bool) -> list[str]:
    """Those worth trying. Without headings to tell by, it is the first that most lines have."""
    if not by_position:
        absent = [each for each in SEPARATORS if each not in block]  # all read alike
        return [each for each in SEPARATORS if each not in absent[1:]]
    lines = [line for line in block.split("\n", 100)[:100] if line.strip()]
    bare = [re.sub('"[^"]*"', "", line) for line in lines]
    for separator in "\t;|,":
        if separator != decimal and 2 * sum(separator in line for line in bare) > len(bare):
            return [separator]
    return [";"]


def first_records(block: str, separator: str, count: int) -> tuple[list[int], list[list[str]]]:
    """How many lines the first 0, 1, 2… records of a block take, and those records."""
    reader = csv.reader(io.StringIO(block), delimiter=separator, skipinitialspace=True)
    lines = [0]
    records = []
    with suppress(csv.Error):  # this may be the wrong separator
        for cells in islice(reader, count):
            lines.append(reader.line_num)
            records.append(cells)
    return lines, records


def frames(
    blocks: Iterator[str],
    separator: str,
    width: int,
    picks: dict[str, int],
    row: int,
    plain: Types,
    counted: bool = False,
) -> Iterator[pl.DataFrame]:
    """For each block, `row` and the picked columns as text, without the empty rows.

    Records have at most `width` cells, and `row` of them come before the first block. Columns
    in `plain`, which may grow between blocks, come in those types wherever the whole block fits.
    If `counted`, "short" tells how many cells each record lacks.
    """
    shared = [k for k, uses in Counter(picks.values()).items() if uses > 1]

    def quickly(block: str, plain: Types) -> tuple[pl.DataFrame | None, int]:
        data = block.encode()
        count = count_lines(data)
        types = {k: plain[key] for key, k in picks.items() if key in plain and k not in shared}
        frame = _by_polars(data, count, separator, width, types) if types else None
        if frame is None and not counted:
            frame = _by_polars(data, count, separator, width, {})
        return frame, count

    parsed = parsed_ahead(blocks, quickly, plain)
    for block, (frame, count) in parsed:
        limits.ROWS.check(row + count, "too large")
        if frame is not None:
            yield picked(frame, picks, row + 1)
        else:
            more = (text for text, _ in parsed)
            frame, count = _by_csv(block, more, separator, width, picks, row)
            yield frame if counted else frame.drop("short")
        row += count


def parsed_ahead(
    blocks: Iterator[str], parse: Callable[[str, Types], Parsed], plain: Types
) -> Iterator[tuple[str, Parsed]]:
    """Each block with `parse(block, plain)`, as `plain` stands when that block's turn comes.

    The next blocks are parsed in other threads, while the present one is checked.
    """
    for block in islice(blocks, 1):  # `plain` is first learnt from this one
        yield block, parse(block, plain)
    with ThreadPoolExecutor(AHEAD) as threads:

        def begin(block: str) -> tuple[str, Types, Callable[[], Parsed]]:
            assumed = dict(plain)
            return block, assumed, threads.submit(parse, block, assumed).result

        waiting = deque(map(begin, islice(blocks, AHEAD)))
        while waiting:
            block, assumed, result = waiting.popleft()
            waiting.extend(map(begin, islice(blocks, 1)))
            yield block, result() if assumed == plain else parse(block, plain)


def count_lines(data: bytes) -> int:
    """Several times quicker than `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == 10)) + (not data.endswith(b"\n"))


def picked(frame: pl.DataFrame, picks: dict[str, int], first_row: int) -> pl.DataFrame:
    """`row` and the picked columns of the rows that are not empty. Blank text becomes null."""
    rows = pl.int_range(first_row, first_row + frame.height, dtype=pl.UInt32, eager=True)
    chosen = pl.DataFrame({"row": rows} | {key: frame.to_series(k) for key, k in picks.items()})
    chosen = tidied(chosen)
    if any(not chosen[key].has_nulls() for key in picks):
        return chosen
    return chosen.filter(
        tidied(frame).select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    )


def tidied(frame: pl.DataFrame) -> pl.DataFrame:
    """Text without the space around it, and null where nothing is left."""
    if pl.String not in frame.dtypes:
        return frame
    stripped = pl.col(pl.String).str.strip_chars(_SPACE)
    return frame.with_columns(pl.when(stripped != "").then(stripped))


def _by_polars(
    data: bytes, lines: int, separator: str, width: int, types: Mapping[int, pl.DataType]
) -> pl.DataFrame | None:
    cell = f'(?:"(?:[^"\n]|"")*"|[^"\n{separator}]*)'
    well_quoted = f"^{cell}(?:[{separator}\n]{cell})*$"
    if b'"' in data and not pl.Series([data]).cast(pl.String).str.contains(well_quoted).all():
        return None
    if lines * width > 4 * len(data) + 10**7:  # short lines would be padded out in memory
        return None
    # The spare column allows a separator at the end of a line.
    schema = {str(k): types.get(k, pl.String) for k in range(width + 1)}
    header = separator.join(schema).encode() + b"\n"
    try:
        frame = pl.read_csv(header + data, separator=separator, schema=schema)
    except pl.exceptions.PolarsError:
        return None
    plain = frame.height == lines and frame[str(width)].null_count() == lines
    return frame.drop(str(width)) if plain else None


def _by_csv(
    block: str, more: Iterable[str], separator: str, width: int, picks: dict[str, int], before: int
) -> tuple[pl.DataFrame, int]:
    """The records of a block, and their count with the empty ones. An open quote runs on."""
    fed = 0  # lines
    row = before + 1
    rows = []

    def lines() -> Iterator[str]:
        nonlocal fed
        for text in chain([block], more):
            batch = io.StringIO(text).readlines()
            fed += len(batch)
            yield from batch
        raise InputError(f"row {row}: a quotation mark is never closed; close it")

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
    try:
        for record in reader:
            _refuse_swallowed_rows(record, separator, width, row)
            cells = [cell.strip(_SPACE) for cell in record]
            if any(cells):
                rows.append((*_row(cells, width, picks, row), max(width - len(cells), 0)))
            if reader.line_num == fed:
                break
            row += 1
    except csv.Error as error:
        raise InputError(f"row {row}: {error}; is a quotation mark open?") from None
    schema = {"row": pl.UInt32} | dict.fromkeys(picks, pl.String) | {"short": pl.UInt32}
    return pl.DataFrame(rows, schema, orient="row"), row - before


def _refuse_swallowed_rows(record: Sequence[str], separator: str, width: int, row: int) -> None:
    """A cell may hold line breaks, but two stray quotation marks would hide the rows between."""
    for text in (text for cell in record if "\n" in cell for text in cell.split("\n")[1:]):
        if text.count(separator) >= width - 1 and re.search(rf"(^|[{separator}])\d", text):
            raise InputError(
                f"row {row}: a quotation mark opens a cell that takes in the row {text[:40]!r}; "
                "close or remove it"
            )


def _row(cells: Sequence[str], width: int, picks: dict[str, int], row: int) -> tuple[object, ...]:
    extra = next(filter(None, cells[width:]), None)
    if extra:
        raise InputError(
            f"row {row}: {extra[:40]!r} lies past the last of the {width} columns; "
            "put quotation marks around a cell that holds the separator"
        )
    return row, *(cells[k] or None if k < len(cells) else None for k in picks.values())
