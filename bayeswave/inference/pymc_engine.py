"""Sampling through ``pm.sample``: a kernel's own model, or one that the user edited."""

import multiprocessing
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.blocks.kernel_step import KernelStep
from bayeswave.blocks.marks import is_claimed, is_of_terms
from bayeswave.blocks.scalar_step import ScalarStep
from bayeswave.blocks.sum_step import LEAST_TUNING
from bayeswave.core.errors import ConvergenceWarning, InputError, warn
from bayeswave.core.floats import require_finite
from bayeswave.core.process_settings import one_blas_thread
from bayeswave.core.progress import progress_bar
from bayeswave.core.sampling import Sampling
from bayeswave.core.stack import (
    COMPILING,
    UNCOMPILED,
    as_dataset,
    pm,
    posterior_of,
    present_value,
    pytensor,
    quiet_sampling,
)
from bayeswave.core.typing import Array, State
from bayeswave.inference.kernel import Kernel, labelled_draws, thinned_kernel

# NUTS learns its scales in windows of 100 steps, and needs a few. The kernels need no tuning.
_LEAST_TUNE = 300
# Sweeps of the unedited model's kernel, which bring a chain near the edited posterior.
_WARM_UP = 50
# The share of divergent steps above which NUTS's draws are suspect.
_MOST_DIVERGENT = 0.01


def run_kernel(
    kernel: Kernel,
    starts: list[State],
    streams: list[np.random.Generator],
    sampling: Sampling,
    advance: Callable[[int], Any],
) -> dict[str, Array]:
    """Run the kernel as the one step method of its model."""
    model, names = kernel.model({}), list(kernel.dims)
    with COMPILING:
        trace = _UncompiledTrace.of(model, starts[0])
        thinned = thinned_kernel(kernel, sampling.thin)
        step = KernelStep([model[name] for name in names], kernel=thinned, model=model)
    idata = _sample(
        model,
        sampling,
        advance,
        draws=sampling.draws,
        tune=sampling.tune,
        step=step,
        initvals=[{name: start[name] for name in names} for start in starts],
        random_seed=int(streams[0].integers(2**31)),
        trace=trace,
    )
    posterior = posterior_of(idata)
    return {name: posterior[name].to_numpy() for name in names}


def sample_edited(
    model: Any,
    kernel: Kernel,
    starts: list[State],
    streams: list[np.random.Generator],
    sampling: Sampling,
    label: str,
) -> xr.Dataset:
    """The posterior of an edited model, with every variable of the kernel's that answers read.

    The steps' statistics are its coordinates over (chain, draw).
    """
    for start, rng in zip(starts, streams, strict=True):
        for _ in range(_WARM_UP):
            kernel.step(start, rng)
    with COMPILING:
        initvals, step = (
            [_initial_values(model, start) for start in starts],
            _scalar_step(model, kernel),
        )
    others = [v for v in model.free_RVs if not is_of_terms(v) and v.ndim]
    tune = max(sampling.tune, _LEAST_TUNE if others else LEAST_TUNING)
    draws = sampling.draws * sampling.thin
    with progress_bar(sampling.chains * (tune + draws), label, sampling.progress) as bar:
        seed = int(streams[0].integers(2**31))
        idata = _sample(
            model,
            sampling,
            bar.update,
            draws=draws,
            tune=tune,
            initvals=initvals,
            random_seed=seed,
            step=step,
        )
    found, stats = (
        as_dataset(idata[group]).isel(draw=slice(None, None, sampling.thin))
        for group in ("posterior", "sample_stats")
    )
    own = {name: _draws_of(name, model, found, np.shape(starts[0][name])) for name in kernel.dims}
    posterior = labelled_draws(kernel, own, starts[0])
    recorded = kernel.recorded(posterior)
    for name, values in recorded.items():
        _require_same(name, values.to_numpy(), _draws_of(name, model, found, values.shape[2:]))
    extra = found.drop_vars([*kernel.dims, *recorded], errors="ignore")
    for key, variable in extra.data_vars.items():
        labels = {dim: found[dim] for dim in variable.dims if dim not in posterior.dims}
        posterior = posterior.assign({key: (variable.dims, variable.data)}).assign_coords(labels)
    return posterior.assign_coords(_statistics(stats))


def _scalar_step(model: Any, kernel: Kernel) -> ScalarStep | None:
    """The step for the estimator's own scales, if the terms' steps would leave NUTS no more."""
    if any(map(is_of_terms, model.free_RVs)):  # the step of those has slices of its own
        return None
    left = [v for v in model.free_RVs if v.dtype.startswith("float") and not is_claimed(v)]
    if left and all(kernel.dims.get(variable.name) == () for variable in left):
        return ScalarStep(left, model=model)
    return None


def _sample(model: Any, sampling: Sampling, advance: Callable[[int], Any], **options: Any) -> Any:
    done, total = 0, sampling.chains * (options["tune"] + options["draws"])

    def count(**_: Any) -> None:
        nonlocal done
        setting_up.close()
        done += 1
        if done == total:  # PyMC works on the graph again to label the trace
            setting_up.enter_context(COMPILING)
        advance(1)

    with ExitStack() as setting_up, quiet_sampling(), one_blas_thread, model:
        setting_up.enter_context(COMPILING)
        idata = pm.sample(
            chains=sampling.chains,
            **_processes(sampling),
            progressbar=False,
            compute_convergence_checks=False,
            callback=count,
            **options,
        )
    # pm.sample swallows an interrupt, and returns what it has.
    if done < total:
        raise KeyboardInterrupt
    return idata


def _processes(sampling: Sampling) -> dict[str, Any]:
    """The arguments with which ``pm.sample`` honours `cores`, wherever that cannot fail.

    A process that is not forked runs a script again unless that has a main guard. Only a user who
    chose PyMC's engine has been told so. A worker of a pool can start no processes at all.
    """
    if sampling.engine == "pymc":
        return {"cores": sampling.cores}
    if (
        multiprocessing.current_process().daemon
        or threading.current_thread() is not threading.main_thread()
    ):
        return {"cores": 1}
    if sys.platform == "linux":
        return {"cores": sampling.cores, "mp_ctx": "fork"}
    is_script = hasattr(sys.modules["__main__"], "__file__")
    return {"cores": 1 if is_script else sampling.cores}


def _initial_values(model: Any, start: State) -> State:
    """The kernel's state, unless the edit rules it out. PyMC starts the other variables."""
    values = {
        variable.name: np.asarray(start[variable.name], variable.dtype)
        for variable in model.free_RVs
        if variable.name in start and not hasattr(variable.tag, "bayeswave_replaced")
    }
    factors = [*model.basic_RVs, *model.potentials]
    options = {"inputs": model.value_vars, "on_unused_input": "ignore", "mode": UNCOMPILED}
    densities = model.compile_fn(model.logp(factors, sum=False), **options)
    for overrides in (values, {}):
        point = pm.initial_point.make_initial_point_fn(model=model, overrides=overrides)(0)
        with np.errstate(all="ignore"):
            finite = [np.isfinite(density).all() for density in densities(point)]
        if all(finite):
            return overrides
    raise InputError(
        f"The edited model's {factors[finite.index(False)].name} has zero density both at the "
        "unedited fit and at PyMC's own start. Check the edit, or set a start with "
        "model.set_initval."
    )


def _draws_of(name: str, model: Any, posterior: xr.Dataset, shape: tuple[int, ...]) -> Array:
    """A variable's draws. ``pm.do`` or ``pm.observe`` may have fixed it."""
    if name in posterior:
        values = posterior[name].to_numpy()
    elif name in model.named_vars:
        values = present_value(model.rvs_to_values.get(model[name], model[name]))
    else:
        raise InputError(f"The edited model has no {name!r}, which the answers read. Keep it.")
    require_finite(values, f"The edited model's draws of {name}")
    return np.broadcast_to(
        values, (posterior.sizes["chain"], posterior.sizes["draw"], *shape)
    ).copy()


def _require_same(name: str, rebuilt: Array, sampled: Array) -> None:
    """Answers rebuild this from the variables, so an edit between the two would be lost."""
    if not np.allclose(rebuilt, sampled, rtol=1e-6, atol=1e-6 * np.abs(rebuilt).max(initial=0)):
        raise InputError(
            f"The edit changed how {name!r} follows from the model's variables, and the fit's "
            "answers cannot follow that. Edit the variables or add a potential; or sample this "
            "model with pm.sample()."
        )


def _statistics(stats: Mapping[Any, xr.DataArray]) -> dict[str, Any]:
    """The statistics with one number for each draw. Divergences draw a warning."""
    kept = {
        str(name): (values.dims, values.to_numpy())
        for name, values in stats.items()
        if values.ndim == 2
        and values.dtype.kind in "bif"
        and "time" not in name
        and "perf" not in name
    }
    if "diverging" in stats and (share := float(stats["diverging"].mean())) > _MOST_DIVERGENT:
        warn(
            f"{share:.0%} of NUTS's steps on the edited model diverged, so its draws may be "
            "biased. A hard limit in a potential is the usual cause: put it in the variable's "
            "prior instead.",
            ConvergenceWarning,
        )
    return kept


class _UncompiledTrace(pm.backends.NDArray):
    """Records the free variables alone, whose graphs are too small to be worth compiling."""

    @classmethod
    def of(cls, model: Any, start: State) -> "_UncompiledTrace":
        outputs = model.replace_rvs_by_values(model.free_RVs)
        record = pytensor.function(
            model.value_vars, outputs, mode=UNCOMPILED, on_unused_input="ignore", trust_input=True
        )
        shapes = {v.name: np.shape(start[v.name]) for v in outputs}
        dtypes = {v.name: np.dtype(v.dtype) for v in outputs}
        return cls(model=model, vars=outputs, fn=record, var_shapes=shapes, var_dtypes=dtypes)

    def __copy__(self) -> "_UncompiledTrace":
        """PyMC copies a trace for each chain, and a shallow copy would share their draws."""
        return type(self)(
            model=self.model,
            vars=self.vars,
            fn=self.fn,
            var_shapes=self.var_shapes,
            var_dtypes=self.var_dtypes,
        )
