"""`AdditiveModel`, through its public `build`, `fit` and answers."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import bayeswave as bw
from bayeswave.core.stack import pm, posterior_of, pytensor
from bayeswave.terms import (
    Events,
    Holidays,
    Linear,
    Memory,
    Packets,
    Season,
    Trend,
    Varying,
    Wavelet,
)
from tests.calibration.ranking import DRAWS, Case, rank_of_first, scalar_summaries
from tests.calibration.simulation import BATCH, FIXED, explodes
from tests.helpers import interpreted, short_chains

ROWS, HORIZON, GAPS = 36, 4, [0, 11, 12, 35]
DAYS = pd.date_range("2024-01-01", periods=ROWS + HORIZON)
# The future's covariates stay within the past's range, so that no warning is due.
X = pd.DataFrame({"a": FIXED[0, :40], "b": FIXED[1, :40]}, DAYS).clip(-1, 1)
HOLIDAYS = {"feast": list(DAYS[[3, 20, 37]]), "fair": list(DAYS[[8, 30]]), "new": [DAYS[38]]}
#: Default priors scale with the data. These numbers take the data's place.
UNITS = {"mean": 1.0, "spread": 0.5, "step": 0.3, "resolution": 1e-4}
TUNE = 80


def _simulations(estimator, x, rng):
    """Draws without end from the ``pm.Model``: its variables, and `y` into the future too."""
    model = estimator.build(pd.Series((estimator.bounds or [1])[0] or 1.0, DAYS[:ROWS]), x)
    bw.blocks.set_time(DAYS, x, model=model)
    variables = [*model.free_RVs, *model.deterministics, model["y"]]
    while True:
        with interpreted(), np.errstate(over="ignore"):
            try:
                batch = pm.draw(variables, BATCH, random_seed=rng, mode=pytensor.config.mode)
            except ValueError:  # a rate beyond what NumPy can draw, which `explodes` would skip
                continue
        for values in zip(*batch, strict=True):
            yield {v.name: value for v, value in zip(variables, values, strict=True)}


def _problems(estimator, rng, prior_error):
    """The planted bug widens the priors of all terms. They are wide already, so it is large."""
    estimator = replace(estimator, priors=UNITS | (estimator.priors or {}))
    x = X if any(hasattr(term, "columns") for term in estimator.terms) else None
    wrong = {key: UNITS[key] * prior_error for key in ("spread", "step")}
    fitted = replace(estimator, priors=estimator.priors | wrong)
    for truth in _simulations(estimator, x, rng):
        y = pd.Series(truth["y"][:ROWS], DAYS[:ROWS], float)
        y.iloc[GAPS] = np.nan
        # With nearly all values censored a chain needs many more sweeps, and says so.
        is_censored = y.isin(estimator.bounds or ()).mean() > 2 / 3
        if (
            not explodes(y)
            and not is_censored
            and not (estimator.family == "gamma" and y.min() < 1e-100)
        ):
            yield fitted, y, x, truth


def _rank(problem, thin, rng):
    estimator, y, x, truth = problem
    with short_chains():
        fit = estimator.fit(y, x, seed=rng, draws=DRAWS * thin, tune=TUNE, chains=1)
    pairs = {
        name: (truth[name], draws)
        for name, draws in posterior_of(fit.idata).items()
        if "time" not in draws.dims
    }
    for name, draws in fit.components(keep_draws=True).draws.groupby("component"):
        pairs[f"component {name}"] = truth[name][:ROWS] if truth[name].ndim else truth[name], draws
    pairs["gaps"] = truth["y"][GAPS], fit.imputed(keep_draws=True).draws[..., GAPS]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A few paths grow")
        warnings.filterwarnings("ignore", "The history has no value")  # "new" is so on purpose
        pairs["forecast"] = truth["y"][ROWS:], fit.forecast(HORIZON, x, keep_draws=True).draws
    variables = {}
    for name, (true, draws) in pairs.items():
        kept = draws.to_numpy()[0, thin - 1 :: thin]
        variables[name] = np.concatenate([np.broadcast_to(true, (1, *kept.shape[1:])), kept])
        # Samplers keep shares off 0 and 1, and in single precision a tiny value is lost.
        if name.endswith(("_rate", "_sparsity")):
            variables[name] = np.clip(variables[name], 1e-12, 1 - 1e-12)
    return {k: rank_of_first(v, rng) for k, v in scalar_summaries(variables).items()}


def _case(terms, thin=6, **settings):
    return Case(partial(_problems, bw.AdditiveModel(terms, **settings)), thin, 8.0, _rank)


FREQUENT = {"events_rate": 0.03}
CASES = {
    "additive, normal": _case(Trend() + Season("week") + Events() + Memory(), priors=FREQUENT),
    "additive, student with a scale": _case(
        Trend() + Linear("a") + Memory(levels=1),
        10,
        family="student",
        scale=Wavelet(levels=2),
        priors={"trend_most_slope_sd": 0.05},
    ),
    "additive, censored logarithm": _case(
        Wavelet(levels=3) + Packets("a", levels=2), log=True, bounds=(2.0, 9.0)
    ),
    "additive, gamma": _case(Varying("b", levels=2) + Holidays(HOLIDAYS), family="gamma"),
    "additive, poisson": _case(
        Trend() + Events(), family="poisson", bounds=(None, 12), priors=FREQUENT
    ),
    "additive, negative binomial": _case(
        Season(4) + Packets("a", levels=2) + Memory(levels=2),
        family="negative_binomial",
        priors={"shape": 5.0},
    ),
    "additive, bernoulli": _case(Trend() + Season(3) + Linear(), family="bernoulli"),
}
