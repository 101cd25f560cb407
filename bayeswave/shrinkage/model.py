"""The PyMC models of the members of a shrinkage."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import fft

from bayeswave.additive import presets
from bayeswave.additive.model import declare_terms, observe, renamed
from bayeswave.blocks.marks import claim
from bayeswave.blocks.models import new_model
from bayeswave.blocks.ops import idwt, interval_inverse
from bayeswave.blocks.predictors import TENSORS
from bayeswave.blocks.tree import tree_coefficients
from bayeswave.core.stack import pm, pt, sparse_dot
from bayeswave.samplers.tree_prior import Tree
from bayeswave.shrinkage.features import Basis, Coefficients
from bayeswave.shrinkage.row_sweep import rate_of
from bayeswave.shrinkage.rows import Rows
from bayeswave.wavelets.given import GivenBasis
from bayeswave.wavelets.interval import IntervalBasis
from bayeswave.wavelets.smooth_packets import PacketBasis


def shrinkage_model(data: Coefficients, distributions: Mapping[str, Any]) -> Any:
    """y = signal + noise, where the signal is a mean and sparse details, in units of the noise."""
    priors = data.priors
    with new_model(data.coords, distributions) as model:
        mean = pm.Normal("mean", priors["mean"], priors["mean_sd"])
        sd = pm.InverseGamma("noise_variance", *data.noise_prior) ** 0.5 * np.ones(len(data.known))
        if data.knots.steps:
            steps = pm.Normal("noise_steps", 0, priors["noise_drift"], dims="noise_step")
            sd *= pt.exp(data.knots.log_sd(steps))
        details = tree_coefficients(
            "", data.tree, ("coefficient", "level"), unit=sd[1:], orthogonal=True
        )
        claim(mean)
        theta = pt.concatenate([[(mean - priors["mean"]) * data.basis.gain], details])
        signal = pm.Deterministic(
            "signal", priors["mean"] + _inverse(data.basis, theta), dims="time"
        )

        if data.independent_rows:
            pm.Normal("y", signal[data.seen], sd[0], observed=data.y[data.seen], dims="row")
            if len(data.missing):
                pm.Normal("gap_values", signal[data.missing], sd[0], dims="gap")
        else:
            if len(data.missing):
                impulses = data.basis.columns(data.missing)
                filled = _flat_gaps(signal[data.missing], sparse_dot(impulses.power(2).T, sd**2))
                theta -= sparse_dot(impulses, filled - priors["mean"])
            pm.Normal("y_coefficients", theta, sd, observed=data.known)
    return model


def wavelet_row_model(
    rows: Rows,
    basis: IntervalBasis,
    tree: Tree,
    noise: Any,
    coords: Mapping[str, Any],
    distributions: Mapping[str, Any],
) -> Any:
    """The same signal, seen through uneven rows, Student-t noise or counts."""
    priors = rows.priors
    if noise is not None and "noise_steps" not in noise.dims:
        distributions = {presets.NOISE_KEYS.get(k, k): own for k, own in distributions.items()}
    with new_model(coords, distributions) as model:
        mean = pm.Normal("mean", priors["mean"], priors["mean_sd"])
        details = tree_coefficients(
            "", tree, ("coefficient", "level"), unit=priors["noise_scale"], orthogonal=True
        )
        claim(mean)
        signal = mean + interval_inverse(basis, pt.concatenate([[0.0], details]))
        if rows.family == "poisson":
            signal = rate_of(signal)
            pm.Poisson("y", signal[rows.cells], observed=rows.values, dims="row")
        else:
            noise.observe(signal[rows.cells])
        pm.Deterministic("signal", signal[rows.sites.distinct], dims="time")
    return model


def spline_model(
    rows: Rows, composition: Any, coords: Mapping[str, Any], distributions: Mapping[str, Any]
) -> Any:
    """y = a smoothing spline + rare jumps + noise."""
    with new_model(coords, renamed(composition, distributions)) as model:
        (variables, values), seen = declare_terms(composition), composition.seen
        signal = values["spline"] + values["events"]
        at_times = signal[composition.first_rows[rows.sites.distinct]]
        pm.Deterministic("mean", pm.Deterministic("signal", at_times, dims="time").mean())
        predictor = pt.add(*(values[name] for name in composition.component_names()))[seen]
        volatility = composition.volatility(values, TENSORS)
        volatility = volatility[seen] if volatility.ndim else volatility
        observe(composition, variables, predictor, volatility, "row")
    return model


def _inverse(basis: Basis, theta: Any) -> Any:
    """``basis.inverse`` of a tensor."""
    if isinstance(basis, PacketBasis):
        return theta @ basis.columns(np.arange(len(basis.level))).toarray()
    if isinstance(basis, GivenBasis):
        smooth = fft.idct(np.eye(basis.smooth), axis=0, norm="ortho") @ theta[: basis.smooth]
        own = pt.concatenate([smooth, theta[basis.smooth :]])[np.argsort(basis.order)]
        return idwt(own, basis.rows, basis.wavelet.spec, basis.levels, basis.boundary)
    return interval_inverse(basis, theta)


def _flat_gaps(signal: Any, variance: Any) -> Any:
    """The coefficients' density covers the gaps, so their own is flat. Their draws are not."""
    return pm.CustomDist(
        "gap_values",
        signal,
        pt.sqrt(variance),
        dist=lambda signal, sd, size: pm.Normal.dist(signal, sd, size=size),
        logp=lambda value, signal, sd: pt.zeros_like(value),
        dims="gap",
    )
