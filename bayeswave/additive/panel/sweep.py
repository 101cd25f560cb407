"""One sweep of the sampler of several series: each one's own terms, and then all that is common."""

from collections.abc import Iterator
from copy import deepcopy

import numpy as np

from bayeswave.additive.chain import Chain
from bayeswave.additive.panel import factor_priors, jump_moves
from bayeswave.additive.panel.chain import PanelChain
from bayeswave.additive.panel.joint_move import CommonMove
from bayeswave.additive.panel.pooling import PooledSweeper
from bayeswave.additive.panel.structure import LOADING_FREEDOM, LOADING_SD, SHARED, Panel
from bayeswave.additive.sweep import Sweeper
from bayeswave.core.process_settings import one_blas_thread
from bayeswave.core.threads import check_stopped, in_threads
from bayeswave.core.typing import Array, State
from bayeswave.samplers.metropolis import move_each
from bayeswave.samplers.several_filters import noise_precision
from bayeswave.samplers.state_space import Rows
from bayeswave.samplers.working_response import Surrogate
from bayeswave.terms.sampler import Sampler, arrays_of, restore
from bayeswave.terms.tuning import Phase, tuning_phases

# The shared terms make so many sweeps on the series' mean before any own term moves.
_HEAD_START = 12
# Under a link, so many of the joint proposals should pass. Their copies start with this share of a
# row's information, for each series.
_ACCEPTANCE, _FIRST_NEARNESS = 0.6, 0.02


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
            shift_widths=np.full(len(panel.pooling.labels), count**-0.5),
            typical_steps=np.zeros(panel.rows),
        )
        seen = np.array([own.observed for own in self.sweepers])
        errors = np.array([own.mean_tuning.anchor.place - own.mean.total for own in chain.own])
        if panel.shared.components:
            self._give_head_start(chain, errors, seen, rng)
            errors -= np.outer(panel.sizes * chain.loading, chain.shared.total)
        if panel.factors.jumps is not None:
            chain.typical_steps = jump_moves.start_at_largest_steps(
                panel.factors.jumps, chain.factors, errors, seen
            )
        self.follow(chain)
        return chain

    def _give_head_start(
        self, chain: PanelChain, errors: Array, seen: Array, rng: np.random.Generator
    ) -> None:
        """Fit the shared terms to the series' mean, and then each loading to its series.

        One series that lacks them would otherwise hold them at zero for good.
        """
        sizes, shared = self.panel.sizes, chain.shared
        precision = seen / (sizes[:, None] * self.panel.sharing.numbers["spread"]) ** 2
        spreads = np.array([own.spread for own in self.panel.compositions])
        precision = np.minimum(precision, 1 / spreads[:, None] ** 2)
        response, rows = self._seen_by_shared(chain, errors, precision)
        for phase in tuning_phases(_HEAD_START, is_settled=False):
            early = phase._replace(changing=False, events=False)
            self.shared.move(shared, response, rows, chain.shared_tuning, early, rng)
        if self.panel.sharing.learns_loadings:
            centred = shared.total - (seen @ shared.total / seen.sum(axis=1))[:, None]
            columns = seen * centred * (sizes / spreads)[:, None]
            # This is least squares, under a prior with a mean and an sd of one.
            scores = np.sum(columns * errors / spreads[:, None], axis=1)
            chain.loading = (scores + 1) / (np.sum(columns**2, axis=1) + 1)
            _move_prior_of_loadings(chain, rng)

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
        offsets *= panel.sizes[:, None]
        offsets += (panel.factors.units * factors.loading) @ factors.path
        for own, offset in zip(chain.own, offsets, strict=True):
            own.change_offset(offset)

    def sweep(self, chain: PanelChain, phase: Phase, rng: np.random.Generator) -> None:
        """Move every variable."""
        # A proposal may overflow, and is then refused. BLAS's threads only slow such small tables.
        with np.errstate(all="ignore"), one_blas_thread:
            self._sweep_each(chain, phase)
            if self.panel.shared.components:
                self._move_shared(chain, phase, rng)
            if self.has_noise:
                working = [_working_rows(own) for own in chain.own]
                self._move_jointly(chain, working, phase, rng)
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

        self._move_jointly(chain, working, phase, rng)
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
        self,
        chain: PanelChain,
        working: list[tuple[Array, Rows]],
        phase: Phase,
        rng: np.random.Generator,
    ) -> None:
        """Under a link this is a proposal, which has to be reversible and so makes no shifts."""
        samplers = [own.mean for own in self.sweepers]
        move = CommonMove(self.panel, self.shared, samplers, self.effect_columns, chain, working)
        move.make(phase, self.has_noise and bool(chain.pooling.share.all()), rng)
        self.follow(chain)

    def _move_priors(self, chain: PanelChain, rng: np.random.Generator) -> None:
        """Move the numbers that only shape the priors of others."""
        values = [pooled.values(own) for pooled, own in zip(self.pooled, chain.own, strict=True)]
        self.panel.pooling.move(chain.pooling, np.array(values), rng)
        factor_priors.move(self.panel.factors, chain.factors, rng)
        if self.panel.sharing.learns_loadings:
            _move_prior_of_loadings(chain, rng)


def _move_prior_of_loadings(chain: PanelChain, rng: np.random.Generator) -> None:
    """Move their scale, and draw the weights under which they are normal."""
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
