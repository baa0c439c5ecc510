"""Documents: TOML and JSON, told apart by their content or the suffix .json, and GraphML."""

import io
import json
import math
import re
import reprlib
import tomllib
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from rmab_farm._base import limits
from rmab_farm.errors import InputError, LimitError, suggest
from rmab_farm.files.output import write_atomically
from rmab_farm.files.streams import Stream, Text, first_line, name_parts, opened, place_of

_JSON_START = re.compile(r"\s*(\{|\[\s*\{)")
# tomllib takes memory by the square of a dotted key's length, so look before parsing.
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_DEEP_KEY = re.compile(rf"^[ \t\[]*+(?:{_KEY_PART}\.){{{limits.NESTING.most}}}", re.MULTILINE)
_TOO_DEEP = f"more {limits.NESTING.what} than the limit of {limits.NESTING.most}"


def read_document(path: Path | Stream, encoding: str | None = None) -> tuple[Any, set[str]]:
    """A file's data, and the characters in it that rest on a guessed code page."""
    with opened(path, limits.DOCUMENT_BYTES) as stream:
        source = Text(stream, encoding)
        text = source.read()
        if not text.strip():
            raise InputError("the file is empty")
        is_json = bool(_JSON_START.match(text)) or name_parts(Path(place_of(path)))[1] == ".json"
        if _DEEP_KEY.search(text):
            raise LimitError(_TOO_DEEP)
        try:
            data = (
                json.loads(text, object_pairs_hook=unique_keys) if is_json else tomllib.loads(text)
            )
        except RecursionError:
            raise LimitError(_TOO_DEEP) from None
        except ValueError as error:
            raise InputError(f"not valid {'JSON' if is_json else 'TOML'}: {error}") from None
        _check_nesting(data)
    return data, source.guessed


def write_document(data: Mapping[str, Any], path: Path) -> None:
    """Write JSON if the suffix is .json, and TOML otherwise."""
    is_json = name_parts(path)[1] == ".json"
    text = _to_json(data) if is_json else to_toml(data)
    # A reader drops byte-order marks, so one inside a name is written as an escape.
    write_atomically(path, text.replace("\ufeff", "\\ufeff"))


def _to_json(data: Mapping[str, Any]) -> str:
    """Indented JSON, but with each of the two lists of a policy's holds on one line."""
    text = json.dumps(data, indent=2, ensure_ascii=False) + "\n"
    lists = r'(?<="slots": |."rank": )\[\n[-+.,\deE\s]*\]'
    return re.sub(lists, lambda found: json.dumps(json.loads(found[0])), text)


def to_toml(data: Mapping[str, Any], prefix: str = "") -> str:
    """TOML as people write it: lists of tables as [[sections]], and other lists on one line."""
    lists = {key: value for key, value in data.items() if key in ("groups", "jobs")}
    plain = {key: value for key, value in data.items() if key not in (*lists, "farm")}
    section = f"[{prefix[:-1]}]\n" if prefix else ""
    parts = [section + tomli_w.dumps(plain)]
    for key, members in lists.items():
        parts += [f"[[{prefix}{key}]]\n{_flat(member)}" for member in members]
    if "farm" in data:
        parts.append(to_toml(data["farm"], "farm."))
    # Line breaks inside strings are escaped, so these can only be those of a list.
    text = "\n".join(filter(None, parts))
    return text.replace("[\n    ", "[").replace(",\n    ", ", ").replace(",\n]", "]")


def _flat(member: Mapping[str, Any]) -> str:
    """A member's keys, with a table such as `speed` on one line, as people write it."""
    text = tomli_w.dumps({k: v for k, v in member.items() if not isinstance(v, Mapping)})
    for key, value in member.items():
        if isinstance(value, Mapping):
            pairs = (tomli_w.dumps({name: each}).rstrip("\n") for name, each in value.items())
            text += f"{key} = {{ {', '.join(pairs)} }}\n"
    return text


def read_graphml(path: Path | Stream) -> Any:
    """The networkx graph in a GraphML file, with the defaults of its attributes filled in."""
    import networkx as nx

    with opened(path, limits.DOCUMENT_BYTES) as stream:
        content = io.BytesIO(stream.read())
        try:
            graph = nx.read_graphml(content)
        except (nx.NetworkXError, SyntaxError, ValueError, LookupError, TypeError) as error:
            raise InputError(f"not valid GraphML: {first_line(error)}") from None
        except RecursionError:
            raise LimitError(_TOO_DEEP) from None
    for kind, members in (("node", graph.nodes), ("edge", graph.edges)):
        defaults = graph.graph.get(f"{kind}_default", {})
        for *_, attributes in members(data=True):
            # igraph gives every node every attribute, with NaN or "" for those that it lacks.
            given = {key: value for key, value in attributes.items() if not _is_blank(value)}
            attributes.clear()
            attributes.update(defaults | given)
    return graph


def _is_blank(value: object) -> bool:
    return value == "" or (isinstance(value, float) and math.isnan(value))


def to_graphml(graph: Any) -> bytes:
    """A farm's graph as GraphML, which has no lists, so a load curve becomes text."""
    import networkx as nx

    graph = nx.relabel_nodes(graph, " ".join)
    graph.graph.clear()  # a farm is named after its file
    for _, attributes in graph.nodes(data=True):
        if re.search("[\0-\x08\x0b-\x1f\ufffe\uffff]", attributes["name"]):
            raise InputError(f"GraphML cannot hold the name {attributes['name']!r}; save as .toml")
        for key, value in attributes.items():
            if isinstance(value, tuple):
                attributes[key] = json.dumps(value)
    content = io.BytesIO()
    nx.write_graphml_xml(graph, content)
    return content.getvalue()


def keyed(what: str, data: Any, required: Sequence[str], optional: Sequence[str] = ()) -> Any:
    """`data`, if it is a mapping with the `required` keys and no unknown ones."""
    known = [*required, *optional]
    if not isinstance(data, Mapping):
        raise InputError(f"{what} must have the keys {', '.join(known)}, not {reprlib.repr(data)}")
    for key in data:
        if key not in known:
            raise InputError(f"unknown key {reprlib.repr(key)} in {what}; {suggest(key, known)}")
    for key in required:
        if key not in data:
            raise InputError(f"{what} has no {key!r}; add it")
    return data


def unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A JSON object. Left alone, the json module keeps the last of a repeated key."""
    data = dict(pairs)
    if len(data) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        values = " and ".join([reprlib.repr(value) for name, value in pairs if name == key][:2])
        raise ValueError(f"duplicate key {key!r}, with {values}; keep one")
    return data


def _check_nesting(data: Any) -> None:
    level = [data] if isinstance(data, dict | list) else []
    for _ in range(limits.NESTING.most):
        children = (node.values() if isinstance(node, dict) else node for node in level)
        level = [child for each in children for child in each if isinstance(child, dict | list)]
    if level:
        raise LimitError(_TOO_DEEP)
