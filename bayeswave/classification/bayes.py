"""The `bayes` method: a hidden Markov model, with several weighted densities for each class.

A fit has two stages. First each class's autoregression and the chain between classes are sampled
(model.py, kernel.py). Then cross-validation adds densities of the level and of the local spectrum,
and learns a weight for each kind of evidence (validation.py). The result is a `Predictive`, which
classifies new rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.classification.assessment import assessment
from bayeswave.classification.features import labelled_rows
from bayeswave.classification.fit import ClassifierFit
from bayeswave.classification.kernel import ClassKernel, transition_of
from bayeswave.classification.novelty import misfit
from bayeswave.classification.predictive import Predictive, predictive_from_draws
from bayeswave.classification.settings import PRIORS, ClassifierSettings
from bayeswave.classification.stream import MarkovStream, Stream
from bayeswave.classification.training import Training
from bayeswave.classification.validation import HeldOut, score_dynamics, validate
from bayeswave.classification.weighting import smoothed_probabilities
from bayeswave.core.checks import check_count, check_flag
from bayeswave.core.limits import check_memory
from bayeswave.core.priors import numbers_in
from bayeswave.core.results import time_coordinate
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.inference import checks
from bayeswave.inference.engines import sample
from bayeswave.inference.fit import BayesianFit, until_converged
from bayeswave.inference.groups import ArvizExport, data_groups, over_draws, over_time
from bayeswave.inference.opening import Job
from bayeswave.samplers import markov_chain

# Unless `levels` is set, the dynamics use this many Haar levels, and so reach back eight rows.
_DEFAULT_LEVELS = 3


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianClassifierFit(ClassifierFit, BayesianFit):
    """A `DynamicClassifier` fitted by `bayes`.

    Attributes
    ----------
    predictive
        The trained model, which classifies new rows.
    usual_misfit
        The misfit that 97.5% of held-out training rows stayed below, and at least 1. It is the unit
        of the score of `novelty`.
    posterior
        The draws of each class's dynamics, and of the chain between classes.
    validation
        The scores on held-out bouts. If a saved fit lacks them, they are computed when needed.
    """

    predictive: Predictive
    usual_misfit: float
    posterior: xr.Dataset
    validation: HeldOut | None = None

    def stream(self, delay: int = 0) -> Stream:
        check_count("delay", delay, 0)
        return MarkovStream(
            **self._stream_fields(delay),
            model=self.predictive,
            state=self.predictive.initial_state(),
            waiting=np.zeros((0, len(self.labels))),
        )

    def novelty(self, x: SeriesLike, *, causal: bool = False) -> xr.Dataset:
        """Find the stretches of `x` that fit no known class.

        The score measures how far the likeliest class's prediction errors are from white noise,
        over about 100 rows. It is scaled so that at most 2.5% of held-out training rows exceed 1.

        Parameters
        ----------
        x
            A series over (time, channel), with the channels of the training signals.
        causal
            Whether to score each row without using any later row.

        Returns
        -------
        xarray.Dataset
            `score` over `time`, and `unknown`, which is True where the score is above 1.
        """
        series = self._read(x)
        model = self.predictive
        floats = series.values.size * (len(self.labels) + 2 * len(series.channels) + 6)
        check_flag("causal", causal)
        check_memory(floats, "Novelty", "Split x")
        rows = np.ascontiguousarray(self.training.standardise(series.values))
        filtered = model.advance(model.initial_state(), rows, whiten=True)
        delay = 0 if causal else len(rows)
        smoothed = markov_chain.smooth(filtered.probabilities, model.transition, delay, len(rows))
        score = misfit(filtered.errors, smoothed.argmax(axis=1), causal) / self.usual_misfit
        variables = {"score": ("time", score), "unknown": ("time", score > 1)}
        return xr.Dataset(variables, {"time": time_coordinate(series.index)})

    @property
    def _job(self) -> Job:
        learns_next_class = "following" in self.posterior
        return job_of(self.estimator, self.training, learns_next_class)

    @property
    def _posterior(self) -> xr.Dataset:
        return self.posterior

    def _states(self, draws: Array) -> Iterator[tuple[tuple[int, ...], dict[str, Array]]]:
        """Yield each position in `draws`, with the variables of the draw that is numbered there.

        Draws are numbered through all chains, one chain after another.
        """
        arrays = {name: self.posterior[name].to_numpy() for name in self._kernel.dims}
        for position in np.ndindex(draws.shape):
            chain, draw = divmod(draws[position], self.sampling.draws)
            yield position, {name: values[chain, draw] for name, values in arrays.items()}

    def _data_groups(self, kernel: ClassKernel, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        """ArviZ's groups of the observed data, and of each row's log likelihood in its class."""
        data, sampling = kernel.data, self.sampling
        rows = kernel.coords["row"]
        check_memory(sampling.total * len(rows), "The log likelihood", "Lower draws")
        log_likelihood = np.empty((*sampling.shape, len(rows)))
        for position, state in self._states(np.arange(sampling.total).reshape(sampling.shape)):
            log_likelihood[position] = kernel.log_densities(state)[rows, data.codes]
        # One channel serves to label the log likelihood. The observed data are replaced below.
        groups = data_groups("x", xr.DataArray(data.rows[:, 0], {"row": rows}), log_likelihood)

        observed = {"x": (("row", "channel"), data.rows), "runs": ("category", data.runs)}
        if data.changes is not None:
            observed["changes"] = ("category", "other"), data.changes
        coords = {dim: kernel.coords[dim] for dim in ("row", "channel", "category")}
        return groups | {"observed_data": xr.Dataset(observed, coords)}

    def _arviz_export(self, draws: Array, rng: np.random.Generator) -> ArvizExport:
        """Each draw's class probabilities, replicates and log likelihood at the modelled rows.

        The signals are joined end to end. A row's replicate and likelihood are conditional on its
        true class and its observed past.
        """
        kernel, training, model = self._kernel, self.training, self.predictive
        rows, channels = kernel.data.rows.shape
        classes = len(self.labels)
        floats = draws.size * rows * (classes + 3 * channels)
        check_memory(floats, "The whole answer", "Give keep_draws a number")
        _, times = kernel.labels["time"]
        _, signal_of_row = kernel.labels["signal"]
        signal_starts = np.flatnonzero(np.diff(signal_of_row)) + 1
        marginal_evidence = self._marginal_evidence_at(times, signal_of_row)

        probability = np.empty((*draws.shape, rows, classes))
        replicates = np.empty((*draws.shape, rows, channels))
        log_density = np.empty(replicates.shape)
        for position, state in self._states(draws):
            evidence = model.weight * kernel.log_densities(state) + marginal_evidence
            transition = transition_of(state)
            by_signal = [
                smoothed_probabilities(np.ascontiguousarray(part), transition)
                for part in np.split(evidence, signal_starts)
            ]
            probability[position] = np.concatenate(by_signal)
            replicates[position] = kernel.draw_rows(state, rng)
            log_density[position] = kernel.cell_log_densities(state)

        observed = training.centre + training.scale * kernel.data.rows
        y = over_time(observed, times, training.signals[0].channels)
        y = y.assign_coords(signal=("time", signal_of_row))
        # ArviZ 1 keeps the name "label" for a dimension of its own.
        coords = {"time": y["time"], "category": self.labels}
        leaving = self.posterior["leaving"].to_numpy().reshape(-1, classes)[draws]
        posterior = {
            "probability": over_draws(model.calibrated(probability), ("time", "category"), coords),
            "leaving": over_draws(leaving, ("category",), {"category": self.labels}),
        }
        replicates = training.centre + training.scale * replicates
        return ArvizExport(posterior, y, replicates, log_density - np.log(training.scale))

    def _marginal_evidence_at(self, times: pd.Index, signal_of_row: Array) -> Array:
        """The weighted evidence of level and spectrum at some training rows, over (row, class)."""
        model, training = self.predictive, self.training
        by_signal = []
        for s, values in enumerate(training.standardised()):
            evidence = model.marginal_evidence(model.initial_state(), np.ascontiguousarray(values))
            rows = training.signals[s].index.get_indexer(times[signal_of_row == s])
            by_signal.append(evidence[rows])
        return np.vstack(by_signal)

    def _run_checks(self) -> list[checks.Check]:
        return self._held_out.as_checks(len(self.labels))

    @cached_property
    def _held_out(self) -> HeldOut:
        if self.validation is not None:
            return self.validation
        return score_dynamics(self.training, self._kernel.priors, self.predictive)

    def _assessment(self) -> tuple[list[str], dict[str, pd.DataFrame]]:
        return assessment(self.training, self.predictive, self._held_out)

    def _method_facts(self) -> dict[str, Any]:
        return {"likelihood weight": self.predictive.weight} | self._sampling_facts()


def job_of(
    estimator: ClassifierSettings, training: Training, learns_next_class: bool = True
) -> Job:
    """The estimator with its data and its kernel, which `build` and `fit` share.

    Without `learns_next_class`, all other classes are equally likely to follow a class.
    """

    def kernel_of() -> ClassKernel:
        levels = estimator.levels or _DEFAULT_LEVELS
        rows = sum(map(len, training.signals))
        features = (levels + 1) * len(training.scale)
        floats = 3 * rows * features + 6 * features**2 * len(training.labels)
        check_memory(floats, "The features", "Choose fewer channels")
        data = labelled_rows(training, training.codes, levels)
        training.require_rows(data.codes)
        if not learns_next_class:
            data = replace(data, changes=None)
        return ClassKernel(data, PRIORS | numbers_in(estimator.priors))

    return Job(estimator, training, kernel_of)


def fit_bayes(
    estimator: ClassifierSettings, training: Training, sampling: Sampling, model: Any = None
) -> ClassifierFit:
    """Sample each class's dynamics, then add and weight the other evidence by cross-validation."""
    job = job_of(estimator, training)
    kernel = job.kernel_of()
    edit = job.edit(model)

    def attempt(sampling: Sampling, after: xr.Dataset | None) -> BayesianClassifierFit:
        posterior = sample(kernel, sampling, "Learning the classes", edit=edit, after=after)
        dynamics = predictive_from_draws(kernel, posterior, estimator.levels or _DEFAULT_LEVELS)
        predictive, held_out = validate(training, estimator, kernel.priors, dynamics)
        return BayesianClassifierFit(
            estimator=estimator,
            sampling=sampling,
            training=training,
            posterior=posterior,
            edit=edit,
            predictive=predictive,
            usual_misfit=held_out.usual_misfit,
            validation=held_out,
        )

    return until_converged(attempt, sampling)
