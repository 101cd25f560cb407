"""Running the chains of several series, and keeping their draws."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayeswave.additive.chains import stored_type
from bayeswave.additive.panel.chain import PanelChain
from bayeswave.additive.panel.structure import Panel
from bayeswave.additive.panel.sweep import PanelSweeper
from bayeswave.core.floats import require_finite
from bayeswave.core.limits import check_memory
from bayeswave.core.progress import progress_bar
from bayeswave.core.sampling import Sampling
from bayeswave.core.typing import Array
from bayeswave.inference.diagnostics import Convergence, fault_in, longer, tabulate
from bayeswave.terms.tuning import Phase, tuning_phases

# The draws get so many bytes by default, and a chain keeps at least so many.
_USUAL_BYTES, _LEAST_DRAWS = 6e8, 100
# The sampler works on about so many numbers for each row of each series, beside its columns.
_WORKING_FLOATS = 250
# Chains go on if what is common fails its checks, or over this share of the series do. They go on
# for at most so many times as long, and for at most so many cells times sweeps.
_MOST_FAILING, _MOST_THIN, _MOST_WORK = 0.2, 4, 2e7
_SPLIT = "Fit the series in groups, as with bw.fit_many(estimator, table, by=..., pool=...)"


class PanelDraws(NamedTuple):
    """The series' `own` variables over (chain, draw, channel, ...), and the `common` ones."""

    own: xr.Dataset
    common: xr.Dataset


class Judgement(NamedTuple):
    """The convergence of each series' quantities, and of those that they have in common."""

    each: list[Convergence]
    common: Convergence


def _bytes_of_a_draw(panel: Panel) -> int:
    first = panel.compositions[0]
    state = first.start(np.random.default_rng(0)).items()
    sizes = (np.size(own) * np.dtype(stored_type(first, k, own)).itemsize for k, own in state)
    return len(panel.compositions) * sum(sizes)


def affordable_draws(panel: Panel, usual: int, chains: int) -> int:
    """The `usual` draws of a chain, or as many fewer as the memory of a large panel calls for."""
    return min(usual, max(int(_USUAL_BYTES / chains / _bytes_of_a_draw(panel)), _LEAST_DRAWS))


def require_room_for(rows: int, series: int, columns: int = 0, drawn_bytes: float = 0) -> None:
    """Refuse a panel whose sampler and draws would not fit in memory."""
    floats = rows * series * (_WORKING_FLOATS + columns) + drawn_bytes / 8
    check_memory(floats, f"One model of {series:,} series of {rows:,} rows", _SPLIT)


class _Record:
    """Room for so many draws of each chain. A variable that a series lacks stays NaN."""

    def __init__(self, sweeper: PanelSweeper, chain: PanelChain, shape: tuple[int, int]) -> None:
        self.sweeper, self.kept, count = sweeper, shape[1], len(chain.own)
        self.own: dict[str, Array] = {}
        for one, own in zip(sweeper.sweepers, chain.own, strict=True):
            for name, value in one.state_of(own).items():
                if name not in self.own:
                    kind = stored_type(one.composition, name, value)
                    empty = 0 if kind is np.int32 else np.nan
                    self.own[name] = np.full((*shape, count, *np.shape(value)), empty, kind)
        self.common = {
            name: np.empty(shape + np.shape(value), np.asarray(value).dtype)
            for name, value in sweeper.common_state(chain).items()
        }

    def note(self, chain: PanelChain, number: int, place: int) -> None:
        for series, (one, own) in enumerate(zip(self.sweeper.sweepers, chain.own, strict=True)):
            require_finite(own.mean.total, f"The sampler's draws for series number {series + 1}")
            for name, value in one.state_of(own).items():
                self.own[name][number, place, series] = value
        for name, value in self.sweeper.common_state(chain).items():
            self.common[name][number, place] = value

    def halve(self) -> int:
        """Keep every second draw, at the front. Returns how many that leaves of each chain."""
        for own in (*self.own.values(), *self.common.values()):
            own[:, : own.shape[1] // 2] = own[:, 1::2]
        return self.kept // 2

    def draws(self) -> PanelDraws:
        panel, first = self.sweeper.panel, ("chain", "draw")
        dims = panel.compositions[0].dims
        own = {k: ((*first, "channel", *dims.get(k, ())), v) for k, v in self.own.items()}
        common = {k: ((*first, *panel.dims[k]), v) for k, v in self.common.items()}
        return PanelDraws(xr.Dataset(own), xr.Dataset(common))


def run_chains(
    panel: Panel,
    kind: Any,
    sampling: Sampling,
    kept: int,
    judge: Callable[[PanelDraws], Judgement],
) -> tuple[PanelDraws, Sampling, Judgement]:
    """Tune, and keep so many draws of each chain. Chains that fail go on, with more sweeps.

    `kind` is the class that sweeps one series.
    """
    count, first = len(panel.compositions), panel.compositions[0]
    columns = sum(len(c.sd) for own in first.components for c in own.all_coefficients)
    columns += 3 * len(panel.effects.labels)
    require_room_for(panel.rows, count, columns, _bytes_of_a_draw(panel) * sampling.chains * kept)
    sweeper = PanelSweeper(panel, kind, sampling.cores)
    streams = sampling.rng("chains").spawn(sampling.chains)

    with progress_bar(
        sampling.chains * (sampling.tune + kept), "Sampling", sampling.progress
    ) as bar:
        chains = [sweeper.start(rng) for rng in streams]
        for chain, rng in zip(chains, streams, strict=True):
            for phase in tuning_phases(sampling.tune, is_settled=False):
                sweeper.sweep(chain, phase, rng)
                bar.update(1)
        record = _Record(sweeper, chains[0], (sampling.chains, kept))
        _fill(record, 0, chains, streams, sampling.thin, bar.update)
    most_thin = int(
        np.clip(_MOST_WORK / (panel.rows * count * sampling.chains * kept), 1, _MOST_THIN)
    )
    while again := _longer(sampling, judgement := judge(record.draws()), most_thin):
        # As for one series, chains that nearly pass keep every second draw.
        done = record.halve() if again.thin == 2 * sampling.thin else 0
        sampling, total = again, sampling.chains * (kept - done) * again.thin
        with progress_bar(total, "Sampling further", sampling.progress) as bar:
            _fill(record, done, chains, streams, sampling.thin, bar.update)
    return record.draws(), sampling, judgement


def _fill(
    record: _Record,
    first: int,
    chains: Sequence[PanelChain],
    streams: Sequence[np.random.Generator],
    thin: int,
    advance: Callable[[int], Any],
) -> None:
    """Run each chain with `thin` sweeps for a draw, from the place `first` on."""
    for number, (chain, rng) in enumerate(zip(chains, streams, strict=True)):
        for place in range(first, record.kept):
            for _ in range(thin):
                record.sweeper.sweep(chain, Phase(), rng)
                advance(1)
            record.note(chain, number, place)


def _longer(sampling: Sampling, judgement: Judgement, most_thin: int) -> Sampling | None:
    """How the chains go on, if they should."""
    failing = [table for own in judgement.each if fault_in(table := tabulate(own))]
    worst = tabulate(judgement.common)
    if not fault_in(worst):
        if len(failing) <= _MOST_FAILING * len(judgement.each):
            return None
        worst = failing[0]
    return longer(sampling, worst, most_thin)
