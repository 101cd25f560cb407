"""Sampling a posterior: by the kernel directly, or through PyMC."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.core.floats import require_finite
from bayeswave.core.limits import check_memory
from bayeswave.core.progress import progress_bar
from bayeswave.core.sampling import Sampling
from bayeswave.core.threads import in_threads
from bayeswave.core.typing import Array, State
from bayeswave.inference.kernel import Edit, Kernel, labelled_draws, stretches


def sample(
    kernel: Kernel,
    sampling: Sampling,
    label: str,
    purpose: str = "chains",
    edit: Edit | None = None,
    after: xr.Dataset | None = None,
) -> xr.Dataset:
    """The posterior over (chain, draw), from the engine that `sampling` names.

    A kernel never evaluates its model, so an edited one goes to PyMC whatever the engine. Chains
    that go on `after` the `last_draws` of an earlier run of this kernel need no tuning.
    """
    going_on = after is not None and edit is None and after.sizes["chain"] == sampling.chains
    if going_on:
        purpose += f" again, {sampling.draws} draws of {sampling.thin} sweeps"
    streams = sampling.rng(purpose).spawn(sampling.chains)
    starts = [kernel.start(rng) for rng in streams]
    if going_on and after is not None:
        sampling = replace(sampling, tune=0)
        for chain, start in enumerate(starts):
            start.update({name: after[name].to_numpy()[chain].copy() for name in kernel.dims})
    for name in kernel.dims:
        require_finite(starts[0][name], f"The sampler's starting value of {name}")
    size = sum(np.asarray(starts[0][name]).nbytes for name in kernel.dims) / 8
    check_memory(size * sampling.total, "The draws", "Lower draws or chains")
    run = run_directly
    if edit is not None or sampling.engine == "pymc":
        from bayeswave.inference import pymc_engine

        if edit is not None:
            return pymc_engine.sample_edited(edit.model, kernel, starts, streams, sampling, label)
        run = pymc_engine.run_kernel
    total = sampling.chains * (sampling.tune + sampling.draws)
    with progress_bar(total, label, sampling.progress) as bar:
        draws = run(kernel, starts, streams, sampling, bar.update)
    for name, values in draws.items():
        require_finite(values, f"The sampler's draws of {name}")
    return labelled_draws(kernel, draws, starts[0])


def run_directly(
    kernel: Kernel,
    starts: list[State],
    streams: list[np.random.Generator],
    sampling: Sampling,
    advance: Callable[[int], Any],
) -> dict[str, Array]:
    """Run the chains without a graph, in threads, which numba's kernels let run side by side."""
    first = {name: np.asarray(starts[0][name]) for name in kernel.dims}
    draws = {
        name: np.empty(sampling.shape + value.shape, value.dtype) for name, value in first.items()
    }

    def run(chain: int) -> None:
        state, rng = starts[chain], streams[chain]
        for place, _ in stretches(kernel, state, rng, sampling.tune, sampling.thin):
            advance(place.stop - place.start)
        for place, found in stretches(kernel, state, rng, sampling.draws, sampling.thin):
            for name, kept in draws.items():
                kept[chain, place] = found[name]
            advance(place.stop - place.start)

    in_threads(run, range(sampling.chains), sampling.cores)
    return draws
