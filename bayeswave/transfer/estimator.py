"""The `TimeVaryingTransfer`, which checks the data and passes them to the chosen method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError, SettingWarning, warn
from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.storage import storable
from bayeswave.core.typing import SeriesLike
from bayeswave.inference.checks import unchecked
from bayeswave.time.align import align_to, read_together
from bayeswave.time.series import Series
from bayeswave.transfer.bayes import fit_bayes, job_of
from bayeswave.transfer.fit import TransferFit
from bayeswave.transfer.least_squares import fit_least_squares
from bayeswave.transfer.regressors import Terms
from bayeswave.transfer.settings import TransferSettings

_METHODS: dict[str, Callable[..., TransferFit]] = {
    "bayes": fit_bayes,
    "least_squares": fit_least_squares,
    "threshold": fit_least_squares,
}
# A shorter series is refused. After lags and gaps, one row fewer than this must be left to fit.
_MIN_ROWS = 8
# By default there is an intercept if some series has a mean of more than this many of its sds.
_OFF_CENTRE_SDS = 0.5


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class TimeVaryingTransfer(TransferSettings):
    """Regress y on its own past and on present and past x, with coefficients that change.

    Parameters
    ----------
    method
        ``"bayes"``, or the estimators of Moura et al.: ``"least_squares"`` and ``"threshold"``.
    ar
        How many past values of y are regressors.
    lags
        The longest lag of each input, or a list of the lags to use.
    intercept
        Whether there is an intercept. By default there is one if y or an input has a mean of over
        half its sd. ``bayes`` also adds one that is significant in a regression with constant
        coefficients. The paper has none, so its methods warn when they add one.
    wavelet
        The wavelet of the coefficients' basis. By default ``bayes`` averages sym4 and haar, and the
        other methods use db4.
    resolution
        Each coefficient has 2^resolution basis functions, so 0 makes them constant. By default
        their number is about the square root of the length, as in the paper. For ``bayes`` it is
        twice that, but at most 128, and all terms together have at most one for every two rows.
    noise
        (``bayes``) ``"white"``, or ``"changing"`` for an sd that varies over time.
    shifts
        (``bayes``) How many shifts of each wavelet basis to average. By default 6.
    priors
        (``bayes``) Numbers for `ar_sd`, `input_sd`, `intercept_sd`, `variation`, `noise_scale` and
        `noise_drift`; or a PyMC distribution for any variable of the model.
    family
        (``bayes``) ``"normal"``; or ``"student"``, under which a few large errors, such as a
        river's floods, have little influence on the coefficients.
    rule
        (``threshold``) ``"hard"`` or ``"soft"`` thresholding.
    bootstrap
        (``least_squares`` and ``threshold``) The number of bootstrap replicates.

    References
    ----------
    Moura, M. S. de A., Morettin, P. A., Toloi, C. M. C. and Chiann, C. (2012). Transfer function
    models with time-varying coefficients. Journal of Probability and Statistics, article 451076.

    Examples
    --------
    >>> x, y, truth = bw.simulate.transfer(3, 512, seed=0)
    >>> fit = bw.TimeVaryingTransfer(wavelet="haar", shifts=1).fit(x, y, seed=0, engine="direct")
    >>> fit.coefficients().estimate.sel(term="x.lag0", time=[100, 400]).values.round()
    array([ 2., -2.])
    """

    def fit(
        self,
        x: SeriesLike | None,
        y: SeriesLike,
        *,
        model: Any = None,
        seed: Seed = None,
        draws: int = 500,
        tune: int = 150,
        chains: int = 2,
        cores: int | None = None,
        engine: str = "direct",
        progress: bool | None = None,
    ) -> TransferFit:
        """Fit the output `y` to the inputs `x`: one, several, or None for an autoregression.

        Parameters
        ----------
        x, y
            The inputs, and the output.
        model
        seed, draws, tune, chains, cores, engine, progress

        Returns
        -------
        TransferFit
            The fit, whose answers include `coefficients`, `changes`, `gain` and `forecast`.
        """
        sampling = Sampling.of(seed, draws, tune, chains, cores, engine, progress)
        terms = self._read(x, y)
        self._warn_of_unused(self._unused_settings(terms))
        if self.method != "bayes" and self.intercept is None and terms.intercept:
            warn(
                "An intercept was added, since y or an input is far from zero on average. The "
                "paper's model has none. Give intercept=False for that, or True to keep it.",
                SettingWarning,
            )
        if model is None:
            return _METHODS[self.method](self, terms, sampling)
        self._require_bayes("model")
        return fit_bayes(self, terms, sampling, model)

    def build(self, x: SeriesLike | None, y: SeriesLike) -> Any:
        """The ``pm.Model`` for these data, unsampled. Edit it, and give it to `fit`.

        A fit averages several wavelets and shifts. This is the model of the one that gets the most
        weight in short pilot chains.

        Parameters
        ----------
        x, y
            The inputs and the output, as for `fit`.

        Returns
        -------
        pymc.Model

        Examples
        --------
        >>> x, y, truth = bw.simulate.transfer(3, 128, seed=0)
        >>> bw.TimeVaryingTransfer().build(x, y).coords["term"]
        ('ar1', 'x.lag0')
        """
        self._require_bayes("build")
        terms = self._read(x, y)
        self._warn_of_unused(self._unused_settings(terms))
        return job_of(self, terms).model()

    def compare(
        self,
        x: SeriesLike | None,
        y: SeriesLike,
        orders: Sequence[tuple[int, int]] = ((1, 0), (1, 1), (2, 0), (2, 1)),
        *,
        seed: Seed = None,
        draws: int = 500,
        tune: int = 150,
        chains: int = 2,
        cores: int | None = None,
        engine: str = "direct",
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Score each (ar, lags), with varying and with constant coefficients, on the same rows.

        Parameters
        ----------
        x, y
            The inputs and the output, as for `fit`.
        orders
            Pairs of (ar, lags). The default ones are the models M1 to M4 of Moura et al.
        seed, draws, tune, chains, cores, engine, progress

        Returns
        -------
        pandas.DataFrame
            A row for each model, best first: by leave-one-out `predictive score` for ``bayes``, and
            by `residual mean square` otherwise.
        """
        sampling = Sampling.of(seed, draws, tune, chains, cores, engine, progress)
        self._warn_of_unused()
        if not len(orders):
            raise InputError("orders is empty. Give pairs of (ar, lags).")
        candidates = {}
        for ar, lags in orders:
            for kind, resolution in (("varying", self.resolution), ("constant", 0)):
                label = ar, 0 if x is None else lags, kind
                # The scores need no bootstrap, and one replicate is the fewest allowed.
                candidates[label] = replace(
                    self, ar=ar, lags=lags, resolution=resolution, bootstrap=1
                )
        terms_of = {label: candidate._read(x, y) for label, candidate in candidates.items()}
        is_fitted = [np.isin(np.arange(len(terms.y)), terms.rows) for terms in terms_of.values()]
        common_rows = np.all(is_fitted, axis=0)
        scores = {}
        with unchecked():
            for label, candidate in candidates.items():
                terms = replace(terms_of[label], usable=common_rows)
                scores[label] = _METHODS[self.method](candidate, terms, sampling).scores()
        table = pd.DataFrame(scores).T.rename_axis(["ar", "lags", "coefficients"])
        if self.method == "bayes":
            return table.sort_values("predictive score", ascending=False)
        return table.sort_values("residual mean square")

    def _unused_settings(self, terms: Terms) -> dict[str, str]:
        """The settings and keys of `priors` that have no effect here, each with the reason."""
        unused: dict[str, str] = {}
        if terms.x is None:
            unused |= dict.fromkeys(["lags", "input_sd"], "without x")
        if self.ar == 0:
            unused["ar_sd"] = "with ar=0"
        if not terms.intercept:
            unused["intercept_sd"] = "without an intercept"
        if self.noise == "white":
            unused["noise_drift"] = "with white noise"
        if self.resolution == 0:
            unused |= dict.fromkeys(["wavelet", "shifts", "variation", "rule"], "with resolution=0")
        return unused

    def _read(self, x: SeriesLike | None, y: SeriesLike) -> Terms:
        """Check the data against the settings, and choose the regressors and the usable rows."""
        inputs, output = _read_series(x, y)
        intercept = _is_off_centre(inputs, output) if self.intercept is None else self.intercept
        if isinstance(self.lags, tuple):
            lags = list(self.lags)
        else:
            lags = list(range(int(np.max(self.lags)) + 1))
        lags_by_input = [] if inputs is None else [lags] * len(inputs.channels)
        if not (self.ar or lags_by_input or intercept):
            raise InputError("The model has no terms. Give x, ar of at least 1, or intercept=True.")
        longest_lag = max([self.ar, *map(max, lags_by_input)])
        if longest_lag >= len(output) or 2 ** (self.resolution or 0) > len(output):
            raise InputError(f"y has too few rows, {len(output)}. Lower ar, lags or resolution.")

        # Bayesian fits of any order share their rows, so that ArviZ can compare them.
        first_row = 1 if self.method == "bayes" else longest_lag
        usable = np.arange(len(output)) >= first_row
        terms = Terms(output, inputs, self.ar, lags_by_input, bool(intercept), usable)
        if self.intercept is None and self.method == "bayes" and terms.lacks_an_intercept():
            terms = replace(terms, intercept=True)
        if len(terms.rows) < _MIN_ROWS - 1:
            raise InputError(
                f"There are too few rows with y and all its regressors: {len(terms.rows)}. "
                "Lower ar or lags, or fill the gaps."
            )
        return terms


def _read_series(x: SeriesLike | None, y: SeriesLike) -> tuple[Series | None, Series]:
    """The checked inputs, if there are any, and the output. Both are on the output's index."""
    inputs, output = read_together(("x", x), ("y", y))
    if output is None or len(output.channels) != 1:
        raise InputError("y must be one series. Choose a column.")
    if inputs is not None:
        inputs = align_to(inputs, output)
    for series in (output, inputs):
        if series is not None:
            series.require_rows(_MIN_ROWS, "a transfer function")
            series.require_squarable()
    output.require_variation()
    return inputs, output


def _is_off_centre(inputs: Series | None, output: Series) -> bool:
    """Whether the output or some input has a mean far enough from zero to need an intercept."""
    values = output.values if inputs is None else np.hstack([output.values, inputs.values])
    means = np.nanmean(values, axis=0)
    return bool(np.any(np.abs(means) > _OFF_CENTRE_SDS * np.nanstd(values, axis=0)))
