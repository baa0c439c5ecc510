"""Date-times in their common spellings, as nanoseconds since 1970.

polars takes each cell apart and reads its clock. A column holds few distinct days, so they are
read one by one, in every order of day, month and year that the column has not ruled out.
"""

import datetime
import re

import polars as pl

from rmab_farm.files.tables.cells import AmbiguousError, Table

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_ZONE = r"(?P<zone>Z|UTC|GMT)?\s*(?P<offset>[+-](?:[01][0-9]|2[0-3])(?::?[0-5][0-9])?)?"
DATE_TIME = (
    r"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,\s]+)?"
    r"(?P<day>[0-9]{8}|[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}|[a-z]{3,9}\s+[0-9]{1,2}"
    r"|[0-9a-z]{1,9}[-/.\s]+[0-9a-z]{1,9}[-/.,\s]+(?:[0-9]{4}|[0-9]{1,2}))"
    r"(?:(?:[T_:]|[,\s]+(?:(?:at|@)\s+)?)"
    r"(?P<hour>[01]?[0-9]|2[0-3])[:.]?(?P<minute>[0-5][0-9])"
    r"(?:[:.]?(?P<second>[0-5][0-9])(?:[.,](?P<fraction>[0-9]+))?)?"
    rf"\s*(?:(?P<half>[ap])\.?m\.?)?\s*{_ZONE}(?:\s+(?P<year>[0-9]{{4}}))?)?$"
)
_ISO = r"^(?:19|20)[0-9]{2}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}:[0-5][0-9](?:\.[0-9]{1,9})?"
# What 64 bits of nanoseconds can hold.
_FIRST_YEAR = 1679
_LAST_YEAR = 2261
_SECOND = 10**9
_NOT_A_DATE = "write it as in 2026-04-03 14:30:00, or 2026-04-03 14:30:00+01:00"


def looks_like_dates(column: pl.Series) -> bool:
    """Whether a column holds date-times rather than numbers, going by its first cells."""
    if column.dtype != pl.String:
        return column.dtype in (pl.Datetime, pl.Date)
    first = column.head(10)
    grouped = first.str.contains(r"^[0-9]+(?:[.\s][0-9]{3})*(?:[.,][0-9]+)?$")
    dated = first.str.contains(DATE_TIME) | first.str.contains(r"^[0-9]+[-/][0-9]+[-/][0-9]")
    return 2 * (dated & ~grouped).sum() >= max(first.count(), 1)


def read_dates(table: Table, key: str) -> tuple[pl.Series, bool]:
    """A column's nanoseconds, and whether it has time zones. If so, they count in UTC."""
    column = table.cells[key]
    if column.dtype != pl.String:
        fits = column.dt.year().is_between(_FIRST_YEAR, _LAST_YEAR).fill_null(False)
        table.refuse_any(key, ~fits, f"is not a date from {_FIRST_YEAR} to {_LAST_YEAR}; fix it")
        return column.dt.epoch("ns"), bool(getattr(column.dtype, "time_zone", None))
    for zone in ("", "Z"):  # much the commonest spellings, and several times quicker this way
        if column.str.contains(f"{_ISO}{zone}$").all():
            plain = column.str.replace("T", " ", literal=True).str.strip_suffix("Z")
            stamps = plain.str.to_datetime("%F %T%.f", time_unit="ns", strict=False, cache=False)
            if not stamps.has_nulls():
                return stamps.dt.epoch("ns"), bool(zone)
    parts = _parts(column.to_frame("cell"))
    table.refuse_any(key, parts["clock"].is_null(), f"is not a date-time; {_NOT_A_DATE}")
    zoned = parts["zoned"][0]
    problem = f"has {'no' if zoned else 'a'} time zone, unlike the first row; give all one, or none"
    table.refuse_any(key, parts["zoned"] != zoned, problem)
    return _days(table, key, parts["day"]) * (86_400 * _SECOND) + parts["clock"], zoned


def _parts(cells: pl.DataFrame) -> pl.DataFrame:
    """The day as text, the nanoseconds into it (null for a bad cell), and whether it is zoned."""

    def number(text: pl.Expr) -> pl.Expr:
        return text.cast(pl.Int64).fill_null(0)

    # The hour, from 0 to 23.
    hour = number(pl.col("hour"))
    half = pl.col("half")
    afternoon = half.is_in(["p", "P"]).cast(pl.Int64)
    hours = pl.when(half.is_null()).then(hour).when(hour <= 12).then(hour % 12 + 12 * afternoon)

    # The minutes that the zone is ahead of UTC.
    offset = pl.col("offset")
    hhmm = number(offset.str.replace(":", "").str.pad_end(5, "0"))
    ahead = hhmm.sign() * (hhmm.abs() // 100 * 60 + hhmm.abs() % 100)

    seconds = (hours * 60 + number(pl.col("minute")) - ahead) * 60 + number(pl.col("second"))
    nanoseconds = number(pl.col("fraction").str.slice(0, 9).str.pad_end(9, "0"))
    return (
        cells.select(pl.col("cell").str.extract_groups(DATE_TIME))
        .unnest("cell")
        .select(
            day=pl.concat_str("day", "year", separator=" ", ignore_nulls=True),
            clock=pl.when(pl.col("day").is_not_null()).then(seconds * _SECOND + nanoseconds),
            zoned=pl.col("zone").is_not_null() | offset.is_not_null(),
        )
    )


def _days(table: Table, key: str, texts: pl.Series) -> pl.Series:
    """Days since 1970, in the one order that fits the whole column."""
    distinct = texts.unique(maintain_order=True)
    told = table.options.date_order
    orders = [told] if told else table.evidence.date_orders

    # Read each day in every order, and drop an order once it fails.
    readings: dict[str, list[int]] = {order: [] for order in orders}
    for text in distinct:
        days = {order: _day(text, order, bool(told)) for order in readings}
        readings = {order: read for order, read in readings.items() if days[order] is not None}
        if not readings:
            how = f"in `date_order` {told}" if told else "in the order of the rows above it"
            table.refuse_any(key, texts == text, f"is not a date {how}; {_NOT_A_DATE}")
        for order, read in readings.items():
            read.append(days[order] or 0)
    table.evidence.date_orders = list(readings)

    # The orders that are left must agree.
    for text, *meanings in zip(distinct, *readings.values(), strict=True):
        if len(set(meanings)) > 1:
            options = " or ".join(f"`date_order` {order}" for order in readings)
            problem = f"is ambiguous: the order of day, month and year is not clear; give {options}"
            table.refuse(key, (texts == text).arg_true()[0], problem, AmbiguousError)
    return texts.replace_strict(distinct, next(iter(readings.values())), return_dtype=pl.Int64)


def _day(text: str, order: str, told: bool) -> int | None:
    """Days since 1970, or None. A leading year or a month's name overrules `order`."""
    words = re.findall(r"[0-9]+|[a-z]+", re.sub(r"(?<=[0-9])(st|nd|rd|th)\b", "", text.lower()))
    if len(words) == 1:
        words = [text[:4], text[4:6], text[6:]]
    if len(words) != 3:
        return None
    if len(words[0]) == 4 and words[0].isdigit():
        order = "ymd"
    elif words[0].isalpha():
        order = "mdy"
    elif words[1].isalpha() and not (told and order == "ymd"):
        order = "dmy"
    day, month, year = (words[order.index(part)] for part in "dmy")
    named = [k for k, name in enumerate(_MONTHS, 1) if len(month) > 2 and name.startswith(month)]
    try:
        date = datetime.date(_full_year(year), named[0] if named else int(month), int(day))
    except (ValueError, OverflowError):
        return None
    fits = _FIRST_YEAR <= date.year <= _LAST_YEAR
    return (date - datetime.date(1970, 1, 1)).days if fits else None


def _full_year(year: str) -> int:
    if len(year) != 2:
        return int(year)
    return int(year) + (2000 if int(year) < 69 else 1900)
