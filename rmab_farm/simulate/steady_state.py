"""The steady state under Poisson arrivals, from replications that share one warm-up.

A pilot fills the farm. Each replication goes on from a copy of it with random numbers of its own,
and is measured once it has parted from the others. If they miss the precision, more are added to
each. If they show that the farm had not settled, the pilot runs on and they start again. No step
depends on the workers.
"""

import itertools
import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rmab_farm._base.seeds import Seed, branch, seed_of
from rmab_farm.errors import FarmWarning, InputError, positive, whole
from rmab_farm.farm.model import Farm, Ints
from rmab_farm.policy.function_policy import FunctionPolicy
from rmab_farm.policy.ranks import Policy
from rmab_farm.simulate import controls, poisson
from rmab_farm.simulate.estimates import REPLICATIONS, STUDENT_T, UNSEEN_JOBS, estimate, ratio
from rmab_farm.simulate.kernels.choices import lay_out
from rmab_farm.simulate.kernels.engine import Tally, Tick
from rmab_farm.simulate.kernels.events import check_discipline
from rmab_farm.simulate.kernels.response_times import Row, take
from rmab_farm.simulate.percentiles import pooled
from rmab_farm.simulate.poisson import WARM_UP_BUDGET, Setting, SteadyEngine
from rmab_farm.simulate.replications import catch_up, in_threads, worker_count
from rmab_farm.simulate.results import Run
from rmab_farm.simulate.sizes import Sizes, Workload, workload
from rmab_farm.simulate.summary import summarise, totals, unseen_weight

PRECISION = 1e-3
BUDGET = 500_000_000  # measured arrivals, unless `arrivals` says otherwise
FIRST_LENGTH = 10_000  # arrivals in each replication
SHORTEST = 3_000  # arrivals of a replication's own; fewer would save next to no time
LEAST_BATCHES = 8  # of each replication
LEAST_GROWTH = 1.3  # of the length, from one stage to the next
MOST_GROWTH = 16


class Goal(NamedTuple):
    precision: float | None
    longest: int  # arrivals measured in one replication

    @property
    def longest_warm_up(self) -> int:
        return max(WARM_UP_BUDGET, self.longest)


class Stage(NamedTuple):
    """Arrivals in each replication: the pilot's, then its own to part from it, then measured."""

    warm_up: int
    length: int

    @property
    def parting(self) -> int:
        """A fifth of a warm-up is three stays. A long run can afford more, for slower drifts."""
        return max(self.warm_up // 5 + self.length // 20, SHORTEST - self.length)


class Replication(NamedTuple):
    batches: list[Tally]
    rows: list[Row]  # of its histogram
    held: int  # the jobs in the farm at its end
    events: int


class Sample:
    """What the replications of one policy have measured so far.

    Attributes
    ----------
    counted : Tally
        Arrays by replication.
    adjusted : Tally
        Arrays by replication and batch, with the luck taken out.
    warm_up : int
        The fewest arrivals that came before any stage.
    warm_up_wanted : float
        A longer one if the last stage showed that it needs that, or else zero.
    """

    def __init__(self, pilot: SteadyEngine, work: Workload) -> None:
        self.pilot = pilot
        self.work = work
        self.events = 0
        self.clear()

    def clear(self) -> None:
        self.stages: list[Stage] = []
        self.batches: list[Tally] = []  # of each stage, as arrays by replication and batch
        self.rows: list[list[Row]] = [[] for _ in range(REPLICATIONS)]

    def add(self, stage: Stage, replications: Sequence[Replication]) -> None:
        batches = controls.stack([each.batches for each in replications])
        self.stages.append(stage)
        self.batches.append(batches)
        for rows, each in zip(self.rows, replications, strict=True):
            rows.extend(each.rows)
            self.events += each.events
        held = np.array([each.held for each in replications])
        self.warm_up = min(each.warm_up + each.parting for each in self.stages)
        self.warm_up_wanted = _warm_up_wanted(self.pilot, self.work, stage, batches, held)

        farm = self.pilot.farm
        every = Tally._make(np.hstack(field) for field in zip(*self.batches, strict=True))
        self.counted = controls.summed(every, axis=1)
        self.adjusted = controls.without_luck(farm, farm.arrival_rates, farm.servers, every)

    def tallies(self) -> list[Tally]:
        """That of each replication, with its luck taken out."""
        joined: Any = controls.summed(self.adjusted, axis=1)
        return [Tally._make(fields) for fields in zip(*joined, strict=True)]

    def errors(self) -> tuple[float, float]:
        """The efficiency's half-width as a share of it: from the replications, and the batches."""
        completed = self.adjusted.completed.sum(axis=2)
        energy = self.adjusted.energy.sum(axis=2)
        if not completed.sum() > 0:  # a function may refuse every job
            return 0.0, 0.0
        efficiency = estimate(ratio(completed.sum(axis=1), energy.sum(axis=1)))
        by_batch = STUDENT_T * ratio(completed.ravel(), energy.ravel()).std() / energy.size**0.5
        weight = unseen_weight(self.pilot.farm, energy.sum(), self.adjusted.arrivals.sum())
        unseen = UNSEEN_JOBS * weight / self.counted.arrivals.sum()
        return efficiency.half_width / efficiency.mean + unseen, by_batch / efficiency.mean + unseen


def run_together(
    farm: Farm,
    policies: Sequence[Policy | FunctionPolicy],
    *,
    arrivals: int | None = None,
    precision: float | None = None,
    sizes: Sizes = "exponential",
    discipline: str = "ps",
    percentiles: bool = False,
    rng: Seed = None,
    workers: int | None = None,
    warn: bool = True,
) -> list[Run]:
    """`run` for several policies, with the same lengths and random numbers.

    Without `warn`, only `notes` and `converged` tell of a run that fell short.
    """
    check_discipline(farm, discipline)
    work = workload(farm, sizes)
    seed = seed_of(rng)
    threads = worker_count(workers)
    goal = _goal(arrivals, precision)
    root = np.random.SeedSequence(seed)
    settings = [Setting(farm, lay_out(farm, p), work, discipline, percentiles) for p in policies]
    if any(setting.layout.function for setting in settings):
        threads = 1  # a function may keep state
    samples = [Sample(setting.start(branch(root, 0)), work) for setting in settings]
    _run_stages(farm, samples, goal, root, threads)

    runs = []
    for policy, sample in zip(policies, samples, strict=True):
        shortfalls = _shortfalls(sample, goal)
        for shortfall in shortfalls if warn else ():
            warnings.warn(f"policy {policy.name!r}: {shortfall}", FarmWarning, stacklevel=3)
        tallies = sample.tallies()
        histogram = sample.pilot.histogram
        tails = histogram and pooled(sample.rows, len(farm.jobs), histogram.dropped_bits)
        measured = sample.counted.arrivals
        runs.append(
            Run(
                **summarise(farm, tallies, totals(tallies), tails, measured, controlled=True),
                policy=policy.name,
                discipline=discipline,
                sizes=work.name,
                events=sample.pilot.events + sample.events,
                seed=seed,
                notes=(*shortfalls, *work.notes),
                farm=farm,
                arrivals=int(measured.sum()),
                warm_up=sample.warm_up,
                kernel="event" if histogram else "markov",
                converged=not shortfalls,
            )
        )
    return runs


def _goal(arrivals: int | None, precision: float | None) -> Goal:
    if precision is not None and positive("precision", precision) >= 1:
        raise InputError(f"precision is a share of the mean, such as 0.001, not {precision}")
    if arrivals is None:
        return Goal(precision or PRECISION, BUDGET // REPLICATIONS)
    return Goal(precision, -(-whole("arrivals", arrivals, least=100) // REPLICATIONS))


def _run_stages(
    farm: Farm, samples: list[Sample], goal: Goal, seed: np.random.SeedSequence, threads: int
) -> None:
    """Fill the samples until they reach the goal, or all that it allows."""
    longest_warm_up = goal.longest_warm_up
    warm_up = max(poisson.warm_up(each.pilot, each.work, longest_warm_up) for each in samples)
    length = goal.longest
    if goal.precision:
        length = min(length, max(FIRST_LENGTH, warm_up // 3, _length_to_see_all(farm)))
    measured = 0
    for attempt in itertools.count(1):
        # Run what is missing. A stage that only adds a little gets few batches.
        stage = Stage(warm_up, length - measured)
        count = controls.batches_in_fold(farm, length, LEAST_BATCHES, warm_up // poisson.MIN_STAYS)
        catch_up([each.pilot for each in samples], warm_up, threads)
        seeds = [branch(seed, attempt, position) for position in range(REPLICATIONS)]
        jobs = list(itertools.product([each.pilot for each in samples], seeds))
        replicate = partial(_replicate, stage, max(2, count * stage.length // length))
        done = in_threads(replicate, jobs, len(jobs) * (stage.parting + stage.length), threads)
        for position, sample in enumerate(samples):
            sample.add(stage, done[position * REPLICATIONS : (position + 1) * REPLICATIONS])
        measured = length

        # Start again if the farm had not settled.
        wanted = max(sample.warm_up_wanted for sample in samples)
        if wanted and warm_up < longest_warm_up:
            warm_up = min(longest_warm_up, math.ceil(wanted))
            measured = 0
            for sample in samples:
                sample.clear()
            continue

        # Ten replications can agree by chance, so the batches must show the precision too.
        if not goal.precision or length == goal.longest:
            return
        misses = np.array([sample.errors() for sample in samples]) / goal.precision
        if misses.max() <= 1:
            return

        # Aim a little past the goal, as each stage has to part from the pilot anew.
        growth = LEAST_GROWTH * max(1, np.square(misses).mean(axis=1).max())
        length = math.ceil(min(goal.longest, length * min(growth, MOST_GROWTH)))


def _length_to_see_all(farm: Farm) -> int:
    """Arrivals that bring a few jobs of each type that is rare and yet takes much of the energy.

    A run that met none would look precise.
    """
    power = farm.arrival_rates * poisson.least_energies(farm)
    share = farm.arrival_rates / farm.arrival_rates.sum()
    outsized = power > (farm.idle_power + power.sum()) * np.maximum(1e-4, 100 * share)
    return math.ceil(3 / float(share[outsized].min(initial=math.inf)))


def _replicate(
    stage: Stage, count: int, job: tuple[SteadyEngine, np.random.SeedSequence], tick: Tick
) -> Replication:
    pilot, seed = job
    engine = pilot.fork(seed)
    engine.advance(stage.parting, tick)
    if engine.histogram:
        take(engine.histogram)
    batches = controls.in_batches(engine, stage.length, count, tick)
    rows = take(engine.histogram) if engine.histogram else []
    return Replication(batches, rows, engine.jobs_held, engine.events)


def _warm_up_wanted(
    pilot: SteadyEngine, work: Workload, stage: Stage, batches: Tally, held_at_end: Ints
) -> float:
    """A longer warm-up if a stage's batches show that theirs was too short, or else zero."""
    discarded = stage.warm_up + stage.parting
    wanted = 0.0

    # They may have reached a slower server than the pilot did.
    filling = poisson.time_to_fill(controls.summed(batches, (0, 1)), work) * pilot.arrival_rate
    if filling > 2 * discarded:
        wanted = filling

    # The jobs held may still drift. Under heavy tails they do for ever, so it counts from 1%.
    job_time = np.array_split(batches.job_time.sum(axis=2), 2, axis=1)
    time = np.array_split(batches.time, 2, axis=1)
    before = ratio(job_time[0].sum(axis=1), time[0].sum(axis=1))
    after = ratio(job_time[1].sum(axis=1), time[1].sum(axis=1))
    drift = estimate(after - before)
    if abs(drift.mean) > max(2 * drift.half_width, 0.01 * after.mean()):
        wanted = max(wanted, 4 * discarded)

    # They may not have parted yet. The jobs held move by a step or two at each arrival, so they
    # need about as many arrivals as their variance to forget where they began. The stays allow for
    # the variance of jobs that do not queue, and a long run makes its start count for little.
    grown = batches.growth.sum(axis=2).cumsum(axis=1)
    held = grown - grown[:, -1:] + held_at_end[:, None]
    memory = held.var() - batches.busy_time.sum() / np.sum(batches.time)
    if 4 * memory > stage.parting + stage.length / 5:
        wanted = max(wanted, 2 * stage.warm_up, 40 * memory)
    return wanted


def _shortfalls(sample: Sample, goal: Goal) -> list[str]:
    """What makes a sample doubtful, in sentences."""
    found = []
    if sample.warm_up_wanted:
        found.append(
            f"the farm had not settled after a warm-up of {sample.warm_up:,} arrivals, so the "
            f"results are biased; set `arrivals` to {REPLICATIONS * sample.warm_up_wanted:.1e} or "
            "more for a longer one"
        )
    wanted = _length_to_see_all(sample.pilot.farm)
    if wanted > goal.longest:
        found.append(
            "a rare job type takes much of the energy, and too few of its jobs came, so the "
            f"results are biased; set `arrivals` to {REPLICATIONS * wanted:.1e} or more"
        )
    size = estimate(ratio(sample.counted.work.sum(axis=1), sample.counted.mean_work.sum(axis=1)))
    if 1 - size.mean > max(2 * size.half_width, 0.01) and not sample.work.exponential:
        found.append(
            f"the sizes served average {size.mean:.3g} of their mean, so the results are biased; "
            "their tail is too heavy for a run of this length"
        )
    error, _ = sample.errors()
    if goal.precision and error > goal.precision:
        needed = REPLICATIONS * goal.longest * 2 * (error / goal.precision) ** 2
        found.append(
            f"gave up at precision {error:.2g}, short of {goal.precision:g}, after "
            f"{REPLICATIONS * goal.longest:,} arrivals; set `arrivals` to about {needed:.1e}"
        )
    return found
