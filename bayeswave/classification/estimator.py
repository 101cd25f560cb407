"""The settings of a dynamic classifier."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from bayeswave.classification.bayes import fit_bayes
from bayeswave.classification.coherence import fit_coherence
from bayeswave.classification.filtering import MAX_LEVELS
from bayeswave.classification.fit import ClassifierFit
from bayeswave.classification.model import PRIORS
from bayeswave.classification.training import read_training
from bayeswave.classification.windows import COMBINATIONS
from bayeswave.core import checks
from bayeswave.core.fit import Estimator
from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.storage import storable

_METHODS = {"bayes": fit_bayes, "coherence": fit_coherence}


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class DynamicClassifier(Estimator):
    """Learn from labelled signals to give a class probability at every time.

    Parameters
    ----------
    method
        ``"bayes"``, or ``"coherence"`` for the method of Wilson's thesis.
    levels
        The depth of the Haar transform: by default 3 for ``bayes``, and all for ``coherence``.
    likelihood_weight
        (``bayes``) The power on each row's evidence. By default it is learned from held-out
        stretches; 1 turns the tempering off.
    priors
        (``bayes``) Any of `slope_sd`, `intercept_sd` and `noise_scale`, for standardised channels.
    window, combine
        (``coherence``) The moving window's length, or None to take the whole signal at once; and
        how a row's windows are combined: ``"mean"``, ``"median"`` or ``"centre"``.
    proportion, smoothing, correct_bias
        (``coherence``) The share of levels and pairs to use; the running mean's half-width, by
        default the square root of the window; and whether to correct the periodogram.

    Examples
    --------
    >>> signals, labels = bw.simulate.class_training("gaussian", seed=0)
    >>> x, truth = bw.simulate.class_scenario("gaussian", 1, seed=1)
    >>> fit = bw.DynamicClassifier(method="coherence").fit(signals, labels)
    >>> bw.metrics.share_correct(truth, fit.predict(x).estimate) > 0.85
    True
    """

    levels: int | None = None
    likelihood_weight: float | None = None
    priors: Mapping[str, float] | None = None
    window: int | None = 256
    combine: str = "mean"
    proportion: float = 0.25
    smoothing: int | None = None
    correct_bias: bool = False

    _USED_BY: ClassVar[Mapping[str, tuple[str, ...]]] = {
        **dict.fromkeys(["likelihood_weight", "priors"], ("bayes",)),
        **dict.fromkeys(
            ["window", "combine", "proportion", "smoothing", "correct_bias"], ("coherence",)
        ),
    }

    def __post_init__(self) -> None:
        checks.check_choice("method", self.method, _METHODS)
        checks.check_count("levels", self.levels, optional=True)
        checks.check_number("levels", self.levels, at_most=MAX_LEVELS, optional=True)
        checks.check_number(
            "likelihood_weight", self.likelihood_weight, above=0, at_most=1, optional=True
        )
        self._keep("priors", checks.as_priors(self.priors, PRIORS))
        checks.check_count("window", self.window, 8, optional=True)
        checks.check_number("window", self.window, at_most=2**16, optional=True)
        checks.check_choice("combine", self.combine, COMBINATIONS)
        checks.check_number("proportion", self.proportion, above=0, at_most=1)
        checks.check_count("smoothing", self.smoothing, optional=True)
        checks.check_flag("correct_bias", self.correct_bias)
        self._keep("window", None if self.window is None else int(self.window))

    def fit(
        self,
        signals: Any,
        labels: Any,
        *,
        seed: Seed = None,
        draws: int = 600,
        tune: int = 200,
        chains: int = 2,
        cores: int = 1,
        engine: str = "pymc",
        progress: bool | None = None,
    ) -> ClassifierFit:
        """Learn from one signal over (time, channel) and its labels, or from a list of each.

        A label may be text or a number; None or NaN marks an unlabelled row. In a list, one label
        can stand for a whole signal.
        """
        sampling = Sampling.of(seed, draws, tune, chains, cores, engine, progress)
        self._warn_of_unused({} if self.window else {"combine": "without a window"})
        return _METHODS[self.method](self, read_training(signals, labels), sampling)
