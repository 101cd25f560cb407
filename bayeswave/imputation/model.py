"""The imputer's PyMC model: a multiscale autoregression about baselines, with change points."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeswave.blocks.models import new_model
from bayeswave.core.stack import pm, pt
from bayeswave.core.typing import Array
from bayeswave.imputation import common
from bayeswave.imputation.baseline import CHANNEL, Baselines
from bayeswave.imputation.conditioning import FIRST_SD
from bayeswave.imputation.design import FAULT_RATE, Design

#: The parameters of the observations' distribution, each with the dimensions in its signature.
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


def imputation_model(design: Design, distributions: Mapping[str, Any]) -> Any:
    """Each segment between changes has a regression of its own, which is integrated out."""
    groups, least = design.slope_groups

    def logp(observed: Any, *parameters: Any) -> Any:
        return _log_density(design, observed, dict(zip(_PARAMETERS, parameters, strict=True)))

    def random(*parameters: Array, rng: Any = None, size: Any = None) -> Array:
        state = dict(zip(_PARAMETERS, parameters, strict=True))
        state |= design.baselines.named(state["coefficients"])
        fresh = design.baseline(state) + design.spread * design.one_step(state, rng)[2]
        return np.asarray(fresh.ravel()[state["cells"]])

    def unless_empty(dim: str, distribution: Any, name: str, *parameters: float) -> Any:
        return distribution(name, *parameters, dims=dim) if len(design.coords[dim]) else np.zeros(0)

    with new_model(design.coords, distributions) as model:
        rate = pm.Beta("change_rate", *design.rate_prior)
        change = pm.Bernoulli("change", rate, dims="boundary")
        prior_rows = pm.LogNormal(
            "prior_rows", np.log(common.ROWS_MEDIANS), common.ROWS_LOG_SD, dims="weight"
        )
        noise = pm.LogNormal("noise", 0, common.NOISE_LOG_SD, dims=CHANNEL)
        precision = pm.Gamma("slope_precision", 1 / 2, least**2 / 2, dims="slope_group")
        slopes = pm.StudentT("slopes", common.FREEDOM, lam=precision[groups], dims="slope")
        coefficients = _baseline_coefficients(design.baselines)
        filled = unless_empty("gap", pm.Normal, "gap_values", 0, FIRST_SD)
        depths = unless_empty("censored", pm.HalfNormal, "depths", FIRST_SD)
        fault = unless_empty("suspect", pm.Bernoulli, "fault", FAULT_RATE)
        true_values = unless_empty("suspect", pm.Normal, "true_values", 0, FIRST_SD)
        cells = design.coords["cell"]
        pm.CustomDist(
            "x", change, prior_rows, noise, slopes, coefficients, filled, depths, fault,
            true_values, cells, logp=logp, random=random, observed=design.table.ravel()[cells],
            dims="cell",
            signature=",".join(f"({dims})" for dims in _PARAMETERS.values()) + "->(c)",
        )  # fmt: skip
    return model


def _baseline_coefficients(baselines: Baselines) -> Any:
    """Declare the terms' variables for each column. Returns the coefficients, end to end."""
    variables, found = {}, [pt.zeros((baselines.channels, 0))]
    for component in baselines.predictor.components:
        for name, prior in component.priors.items():
            distribution = getattr(pm, type(prior).__name__)
            variables[name] = distribution(name, **vars(prior), dims=baselines.dims[name])
        for own in component.coefficients:
            sd = component.coefficient_sd(own, variables, pt.exp)
            found.append(pm.Normal(own.name, 0, sd, dims=baselines.dims[own.name]))
    return pt.concatenate(found, axis=1)


def _log_density(design: Design, observed: Any, given: Mapping[str, Any]) -> Any:
    """Of the readings and of all that was not seen, less the priors that PyMC gives to the latter.

    Past the first row, those priors only give the values a place. `Design.deviations` is the twin.
    """
    suspects, fault, spread = design.suspects, given["fault"], design.spread.ravel()
    baseline = (design.baselines.columns @ given["coefficients"].T).ravel()
    flat = (pt.zeros(design.table.size)[given["cells"]].set(observed) - baseline) / spread
    flat = flat[design.gaps].set(given["gap_values"])
    flat = flat[design.censored].inc(design.censored_sides * given["depths"])
    flat = flat[suspects].set(pt.where(fault, given["true_values"], flat[suspects]))
    deviations, normal = flat.reshape(design.table.shape), pm.Normal.dist(0, FIRST_SD)

    total = _log_evidence(design, deviations, given) + pm.logp(normal, deviations[0]).sum()
    total += (fault * (design.fault_log_density - pm.logp(normal, given["true_values"]))).sum()
    total -= (design.restraint * deviations**2)[1:].sum() / 2
    total -= pm.logp(normal, given["gap_values"]).sum()
    total -= pm.logp(pm.HalfNormal.dist(FIRST_SD), given["depths"]).sum()
    return total - np.log(np.delete(spread, np.r_[design.gaps, design.censored])).sum()


def segment_sums(
    x: Any, change: Any, features: Array, whitener: Array, ends: Array
) -> tuple[Any, Any]:
    """Each segment's cross-products of the whitened `summaries` of x, and its number of rows."""
    time = np.arange(1, ends[-1] + 1)
    parts = [
        sum(weights[lag] * x[np.maximum(time - lag, 0)] for lag in np.flatnonzero(weights))
        for weights in features
    ]
    table = pt.concatenate([pt.ones((len(time), 1)), *parts], axis=1) @ whitener.T
    rows = ends[:-1, None] + np.arange(np.diff(ends).max())
    blocks = table[np.minimum(rows, len(time) - 1)] * (rows < ends[1:, None])[..., None]
    segment = pt.concatenate([[0], pt.cumsum(change)])
    sums = pt.zeros((segment[-1] + 1, *whitener.shape))[segment].inc(blocks.swapaxes(1, 2) @ blocks)
    return sums, pt.zeros((segment[-1] + 1,))[segment].inc(np.diff(ends))


def _centre(design: Design, slopes: Any) -> Any:
    """`common.centre_of` as a tensor."""
    n, size, own = design.channels, design.size, design.coordinates
    on_details = pt.zeros((n, size))[common.slope_places(size, n)].set(slopes)
    before_own = np.tri(size, k=-1)[-n:]
    gains = np.diag(own.to_white)[-n:, None]
    return (gains * on_details + own.to_white[-n:] * before_own) @ own.from_white


def _log_evidence(design: Design, x: Any, given: Mapping[str, Any]) -> Any:
    """The sum of `segments.evidences` as a tensor, with the Jacobian of the whitening."""
    n, size = design.channels, design.size
    slope_rows, noise_rows = given["prior_rows"][0], given["prior_rows"][1]
    sums, rows = segment_sums(
        x, given["change"], design.weights, design.coordinates.whitener, design.ends
    )
    ridge = pt.minimum(slope_rows, common.MOST_ROWS) * design.stiffness
    centre = _centre(design, given["slopes"])
    factor = pt.linalg.cholesky(sums + pt.diag(ridge))
    diagonal, before_own = pt.diagonal(factor, 0, 1, 2), np.tri(size, k=-1)[-n:]

    pulled = pt.linalg.solve_triangular(factor, (ridge * centre).T, lower=True, b_ndim=2)
    pulled = pulled.swapaxes(1, 2) * before_own
    squares = diagonal[:, -n:] ** 2 - ridge[-n:] + (ridge * centre**2).sum(axis=1)
    squares += rows[:, None] * design.floor - (pulled * (pulled + 2 * factor[:, -n:])).sum(axis=2)

    prior_squares, count = noise_rows * given["noise"], noise_rows + rows[:, None]
    total = pt.gammaln(count / 2) - pt.gammaln(noise_rows / 2)
    total -= count / 2 * pt.log1p(squares / prior_squares)
    total -= rows[:, None] / 2 * pt.log(np.pi * prior_squares)
    total += pt.log(ridge / diagonal**2) @ before_own.T / 2
    jacobian = np.log(np.diag(design.coordinates.whitener)[-n:]).sum()
    return total.sum() + (len(design.table) - 1) * jacobian
