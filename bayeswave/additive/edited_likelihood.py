"""Simulating a series under a likelihood that the user put in place of the family.

The graph of the edited model's observed variable is cut at the components and the free variables
that it reads. What remains is compiled into a function, which is called once for each draw.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bayeswave.additive.composition import Composition
from bayeswave.blocks.graphs import components_by_tensor, term_nodes
from bayeswave.core.errors import InputError
from bayeswave.core.stack import COMPILE_LOCK, PYTHON_MODE, ancestors, current_value, pm, pytensor
from bayeswave.core.typing import Array

_REMEDY = "Use bw.blocks.set_time and pm.sample_posterior_predictive on the edited model."


class _LikelihoodSimulator(NamedTuple):
    """A function that draws one path, from one draw of these components and then variables."""

    function: Callable[..., Array]
    component_names: list[str]
    variable_names: list[str]


def simulate(
    model: Any,
    composition: Composition,
    variables: Mapping[str, Array],
    values: Mapping[str, Array],
    rng: np.random.Generator,
) -> Array:
    """Draw y in its own units over (draw, row), conditional on the terms' `values` at any rows.

    `variables` must also hold the draws of the variables that the edit added to the `model`.
    """
    rows = next(iter(values.values())).shape[1]
    observed, is_log = _observed_series(model, composition)
    with COMPILE_LOCK:
        simulator = _compile_simulator(model, composition, observed, rows, rng)
    shape = len(variables["intercept"]), rows
    inputs = [
        np.broadcast_to(composition.component(name, variables, values), shape)
        for name in simulator.component_names
    ]
    inputs += [variables[name] for name in simulator.variable_names]
    paths = np.array([simulator.function(*draw) for draw in zip(*inputs, strict=True)], dtype=float)
    return np.exp(paths) if is_log else paths


def _observed_series(model: Any, composition: Composition) -> tuple[Any, bool]:
    """Find the variable that observes the series, and tell whether it observes the logarithm."""
    series = composition.observed_values()
    with np.errstate(all="ignore"):
        log_series = np.log(series)
    for variable in model.observed_RVs:
        data = current_value(model.rvs_to_values[variable])
        for is_log, candidate in ((False, series), (True, log_series)):
            if data.shape == candidate.shape and np.allclose(data, candidate, rtol=1e-9, atol=0):
                return variable, is_log
    raise InputError(
        "The edit replaced the likelihood, and no variable of the edited model observes the series "
        "or its logarithm. So nothing tells how to draw its values. Observe it with a distribution."
    )


def _compile_simulator(
    model: Any, composition: Composition, observed: Any, rows: int, rng: np.random.Generator
) -> _LikelihoodSimulator:
    """Compile the function that draws the `observed` variable at this number of rows."""
    resized = pm.distributions.shape_utils.change_dist_size(observed, (rows,))
    term_outputs = components_by_tensor(term_nodes([resized], model.free_RVs))
    tensors_read = list(ancestors([resized], blockers={*term_outputs, *model.basic_RVs}))
    components = [tensor for tensor in tensors_read if tensor in term_outputs]
    free_variables = [tensor for tensor in tensors_read if tensor in model.free_RVs]
    observed_rows = model.named_vars.get("observed_rows")
    for tensor in tensors_read:
        if tensor not in term_outputs and tensor is not observed_rows:
            _require_valid_at_any_rows(tensor, model, composition)

    inputs = {tensor: tensor.type() for tensor in (*components, *free_variables)}
    replacements = dict(inputs)
    if observed_rows in tensors_read:  # the simulated rows have no gaps to skip
        replacements[observed_rows] = observed_rows.type.make_constant(np.arange(rows))
    path = pytensor.graph.replace.graph_replace(resized, replacements)
    function = pm.pytensorf.compile(
        list(inputs.values()),
        path,
        random_seed=int(rng.integers(2**63)),
        mode=PYTHON_MODE,
        on_unused_input="ignore",
        allow_input_downcast=True,
    )
    component_names = [name for _, name in (term_outputs[tensor] for tensor in components)]
    variable_names = [variable.name for variable in free_variables]
    return _LikelihoodSimulator(function, component_names, variable_names)


def _require_valid_at_any_rows(tensor: Any, model: Any, composition: Composition) -> None:
    """Raise an `InputError` if a tensor that the likelihood reads is tied to the fit's rows.

    That is so for an observed variable, and for data or a free variable with an axis as long as the
    series, with or without its gaps.
    """
    series_lengths = {composition.frame.rows, len(composition.observed_rows)}
    is_data = tensor.owner is None and hasattr(tensor, "shape")
    is_input = is_data or tensor in model.free_RVs
    if tensor in model.observed_RVs or (
        is_input and series_lengths & set(current_value(tensor).shape)
    ):
        raise InputError(
            f"The edited likelihood reads {tensor.name or 'an array'}, which has no values at "
            f"other rows than those observed. {_REMEDY}"
        )
