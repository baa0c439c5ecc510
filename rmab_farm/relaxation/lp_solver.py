"""What the linear programs share: the matrix that sums by owner, and the one call of the solver.

They are written in cvxpy, and solved by HiGHS or Clarabel.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from rmab_farm._base import progress
from rmab_farm.farm.model import Floats, Ints

if TYPE_CHECKING:
    import cvxpy as cp
    from scipy.sparse import csr_array

Method = dict[str, str | float]

# Past this many variables the interior point method beats the simplex.
_INTERIOR_FROM = 3000
_OPTIONS = {
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    "ipm_iteration_limit": 300,
    "threads": 1,  # HiGHS would start a pool for each solve, as each has a thread of its own
}
CLARABEL: Method = {"direct_solve_method": "qdldl", "iterative_refinement_enable": False}
# Its time is linear in the LP's size, and it may end at its limit with the status "user_limit".
FIRST_ORDER: Method = {
    "solver": "pdlp",
    "pdlp_iteration_limit": 1500,
    "presolve": "off",
    "output_flag": False,
}


def incidence(owner: Ints, owners: int, weights: Floats | float = 1.0) -> csr_array:
    """The matrix, owners by items, that adds up each owner's items times their weights."""
    from scipy.sparse import csr_array

    items = np.arange(len(owner))
    entries = weights * np.ones(len(items))
    return csr_array((entries, (owner, items)), shape=(owners, len(items)))


def is_large(problem: cp.Problem) -> bool:
    return bool(sum(variable.size for variable in problem.variables()) > _INTERIOR_FROM)


def methods_for(problem: cp.Problem, *, vertex: bool) -> list[Method]:
    """The ways to solve an LP, to be tried in order. With `vertex`, all end at one."""
    large = is_large(problem)
    solvers = ("ipm", "simplex") if large else ("simplex", "ipm")
    methods: list[Method] = [
        {"solver": solver, "presolve": presolve, "primal_feasibility_tolerance": tolerance}
        for tolerance in (1e-9, 1e-7)
        for solver in solvers
        for presolve in ("on", "off")
    ]
    if not vertex:
        first_interior = 0 if large else 2
        methods.insert(first_interior, {"solver": "ipm", "run_crossover": "off"})
    return methods


def solutions(problem: cp.Problem, methods: Iterable[Method]) -> Iterator[Method]:
    """Try the methods in turn, and yield each that leaves an optimum in the problem's variables.

    `any(solutions(...))` stops at the first. A caller that checks the answer can ask for more.
    """
    for method in methods:
        if solve_lp(problem, method) == "optimal":
            yield method


def solve_lp(problem: cp.Problem, method: Method) -> str:
    """Solve `problem` and return its status. If that is "optimal", its variables have values.

    HiGHS's tolerances are absolute, so callers scale their rows and check what comes back.
    """
    import cvxpy as cp

    solver = cp.CLARABEL if method is CLARABEL else cp.HIGHS
    options = dict(method) if method is CLARABEL else {"highs_options": _OPTIONS | method}
    # These are the steps of problem.solve, but for its warnings: no thread can filter those alone.
    try:
        data, chain, inverse = problem.get_problem_data(solver, solver_opts=options)
        run = partial(chain.solve_via_data, problem, data, solver_opts=options)
        problem.unpack(chain.invert(progress.interruptible(run), inverse))
    except (cp.SolverError, ValueError):
        return str(cp.SOLVER_ERROR)
    return str(problem.status)
