"""The PyMC models of the forecaster: the additive model, and the model of intermittent counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeswave.additive.model import additive_model
from bayeswave.blocks.models import new_model
from bayeswave.core.stack import pm, pt
from bayeswave.forecasting import smoothing
from bayeswave.forecasting.composition import SizeComposition
from bayeswave.forecasting.intermittent import (
    ANCHOR_LOG_SD,
    ANCHOR_MEDIAN,
    DISCOUNTS,
    SHAPE_LOG_SD,
    SHAPE_MEDIAN,
    SIZE_LOG_SD,
    IntermittentModel,
)

# The sd of log(memory_sd / sigma) about the value that a smoothing constant implies. It is about
# the distance between the values of neighbouring constants.
_SMOOTHING_LOG_SD = 0.5


def forecast_model(
    composition: SizeComposition, coords: Mapping[str, Any], distributions: Mapping[str, Any]
) -> Any:
    """The ``pm.Model`` of the sizes, whose Box-Cox transform is a sum of terms and normal noise."""

    def observe(sizes: SizeComposition, variables: Mapping[str, Any], *arguments: Any) -> None:
        observe_sizes(sizes, variables, *arguments)
        if "memory_sd" in variables:
            _add_smoothing(variables, has_user_prior="smoothing" in distributions)

    return additive_model(composition, coords, distributions, observe)


def _add_smoothing(variables: Mapping[str, Any], has_user_prior: bool) -> None:
    """Add the variable `smoothing`, which indexes the smoothing constants.

    Ordinarily it only records the constant nearest to the ratio memory_sd / sigma. If the user gave
    it a prior it is a free variable, and a potential pulls that ratio toward the constant's.
    """
    log_ratio = pt.log(variables["memory_sd"] / variables["sigma"])
    if not has_user_prior:
        pm.Deterministic("smoothing", smoothing.nearest_index(log_ratio))
        return
    index = _uniform_index("smoothing", len(smoothing.CONSTANTS))
    about_constant = pm.Normal.dist(pt.constant(smoothing.LOG_RATIOS)[index], _SMOOTHING_LOG_SD)
    pm.Potential("near_smoothing", pm.logp(about_constant, log_ratio))


def _uniform_index(name: str, count: int) -> Any:
    """Add a variable that is uniform on 0, ..., count - 1."""
    return pm.Categorical(name, np.full(count, 1 / count))


def observe_sizes(
    composition: SizeComposition,
    variables: Mapping[str, Any],
    predictor: Any,
    volatility: Any,
    dim: str | None,
) -> None:
    """Add the likelihood of the sizes, given the predictor and the volatility at the observed rows.

    With a learned power the observed variable is `y`, with a custom density. With a fixed power it
    is normal, censored at any bounds: `log_y` on the log scale, and `y` on the raw scale.
    """
    scale = composition.power_scale
    observed = composition.observed_values()
    sd = composition.noise_sd(variables["sigma"], volatility)
    lower, upper = composition.censoring_bounds()
    if scale.power is None:
        logp = _box_cox_logp(composition)
        random = _box_cox_random(composition)
        parameters = predictor, sd, variables["power"]
        pm.CustomDist("y", *parameters, logp=logp, random=random, observed=observed, dims=dim)
        return

    # Under a fixed power, y or its logarithm is origin + unit * z.
    if scale.power == 0:
        name = "log_y"
        origin = np.log(scale.centre)
        unit = scale.unit / scale.centre
        observed = np.log(observed)
        lower = None if lower is None else np.log(lower)
        upper = None if upper is None else np.log(upper)
    else:
        name = "y"
        origin = scale.centre
        unit = scale.unit
    normal = {"mu": origin + unit * predictor, "sigma": unit * sd}
    if lower is None and upper is None:
        pm.Normal(name, **normal, observed=observed, dims=dim)
    else:
        pm.Censored(name, pm.Normal.dist(**normal), lower, upper, observed=observed, dims=dim)


def _box_cox_logp(composition: SizeComposition) -> Any:
    """The `logp` of y under a learned power: a normal density of z, times the Jacobian dz/dy.

    A value on a bound is censored, and has the probability of the tail beyond that bound.
    """
    scale = composition.power_scale
    lower, upper = composition.censoring_bounds()

    def logp(y: Any, predictor: Any, sd: Any, power: Any) -> Any:
        log_relative = pt.log((y + scale.offset) / scale.centre)
        errors = scale.centre / scale.unit * pt.expm1(power * log_relative) / power - predictor
        noise = pm.Normal.dist(sigma=sd)
        log_density = pm.logp(noise, errors) + (power - 1) * log_relative - np.log(scale.unit)
        if lower is not None:
            log_density = pt.where(y <= lower, pm.logcdf(noise, errors), log_density)
        if upper is not None:
            log_density = pt.where(y >= upper, pm.logcdf(noise, -errors), log_density)
        return log_density

    return logp


def _box_cox_random(composition: SizeComposition) -> Any:
    """The `random` function of y under a learned power: draw z, and back-transform it."""
    scale = composition.power_scale
    limits = composition.limits

    def random(*parameters: Any, rng: Any = None, size: Any = None) -> Any:
        predictor, sd, power = parameters
        z = predictor + sd * rng.standard_normal(size or np.shape(predictor))
        return np.clip(scale.inverse(z, power), *limits)

    return random


def intermittent_model(data: IntermittentModel, distributions: Mapping[str, Any]) -> Any:
    """The ``pm.Model`` of intermittent counts or amounts. `intermittent` gives its formula."""

    def logp(y: Any, probability: Any, mean_size: Any, shape: Any) -> Any:
        if data.are_counts:
            size_distribution = pm.NegativeBinomial.dist(mean_size, shape)
        else:
            size_distribution = pm.Gamma.dist(shape, shape / mean_size)
        # Both branches are evaluated at every row, so a zero gets a valid stand-in size.
        sizes = pt.where(y > 0, y - data.offset, 1)
        above_zero = pt.log(probability) + pm.logp(size_distribution, sizes)
        return pt.where(y > 0, above_zero, pt.log1p(-probability))

    def random(
        probability: Any, mean_size: Any, shape: Any, rng: Any = None, size: Any = None
    ) -> Any:
        return data.simulate(probability, mean_size, shape, rng)

    with new_model({"row": data.seen}, distributions) as model:
        discount = _uniform_index("discount", len(DISCOUNTS))
        long_run = {
            "chance": pm.Beta("chance", 1, 1),
            "size": pm.LogNormal("size", np.log(data.typical_size), SIZE_LOG_SD),
            "anchor": pm.LogNormal("anchor", np.log(ANCHOR_MEDIAN), ANCHOR_LOG_SD),
        }
        shape = pm.LogNormal("shape", np.log(SHAPE_MEDIAN), SHAPE_LOG_SD)
        sums = pt.constant(data.discounted_sums[..., data.seen])[discount]
        probability, mean_size = data.predict(sums, data.seen, long_run)
        parameters = probability, mean_size, shape
        observed = data.y[data.seen]
        pm.CustomDist("y", *parameters, logp=logp, random=random, observed=observed, dims="row")
    return model
