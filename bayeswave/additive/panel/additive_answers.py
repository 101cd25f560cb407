"""The computations on one series' draws that lie behind the answers of an `AdditivePanelFit`."""

import numpy as np
import pandas as pd

from bayeswave.additive.checks import check_residuals
from bayeswave.additive.event_table import event_table
from bayeswave.additive.kernel import in_double_precision
from bayeswave.additive.panel.answers import join_event_tables
from bayeswave.additive.panel.factors import NOISE
from bayeswave.additive.panel.series_draws import SeriesDraws
from bayeswave.additive.residuals import residuals_at
from bayeswave.additive.sweep import Sweeper
from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.inference.checks import Check
from bayeswave.terms.events import EventsComponent
from bayeswave.terms.predictor import OFFSET


def fitted_values(draws: SeriesDraws) -> Array:
    """The predictor without the common noise, in the series' own units, over (draw, row)."""
    variables = draws.variables
    offset = variables[OFFSET] - draws.common_parts[NOISE]
    return draws.composition.fitted(variables | {OFFSET: offset})


def observation_sd(draws: SeriesDraws) -> Array:
    """The sd of the series' values about their mean, over (draw, row or 1).

    For a normal or Student-t family it includes the common noise. For a family with a link, it is
    that family's sd at the whole predictor.
    """
    composition = draws.composition
    if composition.has_noise:
        return draws.noise_sd()
    variables = draws.variables
    predictor = composition.mean.total(variables, composition.mean.values(variables))
    distribution = composition.family.distribution(predictor, composition.shapes(variables, 1))
    return np.asarray(distribution("std"))


def events_of(draws: SeriesDraws, index: pd.Index, prob: float) -> pd.DataFrame:
    """The table of a series' own events and of the shared ones, as large as they are in it.

    The factors' jumps are counted once: with the own events, or else with the shared ones.
    """
    common = draws.common
    own = draws.composition.mean.find(EventsComponent)
    shared = common.panel.shared.find(EventsComponent)
    if own is None and shared is None:
        raise InputError("This model has no events. Add Events() to its terms.")
    tables = []
    if own is not None:
        sizes = draws.own[own.effect] + common.event_sizes(draws.series, own.kinds)
        tables.append(event_table(own, draws.own | {own.effect: sizes}, index, prob))
    if shared is not None:
        multiplier = np.atleast_3d(common.shared_multiplier(draws.series))
        sizes = multiplier * common.shared_variables[shared.effect]
        if own is None:
            sizes += common.event_sizes(draws.series, shared.kinds)
        variables = common.shared_variables | {shared.effect: sizes}
        tables.append(event_table(shared, variables, index, prob))
    return join_event_tables(tables).sort_index()


def residual_checks(draws: SeriesDraws, rng: np.random.Generator) -> list[Check]:
    """The checks of a single series, on this one's residuals at the last draw."""
    last_draw = in_double_precision({name: values[-1] for name, values in draws.variables.items()})
    residuals = residuals_at(Sweeper(draws.composition), last_draw, rng)
    return check_residuals(draws.composition, residuals, draws.own)
