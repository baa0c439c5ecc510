"""Arrays in the form that the kernels read fastest."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rmab_farm.farm.model import Ints

Records = NDArray[Any]
index: Any = np.uint32  # an unsigned index spares numba its check for a negative one
signed: Any = np.int64  # for a difference of two of those
NOWHERE = index(2**32 - 1)


def records(*, wide: tuple[str, ...] = (), **columns: Any) -> Records:
    """Columns as an array of structures, which keeps what an event touches in one cache line.

    A single number fills its column. An integer is stored as an `index`, unless its column is
    among the `wide`.
    """
    arrays = {name: np.asarray(column) for name, column in columns.items()}
    layout = [
        (name, "f8" if array.dtype.kind == "f" else "i8" if name in wide else "u4")
        for name, array in arrays.items()
    ]
    table = np.empty(max(array.size for array in arrays.values()), np.dtype(layout, align=True))
    for name, array in arrays.items():
        table[name] = array
    return table


def starts(sizes: Ints) -> Ints:
    """Where each part begins when parts of these sizes are laid end to end."""
    return np.cumsum(sizes) - sizes
