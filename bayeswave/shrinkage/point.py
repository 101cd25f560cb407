"""The closed-form methods: transform the series, apply a rule of `rules.py`, and transform back."""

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
from bayeswave.wavelets.filters import WaveletFilters, get_wavelet
from bayeswave.wavelets.interval import cycle_spinning_shifts
from bayeswave.wavelets.inversion import inverse, packet_dim
from bayeswave.wavelets.layout import TransformLayout, choose_levels, level_coordinates
from bayeswave.wavelets.packets import pad_ends

_DEFAULT_WAVELET = "sym8"
# By default this many of the coarsest levels are not shrunk.
_UNSHRUNK_LEVELS = 3
# The series is centred on the median of at most about this many evenly spaced rows.
_CENTRING_ROWS = 1000
# Cross-validation tries this many thresholds, evenly spaced from zero to the universal one.
_CANDIDATE_THRESHOLDS = 41


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PointShrinkageFit(ShrinkageFit):
    """A `Shrinkage` fitted by a closed-form rule.

    Attributes
    ----------
    chosen
        The columns of `levels`. With several shifts, they describe the unshifted transform.
    """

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
            "wavelet": self.estimator.wavelet or _DEFAULT_WAVELET,
            "rule": rule_of(self.estimator),
        }
        for name, values in self.chosen.items():
            if np.ptp(values) == 0:
                facts[name] = values[0]
            else:
                facts[name] = f"{min(values):.3g} to {max(values):.3g}"
        return facts


def fit_point(estimator: ShrinkageSettings, y: Series, sampling: Sampling) -> PointShrinkageFit:
    """Apply the rule to a series, and average over any shifts (cycle spinning)."""
    y.require_complete()
    rows = len(y)
    wavelet = get_wavelet(estimator.wavelet or _DEFAULT_WAVELET)
    default_levels = max(1, rows.bit_length() - 1 - _UNSHRUNK_LEVELS)
    levels = choose_levels(estimator.levels or default_levels, wavelet, y)
    centre = float(np.median(y.column[:: 1 + rows // _CENTRING_ROWS]))
    values = y.column - centre
    threshold = None
    if estimator.method == "cv":
        threshold = cross_validated_threshold(values, estimator, wavelet, levels)

    count = min(estimator.shifts or 1, 2**levels)
    shifts = [shift % 2**levels for shift in cycle_spinning_shifts(count, 2**levels - 1)]
    total = np.zeros(rows)
    for shift in reversed(shifts):  # shift 0 comes last, so its choices are the ones kept
        if estimator.boundary == "periodic":
            signal, chosen = _denoise(np.roll(values, shift), estimator, wavelet, levels, threshold)
            total += np.roll(signal, -shift)
        else:
            padded = pad_ends(values[None], shift, 0, "reflect")[0]
            signal, chosen = _denoise(padded, estimator, wavelet, levels, threshold)
            total += signal[shift:]
    return PointShrinkageFit(
        estimator=estimator, sampling=sampling, y=y, estimate=centre + total / count, chosen=chosen
    )


def _denoise(
    values: Array,
    settings: ShrinkageSettings,
    wavelet: WaveletFilters,
    levels: int,
    threshold: float | None,
) -> tuple[Array, dict[str, Any]]:
    """Shrink the details of one decimated transform. Returns the signal and the rule's choices."""
    sizes = level_sizes(len(values), wavelet.width, levels, settings.boundary)
    coefficients = dwt_array(values, wavelet, levels, settings.boundary)
    *details, smooth = np.split(coefficients, np.cumsum(sizes[1:]))
    shrunk, chosen = shrink_levels(details, settings, len(values), threshold)
    coefficients = np.concatenate([*shrunk, smooth])
    return idwt_array(coefficients, wavelet, len(values), levels, settings.boundary), chosen


def cross_validated_threshold(
    values: Array, settings: ShrinkageSettings, wavelet: WaveletFilters, levels: int
) -> float:
    """Choose a threshold by Nason's two-fold cross-validation.

    The even rows are denoised and compared with the odd rows, interpolated to the same times, and
    the other way round. The best threshold is then scaled from half the series to the whole, as the
    universal threshold would be.
    """
    rows = len(values)
    half = rows // 2
    half_levels = max(1, levels - 1)
    even = values[: 2 * half : 2]
    odd = values[1 : 2 * half : 2]
    odd_at_even = (odd + np.append(odd[0], odd[:-1])) / 2
    even_at_odd = (even + np.append(even[1:], even[-1])) / 2

    def squared_error(threshold: float) -> float:
        total = 0.0
        for training, target in (even, odd_at_even), (odd, even_at_odd):
            fitted, _ = _denoise(training, settings, wavelet, half_levels, threshold)
            total += float(np.sum((fitted - target) ** 2))
        return total

    _, chosen = _denoise(values, settings, wavelet, levels, 0.0)
    noise_sd = chosen["noise sd"][0]
    candidates = noise_sd * np.linspace(0, np.sqrt(2 * np.log(rows)), _CANDIDATE_THRESHOLDS)
    return float(min(candidates, key=squared_error) / np.sqrt(1 - np.log(2) / np.log(rows)))


def fit_point_labelled(
    estimator: ShrinkageSettings, coefficients: Any, y: Series, sampling: Sampling
) -> PointShrinkageFit:
    """Apply the rule to the user's own coefficients, whose inverse transform is `y`."""
    shrunk, chosen_by_channel = shrink_labelled(coefficients, estimator)
    return PointShrinkageFit(
        estimator=replace(estimator, wavelet=TransformLayout.of(coefficients).wavelet.spec),
        sampling=sampling,
        y=y,
        estimate=inverse(shrunk).to_numpy().ravel(),
        chosen=chosen_by_channel[0],
    )


def shrink_labelled(
    coefficients: Any, settings: ShrinkageSettings
) -> tuple[Any, list[dict[str, Any]]]:
    """Shrink the details of a labelled transform, channel by channel, and leave its smooth part.

    Returns the shrunk coefficients, and what the rule chose for each channel.
    """
    layout = TransformLayout.of(coefficients)
    if layout.kind == "mra" or settings.method in ("bayes", "cv"):
        raise InputError(
            "This needs the output of dwt, modwt or nwpt, and a closed-form method. Fit "
            "bw.Shrinkage to the series for 'cv', and to the series or its dwt for 'bayes'."
        )
    if isinstance(coefficients, xr.Dataset):
        details, chosen_by_channel = shrink_labelled(coefficients["detail"], settings)
        return coefficients.assign(detail=details), chosen_by_channel

    dims, level = _detail_levels(coefficients, layout)
    ordered = coefficients.transpose(..., *dims)
    channels = np.array(ordered, dtype=float).reshape(-1, len(level))
    if not np.isfinite(channels).all():
        raise InputError("coefficients holds NaN or infinite values. Replace them with zero.")
    chosen_by_channel = []
    if (level > 0).any():
        for channel in channels:
            chosen_by_channel.append(_shrink_channel(channel, level, layout, settings))
    shrunk = ordered.copy(data=channels.reshape(ordered.shape))
    return shrunk.transpose(*coefficients.dims), chosen_by_channel


def _detail_levels(coefficients: xr.DataArray, layout: TransformLayout) -> tuple[list[str], Array]:
    """The dimensions that one channel spans, and its coefficients' levels, flattened over those.

    A smooth coefficient gets level 0.
    """
    if layout.kind == "dwt":
        dims = [str(coefficients["position"].dims[0])]
        is_detail = coefficients["kind"] == "detail"
    else:
        dims = [dim for dim in (packet_dim(coefficients), "time") if dim in coefficients.dims]
        is_detail = coefficients["band"] > 0 if layout.kind == "nwpt" else xr.DataArray(True)
    sizes = {dim: coefficients.sizes[dim] for dim in dims}
    level = xr.where(is_detail, coefficients["level"], 0).variable.set_dims(sizes)
    return dims, level.to_numpy().ravel()


def _shrink_channel(
    values: Array, level: Array, layout: TransformLayout, settings: ShrinkageSettings
) -> dict[str, Any]:
    """Shrink in place the `values` whose `level` is positive, and return what the rule chose."""
    present = np.unique(level[level > 0])
    # In an undecimated transform, each level has half the noise variance of the one before.
    gains = np.ones(len(present)) if layout.kind == "dwt" else 2.0 ** (present / 2)
    scaled = [gain * values[level == j] for j, gain in zip(present, gains, strict=True)]
    # If the finest levels are absent, the rest are like those of a series halved once for each.
    rows = layout.rows >> int(present[0] - 1)
    shrunk, chosen = shrink_levels(scaled, settings, rows)
    for j, gain, details in zip(present, gains, shrunk, strict=True):
        values[level == j] = details / gain
    return chosen
