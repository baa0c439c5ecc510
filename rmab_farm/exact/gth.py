"""A sparse chain, and its Gaussian elimination without subtraction (Grassmann, Taksar, Heyman).

States are removed one by one, and each pivot is the sum of the rates to the states that remain.
Nothing cancels, so every probability keeps its relative accuracy however small it is and however
stiff the chain. The last state, the root, must be a likely one, or the rates to it underflow.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spilu

from rmab_farm._base import progress
from rmab_farm._base.jit import compiled
from rmab_farm.errors import SolverError
from rmab_farm.farm.model import Floats, Ints

UNDERFLOW = 1e-290

Index = NDArray[np.uint32]  # unsigned, which spares the compiled loops a test for wrapping round


class Chain(NamedTuple):
    """State i has the links `start[i]` to `start[i + 1]`, each with its rate in both directions."""

    start: Index
    neighbour: Index
    outward: Floats
    inward: Floats

    @property
    def states(self) -> int:
        return len(self.start) - 1


class Links:
    """Pairs of states, sorted once, so that chains differing in rates alone are quick to make."""

    def __init__(self, states: int, lower: Ints, upper: Ints) -> None:
        source = np.concatenate([lower, upper])
        self._order = np.argsort(source, kind="stable")
        self.source = source[self._order]
        self.start = np.searchsorted(self.source, np.arange(states + 1)).astype(np.uint32)
        self.neighbour = np.concatenate([upper, lower])[self._order].astype(np.uint32)

    def chain(self, up: Floats, down: Floats) -> Chain:
        """The chain with these rates from lower to upper, and from upper to lower."""
        outward = np.concatenate([up, down])
        inward = np.concatenate([down, up])
        return Chain(self.start, self.neighbour, outward[self._order], inward[self._order])


def pattern(start: Index, neighbour: Index) -> sparse.csr_array:
    """The matrix with a one for each link."""
    parts = np.ones(len(neighbour), np.int8), neighbour.astype(np.int32), start.astype(np.int32)
    return sparse.csr_array(parts, shape=(len(start) - 1,) * 2)


class Fill(NamedTuple):
    """An order of removal and, by position in it, the states linked to each once it is reached."""

    order: Ints
    position: Ints
    earlier_start: Index
    earlier: Index
    later_start: Index
    later: Index


class Factors(NamedTuple):
    """For each state as it is removed: its total rate, and its links to the later states."""

    pivot: Floats
    chance_to: Floats
    rate_from: Floats


class Elimination:
    """A direct solver for the chains that have the links of `chain`."""

    def __init__(self, chain: Chain) -> None:
        self._order = _minimum_degree(chain)
        self._fill: Fill | None = None
        counts = _count_later(chain, self._order, np.argsort(self._order))
        self.work = float(np.square(counts, dtype=float).sum())  # multiplications in one solve

    def stationary(self, chain: Chain, guess: Floats) -> Floats:
        """The stationary distribution. `guess` only suggests a root."""
        # Keep the last root while it is likely enough, since a new one needs a new fill.
        root = int(guess.argmax())
        if self._fill and guess[self._fill.order[-1]] > 0.01 * guess[root]:
            root = self._fill.order[-1]
        for _ in range(20):
            if not self._fill or self._fill.order[-1] != root:
                self._fill = _fill(chain, np.append(self._order[self._order != root], root))
            progress.checkpoint()  # every cycle of the multilevel method comes here too
            self._factors = _factorise(chain, self._fill)
            logs = _log_weights(self._fill, self._factors)[self._fill.position]
            # Accept the root unless another state proves far likelier.
            if logs.max() < np.log(1000):
                return np.exp(logs) / float(np.exp(logs).sum())
            root = int(logs.argmax())
        raise SolverError("the exact chain has no state that is clearly likely; use `simulate`")

    def values(self, reward: Floats) -> Floats:
        """The reward that the last chain earns from each state until it reaches the root."""
        assert self._fill
        return _substitute(self._fill, self._factors, reward[self._fill.order])[self._fill.position]


def _minimum_degree(chain: Chain) -> Ints:
    # SciPy gives this order only with a factorisation, so ask for one that drops everything.
    matrix = pattern(chain.start, chain.neighbour) + 1e9 * sparse.eye_array(chain.states)
    options = {"SymmetricMode": True}
    factors = spilu(matrix.tocsc(), drop_tol=1, permc_spec="MMD_AT_PLUS_A", options=options)
    return np.argsort(factors.perm_c)


def _fill(chain: Chain, order: Ints) -> Fill:
    position = np.argsort(order)
    start = np.append(0, np.cumsum(_count_later(chain, order, position))).astype(np.uint32)
    later = np.empty(start[-1], np.uint32)
    _walk_tree(chain, order, position, start[:-1].copy(), later)
    transposed = pattern(start, later).tocsc()
    earlier_start = transposed.indptr.astype(np.uint32)
    earlier = transposed.indices.astype(np.uint32)
    return Fill(order, position, earlier_start, earlier, start, later)


def _count_later(chain: Chain, order: Ints, position: Ints) -> Index:
    counts = np.zeros(chain.states, np.uint32)
    _walk_tree(chain, order, position, counts, np.empty(0, np.uint32))
    return counts


@compiled
def _walk_tree(chain: Chain, order: Ints, position: Ints, cursor: Index, later: Index) -> None:
    """Find every link by the elimination tree. Count it in `cursor`, and list it if given room."""
    parent = np.full(len(order), -1)
    seen = np.full(len(order), -1)
    for i, state in enumerate(order):
        for link in range(chain.start[state], chain.start[state + 1]):
            k = position[chain.neighbour[link]]
            while k < i and seen[k] != i:
                seen[k] = i
                if len(later):
                    later[cursor[k]] = i
                cursor[k] += 1
                if parent[k] < 0:
                    parent[k] = i
                k = parent[k]


@compiled
def _factorise(chain: Chain, fill: Fill) -> Factors:
    start = fill.later_start
    later = fill.later
    pivot = np.empty(len(fill.order))
    chance_to = np.empty(len(later))
    rate_from = np.empty(len(later))
    row = np.zeros(len(fill.order))
    cursor = start.copy()
    for i, state in enumerate(fill.order):
        # Load the state's own rates.
        for link in range(chain.start[state], chain.start[state + 1]):
            row[fill.position[chain.neighbour[link]]] = chain.outward[link]
        # Pass each rate to a removed state on to where that state leads.
        for back in range(fill.earlier_start[i], fill.earlier_start[i + 1]):
            k = fill.earlier[back]
            rate = row[k]
            rate_from[cursor[k]] = rate
            cursor[k] += 1
            row[k] = 0.0
            if rate > 0:
                for link in range(start[k], start[k + 1]):
                    row[later[link]] += rate * chance_to[link]
        # Drop the rate back to itself, and turn the rest into chances.
        row[i] = 0.0
        total = 0.0
        for link in range(start[i], start[i + 1]):
            total += row[later[link]]
        pivot[i] = max(total, UNDERFLOW)
        for link in range(start[i], start[i + 1]):
            chance_to[link] = row[later[link]] / pivot[i]
            row[later[link]] = 0.0
    return Factors(pivot, chance_to, rate_from)


@compiled
def _log_weights(fill: Fill, factors: Factors) -> Floats:
    """Log probabilities relative to the root's. The ratios themselves can overflow."""
    logs = np.zeros(len(fill.order))
    for i in range(len(logs) - 2, -1, -1):
        # Sum the inflow in units of exp(top), where top is the largest log so far.
        top = -np.inf
        inflow = 0.0
        for link in range(fill.later_start[i], fill.later_start[i + 1]):
            rate = factors.rate_from[link]
            log = logs[fill.later[link]]
            if rate > 0 and log > top:
                inflow = inflow * np.exp(top - log) + rate
                top = log
            elif rate > 0 and log > -np.inf:
                inflow += rate * np.exp(log - top)
        logs[i] = top + np.log(inflow / factors.pivot[i])
    return logs


@compiled
def _substitute(fill: Fill, factors: Factors, values: Floats) -> Floats:
    """Turn rewards into values in place: forward towards the root, and then back from it."""
    for i in range(len(values) - 1):
        values[i] /= factors.pivot[i]
        for link in range(fill.later_start[i], fill.later_start[i + 1]):
            values[fill.later[link]] += factors.rate_from[link] * values[i]
    values[-1] = 0.0
    for i in range(len(values) - 2, -1, -1):
        for link in range(fill.later_start[i], fill.later_start[i + 1]):
            values[i] += factors.chance_to[link] * values[fill.later[link]]
    return values
