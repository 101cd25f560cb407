"""Sampling a posterior: by the kernel directly, or through PyMC."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.core.floats import require_finite
from bayeswave.core.limits import check_memory
from bayeswave.core.progress import progress_bar
from bayeswave.core.sampling import Sampling
from bayeswave.core.threads import check_stopped, in_threads
from bayeswave.core.typing import Array, State
from bayeswave.inference.kernel import Edit, Kernel, labelled_draws, thinned_kernel


def sample(
    kernel: Kernel,
    sampling: Sampling,
    label: str,
    purpose: str = "chains",
    edit: Edit | None = None,
) -> xr.Dataset:
    """The posterior over (chain, draw), from the engine that `sampling` names.

    A kernel never evaluates its model, so an edited one goes to PyMC whatever the engine.
    """
    streams = sampling.rng(purpose).spawn(sampling.chains)
    starts = [kernel.start(rng) for rng in streams]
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
        draws = run(thinned_kernel(kernel, sampling.thin), starts, streams, sampling, bar.update)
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
        if hasattr(kernel, "run"):
            whole = kernel.run(state, rng, sampling.tune, sampling.draws)
            for name, kept in draws.items():
                kept[chain] = whole[name]
            advance(sampling.tune + sampling.draws)
            return
        for draw in range(-sampling.tune, sampling.draws):
            check_stopped()
            kernel.step(state, rng)
            if draw >= 0:
                for name, kept in draws.items():
                    kept[chain, draw] = state[name]
            advance(1)

    in_threads(run, range(sampling.chains), sampling.cores)
    return draws
