"""The partial pooling of a sum's terms over groups, in a user's own model.

It follows `additive.panel.pooling`, but the share of a scale's variance that the groups have in
common is fixed. A learned one would need that sampler's joint moves, or else stick near one.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from bayeswave.core.stack import pm
from bayeswave.samplers.metropolis import LogNormal
from bayeswave.terms import Holidays
from bayeswave.terms.pooling import FUNCTIONS, lacking_a_mean, poolable_priors
from bayeswave.terms.predictor import Predictor
from bayeswave.terms.term import ColumnTerm, Sum

#: The shared copy of a term that is its mean over the groups has this before the term's name.
MEAN = "mean_"
# With this share in common, groups differ in a log scale by half of its usual prior sd.
_SHARE = 0.75


def means_of(own: Sum, shared: Sum, given: Collection[str]) -> Sum:
    """The shared copies of the `own` terms with effects, unless a prior of those is `given`."""
    terms = lacking_a_mean(own, shared, (*FUNCTIONS, ColumnTerm, Holidays))
    return Sum(
        tuple(
            replace(term, name=f"{MEAN}{term.name}")
            for term in terms
            if not any(key.startswith(f"{term.name}_") and key.endswith("effect") for key in given)
        )
    )


def pooled_scales(name: str, predictor: Predictor, given: Collection[str]) -> dict[str, Any]:
    """Add a shift for each scale whose prior is not `given`. Returns `Declaration.pooled`."""
    priors = poolable_priors(predictor.components)
    scales = [key for key in priors if isinstance(priors[key], LogNormal) and key not in given]
    return {key: (pm.Normal(f"{name}_{key}_shift", 0, _SHARE**0.5), _SHARE) for key in scales}


def differences_in(predictor: Predictor, means: Sum) -> list[str]:
    """The names of the coefficients that are a group's differences from these `means`."""
    names = {term.name for term in means}
    components = (own for own in predictor.components if MEAN + own.name in names)
    return [own.name for component in components for own in component.coefficients]
