"""Simulating a series under the likelihood that a user put in place of its family."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeswave.additive.composition import Composition
from bayeswave.blocks.graphs import outputs_of, term_nodes
from bayeswave.core.errors import InputError
from bayeswave.core.stack import COMPILING, UNCOMPILED, ancestors, pm, present_value, pytensor
from bayeswave.core.typing import Array

_REMEDY = "Use bw.blocks.set_time and pm.sample_posterior_predictive on the edited model."


def simulate(
    model: Any,
    composition: Composition,
    variables: Mapping[str, Array],
    values: Mapping[str, Array],
    rng: np.random.Generator,
) -> Array:
    """y in its own units over (draw, row), from the `values` of the terms at any rows.

    `variables` holds the draws of the model's own variables too.
    """
    rows = next(iter(values.values())).shape[1]
    observed, is_log = _observed_series(model, composition)
    with COMPILING:
        function, components, names = _simulator(model, composition, observed, rows, rng)
    shape = len(variables["intercept"]), rows
    given = [
        np.broadcast_to(composition.component(c, variables, values), shape) for c in components
    ]
    given += [variables[name] for name in names]
    paths = np.array([function(*draw) for draw in zip(*given, strict=True)], dtype=float)
    return np.exp(paths) if is_log else paths


def _observed_series(model: Any, composition: Composition) -> tuple[Any, bool]:
    """The variable that observes the series, and whether it observes the logarithm."""
    series = composition.observed_values()
    with np.errstate(all="ignore"):
        forms = {False: series, True: np.log(series)}
    for variable in model.observed_RVs:
        data = present_value(model.rvs_to_values[variable])
        for is_log, form in forms.items():
            if data.shape == form.shape and np.allclose(data, form, rtol=1e-9, atol=0):
                return variable, is_log
    raise InputError(
        "The edit replaced the likelihood, and no variable of the edited model observes the series "
        "or its logarithm. So nothing tells how to draw its values. Observe it with a distribution."
    )


def _simulator(
    model: Any, composition: Composition, observed: Any, rows: int, rng: np.random.Generator
) -> tuple[Any, list[str], list[str]]:
    """The function that draws so many rows, and the components and variables that it takes."""
    resized = pm.distributions.shape_utils.change_dist_size(observed, (rows,))
    outputs = outputs_of(term_nodes([resized], model.free_RVs))
    read = list(ancestors([resized], blockers={*outputs, *model.basic_RVs}))
    components = [tensor for tensor in read if tensor in outputs]
    free = [tensor for tensor in read if tensor in model.free_RVs]
    seen = model.named_vars.get("observed_rows")
    lengths = {composition.frame.rows, len(composition.seen)}
    for tensor in (own for own in read if own not in outputs and own is not seen):
        is_data = tensor.owner is None and hasattr(tensor, "shape")
        if tensor in model.observed_RVs or (
            (is_data or tensor in free) and lengths & set(present_value(tensor).shape)
        ):
            raise InputError(
                f"The edited likelihood reads {tensor.name or 'an array'}, which has no values at "
                f"other rows than those observed. {_REMEDY}"
            )
    inputs = {tensor: tensor.type() for tensor in (*components, *free)}
    every = {seen: seen.type.make_constant(np.arange(rows))} if seen in read else {}
    drawn = pytensor.graph.replace.graph_replace(resized, inputs | every)
    options = {"mode": UNCOMPILED, "on_unused_input": "ignore", "allow_input_downcast": True}
    function = pm.pytensorf.compile(
        list(inputs.values()), drawn, random_seed=int(rng.integers(2**63)), **options
    )
    return function, [outputs[own][1] for own in components], [own.name for own in free]
