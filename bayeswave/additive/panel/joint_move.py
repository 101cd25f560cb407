"""An update of the whole common part, with the series' own trends and memories integrated out.

A series' own trend and memory can mimic nearly anything that is common. The two are thus strongly
confounded, and updating each given the other would mix very slowly. So each series' Kalman filter
integrates its own paths out: it turns the series' residuals into whitened ones, which are
independent and standard normal. The common variables are drawn by regression on those, and the own
paths are drawn afresh at the end.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from bayeswave.additive.panel import factor_moves, jump_moves
from bayeswave.additive.panel.chain import PanelChain
from bayeswave.additive.panel.effects import EffectDirections
from bayeswave.additive.panel.structure import Panel
from bayeswave.core.typing import Array
from bayeswave.samplers.gaussian_sweep import WHITENED
from bayeswave.samplers.metropolis import TARGET_ACCEPTANCE, WIDTH_LOG_SD
from bayeswave.samplers.several_filters import KalmanFilters
from bayeswave.samplers.state_space import LEVEL, MEMORY, RowInputs
from bayeswave.terms.sampler import Sampler
from bayeswave.terms.shared_move import (
    CoefficientDirections,
    Directions,
    FilteredPoint,
    NormalEquations,
    ShockDirections,
    Source,
    draw_sources,
    low_frequency_basis,
)
from bayeswave.terms.tuning import Phase

# The factors are drawn jointly with the series' own coefficients along this many of the slowest
# waves, in which a factor is confounded with a term such as a drift.
_FACTOR_WAVES = 6
# The number of Metropolis steps that shift each pooled parameter of the Kalman filters.
_SHIFTS_EACH = 2
# A longer shift, in prior sds, is refused. Farther out, the filter's arithmetic could fail.
_LONGEST_SHIFT = 2.0


class WorkingData(NamedTuple):
    """Normal observations of a predictor: their values, and the `rows` that give their weights."""

    response: Array
    rows: RowInputs


class CommonMove:
    """One such update of a chain, given each series' `working` data.

    `shared` is the sampler of the shared terms, and `samplers` are those of the series' own terms.
    `effect_columns` is over (series, effect, row). The caller must update the chain's offsets
    afterwards.

    Attributes
    ----------
    series
        Each series' sampler, variables, rows and tuning.
    filters
        All the series' Kalman filters.
    whitened
        The whitened residuals over (series, row). Every step keeps them up to date.
    """

    def __init__(
        self,
        panel: Panel,
        shared: Sampler,
        samplers: Sequence[Sampler],
        effect_columns: Array,
        chain: PanelChain,
        working: Sequence[WorkingData],
    ) -> None:
        self.panel = panel
        self.shared = shared
        self.chain = chain
        self.effect_columns = effect_columns
        self.series = [
            FilteredPoint(sampler, own.mean, data.rows, own.mean_tuning)
            for sampler, own, data in zip(samplers, chain.own, working, strict=True)
        ]
        self.filter_numbers = [sampler.terms.filter_parameters for sampler in samplers]
        memory_lags = self.filter_numbers[0].expansion.shape[1]
        self.filters = KalmanFilters.empty([data.rows for data in working], memory_lags)
        self.responses = np.array([data.response for data in working])
        self.whitened = np.empty(self.responses.shape)

    def make(self, phase: Phase, shift_scales: bool, rng: np.random.Generator) -> None:
        """Update the chain in place.

        With `shift_scales` the filters' pooled parameters move first. Without that, the whole
        update is reversible, and can serve as a proposal.
        """
        arguments = self.panel.factors, self.chain.factors, self.filters, self.whitened, rng
        steps = [
            partial(self._draw_directions, rng),
            partial(factor_moves.draw_paths, *arguments),
            partial(factor_moves.rescale_factors, *arguments),
            partial(self._draw_loadings, rng),
        ]
        # Early in the warm-up the common events stay where they started, while the loadings adapt.
        if self.panel.factors.jumps is not None and phase.noise:
            first_row = jump_moves.pick_adjacent_rows(self.chain.typical_steps, rng)
            steps.append(partial(jump_moves.draw_at_rows, *arguments, first_row))
        self._run_filters(phase.rate, shift_scales, rng)

        # Reversible steps make a reversible whole if they are as likely to run in either order.
        if rng.choice([1, -1]) == -1:
            steps.reverse()
        for step in steps:
            # A factorisation can fail under extreme scales, which the other updates then leave.
            with suppress(np.linalg.LinAlgError):
                step()

        for series, whitened in zip(self.series, self.whitened, strict=True):
            series.tuning.workspace.residuals[WHITENED] = whitened
            series.sampler.draw_paths(series.point, series.rows, series.tuning, rng)

    def _run_filters(
        self, adaptation_rate: float, shift_scales: bool, rng: np.random.Generator
    ) -> None:
        """Fill in `filters` and `whitened`, and copy each filter to its series' workspace."""
        points = [series.point for series in self.series]
        own_paths = np.array([point.paths[LEVEL] + point.paths[MEMORY] for point in points])
        # The own paths are added back, because the filters integrate them out.
        residuals = self.responses - self.chain.predictors() + own_paths
        parameters = np.array([point.free for point in points])
        if shift_scales:
            parameters = self._shift_pooled_scales(parameters, residuals, adaptation_rate, rng)
        self._filter(parameters, residuals)
        for k, series in enumerate(self.series):
            series.point.free[:] = parameters[k]
            workspace = series.tuning.workspace
            workspace.scales[:] = self.filters.scales[k]
            workspace.kalman.table[:] = self.filters.table[k]
            workspace.kalman.ar_coefficients[:] = self.filters.ar_coefficients[k]

    def _filter(self, parameters: Array, residuals: Array) -> float:
        """Run every series' Kalman filter, and return the sum of their log likelihoods."""
        return self.filters.run(self.filter_numbers, parameters, residuals, self.whitened)

    def _shift_pooled_scales(
        self, parameters: Array, residuals: Array, adaptation_rate: float, rng: np.random.Generator
    ) -> Array:
        """Non-centred Metropolis updates of the pooling's shifts of the filters' parameters.

        A step moves one shift, and that parameter in every series by as many prior sds. If each
        series says little about a scale, updating the shift and the scales in turn would be slow.
        `parameters` and the result are over (series, parameter), on the unconstrained scale.
        """
        pooling = self.panel.pooling
        state = self.chain.pooling
        widths = self.chain.shift_widths
        names = list(self.series[0].sampler.priors)
        pooled = [k for k, name in enumerate(names) if name in pooling.positions]
        log_likelihood = self._filter(parameters, residuals)
        for k in rng.permutation(pooled * _SHIFTS_EACH):
            position = pooling.positions[names[k]][0]
            step = widths[position] * rng.lognormal(0, WIDTH_LOG_SD) * rng.standard_normal()
            proposal = parameters.copy()
            proposal[:, k] += step * pooling.sds[:, position]
            proposed_log_likelihood = self._filter(proposal, residuals)
            # The series' deviations from the shift stay as they are, so only its own prior changes.
            log_prior_ratio = -step * (state.shift[position] + step / 2) / state.share[position]
            log_ratio = proposed_log_likelihood - log_likelihood + log_prior_ratio
            accepted = (
                abs(step) < _LONGEST_SHIFT and -rng.standard_exponential() < log_ratio < np.inf
            )
            if accepted:
                parameters = proposal
                log_likelihood = proposed_log_likelihood
                state.shift[position] += step
            widths[position] *= np.exp(adaptation_rate * (accepted - TARGET_ACCEPTANCE))
        return parameters

    def _draw_directions(self, rng: np.random.Generator) -> None:
        """Draw the mean effects, and some directions of the other terms, in one normal block.

        The block has the directions of the shared terms and the series' own coefficients that
        `terms.shared_move` picks. The first factor of each kind can mimic any shared term, so it
        joins the block within the span of those shared directions and of some slow waves.
        """
        panel = self.panel
        chain = self.chain
        directions = self._shared_directions(rng)
        multipliers = [panel.sizes * chain.loading] * len(directions)

        shared_columns = [part.columns for part in directions]
        waves = low_frequency_basis(panel.rows, rng)[:_FACTOR_WAVES]
        basis = factor_moves.orthonormalised(np.vstack([*shared_columns, waves]))
        for k in np.flatnonzero(panel.factors.is_first).tolist():
            directions.append(factor_moves.FactorDirections(panel.factors, chain.factors, k, basis))
            multipliers.append(panel.factors.units[:, k] * chain.factors.loading[:, k])

        # Each series is regressed on the basis, followed by its own columns of the mean effects.
        regressors = np.eye(len(basis) + len(chain.effects))
        basis_coordinates, effect_coordinates = np.split(regressors, [len(basis)])
        sources = [
            Source(part, multiplier, part.columns @ basis.T @ basis_coordinates)
            for part, multiplier in zip(directions, multipliers, strict=True)
        ]
        sources.append(Source(EffectDirections(chain.effects), panel.sizes, effect_coordinates))
        equations = [
            NormalEquations(series, np.vstack([basis, self.effect_columns[k]]), self.whitened[k])
            for k, series in enumerate(self.series)
        ]
        draw_sources([source for source in sources if len(source.coordinates)], equations, rng)

    def _shared_directions(self, rng: np.random.Generator) -> list[Directions]:
        """Pick some directions in the shocks and in the coefficients of the shared terms."""
        point = self.chain.shared
        tuning = self.chain.shared_tuning
        rows = self.shared.plain_rows
        # This only sets up the shared terms' state-space model, so the response does not matter.
        self.shared.filter(point, point.total, rows, tuning)
        filtered = FilteredPoint(self.shared, point, rows, tuning)
        return [ShockDirections(filtered, rng), CoefficientDirections(filtered, rng)]

    def _draw_loadings(self, rng: np.random.Generator) -> None:
        """Draw each series' loadings on the factors, together with that on the shared terms."""
        panel = self.panel
        chain = self.chain
        paths = chain.factors.path
        units = panel.factors.units
        loadings = chain.factors.loading
        mean, variance = panel.factors.loading_prior(chain.factors.agreement)
        mean = np.broadcast_to(mean, units.shape)
        variance = np.broadcast_to(variance, units.shape)
        if panel.sharing.learns_loadings:
            # The sum of the shared terms is treated as one more factor.
            paths = np.vstack([paths, chain.shared.total])
            units = np.c_[units, panel.sizes]
            loadings = np.c_[loadings, chain.loading]
            mean = np.c_[mean, np.ones(len(units))]
            variance = np.c_[variance, chain.loading_sd**2 / chain.loading_weights]

        columns = np.stack([self.filters.whiten(path) for path in paths], axis=1) * units[..., None]
        drawn = factor_moves.draw_loadings(columns, loadings, mean, variance, self.whitened, rng)
        factor_count = len(chain.factors.scale)
        chain.factors.loading = drawn[:, :factor_count]
        if panel.sharing.learns_loadings:
            chain.loading = drawn[:, factor_count]
