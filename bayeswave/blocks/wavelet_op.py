"""The wavelet transforms, their inverses and their adjoints, as one PyTensor op.

Each is a linear map, so its gradient is its adjoint. The adjoint of a transform is its inverse only
if the transform is orthogonal, which depends on the boundary rule. So the adjoints are separate
maps. `ops` wraps the op in the functions that users call.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.stack import PortableOp, numba_form, pt, pytensor
from bayeswave.core.typing import Array
from bayeswave.wavelets.decimated import BOUNDARIES, PERIODIC, analyse, synthesise
from bayeswave.wavelets.undecimated import modwt_adjoint, modwt_into

#: The kinds of map, as numbers that a compiled kernel can branch on.
DWT, DWT_ADJOINT, IDWT, IDWT_ADJOINT, MODWT, MODWT_ADJOINT = range(6)
# These map a series to coefficients. The others map coefficients to a series.
_FROM_SERIES = (DWT, IDWT_ADJOINT, MODWT)
# These have a coefficient at every row of every level.
_UNDECIMATED = (MODWT, MODWT_ADJOINT)
_ADJOINT_OF = {
    DWT: DWT_ADJOINT,
    DWT_ADJOINT: DWT,
    IDWT: IDWT_ADJOINT,
    IDWT_ADJOINT: IDWT,
    MODWT: MODWT_ADJOINT,
    MODWT_ADJOINT: MODWT,
}
# The MODWT's filters are the DWT's times this, so that it preserves energy without decimating.
_MODWT_FACTOR = 0.5**0.5


@jit
def _apply_map(x: Array, rows: int, kind: int, taps: Array, levels: int, boundary: int) -> Array:
    """Apply one kind of map to each line of `x`, which is over (batch, value).

    `rows` is the length of the series, and `taps` is the low-pass filter. The coefficients of all
    levels lie end to end, with the smooth last.
    """
    # sizes[j] is the number of a decimated transform's coefficients at level j.
    padding = 1 if boundary == PERIODIC else len(taps) - 1
    sizes = np.full(levels + 1, rows)
    for level in range(levels):
        sizes[level + 1] = (sizes[level] + padding) // 2
    coefficient_count = rows * (levels + 1) if kind in _UNDECIMATED else sizes[1:].sum() + sizes[-1]
    from_series = kind in _FROM_SERIES
    if rows < 1 or x.shape[1] != (rows if from_series else coefficient_count):
        raise ValueError("The input of a wavelet op is empty, or does not suit the length given.")
    # The copies are contiguous and writable, whatever arrays PyTensor passes.
    x = x.copy()
    low = taps.copy()
    high = low[::-1] * (-1.0) ** np.arange(len(low))
    by_level = (len(x), levels + 1, rows)
    if kind == MODWT_ADJOINT:
        return modwt_adjoint(x.reshape(by_level), low * _MODWT_FACTOR, high * _MODWT_FACTOR)
    out = np.empty((len(x), coefficient_count if from_series else rows))
    if kind == MODWT:
        modwt_into(x, low * _MODWT_FACTOR, high * _MODWT_FACTOR, out.reshape(by_level))
    elif from_series:
        analyse(x, low, high, sizes, boundary, kind == IDWT_ADJOINT, out)
    else:
        synthesise(x, low, high, sizes, boundary, kind == DWT_ADJOINT, out)
    return out


class WaveletOp(PortableOp):
    """One `kind` of wavelet map, applied to each line of a matrix over (batch, value).

    The length of the series is its second input, so that the op adapts when the data change.
    """

    __props__ = ("kind", "taps", "levels", "boundary")

    def __init__(self, kind: int, taps: tuple[float, ...], levels: int, boundary: str) -> None:
        self.kind = kind
        self.taps = taps
        self.levels = levels
        self.boundary = boundary
        self.kernel_arguments = (kind, np.array(taps), levels, BOUNDARIES[boundary])

    def coefficient_count(self, rows: Any) -> Any:
        """The number of coefficients of a series of length `rows`, a number or a tensor."""
        if self.kind in _UNDECIMATED:
            return rows * (self.levels + 1)
        padding = 1 if self.boundary == "periodic" else len(self.taps) - 1
        level_size = rows
        details = 0
        for _ in range(self.levels):
            level_size = (level_size + padding) // 2
            details = details + level_size
        return details + level_size  # the smooth is as long as the coarsest details

    def _output_size(self, rows: Any) -> Any:
        return self.coefficient_count(rows) if self.kind in _FROM_SERIES else rows

    def make_node(self, x: Any, rows: Any) -> Any:
        x = pt.as_tensor(x).astype("float64")
        rows = pt.as_tensor(rows).astype("int64")
        try:
            size = self._output_size(int(pt.get_scalar_constant_value(rows)))
        except pt.exceptions.NotScalarConstantError:
            size = None
        out = pt.tensor(dtype="float64", shape=(x.type.shape[0], size))
        return pytensor.graph.basic.Apply(self, [x, rows], [out])

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Any]]) -> None:
        x, rows = inputs
        outputs[0][0] = _apply_map(np.array(x, order="C"), int(rows), *self.kernel_arguments)

    def shapes(self, node: Any, input_shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        batch = input_shapes[0][0]
        _, rows = node.inputs
        return [(batch, self._output_size(rows))]

    def backward(self, inputs: Sequence[Any], outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        _, rows = inputs
        adjoint = WaveletOp(_ADJOINT_OF[self.kind], self.taps, self.levels, self.boundary)
        return [adjoint(cotangents[0], rows), pytensor.gradient.DisconnectedType()()]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True], [False]]


@numba_form(WaveletOp)
def _to_numba(op: WaveletOp) -> Callable[[Array, Array], Array]:
    kind, taps, levels, boundary = op.kernel_arguments

    def wavelet_op(x: Array, rows: Array) -> Array:
        return _apply_map(x, rows.item(), kind, taps, levels, boundary)

    return wavelet_op
