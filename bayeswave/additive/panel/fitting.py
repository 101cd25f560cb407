"""The `fit` and the `build` of an `AdditiveModel`, for a table of several series."""

from dataclasses import replace
from functools import partial
from typing import Any

from bayeswave.additive.chains import monitored_rows, tolerance
from bayeswave.additive.panel.additive_fit import AdditivePanelFit
from bayeswave.additive.panel.additive_specification import panel_of, specify_panel
from bayeswave.additive.panel.chains import (
    PanelConvergence,
    PanelDraws,
    affordable_draws,
    run_chains,
)
from bayeswave.additive.panel.posterior import require_unedited
from bayeswave.additive.panel.series_draws import DrawsBySeries
from bayeswave.additive.panel.structure import Panel
from bayeswave.additive.settings import AdditiveSettings
from bayeswave.additive.sweep import Sweeper
from bayeswave.core.sampling import Sampling
from bayeswave.core.typing import Array
from bayeswave.inference.diagnostics import measure_convergence
from bayeswave.inference.fit import with_warnings
from bayeswave.time.series import Series


def build_panel(settings: AdditiveSettings, y: Series, x: tuple[Series, ...]) -> Any:
    """The unsampled ``pm.Model`` of these series."""
    from bayeswave.additive.panel.model import panel_model

    require_unedited(settings)
    specifications, sharing = specify_panel(settings, y, x)
    return panel_model(panel_of(specifications, sharing, y, x), y)


def fit_panel(
    settings: AdditiveSettings,
    y: Series,
    x: tuple[Series, ...],
    sampling: Sampling,
    may_keep_fewer: bool,
) -> AdditivePanelFit:
    """Sample the posterior, and warn of any failed checks.

    With `may_keep_fewer`, a large panel gets fewer draws than `sampling` asks for, to save memory.
    """
    specifications, sharing = specify_panel(settings, y, x)
    panel = panel_of(specifications, sharing, y, x)
    if may_keep_fewer:
        sampling = replace(sampling, draws=affordable_draws(panel, sampling.draws, sampling.chains))
    run = run_chains(panel, Sweeper, sampling, sampling.draws, partial(_diagnose, panel))
    fit = AdditivePanelFit(
        estimator=settings,
        sampling=run.sampling,
        y=y,
        x=x,
        specifications=specifications,
        sharing=sharing,
        posterior=run.draws.own,
        common=run.draws.common,
        convergence=[*run.convergence.by_series, run.convergence.common],
    )
    vars(fit)["_panel"] = panel  # fills the cache, so that the model is not set up again
    return with_warnings(fit)


def _diagnose(panel: Panel, draws: PanelDraws) -> PanelConvergence:
    """The convergence of each series' components and noise sd, and of the shared terms.

    Those are measured at some evenly spaced rows. A component includes what the common part adds to
    it, since the data identify that sum far better than its parts.
    """
    by_series = DrawsBySeries(panel, draws)
    rows = monitored_rows(panel.rows)
    shape = draws.common.sizes["chain"], draws.common.sizes["draw"], -1

    def by_chain(quantities: dict[str, Array]) -> dict[str, Array]:
        return {name: values.reshape(shape) for name, values in quantities.items()}

    convergence = []
    for series, composition in enumerate(panel.compositions):
        series_draws = by_series[series]
        quantities = {
            name: series_draws.component(name)[:, rows] for name in panel.component_names()
        }
        if composition.has_noise:
            sd = series_draws.noise_sd()
            quantities["noise"] = sd if sd.shape[1] == 1 else sd[:, rows]
        convergence.append(measure_convergence(by_chain(quantities), tolerance(composition)))

    shared = {name: values[:, rows] for name, values in by_series.common.shared_values.items()}
    shared_tolerance = tolerance(panel.compositions[0]) / panel.sizes[0]  # for a size of one
    return PanelConvergence(convergence, measure_convergence(by_chain(shared), shared_tolerance))
