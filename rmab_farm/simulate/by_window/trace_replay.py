"""A trace or a profile on a farm, in total and by window."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
import polars as pl

from rmab_farm._base.seeds import Seed, branch, seed_of
from rmab_farm.demand.profile import Profile
from rmab_farm.demand.schedule import Schedule
from rmab_farm.demand.trace import Trace
from rmab_farm.errors import InputError, positive, whole
from rmab_farm.farm.model import Farm, Floats
from rmab_farm.policy.function_policy import FunctionPolicy
from rmab_farm.policy.ranks import Policy
from rmab_farm.simulate.by_window import replay_doubts, windows
from rmab_farm.simulate.by_window.window_totals import WindowTotals
from rmab_farm.simulate.estimates import RATIOS, REPLICATIONS
from rmab_farm.simulate.kernels.engine import Tally
from rmab_farm.simulate.kernels.events import check_discipline
from rmab_farm.simulate.kernels.response_times import Row, empty_histogram
from rmab_farm.simulate.percentiles import Percentiles, pooled
from rmab_farm.simulate.replications import worker_count
from rmab_farm.simulate.results import Replay
from rmab_farm.simulate.sizes import Sizes, workload
from rmab_farm.simulate.summary import TOTALS, summarise, totals


def replay_together(
    farm: Farm,
    load: Trace | Profile,
    policies: Sequence[Policy | FunctionPolicy],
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
    speedup = positive("`speedup`", speedup)
    seed = seed_of(rng)
    own_sizes = isinstance(load, Trace) and load.sizes is not None
    if own_sizes and sizes is not None:
        raise InputError("the trace has sizes of its own; leave out `sizes`, or drop that column")
    if isinstance(load, Profile):
        means = zip(farm.jobs, load.sizes_for(farm), strict=True)  # those of its trace, if any
        farm = replace(farm, jobs=[replace(job, size=size) for job, size in means])
    work = workload(farm, "exponential" if sizes is None else sizes)

    # Repeat only what is random.
    drawn = isinstance(load, Profile) or (not own_sizes and work.name != "deterministic")
    random = drawn or any(_may_draw(policy) for policy in policies)
    repeats = REPLICATIONS if replicate and random else 1
    seeds = [branch(np.random.SeedSequence(seed), i) for i in range(repeats)]

    # Settle the windows, and the size of a profile's sample.
    needed = 0.0
    if isinstance(load, Trace):
        if arrivals is not None:
            raise InputError("a trace is replayed whole; leave out `arrivals`")
        edges = load.window_edges(window, speedup)
        method = "trace"
    else:
        if speedup != 1 or window is not None:
            raise InputError("a profile has its own windows; leave out `speedup` and `window`")
        edges = windows.profile_edges(load, farm, schedule)
        method = "steady" if windows.is_steady(farm, np.diff(edges)) else "played"
        needed = windows.arrivals_for_energy(farm, load)
        if arrivals is None:
            samples = len(load) * repeats
            for_energy = int(min(needed, windows.MOST_FOR_ENERGY) / samples)
            arrivals = max(windows.usual_arrivals(samples), for_energy)
        arrivals = whole("`arrivals`", arrivals, least=100)

    played = windows.play_each(
        farm,
        load,
        policies,
        seeds,
        schedule,
        workers=worker_count(workers),
        arrivals=arrivals,
        edges=edges,
        speedup=speedup,
        sizes=work,
        discipline=discipline,
    )

    replays = []
    for policy, plays in zip(policies, played, strict=True):
        by_window = _window_table(farm, edges, plays[0], scheduled=schedule is not None)
        if isinstance(load, Profile) or (isinstance(load.start, datetime) and speedup == 1):
            times = [load._clock.label(each) for each in edges[:-1]]
            by_window = by_window.with_columns(pl.Series("time", times))
        result = Replay(
            **_measured_fields(farm, plays, method),
            policy=policy.name,
            discipline=discipline,
            sizes="trace" if own_sizes else work.name,
            seed=seed,
            farm=farm,
            duration=float(edges[-1]),
            skipped=dict(load.skipped) if isinstance(load, Trace) else {},
            windows=by_window,
            job_windows=_job_table(farm, edges, plays[0]),
            method=method,
        )
        doubts = replay_doubts.verdict(result, farm, load)
        notes = (*doubts, *windows.shortfalls(plays, needed), *work.notes)
        replays.append(replace(result, notes=notes))
    return replays


def _may_draw(policy: Policy | FunctionPolicy) -> bool:
    return isinstance(policy, FunctionPolicy) or policy.ties == "random"


def _measured_fields(farm: Farm, plays: Sequence[WindowTotals], method: str) -> dict[str, Any]:
    """The metrics over all the repeats, and the counts of the first."""
    tallies = [Tally._make(np.sum(each, axis=0) for each in play.tally) for play in plays]
    sums = totals(tallies)
    sums["job_time"] = np.array([tally.response.sum() for tally in tallies])  # of finished jobs
    percentiles: Percentiles | Floats
    if method == "trace" or len(plays) == 1:
        percentiles = np.array([play.overall for play in plays])
    else:
        job_types = len(farm.jobs)
        samples = [_as_counts(play) for play in plays]
        percentiles = pooled(samples, job_types, empty_histogram(job_types).dropped_bits)
    measured = np.array([play.measured.sum(axis=0) for play in plays])

    offered = round(sums["arrivals"][0])
    blocked = round(sums["blocked"][0])
    completed = int(sums["completed"][0]) if method == "trace" else offered - blocked
    return summarise(farm, tallies, sums, percentiles, measured) | {
        "events": sum(int(tally.events) for tally in tallies),
        "arrivals": offered,
        "completed": completed,
        "blocked": blocked,
        "unfinished": offered - completed - blocked,
        "energy": float(sums["energy"][0]),
    }


def _as_counts(play: WindowTotals) -> list[Row]:
    """Weighted response times, scaled to the number of plain jobs that would say as much."""
    offered = play.arrivals.sum(axis=1)
    measured = play.measured.sum(axis=1)
    seen = measured > 0
    if not play.response_times:
        return []
    effective = offered[seen].sum() ** 2 / (offered[seen] ** 2 / measured[seen]).sum()  # Kish's
    scale = effective / sum(row.counts.sum() for row in play.response_times)
    # A job type that was seen at all keeps two jobs' worth, so that rounding leaves it one.
    return [
        row._replace(counts=row.counts * max(scale, 2 / row.counts.sum()))
        for row in play.response_times
    ]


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
