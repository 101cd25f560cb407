"""The PyMC model of the Bayesian packet regression.

::

    y ~ family(eta, dispersion)
    eta = intercept + smooth terms + inputs + packets, each a sum of columns times coefficients

    a smooth term's coefficient ~ Normal(0, the variance of its group)
    an input's coefficient = included * slab,  slab ~ Normal(0, input_sd^2)
    a packet's coefficient = included * slab,  slab ~ Normal(0, packet_variance)
    included ~ Bernoulli(p),  each variance ~ InverseGamma

The residuals' serial correlation is allowed for in one of two ways. With a `ResidualMemory`, each
row of y is conditional on those before it. Otherwise the likelihood is tempered: it is raised to
the power `PacketSetup.weight`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeswave.blocks.marks import claim
from bayeswave.blocks.models import new_model
from bayeswave.blocks.spike_and_slab import sparse_product, spike_and_slab
from bayeswave.core.stack import pm, pt
from bayeswave.core.typing import Array
from bayeswave.packet_regression.response import Response
from bayeswave.packet_regression.response_families import GammaResponse
from bayeswave.packet_regression.setup import (
    DISPERSION,
    FREEDOM_PRIOR_RATE,
    FREEDOM_PRIOR_SHAPE,
    INPUT_INCLUSION,
    LOG_PRECISION_SD,
    SMOOTH_DIMS,
    PacketSetup,
    Regressors,
)

# Each family's distribution, as a function of eta and of the variables of `_noise_parameters`.
_DISTRIBUTIONS: dict[str, Any] = {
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
    regressors: Regressors, response: Response, setup: PacketSetup, distributions: Mapping[str, Any]
) -> Any:
    """Build the ``pm.Model``. The `distributions` replace the priors of the variables they name."""
    priors = setup.priors
    innovations = regressors.innovations(setup)
    columns = innovations.columns
    with new_model(regressors.coords, distributions) as model:
        intercept = pm.Normal("intercept", priors["intercept_mean"], priors["intercept_sd"])
        claim(intercept)
        eta = intercept
        if setup.memory is not None:
            # After whitening, the intercept's column is not constant.
            eta = priors["intercept_mean"] + (intercept - priors["intercept_mean"]) * columns[0]

        for group, group_columns in regressors.smooth.items():
            variance = pm.InverseGamma(f"{group}_variance", *setup.variance_prior(group))
            effect = pm.Normal(f"{group}_effect", 0, variance**0.5, dims=SMOOTH_DIMS[group])
            claim(effect)
            eta += sparse_product(effect, columns[group_columns])

        if regressors.coords["input"]:
            inputs = spike_and_slab("input", INPUT_INCLUSION, priors["input_sd"], "input")
            eta += sparse_product(inputs, columns[regressors.inputs])

        variance = pm.InverseGamma("packet_variance", *setup.variance_prior("packet"))
        inclusion = regressors.inclusion[regressors.packets]
        packets = spike_and_slab("packet", inclusion, variance**0.5, "packet")
        eta += sparse_product(packets, columns[regressors.packets])

        noise = _noise_parameters(setup)
        if setup.memory is not None:
            # Undo the whitening, to get each row's mean and sd given the rows before it.
            (sigma,) = noise
            eta = regressors.y - innovations.sd * (innovations.y - eta)
            noise = [sigma * innovations.sd]
        _observe(regressors.y, [eta, *noise], response, setup)
    return model


def _noise_parameters(setup: PacketSetup) -> list[Any]:
    """Add the family's shape or sigma to the model, and then a Student-t's degrees of freedom."""
    parameters = []
    if DISPERSION.get(setup.family) == "shape":
        parameters.append(pm.LogNormal("shape", np.log(setup.priors["shape"]), LOG_PRECISION_SD))
    if DISPERSION.get(setup.family) == "sigma":
        log_sigma_sd = LOG_PRECISION_SD / 2  # since log sigma = -log precision / 2
        parameters.append(pm.LogNormal("sigma", np.log(setup.priors["sigma"]), log_sigma_sd))
    if setup.family == "student":
        parameters.append(2 + pm.Gamma("freedom_above_2", FREEDOM_PRIOR_SHAPE, FREEDOM_PRIOR_RATE))
    return parameters


def _observe(y: Array, parameters: list[Any], response: Response, setup: PacketSetup) -> None:
    """Add the observed variable, with its likelihood tempered, and a Gamma's shift and calms."""
    distribution = _DISTRIBUTIONS[setup.family]
    shift, calm = 0.0, 0.0
    if isinstance(response, GammaResponse):
        shift, calm = response.shift, response.calm

    def reported(*arguments: Any) -> Any:
        *values_of_parameters, size = arguments
        value = distribution(*values_of_parameters, size=size) - shift
        return pt.where(value < calm, 0.0, value) if isinstance(response, GammaResponse) else value

    def logp(value: Any, eta: Any, *noise: Any) -> Any:
        if calm == 0:
            return setup.weight * pm.logp(distribution(eta, *noise), value + shift)
        # A calm is censored, so it contributes the probability of any value below the threshold.
        log_density = pm.logp(distribution(eta, *noise), pt.maximum(value, calm) + shift)
        calms = pt.nonzero(value < calm)
        log_cdf = pm.logcdf(distribution(eta[calms], *noise), calm + shift)
        return setup.weight * pt.set_subtensor(log_density[calms], log_cdf)

    pm.CustomDist("y", *parameters, dist=reported, logp=logp, observed=y, dims="row")
