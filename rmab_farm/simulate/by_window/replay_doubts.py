"""Signs that a replay says more about how its load was recorded than about the farm."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from rmab_farm.demand.profile import Profile, how_read, size_doubts
from rmab_farm.demand.trace import Trace
from rmab_farm.farm.model import Farm, Floats
from rmab_farm.simulate.results import Replay

FEWEST_FOR_A_GAP = 10  # among fewer arrivals, one gap often takes half the time by chance


def verdict(result: Replay, farm: Farm, load: Trace | Profile) -> Iterator[str]:
    """The notes of a replay of this load."""
    if isinstance(load, Trace):
        yield from _of_load(farm, result.duration, load)
        yield from size_doubts(farm, load)
        yield from _of_times(load.times)
    else:
        yield from how_read(load)
        assert result.job_windows is not None
        yield from _of_sample(result.job_windows)
    if result.unfinished > max(1, 0.05 * result.arrivals):  # the last arrival always is
        yield (
            f"{result.unfinished / result.arrivals:.0%} of the jobs are unfinished at the end, so "
            "the trace is too short for this farm: efficiency, throughput and response time come "
            "out low."
        )


def _of_sample(job_windows: pl.DataFrame) -> Iterator[str]:
    unseen = job_windows.filter(pl.col("blocking").is_null())["arrivals"].sum()
    if unseen:
        yield (
            f"{unseen:,} jobs are of a type too rare in its window to be in the sample, and count "
            "as carried. Set `arrivals` higher to measure them."
        )


def _of_load(farm: Farm, duration: float, trace: Trace) -> Iterator[str]:
    jobs = trace.job_indices(farm)
    sizes = farm.sizes[jobs] if trace.sizes is None else trace.sizes
    # A type's speed is the mean over its groups, weighted by their capacity.
    capacity = farm.capacities[farm.edges.group]
    weighted = np.bincount(farm.edges.job, capacity * farm.speeds)
    speeds = weighted / np.bincount(farm.edges.job, capacity)
    load = (sizes / speeds[jobs]).sum() / duration / farm.capacities.sum()
    if 0.01 < load < 2:
        return
    sentences = [f"The trace offers {load:.3g} times what the farm can carry."]
    if not 0.5 < sizes.mean() / farm.sizes[jobs].mean() < 2:
        sentences.append(f"Its sizes average {sizes.mean():.3g}; see `normalize_sizes`.")
    sentences.append("If that is not meant, check `time_unit` and `speedup`.")
    yield " ".join(sentences)


def _of_times(times: Floats) -> Iterator[str]:
    gaps = np.diff(times)
    if len(times) >= FEWEST_FOR_A_GAP and gaps.max() > times[-1] / 2:
        yield (
            f"One gap, after arrival {gaps.argmax() + 1:,} in order of time, takes "
            f"{gaps.max() / times[-1]:.0%} of the replay. Check for a stray time."
        )
    instants = np.count_nonzero(gaps) + 1
    if instants < len(times) / 2:
        yield (
            f"The arrivals share {instants:,} instants, and come in bursts. If their times were "
            "rounded, blocking and response time are overstated."
        )
