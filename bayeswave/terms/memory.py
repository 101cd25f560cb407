"""Noise that depends on its own past."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any, ClassVar

import numpy as np

from bayeswave.core.checks import check_count, check_number
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array, State
from bayeswave.samplers.metropolis import Beta, LogNormal, Normal
from bayeswave.samplers.state_space import MEMORY
from bayeswave.terms.component import ARRAYS, Component, Variables
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.term import Term
from bayeswave.wavelets.transforms import modwt

# The filter's time grows with the square of the lags, of which five levels have 31.
_MOST_LEVELS = 5
# Without persistence a memory could not be told from the noise, and with all of it, from a trend.
_PERSISTENCE = Beta(3.0, 1.5)
# The weight of a coarser scale, before its tanh: mostly within a half, and of either sign.
_COARSE_SD = 0.3
# A shock is typically this share of the series' own step, and may be anything from nil to all.
_SHOCK, _SHOCK_LOG_SD = 0.4, 1.2


@storable
@dataclass(frozen=True, kw_only=True, repr=False)
class Memory(Term):
    """Noise that depends on its own past at dyadic scales. Past the end it returns to zero.

    Normal shocks pass through one filter for each scale. The first adds a share, the
    `persistence`, of its last value. The next adds a share of the mean of its last two values, the
    next of its last four, and so on. Those means are the smooths of the causal Haar `modwt`. Every
    share lies between -1 and 1, which keeps the memory stationary.

    With a `scale` in the model, the shocks change in size as the noise does.

    Parameters
    ----------
    levels
        How many scales. With 1 the memory is an AR(1). Each further one doubles its reach.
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
    """The product of the filters, multiplied out.

    Returns each subset of the scales as a row of flags. And for each, over (subset, lag), what the
    product of its shares adds to the coefficients of the autoregression.
    """
    impulse = np.eye(2**levels + 1)[1]
    smooths = [modwt(impulse, "haar", j, "causal")["smooth"].to_numpy() for j in range(1, levels)]
    subsets = np.array(list(product((False, True), repeat=levels))[1:])
    coefficients = np.zeros((len(subsets), 2**levels - 1))
    for subset, own in zip(subsets, coefficients, strict=True):
        polynomial = np.ones(1)
        for window, chosen in zip([impulse, *smooths], subset, strict=True):
            polynomial = np.convolve(polynomial, -window if chosen else impulse[1:])
        own[:] = -polynomial[1 : 2**levels]
    return subsets, coefficients


class MemoryComponent(Component):
    """The first shock is as large as a persistent memory is, since it stands for all the past."""

    def __init__(self, name: str, context: Context, levels: int) -> None:
        super().__init__(name, context)
        # On a log link the series' step is mostly the family's own noise, which can be huge.
        step = min(context.step, 0.5) if context.exponential else context.step
        self.sd = self.add_prior("sd", LogNormal.about(_SHOCK * step, _SHOCK_LOG_SD))
        self.persistence = self.add_prior("persistence", _PERSISTENCE)
        self.coarse = [
            self.add_prior(f"weight_of_{2**j}", Normal(0.0, _COARSE_SD)) for j in range(1, levels)
        ]
        self.filtered, self.shocks = list(self.priors), f"{name}_shocks"
        self.add_dimension(self.shocks, "row", range(context.frame.rows))
        self.subsets, self.expansion = _expansion(levels)

    def shock_sd(self, variables: Variables) -> Any:
        """Over (..., row), before any volatility."""
        first = np.arange(self.frame.rows) == 0
        persistence = variables[self.persistence] * first
        return variables[self.sd] / (1 - persistence**2) ** 0.5

    def declare(self, pm: Any, variables: dict[str, Any], volatility: Any) -> None:
        sd = self.shock_sd(variables) * volatility
        variables[self.shocks] = pm.Normal(self.shocks, 0, sd, dims=self.dims[self.shocks])

    def _lags(self, variables: Variables, ops: Any) -> Any:
        shares = [variables[self.persistence], *(ops.tanh(variables[v]) for v in self.coarse)]
        products = 1
        for share, flags in zip(shares, self.subsets.T, strict=True):
            products = products * (share[..., None] * flags + ~flags)
        return products @ self.expansion

    def values(self, variables: Variables, frame: Frame, ops: Any = ARRAYS) -> Any:
        return ops.autoregress(self._lags(variables, ops), variables[self.shocks])

    def ahead(
        self, variables: Variables, frame: Frame, volatility: Array, rng: np.random.Generator
    ) -> Array:
        sd = variables[self.sd][:, None] * volatility
        fresh = sd * rng.standard_normal((len(sd), frame.horizon))
        shocks = ARRAYS.join(variables[self.shocks], fresh)
        return ARRAYS.autoregress(self._lags(variables, ARRAYS), shocks)[:, frame.future]

    def filter_scales(self, state: State) -> dict[str, float]:
        left = max(1 - state[self.persistence] ** 2, 1e-12)
        return {"memory": state[self.sd], "first_memory": state[self.sd] / math.sqrt(left)}

    def lags(self, state: State) -> Array:
        shares = [state[self.persistence], *(math.tanh(state[v]) for v in self.coarse)]
        return np.where(self.subsets, shares, 1.0).prod(axis=1) @ self.expansion

    def take_shocks(self, state: State, shocks: Array, paths: Array) -> Array:
        state[self.shocks] = shocks[MEMORY]
        return paths[1]
