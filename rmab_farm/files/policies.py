"""Policy files.

Users keep these files, so every release must open every earlier format version.
"""

import os
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from rmab_farm.errors import InputError, whole
from rmab_farm.farm.members import JobType, ServerGroup, to_fields
from rmab_farm.farm.model import Farm
from rmab_farm.files import farms
from rmab_farm.files.documents import keyed, read_document, write_document
from rmab_farm.files.streams import FilePath, as_path, at
from rmab_farm.policy.ranks import Hold, Policy, is_table

FORMAT_VERSION = 2  # adds lists of holds, ties in turn, and the newer keys of a farm


def policy_document(policy: Policy) -> dict[str, Any]:
    """A policy as the data of its file, ready for JSON."""
    document = {
        "format_version": FORMAT_VERSION if _needs_version_2(policy) else 1,
        "name": policy.name,
        "ties": policy.ties,
        "ranks": _each(policy.ranks, _short),
        "holds": _each(policy.holds, _hold_entry),
    }
    if policy.farm is not None:
        farm = replace(policy.farm, groups=[_as_curves(group) for group in policy.farm.groups])
        document["farm"] = {"name": farm.name, **farms.to_document(farm)}
    return document


def save_policy(policy: Policy, path: FilePath) -> None:
    """Write `policy` as JSON if the suffix is .json, and as TOML otherwise."""
    write_document(policy_document(policy), as_path(path))


def load_policy(path: FilePath) -> Policy:
    """The policy in a file that this release or an earlier one wrote.

    Parameters
    ----------
    path : path
        A TOML or JSON file, whatever its suffix.

    Returns
    -------
    Policy

    Examples
    --------
    >>> import tempfile, rmab_farm as rf
    >>> policy = rf.Policy({"web": {"new": 0, "old": 1}})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rf.save_policy(policy, f"{folder}/policy.json")
    ...     rf.load_policy(f"{folder}/policy.json") == policy
    True
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`path` must be that of a policy file, not {reprlib.repr(path)}")
    data, _ = read_document(as_path(path))
    with at(path):
        if not isinstance(data, Mapping) or "format_version" not in data:
            raise InputError("this is not a policy file: it has no format_version")
        version = whole("format_version", data["format_version"])
        if version > FORMAT_VERSION:
            raise InputError(
                f"format_version is {version}, and this release reads up to {FORMAT_VERSION}; "
                "upgrade rmab-farm"
            )
        keyed("the policy", data, ("format_version", "ranks"), ("name", "ties", "holds", "farm"))
        return Policy(
            ranks=data["ranks"],
            ties=data.get("ties", "label"),
            holds=_each(data.get("holds", {}), _hold),
            name=_name(data, as_path(path).stem),
            farm=_farm(data["farm"]) if "farm" in data else None,
        )


def _each(table: Any, convert: Callable[[Any], Any]) -> Any:
    """Convert the entries of a table by job and group. Policy refuses any other shape."""
    if not is_table(table):
        return table
    return {job: {group: convert(row[group]) for group in row} for job, row in table.items()}


def _as_curves(group: ServerGroup) -> ServerGroup:
    """A group with cores as its load curves, which every version of the format can hold."""
    if "cores" not in to_fields(group):
        return group
    return replace(group, busy_power=group.powers[1:].tolist())


def _short(rank: Any) -> Any:
    """Whole ranks as integers."""
    if isinstance(rank, tuple):
        return list(map(_short, rank))
    return int(rank) if rank.is_integer() and abs(rank) < 2**53 else rank


def _needs_version_2(policy: Policy) -> bool:
    """A policy that version 1 can hold is written as that, so that older releases read it."""
    holds = [hold for row in policy.holds.values() for hold in row.values()]
    members: list[ServerGroup | JobType] = (
        [*policy.farm.groups, *policy.farm.jobs] if policy.farm else []
    )
    newer_keys = {"size", "speed", "off_power", "boot_time", "yearly_cost"}
    return (
        policy.ties == "turn"
        or not all(isinstance(hold, Hold) for hold in holds)
        or any(newer_keys & set(to_fields(member)) for member in members)
    )


def _hold_entry(hold: Any) -> Any:
    if not isinstance(hold, Hold):
        slots, ranks = zip(*hold, strict=True)
        return {"slots": list(slots), "rank": _short(ranks)}
    return {"slots": hold.slots, "rank": _short(hold.rank)}


def _hold(data: Any) -> Any:
    """One hold, or several as two lists of equal length."""
    keyed("a hold", data, Hold._fields)
    slots = data["slots"]
    rank = data["rank"]
    if not isinstance(slots, list):
        return Hold(slots, rank)
    if not isinstance(rank, list) or len(rank) != len(slots):
        raise InputError(f"the holds at slots {reprlib.repr(slots)} need a list of as many ranks")
    return list(map(Hold, slots, rank))


def _name(data: Mapping[str, Any], default: str) -> str:
    name = data.get("name", default)
    if not isinstance(name, str):
        raise InputError(f"name must be text, not {reprlib.repr(name)}")
    return name


def _farm(data: Any) -> Farm:
    keyed("the farm", data, ("groups", "jobs"), ("name",))
    return farms.from_document({key: data[key] for key in ("groups", "jobs")}, _name(data, "farm"))
