"""The fast sampler of the imputer's model."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from bayeswave.core.series import Series, interpolate
from bayeswave.core.typing import Array, State
from bayeswave.imputation import segments
from bayeswave.imputation.conditioning import draw_depths, draw_gaps
from bayeswave.imputation.features import Centring, Design, summaries
from bayeswave.inference.kernel import Kernel

# Censored values start about so many sds beyond their bound.
_FIRST_DEPTH = 1.0
# The gaps depend little on any one change point. So a sweep tries this share of the changes, and
# down to a third of it among the other boundaries; but about so many, if there are few.
_TRIED, _LEAST_TRIED = 0.4, 16

#: The running cross-products at the ends of the blocks, those ends, and the changes between them.
Blocks: TypeAlias = tuple[Array, Array, Array]


class ImputationKernel(Kernel):
    """Change points and prior weights with the regressions integrated out; then the gaps."""

    def __init__(
        self,
        x: Array,
        centring: Centring,
        segment_rows: float,
        series: Series | None = None,
        sides: Array | None = None,
    ) -> None:
        self.design = design = Design(x, centring, segment_rows, sides)
        self.x, self.centring, self.gaps, self.coords = x, centring, design.gaps, design.coords
        self.ends, self.rate_prior, self.spread = design.ends, design.rate_prior, design.spread
        self.series, self.segment_rows, self.steady = series, segment_rows, False
        self.dims: dict[str, tuple[str, ...]] = {
            "change_rate": (),
            "change": ("boundary",),
            "prior_rows": ("weight",),
        }
        if len(self.gaps):
            self.dims["gap_values"] = ("gap",)
        if len(design.censored):
            self.dims["depths"] = ("censored",)
        self.channels = x.shape[1]
        #: The gaps, by their number, whose values reach the answer.
        self.watched = np.arange(len(self.gaps))

    def variant(self, steady: bool, hidden: Array | None = None) -> "ImputationKernel":
        """The kernel without change points if `steady`, and without the `hidden` cells."""
        x, sides = self.x.copy(), np.zeros(self.x.shape)
        sides.ravel()[self.design.censored] = self.design.sides
        if hidden is not None:
            x[hidden], sides[hidden] = np.nan, 0
        other = ImputationKernel(x, self.centring, self.segment_rows, self.series, sides)
        other.steady = steady
        return other

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.imputation.model import imputation_model

        return imputation_model(self.design, distributions)

    def identified(self, posterior: Mapping[Any, Any]) -> dict[str, Array]:
        if not (count := len(self.watched)):
            return {}
        some = self.watched[count // 60 :: 1 + count // 30]
        return {"gap values": np.asarray(posterior["gap_values"])[..., some]}

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        if self.series is None:
            return {}
        found = {"boundary_time": ("boundary", self.series.index[self.coords["boundary"]])}
        for dim in ("gap", "cell"):
            row, channel = np.divmod(self.coords[dim], self.channels)
            found |= {
                f"{dim}_time": (dim, self.series.index[row]),
                f"{dim}_channel": (dim, np.array(self.series.names)[channel]),
            }
        return found

    def completed(self, state: State) -> Array:
        """The table at one state."""
        return self.design.completed(state.get("gap_values", np.zeros(0)), state.get("depths", 0.0))

    def sums(self, x: Array, ends: Array | None = None) -> Array:
        """The running cross-products of the whitened table, by default at every block's end."""
        table = summaries(x, self.spread) @ self.centring.whitener.T
        return segments.running_sums(table, self.ends if ends is None else ends)

    def start(self, rng: np.random.Generator) -> State:
        x, design = interpolate(self.x), self.design
        depths = _FIRST_DEPTH * rng.uniform(0.8, 1.2, len(design.censored))
        x.ravel()[design.censored] += design.sides * depths
        state: State = {
            "depths": depths,
            "change_rate": 1 / (1 + self.rate_prior[1]),
            "change": np.zeros(len(self.ends) - 2, "i1"),
            "prior_rows": np.full(2, 1e8),
            "gap_values": x.ravel()[self.gaps],
        }
        # Straight lines would look like a regime of their own, so the first draw uses one fit.
        self._fill(state, x, (self.sums(x), self.ends, state["change"]), rng)
        return state | {"prior_rows": np.array(segments.WEIGHT_MEDIANS)}

    def step(self, state: State, rng: np.random.Generator, thorough: bool = False) -> None:
        x, state["change"] = self.completed(state), np.asarray(state["change"], "i1")
        ends, change = self.ends, state["change"]
        if self.steady:
            ends, change = ends[[0, -1]], change[:0]
        blocks = self.sums(x, ends), ends, change
        self.segment(state, blocks, rng, thorough)
        self._fill(state, x, blocks, rng)

    def segment(
        self, state: State, blocks: Blocks, rng: np.random.Generator, thorough: bool
    ) -> None:
        """Move the change points, their rate and the prior weights.

        A `thorough` sweep tries every boundary, which suits the few sweeps of a pilot.
        """
        given, change = (*blocks, self.channels, state["prior_rows"]), state["change"]
        held, rate = segments.evidences(*given), float(state["change_rate"])
        least = 1.0 if thorough else min(_LEAST_TRIED / len(change), 1.0)
        without = min(max(_TRIED * rate / (1 - rate), _TRIED / 3), _TRIED)
        visited = max(without, least), max(_TRIED, least)
        segments.update_changes(*given, held, rate, visited, rng)
        few = np.count_nonzero(held) < _LEAST_TRIED
        segments.update_prior(*given, held.sum(), 6 if thorough else 2 if few else 1, rng)
        count = int(change.sum())
        state["change_rate"] = rng.beta(
            self.rate_prior[0] + count, self.rate_prior[1] + len(change) - count
        )

    def _fill(self, state: State, x: Array, blocks: Blocks, rng: np.random.Generator) -> None:
        design, (_, ends, change) = self.design, blocks
        if not len(self.gaps) + len(design.censored):
            return
        equations = segments.draw_equations(*blocks, self.channels, state["prior_rows"], rng)
        size = equations.shape[2]
        equations = (equations.reshape(-1, size) @ self.centring.whitener).reshape(equations.shape)
        stops = ends[segments.boundaries(change)[1:]] + 1
        model = design.taps(equations), equations[..., 0].copy(), stops
        if len(design.censored):
            draw_depths(x, design.censored, design.sides, state["depths"], model, rng)
            x = self.completed(state)
        if len(self.gaps):
            normals = rng.standard_normal(len(self.gaps))
            state["gap_values"] = draw_gaps(x, self.gaps, *model, normals)
