"""Converting a variable's prior in a PyMC model to a form that the compiled samplers take.

There are three forms: other parameters of the sampler's own family, a table of the log density,
and a stand-in with the same moments. Throughout, `term_prior` is the prior that the term gave the
variable, and `alias` says how the model holds the variable, for example as its square or its log.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from bayeswave.core.errors import InputError
from bayeswave.core.stack import (
    COMPILE_LOCK,
    PYTHON_MODE,
    current_shape,
    pm,
    pt,
    pytensor,
    with_invalid_as_minus_infinity,
)
from bayeswave.core.typing import Array
from bayeswave.samplers.priors import Beta, LogNormal, Normal, Prior
from bayeswave.samplers.tabulated import PriorTable
from bayeswave.terms.alias import Alias

# The knots that a table starts from, on the unconstrained scale. They lie a hundredth apart near
# zero, and more widely out to the log of 10^±50.
_FIRST_KNOTS = np.r_[-115:116:0.5, -15:15:0.01]
# The number of draws from a prior. They give its moments, and further knots, which find a support
# that is narrower than the spacing of the first knots.
_PRIOR_DRAWS = 1000
# Two entries of a variable share a table if their densities agree at every so many first knots.
_COMPARED_KNOT_STRIDE = 97


def parameters_in_family(variable: Any, term_prior: Prior, alias: Alias) -> Sequence[Any] | None:
    """The two parameters of a variable's prior, as tensors, if it has the family of `term_prior`.

    Only the normal, lognormal and Beta families count. Otherwise the result is None.
    """
    if type(term_prior) not in (Normal, LogNormal, Beta):
        return None
    op = variable.owner.op
    family = getattr(pm, type(alias.prior(term_prior)).__name__)
    return op.dist_params(variable.owner) if isinstance(op, family) else None


def prior_tables(
    variable: Any, potentials: Sequence[Any], term_prior: Prior, alias: Alias
) -> list[PriorTable]:
    """Tabulate the log prior of each entry of a variable, plus any `potentials`.

    The tables are on the unconstrained scale of `term_prior`. Neither the prior nor the potentials
    may depend on another random variable. With potentials, the variable must have one entry.
    """
    shape = current_shape(variable)
    model_log_density = _vectorised_log_density(variable, potentials)

    def log_densities(unconstrained: Array, entry: Any = slice(None)) -> Array:
        """The log density of each entry at these values, over (value, entry), or of one entry."""
        with np.errstate(all="ignore"):
            values = term_prior.from_free(unconstrained)
            logs = model_log_density(np.multiply.outer(alias.to_model(values), np.ones(shape)))
            log_jacobian = term_prior.log_slope(unconstrained) + alias.log_jacobian(values)
            logs = logs.reshape(len(unconstrained), -1) + log_jacobian[:, None]
        return np.where(logs < np.inf, logs, -np.inf)[:, entry]

    with np.errstate(all="ignore"):
        try:
            draws = term_prior.to_free(alias.to_term(_prior_draws(variable)))
            draws = draws.reshape(_PRIOR_DRAWS, -1)
        except NotImplementedError:  # a flat prior has no draws
            draws = np.zeros((1, int(np.prod(shape))))

    compared_at = np.r_[_FIRST_KNOTS[::_COMPARED_KNOT_STRIDE], np.nan_to_num(draws[0])]
    _, distinct_entries, table_of_entry = np.unique(
        log_densities(compared_at), axis=1, return_index=True, return_inverse=True
    )
    tables = [
        PriorTable.of(partial(log_densities, entry=entry), np.r_[_FIRST_KNOTS, draws[:, entry]])
        for entry in distinct_entries
    ]
    if not all(np.isfinite(table.log_densities).sum() > 1 for table in tables):
        raise InputError(
            f"The edit leaves {variable.name} no value that it can have. Check the support of its "
            "prior, and any potential on it."
        )
    return [tables[k] for k in table_of_entry.ravel()]


def moment_matched_prior(variable: Any, term_prior: Prior, alias: Alias) -> Prior:
    """A prior in the family of `term_prior` that has the mean and variance of a variable's prior.

    The moments pool all entries. Except for a Beta, they are taken on the unconstrained scale.
    """
    draws = alias.to_term(_prior_draws(variable))
    if isinstance(term_prior, Beta):
        mean = draws.mean()
        trials = mean * (1 - mean) / draws.var() - 1
        return Beta(mean * trials, (1 - mean) * trials)
    unconstrained = term_prior.to_free(draws)
    return type(term_prior)(unconstrained.mean(), unconstrained.std())  # type: ignore[call-arg]


def centred_normal_prior(variable: Any) -> Normal:
    """The normal distribution with mean zero that has the mean square of a variable's prior."""
    return Normal(0.0, float(np.sqrt(np.mean(_prior_draws(variable) ** 2))))


def _prior_draws(variable: Any) -> Array:
    """Draws from a variable's prior, over (draw, ...). Every call gives the same ones."""
    with COMPILE_LOCK:
        return np.asarray(pm.draw(variable, _PRIOR_DRAWS, random_seed=0, mode=PYTHON_MODE))


def _vectorised_log_density(variable: Any, potentials: Sequence[Any]) -> Callable[[Array], Array]:
    """A function that gives each entry's log prior plus the potentials, over (value, ...)."""
    value = variable.type()
    values = pt.tensor(dtype=value.dtype, shape=(None, *value.type.shape))
    with COMPILE_LOCK:
        log_density = pm.logp(variable, value)
        for potential in potentials:
            log_density += pytensor.graph.replace.graph_replace(potential, {variable: value}).sum()
        log_densities = pytensor.graph.replace.vectorize_graph(
            with_invalid_as_minus_infinity(log_density), {value: values}
        )
        log_densities = pt.broadcast_to(log_densities, values.shape)
        return pytensor.function([values], log_densities, mode=PYTHON_MODE)
