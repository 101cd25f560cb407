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
#: The rows that the paper's methods need, and that `bayes` needs.
MIN_ROWS, MIN_BAYES_ROWS = 12, 4
#: What `priors` may give a number for, with the defaults; and a distribution.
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

    _USED_BY: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "period": ("bayes", "lsw"),
        "history": ("bayes", "wavelet_ann", "tdnn", "arima"),
        **dict.fromkeys(["log", "damping", "priors", "family", "holidays"], ("bayes",)),
        **dict.fromkeys(["bounds", "terms"], ("bayes",)),
        "levels": ("wavelet_ann",),
        **dict.fromkeys(["max_lags", "max_units"], ("wavelet_ann", "tdnn")),
        "order": ("arima",),
        "memory": ("lsw",),
    }

    def __post_init__(self) -> None:
        checks.check_choice("method", self.method, METHODS)
        self._keep("period", checks.as_period(self.period))
        checks.check_choice("family", self.family, FAMILIES)
        self._keep("holidays", as_holidays(self.holidays))
        self._keep("bounds", None if self.bounds is None else checks.as_bounds(self.bounds))
        self._keep("terms", None if self.terms is None else Sum.of(self.terms))
        checks.check_count("history", self.history, MIN_ROWS, optional=True)
        checks.check_flag("log", False if self.log is None else self.log)
        checks.check_number("damping", self.damping, at_least=0, at_most=1, optional=True)
        self._keep("priors", as_priors(self.priors, PRIORS, VARIABLES))
        checks.check_count("levels", self.levels, optional=True)
        for name, least in (("max_lags", 1), ("max_units", 2), ("memory", 1)):
            checks.check_count(name, getattr(self, name), least)
        if self.order is not None:
            if np.shape(self.order) != (3,):
                raise InputError(f"order must be (p, d, q), not {self.order!r}.")
            for part in self.order:
                checks.check_count("Each of order", part, 0)
            self._keep("order", tuple(self.order))
