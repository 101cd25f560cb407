"""An additive model's settings, completed from the data before any sampling.

The data choose what the terms leave open, such as columns and harmonics. They also give the four
numbers from which the default priors follow, all on the link's scale:

- `mean` and `spread`: the centre and the sd of the whole series.
- `step`: the sd of the part of a value that neither cycles nor the previous row predict.
- `resolution`: the spacing to which the values were rounded.
"""

from dataclasses import dataclass

import numpy as np

from bayeswave.additive.settings import AdditiveSettings, named_terms
from bayeswave.core.checks import numeric_bounds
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

# The resolution is at most this share of the spread. The smallest gap between values overstates
# their rounding if they take only a few distant levels.
_COARSEST_RESOLUTION = 0.01
# The resolution is at least this share of the spread. That keeps the Kalman filter numerically
# stable on a computed series, which has no noise at all.
_FINEST_RESOLUTION = 3e-4
# A series counts as constant if its sd is at most this share of its mean.
_CONSTANT_TOLERANCE = 1e-12
# A constant has no scale of its own, so its spread is set to this share of its size.
_SPREAD_OF_CONSTANT = 1e-6
# Under a log or logit link, the step is at least the spread divided by this.
_MAX_STEPS_PER_SPREAD = 10


@storable
@dataclass(frozen=True, eq=False)
class Specification:
    """An additive model with nothing left for the data to choose but its parameters.

    Attributes
    ----------
    terms, scale
        The terms of the mean and of the log volatility, with their names, columns and harmonics.
    family, log
        As for `AdditiveModel`.
    bounds
        (lower, upper), before any logarithm, with None for no limit.
    numbers
        The numbers that set the priors: `mean`, `spread`, `step` and `resolution`, and any that the
        user or a preset gave.
    """

    terms: Sum
    scale: Sum
    family: str
    bounds: tuple[float | None, float | None]
    log: bool
    numbers: dict[str, float]

    @classmethod
    def of(cls, settings: AdditiveSettings, y: Series, x: Series | None) -> "Specification":
        """Check the data against the settings, and complete the settings from the data."""
        terms, scale = named_terms(settings)
        bounds = settings.bounds or (None, None)
        lower, upper = numeric_bounds(bounds)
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

        values = np.log(y.column) if settings.log else y.column
        frame = frame_of(y.index, x)
        rough_predictor = family.rough_predictor(values)
        return cls(
            terms=Sum(tuple(term._resolved(frame, rough_predictor) for term in terms)),
            scale=Sum(tuple(term._resolved(frame, None) for term in scale)),
            family=settings.family,
            bounds=bounds,
            log=settings.log,
            numbers=_prior_units(family, values) | WHOLE_MONTH | numbers_in(settings.priors),
        )

    def bounded_family(self) -> Family:
        """Make the family, with its bounds after any logarithm."""
        family = FAMILIES[self.family]
        lower, upper = numeric_bounds(self.bounds)
        if self.log:
            lower = np.log(lower) if lower > 0 else -np.inf
            upper = np.log(upper)
        if family.LINK != "identity" and lower <= 0:
            lower = -np.inf  # these families have no negative values to censor
        return family((lower, upper))


def resolution_of(values: Array, spread: float) -> float:
    """Estimate the spacing to which values without NaN were rounded, from their smallest gap."""
    smallest_gap = np.diff(np.unique(values)).min(initial=np.inf)
    return float(np.clip(smallest_gap, _FINEST_RESOLUTION * spread, _COARSEST_RESOLUTION * spread))


def _prior_units(family: Family, values: Array) -> dict[str, float]:
    """Estimate the `mean`, `spread`, `step` and `resolution` of values that have NaN at gaps."""
    observed = values[~np.isnan(values)]
    centre, spread = family.centre_and_spread(observed)
    if not spread > _CONSTANT_TOLERANCE * abs(centre):
        spread = _SPREAD_OF_CONSTANT * (abs(centre) or 1.0)

    if family.LINK == "identity":
        resolution = resolution_of(observed, spread)
        smallest_step = resolution
    else:
        resolution = _FINEST_RESOLUTION * spread
        smallest_step = spread / _MAX_STEPS_PER_SPREAD

    # Outliers inflate the estimate from the spectrum's background, and a season inflates the one
    # from the differences. So the smaller is used, unless tied values make it zero.
    standardised = (family.rough_predictor(values) - centre) / spread
    from_spectrum = SpectralLines(standardised).innovation_sd * spread
    from_differences = robust_sd(np.diff(family.rough_predictor(observed))) / np.sqrt(2)
    step = min(from_spectrum, from_differences) if from_differences > 0 else from_spectrum
    step = max(step, smallest_step)
    return {"mean": centre, "spread": spread, "step": float(step), "resolution": resolution}
