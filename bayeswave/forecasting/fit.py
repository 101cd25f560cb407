"""The answers of a forecaster, whichever method it uses."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.align import future_inputs
from bayeswave.core.checks import check_count, check_prob
from bayeswave.core.fit import Fit
from bayeswave.core.limits import check_memory
from bayeswave.core.process_settings import caught_warnings
from bayeswave.core.results import KeepDraws, summarize, time_coordinate
from bayeswave.core.sampling import Seed
from bayeswave.core.series import Series
from bayeswave.core.summary import Summary
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.forecasting.settings import ForecastSettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# No path strays further from the data than this many times their range, per length of the series.
_REACH = 10
_BDS_ROWS = 1000


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ForecastFit(Fit):
    """A fitted `Forecaster`."""

    estimator: ForecastSettings
    y: Series
    x: Series | None

    @abstractmethod
    def _paths(self, future: Array, rng: np.random.Generator) -> Array:
        """Paths over (draw, step, channel), given covariates over (step, covariate)."""

    def _point(self, future: Array) -> Array | None:
        """The method's own point forecast over (step, channel), if it is not the paths' mean."""
        return None

    def _bounded(self, values: Array) -> Array:
        """Values over (..., step, channel), within reach of the data. A method may run away."""
        y, steps = self.y, values.shape[-2]
        low, high = np.nanmin(y.values, axis=0), np.nanmax(y.values, axis=0)
        # Covariates may leave their own range, and take the series with them.
        reach = _REACH * (high - low) * max(1, steps / len(y)) * (1 if self.x is None else 100)
        return np.clip(
            values, np.where(low >= 0, np.maximum(low - reach, 0), low - reach), high + reach
        )

    def _findings(self) -> list[str]:
        """The method's own sentences in the summary."""
        return []

    def forecast(
        self,
        horizon: int | None = None,
        x: SeriesLike | None = None,
        *,
        prob: float = 0.9,
        keep_draws: KeepDraws = False,
        seed: Seed = None,
    ) -> xr.Dataset:
        """The next `horizon` steps, given the covariates `x` there if the fit has any.

        Beside the usual parts, the result has the paths' `median`, which suits absolute errors.
        With `keep_draws`, each draw is a whole path, so totals and the chance of passing a limit
        can be read from them. A series that was never negative stays so.

        Parameters
        ----------
        horizon
            How many rows ahead. By default as many as `x` has.
        x
            The future values of the inputs, if the fit has any.
        prob, keep_draws, seed

        Returns
        -------
        xarray.Dataset
            `estimate`, `median`, `sd`, `lower` and `upper`, over `time`, and over `channel` too if
            there are several.
        """
        check_prob(prob)
        check_count("horizon", horizon, optional=x is not None)
        y, shape = self.y, self.sampling.shape
        floats = 6 * self.sampling.total * len(y.channels)
        check_memory(floats * (horizon or 0), "The paths", "Lower horizon")
        index, future = future_inputs(x, self.x, y.index, horizon)
        check_memory(floats * len(index), "The paths", "Lower horizon")
        with np.errstate(over="ignore"):
            paths = self._paths(future, self.sampling.rng("forecast", seed))
            point = self._point(future)
        coords = {"time": time_coordinate(index), "channel": list(y.channels)}
        draws = self._bounded(paths).reshape(*shape, len(index), -1)
        answer = summarize(draws, ["time", "channel"], coords, prob, keep_draws, y.units)
        if point is not None:
            answer["estimate"] = answer["estimate"].copy(data=self._bounded(point))
        answer["median"] = answer["estimate"].copy(data=np.median(draws, axis=(0, 1)))
        return answer.isel(channel=0, drop=True) if len(y.channels) == 1 else answer

    def checks(self) -> pd.DataFrame:
        """The paper's tests on the first channel: ADF for a unit root, and BDS for nonlinearity.

        Returns
        -------
        pandas.DataFrame
            A row for each test that the series allows, with its `statistic` and `p-value`.
        """
        from statsmodels.tsa.stattools import adfuller, bds

        values, rows = self.y.interpolated()[-_BDS_ROWS:, 0], {}
        tests = {
            "ADF, levels": lambda: tuple(adfuller(values))[:2],
            "ADF, differences": lambda: tuple(adfuller(np.diff(values)))[:2],
            "BDS, differences": lambda: bds(np.diff(values)),
        }
        for name, test in tests.items():
            try:
                with caught_warnings():
                    rows[name] = [float(value) for value in test()]
            except (ValueError, np.linalg.LinAlgError):  # constant, or too short to test
                continue
        return pd.DataFrame.from_dict(rows, "index", columns=["statistic", "p-value"]).dropna()

    def summary(self) -> Summary:
        """What the method chose, and the ADF and BDS tests.

        Returns
        -------
        Summary
            Text, with its parts in `facts`, `findings` and `tables`.
        """
        checks, findings = self.checks(), self._findings()
        chance = checks["p-value"]
        if "ADF, levels" in chance:
            steady = chance["ADF, levels"] < 0.05
            findings.append(
                f"The series {'returns' if steady else 'shows no clear return'} "
                "to a fixed level (ADF)."
            )
        if chance.get("BDS, differences", 1) < 0.05:
            findings.append("Its changes are not independent of each other (BDS).")
        tables = {"Checks": checks} if len(checks) else {}
        return self._summary_of(self.y.facts(), findings, tables)

    def plot(
        self,
        horizon: int | None = None,
        x: SeriesLike | None = None,
        *,
        prob: float = 0.9,
        ax: Any = None,
    ) -> "Figure":
        """A fan chart. By default it looks a tenth of the series ahead, with covariates held.

        Parameters
        ----------
        horizon, x
            As for `forecast`.
        prob, ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.additive import plots

        return plots.fan_of(self, horizon, x, prob, ax)
