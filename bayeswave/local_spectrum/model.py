"""The PyMC model of the local spectrum."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeswave.blocks.models import new_model
from bayeswave.core.stack import pm, pt
from bayeswave.core.typing import Array
from bayeswave.local_spectrum.features import ROUGHNESS_SD, TIE_PRIOR, SpectrumPrior
from bayeswave.local_spectrum.likelihood import Blocks


def spectrum_model(data: Blocks, prior: SpectrumPrior, distributions: Mapping[str, Any]) -> Any:
    """Each block's mean periodogram is Wishart about a mix of the levels' smooth spectra."""
    with new_model(prior.coords, distributions) as model:
        roughness = pm.LogNormal("roughness", np.log(prior.roughness), ROUGHNESS_SD, dims="kind")
        if prior.fixed_tie is None:
            tie = pm.Beta("level_correlation", *TIE_PRIOR, dims="kind")
        else:
            tie = np.full(len(prior.coords["kind"]), prior.fixed_tie)
        terms = _tied_normal("terms", prior.sd(roughness), prior.ties(tie))
        entries = (terms @ data.cosines + data.centre[..., None]).transpose(0, 2, 1)
        root = _factors(entries, prior.kind, data.means.shape)
        expected = pt.tensordot(data.mixing, root @ root.swapaxes(-1, -2), 1)
        _wishart("periodogram", expected, data)
    return model


def _tied_normal(name: str, sd: Any, ties: Any) -> Any:
    """Normal terms over (level, entry, term), an AR(1) across levels with these `ties`."""

    def logp(terms: Any, sd: Any, ties: Any) -> Any:
        scores, left = terms / sd, 1 - ties**2
        steps = (scores[1:] - ties * scores[:-1]) ** 2 / left + pt.log(left)
        return -(pt.sum(scores[0] ** 2) + pt.sum(steps) + pt.sum(pt.log(2 * np.pi * sd**2))) / 2

    def random(sd: Array, ties: Array, rng: Any = None, size: Any = None) -> Array:
        scores = rng.standard_normal(sd.shape)
        for j in range(1, len(scores)):
            scores[j] = ties * scores[j - 1] + np.sqrt(1 - ties**2) * scores[j]
        return sd * scores

    return pm.CustomDist(
        name, sd, ties, logp=logp, random=random,
        support_point=lambda terms, size, sd, ties: pt.zeros_like(sd),
        signature="(l,e,t),(e,t)->(l,e,t)", dims=("level", "entry", "term"),
    )  # fmt: skip


def _factors(entries: Any, kind: Array, shape: tuple[int, ...]) -> Any:
    """`likelihood.factors` of a tensor: each row is a unit vector times an sd."""
    channels = shape[-1]
    rows, columns = np.tril_indices(channels)
    below = np.zeros((len(rows), channels**2))
    below[np.arange(len(rows)), rows * channels + columns] = kind
    root = (entries @ below).reshape(shape) + np.eye(channels)
    sd = pt.exp(entries[..., np.flatnonzero(kind == 0)])
    return root * (sd / pt.sqrt((root**2).sum(-1)))[..., None]


def _wishart(name: str, expected: Any, data: Blocks) -> None:
    """Observe the block means, up to a constant, each with its own degrees of freedom."""

    def logp(means: Any, expected: Any) -> Any:
        misfit = pt.diagonal(pt.linalg.solve(expected, means, b_ndim=2), 0, -2, -1).sum(axis=-1)
        half = pt.log(pt.diagonal(pt.linalg.cholesky(expected), 0, -2, -1)).sum(axis=-1)
        return -data.freedom * (half + misfit / 2)

    def random(expected: Array, rng: Any = None, size: Any = None) -> Array:
        out = np.empty(expected.shape)
        for at in np.ndindex(data.freedom.shape):
            count = max(1, round(float(data.freedom[at])))
            details = np.linalg.cholesky(expected[at]) @ rng.standard_normal((out.shape[-1], count))
            out[at] = details @ details.T / count
        return out

    pm.CustomDist(
        name, expected, logp=logp, random=random, signature="(p,p)->(p,p)", observed=data.means,
        dims=("level", "block", "row", "column"),
    )  # fmt: skip
