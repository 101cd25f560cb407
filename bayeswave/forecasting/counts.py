"""The `bayes` method for counts, and for amounts that are often exactly zero."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.forecasting.fit import ForecastFit
from bayeswave.forecasting.intermittent import DISCOUNTS, Intermittent
from bayeswave.forecasting.intermittent_kernel import IntermittentKernel
from bayeswave.forecasting.seasons import choose_periods, recent_rows
from bayeswave.forecasting.settings import ForecastSettings
from bayeswave.inference import checks, mixture
from bayeswave.inference.groups import WholeAnswer, data_groups, over_draws, over_time
from bayeswave.inference.opening import Job
from bayeswave.seasonality.phases import whole_period
from bayeswave.time.series import Series

#: The settings that mark this model among the members of a fit.
MEMBER = {"scale": "counts"}


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CountForecastFit(ForecastFit, mixture.MixtureFit):
    """A `Forecaster` fitted by `bayes` to counts, or to amounts that are often zero."""

    periods: tuple[float, ...]

    @property
    def _job(self) -> Job:
        return job_of(self.estimator, self.y, self.periods)

    @property
    def _draws(self) -> dict[str, Array]:
        return {name: self._posterior[name].to_numpy().ravel() for name in self._kernel.dims}

    def _states(self, draws: Array) -> list[dict[str, Any]]:
        pooled = self._draws
        return [{name: values[d] for name, values in pooled.items()} for d in draws.ravel()]

    def _paths(self, future: Array, rng: np.random.Generator) -> Array:
        if self.edit is not None:
            self.edit.refuse_noise("a forecast of counts")
        return self._kernel.data.paths(self._draws, len(future), rng)[..., None]

    def _bounded(self, values: Array) -> Array:
        return values

    def _log_likelihood(self, draws: Array) -> Array:
        values = [self._kernel.data.log_likelihood(state) for state in self._states(draws)]
        return np.reshape(values, (*draws.shape, -1))

    def _data_groups(
        self, kernel: IntermittentKernel, posterior: xr.Dataset
    ) -> dict[str, xr.Dataset]:
        data, every = kernel.data, np.arange(self.sampling.total).reshape(self.sampling.shape)
        observed = xr.DataArray(data.y[data.seen], {"row": data.seen})
        return data_groups("y", observed, self._log_likelihood(every))

    def _whole_answer(self, draws: Array, rng: np.random.Generator) -> WholeAnswer:
        """`fitted` is each row's mean given its past."""
        data, shape = self._kernel.data, self._draws["shape"][draws][..., None]
        expected = np.reshape(
            [data.one_step(s) for s in self._states(draws)], (*draws.shape, 2, -1)
        )
        chance, size = np.moveaxis(expected, 2, 0)
        y = over_time(data.y[data.seen], self._kernel.index[data.seen])
        fitted = over_draws(chance * (size + data.whole), ("time",), y.coords)
        return WholeAnswer(
            {"fitted": fitted}, y, data.draw(chance, size, shape, rng), self._log_likelihood(draws)
        )

    def _run_checks(self) -> list[checks.Check]:
        data, rng = self._kernel.data, self.sampling.rng("check")
        some = np.linspace(0, self.sampling.total - 1, 100).astype(int)[None]
        whole, scores = self._whole_answer(some, rng), np.full(len(data.y), np.nan)
        below, up_to = (
            np.sum(test(whole.predictive[0], data.y[data.seen]), axis=0)
            for test in (np.less, np.less_equal)
        )
        scores[data.seen] = checks.normal_scores(
            below / (some.size + 1), (up_to + 1) / (some.size + 1), rng
        )
        remedy = "Use family='continuous', which has a trend and several seasons."
        return [
            checks.season(scores, self.periods, "Use period={period}, or family='continuous'."),
            checks.coverage(scores, remedy),
        ]

    def _method_facts(self) -> dict[str, Any]:
        facts = {
            "family": "counts" if self._kernel.data.whole else "amounts that are often zero",
            "periods": ", ".join(f"{period:g}" for period in self.periods) or "none",
            "discount": float(DISCOUNTS[self._draws["discount"]].mean()),
        }
        return facts | self._sampling_facts()


def require_counts(estimator: ForecastSettings, y: Series, x: Series | None) -> None:
    """Refuse what ``family="counts"`` cannot take."""
    wrong = (y.values < 0) | (np.nan_to_num(y.values) % 1 != 0)
    y.refuse(wrong, "is negative or not whole", "family='counts' is for counts.")
    if x is not None or estimator.log or _has_terms_or_bounds(estimator):
        raise InputError(
            "family='counts' takes no x, holidays, terms, bounds or log. Use family='continuous'."
        )


def may_be_counts(estimator: ForecastSettings, x: Series | None) -> bool:
    """Whether this model is a rival for a series with zeros: nothing that it lacks was asked."""
    is_plain = x is None and estimator.log is None and not estimator.priors
    return estimator.family == "auto" and is_plain and not _has_terms_or_bounds(estimator)


def _has_terms_or_bounds(estimator: ForecastSettings) -> bool:
    return any(own is not None for own in (estimator.holidays, estimator.terms, estimator.bounds))


def job_of(estimator: ForecastSettings, y: Series, periods: tuple[float, ...]) -> Job:
    """What `build` and `fit` share."""

    def kernel_of(scale: str) -> IntermittentKernel:
        own = y.rows(recent_rows(estimator.history, y, periods))
        whole = not np.any(np.nan_to_num(own.column) % 1)
        return IntermittentKernel(Intermittent(own.column, whole, whole_period(periods)), own.index)

    return Job(estimator, [y, None], kernel_of, MEMBER.copy, follows_likelihood=True)


def build_counts(estimator: ForecastSettings, y: Series) -> Any:
    """The unsampled ``pm.Model``."""
    return job_of(estimator, y, choose_periods(estimator.period, y)).model()


def fit_counts(
    estimator: ForecastSettings, y: Series, sampling: Sampling, model: Any
) -> CountForecastFit:
    """Sample the one member."""
    periods = choose_periods(estimator.period, y)
    job = job_of(estimator, y, periods)
    edit = job.edit(model)
    alone = mixture.Average([MEMBER], job.kernel_of, lambda *_: None, np.ones_like, "Sampling")
    return CountForecastFit(
        estimator=estimator, sampling=sampling, y=y, x=None, periods=periods, edit=edit,
        mixture=alone.sample(sampling, edit)[0],
    )  # fmt: skip
