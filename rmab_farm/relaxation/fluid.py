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

from rmab_farm.farm import curves
from rmab_farm.farm.model import Floats
from rmab_farm.files.farms import FarmLike, resolve_farm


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

    Examples
    --------
    >>> from rmab_farm.relaxation import pas_fluid
    >>> pas_fluid("trap").carried.round(2).tolist()
    [1.0, 0.3, 0.3]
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
    """
    farm = resolve_farm(farm)
    farm.require_unit_work("PAS's fluid point")
    costs = farm.costs
    job, group = farm.edges
    ends = np.cumsum(np.bincount(group, minlength=len(costs)))
    users = np.split(job[np.argsort(group, kind="stable")], ends[:-1])
    left, low, high = np.tile(farm.arrival_rates, (3, 1))
    stream = np.zeros(len(left), dtype=np.int64)  # equal for types that overflowed together
    carried, exact = np.zeros(len(costs)), True
    for k in np.argsort(curves.dense_ranks(costs), kind="stable"):
        types, capacity = users[k][high[users[k]] > 0], farm.capacities[k]
        reaching, least, most = left[types].sum(), low[types].sum(), high[types].sum()
        carried[k] = min(capacity, reaching)
        exact &= bool(min(capacity, least) >= min(capacity, most) * (1 - curves.ROUNDING))
        overflows = reaching > capacity * (1 + curves.ROUNDING)
        left[types] *= (reaching - capacity) / reaching if overflows else 0
        if most <= capacity * (1 + curves.ROUNDING):
            low[types] = high[types] = 0
        elif least == most and np.ptp(stream[types]) == 0:
            low[types] = high[types] = left[types]
            stream[types] = k + 1
        else:
            low[types] = np.maximum(0, low[types] - capacity)
            high[types] = np.minimum(high[types], most - capacity)
            stream[types] = -1 - types
    throughput, power = float(carried.sum()), farm.idle_power + float(costs @ carried)
    return FluidPoint(throughput / power, throughput, power, carried, exact)
