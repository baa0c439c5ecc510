"""The search: provide for the demand and a margin, simulate, and widen it where unsafe."""

from __future__ import annotations

from itertools import count

import numpy as np
from numpy.typing import NDArray

from rmab_farm.farm.model import Floats, Ints
from rmab_farm.operations.capacity.rehearsal import LONG, Rehearsal, blocking
from rmab_farm.operations.provisioning import Tariff, carried, whole_servers
from rmab_farm.simulate.by_window.window_totals import WindowTotals

LEAST_STEP = 0.01  # of the demand
CLEAN_REPLAYS = 3  # in a row, since one replay of a trace has few jobs in a window
REPAIRS = 3


def fewest_servers(
    rehearsal: Rehearsal,
    tariff: Tariff,
    load: float,
    hopeless: NDArray[np.bool_],
    *,
    switching: bool,
) -> tuple[Ints, WindowTotals]:
    """The servers on in each window, safe at `load` times the rates, and a fresh measurement.

    `hopeless` marks, by window and job type, the limits that are missed with every server on.
    There the type gets all the servers that it may use.
    """
    search = _Search(rehearsal, tariff, load, switching)
    search.margin += hopeless * search.most_margin
    if rehearsal.steady and not switching:
        search.watched = np.isin(np.arange(len(hopeless)), rehearsal.peaks)
    elif rehearsal.steady and len(hopeless) > LONG:
        search.head_start()
    for _ in range(REPAIRS + 1):
        on = search.settle()
        totals = rehearsal.measure(on, light=not switching)
        if not (missed := (rehearsal.missed(totals) > 0) & ~hopeless).any():
            break
        search.watched |= missed.any(axis=1)
        # A type that has all of its own servers is being crowded out by the others.
        crowded = (missed & search.exhausted).any(axis=1)
        search.margin[crowded] += search.most_margin
        search.widen(missed.astype(float), blocking(totals), least=0.5)
    return on, totals


def capped(
    rehearsal: Rehearsal, on: Ints, totals: WindowTotals, enough: Ints, load: float
) -> tuple[Ints, WindowTotals]:
    """`on` and its measurement, with no window above the servers that are `enough` if always on.

    A profile that is played has few jobs in a window, so one chance loss widens a margin for good.
    The cap is kept only if it meets the limits under stress, and again on a fresh measurement.
    """
    fewer = np.where((on >= enough).all(axis=1, keepdims=True), enough, on)
    if rehearsal.steady or rehearsal.trace or (fewer == on).all():
        return on, totals
    if rehearsal.missed(rehearsal.measure(fewer, load * (1 + rehearsal.stress))).any():
        return on, totals
    measured = rehearsal.measure(fewer)
    return (on, totals) if rehearsal.missed(measured).any() else (fewer, measured)


class _Search:
    """`margin` is the rate provided beyond the demand, by window and job type. It only grows."""

    def __init__(self, rehearsal: Rehearsal, tariff: Tariff, load: float, switching: bool) -> None:
        self.rehearsal, self.tariff, self.load, self.switching = rehearsal, tariff, load, switching
        farm, (job, group) = rehearsal.farm, rehearsal.farm.edges
        # A server that is always on costs least if bursts wait for it.
        self.demand = load * rehearsal.demand(queued=not switching)
        self.margin = rehearsal.stress * self.demand
        self.most_margin = 2 * np.bincount(job, farm.capacities[group] / farm.work)
        self.exhausted = np.zeros(self.demand.shape, dtype=bool)
        self.tried = np.full_like(rehearsal.all_on, -1)  # the servers in each window's last trial
        self.danger, self.lost = np.zeros((2, *self.demand.shape))
        self.watched = np.ones(len(self.demand), dtype=bool)  # the windows that get trials

    def head_start(self) -> None:
        """Spare a long profile most of its trials: what a few windows lack, the rest will too."""
        rows = np.linspace(0, len(self.demand) - 1, LONG // 2).astype(np.int64)
        while True:
            danger, lost = self.rehearsal.trial(self.propose(), rows, self.load)
            if not (usual := np.median(danger * ~self.exhausted[rows], axis=0)).any():
                return
            self.widen(usual * (self.demand > 0), np.median(lost, axis=0), least=0.2)

    def settle(self) -> Ints:
        """Widen the margins until each window is safe, or has no more servers to give."""
        rehearsal, clean = self.rehearsal, 0
        on = self.propose()
        for step in count():
            untried = self.watched & (on != self.tried).any(axis=1) | (not rehearsal.steady)
            # Until the unsafe windows pass, the others' servers may change again.
            suspect = untried & (self.danger > 0).any(axis=1) & rehearsal.steady
            if len(rows := np.flatnonzero(suspect if suspect.any() else untried)):
                self.danger[rows], self.lost[rows] = rehearsal.trial(on, rows, self.load)
                self.tried[rows] = on[rows]
            if (danger := self.danger * ~self.exhausted).any():
                self.widen(danger, self.lost, least=0.1 + 0.02 * step)
                on, clean = self.propose(), 0
            elif (on == self.tried)[self.watched].all():
                clean += 1
            if clean == (CLEAN_REPLAYS if rehearsal.trace else 1):
                break
        return on

    def propose(self) -> Ints:
        farm, lengths = self.rehearsal.farm, self.rehearsal.profile.lengths
        asked = self.demand + self.margin
        rates = carried(farm, asked)
        self.exhausted = rates < asked * (1 - 1e-6)
        return whole_servers(farm, lengths, rates, self.tariff, switching=self.switching)

    def coming(self, danger: Floats) -> Floats:
        """The worst danger in the windows that follow each, since late jobs arrived earlier."""
        rehearsal, worst = self.rehearsal, np.zeros_like(danger)
        stay = np.nan_to_num(rehearsal.limits.p99, posinf=0).max()
        for ahead in range(1, min(2 + int(stay / rehearsal.profile.lengths.mean()), len(danger))):
            worst = np.maximum(worst, np.roll(danger, -ahead, axis=0))
        return worst

    def widen(self, danger: Floats, lost: Floats, least: float) -> None:
        """Grow each unsafe margin by a share that rises with the danger, and at least a server."""
        farm, (job, group) = self.rehearsal.farm, self.rehearsal.farm.edges
        if not self.rehearsal.short_stays:
            danger = np.maximum(danger, self.coming(danger) * (self.demand > 0))
        per_server = (farm.capacities / farm.servers)[group] / farm.work
        first = np.searchsorted(job, np.unique(job))
        steps = (
            self.margin * np.maximum(least, np.minimum(0.15 * danger, 0.6)),
            self.demand * np.maximum(lost, LEAST_STEP),
            np.broadcast_to(np.minimum.reduceat(per_server, first), danger.shape),
        )
        self.margin += (danger > 0) * np.max(steps, axis=0)
