"""One JSON document that holds series over time, as the APIs of monitoring tools answer.

The shape decides, and not the vendor. Wherever it lies in the document, a series is an object with
a list of pairs of a time and a value, or with a list of times beside a list of values. A document
with no series may hold one list of records.
"""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import polars as pl

from rmab_farm._base import limits
from rmab_farm.errors import InputError
from rmab_farm.files.documents import unique_keys
from rmab_farm.files.streams import warn

_NAMES = ("label", "target", "scope", "name", "id")
# The keys of lists of pairs, and where in a pair the time is.
_PAIRS = {"values": 0, "pointlist": 0, "datapoints": 1}
_TAGS = ("metric", "labels", "tags")


def is_document(first: str) -> bool:
    """Whether text that begins as JSON does is one document, and not an object to a line."""
    line, _, rest = first.strip().partition("\n")
    if not rest:
        return "[" in line
    return line.startswith("[") or not line.rstrip().endswith("}")


def read(place: str, texts: Iterable[str]) -> pl.DataFrame:
    """The document as a table of text: time, series and value, or else the keys of its records."""
    document = _parsed(texts)
    objects = list(_objects(document))
    for each in objects:
        if each.get("NextToken") or each.get("StatusCode", "Complete") != "Complete":
            warn(place, "the answer says that it is not complete, so load may be missing")
            break
    series = [frame for frame in map(_series, objects) if frame is not None]
    if series:
        return pl.concat(series)
    lists = (
        [document] if isinstance(document, list) else [v for each in objects for v in each.values()]
    )
    tables = [each for each in lists if _are_all(each, dict)]
    if len(tables) != 1:
        said = isinstance(document, dict) and document.get("error")
        raise InputError(
            f"the JSON is an error message: {str(said)[:200]}"
            if said
            else "the JSON holds no series over time; export a range of time, or a table"
        )
    keys = list({key: None for record in tables[0] for key in record})
    limits.SHEET_CELLS.check(len(keys) * len(tables[0]), "too large")
    return pl.DataFrame({key: _texts(record.get(key) for record in tables[0]) for key in keys})


def _parsed(texts: Iterable[str]) -> Any:
    blocks = []
    size = 0
    for block in texts:
        size += len(block)
        limits.DOCUMENT_BYTES.check(size, "too large")
        blocks.append(block)
    try:
        return json.loads("".join(blocks), object_pairs_hook=unique_keys)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid JSON: {error}") from None


def _objects(value: Any, depth: int = 0) -> Iterator[dict[str, Any]]:
    """Every object in a document, outermost first. Lists of points are not searched."""
    limits.NESTING.check(depth, "too deep")
    if isinstance(value, dict):
        yield value
        for each in value.values():
            yield from _objects(each, depth + 1)
    elif _are_all(value, dict):
        for each in value:
            yield from _objects(each, depth + 1)


def _series(found: dict[str, Any]) -> pl.DataFrame | None:
    """The rows of an object that is a series."""
    members = {key.lower(): value for key, value in found.items()}
    values = members.get("values")
    stamps = members.get("timestamps")
    for key, time in _PAIRS.items():
        if _are_all(members.get(key), list) and all(len(pair) == 2 for pair in members[key]):
            stamps = [pair[time] for pair in members[key]]
            values = [pair[1 - time] for pair in members[key]]
    if not (isinstance(stamps, list) and isinstance(values, list) and stamps):
        return None
    name = _texts([_name(members)])[0]
    if len(stamps) != len(values):
        raise InputError(f"{name!r} has {len(stamps)} times and {len(values)} values")
    rows = pl.DataFrame({"time": _texts(stamps), "value": _texts(values)})
    return rows.select("time", series=pl.lit(name), value="value")


def _name(members: dict[str, Any]) -> str:
    """A series' label, or its tags as Prometheus writes them: hits{app="web"}."""
    for key in _TAGS:
        tags = members.get(key)
        if isinstance(tags, dict) and tags:
            listed = ", ".join(f'{k}="{v}"' for k, v in tags.items() if k != "__name__")
            return re.sub(r"\{\}$", "", f"{tags.get('__name__', '')}{{{listed}}}")
    return next((str(members[key]) for key in _NAMES if members.get(key)), "load")


def _are_all(value: Any, kind: type) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, kind) for v in value)


def _texts(values: Iterable[Any]) -> pl.Series:
    # JSON can spell half a surrogate pair, which is no text.
    cells = [None if v is None else str(v).encode(errors="replace").decode() for v in values]
    return pl.Series(cells, dtype=pl.String)
