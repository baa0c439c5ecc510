"""Text whose columns no separator sets apart. Each layout rewrites whole lines as a table."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import polars as pl

from rmab_farm.files.tables.headers import Columns, leading

_QUOTED = r'(?:[^"\\]|\\.)*'
# The common and combined formats of Apache and nginx. Many add the time taken at the end.
_ACCESS = (
    r"^(?P<host>[\w.:%\[\]-]+),? [^\[]*\[(?P<time>\d+/\w+/\d+:[^\]]*)\] "
    rf'"(?P<method>[^"\\ ]*) ?(?P<path>[^"\\ ]*){_QUOTED}" (?P<status>\S+) (?P<bytes>\S+)'
    rf'(?: "(?P<referer>{_QUOTED})" "(?P<agent>{_QUOTED})")?(?:.* (?:\w+=)?"?(?P<last>[^" ]+)"?)?'
)


class Layout(NamedTuple):
    """What turns a block into delimited text. One with `fields` has no header."""

    rewrite: Callable[[str], str]
    fields: Sequence[str] = ()
    separator: str = ","
    log: str | None = None


def layout_of(first: str, columns: Columns) -> Layout | None:
    """The layout of a file that begins with `first`, if it has one of these."""
    return recognise(first, bool(leading(columns).position))


def recognise(first: str, by_position: bool) -> Layout | None:
    """The layout of a file that begins with `first`, if it has one of these."""
    lines = first[:10_000].strip("\n").split("\n")[:2]  # a log may begin in the middle of a line
    if any(re.match(_ACCESS, line) for line in lines):
        return Layout(_access_log, [*re.compile(_ACCESS).groupindex, ""], "\t")
    if re.fullmatch(r"-+( +-+)+ *", lines[-1]):
        spans = [found.span() for found in re.finditer("-+ *", lines[-1])]
        return Layout(partial(_ruled, spans))
    if by_position and all(re.fullmatch(r" *[-\d.e+]+( +[-\d.e+]+)+ *", line) for line in lines):
        return Layout(spaced)
    return None


def spaced(block: str) -> str:
    """Cells with blanks between them."""
    return "\n".join(",".join(line.split()) for line in block.split("\n"))


def _access_log(block: str) -> str:
    """A line that is no request has no time."""
    lines = _lines(block)
    fields = lines.str.extract_groups(_ACCESS).struct.unnest()
    unread = (lines.str.strip_chars() != "") & fields["time"].is_null()
    sent = pl.col("bytes").replace("-", "0")
    return _tabbed(fields.with_columns(sent, line=pl.when(unread).then(pl.lit("unread"))))


def _ruled(spans: list[tuple[int, int]], block: str) -> str:
    """Columns of a fixed width under a rule of dashes, as sacct prints them by default."""
    lines = _lines(block).str.replace(r"^[- ]+$", "")
    return _tabbed(pl.DataFrame({str(a): lines.str.slice(a, b - a) for a, b in spans}))


def _lines(block: str) -> pl.Series:
    return pl.Series(block.replace("\t", " ").removesuffix("\n").split("\n"))


def _tabbed(cells: pl.DataFrame) -> str:
    unquoted = cells.select(pl.all().str.replace_all('"', "'", literal=True))
    return unquoted.write_csv(separator="\t", include_header=False, quote_style="never")
