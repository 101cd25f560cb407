"""What the shared terms, the mean effects and the factors add to each series, draw by draw."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayeswave.additive.panel.factors import NOISE
from bayeswave.additive.panel.structure import SHARED, Panel
from bayeswave.core.typing import Array
from bayeswave.terms.context import Frame


class Future(NamedTuple):
    """Any one series' `frame` with the rows to forecast, and the generator that simulates them."""

    frame: Frame
    rng: np.random.Generator


class _PastJumps(NamedTuple):
    """The factors' `shocks` that are jumps, and the `paths` that those shocks alone produce.

    Both are over (draw, factor, row).
    """

    shocks: Array
    paths: Array


class CommonParts:
    """The common part of the model, evaluated at the fit's rows or simulated in a `future`.

    A future is simulated once, on construction, so that all series see the same one.

    Attributes
    ----------
    draws
        The common variables, over (draw, ...).
    shared_variables, effect_variables
        The variables of the shared terms and of the mean effects, under the terms' own names.
    shared_values
        Each shared term over (draw, row), for a series whose size and loading are one.
    """

    def __init__(
        self, panel: Panel, draws: Mapping[str, Array], future: Future | None = None
    ) -> None:
        self.panel = panel
        self.draws = draws
        self.shared_variables = {
            name.removeprefix(SHARED): values
            for name, values in draws.items()
            if name.startswith(SHARED)
        }
        self.effect_variables = panel.effects.variables(draws["mean_effect"])
        # At the fit's rows the jumps are split off from the factors' paths, to be shown as events.
        self._jumps: _PastJumps | None = None
        self._extrapolation_seed: int | None = None

        factors = panel.factors
        if future is None:
            self.shared_values = panel.shared.values(self.shared_variables)
            self._factor_paths = draws["factor_path"]
            if factors.jumps is not None:
                shocks = factors.shocks(self._factor_paths) * factors.is_jump(draws)
                self._jumps = _PastJumps(shocks, factors.paths(shocks))
                self._factor_paths = self._factor_paths - self._jumps.paths
        else:
            frame, rng = future
            self.shared_values = panel.shared.ahead(self.shared_variables, frame, np.ones(1), rng)
            self._factor_paths = factors.ahead(draws, frame.horizon, rng)
            self._extrapolation_seed = int(rng.integers(2**63))

    def shared_multiplier(self, series: int) -> Any:
        """A series' size times its loading: over (draw, 1), or one number if loadings are fixed."""
        loading = self.draws["loading"][:, [series]] if "loading" in self.draws else 1.0
        return self.panel.sizes[series] * loading

    def event_sizes(self, series: int, kinds: Sequence[str]) -> Any:
        """The sizes of the factors' jumps in a series, over (draw, one of these `kinds`, row).

        The result is 0.0 if the factors have no jumps, and in a future.
        """
        jumps = self.panel.factors.jumps
        if jumps is None or self._jumps is None:
            return 0.0
        factor_by_kind = jumps.factor_by_kind @ np.equal.outer(jumps.timing.kinds, kinds)
        loadings = self.panel.factors.scaled_loadings(series, self.draws)
        return (loadings[:, None] * factor_by_kind.T) @ self._jumps.shocks

    def added_to(self, series: int, frame: Frame) -> dict[str, Array]:
        """What the common part adds to each component of a series, over (draw, row).

        `frame` holds that series' covariates. The common noise is under the name `NOISE`.
        """
        parts = self._added_by_factors(series)
        for name, values in self.shared_values.items():
            parts[name] = parts.get(name, 0.0) + self.shared_multiplier(series) * values
        for name, values in self._effect_values(frame).items():
            parts[name] = parts.get(name, 0.0) + self.panel.sizes[series] * values
        return parts

    def _added_by_factors(self, series: int) -> dict[str, Array]:
        """Past jumps go to the component of events, or to the noise if the model has none."""
        factors = self.panel.factors
        parts = factors.added_to(series, self.draws, self._factor_paths)
        if factors.jumps is not None and self._jumps is not None:
            name = factors.jumps.timing.name
            if name not in self.panel.component_names():
                name = NOISE
            loadings = factors.scaled_loadings(series, self.draws)
            parts[name] = parts.get(name, 0.0) + (loadings[:, None] @ self._jumps.paths)[:, 0]
        return parts

    def _effect_values(self, frame: Frame) -> dict[str, Array]:
        """Each term of the mean effects on a series' covariates, for a series of size one."""
        effects = self.panel.effects
        frame = effects.recentred(frame)
        if self._extrapolation_seed is None:
            return effects.predictor.values(self.effect_variables, frame)
        # The error of extrapolating a mean effect is common too, so every series uses one seed.
        rng = np.random.default_rng(self._extrapolation_seed)
        return effects.predictor.ahead(self.effect_variables, frame, np.ones(1), rng)
