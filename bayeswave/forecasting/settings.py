"""The settings of a forecaster, and their checks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayeswave.core import checks
from bayeswave.core.errors import InputError
from bayeswave.core.fit import Estimator
from bayeswave.core.priors import Priors, as_priors
from bayeswave.terms.term import Sum
from bayeswave.time.holidays import as_holidays

METHODS = ("bayes", "wavelet_ann", "tdnn", "arima", "lsw")
FAMILIES = ("auto", "continuous", "counts")
#: The fewest rows that the methods other than `bayes` accept.
MIN_ROWS = 12
#: The fewest rows that `bayes` accepts.
MIN_BAYES_ROWS = 4
#: The default `history` of `arima` and of the networks, in rows.
PAPER_HISTORY = 2000
#: The keys of `priors` that take a number, with their documented defaults.
PRIORS = {
    "scale": None,
    "drift": 0.03,
    "season": 0.15,
    "covariate": 1.0,
    "weight_sd": 0.15,
    "noise_drift": 0.2,
    "slope_change": 0.02,
    "season_change": 0.006,
}
#: The keys of `priors` that take a PyMC distribution.
VARIABLES = (
    "effect_variance",
    "effects",
    "smoothing",
    "weights",
    "noise_steps",
    "noise_variance",
    "chance",
    "size",
    "anchor",
    "shape",
)


@dataclass(frozen=True, kw_only=True, repr=False)
class ForecastSettings(Estimator):
    """The settings that `Forecaster` describes."""

    period: float | Sequence[float] | None = None
    history: int | None = None
    log: bool | None = None
    damping: float | None = None
    priors: Priors | None = None
    levels: int | None = None
    max_lags: int = 7
    max_units: int = 10
    order: tuple[int, int, int] | None = None
    memory: int = 4
    family: str = "auto"
    holidays: Any = None
    bounds: Any = None
    terms: Any = None

    # The methods that use each setting.
    _USED_BY: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "period": ("bayes", "lsw"),
        "history": ("bayes", "wavelet_ann", "tdnn", "arima"),
        "log": ("bayes",),
        "damping": ("bayes",),
        "priors": ("bayes",),
        "family": ("bayes",),
        "holidays": ("bayes",),
        "bounds": ("bayes",),
        "terms": ("bayes",),
        "levels": ("wavelet_ann",),
        "max_lags": ("wavelet_ann", "tdnn"),
        "max_units": ("wavelet_ann", "tdnn"),
        "order": ("arima",),
        "memory": ("lsw",),
    }

    def __post_init__(self) -> None:
        checks.check_choice("method", self.method, METHODS)
        self._set_frozen("period", checks.as_period(self.period))
        checks.check_choice("family", self.family, FAMILIES)
        self._set_frozen("holidays", as_holidays(self.holidays))
        self._set_frozen("bounds", None if self.bounds is None else checks.as_bounds(self.bounds))
        self._set_frozen("terms", None if self.terms is None else Sum.of(self.terms))
        checks.check_count("history", self.history, MIN_ROWS, optional=True)
        checks.check_flag("log", False if self.log is None else self.log)
        checks.check_number("damping", self.damping, at_least=0, at_most=1, optional=True)
        self._set_frozen("priors", as_priors(self.priors, PRIORS, VARIABLES))
        checks.check_count("levels", self.levels, optional=True)
        checks.check_count("max_lags", self.max_lags, 1)
        checks.check_count("max_units", self.max_units, 2)
        checks.check_count("memory", self.memory, 1)
        if self.order is not None:
            if np.shape(self.order) != (3,):
                raise InputError(f"order must be (p, d, q), not {self.order!r}.")
            for part in self.order:
                checks.check_count("Each of order", part, 0)
            self._set_frozen("order", tuple(self.order))


def paper_rows(estimator: ForecastSettings) -> slice:
    """The last rows of a series, from which ARIMA and the networks learn."""
    return slice(-(estimator.history or PAPER_HISTORY), None)
