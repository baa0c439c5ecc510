"""How many servers to own, and how many to have on in each window: a linear program.

Window t lasts d_t and brings jobs at rates λ_jt. The farm owns y_k servers of group k, has x_kt
of them on, and sends them a share f_jkt of type j. A server's power follows the lower hull of its
load curve: z_ct servers run at the hull's corner c, at the rate μ_c for ε_c above idle power. A
two-mode server has one corner. The last window is followed by the first.

In fractions of servers, the least energy is a floor under every schedule and policy that serves
each window's jobs within that window. In whole servers, the answer is a proposal to simulate.

Arrays named `rates` and `on` have a row for each window, and a column for each job type or group.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rmab_farm.errors import SolverError
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.relaxation import lp_solver
from rmab_farm.relaxation.lp_solver import incidence
from rmab_farm.relaxation.network import Segments

if TYPE_CHECKING:
    import cvxpy as cp

_MOST_WINDOWS = 2500  # in one program for whole servers
_SOLVER_NOISE = 1e-7  # of a server, which must not be rounded up to a whole one
_ROUNDING_LOSS = 0.005  # rounding up is good enough while it adds no more than this share
_MOST_TO_BRANCH = 250  # whole variables
_BRANCHING: lp_solver.Method = {"mip_rel_gap": 1e-3, "mip_max_nodes": 200}
_LEAST_PRICE = 1e-3  # of the mean: energy that is free, or paid for, is still not to be wasted
_MISSING_SPARE = 1e3  # times the cost of a server, so that spares are left out only if none is left
_BALANCING_STEPS = 40


class Tariff(NamedTuple):
    """The price of a unit of energy in each window, and of owning a server through them all."""

    energy: Floats
    owning: Floats


def least_energy(farm: Farm, lengths: Floats, rates: Floats) -> float | None:
    """The floor on the energy that carries `rates`, or None if the farm is too small for them."""
    fitting = carried(farm, rates)
    if (fitting < rates * (1 - 1e-6)).any():
        return None
    none = np.zeros(len(farm.groups))
    program = _program(farm, lengths, fitting, Tariff(np.ones(len(lengths)), none), none)
    return _solve(program.problem) * program.unit


def whole_servers(
    farm: Farm,
    lengths: Floats,
    rates: Floats,
    tariff: Tariff,
    *,
    switching: bool,
    spare: int = 0,
    branch: bool = True,
) -> Ints:
    """x_kt at the least cost, for `rates` that the farm can carry. Without `switching`, x = y.

    The simplex slows down on a long profile, so that is solved a part at a time, from the busiest.
    Each part owns the servers that the parts before it chose. Without `branch`, it only rounds up.
    """
    least_price = _LEAST_PRICE * (np.abs(tariff.energy).mean() or 1)
    prices = np.maximum(tariff.energy, least_price)
    on = np.zeros((len(lengths), len(farm.groups)), dtype=np.int64)
    for part in sorted(_parts(len(lengths)), key=lambda part: -(rates[part] @ farm.sizes).max()):
        own_tariff = Tariff(prices[part], tariff.owning * lengths[part].sum() / lengths.sum())
        owned = on.max(axis=0)
        case = farm, lengths[part], rates[part], own_tariff, owned, switching, spare
        on[part] = _rounded(partial(_program, *case), branch)
    if not switching:
        return np.tile(on.max(axis=0), (len(lengths), 1))
    return _kept_on_through_short_gaps(farm, lengths, on)


def servers_for_each(farm: Farm, rates: Floats, spare: int = 0) -> Ints:
    """x_kt at the least power, rounded up. A row of the answer depends on its own rates alone.

    What the farm cannot carry is left out.
    """
    import cvxpy as cp

    distinct, row = np.unique(rates, axis=0, return_inverse=True)
    distinct = carried(farm, without_slivers(farm, distinct))
    # Of groups that cost the same, the first is used. A tie could go either way in another batch.
    tie_break = np.linspace(0, 1e-5, len(farm.groups)) * _busy_powers(farm).mean()
    standing = _standing_powers(farm) + tie_break * _server_rates(farm) / _server_rates(farm).max()
    found = []
    for part in _parts(len(distinct)):
        on = cp.Variable((len(part), len(farm.groups)), nonneg=True)
        service = _service(farm, distinct[part], on, spare)
        power = cp.sum(service.power + on @ standing) / _busy_powers(farm).mean()
        objective = cp.Minimize(power + _MISSING_SPARE * cp.sum(service.missing_spares))
        _solve(cp.Problem(objective, [*service.constraints, on <= farm.servers[None]]))
        found.append(np.ceil(on.value - _SOLVER_NOISE))
    return np.concatenate(found).astype(np.int64)[row.ravel()]


def carried(farm: Farm, rates: Floats, on: Ints | None = None) -> Floats:
    """As much of each window's `rates` as the servers `on` can carry; by default all are on."""
    import cvxpy as cp

    on = np.tile(farm.servers, (len(rates), 1)) if on is None else on
    loads, _ = balanced_loads(farm, rates, on)
    tight = (loads > 1).any(axis=1)
    kept = np.ones(rates.shape)
    if tight.any():
        job, group = farm.edges
        of_job = incidence(job, len(farm.jobs)).T
        of_group = incidence(group, len(farm.groups)).T
        needed = rates[tight][:, job] * farm.work / farm.capacities[group]  # if all went one way
        work = rates[tight] * farm.sizes
        worth = np.maximum(work / work.max(axis=1)[:, None], 1e-6)  # enough for the solver to see
        share = cp.Variable(needed.shape, nonneg=True)
        constraints = [
            share @ of_job <= 1,  # Σ_k f_jkt ≤ 1
            # Σ_j w_jk λ_jt f_jkt ≤ x_kt μ_k
            cp.multiply(needed, share) @ of_group <= on[tight] / farm.servers,
        ]
        _solve(cp.Problem(cp.Maximize(cp.sum(cp.multiply(worth, share @ of_job))), constraints))
        kept[tight] = np.clip(share.value @ of_job, 0, 1) * (1 - 1e-8)  # clear of the boundary
    return rates * kept


def short_of_spares(farm: Farm, rates: Floats, spare: int) -> NDArray[np.bool_]:
    """By window: whether even every server leaves a job type without its `spare` ones."""
    import cvxpy as cp

    if not spare:
        return np.zeros(len(rates), dtype=bool)
    service = _service(farm, carried(farm, rates), cp.Constant(farm.servers[None]), spare)
    _solve(cp.Problem(cp.Minimize(cp.sum(service.missing_spares)), service.constraints))
    return np.asarray(service.missing_spares.value > 1e-6)


def without_slivers(farm: Farm, rates: Floats) -> Floats:
    """`rates`, with any too small for the solver to see raised, so that it still gets a server."""
    least = 100 * _SOLVER_NOISE * _fastest_rates(farm)
    return np.where(rates > 0, np.maximum(rates, least), 0)


def balanced_loads(farm: Farm, rates: Floats, on: Ints) -> tuple[Floats, Floats]:
    """The load on each group once the jobs have spread out evenly, and that which each type meets.

    It takes no solver. Where every group's load is under 1 the servers can carry the window. Where
    one is above, other routing may still carry it, if job types have speeds.
    """
    job, group = farm.edges
    of_job = incidence(job, len(farm.jobs)).T
    of_group = incidence(group, len(farm.groups)).T
    capacity = np.maximum(on, 1e-12) * _server_rates(farm)
    work = rates[:, job] * farm.work

    # Begin in proportion to the capacities, leaning strongly to where a type runs fast. Then move
    # jobs away from the busier groups.
    relative_speed = farm.speeds / np.bincount(job, farm.speeds)[job]
    weight = capacity[:, group] * relative_speed**4
    for _ in range(_BALANCING_STEPS):
        share = weight / (weight @ of_job)[:, job]
        by_group = (work * share) @ of_group / capacity
        weight = share / np.maximum(by_group[:, group], 1e-6)
    by_job = (share * by_group[:, group]) @ of_job
    return by_group, np.where(rates > 0, by_job, 0)


def boot_energies(farm: Farm, lengths: Floats, prices: Floats) -> Floats:
    """By window and group: the energy of a boot that ends as the window begins, times its price.

    A server boots at busy power, and pays the prices of the windows in which it does.
    """
    edges = np.append(0, np.cumsum(lengths))
    paid = np.append(0, np.cumsum(prices * lengths))  # by one watt, up to each edge
    boot_times = np.array([group.boot_time for group in farm.groups])
    turns, began = np.divmod(edges[:-1, None] - boot_times, edges[-1])
    paid_before = turns * paid[-1] + np.interp(began, edges, paid)
    return np.asarray((paid[:-1, None] - paid_before) * _busy_powers(farm))


class _Service(NamedTuple):
    """What it takes for the servers that are on to carry the rates."""

    constraints: list[cp.Constraint]
    power: cp.Expression  # above idle, by window
    missing_spares: cp.Expression  # by window, in the smallest servers


def _service(farm: Farm, rates: Floats, on: cp.Expression, spare: int) -> _Service:
    import cvxpy as cp

    job, group = farm.edges
    groups = len(farm.groups)
    server_rate = _server_rates(farm)
    owner, corner_rate, corner_power = _corners(farm)
    share = cp.Variable((len(rates), len(job)), nonneg=True)  # f_jkt
    running = cp.Variable((len(rates), len(owner)), nonneg=True)  # z_ct

    # Both sides of the balance of work are in servers, which keeps its rows of one size.
    offered = cp.multiply(rates[:, job] * farm.work / server_rate[group], share)
    busy = running @ incidence(owner, groups, corner_rate / server_rate[owner]).T
    constraints = [
        share @ incidence(job, len(farm.jobs)).T == 1,  # Σ_k f_jkt = 1
        offered @ incidence(group, groups).T == busy,  # Σ_j w_jk λ_jt f_jkt = Σ_c μ_c z_ct
        running @ incidence(owner, groups).T <= on,  # Σ_c z_ct ≤ x_kt
    ]
    if not spare:
        return _Service(constraints, running @ corner_power, cp.Constant(0))

    # Each type can reach unused capacity worth `spare` of its fastest servers. The types may count
    # the same capacity, since their shares of the failed servers add up to `spare` at most.
    worth = server_rate[group] / farm.work / _fastest_rates(farm)[job]
    reach = incidence(group, groups) @ incidence(job, len(farm.jobs), worth).T
    missing = cp.Variable(rates.shape, nonneg=True)
    constraints.append((on - busy) @ reach + missing >= spare)
    return _Service(constraints, running @ corner_power, cp.sum(missing, axis=1) / reach.data.min())


class _Program(NamedTuple):
    problem: cp.Problem
    on: cp.Variable
    unit: float  # of the objective
    server_cost: Floats  # of one more idle server in each window, in that unit


def _program(
    farm: Farm,
    lengths: Floats,
    rates: Floats,
    tariff: Tariff,
    already_owned: Floats | Ints,
    switching: bool = True,
    spare: int = 0,
    whole: bool = False,
) -> _Program:
    import cvxpy as cp

    windows, groups = len(lengths), len(farm.groups)
    owned = cp.Variable((1, groups), nonneg=True, integer=whole)  # y_k
    on = cp.Variable((windows, groups), nonneg=True, integer=whole) if switching else owned  # x_kt
    service = _service(farm, rates, on, spare)
    constraints = [
        *service.constraints,
        on <= owned,  # x_kt ≤ y_k
        owned <= farm.servers[None],  # y_k ≤ R_k
        owned >= already_owned[None],
    ]

    weight = tariff.energy * lengths
    cost_on = np.outer(weight, _standing_powers(farm))
    cost_owned = weight.sum() * np.array([group.off_power for group in farm.groups]) + tariff.owning
    cost = (
        weight @ service.power  # Σ_t d_t Σ_c ε_c z_ct
        + cp.sum(cp.multiply(cost_on, on))  # Σ_t d_t Σ_k (ε⁰_k − off_k) x_kt
        + cp.sum(owned @ cost_owned)  # Σ_k (off_k Σ_t d_t + the cost of owning) y_k
    )
    if switching and any(group.boot_time for group in farm.groups):
        booted = cp.pos(on - on[np.roll(np.arange(windows), 1)])  # max(0, x_kt − x_k,t−1)
        cost += cp.sum(cp.multiply(boot_energies(farm, lengths, tariff.energy).clip(0), booted))

    unit = (weight.sum() * _busy_powers(farm).mean() + tariff.owning.mean()) / windows
    objective = cp.Minimize(cost / unit + _MISSING_SPARE * windows * cp.sum(service.missing_spares))
    server_cost = (cost_on + cost_owned / windows) / unit
    return _Program(cp.Problem(objective, constraints), on, unit, server_cost)


def _rounded(program: Callable[..., _Program], branch: bool) -> Floats:
    """Round up. Where that is costly, as on a farm of few servers, try branch and bound."""
    relaxed = program(whole=False)
    least = _solve(relaxed.problem)
    on: Floats = np.ceil(relaxed.on.value - _SOLVER_NOISE)
    loss = (relaxed.server_cost * (on - relaxed.on.value)).sum()
    if branch and loss > _ROUNDING_LOSS * least and on.size <= _MOST_TO_BRANCH:
        exact = program(whole=True)
        # A search that is cut short may still have found something better.
        status = lp_solver.solve_lp(exact.problem, _BRANCHING)
        if status in ("optimal", "user_limit") and 0 < exact.problem.value <= least + loss:
            on = np.round(exact.on.value)
    return on


def _kept_on_through_short_gaps(farm: Farm, lengths: Floats, on: Ints) -> Ints:
    """`on`, with no server off for less time than it takes to boot."""
    windows = len(lengths)
    ends = np.cumsum(np.tile(lengths, 2))  # of two turns, so that a boot can reach back a turn
    for k, group in enumerate(farm.groups):
        for rise in np.flatnonzero(on[:, k] > np.roll(on[:, k], 1)):
            boot_begins = ends[windows + rise - 1] - group.boot_time * (1 - 1e-9)
            first = np.searchsorted(ends, boot_begins, side="right")
            during_boot = np.arange(first, windows + rise) % windows
            still_on = np.minimum(np.maximum.accumulate(on[during_boot, k]), on[rise, k])
            np.maximum.at(on[:, k], during_boot, still_on)
    return on


def _parts(windows: int) -> list[Ints]:
    return np.array_split(np.arange(windows), math.ceil(windows / _MOST_WINDOWS))


def _corners(farm: Farm) -> tuple[Ints, Floats, Floats]:
    """For each corner of each group's hull: the group, the rate μ_c and the power ε_c."""
    segments = Segments.of(farm)
    rates = segments.rate
    by_group = np.split(np.arange(len(rates)), np.flatnonzero(np.diff(segments.group)) + 1)
    corner_rates = [np.cumsum(rates[each]) for each in by_group]
    corner_powers = [np.cumsum(rates[each] * segments.cost[each]) for each in by_group]
    return segments.group, np.concatenate(corner_rates), np.concatenate(corner_powers)


def _server_rates(farm: Farm) -> Floats:
    return farm.capacities / farm.servers


def _fastest_rates(farm: Farm) -> Floats:
    """For each job type, the jobs a second that the fastest of its servers does."""
    job, group = farm.edges
    fastest = np.zeros(len(farm.jobs))
    np.maximum.at(fastest, job, _server_rates(farm)[group] / farm.work)
    return fastest


def _busy_powers(farm: Farm) -> Floats:
    return np.array([group.powers[-1] for group in farm.groups])


def _standing_powers(farm: Farm) -> Floats:
    """What an idle server draws above one that is off. It is never 0, or none would be let go."""
    off_powers = np.array([group.off_power for group in farm.groups])
    return np.asarray(np.maximum(farm.idle_powers - off_powers, 1e-7 * _busy_powers(farm)))


def _solve(problem: cp.Problem) -> float:
    # The windows are nearly independent, which suits the simplex at any size.
    simplex: lp_solver.Method = {"solver": "simplex"}
    methods = [simplex, *lp_solver.methods_for(problem, vertex=True)]
    if any(lp_solver.solutions(problem, methods)):
        return float(problem.value)
    raise SolverError(
        "the program for the number of servers could not be solved; check that the farm's rates "
        "and powers, and the profile's rates, are in the same units"
    )
