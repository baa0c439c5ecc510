"""A policy as an ordered list of rules for each job type: the first that holds names the group."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from rmab_farm.errors import InputError
from rmab_farm.farm.model import Farm
from rmab_farm.policy.ranks import Hold, Policy


class Rule(NamedTuple):
    """Holds if `group` has over `reserve` free slots, and a server whose jobs number in `held`."""

    group: int
    reserve: int
    held: frozenset[int]


class JobRules(NamedTuple):
    """How one job type finds its server. In each list, the first rule that holds decides."""

    rules: list[Rule]  # name the group
    within: dict[int, list[Rule]]  # by group: name the occupancies that the job may join there
    uneven: set[int]  # the groups in which the tie rule alone would pick the wrong server


def job_rules(farm: Farm, policy: Policy) -> dict[str, JobRules]:
    """The rules of each job type. Refuses a policy that no such list can follow."""
    if policy.ties not in ("label", "queue"):
        raise InputError(
            f"policy {policy.name!r} breaks ties by {policy.ties!r}, which a fixed order of rules "
            "cannot do; export 'priced', or another policy whose ties go by 'label' or 'queue'"
        )
    position = {group.name: k for k, group in enumerate(farm.groups)}
    return {job.name: _of_job(farm, policy, job.name, position) for job in farm.jobs}


def prefers_short_queues(farm: Farm, policy: Policy) -> bool:
    """Whether every rank rises with the jobs held, as in least-connections."""
    buffers = {group.name: group.buffer for group in farm.groups}
    ranks = (np.broadcast_to(row[k], buffers[k]) for row in policy.ranks.values() for k in row)
    return all((np.diff(each) > 0).all() for each in ranks)


def _of_job(farm: Farm, policy: Policy, job: str, position: dict[str, int]) -> JobRules:
    by_queue, ladders, within, uneven = policy.ties == "queue", [], {}, set()
    for name, given in policy.ranks[job].items():
        k = position[name]
        ranks = np.broadcast_to(given, farm.groups[k].buffer).tolist()
        falls = ranks != sorted(ranks)
        if falls and not by_queue:
            raise InputError(
                f"policy {policy.name!r} has job {job!r} prefer a fuller server of group {name!r} "
                "to an emptier one; that can be exported only with ties by 'queue'"
            )
        slots = farm.groups[k].servers * farm.groups[k].buffer
        ladders.append(ladder := _ladder(k, ranks, policy.holds_on(job, name), slots))
        if falls or (not by_queue and ranks[0] < ranks[-1]):
            uneven.add(k)
        if not by_queue:
            within[k] = list(ladder.values())
        else:  # while ranks never fall, the shortest queue is the best under any hold
            steps = ladder.values() if falls else [Rule(k, 0, frozenset(range(len(ranks))))]
            within[k] = list(dict.fromkeys(each for rule in steps for each in _singly(rule)))
    return JobRules(_merged(farm, _in_order(ladders, by_queue)), within, uneven)


def _ladder(k: int, ranks: list[float], holds: tuple[Hold, ...], slots: int) -> dict[float, Rule]:
    """For each rank that group k can have, best first, the rule for its having that or better."""
    ladder = {}
    for rank in sorted({*ranks, *(hold.rank for hold in holds if hold.rank > min(ranks))}):
        reserve = next((hold.slots for hold in holds if hold.rank > rank), 0)
        if reserve < slots:
            held = frozenset(n for n, own in enumerate(ranks) if own <= rank)
            ladder[rank] = Rule(k, reserve, held)
    return ladder


def _singly(rule: Rule) -> list[Rule]:
    """A rule for each of its occupancies, the shortest queue first."""
    return [rule._replace(held=frozenset([n])) for n in sorted(rule.held)]


def _in_order(ladders: list[dict[float, Rule]], by_queue: bool) -> list[Rule]:
    """Best rank first. Groups that tie take turns, a queue length at a time, if `by_queue`."""
    groups_at = Counter(rank for ladder in ladders for rank in ladder)
    keyed = []
    for ladder in ladders:
        for rank, rule in ladder.items():
            if by_queue and groups_at[rank] > 1:
                keyed += [(rank, min(each.held), each) for each in _singly(rule)]
            else:
                keyed.append((rank, 0, rule))
    return [rule for *_, rule in sorted(keyed)]


def _merged(farm: Farm, rules: list[Rule]) -> list[Rule]:
    """Without the rules that cannot change a choice, and with a group's neighbours joined."""
    kept: list[Rule] = []
    tried: dict[tuple[int, int], set[int]] = {}  # the occupancies, by group and reserve
    for k, reserve, held in rules:
        so_far = tried.setdefault((k, reserve), set())
        if not (held := held - so_far):
            continue
        so_far |= held
        while kept and kept[-1].group == k and kept[-1].held <= so_far:
            held |= kept.pop().held
        is_whole = len(so_far) == farm.groups[k].buffer  # then no server need be looked at
        kept.append(Rule(k, reserve, frozenset(so_far) if is_whole else held))
    return kept
