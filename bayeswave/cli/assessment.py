"""A regression's results, in the order in which a wind engineer asks for them."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.cli.answers import Answer, Section, as_table
from bayeswave.cli.options import Site
from bayeswave.cli.tables import as_csv
from bayeswave.core.errors import InputError, warn
from bayeswave.packet_regression.records import Inputs
from bayeswave.time.axis import SHORTEST_DAY, describe_stamp, is_dated, step_seconds
from bayeswave.time.years import Year
from bayeswave.wind.long_term import LEAST_MONTHS

#: What a wind assessment writes beside the files of every command.
FILES = ("long_term.csv", "frequencies.csv", "frequencies.tab")
_PERIODS = {
    "the reference period": None,
    "the next year": 1,
    "the next 10 years": 10,
    "the next 20 years": 20,
}
_LEFT_OUT = (
    "P90 is exceeded with 90% probability. It allows for the fit, a short campaign and its unseen "
    "seasons, and for future years their variation. It leaves out the anemometer's calibration and "
    "mounting, shear to hub height, flow across the site, and change of climate."
)


def assessed(
    fit: Any, inputs: Inputs, prob: float, site: Site, curve: pd.Series | None, vane: Any
) -> Answer:
    """The long-term answer, the grounds for trusting it, and the detail."""
    x, direction, target = inputs.x, inputs.direction, fit.records.y
    is_gamma = getattr(fit.estimator, "family", "gamma") == "gamma"
    is_wind = is_gamma and fit.records.is_wind
    year = Year(x.index, ~np.isnan(x.values).all(axis=1))
    climate = is_dated(x.index) and 12 - len(year.absent) >= LEAST_MONTHS
    hours = is_wind and climate and (step_seconds(x.index) or 0) < SHORTEST_DAY
    resource = None
    if curve is not None or vane is not None or (hours and direction is not None):
        resource = fit.wind_resource(x, direction, site_direction=vane, sectors=site.sectors)
    mean_of = (
        resource.mean if resource else partial(fit.long_term_mean, x, direction, balanced=climate)
    )
    periods = _PERIODS if climate else {"the rows of the reference": None}
    means = _by_period(mean_of, periods, prob)
    units, first = f" {target.units}" if target.units else "", means.iloc[0]
    span = f"{describe_stamp(x.index[0])} to {describe_stamp(x.index[-1])}"
    sentences = [
        f"The {'long-term mean' if climate else 'mean'} of {target.names[0]} is "
        f"{first['mean']:.4g}{units} "
        f"(P50 {first['P50']:.4g}{units}, P90 {first['P90']:.4g}{units}).",
        f"It is the mean from {span}"
        + (", with every month given its due weight." if climate else ", which is not a climate.")
        + ("" if units else " The file gives no units; --units names them."),
        _LEFT_OUT if is_wind else _LEFT_OUT.partition(" It leaves")[0],
    ]
    answer = [Section("", sentences, {f"Mean of {target.label}": means})]
    files: dict[str, Callable[[Path], Any]] = {}
    if is_gamma:
        record = fit.long_term_series(x, direction).to_dataframe()
        record = record.rename(columns={"series": target.names[0]})
        if direction is not None:
            record.insert(1, "reference direction", direction.column, allow_duplicates=True)
        files["long_term.csv"] = partial(_write_table, record)
        note = (
            "For energy use long_term.csv, which has the site's variance and memory, with the "
            "measurements spliced in. The estimates in answer.csv are means for each row: they "
            "vary too little, and understate energy."
        )
        answer += [Section("", [note])] if is_wind else []
    shown = () if inputs is fit.records.inputs else (x, direction)
    detail = [Section("", plots=[partial(fit.plot, *shown, prob=prob)])]
    if hasattr(fit, "packets"):
        plots = [fit.plot_distribution, fit.plot_inclusion, fit.plot_waveforms]
        detail.append(
            Section(
                "The packets",
                [f for f in fit.summary().findings if not f.startswith("Caution")],
                plots=plots,
            )
        )
    pictures = [fit.plot_scatter]
    if resource is not None:
        answer += _distribution(resource, curve, periods, prob)
        table = resource.frequency_table(prob=prob).to_dataframe(["speed", "sector"])
        files["frequencies.csv"] = partial(_write_table, table)
        place = {"height": site.height, "latitude": site.latitude, "longitude": site.longitude}
        files["frequencies.tab"] = partial(resource.to_tab, **place)
        if not site.height:
            answer.append(Section("", ["frequencies.tab has no height: give it with --height."]))
        if target.units and target.units.lower().replace(" ", "") not in (
            "m/s",
            "ms-1",
            "meters/second",
        ):
            warn(f"frequencies.tab is in {target.units}, but WAsP takes it for m/s.")
        pictures += [] if direction is None else [resource.plot_rose]
    pictures += [fit.plot_profiles] if is_dated(x.index) else []
    whose = (
        "the mast's vane"
        if vane is not None
        else "the reference; --site-direction gives the mast's"
    )
    rose = [f"The directions are those of {whose}."] if resource and direction else []
    trust = [
        *_held_out(fit),
        *_data_checks(fit),
        Section("The site and its reference", rose, plots=pictures),
    ]
    table = as_table(fit.predict(x, direction, prob=prob))
    return Answer(fit, table, [], sentences[:1], sections=(answer, trust, detail), files=files)


def _by_period(
    answer_for: Callable[..., Any], periods: dict[str, Any], prob: float
) -> pd.DataFrame:
    names = {"estimate": "mean", "lower": f"{prob:.0%} from", "upper": "to"}
    names |= {f"p{p}": f"P{p}" for p in (50, 75, 90, 99)}
    answers = {label: answer_for(years=years, prob=prob) for label, years in periods.items()}
    rows = {label: [float(answer[key]) for key in names] for label, answer in answers.items()}
    return pd.DataFrame.from_dict(rows, orient="index", columns=list(names.values()))


def _distribution(
    resource: Any, curve: pd.Series | None, periods: dict[str, Any], prob: float
) -> list[Section]:
    weibull = resource.weibull(prob=prob).to_dataframe().drop(columns="sd").rename_axis(None)
    weibull.columns = ["estimate", f"{prob:.0%} from", "to"]
    sections = [Section("", tables={"Weibull scale A and shape k": weibull})]
    if curve is not None:
        factor = float(resource.energy(curve)["capacity_factor"])
        table = _by_period(partial(resource.energy, curve), periods, prob) / 1000
        note = (
            f"The capacity factor is {factor:.1%}. Energy is gross, at the mast's height and the "
            "curve's air density: wakes, availability and other losses are not taken off."
        )
        sections.append(Section("", [note], {"Energy a year (MWh, for a curve in kW)": table}))
    return sections


def _held_out(fit: Any) -> list[Section]:
    note = "Each quarter of the campaign was predicted from the other three."
    try:
        table = fit.held_out()
    except InputError as error:
        return [Section("Held-out error", [f"It could not be measured. {error}"])]
    table["bias"] = table["bias"].round(2 - int(np.log10(table["rmse"].max() or 1)))
    names = {"rmse": "RMSE", "coverage": "90% intervals cover"}
    return [Section("Held-out error", [note], {fit.records.y.label: table.rename(columns=names)})]


def _data_checks(fit: Any) -> list[Section]:
    table = fit.data_checks().rename_axis(None).replace({"ok": {True: "yes", False: "NO"}})
    return [Section("Checks of the data", tables={"": table})] if len(table) else []


def _write_table(table: pd.DataFrame, path: Path) -> None:
    path.write_text(as_csv(table), encoding="utf-8")
