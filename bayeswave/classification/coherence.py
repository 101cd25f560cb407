"""The `coherence` method: normal models of the Fisher-z coherence that best tells classes apart."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.classification.fit import ClassifierFit
from bayeswave.classification.settings import ClassifierSettings
from bayeswave.classification.stream import Stream, WindowStream
from bayeswave.classification.training import Training
from bayeswave.classification.windows import Discriminant, fisher_z
from bayeswave.core.checks import check_count
from bayeswave.core.errors import InputError
from bayeswave.core.limits import check_memory
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.spectra.periodogram import coefficients, default_smoothing
from bayeswave.spectra.theory import inner_products
from bayeswave.time.series import Series
from bayeswave.wavelets.filters import get_wavelet


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CoherenceClassifierFit(ClassifierFit):
    """A `DynamicClassifier` fitted by `coherence`."""

    model: Discriminant

    def discriminative_set(self) -> pd.DataFrame:
        """The levels and pairs of channels in use, best first, with each class's mean coherence.

        Returns
        -------
        pandas.DataFrame
            A row for each (level, channel, channel2), and a column for each class.
        """
        names = self.training.signals[0].names
        index = pd.MultiIndex.from_tuples(
            [(j + 1, names[p], names[q]) for j, p, q in self.model.indices],
            names=["level", "channel", "channel2"],
        )
        return pd.DataFrame(np.tanh(self.model.means.T), index, self.labels)

    def stream(self, delay: int = 0) -> Stream:
        check_count("delay", delay, 0)
        size = self.estimator.window
        levels = len(self.model.mixing)
        channels = len(self.training.scale)
        if size is None:
            raise InputError(
                "window=None sees the whole signal, so it is not causal. Set a window."
            )
        slots = size if self.estimator.combine == "median" else 1
        check_memory(size * slots * len(self.labels), "The median over windows", "Lower window")
        triangle = 1.0 + np.minimum(np.arange(size), np.arange(size)[::-1])
        state = [
            np.zeros((levels + 1, size, channels)),
            np.zeros((levels, size, channels)),
            np.zeros((size, slots, len(self.labels))),
            np.zeros(size, dtype=np.int64),
        ]
        weights = triangle if self.estimator.combine == "centre" else np.ones(size)
        return WindowStream(
            **self._stream_fields(min(delay, size - 1)),
            model=self.model,
            state=state,
            weights=weights,
        )

    def _probabilities(self, x: Series, causal: bool) -> Array:
        x.require_complete()
        if self.estimator.window is not None or causal:
            return super()._probabilities(x, causal)
        values = (x.values - self.training.centre) / self.training.scale
        return self.model.probabilities(_details(values, len(self.model.mixing)))

    def _method_facts(self) -> dict[str, Any]:
        return {
            "window": self.estimator.window or "whole signal",
            "discriminative indices": len(self.model.indices),
        }


def _details(values: Array, levels: int) -> Array:
    check_memory(
        2 * levels * values.size * values.shape[1], "The coherence", "Choose fewer channels"
    )
    return coefficients(values, get_wavelet("haar"), levels)


def fit_coherence(
    estimator: ClassifierSettings, training: Training, sampling: Sampling
) -> ClassifierFit:
    """Rank every level and pair by its discrepancy (equation 2.4.7), and keep the best."""
    for signal in training.signals:
        signal.require_complete()
    if len(training.scale) < 2:
        raise InputError("Coherence needs two channels, and signals has one. Use method='bayes'.")
    codes = np.concatenate(training.codes)
    training.require_rows(codes)
    size = estimator.window or min(256, max(map(len, training.signals)))
    levels = min(estimator.levels or size, size.bit_length() - 1)
    mixing = (
        np.linalg.inv(inner_products(get_wavelet("haar"), levels))
        if estimator.correct_bias
        else np.eye(levels)
    )
    half = (
        default_smoothing(size) if estimator.smoothing is None else min(estimator.smoothing, size)
    )
    indices = np.array(
        [(j, *pair) for j in range(levels) for pair in combinations(range(len(training.scale)), 2)]
    )
    z = np.hstack(
        [fisher_z(_details(v, levels), indices, mixing, half, 0) for v in training.standardised()]
    )
    means = np.array([z[:, codes == c].mean(axis=1) for c in range(len(training.labels))])
    variances = np.array([z[:, codes == c].var(axis=1) for c in range(len(training.labels))]) + 1e-4
    pairs = list(combinations(range(len(means)), 2))
    discrepancy = np.sum(
        [np.abs(means[c] - means[g]) / np.sqrt(variances[c] + variances[g]) for c, g in pairs], 0
    )
    best = np.argsort(-discrepancy, kind="stable")[
        : max(1, round(estimator.proportion * len(indices)))
    ]
    if not estimator.correct_bias:  # levels beyond those in use need not be kept up
        mixing = np.eye(indices[best, 0].max() + 1)
    model = Discriminant(
        indices[best], means[:, best].copy(), variances[:, best].copy(), mixing, half
    )
    return CoherenceClassifierFit(
        estimator=estimator, sampling=sampling, training=training, model=model
    )
