"""Noise that depends on its own past."""

from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np

from bayeswave.core.checks import check_count, check_number
from bayeswave.core.jit import uncompiled
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array, State
from bayeswave.samplers.filter_numbers import FIRST_SHARE, opening_variances
from bayeswave.samplers.metropolis import Beta, LogNormal, Normal
from bayeswave.samplers.state_space import MEMORY, SCALES
from bayeswave.terms.component import ARRAYS, Component, Declare, Variables
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.term import Term
from bayeswave.wavelets.transforms import modwt

# The filter's time grows with the square of the lags, of which six levels have 32.
_MOST_LEVELS = 6
# Without persistence a memory could not be told from the noise, and with all of it, from a trend.
_PERSISTENCE = Beta(3.0, 1.5)
# The sds of the further shares before their tanh. A cycle needs a second share of -0.7 or so, while
# coarser ones mostly lie within a half.
_SECOND_SD, _COARSE_SD = 0.5, 0.3
# A shock is typically this share of the series' own step, and may be anything from nil to all.
_SHOCK, _SHOCK_LOG_SD = 0.4, 1.2


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class Memory(Term):
    """Noise that depends on its own past at dyadic scales. Past the end it returns to zero.

    It is an autoregression with one share between -1 and 1 for each scale, which keeps it
    stationary. The first two are its partial autocorrelations at lags 1 and 2; the first is called
    its `persistence`. The third is spread evenly over lags 3 and 4, the fourth over 5 to 8, and so
    on, by the smooths of the causal Haar `modwt`. So it can decay quickly or slowly, or cycle.

    Its shocks are like the noise: they change in size with any `scale`, and under
    ``family="student"`` they have the same heavy tails.

    Parameters
    ----------
    levels
        How many scales. It reaches back 2^(levels - 1) rows. With 1 or 2 it is an AR(1) or an
        AR(2).
    name, shared

    Examples
    --------
    >>> bw.terms.Trend() + bw.terms.Memory(levels=1)
    Trend() + Memory(levels=1)
    """

    levels: int = 3

    PRIORS: ClassVar[tuple[str, ...]] = ("sd", "persistence")
    SINGLE: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("levels", self.levels)
        check_number("levels", self.levels, at_most=_MOST_LEVELS)

    def _component(self, context: Context) -> Component:
        return MemoryComponent(str(self.name), context, self.levels)


@cache
def _expansion(levels: int) -> tuple[Array, Array]:
    """The Levinson-Durbin recursion, with a smooth over a scale's lags in place of one new lag.

    Each step takes from the lag polynomial a share of its reverse, delayed and smoothed. That is
    smaller than the polynomial all round the unit circle, so by Rouche's theorem no root crosses.

    Returns each subset of the scales as a row of flags. And for each, over (subset, lag), what the
    product of its shares adds to the coefficients of the autoregression.
    """
    impulse = np.eye(2**levels + 1)[1]
    with uncompiled():
        smooths = [modwt(impulse, "haar", j, "causal")["smooth"] for j in range(1, levels - 1)]
    windows = [np.trim_zeros(np.asarray(own), "b") for own in (impulse, impulse, *smooths)]
    subsets, rows = (np.arange(2**levels)[:, None] >> np.arange(levels)) % 2 == 1, []
    for subset in subsets:
        polynomial = np.ones(1)
        for window, chosen in zip(windows, subset, strict=False):
            longer = np.convolve(polynomial[::-1], -window)
            polynomial = longer if chosen else np.pad(polynomial, (0, len(window) - 1))
        rows.append(-polynomial[1:])
    return subsets, np.array(rows)


class MemoryComponent(Component):
    """Its first two shocks stand for all the past, and are larger than the others."""

    def __init__(self, name: str, context: Context, levels: int) -> None:
        super().__init__(name, context)
        # On a log link the series' step is mostly the family's own noise, which can be huge.
        step = min(context.step, 0.5) if context.exponential else context.step
        self.sd = self.add_prior("sd", LogNormal.about(_SHOCK * step, _SHOCK_LOG_SD))
        self.persistence = self.add_prior("persistence", _PERSISTENCE)
        self.coarse = [
            self.add_prior(f"share_at_{2**j}", Normal(0.0, _SECOND_SD if j == 1 else _COARSE_SD))
            for j in range(1, levels)
        ]
        shares = enumerate([self.persistence, *self.coarse], FIRST_SHARE)
        self.filtered = {self.sd: SCALES.index("memory")} | {name: slot for slot, name in shares}
        self.shocks = f"{name}_shocks"
        self.add_dimension(self.shocks, "row", range(context.frame.rows))
        self.subsets, self.expansion = _expansion(levels)

    def shock_sd(self, variables: Variables, ops: Any = ARRAYS) -> Any:
        """Over (..., row), before any volatility."""
        first, row = variables[self.persistence][..., None], np.arange(self.frame.rows)
        second = ops.tanh(variables[self.coarse[0]][..., None]) if self.coarse else 0.0
        at_first, at_second = opening_variances(first, second)
        variance = (row == 0) * at_first + (row == 1) * at_second + (row > 1)
        return variables[self.sd][..., None] * variance**0.5

    def declare(self, pm: Any, variables: dict[str, Any], add: Declare, volatility: Any) -> None:
        sd = self.shock_sd(variables, pm.math) * volatility
        tails = {"nu": variables["freedom"]} if self.context.heavy_tails else {}
        kind, dims = pm.StudentT if tails else pm.Normal, self.dims[self.shocks]
        variables[self.shocks] = add(kind, self.shocks, dims, mu=0, sigma=sd, **tails)

    def _lags(self, variables: Variables, ops: Any) -> Any:
        shares = [variables[self.persistence], *(ops.tanh(variables[v]) for v in self.coarse)]
        products = 1
        for share, flags in zip(shares, self.subsets.T, strict=True):
            products = products * (share[..., None] * flags + ~flags)
        return products @ self.expansion

    def values(self, variables: Variables, frame: Frame, ops: Any = ARRAYS) -> Any:
        return ops.autoregress(self._lags(variables, ops), variables[self.shocks])

    def drawn_afresh(self) -> list[str]:
        return [self.shocks]

    def ahead(
        self, variables: Variables, frame: Frame, volatility: Array, rng: np.random.Generator
    ) -> Array:
        sd = variables[self.sd][:, None] * volatility
        shape = len(sd), frame.horizon
        if self.context.heavy_tails:
            fresh = sd * rng.standard_t(variables["freedom"][:, None], shape)
        else:
            fresh = sd * rng.standard_normal(shape)
        shocks = ARRAYS.join(variables[self.shocks], fresh)
        return ARRAYS.autoregress(self._lags(variables, ARRAYS), shocks)[:, frame.future]

    def take_shocks(self, state: State, shocks: Array) -> None:
        state[self.shocks] = shocks[..., MEMORY, :]

    def give_shocks(self, state: State, shocks: Array, paths: Array) -> None:
        shocks[MEMORY] = state[self.shocks]
        paths[MEMORY] += self.values_in(state)
