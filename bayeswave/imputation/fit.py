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
from bayeswave.imputation.settings import ImputerSettings, bounds_by_channel
from bayeswave.inference.checks import unchecked
from bayeswave.seasonality.baseline import Baseline
from bayeswave.time.series import Series, gap_lengths

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# So many draws give a probability score to about one percent.
_SCORED_DRAWS = 100


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ImputerFit(Fit):
    """A fitted `Imputer`."""

    estimator: ImputerSettings
    x: Series

    @abstractmethod
    def _in_units(self, gaps: Array) -> Array:
        """The fills of some gaps over (draw, gap), in x's units. Gaps are numbered in row order."""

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
        x, (rows, channels) = self.x, self._gap_cells
        wanted = np.flatnonzero(self._filled[rows, channels])
        chosen = None if self._shape is None else chosen_draws(keep_draws, self._shape)
        draws = None
        if chosen is not None:
            check_memory(
                chosen.size * x.values.size, "The draws", "Give keep_draws a smaller number"
            )
            draws = np.tile(x.values, (*chosen.shape, 1, 1))
        # The estimate, sd, lower and upper of observed values; NaN at the gaps.
        parts = [x.values.copy(), np.abs(0 * x.values), x.values.copy(), x.values.copy()]
        for some in np.array_split(wanted, 1 + len(wanted) // 2000):
            t, p = rows[some], channels[some]
            values, turns = self._in_units(some), np.isin(p, self._circular)
            values[:, turns] = _about_their_mean(values[:, turns])
            described = np.array(describe_draws(values, prob))
            described[[0, 2, 3]] -= np.where(turns, described[0] // 360 * 360, 0)
            values[:, turns] %= 360
            for part, found in zip(parts, described, strict=True):
                part[t, p] = found
            if draws is not None:
                draws[..., t, p] = values[chosen]
        answer = result(
            ["time", "channel"],
            {"time": time_coordinate(x.index), "channel": list(x.channels)},
            parts[0],
            (parts[1], parts[2], parts[3]) if self._shape else None,
            prob=prob,
            draws=draws,
            units=x.units,
            gaps=np.isnan(x.values) & ~self._filled,
        )
        return answer.assign(filled=(("time", "channel"), self._filled.copy()))

    def self_check(self, *, prob: float = 0.9, seed: Seed = None) -> pd.DataFrame:
        """Hide observed values in the pattern of the real gaps, refit, and score the filling.

        Parameters
        ----------
        prob
        seed
            Gives another choice of hidden values. By default it follows from the fit's seed.

        Returns
        -------
        pandas.DataFrame
            By channel: the number `hidden`, `rmse`, `linear_rmse` and, for ``bayes``, `coverage`
            and the continuous ranked probability score `crps`.
        """
        x, rng, missing = self.x, self.sampling.rng("self-check", seed), np.isnan(self.x.values)
        pattern = self._filled if self._filled.any() else rng.random((len(x), 1)) < 0.1
        shifts = rng.integers(1, len(x), 8)
        hidden = max(
            (np.roll(pattern, shift, axis=0) & ~missing for shift in shifts), key=np.count_nonzero
        )
        # At least half of each channel's values stay.
        hidden &= np.cumsum(hidden, axis=0) <= np.sum(~missing, axis=0) // 2
        holed, how = x.with_values(np.where(hidden, np.nan, x.values)), self.sampling
        imputer: Any = replace(self.estimator, max_gap=None)
        if getattr(self, "edit", None) is not None:
            warn(
                "self_check refits with the estimator's settings and priors. Edits made to a built "
                "model belong to its own gaps, and are left out.",
                UserWarning,
            )
        with unchecked():
            refit = imputer.fit(
                holed, seed=rng, draws=how.draws, tune=how.tune, chains=how.chains, cores=how.cores,
                engine="direct", progress=how.progress,
            )  # fmt: skip
        count = min(how.total, _SCORED_DRAWS) if self._shape else False
        answer, truth = (
            refit.imputed(prob=prob, keep_draws=count),
            np.where(hidden, x.values, np.nan),
        )
        turns = np.isin(np.arange(len(x.channels)), self._circular)

        def errors(values: Any) -> Array:
            apart = np.asarray(values) - truth
            return np.where(turns, (apart + 180) % 360 - 180, apart)

        table, missed = pd.DataFrame({"hidden": hidden.sum(axis=0)}), errors(answer["estimate"])
        for name, own in (("rmse", missed), ("linear_rmse", errors(holed.interpolated()))):
            table[name] = (pd.DataFrame(own) ** 2).mean() ** 0.5
        if "lower" in answer:
            lower, upper = (
                answer[end].to_numpy() - answer["estimate"].to_numpy() + missed
                for end in ("lower", "upper")
            )
            # Both ends may be the value itself, at a bound, but for rounding.
            slack = 1e-9 * x.spread
            table["coverage"] = (
                np.sum((lower <= slack) & (upper >= -slack), axis=0) / table["hidden"]
            )
            draws = np.sort(errors(answer["draws"][0]), axis=0)
            ranks = (2 * np.arange(count) + 1 - count)[:, None, None] / count
            table["crps"] = pd.DataFrame(np.mean(np.abs(draws) - ranks * draws, axis=0)).mean()
        return table.set_axis(pd.Index(x.channels, name="channel"))[table["hidden"].to_numpy() > 0]

    def score(self) -> float:
        """A leave-out score by which fits to the same data compare. Lower is better.

        It is that of `self_check`, with the same values hidden for every fit: each channel's `crps`
        over its sd, averaged over the hidden values. Without bands, the RMSE stands in.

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
        sd = pd.Series(self.x.spread, list(self.x.channels))[table.index].replace(0, np.inf)
        return float(np.average(table.get("crps", table["rmse"]) / sd, weights=table["hidden"]))

    def summary(self) -> Summary:
        """What was filled in each channel.

        Returns
        -------
        Summary
            Text, with its parts in `facts`, `findings` and `tables`.
        """
        x, filled = self.x, int(self._filled.sum())
        columns = {
            "missing": np.isnan(x.values).sum(0),
            "filled": self._filled.sum(0),
            "longest gap": gap_lengths(x.values).max(0),
        }
        findings = [
            f"{filled:,} of {x.values.size:,} values were filled."
            if filled
            else "Nothing was filled."
        ]
        if left := int(np.isnan(x.values).sum()) - filled:
            findings.append(f"{left:,} values lie in gaps longer than max_gap, and stay missing.")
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
        """The method's own sentences in the summary."""
        return []

    def _about(self, baseline: Baseline, standardised: Array, gaps: Array) -> Array:
        """`_in_units`, from every gap's distance to a fixed baseline. It is clipped to `bounds`."""
        rows, p = (at[gaps] for at in self._gap_cells)
        given = bounds_by_channel(self.estimator.bounds, self.x)
        low, high = np.transpose(
            [given.get(c, (-np.inf, np.inf)) for c in range(len(self.x.channels))]
        )
        centre = baseline.at(rows)[np.arange(len(rows)), p] if len(rows) else 0.0
        return np.clip(centre + baseline.scale[p] * standardised[:, gaps], low[p], high[p])

    @cached_property
    def _gap_cells(self) -> tuple[Array, ...]:
        return np.nonzero(np.isnan(self.x.values))

    @cached_property
    def _filled(self) -> Array:
        lengths = gap_lengths(self.x.values)
        return (lengths > 0) & (
            lengths <= (len(self.x) if self.estimator.max_gap is None else self.estimator.max_gap)
        )


def _about_their_mean(degrees: Array) -> Array:
    """Directions over (draw, ...), each within half a turn of their circular mean."""
    mean = np.angle(np.exp(1j * np.radians(degrees)).sum(axis=0), deg=True)
    return mean + (degrees - mean + 180) % 360 - 180
