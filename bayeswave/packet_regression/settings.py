"""The settings of a packet regression, and their checks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from bayeswave.core import checks
from bayeswave.core.errors import InputError
from bayeswave.core.fit import Estimator
from bayeswave.core.priors import Priors, as_priors
from bayeswave.samplers.families import FAMILIES
from bayeswave.wavelets.filters import WaveletLike, get_wavelet

METHODS = ("bayes", "stepwise")
#: What `stepwise` may apply to the packets before it screens them.
TRANSFORMS = ("identity", "abs", "square", "sqrt", "log")
#: The keys of `priors` that take a number.
PRIORS = (
    "intercept_mean",
    "intercept_sd",
    "input_sd",
    "direction_scale",
    "surface_scale",
    "calendar_scale",
    "packet_scale",
    "shape",
    "sigma",
)
#: The model's variables, for each of which `priors` may give a PyMC distribution.
VARIABLES = (
    "intercept",
    "direction_variance",
    "direction_effect",
    "surface_variance",
    "surface_effect",
    "calendar_variance",
    "calendar_effect",
    "input_included",
    "input_slab",
    "packet_variance",
    "packet_included",
    "packet_slab",
    "shape",
    "sigma",
    "freedom_above_2",
)


@dataclass(frozen=True, kw_only=True, repr=False)
class PacketSettings(Estimator):
    """The settings of `PacketRegression`, whose docstring describes them."""

    family: str = "gamma"
    causal: bool = False
    wavelet: WaveletLike = "haar"
    levels: int | None = None
    speeds: bool | Sequence[str] | None = None
    keep_suspect: bool = False
    calm: float | None = None
    expected_model_size: float = 4.0
    harmonics: int = 4
    surface: bool = True
    calendar: bool = True
    offset: float | None = None
    shift: float | None = None
    likelihood_weight: float | None = None
    priors: Priors | None = None
    screen: float = 0.05
    transform: str = "identity"
    significance: float = 0.05

    _USED_BY: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "expected_model_size": ("bayes",),
        "harmonics": ("bayes",),
        "offset": ("bayes",),
        "shift": ("bayes",),
        "likelihood_weight": ("bayes",),
        "priors": ("bayes",),
        "surface": ("bayes",),
        "calendar": ("bayes",),
        "screen": ("stepwise",),
        "transform": ("stepwise",),
        "significance": ("stepwise",),
    }

    def __post_init__(self) -> None:
        checks.check_choice("method", self.method, METHODS)
        checks.check_choice("family", self.family, FAMILIES)
        if self.method == "stepwise" and self.family in ("negative_binomial", "student"):
            raise InputError(f"family={self.family!r} needs method='bayes'.")
        checks.check_choice("transform", self.transform, TRANSFORMS)
        for flag in ("causal", "keep_suspect", "surface", "calendar"):
            checks.check_flag(flag, getattr(self, flag))
        if isinstance(self.speeds, list | tuple):
            self._set_frozen("speeds", tuple(map(str, self.speeds)))
        elif self.speeds is not None:
            checks.check_flag("speeds", self.speeds)
        checks.check_count("levels", self.levels, optional=True)
        checks.check_count("harmonics", self.harmonics, 0)
        checks.check_number("calm", self.calm, at_least=0, optional=True)
        checks.check_number("expected_model_size", self.expected_model_size, above=0)
        checks.check_number("offset", self.offset, above=0, optional=True)
        checks.check_number("shift", self.shift, at_least=0, optional=True)
        checks.check_number(
            "likelihood_weight", self.likelihood_weight, above=0, at_most=1, optional=True
        )
        checks.check_number("screen", self.screen, above=0, at_most=1)
        checks.check_number("significance", self.significance, above=0, at_most=1)
        self._set_frozen(
            "priors", as_priors(self.priors, PRIORS, VARIABLES, signed=["intercept_mean"])
        )
        self._set_frozen("wavelet", get_wavelet(self.wavelet).spec)
