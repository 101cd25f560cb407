"""One member of the forecaster's average: its variables, its one-step errors and its likelihood.

Every saved `BayesianForecastFit` needs this.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.typing import Array
from bayeswave.inference.groups import data_groups
from bayeswave.legacy.forecaster import sweep
from bayeswave.legacy.forecaster.features import Design
from bayeswave.legacy.forecaster.sweep import FREEDOM
from bayeswave.legacy.retired import RetiredKernel
from bayeswave.samplers.volatility import interpolate_sd, sd_at_knots


class ForecastKernel(RetiredKernel):
    """The model on the raw or the log scale. Its variables are in units of `Design.unit`."""

    numbered_dims = ("effect", "gap")

    def __init__(
        self,
        y: Array,
        x: Array,
        periods: tuple[float, ...],
        priors: dict[str, Any],
        scale: str,
        index: pd.Index | None = None,
        spread: Array | None = None,
    ) -> None:
        self.design = design = Design(y, x, periods, priors, scale, spread)
        self.y, self.data, self.coords, self.index = y, design.data, design.coords, index
        self.dims: dict[str, tuple[str, ...]] = {
            "effects": ("effect",),
            "effect_variance": ("group",),
            "weights": ("feature",),
            "smoothing": (),
            "noise_variance": (),
            "noise_steps": ("noise_step",),
        }
        if len(self.data.gaps):
            self.dims["gap_values"] = ("gap",)

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.legacy.forecaster.model import forecast_model

        return forecast_model(self.design, distributions)

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        group = self.data.group
        labels = {
            "effect_group": ("effect", np.array(self.coords["group"])[group]),
            "effect_position": ("effect", np.arange(len(group)) - np.searchsorted(group, group)),
        }
        if self.index is None:
            return labels
        return labels | {
            "time": ("row", self.index[self.coords["row"]]),
            "gap_time": ("gap", self.index[self.data.gaps]),
        }

    def deviations(self, posterior: Any, rows: slice = slice(None)) -> Array:
        """The series less its regression, z, over (..., row). Each draw fills the gaps."""
        effects, data = np.asarray(posterior["effects"]), self.data
        z = data.values[rows] - effects @ data.columns[:, rows]
        if len(data.gaps):
            positions = data.gaps - np.arange(len(self.y))[rows][0]
            z[..., positions[positions >= 0]] += (
                np.asarray(posterior["gap_values"]) - data.values[data.gaps]
            )[..., positions >= 0]
        return z

    def errors(self, draw: Mapping[str, Array]) -> tuple[Array, Array]:
        """Each observed row's one-step error and its scale, in the units of y or of its log.

        `draw` holds `effects`, `weights`, the `sd` at the knots, and any `gap_values`.
        """
        z, taps = self.deviations(draw)[None], sweep.error_taps(self.data, draw["weights"])
        errors, rows = sweep.filtered(z, self.data.lags, taps)[0], self.coords["row"] - 1
        sd = self.data.spread * interpolate_sd(draw["sd"], np.linspace(0, 1, len(errors)))
        return self.design.unit * errors[rows], self.design.unit * sd[rows]

    def log_likelihood(self, draw: Mapping[str, Array]) -> Array:
        """Each observed row's log density given its past, for one draw.

        On the log scale it includes the Jacobian, so that it is always the density of y itself.
        """
        errors, sd = self.errors(draw)
        constant = (
            math.lgamma((FREEDOM + 1) / 2)
            - math.lgamma(FREEDOM / 2)
            - math.log(FREEDOM * math.pi) / 2
        )
        density = constant - np.log(sd) - (FREEDOM + 1) / 2 * np.log1p((errors / sd) ** 2 / FREEDOM)
        return density - self.design.observed if self.design.log else density

    def data_groups(self, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        """ArviZ's groups of the observed variable and of its log likelihood."""
        draws, shape = pooled_draws(posterior), posterior["noise_variance"].shape
        log_likelihoods = [
            self.log_likelihood(one_draw(draws, draw)) for draw in range(len(draws["sd"]))
        ]
        observed = xr.DataArray(self.design.observed, {"row": self.coords["row"]})
        return data_groups(
            self.design.observed_name, observed, np.reshape(log_likelihoods, (*shape, -1))
        )


def pooled_draws(posterior: xr.Dataset) -> dict[str, Array]:
    """The draws that errors and paths need, with the chains pooled. `sd` is over (draw, knot)."""
    names = [
        name
        for name in ("effects", "effect_variance", "weights", "gap_values")
        if name in posterior
    ]
    arrays = {name: posterior[name].to_numpy() for name in names} | {"sd": sd_at_knots(posterior)}
    return {name: values.reshape(-1, values.shape[2]) for name, values in arrays.items()}


def one_draw(draws: Mapping[str, Array], draw: int | None = None) -> dict[str, Array]:
    """The pooled draw with this number, or by default the mean of all draws."""
    return {
        name: values.mean(axis=0) if draw is None else values[draw]
        for name, values in draws.items()
    }
