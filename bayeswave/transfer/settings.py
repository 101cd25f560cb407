"""The settings of a time-varying transfer function, and their checks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayeswave.core import checks
from bayeswave.core.fit import Estimator
from bayeswave.core.priors import Priors, as_priors
from bayeswave.wavelets.filters import WaveletLike, get_wavelet

METHODS = ("bayes", "least_squares", "threshold")
#: The keys of `priors` that take a number.
PRIORS = ("ar_sd", "input_sd", "intercept_sd", "variation", "noise_scale", "noise_drift")
#: The model's variables for which `priors` takes a PyMC distribution.
VARIABLES = (
    "constant",
    "sparsity",
    "slab_variance",
    "included",
    "slab",
    "noise_variance",
    "noise_steps",
    "freedom",
)


@dataclass(frozen=True, kw_only=True, repr=False)
class TransferSettings(Estimator):
    """The settings that `TimeVaryingTransfer` describes."""

    ar: int = 1
    lags: int | Sequence[int] = 0
    intercept: bool | None = None
    wavelet: WaveletLike | None = None
    resolution: int | None = None
    noise: str = "white"
    family: str = "normal"
    shifts: int | None = None
    priors: Priors | None = None
    rule: str = "hard"
    bootstrap: int = 300

    _USED_BY: ClassVar[Mapping[str, tuple[str, ...]]] = {
        **dict.fromkeys(["family", "shifts", "priors"], ("bayes",)),
        "rule": ("threshold",),
        "bootstrap": ("least_squares", "threshold"),
    }

    def __post_init__(self) -> None:
        checks.check_choice("method", self.method, METHODS)
        checks.check_count("ar", self.ar, 0)
        # An empty list of lags is checked as None, which is refused.
        for lag in np.ravel(self.lags).tolist() or [None]:
            checks.check_count("lags", lag, 0)
        if np.ndim(self.lags):
            self._set_frozen("lags", tuple(np.unique(self.lags).tolist()))
        if self.intercept is not None:
            checks.check_flag("intercept", self.intercept)
        checks.check_count("resolution", self.resolution, 0, optional=True)
        noises = ("white", "changing") if self.method == "bayes" else ("white",)
        checks.check_choice(f"With method={self.method!r}, noise", self.noise, noises)
        checks.check_choice("family", self.family, ("normal", "student"))
        checks.check_count("shifts", self.shifts, optional=True)
        checks.check_choice("rule", self.rule, ("hard", "soft"))
        checks.check_count("bootstrap", self.bootstrap)
        self._set_frozen("priors", as_priors(self.priors, PRIORS, VARIABLES))
        if self.wavelet is not None:
            self._set_frozen("wavelet", get_wavelet(self.wavelet).spec)
