"""The Bayesian local spectrum: its PyMC model, and the kernel that samples it."""

from typing import Any

import numpy as np

from bayeswave.core.typing import Array
from bayeswave.inference.kernel import State
from bayeswave.local_spectrum.likelihood import Blocks, hamiltonian, log_likelihood, pull

PRIORS = {
    "scale": None,
    "log_sd": 1.0,
    "coherence_sd": 1.0,
    "roughness": 0.15,
    # Untied, one level can stand in for its neighbours, or take a volatility that all share.
    "level_correlation": 0.7,
}
ROUGHNESS_SD = 1.0


class SpectrumKernel:
    """Hamiltonian moves on the cosine terms; then each roughness, with the terms held or scaled."""

    def __init__(
        self, data: Blocks, priors: dict[str, float], information: Array, step: float
    ) -> None:
        self.data, self.priors, self.information, self.step_size = data, priors, information, step
        levels, blocks, channels = data.means.shape[:3]
        rows, columns = np.tril_indices(channels)
        self.kind = (rows != columns).astype(int)
        self.constant_sd = np.where(self.kind, priors["coherence_sd"], priors["log_sd"])
        apart = np.abs(np.arange(levels)[:, None] - np.arange(levels))
        self.ties = np.linalg.inv(priors["level_correlation"] ** apart)
        self.order = np.arange(len(data.cosines))
        self.coords: dict[str, Any] = {
            "level": np.arange(1, levels + 1),
            "block": np.arange(blocks),
            "entry": [f"{p},{q}" for p, q in zip(rows, columns, strict=True)],
            "term": self.order,
            "kind": ["variance", "coherence"][:channels],
            "row": np.arange(channels),
            "column": np.arange(channels),
        }
        self.dims = {"roughness": ("kind",), "terms": ("level", "entry", "term")}

    def model(self) -> Any:
        from bayeswave.inference.stack import new_model, pm, pt

        data, channels = self.data, self.data.means.shape[2]
        rows, columns = np.tril_indices(channels)
        below = np.zeros((len(rows), channels**2))
        below[np.arange(len(rows)), rows * channels + columns] = self.kind

        def logp(means: Any, expected: Any) -> Any:
            misfit = pt.diagonal(pt.linalg.solve(expected, means, b_ndim=2), 0, -2, -1).sum(axis=-1)
            half = pt.log(pt.diagonal(pt.linalg.cholesky(expected), 0, -2, -1)).sum(axis=-1)
            return -data.freedom * (half + misfit / 2)

        def random(expected: Array, rng: Any = None, size: Any = None) -> Array:
            out = np.empty(expected.shape)
            for at in np.ndindex(data.freedom.shape):
                scores = rng.standard_normal((channels, max(1, round(float(data.freedom[at])))))
                details = np.linalg.cholesky(expected[at]) @ scores
                out[at] = details @ details.T / scores.shape[1]
            return out

        def terms_logp(terms: Any, sd: Any) -> Any:
            scores = terms / sd
            misfit = pt.sum(scores * pt.tensordot(self.ties, scores, 1))
            constant = np.log(2 * np.pi) - np.linalg.slogdet(self.ties)[1] / len(self.ties)
            return -misfit / 2 - pt.sum(pt.log(sd) + constant / 2)

        def terms_random(sd: Array, rng: Any = None, size: Any = None) -> Array:
            root = np.linalg.cholesky(np.linalg.inv(self.ties))
            return sd * np.tensordot(root, rng.standard_normal(sd.shape), 1)

        with new_model(self.coords) as model:
            roughness = pm.LogNormal(
                "roughness", np.log(self.priors["roughness"]), ROUGHNESS_SD, dims="kind"
            )
            terms = pm.CustomDist(
                "terms", self.prior_sd(roughness), logp=terms_logp, random=terms_random,
                support_point=lambda terms, size, sd: pt.zeros_like(sd),
                signature="(l,e,t)->(l,e,t)", dims=self.dims["terms"],
            )  # fmt: skip
            entries = (terms @ data.cosines + data.centre[..., None]).transpose(0, 2, 1)
            root = (entries @ below).reshape(data.means.shape) + np.eye(channels)
            root *= (
                pt.exp(entries[..., np.flatnonzero(self.kind == 0)]) / pt.sqrt((root**2).sum(-1))
            )[..., None]
            expected = pt.tensordot(data.mixing, root @ root.swapaxes(-1, -2), 1)
            pm.CustomDist(
                "periodogram", expected, logp=logp, random=random, signature="(p,p)->(p,p)",
                observed=data.means, dims=("level", "block", "row", "column"),
            )  # fmt: skip
        return model

    def prior_sd(self, roughness: Any) -> Any:
        """Terms that fall as 1 / order make each entry a Brownian motion in time."""
        varying = roughness[self.kind, None] * ((self.order > 0) / np.maximum(self.order, 1))
        sd = varying + self.constant_sd[:, None] * (self.order == 0)
        return sd * np.ones((len(self.data.means), 1, 1))

    def start(self, rng: np.random.Generator) -> State:
        roughness = np.full(len(self.coords["kind"]), float(self.priors["roughness"]))
        sd = self.prior_sd(roughness)
        state = {
            "roughness": roughness,
            "terms": np.minimum(sd, 0.1) * rng.standard_normal(sd.shape),
        }
        for size in np.repeat([0.01, 0.03, 0.1, 0.3], 5):  # short steps come down from the start
            self.step(state, rng, size)
        return state

    def step(self, state: State, rng: np.random.Generator, size: float = 1.0) -> bool:
        roughness, centre = state["roughness"], np.log(self.priors["roughness"])
        step = size * self.step_size * np.exp(rng.uniform(-1.2, 0.3))
        precision = np.ascontiguousarray(self.prior_sd(roughness) ** -2)
        terms, value, accepted = hamiltonian(
            self.data,
            np.ascontiguousarray(state["terms"]),
            precision,
            self.ties,
            self.information,
            step,
            rng,
        )
        members = self.kind[:, None] == np.arange(len(roughness))
        squares = np.sum(terms * pull(terms, self.order**2.0, self.ties), axis=(0, 2)) @ members
        counts = members.sum(0) * self.order[-1] * len(terms)

        def log_prior(logs: Any) -> Any:
            return -0.5 * ((logs - centre) / ROUGHNESS_SD) ** 2

        logs = np.log(roughness)
        for _ in range(2):
            pair = np.array([logs, logs + 1.7 / np.sqrt(counts) * rng.standard_normal(logs.shape)])
            density = log_prior(pair) - counts * pair - squares / 2 * np.exp(-2 * pair)
            logs = np.where(np.log(rng.random(logs.shape)) < density[1] - density[0], pair[1], logs)
        for kind in [*range(len(logs))] * 3:
            change, scaled = rng.choice([0.05, 0.2, 0.6]) * rng.standard_normal(), terms.copy()
            scaled[:, members[:, kind], 1:] *= np.exp(change)
            proposed, now = log_likelihood(self.data, scaled)[0], logs[kind]
            if np.log(rng.random()) < proposed - value + log_prior(now + change) - log_prior(now):
                terms, value, logs[kind] = scaled, proposed, now + change
        state["terms"], state["roughness"] = terms, np.exp(logs)
        return accepted


def pilot(data: Blocks, priors: dict[str, float]) -> tuple[Array, float]:
    """The information matrix of a cosine's terms, from the scatter of scores, and a step size."""
    rng, entries = np.random.default_rng(0), data.centre.shape[1]
    information = np.diag(np.repeat(data.freedom.sum(axis=1), entries))
    kernel = SpectrumKernel(data, priors, information, 0.15)
    state = kernel.start(rng)
    for _ in range(6):
        scores = []
        for _ in range(25):
            kernel.step_size *= 1.04 if kernel.step(state, rng) else 0.86
            kernel.step_size = min(kernel.step_size, 0.4)
            scores.append(log_likelihood(data, state["terms"])[1].reshape(len(information), -1))
        pooled = np.hstack(scores[5:])
        scatter = pooled @ pooled.T / pooled.shape[1]
        trust = 1 / (1 + len(pooled) / pooled.shape[1])
        kernel.information = trust * scatter + (1 - trust) * np.diag(np.diag(scatter))
    for _ in range(40):  # the step must suit the final matrix
        kernel.step_size = min(kernel.step_size * (1.03 if kernel.step(state, rng) else 0.89), 0.4)
    return kernel.information, kernel.step_size
