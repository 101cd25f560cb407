"""The estimator of a decomposition."""

from dataclasses import dataclass
from typing import Any

from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.series import Series, as_series
from bayeswave.core.storage import storable
from bayeswave.core.typing import SeriesLike
from bayeswave.decomposition.bayes import fit_bayes, job_of
from bayeswave.decomposition.fit import DecompositionFit
from bayeswave.decomposition.settings import DecompositionSettings
from bayeswave.decomposition.threshold import fit_threshold

_MIN_ROWS = 16


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class Decomposition(DecompositionSettings):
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

    def fit(
        self,
        y: SeriesLike,
        *,
        model: Any = None,
        seed: Seed = None,
        draws: int = 500,
        tune: int = 100,
        chains: int = 2,
        cores: int = 1,
        engine: str = "pymc",
        progress: bool | None = None,
    ) -> DecompositionFit:
        """Decompose `y`, one series of at least 16 values.

        Parameters
        ----------
        y
            The series.
        model
            A ``pm.Model`` from `build`, on the same data, with your edits. It is sampled in place
            of the estimator's own.
        seed, draws, tune, chains, cores, engine, progress
            See the conventions in the manual.
        """
        sampling = Sampling.of(seed, draws, tune, chains, cores, engine, progress)
        if self.method == "threshold" and model is None:
            return fit_threshold(self, self._read(y), sampling)
        self._require_bayes("model")
        return fit_bayes(self, self._read(y), sampling, model)

    def build(self, y: SeriesLike) -> Any:
        """The ``pm.Model`` for these data, unsampled. Edit it, and give it to `fit`.

        It takes the data arguments of `fit`. It is one member of the shrinkage of what the
        polynomial leaves, after any logarithm.

        Returns
        -------
        pymc.Model

        Examples
        --------
        >>> y, truth = bw.simulate.trend_and_season(64, seed=0)
        >>> bw.Decomposition(shifts=1).build(y)["noise_variance"]
        noise_variance
        """
        self._require_bayes("build")
        return job_of(self, self._read(y)).model()

    def _read(self, y: SeriesLike) -> Series:
        series = as_series(y, "y", single=True)
        series.require_rows(_MIN_ROWS, "a decomposition")
        series.require_squarable()
        self._warn_of_unused({} if self.noise != "white" else {"noise_drift": "with white noise"})
        return series
