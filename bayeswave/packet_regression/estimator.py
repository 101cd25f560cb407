"""The estimator of a packet regression, which reads the data and passes them to a method."""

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
        The distribution of the target. ``"gamma"``, ``"poisson"`` and ``"negative_binomial"`` have
        a log link, ``"normal"`` and ``"student"`` the identity, and ``"bernoulli"`` the logit.
    causal
        Use only packets that end at the row they predict, and so never look ahead.
    wavelet, levels
        The wavelet and the depth of the packets. The default is 5 levels for ``bayes`` and 9 for
        ``stepwise``, if there are enough rows. Outside wind, ``bayes`` takes up to 8 for a target
        whose autocorrelation decays slowly.
    speeds
        Whether the inputs are speeds, or the names of those that are. A speed cannot be negative,
        and enters ``bayes`` as a logarithm. By default an input is a speed if it has a direction,
        or if the family is Gamma and its values look like speeds. Other inputs, such as
        temperature, enter as they are.
    keep_suspect
        Keep readings that look like codes for missing, or like a frozen or iced sensor.
    calm
        The target's speed below which a reading means a calm. By default it is just under the least
        positive reading, if the target has zeros.
    expected_model_size
        (``bayes``) The prior expectation of the number of packets in the model.
    harmonics
        (``bayes``) The number of harmonics of the direction.
    surface
        (``bayes``) Whether to add a smooth surface over the wind vector, if there are 500 training
        rows.
    calendar
        (``bayes``) Whether to add a daily cycle, if there are two weeks of dated rows, and a yearly
        cycle, if there are ten months.
    offset, shift
        (``bayes``) `offset` is added to a speed before its logarithm is taken, and `shift` is added
        to a Gamma target. By default both are chosen from the data. ``shift=0`` gives a plain
        Gamma.
    likelihood_weight
        (``bayes``) The power to which the likelihood is raised, to allow for serial correlation. By
        default it is the effective sample size as a share of the rows. With ``family="normal"`` the
        default is instead one, and the residuals are modelled as a `Memory` plus white noise. A
        number replaces either default, and 1 treats the rows as independent.
    priors
        (``bayes``) Numbers for `intercept_mean`, `intercept_sd`, `input_sd`, `direction_scale`,
        `surface_scale`, `calendar_scale`, `packet_scale`, `shape` and `sigma`, on the scale of the
        linear predictor; or a PyMC distribution for any variable of the model.
    screen
        (``stepwise``) The share of the packets to keep: those best correlated with the target.
    transform
        (``stepwise``) What to apply to the packets before they are screened: ``"identity"``,
        ``"abs"``, ``"square"``, ``"sqrt"``, or ``"log"`` for the logarithm of the square.
    significance
        (``stepwise``) The level of the Wald test that a packet must pass to stay in the model.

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
        """Regress the target `y` on the reference `x`, over the rows where both are observed.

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
        """Build the unsampled ``pm.Model`` for these data, which you can edit and give to `fit`.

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
        """Read and check the training data, and warn of settings that they leave without effect."""
        records = read_records(x, y, direction, self.family, self.speeds, self.keep_suspect)
        if self.causal and records.inputs.labels and records.inputs.labels.boundary != "causal":
            raise InputError(
                "causal=True, but the coefficients in x look ahead. Transform the series with "
                "boundary='causal'."
            )
        self._warn_of_unused(self._unused_settings(records))
        return records

    def _unused_settings(self, records: Records) -> dict[str, str]:
        """The settings and keys of `priors` that have no effect here, each with the reason."""
        unused: dict[str, str] = {}
        by_family = f"with family={self.family!r}"
        if self.family != "gamma":
            unused |= dict.fromkeys(["calm", "shift"], by_family)
        for dispersion in ("shape", "sigma"):
            if dispersion != DISPERSION.get(self.family):
                unused[dispersion] = by_family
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
