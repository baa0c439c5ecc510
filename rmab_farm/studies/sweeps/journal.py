"""The file from which a sweep resumes: JSON Lines, the settings first and then a row to a line.

A line counts only once its line end is written, so a write that was cut short loses one row.
Users keep these files: what one release has measured, every later release must read.
"""

import json
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import polars as pl

import rmab_farm
from rmab_farm._base import limits
from rmab_farm.errors import InputError
from rmab_farm.files.output import write_atomically
from rmab_farm.files.streams import FilePath, as_path
from rmab_farm.studies.sweeps.axes import MARK, Grid, Labels, to_frame
from rmab_farm.studies.sweeps.one_cell import COLUMNS, REVISIONS, Row

FORMAT = "rmab-farm sweep"
OPENING = json.dumps({"format": FORMAT})[:-1].encode()


class Journal:
    """`settings` and `rows`, by cell, are those in the file. A new file has neither."""

    def __init__(self, path: FilePath) -> None:
        self.path = as_path(path)
        self.settings: dict[str, Any] = {}
        self.rows: dict[int, Row] = {}
        self._lines: dict[int, int] = {}  # by cell
        self._whole_bytes = 0
        if self.path.suffix.lower() in (".csv", ".parquet"):
            raise InputError(
                f"{path}: out is written as JSON Lines, so name it .jsonl; "
                "for a table, write the frame that the sweep returns"
            )
        with self._errors():
            if self.path.exists():
                self._read()

    def start(self, grid: Grid, effort: dict[str, Any]) -> None:
        """Make the file ready for the cells that it lacks. A finished file is only read."""
        settings = effort | grid.settings()
        labels = grid.labels
        if not self.settings:
            header = {"format": FORMAT, "version": rmab_farm.__version__, "revisions": REVISIONS}
            header |= settings | {"labels": labels.axes[0], "parameter": labels.parameter}
            write_atomically(self.path, json.dumps(header) + "\n")
            return

        other = [key for key, value in settings.items() if self.settings.get(key) != value]
        if other:
            changes = "; ".join(
                f"{key} {self.settings.get(key)}, not {settings[key]}" for key in other
            )
            raise InputError(
                f"{self.path} holds a sweep with other settings ({changes}); "
                "repeat those to resume it, or give another file"
            )

        cells = labels.cells
        self._check_cells(len(cells))
        missing = [key for position, key in enumerate(cells) if position not in self.rows]
        if missing:
            policies = [grid.policies[label] for _, _, label, _, _ in missing]
            self._check_revisions({"cell", *(each for each in policies if isinstance(each, str))})
            # Drop a last line that was cut short.
            with self._errors(), self.path.open("r+b") as file:
                file.truncate(self._whole_bytes)

    def frame(self) -> pl.DataFrame:
        """The sweep's frame, from the file alone."""
        settings = self.settings
        try:
            farms = int(settings["farms"].partition(MARK)[0])
            axes = [settings[key] for key in ("scales", "policies", "disciplines", "sizes")]
            cells = farms * math.prod(map(len, axes))
            limits.CELLS.check(cells, str(self.path))
            self._check_cells(cells)
            # Release 0.1.0 did not store the farms' labels, on which the cells' seeds depend.
            names = settings.get("labels") or [f"#{n + 1}" for n in range(farms)]
            seed = settings["seed"] if "labels" in settings else None
            plain = [
                [re.sub(MARK + "[0-9a-f]{16}$", "", each) for each in axis] for axis in axes[1:]
            ]
            labels = Labels([names, axes[0], *plain], settings.get("parameter", {}))
            return to_frame(labels, seed, self.rows)
        except InputError:
            raise
        except (AttributeError, KeyError, TypeError, ValueError, pl.exceptions.PolarsError):
            raise self._damaged(1) from None

    def add(self, cell: int, row: Row) -> None:
        """Append the row of one cell."""
        with self._errors(), self.path.open("ab") as file:
            file.write(json.dumps({"cell": cell, **row}).encode() + b"\n")

    def _check_cells(self, cells: int) -> None:
        for cell, number in self._lines.items():
            if not 0 <= cell < cells:
                raise self._damaged(number)

    def _check_revisions(self, names: set[str]) -> None:
        stored = self.settings.get("revisions", {})
        if not isinstance(stored, dict):
            raise self._damaged(1)
        for name in sorted(names):
            if stored.get(name, 1) != REVISIONS.get(name, 1):
                cells = "cells" if name == "cell" else f"cells of the policy {name!r}"
                raise InputError(
                    f"{self.path} lacks {cells}, whose meaning has changed since version "
                    f"{self.settings.get('version')} began it; finish it with that version, give "
                    "another file, or see what it holds with studies.read_sweep"
                )

    def _read(self) -> None:
        with self.path.open("rb") as file:
            if not OPENING.startswith(file.read(len(OPENING))):
                raise InputError(
                    f"{self.path} exists and is not a sweep's file; give another, or remove it"
                )
            file.seek(0)
            for number, line in enumerate(file, 1):
                if not line.endswith(b"\n"):
                    return
                try:
                    entry = json.loads(line)
                    if number == 1:
                        self.settings = entry
                    else:
                        cell = _checked(entry["cell"], int)
                        self.rows[cell] = _row(entry)
                        self._lines[cell] = number
                except (ValueError, KeyError, TypeError, RecursionError):
                    raise self._damaged(number) from None
                self._whole_bytes += len(line)

    def _damaged(self, number: int) -> InputError:
        remedy = "delete that line to measure its cell again, or"
        if number == 1:
            remedy = "it held the settings, so the sweep cannot resume;"
        return InputError(f"{self.path}, line {number} is damaged; {remedy} give another file")

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"{self.path}: cannot be used: {error.strerror or error}") from None


def _row(entry: dict[str, Any]) -> Row:
    return {
        key: None if entry[key] is None else _checked(entry[key], kind.to_python())
        for key, kind in COLUMNS.items()
    }


def _checked(value: Any, kind: type) -> Any:
    """`value`, if a column of this kind can hold it as it is."""
    if type(value) is int:
        # A column of floats takes one too, as tools that rewrite JSON drop the ".0" of 3.0.
        fits = kind in (int, float) and abs(value) < 2**63
    else:
        fits = type(value) is kind
    if not fits:
        raise TypeError(value)
    return value
