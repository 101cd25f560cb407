"""The settings of an imputation, and their checks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayeswave.core import checks
from bayeswave.core.errors import InputError
from bayeswave.core.fit import Estimator
from bayeswave.core.priors import Priors, as_priors
from bayeswave.time.series import Series

METHODS = ("bayes", "mvlsw")
#: The keys of `priors` that take a number.
PRIORS = ("scale", "segment_rows")
#: The model's variables for which `priors` takes a PyMC distribution.
VARIABLES = ("change_rate", "change", "prior_rows")
#: The lower and upper bound of a channel that has neither.
UNBOUNDED = (-np.inf, np.inf)


@dataclass(frozen=True, kw_only=True, repr=False)
class ImputerSettings(Estimator):
    """The settings that `Imputer` describes."""

    max_gap: int | None = None
    bounds: Any = None
    period: float | Sequence[float] | None = None
    memory: int | None = None
    priors: Priors | None = None
    backcast: bool = True
    iterations: int = 3
    smoothing: int | None = None
    circular: Any = None

    _USED_BY: ClassVar[Mapping[str, tuple[str, ...]]] = {
        **dict.fromkeys(["priors", "circular"], ("bayes",)),
        **dict.fromkeys(["backcast", "iterations", "smoothing"], ("mvlsw",)),
    }

    def __post_init__(self) -> None:
        checks.check_choice("method", self.method, METHODS)
        checks.check_count("max_gap", self.max_gap, 0, optional=True)
        checks.check_count("memory", self.memory, optional=True)
        self._set_frozen("priors", as_priors(self.priors, PRIORS, VARIABLES))
        checks.check_flag("backcast", self.backcast)
        checks.check_count("iterations", self.iterations)
        checks.check_count("smoothing", self.smoothing, optional=True)
        self._set_frozen("period", checks.as_period(self.period))
        if self.circular is not None and not isinstance(self.circular, bool):
            names = np.ravel(np.array(self.circular, dtype=object)).tolist()
            self._set_frozen("circular", tuple(names))
        if isinstance(self.bounds, Mapping):
            by_name = {name: checks.as_bounds(pair) for name, pair in self.bounds.items()}
            self._set_frozen("bounds", by_name)
        elif self.bounds is not None:
            self._set_frozen("bounds", checks.as_bounds(self.bounds))


def bounds_by_channel(bounds: Any, x: Series) -> dict[int, tuple[float, float]]:
    """The setting `bounds` as (lower, upper) by a channel's position, with infinity for no limit.

    Channels that the setting does not mention are left out.
    """
    if bounds is None:
        return {}
    by_name = bounds if isinstance(bounds, Mapping) else dict.fromkeys(x.channels, bounds)
    by_position = {}
    for name, (lower, upper) in by_name.items():
        if name not in x.channels:
            raise InputError(f"bounds names the channel {name!r}, but x has {list(x.channels)}.")
        by_position[x.channels.index(name)] = (
            -np.inf if lower is None else float(lower),
            np.inf if upper is None else float(upper),
        )
    return by_position


def circular_channels(estimator: ImputerSettings, x: Series) -> list[int]:
    """The positions of the channels that are directions."""
    if estimator.circular is None or estimator.circular is False:
        return []
    if estimator.circular is True:
        return list(range(len(x.channels)))
    return sorted(set(x.positions(estimator.circular, 0)))


def fixed_scale(estimator: ImputerSettings) -> float | None:
    """``priors["scale"]``, or None. If it is given, the model takes nothing from a pilot run."""
    return (estimator.priors or {}).get("scale")
