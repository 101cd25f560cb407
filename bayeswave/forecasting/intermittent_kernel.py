"""A Metropolis-within-Gibbs sampler for the model of intermittent counts."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.typing import Array, State
from bayeswave.forecasting.intermittent import (
    ANCHOR_LOG_SD,
    ANCHOR_MEDIAN,
    DISCOUNTS,
    SHAPE_LOG_SD,
    SHAPE_MEDIAN,
    SIZE_LOG_SD,
    IntermittentModel,
)
from bayeswave.inference.kernel import Kernel

# The variables that have lognormal priors.
_LOGNORMAL = ("size", "anchor", "shape")
# The prior sds of their logs, in the same order.
_LOG_SDS = (SIZE_LOG_SD, ANCHOR_LOG_SD, SHAPE_LOG_SD)
# A chain starts them at their prior medians, with this sd of the log to disperse the chains.
_START_LOG_SD = 0.3
# A chain starts `chance` uniformly within this range.
_START_CHANCES = (0.2, 0.8)
# The largest sd of a random-walk proposal, on the scale of the log or the log odds.
_MAX_PROPOSAL_SD = 3


class IntermittentKernel(Kernel):
    """A sweep makes one Metropolis step in each of the model's five variables.

    `data` is the model on its series, and `index` holds the time stamps of that series.
    """

    def __init__(self, data: IntermittentModel, index: pd.Index) -> None:
        self.data = data
        self.index = index
        self.coords = {"row": data.seen}
        self.dims = dict.fromkeys(("discount", "chance", *_LOGNORMAL), ())
        self._log_medians = np.log([data.typical_size, ANCHOR_MEDIAN, SHAPE_MEDIAN])

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.forecasting.model import intermittent_model

        return intermittent_model(self.data, distributions)

    def start(self, rng: np.random.Generator) -> State:
        logs = self._log_medians + _START_LOG_SD * rng.standard_normal(len(_LOGNORMAL))
        state: State = {"chance": rng.uniform(*_START_CHANCES)}
        state.update(zip(_LOGNORMAL, np.exp(logs), strict=True))
        state["discount"] = rng.integers(len(DISCOUNTS))
        return state

    def step(self, state: State, rng: np.random.Generator) -> None:
        log_posterior = self._log_posterior(state)
        for name in self.dims:
            proposal = self._propose(name, state[name], rng)
            proposed_log_posterior = self._log_posterior(state | {name: proposal})
            if proposed_log_posterior - log_posterior > -rng.standard_exponential():
                state[name] = proposal
                log_posterior = proposed_log_posterior

    def _propose(self, name: str, value: Any, rng: np.random.Generator) -> Any:
        """A symmetric proposal for one variable.

        The discount is drawn uniformly. `chance` takes a random-walk step in its log odds, and the
        others in their logs. A posterior sd lies between about the prior's and 1 / sqrt(rows), so
        the step's sd is drawn log-uniformly over a range of that ratio, and needs no tuning.
        """
        sd = _MAX_PROPOSAL_SD * len(self.data.seen) ** (-rng.random() / 2)
        factor = math.exp(sd * rng.standard_normal())
        if name == "discount":
            return rng.integers(len(DISCOUNTS))
        scaled = value * factor
        if name == "chance":
            return scaled / (scaled + 1 - value)
        return scaled

    def _log_posterior(self, state: State) -> float:
        """The unnormalised log posterior of the log odds of `chance` and the logs of the others."""
        chance = state["chance"]
        if not 0 < chance < 1:
            return -np.inf
        standardised = (np.log([state[name] for name in _LOGNORMAL]) - self._log_medians) / _LOG_SDS
        # The prior of `chance` is uniform, so only the Jacobian of its log odds remains.
        log_prior = math.log(chance * (1 - chance)) - standardised @ standardised / 2
        return float(log_prior + self.data.log_likelihood(state).sum())

    def monitored_quantities(self, posterior: xr.Dataset) -> dict[str, Array]:
        """Convergence is assessed on the predictive mean of the row after the last."""
        variables = {name: posterior[name].to_numpy() for name in self.dims}
        sums = np.moveaxis(self.data.discounted_sums[variables["discount"], :, -1], -1, 0)
        next_row = np.array([len(self.index)])
        probability, mean_size = self.data.predict(sums, next_row, variables)
        return {"next mean": self.data.mean(probability, mean_size)}

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        return {"time": ("row", self.index[self.data.seen])}
