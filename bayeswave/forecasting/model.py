"""The Bayesian forecaster on one scale: its PyMC model, the kernel that samples it, its paths."""

import math
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.core.limits import check_memory
from bayeswave.core.series import interpolate
from bayeswave.core.typing import Array
from bayeswave.forecasting import design, sweep
from bayeswave.forecasting.sweep import FREEDOM, GROUP_SHAPE
from bayeswave.inference.fit import data_groups
from bayeswave.inference.kernel import State
from bayeswave.inference.volatility import Knots, sd_at_knots, sd_between

PRIORS = {
    "scale": None,
    "drift": 0.03,
    "season": 0.15,
    "covariate": 1.0,
    "weight_sd": 0.15,
    "noise_drift": 0.2,
}
_NOISE_PRIOR = 0.5, 0.5 * 0.1**2
_KNOTS = 4
#: Each coarser level's weight has this share of the prior sd of the one before.
WEIGHT_DECAY = 0.5
_NAMES = (
    "effects",
    "effect_variance",
    "weights",
    "smoothing",
    "noise_variance",
    "noise_steps",
    "gap_values",
)
_MOST_SDS = 8.0
#: Above this multiple of the largest value, paths on the log scale grow linearly.
KNEE = 1.2
#: The sd of a future change in the drift: as a share of the noise, and of the drift itself.
DRIFT_NOISE, DRIFT_SHARE = 0.04, 0.3


class ForecastKernel:
    """Gibbs sampling, in units of the series' typical step."""

    def __init__(
        self, y: Array, x: Array, periods: tuple[float, ...], priors: dict[str, Any], scale: str
    ) -> None:
        self.log, self.y, self.periods = scale == "log", y, periods
        values, time = np.log(y) if self.log else y, np.arange(len(y))
        seen = ~np.isnan(values)
        self.origin = float(values[0])
        self.unit = priors["scale"] or float(np.mean(np.abs(np.diff(values[seen])))) or 1.0
        self.x_centre = x.mean(axis=0)
        self.x_unit = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
        self.frequency, self.phase, waves = design.harmonics(periods)
        check_memory(5 * len(y) * (len(waves) + x.shape[1]), "The design", "Lower history")
        lags, taps, levels = design.haar_taps(len(y), periods)
        centres = np.zeros((len(design.SMOOTHING), len(taps)))
        centres[:, :levels] = design.smoothing_weights(lags, taps[:levels])
        groups = [
            "drift",
            *(f"season {period:g}" for period in periods),
            *["covariates"] * bool(x.shape[1]),
        ]
        sizes = [
            priors["drift"],
            *(priors["season"] * max(1, p / 12) for p in periods),
            priors["covariate"],
        ]
        self.data = sweep.Data(
            (interpolate(values) - self.origin) / self.unit,
            np.flatnonzero(~seen),
            self.columns(time, time, x),
            np.r_[0, waves[:, 0] + 1, np.full(x.shape[1], len(groups) - 1)].astype(np.int64),
            np.r_[1.0, waves[:, 1] ** -0.5, np.ones(x.shape[1])],
            GROUP_SHAPE * np.array(sizes[: len(groups)], dtype=float) ** 2,
            lags,
            taps,
            centres,
            np.log(design.SMOOTHING_PRIOR),
            priors["weight_sd"]
            * np.r_[WEIGHT_DECAY ** np.arange(levels), np.ones(len(taps) - levels)],
        )
        self.knots = Knots.at(np.linspace(0, _KNOTS - 1, len(y) - 1), _KNOTS)
        self.noise_prior = *_NOISE_PRIOR, float(priors["noise_drift"])
        self.coords: dict[str, Any] = {
            "row": time[seen][1:],
            "effect": np.arange(len(self.data.group)),
            "group": groups,
            "feature": [f"level {j + 1}" for j in range(levels)]
            + [f"seasonal {k}" for k in range(len(taps) - levels)],
            "noise_step": np.arange(_KNOTS - 1),
            "gap": self.data.gaps,
        }
        dims = ("effect",), ("group",), ("feature",), (), (), ("noise_step",), ("gap",)
        self.dims: dict[str, tuple[str, ...]] = dict(
            zip(_NAMES[: 6 + (not seen.all())], dims, strict=False)
        )

    def columns(self, time: Array, trend: Array, x: Array) -> Array:
        """(effect, row): the trend, the harmonics and the covariates."""
        waves = np.cos(self.frequency[:, None] * time - self.phase[:, None])
        return np.ascontiguousarray(
            np.vstack([trend, waves, ((x - self.x_centre) / self.x_unit).T])
        )

    def model(self) -> Any:
        from bayeswave.inference.stack import new_model, pm, pt

        data, rows = self.data, self.coords["row"]
        with new_model(self.coords) as model:
            variance = pm.InverseGamma(
                "effect_variance", GROUP_SHAPE, data.group_rate, dims="group"
            )
            effects = pm.Normal(
                "effects", 0, data.relative * variance[data.group] ** 0.5, dims="effect"
            )
            centre = pt.constant(data.centres)[pm.Categorical("smoothing", design.SMOOTHING_PRIOR)]
            weights = pm.Normal("weights", centre, data.weight_sd, dims="feature")
            steps = pm.Normal("noise_steps", 0, self.noise_prior[2], dims="noise_step")
            sd = pm.InverseGamma("noise_variance", *_NOISE_PRIOR) ** 0.5 * pt.exp(
                self.knots.log_sd(steps)
            )
            fixed, taps = effects @ data.columns, weights @ data.taps
            before = np.maximum(np.arange(1, len(self.y))[:, None] - data.lags, 0)

            def expected(filled: Any, fixed: Any, taps: Any) -> Any:
                z = pt.constant(data.values)[data.gaps].set(filled) - fixed
                return fixed[1:] + z[:-1] + z[before] @ taps

            def gap_logp(filled: Any, fixed: Any, taps: Any, sd: Any) -> Any:
                mean = expected(filled, fixed, taps)[data.gaps - 1]
                return pm.logp(pm.StudentT.dist(FREEDOM, mu=mean, sigma=sd[data.gaps - 1]), filled)

            def gap_draw(fixed: Any, taps: Any, sd: Any, size: Any) -> Any:
                mean = expected(data.values[data.gaps], fixed, taps)[data.gaps - 1]
                return pm.StudentT.dist(FREEDOM, mu=mean, sigma=sd[data.gaps - 1], size=size)

            filled = np.zeros(0)
            if len(data.gaps):
                filled = pm.CustomDist(
                    "gap_values", fixed, taps, sd, dist=gap_draw, logp=gap_logp, dims="gap"
                )
            mean = expected(filled, fixed, taps)
            mean, sd = self.origin + self.unit * mean[rows - 1], self.unit * sd[rows - 1]
            pm.StudentT(
                self.observed_name,
                FREEDOM,
                mu=mean,
                sigma=sd,
                observed=self._observed(),
                dims="row",
            )
        return model

    @property
    def observed_name(self) -> str:
        """The observed variable's name."""
        return "log_y" if self.log else "y"

    def start(self, rng: np.random.Generator) -> State:
        data = self.data
        choice = rng.integers(len(data.centres))
        values = (
            np.zeros(len(data.group)),
            np.ones(len(data.group_rate)),
            data.centres[choice].copy(),
            choice,
            rng.uniform(0.3, 1.5),
            np.zeros(_KNOTS - 1),
            data.values[data.gaps],
        )
        return dict(zip(_NAMES, values, strict=True))

    def run(
        self, state: State, rng: np.random.Generator, tune: int, draws: int
    ) -> dict[str, Array]:
        """A whole chain in one call, which spares a short series the overhead of each step."""
        out = {name: np.repeat([state.get(name, np.zeros(0))], draws, axis=0) for name in _NAMES}
        sweep.run(self.data, self.knots, self.noise_prior, tuple(out.values()), tune, rng)  # type: ignore[arg-type]
        return out

    def step(self, state: State, rng: np.random.Generator) -> None:
        state.update({name: values[0] for name, values in self.run(state, rng, 0, 1).items()})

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

    def log_likelihood(
        self, effects: Array, weights: Array, sd: Array, gap_values: Array | None
    ) -> Array:
        """Each observed row's log density, for one draw. On either scale it is that of y."""
        z = self.deviations({"effects": effects, "gap_values": gap_values})[None]
        errors = sweep.filtered(z, self.data.lags, sweep.error_taps(self.data, weights))[0]
        sd = sd_between(sd, np.linspace(0, 1, len(errors)))
        constant = (
            math.lgamma((FREEDOM + 1) / 2)
            - math.lgamma(FREEDOM / 2)
            - math.log(FREEDOM * math.pi) / 2
        )
        density = (
            constant
            - np.log(self.unit * sd)
            - (FREEDOM + 1) / 2 * np.log1p((errors / sd) ** 2 / FREEDOM)
        )
        rows = self.coords["row"]
        jacobian = -np.log(self.y[rows]) if self.log else 0.0
        return density[rows - 1] + jacobian

    def paths(
        self, draws: dict[str, Array], x: Array, damping: float, rng: np.random.Generator
    ) -> Array:
        """(draw, step) on the original scale, from pooled draws."""
        data, n, (count, steps) = self.data, len(self.y), (len(draws["effects"]), len(x))
        ahead, sd = np.arange(1, steps + 1), draws["sd"][:, -1:]
        shocks = sd * rng.standard_t(FREEDOM, (count, steps)).clip(-_MOST_SDS, _MOST_SDS)
        taps = -draws["weights"] @ data.taps - (data.lags == 1)
        past = self.deviations(draws, slice(max(0, n - data.lags[-1]), None))
        limit = 10 * (np.abs(past).max() + np.ptp(data.values) + steps)
        z = sweep.continue_paths(past, data.lags, taps, shocks, limit)
        trend = np.cumsum(damping**ahead)
        # The drift that held on average in the past need not hold now, nor go on holding.
        wander = np.hypot(
            DRIFT_NOISE * sd, DRIFT_SHARE * draws["effects"][:, :1]
        ) * rng.standard_normal((count, 1))
        values = (
            z + draws["effects"] @ self.columns(n - 1 + ahead, n - 1 + trend, x) + wander * trend
        )
        values = self.origin + self.unit * values
        if not self.log:
            return values
        # The exponential of a heavy tail has no mean. Far above the data it goes on as a line.
        knee = np.log(KNEE * np.nanmax(self.y))
        return np.exp(np.minimum(values, knee)) * (1 + np.maximum(values - knee, 0))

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
        effects = posterior["effects"].to_numpy()
        weights = posterior["weights"].to_numpy()
        sd = sd_at_knots(posterior)
        gaps = posterior["gap_values"].to_numpy() if len(self.data.gaps) else effects[..., :0]
        values = [
            self.log_likelihood(effects[at], weights[at], sd[at], gaps[at])
            for at in np.ndindex(sd.shape[:2])
        ]
        observed = xr.DataArray(self._observed(), {"row": self.coords["row"]})
        return data_groups(self.observed_name, observed, np.reshape(values, (*sd.shape[:2], -1)))

    def _observed(self) -> Array:
        return self.origin + self.unit * self.data.values[self.coords["row"]]
