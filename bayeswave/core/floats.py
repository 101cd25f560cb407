"""Converting inputs to floats, and checking that outputs are finite."""

from typing import Any

import numpy as np

from bayeswave.core.errors import NumericalError
from bayeswave.core.typing import Array


def as_floats(values: Any) -> Array:
    """Copy values to a C-ordered float64 array in which every NaN is NumPy's own quiet NaN.

    R's NA is a signalling NaN. Arithmetic on it warns, and ``np.nanmin`` and its relatives ignore
    all values that come before one.
    """
    with np.errstate(invalid="ignore"):
        floats = np.array(values, dtype=np.float64, order="C")
    floats[np.isnan(floats)] = np.nan
    return floats


def require_finite(values: Any, what: str, gaps: Array | bool = False) -> None:
    """Raise a `NumericalError` if a value is NaN or infinite.

    `what` names the values in the message. Entries where the mask `gaps` is true are exempt.
    """
    invalid = ~(np.isfinite(values) | gaps)
    if invalid.any():
        kind = "infinite" if np.isinf(values).any() else "NaN"
        raise NumericalError(
            f"{what} came out {kind} ({np.count_nonzero(invalid):,} of {invalid.size:,} values): "
            "the computation overflowed. The usual causes are a code for missing or an extreme "
            "value in the data, a prior far from their scale, and a process that explodes. Check "
            "the data and any priors, or ask about a shorter horizon."
        )
