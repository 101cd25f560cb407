"""What one draw of a forecaster's model would have forecast from within its own history."""

from typing import NamedTuple

import numpy as np

from bayeswave.additive.chain import Chain
from bayeswave.additive.kernel import in_double_precision
from bayeswave.core.typing import Array, State
from bayeswave.forecasting.sweep import ForecastSweeper
from bayeswave.samplers.event_prior import OUTLIER
from bayeswave.samplers.gaussian_sweep import WHITENED
from bayeswave.samplers.hindcasts import simulate_from_origins
from bayeswave.samplers.state_space import ROOT
from bayeswave.terms.component import Variables

# So many paths tell a 90% interval well enough for an average over many rows.
_PATHS = 60


class Hindcasts(NamedTuple):
    """The `values` on their scale without any events, and `paths` over (origin, path, step)."""

    values: Array
    paths: Array


class OneStep(NamedTuple):
    """Over (draw, row), on the scale: the prediction given the rows before, and its sd.

    The prediction includes the `outliers`, which no past could foretell. At a gap it is the
    predictor, with its neighbours' sd.
    """

    mean: Array
    sd: Array
    outliers: Array


def _filtered(
    sweeper: ForecastSweeper, state: State, rng: np.random.Generator
) -> tuple[Chain, Array]:
    """A chain at this draw, whose room holds the filter of the values; and those values."""
    chain = sweeper.chain_at(state, is_settled=True)
    z = sweeper.completed(chain, rng)
    sweeper.mean.filter(chain.mean, z, sweeper.noise.plain_rows(chain), chain.mean_tuning)
    return chain, z


def one_step(sweeper: ForecastSweeper, variables: Variables, rng: np.random.Generator) -> OneStep:
    """Draws of one sweep differ only in the filter's state, so they share one prediction."""
    numbers = np.column_stack(
        [own for name, own in variables.items() if name in sweeper.mean.priors]
    )
    others = [
        own.reshape(len(own), -1) for name, own in variables.items() if name.endswith("_effect")
    ]
    is_new = np.r_[True, np.diff(np.hstack([numbers, *others]), axis=0).any(axis=1)]
    found = []
    for draw in np.flatnonzero(is_new):
        state = in_double_precision({name: own[draw] for name, own in variables.items()})
        chain, z = _filtered(sweeper, state, rng)
        room = chain.mean_tuning.room
        seen = sweeper.composition.seen
        sd = np.interp(np.arange(len(z)), seen, 1 / room.model.steps[seen, ROOT])
        mean = np.where(sweeper.observed, z - room.residuals[WHITENED] * sd, chain.mean.total)
        found.append((mean, sd, chain.mean.events.sizes[OUTLIER]))
    return OneStep(*np.swapaxes(np.array(found)[np.cumsum(is_new) - 1], 0, 1))


def hindcasts(
    sweeper: ForecastSweeper, state: State, origins: Array, steps: int, rng: np.random.Generator
) -> Hindcasts:
    """Paths from some rising `origins`. Their trend and memory know only the rows before."""
    chain, z = _filtered(sweeper, state, rng)
    room = chain.mean_tuning.room
    paths = rng.standard_normal((len(origins), _PATHS, steps))
    simulate_from_origins(room.model, room.residuals[0], origins, paths)
    assert sweeper.mean.events is not None
    values = z - sweeper.mean.events.total(chain.mean.events)
    known = (values - room.residuals[0])[origins[:, None] + np.arange(steps)]
    return Hindcasts(np.where(sweeper.observed, values, np.nan), paths + known[:, None])
