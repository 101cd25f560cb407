"""The `mvlsw` method: Algorithm 2 of the thesis."""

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
from bayeswave.spectra.prediction import fill_forward, spectrum_despite_gaps, wanders
from bayeswave.time.series import Series

_ORDER = 2


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SpectralImputerFit(ImputerFit):
    """An `Imputer` fitted by `mvlsw`."""

    baseline: Baseline
    gap_values: Array

    def _in_units(self, gaps: Array) -> Array:
        return self._about(self.baseline, self.gap_values[None], gaps)

    def _method_facts(self) -> dict[str, Any]:
        return {"memory": self.estimator.memory or _ORDER, "iterations": self.estimator.iterations}


def one_pass(
    x: Array, spectrum: Array, order: int, backcast: bool, form: str = "midpoint"
) -> Array:
    """Steps 2 to 4: forecast, backcast independently, and average."""
    forward = fill_forward(x, spectrum, order, form)
    if not backcast:
        return forward
    return (forward + fill_forward(x[::-1], spectrum[:, ::-1], order, form)[::-1]) / 2


def fit_mvlsw(estimator: ImputerSettings, x: Series, sampling: Sampling) -> ImputerFit:
    """Each later iteration takes its spectrum from the series as last filled."""
    baseline = fit_baseline(x, estimator.period)
    rest = x.with_values(baseline.remove(x))
    # A wandering level is smoothed out first, as in the thesis.
    level = gaussian_filter1d(rest.interpolated(), 3.0, axis=0, mode="nearest") * wanders(
        rest.values
    )
    values = filled = rest.values - level
    for _ in range(estimator.iterations if np.isnan(values).any() else 0):
        spectrum = spectrum_despite_gaps(filled, smoothing=estimator.smoothing)
        filled = one_pass(values, spectrum, estimator.memory or _ORDER, estimator.backcast)
    return SpectralImputerFit(
        estimator=estimator,
        sampling=sampling,
        x=x,
        baseline=baseline,
        gap_values=(filled + level)[np.isnan(values)],
    )
