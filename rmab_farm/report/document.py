"""A report has two forms: text for people, and strict JSON for programs."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np


class Report(NamedTuple):
    """`data` may hold results, frames and arrays."""

    text: str
    data: Mapping[str, Any]
    exit_code: int = 0

    def json(self) -> str:
        return json.dumps(_plain(self.data), indent=2, allow_nan=False)


def fields(result: Any, *left_out: str) -> dict[str, Any]:
    """A result's fields by name, which are the keys of its JSON."""
    kept = (each.name for each in dataclasses.fields(result) if each.name not in left_out)
    return {name: getattr(result, name) for name in kept if not name.startswith("_")}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return _plain(fields(value) if dataclasses.is_dataclass(value) else value.to_dicts())
