"""What is settled about the common part of several series, before they are sampled."""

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

# A series' size counts as at most about so many of its sds. Otherwise one that hardly varies would
# say, with great precision, that the shared terms are nil.
_MOST_SDS = 100.0
# The log of a unit that is measured on n rows has an error of about so many rows over n. It is that
# large because a short stretch also misses the seasons.
_UNIT_ROWS = 8.0
# The series' units, relative to their sizes, are taken to differ by at least this log sd.
_LEAST_DIFFERENCE = 0.3
# The intercept of a series that starts late may lie so many of the usual sds from its mean.
_INTERCEPT_SD = 4.0


@storable
@dataclass(frozen=True, eq=False)
class Sharing:
    """The common terms of several series.

    Attributes
    ----------
    shared
        The terms that are one for all, times each series' loading.
    effects
        The terms whose coefficients are one for all, on each series' own covariates.
    numbers
        The numbers in the priors of both kinds of term, for a series of size one.
    sizes
        For each series, on its link's scale. They are the typical values of the loadings.
    learns_loadings
        Whether a loading may differ from its size. Under a logarithm it need not.
    most_factors
        The limit on the factors of each kind.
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
        terms: tuple[Sum, Sum],
        numbers: Mapping[str, float],
        own: Sequence[Specification],
        sizes: Array | None,
        has_own_covariates: bool,
    ) -> "Sharing":
        """From the settled own and shared `terms`. Without `sizes`, every loading is one."""
        relative = np.ones(len(own)) if sizes is None else sizes / np.median(sizes)
        units = {key: _typical(own, key, relative) for key in ("spread", "step")}
        by_own_x = [
            term for term in terms[1] if has_own_covariates and isinstance(term, ColumnTerm)
        ]
        if varying := [term for term in by_own_x if isinstance(term, Varying)]:
            raise InputError(
                f"{varying[0]!r} needs covariates that are common to all the series. Give x as one "
                "table of columns, or leave out shared=True."
            )
        shared = Sum(tuple(term for term in terms[1] if term not in by_own_x))
        effects = Sum((*filter(None, map(_mean_effect, terms[0])), *by_own_x))
        numbers = {key: value for key, value in numbers.items() if key not in POOLED} | units
        learns = sizes is not None and bool(shared)
        events = _common_events(terms[0] + terms[1], own[0].family)
        return cls(shared, effects, numbers, relative, learns, dict(MOST_FACTORS), events)


def _common_events(terms: Sum, family: str) -> Events | None:
    """Student-t noise is robust to outliers, and so must the noise's factors be."""
    if found := [term for term in terms if isinstance(term, Events)]:
        return found[0]
    return Events(kinds=["outlier"], name="common_outliers") if family == "student" else None


def _typical(own: Sequence[Specification], unit: str, sizes: Array) -> float:
    return float(np.median([one.numbers[unit] for one in own] / sizes))


def _mean_effect(term: Term) -> Term | None:
    """The term that holds the mean over the series of an own term's effects, if it has any."""
    if isinstance(term, Varying):
        return Linear(columns=term.columns, name=term.name)
    return term if isinstance(term, Linear | Packets | Holidays) else None


def sizes_of(root_mean_squares: Array, spreads: Array) -> Array:
    """A series' size is its root mean square: the level of a positive one, or else its sd."""
    return np.asarray(
        (np.maximum(root_mean_squares, spreads) ** -2 + (_MOST_SDS * spreads) ** -2) ** -0.5
    )


def drawn_together(units: Array, sizes: Array, counts: Array) -> Array:
    """Units of the priors that were measured on so many rows, each drawn towards the usual one.

    This is the posterior mean of their logarithms, relative to the series' sizes.
    """
    logs = np.log(units / sizes)
    usual = np.quantile(logs, [0.25, 0.5, 0.75], weights=counts, method="inverted_cdf")
    between = (
        max((usual[2] - usual[0]) / 1.35, _LEAST_DIFFERENCE) ** 2
    )  # 1.35 sds span the quartiles
    kept = between / (between + (_UNIT_ROWS / counts) ** 2)
    return np.asarray(sizes * np.exp(usual[1] + kept * (logs - usual[1])))


def alike(own: Sequence[Specification], sizes: Array | None) -> tuple[Specification, ...]:
    """With the same terms in each, as series of one model. A season gets the most harmonics."""

    def common(sums: Sequence[Sum]) -> Sum:
        by_term = zip(*sums, strict=True)
        return Sum(tuple(max(terms, key=_harmonics) for terms in by_term))

    terms, scale = common([one.terms for one in own]), common([one.scale for one in own])
    sizes = np.ones(len(own)) if sizes is None else sizes
    usual, found = _typical(own, "spread", sizes) * sizes, []
    for one, spread in zip(own, usual, strict=True):
        numbers = {"intercept_sd": _INTERCEPT_SD * max(one.numbers["spread"], float(spread))}
        found.append(replace(one, terms=terms, scale=scale, numbers=numbers | one.numbers | POOLED))
    return tuple(found)


def _harmonics(term: Term) -> int:
    return (term.harmonics or 0) if isinstance(term, Season) else 0
