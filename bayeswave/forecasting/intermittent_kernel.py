"""The sampler of the model of counts."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.typing import Array, State
from bayeswave.forecasting.intermittent import (
    ANCHOR_PRIOR,
    DISCOUNTS,
    SHAPE_PRIOR,
    SIZE_SD,
    Intermittent,
)
from bayeswave.inference.kernel import Kernel

_POSITIVE = ("chance", "size", "anchor", "shape")


class IntermittentKernel(Kernel):
    """Metropolis steps on each of the five variables in turn."""

    def __init__(self, data: Intermittent, index: pd.Index) -> None:
        self.data, self.index, self.coords = data, index, {"row": data.seen}
        self.dims = dict.fromkeys(("discount", *_POSITIVE), ())
        self.log_medians = np.log([data.typical_size, ANCHOR_PRIOR[0], SHAPE_PRIOR[0]])

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.forecasting.model import intermittent_model

        return intermittent_model(self.data, distributions)

    def start(self, rng: np.random.Generator) -> State:
        medians = np.exp(self.log_medians + 0.3 * rng.standard_normal(3))
        state = dict(zip(_POSITIVE, (rng.uniform(0.2, 0.8), *medians), strict=True))
        return state | {"discount": rng.integers(len(DISCOUNTS))}

    def step(self, state: State, rng: np.random.Generator) -> None:
        current = self._log_posterior(state)
        for name in self.dims:
            # The posterior's sd lies between the prior's and one over the root of the rows.
            factor = math.exp(
                3 * len(self.data.seen) ** (-rng.random() / 2) * rng.standard_normal()
            )
            value = state[name] * factor
            if name == "discount":
                value = rng.integers(len(DISCOUNTS))
            elif name == "chance":
                value /= value + 1 - state[name]
            proposed = self._log_posterior(state | {name: value})
            if proposed - current > -rng.standard_exponential():
                state[name], current = value, proposed

    def _log_posterior(self, state: State) -> float:
        """On the log odds of the chance, and on the logs of the other three."""
        if not 0 < state["chance"] < 1:
            return -np.inf
        scores = np.log([state[name] for name in _POSITIVE[1:]]) - self.log_medians
        scores /= SIZE_SD, ANCHOR_PRIOR[1], SHAPE_PRIOR[1]
        prior = math.log(state["chance"] * (1 - state["chance"])) - scores @ scores / 2
        return float(prior + self.data.log_likelihood(state).sum())

    def identified(self, posterior: xr.Dataset) -> dict[str, Array]:
        draws = {name: posterior[name].to_numpy() for name in self.dims}
        sums = np.moveaxis(self.data.sums[draws["discount"], :, -1], -1, 0)
        chance, size = self.data.expected(sums, np.array([len(self.index)]), draws)
        return {"next mean": chance * (size + self.data.whole)}

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        return {"time": ("row", self.index[self.data.seen])}
