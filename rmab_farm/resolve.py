"""The one place where a name or a path becomes an object. Only public entry points call it."""

from __future__ import annotations

import os
import reprlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias

from rmab_farm.demand.profile import Profile
from rmab_farm.demand.schedule import Schedule
from rmab_farm.demand.trace import Trace
from rmab_farm.errors import InputError, suggest
from rmab_farm.farm.model import Farm
from rmab_farm.files import farms, profiles
from rmab_farm.files import policies as policy_files
from rmab_farm.files.farms import FarmLike, resolve_farm
from rmab_farm.files.policies import load_policy
from rmab_farm.files.streams import FilePath, at, is_path
from rmab_farm.policy import named
from rmab_farm.policy.function_policy import FunctionPolicy, Route, function_policy
from rmab_farm.policy.index_policy import Index, tabulate
from rmab_farm.policy.ranks import Policy, Ties, fitted

if TYPE_CHECKING:
    from rmab_farm.files.tables.table_reader import Source

LoadLike: TypeAlias = "Trace | Profile | Source | Sequence[Source]"
ScheduleLike: TypeAlias = "Schedule | Source"
PolicyLike = Policy | str | os.PathLike[str]
PolicyOrFunction = PolicyLike | Route


def planned(farm: Farm, arrivals: int | None = None, workers: int | None = None) -> Policy:
    """What the name "planned" stands for: `plan` with seed 0, on no more than `arrivals`."""
    # The one import that points up the layers. A released name promises it.
    from rmab_farm.operations.planning.planner import ARRIVALS, plan

    return plan(farm, arrivals=min(ARRIVALS, arrivals or ARRIVALS), rng=0, workers=workers).policy


NAMED: dict[str, Callable[[Farm], Policy]] = named.NAMED | {"planned": planned}


def resolve_policy(farm: Farm, policy: PolicyLike) -> Policy:
    """A policy that fits `farm`, from itself, its name or its file. Names come before files."""
    if isinstance(policy, Policy):
        return fitted(policy, farm)
    if isinstance(policy, str) and policy in NAMED:
        return NAMED[policy](farm)
    _refuse_function(policy)
    if not is_path(policy):
        raise InputError(
            f"unknown policy {reprlib.repr(policy)}, and no file has that name; "
            f"{suggest(policy, NAMED)}"
        )
    loaded = load_policy(policy)
    with at(policy):
        return fitted(loaded, farm)


def resolve_simulated(farm: Farm, policy: PolicyOrFunction) -> Policy | FunctionPolicy:
    """`resolve_policy` for the simulator, which also takes a function."""
    return function_policy(policy) if callable(policy) else resolve_policy(farm, policy)


def resolve_load(load: LoadLike) -> Trace | Profile:
    """A trace or a profile as it is, or a bundled profile. Any other table is a trace."""
    if isinstance(load, Trace | Profile):
        return load
    if isinstance(load, str) and load in profiles.BUNDLED and not is_path(load):
        return profiles.load_profile(load)
    from rmab_farm.files.traces.trace_reader import read_trace  # imports polars

    try:
        return read_trace(load)
    except InputError as error:  # the caller's name for it is `trace`
        error.args = (str(error).replace("`source`", "`trace`"),)
        raise


def resolve_schedule(schedule: ScheduleLike | None) -> Schedule | None:
    """A schedule from itself or its table."""
    if schedule is None or isinstance(schedule, Schedule):
        return schedule
    return profiles.load_schedule(schedule)


def index_policy(
    farm: FarmLike, index: Index, *, ties: Ties = "label", name: str = "index"
) -> Policy:
    """The policy that sends each job to the server of highest index.

    A job is lost only if every server that it may use is full, however low their indices are.

    Parameters
    ----------
    farm : Farm, path or str
        A farm, its file, or the name of an example.
    index : callable
        `index(job, group, n)` takes a `JobType`, a `ServerGroup` that it may use, and the number
        of jobs that the server holds already, from 0 to B − 1. It is called once for each.
    ties : {"label", "queue", "random", "turn"}
        How to choose among servers of equal index, as in `Policy`.
    name : str
        What reports call the policy.

    Returns
    -------
    Policy
        Its ranks count from 0, at the highest index.

    Examples
    --------
    >>> import rmab_farm as rf
    >>> farm = rf.Farm.from_arrays(10, [1, 3], [2, 4], 1, buffer=2, arrival_rate=8)
    >>> fastest_share = rf.index_policy(farm, lambda job, group, n: group.rates[n + 1] / (n + 1))
    >>> fastest_share.ranks["j1"]
    {'g1': (2.0, 3.0), 'g2': (0.0, 1.0)}
    """
    return tabulate(resolve_farm(farm), index, ties, name)


def save(farm: FarmLike, path: FilePath) -> None:
    """Write a farm file, whole or not at all. `load` gives the farm back exactly.

    Parameters
    ----------
    farm : Farm, path or str
        A farm, its file, or the name of an example.
    path : path
        A name that ends in .toml or .json.

    Examples
    --------
    >>> import tempfile, rmab_farm as rf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rf.save("fleet", f"{folder}/mine.toml")
    ...     rf.load(f"{folder}/mine.toml")
    Farm('mine', groups=5, jobs=3, servers=1040)
    """
    _check_path(path)
    farms.save(resolve_farm(farm), path)


def save_policy(policy: PolicyLike, path: FilePath, farm: FarmLike | None = None) -> None:
    """Write a policy file, whole or not at all. `load_policy` gives the policy back exactly.

    Parameters
    ----------
    policy : Policy, path or str
        A policy, its file, or a name such as "priced".
    path : path
        JSON is written if it ends in .json, and TOML otherwise.
    farm : Farm, path or str, optional
        The farm that a named policy is for. Any other policy is checked against it.

    Examples
    --------
    >>> import tempfile, rmab_farm as rf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rf.save_policy("pas-sqtb", f"{folder}/policy.toml", farm="fleet")
    ...     rf.load_policy(f"{folder}/policy.toml").ties
    'queue'
    """
    _check_path(path)
    _refuse_function(policy)
    if farm is not None:
        policy = resolve_policy(resolve_farm(farm), policy)
    elif isinstance(policy, str) and policy in NAMED:
        raise InputError(f"the policy {policy!r} depends on the farm; give `farm` too")
    elif not isinstance(policy, Policy):
        if not is_path(policy):
            raise InputError(
                f"`policy` must be a Policy, its name or its file, not {reprlib.repr(policy)}"
            )
        policy = load_policy(policy)
    policy_files.save_policy(policy, path)


def _check_path(path: object) -> None:
    if not isinstance(path, str) and not is_path(path):
        raise InputError(f"`path` must be the name of the file to write, not {reprlib.repr(path)}")


def _refuse_function(policy: object) -> None:
    if callable(policy):
        raise InputError(
            "a function as a policy can only be simulated, by `simulate.run`, `simulate.replay` "
            "or `studies.compare`. This needs a policy as data: a Policy, its name or its file. "
            "`index_policy` makes one from an index"
        )
