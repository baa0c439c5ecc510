"""From the tallies of a simulation's replications to its metrics and tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from rmab_farm.farm.model import Farm, Floats
from rmab_farm.simulate import estimates
from rmab_farm.simulate.estimates import PERCENTILES, RATIOS, Estimate
from rmab_farm.simulate.kernels.engine import Tally
from rmab_farm.simulate.percentiles import Percentiles

TOTALS = ("time", "arrivals", "blocked", "completed", "energy", "job_time")


def totals(tallies: Sequence[Tally]) -> dict[str, Floats]:
    """The farm's totals in each tally."""
    return {name: _stack(tallies, name).reshape(len(tallies), -1).sum(axis=1) for name in TOTALS}


def summarise(
    farm: Farm,
    tallies: Sequence[Tally],
    sums: dict[str, Floats],
    percentiles: Percentiles | Floats | None,
    measured: Floats | None = None,
    *,
    controlled: bool = False,
) -> dict[str, Any]:
    """The measured fields of `Metrics`, from a tally and the totals of each replication.

    `percentiles` are pooled, or what `take_percentiles` gave in each, or None on the Markov kernel.
    `measured` has the arrivals simulated by job type, where the tallies have other counts.
    Tallies that are `controlled` have had their luck taken out.
    """
    arrivals = _stack(tallies, "arrivals")
    seen = (arrivals if measured is None else measured).sum(axis=0)

    def interval(values: Floats, jobs: float) -> Estimate:
        found = estimates.estimate(values)
        return estimates.widened(found, jobs) if controlled else found

    def blocking(blocked: Floats, offered: Floats, jobs: float) -> Estimate:
        return estimates.loss(
            estimates.estimate(estimates.ratio(blocked, offered)), jobs, controlled
        )

    # The whole farm.
    found = {name: interval(estimates.metric(sums, name), seen.sum()) for name in RATIOS}
    if controlled:
        weight = unseen_weight(farm, sums["energy"].sum(), sums["arrivals"].sum())
        for name in ("efficiency", "power"):
            found[name] = interval(estimates.metric(sums, name), seen.sum() / weight)
    found["blocking"] = blocking(sums["blocked"], sums["arrivals"], seen.sum())

    # Each job type.
    by_job = _columns(
        "blocking", list(map(blocking, _stack(tallies, "blocked").T, arrivals.T, seen))
    )
    if percentiles is not None:
        stays = map(estimates.ratio, _stack(tallies, "response").T, _stack(tallies, "finished").T)
        by_job |= _columns("response_time", list(map(interval, stays, seen)))
        for position, name in enumerate(PERCENTILES):
            *of_jobs, found[name] = _percentile(percentiles, position)
            by_job |= _columns(name, of_jobs)
        if isinstance(percentiles, Percentiles):
            overall = percentiles.by_replication
        else:
            overall = percentiles[:, -1]
        sums = sums | dict(zip(PERCENTILES, overall.T, strict=True))

    # Each group.
    time = sums["time"]
    busy = [
        estimates.share(interval(estimates.ratio(busy_time, servers * time), seen.sum()))
        for busy_time, servers in zip(_stack(tallies, "busy_time").T, farm.servers, strict=True)
    ]
    by_group = _columns("utilization", busy)
    for name, total in ("throughput", "completed"), ("power", "energy"), ("mean_jobs", "job_time"):
        by_group[name] = pl.Series(_stack(tallies, total).sum(axis=0) / time.sum())

    return found | {
        "jobs": pl.DataFrame({"name": [job.name for job in farm.jobs], **by_job}),
        "groups": pl.DataFrame({"name": [group.name for group in farm.groups], **by_group}),
        "replications": pl.DataFrame(sums),
    }


def unseen_weight(farm: Farm, energy: float, arrivals: float) -> float:
    """How many average jobs one that a run did not meet may count for in the energy.

    A rare type's jobs come one by one, and not in bursts, so half the usual number of them will do.
    """
    least = np.full(len(farm.jobs), np.inf)
    np.minimum.at(least, farm.edges.job, farm.costs[farm.edges.group] * farm.work)
    return max(1.0, float(least.max()) * arrivals / energy / 2) if energy > 0 else 1.0


def _percentile(percentiles: Percentiles | Floats, position: int) -> list[Estimate]:
    """One of the `PERCENTILES`, for each job type and then for all jobs."""
    if not isinstance(percentiles, Percentiles):
        return [estimates.estimate(values) for values in percentiles[:, :, position].T]
    return [
        Estimate(mean) if np.isnan(mean) else Estimate(mean, low, high)
        for mean, low, high in percentiles.intervals[:, position].tolist()
    ]


def _stack(tallies: Sequence[Tally], name: str) -> Floats:
    return np.array([getattr(tally, name) for tally in tallies], dtype=float)


def _columns(name: str, found: Sequence[Estimate]) -> dict[str, pl.Series]:
    ends = np.array([(each.mean, each.low, each.high) for each in found], dtype=float).T
    return {
        name + suffix: pl.Series(values, nan_to_null=True)
        for suffix, values in zip(("", "_low", "_high"), ends, strict=True)
    }
