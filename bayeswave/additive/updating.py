"""Carrying a fit's draws over to the same model with more rows.

A few more rows hardly change the posterior of what the chains were slow to learn, such as scales
and past events. So evenly spaced old draws are each moved by a few sweeps, which draw the terms
afresh. If the draws are seen to drift, the new rows did matter, and whole chains are run instead.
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
from bayeswave.additive.kernel import pooled
from bayeswave.additive.sweep import Sweeper
from bayeswave.core.sampling import Sampling
from bayeswave.core.threads import check_stopped, in_threads
from bayeswave.core.typing import Array, SeriesLike, State
from bayeswave.inference.checks import chance_limit
from bayeswave.inference.diagnostics import fault_in, measure, tabulate
from bayeswave.terms.tuning import Phase, tuning_phases
from bayeswave.time.align import rows_after
from bayeswave.time.series import Series

# So many draws are carried over. With fewer, their effective number is often estimated below 100.
_DRAWS = 360
# Each draw gets one sweep for every 2% of new rows.
_SWEEPS_PER_SHARE = 50
# The sweeps that tune the proposals. Those of the filter's scales come from the old draws.
_TUNING = 4
# A drift of less than this share of a posterior sd changes no answer that shows.
_NEGLIGIBLE_DRIFT = 0.1
# The carried draws of the scales need not mix, but only show whether they drift.
_LIGHT = Phase(most_passes=1, steps_each=0.5)
#: Why a fit whose model was edited cannot be updated.
EDIT_DOES_NOT_REACH = (
    "This fit's model was edited, and the edit does not reach the new rows. Build the model on all "
    "the rows, edit it again, and give it to fit."
)


def with_new_rows(
    y: Series, x: Series | None, y_new: SeriesLike, x_new: SeriesLike | None
) -> tuple[Series, Series | None]:
    """A fit's series and covariates, followed by new rows."""
    new = rows_after(y_new, "y_new", y)
    future = future_covariates(x_new, x, y.index, len(new), allow_gaps=True)
    index = y.index.append(new.index)
    return (
        replace(y, values=np.vstack([y.values, new.values]), index=index),
        x and replace(x, values=np.vstack([x.values, future]), index=index),
    )


def _carried(old: Composition, new: Composition, draw: State, fresh: State) -> State:
    """A draw as a state of the new model. Entries that it lacks are taken from `fresh`."""
    state = dict(fresh)
    for name in fresh.keys() & draw.keys():
        if name not in new.dims:
            state[name] = float(draw[name])
            continue
        pairs = [_matching(old.coords[dim], new.coords[dim]) for dim in new.dims[name]]
        sources, targets = (np.ix_(*own) for own in zip(*pairs, strict=True))
        state[name] = np.array(fresh[name])
        state[name][targets] = draw[name][sources]
    return state


def _matching(old: list[str] | range, new: list[str] | range) -> tuple[Array, Array]:
    """The places, among the old labels and among the new, of those that both have."""
    if isinstance(old, range) or np.array_equal(old, new):
        return np.arange(len(old)), np.arange(len(old))
    places = pd.Index(old).get_indexer(new)
    return places[places >= 0], np.flatnonzero(places >= 0)


def _has_drifted(sweeper: Sweeper, before: Mapping[str, Array], after: Mapping[str, Array]) -> bool:
    """Whether the sweeps moved any single number one way, by more than chance would."""
    priors = sweeper.composition.priors | sweeper.mean.priors | sweeper.scale.priors
    for name, prior in priors.items():
        old = prior.to_free(before[name])
        steps = prior.to_free(after[name]) - old
        by_chance = chance_limit(len(priors)) * steps.std() / math.sqrt(len(steps))
        if abs(steps.mean()) > max(by_chance, _NEGLIGIBLE_DRIFT * old.std()):
            return True
    return False


def continued(
    old: Composition, posterior: xr.Dataset, sweeper: Sweeper, sampling: Sampling
) -> chains.Run:
    """The new model's draws. `sampling` is that of a whole fit."""
    new, (count, length) = sweeper.composition, (posterior.sizes[d] for d in ("chain", "draw"))
    variables, streams = pooled(posterior), sampling.rng("update").spawn(count)
    fresh = new.start(sampling.rng("new entries"))

    def state_at(chain: int, draw: int) -> State:
        one = {name: draws[chain * length + draw] for name, draws in variables.items()}
        return _carried(old, new, one, fresh)

    kept = np.linspace(0, length - 1, min(-(-_DRAWS // count), length)).round().astype(int)
    sweeps = math.ceil(_SWEEPS_PER_SHARE * (new.frame.rows / old.frame.rows - 1))
    # Any other model's first sweep rests on the predictor at the new rows, which is a guess.
    is_plain = (
        new.family.NAME == "normal" and not len(sweeper.censored) and not new.scale.components
    )
    sweeps += not is_plain

    def move(number: int) -> list[State]:
        rng, states = streams[number], []
        chain = sweeper.chain_at(state_at(number, length - 1), is_settled=True)
        sweeper.learn_from(chain, variables)
        for phase in tuning_phases(_TUNING if is_plain else 4 * _TUNING, is_settled=True):
            sweeper.sweep(chain, phase, rng)
        for draw in kept:
            check_stopped()
            chain = sweeper.moved_to(chain, state_at(number, draw))
            for _ in range(sweeps):
                sweeper.sweep(chain, _LIGHT, rng)
            state = sweeper.state_of(chain)
            states.append({k: np.array(v, chains.stored_type(new, k, v)) for k, v in state.items()})
        return states

    if sweeps * len(kept) < sampling.draws + sampling.tune:
        found = in_threads(move, range(count), sampling.cores)
        draws = {name: np.array([[s[name] for s in own] for own in found]) for name in fresh}
        moved = chains.labelled(new, draws)
        convergence = measure(
            chains.identified_in(new, pooled(moved), count), chains.tolerance(new)
        )
        drifted = _has_drifted(sweeper, pooled(posterior.isel(draw=kept)), pooled(moved))
        if not drifted and not fault_in(tabulate(convergence)):
            return chains.Run(moved, replace(sampling, draws=len(kept), thin=sweeps), convergence)
    starts = [state_at(chain, length - 1) for chain in range(count)]
    return chains.run_chains(sweeper, sampling, starts)
