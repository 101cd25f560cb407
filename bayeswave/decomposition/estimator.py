"""The settings of a decomposition."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayeswave.core import checks
from bayeswave.core.fit import Estimator
from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.series import as_series
from bayeswave.core.storage import storable
from bayeswave.core.typing import SeriesLike
from bayeswave.decomposition.bayes import denoiser, fit_bayes
from bayeswave.decomposition.fit import DecompositionFit
from bayeswave.decomposition.preparation import padding_of
from bayeswave.decomposition.splitting import PADDINGS, SPLIT_RULES
from bayeswave.decomposition.threshold import THRESHOLDS, fit_threshold
from bayeswave.wavelets.filters import WaveletLike, get_wavelet

_METHODS = {"bayes": fit_bayes, "threshold": fit_threshold}
_MIN_ROWS = 16


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class Decomposition(Estimator):
    """Split a series into trend, season and noise, at the trough of its scalogram.

    Parameters
    ----------
    method
        ``"bayes"``, or ``"threshold"`` for the method of Arino, Morettin and Vidakovic.
    log
        Work on logarithms. The components are still on the original scale.
    trend_degree
        The degree of the polynomial taken out first. By default 0, 1 or 2, as the data call for.
    wavelet
        The wavelet of the scalogram and the split.
    padding
        How the length becomes a power of two: ``"zero"`` (the default of ``threshold``) or
        ``"reflect"`` (that of ``bayes``).
    peaks, split
        The levels of the scalogram's peaks, and the level shared between trend and season; 1 is
        the finest. By default both are found. ``split=0`` means no season.
    split_rule
        ``"additive"``, or ``"energy"``, which leaves a remainder in the noise.
    threshold, rule
        (``threshold``) A number on the working scale, or ``"sure"``, ``"universal"`` or ``"cv"``;
        and ``"hard"`` or ``"soft"``.
    noise, shifts, priors
        (``bayes``) As for `Shrinkage`.

    Examples
    --------
    >>> y, truth = bw.simulate.trend_and_season(seed=0)
    >>> parts = bw.Decomposition(method="threshold").fit(y).components().estimate
    >>> bool(np.allclose(parts.sum("component"), y))
    True
    """

    log: bool = False
    trend_degree: int | None = None
    wavelet: WaveletLike = "db8"
    padding: str | None = None
    peaks: tuple[int, ...] | None = None
    split: int | None = None
    split_rule: str = "additive"
    threshold: float | str = "sure"
    rule: str = "hard"
    noise: str = "white"
    shifts: int | None = None
    priors: Mapping[str, float] | None = None

    _USED_BY: ClassVar[Mapping[str, tuple[str, ...]]] = {
        **dict.fromkeys(["threshold", "rule"], ("threshold",)),
        **dict.fromkeys(["noise", "shifts", "priors"], ("bayes",)),
    }

    def __post_init__(self) -> None:
        checks.check_choice("method", self.method, _METHODS)
        checks.check_flag("log", self.log)
        checks.check_count("trend_degree", self.trend_degree, 0, optional=True)
        checks.check_count("split", self.split, 0, optional=True)
        checks.check_choice("padding", padding_of(self), PADDINGS)
        checks.check_choice("split_rule", self.split_rule, SPLIT_RULES)
        checks.check_choice("rule", self.rule, ("hard", "soft"))
        if isinstance(self.threshold, str):
            checks.check_choice("threshold", self.threshold, THRESHOLDS)
        else:
            checks.check_number("threshold", self.threshold, at_least=0)
        if self.peaks is not None:
            self._keep("peaks", tuple(dict.fromkeys(np.ravel(self.peaks).tolist())))
            for peak in self.peaks:
                checks.check_count("Each of peaks", peak)
        self._keep("wavelet", get_wavelet(self.wavelet).spec)
        self._keep("priors", denoiser(self).priors)

    def fit(
        self,
        y: SeriesLike,
        *,
        seed: Seed = None,
        draws: int = 500,
        tune: int = 100,
        chains: int = 2,
        cores: int = 1,
        engine: str = "pymc",
        progress: bool | None = None,
    ) -> DecompositionFit:
        """Decompose `y`, one series of at least 16 values."""
        sampling = Sampling.of(seed, draws, tune, chains, cores, engine, progress)
        series = as_series(y, "y", single=True)
        series.require_rows(_MIN_ROWS, "a decomposition")
        series.require_squarable()
        self._warn_of_unused({} if self.noise != "white" else {"noise_drift": "with white noise"})
        return _METHODS[self.method](self, series, sampling)
