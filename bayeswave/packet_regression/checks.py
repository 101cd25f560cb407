"""What a packet regression most often gets wrong."""

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.inference import checks
from bayeswave.packet_regression.records import Records
from bayeswave.packet_regression.response import Response
from bayeswave.packet_regression.setup import PacketSetup
from bayeswave.time.axis import calendar_periods

# The best of many packets explains by chance as much of the variance as ten rows hold. The inputs
# must explain that much; in a short series this share will do.
_LEAST_SKILL, _ROWS_OF_SKILL = 0.05, 10
# Useless inputs explain about nothing. A share below this is worse than that.
_OVERSHOOT, _LOG_LINKS = -0.2, ("gamma", "poisson", "negative_binomial")

_WIDER = {
    "gamma": "Replace faulty readings with NaN, or fit log(y) with family='student'.",
    "normal": "Use family='student'.",
    "poisson": "Use family='negative_binomial'.",
}
_BY_LEVEL = {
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
    """The checks, at the posterior's mean linear predictor and its median precision."""
    rows, index = records.rows, records.y.index[records.rows[0] : records.rows[-1] + 1]
    y = records.y.column[rows]
    scores, level = np.full((2, len(index)), np.nan)
    scores[rows - rows[0]] = checks.normal_scores(*response.chances(y, eta, precision), rng)
    level[rows - rows[0]] = eta
    wider = _WIDER.get(setup.family, "Replace faulty readings with NaN.")
    by_level = _BY_LEVEL.get(setup.family, _BY_LEVEL["normal"])
    innovations, independent = scores.copy(), setup.weight * len(y)
    if setup.memory is not None:
        whitened, _ = setup.memory.whitened(np.array([y - eta, np.ones(len(y))]), rows)
        innovations[rows - rows[0]] = whitened[0] * np.sqrt(precision)
        independent = min(whitened[1] @ whitened[1], len(y))
    return [
        checks.memory(
            innovations,
            "Leave likelihood_weight at its default, which allows for memory.",
            handled=(1 - setup.weight) / (1 + setup.weight),
        ),
        checks.season(
            scores,
            calendar_periods(index),
            "Add the sine and the cosine of a cycle of {period} rows to x, as further columns.",
        ),
        checks.changing_variance(scores, "Fit the quiet and the rough stretches apart."),
        checks.changing_variance(scores, by_level, level),
        checks.outliers(scores, index, wider),
        checks.coverage(scores, wider),
        _skill(y, response.moment(eta, precision), setup, independent),
    ]


def _skill(y: Array, fitted: Array, setup: PacketSetup, independent: float) -> checks.Check:
    """The share of the variance that x explains, in rows worth so many `independent` ones."""
    if setup.family == "student":
        y, fitted = np.clip([y, fitted], *np.quantile(y, [0.02, 0.98]))
    share = 1 - np.mean((y - fitted) ** 2) / y.var() if y.var() > 0 else 1.0
    fault = (
        f"x explains {max(share, 0):.1%} of the variance of y, so it is no better than y's mean."
    )
    remedy = "Check that x and y share one clock, or choose another x."
    if share < _OVERSHOOT and setup.family in _LOG_LINKS:
        fault = "The fit overshoots y, since the log link makes the effect of a large x explode."
        remedy = "Give the logarithm of x, or fit y or its root with family='normal'."
    least = min(_LEAST_SKILL, _ROWS_OF_SKILL / independent)
    return checks.at_least("skill", share, least, fault, remedy)
