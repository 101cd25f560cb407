"""The answers of a forecaster, whichever method it uses."""

import warnings
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive.updating import EDIT_DOES_NOT_REACH, with_new_rows
from bayeswave.core.checks import check_count, check_prob
from bayeswave.core.errors import InputError, SettingWarning
from bayeswave.core.fit import Fit
from bayeswave.core.limits import check_memory
from bayeswave.core.priors import distributions_in
from bayeswave.core.process_settings import caught_warnings
from bayeswave.core.results import KeepDraws, summarize, summarize_each, time_coordinate
from bayeswave.core.sampling import Seed
from bayeswave.core.summary import Summary
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.forecasting.settings import ForecastSettings
from bayeswave.time.align import future_inputs
from bayeswave.time.series import Series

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

    def _tables(self) -> dict[str, pd.DataFrame]:
        """The method's own tables in the summary."""
        return {}

    def _components(self) -> Iterable[tuple[str, Array]]:
        """Each component's name, and its draws over (draw, row of `_history_index`)."""
        raise self._without_terms("components")

    def _history_index(self) -> pd.Index:
        """The stamps of the rows that the fit learned from."""
        return self.y.index

    def _events(self, prob: float) -> pd.DataFrame:
        raise self._without_terms("events")

    def _without_terms(self, what: str) -> InputError:
        return InputError(
            f"This fit's model has no {what}. Fit its data again with method='bayes', and with "
            "family='auto' or 'continuous'."
        )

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

    def components(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The trend, the seasons and each other term, in the series' own units.

        They add up to the series without its white noise. The terms add up on a learned scale, so
        each is given as what it adds to those before it. If some rows are zero, a last component
        called ``"zeros"`` is what the chance of a zero takes away.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over (component, time), at the rows that the fit
            learned from.

        Raises
        ------
        InputError
            If the model has no terms: for the papers' methods, and for ``family="counts"``.
        """
        parts, time = self._components(), time_coordinate(self._history_index())
        return summarize_each(
            "component", parts, self.sampling.shape, time, prob, keep_draws, self.y.units
        )

    def events(self, *, prob: float = 0.9) -> pd.DataFrame:
        """The outliers, shifts and episodes that are likelier than not.

        Parameters
        ----------
        prob

        Returns
        -------
        pandas.DataFrame
            By date: each one's `kind`, its `start` and its last row `end`, its `probability`, and
            what it adds to the series at its start, as `estimate`, `lower` and `upper`.

        Raises
        ------
        InputError
            If the model has no terms: for the papers' methods, and for ``family="counts"``.
        """
        return self._events(prob)

    def update(
        self, y_new: SeriesLike, x_new: SeriesLike | None = None, *, seed: Seed = None
    ) -> "ForecastFit":
        """A new fit of the old rows and the new, with the same settings.

        Parameters
        ----------
        y_new, x_new
            The series and any covariates, at rows that follow the fit's.
        seed
            By default it follows from the fit's.

        Returns
        -------
        ForecastFit
            This fit is left as it is.
        """
        if getattr(self, "edit", None) is not None and not distributions_in(self.estimator.priors):
            raise InputError(EDIT_DOES_NOT_REACH)
        y, x = with_new_rows(self.y, self.x, y_new, x_new)
        options = asdict(self.sampling) | {"seed": self.sampling.rng("update", seed)}
        del options["thin"]
        estimator: Any = self.estimator
        with warnings.catch_warnings(action="ignore", category=SettingWarning):  # said before
            return estimator.fit(y, x, **options)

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
        tables = self._tables() | ({"Checks": checks} if len(checks) else {})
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
