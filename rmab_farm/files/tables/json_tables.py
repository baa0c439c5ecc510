"""Tables in JSON: an object to a line whose keys are the columns, or one document of series.

Monitoring tools answer with such documents, and the shape decides, not the vendor. Wherever it lies
in the document, a series is an object with a list of pairs of a time and a value, or with a list of
times beside a list of values. A document with no series may hold one list of records.
"""

import json
import re
import reprlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import polars as pl

from rmab_farm._base import limits
from rmab_farm.errors import InputError
from rmab_farm.files.documents import unique_keys
from rmab_farm.files.streams import Meter, warn
from rmab_farm.files.tables.delimited import Types, count_lines, parsed_ahead, tidied

# How many lines are searched for keys.
_KEY_LINES = 10_000
_MOST_KEYS = 100
# JSON's values as patterns. Half of a surrogate pair is left to the json module.
_STRING = r'"(?:[^"\\\x00-\x1f]|\\["\\/bfnrt]|\\u[0-9a-cefA-CEF][0-9a-fA-F]{3})*"'
_WORD = r'"[^"\\:{} \x00-\x1f]*"'
_WHOLE = r"-?(?:0|[1-9][0-9]{0,18})"
_NUMBER = rf"{_WHOLE}(?:\.[0-9]+)?(?:[eE][+-]?[0-9]{{1,2}})?"
_SCALAR = f"{_STRING}|{_NUMBER}|true|false|null"
_NESTED = rf'{_SCALAR}|[\[{{](?:{_STRING}|[^"\[\]{{}}\n])*[\]}}]'  # one level deep
_DOCUMENT = "this is one JSON document, not a table; save it as JSON Lines, an object to a line"

_NAMES = ("label", "target", "scope", "name", "id")
# The keys of lists of pairs, and where in a pair the time is.
_PAIRS = {"values": 0, "pointlist": 0, "datapoints": 1}
_TAGS = ("metric", "labels", "tags")


def first_records(block: str) -> list[dict[str, Any]]:
    """The objects at the start of a file."""
    lines = block.split("\n", _KEY_LINES)[:_KEY_LINES]
    if re.match(r"\s*+(\[|.*[\[{,:] *\n\s*[\"{\[])", block):
        raise InputError(_DOCUMENT)
    records = [_record(text, row) for row, text in enumerate(lines, 1) if text.strip()]
    if len(records) == 1 and re.search(r'":\s*\[\s*[{[]|^\s*\{\s*"[^"]*":\s*[{[]', block):
        raise InputError(_DOCUMENT)
    return records


def frames(
    blocks: Iterator[str], keys: Sequence[str], picks: dict[str, int], plain: Types
) -> Iterator[pl.DataFrame]:
    """For each block, `row` and the values of the picked `keys`: as text, or as in `plain`."""
    row = 1
    names = {key: keys[k] for key, k in picks.items()}
    text = dict.fromkeys(names.values(), pl.String())

    def quickly(block: str, plain: Types) -> tuple[pl.DataFrame | None, int]:
        data = block.encode()
        typed = {name: plain[key] for key, name in names.items() if key in plain}
        frame = _by_polars(data, keys, text | typed) if typed and len(text) == len(names) else None
        if frame is None:
            frame = _by_polars(data, keys, text)
        return frame, count_lines(data)

    for block, (frame, count) in parsed_ahead(blocks, quickly, plain):
        limits.ROWS.check(row - 1 + count, "too large")
        if frame is None:
            lines = {k: line for k, line in enumerate(block.split("\n"), row) if line.strip()}
            records = (_record(line, k) for k, line in lines.items())
            frame = pl.DataFrame(
                [[_text(r.get(n)) for n in text] for r in records], text, orient="row"
            )
            rows = pl.Series(list(lines), dtype=pl.UInt32)
        else:
            rows = pl.int_range(row, row + count, dtype=pl.UInt32, eager=True)
        yield tidied(pl.DataFrame({"row": rows} | {key: frame[n] for key, n in names.items()}))
        row += count


def _by_polars(data: bytes, keys: Sequence[str], schema: Types) -> pl.DataFrame | None:
    """polars overlooks repeated keys and converts values freely, so a pattern comes first."""
    if len(keys) > _MOST_KEYS:
        return None

    def pairs(text: str, name: str, other: str) -> Iterator[str]:
        """Each key's pattern, given those of wanted text, of a job's name and of what is unread."""
        fitting = {pl.Int64(): _WHOLE, pl.Float64(): _NUMBER, pl.String(): text}
        for key in keys:
            value = fitting.get(schema[key], name) if key in schema else other
            spelt = json.dumps(key, ensure_ascii=False).encode(errors="backslashreplace").decode()
            yield f" ?{pl.escape_regex(spelt)}: ?(?:{value})"

    def all_lines_hold(members: str) -> bool:
        return block.str.contains(rf"^(?:\{{{members}\}}(?:\n|$))*$").all()

    block = pl.Series([data]).cast(pl.String)
    with suppress(pl.exceptions.PolarsError):
        if b"\\" not in data and all_lines_hold(
            ",".join(pairs(f"{_WORD}|{_WHOLE}", _WORD, _SCALAR))
        ):
            # Without its punctuation this is CSV, a key and a value in turn: twice as quick.
            cells = data.translate(bytes.maketrans(b":", b","), b"{} ")
            # No key has a backslash, so one tells its own column from that of its value.
            types = {
                name: schema.get(name, pl.String) for key in keys for name in (key + "\\", key)
            }
            wanted = [2 * k + 1 for k, key in enumerate(keys) if key in schema]
            return pl.read_csv(cells, has_header=False, schema=types, columns=wanted)
        if all_lines_hold("".join(f"(?:{pair},?)?" for pair in pairs(_SCALAR, _STRING, _NESTED))):
            return pl.read_ndjson(data, schema=schema)
    return None


def _record(text: str, row: int) -> dict[str, Any]:
    try:
        record = json.loads(text, object_pairs_hook=unique_keys)
    except (ValueError, RecursionError) as error:
        problem = error.msg if isinstance(error, json.JSONDecodeError) else error
        raise InputError(f"row {row}: not valid JSON Lines: {problem}") from None
    if not isinstance(record, dict):
        raise InputError(f"row {row}: each line must be an object, not {reprlib.repr(record)}")
    return record


def _text(value: Any) -> str | None:
    if value is None:
        return None
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return text.encode(errors="replace").decode()  # JSON can spell half a surrogate pair


def is_document(first: str) -> bool:
    """Whether text that begins as JSON does is one document, and not an object to a line."""
    line, _, rest = first.strip().partition("\n")
    if not rest:
        return "[" in line
    return line.startswith("[") or not line.rstrip().endswith("}")


def read_document(place: str, texts: Iterable[str]) -> pl.DataFrame:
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
    size = Meter(limits.DOCUMENT_BYTES)
    for block in texts:
        size.add(len(block))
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
    name = _text(_name(members))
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
    return pl.Series(list(map(_text, values)), dtype=pl.String)
