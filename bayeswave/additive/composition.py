"""Terms and a family on given data: the one source of the model, its sampler and its answers."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from bayeswave.additive.specification import Specification
from bayeswave.core.typing import Array, State
from bayeswave.families.family import mean_of
from bayeswave.samplers.metropolis import Normal, RootInverseGamma
from bayeswave.terms.alias import Alias
from bayeswave.terms.component import ARRAYS, POOLED, Variables
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.covariates import frame_of
from bayeswave.terms.predictor import Predictor
from bayeswave.time.series import Series

# The intercept is the predictor at the first row, which can lie so many sds from the mean.
_INTERCEPT_SD = 4.0
# The log of the noise's sd typically varies by so much in all, and by so much from row to row.
_SCALE_SPREAD, _SCALE_STEP = 0.6, 0.2
# The square of a value with a larger logarithm would overflow.
_LARGEST_LOG = 340.0
# A censored mean is taken over so many quantiles of the noise, which is right to 0.003 of its sd.
_QUANTILES = 50
# A short series hardly tells its terms apart, so they mix slowly. But its passes are cheap, and a
# sweep makes as many as cover about so many rows. Each costs as much as so many rows more.
_ROWS_A_SWEEP, _ROWS_OF_OVERHEAD = 800, 100
# A pass without any regression costs about this share of one with.
_COST_WITHOUT_COLUMNS, _MOST_PASSES = 0.5, 4


class Composition:
    """The predictor of the mean, that of the log of the noise's sd, and the family.

    Rows that are not evenly spaced have `times`. A single series without any terms has no
    intercept either, and its composition is only a noise.

    Attributes
    ----------
    y, seen
        The values after any logarithm, with gaps; and the rows that have one.
    priors
        Those of the family's own variables.
    aliases, prior_keys
        For a preset: the variables that its ``pm.Model`` holds in another form; and the variables
        that further keys of its `priors` stand for.
    starting_values
        For a preset that has no term for outliers: values without them, which a chain fits while
        its noise cannot yet have heavy tails.
    passes
        Those of the compiled sampler in a sweep.
    rounding
        The sd of the error that rounding the values adds. With it the likelihood is bounded,
        however exactly the terms fit a stretch, such as one in which a price is held.
    """

    def __init__(
        self, specification: Specification, y: Series, x: Series | None, times: Array | None = None
    ) -> None:
        self.specification, self.series, self.covariates = specification, y, x
        numbers, self.log = specification.numbers, specification.log
        self.family, self.frame = specification.bounded_family(), frame_of(y.index, x)
        self.frame = replace(self.frame, times=times)
        self.y = np.log(y.column) if self.log else y.column
        self.seen, self.spread = np.flatnonzero(~np.isnan(self.y)), numbers["spread"]
        self.has_noise = self.family.LINK == "identity"
        self.rounding = numbers["resolution"] / np.sqrt(12)
        exponential = self.log or not self.has_noise
        context = Context(self.frame, self.spread, numbers["step"], exponential, numbers)
        intercept = Normal(
            numbers["mean"], numbers.get("intercept_sd", _INTERCEPT_SD * self.spread)
        )
        heavy_tails = "freedom" in self.family.VARIABLES
        self.mean = Predictor(
            specification.terms,
            replace(context, heavy_tails=heavy_tails, without_outliers=self._without_outliers()),
            intercept if specification.terms or POOLED.items() <= numbers.items() else None,
        )
        of_scale = replace(context, spread=_SCALE_SPREAD, step=_SCALE_STEP, exponential=True)
        self.scale = Predictor(specification.scale, of_scale, None)
        defaults = self.family.priors(self.y[self.seen], numbers["step"])
        if "sigma_rows" in numbers:  # a preset says how many rows its prior is worth
            defaults["sigma"] = RootInverseGamma.worth(numbers["sigma_rows"], numbers["step"])
        self.priors = {name: context.prior(name, prior) for name, prior in defaults.items()}
        self.aliases: dict[str, Alias] = {}
        self.starting_values: Array | None = None
        self.prior_keys: Mapping[str, str] = {}
        has_columns = any(own.coefficients for own in self.mean.components)
        cost = (self.frame.rows + _ROWS_OF_OVERHEAD) * (1 if has_columns else _COST_WITHOUT_COLUMNS)
        # One of several series mixes no faster than what they have in common, which moves once.
        most_passes = 1 if POOLED.items() <= numbers.items() else _MOST_PASSES
        self.passes = min(max(round(_ROWS_A_SWEEP / cost), 1), most_passes)
        self.components = [*self.mean.components, *self.scale.components]
        self.dims, self.coords = (
            self.mean.dims | self.scale.dims,
            self.mean.coords | self.scale.coords,
        )

    def _without_outliers(self) -> Array | bool:
        """Whether each row is one at which no outlier can be. A preset may name some."""
        return False

    def start(self, rng: np.random.Generator) -> State:
        """A random state, in which every component is zero."""
        own = {name: prior.start(rng) for name, prior in self.priors.items()}
        return own | self.mean.start(rng) | self.scale.start(rng)

    def noise_sd(self, sigma: Any, volatility: Any) -> Any:
        """The noise's sd at each row, with the rounding of the values."""
        return ((sigma * volatility) ** 2 + self.rounding**2) ** 0.5

    def shapes(self, variables: Variables, volatility: Any) -> dict[str, Any]:
        """What the family needs beside the predictor, with a last axis for the rows."""
        shapes = {name: variables[name][..., None] for name in self.priors}
        if self.has_noise:
            shapes["sd"] = self.noise_sd(shapes["sigma"], volatility)
        return shapes

    def volatility(self, values: Mapping[str, Any], ops: Any = ARRAYS) -> Any:
        """The factor on the noise's sd, from the `values` of the scale's components."""
        return ops.exp(self.scale.total({}, values))

    def values(
        self, variables: Variables, frame: Frame | None = None, ops: Any = ARRAYS
    ) -> dict[str, Any]:
        """Every term at the fit's rows, over (draw, row)."""
        return self.mean.values(variables, frame, ops) | self.scale.values(variables, frame, ops)

    def one(self, name: str, variables: Variables) -> dict[str, Array]:
        """`values` for the term of this name alone."""
        return {c.name: c.values(variables, self.frame) for c in self.components if c.name == name}

    def summaries(self, recorded: Mapping[str, Any]) -> dict[str, Any]:
        """Further quantities for the ``pm.Model`` to record, from its terms and its predictor."""
        return {}

    def identified(self, variables: Variables, values: Mapping[str, Array]) -> dict[str, Array]:
        """The quantities that convergence is judged on, from the terms' `values` at some rows."""
        found = {name: self.component(name, variables, values) for name in self.component_names()}
        shapes = self.shapes(variables, self.volatility(values))
        if self.has_noise:
            # The data fix the noise's typical size better than they do its scale or its tails.
            found["noise"] = shapes["sd"] * np.exp(1 / shapes.get("freedom", np.inf))
        elif "shape" in shapes:
            found["log shape"] = np.log(shapes["shape"])
        return found

    def fitted(self, variables: Variables) -> Array:
        """The predictor in the series' own units, over (draw, row).

        Noise that a bound cuts off raises or lowers the mean, so that is then taken over the noise.
        """
        values, family = self.values(variables), self.family
        predictor = self.mean.total(variables, values)
        level = {"identity": np.array, "log": mean_of, "logit": expit}[family.LINK](predictor)
        if not self.has_noise or self.specification.bounds == (None, None):
            return self._unlogged(np.clip(level, family.lower, family.upper))
        shapes, total = self.shapes(variables, self.volatility(values)), np.zeros(level.shape)
        for tail in (np.arange(_QUANTILES) + 0.5) / _QUANTILES:
            score = family.law(np.zeros(1), shapes | {"sd": 1.0})("ppf", tail)
            total += np.clip(level + shapes["sd"] * score, family.lower, family.upper)
        return self._unlogged(total / _QUANTILES)

    def effects(self, variables: Variables) -> dict[str, Array]:
        """For each column of `Linear` and `Varying`, its effect over (draw, row or 1)."""
        found: dict[str, Array] = {}
        for component in self.mean.components:
            for column, draws in component.effects(variables).items():
                found[column] = found.get(column, 0.0) + draws
        return found

    def responses(self, variables: Variables) -> dict[str, Array]:
        """For each column that the predictor reads, the sum of its effects over (draw, lag)."""
        parts: dict[str, list[Array]] = {}
        for component in self.mean.components:
            for column, draws in component.responses(variables).items():
                parts.setdefault(column, []).append(draws)
        return {column: padded_sum(own) for column, own in parts.items()}

    def ahead(
        self, variables: Variables, frame: Frame, rng: np.random.Generator
    ) -> dict[str, Array]:
        """Every component's continuation, over (draw, future row)."""
        values = self.scale.ahead(variables, frame, np.ones(1), rng)
        return self.mean.ahead(variables, frame, self.volatility(values), rng) | values

    def simulate(
        self, variables: Variables, values: Mapping[str, Array], rng: np.random.Generator
    ) -> Array:
        """Values of y in its own units over (draw, row), given the `values` of the terms."""
        shapes = self.shapes(variables, self.volatility(values))
        simulated = self.family.simulate(self.mean.total(variables, values), shapes, rng)
        return self._unlogged(simulated)

    def _unlogged(self, values: Array) -> Array:
        """With any logarithm undone. A value on a bound stays on it to the last digit."""
        if not self.log:
            return values
        unlogged = np.exp(np.minimum(values, _LARGEST_LOG))
        lower, upper = self.specification.bounds
        unlogged[values <= self.family.lower] = lower or 0.0
        unlogged[values >= self.family.upper] = upper or np.inf
        return unlogged

    def variable_names(self) -> list[str]:
        """The names of the sampler's variables."""
        return list(self.start(np.random.default_rng(0)))

    def component_names(self) -> list[str]:
        """The names of the mean's components. The intercept is one, unless there is a trend."""
        return self.mean.component_names()

    def recorded_names(self) -> list[str]:
        """The `component_names`, and the names of all other `values`."""
        return [*self.component_names(), *self.scale.component_names()]

    def component(self, name: str, variables: Variables, values: Mapping[str, Any]) -> Any:
        """One of `component_names` over (draw, row), from the `values` of the terms."""
        return self.mean.component(name, variables, values)

    def observed_values(self) -> Array:
        """The series at the rows that are `seen`, in its own units."""
        return np.asarray(self.series.column[self.seen])

    def log_density(self, variables: Variables, values: Mapping[str, Array]) -> Array:
        """The log density of each observed value in its own units, over (draw, observed row)."""
        y, at_seen = self.y[self.seen], {name: own[:, self.seen] for name, own in values.items()}
        shapes = self.shapes(variables, self.volatility(at_seen))
        predictor = self.mean.total(variables, values)[:, self.seen]
        # This turns the density of a value's logarithm into its own.
        log_jacobian = -y * (self.log & (self.family.lower < y) & (y < self.family.upper))
        return np.asarray(self.family.log_likelihood(y, predictor, shapes) + log_jacobian)


def padded_sum(responses: list[Array]) -> Array:
    """The sum of responses over (draw, lag) that reach back unequally far."""
    total = np.zeros((len(responses[0]), max(own.shape[1] for own in responses)))
    for own in responses:
        total[:, : own.shape[1]] += own
    return total
