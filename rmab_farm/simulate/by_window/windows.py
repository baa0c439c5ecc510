"""Load that changes, on servers that switch: a trace or a profile, measured by window.

A trace is played through. So is a profile whose windows are short beside a job's response time,
cycle after cycle. Otherwise each window is a steady state, and a sample stands for it.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import product

import numpy as np
from numpy.random import SeedSequence

from rmab_farm._base import limits
from rmab_farm._base.seeds import branch, generator
from rmab_farm.demand.profile import Profile
from rmab_farm.demand.schedule import Schedule
from rmab_farm.demand.trace import Trace
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.policy.function_policy import FunctionPolicy
from rmab_farm.policy.ranks import Policy
from rmab_farm.simulate.by_window.poisson_windows import longest_stay, play_cycles, sample_each
from rmab_farm.simulate.by_window.window_totals import WindowTotals, expected_tally, play_in_order
from rmab_farm.simulate.kernels.choices import AT_RANDOM, lay_out
from rmab_farm.simulate.kernels.engine import Tally, Tick
from rmab_farm.simulate.kernels.events import Arrivals, EventEngine
from rmab_farm.simulate.kernels.function_engine import FunctionEngine
from rmab_farm.simulate.poisson import Setting, least_energies
from rmab_farm.simulate.replications import in_threads
from rmab_farm.simulate.sizes import Workload, workload

STEADY_STAYS = 50  # a window as long as this many of the longest stays is a steady state
USUAL_CYCLES = 200  # of a profile with few jobs
MOST_PLAYED_WINDOWS = 20_000
ENERGY_ERROR = 0.01  # the standard error aimed at, where rare jobs take much of the energy
OUTSIZED = 10  # times the mean energy of a job
MOST_FOR_ENERGY = 100_000_000  # arrivals spent on that, in all windows together


def play(
    farm: Farm,
    load: Trace | Profile,
    policy: Policy,
    schedule: Schedule | None = None,
    *,
    seed: SeedSequence,
    workers: int = 1,
    arrivals: int | None = None,
    edges: Floats | None = None,
    percentiles: bool = True,
) -> WindowTotals:
    """`play_each` for one policy and one seed."""
    return play_each(
        farm,
        load,
        [policy],
        [seed],
        schedule,
        workers=workers,
        arrivals=arrivals,
        edges=edges,
        percentiles=percentiles,
    )[0][0]


def play_each(
    farm: Farm,
    load: Trace | Profile,
    policies: Sequence[Policy | FunctionPolicy],
    seeds: Sequence[SeedSequence],
    schedule: Schedule | None,
    *,
    workers: int,
    arrivals: int | None = None,
    edges: Floats | None = None,
    speedup: float = 1.0,
    sizes: Workload | None = None,
    discipline: str = "ps",
    percentiles: bool = True,
) -> list[list[WindowTotals]]:
    """A load under each policy, once for each seed.

    A trace is played whole, in windows with these `edges`. Of a profile, about so many `arrivals`
    are measured in each window. Sizes that are neither recorded nor given are exponential.
    """
    sizes = sizes or workload(farm, "exponential")
    settings = [Setting(farm, lay_out(farm, p), sizes, discipline, percentiles) for p in policies]
    plays = list(product(settings, seeds))
    if any(isinstance(policy, FunctionPolicy) for policy in policies):
        workers = 1  # a function may keep state

    if isinstance(load, Profile):
        done = [
            _play_profile(setting, load, schedule, arrivals, seed, workers)
            for setting, seed in plays
        ]
    else:
        trace_edges = load.window_edges(None, speedup) if edges is None else edges

        def play_one(job: tuple[Setting, SeedSequence], tick: Tick) -> WindowTotals:
            setting, seed = job
            return _play_trace(setting, load, trace_edges, speedup, schedule, seed, tick)

        done = in_threads(play_one, plays, len(plays) * len(load), workers)
    return [done[first : first + len(seeds)] for first in range(0, len(done), len(seeds))]


def is_steady(farm: Farm, lengths: Floats) -> bool:
    """Whether every window is much longer than the response time on a full server."""
    return bool(lengths.min() >= STEADY_STAYS * longest_stay(farm))


def usual_arrivals(windows: int) -> int:
    """How many arrivals to measure in each window, unless the user says."""
    return int(np.clip(10_000_000 / windows, 20_000, 400_000))


def arrivals_for_energy(farm: Farm, profile: Profile) -> float:
    """The arrivals, in all windows together, that bring the energy within `ENERGY_ERROR`.

    A type with a share e of the energy and p of the jobs adds 2e²/p to the relative variance.
    """
    jobs = profile.lengths @ profile.rates_for(farm)
    energy = jobs * least_energies(farm)
    outsized = energy * jobs.sum() > OUTSIZED * jobs * energy.sum()
    e = energy[outsized] / energy.sum()
    p = jobs[outsized] / jobs.sum()
    return float((2 * e**2 / p).sum() / ENERGY_ERROR**2)


def shortfalls(plays: Sequence[WindowTotals], needed: float) -> Iterator[str]:
    """Where the sample of a profile fell short. Its energy `needed` so many arrivals."""
    if not all(play.settled for play in plays):
        yield (
            "The farm was still filling when its warm-up ended, so blocking, response time and "
            "energy may come out low."
        )
    measured = max(1, sum(play.measured.sum() for play in plays))
    if needed > 4 * measured:
        error = min(1, 2 * ENERGY_ERROR * (needed / measured) ** 0.5)
        yield (
            "A rare job type takes much of the energy, and few of its jobs were in the sample, so "
            f"the energy above idle may be {error:.0%} off."
        )


def profile_edges(profile: Profile, farm: Farm, schedule: Schedule | None) -> Floats:
    """The edges of a played profile's windows: a switch inside a window splits it."""
    return _steps(farm, profile, profile.edges, schedule)[0]


def _play_trace(
    setting: Setting,
    trace: Trace,
    edges: Floats,
    speedup: float,
    schedule: Schedule | None,
    seed: SeedSequence,
    tick: Tick,
) -> WindowTotals:
    """A trace on an empty farm. A window holds its start and not its end; the last holds both."""
    farm = setting.farm
    layout = setting.layout

    # Arrays that differ in type or writability would each compile the kernel anew.
    times = trace.times / speedup
    jobs = np.require(trace.job_indices(farm), np.int64, ["C", "W"])
    sizes = setting.workload.sampler(branch(seed, 0))(jobs) if trace.sizes is None else trace.sizes
    ties = generator(seed, 1)
    draws = ties.random(len(times)) if layout.pick == AT_RANDOM else times
    arrivals = Arrivals(times, jobs, np.require(sizes, float, ["C", "W"]), draws)

    kind = FunctionEngine if layout.function else EventEngine
    engine = kind(farm, layout, farm.servers, setting.discipline)
    if isinstance(engine, FunctionEngine):
        engine.ties = ties
    engine.check_clock(edges[-1], float(sizes.mean()))

    # A step ends wherever a window does, or servers switch.
    steps, servers_on = _steps(farm, trace, edges, schedule)
    first_arrival = np.append(np.searchsorted(times, steps[:-1]), len(times))
    last_instant = np.append(np.nextafter(steps[1:-1], 0), steps[-1])
    first_step = np.searchsorted(steps, edges)

    def play_step(i: int) -> Tally:
        rows = slice(first_arrival[i], first_arrival[i + 1])
        engine.switch(servers_on[i])
        engine.feed(Arrivals._make(column[rows] for column in arrivals), last_instant[i], tick)
        return engine.tally_at(steps[i + 1])

    def play_window(t: int) -> Tally:
        return reduce(Tally.join, map(play_step, range(first_step[t], first_step[t + 1])))

    played = play_in_order(engine.histogram, play_window, servers_on[first_step[:-1]])
    boots = _boot_energy(farm, servers_on, before=servers_on[0])
    played.tally.energy[:] += np.add.reduceat(boots, first_step[:-1])
    return played


def _play_profile(
    setting: Setting,
    profile: Profile,
    schedule: Schedule | None,
    arrivals: int | None,
    seed: SeedSequence,
    workers: int,
) -> WindowTotals:
    """The expected totals of one cycle of a profile, from about `arrivals` in each window.

    A profile that is played through is played whole, however many arrivals that takes.
    """
    farm = setting.farm
    edges, servers_on = _steps(farm, profile, profile.edges, schedule)
    lengths = np.diff(edges)
    rates = profile.rates_for(farm)[np.searchsorted(profile.edges, edges[:-1], side="right") - 1]
    offered = rates * lengths[:, None]
    arrivals = arrivals or usual_arrivals(len(lengths))
    steady = is_steady(farm, lengths)
    if steady:
        sample = sample_each(setting, rates, servers_on, lengths, arrivals, seed, workers)
    else:
        cycles = _cycles(farm, lengths, offered.sum(), arrivals)
        play_all = partial(play_cycles, setting, rates, servers_on, lengths, cycles)
        sample = in_threads(play_all, [seed], cycles * offered.sum(), 1)[0]
    tally = expected_tally(farm, sample.tally, servers_on, lengths, offered, each_alone=steady)
    tally.energy[:] += _boot_energy(farm, servers_on, before=servers_on[-1])
    return sample._replace(tally=tally)


def _cycles(farm: Farm, lengths: Floats, jobs: float, arrivals: int) -> int:
    """Enough cycles of `jobs` each to measure `arrivals` in a window, as far as that is quick."""
    wanted = arrivals * len(lengths) / max(jobs, 1)
    # A cycle costs time for its windows too. But jobs that overlap are no independent sample.
    enough = max(USUAL_CYCLES, STEADY_STAYS * longest_stay(farm) / lengths.sum())
    return math.ceil(min(wanted, enough, MOST_PLAYED_WINDOWS / len(lengths)))


def _steps(
    farm: Farm, load: Trace | Profile, edges: Floats, schedule: Schedule | None
) -> tuple[Floats, Ints]:
    """The edges with the schedule's switches among them, and the servers on from each."""
    places = len(edges) * (len(farm.groups) + len(farm.jobs))
    limits.ROWS.check(places, "windows times groups and job types", "choose longer windows")
    if schedule is None:
        return edges, np.tile(farm.servers, (len(edges) - 1, 1))
    schedule = schedule.aligned(load, edges[-1])
    # A start that has been through a file may miss its edge by a rounding.
    near = edges[np.searchsorted(edges[:-1], schedule.starts * (1 - 1e-9))]
    switches = np.where(np.isclose(near, schedule.starts, rtol=1e-9, atol=0), near, schedule.starts)
    steps = np.union1d(edges, switches[switches < edges[-1]])
    rows = np.searchsorted(switches, steps[:-1], side="right") - 1
    return steps, schedule.servers_for(farm)[rows]


def _boot_energy(farm: Farm, servers_on: Ints, before: Ints) -> Floats:
    """A server boots ahead of its start, for `boot_time` at busy power."""
    booted = np.maximum(np.diff(servers_on, axis=0, prepend=[before]), 0)
    return np.asarray(booted * [group.boot_time * group.powers[-1] for group in farm.groups])
