"""Running the chains of an additive model: warm-up, storing draws, and checking convergence.

Convergence is measured on quantities that the data identify, such as each component at a few rows,
rather than on the sampler's own variables. Chains that fail are run for longer.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayeswave.additive.chain import AdditiveChain
from bayeswave.additive.composition import Composition
from bayeswave.additive.sweep import Sweeper
from bayeswave.core.floats import require_finite
from bayeswave.core.progress import progress_bar
from bayeswave.core.sampling import Sampling
from bayeswave.core.threads import check_stopped, in_threads
from bayeswave.core.typing import Array, State
from bayeswave.inference.diagnostics import (
    Convergence,
    convergence_failure,
    convergence_table,
    longer_sampling,
    measure_convergence,
)
from bayeswave.terms.tuning import Phase, tuning_phases

#: A series with more rows than this is long: a thousand draws of its components would exceed 2 GB.
LONG_SERIES_ROWS = 10_000
# A long series keeps few draws, but each chain still makes at least this many sweeps after warm-up.
_LONG_SERIES_SWEEPS = 500
# Chains that have not converged are run again with at most this many sweeps for each draw.
_MAX_THIN = 8
# The limit on rows times sweeps in such a further run. This much takes a minute or two.
_MAX_ROW_SWEEPS = 2e7
# Each component's convergence is monitored at this many evenly spaced rows.
_MONITORED_ROWS = 20
# With almost no noise, chains can differ by many posterior sds and yet by nothing visible. This
# share of the series' sd is less than a pixel of its plot.
_NEGLIGIBLE_SHARE = 0.002
# Between these spreads of the series, single precision is in no danger of underflow or overflow.
_SINGLE_PRECISION_SPREADS = (1e-12, 1e12)


class SamplerRun(NamedTuple):
    """The draws of the sampler's variables, the settings that made them, and their convergence."""

    posterior: xr.Dataset
    sampling: Sampling
    convergence: Convergence


def tolerance(composition: Composition) -> float:
    """Return the posterior sd below which chains may disagree about a component."""
    return _NEGLIGIBLE_SHARE * composition.spread


def monitored_rows(rows: int) -> Array:
    """Return the indices of the rows at which convergence is monitored."""
    return np.unique(np.linspace(0, rows - 1, _MONITORED_ROWS).astype(int))


def monitored_quantities(
    composition: Composition, variables: Mapping[str, Array], chains: int
) -> dict[str, Array]:
    """Compute `Composition.monitored_quantities` at the monitored rows, over (chain, draw, ...).

    `variables` holds the draws of the `chains`, end to end, over (draw, ...).
    """
    rows = monitored_rows(composition.frame.rows)
    values = {
        component.name: component.values(variables, component.frame)[:, rows]
        for component in composition.components
    }
    quantities = composition.monitored_quantities(variables, values)
    return {name: draws.reshape(chains, -1, draws.shape[-1]) for name, draws in quantities.items()}


def stored_type(composition: Composition, name: str, value: Any) -> Any:
    """Choose the dtype in which a variable's draws are kept.

    Variables with an entry for each row take most of the memory, so they get single precision.
    """
    if np.asarray(value).dtype.kind in "iu":
        return np.int32
    is_over_rows = any(dim.endswith(("_row", "_step")) for dim in composition.dims.get(name, ()))
    smallest, largest = _SINGLE_PRECISION_SPREADS
    return np.float32 if is_over_rows and smallest < composition.spread < largest else np.float64


def as_posterior(composition: Composition, draws: Mapping[str, Array]) -> xr.Dataset:
    """Name the dimensions of the sampler's variables, which are over (chain, draw, ...)."""
    return xr.Dataset(
        {
            name: (("chain", "draw", *composition.dims.get(name, ())), values)
            for name, values in draws.items()
        }
    )


class DrawRecord:
    """Storage for the draws of all chains, and for the traces on which convergence is measured.

    The traces hold the scalar variables, and each component at a few rows. They usually have one
    entry for each draw. A long series keeps too few draws for that, so every sweep is traced.

    Attributes
    ----------
    draws
        Each of the sampler's variables, over (chain, draw, ...).
    traced_per_draw
        The number of entries in a trace for each draw.
    """

    def __init__(self, sweeper: Sweeper, chain: AdditiveChain, sampling: Sampling) -> None:
        self.sweeper = sweeper
        self.composition = sweeper.composition
        self.draws = {}
        for name, value in sweeper.state_of(chain).items():
            dtype = stored_type(self.composition, name, value)
            self.draws[name] = np.empty(sampling.shape + np.shape(value), dtype)

        self.traced_per_draw = sampling.thin if len(sweeper.y) > LONG_SERIES_ROWS else 1
        self._traced_rows = monitored_rows(len(sweeper.y))
        self._scalar_names = [name for name in self.draws if name not in self.composition.dims]
        shape = sampling.chains, sampling.draws * self.traced_per_draw
        self._scalar_trace = np.empty((*shape, len(self._scalar_names)))
        self._component_trace = np.empty(
            (*shape, len(self.composition.components), len(self._traced_rows))
        )

    def fill(
        self,
        chain: AdditiveChain,
        chain_index: int,
        first: int,
        thin: int,
        rng: np.random.Generator,
        advance: Callable[[int], Any],
    ) -> None:
        """Run one chain with `thin` sweeps for each draw, and record it from entry `first` on.

        `advance` moves the progress bar by a number of sweeps.
        """
        for entry in range(first, self._component_trace.shape[1]):
            for _ in range(thin // self.traced_per_draw):
                check_stopped()
                self.sweeper.sweep(chain, Phase(), rng)
                advance(1)
            self._store(chain, chain_index, entry)

    def _store(self, chain: AdditiveChain, chain_index: int, entry: int) -> None:
        """Write the chain's state into an entry of the traces, and into any draw that is due."""
        state = self.sweeper.state_of(chain)
        mean_values = self.sweeper.mean.values(chain.mean, self._traced_rows)
        scale_values = self.sweeper.scale.values(chain.scale, self._traced_rows)
        self._component_trace[chain_index, entry, : len(mean_values)] = mean_values
        self._component_trace[chain_index, entry, len(mean_values) :] = scale_values
        self._scalar_trace[chain_index, entry] = [state[name] for name in self._scalar_names]
        if (entry + 1) % self.traced_per_draw == 0:
            for name, draws in self.draws.items():
                draws[chain_index, entry // self.traced_per_draw] = state[name]

    def halve(self) -> int:
        """Move every second entry to the front half, and return the first entry that is free."""
        for array in (*self.draws.values(), self._scalar_trace, self._component_trace):
            array[:, : array.shape[1] // 2] = array[:, 1::2]
        return self._component_trace.shape[1] // 2

    def _monitored_quantities(self) -> dict[str, Array]:
        """Return the quantities on which convergence is measured, over (chain, entry, ...)."""
        component_names = [component.name for component in self.composition.components]
        scalars = zip(self._scalar_names, np.moveaxis(self._scalar_trace, 2, 0), strict=True)
        components = zip(component_names, np.moveaxis(self._component_trace, 2, 0), strict=True)
        return self.composition.monitored_quantities(dict(scalars), dict(components))

    def _tolerance(self) -> float:
        return tolerance(self.composition)

    def as_run(self, sampling: Sampling) -> SamplerRun:
        """Check that the draws are finite, measure their convergence, and label them."""
        for name, values in self.draws.items():
            require_finite(values, f"The sampler's draws of {name}")
        convergence = measure_convergence(self._monitored_quantities(), self._tolerance())
        return SamplerRun(as_posterior(self.composition, self.draws), sampling, convergence)


def _warm_up(
    sweeper: Sweeper,
    sampling: Sampling,
    streams: list[np.random.Generator],
    starts: list[State] | None,
    advance: Callable[[int], Any],
) -> list[AdditiveChain]:
    """Start each chain, at random unless there are `starts`, and run its warm-up."""
    is_warm_start = starts is not None

    def warm_up_chain(chain_index: int) -> AdditiveChain:
        rng = streams[chain_index]
        state = sweeper.composition.start(rng) if starts is None else starts[chain_index]
        chain = sweeper.chain_at(state, is_warm_start)
        for phase in tuning_phases(sampling.tune, is_warm_start):
            check_stopped()
            sweeper.sweep(chain, phase, rng)
            advance(1)
        return chain

    return in_threads(warm_up_chain, range(sampling.chains), sampling.cores)


def _fill_record(
    record: DrawRecord,
    first: int,
    chains: list[AdditiveChain],
    sampling: Sampling,
    streams: list[np.random.Generator],
    advance: Callable[[int], Any],
) -> SamplerRun:
    """Run all chains in threads until the record is full, keeping its entries before `first`."""

    def fill(index: int) -> None:
        record.fill(chains[index], index, first, sampling.thin, streams[index], advance)

    in_threads(fill, range(sampling.chains), sampling.cores)
    return record.as_run(sampling)


def _further_sampling(run: SamplerRun, max_thin: int) -> Sampling | None:
    """Return the settings of a longer run, or None if the chains converged or may not go on."""
    diagnostics = convergence_table(run.convergence)
    return (
        longer_sampling(run.sampling, diagnostics, max_thin)
        if convergence_failure(diagnostics)
        else None
    )


def run_chains(
    sweeper: Sweeper,
    sampling: Sampling,
    starts: list[State] | None = None,
    kind: type[DrawRecord] = DrawRecord,
) -> SamplerRun:
    """Warm up the chains and draw from them. Until they converge, go on with more thinning.

    `starts` holds a state for each chain that is already near the posterior, such as a draw of an
    earlier fit. `kind` is the class that stores the draws.

    Chains that nearly converged go on at twice the thinning, and keep every second draw. Others
    may not have reached the posterior, so all their draws are replaced.
    """
    rows = len(sweeper.y)
    streams = sampling.rng("chains").spawn(sampling.chains)
    if rows > LONG_SERIES_ROWS and starts is None:
        sampling = replace(sampling, thin=math.ceil(_LONG_SERIES_SWEEPS / sampling.draws))

    sweeps = sampling.chains * sampling.tune + sampling.total * sampling.thin
    with progress_bar(sweeps, "Sampling", sampling.progress) as bar:
        chains = _warm_up(sweeper, sampling, streams, starts, bar.update)
        record = kind(sweeper, chains[0], sampling)
        run = _fill_record(record, 0, chains, sampling, streams, bar.update)

    if record.traced_per_draw > 1:
        max_thin = 1  # a record that traces every sweep has no space for more of them
    else:
        max_thin = int(np.clip(_MAX_ROW_SWEEPS / (rows * sampling.total), 1, _MAX_THIN))
    while further := _further_sampling(run, max_thin):
        first = record.halve() if further.thin == 2 * run.sampling.thin else 0
        sweeps = further.chains * (further.draws - first) * further.thin
        with progress_bar(sweeps, "Sampling further", further.progress) as bar:
            run = _fill_record(record, first, chains, further, streams, bar.update)
    return run
