"""The wavelet prior on a function of time, and its step method, for any PyMC model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeswave.core.checks import check_count, check_number
from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.inference.kernel import State
from bayeswave.inference.stack import pm, pt
from bayeswave.inference.steps import KernelStep
from bayeswave.inference.varying import Functions
from bayeswave.wavelets.filters import WaveletLike

_KEYS = ["constant", "included", "slab", "sparsity", "slab_variance"]
_HORSESHOE_DECAY = 0.5


def wavelet_function(
    name: str,
    length: int,
    *,
    wavelet: WaveletLike = "sym4",
    resolution: int = 5,
    scale: float = 0.3,
    constant_sd: float = 1.0,
    prior: str = "spike_and_slab",
    dims: str | None = None,
) -> Any:
    """A function of time: a normal constant plus sparse wavelet details. Its ends are not tied.

    Parameters
    ----------
    name, length, dims
        The function's name, its number of rows, and their dimension.
    wavelet, resolution
        The function has 2^resolution coefficients. Haar gives steps; other wavelets give curves.
    scale, constant_sd
        The typical size of its variation, and the prior sd of its mean.
    prior
        ``"spike_and_slab"`` needs `wavelet_function_step`, or PyMC's slow discrete steps.
        ``"horseshoe"`` is continuous, so NUTS alone samples it under any likelihood.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     rate = bw.blocks.wavelet_function("rate", 200, prior="horseshoe")
    >>> rate.type.shape
    (200,)
    """
    check_count("length", length, 2)
    check_count("resolution", resolution)
    check_number("resolution", resolution, at_most=min(10, np.log2(length)))
    check_number("scale", scale, above=0)
    check_number("constant_sd", constant_sd, above=0)
    if prior not in ("spike_and_slab", "horseshoe"):
        raise InputError(f"prior={prior!r} is unknown. Use spike_and_slab or horseshoe.")
    model = pm.modelcontext(None)
    functions = Functions(length, resolution, wavelet, 0, np.array([scale]))
    tree, detail, level = functions.tree, f"{name}_coefficient", f"{name}_level"
    model.add_coords({detail: range(len(tree.level)), level: range(1, len(tree.rate) + 1)})
    constant = pm.Normal(f"{name}_constant", 0, constant_sd)
    if prior == "horseshoe":
        by_level = pm.HalfNormal(
            f"{name}_level_scale", _HORSESHOE_DECAY * tree.rate**0.5, dims=level
        )
        local = pm.HalfStudentT(f"{name}_local_scale", 3, sigma=1, dims=detail)
        details = by_level[tree.level] * local * pm.Normal(f"{name}_unit", dims=detail)
    else:
        details = tree.add_to_model(f"{name}_", detail, level)
    function = evaluate(functions, constant[None], details, np.arange(length))[0]
    function = pm.Deterministic(name, pt.specify_shape(function, length), dims=dims)
    function.tag.wavelet_prior = functions, constant_sd
    return function


def evaluate(functions: Functions, constants: Any, details: Any, rows: Array) -> Any:
    """The functions at `rows`, as a tensor over (function, row)."""
    values = constants[:, None] * functions.matrix[:, 0]
    if details is not None:
        values = values + details.reshape((len(functions.scales), -1)) @ functions.matrix[:, 1:].T
    left, right, share = functions.places(rows)
    return values[:, left] * (1 - share) + values[:, right] * share


def wavelet_function_step(
    name: str, observed: Any, *, sigma: Any, regressor: Any = 1.0, offset: Any = 0.0
) -> KernelStep:
    """The step method for a `wavelet_function` that enters a normal likelihood.

    The model must be ``observed ~ Normal(offset + regressor * function, sigma)``. Each of the
    three may be a number, a vector or an expression in the model's other variables, so heavy
    tails can be had through a `sigma` for each row. NaN in `observed` marks rows left out.
    """
    model = pm.modelcontext(None)
    if f"{name}_slab" not in model.named_vars or not hasattr(model[name].tag, "wavelet_prior"):
        raise InputError(f"The model has no spike-and-slab wavelet_function named {name!r}.")
    functions, constant_sd = model[name].tag.wavelet_prior
    y = np.array(observed, dtype=float)
    if y.shape != (functions.rows,):
        raise InputError(f"observed has the shape {y.shape}, but {name} has {functions.rows} rows.")
    return KernelStep(
        [model[f"{name}_{key}"] for key in _KEYS],
        kernel=_BlockKernel(functions, y, np.array([float(constant_sd)])),
        keys=_KEYS,
        given={"sigma": sigma, "regressor": regressor, "offset": offset},
    )


@dataclass(frozen=True, eq=False)
class _BlockKernel:
    functions: Functions
    y: Array
    constant_sd: Array

    def step(self, state: State, rng: np.random.Generator) -> None:
        rows, ones = np.flatnonzero(~np.isnan(self.y)), np.ones(len(self.y))
        regressor = (state["regressor"] * ones)[None, rows]
        weights = (ones / state["sigma"] ** 2)[rows]
        moments = self.functions.moments(rows, regressor, (self.y - state["offset"])[rows], weights)
        self.functions.update(state, (*moments, 1.0), self.constant_sd, rng)
        state["constant"] = state["constant"][0]
