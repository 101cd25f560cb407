"""Every sampler against its own PyMC model, and every fit within PyMC's and ArviZ's tools."""

import subprocess
import sys
import warnings
from contextlib import nullcontext
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayeswave as bw
from bayeswave.core.stack import az, pm, posterior_of
from tests.contract import BAYESIAN, CASES
from tests.helpers import (
    assert_mean_close,
    assert_within,
    interpreted,
    limit_for_largest,
    model_values,
    monte_carlo_error,
)

# From 400 draws on, chains that fail their checks run again for longer.
FULL = {"draws": 400, "tune": 100}
bayesian_cases = pytest.mark.parametrize("case", [CASES[name] for name in BAYESIAN], ids=BAYESIAN)


def assert_same_posterior(a, b):
    """Two runs' draws over (chain, draw, ...) differ by no more than their Monte Carlo errors."""
    a, b = (np.reshape(np.asarray(draws), (*draws.shape[:2], -1)) for draws in (a, b))
    sd = a.std(axis=(0, 1))
    varies = sd > 1e-6 * sd.max()
    assert_allclose(a[0, 0, ~varies], b[0, 0, ~varies], atol=1e-5 * sd.max())
    a, b = a[..., varies], b[..., varies]
    shift = abs(a.mean(axis=(0, 1)) - b.mean(axis=(0, 1)))
    error = np.hypot(monte_carlo_error(a), monte_carlo_error(b))
    assert_within(shift, 0, error, limit_for_largest(shift.size))
    # This holds even if all the quantities err together.
    assert_within(shift.mean(), 0, error.mean())
    a, b = (np.mean((draws - draws.mean(axis=(0, 1))) ** 2, axis=2) for draws in (a, b))
    assert_mean_close(a, b.mean(), monte_carlo_error(b))


def assert_same_classifier(fits, answers):
    """Probabilities come from the posterior's moments and have no draws, so compare its own."""
    a, b = (fit._kernel.monitored_quantities(fit._posterior) for fit in fits)
    for name in a:
        assert_same_posterior(a[name], b[name])
    assert_allclose(answers[0].probability, answers[1].probability, atol=0.05)


@pytest.mark.proof
@bayesian_cases
def test_draws_obey_steins_identity_under_the_models_density(case):
    """If draws follow p, stretching a variable about a point changes log p by minus its size."""
    fit = case.fit(case.arguments(), **FULL)
    model = fit.pymc_model
    draws = model_values(model, posterior_of(fit.idata))
    # A sum of terms has so many variables that its density is worth compiling.
    with nullcontext() if len(model.free_RVs) > 15 else interpreted():
        factors = model.compile_logp(sum=False)

    def logp(point):  # uncompiled, PyTensor can add no more than 32 factors at once
        return sum(factor.sum() for factor in factors(point))

    kept = list(product(range(2), range(0, FULL["draws"], 4)))
    points = [{name: values[at] for name, values in draws.items()} for at in kept]
    before = np.array([logp(point) for point in points])
    for name, values in draws.items():
        # Sparsities pile up against zero, where they are clipped.
        if values.dtype.kind == "f" and "sparsity" not in name:
            # The point must not depend on the draws, so each chain takes the other's mean.
            stretched = values + 1e-4 * (values - values.mean(axis=1, keepdims=True)[::-1])
            after = [logp(p | {name: stretched[at]}) for p, at in zip(points, kept, strict=True)]
            slopes = (np.array(after) - before).reshape(2, -1) / 1e-4
            assert_mean_close(slopes, -values[0, 0].size)


@pytest.mark.proof
@bayesian_cases
def test_both_engines_give_the_same_answer(case):
    arguments = case.arguments()
    # Each length brings four standard errors of a mean below a quarter of the posterior sd.
    draws = 1200 if isinstance(case.estimator, bw.Decomposition | bw.AdditiveModel) else 500
    fits = [case.fit(arguments, engine=e, draws=draws, tune=100) for e in ("direct", "pymc")]
    a, b = (case.ask(fit, arguments, keep_draws=True) for fit in fits)
    if "probability" in a:
        assert_same_classifier(fits, (a, b))
    else:
        assert_same_posterior(a.draws, b.draws)


@bayesian_cases
@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e6)])
@pytest.mark.long
def test_units_change_only_the_units(case, scale, offset):
    arguments, name = case.arguments(), type(case.estimator).__name__
    if offset and name in (
        "PacketRegression",
        "Decomposition",
        "TimeVaryingTransfer",
        "Forecaster",
    ):
        settings = {
            "PacketRegression": {"family": "normal", "speeds": False},
            "TimeVaryingTransfer": {"intercept": True},
        }
        case = case.with_settings(**settings.get(name, {"log": False}))
    if offset and name == "PacketRegression":
        # With a direction, x is the length of a vector, and its zero has a meaning.
        arguments["direction"] = None
    case = case.with_settings(bounds=None) if name == "Imputer" else case
    moved = {
        k: v if k in ("direction", "labels") else scale * v + offset for k, v in arguments.items()
    }
    if name == "DynamicClassifier":
        fits = [case.fit(data, **FULL) for data in (arguments, moved)]
        assert_same_classifier(fits, [case.ask(fits[0], arguments), case.ask(fits[1], moved)])
        return

    def in_first_units(**options):
        a, b = (
            case.ask(case.fit(data, **options), data, keep_draws=True).isel(
                term=slice(2), component=0, missing_dims="ignore"
            )
            for data in (arguments, moved)
        )
        unitless = name in ("TimeVaryingTransfer", "LocalSpectrum")
        return a, b if unitless else (b[["estimate", "draws"]] - offset) / scale

    # One seed gives the same chains, however short. If rounding parts them, compare in full.
    a, b = in_first_units()
    if not abs(a.estimate - b.estimate).max() < 1e-6 * a.sd.mean():
        a, b = in_first_units(**FULL)
        assert_same_posterior(a.draws, b.draws)


@pytest.mark.long
@bayesian_cases
def test_pymc_and_arviz_work_on_the_fit(case):
    fit = case.fit(case.arguments())
    observed, free = fit.pymc_model.observed_RVs[-1].name, fit.pymc_model.free_RVs[0].name
    with interpreted(), fit.pymc_model:
        prior = pm.sample_prior_predictive(3, random_seed=0)
        after = pm.sample_posterior_predictive(
            fit.idata.isel(draw=slice(3), missing_dims="ignore"), progressbar=False, random_seed=0
        )
    shape = fit.idata["observed_data"][observed].shape
    assert prior["prior_predictive"][observed].shape == (1, 3, *shape)
    assert np.isfinite(after["posterior_predictive"][observed]).all()
    with warnings.catch_warnings(action="ignore"):  # ArviZ has much to say about 80 draws
        assert len(az.summary(fit.idata, var_names=[free]))
        az.plot_forest(
            fit.idata,
            var_names=[free],
            **({"coords": {"category": ["0"]}} if free == "slopes" else {}),
        )
        if type(case.estimator).__name__ not in ("Imputer", "LocalSpectrum"):
            loo = az.loo(fit.idata)
            assert np.isfinite(loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo)


@pytest.mark.spawn
def test_parallel_chains_work_when_processes_are_spawned():
    code = (
        "import multiprocessing, warnings; multiprocessing.set_start_method('spawn');"
        "warnings.simplefilter('ignore'); from tests.contract import BAYESIAN, CASES\n"
        "from functools import partial; from bayeswave.core.stack import pm\n"
        "pm.sample = partial(pm.sample, mp_ctx='spawn')\n"
        "for case in map(CASES.get, BAYESIAN):\n"
        "    data = case.arguments()\n"
        "    a, b = (case.ask(case.fit(data, engine='pymc', cores=n), data) for n in (1, 2))\n"
        "    assert a.equals(b), case.estimator"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[1])


@pytest.mark.notebook
def test_parallel_work_runs_from_a_notebook():
    from nbclient import NotebookClient
    from nbformat.v4 import new_code_cell, new_notebook

    cells = [
        "import warnings; from functools import partial; import bayeswave as bw\n"
        "from bayeswave.core.stack import pm; from tests.contract import BAYESIAN, CASES\n"
        "warnings.simplefilter('ignore', bw.ConvergenceWarning)\n"
        "def answer(name, **how):\n"
        "    data = CASES[name].arguments()\n"
        "    return CASES[name].ask(CASES[name].fit(data, engine='pymc', **how), data)",
        "for name in BAYESIAN:\n"
        "    assert answer(name, cores=2, progress=True).equals(answer(name, cores=1)), name",
        "pm.sample = partial(pm.sample, mp_ctx='spawn')\n"
        "assert answer(BAYESIAN[0], cores=2).equals(answer(BAYESIAN[0], cores=1))",
        "def ahead(fit): return fit.forecast(3)\n"
        "series = {n: [float(t % n + t) for t in range(40)] for n in (3, 5)}\n"
        "print(bw.fit_many(bw.Forecaster(), series, ahead, workers=2))",
    ]
    done = NotebookClient(new_notebook(cells=[*map(new_code_cell, cells)]), timeout=600).execute(
        cwd=Path(__file__).parents[1]
    )
    printed = "".join(output.get("text", "") for cell in done.cells for output in cell.outputs)
    assert "2 results, 0 errors" in printed
    assert "Warning" not in printed
