"""A bound on every policy that never rejects while there is room, at the farm's own size.

It is the best efficiency of the occupation LP under cuts that every such policy obeys. S is a set
of groups, T a set of job types, Λ(T) their arrival rate, f(T, S) their flow into S, and f(S) that
of all types. docs/bound.md has the proofs. Any cut may be left out, so a large farm takes fewer.

The cuts count jobs, not work. Their proofs use only that arrivals are Poisson, and that the rate at
which S completes jobs lies between those of its slow and fast chains. With sizes and speeds it
still does, as those chains serve only the heaviest and only the lightest type (occupation_lp.py).
"""

from __future__ import annotations

from contextlib import suppress
from functools import cache
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rmab_farm._base import progress
from rmab_farm.errors import SolverError
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.relaxation.bound.birth_death import Chains
from rmab_farm.relaxation.bound.certified_ratio import best_ratio
from rmab_farm.relaxation.bound.joint_states import choose_clusters, cluster_constraints
from rmab_farm.relaxation.bound.occupation_lp import (
    NEGLIGIBLE,
    Occupation,
    lumping_error,
    z_counts,
)
from rmab_farm.relaxation.traffic_condition import edges_by_group, offered

if TYPE_CHECKING:
    import cvxpy as cp

# Every set is taken of this many groups or types, or fewer.
_FEW_GROUPS = 8
_FEW_TYPES = 4
# A farm with more edges is large: its groups are lumped, and it takes the stronger cuts only.
_LARGE = 1000
_MOST_VARIABLES = 2500
_MOST_PREFIXES = 32
_BLOCKS_IN_ALL = 500_000


def upper_bound(farm: Farm, opt: float) -> float:
    """An efficiency that no policy beats unless it rejects a job while there is room."""
    # Lump the groups that lose nothing by it, and then the largest, until the LP is small.
    large = len(farm.edges.job) > _LARGE
    lumped = large | (lumping_error(farm, opt) < NEGLIGIBLE)
    sizes = z_counts(farm, lumped)
    smallest_first = np.argsort(sizes, kind="stable")
    lumped[smallest_first[np.cumsum(sizes[smallest_first]) > _MOST_VARIABLES]] = True
    model = Occupation(farm, lumped)

    # Solve with the cuts.
    sets = _sets_of_groups(farm)
    chains = Chains(farm, blocks=max(64, _BLOCKS_IN_ALL // len(sets)))
    cuts = _Cuts(farm, chains, large)
    with progress.task("making cuts", len(sets)) as advance:
        for groups in sets:
            cuts.add(np.array(groups))
            advance(1)
    model.constraints += cuts.constraints(model)
    bound = best_ratio(model.ratio(cuts.least), opt, blocks=large and model.in_blocks)

    # Solve again with the clusters.
    clusters = [] if large else choose_clusters(farm)
    if clusters:
        for cluster in clusters:
            model.constraints += cluster_constraints(model, cluster)
        # A cluster with rates far apart can defeat the solver. The bound holds without it.
        with suppress(SolverError):
            bound = min(bound, best_ratio(model.ratio(cuts.least), opt))
    return bound * (1 + 1e-10)  # rounding must not put a tight bound below the optimum


def _sets_of_groups(farm: Farm) -> list[tuple[int, ...]]:
    """Every set of groups, or if many: prefixes in PAS's order, each K_j, and single groups."""
    used = np.flatnonzero(offered(farm))
    if len(used) <= _FEW_GROUPS:
        sizes = range(1, len(used) + 1)
        return [groups for size in sizes for groups in combinations(used.tolist(), size)]
    ranked = used[np.argsort(farm.costs[used], kind="stable")]
    prefixes = [ranked[:end] for end in np.linspace(1, len(used), _MOST_PREFIXES, dtype=int)]
    open_to_each_type = np.split(farm.edges.group, np.flatnonzero(np.diff(farm.edges.job)) + 1)
    singles = list(used[:, None])
    sets = prefixes + open_to_each_type + singles
    return sorted({tuple(sorted(groups.tolist())) for groups in sets})


class _FastCut(NamedTuple):
    """f(T, S) + P f(other types, S) ≤ θ.

    At the births Λ(T), the fast chain of S is full with probability P, and carries θ.
    """

    edges: Ints  # from T into S
    groups: Ints  # S
    full: float  # P
    carried: float  # θ


class _SlowCut(NamedTuple):
    """b_j Λ ω ≤ f(S), for S within K_j.

    At the births Λ of all the types that may use S, its slow chain has room with odds ω.
    """

    job: int  # j
    groups: Ints  # S
    factor: float  # Λ ω


class _Cuts:
    """The cuts of the sets added so far, and the `least` rate that each type must carry."""

    def __init__(self, farm: Farm, chains: Chains, large: bool) -> None:
        self.least = np.zeros(len(farm.jobs))
        self._farm = farm
        self._chains = chains
        self._large = large
        self._edges_into = edges_by_group(farm)
        self._fast: list[_FastCut] = []
        self._slow: list[_SlowCut] = []

    def add(self, groups: Ints) -> None:
        """The cuts of one set of groups."""
        edges = np.concatenate([self._edges_into[k] for k in groups.tolist()])
        types, type_of_edge, open_groups = np.unique(
            self._farm.edges.job[edges], return_inverse=True, return_counts=True
        )
        rates = self._farm.arrival_rates[types]
        self._add_fast(groups, edges, type_of_edge, rates)
        may_use_all = open_groups == len(groups)
        if may_use_all.any():
            self._add_slow(groups, types[may_use_all], rates.sum())

    def _add_fast(self, groups: Ints, edges: Ints, type_of_edge: Ints, rates: Floats) -> None:
        # The sets T are some proper subsets of the types, and last all of them.
        subsets = self._subsets_of_types(len(rates), len(groups))
        births = np.append(subsets @ rates, rates.sum())
        odds = self._chains.fast_odds(groups, births)
        full = 1 / (1 + odds)
        carried = births / (1 + 1 / odds)

        # Keep the cuts that say more than the arrival rates and the capacities do.
        known = np.minimum(births, self._chains.most[groups].sum())
        least_gain = 1e-3 if self._large else 1e-10
        for t in np.flatnonzero(carried < known * (1 - least_gain)):
            if t < len(subsets):
                own_edges = edges[subsets[t, type_of_edge] > 0]
                self._fast.append(_FastCut(own_edges, groups, full[t], carried[t]))
            else:  # T holds every type, and f(S) ≤ θ takes fewer terms in this form
                self._fast.append(_FastCut(edges[:0], groups, 1, carried[t]))

    def _subsets_of_types(self, types: int, groups: int) -> Floats:
        """A row of ones and zeros for each: every proper subset, or single types, or none."""
        if types <= _FEW_TYPES and not self._large:
            return _proper_subsets(types)
        if 1 < types <= _LARGE and (groups == 1 or not self._large):
            return np.eye(types)
        return np.zeros((0, types))

    def _add_slow(self, groups: Ints, types: Ints, births: float) -> None:
        [odds] = self._chains.slow_odds(groups, np.array([births]))
        # b_j ≤ 1 / (1 + ω)
        least = self._farm.arrival_rates[types] / (1 + 1 / odds)
        self.least[types] = np.maximum(self.least[types], least)
        # Outside this range the cut adds little to that cap, and is nearly parallel to it.
        if 1e-4 < odds < 1e4 and not self._large:
            self._slow += [_SlowCut(j, groups, births * odds) for j in types]

    def constraints(self, model: Occupation) -> list[cp.Constraint]:
        """The cuts, in the model's variables."""
        import cvxpy as cp

        # b_j ≤ π_k(B_k) for k in K_j; on a large farm, for each type's costliest group alone
        job, group = self._farm.edges
        if self._large:
            costliest_first = np.lexsort((-self._farm.costs[group], job))
            _, first_of_each_type = np.unique(job, return_index=True)
            chosen = costliest_first[first_of_each_type]
            job = job[chosen]
            group = group[chosen]
        rows = [model.blocking[job] <= model.full[group]]

        if self._fast:
            edges, sets, full, carried = zip(*self._fast, strict=True)
            own = _sum_over(edges, model.flow)
            others = _sum_over(sets, model.completed) - own
            rows.append(own + cp.multiply(np.array(full), others) <= np.array(carried))
        if self._slow:
            types, sets, factors = zip(*self._slow, strict=True)
            blocking = model.blocking[np.array(types)]
            completed = _sum_over(sets, model.completed)
            rows.append(cp.multiply(np.array(factors), blocking) <= completed)
        return rows


@cache
def _proper_subsets(count: int) -> Floats:
    """The binary digits of the numbers from 1 to 2^count − 2, one number to a row."""
    numbers = np.arange(1, 2**count - 1)
    return ((numbers[:, None] >> np.arange(count)) & 1).astype(np.float64)


def _sum_over(sets: tuple[Ints, ...], terms: cp.Expression) -> cp.Expression:
    """The sum of `terms` over each set of positions. The sets may overlap."""
    from scipy.sparse import csr_array

    members = np.concatenate(sets)
    starts = np.cumsum([0, *map(len, sets)])
    return csr_array((np.ones(len(members)), members, starts), (len(sets), terms.size)) @ terms
