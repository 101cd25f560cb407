"""The `Decomposition`, which reads the data and passes them to the chosen method."""

from dataclasses import dataclass
from typing import Any

from bayeswave.additive.chains import LONG_SERIES_ROWS
from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.storage import storable
from bayeswave.core.typing import SeriesLike
from bayeswave.decomposition.bayes import DecompositionPlan
from bayeswave.decomposition.fit import DecompositionFit
from bayeswave.decomposition.settings import DecompositionSettings
from bayeswave.decomposition.threshold import fit_threshold
from bayeswave.inference.long_series import default_draws
from bayeswave.time.series import Series, as_series

# The fewest values that can be decomposed.
_MIN_ROWS = 16


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class Decomposition(DecompositionSettings):
    """Split a series into trend, season and noise.

    With a period, ``bayes`` fits a trend with jumps, seasons of any shape that change slowly, and
    noise with outliers. Without one it splits the signal at the trough of its scalogram.

    Parameters
    ----------
    method
        ``"bayes"``, or ``"threshold"`` for the method of Arino, Morettin and Vidakovic.
    period
        The season's length in rows, whole or not, or several lengths. By default they come from the
        calendar, or else from the data's spectrum. 1 means no period. Giving `peaks`, `split` or
        ``split_rule="energy"`` without a period means the same.
    log
        Work on logarithms. The components are still on the original scale.
    trend_degree
        The degree of the polynomial that is subtracted first. By default it is 0, 1 or 2, chosen by
        the variance that each degree explains.
    wavelet
        The wavelet of the scalogram and the split.
    padding
        How the series is lengthened to a power of two: ``"zero"`` (the default of ``threshold``)
        or ``"reflect"`` (that of ``bayes``).
    peaks, split
        The levels of the scalogram's peaks, and the level shared between trend and season; 1 is
        the finest. By default both are found. ``split=0`` means no season.
    split_rule
        How trend and season share the coefficients at the split. With ``"additive"`` their shares
        add up. With ``"energy"`` their energies add up, which leaves a remainder in the noise.
    threshold, rule
        (``threshold``) The threshold is a number, which applies after any logarithm, or ``"sure"``,
        ``"universal"`` or ``"cv"``. The rule is ``"hard"`` or ``"soft"``.
    noise, shifts, priors
        (``bayes``) As for `Shrinkage`. With a period, `shifts` is not used, and the default noise
        may both change in size and be autocorrelated.

    References
    ----------
    Arino, M. A., Morettin, P. A. and Vidakovic, B. (2004). Wavelet scalograms and their
    applications in economic time series. Brazilian Journal of Probability and Statistics 18, 37-51.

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
        draws: int | None = None,
        tune: int = 100,
        chains: int = 2,
        cores: int | None = None,
        engine: str = "direct",
        progress: bool | None = None,
    ) -> DecompositionFit:
        """Decompose `y`, one series of at least 16 values.

        Parameters
        ----------
        y
            The series.
        model
        seed, draws, tune, chains, cores, engine, progress

        Returns
        -------
        DecompositionFit
            With `components`, `cycles` and `scalogram`.
        """
        series = self._read(y)
        draws = default_draws(draws, chains, len(series), LONG_SERIES_ROWS)
        sampling = Sampling.of(seed, draws, tune, chains, cores, engine, progress)
        if self.method == "threshold" and model is None:
            return fit_threshold(self, series, sampling)
        self._require_bayes("model")
        return DecompositionPlan(self, series).fit(sampling, model)

    def build(self, y: SeriesLike) -> Any:
        """The ``pm.Model`` for these data, unsampled. Edit it, and give it to `fit`.

        The model is of y after any logarithm. Without a period it describes the residuals of the
        polynomial, and is one member of the model average that `Shrinkage` fits to them.

        Parameters
        ----------
        y
            As for `fit`.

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
        return DecompositionPlan(self, self._read(y)).job.model()

    def _read(self, y: SeriesLike) -> Series:
        """Read and check the series, and warn of settings that will have no effect."""
        series = as_series(y, "y", single=True)
        series.require_rows(_MIN_ROWS, "a decomposition")
        series.require_squarable()
        self._warn_of_unused({} if self.noise != "white" else {"noise_drift": "with white noise"})
        return series
