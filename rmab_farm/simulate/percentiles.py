"""Percentiles of the response time in a steady state, from all replications together.

A percentile of few jobs is too low, and a mean of several such is no better. So the jobs are
pooled. The interval is Woodruff's: an interval for the share of jobs above the percentile, turned
into times by the pooled sample. It has no upper end where that share could be no job at all.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from rmab_farm.farm.model import Floats, Ints
from rmab_farm.simulate.estimates import PERCENTILES, estimate, ratio
from rmab_farm.simulate.kernels.response_times import Row, bin_times, empty_histogram

NORMAL = NormalDist().inv_cdf(0.975)


class Percentiles(NamedTuple):
    """The `PERCENTILES` of a simulation. Those of no jobs are NaN."""

    intervals: Floats  # by job type with a last row for all jobs; by percentile; mean, low, high
    by_replication: Floats  # of all jobs; their mean is the estimate, and they pair two runs


def resolution(job_types: int) -> float:
    """The most by which a histogram rounds a time, as a share of it."""
    return 2.0 ** (empty_histogram(job_types).dropped_bits - 24)


def pooled(replications: Sequence[Sequence[Row]], job_types: int, dropped_bits: int) -> Percentiles:
    """The percentiles of the rows that were taken from each replication's histogram."""
    # Sort the rows by job type, and then by replication.
    by_job: dict[int, list[list[Row]]] = defaultdict(lambda: [[] for _ in replications])
    for position, rows in enumerate(replications):
        for row in rows:
            by_job[row.job][position].append(row)
            by_job[job_types][position].append(row)

    intervals = np.full((job_types + 1, len(PERCENTILES), 3), np.nan)
    for job, of_job in by_job.items():
        intervals[job] = _intervals(of_job, dropped_bits)
    own = np.full((len(replications), len(PERCENTILES)), np.nan)
    for position, rows in enumerate(replications):
        if rows:
            own[position] = bin_times(_Ranking(rows).percentile_bins(), dropped_bits)
    return Percentiles(intervals, own - own.mean(axis=0) + intervals[-1, :, 0])


class _Ranking:
    """Jobs in the order of their response times."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self.first_bin = min(row.bins[0] for row in rows)
        counts = np.zeros(max(row.bins[-1] for row in rows) + 1 - self.first_bin)
        for row in rows:
            counts[row.bins - self.first_bin] += row.counts
        self.up_to = np.cumsum(counts)
        self.count = int(self.up_to[-1])

    def bin_of(self, rank: int) -> int:
        """The bin of the job with this rank, counted from 1 for the quickest."""
        return int(self.first_bin + self.up_to.searchsorted(rank))

    def percentile_bins(self) -> Ints:
        """On average, the job of rank r has a share r / (count + 1) of all jobs below it."""
        ranks = [math.ceil(percent * (self.count + 1) / 100) for percent in PERCENTILES.values()]
        return np.array([self.bin_of(min(rank, self.count)) for rank in ranks])


def _intervals(replications: list[list[Row]], dropped_bits: int) -> Floats:
    """The mean, low and high of each percentile."""
    ranking = _Ranking([row for rows in replications for row in rows])
    finished = np.array([_jobs_above(rows, -1) for rows in replications])
    found = []
    noise = NORMAL / math.sqrt(ranking.count) / 2
    for percent, centre in zip(PERCENTILES.values(), ranking.percentile_bins(), strict=True):
        # On the scale of arcsin √share, a count's noise does not depend on the share. It is that
        # of independent jobs, or more if the replications show that slow jobs come in bursts.
        # A short run meets few of the worst bursts, so the lower percentiles' noise counts too.
        share = 1 - percent / 100
        slower = np.array([_jobs_above(rows, centre) for rows in replications])
        bursts = estimate(ratio(slower, finished)).half_width / math.sqrt(share * (1 - share))
        noise = max(noise, bursts / 2)
        angle = math.asin(math.sqrt(share))
        fewest = math.floor(ranking.count * math.sin(max(angle - noise, 0)) ** 2)
        most = math.ceil(ranking.count * math.sin(min(angle + noise, math.pi / 2)) ** 2)

        # So many of the slowest jobs lie above the true percentile. Each end takes in its bin.
        low = 0.0
        if most < ranking.count:
            low = _between(ranking.bin_of(ranking.count - most), -1, dropped_bits)
        high = math.inf
        if fewest > 0:
            high = _between(ranking.bin_of(ranking.count + 1 - fewest), 1, dropped_bits)
        found.append((bin_times(np.array([centre]), dropped_bits)[0], low, high))
    return np.array(found)


def _jobs_above(rows: list[Row], place: int) -> float:
    """The jobs in the bins above this one."""
    return float(sum(row.counts[row.bins.searchsorted(place, "right") :].sum() for row in rows))


def _between(place: int, side: int, dropped_bits: int) -> float:
    """The time at the lower (`side` −1) or the upper (1) end of a bin."""
    return float(bin_times(np.array([place, max(place + side, 0)]), dropped_bits).mean())
