"""The long-run metrics of a policy."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl

from rmab_farm._base import progress
from rmab_farm._base.layout import count, page, show, table
from rmab_farm._base.reports import Printable, Report, fields
from rmab_farm.exact.space import Space, build, count_states
from rmab_farm.exact.stationary import NEGLIGIBLE, Solver
from rmab_farm.exact.transitions import labelled_groups, route
from rmab_farm.farm.model import Farm, Floats, heading
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.policy.ranks import Policy
from rmab_farm.resolve import PolicyLike, resolve_policy


@dataclass(frozen=True, eq=False)
class ExactResult(Printable):
    """The long-run metrics of a policy, from the farm's Markov chain.

    Small probabilities have as many correct digits as large ones; below 1e-140 they read 0.

    Attributes
    ----------
    policy : str
        The policy's name.
    efficiency, throughput, power : float
        Jobs per unit of energy, jobs per unit of time, and energy per unit of time.
    blocking : float
        The share of all arrivals that is lost.
    response_time : float
        The mean time in the farm of a job that is accepted.
    states : int
        The size of the chain.
    jobs : polars.DataFrame
        name, blocking (b_j), throughput.
    groups : polars.DataFrame
        name, utilization (the share of its servers that are busy), throughput, power, mean_jobs.
    farm : Farm
        The farm that was solved.
    """

    policy: str
    efficiency: float
    throughput: float
    power: float
    blocking: float
    response_time: float
    states: int
    jobs: pl.DataFrame = field(repr=False)
    groups: pl.DataFrame = field(repr=False)
    farm: Farm | None = field(default=None, repr=False, kw_only=True)

    def _report(self) -> Report:
        return Report(page(*self._blocks()), fields(self))

    def _blocks(self) -> list[str]:
        title = f"{show(self.policy)}, exact over {count(self.states, 'state')}"
        names = "efficiency", "throughput", "power", "blocking", "response_time"
        metrics = [(name.replace("_", " "), f"{getattr(self, name):.9g}") for name in names]
        return [
            f"{heading(self.farm)}\n{title}" if self.farm else title,
            table((), metrics),
            table(("job", *self.jobs.columns[1:]), self.jobs.rows()),
            table(("group", "share busy", *self.groups.columns[2:]), self.groups.rows()),
        ]


def evaluate(farm: FarmLike, policy: PolicyLike = "pas") -> ExactResult:
    """Solve a small farm's Markov chain under a policy.

    Parameters
    ----------
    farm : Farm, graph, path or name of an example
        Its arrivals are Poisson and its sizes exponential. No job type may have a size or a speed.
    policy : Policy, name or path
        Any policy but one with ties in "turn", such as "round-robin".

    Returns
    -------
    ExactResult

    Raises
    ------
    LimitError
        If the chain would have more than 250,000 states.
    SolverError
        If the solution fails its checks.

    Examples
    --------
    One server at load 1, with no room to wait, loses half of its jobs.

    >>> from rmab_farm import Farm, JobType, ServerGroup
    >>> group = ServerGroup("g", servers=1, service_rate=1, busy_power=3, idle_power=1, buffer=1)
    >>> result = evaluate(Farm([group], [JobType("j", 1)]), "pas")
    >>> round(result.blocking, 9), round(result.efficiency, 9)
    (0.5, 0.25)
    """
    farm = resolve_farm(farm)
    count_states(farm)  # a policy can take long to make, so refuse first what none could lump
    policy = resolve_policy(farm, policy)
    with progress.task("solving the chain", None):
        return progress.interruptible(partial(_evaluate, farm, policy))


def _evaluate(farm: Farm, policy: Policy) -> ExactResult:
    space = build(farm, labelled_groups(farm, policy))
    arrivals = np.zeros(len(space.moves.lower))
    for job, rate in enumerate(farm.arrival_rates):
        progress.checkpoint()
        moves, chance = route(space, policy, job)
        arrivals[moves] += rate * chance
    return summarise(space, policy.name, Solver(space).stationary(arrivals))


def summarise(space: Space, policy: str, probability: Floats) -> ExactResult:
    """The metrics of a stationary distribution."""
    jobs = _by_job(space, probability)
    groups = _by_group(space, probability)
    throughput = float(groups["throughput"].sum())
    power = float(groups["power"].sum())
    return ExactResult(
        policy=policy,
        efficiency=throughput / power,
        throughput=throughput,
        power=power,
        blocking=float(np.average(jobs["blocking"].to_numpy(), weights=space.farm.arrival_rates)),
        response_time=float(groups["mean_jobs"].sum()) / throughput,
        states=space.states,
        jobs=jobs,
        groups=groups,
        farm=space.farm,
    )


def resolved(probability: Floats) -> Floats:
    """Zero for any metric to which the states that were not resolved could have added."""
    return np.where(probability < 1e10 * NEGLIGIBLE, 0, probability)


def _by_job(space: Space, probability: Floats) -> pl.DataFrame:
    farm = space.farm
    # Both are summed, since either may be too small to survive as one minus the other.
    blocked, accepted = np.empty((2, len(farm.jobs)))
    for job in range(len(farm.jobs)):
        room = np.zeros(space.states, dtype=bool)
        room[space.moves.lower[space.open_to(job)]] = True
        blocked[job] = probability[~room].sum()
        accepted[job] = probability[room].sum()
    return pl.DataFrame(
        {
            "name": [job.name for job in farm.jobs],
            "blocking": resolved(blocked / (blocked + accepted)),
            "throughput": farm.arrival_rates * resolved(accepted / (blocked + accepted)),
        }
    )


def _by_group(space: Space, probability: Floats) -> pl.DataFrame:
    farm = space.farm
    levels = farm.levels
    holding = probability[space.moves.upper] * space.moves.givers
    busy = np.bincount(space.level + 1, holding, len(levels.group))  # mean servers at each level
    in_use = resolved(np.bincount(levels.group, busy).astype(float)) > 0
    idle = farm.idle_powers

    def total(per_server: Floats | float) -> Floats:
        return np.where(in_use, np.bincount(levels.group, busy * per_server), 0)

    return pl.DataFrame(
        {
            "name": [group.name for group in farm.groups],
            "utilization": np.minimum(total(1.0) / farm.servers, 1),
            "throughput": total(levels.rate),
            "power": farm.servers * idle + total(levels.power - idle[levels.group]),
            "mean_jobs": total(levels.occupancy.astype(float)),
        }
    )
