"""The settings of a decomposition, and their checks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bayeswave.core import checks
from bayeswave.core.fit import Estimator
from bayeswave.core.priors import Priors, as_priors
from bayeswave.decomposition.splitting import PADDINGS, SPLIT_RULES
from bayeswave.shrinkage.estimator import Shrinkage
from bayeswave.shrinkage.settings import NOISE_KINDS, PRIORS, VARIABLES
from bayeswave.wavelets.filters import WaveletLike, get_wavelet

METHODS = ("bayes", "threshold")
THRESHOLDS = ("sure", "universal", "cv")
# The keys of `priors` that take a distribution in the seasonal model, beside those of `Shrinkage`.
_SEASONAL_VARIABLES = (
    "first_level",
    "first_slope",
    "curvature",
    "autocorrelation",
    "season_log_size",
    "season_change",
    "season_log_growth",
)


@dataclass(frozen=True, kw_only=True, repr=False)
class DecompositionSettings(Estimator):
    """The settings that `Decomposition` describes."""

    period: float | tuple[float, ...] | None = None
    log: bool = False
    trend_degree: int | None = None
    wavelet: WaveletLike = "db8"
    padding: str | None = None
    peaks: tuple[int, ...] | None = None
    split: int | None = None
    split_rule: str = "additive"
    threshold: float | str = "sure"
    rule: str = "hard"
    noise: str = "auto"
    shifts: int | None = None
    priors: Priors | None = None

    # The methods that use each setting. Both use the settings that are not listed.
    _USED_BY: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "threshold": ("threshold",),
        "rule": ("threshold",),
        "noise": ("bayes",),
        "shifts": ("bayes",),
        "priors": ("bayes",),
    }

    def __post_init__(self) -> None:
        checks.check_choice("method", self.method, METHODS)
        checks.check_flag("log", self.log)
        checks.check_count("trend_degree", self.trend_degree, 0, optional=True)
        checks.check_count("split", self.split, 0, optional=True)
        checks.check_choice("padding", padding_of(self), PADDINGS)
        checks.check_choice("split_rule", self.split_rule, SPLIT_RULES)
        checks.check_choice("rule", self.rule, ("hard", "soft"))
        if isinstance(self.threshold, str):
            checks.check_choice("threshold", self.threshold, THRESHOLDS)
        else:
            checks.check_number("threshold", self.threshold, at_least=0)
        if self.peaks is not None:
            self._set_frozen("peaks", tuple(dict.fromkeys(np.ravel(self.peaks).tolist())))
            for peak in self.peaks:
                checks.check_count("Each of peaks", peak)
        self._set_frozen("wavelet", get_wavelet(self.wavelet).spec)
        if self.period is not None:
            lengths = tuple(np.ravel(self.period).tolist())
            for length in lengths:
                checks.check_number("period", length, at_least=1)
            self._set_frozen("period", lengths if np.ndim(self.period) else lengths[0])
        checks.check_choice("noise", self.noise, NOISE_KINDS)
        checks.check_count("shifts", self.shifts, optional=True)
        variables = (*VARIABLES, *_SEASONAL_VARIABLES)
        self._set_frozen("priors", as_priors(self.priors, PRIORS, variables, signed=["mean"]))


def padding_of(estimator: DecompositionSettings) -> str:
    """The setting `padding`, or else the default of the estimator's method."""
    return estimator.padding or ("reflect" if estimator.method == "bayes" else "zero")


def denoiser(estimator: DecompositionSettings) -> Shrinkage:
    """The estimator that removes the noise from a series without a period."""
    return Shrinkage(noise=estimator.noise, shifts=estimator.shifts, priors=estimator.priors)
