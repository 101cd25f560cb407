"""The fast sampler of the imputer's model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.core.series import Series, interpolate
from bayeswave.core.typing import Array, State
from bayeswave.imputation import segments
from bayeswave.imputation.conditioning import draw_depths, draw_gaps
from bayeswave.imputation.features import Centring, Design, raw_table
from bayeswave.inference.kernel import Kernel

# Censored values start about so many sds beyond their bound.
_FIRST_DEPTH = 1.0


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

    def identified(self, posterior: xr.Dataset) -> dict[str, Array]:
        if not (count := len(self.watched)):
            return {}
        some = self.watched[count // 60 :: 1 + count // 30]
        return {"gap values": posterior["gap_values"].to_numpy()[..., some]}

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

    def sums(self, x: Array) -> Array:
        """The running cross-products of the whitened table."""
        return segments.running_sums(
            raw_table(x, self.centring.memory) @ self.centring.whitener.T, self.ends
        )

    def start(self, rng: np.random.Generator) -> State:
        x, design = interpolate(self.x), self.design
        depths = _FIRST_DEPTH * rng.uniform(0.8, 1.2, len(design.censored))
        x.ravel()[design.censored] += design.sides * depths
        state = {
            "depths": depths,
            "change_rate": 1 / (1 + self.rate_prior[1]),
            "change": np.zeros(len(self.ends) - 2, "i1"),
            "prior_rows": np.full(2, 1e8),
            "gap_values": x.ravel()[self.gaps],
        }
        # Straight lines would look like a regime of their own, so the first draw uses one fit.
        self._fill(state, x, self.sums(x), rng)
        return state | {"prior_rows": np.array(segments.WEIGHT_MEDIANS)}

    def step(self, state: State, rng: np.random.Generator) -> None:
        x = self.completed(state)
        sums = self.sums(x)
        self.segment(state, sums, rng)
        self._fill(state, x, sums, rng)

    def segment(self, state: State, sums: Array, rng: np.random.Generator) -> None:
        """Move the change points, their rate and the prior weights."""
        change = state["change"] = np.asarray(state["change"], "i1")
        given = sums, self.ends, change, self.channels, state["prior_rows"]
        if not self.steady:
            segments.update_changes(*given, float(state["change_rate"]), rng)
        segments.update_prior(*given, rng)
        count = int(change.sum())
        state["change_rate"] = rng.beta(
            self.rate_prior[0] + count, self.rate_prior[1] + len(change) - count
        )

    def _fill(self, state: State, x: Array, sums: Array, rng: np.random.Generator) -> None:
        design = self.design
        if not len(self.gaps) + len(design.censored):
            return
        n, change = self.channels, state["change"]
        equations = (
            segments.draw_equations(sums, self.ends, change, n, state["prior_rows"], rng)
            @ self.centring.whitener
        )
        stops = self.ends[segments.boundaries(change)[1:]] + 1
        model = design.taps(equations), equations[..., 0].copy(), stops
        if len(design.censored):
            draw_depths(x, design.censored, design.sides, state["depths"], model, rng)
            x = self.completed(state)
        if len(self.gaps):
            normals = rng.standard_normal(len(self.gaps))
            state["gap_values"] = draw_gaps(x, self.gaps, *model, normals)
