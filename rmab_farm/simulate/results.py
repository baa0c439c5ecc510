"""What a simulation returns, how two results differ, and how a result prints."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from rmab_farm._base.layout import count, names, page, paragraph, safe, share, show, table
from rmab_farm._base.reports import Printable, Report, fields
from rmab_farm.farm.curves import ROUNDING
from rmab_farm.farm.model import Farm, Floats, heading
from rmab_farm.simulate import estimates
from rmab_farm.simulate.estimates import PERCENTILES, Estimate
from rmab_farm.simulate.percentiles import resolution

LABELS = {
    "efficiency": "efficiency",
    "throughput": "throughput",
    "power": "power",
    "blocking": "blocking",
    "response_time": "response time",
    "response_p50": "  median",
    "response_p95": "  95th percentile",
    "response_p99": "  99th percentile",
}
JSQ = (
    "jsq breaks ties by label, so its results depend on the order of the farm's groups. "
    "For a baseline that does not, use least-connections."
)
MOST_WINDOWS = 48
MOST_GROUP_COLUMNS = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class Metrics(Printable):
    """What a `Run` and a `Replay` share.

    Attributes
    ----------
    efficiency, throughput, power : Estimate
        Jobs per unit of energy, jobs per unit of time, and energy per unit of time.
    blocking : Estimate
        The share of arrivals lost.
    response_time : Estimate
        The mean stay of the others.
    response_p50, response_p95, response_p99 : Estimate or None
        Its percentiles. They are None on the Markov kernel, which does not follow single jobs.
        In a `Run`, a percentile of too few jobs has an infinite `high`.
    jobs : polars.DataFrame
        name, blocking, response_time and the three percentiles, each with its _low and _high.
        On the Markov kernel it has only the blocking.
    groups : polars.DataFrame
        name, utilization (the share of its servers that are busy) with its _low and _high,
        throughput, power, mean_jobs.
    replications : polars.DataFrame
        The totals of each, from which the metrics come. Those of a `Run` have had the luck of
        their arrivals and sizes taken out, so its counts are not whole numbers.
    events : int
        The arrivals and departures simulated, warm-up included.
    seed : int
        Passing it as `rng` repeats the result.
    notes : tuple of str
        What makes the metrics doubtful.
    """

    policy: str
    efficiency: Estimate
    throughput: Estimate
    power: Estimate
    blocking: Estimate
    response_time: Estimate
    response_p50: Estimate | None = field(default=None, repr=False)
    response_p95: Estimate | None = field(default=None, repr=False)
    response_p99: Estimate | None = field(default=None, repr=False)
    discipline: str = field(repr=False)
    sizes: str = field(repr=False)
    events: int
    seed: int = field(repr=False)
    notes: tuple[str, ...] = field(default=(), repr=False)
    jobs: pl.DataFrame = field(repr=False)
    groups: pl.DataFrame = field(repr=False)
    replications: pl.DataFrame = field(repr=False)
    farm: Farm | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Run(Metrics):
    """The steady state under Poisson arrivals.

    It has `efficiency`, `throughput`, `power`, `blocking` and `response_time`, each an `Estimate`,
    the tables `jobs` and `groups`, and the other attributes of `Metrics`.

    Attributes
    ----------
    arrivals : int
        Those measured in all replications together.
    warm_up : int
        The arrivals that came before each was measured. They share most of these.
    kernel : {"markov", "event"}
    converged : bool
        False if the farm had not settled or the precision was not met. `notes` says which.

    Examples
    --------
    >>> from rmab_farm import simulate
    >>> run = simulate.run("trap", arrivals=1000, rng=1)
    >>> run.kernel, run.jobs["name"].to_list()
    ('markov', ['j1', 'j2'])
    """

    arrivals: int
    warm_up: int = field(repr=False)
    kernel: str = field(repr=False)
    converged: bool

    def _report(self) -> Report:
        return report(self)


@dataclass(frozen=True, eq=False, kw_only=True)
class Replay(Metrics):
    """A trace, from its first arrival on an empty farm to its last; or one turn of a profile.

    It has `efficiency`, `throughput`, `power`, `blocking` and `response_time`, each an `Estimate`,
    the tables `jobs` and `groups`, and the other attributes of `Metrics`. For a profile, the
    counts and the energy are expected values, estimated from a sample.

    Attributes
    ----------
    arrivals, completed, blocked, unfinished : int
        Jobs still `unfinished` at the end count neither as completed nor in the response time.
    energy, duration : float
    skipped : dict
        The rows of a trace that were left out, by reason.
    windows : polars.DataFrame
        start, end, arrivals, blocked, completed, energy, the five headline metrics, response_p99,
        and utilization_NAME for each group. With a schedule, servers_NAME are those on. A
        profile, or a trace with date-times, also gives each window's `time` as text.
    job_windows : polars.DataFrame
        start, job, arrivals, blocking, response_p99, and the arrivals `measured` behind them.
    method : {"trace", "played", "steady"}
        Whether this is a trace, a profile played through, or one measured window by window.

    Examples
    --------
    >>> import polars as pl
    >>> from rmab_farm import simulate
    >>> jobs = pl.DataFrame({"time": [0, 1, 9], "job": "j1", "size": 1})
    >>> simulate.replay("trap", jobs, window=5).windows["arrivals"].to_list()
    [2, 1]
    """

    arrivals: int
    completed: int
    blocked: int
    unfinished: int
    energy: float
    duration: float
    skipped: dict[str, int] = field(repr=False)
    windows: pl.DataFrame = field(repr=False)
    job_windows: pl.DataFrame | None = field(default=None, repr=False)
    method: str = field(default="trace", repr=False)

    def _report(self) -> Report:
        return report(self)


def gain(run: Run, baseline: Run, name: str = "efficiency") -> Estimate:
    """The share by which a metric is above the baseline's, from runs made together."""
    shares = estimates.ratio(by_replication(run, name), by_replication(baseline, name)) - 1
    found = estimates.estimate(np.where(np.abs(shares) < ROUNDING, 0, shares))
    if run.replications.equals(baseline.replications):
        return found
    return estimates.widened(found, baseline.arrivals, unit=1)


def difference(run: Run | Replay, baseline: Run | Replay, name: str) -> Estimate:
    """A metric less the baseline's, from runs made together."""
    values = by_replication(run, name)
    base_values = by_replication(baseline, name)
    same = np.isclose(values, base_values, rtol=ROUNDING, atol=0)
    found = estimates.estimate(np.where(same, 0, values - base_values))
    if isinstance(run, Replay) or run.replications.equals(baseline.replications):
        return found
    own = getattr(run, name)
    base = getattr(baseline, name)
    if name not in PERCENTILES:
        return estimates.widened(found, baseline.arrivals, 1 if name == "blocking" else base.mean)
    if math.isnan(found.mean):
        return found
    if math.inf in (own.high, base.high):
        return Estimate(found.mean, own.low - base.high, own.high - base.low)
    half_width = found.half_width + resolution(run.jobs.height) * max(own.mean, base.mean)
    return Estimate(found.mean, found.mean - half_width, found.mean + half_width)


def by_replication(run: Run | Replay, name: str) -> Floats:
    """One value of a metric for each replication. Their mean is its estimate."""
    return estimates.metric({column.name: column.to_numpy() for column in run.replications}, name)


def report(run: Run | Replay, show_windows: bool = False) -> Report:
    """What `simulate` prints."""
    metrics = [(label, getattr(run, name)) for name, label in LABELS.items() if getattr(run, name)]
    by_job = {"blocking": "blocking"}
    if "response_p99" in run.jobs:
        by_job |= {"response_time": "response time", "response_p99": "99th percentile"}
    jobs = [(row["name"], *(_cell(row, name) for name in by_job)) for row in run.jobs.to_dicts()]
    groups = [
        (row["name"], _cell(row, "utilization"), row["throughput"], row["power"], row["mean_jobs"])
        for row in run.groups.to_dicts()
    ]
    text = page(
        _heading(run, f"{run.policy}, "),
        table((), metrics),
        table(("job", *by_job.values()), jobs),
        table(("group", "share busy", "throughput", "power", "mean jobs"), groups),
        *_closing([run], show_windows),
    )
    return Report(text, fields(run))


def side_by_side(runs: Sequence[Run | Replay], differences: str, show_windows: bool) -> str:
    """What `compare` prints, around its table of `differences`."""
    metrics = [(label, *(getattr(run, name) for run in runs)) for name, label in LABELS.items()]
    return page(
        _heading(runs[0]),
        table(("", *(run.policy for run in runs)), metrics),
        _by_job(runs, "blocking", "blocking of"),
        _by_job(runs, "response_p99", "99th percentile of"),
        differences,
        *_closing(runs, show_windows),
    )


def _heading(run: Run | Replay, policy: str = "") -> str:
    setting = safe(f"{policy}{run.discipline}, {run.sizes} sizes")
    return f"{heading(run.farm)}\n{setting}" if run.farm else setting


def _cell(row: dict[str, Any], name: str) -> Estimate | None:
    """The estimate in a row's columns `name`, `name`_low and `name`_high."""
    if row.get(name) is None:
        return None
    return Estimate(row[name], row[f"{name}_low"], row[f"{name}_high"])


def _by_job(runs: Sequence[Run | Replay], name: str, title: str) -> str:
    """A metric under each policy, for the job types that have any. Totals hide small types."""
    rows = [
        (each[0]["name"], *(_cell(row, name) for row in each))
        for each in zip(*(run.jobs.to_dicts() for run in runs), strict=True)
        if len(runs[0].jobs) > 1 and any(row.get(name) for row in each)
    ]
    return table((title, *(run.policy for run in runs)), rows) if rows else ""


def _closing(runs: Sequence[Run | Replay], show_windows: bool) -> Iterator[str]:
    """The windows of replays, how the runs were made, and each note once."""
    for run in runs:
        if isinstance(run, Replay):
            yield from _windows(run, show_windows)
    yield _method(runs[0])
    notes = [note for run in runs for note in run.notes]
    unbounded = {
        row["name"]: None
        for run in runs
        for row in run.jobs.to_dicts()
        if row.get("response_p99_high") == math.inf
    }
    if unbounded:
        notes.append(
            f"Too few slow jobs of {names(list(map(repr, unbounded)))} came to bound the 99th "
            "percentile from above. That takes a longer run, with at least 400 jobs of a type."
        )
    if any(run.policy == "jsq" for run in runs):
        notes.append(JSQ)
    yield from map(paragraph, dict.fromkeys(notes))


def _method(run: Run | Replay) -> str:
    repeats = run.replications.height
    intervals = f"Intervals are 95%, over {repeats} replications." if repeats > 1 else ""
    if isinstance(run, Run):
        return paragraph(
            intervals,
            f"{run.arrivals:,} arrivals were measured on the {run.kernel} kernel, after a warm-up "
            f"of {run.warm_up:,}. Seed {run.seed}.",
        )
    if run.method != "trace":
        assert run.job_windows is not None
        how = {
            "steady": "Each window is long beside a job, and was measured as a steady state",
            "played": "The profile was played round and round, as jobs can outlast a window",
        }
        return paragraph(
            f"The profile offers {count(run.arrivals, 'job')} in {show(run.duration)} seconds.",
            f"Under {run.policy}, expect {run.blocked:,} blocked and energy {show(run.energy)}.",
            f"{how[run.method]}, on {run.job_windows['measured'].sum():,} arrivals in all.",
            intervals,
            f"Seed {run.seed}.",
        )
    return paragraph(
        f"{count(run.arrivals, 'arrival')} over a time of {show(run.duration)}.",
        f"Under {run.policy}: {run.completed:,} completed, {run.blocked:,} blocked, "
        f"{run.unfinished:,} unfinished at the last arrival, energy {show(run.energy)}.",
        *(f"Left out: {count(rows, 'row')} ({reason})." for reason, rows in run.skipped.items()),
        intervals,
        f"Seed {run.seed}.",
    )


def _windows(run: Replay, asked: bool) -> Iterator[str]:
    """The worst window, which a mean can hide; and all of them, for a profile or if asked."""
    if run.job_windows is None:
        return
    windows = run.windows
    when = "time" if "time" in windows else "start"
    worst = run.job_windows.sort("blocking", descending=True, nulls_last=True).row(0, named=True)
    if worst["blocking"]:
        start = windows.filter(start=worst["start"])[0, when]
        yield paragraph(
            f"At its worst, {run.policy} blocks {share(worst['blocking'])} of {worst['job']!r}, "
            f"in the window from {show(start)}."
        )
    overloaded = int(windows["overloaded"].sum()) if "overloaded" in windows else 0
    if overloaded:
        yield paragraph(
            f"In {overloaded:,} of {count(windows.height, 'window')} the farm is overloaded, so "
            "that no policy can carry every job at those rates."
        )
    if not asked and run.method == "trace":
        return

    shown = {"from": windows[when].to_list(), "arrivals": windows["arrivals"].to_list()}
    if overloaded:
        shown["overloaded"] = windows["overloaded"].to_list()
    shown["power"] = windows["power"].to_list()
    shown["p99"] = windows["response_p99"].to_list()
    shown["blocking"] = list(map(share, windows["blocking"]))
    for name in run.groups["name"][:MOST_GROUP_COLUMNS]:
        # The space keeps a group named "power" apart from that column.
        shown[f"{name} "] = list(map(share, windows[f"utilization_{name}"]))
    yield paragraph(f"{run.policy} by window, with the share of each group's servers that is busy:")
    yield table(list(shown), zip(*shown.values(), strict=True), MOST_WINDOWS)
