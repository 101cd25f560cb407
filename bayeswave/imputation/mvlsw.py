"""The `mvlsw` method: Algorithm 2 of Wilson's thesis.

The series is taken as a multivariate locally stationary wavelet process. Its estimated spectrum
gives local Yule-Walker equations, which predict each missing value from the rows before it and,
with time reversed, from the rows after it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.imputation.fit import ImputerFit
from bayeswave.imputation.settings import ImputerSettings
from bayeswave.seasonality.baseline import Baseline, fit_baseline
from bayeswave.spectra.prediction import fill_forward, is_persistent, spectrum_despite_gaps
from bayeswave.time.series import Series

# The default `memory`: how many rows predict the next.
_DEFAULT_MEMORY = 2
# The sd, in rows, of the Gaussian smoother that estimates a wandering channel's local level.
_LEVEL_BANDWIDTH = 3.0


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SpectralImputerFit(ImputerFit):
    """An `Imputer` fitted by `mvlsw`.

    Attributes
    ----------
    baseline
        Each channel's mean, trend and cycles, and its sd about them.
    gap_values
        Each gap's fill, as a standardised deviation from the baseline.
    """

    baseline: Baseline
    gap_values: Array

    def _gap_fills(self, gaps: Array) -> Array:
        return self._fills_about_baseline(self.baseline, self.gap_values[None], gaps)

    def _method_facts(self) -> dict[str, Any]:
        memory = self.estimator.memory or _DEFAULT_MEMORY
        return {"memory": memory, "iterations": self.estimator.iterations}


def fill_from_spectrum(
    x: Array, spectrum: Array, memory: int, backcast: bool, form: str = "midpoint"
) -> Array:
    """Steps 2 to 4 of the algorithm: forecast the gaps, backcast them independently, and average.

    `form` chooses the times at which covariances are read, as in
    `spectra.prediction.local_yule_walker`.
    """
    forecasts = fill_forward(x, spectrum, memory, form)
    if not backcast:
        return forecasts
    backcasts = fill_forward(x[::-1], spectrum[:, ::-1], memory, form)[::-1]
    return (forecasts + backcasts) / 2


def fit_mvlsw(estimator: ImputerSettings, x: Series, sampling: Sampling) -> ImputerFit:
    """Remove the baselines, and then alternate between estimating the spectrum and filling.

    The first spectrum is estimated with the gaps, and each later one from the last fills.
    """
    baseline = fit_baseline(x, estimator.period)
    deviations = x.with_values(baseline.remove(x))
    # A channel that wanders also has its local level removed, as in the thesis.
    smooth = gaussian_filter1d(deviations.interpolated(), _LEVEL_BANDWIDTH, axis=0, mode="nearest")
    level = np.where(is_persistent(deviations.values), smooth, 0.0)
    residuals = deviations.values - level
    missing = np.isnan(residuals)

    memory = estimator.memory or _DEFAULT_MEMORY
    filled = residuals
    if missing.any():
        for _ in range(estimator.iterations):
            spectrum = spectrum_despite_gaps(filled, smoothing=estimator.smoothing)
            filled = fill_from_spectrum(residuals, spectrum, memory, estimator.backcast)
    return SpectralImputerFit(
        estimator=estimator,
        sampling=sampling,
        x=x,
        baseline=baseline,
        gap_values=(filled + level)[missing],
    )
