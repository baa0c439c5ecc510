"""Arrays and random draws, in the forms that the kernels read fastest."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rmab_farm._base.jit import inline, kernel, rarely
from rmab_farm.farm.model import Floats, Ints

Records = NDArray[Any]
Stream = NDArray[np.uint64]
index: Any = np.uint32  # an unsigned index spares numba its check for a negative one
signed: Any = np.int64  # for a difference of two of those
NOWHERE = index(2**32 - 1)


def records(*, wide: tuple[str, ...] = (), **columns: Any) -> Records:
    """Columns as an array of structures, which keeps what an event touches in one cache line.

    A single number fills its column. An integer is stored as an `index`, unless its column is
    among the `wide`.
    """
    arrays = {name: np.asarray(column) for name, column in columns.items()}
    layout = []
    for name, array in arrays.items():
        if array.dtype.kind == "f":
            layout.append((name, "f8"))
        else:
            layout.append((name, "i8" if name in wide else "u4"))
    table = np.empty(max(array.size for array in arrays.values()), np.dtype(layout, align=True))
    for name, array in arrays.items():
        table[name] = array
    return table


def starts(sizes: Ints) -> Ints:
    """Where each part begins when parts of these sizes are laid end to end."""
    return np.cumsum(sizes) - sizes


def stream(seed: np.random.SeedSequence) -> Stream:
    """The state of numpy's SFC64 generator, for `uniform`."""
    return np.array(np.random.SFC64(seed).state["state"]["state"], dtype=np.uint64)


@inline
def uniform(state: Stream) -> float:
    """The next number on [0, 1) of SFC64, step for step as numpy draws it.

    Drawing in the loop, where the processor would otherwise wait, beats filling an array first.
    """
    a, b, c, counter = state[0], state[1], state[2], state[3]
    word = a + b + counter
    # The shifts are unsigned, as a signed one would fill with ones.
    state[0] = b ^ (b >> np.uint64(11))
    state[1] = c + (c << np.uint64(3))
    state[2] = ((c << np.uint64(24)) | (c >> np.uint64(40))) + word
    state[3] = counter + np.uint64(1)
    return float(np.int64(word >> np.uint64(11))) * 2.0**-53


class GuideTable(NamedTuple):
    """A weighted choice in constant time from one uniform draw."""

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


@kernel
def draw_arrivals(
    times: Floats, jobs: Ints, now: float, mean_gap: float, mix: GuideTable, state: Stream
) -> None:
    """Turn `times` from gaps of mean 1 into the times after `now`, and fill `jobs` from the mix."""
    elapsed = 0.0  # summed apart from `now`, so that roundings do not add up
    for i in range(len(times)):
        elapsed += times[i]
        times[i] = now + elapsed * mean_gap
        jobs[i] = look_up(mix, uniform(state))[0]
