"""The fast sampler of the classifier's model."""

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


class ClassKernel(Kernel):
    """Gibbs sampling of every class, through the t's latent scales.

    The noise's precision is R R' with R lower triangular: Bartlett's form of a Wishart prior.
    """

    numbered_dims = ("feature", "channel")

    def __init__(self, data: LabelledRows, priors: dict[str, float]) -> None:
        self.data, self.priors, self.coords = data, priors, data.coords
        self.rows, self.runs, self.counts = data.rows, data.runs, data.counts
        classes, n = range(len(data.runs)), data.rows.shape[1]
        self.parts = [(data.features[data.codes == c], data.rows[data.codes == c]) for c in classes]
        self.sd, self.below = data.slope_sd(priors), np.tril_indices(n, -1)
        self.dims: dict[str, tuple[str, ...]] = {
            "slopes": ("category", "feature", "channel"),
            "root_squares": ("category", "channel"),
            **({"root_below": ("category", "pair")} if n > 1 else {}),
            "freedom": ("category",),
            "leaving": ("category",),
            **({} if data.changes is None else {"following": ("category", "other")}),
        }

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.classification.model import classifier_model

        return classifier_model(self.data, self.priors, distributions)

    def identified(self, posterior: xr.Dataset) -> dict[str, Array]:
        slopes = posterior["slopes"].to_numpy()
        means = [
            features[:: 1 + len(features) // 3] @ slopes[:, :, c]
            for c, (features, _) in enumerate(self.parts)
        ]
        return {
            "predictions": np.concatenate(means, axis=2)[..., :4],
            "noise": posterior["root_squares"].to_numpy()[..., :4],
            "freedom": posterior["freedom"].to_numpy(),
        }

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        return self.data.labels

    def log_densities(self, state: Any) -> Array:
        """Every row's log density under every class, over (row, class), at one state."""
        errors = self.rows - self.data.features @ np.asarray(state["slopes"])
        roots, nu = self.roots(state), np.asarray(state["freedom"])[:, None]
        half = np.log(np.diagonal(roots, 0, 1, 2)).sum(axis=1, keepdims=True)
        return (
            half
            + student.log_densities(np.sum((errors @ roots) ** 2, axis=2), nu, self.rows.shape[1])
        ).T

    def cell_log_densities(self, state: Any) -> Array:
        """Over (row, channel): each value given its row's class and the channels before it."""
        out, roots = np.empty(self.rows.shape), self.roots(state)
        for c, (features, rows) in enumerate(self.parts):
            root = np.linalg.cholesky(np.linalg.inv(roots[c] @ roots[c].T))
            scores = np.linalg.solve(root, (rows - features @ state["slopes"][c]).T).T
            # The first k channels are Student-t too, with the same degrees of freedom.
            counts = np.arange(1, rows.shape[1] + 1)
            leading = student.log_densities(
                np.cumsum(scores**2, axis=1), state["freedom"][c], counts
            )
            out[self.data.codes == c] = np.diff(leading, prepend=0) - np.log(np.diag(root))
        return out

    def roots(self, state: Any) -> Array:
        """R over (..., label, channel, channel), from a state or a posterior."""
        root = np.sqrt(np.asarray(state["root_squares"]))[..., None] * np.eye(self.rows.shape[1])
        if "root_below" in self.dims:
            root[..., self.below[0], self.below[1]] = np.asarray(state["root_below"])
        return root

    def start(self, rng: np.random.Generator) -> State:
        classes, n = len(self.parts), self.rows.shape[1]
        return {
            "slopes": np.zeros((classes, len(self.sd), n)),
            "root_squares": rng.uniform(0.5, 2, (classes, n)),
            "root_below": np.zeros((classes, len(self.below[0]))),
            "freedom": rng.uniform(4, 30, classes),
            "leaving": self.runs / (self.counts + self.runs),
            "following": np.ones((classes, classes - 1)),
        }

    def step(self, state: State, rng: np.random.Generator) -> None:
        n, roots = self.rows.shape[1], self.roots(state)
        for c, (features, rows) in enumerate(self.parts):
            distance = np.sum(((rows - features @ state["slopes"][c]) @ roots[c]) ** 2, axis=1)
            nu = state["freedom"][c] = _update_freedom(state["freedom"][c], distance, n, rng)
            weights = student.draw_weights(distance, nu, rng, n)
            weighted, precision = features * weights[:, None], roots[c] @ roots[c].T
            # In the eigenvectors of both the design and the noise, the slopes are independent.
            sizes, left = np.linalg.eigh(weighted.T @ features * np.outer(self.sd, self.sd))
            noises, right = np.linalg.eigh(precision)
            total = np.outer(np.maximum(sizes, 0), noises) + 1
            pull = left.T @ (self.sd[:, None] * (weighted.T @ rows)) @ right * noises
            slopes = (
                self.sd[:, None]
                * left
                @ ((pull + np.sqrt(total) * rng.standard_normal(total.shape)) / total)
                @ right.T
            )
            errors = rows - features @ slopes
            scatter = errors.T @ (errors * weights[:, None]) + self.priors[
                "noise_scale"
            ] ** 2 * np.eye(n)
            bartlett = np.tril(rng.standard_normal((n, n)), -1) + np.diag(
                np.sqrt(rng.chisquare(n + 1 + len(rows) - np.arange(n)))
            )
            upper = np.linalg.cholesky(scatter[::-1, ::-1])[::-1, ::-1]
            roots[c] = linalg.solve_triangular(upper.T, bartlett, lower=True)
            state["slopes"][c] = slopes
        state["root_squares"] = np.diagonal(roots, 0, 1, 2) ** 2
        state["root_below"] = roots[:, self.below[0], self.below[1]]
        state["leaving"] = rng.beta(1 + self.runs, 1 + np.maximum(self.counts - self.runs, 0))
        if (changes := self.data.changes) is not None:
            shares, total = (
                rng.gamma(1 + changes),
                rng.gamma(changes.shape[1], size=(len(changes), 1)),
            )
            state["following"] = total * shares / shares.sum(axis=1, keepdims=True)

    def draw_rows(self, state: Any, rng: np.random.Generator) -> Array:
        """Each row drawn afresh, given its class and its actual past."""
        out, roots = np.empty(self.rows.shape), self.roots(state)
        for c, (features, rows) in enumerate(self.parts):
            nu, errors = (
                state["freedom"][c],
                rng.standard_normal(rows.shape) @ np.linalg.inv(roots[c]),
            )
            errors *= np.sqrt(nu / rng.chisquare(nu, (len(rows), 1)))
            out[self.data.codes == c] = features @ state["slopes"][c] + errors
        return out


def transition_of(variables: Mapping[Any, Any]) -> Array:
    """The chain's transition matrices over (..., class, class), from a state or from draws."""
    leaving = np.asarray(variables["leaving"])[..., None]
    classes = leaving.shape[-2]
    weights = (
        np.asarray(variables["following"]) if "following" in variables else np.ones(classes - 1)
    )
    moves = leaving * weights / weights.sum(axis=-1, keepdims=True)
    matrix = (1 - leaving) * np.eye(classes)
    matrix[..., ~np.eye(classes, dtype=bool)] = moves.reshape(*moves.shape[:-2], -1)
    return matrix


def _update_freedom(nu: float, distance: Array, n: int, rng: np.random.Generator) -> float:
    def target(value: float) -> float:
        prior = FREEDOM_PRIOR[0] * math.log(value) - FREEDOM_PRIOR[1] * value
        return float(student.log_densities(distance, value, n).sum()) + prior

    return move_positive(target, nu, (0.6, min(0.3, 3 / math.sqrt(len(distance)))), rng)
