"""All that is settled about an additive model before it is sampled."""

from dataclasses import dataclass

import numpy as np

from bayeswave.additive.settings import AdditiveSettings, named_terms
from bayeswave.core.priors import numbers_in
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.families import FAMILIES, Family
from bayeswave.seasonality.spectral_lines import SpectralLines
from bayeswave.terms.covariates import frame_of
from bayeswave.terms.season import WHOLE_MONTH
from bayeswave.terms.term import Sum
from bayeswave.time.series import Series
from bayeswave.wavelets.thresholds import robust_sd

# The least gap between two values tells how they were rounded, unless they take only a few levels
# far apart. So the resolution is taken to be at most this share of their sd. The least share keeps
# the filter's arithmetic sound for a series that is computed, and has no noise at all.
_COARSEST, _FINEST = 0.01, 3e-4


@storable
@dataclass(frozen=True, eq=False)
class Specification:
    """The model, with whatever its settings leave to the data filled in.

    The terms have their names, columns and harmonics. `numbers` holds the user's, and all `UNITS`.
    """

    terms: Sum
    scale: Sum
    family: str
    bounds: tuple[float | None, float | None]
    log: bool
    numbers: dict[str, float]

    @classmethod
    def of(cls, settings: AdditiveSettings, y: Series, x: Series | None) -> "Specification":
        """For these data, which it checks."""
        terms, scale = named_terms(settings)
        bounds = settings.bounds or (None, None)
        lower, upper = _as_numbers(bounds)
        y.refuse(
            (y.values < lower) | (y.values > upper),
            f"lies outside the bounds {bounds}",
            "Correct the bounds, or clip the values to them.",
        )
        if settings.log:
            y.refuse(
                y.values <= 0, "is not positive", "log=True needs positive values: turn it off."
            )
        family = FAMILIES[settings.family]()
        family.check(y)
        values, frame = np.log(y.column) if settings.log else y.column, frame_of(y.index, x)
        working = family.on_link(values)
        return cls(
            Sum(tuple(term._settled(frame, working) for term in terms)),
            Sum(tuple(term._settled(frame, None) for term in scale)),
            settings.family,
            bounds,
            settings.log,
            _units(family, values) | WHOLE_MONTH | numbers_in(settings.priors),
        )

    def bounded_family(self) -> Family:
        """The family, with its bounds after any logarithm."""
        lower, upper = _as_numbers(self.bounds)
        if self.log:
            lower, upper = np.log(lower) if lower > 0 else -np.inf, np.log(upper)
        family = FAMILIES[self.family]
        # Under a log link, zero censors nothing.
        return family((-np.inf if family.LINK != "identity" and lower <= 0 else lower, upper))


def _as_numbers(bounds: tuple[float | None, float | None]) -> tuple[float, float]:
    return -np.inf if bounds[0] is None else bounds[0], np.inf if bounds[1] is None else bounds[1]


def resolution_of(values: Array, spread: float) -> float:
    """The step to which values without gaps were rounded, given their sd."""
    least_gap = np.diff(np.unique(values)).min(initial=np.inf)
    return float(np.clip(least_gap, _FINEST * spread, _COARSEST * spread))


def _units(family: Family, values: Array) -> dict[str, float]:
    """The `UNITS` of a series with gaps, on the link's scale."""
    seen = values[~np.isnan(values)]
    centre, spread = family.centre_and_spread(seen)
    if not spread > 1e-12 * abs(centre):  # a constant has no scale of its own
        spread = 1e-6 * (abs(centre) or 1.0)
    resolution = resolution_of(seen, spread) if family.LINK == "identity" else _FINEST * spread
    # Outliers raise the spectrum's background, and a season raises the differences.
    by_spectrum = SpectralLines((family.on_link(values) - centre) / spread).innovation_sd * spread
    by_differences = robust_sd(np.diff(family.on_link(seen))) / np.sqrt(2)
    step = min(by_spectrum, by_differences) if by_differences > 0 else by_spectrum
    step = max(step, resolution if family.LINK == "identity" else spread / 10)
    return {"mean": centre, "spread": spread, "step": float(step), "resolution": resolution}
