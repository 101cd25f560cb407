"""What held-out bouts say: how far to trust each kind of evidence, and how well it all does."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayeswave.classification.features import labelled_rows
from bayeswave.classification.filtering import Predictive
from bayeswave.classification.kernel import ClassKernel, transition_of
from bayeswave.classification.looks import Looks
from bayeswave.classification.novelty import misfit
from bayeswave.classification.profiles import Profiler
from bayeswave.classification.settings import ClassifierSettings
from bayeswave.classification.training import Training
from bayeswave.classification.trust import Trust, judge, learn_trust, probabilities
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.inference import checks
from bayeswave.inference.engines import run_directly

_FOLDS = 3
# The share of held-out rows whose misfit is usual: the customary cut-off for outliers.
_USUAL = 0.975
# The spectrum's depths that are tried, if their span is at most this many typical bouts.
_DEPTHS, _LONGEST_SPAN = (3, 5, 7), 0.5
# Weights are learned on blocks of rows where there are more rows than this.
_MOST_ROWS = 4000
# A third of the rows are also scored in pieces of at most this length, in a random order, so that a
# few long bouts cannot hide how slowly a change is noticed.
_PIECE = 100
_SHORT_CHAIN = Sampling(
    seed=0, draws=40, tune=20, chains=1, cores=1, engine="direct", progress=False
)
# A fold needs so many rows of each class.
_LEAST_ROWS = 4
# The classifier must win this share of what guessing loses, and overrate itself by less than this.
_LEAST_GAIN, _MOST_OVERCONFIDENCE = 0.25, 0.2


@storable
@dataclass(frozen=True)
class HeldOut:
    """What held-out stretches showed. With too few rows to hold any out, the training's own did.

    `correct` and `confidence` are means over the rows. `best_correct` is a mean over the classes,
    so that guessing scores one over their number.
    `confusion` counts the rows by (true class, class found).
    """

    weight: float
    usual_misfit: float
    correct: float
    best_correct: float
    confidence: float
    confusion: Array | None = None

    def as_checks(self, classes: int) -> list[checks.Check]:
        """Whether the classes are told apart, and with honest probabilities."""
        return [
            checks.at_least(
                "skill",
                self.best_correct,
                1 / classes + _LEAST_GAIN * (1 - 1 / classes),
                f"{self.best_correct:.0%} of held-out rows are classified correctly, and guessing "
                f"gets {1 / classes:.0%}.",
                "Check that the labels line up with the rows, raise levels, or add channels.",
            ),
            checks.at_most(
                "overconfidence",
                self.confidence - self.correct,
                _MOST_OVERCONFIDENCE,
                f"Held-out rows get a confidence of {self.confidence:.0%}, but {self.correct:.0%} "
                "are right.",
                "Label more stretches of each class, and leave likelihood_weight at its default.",
            ),
        ]


def predictive_of(kernel: ClassKernel, posterior: Any, levels: int) -> Predictive:
    """The posterior's first two moments, as a Student-t for each class."""
    slopes, roots = np.asarray(posterior["slopes"]), kernel.roots(posterior)
    precision, mean = np.mean(roots @ roots.swapaxes(-1, -2), axis=(0, 1)), slopes.mean(axis=(0, 1))
    apart = (slopes - mean) @ np.linalg.cholesky(precision)
    covariance = np.einsum("hdcfp,hdcgp->cfg", apart, apart, optimize=True) / (
        apart[:, :, 0, 0].size
    )
    return Predictive(
        levels=levels,
        slopes=mean,
        slope_covariance=np.ascontiguousarray(covariance),
        noise=np.linalg.inv(precision),
        freedom=np.mean(np.asarray(posterior["freedom"]), axis=(0, 1)),
        transition=transition_of(posterior).mean(axis=(0, 1)),
        weight=1.0,
    )


class _Bouts:
    """All the training's rows end to end, with each one's class, bout and fold.

    Signals are joined in a random order, since a list may hold its classes one after another.
    """

    def __init__(self, training: Training) -> None:
        self.training, self.classes = training, len(training.labels)
        self.order = np.random.default_rng(0).permutation(len(training.signals))
        standardised = training.standardised()
        self.signals = [np.ascontiguousarray(standardised[s]) for s in self.order]
        self.rows, self.cuts = (
            np.vstack(self.signals),
            np.cumsum([len(s) for s in self.signals])[:-1],
        )
        self.codes = np.concatenate([training.codes[s] for s in self.order])
        begins = np.diff(self.codes, prepend=-2) != 0
        begins[self.cuts] = True
        self.bout, self.fold = np.cumsum(begins), np.full(len(self.codes), -1)
        for c in range(self.classes):
            numbers, which = np.unique(self.bout[self.codes == c], return_inverse=True)
            # Neighbouring bouts are held out together, so that a channel's slow drift counts
            # against it. A class with a single bout can only be cut.
            by_time = which * _FOLDS // len(numbers)
            parts = np.arange(len(which)) * _FOLDS // len(which)
            self.fold[self.codes == c] = by_time if len(numbers) > 1 else parts
        self.labelled = np.flatnonzero(self.codes >= 0)
        self.typical = float(np.median(np.unique(self.bout[self.labelled], return_counts=True)[1]))

    def without(self, fold: int) -> Array:
        """The codes with one fold unlabelled."""
        return np.where(self.fold == fold, -1, self.codes)

    def dynamics(self, model: Predictive, priors: dict[str, float]) -> tuple[Array, float]:
        """Held-out log densities over (row, class), and the most misfit that is usual there."""
        rng, densities, misfits = (
            np.random.default_rng(0),
            np.zeros((len(self.rows), self.classes)),
            [],
        )
        for fold in np.unique(self.fold[self.labelled]):
            parts, own = np.split(self.without(fold), self.cuts), self.fold == fold
            data = labelled_rows(
                self.training, [parts[i] for i in np.argsort(self.order)], model.levels
            )
            refit = model
            if data.counts.min() >= _LEAST_ROWS:
                kernel = ClassKernel(data, priors)
                draws = run_directly(
                    kernel, [kernel.start(rng)], [rng], _SHORT_CHAIN, lambda _: None
                )
                refit = predictive_of(kernel, draws, model.levels)
            passes = [refit.advance(refit.begin(), signal, True) for signal in self.signals]
            densities[own] = np.vstack([found[1] for found in passes])[own]
            errors = np.vstack([found[2] for found in passes])
            for run in np.split(np.flatnonzero(own), np.flatnonzero(np.diff(self.bout[own])) + 1):
                misfits.append(misfit(errors[run], np.eye(self.classes)[self.codes[run]]))
        return densities, max(1.0, float(np.quantile(np.concatenate(misfits), _USUAL)))

    def looks(self, depth: int) -> tuple[Looks, Array]:
        """Those fitted to all rows, and held-out evidence over (kind, row, class)."""
        profiler = Profiler(self.rows.shape[1], depth)
        features = np.vstack([profiler.of(signal) for signal in self.signals])
        fit = partial(
            Looks.fit, profiler, self.rows, features, bouts=self.bout, classes=self.classes
        )
        evidence = np.zeros((2 + profiler.channels + depth, len(self.rows), self.classes))
        for fold in np.unique(self.fold[self.labelled]):
            own = self.fold == fold
            evidence[:, own] = fit(self.without(fold)).evidence(self.rows[own], features[own])
        return fit(self.codes), evidence

    def trust(self, evidence: Array, transition: Array, given: Array) -> Trust:
        """Learn the weights from the labelled rows, in order and then in shuffled pieces."""
        rows, length = self.labelled, int(min(_PIECE, 2 * self.typical))
        pieces = np.split(rows, np.arange(length, len(rows), length))
        shuffled = [pieces[i] for i in np.random.default_rng(0).permutation(len(pieces))]
        rows = np.r_[rows, np.concatenate(shuffled)[: len(rows) // 3]]
        block = int(np.clip(len(rows) // _MOST_ROWS, 1, max(self.typical // 8, 1)))
        starts = np.arange(0, len(rows) - block + 1, block)
        sums = np.add.reduceat(evidence[:, rows[: starts[-1] + block]], starts, axis=1)
        truth = self.codes[rows[starts + block // 2]]
        return learn_trust(sums, truth, np.linalg.matrix_power(transition, block), given)


def validate(
    training: Training, settings: ClassifierSettings, priors: dict[str, float], model: Predictive
) -> tuple[Predictive, HeldOut]:
    """Add the level and the spectrum to a model of the dynamics, and weigh all three."""
    bouts, wanted = _Bouts(training), settings.evidence
    dynamics, usual_misfit = bouts.dynamics(model, priors)
    first = (settings.likelihood_weight or np.nan) if "dynamics" in wanted else 0.0
    depths = [d for d in _DEPTHS if d == _DEPTHS[0] or 2**d <= _LONGEST_SPAN * bouts.typical]
    options = []
    for depth in (
        [settings.levels] if settings.levels else depths if "spectrum" in wanted else depths[:1]
    ):
        looks, evidence = bouts.looks(depth)
        evidence = np.concatenate([dynamics[None], evidence])
        level, spectrum = (np.nan if kind in wanted else 0.0 for kind in ("level", "spectrum"))
        given = np.repeat([first, level, spectrum], [1, 1 + len(training.scale), 1 + depth])
        trust = bouts.trust(evidence, model.transition, given)
        options.append((trust, looks, np.tensordot(trust.weights, evidence, 1)))
    trust, looks, total = min(options, key=lambda option: option[0].loss)
    total, truth = total[bouts.labelled], bouts.codes[bouts.labelled]
    model = replace(
        model, weight=float(trust.weights[0]), looks=looks, trust=trust.weights[1:],
        guess=judge(total, truth, model.transition)[0],
    )  # fmt: skip
    return model, _held_out(model, total, truth, usual_misfit)


def held_out_dynamics(training: Training, priors: dict[str, float], model: Predictive) -> HeldOut:
    """The scores of a fit that was saved without them, and knows only the dynamics."""
    bouts = _Bouts(training)
    densities, usual_misfit = bouts.dynamics(model, priors)
    total = model.weight * densities[bouts.labelled]
    return _held_out(model, total, bouts.codes[bouts.labelled], usual_misfit)


def _held_out(model: Predictive, total: Array, truth: Array, usual_misfit: float) -> HeldOut:
    found, counts = probabilities(total, model.transition)[1], np.bincount(truth)
    confusion = np.zeros((len(counts), len(counts)), dtype=np.int64)
    np.add.at(confusion, (truth, found.argmax(axis=1)), 1)
    correct, balanced = (
        float(np.average(one.argmax(axis=1) == truth, weights=1 / counts[truth]))
        for one in (found, found / counts)
    )
    confidence = model.calibrated(found).max(axis=1).mean()
    return HeldOut(
        model.weight, usual_misfit, float(np.trace(confusion) / len(truth)), max(correct, balanced),
        float(confidence), confusion,
    )  # fmt: skip
