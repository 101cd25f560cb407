"""The models of the noise that a shrinkage averages over, each with its probability.

A model is a family together with a kind of noise. Its probability is the product of theirs, which
`noise_tails.py` and `noise_kind.py` approximate before any fit.
"""

from typing import NamedTuple

import numpy as np

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.shrinkage.averaging import ShrinkageMembers
from bayeswave.shrinkage.features import noise_sd_bound, priors_for
from bayeswave.shrinkage.noise_kind import kind_probabilities
from bayeswave.shrinkage.noise_tails import PEAK_ODDS, student_probability
from bayeswave.shrinkage.rows import ShrinkageData
from bayeswave.shrinkage.settings import ShrinkageSettings
from bayeswave.shrinkage.sites import Sites
from bayeswave.time.series import Series
from bayeswave.wavelets.layout import TransformLayout

# Each model costs a fit. So this share of the largest probability is subtracted from each, and a
# model with nothing left is not fitted. Unlike a cut-off, this keeps the weights continuous.
_PRUNING_SHARE = 0.15


class NoiseModel(NamedTuple):
    """The `members` under one family and kind of noise, and their total `weight`."""

    weight: float
    members: ShrinkageMembers


def noise_models(
    estimator: ShrinkageSettings,
    y: Series,
    sites: Sites | None = None,
    layout: TransformLayout | None = None,
    peak_odds: float = PEAK_ODDS,
) -> list[NoiseModel]:
    """The noise models that the settings allow and that are worth fitting, the likeliest first.

    `sites` is given for uneven times, and `layout` if `y` came from the user's own coefficients.
    `peak_odds` are the prior odds that one-sided spikes are signal and not outliers.
    """
    y.require_squarable()
    regular = sites is None
    if estimator.noise == "correlated" and not regular:
        raise InputError(
            "noise='correlated' needs times on a regular calendar, without repeats. Round and "
            "average them, or leave noise at its default."
        )
    sd_bound = noise_sd_bound(y.column, estimator.family, regular)
    kinds = _kinds(estimator, y.column, regular)
    families = _families(estimator, y.column, layout, sd_bound, peak_odds)
    probabilities = {
        (family, kind): of_family * of_kind
        for family, of_family in families.items()
        for kind, of_kind in kinds.items()
    }

    ranked = sorted(probabilities, key=lambda model: -probabilities[model])
    weights = np.array([probabilities[model] for model in ranked])
    weights -= _PRUNING_SHARE * weights[0]
    is_one_posterior = layout is not None or (estimator.wavelet and estimator.shifts == 1)
    weights = weights[:1] if is_one_posterior else weights[weights > 0]

    models = []
    for weight, (family, kind) in zip(weights / weights.sum(), ranked, strict=False):
        priors = priors_for(y.column, family, kind, sd_bound, estimator.priors)
        rows = ShrinkageData(
            y.column, y.index, sites or Sites.regular(len(y)), family, kind, priors
        )
        models.append(NoiseModel(float(weight), ShrinkageMembers(estimator, rows, regular, layout)))
    return models


def _kinds(estimator: ShrinkageSettings, y: Array, regular: bool) -> dict[str, float]:
    """The probability of each kind of noise that the settings allow."""
    if estimator.noise != "auto":
        return {estimator.noise: 1.0}
    if estimator.family == "poisson":
        return {"white": 1.0}
    return kind_probabilities(y, regular)


def _families(
    estimator: ShrinkageSettings,
    y: Array,
    layout: TransformLayout | None,
    sd_bound: float,
    peak_odds: float,
) -> dict[str, float]:
    """The probability of each family that the settings allow. Coefficients have normal noise."""
    if estimator.family != "auto":
        return {estimator.family: 1.0}
    if layout is not None:
        return {"normal": 1.0}
    values = y[~np.isnan(y)]
    noise_sd = priors_for(values, "normal", "white", sd_bound, None)["noise_scale"]
    student = student_probability(values, noise_sd, peak_odds)
    return {"normal": 1 - student, "student": student}
