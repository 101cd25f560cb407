"""The `coherence` method, from chapter 3 of Wilson's thesis.

Training picks the levels and pairs of channels whose wavelet coherence separates the classes best,
and fits a normal to Fisher's z of each in each class. windows.py classifies new rows with them.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.classification.fit import ClassifierFit
from bayeswave.classification.settings import ClassifierSettings
from bayeswave.classification.stream import Stream, WindowStream
from bayeswave.classification.training import Training
from bayeswave.classification.windows import Discriminant, WindowState, fisher_z
from bayeswave.core.checks import check_count
from bayeswave.core.errors import InputError
from bayeswave.core.limits import check_memory
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.spectra.periodogram import default_smoothing, unit_norm_details
from bayeswave.spectra.theory import inner_products
from bayeswave.time.series import Series
from bayeswave.wavelets.filters import get_wavelet

# Without a window, the depth and the smoothing are chosen as for a window of at most this length.
_NOMINAL_WINDOW = 256
# This is added to each variance of z, which is zero for copied or constant channels.
_VARIANCE_FLOOR = 1e-4


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CoherenceClassifierFit(ClassifierFit):
    """A `DynamicClassifier` fitted by `coherence`.

    Attributes
    ----------
    model
        The coherences in use, and each class's normal model of their Fisher z.
    """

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
        size, combine = self.estimator.window, self.estimator.combine
        if size is None:
            raise InputError(
                "window=None sees the whole signal, so it is not causal. Set a window."
            )
        levels = len(self.model.mixing)
        channels = len(self.training.scale)
        classes = len(self.labels)
        kept_votes = size if combine == "median" else 1
        check_memory(size * kept_votes * classes, "The median over windows", "Lower window")
        state = WindowState(
            smooths=np.zeros((levels + 1, size, channels)),
            details=np.zeros((levels, size, channels)),
            votes=np.zeros((size, kept_votes, classes)),
            counts=np.zeros(size, dtype=np.int64),
        )
        triangle = 1.0 + np.minimum(np.arange(size), np.arange(size)[::-1])
        return WindowStream(
            **self._stream_fields(min(delay, size - 1)),
            model=self.model,
            state=list(state),
            weights=triangle if combine == "centre" else np.ones(size),
        )

    def _probabilities(self, x: Series, causal: bool) -> Array:
        x.require_complete()
        if self.estimator.window is not None or causal:
            return super()._probabilities(x, causal)
        values = self.training.standardise(x.values)
        return self.model.probabilities(_haar_details(values, len(self.model.mixing)))

    def _method_facts(self) -> dict[str, Any]:
        return {
            "window": self.estimator.window or "whole signal",
            "discriminative indices": len(self.model.indices),
        }


def fit_coherence(
    estimator: ClassifierSettings, training: Training, sampling: Sampling
) -> ClassifierFit:
    """Rank the coherence of every level and pair by its discrepancy, and keep the best."""
    for signal in training.signals:
        signal.require_complete()
    channels = len(training.scale)
    if channels < 2:
        raise InputError("Coherence needs two channels, and signals has one. Use method='bayes'.")
    codes = np.concatenate(training.codes)
    training.require_rows(codes)

    size = estimator.window or min(_NOMINAL_WINDOW, max(map(len, training.signals)))
    levels = min(estimator.levels or size, size.bit_length() - 1)
    smoothing = (
        default_smoothing(size) if estimator.smoothing is None else min(estimator.smoothing, size)
    )
    if estimator.correct_bias:
        mixing = np.linalg.inv(inner_products(get_wavelet("haar"), levels))
    else:
        mixing = np.eye(levels)

    pairs = list(combinations(range(channels), 2))
    indices = np.array([(j, p, q) for j in range(levels) for p, q in pairs])
    z_by_signal = [
        fisher_z(_haar_details(values, levels), indices, mixing, smoothing, 0)
        for values in training.standardised()
    ]
    z = np.hstack(z_by_signal)
    classes = range(len(training.labels))
    means = np.array([z[:, codes == c].mean(axis=1) for c in classes])
    variances = np.array([z[:, codes == c].var(axis=1) for c in classes]) + _VARIANCE_FLOOR

    kept = max(1, round(estimator.proportion * len(indices)))
    best = np.argsort(-_discrepancy(means, variances), kind="stable")[:kept]
    if not estimator.correct_bias:
        # Levels are then not mixed, so those deeper than any in use need not be computed.
        mixing = np.eye(indices[best, 0].max() + 1)
    model = Discriminant(
        indices[best], means[:, best].copy(), variances[:, best].copy(), mixing, smoothing
    )
    return CoherenceClassifierFit(
        estimator=estimator, sampling=sampling, training=training, model=model
    )


def _discrepancy(means: Array, variances: Array) -> Array:
    """Each index's standardised distance between two classes, summed over all pairs of classes.

    It is equation 2.4.7 of the thesis. The moments are over (class, index).
    """
    distances = [
        np.abs(means[first] - means[second]) / np.sqrt(variances[first] + variances[second])
        for first, second in combinations(range(len(means)), 2)
    ]
    return np.sum(distances, axis=0)


def _haar_details(values: Array, levels: int) -> Array:
    """A whole signal's details over (level, row, channel), if its spectrum will fit in memory."""
    floats = 2 * levels * values.size * values.shape[1]
    check_memory(floats, "The coherence", "Choose fewer channels")
    return unit_norm_details(values, get_wavelet("haar"), levels)
