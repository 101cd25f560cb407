"""Step methods whose likelihood the user states, in place of having it read from the model.

They avoid compiling the gradient that the step of a plain ``pm.sample()`` needs. A wrong statement
would give a wrong posterior, so each step checks its likelihood against the model's density.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayeswave.blocks.kernel_step import KernelStep
from bayeswave.core.checks import check_choice, check_number
from bayeswave.core.errors import InputError
from bayeswave.core.stack import PYTHON_MODE, current_shape, pm
from bayeswave.core.typing import Array, State
from bayeswave.samplers.families import (
    BERNOULLI,
    FAMILIES,
    GAMMA,
    NORMAL,
    unnormalised_log_likelihood,
)
from bayeswave.samplers.gaussian_sweep import Point
from bayeswave.samplers.selection import Selector, moment_precision
from bayeswave.terms.sampler import Sampler
from bayeswave.terms.tuning import Phase, PredictorTuning, tuning_phases

_STATED_FAMILIES = ("gamma", "normal", "bernoulli")
# The sweeps of the pilot chain that tunes the sampler of a wavelet function.
_PILOT_SWEEPS = 50
# The prior of a pilot regression expects this many columns to be included, or half if that is less.
_PILOT_MODEL_SIZE = 5
# In that prior the intercept counts as a column of this size, which makes its prior wide.
_PILOT_INTERCEPT_SIZE = 0.1
# The stated likelihood is compared with the model's on this many random moves.
_CHECKED_MOVES = 3
# The sd of those moves, and of their starts about the model's initial point.
_JITTER_SD = 0.2


class _StatedStep(KernelStep):
    """A step whose kernel has a ``log_likelihood(state)``, which is checked against the model."""

    def verify(self, model: Any) -> "_StatedStep":
        """Check the likelihood now, and again whenever the model's factors or data have changed."""
        self._model = model.root
        self._checked_factor_count = 0
        self._checked_data: list[Array] = []
        self._verify_if_changed()
        return self

    def step(self, point: Mapping[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        self._verify_if_changed()
        return super().step(point)

    def _verify_if_changed(self) -> None:
        """Compare with the model, unless it has no likelihood yet or is as it was last checked."""
        model = self._model
        factor_count = len(model.observed_RVs) + len(model.potentials)
        # pm.set_data puts a new array in place of the old one, so identity shows a change.
        data = [variable.get_value(borrow=True) for variable in model.data_vars]
        has_same_data = list(map(id, data)) == list(map(id, self._checked_data))
        if factor_count == 0 or (factor_count == self._checked_factor_count and has_same_data):
            return
        try:
            self._compare_with(model)
        except ValueError as error:  # an InputError, or new data whose length does not broadcast
            if self._checked_factor_count == 0 or has_same_data:
                raise
            raise InputError(
                "The model's data have changed, and this step still holds those that were stated "
                "to it. Make the step again with the new data; or leave it out, and pm.sample() "
                "reads the likelihood from the model."
            ) from error
        self._checked_factor_count = factor_count
        self._checked_data = data

    def _compare_with(self, model: Any) -> None:
        """Raise `InputError` unless random moves change both log likelihoods by the same amount.

        The model's log likelihood is its log density without the priors of this step's variables.
        """
        moved = {model.values_to_rvs[value] for value in self.vars}
        other_factors = [v for v in (*model.basic_RVs, *model.potentials) if v not in moved]
        options = {"inputs": model.value_vars, "on_unused_input": "ignore", "mode": PYTHON_MODE}
        model_log_likelihood = model.compile_fn(model.logp(other_factors), **options)
        rng = np.random.default_rng(0)
        initial_point = model.initial_point(0)
        for _ in range(_CHECKED_MOVES):
            start = _jittered(initial_point, model.continuous_value_vars, rng)
            end = _jittered(start, self.vars, rng)
            model_change = float(model_log_likelihood(end) - model_log_likelihood(start))
            stated = [self.kernel.log_likelihood(self._state(point)) for point in (start, end)]
            stated_change = stated[1] - stated[0]
            rounding = 1e-6 + 1e-9 * np.abs(stated).max()  # it grows in sums of many rows
            if not np.isclose(stated_change, model_change, rtol=1e-5, atol=rounding):
                raise InputError(
                    "The likelihood stated to this step disagrees with the model's: a move that "
                    f"changes it by {stated_change:.6g} changes the model's by "
                    f"{model_change:.6g}. Check the data, the offset and the noise; or leave out "
                    "the step, and pm.sample() reads the likelihood from the model."
                )


def _has_variable(model: Any, name: str) -> bool:
    return model.name_for(name) in model.named_vars


def _jittered(point: State, values: list[Any], rng: np.random.Generator) -> State:
    """A copy of the point with noise added to these value variables. Indicators are redrawn."""
    jittered = dict(point)
    for value in values:
        old = point[value.name]
        if value.dtype.startswith("float"):
            new = old + _JITTER_SD * rng.standard_normal(old.shape)
        else:
            new = rng.random(old.shape) < 0.5
        jittered[value.name] = np.asarray(new, value.dtype)
    return jittered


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
    """A step method for a `spike_and_slab` block in a generalised linear model that you state.

    It is optional, since a plain ``pm.sample()`` samples the block too. To use it, pass it to
    ``pm.sample(step=...)``. The effect must enter the model only through the linear predictor
    ``offset + design @ effect`` of `observed`.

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
        The step samples the block, and PyMC gives the other variables to NUTS.

    Raises
    ------
    InputError
        If what is stated here disagrees with the model.
    """
    check_choice("family", family, _STATED_FAMILIES)
    check_number("weight", weight, above=0)
    model = pm.modelcontext(None)
    family_code = FAMILIES[family]
    if not _has_variable(model, f"{name}_slab"):
        raise InputError(f"The model has no spike_and_slab block named {name!r}. Add it first.")
    included, slab = model[f"{name}_included"], model[f"{name}_slab"]
    y = np.array(observed, dtype=float)
    columns = np.array(np.transpose(design), dtype=float, order="C")
    if y.ndim != 1 or columns.shape != (*current_shape(slab), len(y)):
        raise InputError(
            "design must have a row for each observed value and a column for each coefficient."
        )
    are_finite = np.isfinite(y).all() and np.isfinite(columns).all()
    if not are_finite or (family_code == GAMMA and y.min() <= 0):
        raise InputError("design and observed must be finite, and a Gamma's values positive.")
    given = {
        "inclusion": included.owner.op.dist_params(included.owner)[0],
        "sd": slab.owner.op.dist_params(slab.owner)[1],
        "offset": offset,
        "dispersion": dispersion,
    }
    kernel = _SelectionKernel(_pilot_selector(family_code, y, columns, weight))
    step = _StatedStep([included, slab], kernel=kernel, keys=["included", "slab"], given=given)
    return step.verify(model)


def _pilot_selector(family: int, y: Array, columns: Array, weight: float) -> Selector:
    """A selector whose surrogate is expanded about a pilot estimate of the linear predictor.

    The offset and the prior may be random variables, which are not known yet. So the pilot
    regression has an intercept and a rough prior of its own. `columns` is over (column, row).
    """
    intercept = _link_of_mean(family, y)
    anchor = np.full(len(y), intercept)
    censored = np.zeros(len(y), dtype=bool)
    precision = moment_precision(family, y, anchor)

    column_sizes = np.where(columns.any(axis=1), np.sqrt(np.mean(columns**2, axis=1)), 1.0)
    unit = y.std() if family == NORMAL else 1.0
    sd = unit / np.r_[_PILOT_INTERCEPT_SIZE, column_sizes]
    inclusion = np.full(len(columns), min(0.5, _PILOT_MODEL_SIZE / len(columns)))

    with_intercept = np.vstack([np.ones(len(y)), columns])
    pilot = Selector.around(
        family, y, censored, with_intercept, np.r_[1.0, inclusion], anchor, precision, weight
    )
    pilot, precision, _ = pilot.with_pilot_anchor(sd, precision, float(intercept))
    anchor = pilot.data.anchor
    return Selector.around(family, y, censored, columns, inclusion, anchor, precision, weight)


def _link_of_mean(family: int, y: Array) -> Any:
    """The family's link function at the mean of the response."""
    if family == NORMAL:
        return y.mean()
    if family == BERNOULLI:
        mean = np.clip(y.mean(), 0.01, 0.99)
        return np.log(mean / (1 - mean))
    return np.log(y.mean())


@dataclass(frozen=True, eq=False)
class _SelectionKernel:
    """The kernel of `selection_step`."""

    selector: Selector

    def log_likelihood(self, state: State) -> float:
        """The stated log likelihood, up to terms that do not depend on the coefficients."""
        data = self.selector.data
        eta = state["offset"] + (state["included"] * state["slab"]) @ data.columns
        value = unnormalised_log_likelihood(
            data.family, data.y, data.censored, eta, self._precision(state)
        )
        return self.selector.weight * value

    def _precision(self, state: State) -> float:
        """The dispersion as the selector takes it: a Gamma's shape, or a normal's precision."""
        dispersion = float(state["dispersion"])
        by_family = {GAMMA: dispersion, NORMAL: dispersion**-2, BERNOULLI: 1.0}
        return by_family[self.selector.data.family]

    def step(self, state: State, rng: np.random.Generator) -> None:
        """Update the indicators and the coefficients, and draw excluded slabs from their prior."""
        slab = state["slab"]
        inclusion = state["inclusion"] + np.zeros(len(slab))
        sd = state["sd"] + np.zeros(len(slab))
        offset = state["offset"] + np.zeros(len(self.selector.data.y))
        included = (state["included"] != 0) | (inclusion == 1)
        selector = replace(self.selector, inclusion=inclusion)
        selector.step(included, slab, sd, self._precision(state), rng, offset)
        state["included"] = included
        state["slab"] = np.where(included, slab, sd * rng.standard_normal(len(slab)))


def wavelet_function_step(
    name: str, observed: Any, *, sigma: Any, regressor: Any = 1.0, offset: Any = 0.0
) -> KernelStep:
    """A step method for a `wavelet_function` in a normal likelihood that you state.

    It is optional, since a plain ``pm.sample()`` samples the function too. To use it, pass it to
    ``pm.sample(step=...)``. The model must be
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
        The step samples the block, and PyMC gives the other variables to NUTS.

    Raises
    ------
    InputError
        If what is stated here disagrees with the model.
    """
    model = pm.modelcontext(None)
    if not _has_variable(model, f"{name}_slab") or not hasattr(model[name].tag, "wavelet_prior"):
        raise InputError(
            f"The model has no spike-and-slab wavelet_function named {name!r} with a constant, a "
            "number for its scale, even rows and no groups. Leave out the step."
        )
    predictor, aliases = model[name].tag.wavelet_prior
    y = np.array(observed, dtype=float)
    rows = predictor.frame.rows
    if y.shape != (rows,):
        raise InputError(f"observed has the shape {y.shape}, but {name} has {rows} rows.")
    variables = {key: model.root[alias.name] for key, alias in aliases.items()}
    free = {key: variable for key, variable in variables.items() if variable in model.root.free_RVs}
    step = _StatedStep(
        list(free.values()),
        kernel=_FunctionKernel(Sampler(predictor), y),
        keys=list(free),
        given={"sigma": sigma, "regressor": regressor, "offset": offset},
    )
    return step.verify(model)


@dataclass(eq=False)
class _FunctionKernel:
    """The kernel of `wavelet_function_step`. Its first step tunes the sampler on a pilot chain."""

    sampler: Sampler
    y: Array
    tuning: PredictorTuning | None = None

    def _point(self, state: State) -> Point:
        """The sampler's point, which holds the product of the indicators and the slab."""
        effect = state["term_detail_included"] * state["term_detail_slab"]
        return self.sampler.point_at(state | {"term_detail_effect": effect})

    def log_likelihood(self, state: State) -> float:
        """The stated log likelihood, up to terms that do not depend on the function."""
        mean = state["offset"] + state["regressor"] * self._point(state).total
        return float(-np.nansum(((self.y - mean) / state["sigma"]) ** 2) / 2)

    def step(self, state: State, rng: np.random.Generator) -> None:
        """Make one sweep of the function's variables.

        The sampler observes the function as ``(y - offset) / regressor``, with the precision
        ``(regressor / sigma)^2``.
        """
        sampler = self.sampler
        regressor = state["regressor"] + np.zeros(len(self.y))
        is_informative = ~np.isnan(self.y) & (regressor != 0)
        residual = np.where(is_informative, self.y - state["offset"], 0)
        response = residual / np.where(is_informative, regressor, 1)
        precision = is_informative * (regressor / state["sigma"]) ** 2
        rows = sampler.plain_rows._replace(weight=precision)

        if self.tuning is None:
            pilot = self._point(state)
            pilot_rng = np.random.default_rng(0)
            self.tuning = sampler.new_tuning(response)
            for phase in tuning_phases(_PILOT_SWEEPS, starts_in_posterior=False):
                sampler.move(pilot, response, rows, self.tuning, phase, pilot_rng)

        point = self._point(state)
        sampler.move(point, response, rows, self.tuning, Phase(), rng)
        moved = sampler.state_of(point)
        state.update(moved)

        # The model also has indicators and slabs, where the sampler has only their product.
        as_one_draw = {name: np.asarray(value)[None] for name, value in moved.items()}
        hidden = sampler.components[0].omitted_variables(as_one_draw, rng)
        state.update({name: draws[0] for name, (_, draws) in hidden.items()})
