"""The terms of the heavy-traffic condition.

Λ_k = Σ λ_j w_jk is the work of all the types that may use group k. One server that is offered all
of it has room with probability q_k. Type j's availability is A_j = Σ R_k q_k over its groups,
and the condition is A_j ≤ 1 for every j. As the farm grows, q_k tends to μ_k(B_k) / Λ_k.

`rates` stands in for the farm's own λ_j. If it has a row for each window, so has the result.
"""

import numpy as np

from rmab_farm.farm.model import Farm, Floats, Ints


def offered(farm: Farm, rates: Floats | None = None) -> Floats:
    """Λ_k."""
    rates = farm.arrival_rates if rates is None else rates
    return totals(farm.edges.group, rates[..., farm.edges.job] * farm.work, len(farm.groups))


def availability(farm: Farm, rates: Floats | None = None) -> Floats:
    """A_j at the farm's size."""
    return over_open_groups(farm, with_room(farm, rates))


def availability_limit(farm: Farm, rates: Floats | None = None) -> Floats:
    """A_j in the limit."""
    with np.errstate(divide="ignore"):
        return over_open_groups(farm, farm.capacities / offered(farm, rates))


def with_room(farm: Farm, rates: Floats | None = None) -> Floats:
    """R_k q_k."""
    return _Queues(farm).with_room(offered(farm, rates))


def least_factor(farm: Farm) -> float:
    """The least factor on the arrival rates at which the condition holds, by bisection."""
    if over_open_groups(farm, farm.servers.astype(float)).max() == 1:
        return 0.0  # a type with a single server has A_j = q < 1 at any load
    queues, offer = _Queues(farm), offered(farm)
    # Below `low` every q is above a half; q is always below its limit.
    low = (farm.levels.rate[farm.levels.start[:-1] + 1][offer > 0] / offer[offer > 0]).min() / 2
    high = availability_limit(farm).max()
    while high > low * (1 + 1e-14):
        middle = np.sqrt(low) * np.sqrt(high)
        if over_open_groups(farm, queues.with_room(middle * offer)).max() <= 1:
            high = middle
        else:
            low = middle
    return float(high)


def over_open_groups(farm: Farm, by_group: Floats) -> Floats:
    """For each job type, the sum over the groups that it may use."""
    return totals(farm.edges.job, by_group[..., farm.edges.group], len(farm.jobs))


def totals(owner: Ints, values: Floats, owners: int) -> Floats:
    """The sum of the values of each owner, in each row of `values`."""
    rows = values.shape[:-1]
    starts = owners * np.arange(np.prod(rows, dtype=int))
    sums = np.bincount((starts[:, None] + owner).ravel(), values.ravel(), owners * len(starts))
    return np.asarray(sums, dtype=np.float64).reshape(*rows, owners)


def batches(farm: Farm, windows: Ints, cells: int) -> list[Ints]:
    """The windows in runs so short that a run's arrays hold about `cells` numbers."""
    step = max(1, cells // max(len(farm.work), len(farm.levels.rate)))
    return [windows[start : start + step] for start in range(0, len(windows), step)]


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
                odds[..., groups] = np.cumprod(rates / offer[..., groups, None], axis=-1).sum(-1)
            return self.servers / (1 + 1 / odds)
