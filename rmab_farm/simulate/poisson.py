"""Poisson arrivals at steady rates, on whichever kernel suits them, and the warm-up they need."""

import math
from contextlib import nullcontext
from typing import NamedTuple, Self

import numpy as np

from rmab_farm._base import progress
from rmab_farm._base.seeds import branch, generator
from rmab_farm.farm import curves
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.simulate.kernels.choices import AT_RANDOM, Layout
from rmab_farm.simulate.kernels.engine import Tally, Tick
from rmab_farm.simulate.kernels.events import Arrivals, EventEngine
from rmab_farm.simulate.kernels.function_engine import FunctionEngine
from rmab_farm.simulate.kernels.markov import MarkovEngine
from rmab_farm.simulate.kernels.primitives import draw_arrivals, guide_table, stream
from rmab_farm.simulate.kernels.response_times import Histogram
from rmab_farm.simulate.sizes import Workload

MIN_STAYS = 10  # a warm-up lasts this many stays of a job, and more if sizes have a long tail
LIGHT_LOAD = 0.03  # below this, the steps that the Markov kernel wastes make it the slower one
RARE_JOBS = 5  # of a rare type: a warm-up waits for this many, to learn how long they stay
LEAST_PRESENCE = 0.01  # jobs in the farm on average; a type with fewer is not waited for
WARM_UP_BUDGET = 100_000_000  # arrivals, or the length of a replication if that is more
BLOCK = 2**15  # arrivals drawn at a time


class Setting(NamedTuple):
    """All that a simulation needs but its arrivals. `percentiles` asks for the event kernel."""

    farm: Farm
    layout: Layout
    workload: Workload
    discipline: str = "ps"
    percentiles: bool = False

    def start(
        self,
        seed: np.random.SeedSequence,
        rates: Floats | None = None,
        servers_on: Ints | None = None,
        histogram: Histogram | None = None,
    ) -> "SteadyEngine":
        """An empty farm on the Markov kernel, where that is exact and the faster, or the other."""
        farm = self.farm
        rates = farm.arrival_rates if rates is None else rates
        servers_on = farm.servers if servers_on is None else servers_on
        if self.layout.function:
            return PoissonFunctionEngine(self, rates, servers_on, seed, histogram)
        memoryless = self.workload.exponential and self.discipline != "srpt" and farm.unit_work
        light = rates.sum() <= LIGHT_LOAD * (farm.capacities / farm.servers) @ servers_on
        if memoryless and not self.percentiles and not light:
            return MarkovEngine(farm, self.layout, rates, servers_on, seed)
        return PoissonEngine(self, rates, servers_on, seed, histogram)


class PoissonEngine(EventEngine):
    """One replication. Its arrivals and sizes depend on the seed alone, and not on the policy."""

    def __init__(
        self,
        setting: Setting,
        rates: Floats,
        servers_on: Ints,
        seed: np.random.SeedSequence,
        histogram: Histogram | None = None,
    ) -> None:
        super().__init__(setting.farm, setting.layout, servers_on, setting.discipline, histogram)
        self.workload = setting.workload
        self.now = 0.0
        self.lightest = float(self.farm.work.min())
        self.set_rates(rates)
        self._seed(seed)

    def fork(self, seed: np.random.SeedSequence) -> Self:
        """A copy that goes on with other random numbers."""
        twin = self.copy()
        twin._seed(seed)
        return twin

    def set_rates(self, rates: Floats) -> None:
        self.rates = rates
        self.arrival_rate = float(rates.sum())
        self.mix = guide_table(rates if self.arrival_rate else rates + 1)

    def advance(self, arrivals: int, tick: Tick) -> Tally:
        """Serve this many more arrivals."""
        for start in range(0, arrivals, BLOCK):
            times, jobs = self._draw(min(BLOCK, arrivals - start))
            self._serve(times, jobs, times[-1], tick)
        return self.tally_at(self.now)

    def advance_to(self, end: float, tick: Tick) -> None:
        """Serve the arrivals up to a time. Having no memory, they can start afresh there."""
        while self.now < end:
            expected = self.arrival_rate * (end - self.now)
            times, jobs = self._draw(min(BLOCK, math.ceil(1.1 * expected) + 8) if expected else 0)
            early = times.searchsorted(end)
            self._serve(times[:early], jobs[:early], times[-1:].min(initial=end), tick)

    def _seed(self, seed: np.random.SeedSequence) -> None:
        self.gaps = generator(seed, 0)
        self.kinds = stream(branch(seed, 1))
        self.ties = generator(seed, 2)
        self.sizes = self.workload.sampler(branch(seed, 3))

    def _draw(self, count: int) -> tuple[Floats, Ints]:
        times = self.gaps.standard_exponential(count)
        jobs = np.empty(count, dtype=np.int64)
        if count:
            draw_arrivals(times, jobs, self.now, 1 / self.arrival_rate, self.mix, self.kinds)
        return times, jobs

    def _serve(self, times: Floats, jobs: Ints, until: float, tick: Tick) -> None:
        self.now = until
        self.check_clock(until, self.lightest)
        draws = self.ties.random(len(times)) if self.pool.pick == AT_RANDOM else times
        self.feed(Arrivals(times, jobs, self.sizes(jobs), draws), until, tick)


class PoissonFunctionEngine(FunctionEngine, PoissonEngine):
    """The same arrivals and sizes, routed by a function."""


SteadyEngine = MarkovEngine | PoissonEngine


def warm_up(engine: SteadyEngine, workload: Workload, most: int, tick: Tick | None = None) -> int:
    """Run until the farm has filled, and return the arrivals that this needs.

    Without a `tick` it shows a bar of its own.
    """
    done = 0
    length = 1024
    jobs = 0.0
    filling = _time_to_meet_all(engine.farm, engine.rates) * engine.arrival_rate
    while done < most and filling < most:
        # The length doubles until it passes `filling`, which gives the bar its expected time.
        left = 2 ** math.ceil(math.log2(max(done + length, filling))) - done
        with nullcontext(tick) if tick else progress.task("warming up", left) as advance:
            tally = engine.advance(length, advance)
        done += length
        filling = max(filling, time_to_fill(tally, workload) * engine.arrival_rate)
        before = jobs
        jobs = tally.job_time.sum() / tally.time
        if done >= filling and jobs <= 1.02 * before:
            # With a margin, so that a replication that goes a little deeper needs no rerun.
            return min(most, math.ceil(max(1.3 * filling, done - length)))
        length = done
    return most


def still_filling(held_before: int, held_after: int, arrivals: float) -> bool:
    """Whether the jobs held grew over these arrivals by more than a steady state's do by chance.

    Just past critical load a queue fills so slowly that a warm-up can take it for settled.
    """
    return held_after - held_before > max(math.sqrt(arrivals), 3 * math.sqrt(2 * held_after))


def least_energies(farm: Farm) -> Floats:
    """The least energy above idle that a job of each type can take."""
    costs = np.array([curves.hull(group).slope[0] for group in farm.groups])
    least = np.full(len(farm.jobs), np.inf)
    np.minimum.at(least, farm.edges.job, costs[farm.edges.group] * farm.work)
    return least


def _time_to_meet_all(farm: Farm, rates: Floats) -> float:
    """Until a few jobs of each type have come, or would have left again if they had."""
    job, group = farm.edges
    stays = farm.work / farm.levels.rate[farm.levels.start[group] + 1]
    present = rates[job] * stays >= LEAST_PRESENCE
    waits = np.minimum(RARE_JOBS / rates[job][present], MIN_STAYS * stays[present])
    return float(waits.max(initial=0))


def time_to_fill(tally: Tally, workload: Workload) -> float:
    """How long a job of rare size stays on the slowest server seen."""
    return float(max(MIN_STAYS, workload.tail) * tally.deepest_stay)
