"""PAS's fluid point: where PAS settles as the farm grows.

Groups fill in PAS's order, ties by label. A saturated group is shared among the types in
proportion to what still reaches it. That share is exact when those types have all overflowed
from the same groups, and approximate otherwise, because overflow comes in bursts. So each type's
overflow also carries an interval that holds the truth however such groups are shared, and the
result is called exact only if the intervals leave no doubt about any group's load.

The lowest label packs servers full, so a group with a load curve works at its full-load cost.
"""

from dataclasses import dataclass

import numpy as np

from rmab_farm.farm.curves import ROUNDING, dense_ranks
from rmab_farm.farm.model import Floats
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.relaxation.traffic_condition import edges_by_group


@dataclass(frozen=True, eq=False)
class FluidPoint:
    """Where PAS settles as the farm grows.

    Attributes
    ----------
    efficiency, throughput, power : float
        Jobs per unit of energy, and the two rates of which that is the ratio.
    carried : array
        The jobs that each group carries in a unit of time, in the farm's order.
    exact : bool
        False if overflow meets other traffic, which makes the values an approximation.
    """

    efficiency: float
    throughput: float
    power: float
    carried: Floats
    exact: bool


def pas_fluid(farm: FarmLike) -> FluidPoint:
    """The limit of PAS (Priorities accounting for Available Servers), as the farm grows.

    Parameters
    ----------
    farm : Farm, path or name of an example
        One with job sizes or speeds is refused, since its types need not agree on PAS's order.

    Returns
    -------
    FluidPoint

    Examples
    --------
    >>> from rmab_farm.relaxation import pas_fluid
    >>> point = pas_fluid("trap")
    >>> round(point.efficiency, 4), point.exact
    (0.5387, True)
    >>> point.carried.round(2).tolist()
    [1.0, 0.3, 0.3]
    """
    farm = resolve_farm(farm)
    farm.require_unit_work("PAS's fluid point")
    edges_into = edges_by_group(farm)

    # The rate of each type that is still unplaced, and the interval that holds its true value.
    left = farm.arrival_rates.copy()
    low = left.copy()
    high = left.copy()
    stream = np.zeros(len(left), dtype=np.int64)  # equal for types that overflowed together

    carried = np.zeros(len(farm.groups))
    exact = True
    for k in np.argsort(dense_ranks(farm.costs), kind="stable"):
        types = farm.edges.job[edges_into[k]]
        types = types[high[types] > 0]
        capacity = farm.capacities[k]

        # Fill the group, and pass on the same share of each type.
        reaching = left[types].sum()
        carried[k] = min(capacity, reaching)
        overflows = reaching > capacity * (1 + ROUNDING)
        left[types] *= (reaching - capacity) / reaching if overflows else 0

        # The group's load is in doubt if the two ends of the intervals give different ones.
        least = low[types].sum()
        most = high[types].sum()
        if min(capacity, least) < min(capacity, most) * (1 - ROUNDING):
            exact = False
        if most <= capacity * (1 + ROUNDING):  # nothing can overflow
            low[types] = high[types] = 0
        elif least == most and np.ptp(stream[types]) == 0:  # one stream, so the shares are right
            low[types] = high[types] = left[types]
            stream[types] = k + 1
        else:  # a type may have had all of the group or none, and is now a stream of its own
            low[types] = np.maximum(0, low[types] - capacity)
            high[types] = np.minimum(high[types], most - capacity)
            stream[types] = -1 - types

    throughput = float(carried.sum())
    power = farm.idle_power + float(farm.costs @ carried)
    return FluidPoint(throughput / power, throughput, power, carried, exact)
