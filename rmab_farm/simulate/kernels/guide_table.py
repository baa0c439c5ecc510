"""A weighted choice in constant time from one uniform draw, by a guide table."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rmab_farm._base.jit import inline, rarely
from rmab_farm.farm.model import Floats
from rmab_farm.simulate.kernels.records import Records, index, records


class GuideTable(NamedTuple):
    sectors: Records
    guide: NDArray[np.uint32]  # the sector at the start of each of many equal cells


def guide_table(weights: Floats, lengths: ArrayLike = 1.0) -> GuideTable:
    """Sectors in proportion to `weights`. A position inside one runs from 0 to its length."""
    end = np.cumsum(weights)
    end /= end[-1]
    start = np.append(0.0, end[:-1])
    stretch = np.asarray(lengths) / np.where(end > start, end - start, 1)
    cells = 2 ** min(20, (128 * len(weights)).bit_length())
    guide = np.searchsorted(end, np.arange(cells) / cells, side="right").astype(np.uint32)
    return GuideTable(records(start=start, end=end, stretch=stretch), guide)


@inline
def look_up(table: GuideTable, draw: float) -> tuple[int, float]:
    """The sector of a draw on [0, 1), and the position in it, which is uniform again."""
    chosen = table.guide[index(draw * len(table.guide))]
    while rarely(draw >= table.sectors[chosen].end):
        chosen = index(chosen + 1)
    sector = table.sectors[chosen]
    return chosen, (draw - sector.start) * sector.stretch
