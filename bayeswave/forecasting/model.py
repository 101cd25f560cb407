"""The PyMC models of the forecaster: the additive one, and that of counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeswave.additive.model import additive_model
from bayeswave.blocks.models import new_model
from bayeswave.core.stack import pm, pt
from bayeswave.forecasting import smoothing
from bayeswave.forecasting.composition import SizeComposition
from bayeswave.forecasting.intermittent import (
    ANCHOR_PRIOR,
    DISCOUNTS,
    SHAPE_PRIOR,
    SIZE_SD,
    Intermittent,
)

# Neighbouring smoothing constants differ by about this much in the log of their ratio of sds.
_SMOOTHING_LOG_SD = 0.5


def forecast_model(
    composition: SizeComposition, coords: Mapping[str, Any], distributions: Mapping[str, Any]
) -> Any:
    """The additive model of the sizes, observed through their scale."""

    def observer(own: SizeComposition, variables: Mapping[str, Any], *others: Any) -> None:
        observe_sizes(own, variables, *others)
        if "memory_sd" in variables:
            _add_smoothing(variables, "smoothing" in distributions)

    return additive_model(composition, coords, distributions, observer)


def _add_smoothing(variables: Mapping[str, Any], has_prior: bool) -> None:
    """Record the nearest smoothing constant. With a prior of the user's, it draws the sds to it."""
    log_ratio = pt.log(variables["memory_sd"] / variables["sigma"])
    if not has_prior:
        pm.Deterministic("smoothing", smoothing.nearest(log_ratio))
        return
    number = pm.Categorical(
        "smoothing", np.full(len(smoothing.CONSTANTS), 1 / len(smoothing.CONSTANTS))
    )
    near = pm.Normal.dist(pt.constant(smoothing.LOG_RATIOS)[number], _SMOOTHING_LOG_SD)
    pm.Potential("near_smoothing", pm.logp(near, log_ratio))


def observe_sizes(
    composition: SizeComposition,
    variables: Mapping[str, Any],
    predictor: Any,
    volatility: Any,
    dim: str | None,
) -> None:
    """Add the observed sizes. On the log scale they are `log_y`, and otherwise `y`."""
    scale, sizes = composition.power_scale, composition.sizes[composition.seen]
    sd = composition.noise_sd(variables["sigma"], volatility)
    bounds = [end if np.isfinite(z) else None for end, z in composition.censoring()]
    if scale.power is None:
        arguments = predictor, sd, variables["power"]
        functions = {"logp": _log_density(composition, bounds), "random": _sampler(composition)}
        pm.CustomDist("y", *arguments, **functions, observed=sizes, dims=dim)
        return
    name, origin, unit = "y", scale.centre, scale.unit
    if scale.power == 0:
        name, origin, unit = "log_y", np.log(scale.centre), scale.unit / scale.centre
        sizes, bounds = np.log(sizes), [end and np.log(end) for end in bounds]
    law = {"mu": origin + unit * predictor, "sigma": unit * sd}
    if bounds == [None, None]:
        pm.Normal(name, **law, observed=sizes, dims=dim)
    else:
        pm.Censored(name, pm.Normal.dist(**law), *bounds, observed=sizes, dims=dim)


def _log_density(composition: SizeComposition, bounds: list[float | None]) -> Any:
    """The log density of y under a learned power."""
    scale = composition.power_scale

    def logp(y: Any, predictor: Any, sd: Any, power: Any) -> Any:
        logs, law = pt.log((y + scale.offset) / scale.centre), pm.Normal.dist(sigma=sd)
        errors = scale.centre / scale.unit * pt.expm1(power * logs) / power - predictor
        density = pm.logp(law, errors) + (power - 1) * logs - np.log(scale.unit)
        for end, sign in zip(bounds, (1, -1), strict=True):
            if end is not None:
                density = pt.where(sign * y <= sign * end, pm.logcdf(law, sign * errors), density)
        return density

    return logp


def _sampler(composition: SizeComposition) -> Any:
    """What draws y under a learned power."""
    scale, limits = composition.power_scale, composition.limits

    def random(*arguments: Any, rng: Any = None, size: Any = None) -> Any:
        predictor, sd, power = arguments
        z = predictor + sd * rng.standard_normal(size or np.shape(predictor))
        return np.clip(scale.inverse(z, power), *limits)

    return random


def intermittent_model(data: Intermittent, distributions: Mapping[str, Any]) -> Any:
    """y is zero, or else a negative binomial count above one, or a Gamma amount."""
    with new_model({"row": data.seen}, distributions) as model:
        discount = pm.Categorical("discount", np.full(len(DISCOUNTS), 1 / len(DISCOUNTS)))
        long_run = {
            "chance": pm.Beta("chance", 1, 1),
            "size": pm.LogNormal("size", np.log(data.typical_size), SIZE_SD),
            "anchor": pm.LogNormal("anchor", np.log(ANCHOR_PRIOR[0]), ANCHOR_PRIOR[1]),
        }
        shape = pm.LogNormal("shape", np.log(SHAPE_PRIOR[0]), SHAPE_PRIOR[1])
        sums = pt.constant(data.sums[..., data.seen])[discount]
        chance, size = data.expected(sums, data.seen, long_run)

        def logp(y: Any, chance: Any, size: Any, shape: Any) -> Any:
            sizes = (
                pm.NegativeBinomial.dist(size, shape)
                if data.whole
                else pm.Gamma.dist(shape, shape / size)
            )
            above = pt.log(chance) + pm.logp(sizes, pt.where(y > 0, y - float(data.whole), 1))
            return pt.where(y > 0, above, pt.log1p(-chance))

        def random(chance: Any, mean: Any, shape: Any, rng: Any = None, size: Any = None) -> Any:
            return data.draw(chance, mean, shape, rng)

        observed = data.y[data.seen]
        pm.CustomDist(
            "y", chance, size, shape, logp=logp, random=random, observed=observed, dims="row"
        )
    return model
