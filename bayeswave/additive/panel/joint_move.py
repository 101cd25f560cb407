"""A reversible move of all that several series have in common, with their own paths integrated out.

Each series' trend and memory can stand in for nearly anything that is common, and would hold it in
place. So each series is whitened by its own Kalman filter, and its paths are drawn again last.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from bayeswave.additive.panel import factor_moves, jump_moves
from bayeswave.additive.panel.chain import PanelChain
from bayeswave.additive.panel.effects import EffectDirections
from bayeswave.additive.panel.structure import Panel
from bayeswave.core.typing import Array
from bayeswave.samplers.gaussian_sweep import WHITENED
from bayeswave.samplers.metropolis import ACCEPTANCE, WIDTH_SPREAD
from bayeswave.samplers.several_filters import Filters
from bayeswave.samplers.state_space import LEVEL, MEMORY, Rows
from bayeswave.terms.sampler import Sampler
from bayeswave.terms.shared_move import (
    CoefficientDirections,
    Directions,
    Filtered,
    NormalEquations,
    ShockDirections,
    Source,
    draw_sources,
    slow_waves,
)
from bayeswave.terms.tuning import Phase

# The factors move with the series' own coefficients in so many slow waves, as with a drift.
_FACTOR_WAVES = 6
# So many Metropolis steps shift each pooled number of the filters. No step is longer than the
# second of these, in sds of its prior: farther out, the filter's arithmetic could fail.
_SHIFTS_EACH, _LONGEST_SHIFT = 2, 2.0


class CommonMove:
    """One such move of a chain. Each series' predictor is seen in its `working` response.

    `samplers` are those of the series' own terms, and `effect_columns` are over (series, effect,
    row). The chain's offsets are left stale.
    """

    def __init__(
        self,
        panel: Panel,
        shared: Sampler,
        samplers: Sequence[Sampler],
        effect_columns: Array,
        chain: PanelChain,
        working: Sequence[tuple[Array, Rows]],
    ) -> None:
        self.panel, self.shared, self.chain = panel, shared, chain
        self.effect_columns = effect_columns
        self.series = [
            Filtered(sampler, own.mean, rows, own.mean_tuning)
            for sampler, own, (_, rows) in zip(samplers, chain.own, working, strict=True)
        ]
        self.numbers = [sampler.terms.numbers for sampler in samplers]
        self.filters = Filters.on([rows for _, rows in working], self.numbers[0].expansion.shape[1])
        self.responses = np.array([response for response, _ in working])
        self.whitened = np.empty(self.responses.shape)

    def make(self, phase: Phase, may_shift: bool, rng: np.random.Generator) -> None:
        """With `may_shift`, the pooled scales move too.

        At first the common events stay where they started, while the loadings find their places.
        """
        of_factors = self.panel.factors, self.chain.factors, self.filters, self.whitened, rng
        moves = [
            lambda: self._draw_directions(rng),
            lambda: factor_moves.draw_paths(*of_factors),
            lambda: factor_moves.stretch(*of_factors),
            lambda: self._draw_loadings(rng),
        ]
        if self.panel.factors.jumps is not None and phase.noise:
            first = jump_moves.pick_two_rows(self.chain.typical_steps, rng)
            moves.append(lambda: jump_moves.draw_at_rows(*of_factors, first))
        self._run_filters(phase.rate, may_shift, rng)
        for move in moves[:: rng.choice([1, -1])]:
            with suppress(np.linalg.LinAlgError):  # under absurd scales, which other moves leave
                move()
        for (sampler, point, rows, tuning), own in zip(self.series, self.whitened, strict=True):
            tuning.room.residuals[WHITENED] = own
            sampler.draw_paths(point, rows, tuning, rng)

    def _run_filters(self, rate: float, may_shift: bool, rng: np.random.Generator) -> None:
        """Run every filter, after any shifts, and leave each in its series' room."""
        points = [own.point for own in self.series]
        paths = np.array([point.paths[LEVEL] + point.paths[MEMORY] for point in points])
        predictors = np.array([own.mean.total + own.offset for own in self.chain.own])
        residuals, free = self.responses - predictors + paths, np.array([p.free for p in points])
        if may_shift:
            free = self._shifted(free, residuals, rate, rng)
        self.filters.run(self.numbers, free, residuals, self.whitened)
        for k, (_, point, _, tuning) in enumerate(self.series):
            point.free[:], tuning.room.scales[:] = free[k], self.filters.scales[k]
            tuning.room.model.steps[:] = self.filters.steps[k]
            tuning.room.model.lags[:] = self.filters.lags[k]

    def _shifted(
        self, free: Array, residuals: Array, rate: float, rng: np.random.Generator
    ) -> Array:
        """The filters' numbers, after steps that shift a pooled one in all the series at once.

        Where each series says little about a scale, its shift and the series' scales could only
        creep along in turn.
        """
        pooling, state, widths = self.panel.pooling, self.chain.pooling, self.chain.shift_widths
        names = list(self.series[0].sampler.priors)
        pooled = [k for k, name in enumerate(names) if name in pooling.places]
        current = self.filters.run(self.numbers, free, residuals, self.whitened)
        for k in rng.permutation(pooled * _SHIFTS_EACH):
            place, trial = pooling.places[names[k]][0], free.copy()
            step = widths[place] * rng.lognormal(0, WIDTH_SPREAD) * rng.standard_normal()
            trial[:, k] += step * pooling.sds[:, place]
            proposed = self.filters.run(self.numbers, trial, residuals, self.whitened)
            gain = proposed - current - step * (state.shift[place] + step / 2) / state.share[place]
            accepted = abs(step) < _LONGEST_SHIFT and -rng.standard_exponential() < gain < np.inf
            if accepted:
                free, current = trial, proposed
                state.shift[place] += step
            widths[place] *= np.exp(rate * (accepted - ACCEPTANCE))
        return free

    def _draw_directions(self, rng: np.random.Generator) -> None:
        """Draw the shared terms, the mean effects and the series' own coefficients together.

        The first factor of each kind can stand in for any of the shared terms, and so moves too.
        """
        chain, series, whitened = self.chain, self.series, self.whitened
        panel, factors, rows = self.panel, self.panel.factors, self.shared.plain_rows
        self.shared.filter(chain.shared, chain.shared.total, rows, chain.shared_tuning)
        shared = Filtered(self.shared, chain.shared, rows, chain.shared_tuning)
        parts: list[Directions] = [ShockDirections(shared, rng), CoefficientDirections(shared, rng)]
        loadings = [panel.sizes * chain.loading] * len(parts)
        spanned = [*(own.columns for own in parts), slow_waves(panel.rows, rng)[:_FACTOR_WAVES]]
        basis = np.linalg.qr(np.vstack(spanned).T)[0].T
        for k in np.flatnonzero(factors.is_first).tolist():
            parts.append(factor_moves.FactorDirections(factors, chain.factors, k, basis))
            loadings.append(factors.units[:, k] * chain.factors.loading[:, k])

        of_basis, of_effects = np.split(np.eye(len(basis) + len(chain.effects)), [len(basis)])
        sources = [
            Source(own, at, own.columns @ basis.T @ of_basis)
            for own, at in zip(parts, loadings, strict=True)
        ]
        sources.append(Source(EffectDirections(chain.effects), panel.sizes, of_effects))
        equations = [
            NormalEquations(own, np.vstack([basis, columns]), residual)
            for own, columns, residual in zip(series, self.effect_columns, whitened, strict=True)
        ]
        draw_sources([own for own in sources if len(own.coordinates)], equations, rng)

    def _draw_loadings(self, rng: np.random.Generator) -> None:
        chain, filters, whitened = self.chain, self.filters, self.whitened
        panel, state, count = self.panel, chain.factors, len(chain.factors.scale)
        paths, units, loadings = state.path, panel.factors.units, state.loading
        prior = panel.factors.loading_prior(state.agreement)
        mean, variance = (np.broadcast_to(own, units.shape) for own in prior)
        if panel.sharing.learns_loadings:
            paths, units = np.vstack([paths, chain.shared.total]), np.c_[units, panel.sizes]
            loadings, mean = np.c_[loadings, chain.loading], np.c_[mean, np.ones(len(units))]
            variance = np.c_[variance, chain.loading_sd**2 / chain.loading_weights]
        columns = np.stack([filters.whiten(path) for path in paths], axis=1) * units[..., None]
        drawn = factor_moves.draw_loadings(columns, loadings, (mean, variance), whitened, rng)
        state.loading = drawn[:, :count]
        if panel.sharing.learns_loadings:
            chain.loading = drawn[:, count]
