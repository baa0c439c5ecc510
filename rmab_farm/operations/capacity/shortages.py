"""Where a farm misses its limits with every server on, and how many more servers would mend it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rmab_farm.farm.model import Farm
from rmab_farm.operations.capacity.rehearsal import Rehearsal, blocking
from rmab_farm.simulate.by_window.window_totals import WindowTotals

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


def shortages(rehearsal: Rehearsal, totals: WindowTotals, load: float) -> Iterator[Shortage]:
    """Those of `totals`, measured with every server on at `load` times the rates; worst first."""
    farm, missed, lost = rehearsal.farm, rehearsal.missed(totals), blocking(totals)
    short = np.argsort(-missed.max(axis=0), kind="stable")[: missed.any(axis=0).sum()]
    for place, j in enumerate(short.tolist()):
        t = int(missed[:, j].argmax())
        edges = np.flatnonzero(farm.edges.job == j)
        edge = edges[np.argmin(farm.costs[farm.edges.group[edges]] * farm.work[edges])]
        k, lost_rate = int(farm.edges.group[edge]), lost[t, j] * rehearsal.rates[t, j] * load
        at_least = math.ceil(lost_rate * farm.work[edge] / farm.groups[k].rates[-1])
        most = min(8 * max(at_least, farm.groups[k].servers, 4), MOST_SERVERS)
        servers = _servers_to_add(rehearsal, t, j, k, load, most) if place < MOST_SIZED else None
        yield Shortage(
            job=farm.jobs[j].name,
            windows=int(np.count_nonzero(missed[:, j])),
            start=float(rehearsal.profile.edges[t]),
            blocking=float(lost[t, j]),
            p99=float(totals.p99[t, j]),
            missing_rate=float(lost_rate),
            group=farm.groups[k].name,
            missing_servers=servers,
        )
        rehearsal = _enlarged(rehearsal, k, servers or 0)


def _servers_to_add(
    rehearsal: Rehearsal, t: int, j: int, k: int, load: float, most: int
) -> int | None:
    """The fewest in group k, to within 3%, that make job type j safe in window t."""

    def safe(added: int) -> bool:
        larger = _enlarged(rehearsal, k, added)
        return not larger.trial(larger.all_on, np.array([t]), load)[0][0, j]

    if not safe(most):
        return None
    too_few, enough = -1, most
    while enough - too_few > max(1, 0.03 * enough):
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if safe(middle) else (middle, enough)
    return enough


def _enlarged(rehearsal: Rehearsal, k: int, added: int) -> Rehearsal:
    groups = list(rehearsal.farm.groups)
    groups[k] = replace(groups[k], servers=groups[k].servers + added)
    return replace(rehearsal, farm=Farm(groups, rehearsal.farm.jobs))
