import os
import signal

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import bayeswave as bw
from tests.helpers import short_chains

SERIES = {f"s{i}": np.random.default_rng(i).normal(size=40).cumsum() for i in range(12)}


def many(series, then=lambda fit: fit.forecast(3), **options):
    with short_chains():
        return bw.fit_many(bw.Forecaster(), series, then, draws=50, **options)


def cluster_of(workers, folder):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        local_directory=folder,
        silence_logs=50,
    )


def dying_once(marker):
    def then(fit):
        if fit.y.column[0] == first and not os.path.exists(marker):
            open(marker, "w").close()
            os.kill(os.getpid(), signal.SIGKILL)
        return fit.forecast(3)

    first = SERIES["s5"][0]
    return then


@pytest.mark.long
def test_results_depend_on_the_name_alone_and_survive_a_dead_process(tmp_path):
    expected = many(SERIES, workers=1).to_dataset()
    series = {"bad": [1, 2], **dict(reversed(SERIES.items()))}
    with pytest.warns(bw.DataWarning, match="1 of 13 series failed.*too few rows"):
        found = many(series, dying_once(tmp_path / "died"), workers=2)
    assert "require_rows" in found.errors["bad"].__notes__[0]
    assert (tmp_path / "died").exists()
    assert list(found.errors) == ["bad"] and isinstance(found.errors["bad"], bw.InputError)
    xr.testing.assert_equal(found.to_dataset().sel(series=list(SERIES)), expected)


@pytest.mark.filterwarnings("ignore::bayeswave.CheckWarning")  # five draws may fail a check too
def test_warnings_keep_their_kind_and_name_their_series():
    with pytest.warns(bw.ConvergenceWarning, match="12 series gave warnings"):
        found = bw.fit_many(bw.Forecaster(), SERIES, workers=1, draws=5)
    assert list(found.warnings) == list(SERIES)


def test_a_lone_series_is_a_transfer_functions_output():
    with short_chains():
        found = bw.fit_many(
            bw.TimeVaryingTransfer(shifts=1), {"a": SERIES["s0"]}, workers=1, draws=50
        )
    assert found.results["a"].coefficients().term[0] == "ar1"


@pytest.mark.long
def test_a_cluster_loses_nothing_when_a_worker_is_killed(tmp_path):
    with cluster_of(2, tmp_path) as cluster, Client(cluster) as client:
        found = many(
            {**SERIES, "given": {"y": SERIES["s0"]}}, dying_once(tmp_path / "died"), client=client
        )
    assert (tmp_path / "died").exists() and not found.errors
    xr.testing.assert_equal(
        found.to_dataset().isel(series=slice(12)), many(SERIES, workers=1).to_dataset()
    )


@pytest.mark.parametrize("transform", [bw.dwt, bw.modwt, bw.nwpt, bw.mra])
def test_transforms_of_dask_arrays_are_lazy(rng, transform):
    x = xr.DataArray(rng.normal(size=(5, 50)), {"site": list("abcde")}, ("site", "time"))
    lazy = transform(x.chunk(site=2), "d4", 2, "reflect")
    assert lazy.chunksizes["channel"] == (2, 2, 1)
    xr.testing.assert_allclose(lazy.compute(), transform(x, "d4", 2, "reflect"))
    xr.testing.assert_allclose(
        bw.inverse(transform(x[0].chunk(time=10))), bw.inverse(transform(x[0]))
    )


def test_a_lazy_transform_keeps_the_name_of_its_series():
    x = xr.DataArray(np.arange(64.0), dims="time", name="load")
    assert bw.modwt(x.chunk()).attrs == bw.modwt(x).attrs == {"name": "load"}


def test_a_table_with_two_columns_of_one_name_is_refused():
    with pytest.raises(bw.InputError, match="two columns named 'a'"):
        many(pd.DataFrame(np.ones((20, 2)), columns=["a", "a"]))


@pytest.mark.long
def test_a_series_that_always_kills_its_worker_fails_alone(tmp_path):
    def then(fit):
        if fit.y.column[0] == deadly:
            os.kill(os.getpid(), signal.SIGKILL)
        return fit.y.column[0]

    deadly = SERIES["s0"][0]
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        cluster_of(1, tmp_path) as cluster,
        Client(cluster) as client,
        pytest.warns(bw.DataWarning, match="1 of 3 series failed"),
    ):
        found = many(dict(list(SERIES.items())[:3]), then, client=client)
    assert list(found.errors) == ["s0"] and list(found.results) == ["s1", "s2"]
