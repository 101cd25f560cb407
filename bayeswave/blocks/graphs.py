"""Reading from a model's graph where its terms are, and what each factor of its density reads."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from bayeswave.blocks.term_values import DeclaredTerms, TermValues
from bayeswave.core.stack import ancestors, pt, pytensor

#: A component of some terms: the terms, and its name.
Output = tuple[DeclaredTerms, str]
_REARRANGING = (
    pt.elemwise.DimShuffle,
    pt.subtensor.Subtensor,
    pt.subtensor.AdvancedSubtensor,
)


def term_nodes(tensors: Iterable[Any], blockers: Collection[Any] = ()) -> list[Any]:
    """The nodes of `TermValues` that these tensors are computed from, short of any `blockers`."""
    owners = (tensor.owner for tensor in ancestors(list(tensors), blockers=blockers))
    return list(dict.fromkeys(own for own in owners if own and isinstance(own.op, TermValues)))


def all_term_nodes(model: Any) -> list[Any]:
    """Every node of `TermValues` in a model."""
    return term_nodes([*model.basic_RVs, *model.potentials, *model.deterministics])


def outputs_of(nodes: Iterable[Any]) -> dict[Any, Output]:
    """The component that each output of these nodes is."""
    return {
        tensor: (node.op.terms, name)
        for node in nodes
        for tensor, name in zip(node.outputs, node.op.names, strict=True)
    }


def inputs_of(model: Any, factor: Any) -> list[Any]:
    """The parameters of a variable's distribution; or a potential itself."""
    return [factor] if factor in model.potentials else list(factor.owner.inputs)


class ModelGraph:
    """A model, cut where the terms of some `nodes` give their values.

    Attributes
    ----------
    factors
        Its variables and potentials.
    reads
        For each of those, the free variables and the components that its parameters read.
    """

    def __init__(self, model: Any, nodes: Iterable[Any]) -> None:
        self.model, self.outputs = model, outputs_of(nodes)
        self.free, self._ends = set(model.free_RVs), {*model.basic_RVs, *self.outputs}
        self.factors = [*model.basic_RVs, *model.potentials]
        self.reads = {factor: self.read_by(inputs_of(model, factor)) for factor in self.factors}

    def read_by(self, tensors: Sequence[Any]) -> set[Any]:
        """The free variables and the components that these tensors are computed from."""
        found = set(ancestors(tensors, blockers=self._ends))
        return (found & self.free) | {self.outputs[own] for own in found & set(self.outputs)}

    def potentials_on(self, variable: Any) -> list[Any]:
        """The potentials that read this variable and nothing else."""
        return [own for own in self.model.potentials if self.reads[own] == {variable}]

    def sums_with(self, factors: Sequence[Any]) -> dict[Output, frozenset[Any]]:
        """For each component that these factors read: the sums through which they read it.

        They cannot tell apart components that have the same sums, and see only their total.
        """
        inputs = [own for factor in factors for own in inputs_of(self.model, factor)]
        within = list(ancestors(inputs, blockers=self._ends))
        added_into: dict[Any, list[Any]] = {}
        used_whole = set(inputs)
        for tensor in within:
            if tensor.owner is not None and tensor not in self._ends:
                for own in tensor.owner.inputs:
                    if _only_adds(tensor.owner.op):
                        added_into.setdefault(own, []).append(tensor)
                    else:
                        used_whole.add(own)

        def sums(tensor: Any) -> Counter[Any]:
            own = Counter([tensor] if tensor in used_whole else [])
            return sum(map(sums, added_into.get(tensor, ())), own)

        found: dict[Output, Counter[Any]] = {}
        for tensor in set(within) & set(self.outputs):
            found.setdefault(self.outputs[tensor], Counter()).update(sums(tensor))
        return {output: frozenset(counts.items()) for output, counts in found.items()}

    def whole_sum(self, output: Output, factors: Sequence[Any]) -> Any:
        """The last sum that a component is a part of, through any picking or repeating of rows."""
        inputs = [own for factor in factors for own in inputs_of(self.model, factor)]
        users: dict[Any, Any] = {}
        for tensor in ancestors(inputs, blockers=self._ends):
            if tensor.owner is not None and tensor not in self._ends:
                if _only_adds(tensor.owner.op):
                    users |= dict.fromkeys(tensor.owner.inputs, tensor)
                elif isinstance(tensor.owner.op, _REARRANGING):
                    users.setdefault(tensor.owner.inputs[0], tensor)
        found = None
        for tensor in (own for own, which in self.outputs.items() if which == output):
            while tensor in users:
                tensor = users[tensor]
                found = tensor if _only_adds(tensor.owner.op) else found
        return found


def formula_of(model: Any, variable: Any) -> Hashable:
    """How a variable follows from the model's other named ones. Copies of a model agree on this."""
    names = {_uncopied(model.named_vars[name]): name for name in sorted(model.named_vars)}
    names.pop(_uncopied(variable))
    found: dict[Any, Hashable] = {}

    def of(tensor: Any) -> Hashable:
        if (tensor := _uncopied(tensor)) in names:
            return names[tensor]
        if tensor.owner is None:
            data = getattr(tensor, "data", None)
            return None if data is None else hash(np.asarray(data).tobytes())
        if tensor not in found:
            op, parts = tensor.owner.op, tuple(map(of, tensor.owner.inputs))
            step = type(op).__name__, str(getattr(op, "scalar_op", "")), tensor.index
            found[tensor] = hash((step, parts))
        return found[tensor]

    return of(variable)


def _uncopied(tensor: Any) -> Any:
    while tensor.owner is not None and _is_copy(tensor.owner.op):
        tensor = tensor.owner.inputs[0]
    return tensor


def _only_adds(op: Any) -> bool:
    """Whether an op gives the sum of its inputs, or a copy of its only one."""
    return _is_copy(op) or isinstance(getattr(op, "scalar_op", None), pytensor.scalar.Add)


def _is_copy(op: Any) -> bool:
    """Whether an op only gives its input a name, as that of a ``pm.Deterministic`` does."""
    is_identity = isinstance(getattr(op, "scalar_op", None), pytensor.scalar.Identity)
    return is_identity or isinstance(op, pytensor.compile.ops.ViewOp)
