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
from rmab_farm.farm.model import Floats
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

_GOAL = 1e-9  # the relative error that the iteration aims at
_ACCURACY = 5e-7  # an answer with a greater one is refused
_MOST_ITERATIONS = 50
# Past this many variables only a first-order method ends in minutes. Its multipliers are rough, so
# what they prove is further above the maximum, but no less true.
_HUGE = 150_000
_ROUGH_GOAL = 1e-3
_ROUGH_ITERATIONS = 3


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
        by_id = {v.id: v for constraint in self.constraints for v in constraint.variables()}
        return list(by_id.values())

    @property
    def huge(self) -> bool:
        """Whether `best_ratio` gives only an estimate from above."""
        return bool(sum(variable.size for variable in self.variables) > _HUGE)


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

    large = is_large(iteration.problem)
    methods = methods_for(iteration.problem, vertex=False)
    if blocks and large:
        methods.insert(0, CLARABEL)
    error = np.inf
    for method in methods:
        for proved, error, settled in islice(iteration.steps(method), _MOST_ITERATIONS):
            # Aim at the goal only while another step is cheap, and could come nearer.
            if error < (_ACCURACY if settled or large else _GOAL):
                return proved
            if settled:
                break
    raise SolverError(
        f"HiGHS could not solve this farm's occupation LP to {_ACCURACY:g} (its last status was "
        f"{iteration.status!r}, with a relative error of {error:.1g})"
    )


class _Step(NamedTuple):
    """One LP's outcome. `error` is relative, and `settled` says that the next would be the same."""

    proved: float
    error: float
    settled: bool


class _Dinkelbach:
    """Maximise throughput − e·power, set e to the ratio reached, and repeat."""

    def __init__(self, ratio: Ratio, trial: float) -> None:
        import cvxpy as cp

        self.status = "not solved"
        self._ratio = ratio
        self._form = _matrix_form(ratio)
        throughput, power, (a, b), (c, d) = self._form
        self._unit = ratio.least / np.count_nonzero(throughput.slope)  # of the objective

        x = cp.Variable(a.shape[1], bounds=[0, 1])
        e = cp.Parameter(value=trial)
        surplus = throughput.slope / self._unit @ x - e * (power.slope / self._unit @ x)
        self.problem = cp.Problem(cp.Maximize(surplus), [a @ x == b, c @ x <= d])
        self._x = x
        self._e = e

    def steps(self, method: Method) -> Iterator[_Step]:
        """Each LP's outcome, for as long as `method` solves them."""
        usable = ("optimal", "user_limit") if method is FIRST_ORDER else ("optimal",)
        while True:
            self.status = solve_lp(self.problem, method)
            if self.status not in usable:
                return
            yield self._check_and_advance()

    def _check_and_advance(self) -> _Step:
        """Find what the LP's answer proves, and make the ratio that it reached the next trial."""
        throughput, power, (a, b), (c, d) = self._form
        equalities, inequalities = self.problem.constraints
        e = float(self._e.value)
        x = np.maximum(self._x.value, 0)
        u = equalities.dual_value
        v = np.maximum(inequalities.dual_value, 0)

        # The multipliers prove that throughput − e·power ≤ surplus at every feasible point.
        w = (throughput.slope - e * power.slope) / self._unit
        ceiling = u @ b + v @ d + np.maximum(w - u @ a - v @ c, 0).sum()
        surplus = self._unit * ceiling + throughput.constant - e * power.constant
        # Divided by the throughput, that is 1 − e/ratio ≤ share.
        share = surplus / (self._ratio.least if surplus > 0 else self._ratio.most)
        proved = float(e / (1 - share)) if share < 1 else np.inf

        # The point may owe some of its ratio to the rows that it violates, at their multipliers.
        reached = throughput.at(x) / power.at(x)
        violation = abs(u) @ abs(a @ x - b) + v @ np.maximum(c @ x - d, 0)
        error = abs(proved / reached - 1) + self._unit * violation / throughput.at(x)

        self._e.value = reached
        return _Step(proved, error, settled=abs(reached / e - 1) < _GOAL)


class _Affine(NamedTuple):
    slope: Floats
    constant: float

    def at(self, x: Floats) -> float:
        return float(self.slope @ x + self.constant)


class _MatrixForm(NamedTuple):
    """A ratio in terms of the shares x, with the rows A x = b and C x ≤ d."""

    throughput: _Affine
    power: _Affine
    equalities: tuple[csr_array, Floats]
    inequalities: tuple[csr_array, Floats]


def _matrix_form(ratio: Ratio) -> _MatrixForm:
    """Take the matrices that cvxpy would give to scipy's `linprog`, and scale them."""
    import cvxpy as cp
    from scipy import sparse

    weights = cp.Parameter(3, value=np.zeros(3))
    bounds = sum(cp.vdot(v, np.broadcast_to(v.bounds[1], v.shape)) for v in ratio.variables)
    objective = weights[0] * bounds + weights[1] * ratio.throughput + weights[2] * ratio.power
    problem = cp.Problem(cp.Minimize(objective), ratio.constraints)

    # With one weight at a time, the objective's slope is that term's, in cvxpy's order of columns.
    slopes = []
    for one_term in np.eye(3):
        weights.value = one_term
        data, *_ = problem.get_problem_data(cp.SCIPY)
        slopes.append(data["c"])
    most, throughput_slope, power_slope = slopes

    # A term's constant is its value at zero.
    for variable in ratio.variables:
        variable.value = np.zeros(variable.shape)
    throughput = _Affine(throughput_slope * most, float(ratio.throughput.value))
    power = _Affine(power_slope * most, float(ratio.power.value))

    # Leave out the inequalities that hold all over the box.
    a = sparse.csr_array(data["A"]) @ sparse.diags_array(most)
    c = sparse.csr_array(data["G"]) @ sparse.diags_array(most)
    can_bind = np.flatnonzero(c.maximum(0).sum(axis=1) > data["h"])
    equalities = _unit_rows(a, data["b"])
    inequalities = _unit_rows(c[can_bind], data["h"][can_bind])
    return _MatrixForm(throughput, power, equalities, inequalities)


def _unit_rows(rows: csr_array, right_side: Floats) -> tuple[csr_array, Floats]:
    """Each row divided by its largest coefficient."""
    from scipy import sparse

    largest = abs(rows).max(axis=1).toarray().ravel()
    largest[largest == 0] = 1
    return sparse.diags_array(1 / largest) @ rows, right_side / largest
