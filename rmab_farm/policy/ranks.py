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
from itertools import zip_longest
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from rmab_farm._base.frozen import FrozenTable
from rmab_farm.errors import FarmWarning, InputError, finite, one_of, suggest, whole
from rmab_farm.farm.model import Farm, Graph, as_farm

Ties = Literal["label", "queue", "random", "turn"]
Rank = float | Sequence[float]
# A policy that was made for a farm still fits it when these change.
_MAY_CHANGE = ("servers", "arrival_rate", "off_power", "boot_time", "yearly_cost")


class Hold(NamedTuple):
    """While a group has at most `slots` free slots in all, it ranks no better than `rank`.

    With only some of the group's servers in service, `slots` shrinks in proportion, rounded up,
    and the free slots are those of the servers in service.

    Attributes
    ----------
    slots : int
        A slot is room for one job, so an empty group has R·B of them.
    rank : float
    """

    slots: int
    rank: float


class Holds(tuple[Hold, ...]):
    """Several holds on one group. Read as a single `Hold`, it is the first that sets in."""

    __slots__ = ()

    @property
    def slots(self) -> int:
        return self[0].slots

    @property
    def rank(self) -> float:
        return self[0].rank


@dataclass(frozen=True)
class Policy:
    """A routing rule: a job goes to the server of least rank that it may use and is not full.

    A policy cannot be changed. A copy of its `ranks` or `holds`, from `copy.deepcopy`, can.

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
        The `slots` and `rank` of a list are those of the first hold that sets in.
    name : str
    farm : Farm, optional
        The farm that the policy was made for. With other arrival rates or numbers of servers it
        applies with a warning, and its holds follow the servers. Other farms are refused.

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
        ranks = _rows("ranks", self.ranks, _rank)
        holds = {job: row for job, row in _rows("holds", self.holds, _holds).items() if row}
        vars(self).update(ranks=FrozenTable.of(ranks), holds=FrozenTable.of(holds))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()  # a copy or a pickle has plain dicts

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

    def check(self, farm: Farm | Graph) -> None:
        """Raise unless the policy ranks just the groups that each of the farm's jobs may use.

        Parameters
        ----------
        farm : Farm or graph
        """
        farm = as_farm(farm)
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
        difference = _difference(made_for, farm)
        if difference:
            raise InputError(
                f"{place}, and {farm.name!r} is another farm: {difference}; plan this one anew"
            )
        message = f"{place} at another scale or other arrival rates"
        servers = {group.name: group.servers for group in made_for.groups}
        resized = [group for group in farm.groups if group.servers != servers[group.name]]
        if resized:
            first = resized[0]
            message += (
                f": group {first.name!r} has servers {first.servers}, not {servers[first.name]}"
            )
        warnings.warn(f"{message}; a new plan may do better here", FarmWarning, stacklevel=2)


def fitted(policy: Policy, farm: Farm) -> Policy:
    """The policy, checked against `farm`, with holds that follow any change in its servers.

    They scale as they do when servers are switched off: in proportion, rounded up.
    """
    policy.check(farm)
    if policy.farm is None:
        return policy
    before = {group.name: group.servers for group in policy.farm.groups}
    now = {group.name: group.servers for group in farm.groups}
    if before == now:
        return policy

    def scaled(hold: Hold, group: str) -> Hold:
        rounded_up = -(-hold.slots * now[group] // before[group])
        return Hold(rounded_up, hold.rank)

    holds = {
        job: {group: [scaled(hold, group) for hold in policy.holds_on(job, group)] for group in row}
        for job, row in policy.holds.items()
    }
    return replace(policy, holds=holds, farm=farm)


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


def compact(ranks: Sequence[float]) -> Rank:
    """Ranks by occupancy, as a single number if they are all the same."""
    return ranks[0] if min(ranks) == max(ranks) else ranks


def is_table(value: object) -> bool:
    """Whether a value has the shape of ranks and holds: a mapping of mappings."""
    return isinstance(value, Mapping) and all(isinstance(row, Mapping) for row in value.values())


def _rows(what: str, given: Any, read: Callable[[str, Any], Any]) -> dict[str, Mapping[str, Any]]:
    """Each job type's row of a table, with every entry checked by `read`."""
    if not is_table(given):
        raise InputError(
            f"{what} must map each job name to a mapping by group name, not {reprlib.repr(given)}"
        )
    rows: dict[str, Mapping[str, Any]] = {}
    for job, row in given.items():
        entries = {group: read(f"{what}[{job!r}][{group!r}]", row[group]) for group in row}
        rows[job] = FrozenTable.of(entries)
    return rows


def _rank(what: str, value: Any) -> Rank:
    if isinstance(value, list | tuple | range) or np.ndim(value) == 1:
        return tuple(finite(what, each) for each in value)
    return finite(what, value)


def _holds(what: str, value: Any) -> Hold | Holds:
    """One hold, or several in the order that they set in, without those that change nothing."""
    several = isinstance(value, list | tuple) and value and isinstance(value[0], list | tuple)
    if not several:
        return _hold(what, value)
    kept: list[Hold] = []
    for hold in sorted((_hold(what, each) for each in value), reverse=True):
        if not kept or hold.rank > kept[-1].rank:
            kept.append(hold)
    return Holds(kept) if len(kept) > 1 else kept[0]


def _hold(what: str, value: Any) -> Hold:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"{what} must be Hold(slots, rank), not {reprlib.repr(value)}")
    return Hold(whole(f"{what}: slots", value[0], least=0), finite(f"{what}: rank", value[1]))


def _match(
    place: str, kind: str, given: Iterable[str], wanted: Iterable[str], every: bool = True
) -> None:
    """Refuse a name that is not wanted and, with `every`, a wanted name that is not given."""
    have = dict.fromkeys(given)
    want = dict.fromkeys(wanted)
    for name in have:
        if name not in want:
            raise InputError(
                f"{place}: the farm has no {kind} {name!r} here; {suggest(name, want)}"
            )
    for name in want:
        if every and name not in have:
            raise InputError(
                f"{place}: {kind} {name!r} is missing; a policy never rejects a job "
                "while there is room, so it must rank every group that each job may use"
            )


def _difference(old: Farm, new: Farm) -> str | None:
    """The first difference between two farms that a policy cannot follow."""
    for kind, before, after in (("group", old.groups, new.groups), ("job", old.jobs, new.jobs)):
        was = {member.name: member for member in before}
        now = {member.name: member for member in after}
        for name in was | now:
            if name not in was or name not in now:
                return f"{kind} {name!r} is in only one of them"
            for key in (each.name for each in fields(was[name]) if each.name not in _MAY_CHANGE):
                old_value = getattr(was[name], key)
                new_value = getattr(now[name], key)
                reordered = key == "groups" and set(old_value) == set(new_value)
                if old_value != new_value and not reordered:
                    return f"{kind} {name!r} has {key} {new_value}, not {old_value}"
    return None
