"""How to measure a job type that is too rare for a sample to show its losses.

It is made m times as frequent and m times as small. That keeps its load. On servers of its own
its blocking is then the same, and its stays are m times as short. On servers that it shares, both
are approximate, since the other types have less time to make way for it.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rmab_farm.farm.model import Farm, Floats, Ints

_LOSSES_TO_SEE = 3  # in a sample, if the type's blocking were at its limit
_LEAST_FACTOR = 8  # a smaller one is not worth a second sample
_SHORTEST_STAY = 1e-5  # in gaps between arrivals, so that the clock still resolves it


def quickened(
    farm: Farm, rates: Floats, limits: Floats, arrivals: int
) -> Iterator[tuple[Ints, Farm, Floats]]:
    """Sets of windows with rare types: their rows in `rates`, a farm, and m for each job type.

    `limits` are those on blocking, and `arrivals` the size of a window's sample.
    """
    total = rates.sum(axis=1, keepdims=True)
    even = np.divide(total / len(farm.jobs), rates, out=np.ones_like(rates), where=rates > 0)
    shortest = np.full(len(farm.jobs), np.inf)
    np.minimum.at(shortest, farm.edges.job, farm.work / farm.levels.rate.max())
    wanted = np.minimum(even, total * shortest / _SHORTEST_STAY)
    rare = (rates * arrivals * limits < _LOSSES_TO_SEE * total) & (wanted >= _LEAST_FACTOR)
    # In powers of 4, so that many windows share one farm.
    factors = 4 ** np.round(np.log2(np.where(rare, wanted, 1)) / 2)
    for each in np.unique(factors[rare.any(axis=1)], axis=0):
        jobs = [replace(job, size=job.size / m) for job, m in zip(farm.jobs, each, strict=True)]
        yield np.flatnonzero((factors == each).all(axis=1)), Farm(farm.groups, jobs), each
