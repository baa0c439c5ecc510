"""The one place that calls cvxpy: linear programs over variables that are zero or more."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from rmab_farm.errors import SolverError
from rmab_farm.farm import Floats

if TYPE_CHECKING:
    import cvxpy as cp

# Past this many variables the interior point method beats the simplex. Both end at a vertex.
_INTERIOR_FROM = 3000
_TOLERANCES = {
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}


class Program:
    """Maximise `weights @ x` under `constraints`: compiled once, solved for many weights.

    HiGHS's tolerances are absolute, so callers scale their rows and check what comes back.
    """

    def __init__(self, x: cp.Variable, constraints: list[cp.Constraint]) -> None:
        import cvxpy as cp

        self._x, self._weights = x, cp.Parameter(x.size)
        self._problem = cp.Problem(cp.Maximize(self._weights @ x), constraints)

    def maximize(self, weights: Floats) -> Floats:
        """An optimal vertex. The constraints then hold their multipliers."""
        import cvxpy as cp

        self._weights.value = weights
        first, second = "simplex", "ipm"
        if self._x.size > _INTERIOR_FROM:
            first, second = second, first
        attempts: list[dict[str, Any]] = [
            {"solver": first},
            {"solver": first, "presolve": "off"},
            {"solver": second, "presolve": "off"},
        ]
        for attempt in attempts:
            options = _TOLERANCES | {"ipm_iteration_limit": 300} | attempt
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", UserWarning)  # the status is raised instead
                    self._problem.solve(solver=cp.HIGHS, warm_start=False, highs_options=options)
                status = self._problem.status
            except (cp.SolverError, ValueError) as error:
                status = str(error)
            if status == cp.OPTIMAL:
                return np.maximum(np.asarray(self._x.value, dtype=np.float64), 0.0)
        raise SolverError(f"HiGHS could not solve a linear program of this farm: {status}")
