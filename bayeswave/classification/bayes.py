"""The `bayes` method: a model of each class, joined by a sticky Markov chain."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.classification.assessment import assessment
from bayeswave.classification.features import labelled_rows
from bayeswave.classification.filtering import Predictive
from bayeswave.classification.fit import ClassifierFit
from bayeswave.classification.kernel import ClassKernel, transition_of
from bayeswave.classification.novelty import misfit
from bayeswave.classification.settings import PRIORS, ClassifierSettings
from bayeswave.classification.stream import MarkovStream, Stream
from bayeswave.classification.training import Training
from bayeswave.classification.validation import HeldOut, held_out_dynamics, predictive_of, validate
from bayeswave.core.checks import check_count
from bayeswave.core.limits import check_memory
from bayeswave.core.priors import numbers_in
from bayeswave.core.results import time_coordinate
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.inference import checks
from bayeswave.inference.engines import sample
from bayeswave.inference.fit import BayesianFit, until_converged
from bayeswave.inference.groups import (
    WholeAnswer,
    data_groups,
    over_draws,
    over_time,
)
from bayeswave.inference.opening import Job
from bayeswave.samplers import markov_chain

_LEVELS = 3


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianClassifierFit(ClassifierFit, BayesianFit):
    """A `DynamicClassifier` fitted by `bayes`. `usual_misfit` is the most seen in held-out rows."""

    predictive: Predictive
    usual_misfit: float
    posterior: xr.Dataset
    validation: HeldOut | None = None

    def stream(self, delay: int = 0) -> Stream:
        check_count("delay", delay, 0)
        waiting = np.zeros((0, len(self.labels)))
        return MarkovStream(
            **self._stream_fields(delay),
            model=self.predictive,
            state=self.predictive.begin(),
            waiting=waiting,
        )

    def novelty(self, x: SeriesLike, *, causal: bool = False) -> xr.Dataset:
        """Where `x` fits no known class: `unknown`, which is where `score` is above 1.

        The score measures how far the likeliest class's errors are from white noise, over about
        100 rows, relative to what all but a fortieth of held-out training rows stayed below.

        Parameters
        ----------
        x
            A series over (time, channel), with the channels of the training signals.
        causal
            Whether each row is judged from itself and its past alone.

        Returns
        -------
        xarray.Dataset
            `score` and `unknown`, over `time`.
        """
        series, model = self._read(x), self.predictive
        check_memory(
            series.values.size * (len(self.labels) + 2 * len(series.channels) + 6),
            "Novelty",
            "Split x",
        )
        rows = (series.values - self.training.centre) / self.training.scale
        filtered, _, errors = model.advance(model.begin(), np.ascontiguousarray(rows), whiten=True)
        probability = markov_chain.smooth(
            filtered, model.transition, 0 if causal else len(rows), len(rows)
        )
        score = misfit(errors, probability, causal) / self.usual_misfit
        variables = {"score": ("time", score), "unknown": ("time", score > 1)}
        return xr.Dataset(variables, {"time": time_coordinate(series.index)})

    @property
    def _job(self) -> Job:
        return job_of(self.estimator, self.training, "following" in self.posterior)

    @property
    def _posterior(self) -> xr.Dataset:
        return self.posterior

    def _states(self, draws: Array) -> Iterator[tuple[tuple[int, ...], dict[str, Array]]]:
        """Each of these pooled draws, with its place among them."""
        arrays = {name: self.posterior[name].to_numpy() for name in self._kernel.dims}
        for at in np.ndindex(draws.shape):
            own = divmod(draws[at], self.sampling.draws)
            yield at, {name: values[own] for name, values in arrays.items()}

    def _data_groups(self, kernel: ClassKernel, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        rows, shape = kernel.coords["row"], self.sampling.shape
        check_memory(self.sampling.total * len(rows), "The log likelihood", "Lower draws")
        values = np.empty((*shape, len(rows)))
        for at, state in self._states(np.arange(self.sampling.total).reshape(shape)):
            values[at] = kernel.log_densities(state)[rows, kernel.data.codes]
        groups = data_groups("x", xr.DataArray(kernel.rows[:, 0], {"row": rows}), values)
        observed = {"x": (("row", "channel"), kernel.rows), "runs": ("category", kernel.runs)}
        coords = {dim: kernel.coords[dim] for dim in ("row", "channel", "category")}
        if kernel.data.changes is not None:
            observed["changes"] = ("category", "other"), kernel.data.changes
        return groups | {"observed_data": xr.Dataset(observed, coords)}

    def _whole_answer(self, draws: Array, rng: np.random.Generator) -> WholeAnswer:
        """The signals lie end to end, and `y` holds each row given its class and its past."""
        kernel, training, data = self._kernel, self.training, self._kernel.data
        (rows, n), classes = data.rows.shape, len(self.labels)
        floats = draws.size * rows * (classes + 3 * n)
        check_memory(floats, "The whole answer", "Give keep_draws a number")
        probability, predictive = (np.empty((*draws.shape, rows, size)) for size in (classes, n))
        density, signal = np.empty(predictive.shape), data.labels["signal"][1]
        model, times = self.predictive, data.labels["time"][1]
        others = np.vstack(
            [
                model.other_evidence(model.begin(), np.ascontiguousarray(values))[
                    series.index.get_indexer(times[signal == s])
                ]
                for s, (series, values) in enumerate(
                    zip(training.signals, training.standardised(), strict=True)
                )
            ]
        )
        for at, state in self._states(draws):
            densities, transition = kernel.log_densities(state), transition_of(state)
            density[at] = kernel.cell_log_densities(state)
            parts = np.split(model.weight * densities + others, np.flatnonzero(np.diff(signal)) + 1)
            filtered = [
                markov_chain.filter_densities(np.ascontiguousarray(part), transition)
                for part in parts
            ]
            probability[at] = np.concatenate(
                [markov_chain.smooth(part, transition, len(part), len(part)) for part in filtered]
            )
            predictive[at] = kernel.draw_rows(state, rng)
        y = over_time(
            training.centre + training.scale * data.rows,
            data.labels["time"][1],
            training.signals[0].channels,
        )
        y = y.assign_coords(signal=("time", signal))
        # ArviZ 1 keeps the name "label" for a dimension of its own.
        coords = {"time": y["time"], "category": self.labels}
        leaving = self.posterior["leaving"].to_numpy().reshape(-1, classes)[draws]
        posterior = {
            "probability": over_draws(model.calibrated(probability), ("time", "category"), coords),
            "leaving": over_draws(leaving, ("category",), {"category": self.labels}),
        }
        predictive = training.centre + training.scale * predictive
        return WholeAnswer(posterior, y, predictive, density - np.log(training.scale))

    def _run_checks(self) -> list[checks.Check]:
        return self._held_out.as_checks(len(self.labels))

    @cached_property
    def _held_out(self) -> HeldOut:
        return self.validation or held_out_dynamics(
            self.training, self._kernel.priors, self.predictive
        )

    def _assessment(self) -> tuple[list[str], dict[str, pd.DataFrame]]:
        return assessment(self.training, self.predictive, self._held_out)

    def _method_facts(self) -> dict[str, Any]:
        return {"likelihood weight": self.predictive.weight} | self._sampling_facts()


def job_of(estimator: ClassifierSettings, training: Training, ordered: bool = True) -> Job:
    """What `build` and `fit` share. Unless `ordered`, any class is as likely to come next."""

    def kernel_of() -> ClassKernel:
        levels, rows = estimator.levels or _LEVELS, sum(map(len, training.signals))
        features = (levels + 1) * len(training.scale)
        floats = 3 * rows * features + 6 * features**2 * len(training.labels)
        check_memory(floats, "The features", "Choose fewer channels")
        data = labelled_rows(training, training.codes, levels)
        training.require_rows(data.codes)
        data = data if ordered else replace(data, changes=None)
        return ClassKernel(data, PRIORS | numbers_in(estimator.priors))

    return Job(estimator, training, kernel_of)


def fit_bayes(
    estimator: ClassifierSettings, training: Training, sampling: Sampling, model: Any = None
) -> ClassifierFit:
    """Sample each class's model, then learn from held-out bouts what else to go by."""
    job = job_of(estimator, training)
    kernel, edit = job.kernel_of(), job.edit(model)

    def attempt(how: Sampling, after: xr.Dataset | None) -> BayesianClassifierFit:
        posterior = sample(kernel, how, "Learning the classes", edit=edit, after=after)
        predictive = predictive_of(kernel, posterior, estimator.levels or _LEVELS)
        predictive, found = validate(training, estimator, kernel.priors, predictive)
        return BayesianClassifierFit(
            estimator=estimator, sampling=how, training=training, posterior=posterior, edit=edit,
            predictive=predictive, usual_misfit=found.usual_misfit,
            validation=found,
        )  # fmt: skip

    return until_converged(attempt, sampling)
