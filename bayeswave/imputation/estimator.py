"""The estimator of an imputation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError, warn
from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.storage import storable
from bayeswave.core.typing import SeriesLike
from bayeswave.imputation.bayes import build_model, fit_bayes
from bayeswave.imputation.fit import ImputerFit
from bayeswave.imputation.mvlsw import fit_mvlsw
from bayeswave.imputation.settings import ImputerSettings, bounds_by_channel
from bayeswave.io.codes import suspected_codes
from bayeswave.time.series import Series, as_series

_MIN_ROWS = 4


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class Imputer(ImputerSettings):
    """Fill the gaps in one channel or many.

    Parameters
    ----------
    method
        ``"bayes"``, or ``"mvlsw"`` for Algorithm 2 of Wilson's thesis.
    max_gap
        Longer gaps, in rows, stay missing.
    bounds
        (lower, upper) for the filled values, with None for no limit; or a dict of such by channel.
        By default ``bayes`` finds them: zero under a channel that is never negative, and any
        extreme at which rows pile up. It also fills a channel that never falls as a meter.
        ``(None, None)`` turns all of that off.
    circular
        (``bayes``) The names of the channels that are directions in degrees, or True for all.
    period
        The length in rows of a steady cycle, or several. By default they are found. 1 means none.
    memory
        How many past rows predict the next. By default ``bayes`` has up to 32, and learns which
        matter; ``mvlsw`` uses 2.
    priors
        (``bayes``) Numbers for `scale` and `segment_rows`; or a PyMC distribution for
        `change_rate`, `change` or `prior_rows`.
    backcast, iterations, smoothing
        (``mvlsw``) Whether to average with a backward pass; how often to estimate the spectrum and
        fill; and the half-width of the spectrum's running mean.

    References
    ----------
    Wilson, R. E., Eckley, I. A., Nunes, M. A. and Park, T. (2021). A wavelet-based approach for
    imputation in nonstationary multivariate time series. Statistics and Computing 31, article 18.
    It is chapter 4 of Wilson's thesis.

    Examples
    --------
    >>> x = np.sin(np.arange(200) / 5)
    >>> x[100] = np.nan
    >>> round(float(bw.Imputer(method="mvlsw").fit(x).imputed().estimate[100, 0]), 1)
    0.9
    """

    def fit(
        self,
        x: SeriesLike,
        *,
        model: Any = None,
        seed: Seed = None,
        draws: int = 400,
        tune: int = 100,
        chains: int = 2,
        cores: int | None = None,
        engine: str = "direct",
        progress: bool | None = None,
    ) -> ImputerFit:
        """Fill the NaN and the absent time stamps of `x`, over (time, channel).

        Parameters
        ----------
        x
            One series or several. Channels that move together fill each other's gaps.
        model
        seed, draws, tune, chains, cores, engine, progress

        Returns
        -------
        ImputerFit
            With `imputed` and `self_check`.
        """
        sampling = Sampling.of(seed, draws, tune, chains, cores, engine, progress)
        if self.method != "bayes" and model is None:
            return fit_mvlsw(self, self._read(x), sampling)
        self._require_bayes("model")
        return fit_bayes(self, self._read(x), sampling, model)

    def build(self, x: SeriesLike) -> Any:
        """The ``pm.Model`` for these data, unsampled. Edit it, and give it to `fit`.

        Parameters
        ----------
        x
            As for `fit`.

        Returns
        -------
        pymc.Model

        Examples
        --------
        >>> x = np.random.default_rng(0).normal(size=100)
        >>> x[50] = np.nan
        >>> bw.Imputer().build(x).free_RVs[:3]
        [change_rate, change, prior_rows]
        """
        self._require_bayes("build")
        return build_model(self, self._read(x))

    def _read(self, x: SeriesLike) -> Series:
        series = as_series(x, "x")
        series.require_rows(_MIN_ROWS, "imputation")
        series.require_squarable()
        bounds_by_channel(self.bounds, series)
        if (self.memory or 0) >= len(series):
            raise InputError(f"memory={self.memory} is too long for {len(series)} rows. Lower it.")
        for p, values in enumerate(series.values.T):
            for code in suspected_codes(pd.Series(values)):
                if np.sum(values == code) > 1:
                    warn(
                        f"{series.describe(p)} often holds {code:g}, which looks like a code for "
                        "missing. If so, replace it with NaN, and it is filled too."
                    )
        pinned = self.method == "bayes" and "scale" in (self.priors or {})
        self._warn_of_unused(
            {"period": "with priors['scale'], which drops the baseline"} if pinned else {}
        )
        return series
