"""The PyMC model of several series, and the draws of its variables."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.additive.kernel import AdditiveKernel
from bayeswave.additive.model import declare_terms, observe
from bayeswave.additive.panel.factors import AGREEMENT, Factors
from bayeswave.additive.panel.jumps import Jumps
from bayeswave.additive.panel.members import Members
from bayeswave.additive.panel.pooling import SHARE
from bayeswave.additive.panel.structure import LOADING_FREEDOM, LOADING_SD, SHARED, Panel
from bayeswave.blocks.autoregression import autoregress
from bayeswave.blocks.models import new_model
from bayeswave.blocks.predictors import TENSORS, Declaration
from bayeswave.blocks.sums import values_of
from bayeswave.blocks.term_values import DeclaredTerms, table_of
from bayeswave.core.stack import pm, pt
from bayeswave.terms.alias import Alias
from bayeswave.time.series import Series


def _coords(panel: Panel, y: Series) -> dict[str, Any]:
    factors, labels = panel.factors, np.array(panel.factors.labels)
    coords = panel.compositions[0].coords | {SHARED + k: v for k, v in panel.shared.coords.items()}
    coords |= {"channel": list(y.channels), "row": np.arange(panel.rows), "factor": labels}
    coords |= {"first_factor": labels[factors.is_first]}
    coords |= {} if factors.jumps is None else {"jump_kind": factors.jumps.timing.kinds}
    return coords | {"pooled": panel.pooling.labels, "effect": panel.effects.labels}


def panel_model(panel: Panel, y: Series, observer: Callable[..., None] = observe) -> Any:
    """Each series is the submodel `series0`, `series1` and so on, with its `predictor` and `y`."""
    with new_model(_coords(panel, y), {}) as model:
        share = pm.Beta("pooled_share", **vars(SHARE), dims="pooled")
        shift = pm.Normal("pooled_shift", 0, pt.sqrt(share), dims="pooled")
        offsets = _factors(panel.factors) + panel.sizes[:, None] * _shared(panel)
        effects = pm.Normal("mean_effect", dims="effect") if panel.effects.labels else None

        for series, composition in enumerate(panel.compositions):
            pooled = {}
            for name in panel.pooling.priors[series]:
                place = panel.pooling.places[name][slice(None) if name in composition.dims else 0]
                pooled[name] = shift[place], share[place]
            with pm.Model(f"series{series}"):
                variables, values = declare_terms(composition, pooled=pooled)
                total = pt.add(offsets[series], *(values[k] for k in composition.component_names()))
                if effects is not None:
                    total += (
                        panel.sizes[series] * effects @ panel.effects.columns(composition.frame)
                    )
                predictor, seen = pm.Deterministic("predictor", total, dims="row"), composition.seen
                volatility = composition.volatility(values, TENSORS)
                volatility = volatility[seen] if volatility.ndim else volatility
                observer(composition, variables, predictor[seen], volatility, None)
    return model


def _shared(panel: Panel) -> Any:
    """The shared terms times each series' loading, over (series, row)."""
    predictor, frame = panel.shared, panel.shared.frame
    if not predictor.components:
        return 0.0
    declaration = Declaration(lambda name: Alias(SHARED + name), predictor.coords)
    declaration.add_predictor(predictor)
    terms, where = (
        DeclaredTerms(predictor, declaration.aliases),
        (np.arange(frame.rows), table_of(frame)),
    )
    values = values_of(terms, predictor.component_names(), declaration.variables, 0.0, *where)
    total = pm.Deterministic("shared", pt.add(*values.values()), dims="row")
    if not panel.sharing.learns_loadings:
        return total[None]
    sd = pm.LogNormal("loading_sd", **vars(LOADING_SD))
    return pm.StudentT("loading", LOADING_FREEDOM, mu=1, sigma=sd, dims="channel")[:, None] * total


def _factors(factors: Factors) -> Any:
    """What the factors add, over (series, row)."""
    scale = pm.LogNormal("factor_scale", **vars(factors.scale_prior), dims="factor")
    agreement = pm.Beta("factor_agreement", **vars(AGREEMENT), dims="first_factor")
    mean, variance = factors.loading_prior(agreement)
    loadings = pm.Normal("factor_loading", mean, variance**0.5, dims=("channel", "factor"))
    sds = scale[:, None]
    if factors.jumps is not None:
        sds = factors.jumps.shock_sds(scale, _jumps(factors.jumps))
    shocks = pm.Normal("factor_shocks", 0, sds, dims=("factor", "row"))
    paths = pt.stack([autoregress(lags, shocks[k]) for k, lags in enumerate(factors.lags)])
    return (factors.units * loadings) @ paths


def _jumps(jumps: Jumps) -> dict[str, Any]:
    """The variables that say where the factors jump, and how far."""
    timing = jumps.timing
    rate = pm.Beta("jump_rate", **vars(timing.priors[timing.rate]), dims="jump_kind")

    def add_disturbances(kind: Any, name: str, dims: Any, **law: Any) -> Any:
        return kind("jump_disturbed", **law, dims="row")

    chance = timing.declare_chance(pm, {timing.rate: rate}, add_disturbances) * jumps.possible
    return {
        "jump_included": pm.Bernoulli("jump_included", chance, dims=("jump_kind", "row")),
        "jump_scale": pm.LogNormal("jump_scale", **vars(jumps.scale_prior), dims="factor"),
    }


def draws_of_model(
    members: Members, y: Series, shape: tuple[int, ...], rng: np.random.Generator
) -> xr.Dataset:
    """The free variables of `panel_model`, from pooled draws of so many chains and draws."""
    panel, draws = members.panel, dict(members.draws)
    dims: dict[str, tuple[str, ...]] = panel.dims | {"factor_shocks": ("factor", "row")}
    draws["factor_shocks"] = panel.factors.shocks(draws.pop("factor_path"))
    for component in panel.shared.components:
        for name, (own_dims, values) in component.hidden(members[0].common.shared, rng).items():
            draws[SHARED + name], dims[SHARED + name] = values, tuple(SHARED + d for d in own_dims)
            if name.endswith("_slab"):
                del draws[SHARED + name.removesuffix("slab") + "effect"]
    for series, composition in enumerate(panel.compositions):
        kernel = AdditiveKernel(composition)
        for name, values in kernel.with_factors(members.own(series), rng).items():
            draws[f"series{series}::{name}"], dims[f"series{series}::{name}"] = (
                values,
                kernel.dims[name],
            )
    return _labelled(draws, dims, shape, _coords(panel, y))


def _labelled(
    draws: Mapping[str, Any],
    dims: Mapping[str, Any],
    shape: tuple[int, ...],
    coords: dict[str, Any],
) -> xr.Dataset:
    found = xr.Dataset(
        {
            name: (("chain", "draw", *dims[name]), values.reshape(*shape, *values.shape[1:]))
            for name, values in draws.items()
            if values.size
        }
    )
    coords = coords | {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    return found.assign_coords({dim: coords[str(dim)] for dim in found.dims})
