"""Calibration. Parts: ranks, real. Options: --replicates (200); --data, a folder of CSV files."""

import sys
import warnings
from pathlib import Path

import pandas as pd
from harness import in_parallel, option, report, run

import bayeswave as bw

sys.path.append(str(Path(__file__).parents[2]))
from tests import calibration


def ranks() -> None:
    for name in calibration.CASES:
        cases = [(name, i, bug) for bug in (False, True) for i in range(option("replicates", 200))]
        found = in_parallel(calibration.ranks, cases)
        (counts, chance), (_, planted) = (
            calibration.uniformity(half)
            for half in (found[: len(cases) // 2], found[len(cases) // 2 :])
        )
        worst = max(counts, key=lambda key: counts[key].var())
        shown = (
            f"p = {chance:.2f}; least even: `{worst}` {' '.join(map(str, counts[worst]))}; "
            f"with a bug p = {planted:.0e}"
        )
        report(f"Ranks, {name}", shown, "p > 0.01, and below with a bug")


def warned(estimator: object, *data: object) -> str:
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimator.fit(*data, seed=0, engine="direct")
    return " ".join(
        str(w.message).split(": ")[-1].split(". ")[0]
        for w in caught
        if w.category is bw.ConvergenceWarning
    )


def real() -> None:
    """Every estimator that suits a table, at its defaults, on the first 2,160 rows."""
    tables = {"airports": bw.datasets.nyc_wind()}
    if "--data" in sys.argv:
        tables |= {
            path.stem: bw.read_series(path)
            for path in sorted(Path(sys.argv[sys.argv.index("--data") + 1]).glob("*.csv"))
        }
    cases = {}
    for name, table in tables.items():
        values = (
            table[:2160].select_dtypes("number").filter(regex="^(?!.*(_dir|label))").iloc[:, :3]
        )
        y, x = values.iloc[:, -1], values.iloc[:, 0] if values.shape[1] > 1 else None
        fits = [
            (bw.Shrinkage(), y),
            (bw.Decomposition(), y),
            (bw.Forecaster(), y),
            (bw.TimeVaryingTransfer(), x, y),
        ]
        fits += [
            (bw.LocalSpectrum(), values),
            (bw.Imputer(), values.mask(bw.simulate.gaps(values.shape, seed=0))),
        ]
        fits += [(bw.PacketRegression(), x, y)] * (x is not None) + [
            (bw.DynamicClassifier(), y, table.get("label", pd.Series())[:2160])
        ] * ("label" in table)
        cases |= {f"{type(fit[0]).__name__} on {name}": fit for fit in fits}
    faults = {
        name: text
        for name, text in zip(cases, in_parallel(warned, cases.values()), strict=True)
        if text
    }
    report(
        "Default fits on real series without a warning",
        f"{len(cases) - len(faults)} of {len(cases)}",
        "all",
    )
    for name, text in faults.items():
        report(name, text)


if __name__ == "__main__":
    run({"ranks": ranks, "real": real})
