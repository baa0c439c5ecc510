"""The steady state under Poisson arrivals, from independent replications.

A pilot run finds the warm-up. Then all replications run from empty, and if they show a drift or
miss the precision, longer ones run on fresh random numbers. No step depends on the workers.
"""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from rmab_farm._base.seeds import Seed, branch, seed_of
from rmab_farm.errors import FarmWarning, InputError, positive, whole
from rmab_farm.farm.model import Farm, Floats
from rmab_farm.policy.function_policy import FunctionPolicy
from rmab_farm.policy.ranks import Policy
from rmab_farm.simulate import poisson
from rmab_farm.simulate.estimates import REPLICATIONS, estimate, metric, ratio
from rmab_farm.simulate.kernels.choices import lay_out
from rmab_farm.simulate.kernels.engine import Tally, Tick
from rmab_farm.simulate.kernels.events import check_discipline
from rmab_farm.simulate.kernels.response_times import take, take_percentiles
from rmab_farm.simulate.poisson import Setting
from rmab_farm.simulate.replications import in_threads, worker_count
from rmab_farm.simulate.results import Run, summarise, totals
from rmab_farm.simulate.sizes import Sizes, Workload, workload

PRECISION = 1e-3
BUDGET = 500_000_000  # measured arrivals, unless `arrivals` says otherwise
WARM_UP_BUDGET = 100_000_000  # arrivals in each replication, or its own length if that is more
FIRST_LENGTH = 10_000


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
    work, seed, threads = workload(farm, sizes), seed_of(rng), worker_count(workers)
    goal = _goal(arrivals, precision)
    settings = [Setting(farm, lay_out(farm, p), work, discipline, percentiles) for p in policies]
    if any(setting.layout.function for setting in settings):
        threads = 1  # a function may keep state
    stage = _run_stages(farm, settings, work, goal, np.random.SeedSequence(seed), threads)

    runs = []
    for policy, group, events in zip(policies, stage.replications, stage.events, strict=True):
        tallies = [each.tally for each in group]
        markov = group[0].percentiles is None
        tails = None if markov else np.array([each.percentiles for each in group])
        shortfalls = _shortfalls(group, stage.warm_up, work, farm, goal)
        for shortfall in shortfalls if warn else ():
            warnings.warn(f"policy {policy.name!r}: {shortfall}", FarmWarning, stacklevel=3)
        sums = totals(tallies)
        runs.append(
            Run(
                **summarise(farm, tallies, sums, tails),
                policy=policy.name,
                discipline=discipline,
                sizes=work.name,
                events=events,
                seed=seed,
                notes=(*shortfalls, *work.notes),
                farm=farm,
                arrivals=int(sums["arrivals"].sum()),
                warm_up=stage.warm_up,
                kernel="markov" if markov else "event",
                converged=not shortfalls,
            )
        )
    return runs


class Screening(NamedTuple):
    """One run of each policy, without intervals. Arrays are by policy, and then by job type."""

    efficiency: Floats
    throughput: Floats
    warm_up: int
    arrivals: Floats
    blocked: Floats
    p99: Floats  # NaN on the Markov kernel


def screen(
    farm: Farm,
    policies: Sequence[Policy],
    arrivals: int,
    seed: np.random.SeedSequence,
    workers: int,
    *,
    percentiles: bool = False,
) -> Screening:
    """Try each policy once on the same random numbers. The first sets the warm-up."""
    work = workload(farm, "exponential")
    settings = [Setting(farm, lay_out(farm, each), work, "ps", percentiles) for each in policies]
    warm_up, _ = poisson.warm_up(settings[0].start(seed), work, WARM_UP_BUDGET)
    length = max(arrivals, warm_up)
    jobs = [(setting, seed) for setting in settings]
    replicate = partial(_replicate, warm_up, length)
    done = in_threads(replicate, jobs, len(jobs) * (warm_up + length), workers)
    sums, unknown = totals([each.tally for each in done]), np.full(len(farm.jobs), np.nan)
    return Screening(
        efficiency=sums["completed"] / sums["energy"],
        throughput=sums["completed"] / sums["time"],
        warm_up=warm_up,
        arrivals=np.array([each.tally.arrivals for each in done]),
        blocked=np.array([each.tally.blocked for each in done]),
        p99=np.array([unknown if d.percentiles is None else d.percentiles[:-1, -1] for d in done]),
    )


class Goal(NamedTuple):
    precision: float | None
    longest: int  # arrivals measured in one replication

    @property
    def longest_warm_up(self) -> int:
        return max(WARM_UP_BUDGET, self.longest)


class Replication(NamedTuple):
    halves: tuple[Tally, Tally]
    tally: Tally
    percentiles: Floats | None
    events: int


class Stage(NamedTuple):
    replications: list[list[Replication]]  # by policy
    events: list[int]
    warm_up: int


def _goal(arrivals: int | None, precision: float | None) -> Goal:
    if precision is not None and positive("precision", precision) >= 1:
        raise InputError(f"precision is a share of the mean, such as 0.001, not {precision}")
    if arrivals is None:
        return Goal(precision or PRECISION, BUDGET // REPLICATIONS)
    return Goal(precision, -(-whole("arrivals", arrivals, least=100) // REPLICATIONS))


def _run_stages(
    farm: Farm,
    settings: list[Setting],
    work: Workload,
    goal: Goal,
    seed: np.random.SeedSequence,
    threads: int,
) -> Stage:
    pilots = [
        poisson.warm_up(setting.start(branch(seed, 0)), work, goal.longest_warm_up)
        for setting in settings
    ]
    warm_up, events = max(pilot[0] for pilot in pilots), [pilot[1] for pilot in pilots]
    least = max(FIRST_LENGTH, warm_up, _length_to_see_all(farm))
    length = min(goal.longest, least) if goal.precision else goal.longest
    attempt = 0
    while True:
        attempt += 1
        warm_up = max(warm_up, length // 20)
        jobs = [
            (setting, branch(seed, attempt, i)) for setting in settings for i in range(REPLICATIONS)
        ]
        replicate = partial(_replicate, warm_up, length)
        done = in_threads(replicate, jobs, len(jobs) * (warm_up + length), threads)
        groups = [done[i : i + REPLICATIONS] for i in range(0, len(done), REPLICATIONS)]
        for position, group in enumerate(groups):
            events[position] += sum(each.events for each in group)

        wanted = max(_warm_up_wanted(group, warm_up, work, farm) for group in groups)
        next_warm_up = min(goal.longest_warm_up, math.ceil(wanted))
        miss = max(map(_relative_error, groups)) / goal.precision if goal.precision else 0
        # Aim past the goal: a last stage that barely passes would favour narrow intervals.
        next_length = math.ceil(min(goal.longest, length * 2 * miss**2)) if miss > 1 else length
        if (next_warm_up, next_length) == (warm_up, length):
            return Stage(groups, events, warm_up)
        warm_up, length = next_warm_up, next_length


def _length_to_see_all(farm: Farm) -> int:
    """Arrivals that bring a few jobs of each type that is rare and yet takes much of the energy.

    A run that met none would look precise.
    """
    power = farm.arrival_rates * poisson.least_energies(farm)
    share = farm.arrival_rates / farm.arrival_rates.sum()
    outsized = power > (farm.idle_power + power.sum()) * np.maximum(1e-4, 100 * share)
    return math.ceil(3 / float(share[outsized].min(initial=math.inf)))


def _replicate(
    warm_up: int, length: int, job: tuple[Setting, np.random.SeedSequence], tick: Tick
) -> Replication:
    setting, seed = job
    engine = setting.start(seed)
    events = engine.advance(warm_up, tick).events
    if engine.histogram:
        take(engine.histogram)
    first, second = engine.advance(length // 2, tick), engine.advance(length - length // 2, tick)
    tally, tails = first.join(second), engine.histogram and take_percentiles(engine.histogram)
    return Replication((first, second), tally, tails, events + tally.events)


def _relative_error(group: list[Replication]) -> float:
    efficiency = estimate(metric(totals([each.tally for each in group]), "efficiency"))
    return efficiency.half_width / efficiency.mean if efficiency.mean > 0 else math.inf


def _warm_up_wanted(group: list[Replication], warm_up: int, work: Workload, farm: Farm) -> float:
    """`warm_up`, or a longer one if the replications show that it was too short."""
    longest = max(poisson.time_to_fill(each.tally, work) for each in group)
    filling = longest * float(farm.arrival_rates.sum())
    early, late = (totals([each.halves[half] for each in group]) for half in (0, 1))
    before, after = (ratio(half["job_time"], half["time"]) for half in (early, late))
    growth = estimate(after - before)
    # Under heavy tails the jobs held creep up for ever, so a drift counts from 1%.
    if growth.mean > max(2 * growth.half_width, 0.01 * after.mean()):
        return max(filling, 4 * warm_up)
    return filling if filling > 2 * warm_up else warm_up


def _shortfalls(
    group: list[Replication], warm_up: int, work: Workload, farm: Farm, goal: Goal
) -> list[str]:
    found = []
    if (wanted := _warm_up_wanted(group, warm_up, work, farm)) > warm_up:
        found.append(
            f"the farm had not settled after a warm-up of {warm_up:,} arrivals, so the results "
            f"are biased; set `arrivals` to {REPLICATIONS * wanted:.1e} or more for a longer one"
        )
    if (wanted := _length_to_see_all(farm)) > goal.longest:
        found.append(
            "a rare job type takes much of the energy, and too few of its jobs came, so the "
            f"results are biased; set `arrivals` to {REPLICATIONS * wanted:.1e} or more"
        )
    served = np.array([(each.tally.work.sum(), each.tally.mean_work.sum()) for each in group])
    size = estimate(ratio(*served.T))
    if 1 - size.mean > max(2 * size.half_width, 0.01) and not work.exponential:
        found.append(
            f"the sizes served average {size.mean:.3g} of their mean, so the results are biased; "
            "their tail is too heavy for a run of this length"
        )
    if goal.precision and (error := _relative_error(group)) > goal.precision:
        needed = REPLICATIONS * goal.longest * 2 * (error / goal.precision) ** 2
        found.append(
            f"gave up at precision {error:.2g}, short of {goal.precision:g}, after "
            f"{REPLICATIONS * goal.longest:,} arrivals; set `arrivals` to about {needed:.1e}"
        )
    return found
