"""The prior that a variable has in a PyMC model, in the forms that the compiled samplers take."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from bayeswave.core.errors import InputError
from bayeswave.core.stack import (
    COMPILING,
    UNCOMPILED,
    pm,
    present_shape,
    pt,
    pytensor,
    without_raising,
)
from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import Beta, LogNormal, Normal, Prior
from bayeswave.samplers.tabulated import Table
from bayeswave.terms.alias import Alias

# A table begins with knots every hundredth of a unit near zero, and more widely out to a scale of
# 10^±50. So many draws from the prior find a support that is narrower still.
_FIRST_KNOTS, _DRAWS = np.r_[-115:116:0.5, -15:15:0.01], 1000
# The entries of a variable are told apart by their densities at every so many of those knots.
_KNOTS_APART = 97


def parameters_of(variable: Any, own: Prior, alias: Alias) -> Sequence[Any] | None:
    """The two parameters of a variable's prior, if that is of the family of its `own`."""
    if type(own) not in (Normal, LogNormal, Beta):
        return None
    op, family = variable.owner.op, getattr(pm, type(alias.prior(own)).__name__)
    return op.dist_params(variable.owner) if isinstance(op, family) else None


def draws_of(variable: Any, count: int = _DRAWS) -> Array:
    """From its prior, over (draw, ...)."""
    with COMPILING:
        return np.asarray(pm.draw(variable, count, random_seed=0, mode=UNCOMPILED))


def tables_of(variable: Any, potentials: Sequence[Any], own: Prior, alias: Alias) -> list[Table]:
    """For each entry: its prior times any `potentials`, on the free scale of its `own` prior.

    None of those may read another random variable. With potentials there must be one entry.
    """
    shape, function = present_shape(variable), _vectorised_density(variable, potentials)

    def log_densities(free: Array, entry: Any = slice(None)) -> Array:
        """Over (value, entry), or for one entry."""
        with np.errstate(all="ignore"):
            values = own.from_free(free)
            found = function(np.multiply.outer(alias.of(values), np.ones(shape)))
            found = found.reshape(len(free), -1)
            found = found + (own.log_slope(free) + alias.log_slope(values))[:, None]
        return np.where(found < np.inf, found, -np.inf)[:, entry]

    with np.errstate(all="ignore"):
        try:
            drawn = own.to_free(alias.undone(draws_of(variable))).reshape(_DRAWS, -1)
        except NotImplementedError:  # a flat prior has no draws
            drawn = np.zeros((1, int(np.prod(shape))))
    told = log_densities(np.r_[_FIRST_KNOTS[::_KNOTS_APART], np.nan_to_num(drawn[0])])
    _, firsts, kinds = np.unique(told, axis=1, return_index=True, return_inverse=True)
    tables = [
        Table.of(partial(log_densities, entry=k), np.r_[_FIRST_KNOTS, drawn[:, k]]) for k in firsts
    ]
    if not all(np.isfinite(table.log_densities).sum() > 1 for table in tables):
        raise InputError(
            f"The edit leaves {variable.name} no value that it can have. Check the support of its "
            "prior, and any potential on it."
        )
    return [tables[kind] for kind in kinds.ravel()]


def _vectorised_density(variable: Any, potentials: Sequence[Any]) -> Any:
    """The function that gives the log density of values over (value, ...)."""
    graphs, one = pytensor.graph.replace, variable.type()
    many = pt.tensor(dtype=one.dtype, shape=(None, *one.type.shape))
    with COMPILING:
        density = pm.logp(variable, one)
        for potential in potentials:
            density += graphs.graph_replace(potential, {variable: one}).sum()
        density = graphs.vectorize_graph(without_raising(density), {one: many})
        shaped = pt.broadcast_to(density, many.shape)
        return pytensor.function([many], shaped, mode=UNCOMPILED)


def stand_in_for(variable: Any, own: Prior, alias: Alias) -> Prior:
    """The prior of the family of its `own` that has the moments of a variable's.

    It has the same parameters for every entry.
    """
    draws = alias.undone(draws_of(variable))
    if isinstance(own, Beta):
        mean = draws.mean()
        trials = mean * (1 - mean) / draws.var() - 1
        return Beta(mean * trials, (1 - mean) * trials)
    free = own.to_free(draws)
    return type(own)(free.mean(), free.std())  # type: ignore[call-arg]
