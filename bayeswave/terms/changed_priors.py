"""Replacing priors in a `Sampler`, so that it can sample a model that the user has edited.

A `Change` is one of:

- a prior of the variable's default family with other parameters, which for coefficients and for the
  intercept is a normal with any mean;
- a list with a `PriorTable` of the log density for each entry of a scale;
- `FixedValue`, which fixes the variable;
- `FixedIndicators`, which fixes the indicators of a spike-and-slab prior.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.samplers.priors import Beta, Normal, Prior
from bayeswave.samplers.state_space import LEVEL, SLOPE
from bayeswave.samplers.tabulated import PriorTable
from bayeswave.terms.component import prior_parameters
from bayeswave.terms.predictor import INTERCEPT
from bayeswave.terms.regression_layout import NEGLIGIBLE_SD
from bayeswave.terms.sampler import Sampler

# A Beta prior worth this many trials fixes a probability at its mean.
_OVERWHELMING_TRIALS = 1e18


@dataclass(frozen=True, eq=False)
class FixedValue:
    """A change that fixes a variable at a value."""

    value: Any


@dataclass(frozen=True, eq=False)
class FixedIndicators:
    """A change that fixes the indicators of sparse effects. Those of events must all be zero."""

    flags: Any


Change: TypeAlias = Prior | FixedValue | FixedIndicators | list[PriorTable]


def as_tables(change: Change | None, default: Prior) -> list[PriorTable] | None:
    """Return a table for each entry of the variable, or None if the change needs no tables.

    The tables are on the unconstrained scale of the variable's `default` prior.
    """
    if isinstance(change, FixedValue):
        return [
            PriorTable.fixed_at(value) for value in np.ravel(default.to_finite_free(change.value))
        ]
    return change if isinstance(change, list) else None


def start_under(change: Change, default: Prior | None, start: Any) -> Any:
    """Move an initial value, chosen under the `default` prior, to one that the change allows."""
    if isinstance(change, FixedValue):
        if default is None:
            return change.value
        # The round trip moves a value on the edge of the support just inside it.
        return default.from_free(default.to_finite_free(change.value))
    if isinstance(change, list) and default is not None:
        pairs = zip(change, np.ravel(default.to_free(start)), strict=True)
        unconstrained = [table.clip_to_central_range(value) for table, value in pairs]
        return default.from_free(np.reshape(unconstrained, np.shape(start)))[()]
    return start


def change_prior(sampler: Sampler, name: str, change: Change) -> None:
    """Change the prior of one of the sampler's variables, in place.

    A point holds the intercept and the coefficients minus their prior means. So after a change to
    one of those priors, any point must be made again from its state.
    """
    layout = sampler.layout
    terms = sampler.terms
    trend = sampler.predictor.trend
    if name in sampler.priors:
        _change_filter_parameter(sampler, name, change)
    elif name in layout.scales.places:
        layout.change_scale(name, change, as_tables(change, layout.priors[name]))
    elif name in layout.coefficients.places and isinstance(change, FixedIndicators):
        layout.fix_inclusion(name, change.flags)
    elif name in layout.coefficients.places:
        layout.change_coefficients(name, _as_normal(change))
    elif name in layout.sparsities.places:
        terms.blocks.sparsity_prior[layout.sparsities.places[name]] = _beta_parameters(change)
    elif name == INTERCEPT:
        normal = _as_normal(change)
        sampler.centre = float(normal.mu)
        terms.filter_parameters.fixed[LEVEL] = normal.sigma
    elif trend is not None and name == trend.first_slope:
        # The filter's initial slope has a mean of zero, so only the sd can change.
        terms.filter_parameters.fixed[SLOPE] = _as_normal(change).sigma
    else:
        _change_event_prior(sampler, name, change)
    sampler.changed_variables.add(name)
    sampler.refresh_scale_priors()


def _change_filter_parameter(sampler: Sampler, name: str, change: Change) -> None:
    """Give one of the Kalman filter's parameters new prior parameters, or a table."""
    numbers = sampler.terms.filter_parameters
    position = list(sampler.priors).index(name)
    tables = as_tables(change, sampler.priors[name])
    if tables is None:
        numbers.hyperparameters[position] = prior_parameters(change)
        return
    numbers = numbers._replace(tables=numbers.tables.with_table(position, tables[0]))
    sampler.terms = sampler.terms._replace(filter_parameters=numbers)


def _change_event_prior(sampler: Sampler, name: str, change: Change) -> None:
    """Rule out all events, or change the prior of their rates or of their typical sizes."""
    assert sampler.events is not None
    event_model = sampler.terms.events
    if isinstance(change, FixedIndicators):
        event_model.possible[:] = False
    elif name == sampler.events.rate:
        event_model.rate_prior[sampler.events.kind_positions] = _beta_parameters(change)
    else:
        # The compiled sampler has one prior for the sizes of all kinds and signs.
        assert isinstance(change, Normal)
        event_model.size_prior[:] = np.ravel(change.mu)[0], np.ravel(change.sigma)[0]


def _as_normal(change: Change) -> Normal:
    """Return the change as a normal prior. A fixed value becomes a very narrow one."""
    if isinstance(change, FixedValue):
        return Normal(change.value, NEGLIGIBLE_SD)
    assert isinstance(change, Normal)
    return change


def _beta_parameters(change: Change) -> Array:
    """Return alpha and beta over (entry, 2). A fixed value becomes a very narrow Beta prior."""
    if isinstance(change, FixedValue):
        alpha = 1 + _OVERWHELMING_TRIALS * change.value
        beta = 1 + _OVERWHELMING_TRIALS * (1 - change.value)
        change = Beta(alpha, beta)
    assert isinstance(change, Beta)
    return np.column_stack(np.broadcast_arrays(change.alpha, change.beta))
