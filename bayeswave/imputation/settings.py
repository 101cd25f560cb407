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
#: What `priors` may give a number for, and a distribution.
PRIORS = ("scale", "segment_rows")
VARIABLES = ("change_rate", "change", "prior_rows")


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
        self._keep("priors", as_priors(self.priors, PRIORS, VARIABLES))
        checks.check_flag("backcast", self.backcast)
        checks.check_count("iterations", self.iterations)
        checks.check_count("smoothing", self.smoothing, optional=True)
        self._keep("period", checks.as_period(self.period))
        if self.circular is not None:
            names = np.ravel(np.array(self.circular, dtype=object)).tolist()
            self._keep(
                "circular", self.circular if isinstance(self.circular, bool) else tuple(names)
            )
        if isinstance(self.bounds, Mapping):
            self._keep(
                "bounds", {name: checks.as_bounds(pair) for name, pair in self.bounds.items()}
            )
        elif self.bounds is not None:
            self._keep("bounds", checks.as_bounds(self.bounds))


def bounds_by_channel(bounds: Any, x: Series) -> dict[int, tuple[float, float]]:
    """The lower and upper bound of each column that has been given any."""
    if bounds is None:
        return {}
    found = {}
    for name, (lower, upper) in (
        bounds if isinstance(bounds, Mapping) else dict.fromkeys(x.channels, bounds)
    ).items():
        if name not in x.channels:
            raise InputError(f"bounds names the channel {name!r}, but x has {list(x.channels)}.")
        found[x.channels.index(name)] = (
            -np.inf if lower is None else float(lower),
            np.inf if upper is None else float(upper),
        )
    return found


def circular_channels(estimator: ImputerSettings, x: Series) -> list[int]:
    """The columns that hold directions."""
    if estimator.circular is None or isinstance(estimator.circular, bool):
        return list(range(len(x.channels))) if estimator.circular else []
    return sorted(set(x.positions(estimator.circular, 0)))
