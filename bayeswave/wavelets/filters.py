"""Orthogonal wavelet filters, by name or by taps."""

import re
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import numpy as np

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array

#: A name, or the taps of an orthogonal low-pass filter.
WaveletLike: TypeAlias = Any


@dataclass(frozen=True)
class Wavelet:
    """A pair of unit-norm quadrature mirror filters."""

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
        """How many earlier rows an undecimated coefficient of this level depends on."""
        return (2**level - 1) * (self.width - 1)

    def depth(self, rows: int) -> int:
        """The deepest level whose filter fits in `rows`, and at least 1."""
        return max(1, ((rows - 1) // (self.width - 1) + 1).bit_length() - 1)


def get_wavelet(wavelet: WaveletLike) -> Wavelet:
    """Look up a PyWavelets or waveslim name, or check a sequence of low-pass taps."""
    if isinstance(wavelet, Wavelet):
        return wavelet
    if isinstance(wavelet, str):
        return _named(wavelet.strip().lower())
    try:
        taps = tuple(float(tap) for tap in list(getattr(wavelet, "rec_lo", None) or wavelet))
    except (TypeError, ValueError):
        raise InputError(
            f"wavelet must be a name such as 'haar' or 'sym8', or filter taps, not {wavelet!r}."
        ) from None
    if len(taps) < 2 or len(taps) % 2 or not np.abs(_defects(np.array(taps))).max() < 1e-6:
        raise InputError(
            "The wavelet's taps are not an orthogonal low-pass filter. Give an even number of "
            "taps with unit norm that sum to the square root of 2, or a name such as 'sym8'."
        )
    return Wavelet(taps, _polish(np.array(taps)))


@lru_cache
def _named(name: str) -> Wavelet:
    import pywt

    source, order = name, 1
    if (match := re.fullmatch(r"(d|la)(\d*[02468])", name)) is not None:
        family, order = ("db", 1) if match[1] == "d" else ("sym", -1)
        source = f"{family}{int(match[2]) // 2}"
    known = source in pywt.wavelist(kind="discrete")
    if not known or not pywt.Wavelet(source).orthogonal:
        raise InputError(
            f"wavelet={name!r} is {'not orthogonal' if known else 'unknown'}. Use haar, db1 to "
            "db38, sym2 to sym20, coif1 to coif17, dmey, or names that count taps: d4, la8, ..."
        )
    return Wavelet(name, _polish(np.array(pywt.Wavelet(source).rec_lo[::order])))


def _defects(low: Array) -> Array:
    """How far taps are from orthonormal even shifts and from a zero-sum high-pass filter."""
    products = np.correlate(low, low, "full")[len(low) - 1 :: 2]
    products[0] -= 1
    return np.append(products, low[::2].sum() - low[1::2].sum())


def _polish(low: Array) -> tuple[float, ...]:
    """Remove the rounding of tabulated taps (1e-11; 2e-3 for dmey), so that inverses are exact."""
    width = len(low)
    for _ in range(200):
        defects = _defects(low)
        if np.abs(defects).max() < 1e-15:
            break
        padded = np.pad(low, width)
        slopes = [
            padded[width + lag : 2 * width + lag] + padded[width - lag : 2 * width - lag]
            for lag in range(0, width, 2)
        ]
        jacobian = np.array([*slopes, (-1.0) ** np.arange(width)])
        damping = np.eye(len(defects)) * max(float(defects @ defects), 1e-15)
        low = low - jacobian.T @ np.linalg.solve(jacobian @ jacobian.T + damping, defects)
    return tuple(low.tolist())
