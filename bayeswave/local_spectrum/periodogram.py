"""The `periodogram` method: the classical estimate of the spectrum, which has no intervals.

The raw wavelet periodogram is smoothed by a running mean, and corrected for leakage between levels.
Each matrix is then repaired, by raising its eigenvalues to a small positive floor.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import xarray as xr

from bayeswave.core.checks import check_choice
from bayeswave.core.results import KeepDraws, result, time_coordinate
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.local_spectrum.fit import SpectrumFit, check_size
from bayeswave.local_spectrum.settings import SpectrumSettings
from bayeswave.spectra import periodogram as steps
from bayeswave.time.series import Series
from bayeswave.wavelets.filters import get_wavelet
from bayeswave.wavelets.layout import choose_levels

_STAGES = ("raw", "smoothed", "corrected")


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PeriodogramSpectrumFit(SpectrumFit):
    """A `LocalSpectrum` fitted by `periodogram`.

    Attributes
    ----------
    smoothing
        The half-width of the periodogram's running mean, in rows.
    """

    smoothing: int

    def periodogram(self, stage: str = "corrected") -> xr.Dataset:
        """The wavelet periodogram, before its matrices are made positive definite.

        Parameters
        ----------
        stage
            ``"raw"``, ``"smoothed"`` or ``"corrected"``.

        Returns
        -------
        xarray.Dataset
            `estimate`, over (level, time, channel, channel2).
        """
        check_choice("stage", stage, _STAGES)
        values = self._stage(stage) * self.scales * self.scales[:, None]
        return self._by_level(lambda _: values, prob=0.9, keep_draws=False)

    def _stage(self, stage: str) -> Array:
        """The standardised periodogram at one stage, over (level, time, channel, channel)."""
        wavelet = get_wavelet(self.wavelet)
        values = self.x.standardised()
        details = steps.unit_norm_details(values, wavelet, self.levels, self.estimator.align)
        periodogram = steps.raw_periodogram(details)
        if stage != "raw":
            periodogram = steps.smooth(periodogram, self.smoothing)
        if stage == "corrected":
            periodogram = steps.correct_leakage(periodogram, wavelet)
        return periodogram

    @cached_property
    def _spectrum(self) -> Array:
        """The standardised spectrum: the corrected periodogram, made positive definite."""
        return steps.nearest_positive_definite(self._stage("corrected"))

    def _point_estimate(self) -> Array:
        return self._spectrum

    def _answer(
        self,
        function: Callable[[Array], Array],
        dim: str,
        coords: dict[str, Any],
        prob: float,
        keep_draws: KeepDraws,
    ) -> xr.Dataset:
        coords = coords | {"time": time_coordinate(self.x.index)} | self._channel_coordinates()
        return result(
            [dim, "time", "channel", "channel2"], coords, function(self._spectrum), prob=prob
        )

    def _method_facts(self) -> dict[str, Any]:
        return {"smoothed over": f"{2 * self.smoothing + 1} rows"}


def fit_periodogram(estimator: SpectrumSettings, x: Series, sampling: Sampling) -> SpectrumFit:
    """Choose the levels and the smoothing. The periodogram is computed when an answer needs it."""
    x.require_complete()
    wavelet = get_wavelet(estimator.wavelet or "haar")
    levels = choose_levels(estimator.levels or len(x).bit_length() - 1, wavelet, x)
    check_size(x, levels)
    smoothing = (
        steps.default_smoothing(len(x)) if estimator.smoothing is None else estimator.smoothing
    )
    return PeriodogramSpectrumFit(
        estimator=estimator,
        sampling=sampling,
        x=x,
        wavelet=wavelet.spec,
        levels=levels,
        scales=x.spread,
        smoothing=min(smoothing, len(x)),
    )
