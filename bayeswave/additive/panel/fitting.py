"""Settling and sampling an `AdditiveModel` of several series."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayeswave.additive.chains import tolerance, watched_rows
from bayeswave.additive.panel import chains
from bayeswave.additive.panel.additive_fit import AdditivePanelFit, panel_of
from bayeswave.additive.panel.members import Members
from bayeswave.additive.panel.posterior import covariates_of, require_unedited
from bayeswave.additive.panel.sharing import Sharing, alike, drawn_together, sizes_of
from bayeswave.additive.panel.structure import Panel
from bayeswave.additive.panel.tables import for_each, one_of
from bayeswave.additive.settings import AdditiveSettings, named_terms
from bayeswave.additive.specification import Specification
from bayeswave.additive.sweep import Sweeper
from bayeswave.core.errors import InputError
from bayeswave.core.priors import numbers_in
from bayeswave.core.sampling import Sampling
from bayeswave.core.typing import Array
from bayeswave.families import FAMILIES
from bayeswave.inference.diagnostics import measure
from bayeswave.inference.fit import with_warnings
from bayeswave.terms.pooling import lacking_a_mean
from bayeswave.terms.season import WHOLE_MONTH
from bayeswave.time.series import Series


def settled(
    settings: AdditiveSettings, y: Series, x: tuple[Series, ...]
) -> tuple[tuple[Specification, ...], Sharing]:
    """Each series' own part of the model, and the common part."""
    chains.require_room_for(len(y), len(y.channels))
    if shared_scale := named_terms(settings)[1]._own_and_shared()[1]:
        raise InputError(
            f"scale holds {shared_scale!r}, but each series' noise has a size of its own. Leave "
            "out shared=True there."
        )
    each = for_each(
        y.channels, lambda k: Specification.of(settings, one_of(y, k), covariates_of(x, k))
    )
    is_plain = FAMILIES[settings.family].LINK == "identity" and not settings.log
    magnitudes = np.ones(len(each))
    if is_plain:
        magnitudes = np.maximum(np.sqrt(np.nanmean(y.values**2, axis=0)), _unit(each, "spread"))
    given, counts = numbers_in(settings.priors), np.sum(~np.isnan(y.values), axis=0)
    for key in (key for key in ("spread", "step") if key not in given):
        units = drawn_together(_unit(each, key), magnitudes, counts).tolist()
        each = [replace(s, numbers=s.numbers | {key: u}) for s, u in zip(each, units, strict=True)]
    sizes = sizes_of(magnitudes, _unit(each, "spread")) if is_plain else None
    whole = alike(each, sizes)
    own_terms, shared = whole[0].terms._own_and_shared()
    # Without the seasons' mean among the shared terms, a factor would pass for it.
    terms = own_terms, lacking_a_mean(own_terms, shared) + shared
    own = tuple(replace(one, terms=own_terms) for one in whole)
    return own, Sharing.of(terms, WHOLE_MONTH | given, own, sizes, len(x) > 1)


def _unit(specifications: list[Specification], key: str) -> Array:
    return np.array([own.numbers[key] for own in specifications])


def build_panel(settings: AdditiveSettings, y: Series, x: tuple[Series, ...]) -> Any:
    """The unsampled ``pm.Model``."""
    from bayeswave.additive.panel.model import panel_model

    require_unedited(settings)
    return panel_model(panel_of(*settled(settings, y, x), y, x), y)


def fit_panel(
    settings: AdditiveSettings,
    y: Series,
    x: tuple[Series, ...],
    sampling: Sampling,
    may_keep_fewer: bool,
) -> AdditivePanelFit:
    """Sample the model, and check the result."""
    specifications, sharing = settled(settings, y, x)
    panel = panel_of(specifications, sharing, y, x)
    if may_keep_fewer:
        draws = chains.affordable_draws(panel, sampling.draws, sampling.chains)
        sampling = replace(sampling, draws=draws)
    (own, common), sampling, (each, of_all) = chains.run_chains(
        panel, Sweeper, sampling, sampling.draws, lambda draws: _judge(panel, draws)
    )
    fit = AdditivePanelFit(
        estimator=settings, sampling=sampling, y=y, x=x, specifications=specifications,
        sharing=sharing, posterior=own, common=common, convergence=[*each, of_all],
    )  # fmt: skip
    vars(fit)["_panel"] = panel
    return with_warnings(fit)


def _judge(panel: Panel, draws: chains.PanelDraws) -> chains.Judgement:
    """Each series is judged on its components at some rows, and on its noise."""
    members, rows = Members(panel, draws), watched_rows(panel.rows)
    shape, each = (*draws.common["factor_scale"].shape[:2], -1), []
    for series, composition in enumerate(panel.compositions):
        member = members[series]
        found = {name: member.component(name)[:, rows] for name in panel.component_names()}
        if composition.has_noise:
            sd = member.noise_sd()
            found["noise"] = sd if sd.shape[1] == 1 else sd[:, rows]
        each.append(
            measure({k: v.reshape(shape) for k, v in found.items()}, tolerance(composition))
        )
    shared = {k: v[:, rows].reshape(shape) for k, v in members[0].common.values.items()}
    return chains.Judgement(
        each, measure(shared, tolerance(panel.compositions[0]) / panel.sizes[0])
    )
