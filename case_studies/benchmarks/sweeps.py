"""Each job's own spike-and-slab sweep, beside the additive model's on the nearest terms.

The figure is the effective draws of the slowest of 12 fitted values, for each second of CPU time.
"""

import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import pywt
import xarray as xr
from harness import report

import bayeswave as bw
from bayeswave.inference.diagnostics import ess
from bayeswave.terms import Packets, Varying, Wavelet

ROWS, SEEDS = 1024, (0, 1)
RUN = {"chains": 2, "cores": 1, "progress": False}
KEEP = {"keep_draws": True}

Answer = Callable[..., xr.Dataset]


def rate(answer: Answer) -> float:
    """`answer` fits a model with the given options, and returns draws over time."""
    answer(seed=0, draws=8, tune=8, **RUN)  # this compiles
    rates = []
    for seed in SEEDS:
        start = time.process_time()
        draws = answer(seed=seed, draws=500, **RUN).draws.squeeze().to_numpy()
        seconds = time.process_time() - start
        watched = draws[..., 20 :: draws.shape[-1] // 12]
        rates.append(ess(np.moveaxis(watched, -1, 0)).min() / seconds)
    return float(np.mean(rates))


def pairs() -> dict[str, tuple[Answer, Answer]]:
    """For each job, its own sampler in one basis, and the general one."""
    rng, wind = np.random.default_rng(0), bw.datasets.nyc_wind().interpolate()[:ROWS]
    reference, site = wind.LGA_speed, wind.JFK_speed + 0.5  # a Gamma has no zeros
    truth = pywt.data.demo_signal("Piece-Regular", ROWS)
    truth /= truth.std()
    x = pd.Series(rng.normal(size=ROWS), name="x")
    noisy, output = 5 * truth + rng.normal(size=ROWS), truth * x + rng.normal(size=ROWS)
    basis = {"wavelet": "sym6", "shifts": 1, "noise": "white"}

    def regression(**run: int) -> xr.Dataset:
        fit = bw.PacketRegression(levels=5).fit(reference, site, **run)
        return fit.predict_mean(reference, **KEEP)

    def transfer(**run: int) -> xr.Dataset:
        fit = bw.TimeVaryingTransfer(ar=0, intercept=False, **basis).fit(x, output, **run)
        return fit.coefficients(**KEEP)

    def shrinkage(family: str) -> Answer:
        estimator = bw.Shrinkage(family=family, **basis)
        return lambda **run: estimator.fit(noisy, **run).signal(**KEEP)

    def additive(term: object, family: str, *data: object) -> Answer:
        estimator = bw.AdditiveModel(term, family=family)
        return lambda **run: estimator.fit(*data, **run).fitted(**KEEP)

    def varying(**run: int) -> xr.Dataset:
        return bw.AdditiveModel(Varying()).fit(output.rename("y"), x, **run).coefficients(**KEEP)

    # A shrinkage has every level down to the finest.
    all_levels = Wavelet(levels=int(np.log2(ROWS)))
    return {
        "regression": (regression, additive(Packets(levels=5), "gamma", site, reference)),
        "transfer": (transfer, varying),
        "shrinkage": (shrinkage("normal"), additive(all_levels, "normal", noisy)),
        "shrinkage, Student-t": (shrinkage("student"), additive(all_levels, "student", noisy)),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for job, (own, general) in pairs().items():
        ours, theirs = rate(own), rate(general)
        cells = {
            "Its own sweep": f"{ours:,.0f}",
            "The additive model's": f"{theirs:,.0f}",
            "Ratio": f"{ours / theirs:.1f}",
        }
        report(job, cells, "Job")
