"""Our samplers beside PyMC's steps and nutpie. Parts: regression, transfer, shrinkage.

Option: --draws (250), the length of a chain of PyMC's steps. nutpie gets twice as many.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import nutpie
from harness import option, pymc_steps_only, report, run, timed
from problems import problem

from bayeswave.core.stack import pm, posterior_of
from bayeswave.inference.diagnostics import ess
from bayeswave.packet_regression.kernel import coefficients_of


def compare(name: str, **settings: Any) -> None:
    """Effective draws a second of the slowest of 12 fitted values, without compilation."""
    warnings.simplefilter("ignore")
    draws, (estimator, data) = option("draws", 250), problem(name, 512, **settings)
    seconds, fit = timed(
        lambda: estimator.fit(*data[:2], seed=0, engine="direct", draws=1000, chains=2), 2
    )
    design, y, coefficients = linear_form(name, fit._kernel)

    def rate(values: np.ndarray, seconds: float) -> float:
        fitted = values @ design[20 :: len(design) // 12].T
        return float(ess(np.moveaxis(fitted, 2, 0)).min() / seconds)

    with fit.pymc_model, pymc_steps_only():
        stock = pm.sample(
            draws, tune=draws, chains=2, cores=1, random_seed=0, progressbar=False,
            compute_convergence_checks=False,
        )  # fmt: skip
    stock, compiled = posterior_of(stock), nutpie.compile_pymc_model(horseshoe(design, y))
    spent, trace = timed(
        lambda: nutpie.sample(
            compiled, draws=2 * draws, tune=2 * draws, chains=2, cores=1, seed=0, progress_bar=False
        )
    )
    ours = rate(coefficients(fit._posterior), seconds)
    peers = rate(coefficients(stock), stock.sampling_time), rate(trace.posterior["b"].values, spent)
    cells = {"Ours": f"{ours:,.0f}", "PyMC's steps": f"{peers[0]:.2g}", "nutpie": f"{peers[1]:.2g}"}
    report(f"`{name}`", cells, "Model")


def horseshoe(design: np.ndarray, y: np.ndarray) -> Any:
    """The same regression under a continuous prior."""
    size, count = y.std() / np.maximum(np.sqrt(np.mean(design**2, axis=0)), 1e-9), design.shape[1]
    with pm.Model() as model:
        scale = pm.HalfCauchy("all", 0.01) * pm.HalfCauchy("each", 1, shape=count)
        b = pm.Deterministic("b", size * scale * pm.Normal("z", shape=count))
        pm.Normal("y", design @ b, pm.HalfNormal("sigma", y.std()), observed=y)
    return model


def linear_form(
    name: str, kernel: Any
) -> tuple[np.ndarray, np.ndarray, Callable[[Any], np.ndarray]]:
    """A model's design and target, and how to read its coefficients from a posterior."""
    if name == "Shrinkage":
        return (
            kernel.basis.inverse(np.eye(len(kernel.data.y))),
            kernel.data.y - kernel.priors["mean"],
            kernel.coefficients,
        )
    if name == "PacketRegression":
        return (
            kernel.regressors.columns[1:].T,
            kernel.regressors.y - kernel.regressors.y.mean(),
            lambda p: coefficients_of(p)[..., 1:],
        )
    left, right, share = kernel.places
    basis = (
        kernel.functions.matrix[left] * (1 - share[:, None])
        + kernel.functions.matrix[right] * share[:, None]
    )

    def coefficients(posterior: Any) -> np.ndarray:
        values = (
            kernel.grid_values(posterior) @ kernel.functions.matrix / len(kernel.functions.matrix)
        )
        return values.reshape(*values.shape[:2], -1)

    return (
        np.hstack([basis * row[:, None] for row in kernel.data.regressors]),
        kernel.data.y,
        coefficients,
    )


if __name__ == "__main__":
    run(
        {
            "regression": partial(
                compare, "PacketRegression", family="normal", causal=True, levels=7
            ),
            "transfer": partial(compare, "TimeVaryingTransfer", wavelet="db4", shifts=1),
            "shrinkage": partial(compare, "Shrinkage", wavelet="sym8", shifts=1),
        }
    )
