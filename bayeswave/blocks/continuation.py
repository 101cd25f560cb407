"""How the terms of a ``pm.Model`` follow `set_time`, past the end of the training too."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bayeswave.core.errors import InputError
from bayeswave.core.stack import in_python, pm, pt, pytensor
from bayeswave.core.typing import Array

#: Simulates some terms from draws of their variables, each over (draw, future row).
Simulator = Callable[[Mapping[str, Array], np.random.Generator], Mapping[str, Array]]


@in_python
class Continuation(pytensor.graph.op.Op):
    """One random future of some terms, over (term, row), given a seed and their variables.

    It runs the simulation that a fit's forecast runs, so the two cannot differ.
    """

    def __init__(self, simulate: Simulator, variables: Sequence[str], terms: Sequence[str]) -> None:
        self.simulate, self.variables, self.terms = simulate, variables, terms

    def make_node(self, *inputs: Any) -> Any:
        tensors = [pt.as_tensor(one) for one in inputs]
        return pytensor.graph.basic.Apply(self, tensors, [pt.matrix(dtype="float64")])

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Any]]) -> None:
        seed, *values = inputs
        one_draw = {k: np.array(v)[None] for k, v in zip(self.variables, values, strict=True)}
        found = self.simulate(one_draw, np.random.default_rng(int(seed)))
        outputs[0][0] = np.concatenate([found[term] for term in self.terms], dtype=float)


def futures(
    simulate: Simulator, variables: Mapping[str, Any], terms: Sequence[str]
) -> dict[str, Any]:
    """Each term's tensor over the future rows. Every evaluation draws another future."""
    seed = pm.Uniform.dist(0, 2.0**53)
    table = Continuation(simulate, list(variables), terms)(seed, *variables.values())
    return {term: table[k] for k, term in enumerate(terms)}


def redirect(model: Any, name: str, tensor: Any, positions: Array) -> None:
    """Make the deterministic `name`, a tensor at some positions, that of another at others.

    A continuation has no gradient and no compiled form, so it joins the graph only when it is
    needed. Positions that the trace does not hold make PyMC compute the deterministic afresh.
    """
    node = model[name].owner if model[name] in model.deterministics else None
    while node is not None and len(node.inputs) == 1:  # copies that give it its name
        node = node.inputs[0].owner
    if node is None or not hasattr(node.inputs[-1], "get_value"):
        raise InputError(f"{name!r} was replaced by an edit, so it cannot follow set_time.")
    node.inputs[:] = tensor, pytensor.shared(np.asarray(positions), shape=(None,))
