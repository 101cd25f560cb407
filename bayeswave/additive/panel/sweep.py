"""One sweep of the sampler of several series.

A sweep has four stages:

1. Each series' own variables are updated by the sampler of a single series, to which the common
   part is a fixed offset and the pooling is a fixed prior.
2. The shared terms and their scales are updated, given everything else.
3. The whole common part is updated with the series' own trends and memories integrated out
   (`joint_move.py`).
4. The hyperparameters of the pooling, the factors and the loadings are updated.

Stages 2 and 3 need normal observations. Normal and Student-t families provide them, given each
row's weight and each censored value. A family with a link is replaced by a surrogate likelihood,
and the result is accepted or refused by Metropolis-Hastings.
"""

from copy import deepcopy

import numpy as np

from bayeswave.additive.chain import AdditiveChain
from bayeswave.additive.panel import factor_priors, jump_moves
from bayeswave.additive.panel.chain import PanelChain
from bayeswave.additive.panel.joint_move import CommonMove, WorkingData
from bayeswave.additive.panel.pooling import SeriesPooling
from bayeswave.additive.panel.structure import LOADING_FREEDOM, LOADING_SD, SHARED, Panel
from bayeswave.additive.sweep import Sweeper
from bayeswave.core.process_settings import one_blas_thread
from bayeswave.core.threads import check_stopped, in_threads
from bayeswave.core.typing import Array, State
from bayeswave.samplers.metropolis import move_each
from bayeswave.samplers.several_filters import noise_precision
from bayeswave.samplers.working_response import LogisticSurrogate
from bayeswave.terms.sampler import Sampler, arrays_of, restore
from bayeswave.terms.tuning import Phase, tuning_phases

# A new chain's shared terms make this many sweeps on the series' mean before any own term moves.
_HEAD_START_SWEEPS = 12
# For a family with a link, the joint proposals are tuned to be accepted at this rate.
_TARGET_ACCEPTANCE = 0.6
# A chain's `copy_precision` starts at this value times the number of series.
_STARTING_COPY_PRECISION = 0.02


class PanelSweeper:
    """The sampler of a panel. `sweeper_class` samples one series, and `cores` series run at once.

    Chains must be swept one at a time, because each writes its own pooled priors into the series'
    sweepers.
    """

    def __init__(
        self, panel: Panel, sweeper_class: type[Sweeper] = Sweeper, cores: int = 1
    ) -> None:
        self.panel = panel
        self.cores = cores
        self.shared = Sampler(panel.shared)
        self.sweepers = [sweeper_class(composition) for composition in panel.compositions]
        self.poolings = [
            SeriesPooling(panel.pooling, series, sweeper)
            for series, sweeper in enumerate(self.sweepers)
        ]
        #: Whether the family is normal or Student-t, rather than one with a link.
        self.has_noise = panel.compositions[0].has_noise
        #: The columns of the mean effects, over (series, effect, row).
        self.effect_columns = np.array(
            [panel.effects.columns(composition.frame) for composition in panel.compositions]
        )

    def start(self, rng: np.random.Generator) -> PanelChain:
        """A random starting chain, whose shared terms and common events roughly fit the data."""
        panel = self.panel
        count = len(self.sweepers)
        for pooling in self.poolings:
            pooling.set_priors(panel.pooling.start(), {})
        own_chains = [
            sweeper.chain_at(sweeper.composition.start(rng), False) for sweeper in self.sweepers
        ]
        chain = PanelChain(
            own=own_chains,
            streams=rng.spawn(count),
            shared=self.shared.point_at(panel.shared.start(rng)),
            shared_tuning=self.shared.new_tuning(np.zeros(panel.rows)),
            factors=panel.factors.start(rng),
            effects=np.zeros(len(panel.effects.labels)),
            pooling=panel.pooling.start(),
            loading=np.ones(count),
            loading_sd=float(LOADING_SD.start(rng)),
            loading_weights=np.ones(count),
            copy_precision=_STARTING_COPY_PRECISION * count,
            shift_widths=np.full(len(panel.pooling.labels), count**-0.5),
            typical_steps=np.zeros(panel.rows),
        )
        observed = np.array([sweeper.observed for sweeper in self.sweepers])
        # A new chain's anchor is its series on the link's scale, with the gaps interpolated.
        residuals = np.array([own.mean_tuning.anchor.place - own.mean.total for own in chain.own])
        if panel.shared.components:
            self._start_shared_terms(chain, residuals, observed, rng)
            residuals -= np.outer(panel.sizes * chain.loading, chain.shared.total)
        if panel.factors.jumps is not None:
            chain.typical_steps = jump_moves.start_at_largest_steps(
                panel.factors.jumps, chain.factors, residuals, observed
            )
        self.update_offsets(chain)
        return chain

    def _start_shared_terms(
        self, chain: PanelChain, residuals: Array, observed: Array, rng: np.random.Generator
    ) -> None:
        """Fit the shared terms to a weighted mean of the series, and then fit the loadings.

        From a start at zero, one series that lacks the shared terms could keep them there for good.
        `residuals` and `observed` are over (series, row).
        """
        sizes = self.panel.sizes
        spreads = np.array([composition.spread for composition in self.panel.compositions])
        # A series' noise sd is taken to be its spread, or the one typical of its size if larger.
        precision = observed / (sizes[:, None] * self.panel.sharing.numbers["spread"]) ** 2
        precision = np.minimum(precision, 1 / spreads[:, None] ** 2)
        response, rows = self._shared_working_data(chain, residuals, precision)
        for phase in tuning_phases(_HEAD_START_SWEEPS, starts_in_posterior=False):
            steady = phase._replace(seasons_change=False, events=False)
            self.shared.move(chain.shared, response, rows, chain.shared_tuning, steady, rng)

        if self.panel.sharing.learns_loadings:
            # Each loading is set to its posterior mean under a Normal(1, 1) prior.
            total = chain.shared.total
            centred = total - (observed @ total / observed.sum(axis=1))[:, None]
            columns = observed * centred * (sizes / spreads)[:, None]
            scores = np.sum(columns * residuals / spreads[:, None], axis=1)
            chain.loading = (scores + 1) / (np.sum(columns**2, axis=1) + 1)
            _move_loading_prior(chain, rng)

    def common_state(self, chain: PanelChain) -> State:
        """The chain's common variables, under the names of `Panel.dims`."""
        shared = self.shared.state_of(chain.shared)
        state = {SHARED + name: value for name, value in shared.items()}
        state |= self.panel.factors.state_of(chain.factors)
        state |= {
            "mean_effect": chain.effects,
            "pooled_shift": chain.pooling.shift,
            "pooled_share": chain.pooling.share,
            "loading": chain.loading,
            "loading_sd": chain.loading_sd,
        }
        return {name: state[name] for name in self.panel.dims}

    def update_offsets(self, chain: PanelChain) -> None:
        """Set each series' offset to what the common part currently adds to its predictor."""
        offsets = np.outer(chain.loading, chain.shared.total) + chain.effects @ self.effect_columns
        offsets *= self.panel.sizes[:, None]
        offsets += (self.panel.factors.units * chain.factors.loading) @ chain.factors.path
        for own, offset in zip(chain.own, offsets, strict=True):
            own.change_offset(offset)

    def sweep(self, chain: PanelChain, phase: Phase, rng: np.random.Generator) -> None:
        """Update every variable of the chain. Early phases of the warm-up leave some out."""
        # A proposal may overflow, and is then refused. BLAS's threads only slow such small tables.
        with np.errstate(all="ignore"), one_blas_thread:
            self._sweep_each_series(chain, phase)
            if self.panel.shared.components:
                self._move_shared_terms(chain, phase, rng)
            if self.has_noise:
                working = [_working_data(own) for own in chain.own]
                self._move_common_part(chain, working, phase, rng)
            elif not phase.greedy:
                self._propose_common_part(chain, phase, rng)
            if phase.noise:
                self._move_hyperparameters(chain, rng)

    def _sweep_each_series(self, chain: PanelChain, phase: Phase) -> None:
        """Update the series' own variables, which are independent given the common ones."""
        idle_cache: dict[bytes, Array] = {}

        def sweep_batch(batch: Array) -> None:
            for series in batch:
                check_stopped()
                self.poolings[series].set_priors(chain.pooling, idle_cache)
                self.sweepers[series].sweep(chain.own[series], phase, chain.streams[series])

        batches = np.array_split(np.arange(len(chain.own)), self.cores)
        in_threads(sweep_batch, batches, self.cores)

    def _shared_working_data(
        self, chain: PanelChain, residuals: Array, precision: Array
    ) -> WorkingData:
        """Reduce all series to one normal observation of the shared terms at each row.

        That is the weighted least-squares estimate of their sum. The series' current `residuals`
        and the `precision` of their noise are over (series, row).
        """
        multipliers = self.panel.sizes * chain.loading
        weight = multipliers**2 @ precision
        correction = multipliers @ (precision * residuals) / np.where(weight > 0, weight, 1.0)
        rows = self.shared.plain_rows._replace(weight=weight)
        return WorkingData(chain.shared.total + correction, rows)

    def _move_shared_terms(self, chain: PanelChain, phase: Phase, rng: np.random.Generator) -> None:
        """Update the shared terms and their scales, given everything else."""
        if self.has_noise:
            residuals = []
            precision = []
            for own in chain.own:
                working = _working_data(own)
                residuals.append(working.response - own.offset - own.mean.total)
                precision.append(noise_precision(working.rows, own.mean_tuning.workspace.scales))
            response, rows = self._shared_working_data(
                chain, np.array(residuals), np.array(precision)
            )
            self.shared.move(chain.shared, response, rows, chain.shared_tuning, phase, rng)
        else:
            # With a link, every size and every loading is one.
            without_shared = chain.predictors() - chain.shared.total

            def log_likelihood(shared: Array) -> Array:
                each = zip(self.sweepers, chain.own, without_shared, strict=True)
                by_series = [
                    sweeper.log_likelihood(rest + shared, own.shapes) for sweeper, own, rest in each
                ]
                return np.sum(by_series, axis=0)

            self.shared.move_with_surrogate(
                chain.shared, log_likelihood, chain.shared_tuning, phase, rng
            )
        self.update_offsets(chain)

    def _move_common_part(
        self, chain: PanelChain, working: list[WorkingData], phase: Phase, rng: np.random.Generator
    ) -> None:
        """Make a `CommonMove`, given normal observations of each series' predictor."""
        # With a link the move is a proposal, which must be reversible and so shifts no scales. Nor
        # can they shift until the shares have left their starting value of zero.
        shift_scales = self.has_noise and bool(chain.pooling.share.all())
        samplers = [sweeper.mean for sweeper in self.sweepers]
        move = CommonMove(self.panel, self.shared, samplers, self.effect_columns, chain, working)
        move.make(phase, shift_scales, rng)
        self.update_offsets(chain)

    def _propose_common_part(
        self, chain: PanelChain, phase: Phase, rng: np.random.Generator
    ) -> None:
        """For a family with a link: `_move_common_part` as one Metropolis-Hastings proposal.

        The move is reversible under the surrogate likelihoods, so the acceptance ratio is the ratio
        of the true likelihood to the surrogate, after the move over before it.
        """
        before = chain.predictors()
        surrogates = [
            sweeper.surrogate(own) for sweeper, own in zip(self.sweepers, chain.own, strict=True)
        ]
        working = [
            _draw_working_data(sweeper, surrogate, predictor, chain.copy_precision, rng)
            for sweeper, surrogate, predictor in zip(self.sweepers, surrogates, before, strict=True)
        ]
        points = [chain.shared, *(own.mean for own in chain.own)]
        saved_points = [[array.copy() for array in arrays_of(point)] for point in points]
        saved_common = deepcopy((chain.factors, chain.effects, chain.loading))

        self._move_common_part(chain, working, phase, rng)
        log_ratio = self._log_acceptance_ratio(chain, surrogates, before)
        accepted = -rng.standard_exponential() < log_ratio < np.inf
        if not accepted:
            chain.factors, chain.effects, chain.loading = saved_common
            for point, arrays in zip(points, saved_points, strict=True):
                restore(point, arrays)
            self.update_offsets(chain)
        chain.copy_precision *= np.exp(2 * phase.rate * (_TARGET_ACCEPTANCE - accepted))

    def _log_acceptance_ratio(
        self, chain: PanelChain, surrogates: list[LogisticSurrogate], before: Array
    ) -> float:
        """The change in log(true likelihood / surrogate) since the predictors were as `before`."""
        both = np.stack([before, chain.predictors()], axis=1)  # (series, before or after, row)
        excesses = []
        for series, predictors in enumerate(both):
            true = self.sweepers[series].log_likelihood(predictors, chain.own[series].shapes)
            excesses.append(true.sum(axis=1) - surrogates[series].log_likelihood(predictors))
        excess_before, excess_after = np.sum(excesses, axis=0)
        return float(excess_after - excess_before)

    def _move_hyperparameters(self, chain: PanelChain, rng: np.random.Generator) -> None:
        """Make the updates that involve only the prior, and leave every predictor as it is."""
        values = [
            pooling.values(own) for pooling, own in zip(self.poolings, chain.own, strict=True)
        ]
        self.panel.pooling.move(chain.pooling, np.array(values), rng)
        factor_priors.move(self.panel.factors, chain.factors, rng)
        if self.panel.sharing.learns_loadings:
            _move_loading_prior(chain, rng)


def _working_data(chain: AdditiveChain) -> WorkingData:
    """For a normal or Student-t family: the normal observations that a series' last sweep used."""
    assert chain.working_response is not None
    return WorkingData(*chain.working_response)


def _draw_working_data(
    sweeper: Sweeper,
    surrogate: LogisticSurrogate,
    predictor: Array,
    relative_precision: float,
    rng: np.random.Generator,
) -> WorkingData:
    """For a family with a link: draw normal pseudo-observations of one series' predictor.

    The surrogates' errors add up over the series, so long moves would be refused. The surrogate's
    working response is therefore combined with an auxiliary noisy copy of the current predictor,
    which keeps the proposal near it (Titsias and Papaspiliopoulos, 2018).
    """
    response, precision = surrogate.draw(predictor, rng)
    # A row's information is taken to be its surrogate's largest curvature, size * rate^2 / 4.
    copy_precision = relative_precision * surrogate.size * surrogate.rate**2 / 4
    copy = predictor + rng.standard_normal(len(predictor)) / np.sqrt(copy_precision)
    total_precision = precision + copy_precision
    response += (copy - response) * copy_precision / total_precision
    return WorkingData(response, sweeper.mean.plain_rows._replace(weight=total_precision))


def _move_loading_prior(chain: PanelChain, rng: np.random.Generator) -> None:
    """Update the loadings' scale under their Student-t prior; then draw its mixing weights."""
    squares = (chain.loading - 1) ** 2 / LOADING_FREEDOM
    shape = (LOADING_FREEDOM + 1) / 2

    def log_density(log_sd: Array) -> Array:
        log_likelihood = -np.sum(log_sd + shape * np.log1p(squares / np.exp(2 * log_sd)))
        return np.asarray(LOADING_SD.log_density(log_sd) + log_likelihood)

    chain.loading_sd = float(np.exp(move_each(log_density, np.log(chain.loading_sd), rng)))
    rates = LOADING_FREEDOM * (1 + squares / chain.loading_sd**2) / 2
    chain.loading_weights = rng.gamma(shape, 1 / rates)
