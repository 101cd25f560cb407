"""The additive model on given data, from which the ``pm.Model``, sampler and answers all derive.

    eta[t] = intercept + the sum of the mean's terms at row t
    y[t] ~ family(eta[t]), censored at any bounds

The normal and Student-t families have the identity link, and their noise has the scale

    sd[t] = sqrt((sigma volatility[t])^2 + rounding^2)
    log volatility[t] = the sum of the scale's terms at row t

With ``log=True`` the model describes log y.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from bayeswave.additive.specification import Specification
from bayeswave.core.typing import Array, State
from bayeswave.families.family import inverse_log_link
from bayeswave.families.normal import SIGMA_SHARE_OF_STEP
from bayeswave.samplers.priors import Normal, Prior, RootInverseGamma
from bayeswave.terms.alias import Alias
from bayeswave.terms.component import ARRAYS, POOLED, Variables
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.covariates import frame_of
from bayeswave.terms.predictor import Predictor
from bayeswave.time.series import Series

# The intercept's prior sd, in spreads. It is the level at the first row, which may be far from the
# series' mean.
_INTERCEPT_SD = 4.0
# The typical sd of the log volatility over a whole series. It is the `spread` of the scale's terms.
_LOG_VOLATILITY_SPREAD = 0.6
# The typical change of the log volatility from row to row. It is the `step` of the scale's terms.
_LOG_VOLATILITY_STEP = 0.2
# Logarithms are capped here before they are undone, so that the values' squares do not overflow.
_LARGEST_LOG = 340.0
# The mean of a censored value averages this many quantiles, which is right to 0.003 noise sds.
_CENSORED_MEAN_QUANTILES = 50
# In a short series the terms are confounded and mix slowly, but a pass over them is cheap. So a
# sweep makes as many passes as cost about the same as one pass over this many rows.
_ROWS_PER_SWEEP = 800
# The fixed cost of a pass, as a number of rows.
_PASS_OVERHEAD_ROWS = 100
# A pass without any regression columns costs about this share of a pass with them.
_COST_WITHOUT_COLUMNS = 0.5
# The limit on the passes in one sweep.
_MAX_PASSES = 4

_INVERSE_LINKS: dict[str, Any] = {"identity": np.array, "log": inverse_log_link, "logit": expit}


class Composition:
    """A family and two predictors, of the mean and of the log volatility, on the rows of a series.

    Rows that are not evenly spaced have `times`. A single series without terms has no intercept
    either, and its composition describes only a noise.

    In the methods, `variables` holds the sampler's variables over (draw, ...), and `values` holds
    each term's values over (draw, row), as `values` or `simulate_ahead` returns them. `ops` holds
    the array operations, NumPy's or PyTensor's.

    Attributes
    ----------
    mean, scale
        The predictors of the mean and of the log volatility.
    y
        The series' values after any logarithm, with NaN at gaps.
    observed_rows
        The indices of the observed rows.
    has_noise
        Whether the family has the identity link, so that y is the predictor plus noise.
    rounding_sd
        The sd of the error from rounding the values. It bounds the likelihood even where the terms
        fit exactly, as in a stretch where a price is constant.
    priors
        The priors of the family's own parameters.
    passes
        The number of passes that the compiled sampler makes over the mean's terms in one sweep.
    aliases
        For a preset: the variables that its ``pm.Model`` holds under another name or form.
    prior_keys
        For a preset: further keys of its `priors` setting, each with the variable that it names.
    starting_values
        For a preset without a term for outliers: the values with their outliers removed. A chain
        fits these early in its warm-up, while the noise cannot yet have heavy tails.
    """

    def __init__(
        self, specification: Specification, y: Series, x: Series | None, times: Array | None = None
    ) -> None:
        numbers = specification.numbers
        self.specification = specification
        self.series = y
        self.covariates = x
        self.log = specification.log
        self.family = specification.bounded_family()
        self.has_noise = self.family.LINK == "identity"
        self.frame = replace(frame_of(y.index, x), times=times)
        self.y = np.log(y.column) if self.log else y.column
        self.observed_rows = np.flatnonzero(~np.isnan(self.y))
        self.spread = numbers["spread"]
        self.rounding_sd = numbers["resolution"] / np.sqrt(12)  # the sd of a uniform error
        self._is_one_of_several = POOLED.items() <= numbers.items()

        is_exponential = self.log or not self.has_noise
        context = Context(self.frame, self.spread, numbers["step"], is_exponential, numbers)
        self.mean = self._mean_predictor(context)
        scale_context = replace(
            context, spread=_LOG_VOLATILITY_SPREAD, step=_LOG_VOLATILITY_STEP, exponential=True
        )
        self.scale = Predictor(specification.scale, scale_context, None)
        self.priors = self._family_priors(context)
        self.passes = self._passes_per_sweep()

        self.components = [*self.mean.components, *self.scale.components]
        self.dims = self.mean.dims | self.scale.dims
        self.coords = self.mean.coords | self.scale.coords

        self.aliases: dict[str, Alias] = {}
        self.prior_keys: Mapping[str, str] = {}
        self.starting_values: Array | None = None

    def _mean_predictor(self, context: Context) -> Predictor:
        """Build the predictor of the mean, with a normal prior on any intercept."""
        terms = self.specification.terms
        numbers = self.specification.numbers
        intercept_sd = numbers.get("intercept_sd", _INTERCEPT_SD * self.spread)
        has_intercept = bool(terms) or self._is_one_of_several
        intercept = Normal(numbers["mean"], intercept_sd) if has_intercept else None
        context = replace(
            context,
            heavy_tails="freedom" in self.family.VARIABLES,
            without_outliers=self._without_outliers(),
        )
        return Predictor(terms, context, intercept)

    def _family_priors(self, context: Context) -> dict[str, Prior]:
        """Return the family's default priors, centred on any typical values that the user gave."""
        numbers = self.specification.numbers
        defaults = self.family.priors(self.y[self.observed_rows], numbers["step"])
        if "sigma_rows" in numbers:  # a preset asks for a conjugate prior of this prior sample size
            typical = SIGMA_SHARE_OF_STEP * numbers["step"]
            defaults["sigma"] = RootInverseGamma.equivalent_to(numbers["sigma_rows"], typical)
        return {name: context.prior(name, prior) for name, prior in defaults.items()}

    def _passes_per_sweep(self) -> int:
        """Choose the number of `passes`, which is larger the cheaper a pass is."""
        if self._is_one_of_several:
            # It mixes no faster than the terms common to all series, which move once in a sweep.
            return 1
        cost: float = self.frame.rows + _PASS_OVERHEAD_ROWS
        if not any(component.coefficients for component in self.mean.components):
            cost *= _COST_WITHOUT_COLUMNS
        return min(max(round(_ROWS_PER_SWEEP / cost), 1), _MAX_PASSES)

    def _without_outliers(self) -> Array | bool:
        """Mark the rows that cannot have an outlier. There are none, unless a preset names some."""
        return False

    def start(self, rng: np.random.Generator) -> State:
        """Draw a random starting state, in which every term is zero."""
        family_state = {name: prior.start(rng) for name, prior in self.priors.items()}
        return family_state | self.mean.start(rng) | self.scale.start(rng)

    def noise_sd(self, sigma: Any, volatility: Any) -> Any:
        """Return the noise's sd at each row, including the error from rounding."""
        return ((sigma * volatility) ** 2 + self.rounding_sd**2) ** 0.5

    def shapes(self, variables: Variables, volatility: Any) -> dict[str, Any]:
        """Return the family's parameters and any noise's ``"sd"``, with a last axis for rows."""
        shapes = {name: variables[name][..., None] for name in self.priors}
        if self.has_noise:
            shapes["sd"] = self.noise_sd(shapes["sigma"], volatility)
        return shapes

    def fitted_shapes(self, variables: Variables) -> dict[str, Any]:
        """Return the `shapes` under the volatility at the fit's rows."""
        return self.shapes(variables, self.volatility(self.scale.values(variables)))

    def volatility(self, values: Mapping[str, Any], ops: Any = ARRAYS) -> Any:
        """Return the factor on sigma: the exponential of the sum of the scale's terms."""
        return ops.exp(self.scale.total({}, values))

    def values(
        self, variables: Variables, frame: Frame | None = None, ops: Any = ARRAYS
    ) -> dict[str, Any]:
        """Evaluate every term of both predictors at the fit's rows, over (draw, row)."""
        return self.mean.values(variables, frame, ops) | self.scale.values(variables, frame, ops)

    def values_of_term(self, name: str, variables: Variables) -> dict[str, Array]:
        """Evaluate only the named term, as `values` would. Without such a term, this is empty."""
        return {
            component.name: component.values(variables, self.frame)
            for component in self.components
            if component.name == name
        }

    def summaries(self, recorded: Mapping[str, Any]) -> dict[str, Any]:
        """Derive a preset's further deterministic variables from the terms and the predictor."""
        return {}

    def monitored_quantities(
        self, variables: Variables, values: Mapping[str, Array]
    ) -> dict[str, Array]:
        """Return the quantities on which convergence is measured, at the rows of the `values`.

        They are the mean's components, and the size of the noise or the log of the family's shape.
        """
        quantities = {
            name: self.component(name, variables, values) for name in self.component_names()
        }
        shapes = self.shapes(variables, self.volatility(values))
        if self.has_noise:
            # The data determine this product better than the scale or the degrees of freedom.
            quantities["noise"] = shapes["sd"] * np.exp(1 / shapes.get("freedom", np.inf))
        elif "shape" in shapes:
            quantities["log shape"] = np.log(shapes["shape"])
        return quantities

    def fitted(self, variables: Variables) -> Array:
        """Return the predictor in the series' own units, within the bounds, over (draw, row).

        With noise and bounds, this is the mean of the censored value, with any logarithm undone
        afterwards. That mean is found by averaging over evenly spaced quantiles of the noise.
        """
        family = self.family
        values = self.values(variables)
        level = _INVERSE_LINKS[family.LINK](self.mean.total(variables, values))
        if not self.has_noise or self.specification.bounds == (None, None):
            return self._unlogged(np.clip(level, family.lower, family.upper))

        shapes = self.shapes(variables, self.volatility(values))
        standard_noise = family.distribution(np.zeros(1), shapes | {"sd": 1.0})
        total = np.zeros(level.shape)
        for probability in (np.arange(_CENSORED_MEAN_QUANTILES) + 0.5) / _CENSORED_MEAN_QUANTILES:
            quantile = level + shapes["sd"] * standard_noise("ppf", probability)
            total += np.clip(quantile, family.lower, family.upper)
        return self._unlogged(total / _CENSORED_MEAN_QUANTILES)

    def effects(self, variables: Variables) -> dict[str, Array]:
        """Return the coefficients of `Linear` and `Varying` by column, over (draw, row or 1)."""
        effects: dict[str, Array] = {}
        for component in self.mean.components:
            for column, draws in component.effects(variables).items():
                effects[column] = effects.get(column, 0.0) + draws
        return effects

    def responses(self, variables: Variables) -> dict[str, Array]:
        """Return each covariate's impulse response over (draw, lag), summed over the terms."""
        by_column: dict[str, list[Array]] = {}
        for component in self.mean.components:
            for column, draws in component.responses(variables).items():
                by_column.setdefault(column, []).append(draws)
        return {column: padded_sum(responses) for column, responses in by_column.items()}

    def simulate_ahead(
        self, variables: Variables, frame: Frame, rng: np.random.Generator
    ) -> dict[str, Array]:
        """Simulate every term at the frame's future rows, over (draw, future row)."""
        # The scale goes first, since its volatility multiplies the shocks of a memory in the mean.
        scale_values = self.scale.ahead(variables, frame, np.ones(1), rng)
        mean_values = self.mean.ahead(variables, frame, self.volatility(scale_values), rng)
        return mean_values | scale_values

    def simulate(
        self, variables: Variables, values: Mapping[str, Array], rng: np.random.Generator
    ) -> Array:
        """Draw y in its own units over (draw, row), conditional on the terms' `values`."""
        shapes = self.shapes(variables, self.volatility(values))
        simulated = self.family.simulate(self.mean.total(variables, values), shapes, rng)
        return self._unlogged(simulated)

    def _unlogged(self, values: Array) -> Array:
        """Undo any logarithm. A censored value equals its bound exactly, despite rounding."""
        if not self.log:
            return values
        unlogged = np.exp(np.minimum(values, _LARGEST_LOG))
        lower, upper = self.specification.bounds
        unlogged[values <= self.family.lower] = lower or 0.0
        unlogged[values >= self.family.upper] = upper or np.inf
        return unlogged

    def variable_names(self) -> list[str]:
        """List the sampler's variables."""
        return list(self.start(np.random.default_rng(0)))

    def component_names(self) -> list[str]:
        """List the components that add up to the mean's predictor.

        The intercept is part of the trend. Without a trend, it is a component of its own.
        """
        return self.mean.component_names()

    def recorded_names(self) -> list[str]:
        """List the components that the ``pm.Model`` records: the mean's, and then the scale's."""
        return [*self.component_names(), *self.scale.component_names()]

    def component(self, name: str, variables: Variables, values: Mapping[str, Any]) -> Any:
        """Return a term's `values` over (draw, row), plus the intercept if it belongs there."""
        return self.mean.component(name, variables, values)

    def observed_values(self) -> Array:
        """Return the series at its observed rows, in its own units."""
        return np.asarray(self.series.column[self.observed_rows])

    def log_density(self, variables: Variables, values: Mapping[str, Array]) -> Array:
        """Return each observed value's log density in its own units, over (draw, observed row)."""
        y = self.y[self.observed_rows]
        at_observed_rows = {name: draws[:, self.observed_rows] for name, draws in values.items()}
        shapes = self.shapes(variables, self.volatility(at_observed_rows))
        predictor = self.mean.total(variables, values)[:, self.observed_rows]
        log_density = self.family.log_likelihood(y, predictor, shapes)
        if not self.log:
            return log_density
        # A censored value has a probability and not a density, so it needs no Jacobian.
        is_uncensored = (self.family.lower < y) & (y < self.family.upper)
        log_jacobian = np.where(is_uncensored, -y, 0.0)
        return np.asarray(log_density + log_jacobian)


def padded_sum(responses: list[Array]) -> Array:
    """Add impulse responses over (draw, lag), padding the shorter ones with zeros."""
    lags = max(response.shape[1] for response in responses)
    total = np.zeros((len(responses[0]), lags))
    for response in responses:
        total[:, : response.shape[1]] += response
    return total
