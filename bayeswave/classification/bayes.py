"""The `bayes` method: a model of each class, joined by a sticky Markov chain."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.classification import filtering
from bayeswave.classification.filtering import Predictive, haar_weights
from bayeswave.classification.fit import ClassifierFit
from bayeswave.classification.model import PRIORS, ClassKernel, log_density
from bayeswave.classification.novelty import misfit
from bayeswave.classification.stream import MarkovStream, Stream
from bayeswave.classification.training import Training
from bayeswave.core.checks import check_count
from bayeswave.core.limits import check_memory
from bayeswave.core.results import time_coordinate
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array, SeriesLike
from bayeswave.inference.diagnostics import until_converged
from bayeswave.inference.fit import BayesianFit, data_groups
from bayeswave.inference.kernel import run_directly, sample

if TYPE_CHECKING:
    from bayeswave.classification.estimator import DynamicClassifier

_LEVELS = 3
_WEIGHTS = (1.0, 0.7, 0.5, 0.35, 0.25, 0.15, 0.1, 0.06, 0.03, 0.01)


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BayesianClassifierFit(ClassifierFit, BayesianFit):
    """A `DynamicClassifier` fitted by `bayes`. `usual_misfit` is the most seen in held-out rows."""

    predictive: Predictive
    usual_misfit: float
    posterior: xr.Dataset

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
        100 rows, relative to the most that held-out training rows reached.
        """
        series, model = self._read(x), self.predictive
        check_memory(
            series.values.size * (len(self.labels) + 2 * len(series.channels) + 6),
            "Novelty",
            "Split x",
        )
        rows = (series.values - self.training.centre) / self.training.scale
        filtered, _, errors = model.advance(model.begin(), np.ascontiguousarray(rows), whiten=True)
        probability = filtering.smooth(
            filtered, model.transition, 0 if causal else len(rows), len(rows)
        )
        score = misfit(errors, probability, causal) / self.usual_misfit
        variables = {"score": ("time", score), "unknown": ("time", score > 1)}
        return xr.Dataset(variables, {"time": time_coordinate(series.index)})

    @cached_property
    def _kernel(self) -> ClassKernel:
        return _kernel(self.estimator, self.training, self.training.codes)

    @property
    def _posterior(self) -> xr.Dataset:
        return self.posterior

    def _identified(self) -> dict[str, Array]:
        kernel, slopes = self._kernel, self.posterior["slopes"].to_numpy()
        means = [
            features[:: 1 + len(features) // 3] @ slopes[:, :, c]
            for c, (features, _) in enumerate(kernel.parts)
        ]
        return {
            "predictions": np.concatenate(means, axis=2)[..., :4],
            "noise": self.posterior["root_squares"].to_numpy()[..., :4],
            "freedom": self.posterior["freedom"].to_numpy(),
        }

    def _data_groups(self) -> dict[str, xr.Dataset]:
        kernel, roots = self._kernel, self._kernel.roots(self.posterior)
        slopes, freedom = (self.posterior[name].to_numpy() for name in ("slopes", "freedom"))
        check_memory(freedom[..., 0].size * kernel.rows.size, "The log likelihood", "Lower draws")
        values = np.empty((*freedom.shape[:2], len(kernel.rows)))
        for c, (features, rows) in enumerate(kernel.parts):
            distance = np.sum(((rows - features @ slopes[:, :, c]) @ roots[:, :, c]) ** 2, axis=3)
            half = np.log(np.diagonal(roots[:, :, c], 0, 2, 3)).sum(axis=2, keepdims=True)
            values[..., kernel.codes == c] = half + log_density(
                distance, freedom[..., c, None], rows.shape[1]
            )
        groups = data_groups(
            "x", xr.DataArray(kernel.rows[:, 0], {"row": kernel.coords["row"]}), values
        )
        observed = {"x": (("row", "channel"), kernel.rows), "runs": ("category", kernel.runs)}
        coords = {dim: kernel.coords[dim] for dim in ("row", "channel", "category")}
        return groups | {"observed_data": xr.Dataset(observed, coords)}

    def _method_facts(self) -> dict[str, Any]:
        return {"likelihood weight": self.predictive.weight} | self._sampling_facts()


def _runs(codes: Array) -> list[Array]:
    """The rows of each labelled stretch of one class."""
    pieces = np.split(np.arange(len(codes)), np.flatnonzero(np.diff(codes)) + 1)
    return [piece for piece in pieces if codes[piece[0]] >= 0]


def _kernel(
    estimator: "DynamicClassifier", training: Training, codes: list[Array], check: bool = True
) -> ClassKernel:
    """The kernel for the labelled rows that are complete and follow a complete row."""
    haar, parts = haar_weights(estimator.levels or _LEVELS), []
    runs = np.zeros(len(training.labels), dtype=np.int64)
    for values, marks in zip(training.standardised(), codes, strict=True):
        complete = ~np.isnan(values).any(axis=1)
        rows = np.flatnonzero(complete[1:] & complete[:-1] & (marks[1:] >= 0)) + 1
        # Before the start, and in gaps, the past holds its nearest value.
        held = pd.DataFrame(values).ffill().bfill().fillna(0).to_numpy()
        past = np.pad(held, ((haar.shape[1], 0), (0, 0)), "edge").T
        features = [np.convolve(column, taps, "valid")[rows] for taps in haar for column in past]
        parts.append((np.column_stack([*features, np.ones(len(rows))]), values[rows], marks[rows]))
        known = marks[marks >= 0]
        np.add.at(runs, known[np.diff(known, prepend=-1) != 0], 1)
    design, rows, marks = map(np.concatenate, zip(*parts, strict=True))
    if check:
        training.require_rows(marks)
    return ClassKernel(
        design, rows, marks, runs, training.labels, PRIORS | dict(estimator.priors or {})
    )


def _predictive(kernel: ClassKernel, posterior: Any, levels: int) -> Predictive:
    """The posterior's first two moments, as a Student-t for each class."""
    slopes, roots = np.asarray(posterior["slopes"]), kernel.roots(posterior)
    precision, mean = np.mean(roots @ roots.swapaxes(-1, -2), axis=(0, 1)), slopes.mean(axis=(0, 1))
    apart = (slopes - mean) @ np.linalg.cholesky(precision)
    doubt = np.einsum("hdcfp,hdcgp->cfg", apart, apart, optimize=True) / (apart[:, :, 0, 0].size)
    leaving, classes = np.mean(np.asarray(posterior["leaving"]), axis=(0, 1))[:, None], len(mean)
    transition = np.where(np.eye(classes), 1 - leaving, leaving / (classes - 1))
    freedom = np.mean(np.asarray(posterior["freedom"]), axis=(0, 1))
    return Predictive(
        levels,
        mean,
        np.ascontiguousarray(doubt),
        np.linalg.inv(precision),
        freedom,
        transition,
        1.0,
    )


def _held_out(
    estimator: "DynamicClassifier", training: Training, model: Predictive
) -> tuple[float, float]:
    """The likelihood weight that classifies held-out stretches best, and their largest misfit."""
    stretches = [(s, run) for s, codes in enumerate(training.codes) for run in _runs(codes)]
    folds: list[list[tuple[int, Array]]] = [[], []]
    for c in range(len(training.labels)):
        own = [(s, run) for s, run in stretches if training.codes[s][run[0]] == c]
        if len(own) < 4:
            own = [(s, half) for s, run in own for half in np.array_split(run, 2) if len(half)]
        folds[0], folds[1] = folds[0] + own[::2], folds[1] + own[1::2]
    rng, pieces, misfits = np.random.default_rng(0), [], []
    for fold in folds:
        codes = [marks.copy() for marks in training.codes]
        for s, run in fold:
            codes[s][run] = -1
        kernel = _kernel(estimator, training, codes, check=False)
        if min(len(rows) for _, rows in kernel.parts) < 4:
            return 1.0, 1.0
        draws = run_directly(
            kernel, [kernel.start(rng)], [rng], Sampling(0, 40, 20, 1, 1, "direct", False), int
        )
        rival = _predictive(kernel, draws, model.levels)
        passes = [
            rival.advance(rival.begin(), np.ascontiguousarray(v), True)
            for v in training.standardised()
        ]
        for s, run in fold:
            pieces.append((passes[s][1][run], training.codes[s][run]))
            misfits.append(
                misfit(passes[s][2][run], np.eye(len(training.labels))[training.codes[s][run]])
            )
    densities, truth = map(
        np.concatenate, zip(*(pieces[i] for i in rng.permutation(len(pieces))), strict=True)
    )

    def loss(weight: float) -> float:
        filtered = filtering.filter_densities(weight * densities, model.transition)
        chance = filtering.smooth(filtered, model.transition, len(truth), len(truth))[
            np.arange(len(truth)), truth
        ]
        # Tempering must pay for itself: a hundredth of a nat a row for each halving or so.
        return float(-np.mean(np.log(chance + 1e-6)) - 0.015 * np.log(weight))

    return min(_WEIGHTS, key=loss), max(1.0, float(np.quantile(np.concatenate(misfits), 0.99)))


def fit_bayes(
    estimator: "DynamicClassifier", training: Training, sampling: Sampling
) -> ClassifierFit:
    """Sample each class's model, then learn from held-out stretches how far to trust it."""
    levels, rows = estimator.levels or _LEVELS, sum(map(len, training.signals))
    features = (levels + 1) * len(training.scale)
    check_memory(
        3 * rows * features + 6 * features**2 * len(training.labels),
        "The features",
        "Choose fewer channels",
    )
    kernel = _kernel(estimator, training, training.codes)

    def attempt(how: Sampling) -> BayesianClassifierFit:
        posterior = sample(kernel, how, "Learning the classes")
        model = _predictive(kernel, posterior, levels)
        weight, usual = _held_out(estimator, training, model)
        return BayesianClassifierFit(
            estimator=estimator, sampling=how, training=training, posterior=posterior,
            predictive=replace(model, weight=float(estimator.likelihood_weight or weight)),
            usual_misfit=usual,
        )  # fmt: skip

    return until_converged(attempt, sampling)
