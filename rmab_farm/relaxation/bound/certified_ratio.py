"""The best ratio of throughput to power under linear constraints, by Dinkelbach's iteration.

The solver is given each variable as a share x of its upper bound, and each row divided by its
largest coefficient, so its absolute tolerances mean the same in any units. The answer is not taken
on trust. Any multipliers u of A x = b and v ≥ 0 of C x ≤ d prove, by weak duality over the box,

    w·x ≤ u·b + v·d + Σ max(0, w − Aᵀu − Cᵀv)

and the iteration ends when the ratio so proved meets the ratio reached.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rmab_farm.errors import SolverError
from rmab_farm.farm.model import Floats, Ints
from rmab_farm.relaxation.lp_solver import (
    CLARABEL,
    FIRST_ORDER,
    Method,
    is_large,
    methods_for,
    solve_lp,
)

if TYPE_CHECKING:
    import cvxpy as cp
    from scipy.sparse import csr_array

# The iteration aims at the first relative error, and an answer past the second is refused.
_GOAL, _ACCURACY = 1e-9, 5e-7
_MOST_ITERATIONS = 50
# Past this many variables only a first-order method ends in minutes. Its multipliers are rough, so
# what they prove is further above the maximum, but no less true.
_HUGE, _ROUGH_GOAL, _ROUGH_ITERATIONS = 150_000, 1e-3, 3


class Ratio(NamedTuple):
    """Throughput over power, under constraints that keep the throughput from `least` to `most`.

    Every variable has the bounds 0 and a finite number.
    """

    throughput: cp.Expression
    power: cp.Expression
    constraints: list[cp.Constraint]
    least: float
    most: float

    @property
    def variables(self) -> list[cp.Variable]:
        return list({v.id: v for each in self.constraints for v in each.variables()}.values())

    @property
    def huge(self) -> bool:
        """Whether `best_ratio` gives only an estimate from above."""
        return bool(sum(each.size for each in self.variables) > _HUGE)


class _Affine(NamedTuple):
    slope: Floats
    constant: float

    def at(self, x: Floats) -> float:
        return float(self.slope @ x + self.constant)


class _Step(NamedTuple):
    """One LP's outcome. `error` is relative, and `settled` says that the next would be the same."""

    proved: float
    error: float
    settled: bool


def best_ratio(ratio: Ratio, trial: float, *, blocks: bool = False) -> float:
    """The maximum, rounded up to a value that the multipliers prove. `trial` is a guess at it.

    `blocks` says that the rows are small blocks, joined by a few hundred more. Clarabel factorises
    those quickly, and HiGHS's presolve can be quadratic in them, so Clarabel goes first.
    """
    iteration = _Dinkelbach(ratio, trial)
    if ratio.huge:
        proved = np.inf
        for step in islice(iteration.steps(FIRST_ORDER), _ROUGH_ITERATIONS):
            proved = min(proved, step.proved)
            if step.error < _ROUGH_GOAL:
                break
        if proved < np.inf:
            return proved
    large, error = is_large(iteration.problem), np.inf
    for method in [CLARABEL] * (blocks and large) + methods_for(iteration.problem, vertex=False):
        for proved, error, settled in islice(iteration.steps(method), _MOST_ITERATIONS):
            if error < (_ACCURACY if settled or large else _GOAL):
                return proved
            if settled:
                break
    raise SolverError(
        f"HiGHS could not solve this farm's occupation LP to {_ACCURACY:g} (its last status was "
        f"{iteration.status!r}, with a relative error of {error:.1g})"
    )


class _Dinkelbach:
    """Maximise throughput − e·power, set e to the ratio reached, and repeat."""

    def __init__(self, ratio: Ratio, trial: float) -> None:
        import cvxpy as cp

        self._ratio, self.status = ratio, "not solved"
        self._throughput, self._power, *self._rows = _scaled(ratio)
        (a, b), (c, d) = self._rows
        self._unit = ratio.least / np.count_nonzero(self._throughput.slope)
        x = self._x = cp.Variable(a.shape[1], bounds=[0, 1])
        e = self._e = cp.Parameter(value=trial)
        throughput, power = (
            each.slope / self._unit @ x for each in (self._throughput, self._power)
        )
        self.problem = cp.Problem(cp.Maximize(throughput - e * power), [a @ x == b, c @ x <= d])

    def steps(self, method: Method) -> Iterator[_Step]:
        """Each LP's outcome, for as long as `method` solves them."""
        throughput, power, unit, ((a, b), (c, d)) = (
            self._throughput,
            self._power,
            self._unit,
            self._rows,
        )
        equal, at_most = self.problem.constraints
        while True:
            self.status = solve_lp(self.problem, method)
            if self.status != "optimal" and (method, self.status) != (FIRST_ORDER, "user_limit"):
                return
            e, x = float(self._e.value), np.maximum(self._x.value, 0)
            u, v = equal.dual_value, np.maximum(at_most.dual_value, 0)
            w = (throughput.slope - e * power.slope) / unit
            ceiling = u @ b + v @ d + np.maximum(w - u @ a - v @ c, 0).sum()
            surplus = unit * ceiling + throughput.constant - e * power.constant
            surplus /= self._ratio.least if surplus > 0 else self._ratio.most
            proved = float(e / (1 - surplus)) if surplus < 1 else np.inf
            self._e.value = reached = throughput.at(x) / power.at(x)
            # What the point may have gained by breaking rows, at their multipliers.
            stolen = abs(u) @ abs(a @ x - b) + v @ np.maximum(c @ x - d, 0)
            error = abs(proved / reached - 1) + unit * stolen / throughput.at(x)
            yield _Step(proved, error, abs(reached / e - 1) < _GOAL)


def _scaled(
    ratio: Ratio,
) -> tuple[_Affine, _Affine, tuple[csr_array, Floats], tuple[csr_array, Floats]]:
    """Throughput, power, (A, b) and (C, d), in terms of the shares x."""
    import cvxpy as cp
    from scipy import sparse

    bounds = sum(cp.vdot(v, np.broadcast_to(v.bounds[1], v.shape)) for v in ratio.variables)
    # These pose as the first equalities, so that cvxpy gives their slopes in its order of columns.
    posed = [bounds == 0, ratio.throughput == 0, ratio.power == 0]
    data, *_ = cp.Problem(cp.Minimize(0), posed + ratio.constraints).get_problem_data(cp.CLARABEL)
    rows, limit, equalities = sparse.csr_array(data["A"]), data["b"], data["dims"].zero
    rows = rows @ sparse.diags_array(rows[:1].toarray()[0])
    throughput, power = map(_Affine, rows[1:3].toarray(), -limit[1:3])
    equal = np.arange(len(posed), equalities)
    can_bind = np.flatnonzero(rows.maximum(0).sum(axis=1) > limit)
    at_most = can_bind[can_bind >= equalities]
    return throughput, power, _unit_rows(rows, limit, equal), _unit_rows(rows, limit, at_most)


def _unit_rows(rows: csr_array, limit: Floats, chosen: Ints) -> tuple[csr_array, Floats]:
    from scipy import sparse

    largest = abs(rows[chosen]).max(axis=1).toarray().ravel()
    largest[largest == 0] = 1
    return sparse.diags_array(1 / largest) @ rows[chosen], limit[chosen] / largest
