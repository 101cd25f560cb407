"""The industry's baseline: a straight line for each sector of direction."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayeswave.core import checks
from bayeswave.core.errors import InputError
from bayeswave.core.fit import Estimator, Fit
from bayeswave.core.limits import check_memory
from bayeswave.core.process_settings import caught_warnings
from bayeswave.core.results import KeepDraws, chosen_draws, result, tails, time_coordinate
from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.storage import storable
from bayeswave.core.summary import Summary
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.packet_regression import campaign
from bayeswave.packet_regression.records import Inputs, Records, read_records
from bayeswave.packet_regression.reporting import data_facts, warn_of_unseen
from bayeswave.packet_regression.streams import sector_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_IN_SECTOR = 8
_FIELDS = ("intercept", "slope", "sd", "rows", "x_mean", "x_squares")


def _least_squares(x: Array, y: Array) -> tuple[float, float]:
    slope = np.cov(x, y)[0, 1] / x.var(ddof=1)
    return y.mean() - slope * x.mean(), slope


def _robust(x: Array, y: Array) -> tuple[float, float]:
    """Huber's M-estimate."""
    from statsmodels.robust.robust_linear_model import RLM

    with caught_warnings():  # an exact fit has no scale, and needs no reweighting
        design = np.column_stack([np.ones(len(x)), x / x.std()])
        intercept, slope = RLM(y / (y.std() or 1), design).fit().params * (y.std() or 1)
    return (intercept, slope / x.std()) if np.isfinite(slope) else _least_squares(x, y)


def _variance_ratio(x: Array, y: Array) -> tuple[float, float]:
    """The line that gives predictions the mean and the variance of the target."""
    slope = y.std() / x.std()
    return y.mean() - slope * x.mean(), slope


_METHODS = {"ols": _least_squares, "robust": _robust, "variance_ratio": _variance_ratio}


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class SectorRegression(Estimator):
    """Predict a site's wind speed by a straight line for each sector of the reference's direction.

    Parameters
    ----------
    method
        ``"ols"``, ``"robust"`` (Huber) or ``"variance_ratio"``.
    sectors
        How many equal sectors.
    first_edge
        The direction at which the first sector begins. -15 centres twelve sectors on north.

    Examples
    --------
    >>> wind = bw.datasets.nyc_wind()
    >>> fit = bw.SectorRegression().fit(wind.LGA_speed, wind.JFK_speed[:2160], wind.LGA_direction)
    >>> fit.predict(wind.LGA_speed, wind.LGA_direction).sizes["time"]
    8730
    """

    method: str = "ols"
    sectors: int = 12
    first_edge: float = 0.0

    def __post_init__(self) -> None:
        checks.check_choice("method", self.method, _METHODS)
        checks.check_count("sectors", self.sectors)
        checks.check_number("sectors", self.sectors, at_most=360)
        checks.check_number("first_edge", self.first_edge)

    def fit(
        self,
        x: SeriesLike,
        y: SeriesLike,
        direction: SeriesLike,
        *,
        seed: Seed = None,
        draws: int = 1000,
        tune: int = 0,
        chains: int = 4,
        cores: int = 1,
        engine: str = "pymc",
        progress: bool | None = None,
    ) -> "SectorFit":
        """Fit the lines. Calms at the reference, which have no direction, form a class apart."""
        sampling = Sampling.of(seed, draws, tune, chains, cores, engine, progress)
        if direction is None:
            raise InputError("direction is None, but sectors need one. Give it in degrees.")
        records = read_records(x, y, direction, "gamma", True)
        if len(records.inputs.x.channels) > 1:
            raise InputError("x has several columns, but sector regression takes one. Choose one.")
        rows = records.rows
        speed, target = records.inputs.x.column[rows], records.y.column[rows]
        classes = _classes(self, records.inputs)[rows]
        lines = np.full((self.sectors + 2, len(_FIELDS)), np.nan)
        for k in range(len(lines)):
            inside = (classes == k) | (k == len(lines) - 1)
            u, v = speed[inside], target[inside]
            if len(u) >= _LEAST_IN_SECTOR and (np.ptp(u) > 0 or k == self.sectors):
                a, b = (v.mean(), 0.0) if k == self.sectors else _METHODS[self.method](u, v)
                sd = np.sqrt(np.sum((v - a - b * u) ** 2) / (len(u) - 2))
                lines[k] = a, b, sd, len(u), u.mean(), len(u) * u.var() or np.inf
        return SectorFit(estimator=self, sampling=sampling, records=records, table=lines)


def _classes(estimator: SectorRegression, inputs: Inputs) -> Array:
    """Each row's sector; then `sectors` for a calm, and one more for a missing direction."""
    assert inputs.direction is not None
    sector = sector_of(inputs.direction.column, estimator.sectors, estimator.first_edge)
    return np.where(inputs.x.column == 0, estimator.sectors, sector % (estimator.sectors + 2))


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SectorFit(Fit):
    """A fitted `SectorRegression`."""

    estimator: SectorRegression
    records: Records
    table: Array

    def lines(self) -> pd.DataFrame:
        """The line of each sector, of the calms and of all rows; NaN where rows were too few."""
        width = 360 / self.estimator.sectors
        edges = self.estimator.first_edge + width * np.arange(self.estimator.sectors)
        names = [f"{edge % 360:g}-{edge % 360 + width:g}" for edge in edges] + ["calm", "pooled"]
        return pd.DataFrame(self.table[:, :4], pd.Index(names, name="sector"), list(_FIELDS[:4]))

    def predict(
        self,
        x: SeriesLike,
        direction: SeriesLike,
        *,
        prob: float = 0.9,
        keep_draws: KeepDraws = False,
        seed: Seed = None,
    ) -> xr.Dataset:
        """The target's speed, never negative, with Student's t intervals. A gap in `x` stays one.

        A missing direction takes the pooled line, as does a sector too rare in training.
        """
        inputs = self.records.new_inputs(x, direction)
        mean, sd, freedom = self._predict(inputs, speak=True)
        lower, upper = (np.maximum(mean + sd * special.stdtrit(freedom, p), 0) for p in tails(prob))
        draws = None
        if (chosen := chosen_draws(keep_draws, self.sampling.shape)) is not None:
            shape = *chosen.shape, len(mean)
            check_memory(
                2 * float(np.prod(shape)),
                "The draws of every row",
                "Give keep_draws a smaller number",
            )
            noise = self.sampling.rng("paths", seed).standard_t(freedom, shape)
            draws = np.maximum(mean + sd * noise, 0)
        coords, units = {"time": time_coordinate(inputs.x.index)}, self.records.y.units
        spread = sd, lower, upper
        return result(
            ["time"],
            coords,
            np.maximum(mean, 0),
            spread,
            prob=prob,
            draws=draws,
            units=units,
            gaps=np.isnan(inputs.x.column),
        )

    def long_term_mean(
        self,
        x: SeriesLike,
        direction: SeriesLike,
        *,
        power: int = 1,
        seasonal_bias: float = campaign.SEASONAL_BIAS,
        prob: float = 0.9,
        keep_draws: KeepDraws = False,
        seed: Seed = None,
    ) -> xr.Dataset:
        """The target's mean over the rows at which `x` is observed, as for `PacketRegression`.

        For a `power` above 1, the scatter about the lines is counted in, unless the variance
        ratio has already put it there.
        """
        checks.check_count("power", power)
        checks.check_number("seasonal_bias", seasonal_bias, at_least=0)
        draws = self._long_term(self.records.new_inputs(x, direction), power, seasonal_bias, seed)
        units = self.records.y.units if power == 1 else None
        return campaign.long_term_result(draws, prob, keep_draws, units)

    def summary(self) -> Summary:
        """The data, the long-term mean over all of the `x` given to `fit`, and the lines."""
        draws = self._long_term(self.records.inputs, 1, campaign.SEASONAL_BIAS, None)
        long_term = campaign.long_term_facts(campaign.long_term_result(draws, 0.9, False, None))
        return Summary(
            self._title, data_facts(self.records) | long_term, tables={"Lines": self.lines()}
        )

    def plot(
        self,
        x: SeriesLike | None = None,
        direction: SeriesLike | None = None,
        y: SeriesLike | None = None,
        *,
        prob: float = 0.9,
        ax: Any = None,
    ) -> "Figure":
        """The prediction with its band, and `y` if given. By default, the end of the training."""
        from bayeswave.packet_regression import plots

        inputs, observed, shown = self.records.to_show(x, direction, y)
        answer = self.predict(inputs.x, inputs.direction, prob=prob)
        return plots.prediction(answer, observed, shown, self.records.y.label, ax)

    def _predict(self, inputs: Inputs, speak: bool = False) -> tuple[Array, Array, Array]:
        """Each row's value on its line, its predictive scale and its degrees of freedom."""
        classes, speed = _classes(self.estimator, inputs), inputs.x.column
        unseen = np.isnan(self.table[classes, 0])
        rare = np.unique(classes[unseen & (classes < self.estimator.sectors) & ~np.isnan(speed)])
        if speak:
            warn_of_unseen(list(self.lines().index[rare]))
        a, b, sd, rows, centre, squares = self.table[np.where(unseen, -1, classes)].T
        return a + b * speed, sd * np.sqrt(1 + 1 / rows + (speed - centre) ** 2 / squares), rows - 2

    def _long_term(self, inputs: Inputs, power: int, seasonal_bias: float, seed: Seed) -> Array:
        fitted = np.maximum(self._predict(self.records.inputs)[0], 0)
        residuals = campaign.Campaign(self.records.y.column - fitted, self.records.y.index)
        mean, sd, _ = self._predict(inputs)
        rows = np.flatnonzero(~np.isnan(mean))
        level = np.maximum(mean[rows], 0).mean()
        scatter = sd[rows] * (power > 1 and self.estimator.method != "variance_ratio")
        nodes, weights = special.roots_hermitenorm(12)
        powers = [np.mean(np.maximum(mean[rows] + node * scatter, 0) ** power) for node in nodes]
        relative = residuals.bias_sd(inputs.x.index, rows, seasonal_bias, 0.0) / (level or 1)
        shape = self.sampling.shape
        factor = np.exp(power * relative * self.sampling.rng("bias", seed).standard_normal(shape))
        return np.average(powers, weights=weights) * factor / factor.mean()
