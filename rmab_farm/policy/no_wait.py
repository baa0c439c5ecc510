"""The `no-wait` policy: the cheapest cores first, and a queue only when all are taken.

A job type ranks no two groups alike, and no rank reads a single server. So a load balancer can
follow the policy from the total that each group holds, with the shortest queue inside a group.
"""

import math
from dataclasses import replace
from itertools import groupby
from operator import attrgetter, itemgetter
from typing import NamedTuple

import numpy as np

from rmab_farm.farm import curves
from rmab_farm.farm.members import ServerGroup
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.policy.priced import climbing
from rmab_farm.policy.ranks import Hold, Policy, Rank, by_edge

FIRST_STEP = 1 / 8  # the waiting jobs for each core that a group takes before the next one does


class Step(NamedTuple):
    """A place in a job type's order: a group, from the point where it has `slots` free."""

    group: str
    slots: int


def no_wait(farm: Farm) -> Policy:
    """Fill the cores of the cheapest group, then those of the next, then all waiting rooms evenly.

    A contested group's last cores climb in cost as under `priced`. No arrival rate is read.
    """
    cores = np.array([curves.cores(group) for group in farm.groups], dtype=float)
    return filled_to(farm, cores, "no-wait")


def filled_to(farm: Farm, depths: Floats, name: str) -> Policy:
    """`no-wait`, where group k takes `depths[k]` jobs a server before the next group is used."""
    first_slots = np.rint(farm.servers * depths).astype(np.int64)
    waiting_slots = farm.servers * farm.buffers - first_slots
    shares = _shares(first_slots, waiting_slots)
    names = [group.name for group in farm.groups]
    first = dict(zip(names, first_slots.tolist(), strict=True))
    waiting = dict(zip(names, waiting_slots.tolist(), strict=True))

    # `priced` orders the first slots, on a farm that has a server for each of them.
    groups = [_server_for_each_slot(group, first[group.name]) for group in farm.groups]
    past_cores = [first[group.name] - group.servers * curves.cores(group) for group in farm.groups]
    priced = climbing(Farm(groups, farm.jobs), 1.0, past_cores)

    ranks: list[Rank] = []
    holds: list[list[Hold]] = []
    for job, costs in priced.ranks.items():
        # The first slots, in the order of `priced`.
        ranked = []
        for group, cost in costs.items():
            for slots, rank in [(first[group], cost), *priced.holds_on(job, group)]:
                ranked.append((rank, Step(group, waiting[group] + slots)))
        steps = [step for _, step in sorted(ranked, key=itemgetter(0))]

        # Then the waiting rooms, a share of each at a time, and the cheapest first.
        cheapest_first = dict.fromkeys(step.group for step in steps)
        for share in shares:
            steps += [Step(g, math.ceil(waiting[g] * (1 - share))) for g in cheapest_first]

        # A group's first step is its rank, and each later one is a hold.
        staircases = _staircases(steps)
        for group in costs:
            ranks.append(staircases[group][0].rank)
            holds.append(staircases[group][1:])
    return by_edge(farm, ranks, "queue", name, holds)


def _server_for_each_slot(group: ServerGroup, slots: int) -> ServerGroup:
    """A group of `slots` servers, with the cost that this group has when all its cores are busy."""
    cores = curves.cores(group)
    rate = group.rates[cores]
    power = group.powers[cores]
    return replace(group, servers=slots, service_rate=rate, busy_power=power, buffer=1)


def _shares(first_slots: Ints, waiting_slots: Ints) -> list[float]:
    """The shares of the waiting rooms at which their steps begin. Short queues get fine steps."""
    deepest = max(1.0, (waiting_slots / first_slots).max())
    halvings = math.ceil(math.log2(deepest / FIRST_STEP))
    return [0, *(2.0**-power for power in range(halvings, 0, -1)), 3 / 4]


def _staircases(steps: list[Step]) -> dict[str, list[Hold]]:
    """Each group's steps, numbered in order, without those that change no choice."""
    # Of a group's steps that begin at the same slot only the last counts, and none begins at 0.
    last = {step: place for place, step in enumerate(steps)}
    kept = sorted((step for step in last if step.slots > 0), key=last.__getitem__)
    staircases: dict[str, list[Hold]] = {}
    for rank, (group, run) in enumerate(groupby(kept, key=attrgetter("group"))):
        step = next(run)  # those that follow it, with no other group between, add nothing
        staircases.setdefault(group, []).append(Hold(step.slots, rank))
    return staircases
