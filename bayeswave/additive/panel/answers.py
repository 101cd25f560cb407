"""The answers that every fit of several series has."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive.covariates import future_covariates
from bayeswave.additive.panel.groups import by_group
from bayeswave.additive.panel.members import Member
from bayeswave.additive.panel.posterior import PanelPosterior
from bayeswave.additive.panel.structure import Common
from bayeswave.additive.panel.tables import as_pooled, covariates_by_series, for_each, table_after
from bayeswave.core.checks import check_count, check_prob
from bayeswave.core.errors import InputError, SettingWarning
from bayeswave.core.limits import check_memory
from bayeswave.core.results import KeepDraws, chosen_draws, summarize, time_coordinate
from bayeswave.core.sampling import Seed, resolve_seed
from bayeswave.core.typing import Array
from bayeswave.terms.context import Frame
from bayeswave.terms.covariates import warn_of_extrapolation


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PanelAnswers(PanelPosterior):
    """The labelled answers of several series. Each has the dimension `channel`."""

    @abstractmethod
    def _components_of(self, member: Member) -> Iterable[tuple[str, Array]]:
        """Each component's name, and its draws over (draw, row)."""

    @abstractmethod
    def _events_of(self, member: Member, prob: float) -> pd.DataFrame:
        """One series' table of events."""

    @property
    def _units_of_components(self) -> str | None:
        return self.y.units

    def _paths_of(self, member: Member, rng: np.random.Generator) -> Array:
        """One series' future, over (draw, row)."""
        return member.simulate(rng)

    def forecast(
        self,
        horizon: int | None = None,
        x: Any = None,
        *,
        groups: Any = None,
        prob: float = 0.9,
        keep_draws: KeepDraws = False,
        seed: Seed = None,
    ) -> xr.Dataset:
        """The next `horizon` values of every series, or of sums of them.

        Each draw is one future of all the series. So any sum of draws has the right band, and the
        `estimate` of a total is the sum of its parts'.

        Parameters
        ----------
        horizon
            How many rows ahead. By default as many as `x` has.
        x
            The future values of any covariates, in the form that the fit had them.
        groups, prob, keep_draws, seed

        Returns
        -------
        xarray.Dataset
            `estimate`, `median`, `sd`, `lower` and `upper`, over (time, channel).
        """
        check_prob(prob)
        index, paths_of = self._future(horizon, x, seed)
        self._require_room(keep_draws, len(index), groups)

        def summarise(paths: Array) -> xr.Dataset:
            answer = self._over_time(paths, index, prob, keep_draws)
            return answer.assign(median=answer["estimate"].copy(data=np.median(paths, axis=0)))

        return by_group(groups, self.y.channels, paths_of, summarise)

    def components(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """Each term of each series, on the same scale as for one series.

        A shared term is given as each series sees it. A series' trend and its memory include what
        they have in common with the others'.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower` and `upper`, over (component, time, channel).
        """
        return self._stacked(
            "component", self._components_of, None, prob, keep_draws, self._units_of_components
        )

    def events(self, *, prob: float = 0.9) -> pd.DataFrame:
        """The outliers, shifts and episodes that are likelier than not.

        Parameters
        ----------
        prob

        Returns
        -------
        pandas.DataFrame
            As for one series, with a first column `channel`. A shared event has a row for each.
        """
        members, names = self._members(), self.y.channels
        tables = [self._events_of(members[series], prob) for series in range(len(names))]
        found = pd.concat([table for table in tables if len(table)] or tables[:1])
        found.insert(0, "channel", np.repeat(np.array(names, dtype=object), list(map(len, tables))))
        return found.sort_index(kind="stable")

    def update(self, y_new: Any, x_new: Any = None, *, seed: Seed = None) -> Self:
        """A new fit of the old rows and the new, with the same settings.

        Parameters
        ----------
        y_new, x_new
            Some or all of the series, and any covariates, at rows that follow the fit's.
        seed
            By default it follows from the fit's.

        Returns
        -------
        PanelFit
            This fit is left as it is.
        """
        new = table_after(y_new, "y_new", self.y)
        index, futures = self.y.index.append(new.index), self._future_x(x_new, len(new), True)
        y = replace(self.y, values=np.vstack([self.y.values, new.values]), index=index)
        x = tuple(
            replace(own, values=np.vstack([own.values, future]), index=index)
            for own, future in zip(self.x, futures, strict=False)
        )
        options = asdict(self.sampling) | {"seed": self.sampling.rng("update", seed)}
        del options["thin"]
        estimator: Any = self.estimator
        with warnings.catch_warnings(action="ignore", category=SettingWarning):  # said before
            return estimator.fit(as_pooled(y), x or None, **options)

    def _future_x(self, x: Any, horizon: int | None, allow_gaps: bool = False) -> list[Array]:
        """The covariates over (future row, column): once for all series, or for each."""
        own = covariates_by_series(x, self.y, len(self.x) > 1)
        if own is None:
            return [future_covariates(x, self._covariates(0), self.y.index, horizon, allow_gaps)]
        found = for_each(
            self.y.channels,
            lambda k: future_covariates(own[k], self.x[k], self.y.index, horizon, allow_gaps),
        )
        if len(set(map(len, found))) > 1:
            raise InputError("x reaches further ahead for some series than others. Give a horizon.")
        return found

    def _future(
        self, horizon: int | None, x: Any, seed: Seed
    ) -> tuple[pd.Index, Callable[[int], Array]]:
        """The future's stamps, and what gives a series' paths. Those are the same whoever asks."""
        check_count("horizon", horizon, optional=x is not None)
        panel, members = self._panel, self._members(self._kept_for_each)
        floats = (30 + 2 * len(panel.component_names())) * self.sampling.total
        check_memory(floats * (horizon or 0), "The paths", "Lower horizon")
        futures = self._future_x(x, horizon)
        first = panel.compositions[0].frame.extended(futures[0])
        common = Common(panel, members.draws, (first, self.sampling.rng("common future", seed)))
        root = resolve_seed(self.sampling.rng("forecast", seed))

        def paths_of(series: int) -> Array:
            frame = first
            if len(futures) > 1:
                frame = panel.compositions[series].frame.extended(futures[series])
            warn_of_extrapolation(self._unknown_to_all(frame))
            rng = np.random.default_rng([root, series])
            return self._paths_of(members.ahead(series, frame, common), rng)

        return first.index[first.future], paths_of

    def _unknown_to_all(self, frame: Frame) -> Frame:
        """Without the covariates that never varied in this series, but did in others."""
        typical = self._panel.effects.predictor.frame.x
        x = {k: v for k, v in frame.x.items() if np.ptp(v[frame.past]) or not np.ptp(typical[k])}
        return replace(frame, x=x)

    def _require_room(self, keep_draws: KeepDraws, each: int, groups: Any = None) -> None:
        """For the draws of an answer that has so many values for a series."""
        chosen = chosen_draws(keep_draws, self.sampling.shape)
        if chosen is not None and groups is None:
            floats = 2 * chosen.size * each * len(self.y.channels)
            check_memory(floats, "The draws of every series", "Give keep_draws a smaller number")

    def _in_full(self, draws: Array) -> Array:
        """Pooled draws, whether only the kept ones or all, over (chain, draw, ...)."""
        every = draws if len(draws) == self.sampling.total else draws[self._kept_for_each]
        return every.reshape(*self.sampling.shape, *draws.shape[1:])

    def _over_time(
        self, draws: Array, index: pd.Index, prob: float, keep_draws: KeepDraws
    ) -> xr.Dataset:
        """Summarise draws over (draw, time) in the series' own units. NaN marks a gap."""
        time, gaps = {"time": time_coordinate(index)}, np.isnan(draws).all(axis=0)
        return summarize(self._in_full(draws), ["time"], time, prob, keep_draws, self.y.units, gaps)

    def _stacked(
        self,
        dim: str,
        parts_of: Callable[[Member], Iterable[tuple[str, Array]]],
        groups: Any,
        prob: float,
        keep_draws: KeepDraws,
        units: str | None,
    ) -> xr.Dataset:
        """Named quantities of each series over (`dim`, time, channel)."""
        members, index = self._members(), self._panel.compositions[0].frame.index
        names = [name for name, _ in parts_of(members[0])]
        self._require_room(keep_draws, len(names) * len(index), groups)
        coords = {dim: pd.Index(names, dtype=object), "time": time_coordinate(index)}

        def draws_of(series: int) -> Array:
            draws = np.zeros((len(members.draws["factor_scale"]), len(names), len(index)))
            for name, own in parts_of(members[series]):
                draws[:, names.index(name)] = own
            return draws

        def summarise(draws: Array) -> xr.Dataset:
            return summarize(self._in_full(draws), [dim, "time"], coords, prob, keep_draws, units)

        return by_group(groups, self.y.channels, draws_of, summarise)
