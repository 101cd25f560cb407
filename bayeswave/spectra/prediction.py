"""The local Yule-Walker predictor (Wilson's thesis, section 4.2), and spectra for it to use."""

import numpy as np

from bayeswave.core.limits import check_memory
from bayeswave.core.typing import Array
from bayeswave.spectra import periodogram
from bayeswave.spectra.theory import autocorrelations_at
from bayeswave.time.series import interpolate
from bayeswave.wavelets.filters import get_wavelet

_HAAR = get_wavelet("haar")
_RIDGE = 0.02
_LEAST_SHARE = 0.3
#: The mean squared step of a standardised series whose lag-one correlation is 0.95.
_WANDERING = 0.1


def wanders(x: Array) -> Array:
    """Which standardised channels drift so far that their level would swamp the spectrum."""
    return np.mean(np.diff(interpolate(x), axis=0) ** 2, axis=0) < _WANDERING


def spectrum_despite_gaps(
    x: Array, levels: int | None = None, smoothing: int | None = None
) -> Array:
    """The repaired Haar spectrum of (time, channel) with NaN (step 1 of Algorithm 2).

    Coefficients that touch a gap are interpolated within their level. Once a level would have few
    left, the recursion goes on from the interpolated smooth. The ends count as gaps.
    """
    rows, channels = x.shape
    levels = levels or max(1, rows.bit_length() - 3)
    check_memory(
        4 * levels * x.size * channels, f"A spectrum of {channels} channels", "Use method='bayes'"
    )
    details = np.zeros((levels, rows, channels))
    for p, smooth in enumerate(x.T):
        for j in range(levels):
            before, after = 2**j // 2, 2**j - 2**j // 2
            if np.mean(~np.isnan(smooth[2**j :] + smooth[: -(2**j)])) < _LEAST_SHARE:
                smooth = interpolate(smooth)
            wide = np.pad(smooth, (before, after), constant_values=np.nan) / np.sqrt(2)
            early, late = wide[:rows], wide[2**j :]
            smooth, details[j, :, p] = early + late, interpolate(early - late)
    half = periodogram.default_smoothing(rows) if smoothing is None else smoothing
    smoothed = periodogram.smooth(periodogram.raw_periodogram(details), half)
    return periodogram.repair(periodogram.correct(smoothed, _HAAR))


def predictors(
    spectrum: Array, rows: Array, order: int, form: str = "midpoint"
) -> tuple[Array, Array]:
    """For each row: weights over (order * channel, channel) on the rows before it, latest first,
    and the prediction error's covariance (equation 4.2.3).

    ``"midpoint"`` takes each covariance halfway between its two times, as the thesis does, with a
    small ridge. ``"own"`` is R's form: each equation's own time, and only the levels that fit in
    the rows so far.
    """
    levels, length, channels = spectrum.shape[:3]
    m, k = np.ogrid[: order + 1, : order + 1]
    back = (m + k) // 2 if form == "midpoint" else m + 0 * k
    psi = autocorrelations_at(_HAAR, levels, (k - m).ravel()).reshape(levels, *back.shape)
    check_memory(
        3 * len(rows) * (back.size * channels**2), "The prediction equations", "Lower memory"
    )
    joint = np.zeros((len(rows), *back.shape, channels, channels))
    for j in range(levels):
        used = 1.0 if form == "midpoint" else (2 ** (j + 1) <= np.maximum(rows, 2))[:, None, None]
        joint += (
            spectrum[j, np.clip(rows[:, None, None] - back, 0, length - 1)]
            * (used * psi[j])[..., None, None]
        )
    joint = joint.swapaxes(2, 3).reshape(len(rows), *2 * [(order + 1) * channels])
    past, link = joint[:, channels:, channels:], joint[:, :channels, channels:].swapaxes(1, 2)
    if form == "midpoint":
        # The ridge is a share of the one-step change, so it does not swamp a persistent series.
        change = np.einsum("rpp->rp", joint[:, :channels, :channels] - link[:, :channels])
        values, vectors = np.linalg.eigh(past)
        least = _RIDGE * np.abs(change).mean(axis=1, keepdims=True) + periodogram.FLOOR
        past = vectors * (np.abs(values) + least)[:, None] @ vectors.swapaxes(1, 2)
    weights = np.linalg.solve(past, link)
    return weights, joint[:, :channels, :channels] - link.swapaxes(1, 2) @ weights


def fill_forward(x: Array, spectrum: Array, order: int, form: str = "midpoint") -> Array:
    """Replace each gap by its one-step forecast, in order (equation 4.2.4). Zeros come before."""
    rows, out = np.flatnonzero(np.isnan(x).any(axis=1)), np.pad(x, ((order, 0), (0, 0)))
    limit = 3 * np.nanmax(np.abs(x))  # a local predictor can be explosive
    for t, weights in zip(rows, predictors(spectrum, rows, order, form)[0], strict=True):
        forecast = (out[t : t + order][::-1].ravel() @ weights).clip(-limit, limit)
        out[t + order] = np.where(np.isnan(x[t]), forecast, x[t])
    return out[order:]
