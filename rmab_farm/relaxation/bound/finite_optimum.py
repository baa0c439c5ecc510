"""`opt_finite`: the occupation LP with the relaxation's own cap, b_j ≤ max(0, 1 − A_j).

Where every type of a connected part of the farm has A_j ≤ 1, the cap asks for all that the part
can carry, so its servers must accept every job. Such a part is evaluated, not optimised: a
solver cannot be relied on to find a feasible set that is a single point.
"""

from itertools import compress

import numpy as np

from rmab_farm.farm.curves import ROUNDING
from rmab_farm.farm.members import ServerGroup
from rmab_farm.farm.model import Farm, connected_parts
from rmab_farm.relaxation.bound.certified_ratio import best_ratio
from rmab_farm.relaxation.bound.occupation_lp import (
    NEGLIGIBLE,
    Flags,
    Occupation,
    lumping_error,
    z_counts,
)
from rmab_farm.relaxation.traffic_condition import availability, offered

# The time of a solve grows about as the square of its size. This many z take some seconds.
_MOST_VARIABLES = 25_000


def opt_finite(farm: Farm, opt: float) -> tuple[float, bool]:
    """The LP's value and True, or if the LP is too large, an estimate from above and False."""
    # Evaluate the parts that have no choice.
    free_jobs, free_groups = _free(farm)
    offer = offered(farm)
    fixed_throughput = 0.0
    fixed_power = 0.0
    for k in np.flatnonzero(~free_groups).tolist():
        throughput, power = _accepting_all(farm.groups[k], offer[k])
        fixed_throughput += throughput
        fixed_power += power
    if not free_jobs.any():
        return fixed_throughput / fixed_power, True
    if offer[~free_groups].any():
        farm = Farm(list(compress(farm.groups, free_groups)), list(compress(farm.jobs, free_jobs)))
    else:
        fixed_power = 0.0  # the LP counts the idle power of unused groups itself

    # Optimise the rest.
    lumped = lumping_error(farm, opt) < NEGLIGIBLE
    exact = lumped.all() or z_counts(farm, lumped).sum() <= _MOST_VARIABLES
    if not exact:
        lumped[:] = True
    model = Occupation(farm, lumped)
    least = farm.arrival_rates * np.minimum(1, availability(farm))
    ratio = model.ratio(least, fixed_throughput, fixed_power)
    return best_ratio(ratio, opt, blocks=model.in_blocks), bool(exact) and not ratio.huge


def _free(farm: Farm) -> tuple[Flags, Flags]:
    """The job types and the groups that are connected to a type with A_j > 1."""
    parts = connected_parts(farm)
    free = parts.job[availability(farm) > 1 + ROUNDING]
    return np.isin(parts.job, free), np.isin(parts.group, free)


def _accepting_all(group: ServerGroup, offer: float) -> tuple[float, float]:
    """The group's throughput and power if each server is offered Λ and accepts until full."""
    with np.errstate(divide="ignore", under="ignore"):
        log_weight = np.append(0, np.cumsum(np.log(offer / group.rates[1:])))
        weight = np.exp(log_weight - log_weight.max())
        servers_at = group.servers * weight / weight.sum()
        return float(servers_at @ group.rates), float(servers_at @ group.powers)
