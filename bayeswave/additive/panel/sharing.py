"""The choices about the common part of several series that are made before sampling.

These are which terms are common, each series' size, and the units of the priors. Those units are a
series' `spread`, which is its sd, and its `step`, the sd of its unexplained change from row to row.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayeswave.additive.panel.factors import MOST_FACTORS
from bayeswave.additive.specification import Specification
from bayeswave.core.errors import InputError
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.terms import Events, Holidays, Linear, Packets, Season, Varying
from bayeswave.terms.component import POOLED
from bayeswave.terms.term import ColumnTerm, Sum, Term

# A series' size is limited to about this many of its sds. Otherwise a large series that hardly
# varies would say, with great precision, that the shared terms are zero.
_MOST_SDS = 100.0
# The log of a unit that is measured on n rows has a standard error of about this number over n. It
# is that large because a short stretch also misses the seasons.
_UNIT_ERROR = 8.0
# The logs of the series' units, relative to their sizes, are taken to have at least this sd.
_LEAST_BETWEEN_SD = 0.3
# The interquartile range of a normal distribution, in sds.
_NORMAL_IQR = 1.35
# The prior sd of an intercept, in spreads. The intercept is the predictor at the panel's first row,
# which can lie far from the mean of a series that starts late.
_INTERCEPT_SD = 4.0


@storable
@dataclass(frozen=True, eq=False)
class Sharing:
    """The specification of the common part of several series.

    Attributes
    ----------
    shared
        The terms that take one value for all series, times each series' size and loading.
    effects
        The terms of the mean effects: one set of coefficients, on each series' own covariates.
    numbers
        The units and typical values in the priors of both kinds of term, for a series of size one.
    sizes
        Each series' magnitude on the scale of its predictor, relative to the median series'.
    learns_loadings
        Whether the loadings on the shared terms are unknown, rather than all one. They are one in
        an `AdditiveModel` with a logarithm or a link, where an effect is already relative.
    most_factors
        The limit on the number of factors of each kind.
    events
        The term that says which events can strike all the series at once, and how often.
    """

    shared: Sum
    effects: Sum
    numbers: dict[str, float]
    sizes: Array
    learns_loadings: bool
    most_factors: dict[str, int]
    events: Events | None = None

    @classmethod
    def of(
        cls,
        own_terms: Sum,
        shared_terms: Sum,
        numbers: Mapping[str, float],
        specifications: Sequence[Specification],
        sizes: Array | None,
        has_own_covariates: bool,
    ) -> "Sharing":
        """The common part that goes with the series' own `specifications`.

        The terms must have their names, columns and harmonics filled in. Without `sizes`, every
        size and every loading is one. If each series has its own covariates, a shared term that
        reads covariates has no single value, and so becomes a mean effect.
        """
        relative_sizes = np.ones(len(specifications)) if sizes is None else sizes / np.median(sizes)
        numbers = {key: value for key, value in numbers.items() if key not in POOLED}
        for unit in ("spread", "step"):
            numbers[unit] = _median_per_size(specifications, unit, relative_sizes)

        on_own_covariates = []
        if has_own_covariates:
            on_own_covariates = [term for term in shared_terms if isinstance(term, ColumnTerm)]
        for term in on_own_covariates:
            if isinstance(term, Varying):
                raise InputError(
                    f"{term!r} needs covariates that are common to all the series. Give x as one "
                    "table of columns, or leave out shared=True."
                )
        shared = Sum(tuple(term for term in shared_terms if term not in on_own_covariates))
        return cls(
            shared=shared,
            effects=Sum((*_mean_effect_terms(own_terms), *on_own_covariates)),
            numbers=numbers,
            sizes=relative_sizes,
            learns_loadings=sizes is not None and bool(shared),
            most_factors=dict(MOST_FACTORS),
            events=_common_events(own_terms + shared_terms, specifications[0].family),
        )


def _common_events(terms: Sum, family: str) -> Events | None:
    """The term that describes the factors' jumps, if they have any."""
    for term in terms:
        if isinstance(term, Events):
            return term
    if family == "student":
        # Student-t noise is robust to outliers, and the common noise must be so too.
        return Events(kinds=["outlier"], name="common_outliers")
    return None


def _mean_effect_terms(own_terms: Sum) -> list[Term]:
    """The terms that hold the means, over the series, of the coefficients of the own terms."""
    terms: list[Term] = []
    for term in own_terms:
        if isinstance(term, Varying):  # the mean of a varying effect is constant in time
            terms.append(Linear(columns=term.columns, name=term.name))
        elif isinstance(term, Linear | Packets | Holidays):
            terms.append(term)
    return terms


def units_of(specifications: Sequence[Specification], unit: str) -> Array:
    """Each series' value of one unit of the priors: ``"spread"`` or ``"step"``."""
    return np.array([specification.numbers[unit] for specification in specifications])


def _median_per_size(specifications: Sequence[Specification], unit: str, sizes: Array) -> float:
    """The typical value of a unit for a series of size one."""
    return float(np.median(units_of(specifications, unit) / sizes))


def sizes_of(magnitudes: Array, spreads: Array) -> Array:
    """Each series' size: its magnitude, but at least its sd and at most about `_MOST_SDS` sds.

    A magnitude, such as the root mean square, measures the level of a series far from zero. The
    upper limit is a smooth minimum, so that a size never jumps as the data change.
    """
    at_least_sd = np.maximum(magnitudes, spreads)
    return np.asarray((at_least_sd**-2 + (_MOST_SDS * spreads) ** -2) ** -0.5)


def shrink_units(units: Array, magnitudes: Array, counts: Array) -> Array:
    """Empirical-Bayes estimates of the series' units, which were measured on `counts` values each.

    Each log(unit / magnitude) is shrunk towards the median over the series, as its posterior mean
    in a normal model. The median and the sd between series come from quartiles weighted by the
    counts, so a short series takes its unit mostly from the long ones.
    """
    logs = np.log(units / magnitudes)
    lower, median, upper = np.quantile(
        logs, [0.25, 0.5, 0.75], weights=counts, method="inverted_cdf"
    )
    between_variance = max((upper - lower) / _NORMAL_IQR, _LEAST_BETWEEN_SD) ** 2
    error_variance = (_UNIT_ERROR / counts) ** 2
    own_weight = between_variance / (between_variance + error_variance)
    return np.asarray(magnitudes * np.exp(median + own_weight * (logs - median)))


def with_same_terms(
    specifications: Sequence[Specification], sizes: Array | None
) -> tuple[Specification, ...]:
    """Adapt specifications that were made one series at a time, for use in one panel.

    All get the same terms, and are marked as pooled. An intercept's prior is scaled by the series'
    spread, or by the spread that is typical for its size if that is larger.
    """
    terms = _with_most_harmonics([specification.terms for specification in specifications])
    scale = _with_most_harmonics([specification.scale for specification in specifications])
    if sizes is None:
        sizes = np.ones(len(specifications))
    typical_spreads = _median_per_size(specifications, "spread", sizes) * sizes

    adapted = []
    for specification, typical_spread in zip(specifications, typical_spreads, strict=True):
        spread = max(specification.numbers["spread"], float(typical_spread))
        numbers = {"intercept_sd": _INTERCEPT_SD * spread} | specification.numbers | POOLED
        adapted.append(replace(specification, terms=terms, scale=scale, numbers=numbers))
    return tuple(adapted)


def _with_most_harmonics(sums: Sequence[Sum]) -> Sum:
    """The first series' terms, with each season taken from the series that has most harmonics."""
    return Sum(tuple(max(versions, key=_harmonics) for versions in zip(*sums, strict=True)))


def _harmonics(term: Term) -> int:
    return (term.harmonics or 0) if isinstance(term, Season) else 0
