"""One-step prediction of a locally stationary wavelet process (Wilson's thesis, section 4.2).

A Haar spectrum implies a local autocovariance. The Yule-Walker equations of that autocovariance
give the best linear predictor of each row from the few rows before it. This module also estimates
the spectrum from a series with gaps. The numbers of equations and algorithms refer to the thesis.
"""

import numpy as np

from bayeswave.core.limits import check_memory
from bayeswave.core.typing import Array
from bayeswave.spectra import periodogram
from bayeswave.spectra.theory import autocorrelations_at
from bayeswave.time.series import interpolate
from bayeswave.wavelets.filters import get_wavelet

_HAAR = get_wavelet("haar")
# The ridge of the prediction equations, as a share of the variance less the lag-one covariance.
_RIDGE_SHARE = 0.02
# If gaps would leave less than this share of a level's coefficients, its input is interpolated.
_MIN_OBSERVED_SHARE = 0.3
# The mean squared difference of a standardised series whose lag-one correlation is 0.95.
_PERSISTENT_SQUARED_STEP = 0.1
# A local predictor can be explosive, so forecasts are clipped at this multiple of the maximum |x|.
_FORECAST_LIMIT = 3


def is_persistent(x: Array) -> Array:
    """Mark the highly persistent channels among standardised values over (time, channel).

    Their lag-one correlation is above 0.95, so the drift of their level would swamp the spectrum.
    """
    return np.mean(np.diff(interpolate(x), axis=0) ** 2, axis=0) < _PERSISTENT_SQUARED_STEP


def spectrum_despite_gaps(
    x: Array, levels: int | None = None, smoothing: int | None = None
) -> Array:
    """Estimate the Haar spectrum of values over (time, channel) with NaN (step 1 of Algorithm 2).

    The periodogram is smoothed with the half-width `smoothing`, corrected and repaired. The result
    is over (level, time, channel, channel).
    """
    rows, channels = x.shape
    levels = levels or max(1, rows.bit_length() - 3)  # the longest filter fits at least four times
    check_memory(
        4 * levels * x.size * channels, f"A spectrum of {channels} channels", "Use method='bayes'"
    )
    details = _interpolated_haar_details(x, levels)
    half_width = periodogram.default_smoothing(rows) if smoothing is None else smoothing
    smoothed = periodogram.smooth(periodogram.raw_periodogram(details), half_width)
    return periodogram.nearest_positive_definite(periodogram.correct_leakage(smoothed, _HAAR))


def _interpolated_haar_details(x: Array, levels: int) -> Array:
    """The centred, undecimated Haar details of a series with gaps, over (level, time, channel).

    A detail whose filter covers a gap or an end is interpolated from the others of its level. If a
    level would have few others, the smooth from which it is computed is interpolated first.
    """
    rows, channels = x.shape
    details = np.zeros((levels, rows, channels))
    for channel, smooth in enumerate(x.T):
        for j in range(levels):
            step = 2**j
            if np.mean(~np.isnan(smooth[step:] + smooth[:-step])) < _MIN_OBSERVED_SHARE:
                smooth = interpolate(smooth)
            padding = (step // 2, step - step // 2)
            padded = np.pad(smooth, padding, constant_values=np.nan) / np.sqrt(2)
            earlier, later = padded[:rows], padded[step:]
            smooth = earlier + later
            details[j, :, channel] = interpolate(earlier - later)
    return details


def local_yule_walker(
    spectrum: Array, rows: Array, order: int, form: str = "midpoint"
) -> tuple[Array, Array]:
    """Solve the local Yule-Walker equations at each of `rows` (equation 4.2.3).

    Parameters
    ----------
    spectrum
        A Haar spectrum over (level, time, channel, channel).
    order
        The number of earlier rows from which each row is predicted.
    form
        ``"midpoint"`` evaluates each covariance halfway between its two times, as the thesis does,
        and adds a small ridge. ``"own"`` reproduces the R code: it evaluates each equation at its
        own time, and uses only the levels whose filters fit in the rows so far.

    Returns
    -------
    weights
        The weights over (row, order * channel, channel), with the latest earlier row first.
    error_covariance
        The covariance of the prediction error, over (row, channel, channel).
    """
    channels = spectrum.shape[2]
    joint = _joint_covariance(spectrum, rows, order, form)
    present = joint[:, :channels, :channels]
    past = joint[:, channels:, channels:]
    cross = joint[:, :channels, channels:].swapaxes(1, 2)
    if form == "midpoint":
        # The ridge is scaled by half the variance of a one-step change. A share of the variance
        # itself would swamp the innovations of a persistent series.
        semivariance = np.einsum("rpp->rp", present - cross[:, :channels])
        ridge = (
            _RIDGE_SHARE * np.abs(semivariance).mean(axis=1, keepdims=True)
            + periodogram.MIN_EIGENVALUE
        )
        # Covariances taken at different times need not form a positive definite matrix.
        values, vectors = np.linalg.eigh(past)
        past = (vectors * (np.abs(values) + ridge)[:, None]) @ vectors.swapaxes(1, 2)
    weights = np.linalg.solve(past, cross)
    return weights, present - cross.swapaxes(1, 2) @ weights


def _joint_covariance(spectrum: Array, rows: Array, order: int, form: str) -> Array:
    """The covariance matrix of (x[t], x[t - 1], ..., x[t - order]), for each t among the `rows`.

    Block (m, k) is sum_j S_j(t - d) Psi_j(k - m). The delay d is (m + k) // 2 in the "midpoint"
    form, and m otherwise.
    """
    levels, length, channels = spectrum.shape[:3]
    m, k = np.indices((order + 1, order + 1))
    delay = (m + k) // 2 if form == "midpoint" else m
    psi = autocorrelations_at(_HAAR, levels, (k - m).ravel()).reshape(levels, *delay.shape)
    check_memory(
        3 * len(rows) * (delay.size * channels**2), "The prediction equations", "Lower memory"
    )
    blocks = np.zeros((len(rows), *delay.shape, channels, channels))
    for j in range(levels):
        times = np.clip(rows[:, None, None] - delay, 0, length - 1)
        level_psi = psi[j]
        if form != "midpoint":
            filter_fits = 2 ** (j + 1) <= np.maximum(rows, 2)
            level_psi = filter_fits[:, None, None] * level_psi
        blocks += spectrum[j, times] * level_psi[..., None, None]
    size = (order + 1) * channels
    return blocks.swapaxes(2, 3).reshape(len(rows), size, size)


def fill_forward(x: Array, spectrum: Array, order: int, form: str = "midpoint") -> Array:
    """Replace each NaN of (time, channel) by its one-step forecast, in order (equation 4.2.4).

    Later forecasts use the earlier ones. The values before the first row are taken to be zero.
    """
    gap_rows = np.flatnonzero(np.isnan(x).any(axis=1))
    padded = np.pad(x, ((order, 0), (0, 0)))
    limit = _FORECAST_LIMIT * np.nanmax(np.abs(x))
    weights_by_row, _ = local_yule_walker(spectrum, gap_rows, order, form)
    for t, weights in zip(gap_rows, weights_by_row, strict=True):
        latest_first = padded[t : t + order][::-1].ravel()
        forecast = (latest_first @ weights).clip(-limit, limit)
        padded[t + order] = np.where(np.isnan(x[t]), forecast, x[t])
    return padded[order:]
