"""The estimator of a dynamic classifier."""

from dataclasses import dataclass
from typing import Any

from bayeswave.classification.bayes import fit_bayes, job_of
from bayeswave.classification.coherence import fit_coherence
from bayeswave.classification.fit import ClassifierFit
from bayeswave.classification.settings import ClassifierSettings
from bayeswave.classification.training import Training, read_training
from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.storage import storable


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class DynamicClassifier(ClassifierSettings):
    """Learn from labelled signals to give a class probability at every time.

    Parameters
    ----------
    method
        ``"bayes"``, or ``"coherence"`` for the method of Wilson's thesis.
    levels
        The depth of the Haar transform. By default ``bayes`` uses 3 levels for the dynamics and
        chooses the spectrum's by cross-validation, and ``coherence`` uses all that fit its window.
    evidence
        (``bayes``) What may tell the classes apart: one or more of ``"dynamics"``, ``"level"`` and
        ``"spectrum"``. The weight of each is learned from held-out bouts, which are unbroken
        stretches of one class.
    likelihood_weight
        (``bayes``) The power to which each row's likelihood under the dynamics is raised. By
        default it is learned.
    priors
        (``bayes``) Numbers for `slope_sd`, `intercept_sd` and `noise_scale`, for standardised
        channels; or a PyMC distribution for any variable of the model.
    window
        (``coherence``) The moving window's length, or None to take the whole signal at once.
    combine
        (``coherence``) How to combine the probabilities from the windows that hold a row: by their
        ``"mean"``, their ``"median"``, or a mean that favours windows with the row near their
        ``"centre"``.
    proportion
        (``coherence``) The share of all levels and pairs of channels to use.
    smoothing
        (``coherence``) The half-width of the periodogram's running mean. By default it is the
        square root of the window's length.
    correct_bias
        (``coherence``) Whether to correct the periodogram for leakage between levels.

    References
    ----------
    Wilson, R. E., Eckley, I. A., Nunes, M. A. and Park, T. (2019). Dynamic detection of anomalous
    regions within distributed acoustic sensing data streams using locally stationary wavelet time
    series. Data Mining and Knowledge Discovery 33, 748-772. It is chapter 3 of Wilson's thesis.

    Examples
    --------
    >>> signals, labels = bw.simulate.class_training("gaussian", seed=0)
    >>> x, truth = bw.simulate.class_scenario("gaussian", 1, seed=1)
    >>> fit = bw.DynamicClassifier(method="coherence").fit(signals, labels)
    >>> bw.metrics.share_correct(truth, fit.predict(x).estimate) > 0.85
    True
    """

    def fit(
        self,
        signals: Any,
        labels: Any,
        *,
        model: Any = None,
        seed: Seed = None,
        draws: int = 600,
        tune: int = 200,
        chains: int = 2,
        cores: int | None = None,
        engine: str = "direct",
        progress: bool | None = None,
    ) -> ClassifierFit:
        """Learn from one signal over (time, channel) and its labels, or from a list of each.

        Parameters
        ----------
        signals, labels
            A label may be text or a number; None or NaN marks an unlabelled row. In a list, one
            label can stand for a whole signal.
        model
        seed, draws, tune, chains, cores, engine, progress

        Returns
        -------
        ClassifierFit
            With `predict`, `segments` and `stream`.
        """
        sampling = Sampling.of(seed, draws, tune, chains, cores, engine, progress)
        if self.method != "bayes" and model is None:
            return fit_coherence(self, self._read(signals, labels), sampling)
        self._require_bayes("model")
        return fit_bayes(self, self._read(signals, labels), sampling, model)

    def build(self, signals: Any, labels: Any) -> Any:
        """Build the unsampled ``pm.Model`` for these data, which you can edit and give to `fit`.

        Parameters
        ----------
        signals, labels
            As for `fit`.

        Returns
        -------
        pymc.Model

        Examples
        --------
        >>> signals, labels = bw.simulate.class_training("gaussian", seed=0)
        >>> bw.DynamicClassifier().build(signals, labels)["leaving"]
        leaving
        """
        self._require_bayes("build")
        return job_of(self, self._read(signals, labels)).model()

    def _read(self, signals: Any, labels: Any) -> Training:
        self._warn_of_unused({} if self.window else {"combine": "without a window"})
        return read_training(signals, labels)
