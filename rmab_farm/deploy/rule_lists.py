"""A policy as an ordered list of rules for each job type: the first that holds names the group."""

from collections import Counter, defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rmab_farm.errors import InputError
from rmab_farm.farm.model import Farm, Floats
from rmab_farm.policy.ranks import Hold, Policy

_LEAST_FACTOR = 720_720  # every number up to 16 divides it, so ranks in simple ratios still tie


class Rule(NamedTuple):
    """Holds if `group` has over `reserve` free slots, and a server whose jobs number in `held`."""

    group: int
    reserve: int
    held: frozenset[int]


class JobRules(NamedTuple):
    """How one job type finds its server. In each list, the first rule that holds decides."""

    rules: list[Rule]  # name the group
    within: dict[int, list[Rule]]  # by group: name the occupancies that the job may join there
    scanned: set[int]  # the groups whose totals do not tell enough, so each server is read


def job_rules(farm: Farm, policy: Policy) -> dict[str, JobRules]:
    """The rules of each job type. Refuses a policy that no such list can follow."""
    if policy.ties not in ("label", "queue"):
        raise InputError(
            f"policy {policy.name!r} breaks ties by {policy.ties!r}, which a fixed order of rules "
            "cannot do; export 'priced', or another policy whose ties go by 'label' or 'queue'"
        )
    by_job = _ranks_by_job(farm, policy)
    return {job: _rules_of_job(farm, policy, job, ranks) for job, ranks in by_job.items()}


def job_factors(farm: Farm, policy: Policy) -> dict[str, dict[int, int]]:
    """Each job type's factor by group, if a server with n jobs always ranks (n + 1)·factor.

    That is least-connections with the weight 1/factor. Any other policy gives an empty mapping.
    The groups are in the order in which they win a tie.
    """
    if policy.holds or farm.buffers.max() == 1:
        return {}
    by_job = {}
    for job, by_group in _ranks_by_job(farm, policy).items():
        for ranks in by_group.values():
            multiples = ranks[0] * np.arange(1, len(ranks) + 1)
            if ranks[0] <= 0 or not np.allclose(ranks, multiples, rtol=1e-6, atol=0):
                return {}
        least = min(ranks[0] for ranks in by_group.values())
        factors = {k: round(ranks[0] / least * _LEAST_FACTOR) for k, ranks in by_group.items()}
        if policy.ties == "queue":  # at one rank, the greater factor goes with fewer jobs
            factors = dict(sorted(factors.items(), key=lambda item: -item[1]))
        by_job[job] = factors
    return by_job


def prefers_short_queues(farm: Farm, policy: Policy) -> bool:
    """Whether every rank rises with the jobs held, as in least-connections."""
    by_job = _ranks_by_job(farm, policy)
    return all((np.diff(ranks) > 0).all() for row in by_job.values() for ranks in row.values())


def instance_share(farm: Farm, policy: Policy, instances: int) -> tuple[Farm, Policy]:
    """The farm and the policy as one of several balancers sees them.

    Its part of a buffer is rounded down, so that together they never overfill a server. Ranks and
    holds set in at the same fraction of that part as they did of the whole.
    """
    if instances == 1:
        return farm, policy
    smallest = min(farm.groups, key=lambda group: group.buffer)
    if instances > smallest.buffer:
        raise InputError(
            f"`instances` is {instances}, but a server of group {smallest.name!r} has a buffer of "
            f"{smallest.buffer}, and each instance needs a slot on it; run fewer, or give each "
            "its own servers"
        )
    groups = [
        replace(
            group,
            buffer=group.buffer // instances,
            service_rate=group.rates[-1],  # a curve would be too long, and routing reads neither
            busy_power=group.powers[-1],
        )
        for group in farm.groups
    ]
    ranks: dict[str, dict[str, list[float]]] = defaultdict(dict)
    holds: dict[str, dict[str, list[Hold]]] = defaultdict(dict)
    for job, by_group in _ranks_by_job(farm, policy).items():
        for k, whole_ranks in by_group.items():
            name = groups[k].name
            part = groups[k].buffer
            whole = farm.groups[k].buffer
            ranks[job][name] = [whole_ranks[n * whole // part] for n in range(part)]
            for hold in policy.holds_on(job, name):
                slots = -(-hold.slots * part // whole)  # rounded up
                holds[job].setdefault(name, []).append(Hold(slots, hold.rank))
    return Farm(groups, farm.jobs, farm.name), Policy(ranks, policy.ties, holds, policy.name)


def _ranks_by_job(farm: Farm, policy: Policy) -> dict[str, dict[int, Floats]]:
    """For each job type and the position of each of its groups, the rank at every occupancy."""
    by_job: dict[str, dict[int, Floats]] = {job.name: {} for job in farm.jobs}
    for j, k in zip(farm.edges.job.tolist(), farm.edges.group.tolist(), strict=True):
        job = farm.jobs[j].name
        group = farm.groups[k]
        by_job[job][k] = np.broadcast_to(policy.ranks[job][group.name], group.buffer)
    return by_job


def _rules_of_job(farm: Farm, policy: Policy, job: str, by_group: dict[int, Floats]) -> JobRules:
    by_queue = policy.ties == "queue"
    rules_by_group = []
    within = {}
    scanned = set()
    for k, ranks in by_group.items():
        group = farm.groups[k]
        falls = (np.diff(ranks) < 0).any()
        if falls and not by_queue:
            raise InputError(
                f"policy {policy.name!r} has job {job!r} prefer a fuller server of group "
                f"{group.name!r} to an emptier one; that can be exported only with ties by 'queue'"
            )
        holds = policy.holds_on(job, group.name)
        by_rank = _rules_by_rank(k, ranks.tolist(), holds, group.servers * group.buffer)
        rules_by_group.append(by_rank)

        # Choose the server within the group. Scan where the tie rule alone would choose wrongly.
        if not by_queue:
            within[k] = list(by_rank.values())
            if ranks[0] < ranks[-1]:
                scanned.add(k)
        elif falls:
            singles = (single for rule in by_rank.values() for single in _by_occupancy(rule))
            within[k] = list(dict.fromkeys(singles))
            scanned.add(k)
        else:  # while ranks never fall, the shortest queue is the best under any hold
            within[k] = _by_occupancy(Rule(k, 0, frozenset(range(group.buffer))))

    # Choose the group. Scan where a rule asks for only some of the occupancies.
    rules = _merged(farm, _in_order(rules_by_group, by_queue))
    scanned |= {rule.group for rule in rules if len(rule.held) < farm.groups[rule.group].buffer}
    return JobRules(rules, within, scanned)


def _rules_by_rank(
    k: int, ranks: list[float], holds: tuple[Hold, ...], slots: int
) -> dict[float, Rule]:
    """For each rank that group k can have, best first, the rule for its having that or better."""
    raised = [hold.rank for hold in holds if hold.rank > min(ranks)]
    rules = {}
    for rank in sorted({*ranks, *raised}):
        reserve = next((hold.slots for hold in holds if hold.rank > rank), 0)
        if reserve < slots:
            held = frozenset(n for n, own in enumerate(ranks) if own <= rank)
            rules[rank] = Rule(k, reserve, held)
    return rules


def _by_occupancy(rule: Rule) -> list[Rule]:
    """A rule for each of its occupancies, the shortest queue first."""
    return [rule._replace(held=frozenset([n])) for n in sorted(rule.held)]


def _in_order(by_group: list[dict[float, Rule]], by_queue: bool) -> list[Rule]:
    """Best rank first. Groups that tie alternate, a queue length at a time, if `by_queue`."""
    groups_at = Counter(rank for by_rank in by_group for rank in by_rank)
    keyed = []
    for by_rank in by_group:
        for rank, rule in by_rank.items():
            if by_queue and groups_at[rank] > 1:
                keyed += [(rank, min(single.held), single) for single in _by_occupancy(rule)]
            else:
                keyed.append((rank, 0, rule))
    return [rule for *_, rule in sorted(keyed)]


def _merged(farm: Farm, rules: list[Rule]) -> list[Rule]:
    """Without the rules that cannot change a choice, and with a group's neighbours joined."""
    kept: list[Rule] = []
    tried: dict[tuple[int, int], set[int]] = defaultdict(set)  # occupancies, by group and reserve
    for k, reserve, held in rules:
        # Leave out the occupancies that an earlier rule has asked for.
        so_far = tried[k, reserve]
        held -= so_far
        if not held:
            continue
        so_far |= held

        # Take in the rules just before, where they name the same group and ask for no more.
        while kept and kept[-1].group == k and kept[-1].held <= so_far:
            held |= kept.pop().held

        # Once every occupancy has been asked for, no server need be looked at.
        if len(so_far) == farm.groups[k].buffer:
            held = frozenset(so_far)
        kept.append(Rule(k, reserve, held))
    return kept
