"""Reuse of the memory that holds the output of a large transform.

A large undecimated transform spends half of its time waiting for the operating system to clear
fresh pages. The allocator reuses freed blocks only up to 32 MB, so this module keeps the most
recently freed block of 32 to 128 MB for the next output of the same size.
"""

import math
import weakref
from collections import deque

import numpy as np

from bayeswave.core.typing import Array

# 32 MB. The allocator already reuses smaller blocks.
_MIN_KEPT_FLOATS = 4_000_000
# 128 MB. This bounds the memory that stays in use after a result is deleted.
_MAX_KEPT_FLOATS = 16_000_000
_freed_blocks: deque[Array] = deque(maxlen=1)


def empty_output(*shape: int) -> Array:
    """Allocate like ``np.empty``, in memory that can be reused once no view of it is left."""
    size = math.prod(shape)
    if not _MIN_KEPT_FLOATS <= size <= _MAX_KEPT_FLOATS:
        return np.empty(shape)
    try:
        block = _freed_blocks.pop()
    except IndexError:
        block = np.empty(size)
    if len(block) != size:
        block = np.empty(size)
    # NumPy makes an array that wraps a foreign buffer the base of all its views. The wrapper is
    # therefore finalised only after the last view has gone.
    wrapper = np.frombuffer(block.data)
    release = weakref.finalize(wrapper, _freed_blocks.append, block)
    release.atexit = False  # otherwise it would run at exit, while the result is still in use
    return wrapper.reshape(shape)
