"""Overload: some job types offer more work than the groups open to them can carry.

Without speeds a maximum flow in whole numbers decides it, exactly. With them a job's work depends
on where it goes, and it takes an LP. A farm that is exactly critical is not overloaded.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rmab_farm._base import progress
from rmab_farm.errors import SolverError
from rmab_farm.farm.curves import ROUNDING
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.relaxation.flow_lp import flow_methods
from rmab_farm.relaxation.large.integer_flows import MaximumFlow, whole_numbers
from rmab_farm.relaxation.lp_solver import incidence, solutions
from rmab_farm.relaxation.traffic_condition import batches, offered, over_open_groups, sum_by_job

Flags = NDArray[np.bool_]
# The LP cannot tell a smaller share of a type's jobs from none.
_LEAST_SHARE = 1e-8


class Bottleneck(NamedTuple):
    """The job types that cannot all be carried, their groups, and the most jobs that can be."""

    jobs: Ints
    groups: Ints
    max_throughput: float


def bottleneck(farm: Farm) -> Bottleneck:
    """The types that fall short in a fullest routing, with all that they compete with for room."""
    job, group = farm.edges
    rates = farm.arrival_rates
    capacities = farm.capacities
    jobs = np.zeros(len(rates), bool)
    groups = np.zeros(len(capacities), bool)
    for _, short, used in _fullest_routings(farm, rates[None], capacities[None]):
        # Add the groups of the types found, and the types that use those, until none is new.
        while (short != jobs).any():
            jobs = short.copy()
            groups[group[jobs[job]]] = True
            short[job[used & groups[group]]] = True
    if farm.unit_work or not jobs.any():
        most = rates[~jobs].sum() + capacities[groups].sum()
    else:
        [shares] = _best_shares(farm, rates[None], capacities[None], rates / rates.max())
        most = rates[job] @ shares
    return Bottleneck(np.flatnonzero(jobs), np.flatnonzero(groups), float(most))


def overloaded_by_window(farm: Farm, rates: Floats, servers: Ints | None = None) -> Flags:
    """Whether each window is overloaded.

    Parameters
    ----------
    farm : Farm
    rates : array of shape (windows, job types)
        λ_j(t), in jobs of the farm's own sizes. Zero is allowed.
    servers : array of shape (windows, groups), optional
        The servers that are on. By default all are.
    """
    share_on = np.ones((len(rates), 1)) if servers is None else servers / farm.servers
    overloaded = np.zeros(len(rates), bool)
    with progress.task("testing each window for overload", len(rates)) as advance:
        for batch in batches(farm, np.arange(len(rates)), cells=3000):
            capacities = share_on[batch] * farm.capacities
            for window, short, _ in _fullest_routings(farm, rates[batch], capacities):
                overloaded[batch[window]] = short.any()
            advance(len(batch))
    return overloaded


def _fullest_routings(
    farm: Farm, rates: Floats, capacities: Floats
) -> Iterator[tuple[int, Flags, Flags]]:
    """Each window that may be overloaded, the types that fall short in it, and the edges used."""
    # All is carried if sharing each group in proportion to what it is offered is enough.
    offer = offered(farm, rates)
    share = over_open_groups(farm, capacities / np.where(offer > 0, offer, np.inf))
    doubtful = np.flatnonzero(((share < 1) & (rates > 0)).any(axis=1))
    if not len(doubtful):
        return
    if (farm.speeds == 1).all():
        flow = MaximumFlow(farm)
        for window in doubtful.tolist():
            # The margin keeps 0.1 + 0.2 from overloading a capacity of 0.3.
            with_margin = capacities[window] * (1 + ROUNDING)
            _, (work, room) = whole_numbers(rates[window] * farm.sizes, with_margin)
            flow.start(work)
            for group, most in enumerate(room):
                flow.draw(group, most)
            yield window, np.array(flow.spare, bool), np.array(flow.rate, bool)
    else:
        shares = _best_shares(farm, rates[doubtful], capacities[doubtful], np.ones(len(farm.jobs)))
        short = sum_by_job(farm, shares) < 1 - _LEAST_SHARE
        yield from zip(doubtful.tolist(), short, shares > ROUNDING, strict=True)


def _best_shares(farm: Farm, rates: Floats, capacities: Floats, worth: Floats) -> Floats:
    """x_jk, the share of type j sent to group k, that maximises Σ worth_j x_jk in each window."""
    import cvxpy as cp
    from scipy import sparse

    job, group = farm.edges
    work = rates[:, job] * farm.work
    room = capacities[:, group]
    # An edge's use is counted against the lesser of its two ends, so no coefficient passes 1.
    of_type = np.divide(room, work, out=np.ones(work.shape), where=work > room)
    of_room = np.divide(work, room, out=np.where(work > 0, 1.0, 0.0), where=work < room)
    use = cp.Variable(work.size, "use", nonneg=True)  # flat, since cvxpy is slow on wide matrices
    x = cp.multiply(of_type.ravel(), use)
    load = cp.multiply(of_room.ravel(), use)

    each_window = sparse.eye_array(len(rates))
    by_job = sparse.kron(each_window, incidence(job, len(farm.jobs)))
    by_group = sparse.kron(each_window, incidence(group, len(farm.groups)))
    problem = cp.Problem(
        cp.Maximize(np.tile(worth[job], len(rates)) @ x),
        [
            by_job @ x <= 1,  # Σ_k x_jk ≤ 1
            by_group @ load <= 1,  # Σ_j λ_j w_jk x_jk / (R_k μ_k) ≤ 1
        ],
    )
    if not any(solutions(problem, flow_methods(problem))):
        raise SolverError(f"could not solve the LP that tests farm {farm.name!r} for overload")
    return np.asarray(x.value, dtype=np.float64).reshape(work.shape)
