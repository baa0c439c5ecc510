"""The terms of the heavy-traffic condition, the paper's Condition 1.

Λ_k = Σ λ_j w_jk is the work of all the types that may use group k. One server that is offered all
of it has room with probability q_k. Type j's availability is A_j = Σ R_k q_k over its groups,
and the condition is A_j ≤ 1 for every j. As the farm grows, q_k tends to μ_k(B_k) / Λ_k.

`rates` stands in for the farm's own λ_j. If it has a row for each window, so has the result.
"""

import math

import numpy as np

from rmab_farm.farm.model import Farm, Floats, Ints


def offered(farm: Farm, rates: Floats | None = None) -> Floats:
    """Λ_k."""
    rates = farm.arrival_rates if rates is None else rates
    return sum_by_group(farm, rates[..., farm.edges.job] * farm.work)


def with_room(farm: Farm, rates: Floats | None = None) -> Floats:
    """R_k q_k."""
    return _Queues(farm).with_room(offered(farm, rates))


def availability(farm: Farm, rates: Floats | None = None) -> Floats:
    """A_j at the farm's size."""
    return over_open_groups(farm, with_room(farm, rates))


def availability_limit(farm: Farm, rates: Floats | None = None) -> Floats:
    """A_j as the farm grows."""
    with np.errstate(divide="ignore"):
        return over_open_groups(farm, farm.capacities / offered(farm, rates))


def least_factor(farm: Farm) -> float:
    """The least factor on the arrival rates at which the condition holds, by bisection."""
    if over_open_groups(farm, farm.servers.astype(float)).max() == 1:
        return 0.0  # a type with a single server has A_j = q < 1 at any load
    queues = _Queues(farm)
    offer = offered(farm)
    used = offer > 0
    # Below `low` every q is above a half; q is always below its limit.
    rate_with_one_job = farm.levels.rate[farm.levels.start[:-1] + 1]
    low = (rate_with_one_job[used] / offer[used]).min() / 2
    high = availability_limit(farm).max()
    while high > low * (1 + 1e-14):
        middle = np.sqrt(low) * np.sqrt(high)
        if over_open_groups(farm, queues.with_room(middle * offer)).max() <= 1:
            high = middle
        else:
            low = middle
    return float(high)


class _Queues:
    """One server of each group, stacked by buffer so that a stack is one array operation."""

    def __init__(self, farm: Farm) -> None:
        self.servers = farm.servers
        self.stacks = []
        for buffer in np.unique(farm.buffers):
            groups = np.flatnonzero(farm.buffers == buffer)
            from_full = farm.levels.start[groups, None] + np.arange(buffer, 0, -1)
            self.stacks.append((groups, farm.levels.rate[from_full]))

    def with_room(self, offer: Floats) -> Floats:
        """R_k q_k. Odds that overflow mean a server that is never full, and give q = 1."""
        odds = np.empty(offer.shape)
        with np.errstate(over="ignore", under="ignore", divide="ignore"):
            for groups, rates in self.stacks:
                against_full = np.cumprod(rates / offer[..., groups, None], axis=-1)  # π(n) / π(B)
                odds[..., groups] = against_full.sum(axis=-1)
            return self.servers / (1 + 1 / odds)


# Sums over the availability graph


def sum_by_job(farm: Farm, by_edge: Floats) -> Floats:
    """Σ_k, for each job type."""
    return totals(farm.edges.job, by_edge, len(farm.jobs))


def sum_by_group(farm: Farm, by_edge: Floats) -> Floats:
    """Σ_j, for each group."""
    return totals(farm.edges.group, by_edge, len(farm.groups))


def over_open_groups(farm: Farm, by_group: Floats) -> Floats:
    """For each job type, the sum over the groups that it may use."""
    return sum_by_job(farm, by_group[..., farm.edges.group])


def totals(owner: Ints, values: Floats, owners: int) -> Floats:
    """The sum of the values of each owner, in each row of `values`. It needs no scipy."""
    leading = values.shape[:-1]
    rows = math.prod(leading)
    bins = owners * np.arange(rows)[:, None] + owner
    sums = np.bincount(bins.ravel(), values.ravel(), rows * owners)
    return np.asarray(sums, dtype=np.float64).reshape(*leading, owners)


def edges_by_group(farm: Farm) -> list[Ints]:
    """For each group, the positions of its edges."""
    group = farm.edges.group
    ends = np.cumsum(np.bincount(group, minlength=len(farm.groups)))
    return np.split(np.argsort(group, kind="stable"), ends[:-1])


def batches(farm: Farm, windows: Ints, cells: int) -> list[Ints]:
    """The windows in runs so short that a run's arrays hold about `cells` numbers."""
    cells_of_one = max(len(farm.work), len(farm.levels.rate))
    step = max(1, cells // cells_of_one)
    return [windows[start : start + step] for start in range(0, len(windows), step)]
