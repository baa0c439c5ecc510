"""A server farm: groups of identical servers, job types, and which type may use which group.

The paper's farm. Group k has R_k servers, and each holds at most B_k jobs. A busy one works at
rate μ_k and draws power ε_k; an empty one draws ε⁰_k. Jobs of type j arrive at rate λ_j, have a
mean size of 1, and may use some of the groups. `Farm.from_arrays` takes just these.

Three extensions, each off by default:

- Load curves: the rate μ_k(n) and the power ε_k(n) depend on the n jobs that a server holds.
  `ServerGroup.from_cores` writes those of a server with several cores.
- Sizes and speeds: a job of type j is w_jk = s_j / v_jk of work on group k.
- Switching: a server has a power when off, a time to boot and a cost of owning it.

Any units of time and power will do, if one farm keeps to them. A farm is immutable, and validated
when it is made. Its groups and job types are in `members`.
"""

from __future__ import annotations

import reprlib
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol, TypeGuard

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rmab_farm._base import limits
from rmab_farm._base.frozen import frozen_array
from rmab_farm._base.layout import count, safe
from rmab_farm.errors import InputError, finite, positive, suggest
from rmab_farm.farm import checks
from rmab_farm.farm.members import JobType, ServerGroup, from_fields, to_fields

if TYPE_CHECKING:
    import networkx as nx

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

# Past this many nodes and edges, building the graph would cost more than solving the farm, so its
# edges and connected parts are taken from arrays.
LARGEST_GRAPH = 10_000


class Edges(NamedTuple):
    """The availability graph as two arrays of positions, sorted by job type and then by group."""

    job: Ints
    group: Ints


class Parts(NamedTuple):
    """The number of the connected part that each job type is in, and each group."""

    job: Ints
    group: Ints


class Levels(NamedTuple):
    """Every (group, occupancy) in one row: group k holding n jobs is at `start[k] + n`."""

    start: Ints
    group: Ints
    occupancy: Ints
    rate: Floats
    power: Floats


@dataclass(frozen=True, repr=False)
class Farm:
    """Server groups, and the job types that share them.

    Attributes
    ----------
    groups : sequence of ServerGroup
        A server's label counts from 0, in this order.
    jobs : sequence of JobType
        Each one's `groups` is filled in, and put in the farm's order.
    name : str
        For messages and reports only. Two farms that differ in it alone are equal.

    Examples
    --------
    >>> import rmab_farm as rf
    >>> new, old = rf.ServerGroup("new", 4, 3, 5, 1, 2), rf.ServerGroup("old", 2, 1, 4, 2, 2)
    >>> rf.Farm([new, old], [rf.JobType("web", 7, ["new"]), rf.JobType("batch", 2)])
    Farm('farm', groups=2, jobs=2, servers=6)
    """

    groups: Sequence[ServerGroup]
    jobs: Sequence[JobType]
    name: str = field(default="farm", compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise InputError(f"farm name must be text, not {reprlib.repr(self.name)}")
        groups = checks.members("groups", ServerGroup, self.groups, limits.GROUPS)
        jobs = checks.members("jobs", JobType, self.jobs, limits.JOB_TYPES)
        limits.LEVELS.check(sum(group.buffer + 1 for group in groups), "the farm")
        limits.EDGES.check(sum(len(job.groups or groups) for job in jobs), "the farm")
        position = {group.name: k for k, group in enumerate(groups)}
        for job in jobs:
            for name in job.groups or ():
                if name not in position:
                    raise InputError(
                        f"job {job.name!r}: groups: unknown group {name!r}; "
                        f"{suggest(name, position)}"
                    )
            closed = set(job.speed) - set(job.groups or position) if job.speed else None
            if closed:
                raise InputError(
                    f"job {job.name!r}: speed: the job may not use a group {min(closed)!r}; "
                    f"{suggest(min(closed), job.groups or position)}"
                )
        jobs = tuple(
            replace(job, groups=sorted(job.groups or position, key=position.__getitem__))
            for job in jobs
        )
        vars(self).update(groups=groups, jobs=jobs)

    def __repr__(self) -> str:
        return (
            f"Farm({self.name!r}, groups={len(self.groups)}, jobs={len(self.jobs)}, "
            f"servers={self.servers.sum()})"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Farm, (self.groups, self.jobs, self.name)  # leaves the cached views behind

    @classmethod
    def from_arrays(
        cls,
        servers: ArrayLike,
        service_rate: ArrayLike,
        busy_power: ArrayLike,
        idle_power: ArrayLike,
        buffer: ArrayLike,
        arrival_rate: ArrayLike,
        availability: ArrayLike | None = None,
    ) -> Farm:
        """The farm of the paper's symbols. A single number serves every group or job type.

        Parameters
        ----------
        servers, service_rate, busy_power, idle_power, buffer : array_like
            R_k, μ_k, ε_k, ε⁰_k and B_k, by group. For load curves, give `service_rate` or
            `busy_power` a row for each group.
        arrival_rate : array_like
            λ_j, by job type.
        availability : array_like, optional
            A row for each job type and a column for each group, with 1 where the type may use
            the group. It may be sparse, as networkx's `biadjacency_matrix` is. By default every
            type may use every group.

        Returns
        -------
        Farm
            Its groups are named g1, g2, ... and its job types j1, j2, ...

        Examples
        --------
        >>> import rmab_farm as rf
        >>> farm = rf.Farm.from_arrays(10, [1, 2], [3, 4], 1, 5, [4, 8], [[1, 0], [1, 1]])
        >>> [job.groups for job in farm.jobs]
        [('g1',), ('g1', 'g2')]
        """
        may_use = checks.availability(True if availability is None else availability)
        by_group = checks.broadcast(
            "groups",
            servers=servers,
            service_rate=service_rate,
            busy_power=busy_power,
            idle_power=idle_power,
            buffer=buffer,
            availability=may_use.T,
        )
        by_job = checks.broadcast("job types", arrival_rate=arrival_rate, availability=may_use)
        shape = len(by_job), len(by_group)
        if np.ndim(availability) == 2 and may_use.shape != shape:  # type: ignore[arg-type]
            raise InputError(
                f"`availability` has the shape {may_use.shape}, but there are {shape[0]} job "
                f"types and {shape[1]} groups"
            )
        groups = [ServerGroup(f"g{k}", *values[:-1]) for k, values in enumerate(by_group, 1)]
        names = np.array([group.name for group in groups])
        jobs = [
            JobType(f"j{j}", rate, names[np.broadcast_to(row, len(groups))].tolist())
            for j, (rate, row) in enumerate(by_job, 1)
        ]
        return cls(groups, jobs)

    def scaled(self, scale: float) -> Farm:
        """A larger or smaller farm under the same load.

        Parameters
        ----------
        scale : float
            h: the factor on every R_k and λ_j. It must leave whole numbers of servers.

        Returns
        -------
        Farm
        """
        scale = positive("`scale`", scale)
        groups = []
        for group in self.groups:
            servers = finite("`scale`", group.servers * scale)
            if abs(servers - round(servers)) > 1e-13 * servers:
                raise InputError(
                    f"`scale` {scale:.15g} gives group {group.name!r} {servers:.15g} servers; "
                    "choose a scale that leaves whole numbers"
                )
            groups.append(replace(group, servers=round(servers)))
        jobs = [replace(job, arrival_rate=job.arrival_rate * scale) for job in self.jobs]
        return Farm(groups, jobs, self.name)

    def with_rates(self, rates: float | Mapping[str, float]) -> Farm:
        """The same servers under another load.

        Parameters
        ----------
        rates : float or mapping of str to float
            A factor on every λ_j, or new rates by job name. A type not named keeps its rate.

        Returns
        -------
        Farm

        Examples
        --------
        >>> import rmab_farm as rf
        >>> farm = rf.Farm.from_arrays(10, 1, 3, 1, 5, arrival_rate=[4, 2])
        >>> farm.with_rates(0.5).with_rates({"j2": 3}).arrival_rates.tolist()
        [2.0, 3.0]
        """
        now = {job.name: job.arrival_rate for job in self.jobs}
        if not hasattr(rates, "items"):  # a pandas Series is no Mapping
            factor = positive("`rates`, if it is no mapping by job name,", rates)
            rates = {name: rate * factor for name, rate in now.items()}
        unknown = [name for name, _ in rates.items() if name not in now]
        if unknown:
            raise InputError(f"`rates`: unknown job {unknown[0]!r}; {suggest(unknown[0], now)}")
        now.update(rates.items())
        jobs = [replace(job, arrival_rate=now[job.name]) for job in self.jobs]
        return Farm(self.groups, jobs, self.name)

    @classmethod
    def from_graph(cls, graph: nx.Graph) -> Farm:
        """The farm of a bipartite graph whose edges join job types to the groups they may use.

        Parameters
        ----------
        graph : networkx.Graph
            A job type's node has an `arrival_rate`, and may have a `size`. A group's has the
            fields of a `ServerGroup`, or of `from_cores`. `bipartite`, if it is there, tells the
            two apart. A node's name is its `name`, or else the node as text. An edge may have a
            `speed`. Its direction is ignored, and so are other attributes, with a warning for
            those that look misspelt or misplaced.

        Returns
        -------
        Farm
            Server labels follow the order of the nodes.

        Examples
        --------
        >>> import rmab_farm as rf
        >>> graph = rf.Farm.from_arrays(10, [1, 2], 4, 1, 5, 8).to_graph()
        >>> graph.edges[("job", "j1"), ("group", "g2")]["speed"] = 2
        >>> rf.Farm.from_graph(graph).work.tolist()
        [1.0, 0.5]
        """
        from rmab_farm.farm import graph as farm_graph  # imports networkx

        groups, jobs = farm_graph.from_graph(graph)
        return cls(
            [from_fields(ServerGroup, groups[n], f"group node {n!r}", extra=True) for n in groups],
            [from_fields(JobType, jobs[n], f"job node {n!r}", extra=True) for n in jobs],
            str(graph.name or "farm"),
        )

    def to_graph(self) -> nx.Graph:
        """A new availability graph, which `from_graph` turns back into this farm.

        Returns
        -------
        networkx.Graph
            Its nodes are ("job", name) and ("group", name), with their fields as attributes.
        """
        from rmab_farm.farm import graph as farm_graph  # imports networkx

        groups = map(to_fields, self.groups)
        jobs = map(to_fields, self.jobs)
        return farm_graph.to_graph(self.name, groups, jobs)

    @cached_property
    def graph(self) -> nx.Graph:
        """The availability graph, frozen, that `edges` are read from. `to_graph` gives a copy."""
        import networkx as nx

        return nx.freeze(self.to_graph())

    @cached_property
    def edges(self) -> Edges:
        """The edges of `graph`, as arrays."""
        if _too_large_for_networkx(self):
            reaches = [job.groups or () for job in self.jobs]
        else:
            reaches = [[name for _, name in self.graph["job", job.name]] for job in self.jobs]
        position = positions(self, "groups")
        pairs = [(j, position[name]) for j, reach in enumerate(reaches) for name in reach]
        return Edges(*map(frozen_array, np.array(pairs, dtype=np.int64).T))

    @cached_property
    def levels(self) -> Levels:
        """Rate and power by group and occupancy."""
        start = np.append(0, np.cumsum(self.buffers + 1))
        owner = np.repeat(np.arange(len(self.groups)), self.buffers + 1)
        rate = np.concatenate([group.rates for group in self.groups])
        power = np.concatenate([group.powers for group in self.groups])
        occupancy = np.arange(start[-1]) - start[owner]
        return Levels(*map(frozen_array, (start, owner, occupancy, rate, power)))

    @cached_property
    def servers(self) -> Ints:
        """R_k."""
        return frozen_array([group.servers for group in self.groups])

    @cached_property
    def buffers(self) -> Ints:
        """B_k."""
        return frozen_array([group.buffer for group in self.groups])

    @cached_property
    def capacities(self) -> Floats:
        """R_k μ_k(B_k): the most that each group can carry."""
        return frozen_array([group.servers * group.rates[-1] for group in self.groups])

    @cached_property
    def costs(self) -> Floats:
        """c_k."""
        return frozen_array([group.cost for group in self.groups])

    @cached_property
    def idle_powers(self) -> Floats:
        """ε⁰_k."""
        return frozen_array([group.idle_power for group in self.groups])

    @property
    def idle_power(self) -> float:
        """Σ R_k ε⁰_k: what the farm draws while it is empty."""
        return float(self.servers @ self.idle_powers)

    @cached_property
    def arrival_rates(self) -> Floats:
        """λ_j."""
        return frozen_array([job.arrival_rate for job in self.jobs])

    @cached_property
    def sizes(self) -> Floats:
        """s_j."""
        return frozen_array([job.size for job in self.jobs])

    @cached_property
    def speeds(self) -> Floats:
        """v_jk, for each of `edges`."""
        return frozen_array(
            [(job.speed or {}).get(name, 1.0) for job in self.jobs for name in job.groups or ()]
        )

    @cached_property
    def work(self) -> Floats:
        """w_jk = s_j / v_jk, for each of `edges`."""
        return frozen_array(self.sizes[self.edges.job] / self.speeds)

    @cached_property
    def unit_work(self) -> bool:
        """Whether every job is one unit of work wherever it goes, as in the paper."""
        return bool((self.work == 1).all())

    def require_unit_work(self, method: str) -> None:
        """Refuse job sizes and speeds, in the name of a method that cannot honour them.

        Parameters
        ----------
        method : str
            What the InputError calls the method.
        """
        if not self.unit_work:
            job = self.jobs[self.edges.job[np.argmax(self.work != 1)]]
            raise InputError(
                f"{method} cannot honour job sizes and speeds, and job {job.name!r} has them; "
                "`simulate` and `solve` can"
            )

    @property
    def two_mode(self) -> bool:
        """Whether no group has a load curve."""
        return all(group.two_mode for group in self.groups)


class Graph(Protocol):
    """Stands for networkx.Graph in signatures."""

    def is_multigraph(self) -> bool: ...


def is_graph(given: object) -> TypeGuard[Graph]:
    """Whether this is a networkx graph. Whoever has one has imported networkx."""
    return isinstance(given, getattr(sys.modules.get("networkx"), "Graph", ()))


def as_farm(farm: Farm | Graph) -> Farm:
    """A user's argument `farm`, where no file can be read: the farm itself, or its graph."""
    if isinstance(farm, Farm):
        return farm
    if is_graph(farm):
        return Farm.from_graph(farm)
    raise InputError(
        f"`farm` must be a Farm, as from rf.load, or a networkx graph, not {reprlib.repr(farm)}"
    )


def positions(farm: Farm, members: Literal["groups", "jobs"]) -> dict[str, int]:
    """Where each name is among the groups or the job types."""
    return {member.name: k for k, member in enumerate(getattr(farm, members))}


def heading(farm: Farm) -> str:
    """The first line of a report."""
    return safe(
        f"{farm.name}: {count(int(farm.servers.sum()), 'server')} in "
        f"{count(len(farm.groups), 'group')}, {count(len(farm.jobs), 'job type')}"
    )


def connected_parts(farm: Farm) -> Parts:
    """Which connected part of the availability graph each job type and each group lies in.

    Parts are numbered from 0, in the order of their first groups. A group that no job type may
    use is a part of its own.
    """
    groups = len(farm.groups)
    nodes = groups + len(farm.jobs)
    if _too_large_for_networkx(farm):
        from scipy.sparse import coo_array, csgraph

        job, group = farm.edges
        links = coo_array((np.ones(len(job)), (group, groups + job)), shape=(nodes, nodes))
        part = csgraph.connected_components(links, directed=False)[1].astype(np.int64)
    else:
        import networkx as nx

        position = {node: k for k, node in enumerate(farm.graph)}
        part = np.empty(nodes, dtype=np.int64)
        for number, members in enumerate(nx.connected_components(farm.graph)):
            part[[position[node] for node in members]] = number
    return Parts(job=part[groups:], group=part[:groups])


def _too_large_for_networkx(farm: Farm) -> bool:
    edges = sum(len(job.groups or ()) for job in farm.jobs)
    return len(farm.groups) + len(farm.jobs) + edges > LARGEST_GRAPH
