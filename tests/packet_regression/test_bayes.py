import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayeswave as bw
from tests.helpers import assert_mean_close, assert_within

RUN = {"seed": 0, "engine": "direct", "draws": 400, "tune": 50, "chains": 2}


def planted(rng, family, rows=900):
    x = rng.normal(size=rows)
    packets = bw.nwpt(x, packets=[(3, 5), (4, 2)], boundary="causal")
    eta = np.array([0.3, -0.25]) @ (packets / packets.std("time")).values
    return x, {
        "gamma": rng.gamma(10, np.exp(1 + eta) / 10),
        "normal": rng.normal(100 + eta, 0.3),
        "bernoulli": rng.random(rows) < special.expit(4 * eta),
    }[family]


@pytest.mark.parametrize("family", ["gamma", "normal", "bernoulli"])
def test_planted_packets_are_found(rng, family):
    fit = bw.PacketRegression(family=family).fit(*planted(rng, family), **RUN)
    found = fit.packets().where(lambda p: p.inclusion > 0.5, drop=True).sortby("level")
    assert found.packet.values.tolist() == ["x[3,5].trailing", "x[4,2].trailing"]
    size = 4 if family == "bernoulli" else 1
    assert_allclose(found.effect, [0.3 * size, -0.25 * size], rtol=0.2)
    assert "level 3, band 5" in fit.summary()


def test_noise_selects_nothing():
    """One of these sets holds a chance correlation of five standard errors."""
    noise = [np.random.default_rng(seed).gamma(4, size=(2, 600)) for seed in range(8)]
    with pytest.warns(bw.CheckWarning, match="no better than y's mean"):
        fits = [bw.PacketRegression().fit(x, y, **RUN) for x, y in noise]
    assert sum(float(fit.packets().inclusion.max()) > 0.5 for fit in fits) <= 1
    assert all(fit.summary().facts["shift"] == 0 for fit in fits)


def test_copies_of_an_input_share_one_effect(rng):
    x, y = planted(rng, "normal")
    both = {"a": x, "b": x + 1e-3 * rng.normal(size=len(x))}
    packets = bw.PacketRegression(family="normal", causal=True).fit(both, y, **RUN).packets()
    pair = packets.sel(packet=["a[3,5].trailing", "b[3,5].trailing"])
    assert pair.shared.all() and pair.group[0] == pair.group[1]
    assert (pair.inclusion < 0.8).all() and (pair.group_inclusion > 0.95).all()


def test_causal_predictions_ignore_the_future_even_in_gaps(rng):
    x, y = planted(rng, "gamma")
    fit = bw.PacketRegression(causal=True).fit(x, y[:500], **RUN)
    x[695:700] = np.nan
    changed = np.concatenate([x[:700], rng.normal(size=50)])
    assert_allclose(*(fit.predict(v).upper[:700] for v in (x, changed)))


@pytest.fixture(scope="module")
def airport():
    wind = bw.datasets.nyc_wind()
    x, y, direction = wind.LGA_speed, wind.JFK_speed, wind.LGA_direction
    return bw.PacketRegression().fit(x, y[:1500], direction, **RUN), x, y, direction


def test_real_wind_is_predicted_better_than_by_sectors(airport):
    fit, x, y, direction = airport
    ours = fit.predict(x, direction).to_dataframe()[1500:]
    sectors = bw.SectorRegression().fit(x, y[:1500], direction).predict(x, direction).estimate
    seen = y[1500:].where(x.notna()).dropna()
    assert ((ours.estimate - seen) ** 2).mean() < 0.9 * ((sectors.to_series() - seen) ** 2).mean()
    assert 0.86 < seen.between(ours.lower[seen.index], ours.upper[seen.index]).mean() < 0.94
    assert ours.notna().all().all() and ours.lower.min() == 0


def test_the_closed_form_agrees_with_the_paths(airport):
    fit, x, _, direction = airport
    answer = fit.predict(x[3000:3300], direction, keep_draws=True)
    over = ("chain", "draw")
    assert_mean_close(answer.draws, answer.estimate)
    # A normal's 95% point from n paths has the error 2.1 sd / sqrt(n), and misses by 0.8 of that
    # on average. The gamma's longer tail adds to it.
    miss = abs(answer.draws.quantile(0.95, over) - answer.upper).mean()
    assert_within(miss, 0, 2.1 * answer.sd.mean() / np.sqrt(800), limit=1.25)
    assert_mean_close((answer.draws > answer.upper).mean("time"), 0.05)
    noise = answer.draws - answer.estimate
    assert 0.3 < float((noise * noise.shift(time=1)).mean() / noise.var()) < 0.7
    cubed = fit.long_term_mean(x[3000:3300], direction, power=3, seasonal_bias=0)
    assert_mean_close((answer.draws**3).mean("time"), cubed.estimate, cubed.sd / np.sqrt(800))
    assert (fit.predict_mean(x[3000:3300], direction).sd < answer.sd).all()


@pytest.mark.long
def test_the_long_term_mean_narrows_as_the_campaign_covers_the_year(airport):
    fit, x, y, direction = airport
    short = fit.long_term_mean(x, direction)
    whole = bw.PacketRegression(levels=2).fit(x, y, direction, **RUN).long_term_mean(x, direction)
    assert whole.sd < 0.5 * short.sd
    assert short.lower < y.mean() < short.upper and short.p90 < short.p50
    assert float(whole.estimate) == pytest.approx(y.mean(), rel=0.01)
    balanced = fit.long_term_mean(x, direction, balanced=True)
    assert fit.summary().facts["P90"] == f"{float(balanced.p90):.4g}"


def test_direction_is_circular_and_gaps_widen_the_band(airport):
    fit, x, _, direction = airport
    x, direction = x[:400], direction[:400]
    north = [fit.predict(x, 0 * x + degrees).estimate for degrees in (0, 360, 359.99)]
    assert_allclose(north[0], north[1])
    assert_allclose(north[0], north[2], rtol=0.01)
    holed = x.where((np.arange(400) < 100) | (np.arange(400) > 200))
    assert fit.predict(holed, direction).sd[150] > 1.3 * fit.predict(x, direction).sd[150]


def test_a_sector_never_seen_is_predicted_with_more_doubt(rng):
    x, direction = 8 * rng.weibull(2, 500), rng.uniform(180, 300, 500)
    fit = bw.PacketRegression().fit(x, rng.gamma(30, (x + 1) / 30), direction, **RUN)
    seen, unseen = (fit.predict_mean(x, np.full(500, degrees)) for degrees in (240, 60))
    assert unseen.sd.mean() > 2 * seen.sd.mean()
    assert float(unseen.estimate.mean()) == pytest.approx(x.mean() + 1, rel=0.25)


def test_an_absurd_speed_is_named_and_left_out():
    wind = bw.datasets.nyc_wind()[:600]
    wind.loc["2013-01-10 12:00", "JFK_speed"] = 468.0
    with pytest.warns(bw.DataWarning, match="468.*2013-01-10 12:00"):
        fit = bw.PacketRegression().fit(wind.LGA_speed, wind.JFK_speed, wind.LGA_direction, **RUN)
    assert fit.long_term_mean(wind.LGA_speed, wind.LGA_direction).estimate < 6


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"x": lambda s: s.where(s != s.iloc[5], -999)}, "negative speeds at 2020-01-01 05:00"),
        ({"y": lambda s: s - 100}, "negative"),
        ({"y": lambda s: s.shift(1000, "h")}, "no overlap"),
        ({"y": lambda s: s.shift(90, "h")}, "too few rows"),
        ({"x": lambda s: 0 * s + 3}, "x is constant"),
        ({"y": lambda s: 0 * s}, "y is constant"),
        ({"direction": lambda s: s + 400}, "0 to 360"),
    ],
)
def test_bad_records_name_the_cause(rng, change, cause):
    index = pd.date_range("2020", periods=100, freq="h")
    data = {name: pd.Series(rng.gamma(4, size=100), index) for name in ("x", "y", "direction")}
    with pytest.raises(bw.InputError, match=cause):
        bw.PacketRegression().fit(**{k: change.get(k, lambda s: s)(v) for k, v in data.items()})
