"""The estimator of a local spectrum."""

from dataclasses import dataclass
from typing import Any

from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.storage import storable
from bayeswave.core.typing import SeriesLike
from bayeswave.local_spectrum.bayes import build_model, fit_bayes
from bayeswave.local_spectrum.fit import SpectrumFit
from bayeswave.local_spectrum.periodogram import fit_periodogram
from bayeswave.local_spectrum.settings import SpectrumSettings
from bayeswave.time.series import Series, as_series

# A series with fewer rows than this is refused.
_MIN_ROWS = 16


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class LocalSpectrum(SpectrumSettings):
    """The locally stationary wavelet spectrum of one channel or many.

    Parameters
    ----------
    method
        ``"bayes"``, or ``"periodogram"`` for the smoothed, corrected periodogram.
    wavelet
        By default ``bayes`` takes the best of Haar, sym4 and sym8, and ``periodogram`` Haar.
    levels
        By default ``periodogram`` uses every level, and ``bayes`` up to 8.
    smoothing
        (``periodogram``) The half-width of the running mean. By default it is the square root of
        the series' length.
    align
        (``periodogram``) Whether to centre each level in time. Otherwise its coefficients look
        forward, as in the R package wavethresh.
    priors
        (``bayes``) Numbers for `scale`, `log_sd`, `coherence_sd`, `roughness` and
        `level_correlation`; or a PyMC distribution for any variable of the model.

    References
    ----------
    Nason, G. P., von Sachs, R. and Kroisandt, G. (2000). Wavelet processes and adaptive estimation
    of the evolutionary wavelet spectrum. Journal of the Royal Statistical Society B 62, 271-292.

    Park, T., Eckley, I. A. and Ombao, H. C. (2014). Estimating time-evolving partial coherence
    between signals via multivariate locally stationary wavelet processes. IEEE Transactions on
    Signal Processing 62, 5240-5250.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(500, 2))
    >>> bw.LocalSpectrum(method="periodogram").fit(x).coherence().estimate.shape
    (8, 500, 2, 2)
    """

    def fit(
        self,
        x: SeriesLike,
        *,
        model: Any = None,
        seed: Seed = None,
        draws: int = 600,
        tune: int = 100,
        chains: int = 2,
        cores: int | None = None,
        engine: str = "direct",
        progress: bool | None = None,
    ) -> SpectrumFit:
        """Estimate the spectrum of `x`, over (time, channel).

        Parameters
        ----------
        x
            One series or several. It may have gaps with ``bayes``.
        model
        seed, draws, tune, chains, cores, engine, progress

        Returns
        -------
        SpectrumFit
            With `spectrum`, `coherence` and `covariance`.
        """
        sampling = Sampling.of(seed, draws, tune, chains, cores, engine, progress)
        if self.method != "bayes" and model is None:
            return fit_periodogram(self, self._read(x), sampling)
        self._require_bayes("model")
        return fit_bayes(self, self._read(x), sampling, model)

    def build(self, x: SeriesLike) -> Any:
        """Build the unsampled ``pm.Model`` for these data, which you can edit and give to `fit`.

        Parameters
        ----------
        x
            As for `fit`.

        Returns
        -------
        pymc.Model

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=(128, 2))
        >>> bw.LocalSpectrum().build(x).free_RVs
        [roughness, level_correlation, terms]
        """
        self._require_bayes("build")
        return build_model(self, self._read(x))

    def _read(self, x: SeriesLike) -> Series:
        series = as_series(x, "x")
        series.require_rows(_MIN_ROWS, "a spectrum")
        series.require_squarable()
        self._warn_of_unused(
            {"coherence_sd": "with one channel"} if len(series.channels) == 1 else {}
        )
        return series
