"""A report has three forms: text for a terminal, HTML for a notebook, and strict JSON."""

import dataclasses
import datetime
import json
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from rmab_farm._base import layout

_SENTENCES = ("notes", "verdict")


class Report(NamedTuple):
    """`data` may hold results, frames and arrays."""

    text: str
    data: Mapping[str, Any]
    exit_code: int = 0

    def json(self, reword: Callable[[str], str] = str) -> str:
        """`data`, with null for what is not finite. `reword` is applied to its sentences."""
        return json.dumps(_reworded(_plain(self.data), reword), indent=2, allow_nan=False)

    def html(self) -> str:
        """`text` as paragraphs and tables, with every name escaped."""
        return layout.html(self.text)


def fields(result: Any, *left_out: str) -> dict[str, Any]:
    """A result's fields by name, which are the keys of its JSON. Its `farm` is not one."""
    left_out = (*left_out, "farm")
    kept = (each.name for each in dataclasses.fields(result) if each.name not in left_out)
    return {name: getattr(result, name) for name in kept if not name.startswith("_")}


def _reworded(value: Any, reword: Callable[[str], str], is_sentence: bool = False) -> Any:
    if isinstance(value, dict):
        return {key: _reworded(each, reword, key in _SENTENCES) for key, each in value.items()}
    if isinstance(value, list):
        return [_reworded(each, reword, is_sentence) for each in value]
    return reword(value) if is_sentence and isinstance(value, str) else value


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return _plain(fields(value) if dataclasses.is_dataclass(value) else value.to_dicts())


class Printable:
    """A result that prints as the command's report does, and shows as tables in a notebook."""

    def __str__(self) -> str:
        return str(self._report().text)

    def _repr_html_(self) -> str:
        return self._report().html()

    def _report(self) -> Report:
        raise NotImplementedError
