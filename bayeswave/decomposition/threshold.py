"""The `threshold` method of Arino, Morettin and Vidakovic (their section 4).

A polynomial trend is subtracted, and the wavelet coefficients of the residuals are thresholded. The
coefficients that remain are split into trend and season at a trough of their scalogram.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.decomposition.features import fit_polynomial, working_values
from bayeswave.decomposition.fit import DecompositionFit
from bayeswave.decomposition.periods import given_periods
from bayeswave.decomposition.scalogram import level_energies, peaks_and_split
from bayeswave.decomposition.settings import DecompositionSettings, padding_of
from bayeswave.decomposition.splitting import (
    ShiftedPyramid,
    pad_to_power_of_two,
    padded_length,
    pyramid,
)
from bayeswave.seasonality.spectral_lines import SpectralLines
from bayeswave.shrinkage.estimator import Shrinkage
from bayeswave.shrinkage.point import cross_validated_threshold
from bayeswave.time.series import Series
from bayeswave.wavelets.filters import WaveletFilters, get_wavelet
from bayeswave.wavelets.thresholds import (
    apply_threshold,
    robust_sd,
    sure_threshold,
    universal_threshold,
)

# For white noise, the two estimates of its sd seldom differ by this factor. A larger ratio means
# that a season has inflated the estimate from the finest level.
_MAX_SD_RATIO = 1.5
# The background spectrum is read at these frequencies, in cycles a row. They lie in the band of the
# finest level, which is 1/4 to 1/2.
_FINEST_LEVEL_FREQUENCIES = (0.3, 0.375, 0.45)
# Cross-validation leaves this many of the coarsest levels out of its transform.
_LEVELS_LEFT_OUT_OF_CV = 4


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ThresholdDecompositionFit(DecompositionFit):
    """A `Decomposition` fitted by `threshold`.

    Attributes
    ----------
    threshold
        The threshold that was applied, after any logarithm.
    kept
        The thresholded coefficients over (1, position): the details of each level from the finest,
        and then the smooth.
    """

    threshold: float
    kept: list[Array]

    def _pyramids(self) -> Iterator[ShiftedPyramid]:
        yield self.kept, 0

    def _method_facts(self) -> dict[str, Any]:
        return {"wavelet": self.estimator.wavelet, "threshold": self.threshold}


def fit_threshold(
    estimator: DecompositionSettings, y: Series, sampling: Sampling
) -> DecompositionFit:
    """Subtract the polynomial, threshold the coefficients, and choose the level of the split."""
    y.require_complete()
    periods = given_periods(estimator, y)
    values = working_values(y, estimator.log)
    polynomial = fit_polynomial(values, estimator.trend_degree)
    detrended = values - polynomial.values
    wavelet = get_wavelet(estimator.wavelet)
    padding = padding_of(estimator)
    *details, smooth = pyramid(pad_to_power_of_two(detrended[None], padding), wavelet)

    data_details = _without_padding(details, len(y))
    noise_sd = _noise_sd(data_details[0], detrended)
    threshold = _choose_threshold(estimator, detrended, data_details, noise_sd, wavelet)
    kept = [*(apply_threshold(level, threshold, estimator.rule) for level in details), smooth]

    (energy,) = level_energies([(kept, 0)], len(y), padding)
    if estimator.rule == "hard" and noise_sd > 0:
        noise_energy = _surviving_noise_energy(details, len(y), threshold, noise_sd)
        energy = np.maximum(energy - noise_energy, 0)
    return ThresholdDecompositionFit(
        estimator=estimator,
        sampling=sampling,
        y=y,
        degree=polynomial.degree,
        polynomial=polynomial.values,
        reading=peaks_and_split(estimator, y, energy, noise_sd, periods),
        threshold=float(threshold),
        kept=kept,
    )


def _without_padding(details: list[Array], rows: int) -> list[Array]:
    """The last rows // 2^j coefficients of each level j, which belong to the data.

    The others belong to the padding, and would distort the noise's sd and the threshold.
    """
    return [level[0, level.shape[1] - (rows >> j) :] for j, level in enumerate(details, 1)]


def _noise_sd(finest_details: Array, values: Array) -> float:
    """The paper's robust sd of the finest details, unless a season has inflated it.

    A season occupies only a few of that level's frequencies. So the background spectrum of the
    `values`, between its lines, gives a second estimate that a season does not inflate.
    """
    from_details = robust_sd(finest_details)
    spectrum = SpectralLines(values)
    background = [spectrum.background(frequency) for frequency in _FINEST_LEVEL_FREQUENCIES]
    from_spectrum = float(np.sqrt(np.mean(background)))
    return from_spectrum if from_details > _MAX_SD_RATIO * from_spectrum else from_details


def _choose_threshold(
    estimator: DecompositionSettings,
    values: Array,
    details: list[Array],
    noise_sd: float,
    wavelet: WaveletFilters,
) -> float:
    """One threshold for all levels: the user's number, or that of the rule that they named."""
    if not isinstance(estimator.threshold, str):
        return estimator.threshold
    if estimator.threshold == "cv":
        settings = Shrinkage(method="cv", rule=estimator.rule, noise_sd=noise_sd or None)
        levels = max(1, len(details) - _LEVELS_LEFT_OUT_OF_CV)
        return cross_validated_threshold(values, settings, wavelet, levels)
    threshold_in_sds = sure_threshold if estimator.threshold == "sure" else universal_threshold
    if noise_sd > 0:
        return noise_sd * threshold_in_sds(np.concatenate(details) / noise_sd)
    return 0.0


def _surviving_noise_energy(
    details: list[Array], rows: int, threshold: float, noise_sd: float
) -> Array:
    """The expected energy of the noise that survives a hard threshold, at each level.

    It doubles with each finer level, so under a low threshold it would look like a peak. For a
    standard normal z, E[z^2; |z| > t] = P(chi-squared with 3 degrees of freedom > t^2).
    """
    data_share = min(1, rows / padded_length(details))
    counts = np.array([level.shape[1] for level in details]) * data_share
    return counts * noise_sd**2 * special.chdtrc(3, (threshold / noise_sd) ** 2)
