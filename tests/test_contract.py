"""What every estimator and method promises."""

import copy
import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bayeswave as bw
from bayeswave.inference.checks import unchecked
from tests.contract import BAYESIAN, CASES, stamped

every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
bayesian_cases = pytest.mark.parametrize("case", [CASES[name] for name in BAYESIAN], ids=BAYESIAN)


def answer(case, arguments, **options):
    return case.ask(case.fit(arguments, **options), arguments)


def frozen_and_strided(values):
    view = np.repeat(values, 2, axis=0)[::2]
    view.flags.writeable = False
    return view


def labelled(values):
    dims = ("time", "channel")[: values.ndim]
    return xr.DataArray(values, {"time": stamped(values).index}, dims)


@every_case
def test_every_container_gives_the_same_numbers(case):
    expected = answer(case, case.arguments())
    for wrap in (np.ndarray.tolist, frozen_and_strided, stamped, labelled):
        found = answer(case, case.arguments(wrap=wrap))
        assert_array_equal(found.estimate, expected.estimate)
    assert str(found.indexes["time"].tz) == "Europe/Madrid"


@every_case
def test_results_have_one_shape_at_an_odd_length(case):
    arguments = case.arguments(149)
    fit = case.fit(arguments)
    wide, narrow = case.ask(fit, arguments, keep_draws=True), case.ask(fit, arguments, prob=0.5)
    assert "time" in wide.estimate.dims
    assert "draws" not in narrow
    assert np.isfinite(wide.estimate).all()
    if "probability" in wide:
        assert_allclose(wide.probability.sum("label"), 1)
        return
    if case.estimator.method == "bayes" or "lower" in wide:
        assert wide.draws.dims == ("chain", "draw", *wide.estimate.dims)
        assert (wide.attrs["prob"], narrow.attrs["prob"]) == (0.9, 0.5)
        rounding = 1e-12
        assert (wide.lower <= narrow.lower + rounding).all()
        assert (narrow.upper <= wide.upper + rounding).all()
        assert (wide.sd >= 0).all()
    with pytest.raises(bw.InputError, match="prob"):
        case.ask(fit, arguments, prob=90)


@every_case
def test_the_seed_fixes_everything_and_nothing_else_changes(case):
    arguments, settings = case.arguments(), copy.deepcopy(case.estimator.settings)
    first, second = (case.fit(arguments, cores=cores) for cores in (1, 2))
    asked = [case.ask(fit, arguments, keep_draws=True) for fit in (first, first, second)]
    xr.testing.assert_identical(asked[0], asked[1])
    xr.testing.assert_identical(asked[0], asked[2])
    if "draws" in asked[0]:
        other = case.ask(case.fit(arguments, seed=2), arguments, keep_draws=True)
        assert not other.draws.equals(asked[0].draws)
    assert case.estimator.settings == settings
    for name, values in case.arguments().items():
        assert_array_equal(arguments[name], values)


@pytest.mark.long
def test_saved_fits_answer_alike_in_a_new_process(tmp_path):
    expected = {}
    for name, case in CASES.items():
        arguments = case.arguments(wrap=stamped)
        fit = case.fit(arguments)
        fit.save(tmp_path / f"{name}.nc")
        expected[name] = case.ask(fit, arguments, keep_draws=True), str(fit), fit.estimator
    code = (
        "import pickle, sys, bayeswave as bw; from tests.contract import CASES, stamped;"
        "fits = {name: bw.load(f'{sys.argv[1]}/{name}.nc') for name in CASES};"
        "found = {name: (case.ask(fits[name], case.arguments(wrap=stamped), keep_draws=True),"
        " str(fits[name]), fits[name].estimator) for name, case in CASES.items()};"
        "assert not {'pymc', 'matplotlib'} & set(sys.modules);"
        "pickle.dump(found, open(f'{sys.argv[1]}/found', 'wb'))"
    )
    subprocess.run(
        [sys.executable, "-c", code, tmp_path], check=True, cwd=Path(__file__).parents[1]
    )
    for name, found in pickle.loads((tmp_path / "found").read_bytes()).items():
        xr.testing.assert_allclose(found[0], expected[name][0], rtol=1e-9)
        assert found[1:] == expected[name][1:]


@every_case
def test_summaries_and_plots_keep_users_text_as_text(case):
    name = r"<b>$\x$</b>"
    arguments = {
        key: values.rename(name) if values.ndim == 1 else values.add_prefix(name)
        for key, values in case.arguments(wrap=stamped).items()
    }
    fit, settings = case.fit(arguments), dict(plt.rcParams)
    assert type(case.estimator).__name__ in repr(fit)
    assert name not in fit._repr_html_()
    for method in [method for method in dir(fit) if method.startswith("plot")]:
        later = (np.full(5, 30.0), np.zeros(5)) if method == "plot_impact" else ()
        figure = getattr(fit, method)(*later)
        figure.canvas.draw()
        assert any(ax.has_data() for ax in figure.axes)
    assert dict(plt.rcParams) == settings


@every_case
def test_bad_input_is_refused(case):
    target = [name for name in case.arguments() if name in ("x", "y", "signals")][-1]
    for spoil, cause in (
        (lambda v: v * np.nan, "no observed value|missing"),
        (lambda v: np.where(v == np.nanmax(v), np.inf, v), "infinite"),
        (lambda v: np.full(v.shape, "calm"), "text"),
    ):
        arguments = case.arguments()
        with pytest.raises(bw.InputError, match=cause):
            case.fit({**arguments, target: spoil(arguments[target])})
    with pytest.raises(bw.InputError, match="too few"):
        case.fit(case.arguments(wrap=lambda values: values[:3]))
    with pytest.raises(bw.InputError, match="engine"):
        case.fit(case.arguments(), engine="stan")
    with pytest.raises(bw.InputError, match="method"):
        replace(case.estimator, method="best")


@every_case
def test_absent_stamps_are_gaps(case):
    absent = case.arguments(wrap=lambda values: stamped(values).iloc[np.r_[:40, 43:160]])
    if not case.gaps:
        with pytest.raises(bw.InputError, match="2021-03-26 16:00"):
            case.fit(absent)
        return
    blank = {name: values.asfreq("h") for name, values in absent.items()}
    assert_array_equal(answer(case, absent).estimate, answer(case, blank).estimate)


@pytest.mark.long
@bayesian_cases
def test_the_pymc_engine_gives_the_same_variables(case):
    from bayeswave.core.stack import az, posterior_of

    arguments = case.arguments()
    direct, pymc = (case.fit(arguments, engine=engine) for engine in ("direct", "pymc"))
    xr.testing.assert_identical(*(xr.zeros_like(posterior_of(f.idata)) for f in (direct, pymc)))
    assert {rv.name for rv in pymc.pymc_model.free_RVs} <= set(posterior_of(pymc.idata))
    assert len(az.summary(pymc.idata, kind="stats")) > 0
    again = case.fit(arguments, engine="pymc")
    assert_allclose(case.ask(again, arguments).estimate, case.ask(pymc, arguments).estimate)


@bayesian_cases
def test_short_chains_warn_and_unknown_priors_are_refused(case):
    # Ten untuned draws may also fail a check, by chance.
    with unchecked(), pytest.warns(bw.ConvergenceWarning, match="more draws"):
        case.fit(case.arguments(), draws=10, tune=0)
    with pytest.raises(bw.InputError, match="unknown key 'nonsense'"):
        replace(case.estimator, priors={"nonsense": 1})
