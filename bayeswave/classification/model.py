"""The PyMC model of the classifier: a multiscale Student-t autoregression for each class.

For a row of class c, whose features are the Haar coefficients of its past and a constant,

    x[t] ~ Student-t(freedom[c], features[t] @ slopes[c], precision = R[c] R[c]')
    R[c] R[c]' ~ Wishart(channels + 1, I / noise_scale^2)

The classes follow a Markov chain. At each row, class c ends with the probability leaving[c], and
the next class is drawn with probabilities proportional to following[c].
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeswave.blocks.models import new_model
from bayeswave.classification.features import FREEDOM_PRIOR, LabelledRows
from bayeswave.core.stack import pm, pt
from bayeswave.core.typing import Array


def classifier_model(
    data: LabelledRows, priors: dict[str, float], distributions: Mapping[str, Any]
) -> Any:
    """Build the ``pm.Model``. Any `distributions` replace the priors of the variables they name."""
    with new_model(data.coords, distributions) as model:
        slope_sd = data.slope_sd(priors)[:, None]
        slopes = pm.Normal("slopes", 0, slope_sd, dims=("category", "feature", "channel"))
        root = _wishart_root(data.rows.shape[1], priors["noise_scale"])
        freedom = pm.Gamma("freedom", *FREEDOM_PRIOR, dims="category")
        _observe_transitions(data)

        mean = (data.features[:, :, None] * slopes[data.codes]).sum(axis=1)
        pm.CustomDist(
            "x",
            mean,
            root[data.codes],
            freedom[data.codes],
            logp=_student_logp,
            random=_student_draw,
            signature="(p),(p,p),()->(p)",
            observed=data.rows,
            dims=("row", "channel"),
        )
    return model


def _wishart_root(channels: int, noise_scale: float) -> Any:
    """The lower triangular R over (class, channel, channel), by Bartlett's decomposition."""
    entry_sd = 1 / noise_scale
    shape = (channels + 1 - np.arange(channels)) / 2
    squares = pm.Gamma("root_squares", shape, 0.5 / entry_sd**2, dims=("category", "channel"))
    root = pt.sqrt(squares)[..., None] * np.eye(channels)
    if channels == 1:
        return root
    below = pm.Normal("root_below", 0, entry_sd, dims=("category", "pair"))
    return pt.set_subtensor(root[:, *np.tril_indices(channels, -1)], below)


def _observe_transitions(data: LabelledRows) -> None:
    """Add the Markov chain's parameters, and the counts of runs and changes that inform them."""
    leaving = pm.Beta("leaving", 1, 1, dims="category")
    # Only complete rows are counted, so a class can have fewer rows than runs.
    trials = np.maximum(data.counts, data.runs)
    pm.Binomial("runs", trials, leaving, observed=data.runs, dims="category")
    if data.changes is None:
        return
    # Gamma weights, divided by their sum, are a flat Dirichlet.
    following = pm.Gamma("following", 1, 1, dims=("category", "other"))
    shares = following / following.sum(1, keepdims=True)
    totals = data.changes.sum(axis=1)
    pm.Multinomial("changes", totals, shares, observed=data.changes, dims=("category", "other"))


def _student_logp(rows: Any, mean: Any, root: Any, freedom: Any) -> Any:
    """Each row's multivariate Student-t log density, given the root of its precision."""
    channels = rows.shape[1]
    distance = (((rows - mean)[:, :, None] * root).sum(axis=1) ** 2).sum(axis=1)
    log_gamma_ratio = pt.gammaln((freedom + channels) / 2) - pt.gammaln(freedom / 2)
    log_normaliser = log_gamma_ratio - channels / 2 * pt.log(freedom * np.pi)
    log_det_root = pt.log(pt.diagonal(root, 0, 1, 2)).sum(1)
    return log_normaliser + log_det_root - (freedom + channels) / 2 * pt.log1p(distance / freedom)


def _student_draw(
    mean: Array, root: Array, freedom: Array, rng: Any = None, size: Any = None
) -> Array:
    """Draw each row from the distribution of `_student_logp`."""
    errors = np.linalg.solve(root.swapaxes(1, 2), rng.standard_normal((*mean.shape, 1)))
    return mean + errors[..., 0] * np.sqrt(freedom / rng.chisquare(freedom))[:, None]
