"""A Markov chain as arrays that compiled loops can walk."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rmab_farm.farm.model import Floats, Ints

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
        outward, inward = np.concatenate([up, down]), np.concatenate([down, up])
        return Chain(self.start, self.neighbour, outward[self._order], inward[self._order])


def pattern(start: Index, neighbour: Index) -> sparse.csr_array:
    """The matrix with a one for each link."""
    parts = np.ones(len(neighbour), np.int8), neighbour.astype(np.int32), start.astype(np.int32)
    return sparse.csr_array(parts, shape=(len(start) - 1,) * 2)
