"""The ``pm.Model`` of several series, and the sampler's draws as that model's variables.

The package's docstring gives the model as a formula.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.additive.composition import Composition
from bayeswave.additive.kernel import AdditiveKernel
from bayeswave.additive.model import declare_terms, observe
from bayeswave.additive.panel.factors import AGREEMENT, Factors
from bayeswave.additive.panel.jumps import Jumps
from bayeswave.additive.panel.pooling import SHARE, Pooling
from bayeswave.additive.panel.series_draws import DrawsBySeries
from bayeswave.additive.panel.structure import LOADING_FREEDOM, LOADING_SD, SHARED, Panel
from bayeswave.blocks.autoregression import autoregress
from bayeswave.blocks.models import new_model
from bayeswave.blocks.predictors import TENSORS, Declaration
from bayeswave.blocks.sums import component_tensors
from bayeswave.blocks.term_values import DeclaredTerms, covariate_table
from bayeswave.core.stack import pm, pt
from bayeswave.terms.alias import Alias
from bayeswave.time.series import Series


def panel_model(panel: Panel, y: Series, add_likelihood: Callable[..., None] = observe) -> Any:
    """The ``pm.Model`` of a panel.

    The series are the submodels `series0`, `series1` and so on, each with its `predictor` and its
    `y`. `add_likelihood` declares that `y`, and takes the arguments of `additive.model.observe`.
    """
    with new_model(_coords(panel, y), {}) as model:
        share = pm.Beta("pooled_share", **vars(SHARE), dims="pooled")
        shift = pm.Normal("pooled_shift", 0, pt.sqrt(share), dims="pooled")
        offsets = _declare_factors(panel.factors) + panel.sizes[:, None] * _declare_shared(panel)
        effects = pm.Normal("mean_effect", dims="effect") if panel.effects.labels else None

        for series, composition in enumerate(panel.compositions):
            pooled = _shifts_and_shares(panel.pooling, series, composition, shift, share)
            with pm.Model(f"series{series}"):
                variables, values = declare_terms(composition, pooled=pooled)
                own_terms = [values[name] for name in composition.component_names()]
                total = pt.add(offsets[series], *own_terms)
                if effects is not None:
                    columns = panel.effects.columns(composition.frame)
                    total += panel.sizes[series] * effects @ columns
                predictor = pm.Deterministic("predictor", total, dims="row")

                volatility = composition.volatility(values, TENSORS)
                if volatility.ndim:
                    volatility = volatility[composition.observed_rows]
                add_likelihood(
                    composition, variables, predictor[composition.observed_rows], volatility, None
                )
    return model


def _coords(panel: Panel, y: Series) -> dict[str, Any]:
    """The labels of all the model's dimensions."""
    factors = panel.factors
    factor_labels = np.array(factors.labels)
    coords = dict(panel.compositions[0].coords)
    coords |= {SHARED + dim: labels for dim, labels in panel.shared.coords.items()}
    coords["channel"] = list(y.channels)
    coords["row"] = np.arange(panel.rows)
    coords["factor"] = factor_labels
    coords["first_factor"] = factor_labels[factors.is_first]
    if factors.jumps is not None:
        coords["jump_kind"] = factors.jumps.timing.kinds
    coords["pooled"] = panel.pooling.labels
    coords["effect"] = panel.effects.labels
    return coords


def _shifts_and_shares(
    pooling: Pooling, series: int, composition: Composition, shift: Any, share: Any
) -> dict[str, tuple[Any, Any]]:
    """For each pooled variable of a series, its entries of the tensors `shift` and `share`."""
    pooled = {}
    for name in pooling.priors[series]:
        positions = pooling.positions[name]
        if name not in composition.dims:  # a scalar variable
            positions = positions[0]
        pooled[name] = shift[positions], share[positions]
    return pooled


def _declare_shared(panel: Panel) -> Any:
    """Declare the shared terms, and return their sum times each loading, over (series, row).

    If all loadings are one, the first axis has length one. Without shared terms the result is 0.0.
    """
    predictor = panel.shared
    if not predictor.components:
        return 0.0
    declaration = Declaration(lambda name: Alias(SHARED + name), predictor.coords)
    declaration.add_predictor(predictor)
    terms = DeclaredTerms(predictor, declaration.aliases)
    rows = np.arange(predictor.frame.rows)
    covariates = covariate_table(predictor.frame)
    names = predictor.component_names()
    values = component_tensors(terms, names, declaration.variables, 0.0, rows, covariates)
    total = pm.Deterministic("shared", pt.add(*values.values()), dims="row")
    if not panel.sharing.learns_loadings:
        return total[None]
    sd = pm.LogNormal("loading_sd", **vars(LOADING_SD))
    loading = pm.StudentT("loading", LOADING_FREEDOM, mu=1, sigma=sd, dims="channel")
    return loading[:, None] * total


def _declare_factors(factors: Factors) -> Any:
    """Declare the factors, and return what they add to the predictors, over (series, row)."""
    scale = pm.LogNormal("factor_scale", **vars(factors.scale_prior), dims="factor")
    agreement = pm.Beta("factor_agreement", **vars(AGREEMENT), dims="first_factor")
    mean, variance = factors.loading_prior(agreement)
    loadings = pm.Normal("factor_loading", mean, variance**0.5, dims=("channel", "factor"))
    sds = scale[:, None]
    if factors.jumps is not None:
        sds = factors.jumps.shock_sds(scale, _declare_jumps(factors.jumps))
    shocks = pm.Normal("factor_shocks", 0, sds, dims=("factor", "row"))
    paths = pt.stack([autoregress(lags, shocks[k]) for k, lags in enumerate(factors.lags)])
    return (factors.units * loadings) @ paths


def _declare_jumps(jumps: Jumps) -> dict[str, Any]:
    """Declare the jumps, and return the variables that say where they are and how large."""
    timing = jumps.timing
    rate = pm.Beta("jump_rate", **vars(timing.priors[timing.rate]), dims="jump_kind")

    def add_disturbances(distribution: Any, name: str, dims: Any, **parameters: Any) -> Any:
        """Declare the disturbances under the panel's name and dimension, in place of the term's."""
        return distribution("jump_disturbed", **parameters, dims="row")

    chance = timing.declare_probability(pm, {timing.rate: rate}, add_disturbances) * jumps.possible
    return {
        "jump_included": pm.Bernoulli("jump_included", chance, dims=("jump_kind", "row")),
        "jump_scale": pm.LogNormal("jump_scale", **vars(jumps.scale_prior), dims="factor"),
    }


def draws_of_model(
    by_series: DrawsBySeries, y: Series, shape: tuple[int, ...], rng: np.random.Generator
) -> xr.Dataset:
    """The sampler's draws as the free variables of `panel_model`, over (chain, draw, ...).

    `shape` gives the numbers of chains and of draws in each. The model has the factors' shocks
    where the sampler has their paths. It also splits each sparse coefficient into an indicator and
    a slab, and `rng` draws the slabs of the excluded coefficients from their prior.
    """
    panel = by_series.panel
    draws = dict(by_series.common_draws)
    dims = panel.dims | {"factor_shocks": ("factor", "row")}
    draws["factor_shocks"] = panel.factors.shocks(draws.pop("factor_path"))

    for component in panel.shared.components:
        hidden = component.omitted_variables(by_series.common.shared_variables, rng)
        for name, (variable_dims, values) in hidden.items():
            draws[SHARED + name] = values
            dims[SHARED + name] = tuple(SHARED + dim for dim in variable_dims)
            if name.endswith("_slab"):
                del draws[SHARED + name.removesuffix("slab") + "effect"]

    for series, composition in enumerate(panel.compositions):
        kernel = AdditiveKernel(composition)
        for name, values in kernel.to_model_variables(by_series.own_draws(series), rng).items():
            draws[f"series{series}::{name}"] = values
            dims[f"series{series}::{name}"] = kernel.dims[name]
    return _labelled(draws, dims, shape, _coords(panel, y))


def _labelled(
    draws: Mapping[str, Any],
    dims: Mapping[str, Any],
    shape: tuple[int, ...],
    coords: dict[str, Any],
) -> xr.Dataset:
    """Split draws over (draw, ...) into chains and label them, leaving out empty variables."""
    dataset = xr.Dataset(
        {
            name: (("chain", "draw", *dims[name]), values.reshape(*shape, *values.shape[1:]))
            for name, values in draws.items()
            if values.size
        }
    )
    coords = coords | {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    return dataset.assign_coords({dim: coords[str(dim)] for dim in dataset.dims})
