"""polars and pandas frames. pandas is never imported here: who has such a frame has done so."""

import json
import sys
from contextlib import suppress
from typing import Any, Protocol, TypeGuard

import polars as pl

from rmab_farm._base import limits
from rmab_farm.files.tables.delimited import picked, tidied
from rmab_farm.files.tables.headers import SAMPLE_ROWS, Columns, Header


class PandasFrame(Protocol):
    """Stands for pandas.DataFrame in signatures."""

    @property
    def iloc(self) -> Any: ...


Frame = pl.DataFrame | pl.LazyFrame | PandasFrame


def is_frame(source: object) -> TypeGuard[Frame]:
    """Whether `source` is a frame of polars or of pandas."""
    theirs = getattr(sys.modules.get("pandas"), "DataFrame", pl.DataFrame)
    return isinstance(source, (pl.DataFrame, pl.LazyFrame, theirs))


def read(
    source: Frame, columns: Columns, limit: limits.Limit, first_row: int = 0
) -> tuple[Header, pl.DataFrame]:
    """A frame's header and its wanted cells. Its rows count from 0, as when it is indexed."""
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        frame, names = source.lazy(), source.collect_schema().names()
    else:
        frame, names = _from_pandas(source)
    top = frame.head(SAMPLE_ROWS).collect()
    readable = (c if c.dtype.is_numeric() or c.dtype == pl.String else c.is_null() for c in top)
    header = Header(names, columns, list(zip(*readable, strict=True)))
    picks = header.picks()
    limit.check(frame.select(pl.len()).collect().item(), "too large")
    wanted = frame.select(pl.nth(k).alias(key) for key, k in picks.items())
    wanted = wanted.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))
    cells = tidied(wanted.collect()).with_row_index("row", first_row)
    if all(cells[key].has_nulls() for key in picks):  # only then can a row be empty
        cells = cells[picked(frame.collect(), {}, 0)["row"]]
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
