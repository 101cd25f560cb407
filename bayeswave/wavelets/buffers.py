"""Memory for large outputs.

Half the time of a large undecimated transform goes to the system's clearing of fresh pages. The
allocator reuses freed blocks only up to 32 MB, so the last one of up to 128 MB is kept here.
"""

import math
import weakref
from collections import deque

import numpy as np

from bayeswave.core.typing import Array

_LEAST_FLOATS, _MOST_FLOATS = 4_000_000, 16_000_000
_freed: deque[Array] = deque(maxlen=1)


def output(*shape: int) -> Array:
    """Like ``np.empty``. The memory can be handed out again once no view of it is left."""
    size = math.prod(shape)
    if not _LEAST_FLOATS <= size <= _MOST_FLOATS:
        return np.empty(shape)
    try:
        block = _freed.pop()
    except IndexError:
        block = np.empty(size)
    if len(block) != size:
        block = np.empty(size)
    # A view holds the array that wraps a foreign buffer, so every view keeps this one alive.
    lease = np.frombuffer(block.data)
    release = weakref.finalize(lease, _freed.append, block)
    release.atexit = False  # or it would run at exit, while the result is still in use
    return lease.reshape(shape)
