"""The transforms as PyTensor ops, with gradients, on every backend that can run Python or numba."""

from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import numpy as np

from bayeswave.core.checks import check_choice, check_count
from bayeswave.core.errors import InputError
from bayeswave.core.jit import jit
from bayeswave.core.typing import Array
from bayeswave.inference.stack import LinearOp, pt, pytensor
from bayeswave.wavelets.decimated import BOUNDARIES, analyse, level_sizes, synthesise
from bayeswave.wavelets.filters import WaveletLike, get_wavelet
from bayeswave.wavelets.packets import pad
from bayeswave.wavelets.undecimated import modwt_adjoint, modwt_into

# isort: split
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

_DWT, _DWT_ADJOINT, _IDWT, _IDWT_ADJOINT, _MODWT, _MODWT_ADJOINT = range(6)


@jit
def _apply(x: Array, kind: int, h: Array, g: Array, sizes: Array, boundary: int) -> Array:
    """One of the six linear maps, on (batch, values). A MODWT's rows lie end to end."""
    rows, levels = sizes[0], len(sizes) - 1
    count = rows * (levels + 1) if kind >= _MODWT else sizes[1:].sum() + sizes[-1]
    forward = kind in (_DWT, _IDWT_ADJOINT, _MODWT)
    if x.shape[1] != (rows if forward else count):
        raise ValueError("The input of a wavelet op does not have the length it was built for.")
    x, h, g, sizes = x.copy(), h.copy(), g.copy(), sizes.copy()
    if kind == _MODWT_ADJOINT:
        return modwt_adjoint(x.reshape(len(x), levels + 1, rows), h * 0.5**0.5, g * 0.5**0.5)
    out = np.empty((len(x), count if forward else rows))
    if kind == _MODWT:
        modwt_into(x, h * 0.5**0.5, g * 0.5**0.5, out.reshape(len(x), levels + 1, rows))
    elif forward:
        analyse(x, h, g, sizes, boundary, kind == _IDWT_ADJOINT, out)
    else:
        synthesise(x, h, g, sizes, boundary, kind == _DWT_ADJOINT, out)
    return out


class WaveletOp(LinearOp):
    """A transform, an inverse or an adjoint, on a matrix of (batch, values)."""

    __props__ = ("kind", "taps", "rows", "levels", "boundary", "version")

    def __init__(
        self, kind: int, taps: tuple[float, ...], rows: int, levels: int, boundary: str
    ) -> None:
        self.kind, self.taps, self.rows, self.levels = kind, taps, rows, levels
        self.boundary = boundary
        self.version = version(
            "bayeswave"
        )  # part of the key under which PyTensor caches compiled code
        low = np.array(taps)
        sizes = level_sizes(rows, len(taps), levels, boundary)
        high = low[::-1] * (-1.0) ** np.arange(len(low))
        self.arguments = kind, low, high, sizes, BOUNDARIES[boundary]
        self.count = rows * (levels + 1) if kind >= _MODWT else int(sizes[1:].sum() + sizes[-1])

    def adjoint(self) -> "WaveletOp":
        return WaveletOp(self.kind ^ 1, self.taps, self.rows, self.levels, self.boundary)

    def make_node(self, x: Any) -> Any:
        x = pt.as_tensor(x).astype("float64")
        size = self.count if self.kind in (_DWT, _IDWT_ADJOINT, _MODWT) else self.rows
        out = pt.tensor(dtype="float64", shape=(x.type.shape[0], size))
        return pytensor.graph.basic.Apply(self, [x], [out])

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = _apply(np.array(inputs[0], order="C"), *self.arguments)


@register_funcify_default_op_cache_key(WaveletOp)
def _to_numba(op: WaveletOp, **_: Any) -> Callable[[Array], Array]:
    kind, h, g, sizes, boundary = op.arguments

    @numba_njit
    def wavelet_op(x: Array) -> Array:
        return _apply(x, kind, h, g, sizes, boundary)

    return wavelet_op


def dwt(
    x: Any,
    wavelet: WaveletLike = "haar",
    levels: int | None = None,
    boundary: str = "periodic",
    *,
    length: int | None = None,
) -> Any:
    """``bw.dwt`` of a tensor over (time, ...), with the coefficients in the same order.

    Give `length` if PyTensor does not know the length of `x`, as with ``pm.Data``.

    Examples
    --------
    >>> bw.blocks.dwt(np.array([4.0, 2, 1, 0])).eval().round(2)
    array([1.41, 0.71, 2.5 , 3.5 ])
    """
    x = pt.as_tensor(x)
    return _along_time(_build(_DWT, wavelet, levels, boundary, _length(x, length)), x)


def idwt(
    coefficients: Any,
    length: int,
    wavelet: WaveletLike = "haar",
    levels: int | None = None,
    boundary: str = "periodic",
) -> Any:
    """The series of `length` rows behind a tensor of coefficients over (coefficient, ...).

    Examples
    --------
    >>> bw.blocks.idwt(np.array([0.0, 0, 0, 2]), 4).eval().round(9)
    array([1., 1., 1., 1.])
    """
    coefficients, op = pt.as_tensor(coefficients), _build(_IDWT, wavelet, levels, boundary, length)
    if coefficients.type.shape[0] not in (None, op.count):
        raise InputError(
            f"coefficients has {coefficients.type.shape[0]} entries, but {length} rows with these "
            f"settings have {op.count}. Take the size from bw.dwt with the same settings."
        )
    return _along_time(op, coefficients)


def modwt(
    x: Any,
    wavelet: WaveletLike = "haar",
    levels: int | None = None,
    boundary: str = "periodic",
    *,
    length: int | None = None,
) -> tuple[Any, Any]:
    """``bw.modwt`` of a tensor over (time, ...): the details (level, time, ...) and the smooth.

    Examples
    --------
    >>> detail, smooth = bw.blocks.modwt(np.array([1.0, 3, 5, 5]), levels=1, boundary="causal")
    >>> smooth.eval().round(9)
    array([1., 2., 4., 5.])
    """
    x = pt.as_tensor(x)
    rows = _length(x, length)
    op = _build(_MODWT, wavelet, levels, boundary, rows)
    reach = 0 if boundary == "periodic" else get_wavelet(wavelet).reach(op.levels)
    if reach:
        x = x[pad(np.arange(rows)[None], reach, 0, boundary)[0]]
    flat = _along_time(WaveletOp(_MODWT, op.taps, rows + reach, op.levels, "periodic"), x)
    rest = [x.shape[axis] for axis in range(1, x.ndim)]
    stacked = flat.reshape((op.levels + 1, rows + reach, *rest))[:, reach:]
    return stacked[:-1], stacked[-1]


def _length(x: Any, length: int | None) -> int:
    known = x.type.shape[0] if x.ndim else None
    if length is None and known is None:
        raise InputError("The length of x is not known to PyTensor. Give it as length=.")
    return known if length is None else length  # type: ignore[return-value]


def _build(
    kind: int, wavelet: WaveletLike, levels: int | None, boundary: str, rows: int
) -> WaveletOp:
    filters = get_wavelet(wavelet)
    check_choice("boundary", boundary, BOUNDARIES)
    check_count("length", rows, 2)
    check_count("levels", levels, optional=True)
    if levels is not None and 2**levels > rows:
        raise InputError(f"levels={levels} is too deep: {rows} rows allow {int(np.log2(rows))}.")
    return WaveletOp(kind, filters.taps, int(rows), int(levels or filters.depth(rows)), boundary)


def _along_time(op: WaveletOp, x: Any) -> Any:
    if x.ndim == 1:
        return op(x[None])[0]
    out = op(x.reshape((x.shape[0], -1)).T).T
    return out.reshape((out.shape[0], *(x.shape[axis] for axis in range(1, x.ndim))))
