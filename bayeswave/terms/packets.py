"""A distributed-lag regression that is sparse in a dictionary of wavelet packets.

    packets[t] = sum over j and f of effect[j, f] * feature[t, j, f]

    effect[j, f] ~ Normal(0, sd[j]) with probability sparsity[j], and otherwise 0
    sd[j] ~ LogNormal(median=0.2 * spread, log_sd=1.2)
    sparsity[j] ~ Beta(1, F / 3)

Covariate j has F features: its values at lags 0 to 3, and its causal Haar packets at every level.
Each is a linear filter of the centred covariate, scaled to an sd of one in the training rows.
`spread` is the sd of the series.
"""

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
from bayeswave.samplers.priors import Beta, LogNormal
from bayeswave.terms.component import CoefficientGroup, Component, Variables, indicator_loadings
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.term import ColumnTerm
from bayeswave.wavelets.transforms import nwpt

# Nine levels have 1,022 packets, which reach back 512 rows.
_MOST_LEVELS = 9
# It takes many packets to represent a single lag, so this many lags are features themselves.
_SINGLE_LAGS = 4
# About this many of a covariate's features are expected to have an effect.
_EXPECTED_FEATURES = 3
# The prior median of the slab's sd: the effect of one sd of a feature, in sds of the series.
_SLAB_SD = 0.2
# The log sd of that prior. A larger value lets the data move the slab's sd further.
_SLAB_LOG_SD = 1.2
# A feature's sd counts as at least this fraction of what it would be for a white-noise covariate.
# Otherwise a feature that hardly varied would turn any later change into a huge effect.
_LEAST_RELATIVE_SD = 0.1


@storable
@dataclass(frozen=True, kw_only=True, repr=False, init=False)
class Packets(ColumnTerm):
    """Lagged effects of columns of `x`, with an impulse response of any shape.

    A column's features are its causal Haar packets, from `nwpt`, and its first four lags. A
    spike-and-slab prior selects the few that have an effect. So a smooth response needs few
    coefficients, and a sharp one is still found. Before the first row, a column is taken to be at
    its mean.

    Parameters
    ----------
    *names
        The names of the columns. By default all are used.
    columns
        The names as a list, in place of `names`.
    levels
        The number of levels of packets. The response covers 2^levels lags.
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
def _feature_filters(levels: int) -> tuple[list[str], Array]:
    """Return the features' labels, and their filters' weights over (feature, lag)."""
    lags = 2**levels
    impulse = np.eye(lags + 1)[1]
    with uncompiled():
        packets = nwpt(impulse, "haar", levels, "causal")
    single_lags = min(_SINGLE_LAGS, lags)
    labels = [f"lag {lag}" for lag in range(single_lags)]
    labels += [f"level {level}, band {band}" for level, band in packets.indexes["packet"]]
    return labels, np.vstack([np.eye(lags)[:single_lags], packets.to_numpy()[:, 1:]])


class PacketsComponent(Component):
    """A spike-and-slab regression on the standardised features.

    `filters` holds each covariate's standardised filters, over (feature, lag).
    """

    def __init__(self, name: str, context: Context, columns: Sequence[str], levels: int) -> None:
        super().__init__(name, context)
        feature_labels, filters = _feature_filters(levels)
        features = len(feature_labels)
        design_size = features * len(columns) * self.frame.rows
        check_memory(3 * design_size, f"The term {name!r}", "Lower its levels")
        self.columns = columns
        self.filters = {column: self._standardised(filters, column) for column in columns}

        sd_prior = LogNormal.about(
            np.full(len(columns), _SLAB_SD * context.effect_unit), _SLAB_LOG_SD
        )
        sd = self.add_prior("sd", sd_prior, "input", list(columns))
        sparsity_prior = Beta(1.0, np.full(len(columns), features / _EXPECTED_FEATURES))
        sparsity = self.add_prior("sparsity", sparsity_prior, "input", list(columns))
        covariate_of_feature = np.repeat(np.arange(len(columns)), features)
        self.add_coefficients(
            CoefficientGroup(
                name,
                labels=[f"{column}, {label}" for column in columns for label in feature_labels],
                sd=np.ones(len(covariate_of_feature)),
                scales={sd: indicator_loadings(covariate_of_feature, len(columns))},
                sparsity=(sparsity, covariate_of_feature),
            )
        )

    def _standardised(self, filters: Array, column: str) -> Array:
        """Divide each filter by the sd of its output for this covariate in the training rows."""
        lagged = self._lagged(self.frame, column, self.frame.past, filters.shape[1])
        feature_sds = (lagged @ filters.T).std(axis=0)
        _, column_sd = self.frame.mean_and_sd(column)
        white_noise_sds = column_sd * np.linalg.norm(filters, axis=1)
        if not feature_sds.any():  # the covariate is constant
            return filters / white_noise_sds[:, None]
        return filters / np.maximum(feature_sds, white_noise_sds * _LEAST_RELATIVE_SD)[:, None]

    def _lagged(self, frame: Frame, column: str, rows: slice, lags: int) -> Array:
        """Return a centred covariate over (row, lag). It is zero before the first row."""
        mean, _ = self.frame.mean_and_sd(column)
        padded = np.r_[np.zeros(lags - 1), frame.x[column] - mean]
        return sliding_window_view(padded, lags)[rows, ::-1]

    def design(self, frame: Frame, rows: slice) -> list[Array]:
        features = [
            self._lagged(frame, column, rows, filters.shape[1]) @ filters.T
            for column, filters in self.filters.items()
        ]
        return [np.hstack(features)]

    def responses(self, variables: Variables) -> dict[str, Array]:
        by_covariate = np.split(variables[self.coefficients[0].name], len(self.filters), axis=1)
        return {
            column: effects @ self.filters[column]
            for column, effects in zip(self.filters, by_covariate, strict=True)
        }
