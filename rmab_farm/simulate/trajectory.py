"""One path of the Markov chain, seen at even times."""

import numpy as np
import polars as pl

from rmab_farm._base import limits, progress
from rmab_farm._base.seeds import Seed, generator, seed_of
from rmab_farm.errors import positive, whole
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.resolve import PolicyLike, resolve_policy
from rmab_farm.simulate.kernels.choices import lay_out
from rmab_farm.simulate.kernels.markov import MarkovEngine


def sample_path(
    farm: FarmLike, policy: PolicyLike = "pas", *, interval: float, samples: int, rng: Seed = None
) -> pl.DataFrame:
    """The farm's state at every `interval` after an empty start, with exponential sizes.

    Parameters
    ----------
    farm : Farm, path or name of an example
        It may not have job sizes or speeds.
    policy : Policy, name or path
    interval : float
        The time between samples.
    samples : int
    rng : int or numpy Generator, optional

    Returns
    -------
    polars.DataFrame
        time, group, occupancy, and the servers of the group that hold that many jobs.

    Examples
    --------
    >>> from rmab_farm import simulate
    >>> path = simulate.sample_path("trap", interval=1.0, samples=5, rng=1)
    >>> path.filter(time=5.0)["servers"].sum()
    3
    """
    farm = resolve_farm(farm)
    farm.require_unit_work("sample_path, which uses the Markov kernel,")
    interval = positive("interval", interval)
    samples = whole("samples", samples)
    seed = np.random.SeedSequence(seed_of(rng))
    levels = farm.levels
    limits.ROWS.check(samples * len(levels.group), "sample_path", "take fewer samples")
    layout = lay_out(farm, resolve_policy(farm, policy))
    engine = MarkovEngine(farm, layout, farm.arrival_rates, farm.servers, seed)

    # The chain takes a Poisson number of steps in each interval.
    above = np.empty((samples, len(levels.group)), dtype=np.int64)
    steps = generator(seed, 0).poisson(engine.step_rate * interval, samples)
    with progress.task("simulating", float(steps.sum())) as advance:
        for row, count in zip(above, steps.tolist(), strict=True):
            engine.walk(count, advance)
            row[:] = engine.pool.levels["above"]

    # The servers at a level are those at or above it, less those above it.
    at_least = np.roll(above, 1, axis=1)
    at_least[:, levels.start[:-1]] = farm.servers
    names = pl.Series([group.name for group in farm.groups])
    return pl.DataFrame(
        {
            "time": np.repeat(interval * np.arange(1, samples + 1), len(levels.group)),
            "group": names.gather(np.tile(levels.group, samples)),
            "occupancy": np.tile(levels.occupancy, samples),
            "servers": (at_least - above).ravel(),
        }
    )
