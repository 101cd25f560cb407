"""A multiscale autoregression with change points: its PyMC model and its kernel."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeswave.core.limits import check_memory
from bayeswave.core.series import interpolate
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.imputation import segments
from bayeswave.imputation.conditioning import FIRST_SD, draw_gaps
from bayeswave.inference.kernel import State

PRIORS = ("scale", "segment_rows")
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
    padded = np.concatenate([np.repeat(x[:1], memory, axis=0), x])
    parts: list[Any] = [np.ones((len(x) - 1, 1))]
    for weights in lag_weights(memory):
        lags = np.flatnonzero(weights)
        parts.append(sum(padded[memory + 1 - lag : len(padded) - lag] for lag in lags) / len(lags))
    return np.hstack([*parts, x[1:]])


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


class ImputationKernel:
    """Change points and prior weights with the regressions integrated out; then the gaps."""

    def __init__(self, x: Array, centring: Centring, segment_rows: float) -> None:
        self.x, self.centring, self.gaps = x, centring, np.flatnonzero(np.isnan(x))
        size, n = len(centring.whitener), x.shape[1]
        block = max(8, size // 2 if len(x) < 5000 else size)
        self.ends = np.linspace(0, len(x) - 1, max(2, (len(x) - 1) // block) + 1).astype(np.int64)
        check_memory(
            len(self.ends) * size**2 + 3 * len(x) * size, "The regressions", "Split the series"
        )
        self.rate_prior = 1.0, max(1.0, segment_rows / block)
        weights = lag_weights(centring.memory)
        self.spread = np.vstack([weights, np.arange(weights.shape[1]) == 0])
        self.coords: dict[str, Any] = {
            "boundary": self.ends[1:-1] + 1,
            "weight": ["slopes", "noise"],
            "gap": self.gaps,
            "cell": np.flatnonzero(~np.isnan(x)),
        }
        self.dims: dict[str, tuple[str, ...]] = {
            "change_rate": (),
            "change": ("boundary",),
            "prior_rows": ("weight",),
        }
        if len(self.gaps):
            self.dims["gap_values"] = ("gap",)
        self.channels = n

    def model(self) -> Any:
        from bayeswave.inference.stack import new_model, pm

        with new_model(self.coords) as model:
            change = pm.Bernoulli(
                "change", pm.Beta("change_rate", *self.rate_prior), dims="boundary"
            )
            weights = pm.LogNormal(
                "prior_rows", np.log(segments.WEIGHT_MEDIANS), segments.WEIGHT_SD, dims="weight"
            )
            # The joint density below replaces this normal, which only gives the gaps a place.
            filled = (
                pm.Normal("gap_values", 0, FIRST_SD, dims="gap") if len(self.gaps) else np.zeros(0)
            )
            cells = self.coords["cell"]
            pm.CustomDist(
                "x", change, weights, filled, cells, logp=self._logp, random=self._one_step_draw,
                signature="(b),(w),(g),(c)->(c)", observed=self.x.ravel()[cells], dims="cell",
            )  # fmt: skip
        return model

    def _logp(self, observed: Any, change: Any, prior: Any, filled: Any, cells: Any) -> Any:
        """The joint density of all rows, with each segment's regression integrated out."""
        from bayeswave.inference.stack import pm, pt

        n, whitener, time = self.channels, self.centring.whitener, np.arange(1, len(self.x))
        x = pt.zeros(self.x.size)[cells].set(observed)[self.gaps].set(filled).reshape(self.x.shape)
        parts = [
            sum(w[lag] * x[np.maximum(time - lag, 0)] for lag in np.flatnonzero(w))
            for w in self.spread
        ]
        table = pt.concatenate([pt.ones((len(time), 1)), *parts], axis=1) @ whitener.T
        rows = self.ends[:-1, None] + np.arange(np.diff(self.ends).max())
        blocks = table[np.minimum(rows, len(time) - 1)] * (rows < self.ends[1:, None])[..., None]
        segment = pt.concatenate([[0], pt.cumsum(change)])
        sums = pt.zeros((segment[-1] + 1, *whitener.shape))[segment].inc(
            blocks.swapaxes(1, 2) @ blocks
        )
        count = pt.zeros((segment[-1] + 1,))[segment].inc(np.diff(self.ends))
        features = len(whitener) - n
        ridge = pt.diag(prior[np.repeat([0, 1], [features, n])])
        logs = pt.log(pt.diagonal(pt.linalg.cholesky(sums + ridge), 0, 1, 2))
        freedom = prior[1] + n + 1
        gammas = pt.gammaln((freedom + count[:, None] - np.arange(n)) / 2) - pt.gammaln(
            (freedom - np.arange(n)) / 2
        )
        total = (
            gammas.sum(1)
            - n * logs[:, :features].sum(1)
            - (freedom + count) * logs[:, features:].sum(1)
        )
        total += n * (features * pt.log(prior[0]) + freedom * pt.log(prior[1])) / 2
        constant = len(time) * (np.log(np.diag(whitener)[features:]).sum() - n / 2 * np.log(np.pi))
        later = pm.logp(pm.Normal.dist(0, FIRST_SD), filled) * (self.gaps >= n)
        return total.sum() + constant - later.sum()

    def _one_step_draw(
        self,
        change: Array,
        prior: Array,
        filled: Array,
        cells: Array,
        rng: Any = None,
        size: Any = None,
    ) -> Array:
        """Each observed row drawn afresh given its actual past, for predictive checks."""
        x, n = self.completed(filled), self.channels
        table = raw_table(x, self.centring.memory) @ self.centring.whitener.T
        change = change.astype("i1")
        equations = segments.draw_equations(
            segments.running_sums(table, self.ends), self.ends, change, n, np.array(prior), rng
        )
        cuts = self.ends[segments.boundaries(change)]
        for equation, start, stop in zip(equations, cuts[:-1], cuts[1:], strict=True):
            errors = rng.standard_normal((stop - start, n)) - table[start:stop] @ equation.T
            x[start + 1 : stop + 1] += np.linalg.solve(
                (equation @ self.centring.whitener)[:, -n:], errors.T
            ).T
        return x.ravel()[cells]

    def completed(self, filled: Array) -> Array:
        """The series with these values in its gaps."""
        x = np.array(self.x, order="C")
        x.ravel()[self.gaps] = filled
        return x

    def sums(self, x: Array) -> Array:
        """The running cross-products of the whitened table."""
        return segments.running_sums(
            raw_table(x, self.centring.memory) @ self.centring.whitener.T, self.ends
        )

    def start(self, rng: np.random.Generator) -> State:
        x = interpolate(self.x)
        state = {
            "change_rate": 1 / (1 + self.rate_prior[1]),
            "change": np.zeros(len(self.ends) - 2, "i1"),
            "prior_rows": np.full(2, 1e8),
            "gap_values": x.ravel()[self.gaps],
        }
        # Straight lines would look like a regime of their own, so the first draw uses one fit.
        self._fill(state, x, self.sums(x), rng)
        return state | {"prior_rows": np.array(segments.WEIGHT_MEDIANS)}

    def step(self, state: State, rng: np.random.Generator) -> None:
        x = self.completed(state.get("gap_values", np.zeros(0)))
        sums = self.sums(x)
        self.segment(state, sums, rng)
        self._fill(state, x, sums, rng)

    def segment(self, state: State, sums: Array, rng: np.random.Generator) -> None:
        """Move the change points, their rate and the prior weights."""
        change = state["change"] = np.asarray(state["change"], "i1")
        given = sums, self.ends, change, self.channels, state["prior_rows"]
        segments.update_changes(*given, float(state["change_rate"]), rng)
        segments.update_prior(*given, rng)
        count = int(change.sum())
        state["change_rate"] = rng.beta(
            self.rate_prior[0] + count, self.rate_prior[1] + len(change) - count
        )

    def _fill(self, state: State, x: Array, sums: Array, rng: np.random.Generator) -> None:
        if not len(self.gaps):
            return
        n, change = self.channels, state["change"]
        equations = (
            segments.draw_equations(sums, self.ends, change, n, state["prior_rows"], rng)
            @ self.centring.whitener
        )
        by_feature = equations[..., 1:].reshape(len(equations), n, -1, n)
        taps = np.ascontiguousarray(np.einsum("spfq,fl->slqp", by_feature, self.spread))
        stops = self.ends[segments.boundaries(change)[1:]] + 1
        normals = rng.standard_normal(len(self.gaps))
        state["gap_values"] = draw_gaps(
            x, self.gaps, taps, equations[..., 0].copy(), stops, normals
        )
