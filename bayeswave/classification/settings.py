"""The settings of a dynamic classifier, and their checks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from bayeswave.classification.windows import COMBINATIONS
from bayeswave.core import checks
from bayeswave.core.errors import InputError
from bayeswave.core.fit import Estimator
from bayeswave.core.priors import Priors, as_priors

METHODS = ("bayes", "coherence")
#: The keys of `priors` that take a number, with their defaults.
PRIORS = {"slope_sd": 1.0, "intercept_sd": 10.0, "noise_scale": 0.03}
#: The model's variables, for which `priors` takes a PyMC distribution.
VARIABLES = ("slopes", "root_squares", "root_below", "freedom", "leaving", "following")
#: The sources of evidence about a row's class.
EVIDENCE = ("dynamics", "level", "spectrum")
# The filter keeps the last 2^levels rows and reads them all at every row, so the depth is limited.
_MAX_LEVELS = 10


@dataclass(frozen=True, kw_only=True, repr=False)
class ClassifierSettings(Estimator):
    """The settings that `DynamicClassifier` describes."""

    levels: int | None = None
    likelihood_weight: float | None = None
    priors: Priors | None = None
    window: int | None = 256
    combine: str = "mean"
    proportion: float = 0.25
    smoothing: int | None = None
    correct_bias: bool = False
    evidence: str | Sequence[str] = EVIDENCE

    _USED_BY: ClassVar[Mapping[str, tuple[str, ...]]] = {
        **dict.fromkeys(["likelihood_weight", "priors", "evidence"], ("bayes",)),
        **dict.fromkeys(
            ["window", "combine", "proportion", "smoothing", "correct_bias"], ("coherence",)
        ),
    }

    def __post_init__(self) -> None:
        checks.check_choice("method", self.method, METHODS)
        checks.check_count("levels", self.levels, optional=True)
        checks.check_number("levels", self.levels, at_most=_MAX_LEVELS, optional=True)
        checks.check_number(
            "likelihood_weight", self.likelihood_weight, above=0, at_most=1, optional=True
        )
        self._set_frozen("priors", as_priors(self.priors, PRIORS, VARIABLES))
        kinds = (self.evidence,) if isinstance(self.evidence, str) else tuple(self.evidence)
        if not kinds:
            raise InputError(f"evidence is empty. Name one or more of {EVIDENCE}.")
        for kind in kinds:
            checks.check_choice("Each of evidence", kind, EVIDENCE)
        self._set_frozen("evidence", kinds)
        checks.check_count("window", self.window, 8, optional=True)
        checks.check_number("window", self.window, at_most=2**16, optional=True)
        checks.check_choice("combine", self.combine, COMBINATIONS)
        checks.check_number("proportion", self.proportion, above=0, at_most=1)
        checks.check_count("smoothing", self.smoothing, optional=True)
        checks.check_flag("correct_bias", self.correct_bias)
        self._set_frozen("window", None if self.window is None else int(self.window))
