"""The base class of a fitted forecaster, with the answers that all methods share.

A method's subclass simulates paths. This class turns them into labelled forecasts and summaries.
"""

import warnings
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive.updating import CANNOT_UPDATE_EDITED_FIT, with_new_rows
from bayeswave.core.checks import check_count, check_prob
from bayeswave.core.errors import InputError, SettingWarning
from bayeswave.core.fit import Fit
from bayeswave.core.limits import check_memory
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

#: The level of the ADF and BDS tests.
SIGNIFICANCE = 0.05
# The tests use at most this many last rows, since the cost of the BDS test grows with their square.
_TEST_ROWS = 1000
# Paths are clipped this many ranges of the data beyond the data's extremes.
_MARGIN_IN_RANGES = 10
# Covariates may leave their past range and take the series with them, so with covariates the margin
# is this many times wider.
_MARGIN_FACTOR_WITH_COVARIATES = 100
# For the memory check of a forecast: the arrays over (draw, step, channel).
_ARRAYS_FOR_FORECAST = 6


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ForecastFit(Fit):
    """A fitted `Forecaster`."""

    estimator: ForecastSettings
    y: Series
    x: Series | None

    @abstractmethod
    def _paths(self, future: Array, rng: np.random.Generator) -> Array:
        """Simulate paths over (draw, step, channel), given covariates over (step, covariate).

        Without covariates, `future` has no columns, and its length still gives the horizon.
        """

    def _point(self, future: Array) -> Array | None:
        """The method's own point forecast over (step, channel), if it is not the paths' mean."""
        return None

    def _clip_paths(self, values: Array) -> Array:
        """Clip values over (..., step, channel) to a wide margin about the range of the data.

        This guards against a fitted recursion that is explosive. The margin grows in proportion for
        a horizon longer than the series. A channel that was never negative is also clipped at zero.
        """
        low = np.nanmin(self.y.values, axis=0)
        high = np.nanmax(self.y.values, axis=0)
        steps = values.shape[-2]
        margin = _MARGIN_IN_RANGES * (high - low) * max(1, steps / len(self.y))
        if self.x is not None:
            margin = margin * _MARGIN_FACTOR_WITH_COVARIATES
        floor = np.where(low >= 0, np.maximum(low - margin, 0), low - margin)
        return np.clip(values, floor, high + margin)

    def _findings(self) -> list[str]:
        """The sentences that this method adds to the summary."""
        return []

    def _tables(self) -> dict[str, pd.DataFrame]:
        """The tables that this method adds to the summary."""
        return {}

    def _components(self) -> Iterable[tuple[str, Array]]:
        """Each component's name, and its draws over (draw, row of `_history_index`)."""
        raise self._no_terms_error("components")

    def _history_index(self) -> pd.Index:
        """The time stamps of the rows that the fit learned from."""
        return self.y.index

    def _events(self, prob: float) -> pd.DataFrame:
        """The table that `events` returns."""
        raise self._no_terms_error("events")

    def _no_terms_error(self, answer: str) -> InputError:
        """The error for an answer that only the additive model can give."""
        return InputError(
            f"This fit's model has no {answer}. Fit its data again with method='bayes', and with "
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
        """Forecast the next `horizon` steps, given the future covariates `x` if the fit has any.

        The result includes the `median` of the paths, which minimises the expected absolute error.
        With `keep_draws`, each draw is a whole path, so totals and the probability of passing a
        limit can be computed from them. A series that was never negative has no negative paths.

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
        y = self.y
        floats_per_step = _ARRAYS_FOR_FORECAST * self.sampling.total * len(y.channels)
        # The first check comes before a huge horizon gets its index, the second once x has set it.
        check_memory(floats_per_step * (horizon or 0), "The paths", "Lower horizon")
        index, future = future_inputs(x, self.x, y.index, horizon)
        check_memory(floats_per_step * len(index), "The paths", "Lower horizon")
        with np.errstate(over="ignore"):
            paths = self._paths(future, self.sampling.rng("forecast", seed))
            point = self._point(future)
        coords = {"time": time_coordinate(index), "channel": list(y.channels)}
        draws = self._clip_paths(paths).reshape(*self.sampling.shape, len(index), -1)
        answer = summarize(draws, ["time", "channel"], coords, prob, keep_draws, y.units)
        if point is not None:
            answer["estimate"] = answer["estimate"].copy(data=self._clip_paths(point))
        answer["median"] = answer["estimate"].copy(data=np.median(draws, axis=(0, 1)))
        return answer.isel(channel=0, drop=True) if len(y.channels) == 1 else answer

    def components(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The trend, the seasons and each other term, in the series' own units.

        They add up to the series without its white noise. The terms are additive on the Box-Cox
        scale, so each component is the change in the back-transformed sum when its term is added to
        those before it. If some rows are zero, a last component called ``"zeros"`` is the amount
        by which the probability of a zero lowers that sum.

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
        components = self._components()
        time = time_coordinate(self._history_index())
        return summarize_each(
            "component", components, self.sampling.shape, time, prob, keep_draws, self.y.units
        )

    def events(self, *, prob: float = 0.9) -> pd.DataFrame:
        """The outliers, shifts and episodes whose posterior probability is over a half.

        Parameters
        ----------
        prob

        Returns
        -------
        pandas.DataFrame
            A row for each event, in order of date: its `kind`, its `start`, its last row `end` and
            its `probability`. `estimate`, `lower` and `upper` give what it adds to the series at
            its start.

        Raises
        ------
        InputError
            If the model has no terms: for the papers' methods, and for ``family="counts"``.
        """
        return self._events(prob)

    def update(
        self, y_new: SeriesLike, x_new: SeriesLike | None = None, *, seed: Seed = None
    ) -> "ForecastFit":
        """Fit the old rows and the new ones together, afresh and with the same settings.

        Parameters
        ----------
        y_new, x_new
            The series and any covariates, at rows that follow the fit's.
        seed
            By default it is derived from this fit's seed.

        Returns
        -------
        ForecastFit
            The new fit. This one is left as it is.
        """
        # A new fit repeats an edit that came from `priors`, but not one that was given as `model`.
        edit = getattr(self, "edit", None)
        if edit is not None and not edit.only_priors:
            raise InputError(CANNOT_UPDATE_EDITED_FIT)
        y, x = with_new_rows(self.y, self.x, y_new, x_new)
        options = asdict(self.sampling) | {"seed": self.sampling.rng("update", seed)}
        del options["thin"]
        estimator: Any = self.estimator
        # The first fit has already given any warning about the settings.
        with warnings.catch_warnings(action="ignore", category=SettingWarning):
            return estimator.fit(y, x, **options)

    def checks(self) -> pd.DataFrame:
        """Test the first channel for a unit root (ADF) and for nonlinearity (BDS).

        These are the augmented Dickey-Fuller and Brock-Dechert-Scheinkman tests, as Anjoy et al.
        use them. They are run on the last 1,000 rows.

        Returns
        -------
        pandas.DataFrame
            A row for each test that the series allows, with its `statistic` and `p-value`.
        """
        from statsmodels.tsa.stattools import adfuller, bds

        values = self.y.interpolated()[-_TEST_ROWS:, 0]
        tests = {
            "ADF, levels": lambda: tuple(adfuller(values))[:2],
            "ADF, differences": lambda: tuple(adfuller(np.diff(values)))[:2],
            "BDS, differences": lambda: bds(np.diff(values)),
        }
        results = {}
        for name, test in tests.items():
            try:
                with caught_warnings():
                    results[name] = [float(value) for value in test()]
            except (ValueError, np.linalg.LinAlgError):  # The series is constant or too short.
                continue
        return pd.DataFrame.from_dict(results, "index", columns=["statistic", "p-value"]).dropna()

    def summary(self) -> Summary:
        """What the method chose, and the ADF and BDS tests.

        Returns
        -------
        Summary
            Text, with its parts in `facts`, `findings` and `tables`.
        """
        tests = self.checks()
        findings = self._findings()
        p_values = tests["p-value"]
        if "ADF, levels" in p_values:
            is_stationary = p_values["ADF, levels"] < SIGNIFICANCE
            verdict = "returns" if is_stationary else "shows no clear return"
            findings.append(f"The series {verdict} to a fixed level (ADF).")
        if p_values.get("BDS, differences", 1) < SIGNIFICANCE:
            findings.append("Its changes are not independent of each other (BDS).")
        tables = self._tables()
        if len(tests):
            tables = tables | {"Checks": tests}
        return self._summary_of(self.y.facts(), findings, tables)

    def plot(
        self,
        horizon: int | None = None,
        x: SeriesLike | None = None,
        *,
        prob: float = 0.9,
        ax: Any = None,
    ) -> "Figure":
        """Plot a fan chart of the forecast.

        By default it runs a tenth of the series' length ahead, with covariates held constant.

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

        return plots.forecast_fan(self, horizon, x, prob, ax)
