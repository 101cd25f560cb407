"""The values of terms as one PyTensor op, at the training's time stamps or at any others.

The op runs the same NumPy code that gives a fit's components and forecasts, so the two cannot
differ. PyTensor has next to nothing to compile, and our step method can see where the terms end and
the rest of the model begins.

A *place* is a position on the terms' evenly spaced rows, counted from the first row of the
training. It may be fractional, negative, or past the last row.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np

from bayeswave.blocks.predictors import TENSORS
from bayeswave.core.process_settings import one_blas_thread
from bayeswave.core.stack import PortableOp, in_python, inlined_for_jax, pt, pytensor
from bayeswave.core.typing import Array
from bayeswave.terms.alias import Alias
from bayeswave.terms.component import ARRAYS, Variables
from bayeswave.terms.context import Frame
from bayeswave.terms.predictor import Predictor

# The seed, the places and the table come before the variables among the inputs of `TermValues`.
_FIRST_VARIABLE = 3


def interpolate_rows(values: Any, places: Any, rows: int) -> Any:
    """Interpolate values over (..., row) linearly at `places`. It takes arrays or tensors."""
    left = places.astype("int64").clip(0, max(rows - 2, 0))
    right = (left + 1).clip(0, rows - 1)
    right_share = places - left
    return values[..., left] * (1 - right_share) + values[..., right] * right_share


def covariate_table(frame: Frame) -> Array:
    """A frame's covariates as one array over (row, column). It is empty if there are none."""
    return np.column_stack(list(frame.x.values())) if frame.x else np.zeros((0, 0))


@dataclass(eq=False)
class DeclaredTerms:
    """A predictor whose variables have been added to a ``pm.Model``.

    Attributes
    ----------
    mean
        The predictor. A subclass may have another beside it, such as that of the noise's scale.
    aliases
        The name and the form under which the model holds each of the terms' variables.
    groups
        The leading shape of every variable, if each of several groups has its own predictor.
    """

    mean: Predictor
    aliases: Mapping[str, Alias]
    groups: tuple[int, ...] = ()
    _cached_table_and_frame: tuple[Array, Frame] | None = field(
        default=None, init=False, repr=False
    )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cached_table_and_frame": None}

    def values(self, variables: Variables, frame: Frame, ops: Any = ARRAYS) -> dict[str, Any]:
        """Each term's values at the training's rows, over (..., row)."""
        return self.mean.values(variables, frame, ops)

    def ahead(self, variables: Variables, frame: Frame, rng: Any) -> dict[str, Array]:
        """Simulate each term over the frame's future rows."""
        return self.mean.ahead(variables, frame, np.ones(1), rng)

    def predictors(self, places: Array, table: Array) -> list[Predictor] | None:
        """The predictors for the compiled sampler to move, given the model's present data.

        The result is None if `set_time` has moved the model outside the training's rows, or has
        changed its covariates.
        """
        frame = self.mean.frame
        is_within = places.min() >= 0 and places.max() <= frame.rows - 1
        return [self.mean] if is_within and np.array_equal(table, covariate_table(frame)) else None

    def places_read(self, places: Array) -> Array:
        """The places on the rows of `predictors` at which the model reads their values."""
        return places

    def extended_variables(self) -> list[str]:
        """The variables of which a forecast draws further entries, from their terms' priors."""
        return [
            name for component in self.mean.components for name in component.extended_variables()
        ]

    def evaluate(
        self, names: Sequence[str], variables: Variables, seed: Array, places: Array, table: Array
    ) -> list[Array]:
        """The components `names` over (group, place), from `variables` over (group, ...).

        `table` holds the covariates over (row, column). At places outside the training's rows the
        terms are simulated, with random numbers that depend only on the float `seed`.
        """
        rows_before = max(-int(np.floor(places.min())), 0)
        rows_after = max(int(np.ceil(places.max())) + 1 - self.mean.frame.rows, 0)
        frame = self._frame_with(table, rows_after)
        stretches = [self.values(variables, frame)]
        if rows_before or rows_after:
            seed_bits = np.array(seed, dtype=float).view(np.uint64).item()
            rng = np.random.default_rng(seed_bits)
            if rows_after:
                stretches.append(self.ahead(variables, frame, rng))
            if rows_before:
                stretches.insert(0, self._before(variables, rows_before, rng))
        values = {
            name: ARRAYS.join(*(stretch[name] for stretch in stretches)) for name in stretches[0]
        }

        rows = rows_before + frame.rows + rows_after
        zeros = np.zeros((int(np.prod(self.groups)), rows))
        components = [self.mean.component(name, variables, values) + zeros for name in names]
        places = places + rows_before
        if np.array_equal(places, np.arange(rows)):
            return components
        return [interpolate_rows(component, places, rows) for component in components]

    def as_graph(
        self, names: Sequence[str], variables: Variables, places: Any, table: Any
    ) -> list[Any]:
        """The components `names` of one group over the places, as a graph of PyTensor's own ops.

        It agrees with `evaluate` at the training's rows and covariates. Beyond either end it keeps
        the value at that end.
        """
        frame = self.mean.frame
        values = self.values(variables, frame, TENSORS)
        places = places.clip(0, frame.rows - 1)
        components = [
            self.mean.component(name, variables, values) + pt.zeros(frame.rows) for name in names
        ]
        return [interpolate_rows(component, places, frame.rows) for component in components]

    def _before(self, variables: Variables, rows: int, rng: Any) -> dict[str, Array]:
        """Simulate each term over this many rows before the training's first."""
        return {
            component.name: component.before(variables, rows, rng)
            for component in self.mean.components
        }

    def _frame_with(self, table: Array, horizon: int) -> Frame:
        """The training's frame, extended by `horizon` rows and with the covariates of `table`.

        The last frame is cached, so that its design matrices are not rebuilt for every draw.
        """
        if self._cached_table_and_frame is not None:
            cached_table, frame = self._cached_table_and_frame
            if frame.horizon == horizon and np.array_equal(cached_table, table):
                return frame
        frame = self.mean.frame
        rows = frame.rows + horizon
        if frame.x and len(table) < rows:
            raise ValueError("The covariates end before the time stamps. Use bw.blocks.set_time.")
        if horizon:
            frame = frame.extended(np.zeros((horizon, len(frame.x))))
        x = dict(zip(frame.x, np.array(table[:rows].T), strict=True))
        frame = replace(frame, x=x, designs={})
        self._cached_table_and_frame = (table.copy(), frame)
        return frame


@in_python
@inlined_for_jax
class TermValues(PortableOp):
    """`DeclaredTerms.evaluate` as an op.

    Its inputs are the seed, the places, the table of covariates, and then the values of the
    `variables`. It has one output over (*groups, place) for each of the components `names`.
    """

    def __init__(
        self, terms: DeclaredTerms, names: Sequence[str], variables: Sequence[str]
    ) -> None:
        self.terms = terms
        self.names = tuple(names)
        self.variables = tuple(variables)

    def __str__(self) -> str:
        return f"TermValues({', '.join(self.names)})"

    def make_node(self, *inputs: Any) -> Any:
        seed, places, table, *values = map(pt.as_tensor, inputs)
        shape = (*self.terms.groups, places.type.shape[0])
        outputs = [pt.tensor(dtype="float64", shape=shape) for _ in self.names]
        tensors = [seed.astype("float64"), places, table, *values]
        return pytensor.graph.basic.Apply(self, tensors, outputs)

    def perform(self, node: Any, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        seed, places, table, *values = inputs
        groups = self.terms.groups
        # The terms' code expects one leading axis of draws, so the groups are flattened into it.
        group_count = int(np.prod(groups))
        variables = {
            name: np.asarray(value).reshape(group_count, *np.shape(value)[len(groups) :])
            for name, value in zip(self.variables, values, strict=True)
        }
        with np.errstate(all="ignore"), one_blas_thread:  # NUTS may try scales that overflow
            components = self.terms.evaluate(self.names, variables, seed, places, table)
        for output, component in zip(outputs, components, strict=True):
            output[0] = np.ascontiguousarray(component.reshape(*groups, -1))

    def shapes(self, node: Any, input_shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        _, places_shape, *_ = input_shapes
        return [(*self.terms.groups, places_shape[0])] * len(self.names)

    def plain_graph(self, inputs: Sequence[Any]) -> list[Any]:
        """The outputs as a graph of PyTensor's own ops, for gradients and for JAX."""
        _, places, table, *values = inputs
        groups = self.terms.groups

        def components_of(group: tuple[int, ...]) -> list[Any]:
            variables = {
                name: value[group] for name, value in zip(self.variables, values, strict=True)
            }
            return self.terms.as_graph(self.names, variables, places, table)

        if not groups:
            return components_of(())
        by_group = [components_of(group) for group in np.ndindex(groups)]
        by_component = zip(*by_group, strict=True)
        return [pt.stack(tensors).reshape((*groups, -1)) for tensors in by_component]

    def graph_for_jax(self, inputs: Sequence[Any]) -> list[Any]:
        """`plain_graph`, with NaN wherever it would differ from the op.

        That is beyond the ends of the training, and everywhere once its covariates have changed.
        """
        _, places, table, *_ = inputs
        frame = self.terms.mean.frame
        is_known = (places >= 0) & (places <= frame.rows - 1)
        if frame.x:
            is_known &= pt.all(pt.isclose(table[: frame.rows], covariate_table(frame)))
        return [pt.where(is_known, output, np.nan) for output in self.plain_graph(inputs)]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[has_gradient] * len(self.names) for has_gradient in _have_gradients(node.inputs)]

    def backward(self, inputs: Sequence[Any], outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        """The gradient of `plain_graph`.

        That graph is built on placeholders, and the inputs are put back afterwards. So each
        derivative is a partial one, even where one input is computed from another.
        """
        disconnected = pytensor.gradient.DisconnectedType
        placeholders = [tensor.type() for tensor in inputs]
        output_gradients = {
            output: cotangent
            for output, cotangent in zip(self.plain_graph(placeholders), cotangents, strict=True)
            if not isinstance(cotangent.type, disconnected)
        }
        continuous = list(compress(placeholders, _have_gradients(placeholders)))
        gradients = pytensor.grad(
            None, continuous, known_grads=output_gradients, disconnected_inputs="ignore"
        )
        input_of = dict(zip(placeholders, inputs, strict=True))
        gradients = pytensor.graph.replace.graph_replace(gradients, input_of, strict=False)
        gradient_of = dict(zip(continuous, gradients, strict=True))
        return [gradient_of.get(placeholder, disconnected()()) for placeholder in placeholders]


def _have_gradients(inputs: Sequence[Any]) -> list[bool]:
    """Whether each input of `TermValues` has a gradient, as only the continuous variables do."""
    return [
        position >= _FIRST_VARIABLE and tensor.dtype.startswith("float")
        for position, tensor in enumerate(inputs)
    ]
