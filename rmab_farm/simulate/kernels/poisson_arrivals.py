"""The times and types of Poisson arrivals, in one pass."""

from rmab_farm._base.jit import kernel
from rmab_farm.farm.model import Floats, Ints
from rmab_farm.simulate.kernels.guide_table import GuideTable, look_up
from rmab_farm.simulate.kernels.uniforms import Stream, uniform


@kernel
def arrive(
    times: Floats, jobs: Ints, now: float, mean_gap: float, mix: GuideTable, state: Stream
) -> None:
    """Turn `times` from gaps of mean 1 into the times after `now`, and fill `jobs` from the mix."""
    elapsed = 0.0  # summed apart from `now`, so that roundings do not add up
    for i in range(len(times)):
        elapsed += times[i]
        times[i] = now + elapsed * mean_gap
        jobs[i] = look_up(mix, uniform(state))[0]
