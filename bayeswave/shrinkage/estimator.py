"""The settings of a shrinkage."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import xarray as xr

from bayeswave.core import checks
from bayeswave.core.errors import InputError
from bayeswave.core.fit import Estimator
from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.series import as_series
from bayeswave.core.storage import storable
from bayeswave.core.typing import SeriesLike
from bayeswave.shrinkage.bayes import fit_bayes
from bayeswave.shrinkage.fit import ShrinkageFit
from bayeswave.shrinkage.model import NOISES, PRIORS
from bayeswave.shrinkage.point import fit_point, shrink_labelled
from bayeswave.shrinkage.rules import RULES, rule_of
from bayeswave.wavelets.filters import WaveletLike, get_wavelet

Coefficients = TypeVar("Coefficients", xr.DataArray, xr.Dataset)

_MIN_ROWS = 8
_METHODS = {name: fit_bayes if name == "bayes" else fit_point for name in RULES}


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class Shrinkage(Estimator):
    """Recover a signal from a noisy series.

    Parameters
    ----------
    method
        ``"bayes"``; the closed-form Bayes rules ``"ebayes"`` and ``"bayesthresh"``; or the
        thresholds ``"universal"``, ``"sure"``, ``"cv"`` and ``"fixed"``.
    wavelet
        By default ``bayes`` weighs haar, db2, sym4 and sym8, and the other methods use sym8.
    shifts
        How many shifts to average over: by default 8 for ``bayes``, and 1 for the others.
    noise
        ``"white"``; ``"correlated"``, with an sd for each level; or, for ``bayes``,
        ``"changing"`` over time.
    priors
        (``bayes``) Any of `mean`, `mean_sd`, `noise_scale`, `noise_rows`, `noise_drift` and
        `slab_scale`.
    rule
        ``"hard"`` or ``"soft"`` for a threshold; ``"mean"`` or ``"median"`` for a Bayes rule.
    levels, boundary
        (Closed-form methods) How many levels to shrink, by default all but the coarsest three;
        and ``"periodic"`` or ``"reflect"``.
    noise_sd
        (Closed-form methods) The noise's sd, if it is known.
    threshold
        (``fixed``) In the units of the series.
    rate
        (``ebayes``) The Laplace slab's rate per noise sd. By default it is fitted at each level.
    alpha, beta, c1, c2
        (``bayesthresh``) A level of m coefficients has slab variance c1 / m^alpha, and inclusion
        probability c2 / m^beta. By default c1 and c2 are fitted.

    Examples
    --------
    >>> y = np.repeat([0.0, 5.0], 50) + np.random.default_rng(0).normal(size=100)
    >>> signal = bw.Shrinkage().fit(y, seed=0, engine="direct").signal()
    >>> signal.estimate.values[[25, 75]].round().astype(int)
    array([0, 5])
    """

    wavelet: WaveletLike | None = None
    shifts: int | None = None
    noise: str = "white"
    priors: Mapping[str, float] | None = None
    rule: str | None = None
    levels: int | None = None
    boundary: str = "periodic"
    noise_sd: float | None = None
    threshold: float | None = None
    rate: float | None = None
    alpha: float = 0.5
    beta: float = 1.0
    c1: float | None = None
    c2: float | None = None

    _USED_BY: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "priors": ("bayes",),
        "boundary": ("ebayes", "bayesthresh", "universal", "sure", "cv", "fixed"),
        "rate": ("ebayes",),
        **dict.fromkeys(["alpha", "beta", "c1", "c2"], ("bayesthresh",)),
    }

    def __post_init__(self) -> None:
        checks.check_choice("method", self.method, _METHODS)
        checks.check_choice("rule", rule_of(self), RULES[self.method])
        noises = {"bayes": NOISES, "cv": NOISES[:1]}.get(self.method, NOISES[:2])
        checks.check_choice(f"With method={self.method!r}, noise", self.noise, noises)
        checks.check_choice("boundary", self.boundary, ("periodic", "reflect"))
        for name in ("shifts", "levels"):
            checks.check_count(name, getattr(self, name), optional=True)
        for name in ("noise_sd", "c1", "c2"):
            checks.check_number(name, getattr(self, name), above=0, optional=True)
        checks.check_number("rate", self.rate, above=0, at_most=20, optional=True)
        for name in ("alpha", "beta"):
            checks.check_number(name, getattr(self, name), at_least=0)
        checks.check_number("threshold", self.threshold, at_least=0, optional=True)
        if (self.threshold is None) == (self.method == "fixed"):
            raise InputError("threshold and method='fixed' go together. Give both, or neither.")
        if self.method == "bayes" and (self.noise_sd or self.levels):
            raise InputError(
                "method='bayes' learns the noise and uses every level. Leave out noise_sd and "
                "levels, or use method='ebayes'."
            )
        self._keep("priors", checks.as_priors(self.priors, PRIORS, signed=["mean"]))
        self._keep("wavelet", None if self.wavelet is None else get_wavelet(self.wavelet).spec)

    def fit(
        self,
        y: SeriesLike,
        *,
        seed: Seed = None,
        draws: int = 500,
        tune: int = 100,
        chains: int = 2,
        cores: int = 1,
        engine: str = "pymc",
        progress: bool | None = None,
    ) -> ShrinkageFit:
        """Separate `y`, one series of at least 8 values, into signal and noise."""
        sampling = Sampling.of(seed, draws, tune, chains, cores, engine, progress)
        series = as_series(y, "y", single=True)
        series.require_rows(_MIN_ROWS, "shrinkage")
        self._warn_of_unused({} if self.noise != "white" else {"noise_drift": "with white noise"})
        return _METHODS[self.method](self, series, sampling)


def shrink(coefficients: Coefficients, method: str = "ebayes", **settings: Any) -> Coefficients:
    """Apply a closed-form rule to the output of `dwt`, `modwt` or `nwpt`.

    Every level of details is shrunk, channel by channel. `method` and `settings` are those of
    `Shrinkage`.

    Examples
    --------
    >>> c = bw.shrink(bw.dwt([1.0, 1.2, 9.0, 3.0], levels=1), "fixed", threshold=1)
    >>> bw.inverse(c).values.round(9)
    array([1.1, 1.1, 9. , 3. ])
    """
    estimator = Shrinkage(method=method, **settings)
    reason = "on coefficients that are already transformed"
    estimator._warn_of_unused(dict.fromkeys(["wavelet", "shifts", "levels", "boundary"], reason))
    return shrink_labelled(coefficients, estimator)
