"""The availability graph in networkx, to and from the keys of a farm file."""

import re
import reprlib
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import networkx as nx

from rmab_farm.errors import FarmWarning, InputError
from rmab_farm.farm.checks import misspells

Keys = dict[str, Any]

_JOB_SIDE = 0  # the attribute `bipartite`
_GROUP_SIDE = 1
_GROUP_KEYS = (
    *("servers", "service_rate", "cores", "service_time", "busy_power", "idle_power", "buffer"),
    *("off_power", "boot_time", "yearly_cost"),
)
_JOB_KEYS = ("arrival_rate", "size")
_EDGE_KEYS = ("speed",)
_OF_A_GROUP = "it belongs on a group; a job type has a size, and an edge a speed"
# Attributes that mean something, but only in their own place.
_PLACES = {
    "arrival_rate": "it belongs on a job type",
    "size": "it belongs on a job type, where it is the mean work of a job",
    "speed": "it belongs on an edge",
    "service_rate": _OF_A_GROUP,
    "service_time": _OF_A_GROUP,
    "groups": "the edges say which groups a job type may use",
}


def to_graph(name: str, groups: Iterable[Keys], jobs: Iterable[Keys]) -> nx.Graph:
    """A job type's `groups` become its edges, and its `speed` their attributes."""
    graph = nx.Graph(name=name)
    for group in groups:
        graph.add_node(("group", group["name"]), bipartite=_GROUP_SIDE, **group)
    for job in jobs:
        node = ("job", job["name"])
        own = {key: value for key, value in job.items() if key not in ("groups", "speed")}
        graph.add_node(node, bipartite=_JOB_SIDE, **own)
        graph.add_edges_from((node, ("group", group)) for group in job["groups"])
        for group, factor in job.get("speed", {}).items():
            graph.edges[node, ("group", group)]["speed"] = factor
    return graph


def from_graph(graph: nx.Graph) -> tuple[dict[Any, Keys], dict[Any, Keys]]:
    """The groups and the job types, by node. An edge may point either way, and be repeated."""
    if not isinstance(graph, nx.Graph):
        raise InputError(f"`graph` must be a networkx graph, not {reprlib.repr(graph)}")
    groups, jobs = _sides({node: {"name": str(node), **data} for node, data in graph.nodes.items()})
    speeds = _speeds(graph, groups, jobs)

    # Say what is passed over, but may have been meant.
    edges = {(one, other): data for one, other, data in graph.edges(data=True) if data}
    _warn_of_unused("group", groups, _GROUP_KEYS)
    _warn_of_unused("job type", jobs, _JOB_KEYS)
    _warn_of_unused("edge", edges, _EDGE_KEYS)

    for node, keys in groups.items():
        keys.update(_numbers(f"node {node!r}", keys, _GROUP_KEYS))
    for node, keys in jobs.items():
        keys.update(_numbers(f"node {node!r}", keys, _JOB_KEYS))
        by_name = {groups[group]["name"]: speed for group, speed in speeds[node].items()}
        keys["groups"] = list(by_name)
        keys["speed"] = {name: speed for name, speed in by_name.items() if speed is not None}
    return groups, jobs


def _sides(nodes: Mapping[Any, Keys]) -> tuple[dict[Any, Keys], dict[Any, Keys]]:
    """The groups and the job types.

    People give `bipartite` either way round, so the nodes that are plainly of one kind show which
    value means what. It then decides for the nodes with both `servers` and a rate, or neither.
    """
    plain = {
        node: "arrival_rate" in keys
        for node, keys in nodes.items()
        if ("arrival_rate" in keys) != ("servers" in keys)
    }
    job_sides = {str(nodes[node].get("bipartite")) for node in plain if plain[node]}
    group_sides = {str(nodes[node].get("bipartite")) for node in plain if not plain[node]}
    if not plain:
        job_sides = {str(_JOB_SIDE)}

    def is_job(node: Any) -> bool:
        if node in plain:
            return plain[node]
        if "bipartite" not in nodes[node] or job_sides & group_sides:
            return "arrival_rate" in nodes[node]
        side = str(nodes[node]["bipartite"])
        return side in job_sides if job_sides else side not in group_sides

    jobs = {node: keys for node, keys in nodes.items() if is_job(node)}
    return {node: keys for node, keys in nodes.items() if node not in jobs}, jobs


def _speeds(
    graph: nx.Graph, groups: Mapping[Any, Keys], jobs: Mapping[Any, Keys]
) -> dict[Any, dict[Any, Any]]:
    """For each job type, the groups that it has an edge to, and the edge's speed or None."""
    speeds: dict[Any, dict[Any, Any]] = {job: {} for job in jobs}
    for one, other, speed in graph.edges(data="speed"):
        job, group = (one, other) if one in jobs else (other, one)
        if job not in jobs or group not in groups:
            kind = "job types" if job in jobs else "groups (nodes with no arrival_rate)"
            raise InputError(
                f"the edge from {one!r} to {other!r} joins two {kind}; it must join one of each"
                + _misspelt_rate(graph, (one, other))
            )
        if isinstance(speed, str):
            speed = _from_text(f"the edge from {one!r} to {other!r}: speed", speed)
        earlier = speeds[job].get(group)
        if earlier is not None and speed is not None and earlier != speed:
            raise InputError(
                f"the edges between {job!r} and {group!r} have the speeds {earlier} and {speed}; "
                "keep one"
            )
        speeds[job][group] = earlier if speed is None else speed
    for job, keys in jobs.items():
        if not speeds[job]:
            raise InputError(f"job {keys['name']!r} has no edge, so it has nowhere to go")
        if isinstance(keys.get("speed"), dict):
            raise InputError(f"job {keys['name']!r}: a speed belongs on an edge, not on the node")
    return speeds


def _misspelt_rate(graph: nx.Graph, nodes: Iterable[Any]) -> str:
    """A hint, if one of the nodes is no job type only for a slip in `arrival_rate`."""
    for node in nodes:
        keys = graph.nodes[node]
        if "arrival_rate" in keys:
            continue
        for key in map(str, keys):
            if misspells(key, "arrival_rate"):
                return f" (node {node!r} has {key!r}; did you mean 'arrival_rate'?)"
    return ""


def _warn_of_unused(kind: str, members: Mapping[Any, Keys], known: Sequence[str]) -> None:
    """Warn once of each attribute that is misspelt, or that is not used where it stands."""
    first_with: dict[tuple[Any, ...], Any] = {}
    for member, keys in members.items():
        first_with.setdefault(tuple(keys), member)
    doubts: dict[str, str] = {}
    for present, member in first_with.items():
        for key in map(str, present):
            advice = _advice(key, present, known)
            if advice:
                doubts.setdefault(key, f"{kind} {member!r}: {key!r} is not used; {advice}")
    for doubt in doubts.values():
        warnings.warn(doubt, FarmWarning, stacklevel=4)


def _advice(key: str, present: Sequence[Any], known: Sequence[str]) -> str | None:
    """What to do about an attribute that is not used. None if it is used, or is the user's own."""
    if key in known:
        if key in ("cores", "service_time") and "service_rate" in present:
            return "give cores with service_time in place of service_rate"
        return None
    bare = re.sub(r"(?i)^((mean|avg|average|relative|job|num|n)[ _])+", "", key)
    for meant in known:
        if meant not in present and misspells(bare, meant):
            return f"did you mean {meant!r}?"
    return _PLACES.get(key)


def _numbers(place: str, keys: Keys, known: Sequence[str]) -> Keys:
    """The known attributes that are text, as numbers."""
    unused = ("cores", "service_time") if "service_rate" in keys else ()
    return {
        key: _from_text(f"{place}: {key}", keys[key])
        for key in known
        if isinstance(keys.get(key), str) and key not in unused
    }


def _from_text(what: str, text: str) -> Any:
    """A number, or a load curve such as "1; 2; 3" or "[1, 2, 3]": GraphML has no lists.

    Other text stays as it is, since it may be a duration.
    """
    if re.fullmatch(r"\s*\d+,\d+\s*", text):
        raise InputError(
            f"{what}: {text!r} may be one number or two; write a list with semicolons, "
            "and a number with a decimal point"
        )
    inner = text.strip().strip("[]()")
    items = re.split(";" if ";" in inner else r"[,|\s]", inner)
    try:
        numbers = [float(item) for item in items if item.strip()]
    except ValueError:
        return text
    is_list = len(numbers) != 1 or inner != text.strip()
    return numbers if is_list else numbers[0]
