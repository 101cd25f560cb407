"""A `Forecaster` of several series: its sampling and its fit.

The series form one panel (`additive.panel`), with the terms that `panel_preset.py` chooses. A
series that is never negative but sometimes zero has two parts, as it would alone. Its positive
values, or "sizes", are in the panel. Whether it is above zero has a model of its own, not pooled.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive.answers import warn_of_extreme_paths
from bayeswave.additive.chains import tolerance
from bayeswave.additive.composition import Composition
from bayeswave.additive.covariates import warn_of_new_holidays
from bayeswave.additive.kernel import pool_chains
from bayeswave.additive.panel.chains import PanelConvergence, PanelDraws, run_chains
from bayeswave.additive.panel.common_parts import CommonParts, Future
from bayeswave.additive.panel.each_series import covariates_of, single_series
from bayeswave.additive.panel.factors import NOISE
from bayeswave.additive.panel.fit import PanelFit
from bayeswave.additive.panel.posterior import require_unedited, stored_draw_numbers
from bayeswave.additive.panel.series_draws import DrawsBySeries, SeriesDraws
from bayeswave.additive.panel.sharing import Sharing
from bayeswave.additive.panel.structure import Panel
from bayeswave.core.checks import numeric_bounds
from bayeswave.core.errors import InputError
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.forecasting import answers
from bayeswave.forecasting.checks import check_one_step
from bayeswave.forecasting.composition import (
    SizeComposition,
    occurrence_composition,
    simulate_paths,
)
from bayeswave.forecasting.panel_preset import panel_presets
from bayeswave.forecasting.preset import Preset
from bayeswave.forecasting.sampling import monitored_future, sample_occurrence
from bayeswave.forecasting.settings import ForecastSettings
from bayeswave.forecasting.sweep import ForecastSweeper
from bayeswave.inference.checks import Check
from bayeswave.inference.diagnostics import measure_convergence
from bayeswave.inference.fit import with_warnings
from bayeswave.terms.events import EventsComponent
from bayeswave.time.series import Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Most of a forecast's uncertainty is the future noise, so one stored draw starts this many paths.
_PATHS_PER_DRAW = 5
# A chain stores at least this many draws, unless fewer paths are asked for.
_LEAST_STORED = 80


def _panel_of(
    estimator: ForecastSettings,
    presets: Sequence[Preset],
    sharing: Sharing,
    y: Series,
    x: tuple[Series, ...],
) -> Panel:
    """Assemble the model of the series' sizes on these data."""
    limits = numeric_bounds(estimator.bounds)
    compositions = [
        SizeComposition(preset, single_series(y, series), covariates_of(x, series), limits)
        for series, preset in enumerate(presets)
    ]
    return Panel(compositions, sharing)


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ForecastPanelFit(PanelFit):
    """A `Forecaster` that was fitted to several series. Every answer has `channel`.

    Attributes
    ----------
    presets
        Each series' own terms, scale and priors.
    zeros
        For each series, the draws of its model of whether a value is above zero. An entry is None
        if the series has no such model.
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
        """Plot the forecasts as fan charts, as `plot_forecast` does.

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
        """A series' model of its zeros with its draws over (draw, ...), or None if it has none."""
        posterior = self.zeros[series]
        if posterior is None:
            return None
        occurrence = occurrence_composition(
            self.presets[series], single_series(self.y, series), covariates_of(self.x, series)
        )
        assert occurrence is not None
        return occurrence, pool_chains(posterior)

    def _paths_of(self, draws: SeriesDraws, rng: np.random.Generator) -> Array:
        frame = draws.frame
        warn_of_new_holidays(draws.composition, frame)
        paths = draws.simulate(rng)
        if (zeros := self._zeros_of(draws.series)) is not None:
            occurrence, variables = zeros
            is_positive = simulate_paths(occurrence, variables, frame, rng)
            paths = _size_composition(draws).with_zeros(paths, is_positive)
        warn_of_extreme_paths(paths, frame.index[frame.future])
        return paths

    def _components_of(self, draws: SeriesDraws) -> Iterator[tuple[str, Array]]:
        chance = self._chance_above_zero(draws)
        common = {name: values for name, values in draws.common_parts.items() if name != NOISE}
        return answers.components_in_data_units(_size_composition(draws), draws.own, chance, common)

    def _chance_above_zero(self, draws: SeriesDraws) -> Array | None:
        """The chance of a positive value over (draw, row), or None if no series models its zeros.

        If only other series do, the chance is one, so that all series have the same components.
        """
        zeros = self._zeros_of(draws.series)
        if zeros is None:
            any_has_zeros = any(posterior is not None for posterior in self.zeros)
            return np.ones(1) if any_has_zeros else None
        occurrence, variables = zeros
        # The model of the zeros may have more stored draws than the panel, and is thinned to match.
        count = len(draws.own["intercept"])
        chosen = np.linspace(0, self.sampling.total - 1, count).astype(int)
        return occurrence.fitted({name: values[chosen] for name, values in variables.items()})

    def _events_of(self, draws: SeriesDraws, prob: float) -> pd.DataFrame:
        events = draws.composition.mean.find(EventsComponent)
        assert events is not None
        common_sizes = draws.common.event_sizes(draws.series, events.kinds)
        return answers.events_in_data_units(
            _size_composition(draws), draws.variables, prob, common_sizes
        )

    def _checks_of(self, draws: SeriesDraws) -> list[Check]:
        sweeper = ForecastSweeper(_size_composition(draws))
        return check_one_step(sweeper, draws.variables, self.periods, self.sampling.rng("checks"))


def _size_composition(draws: SeriesDraws) -> SizeComposition:
    """A series' composition, with the type that it has in a forecaster's panel."""
    assert isinstance(draws.composition, SizeComposition)
    return draws.composition


def _model_of(panel: Panel, y: Series) -> Any:
    """The ``pm.Model`` of a panel, with the forecaster's likelihood."""
    from bayeswave.additive.panel.model import panel_model
    from bayeswave.forecasting.model import observe_sizes

    return panel_model(panel, y, observe_sizes)


def _require_additive(estimator: ForecastSettings) -> None:
    """Refuse the model of intermittent counts, which is not built from additive terms."""
    if estimator.family == "counts":
        raise InputError(
            "family='counts' takes one series. Use family='auto' to pool several, or bw.fit_many "
            "to fit them apart."
        )


def build_panel(estimator: ForecastSettings, y: Series, x: tuple[Series, ...]) -> Any:
    """The unsampled ``pm.Model`` of the series' values other than zeros."""
    require_unedited(estimator)
    _require_additive(estimator)
    presets, sharing = panel_presets(estimator, y, x)
    return _model_of(_panel_of(estimator, presets, sharing, y, x), y)


def fit_panel(
    estimator: ForecastSettings, y: Series, x: tuple[Series, ...], sampling: Sampling
) -> ForecastPanelFit:
    """Sample the sizes of all series jointly, and then each series' model of its zeros."""
    _require_additive(estimator)
    presets, sharing = panel_presets(estimator, y, x)
    panel = _panel_of(estimator, presets, sharing, y, x)
    stored = min(max(sampling.draws // _PATHS_PER_DRAW, _LEAST_STORED), sampling.draws)
    run = run_chains(panel, ForecastSweeper, sampling, stored, partial(_diagnose, panel, sampling))

    convergence = list(run.convergence.by_series)
    zeros: list[xr.Dataset | None] = [None] * len(presets)
    without_bar = replace(sampling, progress=False)
    for series, preset in enumerate(presets):
        occurrence = occurrence_composition(
            preset, single_series(y, series), covariates_of(x, series)
        )
        if occurrence is not None:
            zeros_run = sample_occurrence(occurrence, without_bar, f"zeros {series}")
            zeros[series] = zeros_run.posterior
            convergence[series] = convergence[series] | zeros_run.convergence

    fit = ForecastPanelFit(
        estimator=estimator,
        sampling=run.sampling,
        y=y,
        x=x,
        presets=presets,
        sharing=sharing,
        posterior=run.draws.own,
        common=run.draws.common,
        zeros=tuple(zeros),
        convergence=[*convergence, run.convergence.common],
    )
    vars(fit)["_panel"] = panel  # fills the cache, so that the model is not set up again
    return with_warnings(fit)


def _diagnose(panel: Panel, sampling: Sampling, draws: PanelDraws) -> PanelConvergence:
    """The convergence of simulated paths at a few steps ahead: each series', and their total."""
    chosen = stored_draw_numbers(sampling, draws.common.sizes["draw"])
    by_series = DrawsBySeries(panel, draws, chosen)
    futures = [monitored_future(composition) for composition in panel.compositions]
    # The common part is simulated once, so every series must look as far ahead as any does.
    longest = max((frame for frame, _ in futures), key=lambda frame: frame.horizon)
    rng = np.random.default_rng(0)
    common = CommonParts(panel, by_series.common_draws, Future(longest, rng))

    convergence = []
    total = np.zeros(1)
    for series, (frame, steps) in enumerate(futures):
        if frame.horizon < longest.horizon:
            frame, _ = monitored_future(panel.compositions[series], longest.horizon)
        series_draws = by_series.on_frame(series, frame, common)
        paths = series_draws.simulate(rng)[:, steps].reshape(*sampling.shape, -1)
        composition = _size_composition(series_draws)
        in_own_units = tolerance(composition) * composition.power_scale.unit
        convergence.append(measure_convergence({"forecast": paths}, in_own_units))
        total = total + paths
    return PanelConvergence(convergence, measure_convergence({"forecast of the total": total}))
