"""A `Forecaster` of several series: its preset, its sampling and its fit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive import chains as single_chains
from bayeswave.additive.answers import warn_of_wild_paths
from bayeswave.additive.composition import Composition
from bayeswave.additive.covariates import warn_of_new_holidays
from bayeswave.additive.kernel import pooled
from bayeswave.additive.panel import chains
from bayeswave.additive.panel.factors import NOISE
from bayeswave.additive.panel.fit import PanelFit
from bayeswave.additive.panel.members import Member, Members
from bayeswave.additive.panel.posterior import covariates_of, kept_for_each, require_unedited
from bayeswave.additive.panel.sharing import Sharing
from bayeswave.additive.panel.structure import Common, Panel
from bayeswave.additive.panel.tables import one_of
from bayeswave.core.errors import InputError
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.forecasting import answers
from bayeswave.forecasting.checks import check_one_step
from bayeswave.forecasting.composition import SizeComposition, occurrence_of, paths_of
from bayeswave.forecasting.panel_preset import panel_presets
from bayeswave.forecasting.preset import Preset, limits_of
from bayeswave.forecasting.sampling import judged_future, sample_zeros
from bayeswave.forecasting.settings import ForecastSettings
from bayeswave.forecasting.sweep import ForecastSweeper
from bayeswave.inference.checks import Check
from bayeswave.inference.diagnostics import measure
from bayeswave.inference.fit import with_warnings
from bayeswave.terms.events import EventsComponent
from bayeswave.time.series import Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Most of a forecast's doubt is the noise to come. So a sweep serves for so many paths, and for
# fewer if a chain would then keep under so many sweeps.
_PATHS_A_SWEEP, _LEAST_SWEEPS = 5, 80


def _panel_of(
    estimator: ForecastSettings,
    presets: Sequence[Preset],
    sharing: Sharing,
    y: Series,
    x: tuple[Series, ...],
) -> Panel:
    limits, each = limits_of(estimator), enumerate(presets)
    sizes = [SizeComposition(own, one_of(y, k), covariates_of(x, k), limits) for k, own in each]
    return Panel(sizes, sharing)


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ForecastPanelFit(PanelFit):
    """A `Forecaster` that was fitted to several series. Every answer has `channel`.

    For each series that has any zeros, `zeros` holds the draws of its own model of those.
    """

    estimator: ForecastSettings
    presets: tuple[Preset, ...]
    zeros: tuple[xr.Dataset | None, ...]

    @property
    def periods(self) -> tuple[float, ...]:
        """The seasons' lengths in rows."""
        return self.presets[0].periods

    def plot(
        self,
        horizon: int | None = None,
        x: Any = None,
        *,
        channels: Any = None,
        prob: float = 0.9,
        ax: Any = None,
    ) -> "Figure":
        """The fan charts of `plot_forecast`.

        Parameters
        ----------
        horizon, x
            As for `forecast`.
        channels, prob, ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self.plot_forecast(horizon, x, channels=channels, prob=prob, ax=ax)

    @cached_property
    def _panel(self) -> Panel:
        return _panel_of(self.estimator, self.presets, self.sharing, self.y, self.x)

    def _model(self) -> Any:
        return _model_of(self._panel, self.y)

    def _zeros_of(self, series: int) -> tuple[Composition, dict[str, Array]] | None:
        """A series' model of its zeros and the draws of that, if it has any."""
        if (draws := self.zeros[series]) is None:
            return None
        occurrence = occurrence_of(
            self.presets[series], self._one(series), self._covariates(series)
        )
        assert occurrence is not None
        return occurrence, pooled(draws)

    def _paths_of(self, member: Member, rng: np.random.Generator) -> Array:
        warn_of_new_holidays(member.composition, member.frame)
        paths, frame = member.simulate(rng), member.frame
        if (zeros := self._zeros_of(member.series)) is not None:
            paths = _sizes_of(member).with_zeros(paths, paths_of(*zeros, frame, rng))
        warn_of_wild_paths(paths, frame.index[frame.future])
        return paths

    def _components_of(self, member: Member) -> Iterator[tuple[str, Array]]:
        chance, draws = None, len(member.own["intercept"])
        if (zeros := self._zeros_of(member.series)) is not None:
            some = np.linspace(0, self.sampling.total - 1, draws).astype(int)
            chance = zeros[0].fitted({name: own[some] for name, own in zeros[1].items()})
        elif any(own is not None for own in self.zeros):
            chance = np.ones(1)
        common = {name: own for name, own in member.parts.items() if name != NOISE}
        return answers.components_of(_sizes_of(member), member.own, chance, common)

    def _events_of(self, member: Member, prob: float) -> pd.DataFrame:
        events = member.composition.mean.find(EventsComponent)
        assert events is not None
        common = member.common.events(member.series, events.kinds)
        return answers.events_of(_sizes_of(member), member.variables, prob, common)

    def _checks_of(self, member: Member) -> list[Check]:
        sweeper, rng = ForecastSweeper(_sizes_of(member)), self.sampling.rng("checks")
        return check_one_step(sweeper, member.variables, self.periods, rng)


def _sizes_of(member: Member) -> SizeComposition:
    assert isinstance(member.composition, SizeComposition)
    return member.composition


def _model_of(panel: Panel, y: Series) -> Any:
    from bayeswave.additive.panel.model import panel_model
    from bayeswave.forecasting.model import observe_sizes

    return panel_model(panel, y, observe_sizes)


def _require_additive(estimator: ForecastSettings) -> None:
    if estimator.family == "counts":
        raise InputError(
            "family='counts' takes one series. Use family='auto' to pool several, or bw.fit_many "
            "to fit them apart."
        )


def build_panel(estimator: ForecastSettings, y: Series, x: tuple[Series, ...]) -> Any:
    """The unsampled ``pm.Model`` of the series' values other than zeros."""
    require_unedited(estimator)
    _require_additive(estimator)
    return _model_of(_panel_of(estimator, *panel_presets(estimator, y, x), y, x), y)


def fit_panel(
    estimator: ForecastSettings, y: Series, x: tuple[Series, ...], sampling: Sampling
) -> ForecastPanelFit:
    """Sample the sizes of all series together, and each one's zeros by themselves."""
    _require_additive(estimator)
    presets, sharing = panel_presets(estimator, y, x)
    panel = _panel_of(estimator, presets, sharing, y, x)
    kept = min(max(sampling.draws // _PATHS_A_SWEEP, _LEAST_SWEEPS), sampling.draws)
    (own, common), longer, (each, of_all) = chains.run_chains(
        panel, ForecastSweeper, sampling, kept, lambda draws: _judge(panel, draws, sampling)
    )
    zeros: list[xr.Dataset | None] = [None] * len(presets)
    for series, preset in enumerate(presets):
        occurrence = occurrence_of(preset, one_of(y, series), covariates_of(x, series))
        if occurrence is not None:
            run = sample_zeros(occurrence, replace(sampling, progress=False), f"zeros {series}")
            zeros[series], each[series] = run.posterior, each[series] | run.convergence
    fit = ForecastPanelFit(
        estimator=estimator, sampling=longer, y=y, x=x, presets=presets, sharing=sharing,
        posterior=own, common=common, zeros=tuple(zeros), convergence=[*each, of_all],
    )  # fmt: skip
    vars(fit)["_panel"] = panel
    return with_warnings(fit)


def _judge(panel: Panel, draws: chains.PanelDraws, sampling: Sampling) -> chains.Judgement:
    """The chains are judged on the paths that they give: each series', and their total's."""
    members = Members(panel, draws, kept_for_each(sampling, draws.common.sizes["draw"]))
    futures = [judged_future(own) for own in panel.compositions]
    longest, rng = max(futures, key=lambda own: own[0].horizon)[0], np.random.default_rng(0)
    common, each, total = Common(panel, members.draws, (longest, rng)), [], np.zeros(1)
    for series, (frame, steps) in enumerate(futures):
        if frame.horizon < longest.horizon:
            frame = judged_future(panel.compositions[series], longest.horizon)[0]
        member = members.ahead(series, frame, common)
        paths = member.simulate(rng)[:, steps].reshape(*sampling.shape, -1)
        tolerance = single_chains.tolerance(member.composition) * _sizes_of(member).power_scale.unit
        each.append(measure({"forecast": paths}, tolerance))
        total = total + paths
    return chains.Judgement(each, measure({"forecast of the total": total}))
