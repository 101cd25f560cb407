"""Floating-point values on the way in, and on the way out."""

from typing import Any

import numpy as np

from bayeswave.core.errors import NumericalError
from bayeswave.core.typing import Array


def as_floats(values: Any) -> Array:
    """A float64 copy in which every gap is NumPy's own NaN.

    R's NA is a signalling NaN. Arithmetic on it warns, and ``np.nanmin`` and its relatives forget
    all that came before one.
    """
    with np.errstate(invalid="ignore"):
        floats = np.array(values, dtype=np.float64, order="C")
    floats[np.isnan(floats)] = np.nan
    return floats


def require_finite(values: Any, what: str, gaps: Array | bool = False) -> None:
    """Raise instead of passing on NaN or infinity. `gaps` marks where NaN is meant."""
    wrong = ~(np.isfinite(values) | gaps)
    if wrong.any():
        kind = "infinite" if np.isinf(values).any() else "NaN"
        raise NumericalError(
            f"{what} came out {kind} ({np.count_nonzero(wrong):,} of {wrong.size:,} values): the "
            "computation overflowed. The usual causes are a code for missing or an extreme value "
            "in the data, a prior far from their scale, and a process that explodes. Check the "
            "data and any priors, or ask about a shorter horizon."
        )
