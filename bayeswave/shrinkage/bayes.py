"""The `bayes` method: an average of posteriors over wavelets, shifts, a spline and noise models.

This file holds the fit and its answers. `pooling.py` does the sampling.
"""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from bayeswave.core.limits import check_memory
from bayeswave.core.results import (
    KeepDraws,
    chosen_draws,
    describe_draws,
    result,
    summarize,
    summarize_in_stretches,
    time_coordinate,
)
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.inference import checks, mixture
from bayeswave.inference.fit import with_warnings
from bayeswave.inference.groups import ArvizExport, over_draws, over_time
from bayeswave.inference.kernel import Edit
from bayeswave.inference.opening import Job
from bayeswave.inference.row_errors import RowErrors
from bayeswave.samplers.volatility import interpolate_sd
from bayeswave.shrinkage.averaging import WAVELETS, ShrinkageMembers
from bayeswave.shrinkage.checks import (
    check_correlated_noise,
    check_oscillations,
    check_overdispersion,
    check_residuals,
)
from bayeswave.shrinkage.fit import ShrinkageFit
from bayeswave.shrinkage.long_series import LONGEST_ORDINARY, check_fit_memory
from bayeswave.shrinkage.noise_models import NoiseModel
from bayeswave.shrinkage.pooling import pilot_average, sample_and_pool
from bayeswave.shrinkage.rows import ShrinkageData
from bayeswave.shrinkage.sites import between_places, positions_of
from bayeswave.time.series import Series
from bayeswave.wavelets.layout import level_coordinates

# Residuals below this share of the series' sd mean that it has no noise. They can then show any
# pattern, and are not checked.
_NEGLIGIBLE_NOISE = 1e-3
_KIND_DESCRIPTIONS = {
    "white": "white: of one size, and without memory",
    "correlated": "correlated, so slow swings of its own size were not taken for signal",
    "changing": "changing in size over time",
}


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ShrinkageAverageFit(ShrinkageFit, mixture.MixtureFit):
    """A `Shrinkage` fitted by `bayes`. Its priors and noise are those of the likeliest noise model.

    Attributes
    ----------
    priors
        The hyperparameters, with the defaults filled in.
    deviations
        The signal's draws minus `estimate`, over (chain, draw, place).
    noise_draws
        The noise sd over (chain, draw, k). The last axis runs over levels for correlated normal
        noise, and over evenly spaced times for changing noise. For counts it is empty, and
        otherwise it has one entry.
    noise_shapes
        Any draws of the noise's `freedom` and `autocorrelation`, over (chain, draw). With an
        autocorrelation, `noise_draws` is the sd of the innovations.
    noise_found, family_found
        The likeliest kind of noise and family, or None where the user set them.
    """

    priors: dict[str, float]
    deviations: Array
    noise_draws: Array
    noise_found: str | None = None
    noise_shapes: dict[str, Array] = field(default_factory=dict)
    family_found: str | None = None

    @property
    def noise_kind(self) -> str:
        """``"white"``, ``"correlated"`` or ``"changing"``: the likeliest, or the one set."""
        return self.noise_found or self.estimator.noise

    @property
    def family(self) -> str:
        """``"normal"``, ``"student"`` or ``"poisson"``: the likeliest, or the one set."""
        given = self.estimator.family
        return self.family_found or ("normal" if given == "auto" else given)

    def signal(
        self, at: Any = None, *, prob: float = 0.9, keep_draws: KeepDraws = False
    ) -> xr.Dataset:
        deviations = self.deviations.reshape(self.sampling.total, -1)
        if at is None:
            time = self.y.index.unique()
            places = slice(None) if self.sites is None else self.sites.places_of_times
            estimate, deviations = self.estimate[places], deviations[:, places]
        else:
            time, positions = positions_of(at, self.y.index, self.sites is None)
            estimate, deviations = self._interpolate(deviations, positions)
        _, sd, lower, upper = describe_draws(deviations, prob)
        chosen = chosen_draws(keep_draws, self.sampling.shape)
        return result(
            ["time"], {"time": time_coordinate(time)}, estimate,
            (sd.astype(float), estimate + lower, estimate + upper), prob=prob,
            draws=None if chosen is None else estimate + deviations[chosen], units=self.y.units,
        )  # fmt: skip

    def _interpolate(self, deviations: Array, positions: Array) -> tuple[Array, Array]:
        """The estimate at `positions`, and the draws' deviations from it over (draw, position)."""
        places, centre = self._sites.places, self.priors["mean"]
        floats = len(deviations) * (8 * len(places) + 3 * len(positions))
        check_memory(floats, "The signal at other times", "Ask for fewer, or lower draws")
        estimate = between_places(self.estimate, places, positions)
        # The interpolation is not linear in the values, so it is applied to whole draws.
        draws = between_places(self.estimate - centre + deviations, places, positions)
        draws -= estimate - centre
        return estimate, draws

    def noise(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The noise's sd under the likeliest `noise_kind`, or for Student-t noise its scale.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            One value; or over `level` for correlated normal noise; or over `time` for changing
            noise and for counts.
        """
        units = self.y.units
        if self.family == "poisson" or self.noise_kind == "changing":
            coords = {"time": time_coordinate(self.y.index.unique())}
            sd_at = partial(self._noise_sd_at, self._sites.places_of_times)
            return summarize_in_stretches(
                sd_at, self.sampling.shape, ["time"], coords, prob, keep_draws, units
            )
        if self._has_sd_by_level:
            levels = level_coordinates(self.noise_draws.shape[2])
            return summarize(self.noise_draws, ["level"], levels, prob, keep_draws, units)
        autocorrelation = self.noise_shapes.get("autocorrelation", 0)
        marginal_sd = self.noise_draws[..., 0] / np.sqrt(1 - autocorrelation**2)
        return summarize(marginal_sd, [], {}, prob, keep_draws, units)

    def _noise_sd_at(self, places: Array, stretch: slice) -> Array:
        """The sd of counts or of a changing noise, over (draw, place) at ``places[stretch]``."""
        places = places[stretch]
        if self.family == "poisson":
            sd = np.sqrt(self.estimate[places] + self.deviations[..., places])
        else:
            sd = interpolate_sd(self.noise_draws, places / (len(self.estimate) - 1))
        return sd.reshape(self.sampling.total, -1)

    @property
    def _has_sd_by_level(self) -> bool:
        return self.noise_kind == "correlated" and self.family == "normal"

    @property
    def _has_a_memory_term(self) -> bool:
        """Whether the noise is correlated Student-t, whose one member is a spline with `Memory`."""
        return "autocorrelation" in self.noise_shapes

    @cached_property
    def _members(self) -> ShrinkageMembers:
        """The members under the likeliest noise, from which any member's kernel can be rebuilt."""
        rows = ShrinkageData(
            self.y.column, self.y.index, self._sites, self.family, self.noise_kind, self.priors
        )
        return ShrinkageMembers(self.estimator, rows, self.sites is None)

    @property
    def _job(self) -> Job:
        return Job(self.estimator, self.y, self._members.kernel_of)

    def _data_groups(self, kernel: Any, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        return kernel.data_groups(posterior)

    def _arviz_export(self, draws: Array, rng: np.random.Generator) -> ArvizExport:
        """The signal, noise, replicated data and log likelihood, at these numbers of draws."""
        rows, chosen, total = self._members.rows, draws.ravel(), self.sampling.total
        check_memory(8 * draws.size * len(self.y), "The whole answer", "Give keep_draws a number")
        signal = self.estimate + self.deviations.reshape(total, -1)[chosen]
        fitted = signal[:, rows.observed_places]
        sd = self.noise_draws.reshape(total, -1)[chosen]
        if rows.family == "poisson":
            log_likelihood = stats.poisson.logpmf(rows.values, fitted)
            predictive = rng.poisson(fitted)
        elif self._has_sd_by_level:
            log_likelihood, new_noise = self._score_and_simulate_by_level(signal, sd, rng)
            predictive = fitted + new_noise
        else:
            if self._has_a_memory_term:  # the rows are independent only given that term's draws
                signal, errors = self._signal_and_errors_given_memory(draws)
            else:
                shapes = {name: value.ravel()[chosen] for name, value in self.noise_shapes.items()}
                errors = self._row_errors(fitted, sd, shapes)
            log_likelihood = errors.log_likelihood()
            predictive = errors.replicate(rows.values, rng)

        shape = (*draws.shape, -1)
        signal = signal[:, rows.sites.places_of_times].reshape(shape)
        keep_draws = True if draws.shape == self.sampling.shape else draws.size
        posterior = {
            "signal": over_draws(signal, ("time",), {"time": rows.time}),
            "noise": self.noise(keep_draws=keep_draws)["draws"],
        }
        observed = over_time(rows.values, rows.index[rows.seen])
        return ArvizExport(
            posterior, observed, predictive.reshape(shape), log_likelihood.reshape(shape)
        )

    def _score_and_simulate_by_level(
        self, signal: Array, sd: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Each row's log density given the others, and new noise, over (draw, observed row).

        The noise is independent among the coefficients of a wavelet. That is the heaviest member's,
        unless it has packets or another noise model. The residuals in gaps are taken to be zero.
        """
        rows = self._members.rows
        is_suitable = "edges" not in self._member and "noise" not in self._member
        kernel: Any = self._kernel if is_suitable else self._members.kernel_of(WAVELETS[-1], 0)
        residuals = kernel.basis.forward(np.nan_to_num(rows.y - signal).T).T
        log_likelihood = kernel.conditional_log_likelihood(residuals, sd)
        new_noise = kernel.basis.inverse(rng.normal(0, kernel.coefficient_sd(sd)).T).T
        return log_likelihood, new_noise[:, rows.seen]

    def _row_errors(self, fitted: Array, sd: Array, shapes: dict[str, Any]) -> RowErrors:
        """The observed rows' errors about `fitted`, with the noise's marginal distribution.

        `sd` and `shapes` are values of `noise_draws` and `noise_shapes`.
        """
        rows = self._members.rows
        sd = interpolate_sd(sd, rows.sites.row_fractions[rows.seen])
        sd /= np.sqrt(1 - np.asarray(shapes.get("autocorrelation", 0))[..., None] ** 2)
        return RowErrors(rows.values - fitted, sd, shapes.get("freedom"))

    def _signal_and_errors_given_memory(self, draws: Array) -> tuple[Array, RowErrors]:
        """The spline over (draw, place), and its errors net of the memory, at these `draws`."""
        chain, draw = divmod(draws, self.sampling.draws)
        dims = ("new_chain", "new_draw")
        posterior = self._posterior.drop_vars(["chain", "draw"])
        posterior = posterior.isel(chain=xr.Variable(dims, chain), draw=xr.Variable(dims, draw))
        posterior = posterior.rename(new_chain="chain", new_draw="draw")
        signal = self._kernel.signal(posterior)
        errors = self._kernel.noise.errors(
            posterior, signal[..., self._members.rows.observed_places]
        )
        return signal.reshape(draws.size, -1), errors

    @property
    def _residual_scores(self) -> Array:
        """The residual of each row as a normal score, with NaN in the gaps."""
        rows = self._members.rows
        sd = self.noise_draws.mean(axis=(0, 1))
        residuals = rows.y - self.estimate[rows.sites.cell]
        if np.nanstd(residuals) < _NEGLIGIBLE_NOISE * self.y.spread[0]:
            return 0 * residuals
        if self._has_sd_by_level:
            return residuals / max(np.nanstd(residuals), sd[0])
        shapes = {name: np.median(values) for name, values in self.noise_shapes.items()}
        scores = np.full(len(residuals), np.nan)
        scores[rows.seen] = self._row_errors(
            self.estimate[rows.observed_places], sd, shapes
        ).scores()
        return scores

    def _run_checks(self) -> list[checks.Check]:
        rows, regular = self._members.rows, self.sites is None
        fitted = self.estimate[rows.observed_places]
        if rows.family == "poisson":
            return [check_overdispersion(rows.values, fitted)]
        remedy = "Use Decomposition(period={period}), whose trend and season add up to the signal."
        index = self.y.index if regular else None
        results = check_residuals(self._residual_scores, index, self.noise_kind, remedy)
        if regular and self.estimator.noise in ("white", "changing"):
            results.append(check_correlated_noise(rows.y))
        if regular and not self._members.includes_packets():
            results.append(check_oscillations(rows.values - fitted, self.priors["noise_scale"]))
        if "freedom" in self.noise_shapes:
            results.append(checks.tails(self.noise_shapes["freedom"]))
        return results

    def _findings(self) -> list[str]:
        findings = []
        if self.noise_found is not None and self.family != "poisson":
            findings.append(f"The noise was found to be {_KIND_DESCRIPTIONS[self.noise_found]}.")
        if self.family_found == "student":
            findings.append("It has outliers. If the spikes are signal, use family='normal'.")
        for name, weight in self._other_noise_weights().items():
            findings.append(f"A noise that is {name} has {weight:.0%} of the weight.")
        return findings

    def _other_noise_weights(self) -> dict[str, float]:
        """The total weight of each noise model but the likeliest, by its description."""
        totals = self._total_weights("noise", "family")
        return {f"{noise} and {family}": weight for (noise, family), weight in totals.items()}

    def _method_facts(self) -> dict[str, Any]:
        return self._noise_facts() | self._sampling_facts()

    def _noise_facts(self) -> dict[str, Any]:
        """The summary's entries for the noise and for the wavelets' weights."""
        facts: dict[str, Any] = {"noise": "Poisson"}
        if self.family != "poisson":
            sd = self.noise_draws.mean(axis=(0, 1))
            sd_range = f"{sd.min():.3g} to {sd.max():.3g}, {self.noise_kind}"
            facts = {"noise": self.noise_kind, "noise sd": sd[0] if len(sd) == 1 else sd_range}
        for name, draws in self.noise_shapes.items():
            facts[f"noise {name}"] = float(np.median(draws))
        return facts | {"wavelets": self._weights_by("wavelet")}


def shrinkage_job(members: ShrinkageMembers, y: Series) -> Job:
    """The job that `build` and `fit` share. It prefers a wavelet, which our steps sample best."""
    return Job(members.estimator, y, members.kernel_of, pilot_average(members).heaviest)


def sample_shrinkage(
    models: list[NoiseModel],
    y: Series,
    sampling: Sampling,
    edit: Edit | None,
    longest: int = LONGEST_ORDINARY,
) -> ShrinkageAverageFit:
    """Sample the members under each noise model, or only the edited member, and pool their draws.

    A series of more than `longest` rows is sampled as in `long_series.py`. No warnings are given.
    """
    is_long = len(y) > longest and edit is None and sampling.engine == "direct"
    check_fit_memory(len(y), sampling.total, is_long)
    if edit is not None:
        models = [models[0]._replace(weight=1.0)]
    pooled = sample_and_pool(models, sampling, edit, is_long)
    members = models[0].members
    estimator, rows = members.estimator, members.rows
    return ShrinkageAverageFit(
        estimator=estimator,
        sampling=sampling,
        y=y,
        estimate=pooled.estimate,
        deviations=pooled.deviations,
        mixture=pooled.average,
        edit=edit,
        sites=None if members.regular else rows.sites,
        priors=rows.priors,
        noise_draws=pooled.noise.get("sd", np.zeros((*sampling.shape, 0))),
        noise_shapes={name: draws for name, draws in pooled.noise.items() if name != "sd"},
        noise_found=rows.noise_kind if estimator.noise == "auto" else None,
        family_found=rows.family if estimator.family == "auto" else None,
    )


def fit_bayes(
    models: list[NoiseModel], y: Series, sampling: Sampling, model: Any
) -> ShrinkageAverageFit:
    """Fit the average, or the user's edited `model`, and warn of any check that fails."""
    edit = shrinkage_job(models[0].members, y).edit(model)
    return with_warnings(sample_shrinkage(models, y, sampling, edit))
