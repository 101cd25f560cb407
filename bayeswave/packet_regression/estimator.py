"""The settings of a packet regression."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from bayeswave.core import checks
from bayeswave.core.fit import Estimator
from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.storage import storable
from bayeswave.core.typing import SeriesLike
from bayeswave.inference.families import FAMILIES
from bayeswave.packet_regression.bayes import fit_bayes
from bayeswave.packet_regression.fit import PacketFit
from bayeswave.packet_regression.model import PRIORS
from bayeswave.packet_regression.records import Records, read_records
from bayeswave.packet_regression.stepwise import TRANSFORMS, fit_stepwise
from bayeswave.wavelets.filters import WaveletLike, get_wavelet

_METHODS = {"bayes": fit_bayes, "stepwise": fit_stepwise}


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class PacketRegression(Estimator):
    """Predict one series from the wavelet packets of others.

    Parameters
    ----------
    method
        ``"bayes"``, or ``"stepwise"`` for the method of Nason and Sapatinas.
    family
        ``"gamma"`` (log link), ``"normal"`` or ``"bernoulli"``.
    causal
        Use only packets that look back.
    wavelet, levels
        The packets. By default 5 levels for ``bayes`` and 9 for ``stepwise``, if the data allow.
    speeds
        Whether the inputs are speeds, which cannot be negative and enter ``bayes`` as logarithms.
        By default those with a direction are, and for a Gamma those that are rarely negative.
    calm
        The target's speed below which readings mean calm. By default, just under its least
        positive reading, if it has zeros.
    expected_model_size
        (``bayes``) How many packets the prior expects in the model.
    harmonics
        (``bayes``) How many harmonics of the direction to use.
    offset, shift
        (``bayes``) What is added to a speed before its logarithm is taken, and to a Gamma target.
        Both are chosen from the data; ``shift=0`` gives a plain Gamma.
    likelihood_weight
        (``bayes``) The power on the likelihood. By default the share of rows that are effectively
        independent; 1 turns the tempering off.
    priors
        (``bayes``) Any of `intercept_mean`, `intercept_sd`, `input_sd`, `direction_scale`,
        `packet_scale`, `shape` and `sigma`, on the scale of the linear predictor.
    screen, transform, significance
        (``stepwise``) The share of best-correlated packets to keep; what to do to the coefficients
        first (``"identity"``, ``"abs"``, ``"square"``, ``"sqrt"``, or ``"log"`` of the square);
        and the level at which a packet stays.

    Examples
    --------
    >>> wind = bw.datasets.nyc_wind()
    >>> fit = bw.PacketRegression(levels=3).fit(
    ...     wind.LGA_speed, wind.JFK_speed[:720], wind.LGA_direction, seed=1, engine="direct"
    ... )
    >>> answer = fit.long_term_mean(wind.LGA_speed, wind.LGA_direction)
    >>> bool(answer.p90 < answer.p50)
    True
    """

    family: str = "gamma"
    causal: bool = False
    wavelet: WaveletLike = "haar"
    levels: int | None = None
    speeds: bool | None = None
    calm: float | None = None
    expected_model_size: float = 4.0
    harmonics: int = 4
    offset: float | None = None
    shift: float | None = None
    likelihood_weight: float | None = None
    priors: Mapping[str, float] | None = None
    screen: float = 0.05
    transform: str = "identity"
    significance: float = 0.05

    _USED_BY: ClassVar[Mapping[str, tuple[str, ...]]] = {
        **dict.fromkeys(
            ["expected_model_size", "harmonics", "offset", "shift", "likelihood_weight", "priors"],
            ("bayes",),
        ),
        **dict.fromkeys(["screen", "transform", "significance"], ("stepwise",)),
    }

    def __post_init__(self) -> None:
        checks.check_choice("method", self.method, _METHODS)
        checks.check_choice("family", self.family, FAMILIES)
        checks.check_choice("transform", self.transform, TRANSFORMS)
        checks.check_flag("causal", self.causal)
        checks.check_flag("speeds", False if self.speeds is None else self.speeds)
        checks.check_count("levels", self.levels, optional=True)
        checks.check_count("harmonics", self.harmonics, 0)
        checks.check_number("calm", self.calm, at_least=0, optional=True)
        checks.check_number("expected_model_size", self.expected_model_size, above=0)
        checks.check_number("offset", self.offset, above=0, optional=True)
        checks.check_number("shift", self.shift, at_least=0, optional=True)
        checks.check_number(
            "likelihood_weight", self.likelihood_weight, above=0, at_most=1, optional=True
        )
        checks.check_number("screen", self.screen, above=0, at_most=1)
        checks.check_number("significance", self.significance, above=0, at_most=1)
        self._keep("priors", checks.as_priors(self.priors, PRIORS, signed=["intercept_mean"]))
        self._keep("wavelet", get_wavelet(self.wavelet).spec)

    def fit(
        self,
        x: SeriesLike,
        y: SeriesLike,
        direction: SeriesLike | None = None,
        *,
        seed: Seed = None,
        draws: int = 1000,
        tune: int = 200,
        chains: int = 4,
        cores: int = 1,
        engine: str = "pymc",
        progress: bool | None = None,
    ) -> PacketFit:
        """Learn the target `y` from the reference `x`, over the rows where both are observed.

        Parameters
        ----------
        x
            One or several reference series. It may be longer than `y`.
        y
            The target.
        direction
            Degrees from 0 to 360: for the first reference series, or for each.
        seed, draws, tune, chains, cores, engine, progress
            See the conventions in the manual.
        """
        sampling = Sampling.of(seed, draws, tune, chains, cores, engine, progress)
        records = read_records(x, y, direction, self.family, self.speeds)
        self._warn_of_unused(self._unused(records))
        return _METHODS[self.method](self, records, sampling)

    def _unused(self, records: Records) -> dict[str, str]:
        unused, by_family = {}, f"with family={self.family!r}"
        if self.family != "gamma":
            unused |= dict.fromkeys(["calm", "shift", "shape"], by_family)
        if self.family != "normal":
            unused["sigma"] = by_family
        if records.inputs.direction is None:
            unused |= dict.fromkeys(["harmonics", "direction_scale"], "without a direction")
        if not records.speeds.any():
            unused["offset"] = "when no input is a speed"
        return unused
