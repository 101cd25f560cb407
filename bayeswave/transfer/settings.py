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
#: What `priors` may give a number for, and a distribution.
PRIORS = ("ar_sd", "input_sd", "intercept_sd", "variation", "noise_scale", "noise_drift")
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
        for lag in np.ravel(self.lags).tolist() or [None]:
            checks.check_count("lags", lag, 0)
        if np.ndim(self.lags):
            self._keep("lags", tuple(np.unique(self.lags).tolist()))
        checks.check_flag("intercept", False if self.intercept is None else self.intercept)
        checks.check_count("resolution", self.resolution, 0, optional=True)
        noises = ("white", "changing") if self.method == "bayes" else ("white",)
        checks.check_choice(f"With method={self.method!r}, noise", self.noise, noises)
        checks.check_choice("family", self.family, ("normal", "student"))
        checks.check_count("shifts", self.shifts, optional=True)
        checks.check_choice("rule", self.rule, ("hard", "soft"))
        checks.check_count("bootstrap", self.bootstrap)
        self._keep("priors", as_priors(self.priors, PRIORS, VARIABLES))
        self._keep("wavelet", None if self.wavelet is None else get_wavelet(self.wavelet).spec)
