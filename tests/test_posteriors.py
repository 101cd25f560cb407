"""Every sampler against its own PyMC model, and every fit within PyMC's and ArviZ's tools."""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayeswave.inference.diagnostics import ess
from bayeswave.inference.stack import az, interpreted, pm, posterior_of
from tests import calibration
from tests.contract import BAYESIAN, CASES
from tests.helpers import model_values

pytestmark = pytest.mark.filterwarnings("ignore::bayeswave.ConvergenceWarning")
bayesian_cases = pytest.mark.parametrize("case", [CASES[name] for name in BAYESIAN], ids=BAYESIAN)


@pytest.mark.parametrize("name", calibration.CASES)
def test_ranks_of_the_truth_are_uniform(name):
    assert (
        calibration.uniformity([calibration.ranks(name, i, thin=4) for i in range(40)])[1] > 0.001
    )


def test_calibration_notices_a_planted_bug():
    found = [calibration.ranks("shrinkage", i, bug=True, thin=2) for i in range(100)]
    assert calibration.uniformity(found)[1] < 0.001


@bayesian_cases
def test_draws_obey_steins_identity_under_the_models_density(case):
    """If draws follow p, stretching a variable about a point changes log p by minus its size."""
    fit = case.fit(case.arguments(), draws=500, tune=150, chains=1)
    model = fit.pymc_model
    posterior = posterior_of(fit.idata).isel(chain=0, draw=slice(None, None, 4))
    draws = model_values(model, posterior)
    with interpreted():
        logp = model.compile_logp()
    points = [{name: values[i] for name, values in draws.items()} for i in range(125)]
    for name, values in draws.items():
        # Sparsities pile up against zero, where they are clipped.
        if values.dtype.kind == "f" and "sparsity" not in name:
            steps = 1e-4 * (values - values.mean(axis=0))
            slopes = np.array(
                [
                    (logp(p | {name: p[name] + s}) - logp(p)) / 1e-4
                    for p, s in zip(points, steps, strict=True)
                ]
            )
            error = slopes.std() / np.sqrt(ess(slopes[None, None])[0])
            assert abs(slopes.mean() + values[0].size) < 4.5 * error + 0.08 * values[0].size, name


@bayesian_cases
def test_both_engines_give_the_same_answer(case):
    arguments = case.arguments()
    a, b = (
        case.ask(case.fit(arguments, engine=engine, draws=300, tune=100), arguments)
        for engine in ("direct", "pymc")
    )
    if "probability" in a:
        assert_allclose(a.probability, b.probability, atol=0.1)
    else:
        assert abs(a.estimate - b.estimate).mean() < 0.25 * a.sd.mean()
        assert_allclose(a.sd.mean(), b.sd.mean(), rtol=0.15)


@bayesian_cases
@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (1, 1e6)])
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
    case = case.with_settings(bounds=None) if name == "Imputer" else case
    moved = {
        k: v if k in ("direction", "labels") else scale * v + offset for k, v in arguments.items()
    }
    a, b = (case.ask(case.fit(data, draws=150), data) for data in (arguments, moved))
    if "probability" in a:
        assert_allclose(a.probability, b.probability, atol=0.05)
        return
    a, b = (answer.isel(term=slice(2), component=0, missing_dims="ignore") for answer in (a, b))
    unitless = name in ("TimeVaryingTransfer", "LocalSpectrum")
    back = b.estimate if unitless else (b.estimate - offset) / scale
    assert abs(back - a.estimate).mean() < 0.3 * a.sd.mean()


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
        "from functools import partial; from bayeswave.inference.stack import pm\n"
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
        "from bayeswave.inference.stack import pm; from tests.contract import BAYESIAN, CASES\n"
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
