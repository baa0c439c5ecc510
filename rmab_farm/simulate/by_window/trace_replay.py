"""A trace or a profile on a farm, in total and by window."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial

import numpy as np
import polars as pl

from rmab_farm._base.seeds import Seed, branch, seed_of
from rmab_farm.demand.profile import Profile
from rmab_farm.demand.schedule import Schedule
from rmab_farm.demand.timeline import time_label
from rmab_farm.demand.trace import Trace
from rmab_farm.errors import InputError, positive, whole
from rmab_farm.farm.model import Farm, Floats
from rmab_farm.policy.ranks import Policy
from rmab_farm.simulate.by_window import replay_doubts, windows
from rmab_farm.simulate.by_window.window_totals import WindowTotals
from rmab_farm.simulate.by_window.windows import MOST_FOR_ENERGY
from rmab_farm.simulate.estimates import RATIOS, REPLICATIONS
from rmab_farm.simulate.kernels.choices import lay_out
from rmab_farm.simulate.kernels.engine import Tally, Tick
from rmab_farm.simulate.kernels.events import check_discipline
from rmab_farm.simulate.poisson import Setting
from rmab_farm.simulate.replications import in_threads, worker_count
from rmab_farm.simulate.results import TOTALS, Replay, summarise, totals
from rmab_farm.simulate.sizes import Sizes, workload


def replay_together(
    farm: Farm,
    load: Trace | Profile,
    policies: Sequence[Policy],
    *,
    schedule: Schedule | None,
    sizes: Sizes | None,
    discipline: str,
    speedup: float,
    window: float | str | None,
    arrivals: int | None,
    rng: Seed,
    workers: int | None,
    replicate: bool = False,
) -> list[Replay]:
    """`replay` for several policies, on the same random numbers.

    With `replicate`, a replay that draws anything is repeated to give its metrics intervals. The
    totals and the windows are then those of the first repeat.
    """
    check_discipline(farm, discipline)
    speedup, seed, threads = positive("`speedup`", speedup), seed_of(rng), worker_count(workers)
    own_sizes = isinstance(load, Trace) and load.sizes is not None
    if own_sizes and sizes is not None:
        raise InputError("the trace has sizes of its own; leave out `sizes`, or drop that column")
    if isinstance(load, Profile):
        means = zip(farm.jobs, load.sizes_for(farm), strict=True)  # those of its trace, if any
        farm = replace(farm, jobs=[replace(job, size=size) for job, size in means])
    work = workload(farm, "exponential" if sizes is None else sizes)
    drawn = isinstance(load, Profile) or (not own_sizes and work.name != "deterministic")
    random = drawn or any(policy.ties == "random" for policy in policies)
    repeats = REPLICATIONS if replicate and random else 1
    jobs = [
        (setting, branch(np.random.SeedSequence(seed), i))
        for setting in (Setting(farm, lay_out(farm, p), work, discipline, True) for p in policies)
        for i in range(repeats)
    ]

    if isinstance(load, Trace):
        if arrivals is not None:
            raise InputError("a trace is replayed whole; leave out `arrivals`")
        edges, method, needed = load.window_edges(window, speedup), "trace", 0.0
        play = partial(_play_trace, load, edges, speedup, schedule)
        done = in_threads(play, jobs, len(jobs) * len(load), threads)
    else:
        if speedup != 1 or window is not None:
            raise InputError("a profile has its own windows; leave out `speedup` and `window`")
        edges = windows.profile_edges(load, farm, schedule)
        method = "steady" if windows.is_steady(farm, np.diff(edges)) else "played"
        needed, samples = windows.arrivals_for_energy(farm, load), len(load) * repeats
        each = max(windows.usual_arrivals(samples), int(min(needed, MOST_FOR_ENERGY) / samples))
        each = each if arrivals is None else whole("`arrivals`", arrivals, least=100)
        done = [windows.play_profile(s, load, schedule, each, key, threads) for s, key in jobs]

    replays = []
    for position, policy in enumerate(policies):
        plays = done[position * repeats : (position + 1) * repeats]
        tallies = [Tally._make(np.sum(each, axis=0) for each in play.tally) for play in plays]
        sums = totals(tallies) | {"job_time": np.array([t.response.sum() for t in tallies])}
        offered, blocked = round(sums["arrivals"][0]), round(sums["blocked"][0])
        completed = int(sums["completed"][0]) if method == "trace" else offered - blocked
        measured = np.array([play.measured.sum(axis=0) for play in plays])
        result = Replay(
            **summarise(farm, tallies, sums, np.array([p.overall for p in plays]), measured),
            policy=policy.name,
            discipline=discipline,
            sizes="trace" if own_sizes else work.name,
            events=sum(int(tally.events) for tally in tallies),
            seed=seed,
            farm=farm,
            arrivals=offered,
            completed=completed,
            blocked=blocked,
            unfinished=offered - completed - blocked,
            energy=float(sums["energy"][0]),
            duration=float(edges[-1]),
            skipped=dict(load.skipped) if isinstance(load, Trace) else {},
            windows=_window_table(farm, edges, plays[0], schedule is not None),
            job_windows=_job_table(farm, edges, plays[0]),
            method=method,
        )
        if isinstance(load, Profile) or (isinstance(load.start, datetime) and speedup == 1):
            labels = pl.Series("time", [time_label(load.start, each) for each in edges[:-1]])
            result = replace(result, windows=result.windows.with_columns(labels))
        notes = tuple(replay_doubts.verdict(result, farm, load))
        replays.append(
            replace(result, notes=(*notes, *windows.shortfalls(plays, needed), *work.notes))
        )
    return replays


def _play_trace(
    trace: Trace,
    edges: Floats,
    speedup: float,
    schedule: Schedule | None,
    job: tuple[Setting, np.random.SeedSequence],
    tick: Tick,
) -> WindowTotals:
    return windows.play_trace(job[0], trace, edges, speedup, schedule, job[1], tick)


def _window_table(farm: Farm, edges: Floats, play: WindowTotals, scheduled: bool) -> pl.DataFrame:
    tally = play.tally._replace(job_time=play.tally.response)
    sums = {name: getattr(tally, name).reshape(len(edges) - 1, -1).sum(axis=1) for name in TOTALS}
    by_group = {"utilization": play.busy_time / np.outer(play.time, farm.servers)}
    if scheduled:
        by_group["servers"] = play.servers_on
    return pl.DataFrame(sums).select(
        pl.Series("start", edges[:-1]),
        pl.Series("end", edges[1:]),
        pl.col("arrivals", "blocked", "completed").round().cast(pl.Int64),
        "energy",
        *(
            pl.when(pl.col(bottom) > 0).then(pl.col(top) / pl.col(bottom)).alias(name)
            for name, (top, bottom) in RATIOS.items()
        ),
        pl.Series("response_p99", play.percentiles[:, -1, -1], nan_to_null=True),
        *(
            pl.Series(f"{name}_{group.name}", values[:, k])
            for name, values in by_group.items()
            for k, group in enumerate(farm.groups)
        ),
    )


def _job_table(farm: Farm, edges: Floats, play: WindowTotals) -> pl.DataFrame:
    names = pl.Series([job.name for job in farm.jobs])
    known = (play.measured > 0) | (play.blocked > 0)
    blocking = play.blocked / np.where(known & (play.arrivals > 0), play.arrivals, np.nan)
    return pl.DataFrame(
        {
            "start": np.repeat(edges[:-1], len(names)),
            "job": names.gather(np.tile(np.arange(len(names)), len(edges) - 1)),
            "arrivals": play.arrivals.ravel().round().astype(np.int64),
            "blocking": blocking.ravel(),
            "response_p99": play.p99.ravel(),
            "measured": play.measured.ravel().astype(np.int64),
        },
        nan_to_null=True,
    )
