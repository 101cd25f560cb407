"""Each class as a multiscale Student-t autoregression: the PyMC model and its kernel."""

import math
from typing import Any

import numpy as np
from scipy import linalg, special

from bayeswave.core.typing import Array
from bayeswave.inference.kernel import State

PRIORS = {"slope_sd": 1.0, "intercept_sd": 10.0, "noise_scale": 0.03}
#: The Gamma prior on the degrees of freedom.
FREEDOM_PRIOR = 2.0, 0.1


class ClassKernel:
    """Gibbs sampling of every class, through the t's latent scales.

    The noise's precision is R R' with R lower triangular: Bartlett's form of a Wishart prior.
    """

    def __init__(
        self,
        features: Array,
        rows: Array,
        codes: Array,
        runs: Array,
        labels: list[Any],
        priors: dict[str, float],
    ) -> None:
        self.features = features
        self.rows = rows
        self.codes = codes
        self.runs = runs
        self.priors = priors
        self.parts = [(features[codes == c], rows[codes == c]) for c in range(len(labels))]
        self.counts, n = np.bincount(codes), rows.shape[1]
        self.sd = np.r_[np.full(features.shape[1] - 1, priors["slope_sd"]), priors["intercept_sd"]]
        self.below = np.tril_indices(n, -1)
        self.coords: dict[str, Any] = {
            "category": [str(label) for label in labels],
            "feature": np.arange(features.shape[1]),
            "channel": np.arange(n),
            "pair": np.arange(len(self.below[0])),
            "row": np.arange(len(rows)),
        }
        self.dims: dict[str, tuple[str, ...]] = {
            "slopes": ("category", "feature", "channel"),
            "root_squares": ("category", "channel"),
            **({"root_below": ("category", "pair")} if n > 1 else {}),
            "freedom": ("category",),
            "leaving": ("category",),
        }

    def model(self) -> Any:
        from bayeswave.inference.stack import new_model, pm, pt

        n, unit = self.rows.shape[1], 1 / self.priors["noise_scale"]
        with new_model(self.coords) as model:
            slopes = pm.Normal("slopes", 0, self.sd[:, None], dims=self.dims["slopes"])
            squares = pm.Gamma(
                "root_squares",
                (n + 1 - np.arange(n)) / 2,
                0.5 / unit**2,
                dims=("category", "channel"),
            )
            root = pt.sqrt(squares)[..., None] * np.eye(n)
            if n > 1:
                below = pm.Normal("root_below", 0, unit, dims=("category", "pair"))
                root = pt.set_subtensor(root[:, self.below[0], self.below[1]], below)
            freedom = pm.Gamma("freedom", *FREEDOM_PRIOR, dims="category")
            leaving = pm.Beta("leaving", 1, 1, dims="category")
            pm.Binomial(
                "runs",
                np.maximum(self.counts, self.runs),
                leaving,
                observed=self.runs,
                dims="category",
            )
            mean = (self.features[:, :, None] * slopes[self.codes]).sum(axis=1)

            def logp(rows: Any, mean: Any, root: Any, nu: Any) -> Any:
                distance = (((rows - mean)[:, :, None] * root).sum(axis=1) ** 2).sum(axis=1)
                constant = (
                    pt.gammaln((nu + n) / 2) - pt.gammaln(nu / 2) - n / 2 * pt.log(nu * np.pi)
                )
                return (
                    constant
                    + pt.log(pt.diagonal(root, 0, 1, 2)).sum(1)
                    - (nu + n) / 2 * pt.log1p(distance / nu)
                )

            def random(
                mean: Array, root: Array, nu: Array, rng: Any = None, size: Any = None
            ) -> Array:
                errors = np.linalg.solve(root.swapaxes(1, 2), rng.standard_normal((*mean.shape, 1)))
                return mean + errors[..., 0] * np.sqrt(nu / rng.chisquare(nu))[:, None]

            pm.CustomDist(
                "x", mean, root[self.codes], freedom[self.codes], logp=logp, random=random,
                signature="(p),(p,p),()->(p)", observed=self.rows, dims=("row", "channel"),
            )  # fmt: skip
        return model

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
        }

    def step(self, state: State, rng: np.random.Generator) -> None:
        n, roots = self.rows.shape[1], self.roots(state)
        for c, (features, rows) in enumerate(self.parts):
            distance = np.sum(((rows - features @ state["slopes"][c]) @ roots[c]) ** 2, axis=1)
            nu = state["freedom"][c] = _update_freedom(state["freedom"][c], distance, n, rng)
            weights = rng.gamma((nu + n) / 2, size=len(rows)) * 2 / (nu + distance)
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


def log_density(distance: Array, nu: Any, n: int) -> Array:
    """A unit Student-t's log density at these squared distances."""
    constant = special.gammaln((nu + n) / 2) - special.gammaln(nu / 2) - n / 2 * np.log(nu * np.pi)
    return constant - (nu + n) / 2 * np.log1p(distance / nu)


def _update_freedom(nu: float, distance: Array, n: int, rng: np.random.Generator) -> float:
    def target(value: float) -> float:
        prior = FREEDOM_PRIOR[0] * math.log(value) - FREEDOM_PRIOR[1] * value
        return float(log_density(distance, value, n).sum()) + prior

    current = target(nu)
    for width in (0.6, min(0.3, 3 / math.sqrt(len(distance)))):
        proposal = nu * math.exp(width * rng.standard_normal())
        if math.log(rng.random()) < (proposed := target(proposal)) - current:
            nu, current = proposal, proposed
    return nu
