"""Tuning and running the chains of an additive model, and keeping their draws."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayeswave.additive.chain import Chain
from bayeswave.additive.composition import Composition
from bayeswave.additive.sweep import Sweeper
from bayeswave.core.floats import require_finite
from bayeswave.core.progress import progress_bar
from bayeswave.core.sampling import Sampling
from bayeswave.core.threads import check_stopped, in_threads
from bayeswave.core.typing import Array, State
from bayeswave.inference.diagnostics import Convergence, fault_in, longer, measure, tabulate
from bayeswave.terms.tuning import Phase, tuning_phases

#: Beyond so many rows, a thousand draws of the components would not fit in 2 GB.
LONGEST_ORDINARY = 10_000
# Such a series keeps few draws, but each chain makes so many sweeps, and all of them are judged.
_LONG_SWEEPS = 500
# Failing chains go on for at most so many times as long, and for at most so many rows times sweeps,
# which take a minute or two.
_MOST_THIN, _MOST_WORK = 8, 2e7
# Convergence is judged on each component at so many evenly spaced rows.
_WATCHED_ROWS = 20
# Without noise the components are so sure that chains can differ by many posterior sds, yet by
# nothing that shows. This share of the series' sd is less than a pixel of its plot.
_NEGLIGIBLE = 0.002


class Run(NamedTuple):
    """The draws of the sampler's variables, how they were made, and whether they converged."""

    posterior: xr.Dataset
    sampling: Sampling
    convergence: Convergence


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


class Record:
    """Room for the chains' draws, and for the components at the rows that are watched."""

    def __init__(self, sweeper: Sweeper, chain: Chain, sampling: Sampling) -> None:
        self.sweeper, self.composition = sweeper, sweeper.composition
        self.rows = watched_rows(len(sweeper.y))
        self.draws = {
            name: np.empty(sampling.shape + np.shape(own), stored_type(self.composition, name, own))
            for name, own in sweeper.state_of(chain).items()
        }
        self.numbers = [name for name in self.draws if name not in self.composition.dims]
        #: How many sweeps are watched for each draw. A long series has all of them judged.
        self.watched_a_draw = sampling.thin if len(sweeper.y) > LONGEST_ORDINARY else 1
        shape = sampling.chains, sampling.draws * self.watched_a_draw
        self.watched_numbers = np.empty((*shape, len(self.numbers)))
        self.watched_values = np.empty((*shape, len(self.composition.components), len(self.rows)))

    def fill(
        self,
        chain: Chain,
        number: int,
        first: int,
        thin: int,
        rng: np.random.Generator,
        advance: Callable[[int], Any],
    ) -> None:
        """Run the chain of this number with `thin` sweeps for a draw, from the place `first` on."""
        for place in range(first, self.watched_values.shape[1]):
            for _ in range(thin // self.watched_a_draw):
                check_stopped()
                self.sweeper.sweep(chain, Phase(), rng)
                advance(1)
            self._note(chain, number, place)

    def _note(self, chain: Chain, number: int, place: int) -> None:
        """Write down where the chain of this number is, at a place among its watched sweeps."""
        sweeper, state = self.sweeper, self.sweeper.state_of(chain)
        values = sweeper.mean.values(chain.mean, self.rows)
        self.watched_values[number, place, : len(values)] = values
        self.watched_values[number, place, len(values) :] = sweeper.scale.values(
            chain.scale, self.rows
        )
        self.watched_numbers[number, place] = [state[name] for name in self.numbers]
        if (place + 1) % self.watched_a_draw == 0:
            for name, draws in self.draws.items():
                draws[number, place // self.watched_a_draw] = state[name]

    def halve(self) -> int:
        """Keep every second entry, at the front. Returns how many watched sweeps that leaves."""
        for own in (*self.draws.values(), self.watched_numbers, self.watched_values):
            own[:, : own.shape[1] // 2] = own[:, 1::2]
        return self.watched_values.shape[1] // 2

    def _identified(self) -> dict[str, Array]:
        """The quantities that convergence is judged on, over (chain, watched sweep, ...)."""
        names = [component.name for component in self.composition.components]
        return self.composition.identified(
            dict(zip(self.numbers, np.moveaxis(self.watched_numbers, 2, 0), strict=True)),
            dict(zip(names, np.moveaxis(self.watched_values, 2, 0), strict=True)),
        )

    def _tolerance(self) -> float:
        return tolerance(self.composition)

    def run(self, sampling: Sampling) -> Run:
        """The draws, and their convergence."""
        for name, values in self.draws.items():
            require_finite(values, f"The sampler's draws of {name}")
        convergence = measure(self._identified(), self._tolerance())
        return Run(labelled(self.composition, self.draws), sampling, convergence)


def _draw(
    record: Record,
    first: int,
    chains: list[Chain],
    sampling: Sampling,
    streams: list[np.random.Generator],
    advance: Callable[[int], Any],
) -> Run:
    """Fill the record, from the place `first` on."""

    def run(number: int) -> None:
        record.fill(chains[number], number, first, sampling.thin, streams[number], advance)

    in_threads(run, range(sampling.chains), sampling.cores)
    return record.run(sampling)


def run_chains(
    sweeper: Sweeper,
    sampling: Sampling,
    starts: list[State] | None = None,
    kind: type[Record] = Record,
) -> Run:
    """Tune and draw. While the chains fail their checks, they go on with more sweeps for a draw.

    Chains that nearly pass keep every second draw. Others may not have settled, and keep none.
    """
    rows, streams = len(sweeper.y), sampling.rng("chains").spawn(sampling.chains)
    if rows > LONGEST_ORDINARY and starts is None:
        sampling = replace(sampling, thin=-(-_LONG_SWEEPS // sampling.draws))
    total = sampling.chains * sampling.tune + sampling.total * sampling.thin
    with progress_bar(total, "Sampling", sampling.progress) as bar:
        chains = tuned_chains(sweeper, sampling, streams, starts, bar.update)
        record = kind(sweeper, chains[0], sampling)
        run = _draw(record, 0, chains, sampling, streams, bar.update)
    most_thin = int(np.clip(_MOST_WORK / (rows * sampling.total), 1, _MOST_THIN))
    while fault_in(table := tabulate(run.convergence)) and (
        again := longer(run.sampling, table, most_thin if record.watched_a_draw == 1 else 1)
    ):
        first = record.halve() if again.thin == 2 * run.sampling.thin else 0
        total = again.chains * (again.draws - first) * again.thin
        with progress_bar(total, "Sampling further", again.progress) as bar:
            run = _draw(record, first, chains, again, streams, bar.update)
    return run
