"""Several series as one model: each one's composition, and all that they have in common.

predictor[g] = its own terms + loading[g] * the shared terms + size[g] * the mean effects
               + what the factors add
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayeswave.additive.composition import Composition
from bayeswave.additive.panel.effects import MeanEffects, typical_frame
from bayeswave.additive.panel.factors import NOISE, Factors
from bayeswave.additive.panel.pooling import Pooling
from bayeswave.additive.panel.sharing import Sharing
from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import LogNormal
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.predictor import INTERCEPT, Predictor

#: A loading over its series' size is Student-t about one, with this prior of its scale and so many
#: degrees of freedom. So a few series may ignore the shared terms, or turn them upside down.
LOADING_SD, LOADING_FREEDOM = LogNormal.about(0.1, 1.2), 3.0
#: What the names of the shared terms' variables begin with.
SHARED = "shared_"


class Panel:
    """The one source of the model, the sampler and the answers of several series."""

    def __init__(self, compositions: Sequence[Composition], sharing: Sharing) -> None:
        self.compositions, self.sharing, first = list(compositions), sharing, compositions[0]
        self.sizes, self.rows, numbers = sharing.sizes, first.frame.rows, sharing.numbers
        frame = typical_frame([own.frame for own in compositions])
        exponential = first.log or not first.has_noise
        context = Context(frame, numbers["spread"], numbers["step"], exponential, numbers)
        self.shared = Predictor(sharing.shared, context, None)
        self.effects = MeanEffects(sharing.effects, context)
        self.factors = Factors(compositions, sharing.most_factors, sharing.events)
        self.pooling = Pooling(compositions)
        #: The dimensions of the common variables.
        self.dims = {
            SHARED + name: tuple(SHARED + dim for dim in self.shared.dims.get(name, ()))
            for name in self.shared.variable_names()
        }
        self.dims |= self.factors.dims | {"mean_effect": ("effect",)}
        self.dims |= dict.fromkeys(("pooled_shift", "pooled_share"), ("pooled",))
        self.dims |= {"loading": ("channel",), "loading_sd": ()} if sharing.learns_loadings else {}

    @property
    def holder_of_intercept(self) -> str:
        """The intercept goes with a series' own trend, or else with a shared one."""
        trend = self.compositions[0].mean.trend or self.shared.trend
        return INTERCEPT if trend is None else trend.name

    def component_names(self) -> list[str]:
        """The names of the components that add up to a series' predictor, but for common noise."""
        predictors = self.compositions[0].mean, self.shared, self.effects.predictor
        names = [own.name for predictor in predictors for own in predictor.components]
        return list(dict.fromkeys([self.holder_of_intercept, *names]))


class Common:
    """What the common `draws` add to each series: at the fit's rows, or in a future.

    A `future` is any one series' frame with those rows, and the generator that draws them. `values`
    holds the shared terms for a loading of one, and `shared` and `effects` those terms' variables.
    """

    def __init__(
        self,
        panel: Panel,
        draws: Mapping[str, Array],
        future: tuple[Frame, np.random.Generator] | None = None,
    ) -> None:
        self.panel, self.draws, self._rng = panel, draws, future and future[1]
        self.shared = {k.removeprefix(SHARED): v for k, v in draws.items() if k.startswith(SHARED)}
        self.effects = panel.effects.variables(draws["mean_effect"])
        #: The factors' shocks that are jumps, and their paths, over (draw, factor, row).
        self._jumps: tuple[Array, Array] | None = None
        if future is None:
            self.values, self._paths = panel.shared.values(self.shared), draws["factor_path"]
            if panel.factors.jumps is not None:
                shocks = panel.factors.shocks(self._paths) * panel.factors.jumping(draws)
                self._jumps = shocks, panel.factors.paths(shocks)
                self._paths = self._paths - self._jumps[1]
        else:
            frame, rng = future
            self.values = panel.shared.ahead(self.shared, frame, np.ones(1), rng)
            self._paths = panel.factors.ahead(draws, frame.horizon, rng)
            self._seed = int(rng.integers(2**63))

    def loading(self, series: int) -> Any:
        """A series' loading on the shared terms, over (draw, 1)."""
        relative = self.draws["loading"][:, [series]] if "loading" in self.draws else 1.0
        return self.panel.sizes[series] * relative

    def events(self, series: int, kinds: Sequence[str]) -> Any:
        """The sizes of the factors' jumps in a series, over (draw, one of these kinds, row)."""
        if (jumps := self.panel.factors.jumps) is None or self._jumps is None:
            return 0.0
        of_kind = jumps.of_kind @ np.equal.outer(jumps.timing.kinds, kinds)
        loadings = self.panel.factors.loadings(series, self.draws)
        return (loadings[:, None] * of_kind.T) @ self._jumps[0]

    def parts(self, series: int, frame: Frame) -> dict[str, Array]:
        """By the name of a component, over (draw, row). `frame` is the series' own."""
        panel, effects = self.panel, self.panel.effects.predictor
        found = panel.factors.parts(series, self.draws, self._paths)
        if panel.factors.jumps is not None and self._jumps is not None:
            name = panel.factors.jumps.timing.name
            name = name if name in panel.component_names() else NOISE
            added = (panel.factors.loadings(series, self.draws)[:, None] @ self._jumps[1])[:, 0]
            found[name] = found.get(name, 0.0) + added
        frame = panel.effects.as_seen_in(frame)
        if self._rng is None:
            of_effects = effects.values(self.effects, frame)
        else:  # the doubt of an extrapolation is the same for all series
            rng = np.random.default_rng(self._seed)
            of_effects = effects.ahead(self.effects, frame, np.ones(1), rng)
        for values, factor in (
            (self.values, self.loading(series)),
            (of_effects, panel.sizes[series]),
        ):
            for name, own in values.items():
                found[name] = found.get(name, 0.0) + factor * own
        return found
