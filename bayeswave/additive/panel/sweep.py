"""One sweep of the sampler of several series: each one's own terms, and then all that is common."""

from collections.abc import Iterator
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from bayeswave.additive.chain import Chain
from bayeswave.additive.panel import factor_moves, factor_priors
from bayeswave.additive.panel.effects import EffectDirections
from bayeswave.additive.panel.factor_moves import FactorDirections
from bayeswave.additive.panel.factors import FactorState
from bayeswave.additive.panel.pooling import PooledSweeper, PoolingState
from bayeswave.additive.panel.structure import LOADING_FREEDOM, LOADING_SD, SHARED, Panel
from bayeswave.additive.sweep import Sweeper
from bayeswave.core.threads import check_stopped, in_threads
from bayeswave.core.typing import Array, State
from bayeswave.samplers.gaussian_sweep import WHITENED, Point
from bayeswave.samplers.metropolis import move_each
from bayeswave.samplers.several_filters import Filters, noise_precision
from bayeswave.samplers.state_space import Rows
from bayeswave.samplers.working_response import Surrogate
from bayeswave.terms.sampler import Sampler, arrays_of, restore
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
from bayeswave.terms.tuning import Phase, Tuning, tuning_phases

# The shared terms make so many sweeps on the series' mean before any own term moves.
_HEAD_START = 12
# The factors move with the series' own coefficients in so many slow waves, as with a drift.
_FACTOR_WAVES = 6
# Under a link, so many of the joint proposals should pass. Their copies start with this share of a
# row's information, for each series.
_ACCEPTANCE, _FIRST_NEARNESS = 0.6, 0.02


@dataclass
class PanelChain:
    """Where one chain is.

    Attributes
    ----------
    own, streams
        Each series' chain, and its random numbers.
    loading, loading_sd, loading_weights
        The loadings on the shared terms over the series' sizes, and the parts of their prior.
    nearness
        Under a link: the precision of a row's noisy copy, over the row's own information.
    """

    own: list[Chain]
    streams: list[np.random.Generator]
    shared: Point
    shared_tuning: Tuning
    factors: FactorState
    effects: Array
    pooling: PoolingState
    loading: Array
    loading_sd: float
    loading_weights: Array
    nearness: float


class PanelSweeper:
    """Moves chains one at a time, since each gives the series' sweepers its own priors."""

    def __init__(self, panel: Panel, kind: type[Sweeper] = Sweeper, cores: int = 1) -> None:
        self.panel, self.cores, self.shared = panel, cores, Sampler(panel.shared)
        self.sweepers = [kind(own) for own in panel.compositions]
        self.pooled = [PooledSweeper(panel.pooling, *own) for own in enumerate(self.sweepers)]
        self.has_noise = panel.compositions[0].has_noise
        #: Over (series, effect, row).
        self.effect_columns = np.array([panel.effects.columns(c.frame) for c in panel.compositions])

    def start(self, rng: np.random.Generator) -> PanelChain:
        """A random chain, in which the shared terms have had the first look at the data."""
        panel, count = self.panel, len(self.sweepers)
        for own in self.pooled:
            own.set_priors(panel.pooling.start(), {})
        chain = PanelChain(
            own=[own.chain_at(own.composition.start(rng), False) for own in self.sweepers],
            streams=rng.spawn(count),
            shared=self.shared.point_at(panel.shared.start(rng)),
            shared_tuning=self.shared.new_tuning(np.zeros(panel.rows)),
            factors=panel.factors.start(rng),
            effects=np.zeros(len(panel.effects.labels)),
            pooling=panel.pooling.start(),
            loading=np.ones(count),
            loading_sd=float(LOADING_SD.start(rng)),
            loading_weights=np.ones(count),
            nearness=_FIRST_NEARNESS * count,
        )
        if panel.shared.components:
            errors = [own.mean_tuning.anchor.place - own.mean.total for own in chain.own]
            precision = [own.observed / own.composition.spread**2 for own in self.sweepers]
            response, rows = self._seen_by_shared(chain, np.array(errors), np.array(precision))
            for phase in tuning_phases(_HEAD_START, is_settled=False):
                early = phase._replace(changing=False, events=False)
                self.shared.move(chain.shared, response, rows, chain.shared_tuning, early, rng)
        self.follow(chain)
        return chain

    def common_state(self, chain: PanelChain) -> State:
        """The variables of `Panel.dims`."""
        state = {SHARED + name: own for name, own in self.shared.state_of(chain.shared).items()}
        state |= self.panel.factors.state_of(chain.factors) | {"mean_effect": chain.effects}
        state |= {"pooled_shift": chain.pooling.shift, "pooled_share": chain.pooling.share}
        state |= {"loading": chain.loading, "loading_sd": chain.loading_sd}
        return {name: state[name] for name in self.panel.dims}

    def follow(self, chain: PanelChain) -> None:
        """Give each series' chain what the common terms now add to it."""
        panel, factors = self.panel, chain.factors
        offsets = np.outer(chain.loading, chain.shared.total) + chain.effects @ self.effect_columns
        offsets = (
            panel.sizes[:, None] * offsets + panel.factors.units * factors.loading @ factors.path
        )
        for own, offset in zip(chain.own, offsets, strict=True):
            own.change_offset(offset)

    def sweep(self, chain: PanelChain, phase: Phase, rng: np.random.Generator) -> None:
        """Move every variable."""
        with np.errstate(all="ignore"):  # a proposal may overflow, and is then refused
            self._sweep_each(chain, phase)
            if self.panel.shared.components:
                self._move_shared(chain, phase, rng)
            if self.has_noise:
                working = [_working_rows(own) for own in chain.own]
                self._move_jointly(chain, working, rng)
            elif not phase.climbing:
                self._propose_jointly(chain, phase, rng)
            if phase.noise:
                self._move_priors(chain, rng)

    def _sweep_each(self, chain: PanelChain, phase: Phase) -> None:
        idle: dict[bytes, Array] = {}

        def sweep(some: Array) -> None:
            for series in some:
                check_stopped()
                self.pooled[series].set_priors(chain.pooling, idle)
                self.sweepers[series].sweep(chain.own[series], phase, chain.streams[series])

        in_threads(sweep, np.array_split(np.arange(len(chain.own)), self.cores), self.cores)

    def _seen_by_shared(
        self, chain: PanelChain, errors: Array, precision: Array
    ) -> tuple[Array, Rows]:
        """One response of the shared terms, from normal errors over (series, row)."""
        loadings = self.panel.sizes * chain.loading
        weight = loadings**2 @ precision
        pull = loadings @ (precision * errors) / np.where(weight > 0, weight, 1.0)
        return chain.shared.total + pull, self.shared.plain_rows._replace(weight=weight)

    def _move_shared(self, chain: PanelChain, phase: Phase, rng: np.random.Generator) -> None:
        """Move the shared terms and their scales, given all else."""
        if self.has_noise:
            working = [(own, *_working_rows(own)) for own in chain.own]
            errors = [y - own.offset - own.mean.total for own, y, _ in working]
            precision = [noise_precision(at, own.mean_tuning.room.scales) for own, _, at in working]
            response, rows = self._seen_by_shared(chain, np.array(errors), np.array(precision))
            self.shared.move(chain.shared, response, rows, chain.shared_tuning, phase, rng)
        else:
            others = self._predictors(chain) - chain.shared.total

            def log_likelihood(shared: Array) -> Array:
                each = zip(self.sweepers, chain.own, others, strict=True)
                return np.sum([s.log_likelihood(rest + shared, c.shapes) for s, c, rest in each], 0)

            self.shared.move_under(chain.shared, log_likelihood, chain.shared_tuning, phase, rng)
        self.follow(chain)

    def _predictors(self, chain: PanelChain) -> Array:
        return np.array([own.mean.total + own.offset for own in chain.own])

    def _propose_jointly(self, chain: PanelChain, phase: Phase, rng: np.random.Generator) -> None:
        """`_move_jointly` under a link, as one proposal that is accepted on the true likelihood.

        The surrogates' errors add up over the series. So each row also gets a noisy copy of its
        predictor to stay near (Titsias and Papaspiliopoulos, 2018).
        """
        before, surrogates, working = self._predictors(chain), [], []
        for sweeper, own, predictor in zip(self.sweepers, chain.own, before, strict=True):
            surrogates.append(surrogate := sweeper.surrogate(own))
            response, precision = surrogate.draw(predictor, rng)
            nearness = chain.nearness * surrogate.size * surrogate.rate**2 / 4
            copy = predictor + rng.standard_normal(len(predictor)) / np.sqrt(nearness)
            response += (copy - response) * nearness / (precision + nearness)
            working.append(
                (response, sweeper.mean.plain_rows._replace(weight=precision + nearness))
            )
        points = [chain.shared, *(own.mean for own in chain.own)]
        saved = [[array.copy() for array in arrays_of(point)] for point in points]
        common = deepcopy((chain.factors, chain.effects, chain.loading))

        self._move_jointly(chain, working, rng)
        both = np.stack([before, self._predictors(chain)], axis=1)
        excess = np.sum(list(self._excesses(chain, surrogates, both)), axis=0)
        if not (accepted := -rng.standard_exponential() < excess[1] - excess[0] < np.inf):
            chain.factors, chain.effects, chain.loading = common
            for point, arrays in zip(points, saved, strict=True):
                restore(point, arrays)
            self.follow(chain)
        chain.nearness *= np.exp(2 * phase.rate * (_ACCEPTANCE - accepted))

    def _excesses(
        self, chain: PanelChain, surrogates: list[Surrogate], predictors: Array
    ) -> Iterator[Array]:
        """Each log likelihood less its surrogate's, at predictors over (series, trial, row)."""
        for sweeper, own, surrogate, at in zip(
            self.sweepers, chain.own, surrogates, predictors, strict=True
        ):
            yield sweeper.log_likelihood(at, own.shapes).sum(axis=1) - surrogate.log_likelihood(at)

    def _move_jointly(
        self, chain: PanelChain, working: list[tuple[Array, Rows]], rng: np.random.Generator
    ) -> None:
        """A reversible move of all that is common, with the series' own paths integrated out.

        Each series' predictor is seen in its `working` response, with normal noise.
        """
        series = []
        for sweeper, own, (response, rows) in zip(self.sweepers, chain.own, working, strict=True):
            sweeper.mean.filter(own.mean, response - own.offset, rows, own.mean_tuning)
            series.append(Filtered(sweeper.mean, own.mean, rows, own.mean_tuning))
        rooms = [own.tuning.room for own in series]
        filters = Filters.of(
            [(r.model, r.scales, s.rows) for r, s in zip(rooms, series, strict=True)]
        )
        whitened = np.array([room.residuals[WHITENED] for room in rooms])
        of_factors = self.panel.factors, chain.factors, filters, whitened, rng
        moves = [
            lambda: self._draw_directions(chain, series, whitened, rng),
            lambda: factor_moves.draw_paths(*of_factors),
            lambda: factor_moves.stretch(*of_factors),
            lambda: self._draw_loadings(chain, filters, whitened, rng),
        ]
        for move in moves[:: rng.choice([1, -1])]:
            with suppress(np.linalg.LinAlgError):  # under absurd scales, which other moves leave
                move()
        for (sampler, point, rows, tuning), own in zip(series, whitened, strict=True):
            tuning.room.residuals[WHITENED] = own
            sampler.draw_paths(point, rows, tuning, rng)
        self.follow(chain)

    def _draw_directions(
        self, chain: PanelChain, series: list[Filtered], whitened: Array, rng: np.random.Generator
    ) -> None:
        """Draw the shared terms, the mean effects and the series' own coefficients together.

        The first factor of each kind can stand in for any of the shared terms, and so moves too.
        """
        panel, factors, rows = self.panel, self.panel.factors, self.shared.plain_rows
        self.shared.filter(chain.shared, chain.shared.total, rows, chain.shared_tuning)
        shared = Filtered(self.shared, chain.shared, rows, chain.shared_tuning)
        parts: list[Directions] = [ShockDirections(shared, rng), CoefficientDirections(shared, rng)]
        loadings = [panel.sizes * chain.loading] * len(parts)
        spanned = [*(own.columns for own in parts), slow_waves(panel.rows, rng)[:_FACTOR_WAVES]]
        basis = np.linalg.qr(np.vstack(spanned).T)[0].T
        for k in np.flatnonzero(factors.is_first):
            parts.append(FactorDirections(factors, chain.factors, k, basis))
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

    def _draw_loadings(
        self, chain: PanelChain, filters: Filters, whitened: Array, rng: np.random.Generator
    ) -> None:
        panel, state, count = self.panel, chain.factors, len(chain.factors.scale)
        paths, units, loadings = state.path, panel.factors.units, state.loading
        mean, variance = np.broadcast_arrays(*panel.factors.loading_prior(state.agreement), units)[
            :2
        ]
        if panel.sharing.learns_loadings:
            paths, units = np.vstack([paths, chain.shared.total]), np.c_[units, panel.sizes]
            loadings, mean = np.c_[loadings, chain.loading], np.c_[mean, np.ones(len(units))]
            variance = np.c_[variance, chain.loading_sd**2 / chain.loading_weights]
        columns = np.stack([filters.whiten(path) for path in paths], axis=1) * units[..., None]
        drawn = factor_moves.draw_loadings(columns, loadings, (mean, variance), whitened, rng)
        state.loading = drawn[:, :count]
        if panel.sharing.learns_loadings:
            chain.loading = drawn[:, count]

    def _move_priors(self, chain: PanelChain, rng: np.random.Generator) -> None:
        """Move the numbers that only shape the priors of others."""
        values = [pooled.values(own) for pooled, own in zip(self.pooled, chain.own, strict=True)]
        self.panel.pooling.move(chain.pooling, np.array(values), rng)
        factor_priors.move(self.panel.factors, chain.factors, rng)
        if not self.panel.sharing.learns_loadings:
            return
        squares, shape = (chain.loading - 1) ** 2 / LOADING_FREEDOM, (LOADING_FREEDOM + 1) / 2

        def log_density(log_sd: Array) -> Array:
            misfit = np.sum(log_sd + shape * np.log1p(squares / np.exp(2 * log_sd)))
            return np.asarray(LOADING_SD.log_density(log_sd) - misfit)

        chain.loading_sd = float(np.exp(move_each(log_density, np.log(chain.loading_sd), rng)))
        rates = LOADING_FREEDOM * (1 + squares / chain.loading_sd**2) / 2
        chain.loading_weights = rng.gamma(shape, 1 / rates)


def _working_rows(chain: Chain) -> tuple[Array, Rows]:
    assert chain.working is not None
    return chain.working
