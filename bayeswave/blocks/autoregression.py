"""An autoregression as a PyTensor op, which is far cheaper than a scan."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.stack import PortableOp, numba_form, pt, pytensor
from bayeswave.core.typing import Array


@jit
def _one_series(lags: Array, shocks: Array) -> Array:
    series = shocks.copy()
    for t in range(1, len(series)):
        for k in range(min(t, len(lags))):
            series[t] += lags[k] * series[t - 1 - k]
    return series


class Autoregression(PortableOp):
    """x[t] = the sum over k of lags[k] * x[t - 1 - k] + shocks[t], from zero."""

    __props__ = ()
    gufunc_signature = "(k),(t)->(t)"

    def make_node(self, lags: Any, shocks: Any) -> Any:
        lags, shocks = (pt.as_tensor(part).astype("float64") for part in (lags, shocks))
        return pytensor.graph.basic.Apply(self, [lags, shocks], [shocks.type()])

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = _one_series(*map(np.array, inputs))

    def shapes(self, node: Any, input_shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        return [input_shapes[1]]

    def backward(self, inputs: Sequence[Any], outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        """The gradient in the shocks is the same recursion, run backwards in time."""
        lags, series = inputs[0], outputs[0]
        in_shocks = self(lags, cotangents[0][::-1])[::-1]
        count = lags.shape[0]
        padded = pt.concatenate([pt.zeros(count), series])
        lagged = padded[count - 1 - pt.arange(count)[:, None] + pt.arange(series.shape[0])]
        return [lagged @ in_shocks, in_shocks]


@numba_form(Autoregression)
def _to_numba(op: Autoregression) -> Callable[[Array, Array], Array]:
    def compiled(lags: Array, shocks: Array) -> Array:
        return _one_series(lags, shocks)

    return compiled


autoregress = Autoregression()
