"""The estimator of a time-varying transfer function."""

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
from bayeswave.time.align import onto, read_together
from bayeswave.transfer.bayes import fit_bayes, job_of
from bayeswave.transfer.fit import TransferFit
from bayeswave.transfer.least_squares import fit_least_squares
from bayeswave.transfer.settings import TransferSettings
from bayeswave.transfer.terms import Terms

_METHODS: dict[str, Callable[..., TransferFit]] = {
    "bayes": fit_bayes,
    "least_squares": fit_least_squares,
    "threshold": fit_least_squares,
}
_MIN_ROWS = 8


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class TimeVaryingTransfer(TransferSettings):
    """Regress y on its own past and on present and past x, with coefficients that change.

    Parameters
    ----------
    method
        ``"bayes"``, or the estimators of Moura et al.: ``"least_squares"`` and ``"threshold"``.
    ar
        How many past values of y.
    lags
        The longest lag of each input, or a list of the lags to use.
    intercept
        By default there is one if y or an input has a mean of over half its sd; and for ``bayes``
        also if the errors without one have a mean that chance cannot explain. The paper has none,
        so its methods warn when they add one.
    wavelet
        By default ``bayes`` weighs sym4 against haar, and the other methods use db4.
    resolution
        Each coefficient has 2^resolution basis functions, so 0 makes them constant. By default
        the paper's rule, about the square root of the length; for ``bayes`` twice that, up to 128
        and, over all terms, to half the rows.
    noise, shifts, priors
        (``bayes``) ``"white"`` or ``"changing"``; how many shifts to average, by default 6; and
        numbers for `ar_sd`, `input_sd`, `intercept_sd`, `variation`, `noise_scale` and
        `noise_drift`, or a PyMC distribution for any variable of the model.
    family
        (``bayes``) ``"normal"``; or ``"student"``, under which a few large errors, such as a
        river's floods, do not bend the coefficients.
    rule, bootstrap
        (The paper's methods) ``"hard"`` or ``"soft"``, and the number of replicates.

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
            With `coefficients`, `changes`, `gain` and `forecast`.
        """
        sampling = Sampling.of(seed, draws, tune, chains, cores, engine, progress)
        terms = self._terms(x, y)
        self._warn_of_unused(self._unused(terms))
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

        Of an average, it is the member that short chains favour.

        Parameters
        ----------
        x, y
            As for `fit`.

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
        terms = self._terms(x, y)
        self._warn_of_unused(self._unused(terms))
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
            As for `fit`.
        orders
            Pairs of (ar, lags). The default ones are the paper's M1 to M4.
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
        candidates = {
            (ar, 0 if x is None else lags, kind): replace(
                self, ar=ar, lags=lags, resolution=resolution, bootstrap=1
            )
            for ar, lags in orders
            for kind, resolution in (("varying", self.resolution), ("constant", 0))
        }
        terms = {key: candidate._terms(x, y) for key, candidate in candidates.items()}
        shared = np.all([np.isin(np.arange(len(t.y)), t.rows) for t in terms.values()], axis=0)
        scores: dict[Any, dict[str, float]] = {}
        with unchecked():
            for key, candidate in candidates.items():
                own = replace(terms[key], usable=shared)
                scores[key] = _METHODS[self.method](candidate, own, sampling).scores()
        table = pd.DataFrame(scores).T.rename_axis(["ar", "lags", "coefficients"])
        return table.sort_values(table.columns[-1], ascending=self.method != "bayes")

    def _unused(self, terms: Terms) -> dict[str, str]:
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

    def _terms(self, x: SeriesLike | None, y: SeriesLike) -> Terms:
        inputs, output = read_together(("x", x), ("y", y))
        if output is None or len(output.channels) != 1:
            raise InputError("y must be one series. Choose a column.")
        given = [output] if inputs is None else [output, onto(inputs, output)]
        for series in given:
            series.require_rows(_MIN_ROWS, "a transfer function")
            series.require_squarable()
        output.require_variation()
        values = np.hstack([series.values for series in given])
        off_centre = np.abs(np.nanmean(values, axis=0)) > 0.5 * np.nanstd(values, axis=0)
        intercept = bool(off_centre.any() if self.intercept is None else self.intercept)
        lags = (
            list(self.lags)
            if isinstance(self.lags, tuple)
            else list(range(int(np.max(self.lags)) + 1))
        )
        each = [lags] * (values.shape[1] - 1)
        if not (self.ar or each or intercept):
            raise InputError("The model has no terms. Give x, ar of at least 1, or intercept=True.")
        longest = max([self.ar, *map(max, each)])
        if longest >= len(output) or 2 ** (self.resolution or 0) > len(output):
            raise InputError(f"y has too few rows, {len(output)}. Lower ar, lags or resolution.")
        # Bayesian fits of any order share their rows, so that ArviZ can compare them.
        usable = np.arange(len(output)) >= (1 if self.method == "bayes" else longest)
        terms = Terms(output, given[1] if each else None, self.ar, each, intercept, usable)
        if self.intercept is None and self.method == "bayes" and terms.lacks_an_intercept():
            terms = replace(terms, intercept=True)
        if len(terms.rows) < _MIN_ROWS - 1:
            raise InputError(
                f"There are too few rows with y and all its regressors: {len(terms.rows)}. "
                "Lower ar or lags, or fill the gaps."
            )
        return terms
