"""The PyMC model of the classifier: each class is a multiscale Student-t autoregression."""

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
    """x = the class's slopes times the past's coefficients, plus noise; and classes that last.

    The noise's precision is R R' with R lower triangular: Bartlett's form of a Wishart prior.
    """
    n, unit = data.rows.shape[1], 1 / priors["noise_scale"]
    with new_model(data.coords, distributions) as model:
        sd = data.slope_sd(priors)[:, None]
        slopes = pm.Normal("slopes", 0, sd, dims=("category", "feature", "channel"))
        shape = (n + 1 - np.arange(n)) / 2
        squares = pm.Gamma("root_squares", shape, 0.5 / unit**2, dims=("category", "channel"))
        root = pt.sqrt(squares)[..., None] * np.eye(n)
        if n > 1:
            below = pm.Normal("root_below", 0, unit, dims=("category", "pair"))
            root = pt.set_subtensor(root[:, *np.tril_indices(n, -1)], below)
        freedom = pm.Gamma("freedom", *FREEDOM_PRIOR, dims="category")
        leaving = pm.Beta("leaving", 1, 1, dims="category")

        chances = np.maximum(data.counts, data.runs)
        pm.Binomial("runs", chances, leaving, observed=data.runs, dims="category")
        if data.changes is not None:
            # Gamma weights, divided by their sum, are a flat Dirichlet.
            following = pm.Gamma("following", 1, 1, dims=("category", "other"))
            shares, count = following / following.sum(1, keepdims=True), data.changes.sum(axis=1)
            pm.Multinomial(
                "changes", count, shares, observed=data.changes, dims=("category", "other")
            )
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


def _student_logp(rows: Any, mean: Any, root: Any, nu: Any) -> Any:
    n = rows.shape[1]
    distance = (((rows - mean)[:, :, None] * root).sum(axis=1) ** 2).sum(axis=1)
    constant = pt.gammaln((nu + n) / 2) - pt.gammaln(nu / 2) - n / 2 * pt.log(nu * np.pi)
    half = pt.log(pt.diagonal(root, 0, 1, 2)).sum(1)
    return constant + half - (nu + n) / 2 * pt.log1p(distance / nu)


def _student_draw(mean: Array, root: Array, nu: Array, rng: Any = None, size: Any = None) -> Array:
    errors = np.linalg.solve(root.swapaxes(1, 2), rng.standard_normal((*mean.shape, 1)))
    return mean + errors[..., 0] * np.sqrt(nu / rng.chisquare(nu))[:, None]
