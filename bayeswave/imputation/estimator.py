"""The `Imputer`, which checks the data and passes them to the chosen method."""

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
from bayeswave.imputation.settings import ImputerSettings, bounds_by_channel, fixed_scale
from bayeswave.io.codes import suspected_codes
from bayeswave.time.series import Series, as_series

# A shorter series is refused.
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
        Gaps longer than this many rows stay missing.
    bounds
        (lower, upper) for the filled values, with None for no limit; or a dict of such pairs by
        channel. By default ``bayes`` detects them: zero for a channel that is never negative, and
        any extreme at which many readings are tied. It also treats a channel that never falls as a
        meter, whose fills never fall either. ``(None, None)`` turns all of that off.
    circular
        (``bayes``) The names of the channels that are directions in degrees, or True for all.
    period
        The length in rows of a steady cycle, or a list of lengths. By default they are detected.
        1 means no cycle.
    memory
        How many past rows predict the next. By default ``bayes`` has up to 32, and learns which
        matter; ``mvlsw`` uses 2.
    priors
        (``bayes``) Numbers for `scale` and `segment_rows`; or a PyMC distribution for
        `change_rate`, `change` or `prior_rows`.
    backcast
        (``mvlsw``) Whether to average the forward predictions with backward ones.
    iterations
        (``mvlsw``) How many times to estimate the spectrum and fill the gaps.
    smoothing
        (``mvlsw``) The half-width of the running mean that smooths the spectrum.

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
            The fit, whose answers include `imputed` and `self_check`.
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
            The data, as for `fit`.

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
        """Check the data against the settings, and return them as a `Series`."""
        series = as_series(x, "x")
        series.require_rows(_MIN_ROWS, "imputation")
        series.require_squarable()
        bounds_by_channel(self.bounds, series)  # raises if a channel is unknown
        if self.memory is not None and self.memory >= len(series):
            raise InputError(f"memory={self.memory} is too long for {len(series)} rows. Lower it.")
        _warn_of_missing_codes(series)
        unused = {}
        if self.method == "bayes" and fixed_scale(self) is not None:
            unused["period"] = "with priors['scale'], which drops the baseline"
        self._warn_of_unused(unused)
        return series


def _warn_of_missing_codes(series: Series) -> None:
    """Warn of each repeated value, such as -9999, that looks like a code for a missing reading."""
    for p, values in enumerate(series.values.T):
        for code in suspected_codes(pd.Series(values)):
            if np.sum(values == code) > 1:
                warn(
                    f"{series.describe(p)} often holds {code:g}, which looks like a code for "
                    "missing. If so, replace it with NaN, and it is filled too."
                )
