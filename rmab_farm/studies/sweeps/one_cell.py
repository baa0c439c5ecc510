"""One cell of a study: a farm at one scale, simulated under one policy and set against OPT."""

import hashlib
import json
import math
import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import polars as pl

from rmab_farm.errors import InputError, positive
from rmab_farm.farm.model import Farm, is_graph
from rmab_farm.files.policies import load_policy
from rmab_farm.files.streams import is_path
from rmab_farm.policy.ranks import Policy
from rmab_farm.relaxation.dinkelbach import solve_limit
from rmab_farm.relaxation.load_check import heavy_traffic
from rmab_farm.resolve import NAMED, PolicyLike, planned, resolve_policy
from rmab_farm.simulate.results import Run
from rmab_farm.simulate.sizes import Sizes
from rmab_farm.simulate.steady_state import run_together

METRICS = ("efficiency", "throughput", "blocking", "response_time")
ENDS = ("", "_low", "_high")
COLUMNS = {
    "heavy_traffic": pl.Boolean,
    "heavy_traffic_limit": pl.Boolean,
    "opt": pl.Float64,
    "opt_max_throughput": pl.Float64,
    **{name + end: pl.Float64 for name in (*METRICS, "deviation") for end in ENDS},
    "events": pl.Int64,
    "converged": pl.Boolean,
}

# Raise a number here when cells come to mean something else: every "cell", or those of a named
# policy. What is not listed is at 1. A sweep's file takes no cell of another revision than its own.
# A sharper estimate of the same quantity is no new meaning.
REVISIONS = {"planned": 3, "priced": 2}

Row = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Cell:
    """All that a worker needs. `farm` is at scale 1, and `threads` does not change the result."""

    farm: Farm
    scale: float
    policy: Policy | str
    seed: int
    arrivals: int | None
    precision: float | None = None
    discipline: str = "ps"
    sizes: Sizes = "exponential"
    threads: int = 1


def run_cell(cell: Cell) -> Run:
    """Simulate the cell. A run that falls short gives no warning, as `converged` tells of it."""
    farm = cell.farm.scaled(cell.scale)
    policy = cell.policy
    if policy == "planned":
        policy = planned(farm, cell.arrivals, cell.threads)
    return run_together(
        farm,
        [resolve_policy(farm, policy)],
        arrivals=cell.arrivals,
        precision=cell.precision,
        sizes=cell.sizes,
        discipline=cell.discipline,
        rng=cell.seed,
        workers=cell.threads,
        warn=False,
    )[0]


def measure(cell: Cell) -> Row:
    """The cell's `COLUMNS`, as plain values."""
    run = run_cell(cell)
    traffic = heavy_traffic(cell.farm.scaled(cell.scale))
    opt, opt_max_throughput = _optima(cell.farm)
    row: Row = {
        "heavy_traffic": traffic.holds,
        "heavy_traffic_limit": traffic.holds_in_limit,
        "opt": opt,
        "opt_max_throughput": opt_max_throughput,
        "events": run.events,
        "converged": run.converged,
    }
    for name in METRICS:
        found = getattr(run, name)
        for end, value in zip(ENDS, (found.mean, found.low, found.high), strict=True):
            row[name + end] = None if value is None or math.isnan(value) else value
    for end, opposite in zip(ENDS, ("", "_high", "_low"), strict=True):
        efficiency = row["efficiency" + opposite]
        row["deviation" + end] = None if efficiency is None else 1 - efficiency / opt
    return row


@lru_cache(maxsize=4)
def _optima(farm: Farm) -> tuple[float, float]:
    solution = solve_limit(farm)
    return solution.opt, solution.opt_max_throughput


def digest(*values: object) -> str:
    """A fingerprint of plain values that is the same on every machine."""
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()


def cell_seed(*keys: object) -> int:
    """A seed that depends on `keys` alone, and not on the order in which cells run."""
    return int(digest(*keys)[:13], 16)


def portable(farm: Farm, policy: PolicyLike) -> Policy | str:
    """A name or a `Policy`, for workers that cannot see this machine's files."""
    if isinstance(policy, Policy) or (isinstance(policy, str) and policy in NAMED):
        return policy
    if is_path(policy):
        return load_policy(policy)
    return resolve_policy(farm, policy)


def listed(what: str, given: Any) -> list[Any]:
    """`given` as a list that is not empty. One value stands for a list of it."""
    if isinstance(given, set | frozenset):
        raise InputError(f"{what} must be a list in order, and a set has no order")
    if isinstance(given, str | Mapping) or is_graph(given) or not isinstance(given, Iterable):
        return [given]
    values = list(given)
    if not values:
        raise InputError(f"{what} is empty; give at least one")
    return values


def scale_list(scales: Any) -> list[float]:
    """The scales in rising order, whole ones as ints."""
    found = sorted(positive("each scale", scale) for scale in listed("scales", scales))
    if len(set(found)) < len(found):
        raise InputError(f"scales has a value twice, in {reprlib.repr(found)}; give each once")
    return [int(scale) if scale.is_integer() and scale < 2**53 else scale for scale in found]


def number_type(values: Iterable[float]) -> type[pl.DataType]:
    """The type of a column of scales, or of a parameter."""
    return pl.Int64 if all(isinstance(value, int) for value in values) else pl.Float64
