"""Terms and edited models. Parts: regression, function, edited.

Option: --draws (500), the draws and the tuning steps of each of two chains.
"""

import time
import warnings
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd
import pywt
from harness import option, pymc_steps_only, report, run, timed
from scipy import signal, stats

import bayeswave as bw
from bayeswave.core.stack import pm, posterior_of
from bayeswave.inference.diagnostics import ess


def slowest(draws: Any) -> float:
    """The fewest effective draws among 24 rows of a term over (chain, draw, time)."""
    values = np.asarray(draws)
    return float(ess(np.moveaxis(values[..., 20 :: values.shape[2] // 24], 2, 0)).min())


def rate(model: Any, name: str, ours: bool) -> float:
    """Effective draws a second of ``pm.sample``, with its tuning and without compilation."""
    draws, times = option("draws", 500), []
    with model, nullcontext() if ours else pymc_steps_only():
        for length in (5, draws) if ours else (draws,):  # numba compiles at the first step
            times.clear()
            trace = pm.sample(
                length, tune=length, chains=2, cores=1, random_seed=0, progressbar=False,
                compute_convergence_checks=False,
                callback=lambda **_: times.append(time.perf_counter()),
            )  # fmt: skip
    return slowest(posterior_of(trace)[name]) / (times[-1] - times[0])


def regression() -> None:
    """126 packets of an AR(1) on 1,000 rows, of which three have an effect."""
    rng = np.random.default_rng(0)
    packets = bw.nwpt(
        signal.lfilter([1], [1, -0.7], rng.normal(size=1000)), levels=6, boundary="causal"
    )
    chosen = stats.zscore(packets.sel(packet=[(2, 0), (3, 2), (5, 7)]).to_numpy(), axis=1)
    eta = 1 + np.array([0.3, 0.2, -0.15]) @ chosen
    likelihoods = {
        "Poisson": lambda at: pm.Poisson("y", pm.math.exp(at), observed=counts[0]),
        "Student-t": lambda at: pm.StudentT(
            "y", 3, mu=at, sigma=pm.HalfNormal("s"), observed=values
        ),
        "negative binomial": lambda at: pm.NegativeBinomial(
            "y", pm.math.exp(at), pm.HalfNormal("shape", 10), observed=counts[1]
        ),
    }
    counts = rng.poisson(np.exp(eta)), rng.negative_binomial(3, 3 / (3 + np.exp(eta)))
    values = eta + 0.5 * rng.standard_t(3, 1000)
    for name, observe in likelihoods.items():
        with pm.Model() as model:
            observe(pm.Normal("level", 0, 2) + bw.blocks.regression("load", packets))
        ours, stock = rate(model, "load", True), rate(model, "load", False)
        report(f"{name}: ours, PyMC's steps", f"{ours:.0f}, {stock:.2g}: {ours / stock:.0f} times")


def function() -> None:
    """1,024 Poisson counts whose log rate is the HeaviSine signal."""
    import nutpie

    truth = 1.5 + 0.7 * stats.zscore(pywt.data.demo_signal("HeaviSine", 1024))
    counts, days = (
        np.random.default_rng(0).poisson(np.exp(truth)),
        pd.date_range("2020", periods=1024),
    )

    def model(prior: str) -> Any:
        with pm.Model() as built:
            curve = bw.blocks.wavelet_function("rate", days, constant_sd=2, prior=prior)
            pm.Poisson("y", pm.math.exp(curve), observed=counts)
        return built

    ours, stock = (rate(model("spike_and_slab"), "rate", own) for own in (True, False))
    compiled, draws = nutpie.compile_pymc_model(model("horseshoe")), option("draws", 500)
    seconds, trace = timed(
        lambda: nutpie.sample(
            compiled, draws=draws, tune=draws, chains=2, cores=1, seed=0, progress_bar=False
        )
    )
    peers = stock, slowest(trace.posterior["rate"]) / seconds
    shown = f"{ours:.0f}, {peers[0]:.2g}, {peers[1]:.2g}: {ours / max(peers):.1f} times"
    report("wavelet_function: ours, PyMC's steps, nutpie", shown)


def edited() -> None:
    """The demo's fit with a half-normal prior on the shape. A second fit leaves out compilation."""
    wind = bw.datasets.nyc_wind()
    data = wind.LGA_speed, wind.JFK_speed[:2160], wind.LGA_direction
    plain = timed(lambda: bw.PacketRegression().fit(*data, seed=0), 2)[0]
    estimator = bw.PacketRegression(priors={"shape": pm.HalfNormal.dist(500)})
    first = timed(lambda: estimator.fit(*data, seed=0))[0]
    seconds, fit = timed(lambda: estimator.fit(*data, seed=0))
    shown = f"{fit.diagnostics()['r_hat'].max():.3f}; {seconds / plain:.1f} times"
    shown += f" ({seconds:.0f} s; {first:.0f} s at first)"
    report("One prior edited: R-hat; time over the unedited fit's", shown)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run({"regression": regression, "function": function, "edited": edited})
