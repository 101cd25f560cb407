"""The wavelet transforms on tensors, with gradients, for any backend that runs Python or numba."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.blocks.wavelet_op import DWT, IDWT, MODWT, WaveletOp
from bayeswave.core.checks import check_choice, check_count
from bayeswave.core.errors import InputError
from bayeswave.core.stack import pt, sparse_dot
from bayeswave.core.typing import Array
from bayeswave.time.series import as_series
from bayeswave.wavelets.columns import is_labelled
from bayeswave.wavelets.decimated import BOUNDARIES
from bayeswave.wavelets.filters import WaveletLike, get_wavelet
from bayeswave.wavelets.interval import IntervalBasis
from bayeswave.wavelets.layout import TransformLayout


def dwt(
    x: Any,
    wavelet: WaveletLike = "haar",
    levels: int | None = None,
    boundary: str = "periodic",
    *,
    length: int | None = None,
) -> Any:
    """``bw.dwt`` with a gradient. It adapts to the length of `x`, also after ``pm.set_data``.

    Parameters
    ----------
    x
        A tensor over (time, ...), or a labelled series.
    wavelet, levels, boundary
        As for ``bw.dwt``. The default number of levels is fixed from the present length of `x`.
    length
        The present length of `x`, if PyTensor cannot infer it.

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
    op = _checked_op(DWT, wavelet, levels, boundary, _present_length(x, length))
    return _apply_along_time(op, x, _symbolic_length(x))


def idwt(
    coefficients: Any,
    length: int | None = None,
    wavelet: WaveletLike | None = None,
    levels: int | None = None,
    boundary: str | None = None,
    *,
    like: xr.DataArray | None = None,
) -> Any:
    """The inverse of `dwt`, with a gradient.

    Parameters
    ----------
    coefficients
        A tensor over (coefficient, ...), or what ``bw.dwt`` returns.
    length, wavelet, levels, boundary
        The series' number of rows, and the settings of its `dwt`. Labelled coefficients carry
        them already.
    like
        An output of ``bw.dwt`` from which to take those settings, if `coefficients` is a tensor.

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
        like = coefficients
        coefficients = coefficients.transpose("coefficient", ...).to_numpy()
    if like is not None:
        layout = _dwt_layout(like, length=length, wavelet=wavelet, levels=levels, boundary=boundary)
        length = layout.rows
        wavelet = layout.wavelet
        levels = layout.levels
        boundary = layout.boundary
    if wavelet is None:
        wavelet = "haar"
    op = _checked_op(IDWT, wavelet, levels, boundary or "periodic", length)
    coefficients = pt.as_tensor(coefficients)
    expected = op.coefficient_count(length)
    if coefficients.type.shape[0] not in (None, expected):
        raise InputError(
            f"coefficients has {coefficients.type.shape[0]} entries, but {length} rows with these "
            f"settings have {expected}. Take the size from bw.dwt with the same settings."
        )
    return _apply_along_time(op, coefficients, length)


def modwt(
    x: Any,
    wavelet: WaveletLike = "haar",
    levels: int | None = None,
    boundary: str = "periodic",
    *,
    length: int | None = None,
) -> tuple[Any, Any]:
    """``bw.modwt`` with a gradient. It adapts to the length of `x`, also after ``pm.set_data``.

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
    op = _checked_op(MODWT, wavelet, levels, boundary, _present_length(x, length))
    rows = _symbolic_length(x)
    # The op is always periodic. For another boundary the series is padded at its start, as far as
    # the filters reach, and the coefficients of the padding are dropped again.
    padding = 0 if boundary == "periodic" else get_wavelet(wavelet).reach(op.levels)
    if padding:
        x = pt.concatenate([x[_padding_rows(padding, rows, boundary)], x])
    periodic_op = WaveletOp(MODWT, op.taps, op.levels, "periodic")
    flat = _apply_along_time(periodic_op, x, rows + padding)
    by_level = flat.reshape((op.levels + 1, rows + padding, *_trailing_shape(x)))[:, padding:]
    return by_level[:-1], by_level[-1]


def _padding_rows(padding: int, rows: Any, boundary: str) -> Any:
    """The rows of the series whose values fill the `padding` rows before its start."""
    before = np.arange(-padding, 0)
    if boundary == "reflect":
        return pt.minimum(before % (2 * rows), (-1 - before) % (2 * rows))
    return np.zeros_like(before)  # a causal boundary repeats the first value


def _series_tensor(x: Any) -> Any:
    """`x` as a tensor with time first. A labelled series is read as ``bw.dwt`` would read it."""
    if isinstance(x, xr.DataArray | xr.Dataset | pd.Series | pd.DataFrame):
        series = as_series(x, "x")
        series.require_complete()
        x = series.column if series.flat else series.values
    return pt.as_tensor(x)


def _dwt_layout(labelled: Any, **given: Any) -> TransformLayout:
    """The layout of an output of ``bw.dwt``. Each `given` setting must be None or agree with it."""
    layout = TransformLayout.of(labelled)
    if layout.kind != "dwt":
        raise InputError(f"idwt inverts the output of bw.dwt, not that of bw.{layout.kind}.")
    actual = {"length": layout.rows, "levels": layout.levels, "boundary": layout.boundary}
    for name, value in given.items():
        if value is None:
            continue
        if name == "wavelet":
            agrees = get_wavelet(value).taps == layout.wavelet.taps
        else:
            agrees = value == actual[name]
        if not agrees:
            raise InputError(f"{name}={value!r} is not that of the coefficients. Leave it out.")
    return layout


def _symbolic_length(x: Any) -> Any:
    """The length of `x` for use in a graph: a number if it can never change, or else a tensor."""
    return x.shape[0] if x.type.shape[0] is None else x.type.shape[0]


def _present_length(x: Any, length: int | None) -> int | None:
    """The length of `x` with the present data, or None if neither `x` nor `length` tells it."""
    if x.ndim == 0:
        raise InputError("x is a single number. Give a tensor with time along its first axis.")
    static_length = x.type.shape[0]
    if static_length is not None and length not in (None, static_length):
        raise InputError(f"length={length!r}, but x has {static_length} rows. Leave length out.")
    if length is not None:
        return length
    if hasattr(x, "get_value"):  # a shared variable, such as pm.Data
        return len(x.get_value(borrow=True))
    return static_length


def _checked_op(
    kind: int, wavelet: WaveletLike, levels: int | None, boundary: str, rows: int | None
) -> WaveletOp:
    """Check the user's settings, fill in the default number of levels, and make the op."""
    filters = get_wavelet(wavelet)
    check_choice("boundary", boundary, BOUNDARIES)
    check_count("length", rows, 2, optional=kind != IDWT)
    check_count("levels", levels, optional=True)
    if levels is None:
        if rows is None:
            raise InputError("The length of x is not known to PyTensor. Give levels= or length=.")
        levels = filters.depth(rows)
    elif rows is not None and 2**levels > rows:
        raise InputError(f"levels={levels} is too deep: {rows} rows allow {int(np.log2(rows))}.")
    return WaveletOp(kind, filters.taps, int(levels), boundary)


def _apply_along_time(op: WaveletOp, x: Any, rows: Any) -> Any:
    """Apply the op along the first axis of `x`, with all other axes as its batch."""
    if x.ndim == 1:
        return op(x[None], rows)[0]
    out = op(x.reshape((x.shape[0], -1)).T, rows).T
    return out.reshape((out.shape[0], *_trailing_shape(x)))


def _trailing_shape(x: Any) -> list[Any]:
    return [x.shape[axis] for axis in range(1, x.ndim)]


def interval_inverse(basis: IntervalBasis, theta: Any) -> Any:
    """The series whose coefficients are the vector tensor `theta`, as in ``basis.inverse``."""
    for step in reversed(basis.steps):
        theta = pt.concatenate([sparse_dot(step.matrix.T, theta[: step.size]), theta[step.size :]])
    return theta


def interpolate_cells(grid: Any, places: tuple[Array, Array, Array]) -> Any:
    """Interpolate a `grid` over (function, cell) linearly, to values over (function, row).

    `places` comes from `samplers.varying.grid_interpolation`. It holds each row's left cell, its
    right cell, and the weight of the right one.
    """
    left, right, right_share = places
    return grid[:, left] * (1 - right_share) + grid[:, right] * right_share
