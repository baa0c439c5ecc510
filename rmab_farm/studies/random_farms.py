"""The random farms of Fu and Moran (2020), section VII."""

import numpy as np

from rmab_farm._base import limits
from rmab_farm._base.seeds import Seed, seed_of
from rmab_farm.errors import positive, whole
from rmab_farm.farm.members import JobType, ServerGroup
from rmab_farm.farm.model import Farm


def random_farm(
    *,
    job_types: int = 1,
    groups: int = 5,
    load: float = 0.6,
    buffer: int | None = None,
    rng: Seed = None,
) -> Farm:
    """Draw one of the paper's random farms, with one server in each group.

    Service rates are uniform on [1, 10]. The first group does one job per unit of energy while
    busy, and each later one a uniform share on [0.5, 1] of the one before. Group k idles at k/10
    of its busy power, or at k/(groups + 1) if there are more than nine groups.

    Parameters
    ----------
    job_types : int
        A single type may use every group. Each of several may use a random set of them, of
        uniform size.
    groups : int
        At most 90.
    load : float
        ρ: a type arrives at this multiple of the capacity open to it.
    buffer : int, optional
        B_k: by default 2 for one type and 1 for several. It does not change what is drawn.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    Farm
        Named "random-SEED", after the seed that repeats it.

    Examples
    --------
    >>> random_farm(job_types=3, rng=7)
    Farm('random-7', groups=5, jobs=3, servers=5)
    """
    job_types = whole("job_types", job_types)
    groups = whole("groups", groups)
    limits.JOB_TYPES.check(job_types, "random_farm")
    limits.RANDOM_GROUPS.check(groups, "random_farm", "busy power can double with each group")
    load = positive("load", load)
    seed = seed_of(rng)
    if buffer is None:
        buffer = 2 if job_types == 1 else 1

    draw = np.random.default_rng(seed)
    rates = draw.uniform(1, 10, groups)
    busy = rates / np.cumprod(np.append(1, draw.uniform(0.5, 1, groups - 1)))
    idle = busy * np.arange(1, groups + 1) / max(10, groups + 1)
    made = [ServerGroup(f"g{k + 1}", 1, rates[k], busy[k], idle[k], buffer) for k in range(groups)]
    jobs = []
    for j in range(job_types):
        size = groups if job_types == 1 else draw.integers(1, groups + 1)
        reach = np.sort(draw.choice(groups, size, replace=False))
        jobs.append(JobType(f"j{j + 1}", load * rates[reach].sum(), [made[k].name for k in reach]))
    return Farm(made, jobs, f"random-{seed}")
