"""The pilot fit, which fixes all that the Bayesian regression does not sample.

Once `design_choice` has chosen the design, the priors are scaled to the target. Short approximate
chains then give the point about which the sampler expands the likelihood, and the residuals' serial
correlation. The normal family models that correlation by a `ResidualMemory`. The others temper
their likelihood by the power::

    weight = (1 - r) / (1 + r)

where r is the residuals' lag-one correlation. For the mean of an AR(1), this is the effective
sample size as a share of the rows.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayeswave.core.priors import numbers_in
from bayeswave.core.process_settings import one_blas_thread
from bayeswave.core.typing import Array
from bayeswave.packet_regression.design_choice import choose_design
from bayeswave.packet_regression.features import Design
from bayeswave.packet_regression.kernel import PacketKernel
from bayeswave.packet_regression.memory import ResidualMemory
from bayeswave.packet_regression.records import Records
from bayeswave.packet_regression.response import Response
from bayeswave.packet_regression.serial_correlation import (
    lag_one_correlation,
    without_gaps_if_sparse,
)
from bayeswave.packet_regression.settings import PacketSettings
from bayeswave.packet_regression.setup import PacketSetup
from bayeswave.samplers.families import (
    FAMILIES,
    GAMMA,
    NEGATIVE_BINOMIAL,
    NORMAL,
    POISSON,
    STUDENT,
)
from bayeswave.samplers.selection import Selector, moment_precision

# A Student-t target is winsorised at these quantiles, so that its outliers do not set its priors.
_WINSORISING_QUANTILES = (0.05, 0.95)
# The pilot's slabs have an sd of at least this share of the spread, so that it can reach effects
# far larger than the prior expects.
_MIN_PILOT_SD = 0.5
# The cap on the residuals' lag-one correlation, which keeps the likelihood's weight above 1%.
_MAX_CORRELATION = 0.98
# The memory and the regression are estimated in turn this many times, because the packets absorb a
# part of the serial correlation until it is modelled.
_MEMORY_ROUNDS = 3


class PilotResult(NamedTuple):
    """All that, with the records, defines the model and its kernel."""

    design: Design
    response: Response
    setup: PacketSetup


def run_pilot(estimator: PacketSettings, records: Records) -> PilotResult:
    """Fix the design, the response and the setup. The result does not depend on the fit's seed."""
    with one_blas_thread:
        design, response = choose_design(estimator, records)
        return PilotResult(design, response, estimate_setup(estimator, records, design, response))


def estimate_setup(
    estimator: PacketSettings, records: Records, design: Design, response: Response
) -> PacketSetup:
    """Scale the priors, and estimate the sampler's anchor and the residuals' serial correlation."""
    family = FAMILIES[estimator.family]
    y = records.y.column[records.rows]
    centre, spread = _centre_and_spread(y, response, family)
    priors = _default_priors(centre, spread) | numbers_in(estimator.priors)

    # The first expansion is about a constant eta.
    anchor = np.full(len(y), centre)
    observed, _ = response.observations(y)
    setup = PacketSetup(
        family=estimator.family,
        priors=priors,
        expected_model_size=estimator.expected_model_size,
        weight=estimator.likelihood_weight or 1.0,
        anchor=anchor,
        precision=moment_precision(family, observed, anchor),
        typical_size=0,
    )
    kernel = PacketKernel(records, design, response, setup)
    slab_sd = np.maximum(kernel.prior_sd({}), _MIN_PILOT_SD * spread)
    prior_mean = priors["intercept_mean"]
    selector, precision, size = kernel.selector.with_pilot_anchor(
        slab_sd, setup.precision, prior_mean
    )

    weight = setup.weight
    if estimator.likelihood_weight is None:
        if family == NORMAL:
            return _setup_with_memory(kernel, selector, slab_sd, precision)
        # The likelihood's score in eta serves as the residual of every family.
        weight = _tempering_weight(records.on_all_rows(selector.data.score))
        selector = selector.weighted(weight)
        selector, precision, size = selector.with_pilot_anchor(slab_sd, precision, prior_mean)
    return replace(
        setup, weight=weight, anchor=selector.data.anchor, precision=precision, typical_size=size
    )


def _centre_and_spread(y: Array, response: Response, family: int) -> tuple[float, float]:
    """The target's location and sd on the scale of eta. They set the default priors."""
    linked = response.link(y)
    spread = float(np.std(linked)) or 1.0
    if family in (GAMMA, POISSON, NEGATIVE_BINOMIAL):
        observed, _ = response.observations(y)
        return float(np.log(observed.mean())), spread
    if family == STUDENT:
        winsorised = np.clip(y, *np.quantile(y, _WINSORISING_QUANTILES))
        return float(np.median(y)), float(np.std(winsorised)) or spread
    return float(linked.mean()), spread


def _default_priors(centre: float, spread: float) -> dict[str, float]:
    """The default of each key of `priors`, as docs/packet-regression.md lists them."""
    return {
        "intercept_mean": centre,
        "intercept_sd": 2 * spread,
        "input_sd": spread,
        "direction_scale": 0.2 * spread,
        "surface_scale": 0.2 * spread,
        "calendar_scale": 0.1 * spread,
        "packet_scale": 0.2 * spread,
        # Both of these suppose that the noise has about half of the target's variance.
        "shape": 2 / spread**2,
        "sigma": 0.7 * spread,
    }


def _tempering_weight(residuals: Array) -> float:
    """(1 - r) / (1 + r), where r is the correlation of successive residuals."""
    correlation = lag_one_correlation(without_gaps_if_sparse(residuals))
    r = np.clip(correlation, 0, _MAX_CORRELATION)
    return float((1 - r) / (1 + r))


def _setup_with_memory(
    kernel: PacketKernel, selector: Selector, slab_sd: Array, precision: float
) -> PacketSetup:
    """Estimate the regression and its residuals' memory in turn, as Cochrane and Orcutt do.

    The `selector` and the `precision` are those of a pilot fit with independent errors.
    """
    regressors, setup = kernel.regressors, kernel.setup
    prior_mean = setup.priors["intercept_mean"]
    for _ in range(_MEMORY_ROUNDS):
        if setup.memory is not None:
            innovations = regressors.innovations(setup)
            y, censored = kernel.response.observations(innovations.y)
            selector = Selector.around(
                NORMAL,
                y,
                censored,
                innovations.columns,
                regressors.inclusion,
                setup.anchor,
                precision,
                typical_size=setup.typical_size,
            )
        coefficients, size = selector.mean_coefficients(slab_sd, precision, prior_mean)
        residuals = regressors.y - prior_mean - coefficients @ regressors.columns
        memory = ResidualMemory.of(residuals, regressors.coords["row"])
        precision = moment_precision(NORMAL, regressors.y, regressors.y - residuals)
        setup = replace(setup, memory=memory, precision=precision, typical_size=size)
    return setup
