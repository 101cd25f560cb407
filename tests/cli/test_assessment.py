import numpy as np
import pandas as pd
import pytest

import bayeswave as bw
from bayeswave.cli.app import app
from tests.wind.sites import YEAR, site


@pytest.mark.long
def test_a_mast_with_end_stamps_in_local_time_against_two_nodes_of_components(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    x, direction, y = site(1)
    tens = y[: YEAR // 6].resample("10min").ffill()
    tens.set_axis(tens.index + pd.Timedelta("5h 10min")).rename_axis("date").to_csv("mast.csv")
    angle = np.radians(direction)
    for name, size in (("node_NE", 1.0), ("node_SW", 1 + 0.1 * np.sin(np.arange(YEAR)))):
        columns = {
            "u": -size * x * np.sin(angle),
            "v": -size * x * np.cos(angle),
            "T": 9 * np.sin(angle),
        }
        pd.DataFrame(columns).rename_axis("date").to_csv(f"{name}.csv")
    (tmp_path / "curve.csv").write_text("speed;power\n3;0\n12,5;2000\n25;2000\n")
    command = (
        "regress mast.csv node_NE.csv node_SW.csv --u u --v v --covariate T --hourly --stamps end "
        "--timezone Etc/GMT-5 --reference-timezone UTC --power-curve curve.csv --units m/s "
        "--height 80 --method stepwise --draws 50"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bayeswave.packet_regression.stepwise._PAPER_LEVELS", 2)
        app(command.split(), standalone_mode=False)
    fit = bw.load("result/fit.nc")
    assert fit.records.inputs.x.names == ["NE speed", "SW speed", "NE T", "SW T"]
    assert fit.records.speeds.tolist() == [True, True, False, False]
    record = pd.read_csv("result/long_term.csv")
    np.testing.assert_allclose(record["mast"][record["measured"]], y[: YEAR // 6 - 1])
    page = (tmp_path / "result/report.html").read_text()
    parts = (
        "long-term mean of mast",
        "leaves out",
        "Energy a year",
        "Held-out",
        "Checks of the data",
    )
    places = [page.index(part) for part in (*parts, "wind rose", "The packets")]
    assert places == sorted(places) and (tmp_path / "result/frequencies.tab").exists()
    again = command.replace("regress mast.csv", "predict result/fit.nc").partition(" --method")[0]
    app([*again.split(), "--out", "again"], standalone_mode=False)
    assert (tmp_path / "again/answer.csv").read_text() == (
        tmp_path / "result/answer.csv"
    ).read_text()
