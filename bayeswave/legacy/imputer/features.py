"""The imputer's multiscale summaries of the past, and the places where dependence may change."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.imputation.features import feature_weights, summaries
from bayeswave.imputation.segments import boundaries, running_sums
from bayeswave.legacy.imputer.segments import draw_equations


@storable
@dataclass(frozen=True, eq=False)
class Centring:
    """The memory, and a lower triangular matrix that whitens `summaries`.

    It turns the row into its error under one fit to the whole series, on which the prior of every
    segment is therefore centred.
    """

    memory: int
    whitener: Array


class Design:
    """The standardised series `x`, its `gaps` as flat positions, and the `ends` of its blocks.

    `spread` is over (feature, lag), and ends with the row itself. Where `sides` is -1 or 1, x holds
    only a bound, and the value lies some depth below or above it.
    """

    def __init__(
        self, x: Array, centring: Centring, segment_rows: float, sides: Array | None = None
    ) -> None:
        self.x, self.centring, self.gaps = x, centring, np.flatnonzero(np.isnan(x))
        flat = np.zeros(x.size) if sides is None else sides.ravel()
        self.censored, self.sides = np.flatnonzero(flat), flat[flat != 0].astype(float)
        size = len(centring.whitener)
        block = max(8, size // 2 if len(x) < 5000 else size)
        self.ends = np.linspace(0, len(x) - 1, max(2, (len(x) - 1) // block) + 1).astype(np.int64)
        self.rate_prior = 1.0, max(1.0, segment_rows / block)
        self.spread = feature_weights(centring.memory)
        self.coords: dict[str, Any] = {
            "boundary": self.ends[1:-1] + 1,
            "weight": ["slopes", "noise"],
            "gap": self.gaps,
            "censored": self.censored,
            "cell": np.flatnonzero(~np.isnan(x)),
        }

    def completed(self, filled: Array, depths: Array | float = 0.0) -> Array:
        """The series with these values in its gaps, and these depths beyond its bounds."""
        x = np.array(self.x, order="C")
        x.ravel()[self.gaps] = filled
        x.ravel()[self.censored] += self.sides * depths
        return x

    def one_step(
        self, change: Array, prior: Array, x: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Each row of the completed x given its past, under one draw of the segments' regressions.

        Returns, over (time, channel), each value's error as a normal score given the channels
        before it; that error's sd; and a fresh draw of the row. The first row has no error.
        """
        x, whitener, change = x.copy(), self.centring.whitener, change.astype("i1")
        n, table = x.shape[1], summaries(x, self.spread) @ whitener.T
        sums = running_sums(table, self.ends)
        equations = draw_equations(sums, self.ends, change, n, np.array(prior), rng)
        cuts, (scores, sd) = self.ends[boundaries(change)], np.full((2, *x.shape), np.nan)
        for equation, start, stop in zip(equations, cuts[:-1], cuts[1:], strict=True):
            rows, own = slice(start + 1, stop + 1), (equation @ whitener)[:, -n:]
            scores[rows], sd[rows] = table[start:stop] @ equation.T, 1 / np.diag(own)
            x[rows] += np.linalg.solve(
                own, (rng.standard_normal((stop - start, n)) - scores[rows]).T
            ).T
        return scores, sd, x
