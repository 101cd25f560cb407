"""Effects of covariates that are spread over time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayeswave.core.checks import check_count, check_number
from bayeswave.core.jit import uncompiled
from bayeswave.core.limits import check_memory
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import Beta, LogNormal
from bayeswave.terms.component import Coefficients, Component, Variables
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.term import ColumnTerm
from bayeswave.wavelets.transforms import nwpt

# Nine levels have 1,022 packets, which reach back 512 rows.
_MOST_LEVELS = 9
# A single lag takes many packets to build, so the first few are features of their own.
_FIRST_LAGS = 4
# About so many of a column's features are expected to matter.
_EXPECTED = 3
# One sd of such a feature typically moves the series by a fifth of its sd.
_EFFECT, _EFFECT_LOG_SD = 0.2, 1.2


@storable
@dataclass(frozen=True, kw_only=True, repr=False, init=False)
class Packets(ColumnTerm):
    """Effects of the recent past of columns of `x`, of any shape over the lags.

    A column's features are its causal Haar packets, from `nwpt`, and its first four lags. Few of
    them have an effect, and the data choose which. So a smooth response needs few coefficients,
    and a sharp one is still found. Before the first row, a column is taken to be at its mean.

    Parameters
    ----------
    *names
        The columns. By default all.
    columns
        The same, as a list.
    levels
        The response reaches back 2^levels rows.
    name, shared

    Examples
    --------
    >>> bw.terms.Packets("temperature", levels=4)
    Packets('temperature', levels=4)
    """

    levels: int = 5

    PRIORS: ClassVar[tuple[str, ...]] = ("sd", "sparsity")

    def __init__(
        self,
        *names: Any,
        columns: Sequence[Any] = (),
        levels: int = 5,
        name: str | None = None,
        shared: bool = False,
    ) -> None:
        check_count("levels", levels)
        check_number("levels", levels, at_most=_MOST_LEVELS)
        super().__init__(names, columns, levels=levels, name=name, shared=shared)

    def _component(self, context: Context) -> Component:
        return PacketsComponent(str(self.name), context, self.columns, self.levels)


@cache
def _filters(levels: int) -> tuple[list[str], Array]:
    """Each feature's label, and its weights over (feature, lag): its response to an impulse."""
    reach = 2**levels
    with uncompiled():
        packets = nwpt(np.eye(reach + 1)[1], "haar", levels, "causal")
    lags = min(_FIRST_LAGS, reach)
    labels = [f"lag {lag}" for lag in range(lags)]
    labels += [f"level {level}, band {band}" for level, band in packets.indexes["packet"]]
    return labels, np.vstack([np.eye(reach)[:lags], packets.to_numpy()[:, 1:]])


class PacketsComponent(Component):
    """A spike-and-slab regression on the features, each scaled to an sd of one."""

    def __init__(self, name: str, context: Context, columns: Sequence[str], levels: int) -> None:
        super().__init__(name, context)
        (labels, filters), frame = _filters(levels), context.frame
        count = len(labels)
        check_memory(
            3 * count * len(columns) * frame.rows, f"The term {name!r}", "Lower its levels"
        )
        self.columns = columns
        self.filters: dict[str, Array] = {}
        for column in columns:
            seen = (self._lagged(frame, column, frame.past, 2**levels) @ filters.T).std(axis=0)
            # A feature that hardly varied would get a huge effect for any later change in it.
            least = frame.standardising(column)[1] * np.linalg.norm(filters, axis=1)
            units = np.maximum(seen, least * (0.1 if seen.any() else 1))
            self.filters[column] = filters / units[:, None]
        typical = np.full(len(columns), _EFFECT * context.effect)
        sd = self.add_prior("sd", LogNormal.about(typical, _EFFECT_LOG_SD), "input", list(columns))
        share = Beta(1.0, np.full(len(columns), count / _EXPECTED))
        sparsity = self.add_prior("sparsity", share, "input", list(columns))
        source = np.repeat(np.arange(len(columns)), count)
        self.add_coefficients(
            Coefficients(
                name,
                [f"{column}, {label}" for column in columns for label in labels],
                np.ones(len(source)),
                {sd: 1.0 * (source == np.arange(len(columns))[:, None])},
                sparsity=(sparsity, source),
            )
        )

    def _lagged(self, frame: Frame, column: str, rows: slice, reach: int) -> Array:
        """A centred column over (row, lag)."""
        values = np.r_[np.zeros(reach - 1), frame.x[column] - self.frame.standardising(column)[0]]
        return sliding_window_view(values, reach)[rows, ::-1]

    def design(self, frame: Frame, rows: slice) -> list[Array]:
        tables = [
            self._lagged(frame, column, rows, filters.shape[1]) @ filters.T
            for column, filters in self.filters.items()
        ]
        return [np.hstack(tables)]

    def responses(self, variables: Variables) -> dict[str, Array]:
        effects = np.split(variables[self.coefficients[0].name], len(self.filters), axis=1)
        return {c: own @ self.filters[c] for c, own in zip(self.filters, effects, strict=True)}
