"""The `bayes` method: one posterior for each wavelet and shift, and a spline, averaged."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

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
from bayeswave.inference.groups import WholeAnswer, over_draws, over_time
from bayeswave.inference.kernel import Edit
from bayeswave.inference.opening import Job
from bayeswave.inference.row_errors import RowErrors
from bayeswave.samplers.volatility import sd_between
from bayeswave.shrinkage.averaging import SCREEN, WAVELETS, Members, pool
from bayeswave.shrinkage.checks import (
    check_counts,
    check_oscillations,
    check_residuals,
    correlated_noise,
)
from bayeswave.shrinkage.fit import ShrinkageFit
from bayeswave.shrinkage.long_series import LONGEST_ORDINARY, sample_long
from bayeswave.shrinkage.noise_models import NoiseModel, joined
from bayeswave.shrinkage.rows import Rows
from bayeswave.shrinkage.sites import between_places, positions_of
from bayeswave.time.series import Series
from bayeswave.wavelets.layout import level_coordinates

# What is removed from a series without noise is below this share of its sd, and has any pattern.
_NO_NOISE = 1e-3
# What the data, the digests and two members at work hold for each row of a long series.
_FLOATS_AT_WORK = 100
_KINDS = {
    "white": "white: of one size, and without memory",
    "correlated": "correlated, so slow swings of its own size were not taken for signal",
    "changing": "changing in size over time",
}


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ShrinkageAverageFit(ShrinkageFit, mixture.MixtureFit):
    """A `Shrinkage` fitted by `bayes`. The signal's draws are held as deviations from its mean."""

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
        sites, time = self._sites, self.y.index.unique()
        deviations = self.deviations.reshape(self.sampling.total, -1)
        if at is None:
            own = slice(None) if self.sites is None else sites.distinct
            estimate, deviations = self.estimate[own], deviations[:, own]
        else:
            time, positions = positions_of(at, self.y.index, self.sites is None)
            floats = len(deviations) * (8 * len(sites.places) + 3 * len(time))
            check_memory(floats, "The signal at other times", "Ask for fewer, or lower draws")
            centred = self.estimate - self.priors["mean"]
            estimate = between_places(self.estimate, sites.places, positions)
            deviations = between_places(centred + deviations, sites.places, positions)
            deviations -= estimate - self.priors["mean"]
        _, sd, lower, upper = describe_draws(deviations, prob)
        chosen = chosen_draws(keep_draws, self.sampling.shape)
        return result(
            ["time"], {"time": time_coordinate(time)}, estimate,
            (sd.astype(float), estimate + lower, estimate + upper), prob=prob,
            draws=None if chosen is None else estimate + deviations[chosen], units=self.y.units,
        )  # fmt: skip

    def noise(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The noise's sd, under the likeliest `noise_kind`; for Student-t noise, its scale.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            One value; or over `level` for correlated normal noise; or over `time` if the noise is
            changing, or is that of counts.
        """
        draws, sites = self.noise_draws, self._sites
        dims: list[str] = ["time"]
        coords: dict[str, Any] = {"time": time_coordinate(self.y.index.unique())}
        if self.family == "poisson" or self.noise_kind == "changing":
            places, shape = sites.distinct, self.sampling.shape
            return summarize_in_stretches(
                lambda rows: self._sd_at(places[rows]).reshape(self.sampling.total, -1),
                shape, dims, coords, prob, keep_draws, self.y.units,
            )  # fmt: skip
        if self._noise_by_level:
            dims, coords = ["level"], level_coordinates(draws.shape[2])
        else:
            memory = self.noise_shapes.get("autocorrelation", 0)
            draws, dims, coords = draws[..., 0] / np.sqrt(1 - memory**2), [], {}
        return summarize(draws, dims, coords, prob, keep_draws, self.y.units)

    def _sd_at(self, places: Array) -> Array:
        if self.family == "poisson":
            return np.sqrt(self.estimate[places] + self.deviations[..., places])
        return sd_between(self.noise_draws, places / (len(self.estimate) - 1))

    @property
    def _noise_by_level(self) -> bool:
        return self.noise_kind == "correlated" and self.family == "normal"

    @property
    def _kernel_by_level(self) -> Any:
        """A kernel of wavelets under this noise: the heaviest member's, if that is one."""
        is_plain = self._member.keys().isdisjoint(["edges", "noise"])
        return self._kernel if is_plain else self._members.kernel_of(WAVELETS[-1], 0)

    @cached_property
    def _members(self) -> Members:
        rows = Rows(
            self.y.column, self.y.index, self._sites, self.family, self.noise_kind, self.priors
        )
        return Members(self.estimator, rows, self.sites is None)

    @property
    def _job(self) -> Job:
        return Job(self.estimator, self.y, self._members.kernel_of)

    def _data_groups(self, kernel: Any, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        return kernel.data_groups(posterior)

    def _whole_answer(self, draws: Array, rng: np.random.Generator) -> WholeAnswer:
        rows, chosen, total = self._members.rows, draws.ravel(), self.sampling.total
        check_memory(8 * draws.size * len(self.y), "The whole answer", "Give keep_draws a number")
        signal = self.estimate + self.deviations.reshape(total, -1)[chosen]
        fitted, sd = signal[:, rows.cells], self.noise_draws.reshape(total, -1)[chosen]
        if rows.family == "poisson":
            density, predictive = stats.poisson.logpmf(rows.values, fitted), rng.poisson(fitted)
        elif self._noise_by_level:
            kernel, errors = self._kernel_by_level, np.nan_to_num(rows.y - signal)
            density = kernel.conditional_log_likelihood(kernel.basis.forward(errors.T).T, sd)
            noise = kernel.basis.inverse(rng.normal(0, kernel.coefficient_sd(sd)).T).T
            predictive = fitted + noise[:, rows.seen]
        else:
            shapes = {name: values.ravel()[chosen] for name, values in self.noise_shapes.items()}
            found = self._row_errors(fitted, sd, shapes)
            if self._has_a_memory_term:  # the rows are independent only given its draws
                signal, found = self._given_the_memory(draws)
            density, predictive = found.log_likelihood(), found.replicate(rows.values, rng)
        signal = signal[:, rows.sites.distinct].reshape(*draws.shape, -1)
        keep_draws = True if draws.shape == self.sampling.shape else draws.size
        posterior = {
            "signal": over_draws(signal, ("time",), {"time": rows.time}),
            "noise": self.noise(keep_draws=keep_draws)["draws"],
        }
        observed = over_time(rows.values, rows.index[rows.seen])
        return WholeAnswer(
            posterior,
            observed,
            predictive.reshape(*draws.shape, -1),
            density.reshape(*draws.shape, -1),
        )

    def _row_errors(self, fitted: Array, sd: Array, shapes: dict[str, Any]) -> RowErrors:
        rows = self._members.rows
        sd = sd_between(sd, rows.sites.share[rows.seen])
        sd /= np.sqrt(1 - np.asarray(shapes.get("autocorrelation", 0))[..., None] ** 2)
        return RowErrors(rows.values - fitted, sd, shapes.get("freedom"))

    @property
    def _has_a_memory_term(self) -> bool:
        """Whether the spline is the one member, with a memory among its terms."""
        return "autocorrelation" in self.noise_shapes

    def _given_the_memory(self, draws: Array) -> tuple[Array, RowErrors]:
        """That member's signal over (draw, place), and its errors, at these pooled draws."""
        chain, draw = (xr.Variable(("a", "b"), own) for own in divmod(draws, self.sampling.draws))
        chosen = self._posterior.drop_vars(["chain", "draw"]).isel(chain=chain, draw=draw)
        chosen = chosen.rename(a="chain", b="draw")
        signal = self._kernel.signal(chosen)
        errors = self._kernel.noise.errors(chosen, signal[..., self._members.rows.cells])
        return signal.reshape(draws.size, -1), errors

    @property
    def _scores(self) -> Array:
        """What was removed as noise, as a normal score at each row."""
        rows, sd = self._members.rows, self.noise_draws.mean(axis=(0, 1))
        scores = rows.y - self.estimate[rows.sites.cell]
        if np.nanstd(scores) < _NO_NOISE * self.y.spread[0]:
            return 0 * scores
        if self._noise_by_level:
            return scores / max(np.nanstd(scores), sd[0])
        shapes = {name: np.median(values) for name, values in self.noise_shapes.items()}
        scores[rows.seen] = self._row_errors(self.estimate[rows.cells], sd, shapes).scores()
        return scores

    def _run_checks(self) -> list[checks.Check]:
        rows, kind = self._members.rows, self.noise_kind
        if rows.family == "poisson":
            return check_counts(rows.values, self.estimate[rows.cells])
        cycle = "Use Decomposition(period={period}), whose trend and season add up to the signal."
        index = self.y.index if self.sites is None else None
        found = check_residuals(self._scores, index, kind, cycle)
        if self.estimator.noise in ("white", "changing") and self.sites is None:
            found.append(correlated_noise(rows.y))
        if self.sites is None and not self._members.takes_packets():
            residuals = rows.values - self.estimate[rows.cells]
            found.append(check_oscillations(residuals, self.priors["noise_scale"]))
        if "freedom" in self.noise_shapes:
            found.append(checks.tails(self.noise_shapes["freedom"]))
        return found

    def _findings(self) -> list[str]:
        found, others = [], dict[str, float]()
        if self.noise_found is not None and self.family != "poisson":
            found.append(f"The noise was found to be {_KINDS[self.noise_found]}.")
        if self.family_found == "student":
            found.append("It has outliers. If the spikes are signal, use family='normal'.")
        for member in (own for own in self.members if "noise" in own.settings):
            name = "{noise} and {family}".format(**member.settings)
            others[name] = others.get(name, 0.0) + member.weight
        return found + [
            f"A noise that is {name} has {weight:.0%} of the weight."
            for name, weight in others.items()
        ]

    def _method_facts(self) -> dict[str, Any]:
        return self._noise_facts() | self._sampling_facts()

    def _noise_facts(self) -> dict[str, Any]:
        facts: dict[str, Any] = {"noise": "Poisson"}
        if self.family != "poisson":
            sd = self.noise_draws.mean(axis=(0, 1))
            shown = (
                sd[0] if len(sd) == 1 else f"{sd.min():.3g} to {sd.max():.3g}, {self.noise_kind}"
            )
            facts = {"noise": self.noise_kind, "noise sd": shown}
        facts |= {f"noise {name}": float(np.median(v)) for name, v in self.noise_shapes.items()}
        return facts | {"wavelets": self._weights_by("wavelet")}


def job_of(members: Members, y: Series) -> Job:
    """What `build` and `fit` share. It builds a member of wavelets, which our steps sample best."""
    average = members.average(members.settings(spline=False), SCREEN[0])
    return Job(members.estimator, y, members.kernel_of, average.heaviest)


def require_room(rows: int, draws: int, as_long: bool) -> None:
    """Refuse a fit that would pass the memory limit. A long series keeps only its signals."""
    check_memory(
        (draws + _FLOATS_AT_WORK if as_long else 5 * draws) * rows,
        f"{draws:,} draws of {rows:,} rows",
        "Lower draws, or use method='ebayes'",
    )


def sample_shrinkage(
    models: list[NoiseModel],
    y: Series,
    sampling: Sampling,
    edit: Edit | None,
    longest: int = LONGEST_ORDINARY,
) -> ShrinkageAverageFit:
    """Sample every member under each noise, or else the edited member, and pool their draws."""
    as_long = len(y) > longest and edit is None and sampling.engine == "direct"
    require_room(len(y), sampling.total, as_long)
    models = models if edit is None else [models[0]._replace(weight=1.0)]
    parts = [_sample_under(own.members, sampling, edit, as_long) for own in models]
    estimate, deviations = parts[0].estimate, parts[0].deviations
    if len(parts) > 1:
        weights = np.array([own.weight for own in models])
        estimate = np.average([own.estimate for own in parts], axis=0, weights=weights)
        drawn = mixture.assign_members(weights, sampling, "noise models")
        for number, own in enumerate(parts):
            chosen = drawn == number
            deviations[chosen] = own.deviations[chosen] + (own.estimate - estimate)
    members, noise = models[0].members, parts[0].noise
    estimator, rows = members.estimator, members.rows
    return ShrinkageAverageFit(
        estimator=estimator, sampling=sampling, y=y, estimate=estimate, deviations=deviations,
        mixture=joined(models, [own.average for own in parts]), edit=edit,
        sites=None if members.regular else rows.sites, priors=rows.priors,
        noise_draws=noise.pop("sd", np.zeros((*sampling.shape, 0))), noise_shapes=noise,
        noise_found=rows.kind if estimator.noise == "auto" else None,
        family_found=rows.family if estimator.family == "auto" else None,
    )  # fmt: skip


class _Part(NamedTuple):
    """The average under one noise: its members, the signal, and the draws of that noise."""

    average: mixture.Mixture
    estimate: Array
    deviations: Array
    noise: dict[str, Array]


def _sample_under(members: Members, sampling: Sampling, edit: Edit | None, as_long: bool) -> _Part:
    if as_long:
        average, digests = sample_long(members, sampling)
    else:
        settings = members.settings() if edit is None else [edit.member]
        plan = replace(members, cores=sampling.cores).average(settings, sampling.total)
        average, digests = plan.sample(sampling, edit)
    drawn = mixture.assign_members(average.weights, sampling)
    noise = {
        name: mixture.gather([digest.noise[name] for digest in digests], drawn)
        for name in digests[0].noise
    }
    return _Part(average, *pool(average, digests, drawn, members.rows.family == "poisson"), noise)


def fit_bayes(
    models: list[NoiseModel], y: Series, sampling: Sampling, model: Any
) -> ShrinkageAverageFit:
    """The fit, with its warnings."""
    edit = job_of(models[0].members, y).edit(model)
    return with_warnings(sample_shrinkage(models, y, sampling, edit))
