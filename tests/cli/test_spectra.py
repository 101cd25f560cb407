import numpy as np
import pandas as pd
import pytest

from bayeswave.cli.app import app


@pytest.mark.parametrize(
    ("method", "words"),
    [
        ("cwt", "about 16 days"),
        ("coherence", "a leads"),
        ("variance", "about 10.7 days"),
        ("correlation", "clearest"),
    ],
)
def test_spectrum_reaches_the_methods_without_a_model(tmp_path, rng, method, words):
    wave = np.sin(2 * np.pi * np.arange(200) / (12 if method == "variance" else 16))
    table = pd.DataFrame(
        wave[:, None] + 0.2 * rng.normal(size=(200, 2)),
        pd.date_range("2020", periods=200),
        ["a", "b"],
    )
    table.to_csv(tmp_path / "x.csv")
    app(
        ["spectrum", str(tmp_path / "x.csv"), "--method", method, "--out", str(tmp_path)],
        standalone_mode=False,
    )
    page = (tmp_path / "report.html").read_text()
    assert (
        words in page
        and "<img" in page
        and "duration (days)" in pd.read_csv(tmp_path / "answer.csv")
    )
