"""Step methods that are told their likelihood, and check it against the model.

They spare the compiled gradient that the step chosen by a plain ``pm.sample()`` needs.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayeswave.blocks.kernel_step import KernelStep
from bayeswave.core.checks import check_choice, check_number
from bayeswave.core.errors import InputError
from bayeswave.core.stack import UNCOMPILED, pm, present_shape
from bayeswave.core.typing import Array, State
from bayeswave.samplers.families import BERNOULLI, FAMILIES, GAMMA, NORMAL, eta_terms
from bayeswave.samplers.gaussian_sweep import Point
from bayeswave.samplers.selection import Selector, moment_precision
from bayeswave.terms.sampler import Sampler
from bayeswave.terms.tuning import Phase, Tuning, tuning_phases

_PILOT_SWEEPS = 50
_STATED_FAMILIES = ("gamma", "normal", "bernoulli")
# The two likelihoods are compared at so many random points, this far from the model's start.
_POINTS, _JITTER = 3, 0.2


class _StatedStep(KernelStep):
    """A kernel with a ``log_likelihood(state)`` that must change as the model's density does."""

    def verify(self, model: Any) -> "_StatedStep":
        """Check now, and again at any step before which the model's factors or data changed."""
        self._model, self._factors = model.root, 0
        self._data: list[Array] = []
        self._verify()
        return self

    def step(self, point: Mapping[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        self._verify()
        return super().step(point)

    def _verify(self) -> None:
        model = self._model
        factors = len(model.observed_RVs) + len(model.potentials)
        # pm.set_data puts a new array in place of the old one.
        data = [v.get_value(borrow=True) for v in model.data_vars]
        same_data = list(map(id, data)) == list(map(id, self._data))
        if factors == 0 or (factors == self._factors and same_data):
            return
        try:
            self._compare_with(model)
        except ValueError as error:  # other data of another length do not even broadcast
            if self._factors == 0 or same_data:
                raise
            raise InputError(
                "The model's data have changed, and this step still holds those that were stated "
                "to it. Make the step again with the new data; or leave it out, and pm.sample() "
                "reads the likelihood from the model."
            ) from error
        self._factors, self._data = factors, data

    def _compare_with(self, model: Any) -> None:
        own = {model.values_to_rvs[value] for value in self.vars}
        rest = model.logp([v for v in (*model.basic_RVs, *model.potentials) if v not in own])
        options = {"inputs": model.value_vars, "on_unused_input": "ignore", "mode": UNCOMPILED}
        density, rng = model.compile_fn(rest, **options), np.random.default_rng(0)
        start = model.initial_point(0)
        for _ in range(_POINTS):
            one = _jittered(start, model.continuous_value_vars, rng)
            other = _jittered(one, self.vars, rng)
            actual = float(density(other) - density(one))
            stated = [self.kernel.log_likelihood(self._state(point)) for point in (one, other)]
            tolerance = 1e-6 + 1e-9 * np.abs(stated).max()  # rounding, in sums of many rows
            if not np.isclose(stated[1] - stated[0], actual, 1e-5, tolerance):
                raise InputError(
                    "The likelihood stated to this step disagrees with the model's: a move that "
                    f"changes it by {stated[1] - stated[0]:.6g} changes the model's by "
                    f"{actual:.6g}. Check the data, the offset and the noise; or leave out the "
                    "step, and pm.sample() reads the likelihood from the model."
                )


def _lacks(model: Any, variable: str) -> bool:
    return model.name_for(variable) not in model.named_vars


def _jittered(point: State, values: list[Any], rng: np.random.Generator) -> State:
    """The point with these variables moved a little. Those that are whole are indicators."""
    moved = dict(point)
    for value in values:
        now = point[value.name]
        if value.dtype.startswith("float"):
            new = now + _JITTER * rng.standard_normal(now.shape)
        else:
            new = rng.random(now.shape) < 0.5
        moved[value.name] = np.asarray(new, value.dtype)
    return moved


def selection_step(
    name: str,
    design: Any,
    observed: Any,
    *,
    family: str = "normal",
    offset: Any = 0.0,
    dispersion: Any = 1.0,
    weight: float = 1.0,
) -> KernelStep:
    """The informed step method for a `spike_and_slab` block, to pass to ``pm.sample(step=...)``.

    A plain ``pm.sample()`` needs no step. For this one the effect must enter the model only through
    the linear predictor ``offset + design @ effect`` of `observed`.

    Parameters
    ----------
    name
        The name given to `spike_and_slab`.
    design
        An array of (row, coefficient). Centred columns mix best beside an intercept.
    observed
        The values of the response.
    family
        ``"gamma"`` (log link), ``"normal"`` or ``"bernoulli"`` (logit link).
    offset
        The rest of the linear predictor: any expression in the model's other variables.
    dispersion
        The Gamma's shape or the normal's sigma: a number or a scalar expression.
    weight
        The power to which the model raises the likelihood.

    Returns
    -------
    KernelStep
        It moves the block, and PyMC gives the other variables to NUTS.

    Raises
    ------
    InputError
        If what is stated here disagrees with the model.
    """
    check_choice("family", family, _STATED_FAMILIES)
    check_number("weight", weight, above=0)
    model, code = pm.modelcontext(None), FAMILIES[family]
    if _lacks(model, f"{name}_slab"):
        raise InputError(f"The model has no spike_and_slab block named {name!r}. Add it first.")
    included, slab = model[f"{name}_included"], model[f"{name}_slab"]
    y, columns = np.array(observed, dtype=float), np.array(np.transpose(design), float, order="C")
    if y.ndim != 1 or columns.shape != (*present_shape(slab), len(y)):
        raise InputError(
            "design must have a row for each observed value and a column for each coefficient."
        )
    if not (np.isfinite(y).all() and np.isfinite(columns).all()) or (
        code == GAMMA and y.min() <= 0
    ):
        raise InputError("design and observed must be finite, and a Gamma's values positive.")
    given = {
        "inclusion": included.owner.op.dist_params(included.owner)[0],
        "sd": slab.owner.op.dist_params(slab.owner)[1],
        "offset": offset,
        "dispersion": dispersion,
    }
    kernel = _SelectionKernel(_pilot(code, y, columns, weight))
    step = _StatedStep([included, slab], kernel=kernel, keys=["included", "slab"], given=given)
    return step.verify(model)


def _pilot(family: int, y: Array, columns: Array, weight: float) -> Selector:
    """A selector anchored at a rough fit with an intercept, as the real offset is not yet known."""
    mean = np.clip(y.mean(), 0.01, 0.99) if family == BERNOULLI else y.mean()
    centre = (
        mean if family == NORMAL else np.log(mean / (1 - mean) if family == BERNOULLI else mean)
    )
    anchor, censored = np.full(len(y), centre), np.zeros(len(y), dtype=bool)
    sizes = np.where(columns.any(axis=1), np.sqrt(np.mean(columns**2, axis=1)), 1.0)
    sd = (y.std() if family == NORMAL else 1.0) / np.r_[0.1, sizes]
    inclusion = np.r_[1.0, np.full(len(columns), min(0.5, 5 / len(columns)))]
    precision = moment_precision(family, y, anchor)
    wider = np.vstack([np.ones(len(y)), columns])
    rough = Selector.around(family, y, censored, wider, inclusion, anchor, precision, weight)
    rough, precision, _ = rough.settled(sd, precision, float(centre))
    anchor = rough.data.anchor
    return Selector.around(family, y, censored, columns, inclusion[1:], anchor, precision, weight)


@dataclass(frozen=True, eq=False)
class _SelectionKernel:
    selector: Selector

    def log_likelihood(self, state: State) -> float:
        data = self.selector.data
        eta = state["offset"] + (state["included"] * state["slab"]) @ data.columns
        value = eta_terms(data.family, data.y, data.censored, eta, self._precision(state))
        return self.selector.weight * value

    def _precision(self, state: State) -> float:
        dispersion = float(state["dispersion"])
        return {GAMMA: dispersion, NORMAL: dispersion**-2, BERNOULLI: 1.0}[
            self.selector.data.family
        ]

    def step(self, state: State, rng: np.random.Generator) -> None:
        y, slab, precision = self.selector.data.y, state["slab"], self._precision(state)
        inclusion, sd = (state[key] + np.zeros(len(slab)) for key in ("inclusion", "sd"))
        included = (state["included"] != 0) | (inclusion == 1)
        selector = replace(self.selector, inclusion=inclusion)
        selector.step(included, slab, sd, precision, rng, state["offset"] + np.zeros(len(y)))
        state["included"] = included
        state["slab"] = np.where(included, slab, sd * rng.standard_normal(len(slab)))


def wavelet_function_step(
    name: str, observed: Any, *, sigma: Any, regressor: Any = 1.0, offset: Any = 0.0
) -> KernelStep:
    """The step method for a `wavelet_function` that enters a normal likelihood.

    A plain ``pm.sample()`` needs no step. For this one the model must be
    ``observed ~ Normal(offset + regressor * function, sigma)``.

    Parameters
    ----------
    name
        The name given to `wavelet_function`.
    observed
        The values of the response. NaN marks rows left out.
    sigma, regressor, offset
        Each a number, a vector or an expression in the model's other variables.

    Returns
    -------
    KernelStep
        It moves the block, and PyMC gives the other variables to NUTS.

    Raises
    ------
    InputError
        If what is stated here disagrees with the model.
    """
    model = pm.modelcontext(None)
    if _lacks(model, f"{name}_slab") or not hasattr(model[name].tag, "wavelet_prior"):
        raise InputError(
            f"The model has no spike-and-slab wavelet_function named {name!r} with a constant, a "
            "number for its scale, even rows and no groups. Leave out the step."
        )
    (predictor, aliases), y = model[name].tag.wavelet_prior, np.array(observed, dtype=float)
    if y.shape != (rows := predictor.frame.rows,):
        raise InputError(f"observed has the shape {y.shape}, but {name} has {rows} rows.")
    free = {key: model.root[alias.name] for key, alias in aliases.items()}
    free = {key: variable for key, variable in free.items() if variable in model.root.free_RVs}
    return _StatedStep(
        list(free.values()),
        kernel=_FunctionKernel(Sampler(predictor), y),
        keys=list(free),
        given={"sigma": sigma, "regressor": regressor, "offset": offset},
    ).verify(model)


@dataclass(eq=False)
class _FunctionKernel:
    """Its first step tunes the sampler on a chain of its own."""

    sampler: Sampler
    y: Array
    tuning: Tuning | None = None

    def _point(self, state: State) -> Point:
        effect = state["term_detail_included"] * state["term_detail_slab"]
        return self.sampler.point_at(state | {"term_detail_effect": effect})

    def log_likelihood(self, state: State) -> float:
        mean = state["offset"] + state["regressor"] * self._point(state).total
        return float(-np.nansum(((self.y - mean) / state["sigma"]) ** 2) / 2)

    def step(self, state: State, rng: np.random.Generator) -> None:
        sampler, regressor = self.sampler, state["regressor"] + np.zeros(len(self.y))
        is_seen = ~np.isnan(self.y) & (regressor != 0)
        response = np.where(is_seen, self.y - state["offset"], 0) / np.where(is_seen, regressor, 1)
        rows = sampler.plain_rows._replace(weight=is_seen * (regressor / state["sigma"]) ** 2)
        if self.tuning is None:
            pilot, self.tuning = self._point(state), sampler.new_tuning(response)
            own = np.random.default_rng(0)
            for phase in tuning_phases(_PILOT_SWEEPS, is_settled=False):
                sampler.move(pilot, response, rows, self.tuning, phase, own)
        sampler.move(point := self._point(state), response, rows, self.tuning, Phase(), rng)
        state.update(moved := sampler.state_of(point))
        one_draw = {name: np.asarray(value)[None] for name, value in moved.items()}
        hidden = sampler.components[0].hidden(one_draw, rng)
        state.update({name: draws[0] for name, (_, draws) in hidden.items()})
