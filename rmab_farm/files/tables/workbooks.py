"""Excel workbooks. A sheet is found by its columns."""

import io
import re
import zipfile
import zlib
from typing import Any
from xml.etree import ElementTree

import polars as pl

from rmab_farm._base import limits
from rmab_farm.errors import InputError, import_extra, one_of
from rmab_farm.files.streams import ZIP, damaged
from rmab_farm.files.tables.delimited import picked
from rmab_farm.files.tables.headers import TITLE_ROWS, Columns, Header, find_header

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
MAGIC = ZIP, _OLD_EXCEL
_CELL_COLUMN = re.compile(rb"""\sr=["']([A-Za-z]+)\d""")
_CELL_ROW = re.compile(rb"""\sr=["'][A-Za-z]*(\d{1,30})""")
_MERGE = re.compile(rb"""mergeCell ref=["'][A-Z]+(\d{1,7}):[A-Z]+(\d{1,7})""")
_UNCOMPUTED = re.compile(rb'<c (r="\w+"(?: s="\d+")?)><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OSError)


def read(
    stream: io.BufferedReader, columns: Columns, sheet: str | None
) -> tuple[str, Header, pl.DataFrame]:
    """The name, header and cells of `sheet`, or of the one sheet that has the `columns`."""
    unpacked = _unpacked(stream)
    fastexcel = import_extra("fastexcel", "excel")
    with damaged("workbook", fastexcel.FastExcelError, pl.exceptions.PolarsError):
        book = fastexcel.read_excel(unpacked)
        names = book.sheet_names if sheet is None else [one_of("`sheet`", sheet, book.sheet_names)]
        found = {name: _header(book, name, columns) for name in names}
        fitting = [name for name, (header, _) in found.items() if not header.missing()]
        if len(fitting) > 1:
            raise InputError(
                f"the sheets {', '.join(map(repr, fitting))} all have the columns; "
                "pick one with `sheet`"
            )
        if not found:
            raise InputError("the workbook has no sheets")
        name = max(found, key=lambda name: found[name][0].merit())
        header, row = found[name]
        header.refuse_data()
        cells = _cells(book, name, header.picks(), row)
    return name, header, cells.with_columns(merged=_merged(unpacked, name, cells["row"]))


def _sheet(book: Any, name: str, kind: str, rows: int | None = None) -> pl.DataFrame:
    sheet = book.load_sheet(name, header_row=None, skip_rows=0, n_rows=rows, dtypes=kind)
    return sheet.to_polars()  # type: ignore[no-any-return]


def _header(book: Any, name: str, columns: Columns) -> tuple[Header, int]:
    top = _sheet(book, name, "string", TITLE_ROWS).fill_null("").rows()
    return find_header(top, columns)


def _cells(book: Any, name: str, picks: dict[str, int], header_row: int) -> pl.DataFrame:
    # A time of day is stored as one on the day before the calendar starts.
    clocks = pl.all().str.strip_prefix("1899-12-31 ")
    cells = picked(_sheet(book, name, "string")[header_row:].select(clocks), picks, header_row + 1)
    # As text, numbers are rounded; as numbers, text is parsed. Only numbers have a truth value.
    numbers = _sheet(book, name, "float")[cells["row"] - 1]
    truths = _sheet(book, name, "boolean")[cells["row"] - 1]
    return cells.with_columns(
        pl.when(truths.to_series(k).is_not_null() & ~pl.col(key).is_in(["true", "false"]))
        .then(numbers.to_series(k))
        .alias(f"{key} value")
        for key, k in picks.items()
    )


def _merged(workbook: bytes, sheet: str, rows: pl.Series) -> pl.Series:
    """Which rows have a cell that is merged with the one above, and so reads as empty."""
    with (
        damaged("workbook", LookupError, ValueError, ElementTree.ParseError),
        zipfile.ZipFile(io.BytesIO(workbook)) as parts,
    ):
        # The workbook names a link for each sheet, and the link names the sheet's file.
        book = ElementTree.fromstring(parts.read("xl/workbook.xml"))
        links = ElementTree.fromstring(parts.read("xl/_rels/workbook.xml.rels"))
        entries = {each.get("name"): each.attrib for each in book.iterfind("{*}sheets/{*}sheet")}
        link = {key.rpartition("}")[2]: value for key, value in entries[sheet].items()}["id"]
        path = {each.get("Id"): each.attrib["Target"] for each in links}[link]
        ranges = _MERGE.findall(parts.read("xl/" + path.removeprefix("/").removeprefix("xl/")))
    # A row is covered if more ranges start above it than end above it.
    tops = pl.Series(sorted(int(top) for top, _ in ranges), dtype=rows.dtype)
    bottoms = pl.Series(sorted(int(bottom) for _, bottom in ranges), dtype=rows.dtype)
    return tops.search_sorted(rows, "left") > bottoms.search_sorted(rows, "left")


def _unpacked(stream: io.BufferedReader) -> bytes:
    """The workbook, checked against the limits, with cells that have no value turned into text.

    fastexcel would read errors such as #N/A, and formulas that were never computed, as empty.
    """
    other_format = "this is no .xlsx workbook; save it as .xlsx with no password"
    if stream.peek().startswith(_OLD_EXCEL):
        raise InputError(other_format)
    result = io.BytesIO()
    with (
        damaged("workbook", *_ZIP_ERRORS),
        zipfile.ZipFile(stream) as source,
        zipfile.ZipFile(result, "w") as target,
    ):
        if "xl/workbook.xml" not in source.namelist():
            raise InputError(other_format)
        limits.WORKBOOK_BYTES.check(sum(part.file_size for part in source.infolist()), "too large")
        for name in dict.fromkeys(source.namelist()):
            with source.open(name) as file:
                part = file.read(source.getinfo(name).file_size)
            if b"sheetData" in part:
                _check_extent(part)
                part = part.replace(b' t="e"', b' t="str"')
                part = _UNCOMPUTED.sub(rb'<c \1 t="str"><v>(formula not computed)</v></c>', part)
            target.writestr(name, part)
    return result.getvalue()


def _check_extent(sheet: bytes) -> None:
    """A sheet is loaded as a full rectangle, so one far cell could take all the memory."""
    labels = {label.upper() for label in set(_CELL_COLUMN.findall(sheet))}
    last = max(labels, key=lambda label: (len(label), label), default=b"A")[:10]
    width = sum((letter - ord("@")) * 26**k for k, letter in enumerate(reversed(last)))
    height = max(map(int, set(_CELL_ROW.findall(sheet))), default=1)
    limits.SHEET_CELLS.check(width * height, "too large", "delete the far cells, or save as CSV")
