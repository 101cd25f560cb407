"""Simulation-based calibration: draw from the prior, simulate, and rank the truth in the posterior.

Each case takes a generator and whether to plant a bug, and returns the true values with the
kernel that should recover them. The bug gives the kernel a prior other than the one simulated from.
"""

import warnings
from functools import cache

import numpy as np
from scipy import stats

import bayeswave as bw
from bayeswave.classification.model import ClassKernel
from bayeswave.core.sampling import Sampling
from bayeswave.forecasting import sweep
from bayeswave.forecasting.model import PRIORS as FORECAST_PRIORS
from bayeswave.forecasting.model import ForecastKernel
from bayeswave.imputation import segments
from bayeswave.imputation.conditioning import FIRST_SD
from bayeswave.imputation.model import Centring, ImputationKernel
from bayeswave.inference.kernel import run_directly
from bayeswave.inference.stack import interpreted, pm, pytensor
from bayeswave.inference.volatility import relative_sd
from bayeswave.local_spectrum.model import SpectrumKernel
from bayeswave.shrinkage.model import ShrinkageKernel

RANKS = 20
FIXED = np.random.default_rng(0).normal(size=(6, 256))


def template(estimator, *data):
    with warnings.catch_warnings(action="ignore", category=bw.ConvergenceWarning):
        return estimator.fit(*data, seed=0, engine="direct", draws=1, tune=0, chains=1)._kernel


@cache
def prior_draws(build):
    """Draws from the ``pm.Model`` itself, so that the kernel is held to the model it claims."""
    model = build().model()
    variables = model.free_RVs + model.observed_RVs
    with interpreted():
        values = pm.draw(variables, 1000, random_seed=0, mode=pytensor.config.mode)
    return [
        {v.name: draws[i] for v, draws in zip(variables, values, strict=True)} for i in range(1000)
    ]


def packet_kernel(y=None, bug=False):
    priors = {
        "intercept_mean": 1,
        "intercept_sd": 0.5,
        "input_sd": 0.3,
        "packet_scale": 0.2,
        "shape": 200 / (1 + 30 * bug),
    }
    priors["packet_scale"] *= 1 + 2 * bug
    estimator = bw.PacketRegression(
        levels=2,
        causal=True,
        speeds=False,
        shift=0,
        likelihood_weight=1,
        expected_model_size=2,
        priors=priors,
    )
    return template(estimator, FIXED[0, :60], np.exp(FIXED[1, :60]) if y is None else y)


def packets(i, bug):
    truth = prior_draws(packet_kernel)[i]
    return truth, packet_kernel(np.maximum(truth["y"], 1e-300), bug)


def shrinkage_kernel(y=FIXED[0, :48], bug=False):
    priors = {
        "mean": 0,
        "mean_sd": 1,
        "noise_scale": 1 + 0.5 * bug,
        "noise_rows": 10,
        "noise_drift": 0.4,
        "slab_scale": 2,
    }
    return ShrinkageKernel(y, "white", priors, "db2", 1)


def shrinkage(i, bug):
    truth = prior_draws(shrinkage_kernel)[i]
    return truth, shrinkage_kernel(
        np.where(np.isin(np.arange(48), [3, 20, 21, 22]), np.nan, truth["y"]), bug
    )


def transfer_kernel(y=FIXED[2, :64], bug=False):
    priors = {"input_sd": 1 + 2 * bug, "noise_scale": 0.5}
    estimator = bw.TimeVaryingTransfer(
        ar=0,
        intercept=False,
        wavelet="haar",
        shifts=1,
        resolution=3,
        noise="changing",
        priors=priors,
    )
    return template(estimator, np.c_[FIXED[0, :64], FIXED[0, :64] + FIXED[1, :64] / 2], y)


def transfer(i, bug):
    truth = prior_draws(transfer_kernel)[i]
    return truth, transfer_kernel(np.r_[0, truth["y"]], bug)


@cache
def spectrum_kernel():
    priors = {"scale": 1, "log_sd": 0.5, "level_correlation": 0.7}
    kernel = template(bw.LocalSpectrum(levels=2, priors=priors), FIXED[:2, :64].T)
    data = kernel.data._replace(freedom=np.ones_like(kernel.data.freedom) * [[8], [4]])
    return SpectrumKernel(data, kernel.priors, kernel.information, kernel.step_size)


def spectrum(i, bug):
    truth, like = prior_draws(spectrum_kernel)[i], spectrum_kernel()
    priors = like.priors | {"roughness": like.priors["roughness"] * (1 + 2 * bug)}
    return truth, SpectrumKernel(
        like.data._replace(means=truth["periodogram"]), priors, like.information, like.step_size
    )


def class_kernel(rows=FIXED[2:4, :40].T, runs=(2, 2), bug=False):
    priors = {"slope_sd": 1 / (1 + 3 * bug), "intercept_sd": 1, "noise_scale": 1}
    features = np.c_[FIXED[:2, :40].T, np.ones(40)]
    return ClassKernel(features, rows, np.arange(40) % 2, np.array(runs), ["a", "b"], priors)


def classifier(i, bug):
    truth = prior_draws(class_kernel)[i]
    return truth, class_kernel(truth["x"], truth["runs"], bug)


def forecast_kernel(y=FIXED[0, :20], bug=False):
    priors = FORECAST_PRIORS | {"scale": 1.0, "weight_sd": 0.1, "noise_drift": 0.2 * (1 + 2 * bug)}
    return ForecastKernel(y, np.zeros((20, 0)), (4.0,), priors, "raw")


def forecaster(i, bug):
    """The model conditions on the past, so the series is run forward here."""
    truth = prior_draws(forecast_kernel)[i]
    kernel = forecast_kernel()
    rng = np.random.default_rng(i)
    fixed = truth["effects"] @ kernel.data.columns
    taps = sweep.error_taps(kernel.data, truth["weights"])
    shocks = (
        np.sqrt(truth["noise_variance"])
        * relative_sd(kernel.knots, truth["noise_steps"])
        * rng.standard_t(sweep.FREEDOM, 19)
    )
    y = (
        fixed
        + np.r_[
            -fixed[0],
            sweep.continue_paths(
                -fixed[None, :1], kernel.data.lags, taps[None], shocks[None], np.inf
            )[0],
        ]
    )
    truth, y[9] = truth | {"gap_values": y[[9]]}, np.nan
    return truth, forecast_kernel(y, bug)


def imputer(i, bug):
    """The model integrates each segment's regression out, so they are drawn here."""
    rng = np.random.default_rng(i)
    rate = rng.beta(1, 3)
    prior = np.exp(rng.normal(np.log(segments.WEIGHT_MEDIANS), segments.WEIGHT_SD))
    change, x = rng.random(2) < rate, [rng.normal(0, FIRST_SD, 2)]
    for starts in (True, *change):
        if starts:
            root = np.linalg.cholesky(
                stats.invwishart.rvs(prior[1] + 3, prior[1] * np.eye(2), random_state=rng)
            )
            slopes = rng.normal(size=(3, 2)) @ root.T / np.sqrt(prior[0])
        for _ in range(8):
            x.append(np.r_[1, x[-1]] @ slopes + root @ rng.normal(size=2))
    x, gaps = np.array(x), [10, 11, 13, 30]
    truth = {"change_rate": rate, "prior_rows": prior, "gap_values": x.ravel()[gaps]}
    x.ravel()[gaps] = np.nan
    return truth, ImputationKernel(x, Centring(1, np.eye(5)), 24 * (1 + 5 * bug))


CASES = {
    case.__name__: case
    for case in (packets, shrinkage, transfer, spectrum, classifier, forecaster, imputer)
}


def ranks(name, i, bug=False, thin=10):
    """The rank of the first entry of each continuous variable, among thinned posterior draws."""
    truth, kernel = CASES[name](i, bug)
    rng = np.random.default_rng([i, 1])
    sampling = Sampling(0, (RANKS - 1) * thin, 10 * thin, 1, 1, "direct", False)
    draws = run_directly(kernel, [kernel.start(rng)], [rng], sampling, int)
    return {
        key: int(np.sum(values[0, ::thin].reshape(RANKS - 1, -1)[:, 0] < np.ravel(truth[key])[0]))
        for key, values in draws.items()
        if key in truth and values.dtype.kind == "f"
    }


def uniformity(found):
    """Each variable's histogram in five bins, and the least p-value times their number."""
    counts = {
        key: np.bincount([row[key] * 5 // RANKS for row in found], minlength=5) for key in found[0]
    }
    return counts, min(1.0, len(counts) * min(stats.chisquare(c).pvalue for c in counts.values()))
