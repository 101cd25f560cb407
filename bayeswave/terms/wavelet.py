"""A sparse wavelet function of time."""

from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np

from bayeswave.core.checks import check_count, check_number
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import Beta, LogNormal, Normal
from bayeswave.terms.component import Coefficients, Component, Variables
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.term import Term
from bayeswave.wavelets.filters import WaveletLike, get_wavelet

#: By default the finest level has 64 wavelets, or one for every four rows. The most is 512.
USUAL_LEVELS, MOST_LEVELS, _LEAST_WIDTH = 7, 10, 4
# Wavelets centred up to so many of their widths beyond an end still reach well into the record.
_OVERHANG = 2
# Each halving of the cascade algorithm doubles the points at which the wavelet is known.
_HALVINGS = 8
# The coarsest details are typically half of the series' sd, and each level's may differ from the
# fall that a random walk would have by a factor of two.
_SIZE, _SIZE_LOG_SD, _LEVEL_LOG_SD = 0.5, 1.0, 0.7


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class Wavelet(Term):
    """A function of time that is smooth unless the data show otherwise.

    It is a sum of wavelets, from one as wide as the record down to narrow ones. Most have no
    effect, and the share that have one is learned for each level, as is their size. Past the end
    each level's wavelets are drawn afresh, so a passing peak fades.

    Parameters
    ----------
    wavelet
        Its shape. ``"haar"`` gives steps.
    levels
        The finest level has 2^(levels - 1) wavelets. By default 7, or as many as the rows allow.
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
        check_functions(self)

    def _component(self, context: Context) -> Component:
        component = WaveletComponent(str(self.name), context, self.wavelet, self.levels)
        component.add_functions([component.name], np.array([context.spread]))
        return component


def check_functions(term: Any) -> None:
    """Check a term's `wavelet` and `levels`, and keep the wavelet in a form that can be saved."""
    object.__setattr__(term, "wavelet", get_wavelet(term.wavelet).spec)
    check_count("levels", term.levels, optional=True)
    check_number("levels", term.levels, at_most=MOST_LEVELS, optional=True)


@cache
def _mother(wavelet: Any) -> tuple[Array, Array]:
    """Times about its centre, in widths, and the wavelet there, with a mean square of one."""
    filters = get_wavelet(wavelet)
    values = np.asarray(filters.high)
    for _ in range(_HALVINGS - 1):
        spaced = np.zeros(2 * len(values) - 1)
        spaced[::2] = values
        values = np.convolve(spaced, filters.low)
    times = np.arange(len(values)) / 2**_HALVINGS
    values /= np.sqrt(np.sum(values**2) / 2**_HALVINGS)
    return times - np.average(times, weights=values**2), values


class WaveletComponent(Component):
    """Wavelet functions of time, each of which multiplies one of the `carriers`.

    Level j has wavelets of the width rows / 2^j. They are not cut off at the ends, and so are not
    orthogonal there, which the sampler does not need.
    """

    def __init__(
        self, name: str, context: Context, wavelet: WaveletLike, levels: int | None
    ) -> None:
        super().__init__(name, context)
        self.wavelet = wavelet
        allowed = max((context.frame.rows // _LEAST_WIDTH).bit_length(), 1)
        self.levels = levels or min(USUAL_LEVELS, allowed)
        self.overhang = _OVERHANG * (get_wavelet(wavelet).width > 2)
        places = [np.arange(-self.overhang, 2**j + self.overhang) for j in range(self.levels)]
        self.level = np.concatenate([np.full(len(own), j) for j, own in enumerate(places)])
        self.place = np.concatenate(places)
        times = context.frame.progress(context.frame.past)
        self.means = self._wavelets(self.level, self.place, times).mean(axis=0)

    def add_functions(self, labels: list[str], spreads: Array) -> None:
        """Add the details of one function for each label, which varies by about its spread."""
        size = self.add_prior(
            "size", LogNormal.about(_SIZE * spreads, _SIZE_LOG_SD), "function", labels
        )
        levels = [f"{label}, level {j}" for label in labels for j in range(self.levels)]
        deviation = self.add_prior("deviation", Normal(0.0, _LEVEL_LOG_SD), "level", levels)
        # A level is expected to use about one wavelet, however many it has.
        counts = np.tile(2.0 ** np.arange(self.levels), len(labels))
        sparsity = self.add_prior("sparsity", Beta(0.5, counts / 2), "level", levels)
        function = np.repeat(np.arange(len(labels)), len(self.level))
        level = function * self.levels + np.tile(self.level, len(labels))
        self.details = Coefficients(
            f"{self.name}_detail",
            [
                f"{levels[j]}, at {k}"
                for j, k in zip(level, np.tile(self.place, len(labels)), strict=True)
            ],
            np.tile(2.0 ** (-self.level / 2), len(labels)),
            {
                size: 1.0 * (function == np.arange(len(labels))[:, None]),
                deviation: 1.0 * (level == np.arange(len(levels))[:, None]),
            },
            sparsity=(sparsity, level),
        )
        self.add_coefficients(self.details)

    def _wavelets(self, level: Array, place: Array, times: Array) -> Array:
        """The wavelets over (time, wavelet), at times that run from 0 to 1 over the fit's rows."""
        return np.interp(np.outer(times, 2.0**level) - place - 0.5, *_mother(self.wavelet), 0, 0)

    def basis_at(self, times: Array) -> Array:
        """The wavelets that reach into the fit's rows, each less its mean there."""
        return self._wavelets(self.level, self.place, times) - self.means

    def basis(self, rows: slice) -> Array:
        """`basis_at` the times of some rows."""
        return self.basis_at(self.frame.progress(rows))

    def carriers(self, frame: Frame, rows: slice) -> Array:
        """What each function multiplies, over (function, row)."""
        return np.ones((1, rows.stop - rows.start))

    def design(self, frame: Frame, rows: slice) -> list[Array]:
        basis = self.basis(rows)
        return [np.hstack([own[:, None] * basis for own in self.carriers(frame, rows)])]

    def drawn_afresh(self) -> list[str]:
        return [f"{self.details.prefix}_included", f"{self.details.prefix}_slab"]

    def ahead(
        self, variables: Variables, frame: Frame, volatility: Array, rng: np.random.Generator
    ) -> Array:
        values = self.regression(variables, frame, frame.future)
        return np.asarray(values + self._fresh(variables, frame, frame.future, rng))

    def before(self, variables: Variables, count: int, rng: np.random.Generator) -> Array:
        values = self.regression(variables, self.frame, rows := slice(-count, 0))
        return np.asarray(values + self._fresh(variables, self.frame, rows, rng))

    def fresh_wavelets(self, level: int, rows: slice) -> Array:
        """A level's wavelets that lie beyond the fit's, at rows on one side: over (row, place)."""
        edge, times = 2 * self.overhang, self.frame.progress(rows)
        if rows.start < 0:
            places = np.arange(2**level * rows.start // self.frame.rows - edge, -self.overhang)
        else:
            last = 2**level * rows.stop // self.frame.rows + edge
            places = np.arange(2**level + self.overhang, last + 1)
        return self._wavelets(np.full(len(places), level), places, times)

    def _fresh(
        self, variables: Variables, frame: Frame, rows: slice, rng: np.random.Generator
    ) -> Array:
        """What the `fresh_wavelets` add over (draw, row), with effects from their prior."""
        carriers, draws = self.carriers(frame, rows), len(variables[self.details.name])
        shape = draws, len(carriers), len(self.level)
        sd = self.coefficient_sd(self.details, variables).reshape(shape)
        chance = self.inclusion(self.details, variables).reshape(shape)
        values = np.zeros((draws, rows.stop - rows.start))
        for j, wavelets in enumerate(frame.kept(self._fresh_levels, rows)):
            one = np.argmax(self.level == j)
            for f, carrier in enumerate(carriers):
                used = rng.random((draws, wavelets.shape[1])) < chance[:, f, [one]]
                fresh = used * sd[:, f, [one]] * rng.standard_normal(used.shape)
                values += carrier * (fresh @ wavelets.T)
        return values

    def _fresh_levels(self, frame: Frame, rows: slice) -> list[Array]:
        return [self.fresh_wavelets(level, rows) for level in range(self.levels)]
