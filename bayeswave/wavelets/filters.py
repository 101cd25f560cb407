"""Orthogonal wavelet filters, looked up by name or given as taps."""

import re
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import numpy as np

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array

#: A wavelet's name, a PyWavelets object, or the taps of an orthogonal low-pass filter.
WaveletLike: TypeAlias = Any

# A user's taps are accepted if they meet the orthogonality conditions to within this error.
_ACCEPTED_ERROR = 1e-6
# Taps are refined until they meet the conditions to about machine precision.
_REFINED_ERROR = 1e-15
# The refinement stops after this many steps even if it has not reached that precision.
_MAX_REFINEMENTS = 200
# The damping of a step never falls below this, so that its linear system stays solvable.
_MIN_DAMPING = 1e-15


@dataclass(frozen=True)
class WaveletFilters:
    """A pair of quadrature mirror filters, each of unit norm.

    Attributes
    ----------
    spec
        The name or the taps that were given. `get_wavelet` rebuilds the filters from it.
    taps
        The low-pass taps, refined to be orthogonal to machine precision.
    """

    spec: str | tuple[float, ...]
    taps: tuple[float, ...]

    @cached_property
    def low(self) -> Array:
        """The low-pass taps h."""
        return np.array(self.taps)

    @cached_property
    def high(self) -> Array:
        """The high-pass taps, g[m] = (-1)^m h[L - 1 - m]."""
        return self.low[::-1] * (-1.0) ** np.arange(self.width)

    @property
    def width(self) -> int:
        """The number of taps, L."""
        return len(self.taps)

    def reach(self, level: int) -> int:
        """The number of earlier rows on which an undecimated coefficient of this level depends."""
        return (2**level - 1) * (self.width - 1)

    def depth(self, rows: int) -> int:
        """The deepest level whose filter fits in `rows`, or 1 if none does."""
        # The filter fits if reach(level) <= rows - 1, that is, if 2^level <= limit.
        limit = (rows - 1) // (self.width - 1) + 1
        return max(1, limit.bit_length() - 1)


def get_wavelet(wavelet: WaveletLike) -> WaveletFilters:
    """Look up a PyWavelets or waveslim name, or check a sequence of low-pass taps."""
    if isinstance(wavelet, WaveletFilters):
        return wavelet
    if isinstance(wavelet, str):
        return _named_wavelet(wavelet.strip().lower())
    try:
        taps = tuple(float(tap) for tap in list(getattr(wavelet, "rec_lo", None) or wavelet))
    except (TypeError, ValueError):
        raise InputError(
            f"wavelet must be a name such as 'haar' or 'sym8', or filter taps, not {wavelet!r}."
        ) from None
    if not _is_orthogonal(np.array(taps)):
        raise InputError(
            "The wavelet's taps are not an orthogonal low-pass filter. Give an even number of "
            "taps with unit norm that sum to the square root of 2, or a name such as 'sym8'."
        )
    return WaveletFilters(taps, _refine_taps(np.array(taps)))


@lru_cache
def _named_wavelet(name: str) -> WaveletFilters:
    """Take the filters from PyWavelets' tables.

    The names of waveslim count taps, not vanishing moments: "d4" is "db2", and "la8" is "sym4"
    with its taps reversed.
    """
    import pywt

    pywt_name = name
    is_reversed = False
    if match := re.fullmatch(r"(d|la)(\d*[02468])", name):
        prefix, width = match.groups()
        is_reversed = prefix == "la"
        family = "sym" if is_reversed else "db"
        pywt_name = f"{family}{int(width) // 2}"
    known = pywt_name in pywt.wavelist(kind="discrete")
    if not known or not pywt.Wavelet(pywt_name).orthogonal:
        raise InputError(
            f"wavelet={name!r} is {'not orthogonal' if known else 'unknown'}. Use haar, db1 to "
            "db38, sym2 to sym20, coif1 to coif17, dmey, or names that count taps: d4, la8, ..."
        )
    taps = pywt.Wavelet(pywt_name).rec_lo
    return WaveletFilters(name, _refine_taps(np.array(taps[::-1] if is_reversed else taps)))


def _is_orthogonal(low: Array) -> bool:
    """Whether these taps are even in number and form an orthogonal low-pass filter."""
    if len(low) < 2 or len(low) % 2:
        return False
    return bool(np.abs(_orthogonality_errors(low)).max() < _ACCEPTED_ERROR)


def _orthogonality_errors(low: Array) -> Array:
    """The residuals of the conditions on a low-pass filter h, which are zero for exact taps.

    The conditions are that sum_m h[m] h[m + 2k] is 1 for k = 0 and 0 for every k > 0, and lastly
    that the high-pass taps sum to zero.
    """
    products = np.correlate(low, low, "full")[len(low) - 1 :: 2]
    products[0] -= 1
    return np.append(products, low[::2].sum() - low[1::2].sum())


def _refine_taps(low: Array) -> tuple[float, ...]:
    """Solve the orthogonality conditions by Levenberg-Marquardt steps from the given taps.

    Tabulated taps miss the conditions by about 1e-11, and those of dmey by 2e-3. Without this
    refinement the inverse transforms would not be exact.
    """
    width = len(low)
    for _ in range(_MAX_REFINEMENTS):
        errors = _orthogonality_errors(low)
        if np.abs(errors).max() < _REFINED_ERROR:
            break
        padded = np.pad(low, width)
        product_gradients = [
            padded[width + lag : 2 * width + lag] + padded[width - lag : 2 * width - lag]
            for lag in range(0, width, 2)
        ]
        jacobian = np.array([*product_gradients, (-1.0) ** np.arange(width)])
        damping = np.eye(len(errors)) * max(float(errors @ errors), _MIN_DAMPING)
        low = low - jacobian.T @ np.linalg.solve(jacobian @ jacobian.T + damping, errors)
    return tuple(low.tolist())
