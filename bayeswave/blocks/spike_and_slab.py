"""The spike-and-slab prior on regression coefficients, and their product with a design.

included[k] ~ Bernoulli(inclusion),    slab[k] ~ Normal(0, sd),    effect = included * slab
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayeswave.blocks.marks import SpikeAndSlabMark, claim
from bayeswave.core.jit import jit
from bayeswave.core.stack import PortableOp, numba_form, pm, pt, pytensor
from bayeswave.core.typing import Array


def spike_and_slab(name: str, inclusion: Any, sd: Any, dims: str) -> Any:
    """Coefficients that are each zero, or else normal. A plain ``pm.sample()`` selects among them.

    Parameters
    ----------
    name
        The model gains ``{name}_included``, ``{name}_slab`` and their product ``{name}_effect``.
    inclusion
        The prior probability that a coefficient is not zero: one for all, or one for each.
    sd
        The prior sd of a coefficient that is not zero. It and `inclusion` may be random variables.
    dims
        The model's dimension along which the coefficients lie.

    Returns
    -------
    TensorVariable
        The effect, over `dims`.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model(coords={"packet": range(14)}) as model:
    ...     effect = bw.blocks.spike_and_slab("packet", inclusion=0.1, sd=1.0, dims="packet")
    >>> model.free_RVs
    [packet_included, packet_slab]
    """
    included = pm.Bernoulli(f"{name}_included", inclusion, dims=dims)
    slab = pm.Normal(f"{name}_slab", 0.0, sd, dims=dims)
    claim(included, slab)
    slab.tag.bayeswave_term = SpikeAndSlabMark(included.name, slab.name)
    return pm.Deterministic(f"{name}_effect", included * slab, dims=dims)


@jit
def sum_of_columns(effect: Array, columns: Array) -> Array:
    """``effect @ columns`` for `columns` over (column, row), skipping the effects that are zero."""
    if len(effect) != len(columns):
        raise ValueError("The design does not have one column for each coefficient.")
    out = np.zeros(columns.shape[1])
    for k in range(len(effect)):
        if effect[k] != 0:
            for t in range(len(out)):
                out[t] += effect[k] * columns[k, t]
    return out


class SparseProduct(PortableOp):
    """`sum_of_columns` as an op. Its cost grows only with the number of nonzero effects."""

    __props__ = ()
    gufunc_signature = "(k),(k,t)->(t)"

    def make_node(self, effect: Any, columns: Any) -> Any:
        effect, columns = (pt.as_tensor(part).astype("float64") for part in (effect, columns))
        out = pt.vector(dtype="float64", shape=columns.type.shape[1:])
        return pytensor.graph.basic.Apply(self, [effect, columns], [out])

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = sum_of_columns(*inputs)

    def shapes(self, node: Any, input_shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        _, (_, rows) = input_shapes
        return [(rows,)]

    def backward(self, inputs: Sequence[Any], outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        effect, columns = inputs
        return [columns @ cotangents[0], pt.outer(effect, cotangents[0])]


@numba_form(SparseProduct)
def _to_numba(op: SparseProduct) -> Callable[[Array, Array], Array]:
    def product(effect: Array, columns: Array) -> Array:
        return sum_of_columns(effect, columns)

    return product


sparse_product = SparseProduct()
