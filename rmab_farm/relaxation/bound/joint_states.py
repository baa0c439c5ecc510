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

from rmab_farm.farm.members import ServerGroup
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.relaxation.bound.occupation_lp import Occupation, work_range
from rmab_farm.relaxation.lp_solver import incidence

if TYPE_CHECKING:
    import cvxpy as cp

_MOST_STATES = 350  # in one cluster
_MOST_VARIABLES = 2500  # in all of them
_MOST_CLUSTERS = 12


def choose_clusters(farm: Farm) -> list[list[int]]:
    """As far as they fit: all used groups, each K_j, pairs that share a type, single groups."""
    job, group = farm.edges
    states = [each.servers * each.buffer + 1 for each in farm.groups]
    types = np.bincount(group, minlength=len(farm.groups))

    open_groups = [group[job == j].tolist() for j in range(len(farm.jobs))]
    candidates = [set(group.tolist()), *map(set, open_groups)]
    for count in (2, 1):
        for groups in open_groups:
            small = [k for k in groups if states[k] <= _MOST_STATES]
            candidates += map(set, combinations(small[:_MOST_CLUSTERS], count))

    chosen: list[set[int]] = []
    variables_left = _MOST_VARIABLES
    for cluster in candidates:
        joint_states = math.prod(states[k] for k in cluster)
        if joint_states > _MOST_STATES or any(cluster <= other for other in chosen):
            continue
        # Each state has a p, an x for each group, and an a for each edge.
        variables = joint_states * (1 + len(cluster) + types[list(cluster)].sum())
        if variables <= variables_left:
            chosen.append(cluster)
            variables_left -= variables
    return [sorted(cluster) for cluster in chosen[:_MOST_CLUSTERS]]


def cluster_constraints(model: Occupation, groups: list[int]) -> list[cp.Constraint]:
    """What any policy must obey in one cluster, in the model's variables and some new ones."""
    import cvxpy as cp

    farm = model.farm
    job, group = farm.edges

    # The states. Arrays have a row for each group or edge of the cluster, and a column for each s.
    slots = (farm.servers * farm.buffers)[groups]
    held = np.indices((slots + 1).tolist()).reshape(len(groups), -1)
    states = held.shape[1]
    room = held < slots[:, None]
    stride = (states // np.cumprod(slots + 1))[:, None]  # how far one more job moves the column
    slow, fast = _completion_rates(farm, groups, held)

    # The edges into the cluster, and the types that they come from.
    edges = np.flatnonzero(np.isin(group, groups))
    into = np.searchsorted(groups, group[edges])
    types, type_of_edge = np.unique(job[edges], return_inverse=True)
    by_type = incidence(type_of_edge, len(types))
    all_full = (by_type @ room[into] == 0).astype(float)

    p = cp.Variable((1, states), name="p", bounds=[0, 1])
    a = cp.Variable((len(edges), states), name="a", bounds=[0, room[into].astype(float)])
    x = cp.Variable(held.shape, name="x", bounds=[0, (fast > slow).astype(float)])
    arrivals = cp.multiply(farm.arrival_rates[job[edges], None], a)
    departures = cp.multiply(slow, p) + cp.multiply(fast - slow, x)
    inflow_by_arrivals = _net_inflow(arrivals, (stride * room)[into])
    inflow_by_departures = _net_inflow(departures, -stride * (held > 0))
    return [
        # Σ_s p(s) = 1
        cp.sum(p) == 1,
        # Σ_k a_jk(s) ≤ p(s), and x_k(s) ≤ p(s)
        by_type @ a <= p,
        x <= p,
        # The flow into each state equals the flow out.
        inflow_by_arrivals + inflow_by_departures == 0,
        # λ_j Σ_s a_jk(s) = f_jk
        cp.sum(arrivals, axis=1) == model.flow[edges],
        # Σ_s s_k p(s) = R_k Σ_n n π_k(n), unless lumped
        cp.multiply(~model.lumped[groups], held @ p[0] - model.held[groups]) == 0,
        # b_j ≤ Σ p(s) over the states where every group of K_j in the cluster is full
        model.blocking[types] <= all_full @ p[0],
    ]


def _net_inflow(rates: cp.Expression, step: Ints) -> cp.Expression:
    """For each state, the flow in less the flow out, if `rates[i, s]` leads to s + `step[i, s]`."""
    import cvxpy as cp

    kinds, states = step.shape
    origin = np.tile(np.arange(states), kinds)
    destination = origin + step.ravel()
    return (incidence(destination, states) - incidence(origin, states)) @ cp.vec(rates, "C")


def _completion_rates(farm: Farm, groups: list[int], held: Ints) -> tuple[Floats, Floats]:
    """slow_k(s_k) and fast_k(s_k), in jobs."""
    light, heavy = work_range(farm)
    slow = np.empty(held.shape)
    fast = np.empty(held.shape)
    for row, k in enumerate(groups):
        least, most = _service_range(farm.groups[k])
        slow[row] = least[held[row]] / heavy[k]
        fast[row] = most[held[row]] / light[k]
    return slow, fast


def _service_range(group: ServerGroup) -> tuple[Floats, Floats]:
    """The least and the most total rate with 0 to R·B jobs, over every way to place them."""
    least = np.zeros(1)
    most = np.zeros(1)
    for _ in range(group.servers):
        least = _least_sums(least, group.rates)
        most = -_least_sums(-most, -group.rates)
    return least, most


def _least_sums(one: Floats, other: Floats) -> Floats:
    """For each m, the least one[i] + other[n] with i + n = m."""
    least = np.full(len(one) + len(other) - 1, np.inf)
    m = np.add.outer(np.arange(len(one)), np.arange(len(other)))
    np.minimum.at(least, m, np.add.outer(one, other))
    return least
