"""A move of some terms together with the sd of a normal noise about them.

A trend or a memory can explain part of the noise, so its path is confounded with the noise's sd,
and updating the two in turn mixes slowly. If a variable of the model is such an sd, the compiled
sampler moves it too, with the paths integrated out by the Kalman filter.

The noise is recognised from values of the density, so it does not matter how the model writes it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayeswave.blocks.attached_sampler import DensityInterface
from bayeswave.blocks.compiled_density import CompiledDensity
from bayeswave.blocks.cut_model import CutModel, PredictorBlock
from bayeswave.blocks.prior_tables import prior_tables
from bayeswave.blocks.row_surrogates import NODES, PROBE_SDS, NormalRows
from bayeswave.blocks.term_move import TermMove
from bayeswave.blocks.term_state import TermState
from bayeswave.core.typing import Array
from bayeswave.samplers.gaussian_sweep import Point
from bayeswave.samplers.priors import LogNormal
from bayeswave.samplers.tabulated import PriorTable
from bayeswave.terms.alias import Alias
from bayeswave.terms.sampler import Sampler

# The powers that turn a variable into an sd, if it is an sd, a variance or a precision.
_POWERS = (1.0, 0.5, -0.5)
# The test for a normal noise changes the log sd by this much, up and down.
_TRIAL_STEP = 0.2
# The test passes if a normal likelihood predicts the changes in the log density to within this.
# The acceptance ratio corrects for whatever error remains.
_TOLERANCE = 0.2
# With its log sd larger by this much, a noise adds next to nothing to the gradient.
_FLATTENING_LOG_SD = 20.0


class NormalNoise(NamedTuple):
    """A normal noise whose log sd is ``power * x[entry]``, where ``x`` is the density's argument.

    `is_only_factor` says that no other factor, such as a potential, depends on the terms' values.
    """

    entry: int
    power: float
    is_only_factor: bool

    def probe(self, density: CompiledDensity, centre: Array, steps: Array, nodes: Array) -> Array:
        """The noise's part of the gradient that `CompiledDensity.probe` gives.

        The part of the other factors is what remains when the noise's sd is huge.
        """
        if self.is_only_factor:
            return density.probe(centre, steps, nodes)
        flattened = centre.copy()
        flattened[self.entry] += _FLATTENING_LOG_SD / self.power
        of_others = density.probe(flattened, steps, nodes)
        return np.asarray(density.probe(centre, steps, nodes) - of_others)

    def describes(self, density: CompiledDensity, rows: Array, factors: Array) -> bool:
        """Test whether the `factors`, a mask, are this noise about the entries `rows` of ``x``.

        A normal likelihood is fitted to the gradient. It must then predict the factors, up to a
        constant, at random values of the rows under three values of the sd.
        """
        start = density.x.copy()
        steps = np.zeros(density.gradient_size)
        steps[rows] = 1.0
        gradients = self.probe(density, start, steps, NODES)[:, rows]
        normal = NormalRows.from_gradients(start[rows], gradients, PROBE_SDS, log_sd=0.0)
        sd = np.where(normal.weight > 0, normal.weight, np.inf) ** -0.5

        rng = np.random.default_rng(0)
        errors = []
        for log_sd in (0.0, _TRIAL_STEP, -_TRIAL_STEP):
            trial = normal.response + sd * rng.standard_normal(len(sd))
            density.x[rows] = trial
            density.x[self.entry] = start[self.entry] + log_sd / self.power
            errors.append(density.evaluate()[factors].sum() - normal.log_likelihood(trial, log_sd))
        density.x[:] = start
        return bool(normal.weight.any() and np.ptp(errors) < _TOLERANCE)


def find_normal_noise(
    block: PredictorBlock,
    cut: CutModel,
    density: CompiledDensity,
    interface: DensityInterface,
    sliced: Sequence[Any],
) -> tuple[NormalNoise, PriorTable] | None:
    """Find a `sliced` variable that sets the sd of a normal noise about a block, if there is one.

    Returns the noise, and the prior of its log sd. The block must have a trend or a memory, and no
    groups. The variable must be a log-transformed scalar with no parents. Apart from potentials on
    it alone, every factor that depends on it must depend on the block's values too.
    """
    graph = cut.graph
    if block.terms.groups or not block.has_paths:
        return None
    for variable in sliced:
        indices = density.input_indices(variable)
        transform = getattr(cut.model.rvs_to_transforms[variable], "name", None)
        if len(indices) != 1 or transform != "log" or graph.parents[variable]:
            continue
        potentials = graph.potentials_on(variable)
        children = {f for f in cut.factors if variable in graph.parents[f]} - set(potentials)
        noise_factors = cut.factor_mask(children.__contains__)
        if (noise_factors & ~interface.row_factors).any():
            continue
        is_only_factor = bool((noise_factors == interface.row_factors).all())
        for power in _POWERS:
            noise = NormalNoise(int(indices[0]), power, is_only_factor)
            with np.errstate(all="ignore"):
                if noise.describes(density, interface.row_indices[0], noise_factors):
                    alias = Alias(variable.name, 1 / power)
                    (prior,) = prior_tables(variable, potentials, LogNormal(0, 1), alias)
                    return noise, prior
    return None


def lognormal_like(prior: PriorTable) -> LogNormal:
    """A lognormal with the median of a prior of an sd, and the width of its central 68% in logs.

    The sampler draws some of its proposals for the sd from it.
    """
    low, median, high = prior.quantiles(special.ndtr([-1.0, 0.0, 1.0]))
    return LogNormal(median, (high - low) / 2)


class NoiseMove(TermMove):
    """A `TermMove` of a single group, whose sampler also moves the sd of a `noise`, as "sigma".

    Its surrogate is that normal noise itself, so it needs no noisy copies. The log of the sd is the
    last of a point's `free` numbers.
    """

    def __init__(
        self,
        sampler: Sampler,
        state: TermState,
        density: CompiledDensity,
        interface: DensityInterface,
        noise: NormalNoise,
    ) -> None:
        super().__init__(sampler, state, density, interface)
        self.noise = noise

    @property
    def sd(self) -> float:
        """The noise's current sd."""
        return float(np.exp(self._log_sd(self.density.x)))

    def prepare(self, group: int) -> Point:
        """Also give the point the current sd, which other moves may have changed."""
        point = super().prepare(group)
        point.free[-1] = self._log_sd(self.density.x)
        return point

    def normal_rows(self) -> tuple[list[NormalRows], float]:
        """The surrogate with its weights for an sd of one, and the noise's current log sd."""
        (rows,), _ = super().normal_rows()
        weight = rows.weight * np.exp(2 * self._probing_log_sd())
        return [rows._replace(weight=weight)], self._log_sd(self.density.x)

    def _log_sd(self, x: Array) -> float:
        return float(self.noise.power * x[self.noise.entry])

    def _probing_log_sd(self) -> float:
        """The log sd at which gradients are taken. The current one would break reversibility."""
        return self._log_sd(self.estimates.inputs.mean)

    def _build_point(self, group: int) -> Point:
        return self.sampler.point_at(self.state.states[group] | {"sigma": self.sd})

    def _write_inputs(self, group: int) -> None:
        super()._write_inputs(group)
        self.density.x[self.noise.entry] = self.points[group].free[-1] / self.noise.power

    def _probe(self, centre: Array, steps: Array, nodes: Array) -> Array:
        """The gradient at the mean log sd. For the rows it is that of the noise alone."""
        centre[self.noise.entry] = self.estimates.inputs.mean[self.noise.entry]
        of_noise = self.noise.probe(self.density, centre, steps, nodes)
        if self.noise.is_only_factor or not self.interface.approximated:
            return of_noise
        # Approximated coefficients need the gradient of all the factors.
        gradients = super()._probe(centre, steps, nodes)
        rows = self.interface.row_indices[0]
        gradients[:, rows] = of_noise[:, rows]
        return gradients

    def _surrogate(self, group: int, anchor: Array, gradients: Array, steps: Array) -> NormalRows:
        return NormalRows.from_gradients(anchor, gradients, steps, self._probing_log_sd())

    def _working_response(
        self, surrogate: NormalRows, group: int, rng: np.random.Generator
    ) -> tuple[Array, Array, None]:
        return surrogate.response, surrogate.weight, None

    def _surrogate_change(
        self, surrogate: NormalRows, old_arrays: list[Array], point: Point
    ) -> float:
        old_numbers, *_, old_predictor = old_arrays
        after = surrogate.log_likelihood(point.total, point.free[-1])
        before = surrogate.log_likelihood(old_predictor, old_numbers[-1])
        return after - before
