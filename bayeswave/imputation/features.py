"""The imputer's multiscale summaries of the past, and the places where dependence may change."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.limits import check_memory
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.imputation import segments

_SINGLE_LAGS = 8


def lag_weights(memory: int) -> Array:
    """(feature, lag), from lag 0. Up to 8 lags stand alone. A longer memory keeps four, and then
    the means of dyadic blocks, which span the same space as the coarser Haar details."""
    edges = list(range(memory + 1)) if memory <= _SINGLE_LAGS else [0, 1, 2, 3, 4]
    while edges[-1] < memory:
        edges.append(min(2 * edges[-1], memory))
    lag, edge = np.arange(memory + 1), np.array(edges)[:, None]
    return ((lag > edge[:-1]) & (lag <= edge[1:])) / np.diff(edge, axis=0)


def raw_table(x: Array, memory: int) -> Array:
    """For rows from the second on: a constant, the features by scale and channel, and the row."""
    return summaries(np.ascontiguousarray(x), _with_the_row(lag_weights(memory)))


def _with_the_row(weights: Array) -> Array:
    return np.vstack([weights, np.arange(weights.shape[1]) == 0])


@jit
def summaries(x: Array, spread: Array) -> Array:
    """`raw_table`, from weights over (feature, lag). Lags before the start read the first row."""
    n = x.shape[1]
    out = np.zeros((len(x) - 1, 1 + n * len(spread)))
    for t in range(len(out)):
        out[t, 0] = 1
    for f in range(len(spread)):
        for lag in range(spread.shape[1]):
            if spread[f, lag] != 0:
                for q in range(n):
                    column, weight = np.uint64(1 + f * n + q), spread[f, lag]
                    for t in range(len(out)):
                        out[t, column] += weight * x[np.uint64(max(t + 1 - lag, 0)), q]
    return out


@storable
@dataclass(frozen=True, eq=False)
class Centring:
    """The memory, and a lower triangular matrix that whitens `raw_table`.

    It turns the row into its error under one fit to the whole series, on which the prior of every
    segment is therefore centred.
    """

    memory: int
    whitener: Array

    @classmethod
    def of(cls, x: Array, memory: int) -> "Centring":
        """From a series without gaps."""
        table, n = raw_table(x, memory), x.shape[1]
        products = table.T @ table / len(table)
        change = np.mean(np.diff(x, axis=0) ** 2, axis=0) + 1e-8
        # Two rows' worth of ridge on the features, and a floor under the errors.
        ridge = np.r_[
            0,
            np.tile(2 * change / len(table), len(products) // n)[: len(products) - n - 1],
            1e-4 * change,
        ]
        return cls(memory, np.linalg.inv(np.linalg.cholesky(products + np.diag(ridge + 1e-9))))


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
        check_memory(
            len(self.ends) * size**2 + 3 * len(x) * size, "The regressions", "Split the series"
        )
        self.rate_prior = 1.0, max(1.0, segment_rows / block)
        self.spread = _with_the_row(lag_weights(centring.memory))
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

    def taps(self, equations: Array) -> Array:
        """Over (segment, lag, channel, equation), from equations on the columns of `raw_table`."""
        n = self.x.shape[1]
        by_feature = equations[..., 1:].reshape(len(equations), n, -1, n)
        by_lag = np.tensordot(by_feature, self.spread, (2, 0))
        return np.ascontiguousarray(by_lag.transpose(0, 3, 2, 1))

    def one_step(
        self, change: Array, prior: Array, x: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Each row of the completed x given its past, under one draw of the segments' regressions.

        Returns, over (time, channel), each value's error as a normal score given the channels
        before it; that error's sd; and a fresh draw of the row. The first row has no error.
        """
        x, whitener, change = x.copy(), self.centring.whitener, change.astype("i1")
        n, table = x.shape[1], raw_table(x, self.centring.memory) @ whitener.T
        sums = segments.running_sums(table, self.ends)
        equations = segments.draw_equations(sums, self.ends, change, n, np.array(prior), rng)
        cuts, (scores, sd) = self.ends[segments.boundaries(change)], np.full((2, *x.shape), np.nan)
        for equation, start, stop in zip(equations, cuts[:-1], cuts[1:], strict=True):
            rows, own = slice(start + 1, stop + 1), (equation @ whitener)[:, -n:]
            scores[rows], sd[rows] = table[start:stop] @ equation.T, 1 / np.diag(own)
            x[rows] += np.linalg.solve(
                own, (rng.standard_normal((stop - start, n)) - scores[rows]).T
            ).T
        return scores, sd, x
