"""The answers of an imputation, whichever method filled the gaps."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.errors import warn
from bayeswave.core.fit import Fit
from bayeswave.core.limits import check_memory
from bayeswave.core.results import KeepDraws, chosen_draws, describe_draws, result, time_coordinate
from bayeswave.core.sampling import Seed
from bayeswave.core.summary import Summary
from bayeswave.core.typing import Array
from bayeswave.imputation.scoring import choose_hidden, linear_fills, score_fills
from bayeswave.imputation.settings import UNBOUNDED, ImputerSettings, bounds_by_channel
from bayeswave.inference.checks import unchecked
from bayeswave.seasonality.baseline import Baseline
from bayeswave.time.series import Series, gap_lengths

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# This many draws give the continuous ranked probability score to about one percent.
_SCORED_DRAWS = 100
# The draws of at most this many gaps are summarised at once, to limit the storage needed.
_GAPS_AT_ONCE = 2000


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ImputerFit(Fit):
    """A fitted `Imputer`.

    Attributes
    ----------
    x
        The data, with NaN at the gaps.
    """

    estimator: ImputerSettings
    x: Series

    @abstractmethod
    def _gap_fills(self, gaps: Array) -> Array:
        """The fills of some gaps over (draw, gap), in x's units. A point estimate is one draw.

        `gaps` indexes the missing cells of x, which are numbered row after row.
        """

    @property
    def _shape(self) -> tuple[int, int] | None:
        """The numbers of chains and of draws, or None for a point estimate."""
        return None

    def imputed(self, *, prob: float = 0.9, keep_draws: KeepDraws = False) -> xr.Dataset:
        """The completed series over (time, channel), and the mask `filled`.

        Observed values come back exactly. With `keep_draws`, each draw is a whole completed series
        for multiple imputation. The band of a direction may run below 0 or above 360.

        Parameters
        ----------
        prob, keep_draws

        Returns
        -------
        xarray.Dataset
            `estimate`, `sd`, `lower`, `upper` and the mask `filled`, over (time, channel).
            A method without uncertainty gives no `sd`, `lower` or `upper`.
        """
        x = self.x
        chosen = None if self._shape is None else chosen_draws(keep_draws, self._shape)
        draws = None
        if chosen is not None:
            floats = chosen.size * x.values.size
            check_memory(floats, "The draws", "Give keep_draws a smaller number")
            draws = np.tile(x.values, (*chosen.shape, 1, 1))

        # An observed value is its own estimate and interval. Unfilled gaps stay NaN.
        estimate, lower, upper = x.values.copy(), x.values.copy(), x.values.copy()
        sd = np.where(np.isnan(x.values), np.nan, 0.0)
        for gaps in np.array_split(self._filled_gaps, 1 + len(self._filled_gaps) // _GAPS_AT_ONCE):
            rows, channels = self._rows_and_channels(gaps)
            cells = rows, channels
            fills = self._gap_fills(gaps)
            is_direction = np.isin(channels, self._circular)
            fills[:, is_direction] = _unwrapped(fills[:, is_direction])
            mean, sd[cells], low_end, high_end = describe_draws(fills, prob)
            # A direction's estimate is brought into [0, 360), and its band moves with it.
            whole_turns = np.where(is_direction, mean // 360 * 360, 0)
            estimate[cells] = mean - whole_turns
            lower[cells] = low_end - whole_turns
            upper[cells] = high_end - whole_turns
            if draws is not None:
                fills[:, is_direction] %= 360
                draws[..., rows, channels] = fills[chosen]

        answer = result(
            ["time", "channel"],
            {"time": time_coordinate(x.index), "channel": list(x.channels)},
            estimate,
            (sd, lower, upper) if self._shape else None,
            prob=prob,
            draws=draws,
            units=x.units,
            gaps=np.isnan(x.values) & ~self._filled,
        )
        return answer.assign(filled=(("time", "channel"), self._filled.copy()))

    def self_check(self, *, prob: float = 0.9, seed: Seed = None) -> pd.DataFrame:
        """Hide observed values in the pattern of the real gaps, refit, and score their fills.

        Parameters
        ----------
        prob
        seed
            Gives another choice of hidden values. By default it follows from the fit's seed.

        Returns
        -------
        pandas.DataFrame
            A row for each channel, with the number of values `hidden`, the `rmse` of their fills,
            and the `linear_rmse` of linear interpolation. For ``bayes`` it also has the intervals'
            `coverage`, and the continuous ranked probability score `crps`.
        """
        x, sampling = self.x, self.sampling
        rng = sampling.rng("self-check", seed)
        hidden = choose_hidden(x, self._filled, rng)
        masked = x.with_values(np.where(hidden, np.nan, x.values))
        imputer: Any = replace(self.estimator, max_gap=None)
        if getattr(self, "edit", None) is not None:
            warn(
                "self_check refits with the estimator's settings and priors. Edits made to a built "
                "model belong to its own gaps, and are left out.",
                UserWarning,
            )
        with unchecked():
            refit = imputer.fit(
                masked,
                seed=rng,
                draws=sampling.draws,
                tune=sampling.tune,
                chains=sampling.chains,
                cores=sampling.cores,
                engine="direct",
                progress=sampling.progress,
            )
        keep_draws = min(sampling.total, _SCORED_DRAWS) if self._shape else False
        answer = refit.imputed(prob=prob, keep_draws=keep_draws)
        return score_fills(x, hidden, answer, linear_fills(masked, self._circular), self._circular)

    def score(self) -> float:
        """A hold-out score for comparing fits of one method to the same data. Lower is better.

        It runs `self_check` with the same values hidden for every fit. Each channel's `crps` is
        divided by the channel's sd, and averaged over the hidden values. A method without intervals
        is scored by its `rmse`.

        Returns
        -------
        float

        Examples
        --------
        >>> x = np.sin(np.arange(200) / 5)
        >>> bw.Imputer(method="mvlsw").fit(x).score() < 0.1
        True
        """
        table = self.self_check(seed=0)
        losses = table.get("crps", table["rmse"])
        spread = pd.Series(self.x.spread, list(self.x.channels))[table.index]
        relative_losses = losses / spread.replace(0, np.inf)  # a constant channel scores zero
        return float(np.average(relative_losses, weights=table["hidden"]))

    def summary(self) -> Summary:
        """What was filled in each channel.

        Returns
        -------
        Summary
            Text, with its parts in `facts`, `findings` and `tables`.
        """
        x = self.x
        filled = int(self._filled.sum())
        unfilled = int(np.isnan(x.values).sum()) - filled
        if filled:
            findings = [f"{filled:,} of {x.values.size:,} values were filled."]
        else:
            findings = ["Nothing was filled."]
        if unfilled:
            findings.append(
                f"{unfilled:,} values lie in gaps longer than max_gap, and stay missing."
            )
        columns = {
            "missing": np.isnan(x.values).sum(0),
            "filled": self._filled.sum(0),
            "longest gap": gap_lengths(x.values).max(0),
        }
        table = pd.DataFrame(columns, pd.Index(x.names, name="channel"))
        return self._summary_of(x.facts(), findings + self._findings(), {"Gaps": table})

    def plot(
        self, channels: Sequence[Any] | None = None, *, prob: float = 0.9, ax: Any = None
    ) -> "Figure":
        """A panel for each channel, with the filled values and their band.

        Parameters
        ----------
        channels
            The channels to draw. By default the first six.
        prob, ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.imputation import plots

        return plots.filled(self.imputed(prob=prob), self.x, channels, ax)

    @property
    def _circular(self) -> list[int]:
        """The channels that were filled as directions."""
        return []

    def _findings(self) -> list[str]:
        """The sentences that the method adds to the summary."""
        return []

    def _fills_about_baseline(self, baseline: Baseline, standardised: Array, gaps: Array) -> Array:
        """The fills of some `gaps` in x's units, for a method that fills about a fixed `baseline`.

        `standardised` holds the deviations from it over (draw, every gap). The fills are clipped
        to the estimator's `bounds`.
        """
        rows, channels = self._rows_and_channels(gaps)
        bounds = bounds_by_channel(self.estimator.bounds, self.x)
        low, high = np.transpose([bounds.get(p, UNBOUNDED) for p in range(len(self.x.channels))])
        centre = baseline.at(rows)[np.arange(len(rows)), channels] if len(rows) else 0.0
        fills = centre + baseline.scale[channels] * standardised[:, gaps]
        return np.clip(fills, low[channels], high[channels])

    @cached_property
    def _gap_cells(self) -> tuple[Array, ...]:
        """The row and the channel of every missing cell, in the order that numbers the gaps."""
        return np.nonzero(np.isnan(self.x.values))

    def _rows_and_channels(self, gaps: Array) -> tuple[Array, Array]:
        """The row and the channel of each of the numbered `gaps`."""
        rows, channels = self._gap_cells
        return rows[gaps], channels[gaps]

    @cached_property
    def _filled(self) -> Array:
        """Over (row, channel): whether a cell is missing, in a run no longer than `max_gap`."""
        lengths = gap_lengths(self.x.values)
        max_gap = len(self.x) if self.estimator.max_gap is None else self.estimator.max_gap
        return (lengths > 0) & (lengths <= max_gap)

    @cached_property
    def _filled_gaps(self) -> Array:
        """The numbers of the gaps that are filled."""
        return np.flatnonzero(self._filled[self._gap_cells])


def _unwrapped(degrees: Array) -> Array:
    """Directions over (draw, ...), each moved to within half a turn of their circular mean."""
    mean = np.angle(np.exp(1j * np.radians(degrees)).sum(axis=0), deg=True)
    return mean + (degrees - mean + 180) % 360 - 180
