"""A load, as the provisioning program sees it and as the simulator plays it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rmab_farm.demand.profile import Profile
from rmab_farm.demand.schedule import Schedule
from rmab_farm.demand.trace import Trace
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.operations.capacity.rare_types import quickened
from rmab_farm.operations.service_limits import ServiceLimits
from rmab_farm.policy.ranks import Policy
from rmab_farm.simulate.by_window import windows
from rmab_farm.simulate.by_window.window_totals import WindowTotals
from rmab_farm.simulate.by_window.windows import MOST_FOR_ENERGY

LONG = 64  # windows, past which it pays to simulate only some
_LOSSES_TO_SEE = 20  # that a trial would count in a window, if its blocking were at the limit
_MOST_ARRIVALS = 3_000_000  # in one window of a trial
_DOUBT = 4  # taken off the root of a count of losses, which come in bursts
_LIGHT_IN_ALL, _LIGHT_IN_EACH = 3_000_000, 6000  # arrivals in a play where few windows are tight


@dataclass(frozen=True, eq=False)
class Rehearsal:
    """Plays a load on a farm with some of its servers on, each time on fresh random numbers.

    `profile` has the windows, and `trace` the arrivals if they were recorded. Arrays named `on`
    have a row for each window and a column for each group.
    """

    farm: Farm
    policy: Policy
    profile: Profile
    trace: Trace | None
    window: float | str | None
    speedup: float
    limits: ServiceLimits
    seeds: np.random.SeedSequence
    workers: int

    @cached_property
    def rates(self) -> Floats:
        """λ_jt. A trace's own sizes count: a job of twice its type's mean size is two jobs."""
        if self.trace is None or self.trace.sizes is None:
            return self.profile.rates_for(self.farm)
        edges, jobs = self.profile.edges, self.trace.job_indices(self.farm)
        work = np.zeros((len(self.profile), len(self.farm.jobs)))
        places = edges[1:-1].searchsorted(self.trace.times / self.speedup, side="right")
        np.add.at(work, (places, jobs), self.trace.sizes)
        lengths = self.profile.lengths
        # A trace's last window may be a sliver, and its one job is no flood.
        return np.asarray(work / self.farm.sizes / np.maximum(lengths, lengths[0] / 10)[:, None])

    @cached_property
    def short_stays(self) -> bool:
        """Whether jobs leave so soon that each window must serve its own."""
        return windows.is_steady(self.farm, self.profile.lengths[: -1 if self.trace else None])

    @property
    def steady(self) -> bool:
        """Whether a window can be simulated on its own."""
        return self.trace is None and self.short_stays

    def demand(self, *, queued: bool) -> Floats:
        """The rates to provide for. Jobs that outlast a window load the next ones instead.

        So `rates` are lagged by a job's stay: on a server of its own, or if `queued` on a full one.
        """
        if self.short_stays:
            return self.rates
        farm, (job, group) = self.farm, self.farm.edges
        stays = [g.buffer / g.rates[-1] if queued else 1 / g.rates[1] for g in farm.groups]
        stay = np.bincount(job, farm.work * np.array(stays)[group]) / np.bincount(job)
        spans = self.profile.lengths[:, None] / stay
        level, lagged = self.rates.mean(axis=0), np.empty_like(self.rates)
        for t in [*range(len(lagged))] * 2:  # the first turn finds the level to start from
            fading = (level - self.rates[t]) * -np.expm1(-spans[t])
            lagged[t] = self.rates[t] + fading / spans[t]
            level = level - fading
        # A server that is off still finishes its jobs.
        return np.where(self.profile.rates_for(farm) > 0, lagged, 0)

    @cached_property
    def peaks(self) -> Ints:
        """The windows that no other matches in every job type. With fixed servers, the hardest."""
        peaks, rest = [], np.argsort(-self.rates.sum(axis=1))
        while len(rest):
            peaks.append(rest[0])
            rest = rest[(self.rates[rest] > self.rates[rest[0]]).any(axis=1)]
        return np.array(peaks)

    @property
    def trial_arrivals(self) -> int:
        """In each steady window of a trial."""
        limit = max(self.limits.blocking.min(), _LOSSES_TO_SEE / _MOST_ARRIVALS)
        return int(max(_LOSSES_TO_SEE / limit, windows.usual_arrivals(len(self.profile))))

    @property
    def stress(self) -> float:
        """The share that a trial adds to the load. The fewer losses it can count, the more."""
        losses = max(self.limits.blocking.min() * self.trial_arrivals, _LOSSES_TO_SEE)
        return float(np.clip(0.64 / losses**0.5, 0.01, 0.1)) if self.steady else 0.05

    @property
    def approximated(self) -> NDArray[np.bool_]:
        """By job type: whether it is quickened in some window, on servers that it shares."""
        (job, group), found = self.farm.edges, np.zeros(len(self.farm.jobs), dtype=bool)
        if self.steady:
            for *_, m in quickened(
                self.farm, self.rates, self.limits.blocking, self.trial_arrivals
            ):
                found |= m > 1
        shares = np.bincount(job, np.bincount(group)[group] > 1) > 0
        return found & shares

    @property
    def all_on(self) -> Ints:
        return np.tile(self.farm.servers, (len(self.profile), 1))

    def schedule(self, on: Ints) -> Schedule:
        names = (group.name for group in self.farm.groups)
        return Schedule(self.profile.edges[:-1], dict(zip(names, on.T, strict=True)))

    def play(
        self, on: Ints, load: float = 1.0, *, percentiles: bool = True, light: bool = True
    ) -> WindowTotals:
        """Every window. At another `load`, only blocking and response times have a meaning."""
        arrivals = windows.usual_arrivals(len(on))
        if light and self.steady:
            arrivals = min(arrivals, max(_LIGHT_IN_ALL // len(on), _LIGHT_IN_EACH))
        if load == 1 and self.trace is None:  # the energy counts
            needed = min(windows.arrivals_for_energy(self.farm, self.profile), MOST_FOR_ENERGY)
            arrivals = max(arrivals, int(needed / len(on)))
        # Slower servers are faster arrivals on another clock, and leave the windows in place.
        slowed = [replace(g, service_rate=list(g.rates[1:] / load)) for g in self.farm.groups]
        totals = windows.play_windows(
            self.farm if load == 1 else Farm(slowed, self.farm.jobs),
            self.trace or self.profile,
            self.policy,
            self.schedule(on),
            seed=self.seeds.spawn(1)[0],
            workers=self.workers,
            arrivals=arrivals,
            window=self.window,
            speedup=self.speedup,
            percentiles=percentiles,
        )
        totals = totals._replace(percentiles=totals.percentiles / load)
        if self.steady:
            return self._with_rare_types(totals, self.rates * load, on, percentiles)
        return totals

    def measure(self, on: Ints, load: float = 1.0, *, light: bool = True) -> WindowTotals:
        """`play`, with a longer sample in place of each that is too near a limit to judge."""
        totals, limits = self.play(on, load, light=light), self.limits
        losses, allowed = blocking(totals) * totals.measured, limits.blocking * totals.measured
        near = (losses > 0) & (abs(np.sqrt(losses) - np.sqrt(allowed)) < 2 * _DOUBT)
        near |= abs(totals.p99 / limits.p99 - 1) < _p99_doubt(totals.measured)
        if self.steady and len(rows := np.flatnonzero(near.any(axis=1))):
            # At most ten times a trial in each, and in all no more than a trial of every window.
            arrivals = int(self.trial_arrivals * min(10, len(on) / len(rows)))
            closer = self._sample(on, rows, load, arrivals, percentiles=True)
            totals.blocked[rows] = blocking(closer) * totals.arrivals[rows]
            totals.measured[rows], totals.percentiles[rows] = closer.measured, closer.percentiles
        return totals

    def blocking_at(self, on: Ints, load: float) -> Floats:
        """By window and job type. In a long profile on fixed servers, all but `peaks` are NaN."""
        if not (self.steady and len(on) > LONG and (on == on[0]).all()):
            return blocking(self.play(on, load, percentiles=False))
        found = np.full(self.rates.shape, np.nan)
        sample = self._sample(on, self.peaks, load, self.trial_arrivals, percentiles=False)
        found[self.peaks] = blocking(sample)
        return found

    def missed(self, totals: WindowTotals) -> Floats:
        """The larger of blocking and p99 over its limit, where that is above 1; otherwise 0."""
        over = np.fmax(
            blocking(totals) / np.maximum(self.limits.blocking, 1e-300),
            totals.p99 / self.limits.p99,
        )
        return np.where(over > 1, over, 0)

    def trial(self, on: Ints, rows: Ints, load: float) -> tuple[Floats, Floats]:
        """For the windows in `rows`, by job type: the log of how unsafe it is, and the share lost.

        A limit that a sample only just meets would be missed on other random numbers. So the load
        is raised by `stress`, and even then the metrics must stay clear of their limits.
        """
        limits, tails = self.limits, self.limits.needs_percentiles
        load *= 1 + self.stress
        if self.steady:
            totals = self._sample(on, rows, load, self.trial_arrivals, percentiles=tails)
        else:
            totals = self.play(on, load, percentiles=tails)
        kept = slice(None) if self.steady else rows
        jobs, lost, p99 = totals.measured[kept], blocking(totals)[kept], totals.p99[kept]
        safe_losses = np.maximum(np.sqrt(limits.blocking * jobs) - _DOUBT, 0) ** 2
        safe_p99 = limits.p99 / (1 + _p99_doubt(jobs))
        # Spare capacity moves a percentile far less than it moves blocking.
        ratio = np.fmax((lost * jobs + 1) / (safe_losses + 1), (p99 / safe_p99).clip(0, 2) ** 10)
        # A type that is too rare to be in the sample still needs a server.
        job, group = self.farm.edges
        reach = np.add.reduceat(on[rows][:, group], np.searchsorted(job, np.unique(job)), axis=1)
        stranded = (reach == 0) & (self.profile.rates_for(self.farm)[rows] > 0)
        return np.log(ratio.clip(1)) + stranded, lost

    def _sample(
        self, on: Ints, rows: Ints, load: float, arrivals: int, *, percentiles: bool
    ) -> WindowTotals:
        rates = self.rates[rows] * load
        totals = self._steady(self.farm, rates, on[rows], arrivals, percentiles)
        return self._with_rare_types(totals, rates, on[rows], percentiles)

    def _with_rare_types(
        self, totals: WindowTotals, rates: Floats, on: Ints, percentiles: bool
    ) -> WindowTotals:
        """The totals of steady windows, with the types that they say too little of sampled anew."""
        totals, arrivals = totals._replace(measured=totals.measured.copy()), self.trial_arrivals
        for rows, farm, factors in quickened(self.farm, rates, self.limits.blocking, arrivals):
            sample = self._steady(farm, rates[rows] * factors, on[rows], arrivals, percentiles)
            rare = np.flatnonzero(factors > 1)
            cells = np.ix_(rows, rare)
            # A share lost needs an arrival to be a share of.
            totals.arrivals[cells] += totals.arrivals[cells] == 0
            totals.blocked[cells] = blocking(sample)[:, rare] * totals.arrivals[cells]
            totals.measured[cells] = sample.measured[:, rare]
            totals.percentiles[cells] = sample.percentiles[:, rare] * factors[rare, None]
        return totals

    def _steady(
        self, farm: Farm, rates: Floats, on: Ints, arrivals: int, percentiles: bool
    ) -> WindowTotals:
        return windows.steady_windows(
            farm,
            self.policy,
            rates,
            on,
            arrivals=arrivals,
            seed=self.seeds.spawn(1)[0],
            workers=self.workers,
            percentiles=percentiles,
        )


def blocking(totals: WindowTotals) -> Floats:
    """The share of each job type's arrivals that is lost, by window. With no arrivals it is 0."""
    return totals.blocked / np.where(totals.arrivals > 0, totals.arrivals, 1)


def _p99_doubt(jobs: Floats) -> Floats:
    """Several standard errors of a p99 from this many jobs, as a share of it; at most a quarter."""
    return 8 / np.sqrt(jobs + 1000)
