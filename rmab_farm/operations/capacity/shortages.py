"""Where a farm misses its limits with every server on, and how many more servers would mend it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rmab_farm.farm.model import Farm
from rmab_farm.operations.capacity.load import Load
from rmab_farm.operations.capacity.measurement import over_limits
from rmab_farm.operations.capacity.scenarios import Option
from rmab_farm.operations.capacity.search import Search
from rmab_farm.policy.ranks import Policy

MOST_SIZED = 10  # job types for which the servers are counted, since each takes a dozen trials
MOST_SERVERS = 1_000_000


@dataclass(frozen=True)
class Shortage:
    """A job type that misses a limit with every server on.

    Attributes
    ----------
    job : str
        The job type.
    windows : int
        The number of windows in which it misses.
    start : float
        When the worst of them begins, in seconds from the beginning.
    blocking, p99 : float
        Its share of jobs lost there, and the 99th percentile of its response time in seconds.
    missing_rate : float
        The jobs per second that it loses there.
    group : str
        The group that serves it for the least energy.
    missing_servers : int or None
        About how many more servers of that group would meet the limits in that window, on top of
        those for the shortages listed before it. None if no number was found.
    """

    job: str
    windows: int
    start: float
    blocking: float
    p99: float
    missing_rate: float
    group: str
    missing_servers: int | None


def shortages(search: Search, all_on: Option) -> Iterator[Shortage]:
    """Those of an option that has every server on, at the load with its headroom; worst first."""
    load = search.load
    farm = load.farm
    outcome = all_on.outcome
    over = over_limits(search.simulator.limits, outcome.blocking, outcome.p99)
    worst_first = np.argsort(-over.max(axis=0), kind="stable")
    for place, j in enumerate(worst_first[: (over > 1).any(axis=0).sum()].tolist()):
        t = int(over[:, j].argmax())
        edges = np.flatnonzero(farm.edges.job == j)
        cheapest = edges[np.argmin(farm.costs[farm.edges.group[edges]] * farm.work[edges])]
        k = int(farm.edges.group[cheapest])
        lost_rate = outcome.blocking[t, j] * all_on.load.rates[t, j]
        servers = None
        if place < MOST_SIZED:
            at_least = math.ceil(lost_rate * farm.work[cheapest] / farm.groups[k].rates[-1])
            most = min(8 * max(at_least, farm.groups[k].servers, 4), MOST_SERVERS)
            servers = _servers_to_add(search, load, all_on.policy, (t, j, k), most)
        yield Shortage(
            job=farm.jobs[j].name,
            windows=int(np.count_nonzero(over[:, j] > 1)),
            start=float(load.edges[t]),
            blocking=float(outcome.blocking[t, j]),
            p99=float(outcome.p99[t, j]),
            missing_rate=float(lost_rate),
            group=farm.groups[k].name,
            missing_servers=servers,
        )
        load = _enlarged(load, k, servers or 0)


def _servers_to_add(
    search: Search, load: Load, policy: Policy, place: tuple[int, int, int], most: int
) -> int | None:
    """For the `place` (t, j, k): the fewest in group k, to 3%, that make type j safe in step t."""
    t, j, k = place
    if load.steady:
        load = load.part(t, t + 1)
        t = 0

    def safe(added: int) -> bool:
        larger = _enlarged(load, k, added)
        return bool(search.unsafe(larger, policy, larger.all_on, search.simulator)[t, j] <= 1)

    if not safe(most):
        return None
    too_few = -1
    enough = most
    while enough - too_few > max(1, 0.03 * enough):
        middle = (too_few + enough) // 2
        if safe(middle):
            enough = middle
        else:
            too_few = middle
    return enough


def _enlarged(load: Load, k: int, added: int) -> Load:
    groups = list(load.farm.groups)
    groups[k] = replace(groups[k], servers=groups[k].servers + added)
    return replace(load, farm=Farm(groups, load.farm.jobs))
