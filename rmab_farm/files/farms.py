"""Farm files, and the farms bundled with the package."""

from __future__ import annotations

import io
import os
import re
import reprlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from rmab_farm._base import limits
from rmab_farm.errors import InputError, one_of, suggest
from rmab_farm.farm.members import JobType, Member, ServerGroup, from_fields, to_fields
from rmab_farm.farm.model import Farm, Graph, is_graph
from rmab_farm.files.documents import (
    keyed,
    read_document,
    read_graphml,
    to_graphml,
    to_toml,
    write_document,
)
from rmab_farm.files.output import write_atomically
from rmab_farm.files.streams import (
    FilePath,
    Stream,
    as_path,
    at,
    is_path,
    is_stream,
    name_parts,
    opened,
    place_of,
    warn_if_guessed,
)
from rmab_farm.files.tables.options import TableOptions

if TYPE_CHECKING:
    from rmab_farm.files.tables.table_reader import Source


FarmLike = Farm | Graph | str | os.PathLike[str]

_EXAMPLES = Path(__file__).parents[1] / "examples"
_DOCUMENTS = (".toml", ".json")
_GROUPS_KEY = re.compile(rb'(?m)^\W{0,99}groups(\s*\]\]|\s*=|"\s*:\s*\[\s*\{)')
_GRAPHML_START = re.compile(rb"(?s).{0,1000}?<graphml\b")
_TABLES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet", ".jsonl", ".ndjson")


def load(
    source: Source | Graph,
    jobs: Source | None = None,
    *,
    table: TableOptions | None = None,
) -> Farm:
    """The farm in a farm file, or in a table of groups and a table of job types.

    A table is a file, a polars or pandas frame or an open stream, with the keys of a farm file as
    its columns.

    Parameters
    ----------
    source : path, frame, stream or networkx.Graph
        A TOML, JSON or GraphML file, a table of groups, or a workbook that holds both tables.
    jobs : path, frame or stream, optional
        The table of job types, if `source` has only groups.
    table : TableOptions, optional
        Settles what a table leaves ambiguous.

    Returns
    -------
    Farm
        It is named after the file.

    Examples
    --------
    >>> import io, rmab_farm as rf
    >>> groups = "name,servers,service_rate,busy_power,idle_power,buffer\\ngpu,8,4,900,150,2"
    >>> jobs = "name,arrival_rate,size,speed\\nrender,2,30,gpu=2.5"
    >>> rf.load(io.StringIO(groups), io.StringIO(jobs)).work.tolist()
    [12.0]
    """
    options = table or TableOptions()
    if not isinstance(options, TableOptions):
        raise InputError(f"`table` must be a TableOptions, not {reprlib.repr(table)}")
    if is_stream(jobs):
        jobs = _in_memory(jobs)
    if is_graph(source):
        if jobs is not None:
            raise InputError("a graph has its own job types; leave out `jobs`")
        return Farm.from_graph(source)

    # A stream's content tells what it holds, and a file's suffix does.
    file: Path | io.BytesIO
    if is_stream(source):
        file = _in_memory(source)
        name = "farm"
        is_graphml = bool(_GRAPHML_START.match(file.getvalue()))
        is_table = not _GROUPS_KEY.search(file.getvalue())
    elif isinstance(source, str | os.PathLike):
        is_example = source in examples() and not Path(source).is_file()
        file = example_path(str(source)) if is_example else as_path(source)
        name, suffix = name_parts(file)
        is_graphml = suffix in (".graphml", ".graphmlz", ".xml")
        is_table = suffix in _TABLES or (jobs is not None and suffix not in _DOCUMENTS)
    else:
        return _from_tables(cast("Source", source), jobs, options, "farm")

    if is_graphml:
        graph = read_graphml(file)
        graph.name = name
        with at(place_of(file)):
            return load(graph, jobs)
    if is_table:
        return _from_tables(file, jobs, options, name)
    return _from_file(file, jobs, options, name)


def _from_file(file: Path | Stream, jobs: Source | None, options: TableOptions, name: str) -> Farm:
    """The farm in a TOML or JSON file, whose job types may be in a table."""
    place = place_of(file)
    data, guessed = read_document(file, options.encoding)
    groups_alone = isinstance(data, Mapping) and list(data) == ["groups"]
    if jobs is None:
        with at(place):
            if groups_alone:
                raise InputError(
                    "the farm has no 'jobs'; add [[jobs]], or name a table with `jobs`"
                )
            farm = from_document(data, name)
    elif groups_alone:
        from rmab_farm.files.inventories import read_jobs_of  # imports polars

        with at(place):
            groups = _members(ServerGroup, "group", data["groups"], limits.GROUPS)
        farm = read_jobs_of(groups, jobs, options, name)
    else:
        raise InputError(f"{place}: only a farm file without job types takes `jobs`; leave it out")
    for members in (farm.groups, farm.jobs):
        warn_if_guessed(place, (member.name for member in members), guessed)
    return farm


def save(farm: FarmLike, path: FilePath) -> None:
    """Write `farm` as TOML, JSON or GraphML, by the suffix. `load` gives it back exactly."""
    farm = resolve_farm(farm)
    suffix = as_path(path).suffix.lower()
    if suffix in _DOCUMENTS:
        write_document(to_document(farm), as_path(path))
    elif suffix == ".graphml":
        with at(path):
            content = to_graphml(farm.to_graph())
        write_atomically(path, content)
    else:
        raise InputError(f"{path}: a farm is saved as .toml, .json or .graphml; use one of them")


def examples() -> list[str]:
    """The names of the bundled farms."""
    return sorted(path.stem for path in _EXAMPLES.glob("*.toml"))


def example(name: str) -> Farm:
    """A bundled farm.

    Parameters
    ----------
    name : str
        One of `examples()`.

    Returns
    -------
    Farm
    """
    return load(example_path(name))


def example_path(name: str) -> Path:
    """The file of a bundled farm."""
    return _EXAMPLES / f"{one_of('example', name, examples())}.toml"


def groups_toml(groups: Iterable[ServerGroup]) -> str:
    """The [[groups]] of a farm file. Adding [[jobs]] completes it.

    Parameters
    ----------
    groups : iterable of ServerGroup

    Returns
    -------
    str
    """
    return to_toml({"groups": list(map(_entry, groups))})


def to_document(farm: Farm) -> dict[str, Any]:
    """A farm as the data of a farm file."""
    return {"groups": list(map(_entry, farm.groups)), "jobs": list(map(_entry, farm.jobs))}


def from_document(data: Any, name: str) -> Farm:
    """The farm in the data of a farm file."""
    keyed("the farm", data, ("groups", "jobs"))
    groups = _members(ServerGroup, "group", data["groups"], limits.GROUPS)
    return Farm(groups, _members(JobType, "job", data["jobs"], limits.JOB_TYPES), name)


def _in_memory(stream: Stream) -> io.BytesIO:
    """A stream can be read only once, and has no suffix to tell what it holds."""
    with opened(stream, limits.DOCUMENT_BYTES) as content:
        return io.BytesIO(content.read())


def _from_tables(groups: Source, jobs: Source | None, options: TableOptions, name: str) -> Farm:
    from rmab_farm.files.inventories import read_inventory  # imports polars

    return read_inventory(groups, jobs, options, name)


def _entry(member: ServerGroup | JobType) -> dict[str, Any]:
    fields = to_fields(member).items()
    return {key: list(value) if isinstance(value, tuple) else value for key, value in fields}


def _members(kind: type[Member], word: str, entries: Any, limit: limits.Limit) -> list[Member]:
    if not isinstance(entries, list) or not all(isinstance(entry, Mapping) for entry in entries):
        raise InputError(
            f"{word}s must be a list of tables, each under [[{word}s]] in TOML, "
            f"not {reprlib.repr(entries)}"
        )
    limit.check(len(entries), "the farm")
    return [
        from_fields(kind, entry, f"{word} {reprlib.repr(entry.get('name', number))}")
        for number, entry in enumerate(entries, 1)
    ]


def resolve_farm(farm: FarmLike) -> Farm:
    """A farm from itself, its graph, its file or an example's name. A file comes before a name."""
    if isinstance(farm, Farm):
        return farm
    if is_graph(farm) or is_path(farm):
        return load(farm)
    if not isinstance(farm, str):
        raise InputError(
            "farm must be a Farm, a networkx graph, a path or the name of an example, "
            f"not {reprlib.repr(farm)}"
        )
    if farm not in examples():
        raise InputError(
            f"{farm!r} is neither a file nor a bundled example; {suggest(farm, examples())}"
        )
    return example(farm)
