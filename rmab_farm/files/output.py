"""Writing files: whole or not at all, and never over an input."""

from __future__ import annotations

import io
import os
import shutil
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from rmab_farm.errors import InputError
from rmab_farm.files.streams import FilePath, as_path

if TYPE_CHECKING:
    import polars as pl


def write_atomically(path: FilePath, data: bytes | str) -> None:
    """Write `data` (text as UTF-8), so that `path` holds its old content or all of the new."""
    given = as_path(path)
    content = data.encode(errors="replace") if isinstance(data, str) else data
    try:
        if given.exists() and not given.is_file():
            given.write_bytes(content)  # a pipe or a device must not be replaced
        else:
            _replace(Path(os.path.realpath(given)), content)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None


def check_output(output: FilePath, inputs: Iterable[FilePath]) -> None:
    """Raise, before any work is done, if `output` is an input or has no place to be written."""
    for source in inputs:
        with suppress(OSError):  # what does not exist cannot be overwritten
            if as_path(output).samefile(source):
                raise InputError(
                    f"{output}: writing here would overwrite the input {source}; "
                    "choose another name"
                )
    try:
        path = as_path(output)
        if path.is_dir():
            raise InputError(f"{output}: this is a folder; name a file in it")
        if not path.parent.is_dir():
            raise InputError(f"{output}: the folder {path.parent} does not exist; create it first")
        if not path.exists() and not os.access(path.parent, os.W_OK):
            raise InputError(f"{output}: its folder cannot be written to; choose another")
    except OSError as error:
        raise InputError(f"{output}: cannot be written: {error.strerror or error}") from None


def write_table(frame: pl.DataFrame, path: FilePath) -> None:
    """Write CSV or Parquet, by the suffix. In CSV, lists become cells such as "1; 2; 3"."""
    import polars as pl

    suffix = as_path(path).suffix.lower()
    if suffix == ".parquet":
        buffer = io.BytesIO()
        frame.write_parquet(buffer)
        write_atomically(path, buffer.getvalue())
    elif suffix == ".csv":
        frame = frame.with_columns(
            pl.col(name).cast(pl.List(pl.String)).list.join("; ")
            if kind in (pl.List, pl.Array)
            else pl.col(name).cast(pl.String)
            for name, kind in frame.schema.items()
            if kind in (pl.List, pl.Array, pl.Categorical, pl.Enum)
        )
        # A leading apostrophe makes a spreadsheet show the cell as text, not run it as a formula.
        formula = r"^(\s*[=+\-@]|[\t\r])"
        frame = frame.with_columns(pl.col(pl.String).str.replace(formula, "'$1"))
        frame.columns = (
            pl.Series(frame.columns, dtype=pl.String).str.replace(formula, "'$1").to_list()
        )
        write_atomically(path, frame.write_csv())
    else:
        raise InputError(f"{path}: a table is written as .csv or .parquet; use one of the two")


def _replace(target: Path, content: bytes) -> None:
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
