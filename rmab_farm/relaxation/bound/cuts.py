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
from typing import TYPE_CHECKING

import numpy as np

from rmab_farm._base import progress
from rmab_farm.errors import SolverError
from rmab_farm.farm.model import Farm, Floats, Ints
from rmab_farm.relaxation.bound.birth_death import Chains
from rmab_farm.relaxation.bound.certified_ratio import best_ratio
from rmab_farm.relaxation.bound.joint_states import choose_clusters, cluster_constraints
from rmab_farm.relaxation.bound.occupation_lp import NEGLIGIBLE, Occupation, lumping_error, z_counts
from rmab_farm.relaxation.traffic_condition import offered

if TYPE_CHECKING:
    import cvxpy as cp

# Every set is taken of this many groups, and of this many types, or fewer.
_FEW_GROUPS, _FEW_TYPES = 8, 4
# A farm with more edges is large: its groups are lumped, and it takes the stronger cuts only.
_LARGE = 1000
_MOST_VARIABLES = 2500
_MOST_PREFIXES = 32
_BLOCKS_IN_ALL = 500_000


def upper_bound(farm: Farm, opt: float) -> float:
    """An efficiency that no policy beats unless it rejects a job while there is room."""
    large = len(farm.edges.job) > _LARGE
    lumped = large | (lumping_error(farm, opt) < NEGLIGIBLE)
    by_size = np.argsort(size := z_counts(farm, lumped), kind="stable")
    lumped[by_size[np.cumsum(size[by_size]) > _MOST_VARIABLES]] = True
    model = Occupation(farm, lumped)

    family = _family(farm)
    cuts = _Cuts(farm, Chains(farm, max(64, _BLOCKS_IN_ALL // len(family))), large)
    with progress.task("making cuts", len(family)) as advance:
        for groups in family:
            cuts.add(groups)
            advance(1)
    model.constraints += cuts.constraints(model)
    bound = best_ratio(model.ratio(cuts.least), opt, blocks=large and model.in_blocks)
    if not large and (clusters := choose_clusters(farm)):
        for cluster in clusters:
            model.constraints += cluster_constraints(model, cluster)
        # A cluster with rates far apart can defeat the solver. The bound holds without it.
        with suppress(SolverError):
            bound = min(bound, best_ratio(model.ratio(cuts.least), opt))
    return bound * (1 + 1e-10)  # rounding must not put a tight bound below the optimum


def _family(farm: Farm) -> list[tuple[int, ...]]:
    """Every set of groups, or if many: single groups, each K_j, and prefixes in PAS's order."""
    used = np.flatnonzero(offered(farm))
    if len(used) <= _FEW_GROUPS:
        return _subsets(used.tolist())
    ranked = used[np.argsort(farm.costs[used], kind="stable")]
    family = [ranked[:end] for end in np.linspace(1, len(used), _MOST_PREFIXES, dtype=int)]
    family += np.split(farm.edges.group, np.flatnonzero(np.diff(farm.edges.job)) + 1)
    family += list(used[:, None])
    return sorted({tuple(sorted(groups.tolist())) for groups in family})


def _subsets(items: list[int]) -> list[tuple[int, ...]]:
    return [each for size in range(len(items)) for each in combinations(items, size + 1)]


@cache
def _proper_subsets(count: int) -> Floats:
    """One row of ones and zeros for each."""
    return ((np.arange(1, 2**count - 1)[:, None] >> np.arange(count)) & 1).astype(np.float64)


class _Cuts:
    """The cuts of the sets added so far, and the `least` rate that each type must carry."""

    def __init__(self, farm: Farm, chains: Chains, large: bool) -> None:
        self.least = np.zeros(len(farm.jobs))
        self._farm, self._chains, self._large = farm, chains, large
        group = farm.edges.group
        ends = np.cumsum(np.bincount(group, minlength=len(farm.groups)))
        self._edges_into = np.split(np.argsort(group, kind="stable"), ends[:-1])
        self._fast: list[tuple[Ints, Ints, float, float]] = []  # T's edges into S, S, P, θ
        self._slow: list[tuple[int, Ints, float]] = []  # j, S, Λ ω

    def add(self, groups: tuple[int, ...]) -> None:
        """The cuts of one set of groups."""
        edges = np.concatenate([self._edges_into[k] for k in groups])
        types, type_of, reach = np.unique(
            self._farm.edges.job[edges], return_inverse=True, return_counts=True
        )
        self._add_fast(np.array(groups), edges, type_of, self._farm.arrival_rates[types])
        if (reach == len(groups)).any():
            births = self._farm.arrival_rates[types].sum()
            self._add_slow(np.array(groups), types[reach == len(groups)], births)

    def constraints(self, model: Occupation) -> list[cp.Constraint]:
        """The cuts, in the model's variables."""
        import cvxpy as cp

        job, group = self._farm.edges
        if self._large:  # each type's dearest group alone
            dearest_first = np.lexsort((-self._farm.costs[group], job))
            chosen = dearest_first[np.unique(job, return_index=True)[1]]
            job, group = job[chosen], group[chosen]
        # b_j ≤ π_k(B_k) for k in K_j
        cuts = [model.blocking[job] <= model.full[group]]
        if self._fast:
            edges, sets, *numbers = zip(*self._fast, strict=True)
            full, theta = np.array(numbers)
            own, every = _over(edges, model.flow), _over(sets, model.completed)
            # f(T, S) + P f(other types, S) ≤ θ. At births Λ(T), the fast chain of S is full with
            # probability P, and carries θ.
            cuts.append(own + cp.multiply(full, every - own) <= theta)
        if self._slow:
            types, sets, floor = zip(*self._slow, strict=True)
            # b_j Λ ω ≤ f(S) for S within K_j. At the births Λ of all types that may use S, its
            # slow chain has room with odds ω.
            blocking = model.blocking[np.array(types)]
            cuts.append(cp.multiply(np.array(floor), blocking) <= _over(sets, model.completed))
        return cuts

    def _add_fast(self, groups: Ints, edges: Ints, type_of: Ints, rates: Floats) -> None:
        if len(rates) <= _FEW_TYPES and not self._large:
            chosen = _proper_subsets(len(rates))
        else:
            singly = 1 < len(rates) <= _LARGE and (len(groups) == 1 or not self._large)
            chosen = np.eye(len(rates) if singly else 0, len(rates))
        births = np.append(chosen @ rates, rates.sum())
        odds = self._chains.fast_odds(groups, births)
        full, theta = 1 / (1 + odds), births / (1 + 1 / odds)
        plain = np.minimum(births, self._chains.most[groups].sum())
        for t in np.flatnonzero(theta < plain * (1 - (1e-3 if self._large else 1e-10))):
            if t < len(chosen):
                self._fast.append((edges[chosen[t, type_of] > 0], groups, full[t], theta[t]))
            else:  # T holds every type, and f(S) ≤ θ takes fewer terms in this form
                self._fast.append((edges[:0], groups, 1, theta[t]))

    def _add_slow(self, groups: Ints, types: Ints, births: float) -> None:
        [odds] = self._chains.slow_odds(groups, np.array([births]))
        # b_j ≤ 1 / (1 + ω)
        least = self._farm.arrival_rates[types] / (1 + 1 / odds)
        self.least[types] = np.maximum(self.least[types], least)
        # Outside this range the cut adds little to that cap, and is nearly parallel to it.
        if 1e-4 < odds < 1e4 and not self._large:
            self._slow += [(j, groups, births * odds) for j in types]


def _over(sets: tuple[Ints, ...], terms: cp.Expression) -> cp.Expression:
    """The sum of `terms` over each set of positions."""
    from scipy.sparse import csr_array

    members, starts = np.concatenate(sets), np.cumsum([0, *map(len, sets)])
    return csr_array((np.ones(len(members)), members, starts), (len(sets), terms.size)) @ terms
