"""Updating a fit for new rows, by carrying its draws over to the model of the longer series.

A few more rows hardly change the posterior of the variables that mix slowly, such as scales and
past events. So evenly spaced old draws are each extended to the new rows and given a few sweeps,
which redraw the terms. If those sweeps shift any parameter systematically, or the draws fail the
convergence checks, whole chains are run instead, starting from the last old draws.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive import chains
from bayeswave.additive.composition import Composition
from bayeswave.additive.covariates import future_covariates
from bayeswave.additive.kernel import pool_chains
from bayeswave.additive.sweep import Sweeper
from bayeswave.core.sampling import Sampling
from bayeswave.core.threads import check_stopped, in_threads
from bayeswave.core.typing import Array, SeriesLike, State
from bayeswave.inference.checks import critical_z
from bayeswave.inference.diagnostics import (
    convergence_failure,
    convergence_table,
    measure_convergence,
)
from bayeswave.terms.tuning import Phase, tuning_phases
from bayeswave.time.align import rows_after
from bayeswave.time.series import Series

# The draws carried over, in all chains. With fewer, the effective sample size is often below 100.
_CARRIED_DRAWS = 360
# Each draw gets this many sweeps times the series' relative growth: one for every 2% of new rows.
_SWEEPS_PER_GROWTH = 50
# The sweeps of warm-up if the likelihood is plain normal. Few are needed, since the proposals for
# the Kalman filter's parameters are tuned to the old draws.
_PLAIN_WARM_UP_SWEEPS = 4
# The sweeps of warm-up under any other likelihood.
_OTHER_WARM_UP_SWEEPS = 16
# A drift of less than this share of a posterior sd makes no visible difference to an answer.
_NEGLIGIBLE_DRIFT = 0.1
# A cheap kind of sweep. The carried scales need not mix, but only show whether they drift.
_LIGHT_SWEEP = Phase(most_passes=1, steps_per_parameter=0.5)
#: The error message for an attempt to update a fit whose model was edited.
CANNOT_UPDATE_EDITED_FIT = (
    "This fit's model was edited, and the edit does not reach the new rows. Build the model on all "
    "the rows, edit it again, and give it to fit."
)


def with_new_rows(
    y: Series, x: Series | None, y_new: SeriesLike, x_new: SeriesLike | None
) -> tuple[Series, Series | None]:
    """Check the new rows, and append them to a fit's series and covariates."""
    new_rows = rows_after(y_new, "y_new", y)
    new_covariates = future_covariates(x_new, x, y.index, len(new_rows), allow_gaps=True)
    index = y.index.append(new_rows.index)
    y = replace(y, values=np.vstack([y.values, new_rows.values]), index=index)
    if x is not None:
        x = replace(x, values=np.vstack([x.values, new_covariates]), index=index)
    return y, x


def updated_run(
    old: Composition, posterior: xr.Dataset, sweeper: Sweeper, sampling: Sampling
) -> chains.SamplerRun:
    """Sample the longer model of the `sweeper`, starting from the `posterior` of the `old` one.

    `sampling` holds the settings of a whole fit, which is run if carrying the draws over would
    cost as much, or if it fails.
    """
    new = sweeper.composition
    old_draws = _OldDraws(old, new, posterior, new.start(sampling.rng("new entries")))
    carried_per_chain = min(math.ceil(_CARRIED_DRAWS / old_draws.chains), old_draws.per_chain)
    kept = np.linspace(0, old_draws.per_chain - 1, carried_per_chain).round().astype(int)
    sweeps = math.ceil(_SWEEPS_PER_GROWTH * (new.frame.rows / old.frame.rows - 1))
    if not _is_plain_normal(sweeper):
        sweeps += 1  # the first is conditional on the predictor at the new rows, which is a guess

    if sweeps * len(kept) < sampling.draws + sampling.tune:
        carried = _carry_over(old_draws, kept, sweeps, sweeper, sampling)
        monitored = chains.monitored_quantities(new, pool_chains(carried), old_draws.chains)
        convergence = measure_convergence(monitored, chains.tolerance(new))
        has_drifted = _has_drifted(
            sweeper, pool_chains(posterior.isel(draw=kept)), pool_chains(carried)
        )
        if not has_drifted and not convergence_failure(convergence_table(convergence)):
            return chains.SamplerRun(
                carried, replace(sampling, draws=len(kept), thin=sweeps), convergence
            )
    starts = [old_draws.last_state(chain_index) for chain_index in range(old_draws.chains)]
    return chains.run_chains(sweeper, sampling, starts)


class _OldDraws:
    """The draws of the `old` model, read as states of the `new` one.

    Entries that only the new model has, such as the shocks at the new rows, come from `filler`,
    which is any state of the new model.
    """

    def __init__(
        self, old: Composition, new: Composition, posterior: xr.Dataset, filler: State
    ) -> None:
        self.old = old
        self.new = new
        self.filler = filler
        self.variables = pool_chains(posterior)
        self.chains = posterior.sizes["chain"]
        self.per_chain = posterior.sizes["draw"]

    def state(self, chain_index: int, draw: int) -> State:
        """Return one draw as a state of the new model, matching its entries by their labels."""
        state = dict(self.filler)
        for name in self.filler.keys() & self.variables.keys():
            value = self.variables[name][chain_index * self.per_chain + draw]
            if name not in self.new.dims:
                state[name] = float(value)
                continue
            matches = [
                _matching_positions(self.old.coords[dim], self.new.coords[dim])
                for dim in self.new.dims[name]
            ]
            old_positions, new_positions = zip(*matches, strict=True)
            state[name] = np.array(self.filler[name])
            state[name][np.ix_(*new_positions)] = value[np.ix_(*old_positions)]
        return state

    def last_state(self, chain_index: int) -> State:
        """Return the last draw of a chain as a state of the new model."""
        return self.state(chain_index, self.per_chain - 1)


def _matching_positions(old: list[str] | range, new: list[str] | range) -> tuple[Array, Array]:
    """Locate the labels that two coordinates share, first in the `old` and then in the `new`."""
    if isinstance(old, range) or np.array_equal(old, new):
        return np.arange(len(old)), np.arange(len(old))
    old_positions = pd.Index(old).get_indexer(new)
    is_shared = old_positions >= 0
    return old_positions[is_shared], np.flatnonzero(is_shared)


def _is_plain_normal(sweeper: Sweeper) -> bool:
    """Tell whether the noise is normal, with a constant sd and without censored values."""
    composition = sweeper.composition
    return (
        composition.family.NAME == "normal"
        and not len(sweeper.censored)
        and not composition.scale.components
    )


def _carry_over(
    old_draws: _OldDraws, kept: Array, sweeps: int, sweeper: Sweeper, sampling: Sampling
) -> xr.Dataset:
    """Give each of the `kept` draws of every chain some `sweeps` under the new model."""
    new = sweeper.composition
    streams = sampling.rng("update").spawn(old_draws.chains)
    warm_up = _PLAIN_WARM_UP_SWEEPS if _is_plain_normal(sweeper) else _OTHER_WARM_UP_SWEEPS

    def carry_chain(chain_index: int) -> list[State]:
        rng = streams[chain_index]
        chain = sweeper.chain_at(old_draws.last_state(chain_index), starts_in_posterior=True)
        sweeper.learn_from(chain, old_draws.variables)
        for phase in tuning_phases(warm_up, starts_in_posterior=True):
            sweeper.sweep(chain, phase, rng)
        states = []
        for draw in kept:
            check_stopped()
            chain = sweeper.moved_to(chain, old_draws.state(chain_index, draw))
            for _ in range(sweeps):
                sweeper.sweep(chain, _LIGHT_SWEEP, rng)
            stored = {
                name: np.array(value, chains.stored_type(new, name, value))
                for name, value in sweeper.state_of(chain).items()
            }
            states.append(stored)
        return states

    by_chain = in_threads(carry_chain, range(old_draws.chains), sampling.cores)
    draws = {}
    for name in old_draws.filler:
        draws[name] = np.array([[state[name] for state in states] for states in by_chain])
    return chains.as_posterior(new, draws)


def _has_drifted(sweeper: Sweeper, before: Mapping[str, Array], after: Mapping[str, Array]) -> bool:
    """Test whether the sweeps shifted any parameter of the family or of the Kalman filters.

    Each gets a paired z-test on its unconstrained scale, with a Bonferroni correction. A shift that
    is negligible beside the posterior sd does not count.
    """
    priors = sweeper.composition.priors | sweeper.mean.priors | sweeper.scale.priors
    for name, prior in priors.items():
        old = prior.to_free(before[name])
        changes = prior.to_free(after[name]) - old
        critical_shift = critical_z(len(priors)) * changes.std() / math.sqrt(len(changes))
        if abs(changes.mean()) > max(critical_shift, _NEGLIGIBLE_DRIFT * old.std()):
            return True
    return False
