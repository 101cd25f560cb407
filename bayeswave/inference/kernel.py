"""What a sampler kernel is, and the two engines that drive one."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import Any, Protocol, TypeAlias, cast

import numpy as np
import xarray as xr

from bayeswave.core.floats import require_finite
from bayeswave.core.limits import check_memory
from bayeswave.core.progress import progress_bar
from bayeswave.core.sampling import Sampling
from bayeswave.core.typing import Array

#: The value of each variable, on its own scale. Scalars are arrays without dimensions.
State: TypeAlias = dict[str, Any]


class Kernel(Protocol):
    """A Markov transition that leaves the posterior of a PyMC model unchanged.

    A kernel holds the data and never changes, so chains can share one and nothing needs tuning.
    One whose sweeps are very short may also offer ``run(state, rng, tune, draws)``.
    """

    @property
    def dims(self) -> Mapping[str, tuple[str, ...]]:
        """The model's free variables, with their dimensions."""

    @property
    def coords(self) -> Mapping[str, Any]:
        """The labels of those dimensions."""

    def start(self, rng: np.random.Generator) -> State:
        """A random state to begin a chain with."""

    def step(self, state: State, rng: np.random.Generator) -> Any:
        """Move `state` on by one sweep."""

    def model(self) -> Any:
        """The ``pm.Model`` that the kernel samples."""


class _Thinned:
    """A kernel whose step is several of another's."""

    def __init__(self, kernel: Kernel, thin: int) -> None:
        self.kernel, self.thin = kernel, thin
        self.dims = kernel.dims
        self.coords = kernel.coords
        self.start = kernel.start
        self.model = kernel.model

    def step(self, state: State, rng: np.random.Generator) -> None:
        if hasattr(self.kernel, "run"):
            state.update(
                {k: v[0] for k, v in self.kernel.run(state, rng, self.thin - 1, 1).items()}
            )
        else:
            for _ in range(self.thin):
                self.kernel.step(state, rng)


def sample(kernel: Kernel, sampling: Sampling, label: str, purpose: str = "chains") -> xr.Dataset:
    """The posterior over (chain, draw), from the engine that `sampling` names."""
    kernel = kernel if sampling.thin == 1 else cast(Kernel, _Thinned(kernel, sampling.thin))
    streams = sampling.rng(purpose).spawn(sampling.chains)
    starts = [kernel.start(rng) for rng in streams]
    for name in kernel.dims:
        require_finite(starts[0][name], f"The sampler's starting value of {name}")
    size = sum(np.asarray(starts[0][name]).nbytes for name in kernel.dims) / 8
    check_memory(size * sampling.total, "The draws", "Lower draws or chains")
    total = sampling.chains * (sampling.tune + sampling.draws)
    with progress_bar(total, label, sampling.progress) as bar:
        if sampling.engine == "pymc":
            from bayeswave.inference.steps import run_in_pymc

            draws = run_in_pymc(kernel, starts, streams, sampling, bar.update)
        else:
            draws = run_directly(kernel, starts, streams, sampling, bar.update)
    for name, values in draws.items():
        require_finite(values, f"The sampler's draws of {name}")
    coords = {"chain": np.arange(sampling.chains), "draw": np.arange(sampling.draws)}
    variables = {
        name: (
            ("chain", "draw", *dims),
            draws[name].astype(np.asarray(starts[0][name]).dtype, copy=False),
        )
        for name, dims in kernel.dims.items()
    }
    used = {dim for dims in kernel.dims.values() for dim in dims}
    return xr.Dataset(variables, coords | {k: v for k, v in kernel.coords.items() if k in used})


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
    stop = Event()

    def run(chain: int) -> None:
        state, rng = starts[chain], streams[chain]
        if hasattr(kernel, "run"):
            whole = kernel.run(state, rng, sampling.tune, sampling.draws)
            for name, kept in draws.items():
                kept[chain] = whole[name]
            advance(sampling.tune + sampling.draws)
            return
        for draw in range(-sampling.tune, sampling.draws):
            if stop.is_set():
                return
            kernel.step(state, rng)
            if draw >= 0:
                for name, kept in draws.items():
                    kept[chain, draw] = state[name]
            advance(1)

    if sampling.cores == 1:
        for chain in range(sampling.chains):
            run(chain)
        return draws
    with ThreadPoolExecutor(sampling.cores) as pool:
        try:
            list(pool.map(run, range(sampling.chains)))
        finally:
            stop.set()
    return draws
