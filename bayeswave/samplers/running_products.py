"""Summing many logarithms with few calls of `math.log`.

A loop over rows multiplies its factors into a running product. It takes the logarithm only when
that product nears underflow or overflow, and once more at the end.
"""

import math

from bayeswave.core.jit import inlined

#: A running product is restarted below this value, which leaves a wide margin to underflow.
SMALLEST_PRODUCT = 1e-100
#: A running product is restarted above this value, which leaves a wide margin to overflow.
LARGEST_PRODUCT = 1e100


@inlined
def keep_in_range(total: float, product: float) -> tuple[float, float]:
    """Move an extreme product into the total, so that ``total + log(product)`` stays the same."""
    if SMALLEST_PRODUCT < product < LARGEST_PRODUCT:
        return total, product
    return total + math.log(product), 1.0
