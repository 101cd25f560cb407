"""The settings of an imputation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayeswave.core import checks
from bayeswave.core.errors import InputError
from bayeswave.core.fit import Estimator
from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.series import as_series
from bayeswave.core.storage import storable
from bayeswave.core.typing import SeriesLike
from bayeswave.imputation.bayes import fit_bayes
from bayeswave.imputation.fit import ImputerFit, limits
from bayeswave.imputation.model import PRIORS
from bayeswave.imputation.mvlsw import fit_mvlsw

_METHODS = {"bayes": fit_bayes, "mvlsw": fit_mvlsw}
_MIN_ROWS = 4


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class Imputer(Estimator):
    """Fill the gaps in one channel or many.

    Parameters
    ----------
    method
        ``"bayes"``, or ``"mvlsw"`` for Algorithm 2 of Wilson's thesis.
    max_gap
        Longer gaps, in rows, stay missing.
    bounds
        (lower, upper) for the filled values, with None for no limit; or a dict of such by channel.
    period
        The length in rows of a steady cycle, or several. By default they are found. 1 means none.
    memory
        How many past rows predict the next. By default ``bayes`` chooses, and ``mvlsw`` uses 2.
    priors
        (``bayes``) Any of `scale` and `segment_rows`.
    backcast, iterations, smoothing
        (``mvlsw``) Whether to average with a backward pass; how often to estimate the spectrum and
        fill; and the half-width of the spectrum's running mean.

    Examples
    --------
    >>> x = np.sin(np.arange(200) / 5)
    >>> x[100] = np.nan
    >>> round(float(bw.Imputer(method="mvlsw").fit(x).imputed().estimate[100, 0]), 1)
    0.9
    """

    max_gap: int | None = None
    bounds: Any = None
    period: float | Sequence[float] | None = None
    memory: int | None = None
    priors: Mapping[str, float] | None = None
    backcast: bool = True
    iterations: int = 3
    smoothing: int | None = None

    _USED_BY: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "priors": ("bayes",),
        **dict.fromkeys(["backcast", "iterations", "smoothing"], ("mvlsw",)),
    }

    def __post_init__(self) -> None:
        checks.check_choice("method", self.method, _METHODS)
        checks.check_count("max_gap", self.max_gap, 0, optional=True)
        checks.check_count("memory", self.memory, optional=True)
        self._keep("priors", checks.as_priors(self.priors, PRIORS))
        checks.check_flag("backcast", self.backcast)
        checks.check_count("iterations", self.iterations)
        checks.check_count("smoothing", self.smoothing, optional=True)
        self._keep("period", checks.as_period(self.period))
        if isinstance(self.bounds, Mapping):
            self._keep("bounds", {name: _pair(pair) for name, pair in self.bounds.items()})
        elif self.bounds is not None:
            self._keep("bounds", _pair(self.bounds))

    def fit(
        self,
        x: SeriesLike,
        *,
        seed: Seed = None,
        draws: int = 400,
        tune: int = 100,
        chains: int = 2,
        cores: int = 1,
        engine: str = "pymc",
        progress: bool | None = None,
    ) -> ImputerFit:
        """Fill the NaN and the absent time stamps of `x`, over (time, channel)."""
        sampling = Sampling.of(seed, draws, tune, chains, cores, engine, progress)
        series = as_series(x, "x")
        series.require_rows(_MIN_ROWS, "imputation")
        series.require_squarable()
        limits(self.bounds, series)
        if (self.memory or 0) >= len(series):
            raise InputError(f"memory={self.memory} is too long for {len(series)} rows. Lower it.")
        pinned = self.method == "bayes" and "scale" in (self.priors or {})
        self._warn_of_unused(
            {"period": "with priors['scale'], which drops the baseline"} if pinned else {}
        )
        return _METHODS[self.method](self, series, sampling)


def _pair(bounds: Any) -> tuple[float | None, float | None]:
    if np.shape(bounds) != (2,):
        raise InputError(f"bounds must be (lower, upper), with None for no limit, not {bounds!r}.")
    lower, upper = (None if end in (None, np.inf, -np.inf) else end for end in bounds)
    checks.check_number("The lower of bounds", lower, optional=True)
    checks.check_number("The upper of bounds", upper, above=lower, optional=True)
    return lower, upper
