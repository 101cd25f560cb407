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

# The keys of `priors` that take a number in every model. The default priors follow from these
# numbers, which `specification` describes.
_PRIOR_UNITS = ("mean", "spread", "step", "resolution")
# The names that the model itself gives to variables and dimensions, which no term may take.
_RESERVED_NAMES = (
    "y", "time", "row", "chain", "draw", "component", "intercept", "predictor", "timeline",
    "observed_rows", "covariates", "sigma", "freedom", "shape",
)  # fmt: skip


@dataclass(frozen=True, kw_only=True, repr=False)
class AdditiveSettings(Estimator):
    """The settings of an `AdditiveModel`, whose docstring describes them."""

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
        self._set_frozen("terms", Sum.of(self.terms))
        if not self.terms:
            raise InputError("terms is empty. Give at least one, such as bw.terms.Trend().")
        self._set_frozen("scale", None if self.scale is None else Sum.of(self.scale))
        self._set_frozen("bounds", None if self.bounds is None else checks.as_bounds(self.bounds))
        self._check_settings_suit_family()
        mean_terms, scale_terms = named_terms(self)
        terms = [*mean_terms, *scale_terms]
        _check_term_names(terms)
        self._set_frozen("priors", self._checked_priors(terms))

    def _check_settings_suit_family(self) -> None:
        """Raise an `InputError` if the family cannot have this `log`, `scale` or `bounds`."""
        family = FAMILIES[self.family]
        if family.LINK != "identity" and (self.log or self.scale):
            raise InputError(
                f"family={self.family!r} has a {family.LINK} link, and its sd follows from its "
                f"mean. Leave out {'log' if self.log else 'scale'}, or use 'normal' or 'student'."
            )
        given_bounds = [bound for bound in self.bounds or () if bound is not None]
        if family.DISCRETE and any(bound % 1 != 0 for bound in given_bounds):
            raise InputError(f"The bounds of family={self.family!r} must be whole numbers.")
        if self.family == "bernoulli" and self.bounds is not None:
            raise InputError("family='bernoulli' has only the values 0 and 1. Leave out bounds.")

    def _checked_priors(self, terms: list[Any]) -> Priors | None:
        """Check which keys of `priors` take a number, and which take a distribution."""
        family_variables = FAMILIES[self.family].VARIABLES
        term_keys = [f"{term.name}_{key}" for term in terms for key in term.PRIORS]
        number_keys = [*_PRIOR_UNITS, *family_variables, *term_keys]
        # A term's variables depend on the data. So any key with a term's prefix passes here, and is
        # checked when the model is built.
        prefixes = tuple(f"{term.name}_" for term in terms)
        given_keys = self.priors if isinstance(self.priors, Mapping) else ()
        distribution_keys = [*family_variables, "intercept"]
        distribution_keys += [key for key in given_keys if str(key).startswith(prefixes)]
        return as_priors(self.priors, number_keys, distribution_keys, signed=["mean"])


def _check_term_names(terms: list[Any]) -> None:
    """Raise an `InputError` if two terms share a name, or if one has a reserved name."""
    for name, count in Counter(term.name for term in terms).items():
        if count > 1 or name in _RESERVED_NAMES:
            owner = "another term" if count > 1 else "the model itself"
            raise InputError(f"The name {name!r} is taken by {owner}. Give the term another.")


def named_terms(settings: AdditiveSettings) -> tuple[Sum, Sum]:
    """Return the terms of the mean and the terms of the scale, with default names filled in."""
    scale = settings.scale or Sum(())
    return settings.terms._named(), scale._named("scale_")
