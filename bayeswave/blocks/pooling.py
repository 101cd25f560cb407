"""Partial pooling of a sum's terms over groups, in a user's own model.

Effects and seasons are a mean over the groups, plus each group's difference from it. A scale has a
lognormal prior. In sds of that prior, its logarithm in group g is

    score[g] = shift + Normal(0, sqrt(1 - share)),    shift ~ Normal(0, sqrt(share)),

so that each group alone keeps the usual prior. This is the model of `additive.panel.pooling`,
except that the share is fixed. Without that sampler's joint moves, a learned one would get stuck
near 1.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from bayeswave.core.stack import pm
from bayeswave.samplers.priors import LogNormal
from bayeswave.terms import Holidays
from bayeswave.terms.pooling import FUNCTIONS_OF_TIME, poolable_priors, without_shared_counterpart
from bayeswave.terms.predictor import Predictor
from bayeswave.terms.term import ColumnTerm, Sum

#: A term's mean over the groups is a shared copy of the term, whose name has this prefix.
MEAN_PREFIX = "mean_"
# The share of a log scale's prior variance that all groups have in common. The groups then scatter
# about their common value by half of the prior's sd.
_COMMON_SHARE = 0.75


def mean_terms(group_terms: Sum, shared_terms: Sum, replaced: Collection[str]) -> Sum:
    """The shared copies of the groups' terms that serve as their means over the groups.

    A term gets none if one of `shared_terms` already plays that part, or if the prior of its
    effects is among the keys that the user `replaced`.
    """

    def has_replaced_effects(name: str | None) -> bool:
        return any(key.startswith(f"{name}_") and key.endswith("effect") for key in replaced)

    terms = without_shared_counterpart(
        group_terms, shared_terms, (*FUNCTIONS_OF_TIME, ColumnTerm, Holidays)
    )
    means = [
        replace(term, name=f"{MEAN_PREFIX}{term.name}")
        for term in terms
        if not has_replaced_effects(term.name)
    ]
    return Sum(tuple(means))


def add_scale_shifts(name: str, predictor: Predictor, replaced: Collection[str]) -> dict[str, Any]:
    """Add to the current model a common shift for each scale whose prior was not `replaced`.

    It returns the (shift, share) of each scale, as `Declaration.pooled` takes them.
    """
    shifts = {}
    for key, prior in poolable_priors(predictor.components).items():
        if isinstance(prior, LogNormal) and key not in replaced:
            shift = pm.Normal(f"{name}_{key}_shift", 0, _COMMON_SHARE**0.5)
            shifts[key] = (shift, _COMMON_SHARE)
    return shifts


def difference_names(predictor: Predictor, means: Sum) -> list[str]:
    """The names of the predictor's coefficients that are a group's differences from `means`."""
    mean_names = {term.name for term in means}
    return [
        coefficients.name
        for component in predictor.components
        if MEAN_PREFIX + component.name in mean_names
        for coefficients in component.coefficients
    ]
