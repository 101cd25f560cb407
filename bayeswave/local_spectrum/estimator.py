"""The settings of a local spectrum."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from bayeswave.core import checks
from bayeswave.core.fit import Estimator
from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.series import as_series
from bayeswave.core.storage import storable
from bayeswave.core.typing import SeriesLike
from bayeswave.local_spectrum.bayes import fit_bayes
from bayeswave.local_spectrum.fit import SpectrumFit
from bayeswave.local_spectrum.model import PRIORS
from bayeswave.local_spectrum.periodogram import fit_periodogram
from bayeswave.wavelets.filters import WaveletLike, get_wavelet

_METHODS = {"bayes": fit_bayes, "periodogram": fit_periodogram}
_MIN_ROWS = 16


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class LocalSpectrum(Estimator):
    """The locally stationary wavelet spectrum of one channel or many.

    Parameters
    ----------
    method
        ``"bayes"``, or ``"periodogram"`` for the smoothed, corrected periodogram.
    wavelet
        By default Haar. For a series too smooth for Haar's spectrum, ``bayes`` takes sym4.
    levels
        By default ``periodogram`` uses every level, and ``bayes`` up to 8.
    smoothing, align
        (``periodogram``) The running mean's half-width, by default the square root of the length;
        and whether to centre each level in time, instead of using wavethresh's phase.
    priors
        (``bayes``) Any of `scale`, `log_sd`, `coherence_sd`, `roughness` and `level_correlation`.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(500, 2))
    >>> bw.LocalSpectrum(method="periodogram").fit(x).coherence().estimate.shape
    (8, 500, 2, 2)
    """

    wavelet: WaveletLike | None = None
    levels: int | None = None
    smoothing: int | None = None
    align: bool = False
    priors: Mapping[str, float] | None = None

    _USED_BY: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "priors": ("bayes",),
        **dict.fromkeys(["smoothing", "align"], ("periodogram",)),
    }

    def __post_init__(self) -> None:
        checks.check_choice("method", self.method, _METHODS)
        checks.check_count("levels", self.levels, optional=True)
        checks.check_count("smoothing", self.smoothing, 0, optional=True)
        checks.check_flag("align", self.align)
        self._keep("priors", checks.as_priors(self.priors, PRIORS, signed=["level_correlation"]))
        tie = (self.priors or {}).get("level_correlation", 0)
        checks.check_number("priors['level_correlation']", tie, at_least=0, below=1)
        self._keep("wavelet", None if self.wavelet is None else get_wavelet(self.wavelet).spec)

    def fit(
        self,
        x: SeriesLike,
        *,
        seed: Seed = None,
        draws: int = 900,
        tune: int = 100,
        chains: int = 2,
        cores: int = 1,
        engine: str = "pymc",
        progress: bool | None = None,
    ) -> SpectrumFit:
        """Estimate the spectrum of `x`, over (time, channel)."""
        sampling = Sampling.of(seed, draws, tune, chains, cores, engine, progress)
        series = as_series(x, "x")
        series.require_rows(_MIN_ROWS, "a spectrum")
        series.require_squarable()
        self._warn_of_unused(
            {"coherence_sd": "with one channel"} if len(series.channels) == 1 else {}
        )
        return _METHODS[self.method](self, series, sampling)
