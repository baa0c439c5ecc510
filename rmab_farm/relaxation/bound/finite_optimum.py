"""`opt_finite`: the occupation LP with the relaxation's own cap, b_j ≤ max(0, 1 − A_j).

Where every type of a connected part of the farm has A_j ≤ 1, the cap asks for all that the part
can carry, so its servers must accept every job. Such a part is evaluated, not optimised: a
solver cannot be relied on to find a feasible set that is a single point.
"""

from itertools import compress

import numpy as np
from numpy.typing import NDArray

from rmab_farm.farm.curves import ROUNDING
from rmab_farm.farm.model import Farm, Floats, ServerGroup
from rmab_farm.relaxation.bound.certified_ratio import best_ratio
from rmab_farm.relaxation.bound.occupation_lp import NEGLIGIBLE, Occupation, lumping_error, z_counts
from rmab_farm.relaxation.traffic_condition import availability, offered

# The time of a solve grows about as the square of its size. This many z take some seconds.
_MOST_VARIABLES = 25_000


def opt_finite(farm: Farm, opt: float) -> tuple[float, bool]:
    """The LP's value and True, or if the LP is too large, an estimate from above and False."""
    free_jobs, free_groups = _free(farm)
    offer, fixed = offered(farm), np.zeros(2)
    for k in np.flatnonzero(~free_groups).tolist():
        fixed += _accepting_all(farm.groups[k], offer[k])
    if not free_jobs.any():
        return float(fixed[0] / fixed[1]), True
    if offer[~free_groups].any():
        farm = Farm(list(compress(farm.groups, free_groups)), list(compress(farm.jobs, free_jobs)))
    else:
        fixed[:] = 0  # the LP counts the idle power of unused groups itself

    lumped = lumping_error(farm, opt) < NEGLIGIBLE
    fits = z_counts(farm, lumped).sum() <= _MOST_VARIABLES
    model = Occupation(farm, lumped | ~fits)
    least = farm.arrival_rates * np.minimum(1, availability(farm))
    best = best_ratio(ratio := model.ratio(least, fixed), opt, blocks=model.in_blocks)
    return best, bool(fits or lumped.all()) and not ratio.huge


def _free(farm: Farm) -> list[NDArray[np.bool_]]:
    """The job types and the groups that are connected to a type with A_j > 1."""
    from scipy.sparse import csgraph, csr_array

    (job, group), jobs = farm.edges, len(farm.jobs)
    nodes = jobs + len(farm.groups)
    graph = csr_array((np.ones(len(job)), (job, jobs + group)), (nodes, nodes))
    _, part = csgraph.connected_components(graph, directed=False)
    return np.split(np.isin(part, part[:jobs][availability(farm) > 1 + ROUNDING]), [jobs])


def _accepting_all(group: ServerGroup, offer: float) -> Floats:
    """The group's throughput and power if each server is offered Λ and accepts until full."""
    with np.errstate(divide="ignore", under="ignore"):
        log_weight = np.append(0, np.cumsum(np.log(offer / group.rates[1:])))
        weight = np.exp(log_weight - log_weight.max())
    return np.asarray(
        group.servers * (np.array([group.rates, group.powers]) @ weight / weight.sum())
    )
