"""A regression's results, in the order in which a wind engineer asks for them.

The report gives the long-term mean, the distribution of speeds and the energy; then the held-out
error and the checks of the data; and last the fitted model. A target that is not wind gets the
parts that apply to it.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.cli.answers import (
    Answer,
    FileWriter,
    ReportBody,
    Section,
    as_table,
    findings_without_cautions,
)
from bayeswave.cli.options import SiteOptions
from bayeswave.cli.tables import as_csv
from bayeswave.core.errors import InputError, warn
from bayeswave.packet_regression.records import Inputs
from bayeswave.time.axis import SHORTEST_DAY, describe_stamp, is_dated, step_seconds
from bayeswave.time.series import Series
from bayeswave.time.years import MonthCoverage
from bayeswave.wind.long_term import LEAST_MONTHS

#: The files that an assessment may write, besides those of every command.
ASSESSMENT_FILES = ("long_term.csv", "frequencies.csv", "frequencies.tab")

# The periods for which means are tabulated, by label, each with its number of future years.
_PERIODS = {
    "the reference period": None,
    "the next year": 1,
    "the next 10 years": 10,
    "the next 20 years": 20,
}
# P90 is the value that is exceeded with a probability of 90%, and likewise for the others.
_EXCEEDANCE_PERCENTS = (50, 75, 90, 99)
# The spellings of the unit that WAsP assumes in a .tab file, in lower case and without spaces.
_METRES_PER_SECOND = ("m/s", "ms-1", "meters/second")
_KWH_PER_MWH = 1000

_P90_ALLOWS_FOR = (
    "P90 is exceeded with 90% probability. It allows for the fit, a short campaign and its unseen "
    "seasons, and for future years their variation."
)
_P90_LEAVES_OUT = (
    "It leaves out the anemometer's calibration and mounting, shear to hub height, flow across the "
    "site, and change of climate."
)
_WHICH_FILE_FOR_ENERGY = (
    "For energy use long_term.csv, which has the site's variance and memory, with the "
    "measurements spliced in. The estimates in answer.csv are means for each row: they "
    "vary too little, and understate energy."
)


def assess(
    fit: Any,
    inputs: Inputs,
    prob: float,
    site: SiteOptions,
    power_curve: pd.Series | None,
    vane: pd.DataFrame | None,
) -> Answer:
    """Assess the target of a regression over the reference `inputs`.

    `vane` holds the directions measured at the site itself. The answer's table is the prediction
    for each row of the reference.
    """
    x, direction = inputs.x, inputs.direction
    target = fit.records.y
    # A sector regression has no family, and is assessed like one of the gamma family.
    is_gamma = getattr(fit.estimator, "family", "gamma") == "gamma"
    is_wind = is_gamma and fit.records.is_wind
    is_climate = _covers_a_climate(x)
    is_subdaily_wind = is_wind and is_climate and (step_seconds(x.index) or 0) < SHORTEST_DAY
    periods = _PERIODS if is_climate else {"the rows of the reference": None}

    resource = None
    if power_curve is not None or vane is not None or (is_subdaily_wind and direction is not None):
        resource = fit.wind_resource(x, direction, site_direction=vane, sectors=site.sectors)
        mean_over = resource.mean
    else:
        mean_over = partial(fit.long_term_mean, x, direction, balanced=is_climate)
    means = _table_by_period(mean_over, periods, prob)
    sentences = _describe_mean(means.iloc[0], target, x.index, is_climate, is_wind)
    answer = [Section(sentences=sentences, tables={f"Mean of {target.label}": means})]

    files: dict[str, FileWriter] = {}
    if is_gamma:
        files["long_term.csv"] = partial(_write_csv, _long_term_record(fit, inputs))
    if is_wind:
        answer.append(Section(sentences=[_WHICH_FILE_FOR_ENERGY]))
    details = _model_details(fit, inputs, prob)
    if resource is not None:
        answer.append(_weibull(resource, prob))
        if power_curve is not None:
            answer.append(_energy(resource, power_curve, periods, prob))
        files |= _frequency_files(resource, site, target.units, prob)
        if not site.height:
            note = "frequencies.tab has no height: give it with --height."
            answer.append(Section(sentences=[note]))

    trust = [
        _held_out_error(fit),
        *_data_checks(fit),
        _site_and_reference(fit, inputs, resource, has_vane=vane is not None),
    ]
    return Answer(
        fit,
        as_table(fit.predict(x, direction, prob=prob)),
        plots=[],
        findings=sentences[:1],
        body=ReportBody(answer, trust, details),
        files=files,
    )


def _covers_a_climate(x: Series) -> bool:
    """Whether the reference has data in enough calendar months for a long-term mean."""
    year = MonthCoverage(x.index, ~np.isnan(x.values).all(axis=1))
    return is_dated(x.index) and 12 - len(year.absent_months) >= LEAST_MONTHS


def _table_by_period(
    estimate_over: Callable[..., Any], periods: dict[str, Any], prob: float
) -> pd.DataFrame:
    """Tabulate ``estimate_over(years, prob)`` by period, with its interval and its P values."""
    headings = {"estimate": "mean", "lower": f"{prob:.0%} from", "upper": "to"}
    headings |= {f"p{percent}": f"P{percent}" for percent in _EXCEEDANCE_PERCENTS}
    rows = {}
    for label, years in periods.items():
        result = estimate_over(years=years, prob=prob)
        rows[label] = [float(result[statistic]) for statistic in headings]
    return pd.DataFrame.from_dict(rows, orient="index", columns=list(headings.values()))


def _describe_mean(
    mean: pd.Series, target: Series, index: pd.Index, is_climate: bool, is_wind: bool
) -> list[str]:
    """Three paragraphs: the mean over the reference, the span it covers, and what P90 means."""
    units = f" {target.units}" if target.units else ""
    headline = (
        f"The {'long-term mean' if is_climate else 'mean'} of {target.names[0]} is "
        f"{mean['mean']:.4g}{units} (P50 {mean['P50']:.4g}{units}, P90 {mean['P90']:.4g}{units})."
    )
    span = f"It is the mean from {describe_stamp(index[0])} to {describe_stamp(index[-1])}"
    span += (
        ", with every month given its due weight." if is_climate else ", which is not a climate."
    )
    if not units:
        span += " The file gives no units; --units names them."
    about_p90 = f"{_P90_ALLOWS_FOR} {_P90_LEAVES_OUT}" if is_wind else _P90_ALLOWS_FOR
    return [headline, span, about_p90]


def _long_term_record(fit: Any, inputs: Inputs) -> pd.DataFrame:
    """The table of long_term.csv: the target over the whole reference, with any direction."""
    record = fit.long_term_series(inputs.x, inputs.direction).to_dataframe()
    record = record.rename(columns={"series": fit.records.y.names[0]})
    if inputs.direction is not None:
        record.insert(1, "reference direction", inputs.direction.column, allow_duplicates=True)
    return record


def _model_details(fit: Any, inputs: Inputs, prob: float) -> list[Section]:
    """The plot of the predictions, and for a packet regression its findings and its packets."""
    new_inputs = () if inputs is fit.records.inputs else (inputs.x, inputs.direction)
    sections = [Section(plots=[partial(fit.plot, *new_inputs, prob=prob)])]
    if hasattr(fit, "packets"):
        plots = [fit.plot_distribution, fit.plot_inclusion, fit.plot_waveforms]
        findings = findings_without_cautions(fit.summary())
        sections.append(Section("The packets", findings, plots=plots))
    return sections


def _weibull(resource: Any, prob: float) -> Section:
    """The parameters of the Weibull distribution of the long-term speeds."""
    table = resource.weibull(prob=prob).to_dataframe().drop(columns="sd").rename_axis(None)
    table.columns = ["estimate", f"{prob:.0%} from", "to"]
    return Section(tables={"Weibull scale A and shape k": table})


def _energy(resource: Any, power_curve: pd.Series, periods: dict[str, Any], prob: float) -> Section:
    """The capacity factor, and the gross annual energy over each period."""
    capacity_factor = float(resource.energy(power_curve)["capacity_factor"])
    table = _table_by_period(partial(resource.energy, power_curve), periods, prob) / _KWH_PER_MWH
    note = (
        f"The capacity factor is {capacity_factor:.1%}. Energy is gross, at the mast's height and "
        "the curve's air density: wakes, availability and other losses are not taken off."
    )
    return Section(sentences=[note], tables={"Energy a year (MWh, for a curve in kW)": table})


def _frequency_files(
    resource: Any, site: SiteOptions, units: str | None, prob: float
) -> dict[str, FileWriter]:
    """The frequencies by speed and sector, as CSV and for WAsP. Warns if the units are not m/s."""
    table = resource.frequency_table(prob=prob).to_dataframe(["speed", "sector"])
    if units and units.lower().replace(" ", "") not in _METRES_PER_SECOND:
        warn(f"frequencies.tab is in {units}, but WAsP takes it for m/s.")
    return {
        "frequencies.csv": partial(_write_csv, table),
        "frequencies.tab": partial(
            resource.to_tab, height=site.height, latitude=site.latitude, longitude=site.longitude
        ),
    }


def _held_out_error(fit: Any) -> Section:
    """The cross-validated error over the measurement campaign, or why there is none."""
    try:
        table = fit.held_out()
    except InputError as error:
        return Section("Held-out error", [f"It could not be measured. {error}"])
    # The bias is rounded relative to the RMSE, since finer digits would mean nothing.
    decimals = 2 - int(np.log10(table["rmse"].max() or 1))
    table["bias"] = table["bias"].round(decimals)
    table = table.rename(columns={"rmse": "RMSE", "coverage": "90% intervals cover"})
    note = "Each quarter of the campaign was predicted from the other three."
    return Section("Held-out error", [note], {fit.records.y.label: table})


def _data_checks(fit: Any) -> list[Section]:
    """The table of the checks of the data, if any were made."""
    table = fit.data_checks().rename_axis(None).replace({"ok": {True: "yes", False: "NO"}})
    return [Section("Checks of the data", tables={"": table})] if len(table) else []


def _site_and_reference(fit: Any, inputs: Inputs, resource: Any, has_vane: bool) -> Section:
    """The scatter plot of site against reference, and where possible the rose and the profiles."""
    sentences = []
    plots = [fit.plot_scatter]
    if resource is not None and inputs.direction is not None:
        if has_vane:
            source = "the mast's vane"
        else:
            source = "the reference; --site-direction gives the mast's"
        sentences.append(f"The directions are those of {source}.")
        plots.append(resource.plot_rose)
    if is_dated(inputs.x.index):
        plots.append(fit.plot_profiles)
    return Section("The site and its reference", sentences, plots=plots)


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    path.write_text(as_csv(table), encoding="utf-8")
