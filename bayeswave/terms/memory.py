"""A stationary autoregression with one parameter for each dyadic scale.

    memory[t] = sum over k of a[k] * memory[t - k] + shock[t],    k = 1, ..., 2^(levels - 1)
    shock[t] ~ Normal(0, sd * volatility[t])

The coefficients a[k] follow from reflection coefficients r[1], ..., r[levels] in (-1, 1), by the
recursion of `_expansion`. The first two are the partial autocorrelations of an AR(2). The priors:

    r[1] = persistence ~ Beta(3, 1.5)
    r[j] = tanh(share_at_{2^(j - 1)}),    share_at_2 ~ Normal(0, 0.5), the others ~ Normal(0, 0.3)
    sd ~ LogNormal(median=0.4 * step, log_sd=1.2)

Here `step` is the sd of the series' change from row to row, and `volatility` is the factor on the
noise's sd. A normal is written with its mean and its sd. If the noise is Student-t, the shocks
are too.

The recursion starts from zeros. The first two shocks have larger variances in place of the unseen
past, which makes the start stationary for up to two levels.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np

from bayeswave.core.checks import check_count, check_number
from bayeswave.core.jit import uncompiled
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array, State
from bayeswave.samplers.filter_parameters import FIRST_SHARE, initial_shock_variances
from bayeswave.samplers.priors import Beta, LogNormal, Normal
from bayeswave.samplers.state_space import MEMORY, SCALES
from bayeswave.terms.component import ARRAYS, Component, Declare, Variables
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.term import Term
from bayeswave.wavelets.transforms import modwt

# The Kalman filter's cost grows with the square of the number of lags, and six levels have 32.
_MOST_LEVELS = 6
# This prior avoids 0, where a memory is confounded with the noise, and 1, where it is with a trend.
_PERSISTENCE_PRIOR = Beta(3.0, 1.5)
# The prior sd of atanh(r[2]). A cycle needs an r[2] of about -0.7.
_SECOND_REFLECTION_SD = 0.5
# The prior sd of atanh(r[j]) at the coarser scales, where r[j] mostly lies between -0.5 and 0.5.
_COARSE_REFLECTION_SD = 0.3
# The prior median of the shocks' sd, as a fraction of the series' step.
_SHOCK_SD = 0.4
# With this log sd, the shocks may explain anything from almost none of the step to all of it.
_SHOCK_LOG_SD = 1.2
# On a log or logit scale the step is capped, since it is mostly the family's own noise, which can
# be huge.
_LARGEST_LOG_STEP = 0.5


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class Memory(Term):
    """Autocorrelated noise, with one parameter for each dyadic scale. Forecasts revert to zero.

    It is an autoregression whose parameters each lie between -1 and 1, which keeps it stationary.
    With two levels they are its partial autocorrelations at lags 1 and 2. The first is called its
    `persistence`. The third is divided evenly between lags 3 and 4, the fourth among lags 5 to 8,
    and so on, by the smooths of the causal Haar `modwt`. So its autocorrelation can decay quickly
    or slowly, or oscillate.

    Its shocks resemble the noise: their sd changes with any `scale`, and under
    ``family="student"`` they have the same heavy tails.

    Parameters
    ----------
    levels
        The number of scales. The longest lag is 2^(levels - 1) rows. With 1 or 2 the term is an
        AR(1) or an AR(2).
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


def _lag_windows(levels: int) -> list[Array]:
    """Return the polynomials w[j] of `_expansion`: z, z, (z + z^2) / 2, (z + ... + z^4) / 4, ..."""
    impulse = np.eye(2**levels + 1)[1]
    with uncompiled():
        smooths = [modwt(impulse, "haar", j, "causal")["smooth"] for j in range(1, levels - 1)]
    windows = [impulse, impulse, *smooths][:levels]
    return [np.trim_zeros(np.asarray(window), "b") for window in windows]


@cache
def _expansion(levels: int) -> tuple[Array, Array]:
    """Expand the autoregression's coefficients as polynomials in the reflection coefficients.

    The lag polynomial p(z) = 1 - sum over k of a[k] z^k comes from the Levinson-Durbin recursion,
    with an average w[j] over a scale's lags in place of one new lag. From p[0] = 1,

        p[j](z) = p[j - 1](z) - r[j] * w[j](z) * (p[j - 1] with its coefficients reversed)(z).

    On the unit circle the second term is smaller in modulus than the first. So by Rouche's theorem
    no root enters the circle, and the process is stationary.

    The result is linear in each r[j]. Hence a[k] is the sum, over the subsets s of the scales, of
    expansion[s, k] times the product of the r[j] in s. Returns the subsets as booleans over
    (subset, scale), and the expansion over (subset, lag).
    """
    windows = _lag_windows(levels)
    binary_digits = (np.arange(2**levels)[:, None] >> np.arange(levels)) % 2
    subsets = binary_digits == 1
    expansion = []
    for subset in subsets:
        polynomial = np.ones(1)
        for window, is_in_subset in zip(windows, subset, strict=True):
            if is_in_subset:
                polynomial = np.convolve(polynomial[::-1], -window)
            else:
                polynomial = np.pad(polynomial, (0, len(window) - 1))
        expansion.append(-polynomial[1:])
    return subsets, np.array(expansion)


class MemoryComponent(Component):
    """The autoregression in centred form: its shocks are in the units of the predictor.

    Attributes
    ----------
    sd, persistence, shocks
        The names of those variables.
    coarser
        The names of the variables whose tanh is r[2], r[3], and so on.
    subsets, expansion
        The results of `_expansion`.
    """

    def __init__(self, name: str, context: Context, levels: int) -> None:
        super().__init__(name, context)
        step = min(context.step, _LARGEST_LOG_STEP) if context.exponential else context.step
        self.sd = self.add_prior("sd", LogNormal.about(_SHOCK_SD * step, _SHOCK_LOG_SD))
        self.persistence = self.add_prior("persistence", _PERSISTENCE_PRIOR)
        self.coarser: list[str] = []
        for j in range(1, levels):
            prior_sd = _SECOND_REFLECTION_SD if j == 1 else _COARSE_REFLECTION_SD
            self.coarser.append(self.add_prior(f"share_at_{2**j}", Normal(0.0, prior_sd)))
        self.filter_slots = {self.sd: SCALES.index("memory")}
        for slot, variable in enumerate([self.persistence, *self.coarser], FIRST_SHARE):
            self.filter_slots[variable] = slot
        self.shocks = f"{name}_shocks"
        self.add_dimension(self.shocks, "row", range(context.frame.rows))
        self.subsets, self.expansion = _expansion(levels)

    def shock_sd(self, variables: Variables, ops: Any = ARRAYS) -> Any:
        """Return the sd of each shock at a volatility of one, over (..., row)."""
        r1 = variables[self.persistence][..., None]
        r2 = ops.tanh(variables[self.coarser[0]][..., None]) if self.coarser else 0.0
        first_variance, second_variance = initial_shock_variances(r1, r2)
        # Masks select the rows, because the variances may be tensors.
        row = np.arange(self.frame.rows)
        relative_variance = (row == 0) * first_variance + (row == 1) * second_variance + (row > 1)
        return variables[self.sd][..., None] * relative_variance**0.5

    def declare(self, pm: Any, variables: dict[str, Any], add: Declare, volatility: Any) -> None:
        sd = self.shock_sd(variables, pm.math) * volatility
        dims = self.dims[self.shocks]
        if self.context.heavy_tails:
            shocks = add(pm.StudentT, self.shocks, dims, mu=0, sigma=sd, nu=variables["freedom"])
        else:
            shocks = add(pm.Normal, self.shocks, dims, mu=0, sigma=sd)
        variables[self.shocks] = shocks

    def _ar_coefficients(self, variables: Variables, ops: Any) -> Any:
        """Return the autoregression's coefficients a[k], over (..., lag)."""
        reflections = [variables[self.persistence]]
        reflections += [ops.tanh(variables[name]) for name in self.coarser]
        products = 1
        for reflection, is_in_subset in zip(reflections, self.subsets.T, strict=True):
            # The factor is r[j] for the subsets that hold scale j, and 1 for the others.
            products = products * (reflection[..., None] * is_in_subset + ~is_in_subset)
        return products @ self.expansion

    def values(self, variables: Variables, frame: Frame, ops: Any = ARRAYS) -> Any:
        return ops.autoregress(self._ar_coefficients(variables, ops), variables[self.shocks])

    def extended_variables(self) -> list[str]:
        return [self.shocks]

    def ahead(
        self, variables: Variables, frame: Frame, volatility: Array, rng: np.random.Generator
    ) -> Array:
        sd = variables[self.sd][:, None] * volatility
        shape = (len(sd), frame.horizon)
        if self.context.heavy_tails:
            future_shocks = sd * rng.standard_t(variables["freedom"][:, None], shape)
        else:
            future_shocks = sd * rng.standard_normal(shape)
        shocks = ARRAYS.join(variables[self.shocks], future_shocks)
        return ARRAYS.autoregress(self._ar_coefficients(variables, ARRAYS), shocks)[:, frame.future]

    def read_shocks(self, state: State, shocks: Array) -> None:
        state[self.shocks] = shocks[..., MEMORY, :]

    def write_shocks(self, state: State, shocks: Array, paths: Array) -> None:
        shocks[MEMORY] = state[self.shocks]
        paths[MEMORY] += self.values_in(state)
