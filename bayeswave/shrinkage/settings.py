"""The settings of a shrinkage, and their checks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from bayeswave.core import checks
from bayeswave.core.errors import InputError
from bayeswave.core.fit import Estimator
from bayeswave.core.priors import Priors, as_priors
from bayeswave.wavelets.filters import WaveletLike, get_wavelet

#: Each method's rules, with its default first.
RULES = {
    "bayes": ("mean",),
    "ebayes": ("mean", "median"),
    "bayesthresh": ("median", "mean"),
    "universal": ("hard", "soft"),
    "sure": ("soft", "hard"),
    "cv": ("soft", "hard"),
    "fixed": ("hard", "soft"),
}
METHODS = tuple(RULES)
NOISE_KINDS = ("auto", "white", "correlated", "changing")
FAMILIES = ("auto", "normal", "student", "poisson")
# What the methods allow. Any method that is not listed allows `_CLOSED_FORM_NOISES`.
_NOISES_BY_METHOD = {"bayes": NOISE_KINDS, "cv": ("auto", "white")}
_CLOSED_FORM_NOISES = ("auto", "white", "correlated")
_CAUSAL_NOISES = ("auto", "white", "changing")
_CAUSAL_FAMILIES = ("auto", "normal", "student")
#: The keys of `priors` that take a number.
PRIORS = ("mean", "mean_sd", "noise_scale", "noise_rows", "noise_drift", "slab_scale")
#: The keys of `priors` that take a PyMC distribution.
VARIABLES = (
    "mean",
    "noise_variance",
    "noise_steps",
    "noise_drift",
    "freedom",
    "sparsity",
    "slab_variance",
    "included",
    "slab",
)


@dataclass(frozen=True, kw_only=True, repr=False)
class ShrinkageSettings(Estimator):
    """The fields of `Shrinkage`, which documents them."""

    wavelet: WaveletLike | None = None
    shifts: int | None = None
    noise: str = "auto"
    family: str = "auto"
    causal: bool = False
    priors: Priors | None = None
    rule: str | None = None
    levels: int | None = None
    boundary: str = "periodic"
    noise_sd: float | None = None
    threshold: float | None = None
    rate: float | None = None
    alpha: float = 0.5
    beta: float = 1.0
    c1: float | None = None
    c2: float | None = None

    _USED_BY: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "priors": ("bayes",),
        "boundary": ("ebayes", "bayesthresh", "universal", "sure", "cv", "fixed"),
        "rate": ("ebayes",),
        **dict.fromkeys(["alpha", "beta", "c1", "c2"], ("bayesthresh",)),
    }

    def __post_init__(self) -> None:
        checks.check_choice("method", self.method, METHODS)
        checks.check_choice("rule", rule_of(self), RULES[self.method])
        self._check_noise_model()
        checks.check_choice("boundary", self.boundary, ("periodic", "reflect"))
        for name in ("shifts", "levels"):
            checks.check_count(name, getattr(self, name), optional=True)
        for name in ("noise_sd", "c1", "c2"):
            checks.check_number(name, getattr(self, name), above=0, optional=True)
        checks.check_number("rate", self.rate, above=0, at_most=20, optional=True)
        for name in ("alpha", "beta"):
            checks.check_number(name, getattr(self, name), at_least=0)
        checks.check_number("threshold", self.threshold, at_least=0, optional=True)
        if (self.threshold is None) == (self.method == "fixed"):
            raise InputError("threshold and method='fixed' go together. Give both, or neither.")
        if self.method == "bayes" and (self.noise_sd or self.levels):
            raise InputError(
                "method='bayes' learns the noise and uses every level. Leave out noise_sd and "
                "levels, or use method='ebayes'."
            )
        self._set_frozen("priors", as_priors(self.priors, PRIORS, VARIABLES, signed=["mean"]))
        self._set_frozen(
            "wavelet", None if self.wavelet is None else get_wavelet(self.wavelet).spec
        )

    def _check_noise_model(self) -> None:
        """Check `noise`, `family` and `causal`, against the method and against each other."""
        noises = _NOISES_BY_METHOD.get(self.method, _CLOSED_FORM_NOISES)
        checks.check_choice(f"With method={self.method!r}, noise", self.noise, noises)
        checks.check_choice("family", self.family, FAMILIES)
        if self.family == "poisson":
            checks.check_choice("With family='poisson', noise", self.noise, ("auto", "white"))
        checks.check_flag("causal", self.causal)
        if self.causal:
            checks.check_choice("With causal=True, method", self.method, ["bayes"])
            checks.check_choice("With causal=True, family", self.family, _CAUSAL_FAMILIES)
            checks.check_choice("With causal=True, noise", self.noise, _CAUSAL_NOISES)


def rule_of(settings: ShrinkageSettings) -> str:
    """The rule asked for, or the method's default."""
    return settings.rule or RULES[settings.method][0]
