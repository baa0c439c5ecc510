"""What a simulation returns."""

import math
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from rmab_farm._base.reports import Printable, Report
from rmab_farm.farm.curves import ROUNDING
from rmab_farm.farm.model import Farm, Floats
from rmab_farm.simulate import estimates
from rmab_farm.simulate.estimates import PERCENTILES, Estimate
from rmab_farm.simulate.summary import TOTALS, summarise, totals

__all__ = ["TOTALS", "Replay", "Run", "gain", "summarise", "totals"]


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
    jobs : polars.DataFrame
        name, blocking, response_time and the three percentiles, each with its _low and _high.
        On the Markov kernel it has only the blocking.
    groups : polars.DataFrame
        name, utilization (the share of its servers that are busy) with its _low and _high,
        throughput, power, mean_jobs.
    replications : polars.DataFrame
        The totals of each, from which the metrics come.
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
        The arrivals discarded at the start of each.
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
        from rmab_farm.simulate import run_reports

        return run_reports.simulate(self)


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
        from rmab_farm.simulate import run_reports

        return run_reports.simulate(self)


def gain(run: Run, baseline: Run, name: str = "efficiency") -> Estimate:
    """The share by which a metric is above the baseline's, from runs made together."""
    shares = estimates.ratio(by_replication(run, name), by_replication(baseline, name)) - 1
    if run.replications.equals(baseline.replications):
        return estimates.estimate(shares)
    mean = shares.mean()
    found = estimates.estimate(shares if abs(mean) > ROUNDING else shares - mean)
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
    if name in PERCENTILES and math.inf in (own.high, base.high):
        return Estimate(own.mean - base.mean, own.low - base.high, own.high - base.low)
    return estimates.widened(found, baseline.arrivals, 1 if name == "blocking" else abs(base.mean))


def by_replication(run: Run | Replay, name: str) -> Floats:
    """One value of a metric for each replication. Their mean is its estimate."""
    return estimates.metric({column.name: column.to_numpy() for column in run.replications}, name)
