"""The spike-and-slab prior on regression coefficients, and its step method, for any PyMC model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayeswave.core.checks import check_choice, check_number
from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.inference.families import BERNOULLI, FAMILIES, GAMMA, NORMAL
from bayeswave.inference.kernel import State
from bayeswave.inference.selection import Selector, moment_precision
from bayeswave.inference.stack import pm
from bayeswave.inference.steps import KernelStep


def spike_and_slab(name: str, inclusion: Any, sd: Any, dims: str) -> Any:
    """Coefficients that are zero, or with probability `inclusion` normal with this `sd`.

    Adds ``{name}_included`` and ``{name}_slab`` to the model, and returns their product as
    ``{name}_effect``.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model(coords={"packet": range(14)}) as model:
    ...     effect = bw.blocks.spike_and_slab("packet", inclusion=0.1, sd=1.0, dims="packet")
    >>> model.free_RVs
    [packet_included, packet_slab]
    """
    included = pm.Bernoulli(f"{name}_included", inclusion, dims=dims)
    slab = pm.Normal(f"{name}_slab", 0.0, sd, dims=dims)
    return pm.Deterministic(f"{name}_effect", included * slab, dims=dims)


def selection_step(
    name: str,
    design: Any,
    observed: Any,
    *,
    family: str = "normal",
    offset: Any = 0.0,
    dispersion: Any = 1.0,
    weight: float = 1.0,
) -> KernelStep:
    """The informed step method for a `spike_and_slab` block, to pass to ``pm.sample(step=...)``.

    The block's effect must enter the model only through the linear predictor
    ``offset + design @ effect`` of `observed`. PyMC gives the other variables to NUTS.

    Parameters
    ----------
    name
        The name given to `spike_and_slab`.
    design
        An array of (row, coefficient). Centred columns mix best beside an intercept.
    observed
        The values of the response.
    family
        ``"gamma"`` (log link), ``"normal"`` or ``"bernoulli"`` (logit link).
    offset
        The rest of the linear predictor: any expression in the model's other variables.
    dispersion
        The Gamma's shape or the normal's sigma: a number or a scalar expression.
    weight
        The power to which the model raises the likelihood.
    """
    check_choice("family", family, FAMILIES)
    check_number("weight", weight, above=0)
    model, code = pm.modelcontext(None), FAMILIES[family]
    if f"{name}_slab" not in model.named_vars:
        raise InputError(f"The model has no spike_and_slab block named {name!r}. Add it first.")
    included, slab = model[f"{name}_included"], model[f"{name}_slab"]
    y, columns = np.array(observed, dtype=float), np.array(np.transpose(design), float, order="C")
    if y.ndim != 1 or columns.shape != (int(slab.shape.eval()[0]), len(y)):
        raise InputError(
            "design must have a row for each observed value and a column for each coefficient."
        )
    if not (np.isfinite(y).all() and np.isfinite(columns).all()) or (
        code == GAMMA and y.min() <= 0
    ):
        raise InputError("design and observed must be finite, and a Gamma's values positive.")
    given = {
        "inclusion": included.owner.op.dist_params(included.owner)[0],
        "sd": slab.owner.op.dist_params(slab.owner)[1],
        "offset": offset,
        "dispersion": dispersion,
    }
    kernel = _BlockKernel(_pilot(code, y, columns, weight))
    return KernelStep([included, slab], kernel=kernel, keys=["included", "slab"], given=given)


def _pilot(family: int, y: Array, columns: Array, weight: float) -> Selector:
    """A selector anchored at a rough fit with an intercept, as the real offset is not yet known."""
    mean = np.clip(y.mean(), 0.01, 0.99) if family == BERNOULLI else y.mean()
    centre = (
        mean if family == NORMAL else np.log(mean / (1 - mean) if family == BERNOULLI else mean)
    )
    anchor, censored = np.full(len(y), centre), np.zeros(len(y), dtype=bool)
    sizes = np.where(columns.any(axis=1), np.sqrt(np.mean(columns**2, axis=1)), 1.0)
    sd = (y.std() if family == NORMAL else 1.0) / np.r_[0.1, sizes]
    inclusion = np.r_[1.0, np.full(len(columns), min(0.5, 5 / len(columns)))]
    precision = moment_precision(family, y, anchor)
    wider = np.vstack([np.ones(len(y)), columns])
    rough = Selector.around(family, y, censored, wider, inclusion, anchor, precision, weight)
    rough, precision, _ = rough.settled(sd, precision, float(centre))
    anchor = rough.data.anchor
    return Selector.around(family, y, censored, columns, inclusion[1:], anchor, precision, weight)


@dataclass(frozen=True, eq=False)
class _BlockKernel:
    selector: Selector

    def step(self, state: State, rng: np.random.Generator) -> None:
        family, y = self.selector.data[:2]
        slab, dispersion = state["slab"], float(state["dispersion"])
        inclusion, sd = (state[key] + np.zeros(len(slab)) for key in ("inclusion", "sd"))
        included = (state["included"] != 0) | (inclusion == 1)
        precision = {GAMMA: dispersion, NORMAL: dispersion**-2, BERNOULLI: 1.0}[family]
        selector = replace(self.selector, inclusion=inclusion)
        selector.step(included, slab, sd, precision, rng, state["offset"] + np.zeros(len(y)))
        state["included"] = included
        state["slab"] = np.where(included, slab, sd * rng.standard_normal(len(slab)))
