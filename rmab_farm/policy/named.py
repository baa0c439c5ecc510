"""The policies that have names: PAS, the baselines, and the table of them all."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rmab_farm._base import limits
from rmab_farm.farm import curves
from rmab_farm.farm.model import Farm, Floats
from rmab_farm.policy.no_wait import no_wait
from rmab_farm.policy.priced import priced
from rmab_farm.policy.ranks import Policy, Ties, by_edge, compact


def pas(farm: Farm) -> Policy:
    """Priorities accounting for Available Servers: the least c_k·w_jk, then the lowest label."""
    return _cheapest_first(farm, list(farm.costs[:, None]), "pas")


def pas_sqtb(farm: Farm) -> Policy:
    """PAS with ties to the shortest queue."""
    return replace(pas(farm), ties="queue", name="pas-sqtb")


def whittle(farm: Farm) -> Policy:
    """The highest Whittle index, which is the least slope of the hull whatever OPT is."""
    slopes = [curves.hull(group).slope for group in farm.groups]
    costs = [slope[:1] if slope[0] == slope[-1] else slope for slope in slopes]
    return _cheapest_first(farm, costs, "whittle")


def least_connections(farm: Farm) -> Policy:
    """The fewest jobs, with ties at random, so that the order of the groups plays no part."""
    ranks = [np.arange(float(group.buffer)) for group in farm.groups]
    return _by_occupancy(farm, ranks, "least-connections")


def weighted_least_connections(farm: Farm) -> Policy:
    """The least (n + 1)/μ(B) on a server that holds n jobs, with ties at random."""
    fastest = max(group.rates[-1] for group in farm.groups)
    loads = [np.arange(1, group.buffer + 1) * fastest / group.rates[-1] for group in farm.groups]
    ranks = [load.round(9) for load in loads]  # so that 1/0.1 and 3/0.3 tie
    return _by_occupancy(farm, ranks, "weighted-least-connections")


def jsq(farm: Farm) -> Policy:
    """The fewest jobs, then the lowest label."""
    return _all_equal(farm, "queue", "jsq")


def round_robin(farm: Farm) -> Policy:
    """Each job type takes its open servers in order, and passes over those that are full."""
    return _all_equal(farm, "turn", "round-robin")


def random(farm: Farm) -> Policy:
    """Any open server that is not full, with equal chance."""
    return _all_equal(farm, "random", "random")


NAMED: dict[str, Callable[[Farm], Policy]] = {
    "pas": pas,
    "pas-sqtb": pas_sqtb,
    "priced": priced,
    "no-wait": no_wait,
    "least-connections": least_connections,
    "weighted-least-connections": weighted_least_connections,
    "round-robin": round_robin,
    "jsq": jsq,
    "random": random,
    "whittle": whittle,
}


def _all_equal(farm: Farm, ties: Ties, name: str) -> Policy:
    return by_edge(farm, [0] * len(farm.work), ties, name)


def _by_occupancy(farm: Farm, ranks: Sequence[Floats], name: str) -> Policy:
    """Every job type gives a group the same `ranks`, and ties go at random."""
    limits.RANKS.check(farm.buffers[farm.edges.group].sum(), name)
    by_group = [compact(each.tolist()) for each in ranks]
    return by_edge(farm, [by_group[k] for k in farm.edges.group], "random", name)


def _cheapest_first(farm: Farm, costs: Sequence[Floats], name: str) -> Policy:
    """Rank by the energy of a job. `costs` has each group's for one unit of work, by occupancy."""
    lengths = np.array([len(cost) for cost in costs])[farm.edges.group]
    limits.RANKS.check(lengths.sum(), name)
    energies = [costs[k] * work for k, work in zip(farm.edges.group, farm.work, strict=True)]
    # A group that no job uses takes a rank too, so that its neighbours' do not depend on the graph.
    order = curves.dense_ranks(np.concatenate([*energies, *costs]))
    ranks = np.split(order, lengths.cumsum())[:-1]
    return by_edge(farm, [compact(rank.tolist()) for rank in ranks], "label", name)
