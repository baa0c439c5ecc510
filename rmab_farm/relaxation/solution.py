"""Everything that the linear programs say of a farm, in one call."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from rmab_farm._base import progress
from rmab_farm._base.frozen import FrozenDict
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.relaxation.bound.cuts import upper_bound
from rmab_farm.relaxation.bound.finite_optimum import opt_finite
from rmab_farm.relaxation.dinkelbach import LimitSolution, solve_limit
from rmab_farm.relaxation.fluid import pas_fluid

_WITHOUT_SIZES = FrozenDict(
    opt_finite="its LP cannot honour job sizes and speeds, as it counts a server's jobs, not types",
    pas_fluid="the fluid point cannot honour job sizes and speeds, as it needs one order of groups",
)


@dataclass(frozen=True, eq=False)
class Solution(LimitSolution):
    """The attributes of a `LimitSolution`, and the efficiencies that depend on the farm's size.

    Attributes
    ----------
    opt_finite : float or None
        The Whittle relaxation at this size. Like `opt`, it bounds no policy.
    opt_finite_exact : bool or None
        False if that LP was too large to solve whole, and `opt_finite` is an estimate from above.
    upper_bound : float
        With Poisson arrivals and exponential sizes, no policy is more efficient if it never rejects
        a job while there is room. Routing and discipline may see a job's type, but not its own
        size as SRPT does.
    pas_fluid : float or None
        PAS's efficiency as the farm grows.
    pas_fluid_exact : bool or None
        False if `pas_fluid` is an approximation.
    left_out : mapping of str to str
        Why `opt_finite` or `pas_fluid` is None, by name. Neither takes job sizes and speeds.

    Examples
    --------
    >>> sorted(solve("fleet-sizes").left_out)
    ['opt_finite', 'pas_fluid']
    """

    opt_finite: float | None
    opt_finite_exact: bool | None
    upper_bound: float
    pas_fluid: float | None
    pas_fluid_exact: bool | None
    left_out: Mapping[str, str] = field(default_factory=FrozenDict)


def solve(farm: FarmLike) -> Solution:
    """Give OPT with its flows and prices, a true upper bound, and where PAS settles.

    `solve_limit` is much quicker, if OPT, its flows and its prices will do.

    Parameters
    ----------
    farm : Farm, path or name of an example

    Returns
    -------
    Solution

    Raises
    ------
    SolverError
        If a linear program fails, or its answer does not pass the checks.

    Examples
    --------
    >>> from rmab_farm import example
    >>> solution = solve(example("trap").scaled(10))
    >>> print(f"{solution.opt:.4f} {solution.upper_bound:.4f} {solution.pas_fluid:.4f}")
    0.8889 0.6826 0.5387
    """
    farm = resolve_farm(farm)
    limit = solve_limit(farm)
    with progress.task("solving for the upper bound", None):
        bound = upper_bound(farm, limit.opt)
    finite = finite_exact = fluid = None
    if farm.unit_work:
        with progress.task("solving for opt_finite", None):
            (finite, finite_exact), fluid = opt_finite(farm, limit.opt), pas_fluid(farm)
    return Solution(
        **vars(limit),
        opt_finite=finite,
        opt_finite_exact=finite_exact,
        upper_bound=bound,
        pas_fluid=fluid.efficiency if fluid else None,
        pas_fluid_exact=fluid.exact if fluid else None,
        left_out=FrozenDict() if farm.unit_work else _WITHOUT_SIZES,
    )
