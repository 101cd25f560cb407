"""The parts of a shrinkage that are additive models: the spline, and the noise of observed rows.

The spline member is ``Trend(smooth=True) + Events(kinds=["shift"])`` plus noise. A wavelet member
that observes rows uses the same noise, in an additive model without any terms.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.additive import presets
from bayeswave.additive.composition import Composition
from bayeswave.additive.kernel import AdditiveKernel, pool_chains
from bayeswave.additive.specification import Specification
from bayeswave.core.typing import Array
from bayeswave.inference.row_errors import RowErrors
from bayeswave.shrinkage.rows import ShrinkageData
from bayeswave.terms import Events
from bayeswave.terms.events import SINGLE_SHIFTS
from bayeswave.terms.term import Sum
from bayeswave.terms.wavelet import WaveletComponent
from bayeswave.time.series import as_series

#: The sd of a changing noise is stored at these fractions of the record, which gives four values
#: for each of the finest wavelets of its log sd.
NOISE_TIMES = np.linspace(0, 1, 65)
# In the series' typical steps: the sd of the spline's first slope, and the limit on the sd of a
# change in its slope.
_MAX_SLOPE_SD = 2.0
# The typical size of a jump, in the series' typical steps.
_JUMP_SIZE = 4.0
# The spline's slope typically decays over this many rows.
_FADING_ROWS = 20.0
# The prior sd of the log of that time. It spans the range from a random walk, whose slope decays at
# once, to a plain smoothing spline.
_FADING_LOG_SD = 3.0
# The prior sd of the spline's first value, in sds of the series.
_FIRST_LEVEL_SD = 3.0


class RowComposition(Composition):
    """An additive model of `terms` and noise, laid out on the places of a shrinkage.

    It has one row for each observed value, and one missing row for each place without a value.
    `numbers` are the hyperparameters of the terms and of the noise.

    Attributes
    ----------
    first_rows
        For each place, the first of this model's rows that lies there.
    """

    def __init__(self, rows: ShrinkageData, terms: Sum, numbers: Mapping[str, float]) -> None:
        priors, places = rows.priors, rows.sites.places
        counts = np.bincount(rows.observed_places, minlength=len(places))
        repeats = np.maximum(counts, 1)
        times = np.repeat(places, repeats)
        y = np.full(repeats.sum(), np.nan)
        y[np.repeat(counts > 0, repeats)] = rows.values
        self.first_rows = np.cumsum(repeats) - repeats

        scale = presets.changing_scale(len(rows.seen)) if rows.noise_kind == "changing" else Sum(())
        units = {
            "mean": priors["mean"],
            "spread": priors["mean_sd"],
            "step": priors["noise_scale"],
            "resolution": priors["resolution"],
        }
        specification = Specification(
            terms._named(),
            scale._named("scale_"),
            rows.family,
            bounds=(None, None),
            log=False,
            numbers=units | dict(numbers),
        )
        is_even = np.all(np.diff(times) == 1)
        super().__init__(specification, as_series(y, "y"), None, None if is_even else times)
        self.starting_values = np.full(len(y), priors["mean"])
        self.starting_values[self.observed_rows] = rows.pilot_signal()
        self.aliases = presets.ALIASES
        self.prior_keys = presets.NOISE_KEYS | (presets.EVENT_KEYS if terms else {})

    def noise_sd_at(self, variables: Mapping[str, Array], times: Array) -> Array:
        """The white noise's sd over (draw, time), at `times` that run from 0 to 1.

        If the sd is constant, the second axis has one entry.
        """
        log_volatility = np.zeros(1)
        wavelets = self.scale.find(WaveletComponent)
        if wavelets is not None:
            places = len(self.first_rows)
            basis = wavelets.basis_at((times * (places - 1) + 0.5) / places)
            log_volatility = variables[wavelets.details.name] @ basis.T
        return np.asarray(self.noise_sd(variables["sigma"][:, None], np.exp(log_volatility)))


class RowNoise:
    """The noise of a member that observes rows, and any `terms` that are sampled along with it."""

    def __init__(self, rows: ShrinkageData, terms: Sum, numbers: Mapping[str, float]) -> None:
        self.rows = rows
        self.composition = RowComposition(rows, terms, numbers)

    @cached_property
    def kernel(self) -> AdditiveKernel:
        """The sampler of the noise and the terms."""
        return AdditiveKernel(self.composition)

    @property
    def dims(self) -> Mapping[str, tuple[str, ...]]:
        """The free variables that it adds to the ``pm.Model``, with their dimensions."""
        return self.kernel.dims

    @property
    def coords(self) -> dict[str, Any]:
        """The labels of the dimensions in `dims`."""
        return self.composition.coords

    def variables(self, posterior: xr.Dataset) -> dict[str, Array]:
        """The variables of the additive model over (draw, ...), with the chains pooled."""
        return pool_chains(self.kernel.to_sampler_variables(posterior))

    def effects(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        """The products of indicators and slabs, which the ``pm.Model`` has as deterministics."""
        variables = self.kernel.to_sampler_variables(posterior)
        return {name: variables[name] for name in self.kernel.sparse_effects}

    def draws(self, posterior: xr.Dataset) -> dict[str, Array]:
        """The noise's `sd`, and any `freedom` and `autocorrelation`, over (chain, draw, ...).

        A changing sd is given at `NOISE_TIMES`. A correlated noise is summarised by the AR(1) with
        the same variance and lag-one autocorrelation, and `sd` is the sd of its innovations.
        """
        variables = self.variables(posterior)
        draws = {"sd": self.composition.noise_sd_at(variables, NOISE_TIMES)}
        if "freedom" in variables:
            draws["freedom"] = variables["freedom"]
        if "memory_sd" in variables:
            marginal_sd, autocorrelation = presets.noise_sd_and_autocorrelation(
                variables, draws["sd"][:, 0]
            )
            draws["autocorrelation"] = autocorrelation
            draws["sd"] = (marginal_sd * np.sqrt(1 - autocorrelation**2))[:, None]
        shape = posterior.sizes["chain"], posterior.sizes["draw"]
        return {name: values.reshape(*shape, *values.shape[1:]) for name, values in draws.items()}

    def errors(self, posterior: xr.Dataset, signal: Array) -> RowErrors:
        """The values minus `signal` and any memory term, over (chain, draw, observed row)."""
        rows = self.rows
        variables = self.variables(posterior)
        errors = rows.values - signal
        if memory := self.composition.values_of_term("memory", variables):
            errors -= memory["memory"][:, self.composition.observed_rows].reshape(signal.shape)
        sd = self.composition.noise_sd_at(variables, rows.sites.row_fractions[rows.seen])
        return RowErrors(errors, sd.reshape(*signal.shape[:2], -1), posterior.get("freedom"))

    def observe(self, signal: Any) -> None:
        """Add the noise to the current ``pm.Model``, and `y` about the observed rows' `signal`."""
        from bayeswave.shrinkage.model import observe_with_noise

        observe_with_noise(self.composition, signal)


def noise_alone(rows: ShrinkageData) -> RowNoise:
    """The noise without any terms, for a signal that another sampler updates."""
    return RowNoise(rows, Sum(()), presets.noise_numbers(rows.priors))


def spline_and_noise(rows: ShrinkageData) -> RowNoise:
    """The whole model of the spline member: a smoothing spline, rare jumps and the noise."""
    priors = rows.priors
    places = len(rows.sites.places)
    step = priors["typical_step"]
    terms = presets.SPLINE + Events(kinds=["shift"])
    numbers = presets.noise_numbers(priors | {"noise_rows": priors["spline_noise_rows"]}) | {
        "intercept_sd": _FIRST_LEVEL_SD * priors["mean_sd"],
        "spline_first_slope_sd": _MAX_SLOPE_SD * step,
        "spline_most_slope_sd": _MAX_SLOPE_SD * step,
        "spline_fading": _FADING_ROWS,
        "spline_fading_log_sd": _FADING_LOG_SD,
        "events_size": _JUMP_SIZE * step,
        "events_size_log_sd": presets.EVENT_SIZE_LOG_SD,
        "events_rate_rows": places / 2,  # the prior then expects half a jump in the series
    }
    numbers |= SINGLE_SHIFTS
    if rows.noise_kind == "correlated":
        terms += presets.MEMORY
        # The memory may be all of the noise, so the pilot sd gets no weight for the white part.
        del numbers["sigma_rows"]
        # A slope that decays would be confounded with the memory.
        numbers |= {
            "spline_fading": presets.SLOPE_DECAY_LENGTHS * places,
            "spline_fading_log_sd": 1.0,
        }
        numbers |= {"memory_sd": priors["noise_scale"], "memory_persistence": presets.PERSISTENCE}
    return RowNoise(rows, terms, numbers)
