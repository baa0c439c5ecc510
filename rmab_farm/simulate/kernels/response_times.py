"""Percentiles of the response time of each job type, from a histogram that the kernel fills.

A time is counted by its leading bits as a float32. Ten of mantissa resolve it to 0.05%. Past 128
job types, each doubling of their number drops a bit, so that the histogram stays in memory.
"""

from typing import NamedTuple

import numpy as np

from rmab_farm._base.jit import inline, rarely
from rmab_farm.farm.model import Floats, Ints
from rmab_farm.simulate.estimates import PERCENTILES
from rmab_farm.simulate.kernels.primitives import NOWHERE, Records, index, records


class Histogram(NamedTuple):
    counts: Floats  # by job type and bin
    spans: Records  # the bins that each type has touched
    dropped_bits: int


class Row(NamedTuple):
    """The bins of one job type that are not empty."""

    job: int
    bins: Ints
    counts: Floats


def empty_histogram(job_types: int) -> Histogram:
    mantissa = min(10, max(4, 17 - (job_types - 1).bit_length()))
    spans = records(low=np.full(job_types, NOWHERE), high=0)
    return Histogram(np.zeros((job_types, 256 << mantissa)), spans, 23 - mantissa)


@inline
def count(histogram: Histogram, job: int, response: float) -> None:
    bits = np.float32(response).view(np.uint32)
    dropped = histogram.dropped_bits
    place = index((bits + (1 << dropped - 1)) >> dropped)
    histogram.counts[job, place] += 1
    span = histogram.spans[job]
    if rarely((place < span.low) | (place > span.high)):
        span.low = min(span.low, place)
        span.high = max(span.high, place)


def take(histogram: Histogram) -> list[Row]:
    """Empty the histogram, and return what it held."""
    rows = []
    spans = histogram.spans
    for job in np.flatnonzero(spans["low"] <= spans["high"]).tolist():
        low, high = spans[job].item()
        bins = low + np.flatnonzero(histogram.counts[job, low : high + 1] > 0)
        rows.append(Row(job, bins, histogram.counts[job, bins]))
        histogram.counts[job, bins] = 0
    spans["low"] = NOWHERE
    spans["high"] = 0
    return rows


def add_rows(rows: list[Row], histogram: Histogram, weight: float = 1.0) -> None:
    """Add what was taken from one histogram to another."""
    for job, bins, counts in rows:
        histogram.counts[job, bins] += weight * counts
        span = histogram.spans[job]
        span["low"] = min(span["low"], bins[0])
        span["high"] = max(span["high"], bins[-1])


def take_percentiles(
    histogram: Histogram, into: Histogram | None = None, weight: float = 1.0
) -> Floats:
    """Empty the histogram, `into` another if given, and return its `PERCENTILES`.

    There is a row for each job type and a last one for all jobs. A row of no jobs is NaN.
    """
    found = np.full((len(histogram.spans) + 1, len(PERCENTILES)), np.nan)
    rows = take(histogram)
    if not rows:
        return found
    if into is not None:
        add_rows(rows, into, weight)
    bins = np.arange(min(row.bins[0] for row in rows), max(row.bins[-1] for row in rows) + 1)
    together = Row(-1, bins, np.zeros(len(bins)))
    for row in rows:
        together.counts[row.bins - bins[0]] += row.counts
    for job, bins, counts in [*rows, together]:
        below = np.cumsum(counts)
        chosen = bins[np.searchsorted(below, np.array([*PERCENTILES.values()]) * below[-1] / 100)]
        found[job] = bin_times(chosen, histogram.dropped_bits)
    return found


def bin_times(bins: Ints, dropped_bits: int) -> Floats:
    """The time in the middle of each bin."""
    return (bins << dropped_bits).astype(np.int32).view(np.float32).astype(float)
