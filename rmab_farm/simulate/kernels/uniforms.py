"""numpy's SFC64 generator, step for step, in a form that a kernel can inline.

Drawing in the loop, where the processor would otherwise wait, beats filling an array first.
"""

import numpy as np
from numpy.typing import NDArray

from rmab_farm._base.jit import inline

Stream = NDArray[np.uint64]
_1, _3, _11, _24, _40 = map(np.uint64, (1, 3, 11, 24, 40))  # a signed shift would fill with ones


def stream(seed: np.random.SeedSequence) -> Stream:
    return np.array(np.random.SFC64(seed).state["state"]["state"], dtype=np.uint64)


@inline
def uniform(state: Stream) -> float:
    """The next number on [0, 1)."""
    a, b, c, counter = state[0], state[1], state[2], state[3]
    word = a + b + counter
    state[0] = b ^ (b >> _11)
    state[1] = c + (c << _3)
    state[2] = ((c << _24) | (c >> _40)) + word
    state[3] = counter + _1
    return float(np.int64(word >> _11)) * 2.0**-53
