"""The values of terms as one PyTensor op, at the training's time stamps or at any others.

The op runs the very code that gives a fit's components and forecasts, so the two cannot differ. It
leaves PyTensor next to nothing to compile, and shows our step method where the terms end and the
rest of the model begins.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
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


def at_places(values: Any, places: Any, rows: int) -> Any:
    """Values over (..., row) at places that may lie between rows. Both are arrays, or tensors."""
    left = places.astype("int64").clip(0, max(rows - 2, 0))
    share = places - left
    return values[..., left] * (1 - share) + values[..., (left + 1).clip(0, rows - 1)] * share


@dataclass(eq=False)
class DeclaredTerms:
    """A predictor whose variables are in a ``pm.Model``.

    Attributes
    ----------
    aliases
        How the model holds each of the terms' variables.
    groups
        The leading shape of every variable, if there is one predictor for each of some groups.
    """

    mean: Predictor
    aliases: Mapping[str, Alias]
    groups: tuple[int, ...] = ()
    _latest: tuple[Array, Frame] | None = field(default=None, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_latest": None}

    def values(self, variables: Variables, frame: Frame, ops: Any = ARRAYS) -> dict[str, Any]:
        """Each term at the training's rows."""
        return self.mean.values(variables, frame, ops)

    def ahead(self, variables: Variables, frame: Frame, rng: Any) -> dict[str, Array]:
        """Each term's continuation."""
        return self.mean.ahead(variables, frame, np.ones(1), rng)

    def predictors(self, places: Array, table: Array) -> list[Predictor] | None:
        """The predictors to sample, or None if the model has left the training's rows."""
        frame = self.mean.frame
        is_within = places.min() >= 0 and places.max() <= frame.rows - 1
        return [self.mean] if is_within and np.array_equal(table, table_of(frame)) else None

    def drawn_afresh(self) -> list[str]:
        """The variables of which a continuation draws more, from their terms' own priors."""
        return [name for own in self.mean.components for name in own.drawn_afresh()]

    def rows_read(self, places: Array) -> Array:
        """Where those `predictors` are read."""
        return places

    def evaluate(
        self, names: Sequence[str], variables: Variables, seed: Array, places: Array, table: Array
    ) -> list[Array]:
        """Some components over (group, place), from variables over (group, ...).

        `table` holds the covariates over (row, column). `seed` sets what happens beyond the ends.
        """
        horizon = max(int(np.ceil(places.max())) + 1 - self.mean.frame.rows, 0)
        earlier, frame = max(-int(np.floor(places.min())), 0), self._frame(table, horizon)
        parts = [self.values(variables, frame)]
        if horizon or earlier:
            rng = np.random.default_rng(np.array(seed, dtype=float).view(np.uint64).item())
            parts += [self.ahead(variables, frame, rng)] if horizon else []
        if earlier:
            terms = self.mean.components
            parts.insert(0, {own.name: own.before(variables, earlier, rng) for own in terms})
        values = {name: ARRAYS.join(*(part[name] for part in parts)) for name in parts[0]}
        shape = int(np.prod(self.groups)), earlier + frame.rows + horizon
        found = [self.mean.component(name, variables, values) + np.zeros(shape) for name in names]
        if np.array_equal(places + earlier, np.arange(shape[1])):
            return found
        return [at_places(own, places + earlier, shape[1]) for own in found]

    def tensors(
        self, names: Sequence[str], variables: Variables, places: Any, table: Any
    ) -> list[Any]:
        """`evaluate` for one group as a plain graph, which stays level beyond the ends."""
        frame = self.mean.frame
        values, within = self.values(variables, frame, TENSORS), places.clip(0, frame.rows - 1)
        found = [self.mean.component(n, variables, values) + pt.zeros(frame.rows) for n in names]
        return [at_places(own, within, frame.rows) for own in found]

    def _frame(self, table: Array, horizon: int) -> Frame:
        """The frame with these covariates. It is kept, with its designs, for the next draw."""
        if self._latest is not None:
            known, frame = self._latest
            if frame.horizon == horizon and np.array_equal(known, table):
                return frame
        frame, count = self.mean.frame, self.mean.frame.rows + horizon
        if frame.x and len(table) < count:
            raise ValueError("The covariates end before the time stamps. Use bw.blocks.set_time.")
        frame = frame.extended(np.zeros((horizon, len(frame.x)))) if horizon else frame
        x = dict(zip(frame.x, np.array(table[:count].T), strict=True))
        self._latest = table.copy(), replace(frame, x=x, designs={})
        return self._latest[1]


def table_of(frame: Frame) -> Array:
    """The covariates over (row, column)."""
    return np.column_stack(list(frame.x.values())) if frame.x else np.zeros((0, 0))


@in_python
@inlined_for_jax
class TermValues(PortableOp):
    """The components `names` of some terms, from a seed, places, a table, and their `variables`."""

    def __init__(
        self, terms: DeclaredTerms, names: Sequence[str], variables: Sequence[str]
    ) -> None:
        self.terms, self.names, self.variables = terms, tuple(names), tuple(variables)

    def __str__(self) -> str:
        return f"TermValues({', '.join(self.names)})"

    def make_node(self, *inputs: Any) -> Any:
        tensors = [pt.as_tensor(one) for one in inputs]
        tensors[0] = tensors[0].astype("float64")
        shape = *self.terms.groups, tensors[1].type.shape[0]
        outputs = [pt.tensor(dtype="float64", shape=shape) for _ in self.names]
        return pytensor.graph.basic.Apply(self, tensors, outputs)

    def perform(self, node: Any, inputs: Sequence[Array], outputs: list[list[Any]]) -> None:
        seed, places, table, *values = inputs
        groups = self.terms.groups
        count = int(np.prod(groups))
        variables = {
            name: np.asarray(value).reshape(count, *np.shape(value)[len(groups) :])
            for name, value in zip(self.variables, values, strict=True)
        }
        with np.errstate(all="ignore"), one_blas_thread:  # NUTS may try absurd scales
            found = self.terms.evaluate(self.names, variables, seed, places, table)
        for output, own in zip(outputs, found, strict=True):
            output[0] = np.ascontiguousarray(own.reshape(*groups, -1))

    def shapes(self, node: Any, input_shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        return [(*self.terms.groups, input_shapes[1][0])] * len(self.names)

    def plain_graph(self, inputs: Sequence[Any]) -> list[Any]:
        """The outputs as a graph of PyTensor's own ops."""
        _, places, table, *values = inputs

        def of_group(group: tuple[int, ...]) -> list[Any]:
            own = {name: value[group] for name, value in zip(self.variables, values, strict=True)}
            return self.terms.tensors(self.names, own, places, table)

        if not self.terms.groups:
            return of_group(())
        by_name = zip(*map(of_group, np.ndindex(self.terms.groups)), strict=True)
        return [pt.stack(own).reshape((*self.terms.groups, -1)) for own in by_name]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        """Only the continuous variables have gradients."""
        return [
            [place > 2 and one.dtype.startswith("float")] * len(self.names)
            for place, one in enumerate(node.inputs)
        ]

    def backward(self, inputs: Sequence[Any], outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        stand_ins, none = [one.type() for one in inputs], pytensor.gradient.DisconnectedType
        pairs = zip(self.plain_graph(stand_ins), cotangents, strict=True)
        known = {output: slope for output, slope in pairs if not isinstance(slope.type, none)}
        smooth = [one for one in stand_ins[3:] if one.dtype.startswith("float")]
        slopes = pytensor.grad(None, smooth, known_grads=known, disconnected_inputs="ignore")
        actual = dict(zip(stand_ins, inputs, strict=True))
        slopes = pytensor.graph.replace.graph_replace(slopes, actual, strict=False)
        found = dict(zip(smooth, slopes, strict=True))
        return [found[one] if one in found else none()() for one in stand_ins]
