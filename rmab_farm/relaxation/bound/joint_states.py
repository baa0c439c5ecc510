"""Constraints that follow a few small groups together, and so see where their overflow goes.

In a cluster of groups, p(s) is the probability that they hold s = (s_k) jobs, and a_jk(s) that of
being in s and sending type j to group k. With m jobs, group k completes them at a rate between
slow_k(m) and fast_k(m). That rate mixes the two: x_k(s) is the part of p(s) spent at fast.
"""

from __future__ import annotations

import math
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from rmab_farm.farm.model import Farm, Floats, Ints, ServerGroup
from rmab_farm.relaxation.bound.occupation_lp import Occupation, sums, work_range

if TYPE_CHECKING:
    import cvxpy as cp

_MOST_STATES, _MOST_VARIABLES, _MOST_CLUSTERS = 350, 2500, 12


def choose_clusters(farm: Farm) -> list[list[int]]:
    """As far as they fit: all used groups, each K_j, pairs that share a type, single groups."""
    job, group = farm.edges
    states = [each.servers * each.buffer + 1 for each in farm.groups]
    degree = np.bincount(group, minlength=len(states))
    reaches = [group[job == j].tolist() for j in range(len(farm.jobs))]
    small = [[k for k in reach if states[k] <= _MOST_STATES][:_MOST_CLUSTERS] for reach in reaches]
    candidates = [set(group.tolist()), *map(set, reaches)]
    candidates += [set(few) for n in (2, 1) for reach in small for few in combinations(reach, n)]
    chosen: list[set[int]] = []
    left = _MOST_VARIABLES
    for groups in candidates:
        if (count := math.prod(states[k] for k in groups)) <= _MOST_STATES:
            size = count * (1 + len(groups) + degree[list(groups)].sum())
            if size <= left and not any(groups <= other for other in chosen):
                chosen.append(groups)
                left -= size
    return list(map(sorted, chosen[:_MOST_CLUSTERS]))


def cluster_constraints(model: Occupation, groups: list[int]) -> list[cp.Constraint]:
    """What any policy must obey in one cluster, in the model's variables and some new ones."""
    import cvxpy as cp

    farm, (job, group) = model.farm, model.farm.edges
    slots = (farm.servers * farm.buffers)[groups]
    # Arrays have a row for each group or edge of the cluster, and a column for each state.
    held = np.indices((slots + 1).tolist()).reshape(len(groups), -1)
    state, room = np.arange(held.shape[1]), held < slots[:, None]
    stride = (len(state) // np.cumprod(slots + 1))[:, None]
    slow, fast = np.stack(
        [_service_range(farm.groups[k])[:, m] for k, m in zip(groups, held, strict=True)], axis=1
    )
    light, heavy = work_range(farm)
    slow, fast = slow / heavy[groups, None], fast / light[groups, None]
    edges = np.flatnonzero(np.isin(group, groups))
    into, types = np.searchsorted(groups, group[edges]), np.unique(job[edges])
    of_type = 1.0 * (types[:, None] == job[edges])

    p = cp.Variable((1, len(state)), name="p", bounds=[0, 1])
    a = cp.Variable((len(edges), len(state)), name="a", bounds=[0, 1.0 * room[into]])
    x = cp.Variable(held.shape, name="x", bounds=[0, 1.0 * (fast > slow)])
    arrivals = cp.multiply(farm.arrival_rates[job[edges], None], a)
    departures = cp.multiply(slow, p) + cp.multiply(fast - slow, x)

    def net_inflow(rates: cp.Expression, step: Ints) -> cp.Expression:
        entered, left = (state + step).ravel(), np.tile(state, len(step))
        return (sums(entered, len(state)) - sums(left, len(state))) @ cp.vec(rates, "C")

    shut = 1.0 * (of_type @ room[into] == 0)
    return [
        # Σ_s p(s) = 1
        cp.sum(p) == 1,
        # Σ_k a_jk(s) ≤ p(s), and x_k(s) ≤ p(s)
        of_type @ a <= p,
        x <= p,
        # The flow into each state equals the flow out.
        net_inflow(arrivals, (stride * room)[into])
        == -net_inflow(departures, -stride * (held > 0)),
        # λ_j Σ_s a_jk(s) = f_jk
        cp.sum(arrivals, axis=1) == model.flow[edges],
        # Σ_s s_k p(s) = R_k Σ_n n π_k(n), unless lumped
        cp.multiply(~model.lumped[groups], held @ p[0] - model.held[groups]) == 0,
        # b_j ≤ Σ p(s) over the states where every group of K_j in the cluster is full
        model.blocking[types] <= shut @ p[0],
    ]


def _service_range(group: ServerGroup) -> Floats:
    """The least and the most total rate with 0 to R·B jobs, over every way to place them."""
    least = most = np.zeros(1)
    for _ in range(group.servers):
        least, most = _with_server(least, group.rates), -_with_server(-most, -group.rates)
    return np.array([least, most])


def _with_server(least: Floats, rates: Floats) -> Floats:
    after = np.full(len(least) + len(rates) - 1, np.inf)
    np.minimum.at(
        after, np.add.outer(*map(np.arange, (len(least), len(rates)))), least[:, None] + rates
    )
    return after
