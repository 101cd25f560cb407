"""The PyMC models of a shrinkage's members. `kernel.py` and `row_kernels.py` sample them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import fft

from bayeswave.additive import presets
from bayeswave.additive.model import declare_terms, distributions_by_variable, observe
from bayeswave.blocks.marks import claim
from bayeswave.blocks.models import new_model
from bayeswave.blocks.ops import idwt, interval_inverse
from bayeswave.blocks.predictors import TENSORS
from bayeswave.blocks.tree import tree_coefficients
from bayeswave.core.stack import pm, pt, sparse_dot
from bayeswave.samplers.tree_prior import Tree
from bayeswave.shrinkage.features import Basis, TransformedSeries
from bayeswave.shrinkage.row_sweep import rate_of
from bayeswave.shrinkage.rows import ShrinkageData
from bayeswave.wavelets.given import DwtBasis
from bayeswave.wavelets.interval import IntervalBasis
from bayeswave.wavelets.smooth_packets import PacketBasis


def shrinkage_model(data: TransformedSeries, distributions: Mapping[str, Any]) -> Any:
    """The model y = mean + inverse transform of the details + normal noise, on a regular calendar.

    The noise is independent among the coefficients, and its log sd may be a random walk over levels
    or over time. Each detail has the tree prior, in units of its noise sd.
    """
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
            "signal", priors["mean"] + _inverse_transform(data.basis, theta), dims="time"
        )

        if data.independent_rows:
            pm.Normal("y", signal[data.seen], sd[0], observed=data.y[data.seen], dims="row")
            if len(data.missing):
                pm.Normal("gap_values", signal[data.missing], sd[0], dims="gap")
        else:
            if len(data.missing):
                # `data.known` has zeros in the gaps, so its mean lacks the gap values' part.
                impulses = data.basis.columns(data.missing)
                gap_variance = sparse_dot(impulses.power(2).T, sd**2)
                gap_values = _flat_gap_values(signal[data.missing], gap_variance)
                theta -= sparse_dot(impulses, gap_values - priors["mean"])
            pm.Normal("y_coefficients", theta, sd, observed=data.known)
    return model


def wavelet_row_model(
    rows: ShrinkageData,
    basis: IntervalBasis,
    tree: Tree,
    noise: Any,
    coords: Mapping[str, Any],
    distributions: Mapping[str, Any],
) -> Any:
    """The model of a wavelet signal that is observed at uneven times, with outliers, or as counts.

    `noise` is a `preset.RowNoise`, or None for counts. The details are in units of the fixed
    ``noise_scale``, and not of the sampled noise sd.
    """
    priors = rows.priors
    if noise is not None and "noise_steps" not in noise.dims:
        distributions = {
            presets.NOISE_KEYS.get(key, key): distribution
            for key, distribution in distributions.items()
        }
    with new_model(coords, distributions) as model:
        mean = pm.Normal("mean", priors["mean"], priors["mean_sd"])
        details = tree_coefficients(
            "", tree, ("coefficient", "level"), unit=priors["noise_scale"], orthogonal=True
        )
        claim(mean)
        signal = mean + interval_inverse(basis, pt.concatenate([[0.0], details]))
        if rows.family == "poisson":
            signal = rate_of(signal)
            pm.Poisson("y", signal[rows.observed_places], observed=rows.values, dims="row")
        else:
            noise.observe(signal[rows.observed_places])
        pm.Deterministic("signal", signal[rows.sites.places_of_times], dims="time")
    return model


def spline_model(
    rows: ShrinkageData,
    composition: Any,
    coords: Mapping[str, Any],
    distributions: Mapping[str, Any],
) -> Any:
    """The model y = smoothing spline + rare jumps + noise, from a `preset.RowComposition`."""
    with new_model(coords, distributions_by_variable(composition, distributions)) as model:
        variables, values = declare_terms(composition)
        at_rows = values["spline"] + values["events"]
        at_times = at_rows[composition.first_rows[rows.sites.places_of_times]]
        signal = pm.Deterministic("signal", at_times, dims="time")
        pm.Deterministic("mean", signal.mean())
        # Besides the signal, the predictor includes the memory of a correlated noise.
        predictor = pt.add(*(values[name] for name in composition.component_names()))
        _observe_rows(composition, variables, values, predictor[composition.observed_rows])
    return model


def observe_with_noise(composition: Any, signal: Any) -> None:
    """Add a noise's variables to the current model, and `y` about `signal` at the observed rows."""
    variables, values = declare_terms(composition)
    _observe_rows(composition, variables, values, signal)


def _observe_rows(composition: Any, variables: Any, values: Any, predictor: Any) -> None:
    """Add the likelihood of the observed rows, given the results of `declare_terms`."""
    volatility = composition.volatility(values, TENSORS)
    if volatility.ndim:
        volatility = volatility[composition.observed_rows]
    observe(composition, variables, predictor, volatility, "row")


def _inverse_transform(basis: Basis, theta: Any) -> Any:
    """Apply ``basis.inverse`` to a tensor."""
    if isinstance(basis, PacketBasis):
        return theta @ basis.columns(np.arange(len(basis.level))).toarray()
    if isinstance(basis, DwtBasis):
        smooth = (
            fft.idct(np.eye(basis.smooth_count), axis=0, norm="ortho") @ theta[: basis.smooth_count]
        )
        in_dwt_order = pt.concatenate([smooth, theta[basis.smooth_count :]])[
            np.argsort(basis.order)
        ]
        return idwt(in_dwt_order, basis.rows, basis.wavelet.spec, basis.levels, basis.boundary)
    return interval_inverse(basis, theta)


def _flat_gap_values(signal: Any, variance: Any) -> Any:
    """Declare the missing values with a flat density, since the coefficients' density covers them.

    Forward draws, as for a prior predictive, are normal about the `signal` with this `variance`.
    """
    return pm.CustomDist(
        "gap_values",
        signal,
        pt.sqrt(variance),
        dist=lambda signal, sd, size: pm.Normal.dist(signal, sd, size=size),
        logp=lambda value, signal, sd: pt.zeros_like(value),
        dims="gap",
    )
