"""The spline of a shrinkage, and the noise of its members that observe rows, as additive models."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.additive import presets
from bayeswave.additive.composition import Composition
from bayeswave.additive.kernel import AdditiveKernel, pooled
from bayeswave.additive.specification import Specification
from bayeswave.core.typing import Array
from bayeswave.inference.row_errors import RowErrors
from bayeswave.shrinkage.rows import Rows
from bayeswave.terms import Events
from bayeswave.terms.events import SINGLE_SHIFTS
from bayeswave.terms.term import Sum
from bayeswave.terms.wavelet import WaveletComponent
from bayeswave.time.series import as_series

#: A changing noise's sd is kept at these times: four for each of its finest wavelets.
NOISE_TIMES = np.linspace(0, 1, 65)
# In the series' typical steps: the most that the spline may bend at once, and a typical jump.
_MOST_BEND, _JUMP = 2.0, 4.0
# Its slope typically fades in so many rows. The sd of the log reaches from a random walk, whose
# slope fades at once, to a plain smoothing spline.
_FADING, _FADING_LOG_SD = 20.0, 3.0
# Its first value can lie so many of the series' sds from the mean.
_FIRST_LEVEL_SD = 3.0


class RowComposition(Composition):
    """Some `terms` and the noise, on one row for each value and one for each place without any."""

    def __init__(self, rows: Rows, terms: Sum, numbers: Mapping[str, float]) -> None:
        priors, places = rows.priors, rows.sites.places
        counts = np.bincount(rows.cells, minlength=len(places))
        repeats = np.maximum(counts, 1)
        y, times = np.full(repeats.sum(), np.nan), np.repeat(places, repeats)
        y[np.repeat(counts > 0, repeats)] = rows.values
        #: The first row at each place.
        self.first_rows = np.cumsum(repeats) - repeats
        scale = presets.changing_scale(len(rows.seen)) if rows.kind == "changing" else Sum(())
        units = {"mean": priors["mean"], "spread": priors["mean_sd"], "step": priors["noise_scale"]}
        specification = Specification(
            terms._named(),
            scale._named("scale_"),
            rows.family,
            bounds=(None, None),
            log=False,
            numbers=units | {"resolution": priors["resolution"]} | dict(numbers),
        )
        is_even = np.all(np.diff(times) == 1)
        super().__init__(specification, as_series(y, "y"), None, None if is_even else times)
        self.starting_values = np.full(len(y), priors["mean"])
        self.starting_values[self.seen] = rows.without_outliers()
        self.aliases = presets.ALIASES
        self.prior_keys = presets.NOISE_KEYS | (presets.EVENT_KEYS if terms else {})

    def noise_sd_at(self, variables: Mapping[str, Array], times: Array) -> Array:
        """The sd of the white noise over (draw, time), at times from 0 to 1."""
        count, logs = len(self.first_rows), np.zeros(1)
        if (wavelets := self.scale.find(WaveletComponent)) is not None:
            basis = wavelets.basis_at((times * (count - 1) + 0.5) / count)
            logs = variables[wavelets.details.name] @ basis.T
        return np.asarray(self.noise_sd(variables["sigma"][:, None], np.exp(logs)))


class RowNoise:
    """The noise of a member's observed rows. `kernel` samples its variables, and any of `terms`."""

    def __init__(self, rows: Rows, terms: Sum, numbers: Mapping[str, float]) -> None:
        self.rows, self.composition = rows, RowComposition(rows, terms, numbers)

    @cached_property
    def kernel(self) -> AdditiveKernel:
        """The sampler of the composition."""
        return AdditiveKernel(self.composition)

    @property
    def dims(self) -> Mapping[str, tuple[str, ...]]:
        """The variables of the ``pm.Model``, with their dimensions."""
        return self.kernel.dims

    @property
    def coords(self) -> dict[str, Any]:
        """The labels of those dimensions."""
        return self.composition.coords

    def variables(self, posterior: xr.Dataset) -> dict[str, Array]:
        """The terms' variables over (draw, ...)."""
        return pooled(self.kernel.with_effects(posterior))

    def effects(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        """The products of indicators and slabs, which the ``pm.Model`` records."""
        variables = self.kernel.with_effects(posterior)
        return {name: variables[name] for name in self.kernel.products}

    def draws(self, posterior: xr.Dataset) -> dict[str, Array]:
        """Over (chain, draw, ...): the `sd`, and any `freedom` and `autocorrelation`.

        A changing sd is over `NOISE_TIMES`. A noise with memory is described as the AR(1) that has
        its variance and its autocorrelation at lag one, and `sd` is that of its innovations.
        """
        variables = self.variables(posterior)
        found = {"sd": self.composition.noise_sd_at(variables, NOISE_TIMES)}
        if "freedom" in variables:
            found["freedom"] = variables["freedom"]
        if "memory_sd" in variables:
            sd, found["autocorrelation"] = presets.as_one_ar1(variables, found["sd"][:, 0])
            found["sd"] = (sd * np.sqrt(1 - found["autocorrelation"] ** 2))[:, None]
        shape = posterior.sizes["chain"], posterior.sizes["draw"]
        return {name: own.reshape(*shape, *own.shape[1:]) for name, own in found.items()}

    def errors(self, posterior: xr.Dataset, signal: Array) -> RowErrors:
        """What the `signal` and any memory leave, over (chain, draw, observed row)."""
        rows, variables = self.rows, self.variables(posterior)
        errors = rows.values - signal
        if memory := self.composition.one("memory", variables):
            errors -= memory["memory"][:, self.composition.seen].reshape(signal.shape)
        sd = self.composition.noise_sd_at(variables, rows.sites.share[rows.seen])
        return RowErrors(errors, sd.reshape(*signal.shape[:2], -1), posterior.get("freedom"))

    def observe(self, signal: Any) -> None:
        """Add its variables to the current ``pm.Model``, and `y` about a signal at the rows."""
        from bayeswave.additive.model import declare_terms, observe
        from bayeswave.blocks.predictors import TENSORS

        composition = self.composition
        variables, values = declare_terms(composition)
        volatility = composition.volatility(values, TENSORS)
        volatility = volatility[composition.seen] if volatility.ndim else volatility
        observe(composition, variables, signal, volatility, "row")


def noise_alone(rows: Rows) -> RowNoise:
    """The noise about a signal that another sampler moves."""
    return RowNoise(rows, Sum(()), presets.noise_numbers(rows.priors))


def noise_about_a_spline(rows: Rows) -> RowNoise:
    """The noise, with a spline and its rare jumps as the terms."""
    priors, places = rows.priors, len(rows.sites.places)
    terms, step = presets.SPLINE + Events(kinds=["shift"]), priors["typical_step"]
    numbers = presets.noise_numbers(priors | {"noise_rows": priors["spline_noise_rows"]}) | {
        "intercept_sd": _FIRST_LEVEL_SD * priors["mean_sd"],
        "spline_first_slope_sd": _MOST_BEND * step,
        "spline_most_slope_sd": _MOST_BEND * step,
        "spline_fading": _FADING,
        "spline_fading_log_sd": _FADING_LOG_SD,
        "events_size": _JUMP * step,
        "events_size_log_sd": presets.EVENT_SIZE_LOG_SD,
        "events_rate_rows": places / 2,  # which expects half a jump
    }
    numbers |= SINGLE_SHIFTS
    if rows.kind == "correlated":  # a slope that fades could not be told from the memory
        terms += presets.MEMORY
        del numbers["sigma_rows"]  # the memory may be all of the noise
        numbers |= {"spline_fading": presets.LASTING * places, "spline_fading_log_sd": 1.0}
        numbers |= {"memory_sd": priors["noise_scale"], "memory_persistence": presets.PERSISTENCE}
    return RowNoise(rows, terms, numbers)
