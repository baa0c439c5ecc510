"""What a reader must be told where a table does not say it."""

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass

from rmab_farm._base.spelling import SECONDS, unit_named
from rmab_farm.errors import InputError, one_of

DATE_ORDERS = ("dmy", "mdy", "ymd")
# The column that a user named for each key: None for the default, and "" for no such column.
Asked = Mapping[str, str | None]


@dataclass(frozen=True)
class TableOptions:
    """Settles what is ambiguous in a table. None leaves it to the evidence in the file.

    Attributes
    ----------
    encoding : str, optional
        A code page such as "cp1251", for files without a byte-order mark.
    decimal : {".", ","}, optional
        The decimal mark, which decides what 1,234 means.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year, which decides what 03/04/2026 means.
    sheet : str, optional
        The sheet of a workbook.

    Examples
    --------
    >>> import polars as pl
    >>> from rmab_farm.files.traces import read_trace
    >>> log = pl.DataFrame({"time": ["03/04/2026", "04/04/2026"]})
    >>> read_trace(log, table=TableOptions(date_order="dmy")).times.tolist()
    [0.0, 86400.0]
    """

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            one_of("`decimal`", self.decimal, ".,")
        if self.date_order is not None:
            one_of("`date_order`", self.date_order, DATE_ORDERS)
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise InputError(
                    f"unknown `encoding` {reprlib.repr(self.encoding)}; "
                    "give a name such as utf-8, cp1252 or shift_jis"
                ) from None


def asked_names(**names: object) -> Asked:
    """The arguments `KEY_column`, by key. A position becomes text."""
    for key, name in names.items():
        if isinstance(name, bool) or not isinstance(name, str | int | None):
            raise InputError(
                f"`{key}_column` must be a column's name or position, not {reprlib.repr(name)}"
            )
    return {key: None if name is None else str(name) for key, name in names.items()}


def asked_unit(word: object, argument: str = "time_unit") -> str:
    """The key in SECONDS of the unit that a user asked for."""
    return one_of(f"`{argument}`", unit_named(str(word)) or word, SECONDS)
