"""How many servers to own, and how many to have on in each window: a linear program.

Window t lasts d_t and brings jobs at rates λ_jt. The farm owns y_k servers of group k, has x_kt
of them on, and sends them a share f_jkt of type j. A server's power above idle follows the lower
hull of its load curve: segment s adds the rate μ_s for the power ε_s, and u_st servers run through
it. A two-mode server has one segment. The last window is followed by the first.

In fractions of servers, the least energy is a floor under every schedule and policy that serves
each window's jobs within that window. In whole servers, the answer is a proposal to simulate.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rmab_farm.errors import SolverError
from rmab_farm.farm import curves
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.relaxation import lp_solver

if TYPE_CHECKING:
    import cvxpy as cp
    from scipy.sparse import csr_array

_MOST_WINDOWS = 2500  # in one program for whole servers
_SLIVER = 1e-7  # of a server: the solver's noise, which must not be rounded up to a whole one
_ROUNDING_LOSS = 0.005  # rounding up is good enough while it adds no more than this share
_MOST_TO_BRANCH = 250  # whole variables
_BRANCHING: lp_solver.Method = {"mip_rel_gap": 1e-3, "mip_max_nodes": 200}


class Tariff(NamedTuple):
    """The price of a unit of energy in each window, and of owning a server through them all."""

    energy: Floats
    owning: Floats


def least_energy(farm: Farm, lengths: Floats, rates: Floats) -> float | None:
    """The floor on the energy that carries `rates`, or None if the farm is too small for them."""
    if ((fitting := carried(farm, rates)) < rates * (1 - 1e-6)).any():
        return None
    groups = np.zeros(len(farm.groups))
    program = _program(farm, lengths, fitting, Tariff(np.ones(len(lengths)), groups), groups)
    return _solve(program.problem) * program.unit


def whole_servers(
    farm: Farm, lengths: Floats, rates: Floats, tariff: Tariff, *, switching: bool
) -> Ints:
    """x_kt at the least cost, for `rates` that the farm can carry. Without `switching`, x = y.

    The simplex slows down on a long profile, so that is solved a part at a time, from the busiest.
    Each part owns the servers that the parts before it chose.
    """
    on = np.zeros((len(lengths), len(farm.groups)), dtype=np.int64)
    parts = np.array_split(np.arange(len(lengths)), math.ceil(len(lengths) / _MOST_WINDOWS))
    for part in sorted(parts, key=lambda part: -(rates[part] @ farm.sizes).max()):
        prices = Tariff(tariff.energy[part], tariff.owning * lengths[part].sum() / lengths.sum())
        on[part] = _rounded(
            partial(_program, farm, lengths[part], rates[part], prices, on.max(axis=0), switching)
        )
    return on if switching else np.tile(on.max(axis=0), (len(lengths), 1))


def carried(farm: Farm, rates: Floats) -> Floats:
    """As much of each window's `rates` as the farm can carry with every server on."""
    import cvxpy as cp

    job, group = farm.edges
    of_job, of_group = _members(job, len(farm.jobs)), _members(group, len(farm.groups))
    load = rates[:, job] * farm.work / farm.capacities[group]  # if all of a type went one way
    # Most windows fit at once, if each type spreads out in proportion to the capacities.
    spread = farm.capacities[group] / (farm.capacities[group] @ of_job)[job]
    tight = ((load * spread) @ of_group > 1).any(axis=1)
    kept = np.ones(rates.shape)
    if tight.any():
        share = cp.Variable(load[tight].shape, nonneg=True)
        work = rates[tight] * farm.sizes
        worth = np.maximum(work / work.max(axis=1)[:, None], 1e-6)  # enough for the solver to see
        problem = cp.Problem(
            cp.Maximize(cp.sum(cp.multiply(worth, share @ of_job))),
            [
                share @ of_job <= 1,  # Σ_k f_jkt ≤ 1
                cp.multiply(load[tight], share) @ of_group <= 1,  # Σ_j w_jk λ_jt f_jkt ≤ R_k μ_k
            ],
        )
        _solve(problem)
        kept[tight] = np.clip(share.value @ of_job, 0, 1) * (1 - 1e-8)  # clear of the boundary
    return rates * kept


class _Program(NamedTuple):
    problem: cp.Problem
    on: cp.Variable
    unit: float  # of the objective
    server_cost: Floats  # of one more idle server in each window, in that unit


def _rounded(program: Callable[..., _Program]) -> Floats:
    """Round up. Where that is dear, as on a farm of few servers, try branch and bound."""
    relaxed = program(whole=False)
    least = _solve(relaxed.problem)
    on: Floats = np.ceil(relaxed.on.value - _SLIVER)
    loss = (relaxed.server_cost * (on - relaxed.on.value)).sum()
    if loss > _ROUNDING_LOSS * least and on.size <= _MOST_TO_BRANCH:
        exact = program(whole=True)
        # A search that is cut short may still have found something better.
        status = lp_solver.solve_lp(exact.problem, _BRANCHING)
        if status in ("optimal", "user_limit") and 0 < exact.problem.value <= least + loss:
            on = np.round(exact.on.value)
    return on


def _program(
    farm: Farm,
    lengths: Floats,
    rates: Floats,
    tariff: Tariff,
    already_owned: Floats | Ints,
    switching: bool = True,
    whole: bool = False,
) -> _Program:
    import cvxpy as cp

    windows, groups, (job, group) = len(lengths), len(farm.groups), farm.edges
    owner, segment_rate, segment_power = _segments(farm)
    full_rate = farm.capacities / farm.servers
    busy_power = np.array([each.powers[-1] for each in farm.groups])
    off_power = np.array([each.off_power for each in farm.groups])
    boot_energy = np.array([each.boot_time for each in farm.groups]) * busy_power
    # A server that idles for nothing must still cost a trifle, or it would never be let go.
    idle_power = np.maximum(farm.idle_powers - off_power, 1e-7 * busy_power)
    weight = tariff.energy * lengths
    cost_on, cost_owned = np.outer(weight, idle_power), weight.sum() * off_power + tariff.owning

    owned = cp.Variable((1, groups), nonneg=True, integer=whole)  # y_k
    on = cp.Variable((windows, groups), nonneg=True, integer=whole) if switching else owned  # x_kt
    share = cp.Variable((windows, len(job)), nonneg=True)  # f_jkt
    running = cp.Variable((windows, len(owner)), nonneg=True)  # u_st

    # Both sides of the balance of work are in servers, which keeps its rows of one size.
    offered = cp.multiply(rates[:, job] * farm.work / full_rate[group], share)
    served = running @ _members(owner, groups, segment_rate / full_rate[owner])
    constraints = [
        share @ _members(job, len(farm.jobs)) == 1,  # Σ_k f_jkt = 1
        offered @ _members(group, groups) == served,  # Σ_j w_jk λ_jt f_jkt = Σ_s μ_s u_st
        running <= on @ _members(owner, groups).T,  # u_st ≤ x_kt
        on <= owned,  # x_kt ≤ y_k
        owned <= farm.servers[None],  # y_k ≤ R_k
        owned >= already_owned[None],
    ]
    cost = (
        weight @ running @ segment_power  # Σ_t d_t Σ_s ε_s u_st
        + cp.sum(cp.multiply(cost_on, on))  # Σ_t d_t Σ_k (ε⁰_k − off_k) x_kt
        + cp.sum(owned @ cost_owned)  # Σ_k (off_k Σ_t d_t + the cost of owning) y_k
    )
    if switching and boot_energy.any():
        booted = cp.pos(on - on[np.roll(np.arange(windows), 1)])  # max(0, x_kt − x_k,t−1)
        cost += tariff.energy @ booted @ boot_energy
    unit = (weight.sum() * busy_power.mean() + tariff.owning.mean()) / windows
    problem = cp.Problem(cp.Minimize(cost / unit), constraints)
    return _Program(problem, on, unit, (cost_on + cost_owned / windows) / unit)


def _segments(farm: Farm) -> tuple[Ints, Floats, Floats]:
    """For each segment of each group's hull: the group, the rate μ_s and the power ε_s."""
    rows = []
    for k, group in enumerate(farm.groups):
        slopes, steps = curves.hull(group).slope, np.diff(group.rates)
        for slope in np.unique(slopes[steps > 0]):
            rate = steps[slopes == slope].sum()
            rows.append((k, rate, slope * rate))
    owner, rate, power = np.array(rows).T
    return owner.astype(np.int64), rate, power


def _members(owner: Ints, owners: int, weights: Floats | None = None) -> csr_array:
    """The matrix that sums columns by their owner."""
    from scipy.sparse import csr_array

    entries = np.ones(len(owner)) if weights is None else weights
    return csr_array((entries, (np.arange(len(owner)), owner)), shape=(len(owner), owners))


def _solve(problem: cp.Problem) -> float:
    # The windows are nearly independent, which suits the simplex at any size.
    simplex: lp_solver.Method = {"solver": "simplex"}
    for method in [simplex, *lp_solver.methods_for(problem, vertex=True)]:
        if (status := lp_solver.solve_lp(problem, method)) == "optimal":
            return float(problem.value)
    raise SolverError(
        f"the program for the number of servers ended as {status}; check that the farm's rates "
        "and powers, and the profile's rates, are in the same units"
    )
