"""What one more job costs a server: the lower convex hull of its points (μ(n), ε(n))."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rmab_farm.farm.members import ServerGroup
from rmab_farm.farm.model import Floats, Ints

# Numbers that agree to this share differ by rounding alone, as 1.1 − 0.1 and 1.2 − 0.2 do.
ROUNDING = 1e-12


class Hull(NamedTuple):
    """For each step from n to n + 1 jobs, the hull's slope over it.

    The slope is power per unit of rate, and never falls with n. It is infinite where the last
    steps add power but no rate. `pooled` marks steps whose own slope is not the hull's.
    """

    slope: Floats
    pooled: NDArray[np.bool_]


def hull(group: ServerGroup) -> Hull:
    """The lower hull of a group's curve. A step that repeats a point keeps the slope before it.

    Examples
    --------
    >>> hull(ServerGroup("g", 1, [1, 2, 3], [4, 5, 9], idle_power=1, buffer=3)).slope.tolist()
    [2.0, 2.0, 4.0]
    """
    if group.two_mode:
        return Hull(np.full(group.buffer, group.cost), np.zeros(group.buffer, bool))
    points = list(zip(group.rates.tolist(), group.powers.tolist(), strict=True))

    def slope(start: int, end: int) -> float:
        run = points[end][0] - points[start][0]
        rise = points[end][1] - points[start][1]
        return float(rise / run if run else math.copysign(math.inf, rise))

    # Find the corners. A new point drops those that now lie above the hull.
    corners = [0]
    for n in range(1, len(points)):
        if points[n] == points[n - 1]:
            continue
        while len(corners) > 1 and slope(corners[-2], corners[-1]) > slope(corners[-1], n):
            corners.pop()
        if points[n] != points[corners[-1]]:
            corners.append(n)

    # Give each step the slope of the side that it lies under.
    slopes = np.empty(group.buffer)
    for start, end in pairwise(corners):
        slopes[start:end] = slope(start, end)
    slopes[corners[-1] :] = slopes[corners[-1] - 1]

    # Mark the steps whose own slope is another.
    pooled = np.zeros(group.buffer, dtype=bool)
    for n in range(group.buffer):
        if points[n + 1] == points[n]:
            slopes[n] = slopes[n - 1]
        else:
            pooled[n] = not math.isclose(slope(n, n + 1), slopes[n], rel_tol=1e-9)
    return Hull(slopes, pooled)


def cores(group: ServerGroup) -> int:
    """The least n at which μ(n) is greatest. The rest of the buffer is waiting room."""
    return int(np.argmax(group.rates))


def dense_ranks(costs: Floats) -> Ints:
    """Number the costs 0, 1, 2, … from the least, with one number for those that tie.

    Examples
    --------
    >>> dense_ranks(np.array([1.1 - 0.1, 0.5, 1.2 - 0.2])).tolist()
    [1, 0, 1]
    """
    distinct, position = np.unique(costs, return_inverse=True)
    rises = ~np.isclose(distinct[1:], distinct[:-1], rtol=ROUNDING, atol=0)
    return np.append(0, np.cumsum(rises))[position]
