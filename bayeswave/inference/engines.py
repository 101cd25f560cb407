"""Sampling a kernel's posterior, with either of two engines.

The direct engine runs the kernel in threads, and never imports PyMC. The other engine runs the
same kernel inside ``pm.sample``, and is in `pymc_engine`.
"""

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
from bayeswave.inference.kernel import Edit, Kernel, draw_in_batches, labelled_draws

# `check_memory` counts in numbers of double precision.
_BYTES_PER_FLOAT = 8


def sample(
    kernel: Kernel,
    sampling: Sampling,
    label: str,
    purpose: str = "chains",
    edit: Edit | None = None,
    after: xr.Dataset | None = None,
) -> xr.Dataset:
    """Draw the kernel's variables over (chain, draw, ...), with the engine that `sampling` names.

    Parameters
    ----------
    label
        The text of the progress bar.
    purpose
        The name of the random stream.
    edit
        The user's edit of the model, if any. A kernel never evaluates its model and so cannot see
        an edit. An edited model therefore goes to PyMC whatever the engine.
    after
        The `last_draws` of an earlier run of this kernel, from which the chains continue without
        tuning. It is ignored for an edited model, or if the number of chains has changed.
    """
    if after is not None and (edit is not None or after.sizes["chain"] != sampling.chains):
        after = None
    if after is not None:
        # A continued run must not repeat the random numbers of the earlier one.
        purpose += f" again, {sampling.draws} draws of {sampling.thin} sweeps"
        sampling = replace(sampling, tune=0)
    streams = sampling.rng(purpose).spawn(sampling.chains)
    starts = _starting_states(kernel, streams, after)
    bytes_per_draw = sum(np.asarray(starts[0][name]).nbytes for name in kernel.dims)
    floats = bytes_per_draw / _BYTES_PER_FLOAT * sampling.total
    check_memory(floats, "The draws", "Lower draws or chains")

    run_chains = run_directly
    if edit is not None or sampling.engine == "pymc":
        from bayeswave.inference import pymc_engine

        if edit is not None:
            return pymc_engine.sample_edited(edit.model, kernel, starts, streams, sampling, label)
        run_chains = pymc_engine.run_kernel
    iterations = sampling.chains * (sampling.tune + sampling.draws)
    with progress_bar(iterations, label, sampling.progress) as bar:
        draws = run_chains(kernel, starts, streams, sampling, bar.update)
    for name, values in draws.items():
        require_finite(values, f"The sampler's draws of {name}")
    return labelled_draws(kernel, draws, starts[0])


def _starting_states(
    kernel: Kernel, streams: list[np.random.Generator], after: xr.Dataset | None
) -> list[State]:
    """A random state for each chain. With `after`, the model's variables are taken from that."""
    starts = [kernel.start(rng) for rng in streams]
    if after is not None:
        for chain, start in enumerate(starts):
            start.update({name: after[name].to_numpy()[chain].copy() for name in kernel.dims})
    for name in kernel.dims:
        require_finite(starts[0][name], f"The sampler's starting value of {name}")
    return starts


def run_directly(
    kernel: Kernel,
    starts: list[State],
    streams: list[np.random.Generator],
    sampling: Sampling,
    advance: Callable[[int], Any],
) -> dict[str, Array]:
    """Run the chains without PyMC, and return each variable's draws over (chain, draw, ...).

    The chains are threads, which run in parallel because compiled kernels release the GIL.
    `advance` is called with each number of iterations completed, for a progress bar.
    """
    draws = {}
    for name in kernel.dims:
        value = np.asarray(starts[0][name])
        draws[name] = np.empty(sampling.shape + value.shape, value.dtype)

    def run_chain(chain: int) -> None:
        state, rng = starts[chain], streams[chain]
        for span, _ in draw_in_batches(kernel, state, rng, sampling.tune, sampling.thin):
            advance(span.stop - span.start)
        for span, batch in draw_in_batches(kernel, state, rng, sampling.draws, sampling.thin):
            for name, values in draws.items():
                values[chain, span] = batch[name]
            advance(span.stop - span.start)

    in_threads(run_chain, range(sampling.chains), sampling.cores)
    return draws
