"""The fit of an `AdditiveModel` to several series, with the answers that only it has."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive import covariates
from bayeswave.additive.answers import warn_of_extreme_paths
from bayeswave.additive.panel import additive_answers
from bayeswave.additive.panel.additive_specification import panel_of
from bayeswave.additive.panel.fit import PanelFit, SeriesParts
from bayeswave.additive.panel.groups import series_in_groups, summarise_groups
from bayeswave.additive.panel.series_draws import SeriesDraws
from bayeswave.additive.panel.structure import Panel
from bayeswave.additive.panel.tables import table_after
from bayeswave.additive.settings import AdditiveSettings
from bayeswave.additive.specification import Specification
from bayeswave.core.checks import check_flag
from bayeswave.core.errors import InputError
from bayeswave.core.results import KeepDraws, summarize
from bayeswave.core.sampling import Seed, resolve_seed
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.inference.checks import Check
from bayeswave.time.axis import describe_span

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AdditivePanelFit(PanelFit):
    """An `AdditiveModel` that was fitted to several series. Every answer has `channel`.

    Attributes
    ----------
    specifications
        Each series' own terms and family, with the units of its priors.
    """

    estimator: AdditiveSettings
    specifications: tuple[Specification, ...]

    def fitted(
        self, *, groups: Any = None, prob: float = 0.9, keep_draws: KeepDraws = False
    ) -> xr.Dataset:
        """The sum of the components in the series' own units: their level, rate or probability.

        Parameters
        ----------
        groups, prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over (time, channel). They leave out the noise.
        """
        by_series = self._by_series()

        def draws_of(series: int) -> Array:
            return additive_answers.fitted_values(by_series[series])

        return self._answer_over_time(draws_of, self.y.index, groups, prob, keep_draws)

    def imputed(
        self,
        *,
        groups: Any = None,
        prob: float = 0.9,
        keep_draws: KeepDraws = False,
        seed: Seed = None,
    ) -> xr.Dataset:
        """The series with their gaps filled, given their own values and those of the others.

        Parameters
        ----------
        groups, prob, keep_draws, seed

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over (time, channel); and `filled`, true at gaps.
        """
        by_series = self._by_series()
        root_seed = resolve_seed(self.sampling.rng("imputed", seed))

        def draws_of(series: int) -> Array:
            simulated = by_series[series].simulate(np.random.default_rng([root_seed, series]))
            values = self.y.values[:, series]
            return np.where(np.isnan(values), simulated, values)

        answer = self._answer_over_time(draws_of, self.y.index, groups, prob, keep_draws)
        # The mean of many copies of a value can differ from it in the last digit.
        observed = self._observed_sums(groups).values
        is_gap = np.isnan(observed)
        answer["estimate"].data[~is_gap] = observed[~is_gap]
        answer["sd"].data[~is_gap] = 0.0
        return answer.assign(filled=(("time", "channel"), is_gap))

    def noise(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The sd of each series' values about its components, after any logarithm.

        With normal or Student-t noise it includes the noise that the series have in common.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over `channel`. They are over `time` too if the
            model has a `scale`, or a family whose sd depends on its mean.
        """
        by_series = self._by_series()
        first = self._panel.compositions[0]
        units = None if first.log else self.y.units
        is_constant = first.has_noise and not first.scale.components

        def draws_of(series: int) -> Array:
            return additive_answers.observation_sd(by_series[series])

        def summarise(draws: Array) -> xr.Dataset:
            if is_constant:
                return summarize(self._by_chain(draws[:, 0]), [], {}, prob, keep_draws, units)
            coords = {"time": self.y.index.rename("time")}
            return summarize(self._by_chain(draws), ["time"], coords, prob, keep_draws, units)

        self._require_memory(keep_draws, len(self.y))
        return summarise_groups(None, self.y.channels, draws_of, summarise)

    def coefficients(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The change in each series' predictor for one unit of a column of `Linear` or `Varying`.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over (term, time, channel).
        """
        effects = self._by_series()[0].effects()
        if not effects:
            raise InputError(
                "This model has no coefficients. Add Linear() or Varying() to its terms. For "
                "Packets, use response(column)."
            )
        covariates.warn_of_constants(self._panel.shared.frame, effects)
        return self._summarise_parts(
            "term", lambda draws: draws.effects().items(), None, prob, keep_draws, units=None
        )

    def response(
        self,
        column: Any,
        cumulative: bool = False,
        *,
        prob: float = 0.9,
        keep_draws: KeepDraws = False,
    ) -> xr.Dataset:
        """The change in each series' predictor, at each lag after one more unit of a covariate.

        Parameters
        ----------
        column
            The covariate's name.
        cumulative
            Sum over the lags so far. That is the response to a lasting rise.
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over (lag, channel).
        """
        check_flag("cumulative", cumulative)
        by_series = self._by_series()
        column = str(column)
        covariates.require_known_covariate(column, list(by_series[0].responses()))
        covariates.warn_of_constants(self._panel.shared.frame, [column])

        def draws_of(series: int) -> Array:
            responses = by_series[series].responses()[column]
            return responses.cumsum(axis=1) if cumulative else responses

        def summarise(draws: Array) -> xr.Dataset:
            coords = {"lag": np.arange(draws.shape[1])}
            return summarize(self._by_chain(draws), ["lag"], coords, prob, keep_draws)

        return summarise_groups(None, self.y.channels, draws_of, summarise)

    def impact(
        self,
        y_after: Any,
        x_after: Any = None,
        cumulative: bool = False,
        *,
        groups: Any = None,
        prob: float = 0.9,
        keep_draws: KeepDraws = False,
        seed: Seed = None,
    ) -> xr.Dataset:
        """The values that were observed after the fit's rows, minus the fit's forecast of them.

        The forecast uses no series' later values. To compare a treated series with untreated
        controls, fit all the rows with that series' later values as gaps, and use `imputed`.

        Parameters
        ----------
        y_after, x_after
            The series and any covariates, at rows that follow the fit's.
        cumulative
            Sum over the rows so far. A gap adds nothing.
        groups, prob, keep_draws, seed

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over (time, channel), in the series' own units.
            Unless they are cumulative, they are NaN at gaps.
        """
        check_flag("cumulative", cumulative)
        after = table_after(y_after, "y_after", self.y)
        index, paths_of = self._simulate_future(len(after), x_after, seed)

        def draws_of(series: int) -> Array:
            differences = after.values[:, series] - paths_of(series)
            return np.asarray(np.nancumsum(differences, axis=1) if cumulative else differences)

        return self._answer_over_time(draws_of, index, groups, prob, keep_draws)

    def plot(self, *, channels: Any = None, prob: float = 0.9, ax: Any = None) -> "Figure":
        """Plot some series with their `fitted` values. `plot_components` shows one's terms.

        Parameters
        ----------
        channels, prob, ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.additive import plots

        groups = self._plotted_groups(channels)
        fitted = self.fitted(groups=groups, prob=prob)
        figure = plots.fitted_by_channel(fitted, self._observed_sums(groups), ax)
        return self._with_title(figure, channels, ax)

    def plot_response(
        self, column: Any, cumulative: bool = False, *, channels: Any = None, ax: Any = None
    ) -> "Figure":
        """Plot every series' `response` by lag as a thin line, with some of them named.

        Parameters
        ----------
        column, cumulative
            As for `response`.
        channels
            The series to name. By default the five largest.
        ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.additive import plots

        # The total has no line, so only single series are named.
        groups = self._plotted_groups(channels)
        singles = {name: group for name, group in groups.items() if group == [name]}
        named = list(series_in_groups(singles, self.y.channels))
        predictor = "y" if self._link == "identity" else f"{self._link} y"
        answer = self.response(column, cumulative)
        step = describe_span(self.y.index, 1)
        return plots.response_by_channel(answer, named, f"{predictor} per {column}", step, ax)

    def plot_impact(
        self,
        y_after: Any,
        x_after: Any = None,
        *,
        channel: Any = "total",
        prob: float = 0.9,
        ax: Any = None,
    ) -> "Figure":
        """Plot the later values beside their forecast, the `impact` by row, and its running sum.

        Parameters
        ----------
        y_after, x_after
            As for `impact`.
        channel
            One series' name, or ``"total"``.
        prob, ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.additive import plots

        after = table_after(y_after, "y_after", self.y)
        groups = self._plotted_groups([channel])
        answers = (
            self.forecast(len(after), x_after, groups=groups, prob=prob),
            self.impact(y_after, x_after, groups=groups, prob=prob),
            self.impact(y_after, x_after, cumulative=True, groups=groups, prob=prob),
        )
        forecast, by_row, running_sum = (answer.isel(channel=0, drop=True) for answer in answers)
        observed_before = self._observed_sums(groups)
        observed_after = self._observed_sums(groups, after)
        return plots.impact(forecast, by_row, running_sum, observed_before, observed_after, ax)

    @cached_property
    def _panel(self) -> Panel:
        return panel_of(self.specifications, self.sharing, self.y, self.x)

    def _model(self) -> Any:
        from bayeswave.additive.panel.model import panel_model

        return panel_model(self._panel, self.y)

    @property
    def _link(self) -> str:
        first = self._panel.compositions[0]
        return "log" if first.log else first.family.LINK

    @property
    def _units_of_components(self) -> str | None:
        return self.y.units if self._link == "identity" else None

    def _components_of(self, draws: SeriesDraws) -> Iterator[tuple[str, Array]]:
        return ((name, draws.component(name)) for name in self._panel.component_names())

    def _parts_of(self, channel: Any, prob: float) -> SeriesParts:
        """The components add up on the link's scale, so `fitted` takes the place of their sum."""
        parts = super()._parts_of(channel, prob)
        fitted = self.fitted(groups={channel: [channel]}, prob=prob).isel(channel=0)
        return parts._replace(fitted=fitted)

    def _events_of(self, draws: SeriesDraws, prob: float) -> pd.DataFrame:
        return additive_answers.events_of(draws, self.y.index, prob)

    def _paths_of(self, draws: SeriesDraws, rng: np.random.Generator) -> Array:
        paths = draws.simulate(rng)
        if self._link == "log":
            warn_of_extreme_paths(paths, draws.frame.index[draws.frame.future])
        return paths

    def _checks_of(self, draws: SeriesDraws) -> list[Check]:
        return additive_answers.residual_checks(draws, self.sampling.rng("checks"))

    def _answer_over_time(
        self,
        draws_of: Callable[[int], Array],
        index: pd.Index,
        groups: Any,
        prob: float,
        keep_draws: KeepDraws,
    ) -> xr.Dataset:
        """Summarise each group's sum over (time, channel), from each series' draws at `index`."""
        self._require_memory(keep_draws, len(index), groups)

        def summarise(draws: Array) -> xr.Dataset:
            return self._summarise_over_time(draws, index, prob, keep_draws)

        return summarise_groups(groups, self.y.channels, draws_of, summarise)
