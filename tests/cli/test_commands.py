import io
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeswave as bw
from bayeswave.cli.app import app, main
from bayeswave.cli.options import ReadOptions
from bayeswave.cli.streaming import classify_standard_input
from tests.helpers import short_chains

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
HOSTILE = "=1+<script>document.title='run'</script>"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wind = bw.datasets.nyc_wind()[:300].rename(columns={"JFK_speed": HOSTILE})
    wind.assign(label=np.repeat(["-calm", "gale"], 150)).to_csv("wind.csv")
    bw.simulate.trend_and_season(60, seed=0)[0].to_csv("prices.csv")


def run(line, *more):
    app([*line.split(), *more, "--draws", "20"], standalone_mode=False)


def shell(line, **options):
    return subprocess.run(
        [sys.executable, "-m", "bayeswave", *line.split()],
        capture_output=True,
        text=True,
        **options,
    )


@pytest.mark.parametrize(
    ("line", "column"),
    [
        ("denoise prices.csv", "lower"),
        ("denoise prices.csv --causal", "lower"),
        ("impute wind.csv --column LGA_direction --circular LGA_direction", "LGA_direction_filled"),
        ("decompose prices.csv --log", "seasonal_upper"),
        (
            "regress wind.csv --column EWR_speed --reference LGA_speed --direction LGA_direction",
            "sd",
        ),
        (
            "regress wind.csv wind.csv --column EWR_speed --reference LGA_speed --method stepwise",
            "sd",
        ),
        (
            "transfer wind.csv --column ewr_speed --input LGA_speed --method threshold",
            "LGA_speed.lag0",
        ),
        ("spectrum wind.csv --column EWR_speed --column LGA_speed", "coherence_lower"),
        ("classify wind.csv --column EWR_speed", "p_gale"),
        ("impute wind.csv --method mvlsw", "EWR_speed_filled"),
        ("forecast prices.csv --horizon 6", "upper"),
    ],
)
def test_each_command_writes_its_three_files(tmp_path, line, column):
    run(line)
    more = ["long_term.csv"] if line.startswith("regress") else []
    assert sorted(os.listdir("result")) == ["answer.csv", "fit.nc", *more, "report.html"]
    assert column in pd.read_csv("result/answer.csv")
    report = (tmp_path / "result/report.html").read_text()
    assert "data:image/png" in report and "Convergence" in report and "<script" not in report
    assert not re.search(r"(?m)(^|,)\"?(=|-[a-z])", (tmp_path / "result/answer.csv").read_text())
    if line.split()[0] in ("regress", "classify"):
        run("predict result/fit.nc wind.csv --out again")
        pd.testing.assert_frame_equal(
            pd.read_csv("again/answer.csv"), pd.read_csv("result/answer.csv")
        )


@pytest.mark.long
def test_a_long_table_is_fitted_by_series():
    y = pd.read_csv("prices.csv", index_col=0)
    pd.concat([y.assign(shop="a/b"), y[:3].assign(shop="short")]).to_csv("long.csv")
    run("forecast long.csv --by shop --horizon 2")
    assert pd.read_csv("result/answer.csv").series.tolist() == ["a/b"] * 2
    assert bw.load("result/fits/1-a_b.nc").forecast(2).sizes["time"] == 2


def test_the_series_of_several_keys_can_be_pooled():
    y = pd.read_csv("prices.csv", index_col=0)
    parts = [(k * y).assign(geo=geo, unit="kg") for k, geo in ((1, "XA"), (100, "XB"))]
    pd.concat([parts[0], parts[1][20:]]).to_csv("long.csv")
    run("forecast long.csv --by geo --by unit --pool --horizon 2")
    answer = pd.read_csv("result/answer.csv").groupby("series", sort=False)["estimate"].sum()
    assert list(answer.index) == ["XA / kg", "XB / kg", "total"]
    assert_allclose(answer.iloc[:2].sum(), answer["total"], rtol=1e-5)
    run("predict result/fit.nc --horizon 2 --out again")
    assert pd.read_csv("again/answer.csv").equals(pd.read_csv("result/answer.csv"))
    with pytest.raises(bw.InputError, match="Give --by"):
        run("forecast long.csv --pool --force")


def test_output_is_kept_without_force_and_through_an_interrupt(tmp_path, monkeypatch):
    run("forecast prices.csv")
    before = {path: path.read_bytes() for path in (tmp_path / "result").iterdir()}
    with pytest.raises(bw.InputError, match="--force"):
        run("forecast prices.csv")

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(bw.Fit, "save", interrupt)
    run("forecast prices.csv --horizon 2 --force")
    assert {path: path.read_bytes() for path in (tmp_path / "result").iterdir()} == before


@pytest.mark.long
@pytest.mark.parametrize(
    "line", ["forecast absent.csv", "forecast wind.csv", "forecast prices.csv --horizon x"]
)
def test_a_mistake_gives_one_line_and_status_two(line):
    done = shell(line)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "bayeswave", "--help"],
        capture_output=True,
        text=True,
    )
    assert "forecast" in done.stdout and "numpy" not in done.stderr


@pytest.mark.long
def test_classify_answers_each_row_before_the_next_is_sent():
    run("classify wind.csv --column EWR_speed --column LGA_speed")
    command = [sys.executable, "-m", "bayeswave", "classify", "result/fit.nc", "-"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        print("time;lga_speed;EWR_speed\nnoon;3,5;NA", file=process.stdin, flush=True)
        assert process.stdout.readline().startswith("time,label")
        assert process.stdout.readline().startswith("noon,")
    assert process.returncode == 0


def test_a_stream_of_one_channel_may_begin_with_a_byte_order_mark(monkeypatch, capsys):
    labels = np.tile(np.repeat([0, 1], 50), 3)
    signal = pd.Series(np.random.default_rng(0).normal(labels), name="a")
    with short_chains():
        fit = bw.DynamicClassifier(levels=2).fit(signal, labels, seed=0, draws=8)
    monkeypatch.setattr(sys, "stdin", io.StringIO("\ufeffa\n0.5\n"))
    classify_standard_input(fit, 0, ReadOptions())
    assert capsys.readouterr().out.splitlines()[1].startswith("0,")


@pytest.mark.browser
def test_a_browser_shows_names_as_text(tmp_path):
    run("impute wind.csv --method mvlsw")
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-background-networking",
        f"--user-data-dir={tmp_path}/profile",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    page = (tmp_path / "result/report.html").as_uri()
    dom = subprocess.run(
        [browser, *flags, "--dump-dom", page], capture_output=True, text=True, timeout=90
    ).stdout
    assert "<title>Imputer (mvlsw)</title>" in dom and "=1+&lt;script&gt;" in dom and "<img" in dom


@pytest.mark.long
def test_force_replaces_the_last_runs_fits_and_keeps_other_files(tmp_path):
    prices = pd.read_csv("prices.csv")
    for shops in ("ab", "bc"):
        pd.concat([prices.assign(shop=shop) for shop in shops]).to_csv("long.csv", index=False)
        run("denoise long.csv --by shop --method ebayes --force")
        (tmp_path / "result/fits/1-notes.txt").touch()
    assert sorted(os.listdir("result/fits")) == ["1-b.nc", "1-notes.txt", "2-c.nc"]
    run("denoise prices.csv --method ebayes --force")
    assert os.listdir("result/fits") == ["1-notes.txt"]


def test_a_folder_that_cannot_be_made_is_refused_before_the_fit(monkeypatch):
    monkeypatch.setattr(bw.Shrinkage, "fit", lambda *_, **__: pytest.fail("It was fitted."))
    with pytest.raises(bw.InputError, match="Nothing can be written"):
        run("denoise prices.csv --out prices.csv/result")


def test_a_file_that_ends_early_is_not_taken_for_ctrl_c(monkeypatch, capsys):
    def cut_short(*_, **__):
        raise EOFError("Ran out of input")

    monkeypatch.setattr(bw.Shrinkage, "fit", cut_short)
    monkeypatch.setattr(sys, "argv", ["bayeswave", "denoise", "prices.csv"])
    monkeypatch.setattr("signal.signal", lambda *_: None)
    with pytest.raises(SystemExit, match="2"):
        main()
    assert "ended too early" in capsys.readouterr().err


def test_a_forecast_keeps_its_bounds_and_its_report_opens_with_the_whole_horizon(tmp_path):
    days = pd.date_range("2024-01-01", periods=100, name="day")
    shut = days.isin(pd.to_datetime(["2024-01-17", "2024-02-13", "2024-03-21"]))
    level = np.minimum(95 + np.random.default_rng(0).normal(0, 4, 100) - 50 * shut, 100)
    pd.Series(level, days, name="<b>use").to_csv("use.csv")
    (tmp_path / "shut.csv").write_text(
        "date;name\n17.01.2024;Fair\n13.02.2024;Fair\n21.03.2024;Fair\n12.04.2024;Fair\n"
    )
    run("forecast use.csv --horizon 5 --upper 100 --holidays shut.csv --family continuous")
    answer = pd.read_csv("result/answer.csv")
    assert answer["upper"].max() == 100 and answer["estimate"][2] == pytest.approx(45, abs=8)
    report = (tmp_path / "result/report.html").read_text()
    assert "<h1>Forecast of &lt;b&gt;use</h1>" in report
    places = [report.index(words) for words in ("add up to", "peak", "made of", "be trusted</h2>")]
    assert places == sorted(places)
    with pytest.raises(bw.InputError, match="neither a file of dates nor a country"):
        run("forecast use.csv --holidays Atlantis --out other")


@pytest.mark.long
@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize("first", [0, 40])
def test_predict_learns_from_newer_rows(dated, first):
    x = np.random.default_rng(0).uniform(-1, 1, 53)
    table = pd.DataFrame({"y": 10 + 3 * x + 8 * (np.arange(53) >= 40), "x": x})
    table["y"] += np.random.default_rng(1).normal(0, 0.1, 53)
    table.index = pd.date_range("2024", periods=53, name="day")
    table.assign(y=table["y"][:40])[:42].to_csv("old.csv", index=dated)
    table.assign(y=table["y"][:50])[first:].to_csv("newer.csv", index=dated)
    run("forecast old.csv --column y --input x --horizon 2 --period 1")
    run("predict result/fit.nc newer.csv --out again")
    assert len(bw.load("again/fit.nc").y) == 50
    assert_allclose(pd.read_csv("again/answer.csv")["median"], table["y"][50:], atol=0.5)
