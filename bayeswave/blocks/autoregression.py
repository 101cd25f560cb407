"""An autoregressive filter as a PyTensor op, which is far faster than a scan."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.stack import PortableOp, numba_form, pt, pytensor
from bayeswave.core.typing import Array


@jit
def _filter_shocks(lags: Array, shocks: Array) -> Array:
    """The recursion of `Autoregression`, for one series."""
    series = shocks.copy()
    for t in range(1, len(series)):
        for k in range(min(t, len(lags))):
            series[t] += lags[k] * series[t - 1 - k]
    return series


class Autoregression(PortableOp):
    """The series that has the autoregressive coefficients `lags` and the innovations `shocks`:

    x[t] = shocks[t] + the sum over k of lags[k] * x[t - 1 - k],    with x[t] = 0 for t < 0.
    """

    __props__ = ()
    gufunc_signature = "(k),(t)->(t)"

    def make_node(self, lags: Any, shocks: Any) -> Any:
        lags, shocks = (pt.as_tensor(part).astype("float64") for part in (lags, shocks))
        return pytensor.graph.basic.Apply(self, [lags, shocks], [shocks.type()])

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = _filter_shocks(*map(np.array, inputs))

    def shapes(self, node: Any, input_shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        _, shocks_shape = input_shapes
        return [shocks_shape]

    def backward(self, inputs: Sequence[Any], outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        """The gradient in the shocks is the same recursion, run backwards in time.

        The gradient in lags[k] is the product of that with the series, delayed by k + 1 rows.
        """
        lags, _ = inputs
        (series,) = outputs
        shock_gradient = self(lags, cotangents[0][::-1])[::-1]
        order = lags.shape[0]
        padded = pt.concatenate([pt.zeros(order), series])
        # lagged[k, t] is series[t - 1 - k], or zero before the start.
        lagged = padded[order - 1 - pt.arange(order)[:, None] + pt.arange(series.shape[0])]
        return [lagged @ shock_gradient, shock_gradient]


@numba_form(Autoregression)
def _to_numba(op: Autoregression) -> Callable[[Array, Array], Array]:
    def compiled(lags: Array, shocks: Array) -> Array:
        return _filter_shocks(lags, shocks)

    return compiled


autoregress = Autoregression()
