"""Sampling through ``pm.sample``.

An unedited model is sampled by its kernel, as its only step method. An edited model is sampled by
the step methods that PyMC assigns, and the kernel only supplies the starting points.
"""

import multiprocessing
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
import xarray as xr

from bayeswave.blocks.kernel_step import KernelStep
from bayeswave.blocks.marks import is_claimed, is_term_variable
from bayeswave.blocks.scalar_step import ScalarStep
from bayeswave.blocks.sum_step import LEAST_WARM_UP_SWEEPS
from bayeswave.core.errors import ConvergenceWarning, InputError, warn
from bayeswave.core.floats import require_finite
from bayeswave.core.process_settings import one_blas_thread
from bayeswave.core.progress import progress_bar
from bayeswave.core.sampling import Sampling
from bayeswave.core.stack import (
    COMPILE_LOCK,
    PYTHON_MODE,
    as_dataset,
    current_value,
    pm,
    posterior_of,
    pytensor,
    quiet_sampling,
)
from bayeswave.core.typing import Array, State
from bayeswave.inference.kernel import Kernel, labelled_draws, thinned_kernel

# NUTS adapts its mass matrix in windows of 100 steps, and needs a few of them.
_MIN_NUTS_TUNING = 300
# This many sweeps of the unedited model's kernel bring a chain near the edited posterior.
_WARM_UP_SWEEPS = 50
# If a larger share of NUTS's steps diverge, the user is warned that the draws may be biased.
_MAX_DIVERGENT_SHARE = 0.01


def run_kernel(
    kernel: Kernel,
    starts: list[State],
    streams: list[np.random.Generator],
    sampling: Sampling,
    advance: Callable[[int], Any],
) -> dict[str, Array]:
    """Run the kernel as the only step method of its model.

    The arguments and the result are those of `engines.run_directly`.
    """
    model = kernel.model({})
    names = list(kernel.dims)
    with COMPILE_LOCK:
        trace = _UncompiledTrace.of(model, starts[0])
        thinned = thinned_kernel(kernel, sampling.thin)
        step = KernelStep([model[name] for name in names], kernel=thinned, model=model)
    idata = _call_pm_sample(
        model,
        sampling,
        advance,
        draws=sampling.draws,
        tune=sampling.tune,
        step=step,
        initvals=[{name: start[name] for name in names} for start in starts],
        random_seed=_pymc_seed(streams),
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
    """Sample an edited model. `kernel` and its `starts` are those of the unedited one.

    The result holds every variable of the kernel, since the fit's answers read those, and any that
    the edit added. The statistics of PyMC's steps are its coordinates over (chain, draw).
    """
    for start, rng in zip(starts, streams, strict=True):
        for _ in range(_WARM_UP_SWEEPS):
            kernel.step(start, rng)
    with COMPILE_LOCK:
        initvals = [_initial_values(model, start) for start in starts]
        step = _scalar_step(model, kernel)
    may_need_nuts = any(
        variable.ndim and not is_term_variable(variable) for variable in model.free_RVs
    )
    tune = max(sampling.tune, _MIN_NUTS_TUNING if may_need_nuts else LEAST_WARM_UP_SWEEPS)
    draws = sampling.draws * sampling.thin
    with progress_bar(sampling.chains * (tune + draws), label, sampling.progress) as bar:
        idata = _call_pm_sample(
            model,
            sampling,
            bar.update,
            draws=draws,
            tune=tune,
            initvals=initvals,
            random_seed=_pymc_seed(streams),
            step=step,
        )
    kept = slice(None, None, sampling.thin)
    sampled = as_dataset(idata["posterior"]).isel(draw=kept)
    statistics = as_dataset(idata["sample_stats"]).isel(draw=kept)
    posterior = _in_kernel_layout(sampled, model, kernel, starts[0])
    _warn_of_divergences(statistics)
    return posterior.assign_coords(_scalar_statistics(statistics))


def _pymc_seed(streams: list[np.random.Generator]) -> int:
    return int(streams[0].integers(2**31))


def _in_kernel_layout(sampled: xr.Dataset, model: Any, kernel: Kernel, like: State) -> xr.Dataset:
    """Give an edited model's draws the labels and the dtypes that the kernel's would have.

    Variables that the edit added are kept. The kernel's deterministic variables are checked and
    then dropped, since the fit computes them from the free ones.
    """
    draws = {name: _draws_of(name, model, sampled, np.shape(like[name])) for name in kernel.dims}
    posterior = labelled_draws(kernel, draws, like)
    deterministics = kernel.deterministics(posterior)
    for name, rebuilt in deterministics.items():
        _require_same(name, rebuilt.to_numpy(), _draws_of(name, model, sampled, rebuilt.shape[2:]))
    added = sampled.drop_vars([*kernel.dims, *deterministics], errors="ignore")
    for key, variable in added.data_vars.items():
        coords = {dim: sampled[dim] for dim in variable.dims if dim not in posterior.dims}
        posterior = posterior.assign({key: (variable.dims, variable.data)}).assign_coords(coords)
    return posterior


def _scalar_step(model: Any, kernel: Kernel) -> ScalarStep | None:
    """A `ScalarStep` in place of NUTS, if NUTS would get only scalars of the unedited model."""
    # The step method of `bw.terms` has its own slice moves for such scalars.
    if any(map(is_term_variable, model.free_RVs)):
        return None
    left_to_nuts = [
        variable
        for variable in model.free_RVs
        if variable.dtype.startswith("float") and not is_claimed(variable)
    ]
    if left_to_nuts and all(kernel.dims.get(variable.name) == () for variable in left_to_nuts):
        return ScalarStep(left_to_nuts, model=model)
    return None


def _call_pm_sample(
    model: Any, sampling: Sampling, advance: Callable[[int], Any], **options: Any
) -> Any:
    """Call ``pm.sample`` quietly with these `options`, and report each iteration to `advance`.

    The lock `COMPILE_LOCK` is held while PyMC works on the graph. It is released between the first
    iteration and the last, so that other threads can compile meanwhile.
    """
    total = sampling.chains * (options["tune"] + options["draws"])
    done = 0

    def after_iteration(**_: Any) -> None:
        nonlocal done
        held_lock.close()
        done += 1
        if done == total:  # PyMC works on the graph again to label the trace
            held_lock.enter_context(COMPILE_LOCK)
        advance(1)

    with ExitStack() as held_lock, quiet_sampling(), one_blas_thread, model:
        held_lock.enter_context(COMPILE_LOCK)
        idata = pm.sample(
            chains=sampling.chains,
            **_process_options(sampling),
            progressbar=False,
            compute_convergence_checks=False,
            callback=after_iteration,
            **options,
        )
    # pm.sample swallows an interrupt, and returns the draws that it has made.
    if done < total:
        raise KeyboardInterrupt
    return idata


def _process_options(sampling: Sampling) -> dict[str, Any]:
    """The arguments that make ``pm.sample`` use `sampling.cores`, wherever that is safe.

    A process that is spawned instead of forked runs the user's script again, unless that has a main
    guard. Only a user who chose PyMC's engine has been told so. A daemon process, such as a pool's
    worker, cannot start processes at all.
    """
    if sampling.engine == "pymc":
        return {"cores": sampling.cores}
    in_daemon = multiprocessing.current_process().daemon
    in_main_thread = threading.current_thread() is threading.main_thread()
    if in_daemon or not in_main_thread:
        return {"cores": 1}
    if sys.platform == "linux":
        return {"cores": sampling.cores, "mp_ctx": "fork"}
    is_script = hasattr(sys.modules["__main__"], "__file__")
    return {"cores": 1 if is_script else sampling.cores}


def _initial_values(model: Any, start: State) -> State:
    """The `initvals` of one chain of an edited model, from the kernel's state `start`.

    PyMC chooses the start of any variable that the edit added or gave another prior. If the edited
    model has zero density at the kernel's state, PyMC chooses the start of all.
    """
    from_kernel = {
        variable.name: np.asarray(start[variable.name], variable.dtype)
        for variable in model.free_RVs
        if variable.name in start and not hasattr(variable.tag, "bayeswave_replaced")
    }
    factors = [*model.basic_RVs, *model.potentials]
    options = {"inputs": model.value_vars, "on_unused_input": "ignore", "mode": PYTHON_MODE}
    log_densities = model.compile_fn(model.logp(factors, sum=False), **options)
    for overrides in (from_kernel, {}):
        point = pm.initial_point.make_initial_point_fn(model=model, overrides=overrides)(0)
        with np.errstate(all="ignore"):
            finite = [np.isfinite(values).all() for values in log_densities(point)]
        if all(finite):
            return overrides
    raise InputError(
        f"The edited model's {factors[finite.index(False)].name} has zero density both at the "
        "unedited fit and at PyMC's own start. Check the edit, or set a start with "
        "model.set_initval."
    )


def _draws_of(name: str, model: Any, posterior: xr.Dataset, shape: tuple[int, ...]) -> Array:
    """A variable's draws over (chain, draw, *shape).

    If ``pm.do`` or ``pm.observe`` has fixed the variable, its value is repeated for every draw.
    """
    if name in posterior:
        values = posterior[name].to_numpy()
    elif name in model.named_vars:
        values = current_value(model.rvs_to_values.get(model[name], model[name]))
    else:
        raise InputError(f"The edited model has no {name!r}, which the answers read. Keep it.")
    require_finite(values, f"The edited model's draws of {name}")
    full_shape = (posterior.sizes["chain"], posterior.sizes["draw"], *shape)
    return np.broadcast_to(values, full_shape).copy()


def _require_same(name: str, rebuilt: Array, sampled: Array) -> None:
    """Raise `InputError` if the edit changed the formula of a deterministic variable.

    The fit's answers rebuild it from the free variables by the original formula, and so would
    silently ignore that edit.
    """
    if not np.allclose(rebuilt, sampled, rtol=1e-6, atol=1e-6 * np.abs(rebuilt).max(initial=0)):
        raise InputError(
            f"The edit changed how {name!r} follows from the model's variables, and the fit's "
            "answers cannot follow that. Edit the variables or add a potential; or sample this "
            "model with pm.sample()."
        )


def _scalar_statistics(statistics: Mapping[Any, xr.DataArray]) -> dict[str, Any]:
    """The steps' statistics that are one number for each draw, as (dims, values) by name.

    Timings are left out.
    """
    scalars = {}
    for name, values in statistics.items():
        is_scalar = values.ndim == 2 and values.dtype.kind in "bif"
        is_timing = "time" in name or "perf" in name
        if is_scalar and not is_timing:
            scalars[str(name)] = (values.dims, values.to_numpy())
    return scalars


def _warn_of_divergences(statistics: Mapping[Any, xr.DataArray]) -> None:
    if "diverging" not in statistics:
        return
    share = float(statistics["diverging"].mean())
    if share > _MAX_DIVERGENT_SHARE:
        warn(
            f"{share:.0%} of NUTS's steps on the edited model diverged, so its draws may be "
            "biased. A hard limit in a potential is the usual cause: put it in the variable's "
            "prior instead.",
            ConvergenceWarning,
        )


class _UncompiledTrace(pm.backends.NDArray):
    """A trace of the free variables only, whose graphs are too small to be worth compiling."""

    @classmethod
    def of(cls, model: Any, start: State) -> "_UncompiledTrace":
        """An empty trace for a model whose variables have the shapes of those in `start`."""
        outputs = model.replace_rvs_by_values(model.free_RVs)
        record = pytensor.function(
            model.value_vars, outputs, mode=PYTHON_MODE, on_unused_input="ignore", trust_input=True
        )
        shapes = {output.name: np.shape(start[output.name]) for output in outputs}
        dtypes = {output.name: np.dtype(output.dtype) for output in outputs}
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
