"""`Shrinkage`, which reads its input and passes it to a method, and the function `shrink`."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from bayeswave.core.errors import InputError, SettingWarning, UnevenTimesError, warn
from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.storage import storable
from bayeswave.core.typing import SeriesLike
from bayeswave.inference.long_series import default_draws
from bayeswave.shrinkage.bayes import fit_bayes, shrinkage_job
from bayeswave.shrinkage.causal import fit_causal
from bayeswave.shrinkage.fit import ShrinkageFit
from bayeswave.shrinkage.long_series import LONGEST_ORDINARY, check_fit_memory
from bayeswave.shrinkage.noise_models import NoiseModel, noise_models
from bayeswave.shrinkage.point import fit_point, fit_point_labelled, shrink_labelled
from bayeswave.shrinkage.settings import ShrinkageSettings
from bayeswave.shrinkage.sites import Sites
from bayeswave.time.series import Series, as_series, as_uneven_series
from bayeswave.wavelets.columns import is_labelled
from bayeswave.wavelets.inversion import inverse
from bayeswave.wavelets.layout import TransformLayout

Coefficients = TypeVar("Coefficients", xr.DataArray, xr.Dataset)

# The pilot estimate of the noise takes third differences, which need this many values.
_MIN_ROWS = 4
# Where times repeat, this many must be distinct.
_MIN_TIMES = 4
# The settings that have no effect on the user's own coefficients, and the words that say so.
_TRANSFORM_SETTINGS = ("wavelet", "shifts", "levels", "boundary")
_ALREADY_TRANSFORMED = "on coefficients that are already transformed"


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class Shrinkage(ShrinkageSettings):
    """Recover a signal from a noisy series.

    Parameters
    ----------
    method
        ``"bayes"``; the closed-form Bayes rules ``"ebayes"`` and ``"bayesthresh"``; or the
        thresholds ``"universal"``, ``"sure"``, ``"cv"`` and ``"fixed"``.
    wavelet
        By default ``bayes`` averages haar, db2, sym4, sym8, a best basis of packets, and a
        smoothing spline with jumps. The other methods use sym8.
    shifts
        How many shifts to average over: by default 8 for ``bayes``, and 1 for the others.
    noise
        ``"white"``; ``"correlated"``, with an sd for each level; or, for ``bayes``,
        ``"changing"`` over time. With ``"auto"``, ``bayes`` weighs the three by their
        probabilities, and the other methods assume white noise.
    family
        (``bayes``) ``"normal"``; ``"student"``, which treats outliers as noise; or ``"poisson"``,
        for counts. ``"auto"`` weighs the first two by their probabilities.
    causal
        (``bayes``) Let the value at each time use no later row, as a backtest must. The signal is
        then estimated by a bank of Kalman filters for a level with jumps, a slope and a cycle.
    priors
        (``bayes``) Numbers for `mean`, `mean_sd`, `noise_scale`, `noise_rows`, `noise_drift` and
        `slab_scale`; or a PyMC distribution for any variable of the model.
    rule
        ``"hard"`` or ``"soft"`` for a threshold; ``"mean"`` or ``"median"`` for a Bayes rule.
    levels, boundary
        (Closed-form methods) How many levels to shrink, by default all but the coarsest three;
        and ``"periodic"`` or ``"reflect"``.
    noise_sd
        (Closed-form methods) The noise's sd, if it is known.
    threshold
        (``fixed``) In the units of the series.
    rate
        (``ebayes``) The Laplace slab's rate per noise sd. By default it is fitted at each level.
    alpha, beta, c1, c2
        (``bayesthresh``) A level of m coefficients has slab variance c1 / m^alpha, and inclusion
        probability c2 / m^beta. By default c1 and c2 are fitted.

    References
    ----------
    Donoho, D. L. and Johnstone, I. M. (1994). Ideal spatial adaptation by wavelet shrinkage.
    Biometrika 81, 425-455.

    Abramovich, F., Sapatinas, T. and Silverman, B. W. (1998). Wavelet thresholding via a Bayesian
    approach. Journal of the Royal Statistical Society B 60, 725-749.

    Johnstone, I. M. and Silverman, B. W. (2005). Empirical Bayes selection of wavelet thresholds.
    Annals of Statistics 33, 1700-1752.

    Examples
    --------
    >>> y = np.repeat([0.0, 5.0], 50) + np.random.default_rng(0).normal(size=100)
    >>> signal = bw.Shrinkage().fit(y, seed=0, engine="direct").signal()
    >>> signal.estimate.values[[25, 75]].round().astype(int)
    array([0, 5])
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
    ) -> ShrinkageFit:
        """Separate `y`, one series of at least 4 values, into signal and noise.

        Parameters
        ----------
        y
            The series. For ``bayes`` its times or positions may be uneven, and may repeat. It may
            also be the output of `dwt`, or for a closed-form method that of `modwt` or `nwpt`.
            Those coefficients are shrunk in their own basis.
        model
        seed, draws, tune, chains, cores, engine, progress

        Returns
        -------
        ShrinkageFit
            With `signal` and `noise`.
        """
        series, sites, layout = self._read(y)
        draws = default_draws(draws, chains, len(series), LONGEST_ORDINARY)
        sampling = Sampling.of(seed, draws, tune, chains, cores, engine, progress)
        if self.causal and model is None:
            return fit_causal(self, series, sampling)
        if self.method == "bayes" or model is not None:
            self._require_bayes("model")
            # This comes first, since weighing the noise models takes many copies of the series.
            check_fit_memory(len(series), sampling.total, len(series) > LONGEST_ORDINARY)
            return fit_bayes(self._noise_models(series, sites, layout), series, sampling, model)
        if layout is not None:
            return fit_point_labelled(self, y, series, sampling)
        return fit_point(self, series, sampling)

    def build(self, y: SeriesLike) -> Any:
        """The ``pm.Model`` for these data, unsampled. Edit it, and give it to `fit`.

        If the fit would average several members, this is the wavelet basis that gets the most
        weight from short pilot chains.

        Parameters
        ----------
        y
            As for `fit`.

        Returns
        -------
        pymc.Model

        Examples
        --------
        >>> y = np.repeat([0.0, 5.0], 32) + np.random.default_rng(0).normal(size=64)
        >>> bw.Shrinkage().build(bw.dwt(y))["signal"]
        signal
        """
        self._require_bayes("build")
        series, sites, layout = self._read(y)
        likeliest = self._noise_models(series, sites, layout)[0]
        return shrinkage_job(likeliest.members, series).model()

    def _noise_models(
        self, series: Series, sites: Sites | None, layout: TransformLayout | None
    ) -> list[NoiseModel]:
        """The noise models to fit, with a warning if the likeliest ignores a given prior."""
        if self.causal:
            raise InputError("causal=True runs filters, and has no PyMC model. Leave it out.")
        models = noise_models(self, series, sites, layout)
        if models[0].members.rows.noise_kind == "white" and "noise_drift" in (self.priors or {}):
            which = ", which is the likeliest here" if len(models) > 1 else ""
            warn(f"priors['noise_drift'] has no effect with white noise{which}.", SettingWarning)
        return models

    def _read(self, y: Any) -> tuple[Series, Sites | None, TransformLayout | None]:
        """Check the input against the settings.

        Returns the series; its grid, if its times are uneven; and the layout of `y`, if that holds
        coefficients.
        """
        layout = None
        if is_labelled(y):
            layout = TransformLayout.of(y)
            self._check_coefficients(layout)
        sites = None
        try:
            series = as_series(y if layout is None else inverse(y), "y", single=True)
        except UnevenTimesError as error:
            series = self._read_uneven(y, error)
            sites = Sites.of(series.index)
        series.require_rows(_MIN_ROWS, "shrinkage")
        if self.method == "bayes" and self.family == "poisson":
            wrong = (series.values < 0) | (np.nan_to_num(series.values) % 1 != 0)
            series.refuse(wrong, "is negative or not whole", "family='poisson' is for counts.")
        self._warn_of_unused(self._ignored_settings(layout))
        return series, sites, layout

    def _check_coefficients(self, layout: TransformLayout) -> None:
        """Refuse coefficients that these settings cannot shrink."""
        if self.causal:
            raise InputError("causal=True needs the series itself, not its coefficients.")
        if self.method == "bayes" and layout.kind != "dwt":
            raise InputError(
                f"y holds the output of {layout.kind}, whose coefficients share their noise. Give "
                "method='bayes' the series or its dwt, or use method='ebayes'."
            )
        if self.method == "bayes" and self.family not in ("auto", "normal"):
            raise InputError(f"family={self.family!r} is about rows. Give the series, not its dwt.")

    def _read_uneven(self, y: Any, error: UnevenTimesError) -> Series:
        """Read a series with uneven times, or report the `error` if the settings forbid them."""
        if self.method != "bayes":
            raise InputError(f"{error} Or use method='bayes', which takes any times.") from None
        if self.causal:
            raise InputError(f"{error} Or leave out causal=True.") from None
        series = as_uneven_series(y, "y")
        count = series.index[~np.isnan(series.column)].nunique()
        if count < _MIN_TIMES:
            raise InputError(
                f"y has values at {count} distinct times, and shrinkage needs {_MIN_TIMES}."
            ) from None
        return series

    def _ignored_settings(self, layout: TransformLayout | None) -> dict[str, str]:
        """The settings that would have no effect on this fit, each with the reason why."""
        ignored = {} if layout is None else dict.fromkeys(_TRANSFORM_SETTINGS, _ALREADY_TRANSFORMED)
        if self.method != "bayes" and self.family != "normal":
            ignored["family"] = f"with method={self.method!r}: it is for bayes"
        if self.causal:
            ignored |= dict.fromkeys(["wavelet", "shifts", "priors"], "with causal=True")
        return ignored


def shrink(coefficients: Coefficients, method: str = "ebayes", **settings: Any) -> Coefficients:
    """Apply a closed-form rule to the output of `dwt`, `modwt` or `nwpt`.

    Every level of details is shrunk, channel by channel.

    Parameters
    ----------
    coefficients
        The output of a transform.
    method
        Any method of `Shrinkage` but ``"bayes"`` and ``"cv"``, which need the series itself.
    **settings
        Any other settings of `Shrinkage`.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        The shrunk coefficients, with the same dimensions and labels.

    Examples
    --------
    >>> c = bw.shrink(bw.dwt([1.0, 1.2, 9.0, 3.0], levels=1), "fixed", threshold=1)
    >>> bw.inverse(c).values.round(9)
    array([1.1, 1.1, 9. , 3. ])
    """
    estimator = Shrinkage(method=method, **settings)
    estimator._warn_of_unused(dict.fromkeys(_TRANSFORM_SETTINGS, _ALREADY_TRANSFORMED))
    shrunk, _ = shrink_labelled(coefficients, estimator)
    return shrunk
