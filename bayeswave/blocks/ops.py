"""The transforms as PyTensor ops, with gradients, on every backend that can run Python or numba."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.checks import check_choice, check_count
from bayeswave.core.errors import InputError
from bayeswave.core.jit import jit
from bayeswave.core.stack import PortableOp, numba_form, pt, pytensor, sparse_dot
from bayeswave.core.typing import Array
from bayeswave.time.series import as_series
from bayeswave.wavelets.columns import is_labelled
from bayeswave.wavelets.decimated import BOUNDARIES, PERIODIC, analyse, synthesise
from bayeswave.wavelets.filters import WaveletLike, get_wavelet
from bayeswave.wavelets.interval import IntervalBasis
from bayeswave.wavelets.layout import Layout
from bayeswave.wavelets.undecimated import modwt_adjoint, modwt_into

_DWT, _DWT_ADJOINT, _IDWT, _IDWT_ADJOINT, _MODWT, _MODWT_ADJOINT = range(6)
_FROM_SERIES = (_DWT, _IDWT_ADJOINT, _MODWT)
_ADJOINTS = (_DWT_ADJOINT, _DWT, _IDWT_ADJOINT, _IDWT, _MODWT_ADJOINT, _MODWT)


@jit
def _apply(x: Array, rows: int, kind: int, low: Array, levels: int, boundary: int) -> Array:
    """One of the six linear maps, on (batch, values). A MODWT's levels lie end to end."""
    sizes = np.full(levels + 1, rows)
    for level in range(levels):
        sizes[level + 1] = (sizes[level] + (1 if boundary == PERIODIC else len(low) - 1)) // 2
    count = rows * (levels + 1) if kind >= _MODWT else sizes[1:].sum() + sizes[-1]
    from_series = kind in _FROM_SERIES
    if rows < 1 or x.shape[1] != (rows if from_series else count):
        raise ValueError("The input of a wavelet op is empty, or does not suit the length given.")
    x, h = x.copy(), low.copy()
    g = h[::-1] * (-1.0) ** np.arange(len(h))
    if kind == _MODWT_ADJOINT:
        return modwt_adjoint(x.reshape(len(x), levels + 1, rows), h * 0.5**0.5, g * 0.5**0.5)
    out = np.empty((len(x), count if from_series else rows))
    if kind == _MODWT:
        modwt_into(x, h * 0.5**0.5, g * 0.5**0.5, out.reshape(len(x), levels + 1, rows))
    elif from_series:
        analyse(x, h, g, sizes, boundary, kind == _IDWT_ADJOINT, out)
    else:
        synthesise(x, h, g, sizes, boundary, kind == _DWT_ADJOINT, out)
    return out


class WaveletOp(PortableOp):
    """A transform, an inverse or an adjoint, of a matrix of (batch, values).

    Its second input is the length of the series, so that it follows data that change.
    """

    __props__ = ("kind", "taps", "levels", "boundary")

    def __init__(self, kind: int, taps: tuple[float, ...], levels: int, boundary: str) -> None:
        self.kind, self.taps, self.levels, self.boundary = kind, taps, levels, boundary
        self.arguments = kind, np.array(taps), levels, BOUNDARIES[boundary]

    def count(self, rows: Any) -> Any:
        """The number of coefficients of so many rows: a number, or a tensor."""
        if self.kind >= _MODWT:
            return rows * (self.levels + 1)
        total, extra = 0, 1 if self.boundary == "periodic" else len(self.taps) - 1
        for _ in range(self.levels):
            rows = (rows + extra) // 2
            total = total + rows
        return total + rows

    def _size(self, rows: Any) -> Any:
        return self.count(rows) if self.kind in _FROM_SERIES else rows

    def make_node(self, x: Any, rows: Any) -> Any:
        x, rows = pt.as_tensor(x).astype("float64"), pt.as_tensor(rows).astype("int64")
        try:
            size = self._size(int(pt.get_scalar_constant_value(rows)))
        except pt.exceptions.NotScalarConstantError:
            size = None
        out = pt.tensor(dtype="float64", shape=(x.type.shape[0], size))
        return pytensor.graph.basic.Apply(self, [x, rows], [out])

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = _apply(np.array(inputs[0], order="C"), int(inputs[1]), *self.arguments)

    def shapes(self, node: Any, input_shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        return [(input_shapes[0][0], self._size(node.inputs[1]))]

    def backward(self, inputs: Sequence[Any], outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        adjoint = WaveletOp(_ADJOINTS[self.kind], self.taps, self.levels, self.boundary)
        return [adjoint(cotangents[0], inputs[1]), pytensor.gradient.DisconnectedType()()]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True], [False]]


@numba_form(WaveletOp)
def _to_numba(op: WaveletOp) -> Callable[[Array, Array], Array]:
    kind, low, levels, boundary = op.arguments

    def wavelet_op(x: Array, rows: Array) -> Array:
        return _apply(x, rows.item(), kind, low, levels, boundary)

    return wavelet_op


def dwt(
    x: Any,
    wavelet: WaveletLike = "haar",
    levels: int | None = None,
    boundary: str = "periodic",
    *,
    length: int | None = None,
) -> Any:
    """``bw.dwt`` with a gradient. It follows the length of `x`, also after ``pm.set_data``.

    Parameters
    ----------
    x
        A tensor over (time, ...), or a labelled series.
    wavelet, levels, boundary
        As for ``bw.dwt``. The default depth is settled once, from the present length.
    length
        That length, if PyTensor cannot tell it.

    Returns
    -------
    TensorVariable
        Over (coefficient, ...), in the order of ``bw.dwt``.

    Examples
    --------
    >>> bw.blocks.dwt(np.array([4.0, 2, 1, 0])).eval().round(2)
    array([1.41, 0.71, 2.5 , 3.5 ])
    """
    x = _series_tensor(x)
    return _along_time(_build(_DWT, wavelet, levels, boundary, _length(x, length)), x, _rows(x))


def idwt(
    coefficients: Any,
    length: int | None = None,
    wavelet: WaveletLike | None = None,
    levels: int | None = None,
    boundary: str | None = None,
    *,
    like: xr.DataArray | None = None,
) -> Any:
    """The series behind decimated coefficients, with a gradient.

    Parameters
    ----------
    coefficients
        A tensor over (coefficient, ...), or what ``bw.dwt`` returns.
    length, wavelet, levels, boundary
        The series' number of rows, and the settings of its `dwt`. Labelled coefficients know them.
    like
        What ``bw.dwt`` returned, to take those from when `coefficients` is a tensor.

    Returns
    -------
    TensorVariable
        Over (time, ...).

    Examples
    --------
    >>> bw.blocks.idwt(np.array([0.0, 0, 0, 2]), 4).eval().round(9)
    array([1., 1., 1., 1.])
    """
    if is_labelled(coefficients):
        like, coefficients = coefficients, coefficients.transpose("coefficient", ...).to_numpy()
    if like is not None:
        length, wavelet, levels, boundary = _settings_of(like, length, wavelet, levels, boundary)
    op = _build(
        _IDWT, "haar" if wavelet is None else wavelet, levels, boundary or "periodic", length
    )
    coefficients = pt.as_tensor(coefficients)
    if coefficients.type.shape[0] not in (None, op.count(length)):
        raise InputError(
            f"coefficients has {coefficients.type.shape[0]} entries, but {length} rows with these "
            f"settings have {op.count(length)}. Take the size from bw.dwt with the same settings."
        )
    return _along_time(op, coefficients, length)


def modwt(
    x: Any,
    wavelet: WaveletLike = "haar",
    levels: int | None = None,
    boundary: str = "periodic",
    *,
    length: int | None = None,
) -> tuple[Any, Any]:
    """``bw.modwt`` with a gradient. It follows the length of `x`, also after ``pm.set_data``.

    Parameters
    ----------
    x, wavelet, levels, boundary, length
        As for `dwt`.

    Returns
    -------
    tuple of TensorVariable
        The details over (level, time, ...), and the smooth over (time, ...).

    Examples
    --------
    >>> detail, smooth = bw.blocks.modwt(np.array([1.0, 3, 5, 5]), levels=1, boundary="causal")
    >>> smooth.eval().round(9)
    array([1., 2., 4., 5.])
    """
    x = _series_tensor(x)
    op, rows = _build(_MODWT, wavelet, levels, boundary, _length(x, length)), _rows(x)
    reach = 0 if boundary == "periodic" else get_wavelet(wavelet).reach(op.levels)
    if reach:
        before = np.arange(-reach, 0)
        if boundary == "reflect":
            sources = pt.minimum(before % (2 * rows), (-1 - before) % (2 * rows))
        else:
            sources = np.zeros_like(before)
        x = pt.concatenate([x[sources], x])
    flat = _along_time(WaveletOp(_MODWT, op.taps, op.levels, "periodic"), x, rows + reach)
    rest = [x.shape[axis] for axis in range(1, x.ndim)]
    stacked = flat.reshape((op.levels + 1, rows + reach, *rest))[:, reach:]
    return stacked[:-1], stacked[-1]


def _series_tensor(x: Any) -> Any:
    """A tensor with time first. A labelled series is read as the transforms read it."""
    if isinstance(x, xr.DataArray | xr.Dataset | pd.Series | pd.DataFrame):
        series = as_series(x, "x")
        series.require_complete()
        x = series.column if series.flat else series.values
    return pt.as_tensor(x)


def _settings_of(labelled: Any, *given: Any) -> tuple[Any, ...]:
    """The length, wavelet, levels and boundary of a `dwt`, which any `given` must agree with."""
    layout = Layout.of(labelled)
    if layout.kind != "dwt":
        raise InputError(f"idwt inverts the output of bw.dwt, not that of bw.{layout.kind}.")
    own = layout.rows, layout.wavelet, layout.levels, layout.boundary
    for name, mine, theirs in zip(
        ("length", "wavelet", "levels", "boundary"), own, given, strict=True
    ):
        if theirs is None:
            continue
        same = (
            get_wavelet(theirs).taps == layout.wavelet.taps if name == "wavelet" else theirs == mine
        )
        if not same:
            raise InputError(f"{name}={theirs!r} is not that of the coefficients. Leave it out.")
    return own


def _rows(x: Any) -> Any:
    """The length of x: a number if it can never change, and otherwise a tensor."""
    return x.shape[0] if x.type.shape[0] is None else x.type.shape[0]


def _length(x: Any, length: int | None) -> int | None:
    """The present length of x, as far as it can be told."""
    if x.ndim == 0:
        raise InputError("x is a single number. Give a tensor with time along its first axis.")
    known = x.type.shape[0]
    if known is not None and length not in (None, known):
        raise InputError(f"length={length!r}, but x has {known} rows. Leave length out.")
    if length is None and hasattr(x, "get_value"):
        return len(x.get_value(borrow=True))
    return known if length is None else length


def _build(
    kind: int, wavelet: WaveletLike, levels: int | None, boundary: str, rows: int | None
) -> WaveletOp:
    filters = get_wavelet(wavelet)
    check_choice("boundary", boundary, BOUNDARIES)
    check_count("length", rows, 2, optional=kind != _IDWT)
    check_count("levels", levels, optional=True)
    if levels is None:
        if rows is None:
            raise InputError("The length of x is not known to PyTensor. Give levels= or length=.")
        levels = filters.depth(rows)
    elif rows is not None and 2**levels > rows:
        raise InputError(f"levels={levels} is too deep: {rows} rows allow {int(np.log2(rows))}.")
    return WaveletOp(kind, filters.taps, int(levels), boundary)


def _along_time(op: WaveletOp, x: Any, rows: Any) -> Any:
    if x.ndim == 1:
        return op(x[None], rows)[0]
    out = op(x.reshape((x.shape[0], -1)).T, rows).T
    return out.reshape((out.shape[0], *(x.shape[axis] for axis in range(1, x.ndim))))


def interval_inverse(basis: IntervalBasis, theta: Any) -> Any:
    """``basis.inverse`` of a vector tensor."""
    for step in reversed(basis.steps):
        theta = pt.concatenate([sparse_dot(step.matrix.T, theta[: step.size]), theta[step.size :]])
    return theta


def between_cells(grid: Any, places: tuple[Array, Array, Array]) -> Any:
    """Values over (function, cell) at the places that `on_grid` gives, over (function, row)."""
    left, right, share = places
    return grid[:, left] * (1 - share) + grid[:, right] * share
