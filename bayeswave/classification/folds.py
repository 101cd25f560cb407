"""Cross-validation of the Bayesian classifier, with whole bouts held out.

A bout is an unbroken stretch of one class. Its rows are much alike, so holding out single rows
would overstate how well a new bout is classified.
"""

from typing import NamedTuple

import numpy as np

from bayeswave.classification.features import labelled_rows
from bayeswave.classification.kernel import ClassKernel
from bayeswave.classification.marginals import MarginalDensities
from bayeswave.classification.novelty import misfit
from bayeswave.classification.predictive import Predictive, predictive_from_draws
from bayeswave.classification.running_spectrum import RunningSpectrum
from bayeswave.classification.training import UNLABELLED, Training
from bayeswave.classification.weighting import EvidenceWeights, learn_weights
from bayeswave.core.sampling import Sampling
from bayeswave.core.typing import Array
from bayeswave.inference.engines import run_directly

# Each fold costs one more fit of every density.
_FOLDS = 3
# A misfit is usual up to this quantile of the held-out rows': the customary cut-off for outliers.
_USUAL_QUANTILE = 0.975
# The dynamics are refitted for a fold only if this many rows of each class remain.
_MIN_REFIT_ROWS = 4
# A refit is used only through its first two moments, so one short chain serves.
_SHORT_CHAIN = Sampling(
    seed=0, draws=40, tune=20, chains=1, cores=1, engine="direct", progress=False
)
# To save time, the weights are learned on blocks of rows, as long as about this many blocks remain.
_TARGET_BLOCKS = 4000
# Blocks stay short enough for a typical bout to hold this many of them.
_MIN_BLOCKS_PER_BOUT = 8
# Shuffled pieces have at most this many rows. Shorter ones reward noticing a change sooner.
_MAX_PIECE_ROWS = 100


class HeldOutDynamics(NamedTuple):
    """The dynamics' held-out log densities over (row, class), and the largest usual misfit."""

    log_densities: Array
    usual_misfit: float


class BoutFolds:
    """All the training's rows end to end, divided into folds.

    Signals are joined in a random order, since a list may hold its classes one after another.

    Attributes
    ----------
    order
        The position in the training of each joined signal.
    signals, rows
        The standardised signals in that order, apart and joined.
    signal_starts
        The first row of every signal but the first.
    codes, bout, fold
        Each row's class, the number of its bout, and its fold. An unlabelled row has the fold -1.
    labelled
        The positions of the labelled rows.
    typical_length
        The median number of rows in a labelled bout.
    """

    def __init__(self, training: Training) -> None:
        self.training = training
        self.classes = len(training.labels)
        self.order = np.random.default_rng(0).permutation(len(training.signals))
        standardised = training.standardised()
        self.signals = [np.ascontiguousarray(standardised[s]) for s in self.order]
        self.rows = np.vstack(self.signals)
        self.signal_starts = np.cumsum([len(signal) for signal in self.signals])[:-1]
        self.codes = np.concatenate([training.codes[s] for s in self.order])
        self.labelled = np.flatnonzero(self.codes >= 0)

        starts_bout = np.r_[True, np.diff(self.codes) != 0]
        starts_bout[self.signal_starts] = True
        self.bout = np.cumsum(starts_bout)
        _, lengths = np.unique(self.bout[self.labelled], return_counts=True)
        self.typical_length = float(np.median(lengths))

        self.fold = np.full(len(self.codes), -1)
        for c in range(self.classes):
            self.fold[self.codes == c] = _assign_folds(self.bout[self.codes == c])

    def held_out_dynamics(self, model: Predictive, priors: dict[str, float]) -> HeldOutDynamics:
        """Score each fold's rows under dynamics that were refitted without their labels."""
        rng = np.random.default_rng(0)
        log_densities = np.zeros((len(self.rows), self.classes))
        misfits = []
        for fold in np.unique(self.fold[self.labelled]):
            held_out = self.fold == fold
            refit = self._refit_dynamics(fold, model, priors, rng)
            filtered = [
                refit.advance(refit.initial_state(), signal, whiten=True) for signal in self.signals
            ]
            log_densities[held_out] = np.vstack([part.log_densities for part in filtered])[held_out]
            errors = np.vstack([part.errors for part in filtered])
            bout_starts = np.flatnonzero(np.diff(self.bout[held_out])) + 1
            for bout_rows in np.split(np.flatnonzero(held_out), bout_starts):
                misfits.append(misfit(errors[bout_rows], self.codes[bout_rows]))
        quantile = float(np.quantile(np.concatenate(misfits), _USUAL_QUANTILE))
        # A misfit of up to 1 can be chance even if the model is exactly right.
        return HeldOutDynamics(log_densities, usual_misfit=max(1.0, quantile))

    def fit_marginals(self, levels: int) -> tuple[MarginalDensities, Array]:
        """The densities fitted to all rows, and held-out evidence over (kind, row, class)."""
        channels = self.rows.shape[1]
        spectrum = RunningSpectrum(channels, levels)
        features = np.vstack([spectrum.features_of(signal) for signal in self.signals])

        def fit(codes: Array) -> MarginalDensities:
            return MarginalDensities.fit(
                spectrum, self.rows, features, codes, self.bout, self.classes
            )

        kinds = (1 + channels) + (1 + levels)
        evidence = np.zeros((kinds, len(self.rows), self.classes))
        for fold in np.unique(self.fold[self.labelled]):
            held_out = self.fold == fold
            refit = fit(self._codes_without(fold))
            evidence[:, held_out] = refit.evidence(self.rows[held_out], features[held_out])
        return fit(self.codes), evidence

    def weigh_evidence(self, evidence: Array, transition: Array, fixed: Array) -> EvidenceWeights:
        """Run `learn_weights` on the labelled rows, which are summed in blocks if they are many."""
        rows = self._rows_to_score()
        longest_block = max(self.typical_length // _MIN_BLOCKS_PER_BOUT, 1)
        block = int(np.clip(len(rows) // _TARGET_BLOCKS, 1, longest_block))
        starts = np.arange(0, len(rows) - block + 1, block)
        in_whole_blocks = rows[: starts[-1] + block]
        block_evidence = np.add.reduceat(evidence[:, in_whole_blocks], starts, axis=1)
        block_truth = self.codes[rows[starts + block // 2]]
        block_transition = np.linalg.matrix_power(transition, block)
        return learn_weights(block_evidence, block_truth, block_transition, fixed)

    def _rows_to_score(self) -> Array:
        """The labelled rows in order, followed by a third of them again in shuffled pieces.

        The pieces add changes of class, so that a few long bouts cannot hide how slowly a change
        is noticed.
        """
        rows = self.labelled
        length = int(min(_MAX_PIECE_ROWS, 2 * self.typical_length))
        pieces = np.split(rows, np.arange(length, len(rows), length))
        shuffled = [pieces[i] for i in np.random.default_rng(0).permutation(len(pieces))]
        return np.r_[rows, np.concatenate(shuffled)[: len(rows) // 3]]

    def _codes_without(self, fold: int) -> Array:
        """Each row's class, with the rows of one fold unlabelled."""
        return np.where(self.fold == fold, UNLABELLED, self.codes)

    def _refit_dynamics(
        self, fold: int, model: Predictive, priors: dict[str, float], rng: np.random.Generator
    ) -> Predictive:
        """The dynamics fitted without one fold, or `model` itself if too few rows would remain."""
        by_signal = np.split(self._codes_without(fold), self.signal_starts)
        in_training_order = [by_signal[i] for i in np.argsort(self.order)]
        data = labelled_rows(self.training, in_training_order, model.levels)
        if data.counts.min() < _MIN_REFIT_ROWS:
            return model
        kernel = ClassKernel(data, priors)
        draws = run_directly(kernel, [kernel.start(rng)], [rng], _SHORT_CHAIN, lambda _: None)
        return predictive_from_draws(kernel, draws, model.levels)


def _assign_folds(bouts: Array) -> Array:
    """The fold of each row of one class, from the number of each row's bout.

    Neighbouring bouts are held out together, so that a channel's slow drift counts against it. If
    the class has a single bout, that bout is cut into equal parts.
    """
    distinct, rank = np.unique(bouts, return_inverse=True)
    if len(distinct) == 1:
        return np.arange(len(bouts)) * _FOLDS // len(bouts)
    return rank * _FOLDS // len(distinct)
