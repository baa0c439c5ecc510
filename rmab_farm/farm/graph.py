"""The availability graph in networkx, to and from the keys of a farm file."""

import reprlib
from collections.abc import Iterable
from typing import Any

import networkx as nx

from rmab_farm.errors import InputError

Keys = dict[str, Any]


def to_graph(name: str, groups: Iterable[Keys], jobs: Iterable[Keys]) -> nx.Graph:
    """A job type's `groups` become its edges, and its `speed` their attributes."""
    graph = nx.Graph(name=name)
    for group in groups:
        graph.add_node(("group", group["name"]), bipartite=1, **group)
    for job in jobs:
        node = ("job", job["name"])
        own = {key: value for key, value in job.items() if key not in ("groups", "speed")}
        graph.add_node(node, bipartite=0, **own)
        graph.add_edges_from((node, ("group", group)) for group in job["groups"])
        for group, factor in job.get("speed", {}).items():
            graph.edges[node, ("group", group)]["speed"] = factor
    return graph


def from_graph(graph: nx.Graph) -> tuple[dict[Any, Keys], dict[Any, Keys]]:
    """The groups and the job types, by node. An edge may point either way, and be repeated."""
    if not isinstance(graph, nx.Graph):
        raise InputError(f"`graph` must be a networkx graph, not {reprlib.repr(graph)}")
    nodes = {node: {"name": str(node), **data} for node, data in graph.nodes.items()}
    groups = {node: keys for node, keys in nodes.items() if "arrival_rate" not in keys}
    jobs = {node: keys for node, keys in nodes.items() if node not in groups}
    speeds: dict[Any, dict[Any, Any]] = {job: {} for job in jobs}
    for one, other, speed in graph.edges(data="speed"):
        job, group = (one, other) if one in jobs else (other, one)
        if job not in jobs or group not in groups:
            raise InputError(
                f"the edge from {one!r} to {other!r} joins two "
                f"{'job types' if job in jobs else 'groups (nodes with no arrival_rate)'}; "
                "it must join one of each"
            )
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
        keys["groups"] = [groups[group]["name"] for group in speeds[job]]
        keys["speed"] = {groups[k]["name"]: v for k, v in speeds[job].items() if v is not None}
    return groups, jobs
