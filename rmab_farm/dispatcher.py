"""A policy applied online, for use in a real scheduler.

These are the paper's Algorithms 1 and 2, with one set of labels for each band of a group (see
`policy.bands`) in place of one heap for each job type. An event moves one server between two sets,
and an assignment also passes over the better-ranked groups that are full or held.
"""

from __future__ import annotations

import copy
import numbers
import reprlib
import threading
from array import array
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from rmab_farm._base.seeds import Seed, seed_of
from rmab_farm.errors import InputError, suggest
from rmab_farm.farm.model import Farm
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.policy.bands import check_size, occupancy_bands
from rmab_farm.policy.ranks import Policy
from rmab_farm.resolve import PolicyLike, resolve_policy

_BLOCK = 4096  # labels that one look can pass over
_REBUILT = ("_lock", "_first", "_on", "_free", "_band_of", "_bands", "_offers")  # not pickled


class _Offer(NamedTuple):
    """A band that a job type may use. Offers sort by `rank`, and then by the tie rule's `order`."""

    rank: float
    order: int
    band: int
    group: int
    hold_slots: list[int]  # rising
    hold_ranks: list[float]  # the rank under each of those holds, and then under none


class Dispatcher:
    """Assigns jobs to servers, starting from an empty farm. It never reads the arrival rates.

    A server is its label: a whole number, counted from 0 in the order of `farm.groups`. Several
    threads may call one dispatcher. A copy or a pickle carries on from the same state, apart.

    Parameters
    ----------
    farm : Farm, path or name of an example
    policy : Policy, name or path
        The routing rule; PAS by default.
    rng : int, numpy Generator or SeedSequence, optional
        Seeds random ties.

    Attributes
    ----------
    farm : Farm
    policy : Policy

    Examples
    --------
    >>> dispatcher = Dispatcher("fleet", "pas")
    >>> server = dispatcher.assign("batch")
    >>> server, dispatcher.group(server)
    (1000, 'dl385-2022')
    >>> dispatcher.release(server)
    """

    def __init__(self, farm: FarmLike, policy: PolicyLike = "pas", *, rng: Seed = None) -> None:
        farm = resolve_farm(farm)
        is_stream = isinstance(rng, np.random.Generator | np.random.SeedSequence)
        self._rng = np.random.default_rng(rng if is_stream else seed_of(rng))
        check_size(farm)
        self._start_empty(farm, resolve_policy(farm, policy))
        # Drawn ahead, so that `indication` can tell what `assign` will do.
        self._draw = self._rng.random() if self.policy.ties == "random" else None

    def __repr__(self) -> str:
        return f"Dispatcher({self.farm.name!r}, {self.policy.name!r}, jobs={sum(self._held)})"

    def assign(self, job: str) -> int | None:
        """Place a job.

        Parameters
        ----------
        job : str
            The name of its type.

        Returns
        -------
        int or None
            Its server, or None if every server in service that it may use is full.

        Examples
        --------
        >>> dispatcher = Dispatcher("trap")
        >>> [dispatcher.assign("j1") for _ in range(3)]
        [0, 1, None]
        """
        if not isinstance(job, str) or job not in self._offers:
            raise InputError(f"unknown job type {reprlib.repr(job)}; {suggest(job, self._offers)}")
        with self._lock:
            server = self._choose(job)
            if server is None:
                return None
            self._move(server, +1)
            if self.policy.ties == "turn":
                self._turn[job] = server + 1
            elif self._draw is not None:
                self._draw = self._rng.random()
        return server

    def release(self, server: int) -> None:
        """Free a slot on a server whose job has finished, be it in service or not.

        Parameters
        ----------
        server : int
            The label that `assign` gave.
        """
        server = self._label(server)
        with self._lock:
            if not self._held[server]:
                raise InputError(
                    f"server {server} of group {self.group(server)!r} holds no job, "
                    "so there is none to release"
                )
            self._move(server, -1)

    def disable(self, server: int) -> None:
        """Take a server out of service, because it has failed or is to be switched off.

        It takes no new job, and keeps those that it has until they are released. With `on` of a
        group's R servers in service, a hold of s slots applies while those servers have at most
        ⌈s·on/R⌉ slots free. Disabling a server twice does no more than once.

        Parameters
        ----------
        server : int

        Examples
        --------
        >>> dispatcher = Dispatcher("trap")
        >>> dispatcher.disable(0)
        >>> dispatcher.assign("j1")
        1
        """
        server = self._label(server)
        with self._lock:
            if server not in self._disabled:
                self._disabled.add(server)
                self._count_in_service(server, -1).remove(server)

    def enable(self, server: int) -> None:
        """Put a server back in service, with any jobs that it still holds.

        Parameters
        ----------
        server : int
        """
        server = self._label(server)
        with self._lock:
            if server in self._disabled:
                self._disabled.remove(server)
                self._count_in_service(server, +1).add(server)

    @property
    def indication(self) -> dict[str, int | None]:
        """The paper's indication vector: the server that each job type would get next.

        Examples
        --------
        >>> Dispatcher("trap").indication
        {'j1': 0, 'j2': 0}
        """
        with self._lock:
            return {job: self._choose(job) for job in self._offers}

    def held(self, server: int) -> int:
        """The number of jobs on a server.

        Parameters
        ----------
        server : int

        Returns
        -------
        int
        """
        return self._held[self._label(server)]

    def group(self, server: int) -> str:
        """The name of a server's group.

        Parameters
        ----------
        server : int

        Returns
        -------
        str
        """
        return self.farm.groups[self._group_of(self._label(server))].name

    def _start_empty(self, farm: Farm, policy: Policy) -> None:
        self.farm = farm
        self.policy = policy
        self._lock = threading.Lock()
        self._first = [0, *accumulate(farm.servers.tolist())]  # each group's lowest label
        self._held = array("H", bytes(2 * self._first[-1]))
        self._disabled: set[int] = set()
        self._on: list[int] = farm.servers.tolist()  # servers in service, by group
        self._free: list[int] = (farm.servers * farm.buffers).tolist()  # and their free slots
        self._turn = dict.fromkeys((job.name for job in farm.jobs), 0)  # the label to try first

        # Every server begins in its group's first band.
        by_group = np.split(occupancy_bands(farm, policy), farm.levels.start[1:-1])
        self._band_of: list[list[int]] = [bands.tolist() for bands in by_group]
        self._bands: list[_Band] = []
        for k, bands in enumerate(self._band_of):
            labels = range(self._first[k], self._first[k + 1])
            self._bands.append(_Band(labels, members=labels))
            self._bands += [_Band(labels) for _ in range(bands[0], bands[-1])]

        position = {group.name: k for k, group in enumerate(farm.groups)}
        self._offers = {job: sorted(self._offers_to(job, position)) for job in self._turn}

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            state = {key: value for key, value in vars(self).items() if key not in _REBUILT}
            for key in ("_held", "_disabled", "_turn", "_rng"):
                state[key] = copy.deepcopy(state[key])
            return state | {"_members": [band.members.copy() for band in self._bands]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1.0 stored whole bands and `_tiers`, and had no turns and no disabled servers.
        members = state.pop("_members", None) or [band.members for band in state["_bands"]]
        self._start_empty(state["farm"], state["policy"])
        vars(self).update({key: state[key] for key in state.keys() - {*_REBUILT, "_tiers"}})

        # Put the servers back in their stored order, on which random ties depend.
        self._on = [0] * len(self.farm.groups)
        self._free = [0] * len(self.farm.groups)
        self._bands = [_Band(band.labels) for band in self._bands]
        for labels in members:
            for server in labels:
                self._count_in_service(server, +1).add(server)

    def _offers_to(self, job: str, position: dict[str, int]) -> Iterable[_Offer]:
        for name, ranks in self.policy.ranks[job].items():
            k = position[name]
            holds = self.policy.holds_on(job, name)[::-1]
            slots = [hold.slots for hold in holds]
            raised = [hold.rank for hold in holds] + [-np.inf]
            held_in = {band: held for held, band in enumerate(self._band_of[k][:-1])}
            for band, held in held_in.items():
                rank = ranks[held] if isinstance(ranks, Sequence) else ranks
                order = {"label": k, "queue": held * len(position) + k}.get(self.policy.ties, 0)
                yield _Offer(rank, order, band, k, slots, raised)

    def _label(self, server: int) -> int:
        whole = type(server) is int or (
            isinstance(server, numbers.Integral) and not isinstance(server, bool)
        )
        if not (whole and 0 <= server < len(self._held)):
            raise InputError(
                f"unknown server {reprlib.repr(server)}; labels run from 0 to {len(self._held) - 1}"
            )
        return int(server)

    def _group_of(self, server: int) -> int:
        return bisect_right(self._first, server) - 1

    def _choose(self, job: str) -> int | None:
        bands = [self._bands[band] for band in sorted(self._best_bands(job))]
        if not bands:
            return None
        if self._draw is not None:
            return _drawn(bands, self._draw)
        server = _lowest(bands, self._turn[job])
        return _lowest(bands, 0) if server is None else server

    def _best_bands(self, job: str) -> list[int]:
        """The bands whose servers tie for the least rank, as the holds now stand."""
        best = (np.inf, 0)
        tied = []
        for rank, order, band, k, hold_slots, hold_ranks in self._offers[job]:
            if (rank, order) > best:
                break  # a hold can only raise the ranks that follow
            if not self._bands[band].members:
                continue
            if hold_slots:
                # free ≤ ⌈slots·on/R⌉ is the same as slots > (free − 1)·R // on.
                spare = (self._free[k] - 1) * self.farm.groups[k].servers // self._on[k]
                rank = max(rank, hold_ranks[bisect_right(hold_slots, spare)])
            if (rank, order) < best:
                best = (rank, order)
                tied = [band]
            elif (rank, order) == best:
                tied.append(band)
        return tied

    def _move(self, server: int, step: int) -> None:
        k = self._group_of(server)
        held = self._held[server]
        self._held[server] += step
        if server in self._disabled:
            return
        self._free[k] -= step
        old = self._band_of[k][held]
        new = self._band_of[k][held + step]
        if old != new:
            self._bands[old].remove(server)
            self._bands[new].add(server)

    def _count_in_service(self, server: int, step: int) -> _Band:
        """Add a server to its group's totals, or take it away, and give the band for its jobs."""
        k = self._group_of(server)
        held = self._held[server]
        self._on[k] += step
        self._free[k] += step * (self.farm.groups[k].buffer - held)
        return self._bands[self._band_of[k][held]]


class _Band:
    """A set of some of a group's `labels`, which gives its members by position or in order."""

    def __init__(self, labels: range, members: Iterable[int] = ()) -> None:
        self.labels = labels
        self.members: list[int] = []
        self._place: dict[int, int] = {}
        self._present = bytearray(len(labels))
        self._blocks = bytearray(len(labels) // _BLOCK + 1)  # 0 where no label is present
        for label in members:
            self.add(label)

    def add(self, label: int) -> None:
        self._place[label] = len(self.members)
        self.members.append(label)
        at = label - self.labels.start
        self._present[at] = 1
        self._blocks[at // _BLOCK] = 1

    def remove(self, label: int) -> None:
        # The last member fills the gap.
        place = self._place.pop(label)
        last = self.members.pop()
        if last != label:
            self.members[place] = last
            self._place[last] = place
        self._present[label - self.labels.start] = 0

    def lowest(self, least: int) -> int | None:
        """The lowest member that is `least` or more."""
        at = max(0, least - self.labels.start)
        while True:
            block = self._blocks.find(1, at // _BLOCK)
            if block < 0:
                return None
            start = block * _BLOCK
            found = self._present.find(1, max(at, start), start + _BLOCK)
            if found >= 0:
                return self.labels.start + found
            if at <= start:  # the whole block was searched, and need not be again
                self._blocks[block] = 0
            at = start + _BLOCK


def _lowest(bands: list[_Band], least: int) -> int | None:
    """The lowest label in any of the bands that is `least` or more."""
    lowest = None
    for band in bands:
        label = band.lowest(least)
        if label is not None and (lowest is None or label < lowest):
            lowest = label
    return lowest


def _drawn(bands: list[_Band], draw: float) -> int:
    """The member of the bands that a uniform number from [0, 1) picks."""
    ends = list(accumulate(len(band.members) for band in bands))
    pick = min(int(draw * ends[-1]), ends[-1] - 1)
    chosen = bisect_right(ends, pick)
    return bands[chosen].members[pick - ends[chosen]]
