"""An `AdditiveModel` of several series: its settling, its fit, and its own answers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive import covariates
from bayeswave.additive.answers import warn_of_wild_paths
from bayeswave.additive.checks import check_scores
from bayeswave.additive.composition import Composition
from bayeswave.additive.event_table import event_table
from bayeswave.additive.kernel import in_double_precision
from bayeswave.additive.panel.factors import NOISE
from bayeswave.additive.panel.fit import PanelFit
from bayeswave.additive.panel.groups import by_group, members_of
from bayeswave.additive.panel.members import Member
from bayeswave.additive.panel.posterior import covariates_of
from bayeswave.additive.panel.sharing import Sharing
from bayeswave.additive.panel.structure import Panel
from bayeswave.additive.panel.tables import one_of, table_after
from bayeswave.additive.residuals import residuals_at
from bayeswave.additive.settings import AdditiveSettings
from bayeswave.additive.specification import Specification
from bayeswave.additive.sweep import Sweeper
from bayeswave.core.checks import check_flag
from bayeswave.core.errors import InputError
from bayeswave.core.results import KeepDraws, summarize
from bayeswave.core.sampling import Seed, resolve_seed
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.inference.checks import Check
from bayeswave.terms.events import EventsComponent
from bayeswave.terms.predictor import OFFSET
from bayeswave.time.axis import describe_span
from bayeswave.time.series import Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def panel_of(
    specifications: Sequence[Specification], sharing: Sharing, y: Series, x: tuple[Series, ...]
) -> Panel:
    """The model of these series."""
    each = enumerate(specifications)
    return Panel([Composition(own, one_of(y, k), covariates_of(x, k)) for k, own in each], sharing)


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AdditivePanelFit(PanelFit):
    """An `AdditiveModel` that was fitted to several series. Every answer has `channel`."""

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
        members = self._members()
        return self._at_the_rows(lambda k: _fitted(members[k]), groups, prob, keep_draws)

    def imputed(
        self,
        *,
        groups: Any = None,
        prob: float = 0.9,
        keep_draws: KeepDraws = False,
        seed: Seed = None,
    ) -> xr.Dataset:
        """The series with their gaps filled, from their own values and from the others'.

        Parameters
        ----------
        groups, prob, keep_draws, seed

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over (time, channel); and `filled`, true at gaps.
        """
        members, root = self._members(), resolve_seed(self.sampling.rng("imputed", seed))

        def draws_of(series: int) -> Array:
            drawn, y = members[series].simulate(np.random.default_rng([root, series])), self.y
            return np.where(np.isnan(y.values[:, series]), drawn, y.values[:, series])

        answer, observed = self._at_the_rows(draws_of, groups, prob, keep_draws), self._sums(groups)
        # The mean of many copies of a value can differ from it in the last digit.
        seen = ~np.isnan(observed.values)
        answer["estimate"].data[seen], answer["sd"].data[seen] = observed.values[seen], 0.0
        return answer.assign(filled=(("time", "channel"), ~seen))

    def noise(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The sd of each series' values about its components, after any logarithm.

        With normal or Student-t noise it includes what the series have in common.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over `channel`. They are over `time` too if the
            model has a `scale`, or a family whose sd follows its mean.
        """
        members, first = self._members(), self._panel.compositions[0]
        units = None if first.log else self.y.units

        def draws_of(series: int) -> Array:
            if first.has_noise:
                return members[series].noise_sd()
            composition, variables = self._panel.compositions[series], members[series].variables
            predictor = composition.mean.total(variables, composition.mean.values(variables))
            return np.asarray(
                composition.family.law(predictor, composition.shapes(variables, 1))("std")
            )

        def summarise(draws: Array) -> xr.Dataset:
            if first.has_noise and not first.scale.components:
                return summarize(self._in_full(draws[:, 0]), [], {}, prob, keep_draws, units)
            time = {"time": self.y.index.rename("time")}
            return summarize(self._in_full(draws), ["time"], time, prob, keep_draws, units)

        self._require_room(keep_draws, len(self.y))
        return by_group(None, self.y.channels, draws_of, summarise)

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
        if not (effects := self._members()[0].summed("effects")):
            raise InputError(
                "This model has no coefficients. Add Linear() or Varying() to its terms. For "
                "Packets, use response(column)."
            )
        covariates.warn_of_constants(self._panel.shared.frame, effects)
        return self._stacked(
            "term", lambda m: m.summed("effects").items(), None, prob, keep_draws, None
        )

    def response(
        self,
        column: Any,
        cumulative: bool = False,
        *,
        prob: float = 0.9,
        keep_draws: KeepDraws = False,
    ) -> xr.Dataset:
        """The change in each series' predictor, so many rows after one more unit of a covariate.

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
        members, column = self._members(), str(column)
        covariates.require_read(column, list(members[0].summed("responses")))
        covariates.warn_of_constants(self._panel.shared.frame, [column])

        def summarise(draws: Array) -> xr.Dataset:
            draws = self._in_full(draws.cumsum(axis=1) if cumulative else draws)
            return summarize(draws, ["lag"], {"lag": np.arange(draws.shape[2])}, prob, keep_draws)

        channels = self.y.channels
        return by_group(None, channels, lambda k: members[k].summed("responses")[column], summarise)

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
        """What happened after the fit's rows, less what the fit forecast.

        The forecast does not see any series' later values. To compare one series with others that
        were left alone, fit all the rows with that one's later values as gaps, and use `imputed`.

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
        index, paths_of = self._future(len(after), x_after, seed)
        self._require_room(keep_draws, len(index), groups)

        def draws_of(series: int) -> Array:
            differences = after.values[:, series] - paths_of(series)
            return np.asarray(np.nancumsum(differences, axis=1) if cumulative else differences)

        return by_group(
            groups, self.y.channels, draws_of, lambda d: self._over_time(d, index, prob, keep_draws)
        )

    def plot(self, *, channels: Any = None, prob: float = 0.9, ax: Any = None) -> "Figure":
        """Some series with their `fitted` values. `plot_components` shows the terms of one.

        Parameters
        ----------
        channels, prob, ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.additive import plots

        groups = self._shown(channels)
        figure = plots.each_fitted(self.fitted(groups=groups, prob=prob), self._sums(groups), ax)
        return self._titled(figure, channels, ax)

    def plot_response(
        self, column: Any, cumulative: bool = False, *, channels: Any = None, ax: Any = None
    ) -> "Figure":
        """Every series' `response` by lag as a thin line, with some of them named.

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

        groups = {k: own for k, own in self._shown(channels).items() if own == [k]}
        named = list(members_of(groups, self.y.channels))
        label = f"{'y' if self._link == 'identity' else self._link + ' y'} per {column}"
        answer, step = self.response(column, cumulative), describe_span(self.y.index, 1)
        return plots.each_response(answer, named, label, step, ax)

    def plot_impact(
        self,
        y_after: Any,
        x_after: Any = None,
        *,
        channel: Any = "total",
        prob: float = 0.9,
        ax: Any = None,
    ) -> "Figure":
        """What happened beside the forecast; the `impact` at each row; and its running sum.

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

        after, options = table_after(y_after, "y_after", self.y), dict[str, Any](prob=prob)
        options["groups"] = groups = self._shown([channel])
        answers = [self.forecast(len(after), x_after, **options)]
        answers += [self.impact(y_after, x_after, summed, **options) for summed in (False, True)]
        forecast, each, total = (own.isel(channel=0, drop=True) for own in answers)
        return plots.impact(
            forecast, each, total, self._sums(groups), self._sums(groups, after), ax
        )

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

    def _components_of(self, member: Member) -> Iterator[tuple[str, Array]]:
        return ((name, member.component(name)) for name in self._panel.component_names())

    def _parts_of(self, channel: Any, prob: float) -> tuple[xr.Dataset, xr.Dataset, Series]:
        _, parts, y = super()._parts_of(channel, prob)
        return self.fitted(groups={channel: [channel]}, prob=prob).isel(channel=0), parts, y

    def _events_of(self, member: Member, prob: float) -> pd.DataFrame:
        own, shared = (
            member.composition.mean.find(EventsComponent),
            self._panel.shared.find(EventsComponent),
        )
        if own is None and shared is None:
            raise InputError("This model has no events. Add Events() to its terms.")
        common, tables = member.common, []
        if own is not None:
            effect = member.own[own.effect] + common.events(member.series, own.kinds)
            tables.append(event_table(own, member.own | {own.effect: effect}, self.y.index, prob))
        if shared is not None:
            effect = np.atleast_3d(common.loading(member.series)) * common.shared[shared.effect]
            effect += common.events(member.series, shared.kinds) if own is None else 0.0
            scaled = common.shared | {shared.effect: effect}
            tables.append(event_table(shared, scaled, self.y.index, prob))
        return pd.concat([table for table in tables if len(table)] or tables[:1]).sort_index()

    def _paths_of(self, member: Member, rng: np.random.Generator) -> Array:
        paths = member.simulate(rng)
        if self._link == "log":
            warn_of_wild_paths(paths, member.frame.index[member.frame.future])
        return paths

    def _checks_of(self, member: Member) -> list[Check]:
        state = in_double_precision({name: own[-1] for name, own in member.variables.items()})
        residuals = residuals_at(Sweeper(member.composition), state, self.sampling.rng("checks"))
        return check_scores(member.composition, residuals, member.own)

    def _at_the_rows(
        self, draws_of: Any, groups: Any, prob: float, keep_draws: KeepDraws
    ) -> xr.Dataset:
        self._require_room(keep_draws, len(self.y), groups)
        return by_group(
            groups,
            self.y.channels,
            draws_of,
            lambda d: self._over_time(d, self.y.index, prob, keep_draws),
        )


def _fitted(member: Member) -> Array:
    """Without the noise that the series have in common."""
    variables = member.variables
    return member.composition.fitted(variables | {OFFSET: variables[OFFSET] - member.parts[NOISE]})
