"""A sweep of the compiled sampler as one Metropolis-Hastings proposal under a model's density.

The sampler needs normal rows. So each row's likelihood is replaced by a logistic surrogate (see
`row_surrogates`), which is normal given a mixing precision (see `samplers.working_response`). A
sweep is reversible under the sampler's priors times that surrogate. Its log acceptance ratio is

    the change in the model's log density - the change in the surrogate's,

where both leave out the priors that the sampler knows. The surrogate thus affects only the speed,
and never the posterior. Where it fits badly, `damping` shortens the steps.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayeswave.blocks.attached_sampler import AttachedSampler, copy_arrays
from bayeswave.blocks.damping import ROWS, VARIABLES, Damping
from bayeswave.blocks.noisy_copies import NoisyCopies
from bayeswave.blocks.row_surrogates import (
    NEAR_NODES,
    NODES,
    PROBE_SDS,
    LogisticRows,
    NormalRows,
    RunningMoments,
    logistic_shape,
)
from bayeswave.core.typing import Array
from bayeswave.samplers.gaussian_sweep import Point
from bayeswave.samplers.priors import Normal
from bayeswave.samplers.working_response import LogisticSurrogate
from bayeswave.terms.changed_priors import change_prior
from bayeswave.terms.sampler import LARGEST_LOG_LIKELIHOOD_DROP, restore
from bayeswave.terms.tuning import Phase

# The surrogates' shapes and the rows' coupling are measured in each of this many first sweeps.
_FIRST_SWEEPS = 60
# In the rest of warm-up they are measured at this interval.
_MEASURING_INTERVAL = 10
# The weight of the latest measurement in the running mean of the coupling.
_COUPLING_WEIGHT = 0.1
# The first guess at a posterior sd, as a share of the terms' spread or of a coefficient's prior sd.
_FIRST_SD_SHARE = 0.03
# An approximated coefficient always has a noisy copy, with at least this share of its posterior
# precision. That keeps the prior which the sampler is given proper.
_LEAST_COPY_PRECISION = 1e-6
# Early in warm-up, a proposal is also accepted if it raises the log density by this share of the
# rise that its surrogate predicts, as in a trust-region method.
_TRUSTED_SHARE = 0.25


@dataclass(eq=False)
class _WarmUpEstimates:
    """What a chain learns in warm-up. It is frozen afterwards.

    Attributes
    ----------
    inputs
        The posterior moments of the density's ``x``.
    rows
        The posterior moments of the sum of the terms plus their offset, over (group, row).
    shapes
        The shapes of the logistic surrogates, over (group, skew or rate, row).
    coupling
        The size of the information that each row has only jointly with others, over (group, row).
    sweeps
        The number of sweeps of warm-up so far.
    """

    inputs: RunningMoments
    rows: RunningMoments
    shapes: Array
    coupling: Array
    sweeps: int = 0


class _ProbedGradients(NamedTuple):
    """The gradient near the anchors: over (node, entry of ``x``), and over (group, node, row)."""

    of_inputs: Array
    of_rows: Array


class _QuadraticPrior(NamedTuple):
    """The approximate log prior of the coefficients at some `indices` of the density's ``x``.

    It is ``gradient * (x - anchor) - information * (x - anchor)^2 / 2`` for each coefficient.
    """

    indices: Array
    anchor: Array
    gradient: Array
    information: Array

    def change(self, old_x: Array, new_x: Array) -> Any:
        """The change in that log prior, which is the step times the gradient at its midpoint."""
        old, new = old_x[self.indices], new_x[self.indices]
        midpoint = (new + old) / 2 - self.anchor
        return (new - old) @ (self.gradient - self.information * midpoint)


class TermMove(AttachedSampler):
    """Update the variables of a sampler under a model's density, one group at a time."""

    estimates: _WarmUpEstimates
    damping: Damping

    def reset_tuning(self) -> None:
        """Begin a new chain's warm-up, from the points that `load` has built."""
        predictors = self._predictors()
        group_count, row_count = predictors.shape
        self.tunings = [self.sampler.new_tuning(predictor) for predictor in predictors]
        self.damping = Damping(group_count)
        row_sd = _FIRST_SD_SHARE * self.spread
        input_sd = np.full(len(self.density.x), row_sd)
        for name, indices in self.interface.approximated.items():
            input_sd[indices] = _FIRST_SD_SHARE * self.sampler.prior_sd(name)
        self.estimates = _WarmUpEstimates(
            inputs=RunningMoments(self.density.x.copy(), input_sd),
            rows=RunningMoments(predictors + self._offsets(), np.full(predictors.shape, row_sd)),
            shapes=np.ones((group_count, 2, row_count)),
            coupling=np.zeros(predictors.shape),
        )

    def step(self, phase: Phase, rng: np.random.Generator) -> float:
        """Make one or more proposals for each group, and return the share that were accepted."""
        estimates = self.estimates
        offsets = self._offsets()
        anchors = estimates.rows.mean - offsets
        steps = PROBE_SDS * estimates.rows.sd
        gradients = self._gradients(NODES, anchors)
        is_due = estimates.sweeps < _FIRST_SWEEPS or estimates.sweeps % _MEASURING_INTERVAL == 0
        if phase.rate and is_due:
            self._measure_shapes(anchors)
            self._measure_coupling(anchors, gradients.of_rows, rng)

        accepted = []
        passes = min(self.sampler.passes, phase.most_passes)
        for group in range(self.state.group_count):
            surrogate = self._surrogate(
                group, anchors[group], gradients.of_rows[group], steps[group]
            )
            # Where rejections are frequent, each pass of the sampler is a proposal of its own.
            proposals = passes if self.damping.is_heavy(group) and not phase.greedy else 1
            each_phase = phase._replace(most_passes=passes // proposals)
            for _ in range(proposals):
                accepted.append(
                    self._propose(group, surrogate, gradients.of_inputs, each_phase, rng)
                )

        if phase.rate:
            estimates.inputs.add(self.density.x, phase)
            estimates.rows.add(self._predictors() + offsets, phase)
            estimates.sweeps += 1
        return sum(accepted) / len(accepted)

    def normal_rows(self) -> tuple[list[NormalRows], float]:
        """A normal surrogate for each group's rows, and the current log of its common sd."""
        anchors = self.estimates.rows.mean - self._offsets()
        steps = PROBE_SDS * self.estimates.rows.sd
        gradients = self._gradients(NODES, anchors).of_rows
        surrogates = [
            NormalRows.from_gradients(anchors[group], gradients[group], steps[group], log_sd=0.0)
            for group in range(self.state.group_count)
        ]
        return surrogates, 0.0

    def likeliest_levels(self) -> tuple[Array, Array]:
        """For each group, the mean of its terms that the likelihood favours, and its precision.

        The estimate is one Newton step for a constant that is added to all the anchors.
        """
        anchors = self.estimates.rows.mean - self._offsets()
        steps = PROBE_SDS * self.estimates.rows.sd
        below, above = self._gradients(NODES, anchors).of_rows.swapaxes(0, 1)
        information = np.sum((below - above) / (2 * steps), axis=1)
        newton_step = np.sum(below + above, axis=1) / 2 / information
        return anchors.mean(axis=1) + newton_step, information

    def _gradients(self, nodes: Array, anchors: Array, signs: Any = 1.0) -> _ProbedGradients:
        """Evaluate the gradient with every row at ``anchor + node * sign * posterior sd``.

        Approximated coefficients are displaced likewise from their means. The move's other inputs
        are at their means, and the rest of the model is at its current state.
        """
        estimates, interface = self.estimates, self.interface
        centre = self.density.x.copy()
        totals = [total.indices for total in interface.totals]
        for indices in (*totals, *interface.approximated.values(), interface.other_indices):
            centre[indices] = estimates.inputs.mean[indices]

        steps = np.zeros(self.density.gradient_size)
        if totals:
            # An anchor is for the sum of all the totals, so the first gets what the others leave.
            centre[totals[0]] = anchors - sum(centre[indices] for indices in totals[1:])
            steps[totals[0]] = signs * estimates.rows.sd
        for indices in interface.approximated.values():
            steps[indices] = estimates.inputs.sd[indices]

        of_inputs = self._probe(centre, steps, nodes)
        of_rows = of_inputs[:, totals[0]] if totals else np.zeros((len(nodes), *anchors.shape))
        return _ProbedGradients(of_inputs, np.ascontiguousarray(of_rows.swapaxes(0, 1)))

    def _probe(self, centre: Array, steps: Array, nodes: Array) -> Array:
        """The gradient at ``centre + node * steps``, over (node, entry)."""
        return self.density.probe(centre, steps, nodes)

    def _measure_shapes(self, anchors: Array) -> None:
        """Fit the skew and the rate of each row's surrogate to its higher derivatives."""
        gradients = self._gradients(NEAR_NODES, anchors).of_rows.swapaxes(0, 1)
        self.estimates.shapes = np.stack(logistic_shape(gradients, self.estimates.rows.sd), axis=1)

    def _measure_coupling(self, anchors: Array, gradients: Array, rng: np.random.Generator) -> None:
        """Update the estimate of how much each row's gradient depends on the other rows.

        The `gradients` were taken with all rows displaced in the same direction. If the rows are
        independent, displacing them in random directions gives the same differences but for sign.
        """
        estimates, sd = self.estimates, self.estimates.rows.sd
        signs = rng.choice([-1.0, 1.0], sd.shape)
        random_gradients = self._gradients(NODES, anchors, signs).of_rows
        random_differences = random_gradients[:, 1] - random_gradients[:, 0]
        differences = gradients[:, 1] - gradients[:, 0]
        coupling = np.abs(signs * random_differences - differences) / (2 * PROBE_SDS * sd)
        estimates.coupling += _COUPLING_WEIGHT * (coupling - estimates.coupling)

    def _propose(
        self, group: int, surrogate: Any, gradients: Array, phase: Phase, rng: np.random.Generator
    ) -> bool:
        """Make one sweep of a group, undo it unless it is accepted, and return whether it was.

        `surrogate` is that of the group's rows, and `gradients` is over (node, entry of ``x``).
        """
        sampler, density, interface = self.sampler, self.density, self.interface
        tuning = self.tunings[group]
        point = self.prepare(group)
        priors = self._approximate_priors(group, gradients, rng)
        if priors:  # a point holds coefficients as deviations from their prior means
            point = self.points[group] = self._build_point(group)
        sampler.enter_phase(phase, point, tuning)
        response, precision, copies = self._working_response(surrogate, group, rng)
        rows = self.with_weights(interface.filter_rows(sampler, point, rng), precision)

        old_arrays = copy_arrays(point)
        old_state = self.state.states[group]
        old_x = density.x.copy()
        sampler.move(point, response, rows, tuning, phase, rng)
        self.store(group)

        # Each of these arrays has two parts, for the `ROWS` and for the `VARIABLES`.
        changes = density.factor_changes()
        true_change = np.array(
            [changes[interface.row_factors].sum(), changes[interface.variable_factors].sum()]
        )
        surrogate_change = np.array([self._surrogate_change(surrogate, old_arrays, point), 0.0])
        for prior in priors:
            surrogate_change[VARIABLES] += prior.change(old_x, density.x)
        # Under absurd scales the filter's arithmetic fails, and proposes what no likelihood allows.
        is_sound = true_change > -LARGEST_LOG_LIKELIHOOD_DROP * len(response)
        log_ratio = np.where(is_sound, true_change - surrogate_change, -np.inf)
        if copies is not None:
            error = self._gradient_error(surrogate, group)
            log_ratio[ROWS] += copies.log_ratio(point.total, error) - copies.current_log_ratio

        log_uniform = -rng.standard_exponential()
        required_rise = max(_TRUSTED_SHARE * surrogate_change.sum(), 0)
        is_trusted = phase.greedy and required_rise < true_change.sum() < np.inf
        is_accepted = is_trusted or log_uniform < log_ratio.sum() < np.inf
        if is_accepted:
            density.accept()
        else:
            restore(point, old_arrays)
            self.state.states[group] = old_state
            density.x[:] = old_x
        if phase.rate:
            self.damping.adapt(group, (log_ratio > log_uniform) | is_trusted, phase)
        return bool(is_accepted)

    def _approximate_priors(
        self, group: int, gradients: Array, rng: np.random.Generator
    ) -> list[_QuadraticPrior]:
        """Give the sampler a normal prior for each approximated coefficient of a group.

        That prior is a quadratic approximation, times the likelihood of a noisy copy of the
        coefficient, which limits the step. Returns the approximations, without the copies.
        """
        moments = self.estimates.inputs
        relative_precision = self.damping.draw_copy_precision(VARIABLES, group, rng)
        relative_precision += _LEAST_COPY_PRECISION
        priors = []
        for name, all_indices in self.interface.approximated.items():
            indices = all_indices[group]
            anchor, sd = moments.mean[indices], moments.sd[indices]
            below, above = gradients[:, indices]
            gradient = (below + above) / 2
            information = np.maximum((below - above) / (2 * PROBE_SDS * sd), 0)
            priors.append(_QuadraticPrior(indices, anchor, gradient, information))

            copy_precision = relative_precision / sd**2
            noise = rng.standard_normal(len(indices)) / np.sqrt(copy_precision)
            copy = self.density.x[indices] + noise
            precision = information + copy_precision
            mean = anchor + (gradient + copy_precision * (copy - anchor)) / precision
            shape = self.state.shape_of(name)
            normal = Normal(mean.reshape(shape), precision.reshape(shape) ** -0.5)
            change_prior(self.sampler, name, normal)
        return priors

    def _surrogate(self, group: int, anchor: Array, gradients: Array, steps: Array) -> Any:
        """The `LogisticRows` of a group that have these gradients at ``anchor ± steps``."""
        shapes = self.estimates.shapes[group]
        skew_limit = self.damping.skew_limit(group)
        return LogisticRows(
            *LogisticSurrogate.from_slopes(anchor, gradients, steps, shapes, skew_limit)
        )

    def _working_response(
        self, surrogate: Any, group: int, rng: np.random.Generator
    ) -> tuple[Array, Array, NoisyCopies | None]:
        """Draw the normal response for a sweep, its precision, and any copies that it includes."""
        predictor = self.points[group].total
        response, precision = surrogate.likelihood.draw(predictor, rng)
        relative_precision = self.damping.draw_copy_precision(ROWS, group, rng)
        if relative_precision == 0:
            return response, precision, None
        self.density.evaluate()  # for the gradient at the current state
        error = self._gradient_error(surrogate, group)
        information = surrogate.information + self.estimates.coupling[group]
        copies = NoisyCopies.draw(predictor, error, relative_precision * information, rng)
        response, precision = copies.combined_with(response, precision)
        return response, precision, copies

    def _gradient_error(self, surrogate: LogisticRows, group: int) -> Array:
        """The gradient in a group's rows at the density's last evaluation, less the surrogate's."""
        predictor = self.points[group].total
        if not self.interface.totals:
            return np.zeros(len(predictor))
        gradient = self.density.gradient[self.interface.row_indices[group]]
        error = gradient - surrogate.likelihood.slopes(predictor)
        return np.where(np.isfinite(error), error, 0.0)

    def _surrogate_change(self, surrogate: Any, old_arrays: list[Array], point: Point) -> float:
        """The change in the surrogate's log likelihood, from a point's `old_arrays` to its new."""
        old_predictor = old_arrays[-1]
        before, after = surrogate.likelihood.log_likelihood(np.array([old_predictor, point.total]))
        return float(after - before)
