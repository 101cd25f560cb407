"""Running the chains of several series, and storing their draws.

Chains that have not converged run on with more thinning, so the number of stored draws is fixed.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayeswave.additive.chains import stored_type
from bayeswave.additive.panel.chain import PanelChain
from bayeswave.additive.panel.structure import Panel
from bayeswave.additive.panel.sweep import PanelSweeper
from bayeswave.additive.sweep import Sweeper
from bayeswave.core.floats import require_finite
from bayeswave.core.limits import check_memory
from bayeswave.core.progress import progress_bar
from bayeswave.core.sampling import Sampling
from bayeswave.core.typing import Array
from bayeswave.inference.diagnostics import (
    Convergence,
    convergence_failure,
    convergence_table,
    longer_sampling,
)
from bayeswave.terms.tuning import Phase, tuning_phases

# By default the stored draws of the series' own variables take at most this many bytes.
_DEFAULT_BYTES = 6e8
# That budget never leaves a chain with fewer draws than this.
_LEAST_DRAWS = 100
# The sampler needs about this many floats for each row of each series, beside its regressors.
_WORKING_FLOATS = 250
# In that estimate, each mean effect counts as this many regressors of every series.
_COLUMNS_PER_EFFECT = 3
# The chains run on if more than this share of the series fail their convergence checks.
_MOST_FAILING = 0.2
# They then make at most this many sweeps for each stored draw.
_MOST_THIN = 4
# The thinning is also limited, so that rows times series times sweeps stays within this number.
_MOST_WORK = 2e7
_MEMORY_REMEDY = "Fit the series in groups, as with bw.fit_many(estimator, table, by=..., pool=...)"


class PanelDraws(NamedTuple):
    """The series' `own` variables over (chain, draw, channel, ...), and the `common` ones."""

    own: xr.Dataset
    common: xr.Dataset


class PanelConvergence(NamedTuple):
    """The convergence diagnostics of each series' quantities, and of the common quantities."""

    by_series: list[Convergence]
    common: Convergence


class PanelRun(NamedTuple):
    """The stored draws, the settings with the thinning that was reached, and the diagnostics."""

    draws: PanelDraws
    sampling: Sampling
    convergence: PanelConvergence


def _bytes_per_draw(panel: Panel) -> int:
    """The storage for one draw of all series' own variables, estimated from the first series."""
    first = panel.compositions[0]
    one_series = 0
    for name, value in first.start(np.random.default_rng(0)).items():
        one_series += np.size(value) * np.dtype(stored_type(first, name, value)).itemsize
    return len(panel.compositions) * one_series


def affordable_draws(panel: Panel, default: int, chains: int) -> int:
    """The draws for each chain: the `default`, or fewer if those would take too much memory."""
    within_budget = int(_DEFAULT_BYTES / chains / _bytes_per_draw(panel))
    return min(default, max(within_budget, _LEAST_DRAWS))


def require_memory(rows: int, series: int, columns: int = 0, draw_bytes: float = 0) -> None:
    """Refuse a panel of so many rows and series if its sampler and draws would not fit in memory.

    `columns` counts one series' regressors, and `draw_bytes` is the size of all stored draws.
    """
    floats = rows * series * (_WORKING_FLOATS + columns) + draw_bytes / 8
    check_memory(floats, f"One model of {series:,} series of {rows:,} rows", _MEMORY_REMEDY)


def _column_count(panel: Panel) -> int:
    """The number of regressors that the sampler holds for one series."""
    own_columns = sum(
        len(coefficients.sd)
        for component in panel.compositions[0].components
        for coefficients in component.all_coefficients
    )
    return own_columns + _COLUMNS_PER_EFFECT * len(panel.effects.labels)


class _DrawStore:
    """Arrays that hold `stored` draws of each of some `chains`, and the loop that fills them.

    A real-valued variable stays NaN in any series that lacks it.
    """

    def __init__(self, sweeper: PanelSweeper, chains: Sequence[PanelChain], stored: int) -> None:
        self.sweeper = sweeper
        self.stored = stored
        example = chains[0]
        shape = len(chains), stored
        self.own: dict[str, Array] = {}
        for series_sweeper, own in zip(sweeper.sweepers, example.own, strict=True):
            for name, value in series_sweeper.state_of(own).items():
                if name not in self.own:
                    dtype = stored_type(series_sweeper.composition, name, value)
                    blank = 0 if dtype is np.int32 else np.nan
                    full_shape = (*shape, len(example.own), *np.shape(value))
                    self.own[name] = np.full(full_shape, blank, dtype)
        self.common = {
            name: np.empty(shape + np.shape(value), np.asarray(value).dtype)
            for name, value in sweeper.common_state(example).items()
        }

    def fill(
        self,
        chains: Sequence[PanelChain],
        streams: Sequence[np.random.Generator],
        first_draw: int,
        thin: int,
        advance: Callable[[int], Any],
    ) -> None:
        """Run each chain with `thin` sweeps for a draw, and store its draws from `first_draw` on.

        `advance` is told of every sweep, for the progress bar.
        """
        for number, (chain, rng) in enumerate(zip(chains, streams, strict=True)):
            for draw in range(first_draw, self.stored):
                for _ in range(thin):
                    self.sweeper.sweep(chain, Phase(), rng)
                    advance(1)
                self._store(chain, number, draw)

    def _store(self, chain: PanelChain, number: int, draw: int) -> None:
        """Store a chain's current state, as a draw of the chain with this number."""
        for series, own in enumerate(chain.own):
            require_finite(own.mean.total, f"The sampler's draws for series number {series + 1}")
            for name, value in self.sweeper.sweepers[series].state_of(own).items():
                self.own[name][number, draw, series] = value
        for name, value in self.sweeper.common_state(chain).items():
            self.common[name][number, draw] = value

    def halve(self) -> int:
        """Move every second draw to the front, and return how many that keeps of each chain."""
        kept = self.stored // 2
        for draws in (*self.own.values(), *self.common.values()):
            draws[:, :kept] = draws[:, 1::2]
        return kept

    def labelled(self) -> PanelDraws:
        """The draws with the names of their dimensions."""
        panel = self.sweeper.panel
        own_dims = panel.compositions[0].dims
        own = {
            name: (("chain", "draw", "channel", *own_dims.get(name, ())), draws)
            for name, draws in self.own.items()
        }
        common = {
            name: (("chain", "draw", *panel.dims[name]), draws)
            for name, draws in self.common.items()
        }
        return PanelDraws(xr.Dataset(own), xr.Dataset(common))


def run_chains(
    panel: Panel,
    sweeper_class: type[Sweeper],
    sampling: Sampling,
    stored: int,
    diagnose: Callable[[PanelDraws], PanelConvergence],
) -> PanelRun:
    """Warm the chains up and store `stored` draws of each, running longer if they fail to converge.

    `sweeper_class` samples one series. `diagnose` measures the convergence of the quantities that
    matter to the caller.
    """
    count = len(panel.compositions)
    draw_bytes = _bytes_per_draw(panel) * sampling.chains * stored
    require_memory(panel.rows, count, _column_count(panel), draw_bytes)
    sweeper = PanelSweeper(panel, sweeper_class, sampling.cores)
    streams = sampling.rng("chains").spawn(sampling.chains)

    sweeps = sampling.chains * (sampling.tune + stored)
    with progress_bar(sweeps, "Sampling", sampling.progress) as bar:
        chains = [sweeper.start(rng) for rng in streams]
        for chain, rng in zip(chains, streams, strict=True):
            for phase in tuning_phases(sampling.tune, starts_in_posterior=False):
                sweeper.sweep(chain, phase, rng)
                bar.update(1)
        store = _DrawStore(sweeper, chains, stored)
        store.fill(chains, streams, 0, sampling.thin, bar.update)

    unthinned_work = panel.rows * count * sampling.chains * stored
    most_thin = int(np.clip(_MOST_WORK / unthinned_work, 1, _MOST_THIN))
    while True:
        convergence = diagnose(store.labelled())
        longer_run = _longer_run(sampling, convergence, most_thin)
        if longer_run is None:
            return PanelRun(store.labelled(), sampling, convergence)
        # If the thinning only doubles, every second draw so far is reused. Otherwise none is.
        kept = store.halve() if longer_run.thin == 2 * sampling.thin else 0
        sampling = longer_run
        sweeps = sampling.chains * (stored - kept) * sampling.thin
        with progress_bar(sweeps, "Sampling further", sampling.progress) as bar:
            store.fill(chains, streams, kept, sampling.thin, bar.update)


def _longer_run(
    sampling: Sampling, convergence: PanelConvergence, most_thin: int
) -> Sampling | None:
    """The settings under which the chains run on, or None if they should stop.

    They run on, within `most_thin`, if the common quantities fail their checks or too many series
    do. The common table, or else the first failing series', decides how much the thinning grows.
    """
    common = convergence_table(convergence.common)
    if convergence_failure(common):
        return longer_sampling(sampling, common, most_thin)
    failing = [
        table
        for table in map(convergence_table, convergence.by_series)
        if convergence_failure(table)
    ]
    if len(failing) > _MOST_FAILING * len(convergence.by_series):
        return longer_sampling(sampling, failing[0], most_thin)
    return None
