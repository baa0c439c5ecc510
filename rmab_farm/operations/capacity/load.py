"""A load in steps of time, as the provisioning program sees it and as the simulator plays it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rmab_farm.demand.profile import Profile
from rmab_farm.demand.trace import Trace
from rmab_farm.farm.model import Farm, Floats, Ints

_SHORT_RUN = 16  # arrivals of a trace; a smaller burst is taken for chance


@dataclass(frozen=True, eq=False)
class Load:
    """Steps of time, in each of which the rates and the servers stay as they are.

    Attributes
    ----------
    farm : Farm
        It has the mean sizes of the trace, if that has sizes.
    edges : array
        Of the steps. They rise from 0, in seconds.
    rates : array
        λ_jt by step and job type. A trace's job of twice its type's mean size counts as two.
    price, carbon : array or None
        Of a kWh, by step.
    trace : Trace or None
        The arrivals, if they were recorded.
    short_stays : bool
        Whether jobs leave so soon that each step must serve its own.
    shares : array
        Each job type's share of all jobs. A part of a load keeps those of the whole.
    """

    farm: Farm
    edges: Floats
    rates: Floats
    price: Floats | None
    carbon: Floats | None
    trace: Trace | None
    short_stays: bool
    shares: Floats

    def __len__(self) -> int:
        return len(self.rates)

    @property
    def lengths(self) -> Floats:
        return np.diff(self.edges)

    @property
    def steady(self) -> bool:
        """Whether a step can be simulated on its own, as a steady state."""
        return self.trace is None and self.short_stays

    @property
    def all_on(self) -> Ints:
        return np.tile(self.farm.servers, (len(self), 1))

    @property
    def profile(self) -> Profile:
        names = [job.name for job in self.farm.jobs]
        return Profile(self.edges, dict(zip(names, self.rates.T, strict=True)))

    def demand(self, *, queued: bool = False) -> Floats:
        """The rates to provide for. Jobs that outlast a step load the next ones instead.

        So `rates` are lagged by a job's stay: on a server of its own, or if `queued` on a full one.
        """
        if self.short_stays:
            return self.rates
        farm = self.farm
        job, group = farm.edges
        stays = [g.buffer / g.rates[-1] if queued else 1 / g.rates[1] for g in farm.groups]
        mean_stay = np.bincount(job, farm.work * np.array(stays)[group]) / np.bincount(job)
        spans = self.lengths[:, None] / mean_stay

        # The load decays towards each step's rates. The first turn finds the level to start from.
        level = self.rates.mean(axis=0)
        lagged = np.empty_like(self.rates)
        for t in np.tile(np.arange(len(self)), 2):
            decay = (level - self.rates[t]) * -np.expm1(-spans[t])
            lagged[t] = self.rates[t] + decay / spans[t]
            level = level - decay
        return np.where(self.rates > 0, lagged, 0)  # a server that is off still finishes its jobs

    def steps_at(self, times: Floats) -> Ints:
        """The step that begins at each time, but for rounding."""
        return np.searchsorted(self.edges, times * (1 - 1e-9))

    def split_at(self, times: Floats) -> Load:
        """The same load, with a step beginning at each of these times as well."""
        times = np.unique(times[times < self.edges[-1] * (1 - 1e-9)])
        known = np.isclose(self.edges[self.steps_at(times)], times, rtol=1e-9, atol=0)
        edges = np.union1d(self.edges, times[~known])
        return self._of_steps(containing(self.edges, edges[:-1]), edges, self.trace)

    def part(self, first: int, after: int, lead_in: float = 0) -> Load:
        """The steps from `first` to before `after`, as a load that begins at 0.

        A trace keeps its arrivals of the `lead_in` seconds before, at times below 0.
        """
        begins, ends = self.edges[[first, after]]
        trace = self.trace
        if trace is not None:
            kept = (trace.times >= begins - lead_in) & ((trace.times < ends) | (after == len(self)))
            trace = _arrivals(trace, trace.times[kept] - begins, np.flatnonzero(kept))
        return self._of_steps(
            np.arange(first, after), self.edges[first : after + 1] - begins, trace
        )

    def picked(self, steps: Ints, stand_for: Ints | None = None) -> Load:
        """Some steps of a steady load. Each is as long as itself, or as all that it stands for.

        `stand_for` has, for every step, the place in `steps` of the one that stands for it.
        """
        lengths = self.lengths[steps] if stand_for is None else np.bincount(stand_for, self.lengths)
        return self._of_steps(steps, np.append(0, np.cumsum(lengths)), None)

    def faster(self, factor: float) -> Load:
        """More jobs a second. A trace is played faster, which makes its steps shorter."""
        if self.trace is None:
            return replace(self, rates=self.rates * factor)
        trace = replace(self.trace, times=self.trace.times / factor)
        return replace(self, edges=self.edges / factor, rates=self.rates * factor, trace=trace)

    def redrawn(self, rng: np.random.Generator) -> Load:
        """A trace as it might come another time: new arrivals, with the same rates and bursts.

        They are Poisson. In a step that had bursts, their rate is that of the nearest few that were
        recorded. Each takes its type from one of those, and its size from any such job in the step.
        """
        assert self.trace is not None
        jobs = self.trace.job_indices(self.farm)
        steps = containing(self.edges, self.trace.times)
        firsts, counts, begins, ends = self._runs(steps)

        # A step's count was itself a matter of luck, which the jobs of a burst do not add to.
        whole_step = counts == np.bincount(steps)[steps[firsts]]
        means = np.where(whole_step, rng.gamma(counts), counts)
        run = np.repeat(np.arange(len(firsts)), rng.poisson(means))
        new_times = np.sort(rng.uniform(begins[run], ends[run]))
        models = firsts[run] + rng.integers(counts[run])

        # Swap each for a job of the same type and step.
        kinds = steps * len(self.farm.jobs) + jobs
        by_kind = np.argsort(kinds, kind="stable")
        first_alike = np.searchsorted(kinds[by_kind], kinds[models])
        after_alike = np.searchsorted(kinds[by_kind], kinds[models], side="right")
        alike = by_kind[rng.integers(first_alike, after_alike)]
        return replace(self, trace=_arrivals(self.trace, new_times, alike))

    def _runs(self, steps: Ints) -> tuple[Ints, Ints, Floats, Floats]:
        """Runs of arrivals at one rate: the first of each, their number, and its two ends in time.

        A step is one run, unless short runs differ in rate by more than Poisson arrivals would.
        """
        assert self.trace is not None
        times = self.trace.times
        place_in_step = np.arange(len(times)) - np.searchsorted(steps, steps)

        def cut(before: NDArray[np.bool_]) -> tuple[Ints, Ints, Floats, Floats]:
            firsts = np.flatnonzero(before)
            begins = np.where(place_in_step[firsts], times[firsts], self.edges[steps[firsts]])
            ends = np.minimum(np.append(begins[1:], np.inf), self.edges[steps[firsts] + 1])
            return firsts, np.diff(firsts, append=len(times)), begins, ends

        short_runs = place_in_step % _SHORT_RUN == 0
        firsts, counts, begins, ends = cut(short_runs)

        # With one rate in the step, this deviance is chi-squared with a degree for each run.
        step = steps[firsts]
        expected = np.bincount(steps)[step] * (ends - begins) / self.lengths[step]
        deviance = np.bincount(step, 2 * counts * np.log(counts / expected.clip(1e-9)))
        degrees = np.bincount(step)
        bursty = deviance > degrees + 3 * np.sqrt(2 * degrees)
        return cut((place_in_step == 0) | (short_runs & bursty[steps]))

    def _of_steps(self, steps: Ints, edges: Floats, trace: Trace | None) -> Load:
        price = None if self.price is None else self.price[steps]
        carbon = None if self.carbon is None else self.carbon[steps]
        rates = self.rates[steps]
        return replace(self, edges=edges, rates=rates, price=price, carbon=carbon, trace=trace)


def containing(edges: Floats, times: Floats) -> Ints:
    """The window that holds each time. One that misses an edge by a rounding is on it."""
    return np.searchsorted(edges[1:-1] * (1 - 1e-12), times, side="right")


def _arrivals(trace: Trace, times: Floats, jobs: Ints) -> Trace:
    """The jobs at these positions of a trace, at new times."""
    sizes = None if trace.sizes is None else trace.sizes[jobs]
    labels = trace._jobs and trace._jobs._replace(codes=trace._jobs.codes[jobs])
    return replace(trace, times=times, sizes=sizes, _jobs=labels)
