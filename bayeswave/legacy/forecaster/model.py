"""The forecaster's PyMC model, on the raw scale or the log scale.

A saved `BayesianForecastFit` needs this only to build its `pymc_model`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeswave.blocks.models import new_model
from bayeswave.core.stack import pm, pt
from bayeswave.legacy.forecaster.features import NOISE_PRIOR, Design
from bayeswave.legacy.forecaster.sweep import FREEDOM, Data


def forecast_model(design: Design, distributions: Mapping[str, Any]) -> Any:
    """The ``pm.Model`` of y = trend + seasons + covariates + z, with z as defined in `sweep`."""
    data, rows = design.data, design.coords["row"] - 1
    with new_model(design.coords, distributions) as model:
        variance = pm.InverseGamma(
            "effect_variance", data.group_shape, data.group_rate, dims="group"
        )
        effect_sd = data.relative * variance[data.group] ** 0.5
        fixed = pm.Normal("effects", 0, effect_sd, dims="effect") @ data.columns
        weight_mean = pt.constant(data.centres)[pm.Categorical("smoothing", np.exp(data.log_odds))]
        taps = pm.Normal("weights", weight_mean, data.weight_sd, dims="feature") @ data.taps
        log_sd_steps = pm.Normal("noise_steps", 0, design.noise_prior[2], dims="noise_step")
        sd = pm.InverseGamma("noise_variance", *NOISE_PRIOR) ** 0.5 * data.spread
        sd *= pt.exp(design.knots.log_sd(log_sd_steps))

        filled = _gap_values(data, fixed, taps, sd) if len(data.gaps) else np.zeros(0)
        mean = design.origin + design.unit * _expected(data, filled, fixed, taps)[rows]
        pm.StudentT(
            design.observed_name,
            FREEDOM,
            mu=mean,
            sigma=design.unit * sd[rows],
            observed=design.observed,
            dims="row",
        )
    return model


def _expected(data: Data, filled: Any, fixed: Any, taps: Any) -> Any:
    """The conditional mean of each row from the second on, given its past.

    `filled` holds the gaps' values, `fixed` the regression on the columns, and `taps` the
    coefficients of z's step on its lags. Lags before the start read the first row.
    """
    lagged_rows = np.maximum(np.arange(1, len(data.values))[:, None] - data.lags, 0)
    z = pt.constant(data.values)[data.gaps].set(filled) - fixed
    return fixed[1:] + z[:-1] + z[lagged_rows] @ taps


def _gap_values(data: Data, fixed: Any, taps: Any, sd: Any) -> Any:
    """Add the variable of the missing rows, each distributed as a row given its past.

    That past may include other missing rows, so the means depend on the variable's own value.
    """

    def step(filled: Any, fixed: Any, taps: Any, sd: Any, size: Any = None) -> Any:
        mean = _expected(data, filled, fixed, taps)[data.gaps - 1]
        return pm.StudentT.dist(FREEDOM, mu=mean, sigma=sd[data.gaps - 1], size=size)

    return pm.CustomDist(
        "gap_values",
        fixed,
        taps,
        sd,
        dist=lambda fixed, taps, sd, size: step(data.values[data.gaps], fixed, taps, sd, size),
        logp=lambda filled, fixed, taps, sd: pm.logp(step(filled, fixed, taps, sd), filled),
        dims="gap",
    )
