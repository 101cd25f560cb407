"""The `bayes` method: a pilot settles the memory and the prior, and the kernel fills the gaps."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayeswave.core.limits import check_memory
from bayeswave.core.results import time_coordinate
from bayeswave.core.sampling import Sampling
from bayeswave.core.series import Series
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.imputation import segments
from bayeswave.imputation.fit import ImputerFit
from bayeswave.imputation.model import Centring, ImputationKernel, lag_weights
from bayeswave.inference.baseline import Baseline, fit_baseline
from bayeswave.inference.diagnostics import until_converged
from bayeswave.inference.fit import BayesianFit, data_groups
from bayeswave.inference.kernel import sample

if TYPE_CHECKING:
    from bayeswave.imputation.estimator import Imputer

_MEMORIES = (1, 2, 3, 4, 6, 8, 16, 32)
_MOST_FEATURES = 100
_SEGMENT_ROWS = 200.0


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianImputerFit(ImputerFit, BayesianFit):
    """An `Imputer` fitted by `bayes`."""

    centring: Centring
    posterior: xr.Dataset

    def change_probability(self) -> xr.DataArray:
        """The probability that the dependence changes at each row where the model lets it."""
        chance = self.posterior["change"].mean(("chain", "draw"))
        times = time_coordinate(self.x.index[chance["boundary"].to_numpy()])
        return xr.DataArray(chance.to_numpy(), {"time": times}, name="change")

    @cached_property
    def _kernel(self) -> ImputationKernel:
        return _kernel(self.estimator, _working(self.baseline, self.x), self.centring)

    @property
    def _posterior(self) -> xr.Dataset:
        return self.posterior

    @property
    def _shape(self) -> tuple[int, int]:
        return self.sampling.shape

    @property
    def _gap_values(self) -> Array:
        count = self.sampling.total
        if "gap_values" not in self.posterior:
            return np.zeros((count, 0))
        return self.posterior["gap_values"].to_numpy().reshape(count, -1)

    def _identified(self) -> dict[str, Array]:
        if "gap_values" not in self.posterior:
            return {}
        values = self.posterior["gap_values"].to_numpy()
        return {"gap values": values[..., values.shape[2] // 60 :: 1 + values.shape[2] // 30]}

    def _data_groups(self) -> dict[str, xr.Dataset]:
        cells = self._kernel.coords["cell"]
        return data_groups("x", xr.DataArray(self._kernel.x.ravel()[cells], {"cell": cells}))

    def _method_facts(self) -> dict[str, Any]:
        changes = float(self.posterior["change"].to_numpy().sum(axis=2).mean())
        return {"memory": self.centring.memory, "change points": changes} | self._sampling_facts()


def _working(baseline: Baseline, x: Series) -> Array:
    """The standardised series. A constant channel would be singular, so idle noise stands in."""
    values, flat = baseline.remove(x), baseline.scale <= 1e-9 * x.spread
    values[:, flat] += np.random.default_rng(0).standard_normal((len(x), int(flat.sum())))
    return values


def _kernel(estimator: "Imputer", x: Array, centring: Centring) -> ImputationKernel:
    return ImputationKernel(
        x, centring, (estimator.priors or {}).get("segment_rows", _SEGMENT_ROWS)
    )


def _pilot(estimator: "Imputer", x: Series) -> Centring:
    """Fill the gaps by stochastic EM, and choose the memory with the best penalised evidence."""
    rng, n, rows = np.random.default_rng(0), len(x.channels), len(x)
    allowed = [
        m
        for m in _MEMORIES
        if m == 1 or (n * len(lag_weights(m)) <= min(_MOST_FEATURES, rows / 8) and 8 * m <= rows)
    ]
    memory, filled = estimator.memory or max(m for m in allowed if m <= 4), x.interpolated()

    def refill(filled: Array, memory: int) -> Array:
        state = None
        for _ in range(12 if np.isnan(x.values).any() else 0):
            kernel = _kernel(estimator, x.values, Centring.of(filled, memory))
            state = state or kernel.start(rng)
            kernel.step(state, rng)
            filled = kernel.completed(state["gap_values"])
        return filled

    def score(memory: int) -> float:
        kernel = _kernel(estimator, filled, Centring.of(filled, memory))
        state, sums, whitener = kernel.start(rng), kernel.sums(filled), kernel.centring.whitener
        for _ in range(10):
            kernel.segment(state, sums, rng)
        count, prior = 1 + int(state["change"].sum()), state["prior_rows"]
        value = segments.total_evidence(sums, kernel.ends, state["change"], n, prior)
        value += (rows - 1) * np.log(np.diag(whitener)[-n:]).sum() - (count - 1) * np.log(
            kernel.rate_prior[1] + 1
        )
        # The prior's centre was fitted to these rows: charge for it as far as segments lean on it.
        return float(value - n * len(whitener) * count * prior[0] / (count * prior[0] + rows))

    filled = refill(filled, memory)
    if estimator.memory is None and (best := max(allowed, key=score)) != memory:
        memory, filled = best, refill(filled, best)
    return Centring.of(filled, memory)


def fit_bayes(estimator: "Imputer", x: Series, sampling: Sampling) -> ImputerFit:
    """Take out the baseline, settle the prior, and sample."""
    n, priors, longest = len(x.channels), estimator.priors or {}, estimator.memory or 1
    size = n * (len(lag_weights(longest)) + 1) + 1
    check_memory(
        size * (3 * len(x) + 12 * size), f"{n:,} channels", "Split the channels into groups"
    )
    if "scale" in priors:
        baseline = Baseline(np.zeros(0), np.zeros((2, n)), np.full(n, float(priors["scale"])))
        centring = Centring(longest, np.eye(size))
    else:
        baseline = fit_baseline(x, estimator.period)
        centring = _pilot(estimator, x.with_values(_working(baseline, x)))
    kernel = _kernel(estimator, _working(baseline, x), centring)

    def attempt(how: Sampling) -> BayesianImputerFit:
        return BayesianImputerFit(
            estimator=estimator, sampling=how, x=x, baseline=baseline, centring=centring,
            posterior=sample(kernel, how, "Filling gaps"),
        )  # fmt: skip

    return until_converged(attempt, sampling)
