"""The terms that a forecaster's settings ask for, beside those of its preset."""

from dataclasses import replace

import numpy as np

from bayeswave.forecasting.settings import ForecastSettings
from bayeswave.terms import (
    Holidays,
    Linear,
    Season,
)
from bayeswave.terms.context import Frame
from bayeswave.terms.cycles import Cycle
from bayeswave.terms.term import ColumnTerm, Sum, Term


def with_users_terms(preset: list[Term], estimator: ForecastSettings, frame: Frame) -> Sum:
    """The user's terms replace the preset's of the same kind, or period, or columns."""
    given = list(estimator.terms or ())
    readers = [term for term in given if isinstance(term, ColumnTerm)]
    taken = {column for term in readers for column in term.columns or frame.x}
    periods = [Cycle(t.period, frame.index).rows for t in given if isinstance(t, Season)]
    kept: list[Term] = []
    for term in preset:
        if isinstance(term, ColumnTerm):
            columns = tuple(column for column in frame.x if column not in taken)
            kept += [replace(term, columns=columns)] if columns else []
        elif isinstance(term, Season):
            is_given = np.isclose(periods, Cycle(term.period, frame.index).rows).any()
            kept += [] if is_given else [term]
        elif not (term.SINGLE and any(_are_of_a_kind(term, other) for other in given)):
            kept.append(term)
    return Sum.of(kept + given)._named()


def _are_of_a_kind(one: Term, other: Term) -> bool:
    return isinstance(one, type(other)) or isinstance(other, type(one))


def known_causes(estimator: ForecastSettings, seasons: list[Season]) -> list[Term]:
    """The seasons, any holidays and the covariates, which both the sizes and the zeros follow."""
    holidays = [] if estimator.holidays is None else [Holidays(estimator.holidays)]
    return [*seasons, *holidays, Linear()]
