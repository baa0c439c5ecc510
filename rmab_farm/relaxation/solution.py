"""Everything that the linear programs say of a farm, in one call."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from rmab_farm._base import progress
from rmab_farm._base.frozen import FrozenDict
from rmab_farm._base.layout import round_up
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
    """

    opt_finite: float | None
    opt_finite_exact: bool | None
    upper_bound: float
    pas_fluid: float | None
    pas_fluid_exact: bool | None
    left_out: Mapping[str, str] = field(default_factory=FrozenDict)

    def _efficiencies(self) -> list[tuple[str, float | None, str]]:
        finite = "the relaxation here; not a bound"
        if not self.opt_finite_exact:
            finite = "the relaxation here, estimated from above; not a bound"
        fluid = f"PAS as the farm grows; {'exact' if self.pas_fluid_exact else 'an approximation'}"
        if self.opt_finite is None:
            finite = "opt_finite cannot honour job sizes and speeds"
        if self.pas_fluid is None:
            fluid = "pas_fluid cannot honour job sizes and speeds"
        bound = "at this size, on policies that neither reject nor see job sizes"
        return [
            *super()._efficiencies(),
            ("OPT at this size", self.opt_finite, finite),
            ("upper bound", round_up(self.upper_bound), bound),
            ("PAS's fluid point", self.pas_fluid, fluid),
        ]

    def _explanation(self) -> list[str]:
        not_covered = "The bound does not cover a discipline that sees job sizes, such as srpt."
        return [*super()._explanation(), not_covered]


def solve(farm: FarmLike) -> Solution:
    """Give OPT with its flows and fees, a true upper bound, and where PAS settles.

    `solve_limit` is much quicker, if OPT, its flows and its fees will do.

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
    if not farm.unit_work:
        return Solution(
            **vars(limit),
            opt_finite=None,
            opt_finite_exact=None,
            upper_bound=bound,
            pas_fluid=None,
            pas_fluid_exact=None,
            left_out=_WITHOUT_SIZES,
        )
    with progress.task("solving for opt_finite", None):
        finite, finite_exact = opt_finite(farm, limit.opt)
        fluid = pas_fluid(farm)
    return Solution(
        **vars(limit),
        opt_finite=finite,
        opt_finite_exact=finite_exact,
        upper_bound=bound,
        pas_fluid=fluid.efficiency,
        pas_fluid_exact=fluid.exact,
    )
