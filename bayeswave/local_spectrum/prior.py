"""The prior of the local spectrum: smooth in time, and correlated between neighbouring levels.

Each entry of a spectral matrix's factor (see likelihood.py) is a cosine series about its centre:

    entry[level](t) = centre[level] + sum over k of terms[level, k] * cosine_k(t)

The constant term has a fixed sd. The term of order k > 0 has the sd roughness / k, which makes the
entry a Brownian motion in time. Across levels, each term is a stationary AR(1).
"""

from typing import Any

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.local_spectrum.likelihood import BlockPeriodogram

#: The prior sd of the log of a roughness.
ROUGHNESS_SD = 1.0
#: The parameters of the Beta prior on a level correlation that is learned. It is flat.
CORRELATION_PRIOR = (1.0, 1.0)
#: The level correlation of the constant terms, unless one is given. Without any, one level could
#: stand in for its neighbours. A saved fit that did not learn a correlation uses it for all terms.
DEFAULT_CORRELATION = 0.7


class SpectrumPrior:
    """The prior of the cosine terms, given a roughness and a level correlation for each kind.

    `sd` and `correlations` take arrays or PyTensor variables, so the model and its kernel share
    them. That is why they select by multiplying with masks.

    Attributes
    ----------
    kind
        For each entry, 0 if it is a log sd, or 1 if it is below the diagonal and sets a coherence.
    median_roughness
        The median of each roughness's log-normal prior.
    constant_sd, constant_correlation
        The sd of each entry's constant term, and the level correlation of these terms.
    fixed_correlation
        The level correlation of the other terms, or None if it is learned.
    order
        The order of each cosine, from 0.
    coords
        The coordinates of the model's dimensions.
    """

    def __init__(self, data: BlockPeriodogram, priors: dict[str, Any]) -> None:
        self.levels, blocks, channels = data.means.shape[:3]
        rows, columns = np.tril_indices(channels)
        self.kind = (rows != columns).astype(int)
        self.median_roughness = priors["roughness"]
        self.constant_sd = np.where(self.kind, priors["coherence_sd"], priors["log_sd"])
        self.fixed_correlation = priors["level_correlation"]
        self.learns_correlation = self.fixed_correlation is None
        self.constant_correlation = (
            DEFAULT_CORRELATION if self.learns_correlation else self.fixed_correlation
        )
        self.order = np.arange(len(data.cosines))
        self.coords: dict[str, Any] = {
            "level": np.arange(1, self.levels + 1),
            "block": np.arange(blocks),
            "entry": [f"{p},{q}" for p, q in zip(rows, columns, strict=True)],
            "term": self.order,
            "kind": ["variance", "coherence"] if channels > 1 else ["variance"],
            "row": np.arange(channels),
            "column": np.arange(channels),
        }

    def sd(self, roughness: Any) -> Any:
        """Each term's sd over (level, entry, term), from the roughness of each kind."""
        varying = roughness[self.kind, None] * ((self.order > 0) / np.maximum(self.order, 1))
        constant = self.constant_sd[:, None] * (self.order == 0)
        return (varying + constant) * np.ones((self.levels, 1, 1))

    def correlations(self, level_correlation: Any) -> Any:
        """Each term's level correlation over (entry, term), from the correlation of each kind."""
        varying = level_correlation[self.kind, None] * (self.order > 0)
        return varying + self.constant_correlation * (self.order == 0)

    def covariance_root(self, sd: Array, correlation: Array) -> Array:
        """The Cholesky factor of the prior covariance of one cosine's terms.

        `sd` and `correlation` are by entry. The rows and columns run over levels and, within a
        level, over entries.
        """
        levels, entries = self.levels, len(sd)
        innovation_sd = np.ones((levels, entries))
        innovation_sd[1:] = np.sqrt(1 - correlation**2)
        distance = np.abs(np.arange(levels)[:, None] - np.arange(levels))
        by_entry = np.tri(levels)[..., None] * correlation ** distance[..., None] * innovation_sd
        root = np.einsum("jle,ef->jelf", by_entry, np.diag(sd))
        return root.reshape(levels * entries, levels * entries)
