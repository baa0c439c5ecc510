"""Multilevel aggregation, for chains too wide to eliminate.

Each level merges states along their strongest flows, so fast transitions vanish first and slow
ones are settled on the small chains that remain. Gauss-Seidel sweeps settle the rest. A cycle for
the distribution never subtracts, so small probabilities converge in relative terms too.
"""

from typing import NamedTuple

import numpy as np

from rmab_farm._base.jit import compiled
from rmab_farm.exact.gth import Chain, Elimination, Index
from rmab_farm.farm.model import Floats

FLOOR = 1e-200  # no state gets less probability, so that shares of a block stay defined
COARSEST = 300  # states
DOMINANT = 0.9  # the probability from which one state or block stands for the whole chain
STRONG = 0.5  # the least flow that may pair a state, as a share of its largest


class Merge(NamedTuple):
    """The block of each state, and the links among blocks."""

    block: Index
    link: Index  # where each fine link goes; one past the end for those within a block
    start: Index
    neighbour: Index


class Multilevel:
    """Nested blocks of states, chosen by the flows of `chain` under a rough distribution."""

    def __init__(self, chain: Chain, probability: Floats) -> None:
        self._merges: list[Merge] = []
        while chain.states > COARSEST:
            self._merges.append(_merge(chain, *_pair(chain, probability)))
            chain, probability, _ = _coarsen(chain, probability, self._merges[-1])
        self._coarsest = Elimination(chain)
        self._levels: list[tuple[Chain, Floats, Merge, int]] = []

    def improve(self, chain: Chain, probability: Floats) -> Floats:
        """One cycle towards the stationary distribution."""
        self._levels = []
        for merge in self._merges:
            probability = _balance(chain, probability)
            dominant = int(probability.argmax()) if probability.max() > DOMINANT else -1
            coarse, probability, share = _coarsen(chain, probability, merge)
            self._levels.append((chain, share, merge, dominant))
            chain = coarse
        probability = self._coarsest.stationary(chain, probability)
        for chain, share, merge, _ in reversed(self._levels):
            probability = _balance(chain, share * probability[merge.block])
        return probability

    def values(self, reward: Floats, depth: int = 0) -> Floats:
        """Roughly, the relative values of a reward of mean zero on the last chain improved."""
        if depth == len(self._levels):
            return self._coarsest.values(reward)
        chain, share, merge, dominant = self._levels[depth]
        values = np.zeros(chain.states)
        _relax(chain, reward, values, dominant)
        left = np.bincount(merge.block, share * (reward + drift(chain, values)))
        values += self.values(left.astype(float), depth + 1)[merge.block]
        _relax(chain, reward, values, dominant)
        return values


@compiled
def drift(chain: Chain, values: Floats) -> Floats:
    """The rate at which `values` is expected to change, in each state."""
    change = np.zeros(len(values))
    for i in range(len(values)):
        total = 0.0
        for link in range(chain.start[i], chain.start[i + 1]):
            total += chain.outward[link] * (values[chain.neighbour[link]] - values[i])
        change[i] = total
    return change


@compiled
def _balance(chain: Chain, guess: Floats) -> Floats:
    """Sweep the balance equations upwards and then downwards."""
    probability = guess.copy()
    states = len(guess)
    for step in range(2 * states):
        i = min(step, 2 * states - 1 - step)
        inflow = 0.0
        rate = 0.0
        for link in range(chain.start[i], chain.start[i + 1]):
            inflow += chain.inward[link] * probability[chain.neighbour[link]]
            rate += chain.outward[link]
        probability[i] = inflow / rate
    total = probability.sum()
    for i in range(states):
        probability[i] = max(probability[i] / total, FLOOR)
    return probability


@compiled
def _relax(chain: Chain, reward: Floats, values: Floats, dominant: int) -> None:
    """Sweep the equations of the relative values upwards and then downwards.

    That of a `dominant` state follows from the rest, and would divide rounding by a tiny rate.
    """
    states = len(values)
    for step in range(2 * states):
        i = min(step, 2 * states - 1 - step)
        if i == dominant:
            continue
        total = reward[i]
        rate = 0.0
        for link in range(chain.start[i], chain.start[i + 1]):
            total += chain.outward[link] * values[chain.neighbour[link]]
            rate += chain.outward[link]
        values[i] = total / rate


@compiled
def _pair(chain: Chain, probability: Floats) -> tuple[Index, int]:
    """Pair each state with a free neighbour by a strong flow, or else add it to a pair."""
    states = len(probability)
    block = np.full(states, -1)
    strongest = np.zeros(states, np.uint32)
    blocks = 0
    for i in range(states):
        if block[i] >= 0:
            continue
        # Find the strongest flow, and the strongest to a neighbour that is still free.
        largest = -1.0
        largest_free = -1.0
        partner = i
        for link in range(chain.start[i], chain.start[i + 1]):
            j = chain.neighbour[link]
            flow = probability[i] * chain.outward[link] + probability[j] * chain.inward[link]
            if flow > largest:
                largest = flow
                strongest[i] = j
            if flow > largest_free and block[j] < 0:
                largest_free = flow
                partner = j
        if largest_free >= STRONG * largest:
            block[i] = block[partner] = blocks
            blocks += 1
    # A state that is left over joins the block of its strongest neighbour.
    for i in range(states):
        if block[i] < 0:
            block[i] = block[strongest[i]]
    return block.astype(np.uint32), blocks


def _merge(chain: Chain, block: Index, blocks: int) -> Merge:
    members = np.argsort(block, kind="stable").astype(np.uint32)
    return _link_blocks(chain, block, blocks, members)


@compiled
def _link_blocks(chain: Chain, block: Index, blocks: int, members: Index) -> Merge:
    """The links among blocks. `members` lists the states block by block."""
    coarse_link = np.empty_like(chain.neighbour)
    neighbour = np.empty_like(chain.neighbour)
    start = np.zeros(blocks + 1, np.uint32)
    latest = np.full(blocks, -1)  # the last link made to each block
    inside = len(neighbour)
    links = 0
    for i in members:
        for link in range(chain.start[i], chain.start[i + 1]):
            other = block[chain.neighbour[link]]
            if other != block[i] and latest[other] < start[block[i]]:
                latest[other] = links
                neighbour[links] = other
                links += 1
            coarse_link[link] = inside if other == block[i] else latest[other]
        start[block[i] + 1] = links
    # Now that the links are counted, put those within a block just past their end.
    for link in range(len(coarse_link)):
        coarse_link[link] = min(coarse_link[link], links)
    return Merge(block, coarse_link, start, neighbour[:links].copy())


@compiled
def _coarsen(chain: Chain, probability: Floats, merge: Merge) -> tuple[Chain, Floats, Floats]:
    """The chain among blocks, their probabilities, and each state's share of its block."""
    mass = np.zeros(len(merge.start) - 1)
    share = np.empty(len(probability))
    for i in range(len(probability)):
        mass[merge.block[i]] += probability[i]
    for i in range(len(probability)):
        share[i] = probability[i] / mass[merge.block[i]]
    outward = np.zeros(len(merge.neighbour) + 1)
    inward = np.zeros(len(merge.neighbour) + 1)
    for i in range(len(probability)):
        for link in range(chain.start[i], chain.start[i + 1]):
            outward[merge.link[link]] += share[i] * chain.outward[link]
            inward[merge.link[link]] += share[chain.neighbour[link]] * chain.inward[link]
    return Chain(merge.start, merge.neighbour, outward[:-1], inward[:-1]), mass, share
