"""The stationary distribution of a farm's chain, by the method that suits its shape.

Long and narrow chains, such as those of one or two groups, are eliminated. The rest would fill in,
but have short paths between their states, and go to multilevel aggregation.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from rmab_farm.errors import SolverError
from rmab_farm.exact.gth import Chain, Elimination, Links, pattern
from rmab_farm.exact.multilevel import FLOOR, Multilevel
from rmab_farm.exact.space import Space
from rmab_farm.farm.model import Floats

NEGLIGIBLE = 1e-150  # smaller probabilities are not resolved
TOLERANCE = 1e-11  # on the relative change of any other probability in one cycle
WIDEST = 1000  # states with equally many jobs; past this, even ordering them takes too long
MOST_WORK = 1.5e9  # multiplications in one elimination
ROUNDS = 40  # choices of blocks
CYCLES = 20  # on each choice


class Solver:
    """Solves one space under changing arrivals, each time from the solution before.

    The unit of time is that of the fastest move, so the farm's own units have no effect.
    """

    def __init__(self, space: Space) -> None:
        self.links = Links(space.states, space.moves.lower, space.moves.upper)
        departures = space.departures
        self.unit = float(max(departures.max(), space.farm.arrival_rates.sum()))
        self._down = departures / self.unit
        self.chain = self.links.chain(self._down, self._down)
        self.probability = np.full(space.states, 1 / space.states)
        # Takes a reward of mean zero to its relative values on the latest chain, at least roughly.
        self.values: Callable[[Floats], Floats]
        self._direct: Elimination | None = None
        if np.bincount(space.jobs).max() <= WIDEST:
            direct = Elimination(self.chain)
            self._direct = direct if direct.work <= MOST_WORK else None

    def approach(self, arrivals: Floats, tolerance: float) -> bool:
        """Move to the chain with these upward rates, and tell whether its solution was reached."""
        self.chain = self.links.chain(arrivals / self.unit, self._down)
        if self._direct:
            self.probability = self._direct.stationary(self.chain, self.probability)
            self.values = self._direct.values
            # A flow lost to underflow is harmless, unless it leads where the chain stays for long.
            time_to_root = self.values(np.ones(self.chain.states))
            return bool(time_to_root.max() < 1 / NEGLIGIBLE)
        for _ in range(ROUNDS):
            blocks = Multilevel(self.chain, self.probability)
            self.values = blocks.values
            self.probability, change = _iterate(blocks, self.chain, self.probability, tolerance)
            if change <= tolerance:
                return _in_one_piece(self.chain, self.probability > NEGLIGIBLE)
        return False

    def stationary(self, arrivals: Floats) -> Floats:
        """The distribution, checked: the flows in and out of every state agree to 1e-9 of each."""
        reached = self.approach(arrivals, TOLERANCE)
        chain = self.chain
        source = self.links.source
        probability = self.probability
        inflow = np.bincount(source, chain.inward * probability[chain.neighbour])
        outflow = np.bincount(source, chain.outward) * probability
        balanced = (abs(inflow - outflow) <= 1e-9 * outflow) | (probability < NEGLIGIBLE)
        if not (reached and balanced.all()):
            raise SolverError(
                f"the exact chain of {chain.states:,} states could not be solved accurately, "
                "as parts of it hardly ever reach each other; use `simulate`"
            )
        return probability


def _in_one_piece(chain: Chain, resolved: NDArray[np.bool_]) -> bool:
    """Whether the resolved states are linked. If not, the weights of the pieces are unknown."""
    among = pattern(chain.start, chain.neighbour)[resolved][:, resolved]
    return bool(connected_components(among, return_labels=False) == 1)


def _iterate(
    blocks: Multilevel, chain: Chain, probability: Floats, tolerance: float
) -> tuple[Floats, float]:
    """Cycles with Anderson acceleration on the logarithms, and the change that the last made."""
    start = point = np.log(probability)
    results, steps = np.empty((2, CYCLES, chain.states))
    products = np.empty((CYCLES, CYCLES))
    for n in range(CYCLES):
        probability = blocks.improve(chain, np.exp(point))
        results[n] = np.log(probability)
        steps[n] = np.where(probability > NEGLIGIBLE, results[n] - point, 0)
        change = float(abs(steps[n]).max())
        moved = abs(results[n] - start)[probability > NEGLIGIBLE].max()
        # Blocks chosen under a distribution that was far out are better chosen again.
        if change <= tolerance or (n >= 3 and moved > 10):
            break
        # Mix the results so far with the weights that make the mix of their steps the shortest.
        products[n, : n + 1] = products[: n + 1, n] = steps[: n + 1] @ steps[n]
        size = np.sqrt(products.diagonal()[: n + 1])
        cosines = products[: n + 1, : n + 1] / np.outer(size, size)
        mix = np.linalg.solve(cosines + 1e-12 * np.eye(n + 1), 1 / size) / size
        leap = mix / mix.sum() @ (results[: n + 1] - results[n])
        # Move towards that mix, but not far.
        point = np.maximum(results[n] + np.clip(leap, -2, 2), np.log(FLOOR))
    return probability, change
