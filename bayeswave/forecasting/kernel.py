"""The fast sampler of the forecaster's model, on one scale."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.typing import Array, State
from bayeswave.forecasting import sweep
from bayeswave.forecasting.features import KNOTS, Design
from bayeswave.forecasting.sweep import FREEDOM
from bayeswave.inference.groups import data_groups
from bayeswave.inference.kernel import Kernel, starting_from, sweeps_within
from bayeswave.samplers.volatility import sd_at_knots, sd_between

_NAMES = (
    "effects",
    "effect_variance",
    "weights",
    "smoothing",
    "noise_variance",
    "noise_steps",
    "gap_values",
)


class ForecastKernel(Kernel):
    """Gibbs sampling, in units of the series' typical step."""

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
        self.sweeps_at_once = sweeps_within(self.data.columns.size // 16 + 1)

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.forecasting.model import forecast_model

        return forecast_model(self.design, distributions)

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        group = self.data.group
        found = {
            "effect_group": ("effect", np.array(self.coords["group"])[group]),
            "effect_position": ("effect", np.arange(len(group)) - np.searchsorted(group, group)),
        }
        if self.index is None:
            return found
        return found | {
            "time": ("row", self.index[self.coords["row"]]),
            "gap_time": ("gap", self.index[self.data.gaps]),
        }

    def start(self, rng: np.random.Generator) -> State:
        data = self.data
        choice = rng.integers(len(data.centres))
        effects, variances = np.zeros(len(data.group)), np.ones(len(data.group_rate))
        if data.leaping:  # least squares on the steps, so that no peak begins as an outlier
            variances[self.coords["group"].index("slope change") :] = 0.1**2
            steps, ridge = np.diff(data.columns), np.diag(1 / variances[data.group])
            effects = np.linalg.solve(steps @ steps.T + ridge, steps @ np.diff(data.values))
        values = (
            effects,
            variances,
            data.centres[choice].copy(),
            choice,
            rng.uniform(0.3, 1.5),
            np.zeros(KNOTS - 1),
            data.values[data.gaps],
        )
        return dict(zip(_NAMES, values, strict=True))

    def run(self, state: State, rng: np.random.Generator, draws: int, thin: int) -> State:
        out = starting_from(state, _NAMES, draws)
        arrays: Any = tuple(out.values())
        sweep.run(self.data, self.design.knots, self.design.noise_prior, arrays, thin, rng)
        state.update({name: kept[-1] for name, kept in out.items()})
        return out

    def step(self, state: State, rng: np.random.Generator) -> None:
        self.run(state, rng, 1, 1)

    def deviations(self, posterior: Any, rows: slice = slice(None)) -> Array:
        """z over (..., row)."""
        effects, data = np.asarray(posterior["effects"]), self.data
        z = data.values[rows] - effects @ data.columns[:, rows]
        if len(data.gaps):
            at = data.gaps - np.arange(len(self.y))[rows][0]
            z[..., at[at >= 0]] += (np.asarray(posterior["gap_values"]) - data.values[data.gaps])[
                ..., at >= 0
            ]
        return z

    def errors(self, draw: Mapping[str, Array]) -> tuple[Array, Array]:
        """Each observed row's one-step error and its scale, in the units of y or of its log.

        `draw` holds `effects`, `weights`, the `sd` at the knots, and any `gap_values`.
        """
        z, taps = self.deviations(draw)[None], sweep.error_taps(self.data, draw["weights"])
        errors, rows = sweep.filtered(z, self.data.lags, taps)[0], self.coords["row"] - 1
        sd = self.data.spread * sd_between(draw["sd"], np.linspace(0, 1, len(errors)))
        return self.design.unit * errors[rows], self.design.unit * sd[rows]

    def log_likelihood(self, draw: Mapping[str, Array]) -> Array:
        """Each observed row's log density, for one draw. On either scale it is that of y."""
        errors, sd = self.errors(draw)
        constant = (
            math.lgamma((FREEDOM + 1) / 2)
            - math.lgamma(FREEDOM / 2)
            - math.log(FREEDOM * math.pi) / 2
        )
        density = constant - np.log(sd) - (FREEDOM + 1) / 2 * np.log1p((errors / sd) ** 2 / FREEDOM)
        return density - self.design.observed if self.design.log else density

    def identified(self, posterior: xr.Dataset) -> dict[str, Array]:
        z = self.deviations(posterior, slice(max(0, len(self.y) - self.data.lags[-1]), None))
        features = z[..., np.maximum(z.shape[2] - self.data.lags[1:], 0)] @ self.data.taps[:, 1:].T
        pull = np.sum(features * posterior["weights"].to_numpy(), axis=2)
        drift = posterior["effects"].to_numpy()[..., 0]
        return {
            "level, drift and noise": np.stack(
                [pull, drift, sd_at_knots(posterior)[..., -1]], axis=2
            )
        }

    def data_groups(self, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        """The observed variable, and the log likelihood."""
        draws, shape = pooled_draws(posterior), posterior["noise_variance"].shape
        values = [self.log_likelihood(one_draw(draws, d)) for d in range(len(draws["sd"]))]
        observed = xr.DataArray(self.design.observed, {"row": self.coords["row"]})
        return data_groups(self.design.observed_name, observed, np.reshape(values, (*shape, -1)))


def pooled_draws(posterior: xr.Dataset) -> dict[str, Array]:
    """What errors and paths need, over (draw, ...)."""
    names = [
        name
        for name in ("effects", "effect_variance", "weights", "gap_values")
        if name in posterior
    ]
    arrays = {name: posterior[name].to_numpy() for name in names} | {"sd": sd_at_knots(posterior)}
    return {name: values.reshape(-1, values.shape[2]) for name, values in arrays.items()}


def one_draw(draws: Mapping[str, Array], draw: int | None = None) -> dict[str, Array]:
    """One of the pooled draws; by default their mean."""
    return {name: v.mean(axis=0) if draw is None else v[draw] for name, v in draws.items()}
