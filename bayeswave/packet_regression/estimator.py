"""The estimator of a packet regression."""

from dataclasses import dataclass
from typing import Any

from bayeswave.core.errors import InputError
from bayeswave.core.sampling import Sampling, Seed
from bayeswave.core.storage import storable
from bayeswave.core.typing import SeriesLike
from bayeswave.packet_regression.bayes import build_model, fit_bayes
from bayeswave.packet_regression.fit import PacketFit
from bayeswave.packet_regression.records import Records, read_records
from bayeswave.packet_regression.settings import PacketSettings
from bayeswave.packet_regression.setup import DISPERSION
from bayeswave.packet_regression.stepwise import fit_stepwise


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class PacketRegression(PacketSettings):
    """Predict one series from the wavelet packets of others.

    Parameters
    ----------
    method
        ``"bayes"``, or ``"stepwise"`` for the method of Nason and Sapatinas.
    family
        With a log link, ``"gamma"``, ``"poisson"`` or ``"negative_binomial"``; with none,
        ``"normal"`` or ``"student"``; or ``"bernoulli"``.
    causal
        Use only packets that look back.
    wavelet, levels
        The packets. By default 5 levels for ``bayes`` and 9 for ``stepwise``, if the data allow.
        Outside wind, ``bayes`` takes up to 8 for a target with a long memory.
    speeds
        Whether the inputs are speeds, or the names of those that are. A speed cannot be negative,
        and enters ``bayes`` as a logarithm. By default those with a direction are, and for a Gamma
        others that look like them. The rest, such as temperature, enter as they are.
    keep_suspect
        Keep readings that look like codes for missing, or like a frozen or iced sensor.
    calm
        The target's speed below which readings mean calm. By default, just under its least
        positive reading, if it has zeros.
    expected_model_size
        (``bayes``) How many packets the prior expects in the model.
    harmonics
        (``bayes``) How many harmonics of the direction to use.
    surface
        (``bayes``) Whether to add a smooth surface over the wind vector, given 500 rows.
    calendar
        (``bayes``) Whether to add the hour of the day, given two weeks of dated rows; and the time
        of year, given ten months.
    offset, shift
        (``bayes``) What is added to a speed before its logarithm is taken, and to a Gamma target.
        Both are chosen from the data; ``shift=0`` gives a plain Gamma.
    likelihood_weight
        (``bayes``) The power on the likelihood. By default it is the share of rows that are
        effectively independent; but with ``family="normal"`` it is one, and the residuals have a
        `Memory`. A number replaces either, and 1 takes the rows as independent.
    priors
        (``bayes``) Numbers for `intercept_mean`, `intercept_sd`, `input_sd`, `direction_scale`,
        `surface_scale`, `calendar_scale`, `packet_scale`, `shape` and `sigma`, on the scale of the
        linear predictor; or a PyMC distribution for any variable of the model.
    screen, transform, significance
        (``stepwise``) The share of best-correlated packets to keep; what to do to the coefficients
        first (``"identity"``, ``"abs"``, ``"square"``, ``"sqrt"``, or ``"log"`` of the square);
        and the level at which a packet stays.

    References
    ----------
    Nason, G. P. and Sapatinas, T. (2002). Wavelet packet transfer function modelling of
    nonstationary time series. Statistics and Computing 12, 45-56. Preprint of 2000.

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

    def fit(
        self,
        x: SeriesLike,
        y: SeriesLike,
        direction: SeriesLike | None = None,
        *,
        model: Any = None,
        seed: Seed = None,
        draws: int = 600,
        tune: int = 100,
        chains: int = 2,
        cores: int | None = None,
        engine: str = "direct",
        progress: bool | None = None,
    ) -> PacketFit:
        """Learn the target `y` from the reference `x`, over the rows where both are observed.

        Parameters
        ----------
        x
            One or several reference series. It may be longer than `y`. The output of `nwpt` or
            `modwt` is used as it is, and the fit then predicts from such coefficients too.
        y
            The target.
        direction
            Degrees from 0 to 360, for each of the first reference series. Without it, columns of
            `x` named as wind components, such as u100 and v100, give the speed and direction.
        model
        seed, draws, tune, chains, cores, engine, progress

        Returns
        -------
        PacketFit
            With `predict`, `packets` and `long_term_mean`.
        """
        sampling = Sampling.of(seed, draws, tune, chains, cores, engine, progress)
        records = self._read(x, y, direction)
        if self.method == "stepwise" and model is None:
            return fit_stepwise(self, records, sampling)
        self._require_bayes("model")
        return fit_bayes(self, records, sampling, model)

    def build(self, x: SeriesLike, y: SeriesLike, direction: SeriesLike | None = None) -> Any:
        """The ``pm.Model`` for these data, unsampled. Edit it, and give it to `fit`.

        Parameters
        ----------
        x, y, direction
            As for `fit`.

        Returns
        -------
        pymc.Model

        Examples
        --------
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 100))
        >>> bw.PacketRegression(family="normal").build(x, x + noise)["sigma"]
        sigma
        """
        self._require_bayes("build")
        return build_model(self, self._read(x, y, direction))

    def _read(self, x: SeriesLike, y: SeriesLike, direction: SeriesLike | None) -> Records:
        records = read_records(x, y, direction, self.family, self.speeds, self.keep_suspect)
        if self.causal and records.inputs.labels and records.inputs.labels.boundary != "causal":
            raise InputError(
                "causal=True, but the coefficients in x look ahead. Transform the series with "
                "boundary='causal'."
            )
        self._warn_of_unused(self._unused(records))
        return records

    def _unused(self, records: Records) -> dict[str, str]:
        unused: dict[str, str] = {}
        by_family = f"with family={self.family!r}"
        if self.family != "gamma":
            unused |= dict.fromkeys(["calm", "shift"], by_family)
        unused |= dict.fromkeys({"shape", "sigma"} - {DISPERSION.get(self.family, "")}, by_family)
        if records.inputs.labels is not None:
            reason = "on coefficients that are already transformed"
            unused |= dict.fromkeys(["wavelet", "levels", "speeds", "input_sd", "calendar"], reason)
        if records.inputs.direction is None:
            unused |= dict.fromkeys(
                ["harmonics", "direction_scale", "surface", "surface_scale"], "without a direction"
            )
        if not records.speeds.any():
            unused["offset"] = "when no input is a speed"
        return unused
