"""The PyMC model of the packet regression."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeswave.blocks.marks import claim
from bayeswave.blocks.models import new_model
from bayeswave.blocks.spike_and_slab import sparse_product, spike_and_slab
from bayeswave.core.stack import pm, pt
from bayeswave.core.typing import Array
from bayeswave.packet_regression.response import GammaResponse, Response
from bayeswave.packet_regression.setup import (
    DISPERSION,
    FREEDOM_PRIOR,
    INPUT_INCLUSION,
    LOG_PRECISION_SD,
    SMOOTH_DIMS,
    PacketSetup,
    Regressors,
)

_LIKELIHOODS: dict[str, Any] = {
    "gamma": lambda eta, shape, **size: pm.Gamma.dist(shape, shape * pt.exp(-eta), **size),
    "normal": lambda eta, sigma, **size: pm.Normal.dist(eta, sigma, **size),
    "student": lambda eta, sigma, nu, **size: pm.StudentT.dist(nu, mu=eta, sigma=sigma, **size),
    "bernoulli": lambda eta, **size: pm.Bernoulli.dist(logit_p=eta, **size),
    "poisson": lambda eta, **size: pm.Poisson.dist(pt.exp(eta), **size),
    "negative_binomial": lambda eta, shape, **size: pm.NegativeBinomial.dist(
        pt.exp(eta), shape, **size
    ),
}


def packet_model(
    x: Regressors, response: Response, setup: PacketSetup, distributions: Mapping[str, Any]
) -> Any:
    """eta = intercept + direction, surface and calendar terms + some inputs + a few packets."""
    priors, innovations = setup.priors, x.innovations(setup)
    with new_model(x.coords, distributions) as model:
        eta = pm.Normal("intercept", priors["intercept_mean"], priors["intercept_sd"])
        claim(eta)
        if setup.memory is not None:
            mean = priors["intercept_mean"]
            eta = mean + (eta - mean) * innovations.columns[0]
        for group, columns in x.smooth.items():
            variance = pm.InverseGamma(f"{group}_variance", *setup.variance_prior(group))
            effect = pm.Normal(f"{group}_effect", 0, variance**0.5, dims=SMOOTH_DIMS[group])
            claim(effect)
            eta += sparse_product(effect, innovations.columns[columns])
        if x.coords["input"]:
            inputs = spike_and_slab("input", INPUT_INCLUSION, priors["input_sd"], "input")
            eta += sparse_product(inputs, innovations.columns[x.inputs])
        variance = pm.InverseGamma("packet_variance", *setup.variance_prior("packet"))
        packets = spike_and_slab("packet", x.inclusion[x.packets], variance**0.5, "packet")
        eta += sparse_product(packets, innovations.columns[x.packets])

        noise = []
        if DISPERSION.get(setup.family) == "shape":
            noise.append(pm.LogNormal("shape", np.log(priors["shape"]), LOG_PRECISION_SD))
        if DISPERSION.get(setup.family) == "sigma":
            noise.append(pm.LogNormal("sigma", np.log(priors["sigma"]), LOG_PRECISION_SD / 2))
        if setup.family == "student":
            noise.append(2 + pm.Gamma("freedom_above_2", *FREEDOM_PRIOR))
        if setup.memory is not None:  # each row's mean and sd, given the rows before it
            eta = x.y - innovations.sd * (innovations.y - eta)
            noise = [noise[0] * innovations.sd]
        _observe(x.y, [eta, *noise], response, setup)
    return model


def _observe(y: Array, parameters: list[Any], response: Response, setup: PacketSetup) -> None:
    """Add `y`, with its likelihood raised to the setup's weight, and a Gamma's shift and calms."""
    latent = _LIKELIHOODS[setup.family]
    shift, calm = getattr(response, "shift", 0.0), getattr(response, "calm", 0.0)

    def reported(*arguments: Any) -> Any:
        value = latent(*arguments[:-1], size=arguments[-1]) - shift
        return pt.where(value < calm, 0.0, value) if isinstance(response, GammaResponse) else value

    def logp(value: Any, eta: Any, *noise: Any) -> Any:
        if calm == 0:
            return setup.weight * pm.logp(latent(eta, *noise), value + shift)
        density = pm.logp(latent(eta, *noise), pt.maximum(value, calm) + shift)
        calms = pt.nonzero(value < calm)
        below = pm.logcdf(latent(eta[calms], *noise), calm + shift)
        return setup.weight * pt.set_subtensor(density[calms], below)

    pm.CustomDist("y", *parameters, dist=reported, logp=logp, observed=y, dims="row")
