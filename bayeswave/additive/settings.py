"""The settings of an additive model, and their checks."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from bayeswave.core import checks
from bayeswave.core.errors import InputError
from bayeswave.core.fit import Estimator
from bayeswave.core.priors import Priors, as_priors
from bayeswave.families import FAMILIES
from bayeswave.terms.term import Sum

#: What `priors` may give a number for in every model. The other default priors follow from these.
UNITS = ("mean", "spread", "step", "resolution")
#: The names that the model itself gives to variables and dimensions.
_RESERVED = (
    "y", "time", "row", "chain", "draw", "component", "intercept", "predictor", "timeline",
    "observed_rows", "covariates", "sigma", "freedom", "shape",
)  # fmt: skip


@dataclass(frozen=True, kw_only=True, repr=False)
class AdditiveSettings(Estimator):
    """The settings that `AdditiveModel` describes."""

    terms: Any = field(kw_only=False)
    family: str = "normal"
    scale: Any = None
    bounds: Any = None
    log: bool = False
    priors: Priors | None = None

    def __post_init__(self) -> None:
        checks.check_choice("method", self.method, ("bayes",))
        checks.check_choice("family", self.family, FAMILIES)
        checks.check_flag("log", self.log)
        self._keep("terms", Sum.of(self.terms))
        if not self.terms:
            raise InputError("terms is empty. Give at least one, such as bw.terms.Trend().")
        self._keep("scale", None if self.scale is None else Sum.of(self.scale))
        self._keep("bounds", None if self.bounds is None else checks.as_bounds(self.bounds))
        family = FAMILIES[self.family]
        if family.LINK != "identity" and (self.log or self.scale):
            raise InputError(
                f"family={self.family!r} has a {family.LINK} link, and its sd follows from its "
                f"mean. Leave out {'log' if self.log else 'scale'}, or use 'normal' or 'student'."
            )
        if family.WHOLE and any(end % 1 for end in self.bounds or () if end is not None):
            raise InputError(f"The bounds of family={self.family!r} must be whole numbers.")
        if self.family == "bernoulli" and self.bounds is not None:
            raise InputError("family='bernoulli' has only the values 0 and 1. Leave out bounds.")
        terms = [term for part in named_terms(self) for term in part]
        for name, count in Counter(term.name for term in terms).items():
            if count > 1 or name in _RESERVED:
                whose = "another term" if count > 1 else "the model itself"
                raise InputError(f"The name {name!r} is taken by {whose}. Give the term another.")
        numbers = [f"{term.name}_{key}" for term in terms for key in term.PRIORS]
        # Which variables a term has depends on the data, so their names are checked with the model.
        prefixes = tuple(f"{term.name}_" for term in terms)
        given = self.priors if isinstance(self.priors, Mapping) else ()
        variables = [*family.VARIABLES, "intercept"]
        variables += [key for key in given if str(key).startswith(prefixes)]
        known = [*UNITS, *family.VARIABLES, *numbers]
        self._keep("priors", as_priors(self.priors, known, variables, signed=["mean"]))


def named_terms(settings: AdditiveSettings) -> tuple[Sum, Sum]:
    """The terms of the predictor and those of the scale, each with its name."""
    return settings.terms._named(), (settings.scale or Sum(()))._named("scale_")
