"""Reading from a model's graph where its terms are, and what each factor of its density depends on.

A *factor* is one summand of the model's log density: that of a free variable, of an observed
variable or of a potential. It is identified by that variable or potential.
"""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from bayeswave.blocks.term_values import DeclaredTerms, TermValues
from bayeswave.core.stack import ancestors, pt, pytensor

#: Identifies a component in a model: the terms that it belongs to, and its name.
ComponentKey = tuple[DeclaredTerms, str]
# Ops that only select, repeat or reorder the entries of their first input.
_REARRANGING_OPS = (
    pt.elemwise.DimShuffle,
    pt.subtensor.Subtensor,
    pt.subtensor.AdvancedSubtensor,
)


def term_nodes(tensors: Iterable[Any], blockers: Collection[Any] = ()) -> list[Any]:
    """The `TermValues` nodes that these tensors are computed from, not looking past `blockers`."""
    nodes = (tensor.owner for tensor in ancestors(list(tensors), blockers=blockers))
    return list(dict.fromkeys(node for node in nodes if node and isinstance(node.op, TermValues)))


def all_term_nodes(model: Any) -> list[Any]:
    """Every `TermValues` node in a model."""
    return term_nodes([*model.basic_RVs, *model.potentials, *model.deterministics])


def components_by_tensor(nodes: Iterable[Any]) -> dict[Any, ComponentKey]:
    """Map each output tensor of these `TermValues` nodes to the component that it holds."""
    return {
        tensor: (node.op.terms, name)
        for node in nodes
        for tensor, name in zip(node.outputs, node.op.names, strict=True)
    }


class ModelGraph:
    """A model as a directed graph, in which the components that some `nodes` output are vertices.

    The search for a factor's parents stops at those components. So a likelihood of a trend has the
    trend as its parent, and not the shocks that the trend is computed from.

    Attributes
    ----------
    components
        The component that each output tensor of the nodes holds.
    factors
        The model's variables and potentials.
    parents
        For each factor, the set of free variables and of `ComponentKey` that it depends on. A
        variable is not among its own parents.
    """

    def __init__(self, model: Any, nodes: Iterable[Any]) -> None:
        self.model = model
        self.components = components_by_tensor(nodes)
        self.free_variables = set(model.free_RVs)
        self._vertices = {*model.basic_RVs, *self.components}
        self.factors = [*model.basic_RVs, *model.potentials]
        self.parents = {
            factor: self.parents_of(self._inputs_of([factor])) for factor in self.factors
        }

    def parents_of(self, tensors: Sequence[Any]) -> set[Any]:
        """The free variables and the components that these tensors are computed from."""
        reached = set(ancestors(tensors, blockers=self._vertices))
        components = {self.components[tensor] for tensor in reached & set(self.components)}
        return (reached & self.free_variables) | components

    def potentials_on(self, variable: Any) -> list[Any]:
        """The potentials that depend on this variable and on nothing else."""
        return [
            potential
            for potential in self.model.potentials
            if self.parents[potential] == {variable}
        ]

    def sums_containing(self, factors: Sequence[Any]) -> dict[ComponentKey, frozenset[Any]]:
        """For each component that these factors depend on, the sums through which they do so.

        Each set holds pairs of a tensor and the number of times that the component is added into
        it. Only tensors that go into something other than an addition count, and the component's
        own tensor may be one. If two components have equal sets, the factors depend on them only
        through their total.
        """
        inputs = self._inputs_of(factors)
        added_into: dict[Any, list[Any]] = {}
        final_sums = set(inputs)
        for tensor in self._intermediates(inputs):
            for argument in tensor.owner.inputs:
                if _is_sum_or_copy(tensor.owner.op):
                    added_into.setdefault(argument, []).append(tensor)
                else:
                    final_sums.add(argument)

        def count_sums(tensor: Any) -> Counter[Any]:
            itself = Counter([tensor] if tensor in final_sums else [])
            return sum(map(count_sums, added_into.get(tensor, ())), itself)

        counts: dict[ComponentKey, Counter[Any]] = {}
        for tensor in set(ancestors(inputs, blockers=self._vertices)) & set(self.components):
            counts.setdefault(self.components[tensor], Counter()).update(count_sums(tensor))
        return {component: frozenset(count.items()) for component, count in counts.items()}

    def outermost_sum(self, component: ComponentKey, factors: Sequence[Any]) -> Any:
        """The last sum that a component is added into on its way to these factors, or None.

        Rows may be selected or repeated on the way.
        """
        successor: dict[Any, Any] = {}
        for tensor in self._intermediates(self._inputs_of(factors)):
            if _is_sum_or_copy(tensor.owner.op):
                successor |= dict.fromkeys(tensor.owner.inputs, tensor)
            elif isinstance(tensor.owner.op, _REARRANGING_OPS):
                successor.setdefault(tensor.owner.inputs[0], tensor)

        outermost = None
        starts = [tensor for tensor, key in self.components.items() if key == component]
        for tensor in starts:
            while tensor in successor:
                tensor = successor[tensor]
                if _is_sum_or_copy(tensor.owner.op):
                    outermost = tensor
        return outermost

    def _inputs_of(self, factors: Sequence[Any]) -> list[Any]:
        """The parameters of the variables among these factors, and the potentials themselves."""
        inputs = []
        for factor in factors:
            inputs += [factor] if factor in self.model.potentials else list(factor.owner.inputs)
        return inputs

    def _intermediates(self, tensors: Sequence[Any]) -> Iterator[Any]:
        """The results of all ops that lead from variables and components to these tensors."""
        for tensor in ancestors(tensors, blockers=self._vertices):
            if tensor.owner is not None and tensor not in self._vertices:
                yield tensor


def expression_hash(model: Any, variable: Any) -> Hashable:
    """A hash of the expression that gives a variable in terms of the model's other named ones.

    Copies of a model agree on it, so comparing two shows whether an edit changed the variable.
    """
    names = {_skip_copies(model.named_vars[name]): name for name in sorted(model.named_vars)}
    names.pop(_skip_copies(variable))
    hashes: dict[Any, Hashable] = {}

    def hash_of(tensor: Any) -> Hashable:
        tensor = _skip_copies(tensor)
        if tensor in names:
            return names[tensor]
        if tensor.owner is None:
            data = getattr(tensor, "data", None)
            return None if data is None else hash(np.asarray(data).tobytes())
        if tensor not in hashes:
            op = tensor.owner.op
            operation = type(op).__name__, str(getattr(op, "scalar_op", "")), tensor.index
            arguments = tuple(map(hash_of, tensor.owner.inputs))
            hashes[tensor] = hash((operation, arguments))
        return hashes[tensor]

    return hash_of(variable)


def _skip_copies(tensor: Any) -> Any:
    """The tensor that this one is a copy of, through any number of copies; or else itself."""
    while tensor.owner is not None and _is_copy(tensor.owner.op):
        tensor = tensor.owner.inputs[0]
    return tensor


def _is_sum_or_copy(op: Any) -> bool:
    """Whether an op gives the sum of its inputs, or a copy of its only input."""
    return _is_copy(op) or isinstance(getattr(op, "scalar_op", None), pytensor.scalar.Add)


def _is_copy(op: Any) -> bool:
    """Whether an op only gives its input a name, as that of a ``pm.Deterministic`` does."""
    is_identity = isinstance(getattr(op, "scalar_op", None), pytensor.scalar.Identity)
    return is_identity or isinstance(op, pytensor.compile.ops.ViewOp)
