"""A function of time with a spike-and-slab prior on its wavelet coefficients.

    f(u) = sum over j and k of detail[j, k] * (psi(2^j * u - k - 0.5) - mean[j, k])

    detail[j, k] ~ Normal(0, size * 2^(-j / 2) * exp(deviation[j])) with probability sparsity[j],
                   and otherwise 0
    size ~ LogNormal(median=0.5 * spread, log_sd=1)
    deviation[j] ~ Normal(0, 0.7)
    sparsity[j] ~ Beta(0.5, 2^j / 2)

Here u is time, rescaled to run from 0 to 1 over the training rows, and `spread` is the sd of the
series. psi is the mother wavelet, centred on zero. The levels are j = 0, ..., levels - 1, and the
shifts are k = 0, ..., 2^j - 1, with two more at each end unless the wavelet is Haar's. mean[j, k]
is the wavelet's mean over the training rows. A normal is written with its mean and its sd.

The factor 2^(-j / 2) is the decay of a random walk's coefficients. Under the prior of the sparsity,
each level is expected to use at most about one wavelet, however many it has.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np

from bayeswave.core.checks import check_count, check_number
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.samplers.priors import Beta, LogNormal, Normal
from bayeswave.terms.component import CoefficientGroup, Component, Variables, indicator_loadings
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.term import Term
from bayeswave.wavelets.filters import WaveletLike, get_wavelet

#: The most levels that a user may ask for. The finest then has 512 wavelets.
MOST_LEVELS = 10
# By default the finest level has 64 wavelets.
_DEFAULT_LEVELS = 7
# A short series gets fewer levels by default, so that each wavelet has at least this many rows.
_LEAST_ROWS_PER_WAVELET = 4
# Wavelets centred up to this many shifts beyond an end still overlap the record substantially.
_OVERHANG = 2
# The cascade algorithm evaluates the mother wavelet at 2 to this power points per shift.
_CASCADE_DEPTH = 8
# The prior median of the coarsest level's slab sd, in sds of the series.
_SIZE = 0.5
# The log sd of that prior. A larger value lets the data move the size further.
_SIZE_LOG_SD = 1.0
# Each level's slab sd may differ from a random walk's decay by a factor of about two.
_DEVIATION_SD = 0.7


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class Wavelet(Term):
    """A function of time that is smooth unless the data show otherwise.

    It is a sum of wavelets, from one as wide as the record down to narrow ones. Most coefficients
    are zero. The proportion that are not, and their size, are learned for each level. In forecasts
    new coefficients are drawn from each level's prior, so a transient peak fades.

    Parameters
    ----------
    wavelet
        The wavelet family. ``"haar"`` gives a step function.
    levels
        The number of levels, of which the finest has 2^(levels - 1) wavelets. By default it is 7,
        or as many as the rows allow.
    name, shared

    Examples
    --------
    >>> bw.terms.Wavelet(wavelet="haar", levels=4)
    Wavelet(wavelet='haar', levels=4)
    """

    wavelet: WaveletLike = "sym6"
    levels: int | None = None

    PRIORS: ClassVar[tuple[str, ...]] = ("size",)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_wavelet_options(self)

    def _component(self, context: Context) -> Component:
        component = WaveletComponent(str(self.name), context, self.wavelet, self.levels)
        component.add_functions([component.name], np.array([context.spread]))
        return component


def check_wavelet_options(term: Any) -> None:
    """Check a term's `wavelet` and `levels`, and keep the wavelet in a form that can be saved."""
    object.__setattr__(term, "wavelet", get_wavelet(term.wavelet).spec)
    check_count("levels", term.levels, optional=True)
    check_number("levels", term.levels, at_most=MOST_LEVELS, optional=True)


@cache
def _mother_wavelet(wavelet: Any) -> tuple[Array, Array]:
    """Evaluate the mother wavelet by the cascade algorithm. Returns a grid and the values on it.

    The grid is in shifts from the wavelet's centre of energy. The wavelet's square integrates to 1.
    """
    filters = get_wavelet(wavelet)
    values = np.asarray(filters.high)
    for _ in range(_CASCADE_DEPTH - 1):
        upsampled = np.zeros(2 * len(values) - 1)
        upsampled[::2] = values
        values = np.convolve(upsampled, filters.low)
    grid = np.arange(len(values)) / 2**_CASCADE_DEPTH
    values /= np.sqrt(np.sum(values**2) / 2**_CASCADE_DEPTH)
    return grid - np.average(grid, weights=values**2), values


class WaveletComponent(Component):
    """One or more wavelet functions of time, each times its row of `multipliers`.

    The wavelets are not adapted to the ends of the record, so they are not orthogonal there. The
    sampler does not need them to be.

    Attributes
    ----------
    level, shift
        The j and the k of each wavelet in the basis, which all the functions have in common.
    overhang
        The number of shifts that each level has beyond each end of the record.
    details
        The coefficients, function by function. `add_functions` sets them.
    """

    def __init__(
        self, name: str, context: Context, wavelet: WaveletLike, levels: int | None
    ) -> None:
        super().__init__(name, context)
        self.wavelet = wavelet
        levels_that_fit = max((context.frame.rows // _LEAST_ROWS_PER_WAVELET).bit_length(), 1)
        self.levels = levels or min(_DEFAULT_LEVELS, levels_that_fit)
        # Haar wavelets, whose filter has two taps, do not reach beyond their own interval.
        self.overhang = _OVERHANG if get_wavelet(wavelet).width > 2 else 0
        shifts = [np.arange(-self.overhang, 2**j + self.overhang) for j in range(self.levels)]
        self.level = np.concatenate([np.full(len(shifts[j]), j) for j in range(self.levels)])
        self.shift = np.concatenate(shifts)
        times = context.frame.rescaled_time(context.frame.past)
        self._training_means = self._wavelets(self.level, self.shift, times).mean(axis=0)

    def add_functions(self, labels: list[str], units: Array) -> None:
        """Add the variables of one function for each label.

        Each function's entry of `units` takes the place of `spread` in the prior of its size.
        """
        functions = len(labels)
        size_prior = LogNormal.about(_SIZE * units, _SIZE_LOG_SD)
        size = self.add_prior("size", size_prior, "function", labels)
        # The deviations and the sparsities have one entry for each level of each function.
        level_labels = [f"{label}, level {j}" for label in labels for j in range(self.levels)]
        deviation = self.add_prior("deviation", Normal(0.0, _DEVIATION_SD), "level", level_labels)
        wavelet_counts = np.tile(2.0 ** np.arange(self.levels), functions)
        sparsity = self.add_prior("sparsity", Beta(0.5, wavelet_counts / 2), "level", level_labels)

        function_of_detail = np.repeat(np.arange(functions), len(self.level))
        entry_of_detail = function_of_detail * self.levels + np.tile(self.level, functions)
        shift_of_detail = np.tile(self.shift, functions)
        self.details = CoefficientGroup(
            f"{self.name}_detail",
            labels=[
                f"{level_labels[entry]}, at {shift}"
                for entry, shift in zip(entry_of_detail, shift_of_detail, strict=True)
            ],
            sd=np.tile(2.0 ** (-self.level / 2), functions),
            scales={
                size: indicator_loadings(function_of_detail, functions),
                deviation: indicator_loadings(entry_of_detail, len(level_labels)),
            },
            sparsity=(sparsity, entry_of_detail),
        )
        self.add_coefficients(self.details)

    def _wavelets(self, level: Array, shift: Array, times: Array) -> Array:
        """Return psi(2^level * time - shift - 0.5) at rescaled times, over (time, wavelet)."""
        grid, values = _mother_wavelet(self.wavelet)
        return np.interp(np.outer(times, 2.0**level) - shift - 0.5, grid, values, left=0, right=0)

    def basis_at(self, times: Array) -> Array:
        """Return the basis at rescaled times, minus its training means, over (time, wavelet)."""
        return self._wavelets(self.level, self.shift, times) - self._training_means

    def basis(self, rows: slice) -> Array:
        """Return `basis_at` the times of some rows."""
        return self.basis_at(self.frame.rescaled_time(rows))

    def multipliers(self, frame: Frame, rows: slice) -> Array:
        """Return what each function is multiplied by, over (function, row)."""
        return np.ones((1, rows.stop - rows.start))

    def design(self, frame: Frame, rows: slice) -> list[Array]:
        basis = self.basis(rows)
        by_function = [multiplier[:, None] * basis for multiplier in self.multipliers(frame, rows)]
        return [np.hstack(by_function)]

    def extended_variables(self) -> list[str]:
        return [f"{self.details.prefix}_included", f"{self.details.prefix}_slab"]

    def ahead(
        self, variables: Variables, frame: Frame, volatility: Array, rng: np.random.Generator
    ) -> Array:
        return self._simulate_outside(variables, frame, frame.future, rng)

    def before(self, variables: Variables, count: int, rng: np.random.Generator) -> Array:
        return self._simulate_outside(variables, self.frame, slice(-count, 0), rng)

    def outside_wavelets(self, level: int, rows: slice) -> Array:
        """Return a level's wavelets that lie beyond the basis, over (row, shift).

        The `rows` lie on one side of the training rows. Negative ones come before them.
        """
        margin = 2 * self.overhang
        if rows.start < 0:
            first = 2**level * rows.start // self.frame.rows - margin
            shifts = np.arange(first, -self.overhang)
        else:
            last = 2**level * rows.stop // self.frame.rows + margin
            shifts = np.arange(2**level + self.overhang, last + 1)
        return self._wavelets(np.full(len(shifts), level), shifts, self.frame.rescaled_time(rows))

    def _fresh_wavelets_by_level(self, frame: Frame, rows: slice) -> list[Array]:
        """Return every level's `outside_wavelets`, with the signature that a frame can cache."""
        return [self.outside_wavelets(level, rows) for level in range(self.levels)]

    def _simulate_outside(
        self, variables: Variables, frame: Frame, rows: slice, rng: np.random.Generator
    ) -> Array:
        """Simulate the component before or after the training rows, over (draw, row).

        That is the fitted regression, plus the `outside_wavelets` with coefficients from their
        prior.
        """
        fitted = self.regression(variables, frame, rows)
        multipliers = self.multipliers(frame, rows)
        draws = len(variables[self.details.name])
        shape = (draws, len(multipliers), len(self.level))
        sd = self.coefficient_sd(self.details, variables).reshape(shape)
        inclusion = self.inclusion(self.details, variables).reshape(shape)
        fresh = np.zeros((draws, rows.stop - rows.start))
        for j, wavelets in enumerate(frame.cached_design(self._fresh_wavelets_by_level, rows)):
            # All wavelets of a level have the same prior, so the first one's serves.
            first = np.argmax(self.level == j)
            for function, multiplier in enumerate(multipliers):
                uniforms = rng.random((draws, wavelets.shape[1]))
                is_included = uniforms < inclusion[:, function, [first]]
                slab = sd[:, function, [first]] * rng.standard_normal(uniforms.shape)
                fresh += multiplier * ((is_included * slab) @ wavelets.T)
        return np.asarray(fitted + fresh)
