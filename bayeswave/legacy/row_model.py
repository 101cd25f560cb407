"""The noise of `row_noise` as a PyMC likelihood, and the PyMC model of a spline plus that noise.

A saved `SeasonalDecompositionFit` needs this to build its `pymc_model`. So does a saved
`BayesianShrinkageFit` whose stored member is the spline, or has that noise.
"""

from collections.abc import Mapping
from typing import Any

from bayeswave.blocks.models import new_model
from bayeswave.core.stack import pm, pt
from bayeswave.core.typing import Array
from bayeswave.legacy.spline_prior import SplinePrior
from bayeswave.legacy.structural_model import trend_values

# The Gamma (shape, rate) prior on the degrees of freedom; the Beta prior on the autocorrelation.
_FREEDOM, _AUTOCORRELATION = (2.0, 0.1), (1.0, 2.0)


def observe(noise: Any, signal: Any, y: Array) -> None:
    """Add the priors of a `WalkingNoise` to the current model, and observe y = signal + noise.

    Autocorrelated noise makes each row's distribution conditional on the previous observed row.
    """
    sd = pm.InverseGamma("noise_variance", *noise.variance_prior) ** 0.5
    if noise.knots.steps:
        drift = pm.HalfNormal("noise_drift", noise.drift)
        sd *= pt.exp(noise.knots.log_sd(pm.Normal("noise_steps", 0, drift, dims="noise_step")))
    if noise.lags is not None:
        carry_over, variance_factor = noise.memory(pm.Beta("autocorrelation", *_AUTOCORRELATION))
        signal, sd = signal + carry_over * pt.roll(y - signal, 1), sd * variance_factor**0.5
    if noise.heavy_tails:
        freedom = pm.Gamma("freedom", *_FREEDOM)
        pm.StudentT("y", freedom, mu=signal, sigma=sd, observed=y, dims="row")
    else:
        pm.Normal("y", signal, sd, observed=y, dims="row")


def spline_model(kernel: Any, prior: SplinePrior, distributions: Mapping[str, Any]) -> Any:
    """The ``pm.Model`` of y = a smooth trend with rare jumps + noise, for a shrinkage's kernel."""
    with new_model(kernel.coords, distributions) as model:
        trend = trend_values(prior)
        signal = pm.Deterministic("signal", trend[kernel.rows.sites.places_of_times], dims="time")
        pm.Deterministic("mean", signal.mean())
        kernel.noise.observe(trend[kernel.rows.observed_places])
    return model
