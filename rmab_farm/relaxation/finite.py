"""`opt_finite`: the occupation LP with the relaxation's own cap, b_j ≤ max(0, 1 − A_j)."""

import numpy as np

from rmab_farm.farm import Farm
from rmab_farm.relaxation.limit import LimitSolution
from rmab_farm.relaxation.occupation import Occupation, lumping_error, sizes
from rmab_farm.relaxation.traffic import availability

NEGLIGIBLE = 1e-8
# The time of a solve grows faster than the square of its size. This many z take some seconds.
_MOST_VARIABLES = 25_000


def opt_finite(farm: Farm, limit: LimitSolution) -> tuple[float, bool]:
    """The LP's value and True, or if the LP is too large, an estimate from above and False."""
    least = farm.arrival_rates * np.minimum(1, availability(farm))
    lumped = lumping_error(farm, limit.opt) < NEGLIGIBLE
    exact = bool(np.where(lumped, sizes(farm) / farm.buffers, sizes(farm)).sum() <= _MOST_VARIABLES)
    model = Occupation(farm, lumped | (not exact))
    return model.best(least, [], limit.opt, limit.max_throughput), exact or bool(lumped.all())
