"""Text whose columns no separator sets apart. Each layout rewrites whole lines as a table.

In a log, blanks set the fields apart, and what is in quotes or brackets is one field. Any log's
fields can be asked for by position. Those of web servers and of HAProxy have names too.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import polars as pl

from rmab_farm.files.streams import warn
from rmab_farm.files.tables.dates import DATE_TIME
from rmab_farm.files.tables.headers import Columns, leading

_QUOTED = r'(?:[^"\\]|\\.)*'
_FIELD = rf'(?:"{_QUOTED}"|\[[^\]]*\]|\{{[^}}]*\}}|\S)+'
_DAY = r"^\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}$"
_CLOCK = r"^\d{1,2}:\d\d"
_AFTER_CLOCK = r"(?i)^(?:[ap]\.?m\.?|Z|UTC|GMT|[+-]\d\d:?\d\d)$"

# The common and combined formats of Apache and nginx. Many add the time taken at the end.
_ACCESS = (
    r"^(?P<host>[\w.:%\[\]-]+),? [^\[]*\[(?P<time>\d+/\w+/\d+:[^\]]*)\] "
    rf'"(?P<method>[^"\\ ]*) ?(?P<path>[^"\\ ]*){_QUOTED}" (?P<status>\S+) (?P<bytes>\S+)'
    rf'(?: "(?P<referer>{_QUOTED})" "(?P<agent>{_QUOTED})")?(?:.* (?:\w+=)?"?(?P<last>[^" ]+)"?)?'
)
# HAProxy's httplog and tcplog, after a prefix of syslog's or Docker's. The last timer is the total.
_HAPROXY = (
    r'^(?:\S+ +\| )?[^,;|\t"]*?\S:\d+ \[(?P<time>\d+/\w+/\d+:[^\]]*)\] '
    r"(?P<frontend>\S+?)~? (?P<backend>[^\s/]+)/(?P<server>\S+) "
    r"(?:-?\d+/){2,4}\+?(?P<total_ms>\d+) "
    r'(?:(?P<status>-?\d+) \+?\d+ )?(?:[^"]*"(?P<method>[^" ]*) ?(?P<path>[^" ]*))?'
)
# In release 0.2.0, a position in an access log counted its named fields. These had a use.
_NAMED_POSITIONS = {"time": {2}, "job": {1, 3, 4, 5, 7, 8, 9}, "size": {6, 9}}
_SAMPLE_LINES = 100
_MOST_FIELDS = 1000


class Layout(NamedTuple):
    """What turns a block into delimited text. One with `fields` has no header.

    `log` is "access", "haproxy" or "spaced" for those kinds of log.
    """

    rewrite: Callable[[str], str]
    fields: Sequence[str] = ()
    separator: str = ","
    log: str | None = None


def layout_of(first: str, columns: Columns) -> Layout | None:
    """The layout of a file that begins with the block `first`, if it has one of these."""
    top = first[:10_000].strip("\n").split("\n")[:2]  # a log may begin in the middle of a line
    positions = {key: column.position for key, column in columns.items() if column.position}
    if any(re.match(_ACCESS, line) for line in top):
        if _counts_named_fields(positions):
            return _known_log("access", _access_fields, [])
        return _known_log("access", _access_fields, list(positions.values()))
    # HAProxy's first request may come after many notices. In a table, it is only a cell's text.
    if "] " in first and pl.Series(first.split("\n")).str.contains(_HAPROXY).any():
        return _known_log("haproxy", _haproxy_fields, list(positions.values()))
    if re.fullmatch(r"-+( +-+)+ *", top[-1]):
        spans = [found.span() for found in re.finditer("-+ *", top[-1])]
        return Layout(partial(_ruled, spans))
    time_position = leading(columns).position
    if time_position:
        width = _spaced_width(first, max(positions.values()))
        if width:
            return Layout(partial(_spaced_log, width, time_position), log="spaced")
    return None


def _counts_named_fields(positions: dict[str, int]) -> bool:
    """Whether the positions asked for in an access log are all among those of release 0.2.0."""
    if not positions or any(at not in _NAMED_POSITIONS.get(k, ()) for k, at in positions.items()):
        return False
    names = list(re.compile(_ACCESS).groupindex)
    meanings = " and ".join(f"{at} is {names[at - 1]!r}" for at in positions.values())
    warn(
        "in this access log",
        f"position {meanings}; use such names, or give the time's position on the line as "
        "`time_column` (most often 4) to count all the fields",
    )
    return True


def _known_log(
    kind: str, named_fields: Callable[[pl.Series], pl.DataFrame], positions: Sequence[int]
) -> Layout:
    """A log's named fields, and under their numbers those that are asked for by position."""

    def cells(block: str) -> pl.DataFrame:
        lines = _lines(block)
        named = named_fields(lines)
        fields = lines.str.extract_all(_FIELD) if positions else lines
        numbered = {str(at): _field(fields, at) for at in positions}
        # A line that is no request has no time, and a mark that keeps it from being an empty row.
        is_request = named["time"].is_not_null()
        has_text = lines.str.strip_chars() != ""
        return named.with_columns(
            **{name: pl.when(is_request).then(column) for name, column in numbered.items()},
            **{" ": pl.when(has_text & ~is_request).then(pl.lit("unread"))},
        )

    return Layout(lambda block: _tabbed(cells(block)), cells("").columns, "\t", kind)


def _access_fields(lines: pl.Series) -> pl.DataFrame:
    fields = lines.str.extract_groups(_ACCESS).struct.unnest()
    return fields.with_columns(pl.col("bytes").replace("-", "0"))


def _haproxy_fields(lines: pl.Series) -> pl.DataFrame:
    """The frontend and the total time are also under headings that are read unasked."""
    fields = lines.str.extract_groups(_HAPROXY).struct.unnest()
    total = pl.when(pl.col("server") != "<NOSRV>").then("total_ms")  # a refusal takes no time
    return fields.with_columns(
        total.alias("total_ms"),
        total.alias("size (total_ms)"),
        pl.col("frontend").alias("class (frontend)"),
    )


def _spaced_width(first: str, last_position: int) -> int | None:
    """How many fields the lines have, if it is blanks that set them apart."""
    sample = _without_comments(pl.Series(first.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]))
    sample = sample.filter(sample.str.strip_chars() != "").str.strip_chars()
    if sample.is_empty():
        return None

    def most(lines: pl.Series) -> bool:
        return 2 * lines.sum() > len(lines)

    # A separator wins, unless it gives too few columns: a log may have a comma in its time.
    unquoted = sample.str.replace_all(rf'"{_QUOTED}"|\[[^\]]*\]', "")
    is_w3c = re.search("(?m)^#Fields:", first[:10_000])  # a tab is a blank in that format
    for separator in "" if is_w3c else "\t;|,":
        if most(unquoted.str.count_matches(separator, literal=True) >= max(last_position - 1, 1)):
            return None
    widths = sample.str.count_matches(_FIELD)
    if not most(widths > 1) or (last_position == 1 and most(sample.str.contains(DATE_TIME))):
        return None
    # Headings would stand over the wrong fields if a date and its time have one between them.
    if not re.search(r"\d", sample[0]) and most(widths > widths[0]):
        return None
    return min(max(widths), _MOST_FIELDS)


def _spaced_log(width: int, time_position: int, block: str) -> str:
    fields = _without_comments(_lines(block)).str.extract_all(_FIELD)
    cells = {str(at): _field(fields, at) for at in range(1, width + 1)}
    if time_position <= width:
        cells[str(time_position)] = _whole_time(fields, time_position)
    return _tabbed(pl.DataFrame(cells))


def _whole_time(fields: pl.Series, position: int) -> pl.Series:
    """The field at a position. If it is a date or a time of day, the other is joined to it."""
    time = _field(fields, position)
    if not time.str.contains(f"{_DAY}|{_CLOCK}").any():
        return time
    for start in range(max(position - 1, 1), position + 1):
        day, clock, after = (_field(fields, start + k) for k in range(3))
        ending = pl.when(after.str.contains(_AFTER_CLOCK)).then(after)
        joined = pl.concat_str(day, clock, ending, separator=" ", ignore_nulls=True)
        is_split = day.str.contains(_DAY) & clock.str.contains(_CLOCK)
        time = pl.select(pl.when(is_split).then(joined).otherwise(time)).to_series()
    return time


def _field(fields: pl.Series, position: int) -> pl.Series:
    """Each line's field at a position from 1, without its quotes, brackets or key."""
    field = fields.list.get(position - 1, null_on_oob=True)
    field = field.str.replace(r"^\w+=", "").str.strip_suffix(",")  # as in rt=0.25
    for opening, closing in ('""', "[]"):
        is_wrapped = field.str.starts_with(opening) & field.str.ends_with(closing)
        if is_wrapped.any():
            inner = field.str.strip_prefix(opening).str.strip_suffix(closing)
            field = inner.zip_with(is_wrapped, field)
    return field


def _without_comments(lines: pl.Series) -> pl.Series:
    return lines.str.replace("^#.*", "")


def _ruled(spans: list[tuple[int, int]], block: str) -> str:
    """Columns of a fixed width under a rule of dashes, as sacct prints them by default."""
    lines = _lines(block).str.replace(r"^[- ]+$", "")
    cells = {str(start): lines.str.slice(start, end - start) for start, end in spans}
    return _tabbed(pl.DataFrame(cells))


def _lines(block: str) -> pl.Series:
    return pl.Series(block.replace("\t", " ").removesuffix("\n").split("\n"))


def _tabbed(cells: pl.DataFrame) -> str:
    unquoted = cells.select(pl.all().str.replace_all('"', "'", literal=True))
    return unquoted.write_csv(separator="\t", include_header=False, quote_style="never")
