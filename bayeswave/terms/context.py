"""What a term needs to know about the data: the rows, the covariates, and the units of priors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.samplers.priors import Beta, LogitNormal, Normal, Prior
from bayeswave.time.axis import extend


@dataclass(frozen=True, eq=False)
class Frame:
    """The time stamps and covariates of the training rows, followed by those of any future rows.

    Attributes
    ----------
    index
        The time stamps of all rows.
    x
        The values of each covariate at all rows, by its name.
    rows
        The number of training rows.
    times
        For unevenly spaced rows, their times, which may repeat. Such a frame has no future rows.
    designs
        If not None, the design matrices that `cached_design` has computed.
    """

    index: pd.Index
    x: Mapping[str, Array]
    rows: int
    times: Array | None = None
    designs: dict[Any, Any] | None = None

    @cached_property
    def spans(self) -> Array:
        """The time since the previous row, at each training row. The first row's span is one."""
        return np.ones(self.rows) if self.times is None else np.r_[1.0, np.diff(self.times)]

    @cached_property
    def time_ranks(self) -> Array:
        """The number of distinct earlier times, at each training row."""
        return np.cumsum(self.spans > 0) - 1

    def rescaled_time(self, rows: slice) -> Array:
        """Return the rescaled time of some rows, which runs from 0 to 1 over the training rows.

        It is (rank + 0.5) / (the number of distinct training times), so it exceeds 1 in the future.
        """
        ranks = np.arange(rows.start, rows.stop) if self.times is None else self.time_ranks[rows]
        return (ranks + 0.5) / (self.time_ranks[-1] + 1)

    @property
    def past(self) -> slice:
        """The training rows."""
        return slice(0, self.rows)

    @property
    def future(self) -> slice:
        """The rows after the training rows."""
        return slice(self.rows, len(self.index))

    @property
    def horizon(self) -> int:
        """The number of future rows."""
        return len(self.index) - self.rows

    def with_design_cache(self) -> "Frame":
        """Return a copy that caches design matrices, for evaluating many draws one at a time."""
        return replace(self, designs={})

    def cached_design(self, design: Callable[["Frame", slice], Any], rows: slice) -> Any:
        """Return ``design(self, rows)``, which a frame with a cache computes only once."""
        if self.designs is None:
            return design(self, rows)
        key = (design, rows.start, rows.stop)
        if key not in self.designs:
            self.designs[key] = design(self, rows)
        return self.designs[key]

    def extended(self, future: Array) -> "Frame":
        """Return the frame with more rows, whose covariates are `future`, over (row, column)."""
        x = {
            name: np.r_[self.x[name], values] for name, values in zip(self.x, future.T, strict=True)
        }
        return Frame(self.index.append(extend(self.index, len(future))), x, self.rows)

    @cached_property
    def clipped(self) -> "Frame":
        """The frame with each covariate clipped to its range in the training rows."""
        x = {
            name: np.clip(values, values[self.past].min(), values[self.past].max())
            for name, values in self.x.items()
        }
        return replace(self, x=x, designs=None if self.designs is None else {})

    def mean_and_sd(self, column: str) -> tuple[float, float]:
        """Return a covariate's mean and sd in the training rows.

        For a constant covariate, its absolute value takes the place of the sd, or 1 if it is zero.
        """
        values = self.x[column][self.past]
        if np.ptp(values) == 0:
            constant = float(values[0])
            return constant, abs(constant) or 1.0
        return float(values.mean()), float(values.std())

    def means_and_sds(self, columns: Sequence[str]) -> tuple[Array, Array]:
        """Return the results of `mean_and_sd` for several covariates, as two vectors."""
        means, sds = np.transpose([self.mean_and_sd(column) for column in columns])
        return means, sds


@dataclass(frozen=True, eq=False)
class Context:
    """Everything that a term needs to build its component.

    Attributes
    ----------
    frame
        The training rows and their covariates.
    spread, step
        The sd of the series, and the sd of its change from row to row that no cycle explains. Both
        are on the scale of the link. Default priors are multiples of them.
    exponential
        Whether the predictor is a logarithm or a log odds. Some priors are then capped, because
        large effects are exponentiated.
    numbers
        The numeric settings of the model, which are saved with a fit. Most are centres of priors,
        under the keys of the user's `priors` or of a preset. A few are flags: see `has_flag`.
    periods
        The period in rows of every season in the sum.
    heavy_tails
        Whether the noise is Student-t, with the degrees of freedom in the variable `freedom`.
    without_outliers
        Whether outliers are ruled out, at each row or at all rows. Only presets set it.
    """

    frame: Frame
    spread: float
    step: float
    exponential: bool
    numbers: Mapping[str, float] = field(default_factory=dict)
    periods: tuple[float, ...] = ()
    heavy_tails: bool = False
    without_outliers: Array | bool = False

    @property
    def effect_unit(self) -> float:
        """The unit of the priors of covariates' effects: `spread` times any number "effect"."""
        return self.spread * self.numbers.get("effect", 1.0)

    def has_flag(self, flag: Mapping[str, float]) -> bool:
        """Return whether a flag is set among the `numbers`.

        A flag is a dict ``{key: 1.0}``, which a caller sets by ``numbers | FLAG``. The flags are
        `component.POOLED`, `events.NO_FIRST_SHIFT`, `events.SINGLE_SHIFTS` and
        `season.WHOLE_MONTH`. Saved fits store their keys, so the keys must not change.
        """
        return flag.items() <= self.numbers.items()

    def prior(self, key: str, default: Prior) -> Prior:
        """Return the `default` prior, with any centre and width that the `numbers` give it.

        The number `key` is the centre. The number ``{key}_log_sd``, which presets use, is the sd on
        the unconstrained scale: of the log of a positive variable, of the log odds of a proportion,
        or of a real variable itself. It turns a Beta prior into a logit-normal one.
        """
        prior = default
        unconstrained_sd = self.numbers.get(f"{key}_log_sd")
        if unconstrained_sd and isinstance(default, Normal):
            prior = replace(default, sigma=unconstrained_sd)
        elif unconstrained_sd and isinstance(default, Beta):
            prior = LogitNormal(np.log(default.alpha / default.beta), unconstrained_sd)
        if key not in self.numbers:
            return prior
        if isinstance(prior, Beta | LogitNormal) and self.numbers[key] >= 1:
            raise InputError(f"priors[{key!r}] is a share, so it must be below 1.")
        return prior.centred_on(self.numbers[key])
