"""A policy is data: ranks, a tie rule, and slots held back.

An arriving job goes to the server of least rank among those it may use that are not full, and
is lost only if there is none. The rank depends on the job's type, the server's group and the
jobs that the server holds. The kernels, the exact chain and the dispatcher read this alone.
"""

from __future__ import annotations

import reprlib
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from fractions import Fraction
from itertools import zip_longest
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from rmab_farm._base import limits
from rmab_farm._base.frozen import FrozenDict
from rmab_farm.errors import FarmWarning, InputError, finite, one_of, suggest, whole
from rmab_farm.farm import curves
from rmab_farm.farm.model import Farm, Floats

Ties = Literal["label", "queue", "random", "turn"]
Rank = float | Sequence[float]
# A policy that was made for a farm still fits it when these change.
_NOT_ROUTING = ("arrival_rate", "off_power", "boot_time", "yearly_cost")


class Hold(NamedTuple):
    """While a group has at most `slots` free slots in all, it ranks no better than `rank`.

    With only some of the group's servers in service, `slots` shrinks in proportion, rounded up,
    and the free slots are those of the servers in service.

    Attributes
    ----------
    slots : int
        A slot is room for one job, so an empty group has R·B of them.
    rank : float

    Examples
    --------
    >>> import rmab_farm as rf
    >>> rf.Hold(slots=2, rank=5)
    Hold(slots=2, rank=5)
    """

    slots: int
    rank: float


@dataclass(frozen=True)
class Policy:
    """A routing rule: a job goes to the server of least rank that it may use and is not full.

    Parameters
    ----------
    ranks : mapping
        `ranks[job][group]` is a number, or a list with one for each number of jobs that a server
        already holds, from 0 to B − 1.
    ties : {"label", "queue", "random", "turn"}
        Among servers of equal rank, take the lowest label; the fewest jobs and then the lowest
        label; any, with equal chance; or the next label after the one that the type took last.
    holds : mapping
        `holds[job][group]` keeps a job type off a group's last slots while it has elsewhere to
        go. It is one `Hold`, or a list of them, which makes a rank that climbs as the group fills.
    name : str
    farm : Farm, optional
        The farm that the policy was made for. Others are then refused.

    Examples
    --------
    On `trap`, j1 leaves the last slot of the shared group g1 to j2.

    >>> import rmab_farm as rf
    >>> ranks = {"j1": {"g1": 0, "g2": 1}, "j2": {"g1": 0, "g3": 1}}
    >>> policy = rf.Policy(ranks, holds={"j1": {"g1": rf.Hold(slots=1, rank=2)}})
    >>> rf.Dispatcher("trap", policy).indication
    {'j1': 1, 'j2': 0}
    """

    ranks: Mapping[str, Mapping[str, Rank]]
    ties: Ties = "label"
    holds: Mapping[str, Mapping[str, Hold | Sequence[Hold]]] = field(default_factory=dict)
    name: str = "custom"
    farm: Farm | None = None

    def __post_init__(self) -> None:
        one_of("tie rule", self.ties, get_args(Ties))
        if not isinstance(self.name, str):
            raise InputError(f"policy name must be text, not {reprlib.repr(self.name)}")
        if not isinstance(self.farm, Farm | None):
            raise InputError(f"policy farm must be a Farm or None, not {reprlib.repr(self.farm)}")
        ranks, holds = _table("ranks", self.ranks, _rank), _table("holds", self.holds, _holds)
        holds = FrozenDict({job: row for job, row in holds.items() if row})
        vars(self).update(ranks=ranks, holds=holds)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()  # a pickle from release 0.1.0 holds plain dicts

    def holds_on(self, job: str, group: str) -> tuple[Hold, ...]:
        """A job type's holds on a group as it meets them: slots that fall, and ranks that rise.

        Parameters
        ----------
        job, group : str

        Returns
        -------
        tuple of Hold

        Examples
        --------
        >>> import rmab_farm as rf
        >>> rf.Policy({"j": {"g": 0}}, holds={"j": {"g": [(1, 5), (3, 2)]}}).holds_on("j", "g")
        (Hold(slots=3, rank=2.0), Hold(slots=1, rank=5.0))
        """
        holds: Any = self.holds.get(job, {}).get(group, ())
        return (holds,) if isinstance(holds, Hold) else holds

    def check(self, farm: Farm) -> None:
        """Raise unless the policy ranks just the groups that each of the farm's jobs may use.

        Parameters
        ----------
        farm : Farm

        Examples
        --------
        >>> import rmab_farm as rf
        >>> ranks = {"j1": {"g1": 0, "g2": 1}, "j2": {"g1": 0, "g3": 1}}
        >>> rf.Policy(ranks).check(rf.example("trap"))
        """
        if not isinstance(farm, Farm):
            raise InputError(f"farm must be a Farm here, not {reprlib.repr(farm)}; see `load`")
        if self.farm is not None:
            self._check_made_for(self.farm, farm)
        place = f"policy {self.name!r}"
        buffers = {group.name: group.buffer for group in farm.groups}
        jobs = {job.name: job.groups or () for job in farm.jobs}
        _match(f"{place}: ranks", "job", self.ranks, jobs)
        _match(f"{place}: holds", "job", self.holds, jobs, every=False)
        for job, groups in jobs.items():
            _match(f"{place}: ranks of job {job!r}", "group", self.ranks[job], groups)
            holds = self.holds.get(job, {})
            _match(f"{place}: holds of job {job!r}", "group", holds, groups, every=False)
            for group, rank in self.ranks[job].items():
                if isinstance(rank, Sequence) and len(rank) != buffers[group]:
                    raise InputError(
                        f"{place}: job {job!r} has {len(rank)} ranks for group {group!r}, "
                        f"whose buffer is {buffers[group]}; give as many, or a single number"
                    )

    def _check_made_for(self, made_for: Farm, farm: Farm) -> None:
        if made_for == farm:
            return
        place = f"policy {self.name!r} was made for farm {made_for.name!r}"
        if difference := _difference(made_for, farm):
            raise InputError(
                f"{place}, and {farm.name!r} is another farm: {difference}; plan this one anew"
            )
        warnings.warn(
            f"{place} at another scale or other arrival rates; a new plan may do better here",
            FarmWarning,
            stacklevel=2,
        )


def pas(farm: Farm) -> Policy:
    """Priorities accounting for Available Servers: the least c_k·w_jk, then the lowest label."""
    return _cheapest_first(farm, list(farm.costs[:, None]), "pas")


def pas_sqtb(farm: Farm) -> Policy:
    """PAS with ties to the shortest queue."""
    return replace(pas(farm), ties="queue", name="pas-sqtb")


def jsq(farm: Farm) -> Policy:
    """The fewest jobs, then the lowest label."""
    return by_edge(farm, [0] * len(farm.work), "queue", "jsq")


def least_connections(farm: Farm) -> Policy:
    """The fewest jobs, with ties at random, so that the order of the groups plays no part."""
    buffers = farm.buffers[farm.edges.group]
    limits.RANKS.check(buffers.sum(), "least-connections")
    return by_edge(farm, [compact(range(each)) for each in buffers], "random", "least-connections")


def round_robin(farm: Farm) -> Policy:
    """Each job type takes its open servers in turn, and passes over those that are full."""
    return by_edge(farm, [0] * len(farm.work), "turn", "round-robin")


def random(farm: Farm) -> Policy:
    """Any open server that is not full, with equal chance."""
    return by_edge(farm, [0] * len(farm.work), "random", "random")


def whittle(farm: Farm) -> Policy:
    """The highest Whittle index, which is the least slope of the hull whatever OPT is."""
    slopes = [curves.hull(group).slope for group in farm.groups]
    return _cheapest_first(farm, [s[:1] if s[0] == s[-1] else s for s in slopes], "whittle")


def compact(ranks: Sequence[float]) -> Rank:
    """Ranks by occupancy, as a single number if they are all the same."""
    return ranks[0] if min(ranks) == max(ranks) else ranks


def by_edge(
    farm: Farm,
    ranks: Sequence[Rank],
    ties: Ties,
    name: str,
    holds: Sequence[Sequence[Hold]] = (),
) -> Policy:
    """The policy with these ranks, and these holds if any, for each of `farm.edges`."""
    edges = [(job.name, group) for job in farm.jobs for group in job.groups or ()]
    rank_table: dict[str, dict[str, Rank]] = {job.name: {} for job in farm.jobs}
    hold_table: dict[str, dict[str, Sequence[Hold]]] = {job.name: {} for job in farm.jobs}
    for (job, group), rank, held in zip_longest(edges, ranks, holds):
        rank_table[job][group] = rank
        if held:
            hold_table[job][group] = held
    return Policy(rank_table, ties, hold_table, name)


def _cheapest_first(farm: Farm, costs: Sequence[Floats], name: str) -> Policy:
    """Rank by the energy of a job. `costs` has each group's for one unit of work, by occupancy."""
    lengths = np.array(list(map(len, costs)))[farm.edges.group]
    limits.RANKS.check(lengths.sum(), name)
    energies = [costs[k] * work for k, work in zip(farm.edges.group, farm.work, strict=True)]
    # A group that no job uses takes a rank too, so that its neighbours' do not depend on the graph.
    *ranks, _ = np.split(curves.dense_ranks(np.concatenate([*energies, *costs])), lengths.cumsum())
    return by_edge(farm, [compact(rank.tolist()) for rank in ranks], "label", name)


def _table(what: str, given: Any, read: Callable[[str, Any], Any]) -> dict[str, dict[str, Any]]:
    if not isinstance(given, Mapping) or not all(isinstance(r, Mapping) for r in given.values()):
        raise InputError(
            f"{what} must map each job name to a mapping by group name, not {reprlib.repr(given)}"
        )
    return FrozenDict(
        (job, FrozenDict((key, read(f"{what}[{job!r}][{key!r}]", row[key])) for key in row))
        for job, row in given.items()
    )


def _rank(what: str, value: Any) -> Rank:
    if isinstance(value, list | tuple | range) or np.ndim(value) == 1:
        return tuple(finite(what, each) for each in value)
    return finite(what, value)


def _holds(what: str, value: Any) -> Hold | tuple[Hold, ...]:
    """One hold, or several in the order that they set in, without those that change nothing."""
    if not (isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple)):
        return _hold(what, value)
    kept: list[Hold] = []
    for hold in sorted((_hold(what, each) for each in value), reverse=True):
        if not kept or hold.rank > kept[-1].rank:
            kept.append(hold)
    return tuple(kept) if len(kept) > 1 else kept[0]


def _hold(what: str, value: Any) -> Hold:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"{what} must be Hold(slots, rank), not {reprlib.repr(value)}")
    return Hold(whole(f"{what}: slots", value[0], least=0), finite(f"{what}: rank", value[1]))


def _match(
    place: str, kind: str, given: Iterable[str], wanted: Iterable[str], every: bool = True
) -> None:
    have, want = dict.fromkeys(given), dict.fromkeys(wanted)
    if unknown := [name for name in have if name not in want]:
        raise InputError(
            f"{place}: the farm has no {kind} {unknown[0]!r} here; {suggest(unknown[0], want)}"
        )
    if every and (missing := [name for name in want if name not in have]):
        raise InputError(
            f"{place}: {kind} {missing[0]!r} is missing; a policy never rejects a job "
            "while there is room, so it must rank every group that each job may use"
        )


def _difference(old: Farm, new: Farm) -> str | None:
    """The first difference between two farms, other than their scale and arrival rates."""
    servers = {group.name: group.servers for group in old.groups}
    scales = {Fraction(g.servers, servers[g.name]) for g in new.groups if g.name in servers}
    for kind, before, after in (("group", old.groups, new.groups), ("job", old.jobs, new.jobs)):
        was = {member.name: member for member in before}
        now = {member.name: member for member in after}
        for name in was | now:
            if name not in was or name not in now:
                return f"{kind} {name!r} is in only one of them"
            for key in (each.name for each in fields(was[name]) if each.name not in _NOT_ROUTING):
                value, other = getattr(was[name], key), getattr(now[name], key)
                if key == "servers":
                    same = len(scales) == 1 or value == other
                elif key == "groups":
                    same = set(value) == set(other)
                else:
                    same = value == other
                if not same:
                    return f"{kind} {name!r} has {key} {other}, not {value}"
    return None
