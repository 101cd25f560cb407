"""What later versions must keep: the public names, and the fits that users have saved.

``python -m tests.test_promises`` records new names and makes fixtures for new estimators. It never
replaces or removes what is already recorded.
"""

import inspect
import json
import pkgutil
import warnings
from pathlib import Path

import pytest
import typer
from numpy.testing import assert_allclose

import bayeswave as bw
from bayeswave.cli.app import app
from bayeswave.core.stack import posterior_of
from bayeswave.core.summary import Summary
from bayeswave.forecasting.backtesting import Backtest
from bayeswave.inference.mixture import Member
from bayeswave.parallel import ManyFits
from bayeswave.wind.resource import WindResource
from tests.contract import CASES, stamped
from tests.helpers import interpreted, model_values

FOLDER = Path(__file__).parent / "fixtures"
API, SAVED = FOLDER / "api.json", FOLDER / "format-1"


def parameters(function):
    """Each parameter as text. One that can be given by position also holds its place."""
    found = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return [
        (f"{i}:" if p.kind is p.POSITIONAL_OR_KEYWORD else "")
        + p.name
        + ("" if p.default is p.empty else "=")
        for i, p in enumerate(found)
    ]


def members(name, owner):
    for key in dir(owner):
        value = getattr(owner if inspect.isclass(owner) else type(owner), key, None)
        if not key.startswith("_") and (inspect.isfunction(value) or hasattr(value, "__get__")):
            yield f"{name}.{key}", parameters(value) if inspect.isfunction(value) else []


def public_api():
    api = {}
    for module in (bw, bw.blocks, bw.datasets, bw.metrics, bw.simulate):
        for key in module.__all__:
            name, value = f"{module.__name__}.{key}", getattr(module, key)
            plain = inspect.ismodule(value) or (
                inspect.isclass(value) and issubclass(value, Exception)
            )
            api[name] = (
                [] if plain else parameters(value.__init__ if inspect.isclass(value) else value)
            )
            if hasattr(value, "fit"):
                api |= members(name, value)
    for path in sorted(SAVED.glob("*.nc")):
        api |= members(path.stem, bw.load(path))
    for result in (Backtest, ManyFits, Member, Summary, WindResource):
        own = {*vars(result), *inspect.get_annotations(result)}
        api |= {f"{result.__name__}.{key}": [] for key in own if not key.startswith("_")}
        api |= {k: v for k, v in members(result.__name__, result) if k in api}
    for name, command in typer.main.get_command(app).commands.items():
        api[f"bayeswave {name}"] = [
            f"{flag}=" for p in command.params for flag in (*p.opts, *p.secondary_opts)
        ]
    return api


def test_recorded_names_and_arguments_still_exist():
    now = public_api()
    for name, recorded in json.loads(API.read_text()).items():
        # A required argument may have become optional.
        assert all(p in now[name] or f"{p}=" in now[name] for p in recorded), name
        assert all(p.endswith("=") for p in set(now[name]) - set(recorded)), (
            f"{name} gained a required argument"
        )
    assert set(now) == set(json.loads(API.read_text())), "Record the new names"


def test_every_import_path_of_a_released_manual_still_works():
    for path in (FOLDER / "import-paths.txt").read_text().split():
        assert inspect.isclass(pkgutil.resolve_name(path)), path


@pytest.mark.parametrize("name", ["PacketRegression-bayes", "SectorRegression-ols"])
def test_a_regression_is_an_instance_of_its_released_base_classes(name):
    from bayeswave.packet_regression import SectorRegression
    from bayeswave.packet_regression.site import SiteFit
    from bayeswave.packet_regression.wind import WindFit

    fit = bw.load(SAVED / f"{name}.nc")
    assert isinstance(fit, SiteFit) and isinstance(fit, WindFit)
    assert SectorRegression is bw.SectorRegression


def answer(name, fit):
    if name == "Stream":
        return fit.update([[0.5, -0.5]] * 4).ravel()[:20].tolist()
    found = CASES[name].ask(fit, CASES[name].arguments(64, stamped))
    return found.get("probability", found.estimate).values.ravel()[:20].tolist()


def log_density(fit):
    """At the last draw. It moves if a later version rebuilds the model with another prior."""
    values = model_values(fit.pymc_model, posterior_of(fit.idata).isel(chain=0))
    with interpreted():
        factors = fit.pymc_model.compile_logp(sum=False)({k: v[-1] for k, v in values.items()})
    return float(sum(factor.sum() for factor in factors))


@pytest.mark.filterwarnings("ignore::bayeswave.DataWarning")
@pytest.mark.parametrize("name", [*CASES, "Stream"])
def test_format_1_files_open_and_answer_as_they_did(name):
    fit = bw.load(SAVED / f"{name}.nc")
    assert repr(fit)
    recorded = json.loads((SAVED / "answers.json").read_text())
    if name.endswith("-bayes"):
        assert log_density(fit) == pytest.approx(recorded[f"{name} log density"], abs=0.01)
    assert_allclose(answer(name, fit), recorded[name], rtol=1e-5)


def record():
    SAVED.mkdir(parents=True, exist_ok=True)
    answers, api = (
        json.loads(p.read_text()) if p.exists() else {} for p in (SAVED / "answers.json", API)
    )
    for name in {*CASES, "Stream"} - set(answers):
        case = CASES.get(name, CASES["DynamicClassifier-bayes"])
        with warnings.catch_warnings(action="ignore"):
            fit = case.fit(case.arguments(64, stamped), draws=8)
        fit = fit.stream(2) if name == "Stream" else fit
        fit.save(SAVED / f"{name}.nc")
        answers[name] = answer(name, fit)
        if name.endswith("-bayes"):
            answers[f"{name} log density"] = log_density(fit)
    for path, content in ((SAVED / "answers.json", answers), (API, public_api() | api)):
        path.write_text(
            "{\n"
            + ",\n".join(f"{json.dumps(k)}: {json.dumps(content[k])}" for k in sorted(content))
            + "\n}\n"
        )


if __name__ == "__main__":
    record()
