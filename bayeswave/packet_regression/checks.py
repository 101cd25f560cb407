"""Checks of a Bayesian packet regression's residuals, and of whether its inputs explain anything.

The checks of the residuals use randomised quantile residuals, which are standard normal if the
model is right.
"""

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.inference import checks
from bayeswave.packet_regression.records import Records
from bayeswave.packet_regression.response import Response
from bayeswave.packet_regression.setup import PacketSetup
from bayeswave.time.axis import calendar_periods

# By chance, the best of many packets explains as much of the variance as this many independent rows
# hold. The inputs must explain that much.
_CHANCE_ROWS = 10
# In a short series that would be a large share, and this share is enough.
_SUFFICIENT_SHARE = 0.05
# Useless inputs explain a share of about zero. One below this means that the fit overshoots.
_OVERSHOOT_SHARE = -0.2
# A Student-t target and its fit are clipped to these quantiles, so that outliers do not decide.
_WINSORISING_QUANTILES = (0.02, 0.98)
_LOG_LINK_FAMILIES = ("gamma", "poisson", "negative_binomial")

# The remedy for each family, if the residuals have heavier tails than it allows.
_HEAVY_TAIL_REMEDIES = {
    "gamma": "Replace faulty readings with NaN, or fit log(y) with family='student'.",
    "normal": "Use family='student'.",
    "poisson": "Use family='negative_binomial'.",
}
# The remedy for each family, if the residuals' variance changes with eta.
_VARIANCE_REMEDIES = {
    "normal": "Use family='gamma' or 'negative_binomial', or fit log(y) with family='normal'.",
    "gamma": "Fit log(y) with family='student'; or use AdditiveModel, with terms for its scale.",
    "poisson": "Use family='negative_binomial'.",
    "negative_binomial": "Fit the square root of y in an AdditiveModel, with terms for its scale.",
}


def check_regression(
    records: Records,
    response: Response,
    setup: PacketSetup,
    eta: Array,
    precision: float,
    rng: np.random.Generator,
) -> list[checks.Check]:
    """Run the checks at point estimates of the `precision`, and of `eta` at the training rows."""
    rows = records.rows
    y = records.y.column[rows]
    campaign = slice(rows[0], rows[-1] + 1)
    index = records.y.index[campaign]

    def over_campaign(values: Array) -> Array:
        """Restore the gaps between the training rows, so that lags and periods are right."""
        return records.on_all_rows(values)[campaign]

    scores = over_campaign(checks.quantile_residuals(*response.cdf_bounds(y, eta, precision), rng))
    if setup.memory is None:
        innovations = scores
        effective_rows = setup.weight * len(y)
    else:
        residuals_and_ones = np.array([y - eta, np.ones(len(y))])
        (whitened_residuals, whitened_ones), _ = setup.memory.whitened(residuals_and_ones, rows)
        innovations = over_campaign(whitened_residuals * np.sqrt(precision))
        # This is the effective sample size of the mean, under generalised least squares.
        effective_rows = min(whitened_ones @ whitened_ones, len(y))

    # The weight is (1 - r) / (1 + r), and this solves for r.
    correlation_allowed_for = (1 - setup.weight) / (1 + setup.weight)
    tail_remedy = _HEAVY_TAIL_REMEDIES.get(setup.family, "Replace faulty readings with NaN.")
    variance_remedy = _VARIANCE_REMEDIES.get(setup.family, _VARIANCE_REMEDIES["normal"])
    return [
        checks.memory(
            innovations,
            "Leave likelihood_weight at its default, which allows for memory.",
            handled=correlation_allowed_for,
        ),
        checks.season(
            scores,
            calendar_periods(index),
            "Add the sine and the cosine of a cycle of {period} rows to x, as further columns.",
        ),
        checks.changing_variance(scores, "Fit the quiet and the rough stretches apart."),
        checks.changing_variance(scores, variance_remedy, over_campaign(eta)),
        checks.outliers(scores, index, tail_remedy),
        checks.coverage(scores, tail_remedy),
        _check_skill(y, response.moment(eta, precision), setup.family, effective_rows),
    ]


def _check_skill(y: Array, fitted: Array, family: str, effective_rows: float) -> checks.Check:
    """Check that the fit's R squared is more than chance would give in so many effective rows."""
    if family == "student":
        y, fitted = np.clip([y, fitted], *np.quantile(y, _WINSORISING_QUANTILES))
    r_squared = 1 - np.mean((y - fitted) ** 2) / y.var() if y.var() > 0 else 1.0
    if r_squared < _OVERSHOOT_SHARE and family in _LOG_LINK_FAMILIES:
        fault = "The fit overshoots y, since the log link makes the effect of a large x explode."
        remedy = "Give the logarithm of x, or fit y or its root with family='normal'."
    else:
        fault = (
            f"x explains {max(r_squared, 0):.1%} of the variance of y, so it is no better than "
            "y's mean."
        )
        remedy = "Check that x and y share one clock, or choose another x."
    required = min(_SUFFICIENT_SHARE, _CHANCE_ROWS / effective_rows)
    return checks.at_least("skill", r_squared, required, fault, remedy)
