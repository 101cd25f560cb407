"""The Gibbs sampler of the classifier's model, which model.py defines."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg

from bayeswave.classification.features import FREEDOM_PRIOR, LabelledRows
from bayeswave.core.typing import Array, State
from bayeswave.inference.kernel import Kernel
from bayeswave.samplers import student
from bayeswave.samplers.metropolis import move_positive

# Convergence is diagnosed on the fitted means of up to this many rows of each class.
_MONITORED_ROWS = 3
# It is diagnosed on only the first few channels, which bounds its cost.
_MONITORED_CHANNELS = 4


class ClassKernel(Kernel):
    """Gibbs sampling of each class's Student-t regression, and of the chain between classes.

    The Student-t is a scale mixture of normals. Given each row's weight, the slopes are normal and
    the noise's precision is Wishart. That precision is R R', and a state holds the lower triangular
    R as its squared diagonal, `root_squares`, and the entries below, `root_below`.
    """

    numbered_dims = ("feature", "channel")

    def __init__(self, data: LabelledRows, priors: dict[str, float]) -> None:
        self.data = data
        self.priors = priors
        self.coords = data.coords
        self.channels = data.rows.shape[1]
        self.counts = data.counts
        self.slope_sd = data.slope_sd(priors)
        self.below_diagonal = np.tril_indices(self.channels, -1)
        #: The features and the rows of each class.
        self.by_class = [
            (data.features[data.codes == c], data.rows[data.codes == c])
            for c in range(len(data.runs))
        ]
        self.dims: dict[str, tuple[str, ...]] = {
            "slopes": ("category", "feature", "channel"),
            "root_squares": ("category", "channel"),
            **({"root_below": ("category", "pair")} if self.channels > 1 else {}),
            "freedom": ("category",),
            "leaving": ("category",),
            **({} if data.changes is None else {"following": ("category", "other")}),
        }

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.classification.model import classifier_model

        return classifier_model(self.data, self.priors, distributions)

    def monitored_quantities(self, posterior: xr.Dataset) -> dict[str, Array]:
        slopes = posterior["slopes"].to_numpy()
        means = [
            features[:: 1 + len(features) // _MONITORED_ROWS] @ slopes[:, :, c]
            for c, (features, _) in enumerate(self.by_class)
        ]
        return {
            "predictions": np.concatenate(means, axis=2)[..., :_MONITORED_CHANNELS],
            "noise": posterior["root_squares"].to_numpy()[..., :_MONITORED_CHANNELS],
            "freedom": posterior["freedom"].to_numpy(),
        }

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        return self.data.labels

    def start(self, rng: np.random.Generator) -> State:
        classes, channels = len(self.by_class), self.channels
        return {
            "slopes": np.zeros((classes, len(self.slope_sd), channels)),
            "root_squares": rng.uniform(0.5, 2, (classes, channels)),
            "root_below": np.zeros((classes, channels * (channels - 1) // 2)),
            "freedom": rng.uniform(4, 30, classes),
            "leaving": self.data.runs / (self.counts + self.data.runs),
            "following": np.ones((classes, classes - 1)),
        }

    def step(self, state: State, rng: np.random.Generator) -> None:
        roots = self.roots(state)
        for c, (features, rows) in enumerate(self.by_class):
            distances = np.sum(((rows - features @ state["slopes"][c]) @ roots[c]) ** 2, axis=1)
            freedom = _update_freedom(state["freedom"][c], distances, self.channels, rng)
            weights = student.draw_weights(distances, freedom, rng, self.channels)
            slopes = self._draw_slopes(features, rows, weights, roots[c], rng)
            roots[c] = self._draw_root(rows - features @ slopes, weights, rng)
            state["freedom"][c] = freedom
            state["slopes"][c] = slopes
        state["root_squares"] = np.diagonal(roots, axis1=1, axis2=2) ** 2
        state["root_below"] = roots[:, *self.below_diagonal]
        self._draw_transitions(state, rng)

    def roots(self, state: Any) -> Array:
        """The precision's root R over (..., class, channel, channel), from a state or draws."""
        root = np.sqrt(np.asarray(state["root_squares"]))[..., None] * np.eye(self.channels)
        if "root_below" in self.dims:
            root[..., *self.below_diagonal] = np.asarray(state["root_below"])
        return root

    def log_densities(self, state: Any) -> Array:
        """Every row's log density under every class, over (row, class), at one state."""
        errors = self.data.rows - self.data.features @ np.asarray(state["slopes"])
        roots = self.roots(state)
        freedom = np.asarray(state["freedom"])[:, None]
        distances = np.sum((errors @ roots) ** 2, axis=2)
        log_det_root = np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        return (log_det_root + student.log_densities(distances, freedom, self.channels)).T

    def cell_log_densities(self, state: Any) -> Array:
        """Over (row, channel): each value's log density, given its class and earlier channels."""
        out = np.empty(self.data.rows.shape)
        roots = self.roots(state)
        dimensions = np.arange(1, self.channels + 1)
        for c, (features, rows) in enumerate(self.by_class):
            scale_root = np.linalg.cholesky(np.linalg.inv(roots[c] @ roots[c].T))
            whitened = np.linalg.solve(scale_root, (rows - features @ state["slopes"][c]).T).T
            # The first k channels are jointly Student-t too, with the same degrees of freedom. So
            # each conditional density is the ratio of two successive joint ones.
            distances = np.cumsum(whitened**2, axis=1)
            joint = student.log_densities(distances, state["freedom"][c], dimensions)
            out[self.data.codes == c] = np.diff(joint, prepend=0) - np.log(np.diag(scale_root))
        return out

    def draw_rows(self, state: Any, rng: np.random.Generator) -> Array:
        """Draw a replicate of each row, given its class and its observed past."""
        out = np.empty(self.data.rows.shape)
        roots = self.roots(state)
        for c, (features, rows) in enumerate(self.by_class):
            freedom = state["freedom"][c]
            errors = rng.standard_normal(rows.shape) @ np.linalg.inv(roots[c])
            errors *= np.sqrt(freedom / rng.chisquare(freedom, (len(rows), 1)))
            out[self.data.codes == c] = features @ state["slopes"][c] + errors
        return out

    def _draw_slopes(
        self, features: Array, rows: Array, weights: Array, root: Array, rng: np.random.Generator
    ) -> Array:
        """Draw one class's slopes over (feature, channel) from their normal full conditional.

        In units of their prior sd, the slopes have the precision kron(F' W F, R R') + I, for the
        features F scaled by that sd and the weights W. The eigenvectors of the two factors make
        that diagonal, so the Kronecker product is never formed.
        """
        sd = self.slope_sd
        weighted = features * weights[:, None]
        design_values, design_vectors = np.linalg.eigh(weighted.T @ features * np.outer(sd, sd))
        noise_values, noise_vectors = np.linalg.eigh(root @ root.T)
        precision = np.outer(np.maximum(design_values, 0), noise_values) + 1
        cross_products = sd[:, None] * (weighted.T @ rows)
        precision_times_mean = design_vectors.T @ cross_products @ noise_vectors * noise_values
        perturbation = np.sqrt(precision) * rng.standard_normal(precision.shape)
        rotated_slopes = (precision_times_mean + perturbation) / precision
        return (sd[:, None] * design_vectors) @ rotated_slopes @ noise_vectors.T

    def _draw_root(self, errors: Array, weights: Array, rng: np.random.Generator) -> Array:
        """Draw the root R of one class's precision from its Wishart full conditional.

        By Bartlett's decomposition R = inv(U') B, where U U' is the scatter, and the lower
        triangular B has chi variates on its diagonal and standard normals below.
        """
        channels = self.channels
        prior_scatter = self.priors["noise_scale"] ** 2 * np.eye(channels)
        scatter = errors.T @ (errors * weights[:, None]) + prior_scatter
        normals = np.tril(rng.standard_normal((channels, channels)), -1)
        chi_squares = rng.chisquare(channels + 1 + len(errors) - np.arange(channels))
        bartlett = normals + np.diag(np.sqrt(chi_squares))
        # Factoring with the channels reversed makes U upper triangular, and so R lower triangular.
        upper = np.linalg.cholesky(scatter[::-1, ::-1])[::-1, ::-1]
        return linalg.solve_triangular(upper.T, bartlett, lower=True)

    def _draw_transitions(self, state: State, rng: np.random.Generator) -> None:
        """Draw `leaving` and `following` from their conjugate posteriors."""
        runs, changes = self.data.runs, self.data.changes
        state["leaving"] = rng.beta(1 + runs, 1 + np.maximum(self.counts - runs, 0))
        if changes is None:
            return
        # The shares of `following` are Dirichlet. The data say nothing of its total, which keeps
        # its Gamma prior.
        classes, others = changes.shape
        gammas = rng.gamma(1 + changes)
        total = rng.gamma(others, size=(classes, 1))
        state["following"] = total * gammas / gammas.sum(axis=1, keepdims=True)


def transition_of(variables: Mapping[Any, Any]) -> Array:
    """The transition matrices over (..., class, next class), from a state or from draws."""
    leaving = np.asarray(variables["leaving"])[..., None]
    classes = leaving.shape[-2]
    following = np.asarray(variables.get("following", np.ones(classes - 1)))
    off_diagonal = leaving * following / following.sum(axis=-1, keepdims=True)
    matrix = (1 - leaving) * np.eye(classes)
    matrix[..., ~np.eye(classes, dtype=bool)] = off_diagonal.reshape(*off_diagonal.shape[:-2], -1)
    return matrix


def _update_freedom(
    freedom: float, distances: Array, channels: int, rng: np.random.Generator
) -> float:
    """Metropolis update of the log degrees of freedom, with the rows' weights integrated out.

    `distances` are the rows' squared Mahalanobis distances.
    """
    shape, rate = FREEDOM_PRIOR

    def log_density(value: float) -> float:
        log_prior = shape * math.log(value) - rate * value  # with the Jacobian of the log
        return float(student.log_densities(distances, value, channels).sum()) + log_prior

    # One step is wide. The other narrows as the posterior does, with the root of the rows' number.
    step_sizes = 0.6, min(0.3, 3 / math.sqrt(len(distances)))
    return move_positive(log_density, freedom, step_sizes, rng)
