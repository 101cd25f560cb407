"""The paper's method: threshold the coefficients, then split them at the scalogram's trough."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.decomposition.features import prepare, read
from bayeswave.decomposition.fit import DecompositionFit, energies
from bayeswave.decomposition.periods import given_periods
from bayeswave.decomposition.settings import DecompositionSettings, padding_of
from bayeswave.decomposition.splitting import padded, pyramid
from bayeswave.seasonality.spectral_lines import SpectralLines
from bayeswave.shrinkage.estimator import Shrinkage
from bayeswave.shrinkage.point import cross_validate
from bayeswave.time.series import Series
from bayeswave.wavelets.filters import get_wavelet
from bayeswave.wavelets.thresholds import cut, robust_sd, sure_threshold, universal_threshold

# The two estimates of a white noise's sd seldom differ by this factor.
_FILLED = 1.5


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ThresholdDecompositionFit(DecompositionFit):
    """A `Decomposition` fitted by `threshold`."""

    threshold: float
    kept: list[Array]

    def _pyramids(self) -> Iterator[tuple[list[Array], int]]:
        yield self.kept, 0

    def _method_facts(self) -> dict[str, Any]:
        return {"wavelet": self.estimator.wavelet, "threshold": self.threshold}


def fit_threshold(
    estimator: DecompositionSettings, y: Series, sampling: Sampling
) -> DecompositionFit:
    """Section 4 of the paper, from the logarithm to the choice of the split."""
    y.require_complete()
    periods = given_periods(estimator, y)
    values, degree, polynomial = prepare(y, estimator.log, estimator.trend_degree)
    wavelet, rest = get_wavelet(estimator.wavelet), values - polynomial
    *details, smooth = pyramid(padded(rest[None], padding_of(estimator)), wavelet)
    # Padding is not data: the noise and the threshold come from the coefficients of real rows.
    real = [level[0, level.shape[1] - (len(y) >> j) :] for j, level in enumerate(details, 1)]
    sd, threshold = _noise_sd(real[0], rest), estimator.threshold
    if threshold == "cv":
        settings = Shrinkage(method="cv", rule=estimator.rule, noise_sd=sd or None)
        threshold = cross_validate(rest, settings, wavelet, max(1, len(details) - 4))
    elif isinstance(threshold, str):
        choose = sure_threshold if threshold == "sure" else universal_threshold
        threshold = sd * choose(np.concatenate(real) / sd) if sd > 0 else 0.0
    kept = [*(cut(level, threshold, estimator.rule) for level in details), smooth]
    energy = energies(iter([(kept, 0)]), len(y), padding_of(estimator))[0]
    # A low threshold lets through noise, whose energy doubles with each finer level.
    survivors = np.array([level.shape[1] for level in details]) * min(
        1, len(y) / (2 * details[0].size)
    )
    ratio = threshold / sd if sd > 0 else np.inf
    leak = survivors * sd**2 * special.chdtrc(3, ratio**2) * (estimator.rule == "hard")
    return ThresholdDecompositionFit(
        estimator=estimator,
        sampling=sampling,
        y=y,
        degree=degree,
        polynomial=polynomial,
        reading=read(estimator, y, np.maximum(energy - leak, 0), sd, periods),
        threshold=float(threshold),
        kept=kept,
    )


def _noise_sd(finest: Array, values: Array) -> float:
    """The paper's, from the finest level, unless a season fills that level.

    A season fills few of that level's frequencies, so the spectrum between them shows the noise.
    """
    sd, lines = robust_sd(finest), SpectralLines(values)
    between = float(np.sqrt(np.mean([lines.background(f) for f in (0.3, 0.375, 0.45)])))
    return between if sd > _FILLED * between else sd
