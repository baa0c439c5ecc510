import numpy as np
import pytest
from support import small_farm

import rmab_farm as rf
from rmab_farm.farm import curves


def server(rates, powers, idle=1.0):
    return rf.ServerGroup("g", 1, rates, powers, idle, len(rates))


@pytest.mark.parametrize(
    ("rates", "powers", "slopes", "pooled"),
    [
        ([2, 2, 2], [5, 5, 5], [2, 2, 2], []),
        ([1, 2, 3], [2, 4, 7], [1, 2, 3], []),
        ([1, 2, 3], [4, 5, 8], [2, 2, 3], [0, 1]),
        ([1, 1, 2], [2, 2, 5], [1, 1, 3], []),  # a repeated point keeps the slope before it
        ([1, 1], [2, 3], [1, np.inf], []),  # power, and no rate
        ([1, 1], [3, 2], [1, 1], [0, 1]),  # a noisy measurement
        ([1, 1, 1, 2], [2, 3, 2, 5], [1, 3, 3, 3], [1, 2]),  # back to an earlier point
    ],
)
def test_hulls_worked_by_hand(rates, powers, slopes, pooled):
    hull = curves.hull(server(rates, powers))
    assert hull.slope.tolist() == slopes
    assert np.flatnonzero(hull.pooled).tolist() == pooled


@pytest.mark.parametrize("seed", range(10))
def test_slopes_follow_the_max_min_formula(seed):
    for group in small_farm(seed, buffer=8, curves=True).groups:
        rate, power, size = group.rates, group.powers, group.buffer
        expected = [
            max(
                min((power[b] - power[a]) / (rate[b] - rate[a]) for b in range(n + 1, size + 1))
                for a in range(n + 1)
            )
            for n in range(size)
        ]
        assert curves.hull(group).slope == pytest.approx(expected)


def test_full_load_cost_leaves_idle_power_out():
    assert server([1, 4], [2, 9]).cost == 2


def test_costs_that_differ_by_rounding_tie():
    costs = np.array([1.1 - 0.1, 3, 1.2 - 0.2, 0, 1 + 1e-9, np.inf, np.inf, 2.3 - 1.3])
    assert curves.dense_ranks(costs).tolist() == [1, 3, 1, 0, 2, 4, 4, 1]
