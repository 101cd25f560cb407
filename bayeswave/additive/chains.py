"""Tuning and running the chains of an additive model, and keeping their draws."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayeswave.additive.composition import Composition
from bayeswave.additive.sweep import Chain, Sweeper
from bayeswave.core.floats import require_finite
from bayeswave.core.progress import progress_bar
from bayeswave.core.sampling import Sampling
from bayeswave.core.threads import check_stopped, in_threads
from bayeswave.core.typing import Array, State
from bayeswave.inference.diagnostics import Convergence, fault_in, longer, measure, tabulate
from bayeswave.terms.sampler import Phase

#: Beyond so many rows, a thousand draws of the components would not fit in 2 GB.
LONGEST_ORDINARY = 10_000
# Such a series keeps few draws, but each chain makes so many sweeps, and all of them are judged.
_LONG_SWEEPS = 500
# Failing chains go on for at most so many times as long, and for at most so many rows times sweeps,
# which take about half a minute.
_MOST_THIN, _MOST_WORK = 4, 1.2e7
# Convergence is judged on each component at so many evenly spaced rows.
_WATCHED_ROWS = 20
# Without noise the components are so sure that chains can differ by many posterior sds, yet by
# nothing that shows. This share of the series' sd is less than a pixel of its plot.
_NEGLIGIBLE = 0.002
# The sweeps of tuning before events move, and in which a chain climbs to the posterior.
_WITHOUT_EVENTS, _CLIMBING = 6, 16
# The sweeps after that at which the largest step sets the size of events.
_SEARCHING = (0, 3, 6, 10, 15, 25)


class Run(NamedTuple):
    """The draws of the sampler's variables, how they were made, and whether they converged."""

    posterior: xr.Dataset
    sampling: Sampling
    convergence: Convergence


def tuning_phases(sweeps: int, is_settled: bool) -> Iterator[Phase]:
    """Each sweep of tuning. A chain that `is_settled` has already found the posterior."""
    quiet = 0 if is_settled else min(_WITHOUT_EVENTS, sweeps // 4)
    climbing = min(3 if is_settled else _CLIMBING, sweeps // 3)
    for sweep in range(sweeps):
        yield Phase(
            rate=0.6 / math.sqrt(1 + sweep / 8),
            averaging=0.7 if sweep < climbing else max(1 / (sweep - climbing + 4), 0.02),
            climbing=sweep < climbing,
            most_passes=1 if sweep < climbing else 3,
            events=sweep >= quiet,
            noise=sweep > quiet or not quiet,
            searching=sweep - quiet in _SEARCHING and sweep < sweeps / 2,
        )


def tolerance(composition: Composition) -> float:
    """The posterior sd below which chains may disagree about a component."""
    return _NEGLIGIBLE * composition.spread


def watched_rows(rows: int) -> Array:
    """The rows at which convergence is judged."""
    return np.unique(np.linspace(0, rows - 1, _WATCHED_ROWS).astype(int))


def identified_in(
    composition: Composition, variables: Mapping[str, Array], chains: int
) -> dict[str, Array]:
    """`Composition.identified` over (chain, draw, ...), from the pooled draws of so many chains."""
    rows = watched_rows(composition.frame.rows)
    values = {c.name: c.values(variables, c.frame)[:, rows] for c in composition.components}
    found = composition.identified(variables, values)
    return {name: own.reshape(chains, -1, own.shape[-1]) for name, own in found.items()}


def tuned_chains(
    sweeper: Sweeper,
    sampling: Sampling,
    streams: list[np.random.Generator],
    starts: list[State] | None,
    advance: Callable[[int], Any],
) -> list[Chain]:
    """Chains at the end of their tuning, from random states or from those of an earlier fit."""

    def tune(number: int) -> Chain:
        rng, is_settled = streams[number], starts is not None
        state = sweeper.composition.start(rng) if starts is None else starts[number]
        chain = sweeper.chain_at(state, is_settled)
        for phase in tuning_phases(sampling.tune, is_settled):
            check_stopped()
            sweeper.sweep(chain, phase, rng)
            advance(1)
        return chain

    return in_threads(tune, range(sampling.chains), sampling.cores)


def stored_type(composition: Composition, name: str, value: Any) -> Any:
    """Single precision halves a variable over the rows, where it can hold values of this size."""
    if np.asarray(value).dtype.kind in "iu":
        return np.int32
    over_rows = any(dim.endswith(("_row", "_step")) for dim in composition.dims.get(name, ()))
    return np.float32 if over_rows and 1e-12 < composition.spread < 1e12 else np.float64


def labelled(composition: Composition, draws: Mapping[str, Array]) -> xr.Dataset:
    """Draws of the sampler's variables over (chain, draw, ...), with their dimensions."""
    dims = composition.dims
    return xr.Dataset({k: (("chain", "draw", *dims.get(k, ())), v) for k, v in draws.items()})


def _draw(
    sweeper: Sweeper,
    chains: list[Chain],
    sampling: Sampling,
    streams: list[np.random.Generator],
    advance: Callable[[int], Any],
) -> Run:
    composition, is_long = sweeper.composition, len(sweeper.y) > LONGEST_ORDINARY
    draws = {
        name: np.empty(sampling.shape + np.shape(value), stored_type(composition, name, value))
        for name, value in chains[0].state.items()
    }
    rows, numbers = (
        watched_rows(len(sweeper.y)),
        [name for name in draws if name not in composition.dims],
    )

    def run(number: int) -> list[tuple[Array, list[float]]]:
        chain, watched = chains[number], []
        for sweep in range(sampling.draws * sampling.thin):
            check_stopped()
            sweeper.sweep(chain, Phase(), streams[number])
            is_kept = (sweep + 1) % sampling.thin == 0
            if is_kept:
                for name, kept in draws.items():
                    kept[number, sweep // sampling.thin] = chain.state[name]
            if is_kept or is_long:
                values = np.vstack([chain.mean[:, rows], chain.scale[:, rows]])
                watched.append((values, [chain.state[name] for name in numbers]))
            advance(1)
        return watched

    found = in_threads(run, range(sampling.chains), sampling.cores)
    for name, values in draws.items():
        require_finite(values, f"The sampler's draws of {name}")
    components, scalars = (
        np.moveaxis(np.array([[sweep[part] for sweep in own] for own in found]), 2, 0)
        for part in (0, 1)
    )
    quantities = composition.identified(
        dict(zip(numbers, scalars, strict=True)),
        dict(zip((own.name for own in composition.components), components, strict=True)),
    )
    return Run(labelled(composition, draws), sampling, measure(quantities, tolerance(composition)))


def run_chains(sweeper: Sweeper, sampling: Sampling, starts: list[State] | None = None) -> Run:
    """Tune and draw. While the chains fail their checks, they go on with more sweeps for a draw."""
    rows, streams = len(sweeper.y), sampling.rng("chains").spawn(sampling.chains)
    if rows > LONGEST_ORDINARY and starts is None:
        sampling = replace(sampling, thin=-(-_LONG_SWEEPS // sampling.draws))
    total = sampling.chains * sampling.tune + sampling.total * sampling.thin
    with progress_bar(total, "Sampling", sampling.progress) as bar:
        chains = tuned_chains(sweeper, sampling, streams, starts, bar.update)
        run = _draw(sweeper, chains, sampling, streams, bar.update)
    most_thin = int(np.clip(_MOST_WORK / (rows * sampling.total), 1, _MOST_THIN))
    while fault_in(table := tabulate(run.convergence)) and (
        again := longer(run.sampling, table, most_thin)
    ):
        del run  # its draws make room for the new ones
        with progress_bar(again.total * again.thin, "Sampling further", again.progress) as bar:
            run = _draw(sweeper, chains, again, streams, bar.update)
    return run
