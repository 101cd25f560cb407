"""What a term is told about the data: the rows, the covariates, and the units of its priors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.core.errors import InputError
from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import Beta, LogitNormal, Normal, Prior
from bayeswave.time.axis import extend


@dataclass(frozen=True, eq=False)
class Frame:
    """Consecutive time stamps and their covariates. The first `rows` are those of the fit.

    Rows that are not evenly spaced have `times`, which may repeat. Such a frame has no future.
    A frame that serves many draws, one at a time, has `designs`, in which components keep theirs.
    """

    index: pd.Index
    x: Mapping[str, Array]
    rows: int
    times: Array | None = None
    designs: dict[Any, Any] | None = None

    @cached_property
    def spans(self) -> Array:
        """The time since the row before, at each of the fit's rows. The first has a span of one."""
        return np.ones(self.rows) if self.times is None else np.r_[1.0, np.diff(self.times)]

    @cached_property
    def places(self) -> Array:
        """For each of the fit's rows, how many distinct times lie before its own."""
        return np.cumsum(self.spans > 0) - 1

    def progress(self, rows: slice) -> Array:
        """How far along some rows lie, from 0 to 1 over the fit's. Each distinct time is a step."""
        places = np.arange(rows.start, rows.stop) if self.times is None else self.places[rows]
        return (places + 0.5) / (self.places[-1] + 1)

    @property
    def past(self) -> slice:
        """The rows of the fit."""
        return slice(0, self.rows)

    @property
    def future(self) -> slice:
        """The rows after them."""
        return slice(self.rows, len(self.index))

    @property
    def horizon(self) -> int:
        """How many rows lie in the future."""
        return len(self.index) - self.rows

    def keeping_designs(self) -> "Frame":
        """With `designs`."""
        return replace(self, designs={})

    def kept(self, design: Callable[["Frame", slice], Any], rows: slice) -> Any:
        """A `design` at some of these rows. With `designs` it is computed only once."""
        if self.designs is None:
            return design(self, rows)
        if (key := (design, rows.start, rows.stop)) not in self.designs:
            self.designs[key] = design(self, rows)
        return self.designs[key]

    def extended(self, future: Array) -> "Frame":
        """With more rows, whose covariates are over (row, column)."""
        x = {name: np.r_[self.x[name], own] for name, own in zip(self.x, future.T, strict=True)}
        return Frame(self.index.append(extend(self.index, len(future))), x, self.rows)

    @cached_property
    def clipped(self) -> "Frame":
        """With each covariate held within the range that it has in the fit's rows."""
        x = {k: np.clip(v, v[self.past].min(), v[self.past].max()) for k, v in self.x.items()}
        return replace(self, x=x, designs=None if self.designs is None else {})

    def standardising(self, column: str) -> tuple[float, float]:
        """A covariate's mean and sd in the fit's rows.

        One that never varied has no sd. A change by its own size, or by 1, then counts as typical.
        """
        values = self.x[column][self.past]
        if np.ptp(values) == 0:
            return float(values[0]), abs(float(values[0])) or 1.0
        return float(values.mean()), float(values.std())


@dataclass(frozen=True, eq=False)
class Context:
    """All that a term needs to become a component.

    Attributes
    ----------
    spread, step
        On the link's scale: the sd of the series, and the sd of its change from row to row that no
        cycle explains. Default priors are multiples of these.
    exponential
        Whether the predictor is a logarithm or a log odds, in which large effects explode.
    numbers
        The user's typical values, by the keys of `priors`.
    periods
        The length in rows of every season in the sum.
    heavy_tails
        Whether the noise is Student-t, with the variable `freedom`.
    without_outliers
        For a preset: whether each row is one at which no outlier can be.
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
    def effect(self) -> float:
        """The unit of the priors of covariates' effects: the `spread`, times any ``"effect"``."""
        return self.spread * self.numbers.get("effect", 1.0)

    def prior(self, key: str, default: Prior) -> Prior:
        """The default prior, moved to the user's typical value if there is one.

        A preset may also set the sd of its log, as ``{key}_log_sd``. For a share that is the sd of
        the log odds, and for a number of either sign it is its own sd.
        """
        if (width := self.numbers.get(f"{key}_log_sd")) and isinstance(default, Normal):
            default = replace(default, sigma=width)
        elif width and isinstance(default, Beta):
            default = LogitNormal(np.log(default.alpha / default.beta), width)
        if key not in self.numbers:
            return default
        if isinstance(default, Beta | LogitNormal) and self.numbers[key] >= 1:
            raise InputError(f"priors[{key!r}] is a share, so it must be below 1.")
        return default.centred_on(self.numbers[key])
