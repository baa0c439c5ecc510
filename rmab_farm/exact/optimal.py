"""The most efficient policy that never rejects a job while there is room, by policy iteration.

A state completes jobs at rate r and draws power p. A policy's efficiency e and its relative
values h, in jobs, solve r − e·p + Qh = 0, where Q is its generator. A better policy sends each
job to the state of greatest h.

The answer is proved, whatever the errors in h. Let q be half the total rate out of a state. No
policy changes q, and its mean under any policy is the throughput. If r − e·p + Qh ≤ δ(q + e·p)
in every state for the greediest Q, then averaging shows that none beats e(1 + δ)/(1 − δ).
"""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import polars as pl
from scipy.sparse.linalg import LinearOperator, gmres

from rmab_farm._base import progress
from rmab_farm._base.layout import table
from rmab_farm.errors import InputError, SolverError
from rmab_farm.exact.decisions import DecisionRule, decision_table
from rmab_farm.exact.evaluation import ExactResult, resolved, summarise
from rmab_farm.exact.multilevel import drift
from rmab_farm.exact.space import Space, build
from rmab_farm.exact.stationary import Solver
from rmab_farm.exact.transitions import first, least, route
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.policy.named import pas_sqtb

TARGET = 1e-10  # the δ at which the search stops
PROMISE = 1e-7  # no policy beats a result by more than this share
MOST_POLICIES = 200


@dataclass(frozen=True, eq=False)
class Optimum(ExactResult):
    """The metrics of the best policy, and the policy itself.

    It has the attributes of an `ExactResult`, and one more. It is also a policy for
    `simulate.run`, `replay` and `compare`.

    Attributes
    ----------
    decisions : polars.DataFrame
        A row for each state and job type, likeliest state first. `state` reads like
        "new: 2×1 1×3; old: empty": in group new, two servers hold one job, one holds three and the
        rest none. `probability` is the state's. A `job` goes to a server of `group` that holds
        `occupancy` jobs; both are null where it is lost.
    """

    decisions: pl.DataFrame = field(repr=False)

    __name__ = "optimal"  # what a run calls it, as it would a function

    def __call__(self, job: str, held: Ints, rng: np.random.Generator) -> int | None:
        """The server to which the optimum sends a job."""
        return self._rule.server(job, held)

    @cached_property
    def _rule(self) -> DecisionRule:
        if self.farm is None:
            raise InputError(
                "this optimum was stored without its farm; find it again with `exact.optimum`"
            )
        return DecisionRule(self.farm, self.decisions)

    def _blocks(self) -> list[str]:
        return [*super()._blocks(), table(self.decisions.columns, self.decisions.rows(), most=12)]


def optimum(farm: FarmLike) -> Optimum:
    """Find the most efficient of all policies that never reject a job while there is room.

    Parameters
    ----------
    farm : Farm, graph, path or name of an example
        Its arrivals are Poisson and its sizes exponential. No job type may have a size or a speed.

    Returns
    -------
    Optimum
        No such policy beats its efficiency by more than a share of 1e-7.

    Raises
    ------
    LimitError
        If the chain would have more than 250,000 states.
    SolverError
        If the policy found cannot be proved the best.

    Examples
    --------
    >>> from rmab_farm.exact import evaluate
    >>> optimum("trap").efficiency > evaluate("trap", "pas").efficiency
    True
    """
    with progress.task("improving the policy", None):
        return progress.interruptible(partial(_optimum, resolve_farm(farm)))


def _optimum(farm: Farm) -> Optimum:
    space = build(farm)
    start = pas_sqtb(farm)
    choices = [route(space, start, job)[0] for job in range(len(farm.jobs))]
    solver = Solver(space)
    values = Values(space, solver)
    gap = 1.0
    for _ in range(MOST_POLICIES):
        # Evaluate the policy, only roughly while it is far from the best.
        solver.approach(_arrivals(space, choices), tolerance=0.01)
        accuracy = max(TARGET, 1e-3 * min(gap, 1))
        error = values.solve(accuracy)
        # Improve it, and stop once no state has anything to gain.
        better, gain = _improve(space, choices, values, margin=TARGET)
        gap = float((gain / solver.unit / values.scale).max())
        if gap <= TARGET * 2 and min(accuracy, error) <= TARGET:
            break
        choices = better

    # Solve the last policy accurately, and check the proof.
    probability = solver.stationary(_arrivals(space, choices))
    result = summarise(space, "optimal", probability)
    slack = 2 * (error + gap) + abs(values.efficiency / result.efficiency - 1)
    if not slack <= PROMISE:
        raise SolverError(
            f"farm {farm.name!r}: the best policy found has efficiency {result.efficiency:.6g}, "
            "but could not be proved optimal; `solve` gives an upper bound"
        )
    return Optimum(**vars(result), decisions=decision_table(space, choices, resolved(probability)))


class Values:
    """e and h for the solver's latest chain, each time refined from those before."""

    def __init__(self, space: Space, solver: Solver) -> None:
        farm = space.farm
        moves = space.moves
        extra = moves.givers * (farm.levels.power[space.level + 1] - farm.idle_powers[moves.group])
        self._solver = solver
        self._rate = np.bincount(moves.upper, space.departures) / solver.unit
        self._power = (farm.idle_power + np.bincount(moves.upper, extra)) / solver.unit
        self.efficiency = 0.0
        self.scale: Floats = np.ones(space.states)  # q + e·p, of which δ is a share
        # Slow servers make h far larger than the differences that matter, so keep spare digits.
        self.relative = np.zeros(space.states, np.longdouble)

    def solve(self, accuracy: float) -> float:
        """Refine until δ is `accuracy` or stops falling, and return it."""
        solver = self._solver
        power = self._power
        chain = solver.chain
        probability = solver.probability
        self.efficiency = probability @ self._rate / (probability @ power)
        self.scale = np.bincount(solver.links.source, chain.outward) / 2 + self.efficiency * power

        def correction(residual: Floats) -> tuple[float, Floats]:
            """The changes in e and h that would roughly remove a residual."""
            reward = residual * self.scale
            rise = probability @ reward / (probability @ power)
            return rise, solver.values(reward - rise * power)

        def removed(residual: Floats) -> Floats:
            """The residual that this correction does remove."""
            progress.checkpoint()
            rise, values = correction(residual)
            change: Floats = rise * power - drift(chain, values)
            return change / self.scale

        # GMRES finds the correction that removes the most, and each round refines the last.
        operator = LinearOperator((chain.states,) * 2, removed, dtype=float)
        residual = self._residual()
        for _ in range(20):
            if abs(residual).max() <= accuracy:
                break
            size = np.linalg.norm(residual)
            shrink = max(1e-8, 0.3 * accuracy / abs(residual).max())
            solved, _ = gmres(operator, residual, rtol=shrink, restart=40, maxiter=1)
            rise, values = correction(solved)
            self.efficiency += rise
            self.relative += values
            self.relative -= self.relative[probability.argmax()]
            residual = self._residual()
            if not np.linalg.norm(residual) < 0.9 * size:
                break
        return float(abs(residual).max())

    def _residual(self) -> Floats:
        chain = self._solver.chain
        source = self._solver.links.source
        steps = (self.relative[chain.neighbour] - self.relative[source]).astype(float)
        reward: Floats = self._rate - self.efficiency * self._power
        return (reward + np.bincount(source, chain.outward * steps)) / self.scale


def _arrivals(space: Space, choices: list[Ints]) -> Floats:
    arrivals = np.zeros(len(space.moves.lower))
    for moves, rate in zip(choices, space.farm.arrival_rates, strict=True):
        arrivals[moves] += rate
    return arrivals


def _improve(
    space: Space, choices: list[Ints], values: Values, margin: float
) -> tuple[list[Ints], Floats]:
    """Choices changed wherever that gains more than `margin`, and what Qh could gain by state."""
    moves = space.moves
    worth = (values.relative[moves.upper] - values.relative[moves.lower]).astype(float)
    better = []
    gain = np.zeros(space.states)
    for job, chosen in enumerate(choices):
        allowed = space.open_to(job)
        best = first(space, least(space, allowed, -worth[allowed]))
        advantage = worth[best] - worth[chosen]
        gain[moves.lower[best]] += space.farm.arrival_rates[job] * advantage
        better.append(np.where(advantage > margin, best, chosen))
    return better, gain
