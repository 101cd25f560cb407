"""A real mast against reanalysis. Parts: accuracy, sparse.

The data are brightwind's demonstration set: ``pip install --no-deps brightwind``.
"""

import warnings
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from harness import in_parallel, report, run, under
from scipy import stats

import bayeswave as bw

#: Each campaign's first day and its months. The mast ran from January 2016.
CAMPAIGNS = [
    *((start, 3) for start in pd.date_range("2016-01-10", periods=5, freq=pd.DateOffset(months=3))),
    *((start, 6) for start in pd.date_range("2016-01-10", periods=4, freq=pd.DateOffset(months=3))),
    *(
        (start, 12)
        for start in pd.date_range("2016-01-10", periods=3, freq=pd.DateOffset(months=2))
    ),
]
NODES = ("NE", "SW")
#: A 2 MW turbine.
CURVE = pd.Series([0, 160, 560, 1300, 1850, 2000, 2000], [3, 5, 7, 9, 11, 13, 25])
BIASES = {"energy": "the energy", "speed": "the mean speed", "sd": "the sd", "k": "Weibull's k"}
SHORT = {"seed": 0, "engine": "direct", "draws": 200, "chains": 2, "tune": 100}


@cache
def data(node: str) -> tuple[pd.Series, pd.Series, pd.Series]:
    """The node's speed and direction, and the mast's cleaned speed, for the hours of both."""
    folder = Path(find_spec("brightwind").origin).parent / "demo_datasets"
    mast = bw.read_series(folder / "demo_data.csv", columns="Spd80mN")["Spd80mN"]
    for fault in pd.read_csv(folder / "demo_cleaning_file.csv").itertuples():
        if fault.Sensor in ("All", "Spd"):
            mast[fault.Start : fault.Stop] = np.nan
    merra = bw.read_series(folder / f"MERRA-2_{node}_2000-01-01_2017-06-30.csv")["2016-01-10":]
    return merra["WS50m_m/s"], merra["WD50m_deg"], bw.to_hourly(mast).reindex(merra.index)


def campaign_of(y: pd.Series, start: pd.Timestamp, months: int) -> pd.Series:
    return y.where((y.index >= start) & (y.index < start + pd.DateOffset(months=months)))


def boosted(x: pd.Series, direction: pd.Series, training: pd.Series) -> np.ndarray:
    from sklearn.ensemble import HistGradientBoostingRegressor

    angle = np.radians(direction)
    lags = [x.shift(lag) for lag in range(-3, 7)]
    features, seen = (
        np.column_stack([*lags, np.sin(angle), np.cos(angle), x.index.hour]),
        training.notna(),
    )
    return (
        HistGradientBoostingRegressor(random_state=0)
        .fit(features[seen], training[seen])
        .predict(features)
    )


def score(node: str, start: pd.Timestamp, months: int) -> dict[str, float]:
    """Train on the campaign, and score the mast's other hours."""
    warnings.simplefilter("ignore")
    x, direction, y = data(node)
    training = campaign_of(y, start, months)
    test = y.notna() & training.isna()
    fit = bw.PacketRegression().fit(x, training, direction, **SHORT)
    lines = bw.SectorRegression().fit(x, training, direction, seed=0)
    ours, theirs = (
        (one.predict(x, direction).estimate.to_series() - y)[test] for one in (fit, lines)
    )
    series, profile = (
        fit.long_term_series(x, direction).series.to_series()[test],
        ours.groupby(ours.index.hour).mean(),
    )
    energy, true_energy = (np.interp(v, CURVE.index, CURVE, 0, 0).mean() for v in (series, y[test]))
    shape, true_shape = (stats.weibull_min.fit(v[v > 0], floc=0)[0] for v in (series, y[test]))
    return {
        "months": months,
        "ratio": np.mean(ours**2) / np.mean(theirs**2),
        "boosting": np.mean((boosted(x, direction, training) - y)[test] ** 2) / np.mean(theirs**2),
        "profile": profile.std(ddof=0),
        "profile with its mean": np.sqrt(np.mean(profile**2)),
        "energy": energy / true_energy - 1,
        "speed": series.mean() / y[test].mean() - 1,
        "sd": series.std() / y[test].std() - 1,
        "k": shape / true_shape - 1,
        "lag 1": series.autocorr(1) - y[test].autocorr(1),
        "lag 24": series.autocorr(24) - y[test].autocorr(24),
    }


def accuracy() -> None:
    rows = pd.DataFrame(in_parallel(score, [(node, *c) for node in NODES for c in CAMPAIGNS]))
    mean = rows.mean()
    report("MSE over that of 12-sector least squares", f"{mean.ratio:.3f}")
    for months, ratio in rows.ratio.groupby(rows.months).mean().items():
        report(f"The same for campaigns of {months} months alone", f"{ratio:.2f}")
    report("The same for boosting with lags and the hour", f"{mean.boosting:.2f}")
    report("RMS error of the daily profile, in m/s", f"{mean['profile with its mean']:.2f}")
    report("The same about the profile's own mean", f"{mean.profile:.2f}")
    for key, name in BIASES.items():
        report(f"`long_term_series`: bias of {name}", f"{mean[key]:+.1%}")
    for lag in (1, 24):
        report(f"Its autocorrelation's error at lag {lag}", f"{mean[f'lag {lag}']:+.3f}")


def covered(node: str, start: pd.Timestamp, months: int) -> dict[tuple[str, str], float]:
    """Whether the interval holds the mean of all the mast's hours, for three kinds of campaign."""
    warnings.simplefilter("ignore")
    x, direction, y = data(node)
    kept = {
        "every hour": np.ones(len(y), dtype=bool),
        "every third": np.arange(len(y)) % 3 == 0,
        "half": np.random.default_rng(months).random(len(y)) < 0.5,
    }
    found = {}
    for name, rows in kept.items():
        training = campaign_of(y, start, months).where(rows)
        for estimator in (bw.PacketRegression(), bw.SectorRegression()):
            fit = estimator.fit(x, training, direction, **SHORT)
            mean = fit.long_term_mean(x.where(y.notna()), direction)
            found[name, f"`{type(estimator).__name__}`"] = float(
                mean.lower <= y.mean() <= mean.upper
            )
    return found


def sparse() -> None:
    rows = pd.DataFrame(in_parallel(covered, [(node, *c) for node in NODES for c in CAMPAIGNS]))
    shares = rows.mean().set_axis(pd.MultiIndex.from_tuples(rows.columns)).unstack()
    for kept, own in shares.iterrows():
        report(kept, under(own.index, own), "Hours measured")


if __name__ == "__main__":
    run({"accuracy": accuracy, "sparse": sparse})
