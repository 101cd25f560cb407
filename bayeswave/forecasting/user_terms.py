"""The terms that a forecaster's settings ask for, and how they combine with its default terms."""

from dataclasses import replace

import numpy as np

from bayeswave.forecasting.settings import ForecastSettings
from bayeswave.terms import Holidays, Linear, Season
from bayeswave.terms.context import Frame
from bayeswave.terms.cycles import Cycle
from bayeswave.terms.term import ColumnTerm, Sum, Term


def merge_user_terms(defaults: list[Term], estimator: ForecastSettings, frame: Frame) -> Sum:
    """Add the user's `terms` to the default terms, and drop the defaults that they replace.

    A default term of covariates keeps only the columns that no term of the user's reads. A default
    season is dropped if the user gave one of the same period. A default of a kind that a model can
    have only once, such as a trend, is dropped if the user gave one of that kind.
    """
    user_terms = list(estimator.terms or ())
    user_columns: set[str] = set()
    user_periods = []
    for term in user_terms:
        if isinstance(term, ColumnTerm):
            user_columns.update(term.columns or frame.x)
        elif isinstance(term, Season):
            user_periods.append(Cycle(term.period, frame.index).rows)
    other_columns = tuple(column for column in frame.x if column not in user_columns)

    kept: list[Term] = []
    for term in defaults:
        if isinstance(term, ColumnTerm):
            if other_columns:
                kept.append(replace(term, columns=other_columns))
        elif isinstance(term, Season):
            if not np.isclose(user_periods, Cycle(term.period, frame.index).rows).any():
                kept.append(term)
        elif not (term.SINGLE and any(_are_same_kind(term, other) for other in user_terms)):
            kept.append(term)
    return Sum.of(kept + user_terms)._named()


def _are_same_kind(first: Term, second: Term) -> bool:
    """Whether either term is an instance of the other's class, as with the two kinds of events."""
    return isinstance(first, type(second)) or isinstance(second, type(first))


def explanatory_terms(estimator: ForecastSettings, seasons: list[Season]) -> list[Term]:
    """The seasons, any holidays and the covariates. Both parts of the hurdle model have these."""
    holidays = [] if estimator.holidays is None else [Holidays(estimator.holidays)]
    return [*seasons, *holidays, Linear()]
