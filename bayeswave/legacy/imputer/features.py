"""The imputer's regression of each row on multiscale summaries of its past.

Every saved `BayesianImputerFit` needs this.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.imputation.features import feature_weights, regression_table
from bayeswave.imputation.segments import running_sums, segment_edges
from bayeswave.legacy.imputer.segments import draw_equations


@storable
@dataclass(frozen=True, eq=False)
class Centring:
    """A preliminary regression over the whole series, on which each segment's prior is centred.

    Attributes
    ----------
    memory
        How many past rows the `regression_table` reach.
    whitener
        A lower triangular matrix that whitens the `regression_table`. It turns their last columns,
        which are the row itself, into that row's residual under the preliminary regression.
    """

    memory: int
    whitener: Array


class Design:
    """The standardised table that the model sees, and the places where its regression may change.

    Positions of cells are flat indices into `x`.

    Attributes
    ----------
    x
        The table over (time, channel), with NaN at gaps. A censored cell holds its bound.
    gaps, censored
        The positions of the missing cells, and of the censored ones.
    sides
        For each censored cell, -1 if its value lies below the bound, and 1 if above. The distance
        from the bound is called its depth.
    ends
        The row numbers that delimit the blocks. A change point can lie only between two blocks.
    rate_prior
        The Beta prior of the probability of a change point there.
    spread
        The weights of the summaries, over (feature, lag). The last feature is the row itself.
    """

    def __init__(
        self, x: Array, centring: Centring, segment_rows: float, sides: Array | None = None
    ) -> None:
        self.x, self.centring, self.gaps = x, centring, np.flatnonzero(np.isnan(x))
        flat_sides = np.zeros(x.size) if sides is None else sides.ravel()
        self.censored, self.sides = (
            np.flatnonzero(flat_sides),
            flat_sides[flat_sides != 0].astype(float),
        )
        column_count = len(centring.whitener)
        block_rows = max(8, column_count // 2 if len(x) < 5000 else column_count)
        self.ends = np.linspace(0, len(x) - 1, max(2, (len(x) - 1) // block_rows) + 1).astype(
            np.int64
        )
        self.rate_prior = 1.0, max(1.0, segment_rows / block_rows)
        self.spread = feature_weights(centring.memory)
        self.coords: dict[str, Any] = {
            "boundary": self.ends[1:-1] + 1,
            "weight": ["slopes", "noise"],
            "gap": self.gaps,
            "censored": self.censored,
            "cell": np.flatnonzero(~np.isnan(x)),
        }

    def completed(self, filled: Array, depths: Array | float = 0.0) -> Array:
        """The table with `filled` in its gaps, and censored cells `depths` beyond their bounds."""
        x = np.array(self.x, order="C")
        x.ravel()[self.gaps] = filled
        x.ravel()[self.censored] += self.sides * depths
        return x

    def one_step(
        self, change: Array, prior: Array, x: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Draw each segment's regression, and predict each row of the completed `x` from its past.

        `change` flags the change points, and `prior` is the (k, v) of `segments`. Returns three
        arrays over (time, channel): each value's standardised error given the past and the channels
        before it; that error's sd; and a replicate of the row. The first row's error is NaN.
        """
        x, whitener, change = x.copy(), self.centring.whitener, change.astype("i1")
        channels, whitened = x.shape[1], regression_table(x, self.spread) @ whitener.T
        sums = running_sums(whitened, self.ends)
        equations = draw_equations(sums, self.ends, change, channels, np.array(prior), rng)
        segment_ends, (scores, sd) = (
            self.ends[segment_edges(change)],
            np.full((2, *x.shape), np.nan),
        )
        for equation, start, stop in zip(
            equations, segment_ends[:-1], segment_ends[1:], strict=True
        ):
            rows, on_this_row = slice(start + 1, stop + 1), (equation @ whitener)[:, -channels:]
            scores[rows], sd[rows] = whitened[start:stop] @ equation.T, 1 / np.diag(on_this_row)
            x[rows] += np.linalg.solve(
                on_this_row, (rng.standard_normal((stop - start, channels)) - scores[rows]).T
            ).T
        return scores, sd, x
