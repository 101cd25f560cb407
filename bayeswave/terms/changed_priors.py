"""Giving a sampler other priors than those of its terms.

A change is a prior of the variable's own family with other parameters; a `Table` for each entry of
a scale; `Held`; or `Included`. Coefficients and the intercept take a normal with any mean.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import Beta, Normal, Prior
from bayeswave.samplers.state_space import LEVEL, SLOPE
from bayeswave.samplers.tabulated import Table
from bayeswave.terms.predictor import INTERCEPT
from bayeswave.terms.sampler import Sampler

# A normal with this sd, or a Beta worth so many trials, holds a variable at its mean.
_NO_SD, _CERTAIN = 1e-50, 1e18


@dataclass(frozen=True, eq=False)
class Held:
    """A variable that is fixed at a value."""

    value: Any


@dataclass(frozen=True, eq=False)
class Included:
    """Fixed indicators of a sparse effect. For events they must all be off."""

    flags: Any


Change: TypeAlias = Prior | Held | Included | list[Table]


def as_tables(change: Change | None, own: Prior) -> list[Table] | None:
    """A table for each entry, unless the change is none or only one of parameters."""
    if isinstance(change, Held):
        return [Table.held_at(free) for free in np.ravel(own.to_finite_free(change.value))]
    return change if isinstance(change, list) else None


def start_under(change: Change, own: Prior | None, start: Any) -> Any:
    """A first value that a changed prior allows, near the `start` under the variable's `own`."""
    if isinstance(change, Held):
        return change.value if own is None else own.from_free(own.to_finite_free(change.value))
    if isinstance(change, list) and own is not None:
        pairs = zip(change, np.ravel(own.to_free(start)), strict=True)
        free = [table.nearest_usual(value) for table, value in pairs]
        return own.from_free(np.reshape(free, np.shape(start)))[()]
    return start


def change_prior(sampler: Sampler, name: str, change: Change) -> None:
    """Change the prior of one of the sampler's variables.

    After a change to that of the intercept or of coefficients, a point must be read again from its
    state, since it holds them less their prior means.
    """
    layout, terms, trend = sampler.layout, sampler.terms, sampler.predictor.trend
    if name in sampler.priors:
        _change_filter_number(sampler, name, change)
    elif name in layout.scales.places:
        layout.change_scale(name, change, as_tables(change, layout.priors[name]))
    elif name in layout.coefficients.places and isinstance(change, Included):
        layout.fix_inclusion(name, change.flags, _NO_SD)
    elif name in layout.coefficients.places:
        layout.change_coefficients(name, _as_normal(change))
    elif name in layout.sparsities.places:
        terms.blocks.sparsity[layout.sparsities.places[name]] = _as_beta(change)
    elif name == INTERCEPT:
        normal = _as_normal(change)
        sampler.centre, terms.numbers.fixed[LEVEL] = float(normal.mu), normal.sigma
    elif trend is not None and name == trend.first_slope:
        terms.numbers.fixed[SLOPE] = _as_normal(change).sigma
    else:
        assert sampler.events is not None
        if isinstance(change, Included):
            terms.events.possible[:] = False
        elif name == sampler.events.rate:
            terms.events.rate[sampler.events.places] = _as_beta(change)
        else:
            assert isinstance(change, Normal)
            terms.events.size[:] = np.ravel(change.mu)[0], np.ravel(change.sigma)[0]
    sampler.changed.add(name)
    sampler.gather_priors()


def _change_filter_number(sampler: Sampler, name: str, change: Change) -> None:
    numbers, i = sampler.terms.numbers, list(sampler.priors).index(name)
    if (tables := as_tables(change, sampler.priors[name])) is None:
        numbers.priors[i] = list(vars(change).values())
        return
    numbers = numbers._replace(tables=numbers.tables.with_table(i, tables[0]))
    sampler.terms = sampler.terms._replace(numbers=numbers)


def _as_normal(change: Change) -> Normal:
    if isinstance(change, Held):
        return Normal(change.value, _NO_SD)
    assert isinstance(change, Normal)
    return change


def _as_beta(change: Change) -> Array:
    """The two parameters, over (entry, 2)."""
    if isinstance(change, Held):
        change = Beta(1 + _CERTAIN * change.value, 1 + _CERTAIN * (1 - change.value))
    assert isinstance(change, Beta)
    return np.column_stack(np.broadcast_arrays(change.alpha, change.beta))
