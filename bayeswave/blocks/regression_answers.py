"""Reading a `regression` from a trace: the effects of its columns, and its response by lag."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayeswave.blocks.traces import draws_of, full_name, group_of
from bayeswave.core.checks import check_flag
from bayeswave.core.errors import InputError
from bayeswave.core.results import KeepDraws, summarize
from bayeswave.core.typing import Array
from bayeswave.wavelets.filters import WaveletFilters, get_wavelet
from bayeswave.wavelets.layout import packet_coordinates
from bayeswave.wavelets.packets import Node, delays, impulse_responses


class _RegressionDraws(NamedTuple):
    """The draws of a regression's effects, with the labels of its columns.

    Attributes
    ----------
    name
        The term's name, with the prefix of any nested model.
    draws
        The effects over (chain, draw, channel, packet).
    nodes
        The (level, band) of each packet.
    channels
        The channels' labels. They are None if the input was a single series, with one channel.
    """

    name: str
    draws: Array
    nodes: tuple[Node, ...]
    channels: Any

    @classmethod
    def of(cls, trace: Any, name: str) -> "_RegressionDraws":
        """Read them from what ``pm.sample`` returned."""
        name = full_name(trace, name, "_effect")
        draws = draws_of(trace, f"{name}_effect").to_numpy()
        constants = group_of(trace, "constant_data")
        if f"{name}_level" not in constants or f"{name}_band" not in constants:
            raise InputError(f"The trace's constant_data has no labels for a regression {name!r}.")
        sources = constants.get(f"{name}_sources")
        channels = None if sources is None else sources.indexes[sources.dims[0]].to_numpy()
        channel_count = 1 if channels is None else len(channels)
        draws = draws.reshape(*draws.shape[:2], channel_count, -1)
        # Every channel has the same packets, so the first channel's labels serve for all.
        packet_count = draws.shape[3]
        levels = constants[f"{name}_level"].to_numpy()[:packet_count].astype(int).tolist()
        bands = constants[f"{name}_band"].to_numpy()[:packet_count].astype(int).tolist()
        return cls(name, draws, tuple(zip(levels, bands, strict=True)), channels)

    def arrange(self, values: Array, dim: str) -> tuple[Array, list[str], dict[str, Any]]:
        """Put the channel last in values over (chain, draw, channel, `dim`), or drop a sole one.

        It returns the values, their dimensions after (chain, draw), and the channels' coordinate.
        """
        if self.channels is None:
            return values[:, :, 0], [dim], {}
        return values.swapaxes(2, 3), [dim, "channel"], {"channel": self.channels}


def effects(
    trace: Any, name: str, *, prob: float = 0.9, keep_draws: KeepDraws = False
) -> xr.Dataset:
    """The effects of a `regression`, under the labels of its coefficients.

    Parameters
    ----------
    trace
        What ``pm.sample`` returned. The model is not needed.
    name
        The term's name.
    prob
        The probability of the equal-tailed interval.
    keep_draws
        Whether to add `draws`, or how many.

    Returns
    -------
    xarray.Dataset
        Over `packet`, labelled by `level`, `band` and `period`, and over `channel` if there are
        several. A `modwt`'s details have band 1, and its smooth band 0. `estimate`, `sd`, `lower`
        and `upper` describe the effect of one sd of the column, including the draws in which it is
        zero. `probability` is the posterior probability of inclusion. Under a continuous prior it
        is ``|P(effect > 0) - P(effect < 0)|``, which also runs from 0 to 1.

    Examples
    --------
    >>> import pymc as pm
    >>> packets = bw.nwpt(np.sin(np.arange(100.0) ** 2), levels=3, boundary="causal")
    >>> with pm.Model():  # doctest: +SKIP
    ...     y = pm.Normal("y", bw.blocks.regression("load", packets), 0.1, observed=packets[5])
    ...     trace = pm.sample()
    >>> bw.blocks.effects(trace, "load").probability.sel(level=2, band=3).item()  # doctest: +SKIP
    1.0
    """
    term = _RegressionDraws.of(trace, name)
    draws, dims, coords = term.arrange(term.draws, "packet")
    has_spike = (draws == 0).any() or f"{term.name}_included" in group_of(trace, "posterior")
    if has_spike:
        probability = np.mean(draws != 0, axis=(0, 1))
    else:
        probability = np.abs(np.sign(draws).mean(axis=(0, 1)))
    answer = summarize(draws, dims, coords, prob, keep_draws)
    answer = answer.assign(probability=(dims, probability))
    return answer.assign_coords(packet_coordinates(term.nodes))


def response(
    trace: Any,
    name: str,
    cumulative: bool = False,
    *,
    prob: float = 0.9,
    keep_draws: KeepDraws = False,
) -> xr.Dataset:
    """The change in a `regression` for one unit of its input, by lag.

    Each packet is a weighted sum of the input's lags. So their effects add up to one weight for
    each lag, in the input's own units.

    Parameters
    ----------
    trace
        What ``pm.sample`` returned. The model is not needed.
    name
        The term's name.
    cumulative
        Whether to accumulate over the lags, which gives the response to a lasting change.
    prob
        The probability of the equal-tailed interval.
    keep_draws
        Whether to add `draws`, or how many.

    Returns
    -------
    xarray.Dataset
        `estimate`, `sd`, `lower` and `upper` over `lag`, and over `channel` if there are several.
        The lags start at 0. With ``align=True`` in the transform they start below it.

    Examples
    --------
    >>> import pymc as pm
    >>> x = np.sin(np.arange(100.0) ** 2)
    >>> packets = bw.nwpt(x, levels=3, boundary="causal")
    >>> with pm.Model():  # doctest: +SKIP
    ...     load = bw.blocks.regression("load", packets)
    ...     y = pm.Normal("y", load, 0.1, observed=2 * np.roll(x, 1))
    ...     trace = pm.sample()
    >>> bw.blocks.response(trace, "load").estimate.sel(lag=1).round(1).item()  # doctest: +SKIP
    2.0
    """
    check_flag("cumulative", cumulative)
    term = _RegressionDraws.of(trace, name)
    constants = group_of(trace, "constant_data")
    if f"{term.name}_wavelet_taps" not in constants:
        raise InputError(f"The trace does not hold the wavelet of {name!r}. Sample it again.")
    wavelet = get_wavelet(constants[f"{term.name}_wavelet_taps"].to_numpy().tolist())
    is_aligned = bool(constants[f"{term.name}_is_aligned"].item())
    lags, weights = _weights_by_lag(wavelet, term.nodes, is_aligned)
    column_sds = constants[f"{term.name}_column_sd"].to_numpy().reshape(term.draws.shape[2:])
    by_lag = (term.draws / column_sds) @ weights
    if cumulative:
        by_lag = by_lag.cumsum(axis=3)
    draws, dims, coords = term.arrange(by_lag, "lag")
    return summarize(draws, dims, coords | {"lag": lags}, prob, keep_draws)


def _weights_by_lag(
    wavelet: WaveletFilters, nodes: tuple[Node, ...], is_aligned: bool
) -> tuple[Array, Array]:
    """The lags, and each packet's weights on the input at those lags, over (packet, lag).

    Alignment shifts each packet earlier by its filter's delay, so that it also has negative lags.
    """
    filters = impulse_responses(wavelet, nodes)
    shifts = delays(wavelet, nodes) if is_aligned else np.zeros(len(nodes), dtype=np.int64)
    weights = np.array(
        [
            np.pad(taps, (shifts.max() - shift, shift - shifts.min()))
            for taps, shift in zip(filters, shifts, strict=True)
        ]
    )
    return np.arange(weights.shape[1]) - shifts.max(), weights
