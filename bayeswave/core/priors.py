"""The setting `priors`: numbers for hyperparameters, and PyMC distributions for variables."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from bayeswave.core.checks import check_number
from bayeswave.core.errors import InputError
from bayeswave.core.storage import register_placeholder, storable

Priors: TypeAlias = Mapping[str, Any]


@storable
@dataclass(frozen=True)
class UnsavedDistribution:
    """The placeholder that a saved fit has for a distribution, since a file holds no code."""


def is_distribution(value: Any) -> bool:
    """Whether a value is a PyMC distribution or its placeholder. PyMC is not imported."""
    op = getattr(getattr(value, "owner", None), "op", None)
    return hasattr(op, "ndim_supp") or isinstance(value, UnsavedDistribution)


register_placeholder(is_distribution, UnsavedDistribution())


def as_priors(
    priors: Priors | None,
    numbers: Collection[str],
    variables: Collection[str],
    signed: Collection[str] = (),
) -> dict[str, Any] | None:
    """Validate the setting `priors`, and return a copy.

    `numbers` are the keys that take a number, which must be positive unless the key is also in
    `signed`. `variables` are the keys that take a distribution.
    """
    if priors is None:
        return None
    if not isinstance(priors, Mapping):
        raise InputError(f"priors must be a dict of numbers or distributions, not {priors!r}.")
    for key, value in priors.items():
        allowed_keys = variables if is_distribution(value) else numbers
        if key not in allowed_keys:
            raise InputError(
                f"priors has the unknown key {key!r} for such a value. A number may be given for: "
                f"{', '.join(numbers)}. A distribution, such as pm.HalfNormal.dist(1), may be "
                f"given for: {', '.join(variables)}."
            )
        if not is_distribution(value):
            check_number(f"priors[{key!r}]", value, above=None if key in signed else 0)
        elif getattr(value, "name", None) is not None:
            raise InputError(
                f"priors[{key!r}] is a variable of another model. Make it with .dist(...)."
            )
    return dict(priors)


def numbers_in(priors: Priors | None) -> dict[str, float]:
    """Select the entries of `priors` that are numbers, that is, the hyperparameters."""
    return {key: value for key, value in (priors or {}).items() if not is_distribution(value)}


def distributions_in(priors: Priors | None) -> dict[str, Any]:
    """Select the entries of `priors` that are distributions. Refuse one lost in saving."""
    distributions = {key: value for key, value in (priors or {}).items() if is_distribution(value)}
    for key, value in distributions.items():
        if isinstance(value, UnsavedDistribution):
            raise InputError(
                f"priors[{key!r}] was a distribution, which is not saved with a fit. Make the "
                "estimator again with it."
            )
    return distributions
