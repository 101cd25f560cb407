"""The imputer's PyMC model: a multiscale autoregression about baselines, with change points.

Each segment's regression is integrated out, so the readings have one joint density. That density
also covers the unobserved values. PyMC needs a prior to declare each of those, so they get
placeholder priors, which the joint density divides out.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeswave.blocks.models import new_model
from bayeswave.core.stack import pm, pt
from bayeswave.core.typing import Array
from bayeswave.imputation import hyperparameters
from bayeswave.imputation.baseline import CHANNEL_DIM, Baselines
from bayeswave.imputation.conditioning import FIRST_ROW_SD
from bayeswave.imputation.design import ImputationDesign
from bayeswave.imputation.faults import FAULT_RATE
from bayeswave.imputation.one_step import predict_one_step

#: The parameters of the readings' distribution in order, each with its dimensions in the signature.
_PARAMETERS = {
    "change": "b",
    "prior_rows": "w",
    "noise": "n",
    "slopes": "s",
    "coefficients": "n,k",
    "gap_values": "g",
    "depths": "d",
    "fault": "f",
    "true_values": "f",
    "cells": "c",
}
_SIGNATURE = ",".join(f"({dims})" for dims in _PARAMETERS.values()) + "->(c)"


def imputation_model(design: ImputationDesign, distributions: Mapping[str, Any]) -> Any:
    """The ``pm.Model`` of the latent readings. `distributions` replaces priors by name."""
    groups, prior_scales = design.slope_groups

    def logp(observed: Any, *parameters: Any) -> Any:
        return _log_density(design, observed, dict(zip(_PARAMETERS, parameters, strict=True)))

    def random(*parameters: Array, rng: Any = None, size: Any = None) -> Array:
        state = dict(zip(_PARAMETERS, parameters, strict=True))
        state |= design.baselines.as_variables(state["coefficients"])
        replicate = predict_one_step(design, state, rng).replicate
        return np.asarray(replicate.ravel()[state["cells"]])

    def unless_empty(dim: str, distribution: Any, name: str, *parameters: float) -> Any:
        return distribution(name, *parameters, dims=dim) if len(design.coords[dim]) else np.zeros(0)

    with new_model(design.coords, distributions) as model:
        rate = pm.Beta("change_rate", *design.change_rate_prior)
        change = pm.Bernoulli("change", rate, dims="boundary")
        log_medians = np.log(hyperparameters.PRIOR_ROWS_MEDIANS)
        log_sd = hyperparameters.PRIOR_ROWS_LOG_SD
        prior_rows = pm.LogNormal("prior_rows", log_medians, log_sd, dims="weight")
        noise = pm.LogNormal("noise", 0, hyperparameters.NOISE_LOG_SD, dims=CHANNEL_DIM)
        precision = pm.Gamma("slope_precision", 1 / 2, prior_scales**2 / 2, dims="slope_group")
        slopes = pm.StudentT("slopes", hyperparameters.FREEDOM, lam=precision[groups], dims="slope")
        coefficients = _baseline_coefficients(design.baselines)
        gap_values = unless_empty("gap", pm.Normal, "gap_values", 0, FIRST_ROW_SD)
        depths = unless_empty("censored", pm.HalfNormal, "depths", FIRST_ROW_SD)
        fault = unless_empty("suspect", pm.Bernoulli, "fault", FAULT_RATE)
        true_values = unless_empty("suspect", pm.Normal, "true_values", 0, FIRST_ROW_SD)
        cells = design.coords["cell"]
        pm.CustomDist(
            "x", change, prior_rows, noise, slopes, coefficients, gap_values, depths, fault,
            true_values, cells, logp=logp, random=random, observed=design.table.ravel()[cells],
            dims="cell", signature=_SIGNATURE,
        )  # fmt: skip
    return model


def _baseline_coefficients(baselines: Baselines) -> Any:
    """Declare the terms' variables, and return their coefficients over (channel, coefficient)."""
    scales = {}
    coefficients = [pt.zeros((baselines.channels, 0))]
    for component in baselines.predictor.components:
        for name, prior in component.priors.items():
            distribution = getattr(pm, type(prior).__name__)
            scales[name] = distribution(name, **vars(prior), dims=baselines.dims[name])
        for group in component.coefficients:
            sd = component.coefficient_sd(group, scales, pt.exp)
            coefficients.append(pm.Normal(group.name, 0, sd, dims=baselines.dims[group.name]))
    return pt.concatenate(coefficients, axis=1)


def _deviations(design: ImputationDesign, observed: Any, parameters: Mapping[str, Any]) -> Any:
    """`ImputationDesign.deviations` as a tensor."""
    suspects = design.suspects
    baseline = (design.baselines.regressors @ parameters["coefficients"].T).ravel()
    readings = pt.zeros(design.table.size)[parameters["cells"]].set(observed)
    cells = (readings - baseline) / design.sd.ravel()
    cells = cells[design.gaps].set(parameters["gap_values"])
    cells = cells[design.censored].inc(design.censored_sides * parameters["depths"])
    at_suspects = pt.where(parameters["fault"], parameters["true_values"], cells[suspects])
    return cells[suspects].set(at_suspects).reshape(design.table.shape)


def _log_density(design: ImputationDesign, observed: Any, parameters: Mapping[str, Any]) -> Any:
    """The joint log density of the readings and the unobserved values, less placeholder priors."""
    deviations = _deviations(design, observed, parameters)
    normal = pm.Normal.dist(0, FIRST_ROW_SD)
    total = _log_evidence(design, deviations, parameters) + pm.logp(normal, deviations[0]).sum()
    # A valid reading's `true_values` is unused, and keeps its placeholder prior.
    if_fault = design.fault_log_density - pm.logp(normal, parameters["true_values"])
    total += (parameters["fault"] * if_fault).sum()
    # The first row's penalty is its normal prior, which is counted above.
    total -= (design.penalty * deviations**2)[1:].sum() / 2
    total -= pm.logp(normal, parameters["gap_values"]).sum()
    total -= pm.logp(pm.HalfNormal.dist(FIRST_ROW_SD), parameters["depths"]).sum()
    # Only exact readings need the Jacobian. Gaps and depths are variables in units of the sd.
    sd_of_exact = np.delete(design.sd.ravel(), np.r_[design.gaps, design.censored])
    return total - np.log(sd_of_exact).sum()


def segment_sums(
    x: Any, change: Any, feature_weights: Array, whitener: Array, block_ends: Array
) -> tuple[Any, Any]:
    """Each segment's cross-products of the whitened regression table of x, and its number of rows.

    Both are tensors, over (segment, column, column) and over (segment).
    """
    time = np.arange(1, block_ends[-1] + 1)
    features = [
        sum(weights[lag] * x[np.maximum(time - lag, 0)] for lag in np.flatnonzero(weights))
        for weights in feature_weights
    ]
    table = pt.concatenate([pt.ones((len(time), 1)), *features], axis=1) @ whitener.T

    # Blocks differ in length, so each is padded with zeros to the longest.
    block_lengths = np.diff(block_ends)
    rows = block_ends[:-1, None] + np.arange(block_lengths.max())
    in_block = rows < block_ends[1:, None]
    blocks = table[np.minimum(rows, len(time) - 1)] * in_block[..., None]

    segment_of_block = pt.concatenate([[0], pt.cumsum(change)])
    segment_count = segment_of_block[-1] + 1
    block_products = blocks.swapaxes(1, 2) @ blocks
    sums = pt.zeros((segment_count, *whitener.shape))[segment_of_block].inc(block_products)
    return sums, pt.zeros((segment_count,))[segment_of_block].inc(block_lengths)


def _whitened_slopes(design: ImputationDesign, slopes: Any) -> Any:
    """`hyperparameters.whitened_slopes` as a tensor."""
    channels, column_count = design.channels, design.column_count
    to_white = design.coordinates.to_white
    positions = hyperparameters.slope_positions(column_count, channels)
    is_predictor = hyperparameters.predictor_mask(column_count, channels)
    by_equation = pt.zeros((channels, column_count))[positions].set(slopes)
    gains = np.diag(to_white)[-channels:, None]
    on_details = gains * by_equation + to_white[-channels:] * is_predictor
    return on_details @ design.coordinates.from_white


def _log_evidence(design: ImputationDesign, x: Any, parameters: Mapping[str, Any]) -> Any:
    """The sum of `segments.log_evidences` as a tensor, plus the log Jacobian of the whitening."""
    responses = slice(-design.channels, None)
    whitener = design.coordinates.whitener
    is_predictor = hyperparameters.predictor_mask(design.column_count, design.channels)
    slope_rows = parameters["prior_rows"][hyperparameters.SLOPE_ROWS]
    noise_rows = parameters["prior_rows"][hyperparameters.NOISE_ROWS]
    ridge = pt.minimum(slope_rows, hyperparameters.MAX_SLOPE_ROWS) * design.ridge_factors
    centre = _whitened_slopes(design, parameters["slopes"])
    sums, rows = segment_sums(
        x, parameters["change"], design.feature_weights, whitener, design.block_ends
    )
    factor = pt.linalg.cholesky(sums + pt.diag(ridge))
    diagonal = pt.diagonal(factor, 0, 1, 2)

    # The penalised residual sums of squares, over (segment, equation).
    solved = pt.linalg.solve_triangular(factor, (ridge * centre).T, lower=True, b_ndim=2)
    solved = solved.swapaxes(1, 2) * is_predictor
    explained = (solved * (solved + 2 * factor[:, responses])).sum(axis=2)
    squares = diagonal[:, responses] ** 2 - ridge[responses] + (ridge * centre**2).sum(axis=1)
    squares += rows[:, None] * design.variance_floor - explained

    # Their multivariate t densities, and the determinants from integrating out the slopes.
    prior_squares = noise_rows * parameters["noise"]
    posterior_rows = noise_rows + rows[:, None]
    total = pt.gammaln(posterior_rows / 2) - pt.gammaln(noise_rows / 2)
    total -= posterior_rows / 2 * pt.log1p(squares / prior_squares)
    total -= rows[:, None] / 2 * pt.log(np.pi * prior_squares)
    total += pt.log(ridge / diagonal**2) @ is_predictor.T / 2
    log_jacobian = np.log(np.diag(whitener)[responses]).sum()
    return total.sum() + (len(design.table) - 1) * log_jacobian
