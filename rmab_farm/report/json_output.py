"""A report's data as strict JSON."""

import dataclasses
import datetime
import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rmab_farm._base.reports import fields

_KEYS_OF_SENTENCES = ("notes", "verdict")


def to_json(data: Mapping[str, Any], reword: Callable[[str], str] = str) -> str:
    """`data`, with null for what is not finite. `reword` is applied to its sentences."""
    return json.dumps(_reworded(_plain(data), reword), indent=2, allow_nan=False)


def _reworded(value: Any, reword: Callable[[str], str], is_sentence: bool = False) -> Any:
    if isinstance(value, dict):
        return {
            key: _reworded(each, reword, key in _KEYS_OF_SENTENCES) for key, each in value.items()
        }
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
