"""The closed-form methods: transform, apply a rule, transform back."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.errors import InputError
from bayeswave.core.results import KeepDraws, result
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.shrinkage.fit import ShrinkageFit
from bayeswave.shrinkage.rules import shrink_levels
from bayeswave.shrinkage.settings import ShrinkageSettings, rule_of
from bayeswave.time.series import Series
from bayeswave.wavelets.decimated import dwt_array, idwt_array, level_sizes
from bayeswave.wavelets.filters import Wavelet, get_wavelet
from bayeswave.wavelets.interval import spread_shifts
from bayeswave.wavelets.inversion import inverse, packet_dim
from bayeswave.wavelets.layout import Layout, choose_levels, level_coordinates
from bayeswave.wavelets.packets import pad

_WAVELET = "sym8"
_UNSHRUNK_LEVELS = 3


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PointShrinkageFit(ShrinkageFit):
    """A `Shrinkage` fitted by a closed-form rule."""

    chosen: dict[str, list[float]]

    def levels(self) -> pd.DataFrame:
        """What the rule chose at each level: the noise sd, and the threshold or the prior.

        Returns
        -------
        pandas.DataFrame
            A row for each `level`.
        """
        table = pd.DataFrame(self.chosen)
        return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="level"))

    def noise(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The noise's sd.

        Parameters
        ----------
        prob, keep_draws
            Have no effect: the rule gives one number.

        Returns
        -------
        xarray.Dataset
            `estimate`: one value, or over `level` for correlated noise.
        """
        sd = self.chosen["noise sd"]
        if self.estimator.noise != "correlated":
            return result([], {}, sd[0], prob=prob, units=self.y.units)
        return result(["level"], level_coordinates(len(sd)), sd, prob=prob, units=self.y.units)

    def _method_facts(self) -> dict[str, Any]:
        facts: dict[str, Any] = {
            "wavelet": self.estimator.wavelet or _WAVELET,
            "rule": rule_of(self.estimator),
        }
        for name, values in self.chosen.items():
            facts[name] = (
                values[0] if np.ptp(values) == 0 else f"{min(values):.3g} to {max(values):.3g}"
            )
        return facts


def fit_point(estimator: ShrinkageSettings, y: Series, sampling: Sampling) -> PointShrinkageFit:
    """Apply the rule, averaged over shifts if any are asked for."""
    y.require_complete()
    wavelet, rows = get_wavelet(estimator.wavelet or _WAVELET), len(y)
    usual = max(1, rows.bit_length() - 1 - _UNSHRUNK_LEVELS)
    levels = choose_levels(estimator.levels or usual, wavelet, y)
    centre = float(np.median(y.column[:: 1 + rows // 1000]))
    values, total = y.column - centre, np.zeros(rows)
    threshold = (
        cross_validate(values, estimator, wavelet, levels) if estimator.method == "cv" else None
    )
    count = min(estimator.shifts or 1, 2**levels)
    shifts = [shift % 2**levels for shift in spread_shifts(count, 2**levels - 1)]
    for shift in reversed(shifts):
        if estimator.boundary == "periodic":
            part, chosen = denoise(np.roll(values, shift), estimator, wavelet, levels, threshold)
            total += np.roll(part, -shift)
        else:
            longer = pad(values[None], shift, 0, "reflect")[0]
            part, chosen = denoise(longer, estimator, wavelet, levels, threshold)
            total += part[shift:]
    return PointShrinkageFit(
        estimator=estimator, sampling=sampling, y=y, estimate=centre + total / count, chosen=chosen
    )


def denoise(
    values: Array,
    settings: ShrinkageSettings,
    wavelet: Wavelet,
    levels: int,
    threshold: float | None,
) -> tuple[Array, dict[str, Any]]:
    """The series after shrinkage at one shift, and what the rule chose."""
    sizes = level_sizes(len(values), wavelet.width, levels, settings.boundary)
    *details, smooth = np.split(
        dwt_array(values, wavelet, levels, settings.boundary), np.cumsum(sizes[1:])
    )
    shrunk, chosen = shrink_levels(details, settings, len(values), threshold)
    whole = np.concatenate([*shrunk, smooth])
    return idwt_array(whole, wavelet, len(values), levels, settings.boundary), chosen


def cross_validate(
    values: Array, settings: ShrinkageSettings, wavelet: Wavelet, levels: int
) -> float:
    """Nason's two-fold threshold: the even rows predict the odd ones, and the other way round."""
    half, depth = len(values) // 2, max(1, levels - 1)
    even, odd = values[: 2 * half : 2], values[1 : 2 * half : 2]
    between = (odd + np.append(odd[0], odd[:-1])) / 2, (even + np.append(even[1:], even[-1])) / 2

    def error(threshold: float) -> float:
        fitted = (denoise(part, settings, wavelet, depth, threshold)[0] for part in (even, odd))
        return sum(float(np.sum((f - b) ** 2)) for f, b in zip(fitted, between, strict=True))

    sd = denoise(values, settings, wavelet, levels, 0.0)[1]["noise sd"][0]
    trials = sd * np.linspace(0, np.sqrt(2 * np.log(len(values))), 41)
    return float(min(trials, key=error) / np.sqrt(1 - np.log(2) / np.log(len(values))))


def fit_point_labelled(
    estimator: ShrinkageSettings, coefficients: Any, y: Series, sampling: Sampling
) -> PointShrinkageFit:
    """Apply the rule to the user's own coefficients, whose series is `y`."""
    choices: list[dict[str, Any]] = []
    signal = inverse(shrink_labelled(coefficients, estimator, choices))
    return PointShrinkageFit(
        estimator=replace(estimator, wavelet=Layout.of(coefficients).wavelet.spec),
        sampling=sampling,
        y=y,
        estimate=signal.to_numpy().ravel(),
        chosen=choices[0],
    )


def shrink_labelled(
    coefficients: Any, settings: ShrinkageSettings, choices: list[dict[str, Any]] | None = None
) -> Any:
    """Shrink each channel's details, and leave the smooth. `choices` gains what the rule chose."""
    layout = Layout.of(coefficients)
    if layout.kind == "mra" or settings.method in ("bayes", "cv"):
        raise InputError(
            "This needs the output of dwt, modwt or nwpt, and a closed-form method. Fit "
            "bw.Shrinkage to the series for 'cv', and to the series or its dwt for 'bayes'."
        )
    if isinstance(coefficients, xr.Dataset):
        return coefficients.assign(
            detail=shrink_labelled(coefficients["detail"], settings, choices)
        )
    if layout.kind == "dwt":
        own, detail = [str(coefficients["position"].dims[0])], coefficients["kind"] == "detail"
    else:
        along = packet_dim(coefficients)
        own = [dim for dim in (along, "time") if dim in coefficients.dims]
        detail = coefficients["band"] > 0 if layout.kind == "nwpt" else xr.DataArray(True)
    ordered = coefficients.transpose(..., *own)
    shape = {dim: ordered.sizes[dim] for dim in own}
    level = xr.where(detail, coefficients["level"], 0).variable.set_dims(shape).to_numpy().ravel()
    values = np.array(ordered, dtype=float).reshape(-1, len(level))
    if not np.isfinite(values).all():
        raise InputError("coefficients holds NaN or infinite values. Replace them with zero.")
    present = np.unique(level[level > 0])
    # Undecimated coefficients carry half the noise variance of the level before.
    gains = np.ones(len(present)) if layout.kind == "dwt" else 2.0 ** (present / 2)
    for row in values if len(present) else ():
        levels = [gain * row[level == j] for j, gain in zip(present, gains, strict=True)]
        shrunk, chosen = shrink_levels(levels, settings, layout.rows >> int(present[0] - 1))
        if choices is not None:
            choices.append(chosen)
        for j, gain, part in zip(present, gains, shrunk, strict=True):
            row[level == j] = part / gain
    return ordered.copy(data=values.reshape(ordered.shape)).transpose(*coefficients.dims)
