"""Reading a `regression` from a trace: the effects of its columns, and its response by lag."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayeswave.blocks.traces import draws_of, full_name, group_of
from bayeswave.core.checks import check_flag
from bayeswave.core.errors import InputError
from bayeswave.core.results import KeepDraws, summarize
from bayeswave.core.typing import Array
from bayeswave.wavelets.filters import get_wavelet
from bayeswave.wavelets.layout import packet_coordinates
from bayeswave.wavelets.packets import Node, delays, impulse_responses


class _Effects(NamedTuple):
    """A term's full `name`; its `draws` over (chain, draw, channel, packet); and their labels."""

    name: str
    draws: Array
    nodes: tuple[Node, ...]
    channels: Any

    @classmethod
    def of(cls, trace: Any, name: str) -> "_Effects":
        name = full_name(trace, name, "_effect")
        draws, known = (
            draws_of(trace, f"{name}_effect").to_numpy(),
            group_of(trace, "constant_data"),
        )
        if f"{name}_level" not in known or f"{name}_band" not in known:
            raise InputError(f"The trace's constant_data has no labels for a regression {name!r}.")
        sources = known.get(f"{name}_sources")
        channels = None if sources is None else sources.indexes[sources.dims[0]].to_numpy()
        draws = draws.reshape(*draws.shape[:2], 1 if channels is None else len(channels), -1)
        labels = (
            known[f"{name}_{label}"][: draws.shape[3]].astype(int) for label in ("level", "band")
        )
        return cls(
            name,
            draws,
            tuple(zip(*(own.to_numpy().tolist() for own in labels), strict=True)),
            channels,
        )

    def labelled(self, values: Array, dim: str) -> tuple[Array, list[str], dict[str, Any]]:
        """Values over (chain, draw, channel, dim) in an answer's order, with dims and labels."""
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
        and `upper` are for one sd of the column, and count the zeros too. `probability` is that of
        being in the model. Under a continuous prior it is the chance of the likelier sign less
        that of the other, which also runs from 0 to 1.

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
    found = _Effects.of(trace, name)
    draws, dims, coords = found.labelled(found.draws, "packet")
    if (draws == 0).any() or f"{found.name}_included" in group_of(trace, "posterior"):
        probability = np.mean(draws != 0, axis=(0, 1))
    else:
        probability = np.abs(np.sign(draws).mean(axis=(0, 1)))
    answer = summarize(draws, dims, coords, prob, keep_draws)
    return answer.assign(probability=(dims, probability)).assign_coords(
        packet_coordinates(found.nodes)
    )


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
        Sum over the lags, which gives the response to a change that lasts.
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
    found, known = _Effects.of(trace, name), group_of(trace, "constant_data")
    if f"{found.name}_wavelet_taps" not in known:
        raise InputError(f"The trace does not hold the wavelet of {name!r}. Sample it again.")
    wavelet = get_wavelet(known[f"{found.name}_wavelet_taps"].to_numpy().tolist())
    weights = impulse_responses(wavelet, found.nodes)
    leads = delays(wavelet, found.nodes) * int(known[f"{found.name}_is_aligned"].item())
    aligned = np.array(
        [
            np.pad(own, (leads.max() - lead, lead - leads.min()))
            for own, lead in zip(weights, leads, strict=True)
        ]
    )
    sds = known[f"{found.name}_column_sd"].to_numpy().reshape(found.draws.shape[2:])
    by_lag = found.draws / sds @ aligned
    draws, dims, coords = found.labelled(by_lag.cumsum(axis=3) if cumulative else by_lag, "lag")
    lags = np.arange(aligned.shape[1]) - leads.max()
    return summarize(draws, dims, coords | {"lag": lags}, prob, keep_draws)
