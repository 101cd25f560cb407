"""The settings of a local spectrum, and their checks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from bayeswave.core import checks
from bayeswave.core.fit import Estimator
from bayeswave.core.priors import Priors, as_priors, numbers_in
from bayeswave.wavelets.filters import WaveletLike, get_wavelet

METHODS = ("bayes", "periodogram")
#: The keys of `priors` that take a number, with their defaults. None leaves it to the data.
PRIORS = {
    "scale": None,
    "log_sd": 1.0,
    "coherence_sd": 1.0,
    "roughness": 0.15,
    "level_correlation": None,
}
#: The model's variables, for which `priors` takes a PyMC distribution.
VARIABLES = ("roughness", "level_correlation", "terms")


@dataclass(frozen=True, kw_only=True, repr=False)
class SpectrumSettings(Estimator):
    """The settings that `LocalSpectrum` describes."""

    wavelet: WaveletLike | None = None
    levels: int | None = None
    smoothing: int | None = None
    align: bool = False
    priors: Priors | None = None

    _USED_BY: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "priors": ("bayes",),
        **dict.fromkeys(["smoothing", "align"], ("periodogram",)),
    }

    def __post_init__(self) -> None:
        checks.check_choice("method", self.method, METHODS)
        checks.check_count("levels", self.levels, optional=True)
        checks.check_count("smoothing", self.smoothing, 0, optional=True)
        checks.check_flag("align", self.align)
        self._set_frozen(
            "priors", as_priors(self.priors, PRIORS, VARIABLES, signed=["level_correlation"])
        )
        correlation = numbers_in(self.priors).get("level_correlation", 0)
        checks.check_number("priors['level_correlation']", correlation, at_least=0, below=1)
        self._set_frozen(
            "wavelet", None if self.wavelet is None else get_wavelet(self.wavelet).spec
        )
