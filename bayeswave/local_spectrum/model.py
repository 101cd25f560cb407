"""The PyMC model of the local spectrum.

    entries[level](t) = centre[level] + terms[level] @ cosines(t)
    S[level](t) = L L', for the factor L that the entries give
    mean periodogram[level, block] ~ Wishart, with the mean sum over l of A[level, l] * S[l](block)

prior.py describes the prior of the terms, and likelihood.py the factor L.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeswave.blocks.models import new_model
from bayeswave.core.stack import pm, pt
from bayeswave.core.typing import Array
from bayeswave.local_spectrum.likelihood import BlockPeriodogram
from bayeswave.local_spectrum.prior import CORRELATION_PRIOR, ROUGHNESS_SD, SpectrumPrior


def spectrum_model(
    data: BlockPeriodogram, prior: SpectrumPrior, distributions: Mapping[str, Any]
) -> Any:
    """Build the ``pm.Model``. Any `distributions` replace the priors of the variables they name."""
    with new_model(prior.coords, distributions) as model:
        log_median = np.log(prior.median_roughness)
        roughness = pm.LogNormal("roughness", log_median, ROUGHNESS_SD, dims="kind")
        if prior.learns_correlation:
            correlation = pm.Beta("level_correlation", *CORRELATION_PRIOR, dims="kind")
        else:
            correlation = np.full(len(prior.coords["kind"]), prior.fixed_correlation)
        terms = _ar1_across_levels("terms", prior.sd(roughness), prior.correlations(correlation))
        entries = (terms @ data.cosines + data.centre[..., None]).transpose(0, 2, 1)
        root = _factors(entries, prior.kind, data.means.shape)
        expected = pt.tensordot(data.mixing, root @ root.swapaxes(-1, -2), 1)
        _observe_wishart("periodogram", expected, data)
    return model


def _ar1_across_levels(name: str, sd: Any, correlation: Any) -> Any:
    """Normal terms over (level, entry, term), which follow a stationary AR(1) across levels.

    `sd` has the terms' shape, and `correlation` is over (entry, term).
    """

    def logp(terms: Any, sd: Any, correlation: Any) -> Any:
        standardised = terms / sd
        innovations = standardised[1:] - correlation * standardised[:-1]
        innovation_variance = 1 - correlation**2
        first_level = pt.sum(standardised[0] ** 2)
        later_levels = pt.sum(innovations**2 / innovation_variance + pt.log(innovation_variance))
        return -(first_level + later_levels + pt.sum(pt.log(2 * np.pi * sd**2))) / 2

    def random(sd: Array, correlation: Array, rng: Any = None, size: Any = None) -> Array:
        standardised = rng.standard_normal(sd.shape)
        innovation_sd = np.sqrt(1 - correlation**2)
        for j in range(1, len(standardised)):
            standardised[j] = correlation * standardised[j - 1] + innovation_sd * standardised[j]
        return sd * standardised

    return pm.CustomDist(
        name,
        sd,
        correlation,
        logp=logp,
        random=random,
        support_point=lambda terms, size, sd, correlation: pt.zeros_like(sd),
        signature="(l,e,t),(e,t)->(l,e,t)",
        dims=("level", "entry", "term"),
    )


def _factors(entries: Any, kind: Array, shape: tuple[int, ...]) -> Any:
    """`likelihood.factors` for a tensor over (level, block, entry). The result has this `shape`."""
    channels = shape[-1]
    rows, columns = np.tril_indices(channels)
    # This matrix puts each theta in its place in a flattened L, and drops the log sds.
    placement = np.zeros((len(rows), channels**2))
    placement[np.arange(len(rows)), rows * channels + columns] = kind
    directions = (entries @ placement).reshape(shape) + np.eye(channels)
    sd = pt.exp(entries[..., np.flatnonzero(kind == 0)])
    return directions * (sd / pt.sqrt((directions**2).sum(-1)))[..., None]


def _observe_wishart(name: str, expected: Any, data: BlockPeriodogram) -> None:
    """Observe each block mean as a Wishart with its own count. The density omits a constant."""

    def logp(means: Any, expected: Any) -> Any:
        trace = pt.diagonal(pt.linalg.solve(expected, means, b_ndim=2), 0, -2, -1).sum(axis=-1)
        half_log_det = pt.log(pt.diagonal(pt.linalg.cholesky(expected), 0, -2, -1)).sum(axis=-1)
        return -data.effective_counts * (half_log_det + trace / 2)

    def random(expected: Array, rng: Any = None, size: Any = None) -> Array:
        channels = expected.shape[-1]
        out = np.empty(expected.shape)
        for cell in np.ndindex(data.effective_counts.shape):
            # Only a whole number of coefficients can be simulated.
            count = max(1, round(float(data.effective_counts[cell])))
            details = np.linalg.cholesky(expected[cell]) @ rng.standard_normal((channels, count))
            out[cell] = details @ details.T / count
        return out

    pm.CustomDist(
        name,
        expected,
        logp=logp,
        random=random,
        signature="(p,p)->(p,p)",
        observed=data.means,
        dims=("level", "block", "row", "column"),
    )
