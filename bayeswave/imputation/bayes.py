"""The `bayes` method: a pilot settles the memory and the prior, and the kernel fills the gaps."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.core.limits import check_memory
from bayeswave.core.priors import numbers_in
from bayeswave.core.results import time_coordinate
from bayeswave.core.sampling import Sampling
from bayeswave.core.series import Series
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.imputation import segments
from bayeswave.imputation.checks import check_imputation
from bayeswave.imputation.features import Centring, lag_weights
from bayeswave.imputation.fit import ImputerFit
from bayeswave.imputation.kernel import ImputationKernel
from bayeswave.imputation.settings import ImputerSettings
from bayeswave.inference import checks
from bayeswave.inference.engines import sample
from bayeswave.inference.fit import BayesianFit, until_converged
from bayeswave.inference.groups import (
    WholeAnswer,
    data_groups,
    normal_log_likelihood,
    over_time,
)
from bayeswave.inference.opening import Job
from bayeswave.spectra.baseline import Baseline, fit_baseline

_MEMORIES = (1, 2, 3, 4, 6, 8, 16, 32)
_MOST_FEATURES = 100
_SEGMENT_ROWS = 200.0
_CHECKED_DRAWS = 50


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

    @property
    def _job(self) -> Job:
        return _job(self.estimator, self.x, self.baseline, self.centring)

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

    def _data_groups(
        self, kernel: ImputationKernel, posterior: xr.Dataset
    ) -> dict[str, xr.Dataset]:
        cells = kernel.coords["cell"]
        return data_groups("x", xr.DataArray(kernel.x.ravel()[cells], {"cell": cells}))

    def _one_step(self, draw: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        at = divmod(draw, self.sampling.draws)
        change, prior = (self.posterior[name].to_numpy()[at] for name in ("change", "prior_rows"))
        return self._kernel.design.one_step(change, prior, self._gap_values[draw], rng)

    def _whole_answer(self, draws: Array, rng: np.random.Generator) -> WholeAnswer:
        """`y` holds each row given its past, with NaN at the gaps of a row that is partly seen."""
        x, scale, seen = self.x, self.baseline.scale, ~np.isnan(self.x.values)
        check_memory(4 * draws.size * x.values.size, "The whole answer", "Give keep_draws a number")
        rows, centre = np.flatnonzero(seen[1:].any(axis=1)) + 1, self.baseline.at(np.arange(len(x)))
        predictive = np.empty((*draws.shape, len(rows), len(x.channels)))
        density = np.empty(predictive.shape[:3])
        for at in np.ndindex(draws.shape):
            scores, sd, fresh = self._one_step(int(draws[at]), rng)
            sd = sd * np.where(scale > 0, scale, 1)
            density[at] = np.sum(normal_log_likelihood(scores * sd, sd)[rows] * seen[rows], axis=1)
            predictive[at] = (centre + scale * fresh)[rows]
        keep_draws = True if draws.shape == self.sampling.shape else draws.size
        posterior = {"imputed": self.imputed(keep_draws=keep_draws)["draws"]}
        return WholeAnswer(
            posterior, over_time(x.values[rows], x.index[rows], x.channels), predictive, density
        )

    def _run_checks(self) -> list[checks.Check]:
        scores = self._one_step(self.sampling.total - 1, self.sampling.rng("check"))[0]
        channels, negative = self._gap_cells[1], np.zeros(len(self.x.channels))
        wanted = np.flatnonzero(self._filled[np.isnan(self.x.values)])
        some = slice(None, None, 1 + self.sampling.total // _CHECKED_DRAWS)
        below = np.mean(self._in_units(self._gap_values[some], wanted) < 0, axis=0)
        for p in np.unique(channels[wanted]):
            negative[p] = below[channels[wanted] == p].mean()
        return check_imputation(self.x, scores, negative)

    def _method_facts(self) -> dict[str, Any]:
        changes = float(self.posterior["change"].to_numpy().sum(axis=2).mean())
        return {"memory": self.centring.memory, "change points": changes} | self._sampling_facts()


def _working(baseline: Baseline, x: Series) -> Array:
    """The standardised series. A constant channel would be singular, so idle noise stands in."""
    values, flat = baseline.remove(x), baseline.scale <= 1e-9 * x.spread
    values[:, flat] += np.random.default_rng(0).standard_normal((len(x), int(flat.sum())))
    return values


def _kernel(
    estimator: ImputerSettings, x: Array, centring: Centring, series: Series | None = None
) -> ImputationKernel:
    segment_rows = numbers_in(estimator.priors).get("segment_rows", _SEGMENT_ROWS)
    return ImputationKernel(x, centring, segment_rows, series)


def _job(estimator: ImputerSettings, x: Series, baseline: Baseline, centring: Centring) -> Job:
    return Job(estimator, x, lambda: _kernel(estimator, _working(baseline, x), centring, x))


def _pilot(estimator: ImputerSettings, x: Series) -> Centring:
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
            filled = kernel.design.completed(state["gap_values"])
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


def _settle(estimator: ImputerSettings, x: Series) -> tuple[Baseline, Centring]:
    """The baseline to take out, and the centre of the prior."""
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
    return baseline, centring


def build_model(estimator: ImputerSettings, x: Series) -> Any:
    """The unsampled ``pm.Model``."""
    return _job(estimator, x, *_settle(estimator, x)).model()


def fit_bayes(
    estimator: ImputerSettings, x: Series, sampling: Sampling, model: Any = None
) -> ImputerFit:
    """Take out the baseline, settle the prior, and sample."""
    baseline, centring = _settle(estimator, x)
    job = _job(estimator, x, baseline, centring)
    kernel, edit = job.kernel_of(), job.edit(model)

    def attempt(how: Sampling) -> BayesianImputerFit:
        return BayesianImputerFit(
            estimator=estimator, sampling=how, x=x, baseline=baseline, centring=centring,
            posterior=sample(kernel, how, "Filling gaps", edit=edit), edit=edit,
        )  # fmt: skip

    return until_converged(attempt, sampling)
