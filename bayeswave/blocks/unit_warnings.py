"""Warnings, during warm-up, that the data are not on the scale that the terms' priors expect."""

import numpy as np

from bayeswave.blocks.cut_model import PredictorBlock
from bayeswave.blocks.noise_move import NoiseMove
from bayeswave.blocks.term_move import TermMove
from bayeswave.core.errors import ConvergenceWarning, warn
from bayeswave.terms.predictor import INTERCEPT

# A level this many sds from the mean of its prior is in other units than that prior was made for.
_FAR_SDS = 6.0
# So are terms whose sd over the rows is this many times the spread that their priors assume.
_MOST_SPREADS = 20.0
# If a noise's sd is below this share of the spread, the filter loses its variance in rounding.
_LEAST_NOISE_SHARE = 1e-7
_ADVICE = (
    "So the fit is likely wrong. Standardise the data, or give the terms their units: for "
    "bw.blocks.additive, priors={'mean': ..., 'spread': ...}. A likelihood that replaces an "
    "estimator's must read the predictor on the estimator's own scale."
)


def warn_of_vanishing_noise(move: TermMove) -> None:
    """Warn if the sd of a normal noise about the terms has collapsed towards zero."""
    if isinstance(move, NoiseMove) and move.sd < _LEAST_NOISE_SHARE * move.spread:
        warn(
            "The terms fit the data exactly, so the noise's sd falls without end, and the "
            "draws are lost in rounding. Give that sd a lower limit.",
            ConvergenceWarning,
        )


def warn_of_other_units(block: PredictorBlock, move: TermMove) -> None:
    """Warn if the likelihood favours a level or a variation that the priors all but rule out.

    Nothing is checked unless the block has an intercept that still has its term's prior.
    """
    prior, priors = block.predictor.intercept, block.priors
    is_edited = INTERCEPT in priors.changes or INTERCEPT in priors.dependent
    if prior is None or is_edited or priors.variables.get(INTERCEPT) not in priors.known_factors:
        return
    levels, information = move.likeliest_levels()
    sds_from_prior = np.abs(levels - prior.mu) / np.sqrt(prior.sigma**2 + 1 / information)
    is_far = (information > 0) & (sds_from_prior > _FAR_SDS)
    largest_sd = max(float(point.total.std()) for point in move.points)
    if is_far.any():
        warn(
            f"The data put the terms near {levels[is_far][0]:.3g}, but the prior of "
            f"{block.state.aliases[INTERCEPT].name} has a mean of {prior.mu:.3g} and an sd of "
            f"{prior.sigma:.3g}. {_ADVICE}"
        )
    elif largest_sd > _MOST_SPREADS * move.spread:
        warn(
            f"The terms vary by {largest_sd:.3g}, but their priors expect {move.spread:.3g}. "
            f"{_ADVICE}"
        )
