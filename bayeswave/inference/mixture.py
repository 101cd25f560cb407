"""A weighted average of posteriors: over wavelets, shifts or models."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize

from bayeswave.core.progress import progress_bar
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.inference.diagnostics import diagnose
from bayeswave.inference.fit import BayesianFit
from bayeswave.inference.kernel import Kernel, sample

T = TypeVar("T")


class MemberKernel(Kernel, Protocol):
    """A kernel that can also describe its own draws."""

    def identified(self, posterior: xr.Dataset) -> dict[str, Array]:
        """Draws over (chain, draw, ...) of the quantities that convergence is judged on."""

    def data_groups(self, posterior: xr.Dataset) -> dict[str, xr.Dataset]:
        """The `observed_data` and, where it has a meaning, the `log_likelihood`."""


@storable
@dataclass(frozen=True, eq=False)
class Mixture:
    """Each member's settings, weight and (r_hat, ess) by quantity; and the heaviest one's draws."""

    settings: list[dict[str, Any]]
    weights: Array
    checks: list[dict[str, list[float]]]
    posterior: xr.Dataset


def sample_mixture(
    settings: Sequence[dict[str, Any]],
    build: Callable[..., Any],
    digest: Callable[[Any, xr.Dataset], T],
    weigh: Callable[[list[T]], Array],
    sampling: Sampling,
    label: str,
) -> tuple[Mixture, list[T]]:
    """Sample ``build(**one)`` for each of `settings`, and keep a digest of each member's draws.

    Members that get no weight are dropped. The heaviest is sampled by the engine asked for, and
    the others directly, since ``pm.sample`` takes longer to start than they take to run.
    """

    def run(index: int, how: Sampling) -> tuple[T, dict[str, list[float]], xr.Dataset]:
        kernel = build(**settings[index])
        posterior = sample(kernel, how, label, _purpose(settings[index]))
        table = diagnose(kernel.identified(posterior))
        checks = dict(zip(table.index, table.to_numpy().tolist(), strict=True))
        return digest(kernel, posterior), checks, posterior

    runs: list[Any] = [None]
    weights = np.ones(1)
    if len(settings) > 1:
        quiet = replace(sampling, engine="direct", cores=1, progress=False)
        with progress_bar(len(settings), label, sampling.progress) as bar:

            def brief(index: int) -> tuple[Any, ...]:
                found = run(index, quiet)
                bar.update(1)
                return found if found[2].nbytes < 1e6 and sampling.engine == "direct" else found[:2]

            pool = ThreadPoolExecutor(sampling.cores)
            try:
                runs = list((map if sampling.cores == 1 else pool.map)(brief, range(len(settings))))
            finally:
                pool.shutdown(cancel_futures=True)
        weights = weigh([found[0] for found in runs])
    heaviest, kept = int(np.argmax(weights)), np.flatnonzero(weights > 0).tolist()
    if len(runs[heaviest] or ()) < 3:
        runs[heaviest] = run(heaviest, sampling)
    checks = [runs[i][1] for i in kept]
    mixture = Mixture([settings[i] for i in kept], weights[kept], checks, runs[heaviest][2])
    return mixture, [runs[i][0] for i in kept]


def stack(residuals: Array, penalties: Array) -> Array:
    """Weights w on the simplex that minimise ``|w @ residuals|^2 + w @ penalties``."""
    count, products = len(residuals), residuals @ residuals.T
    size = np.min(np.diag(products) + penalties) or 1.0
    found = optimize.minimize(
        lambda w: (w @ products @ w + w @ penalties) / size,
        np.full(count, 1 / count),
        jac=lambda w: (2 * products @ w + penalties) / size,
        bounds=[(0, 1)] * count,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        options={"ftol": 1e-12},
    ).x
    if not (np.isfinite(found).all() and abs(found.sum() - 1) < 1e-3):
        found = np.eye(count)[np.argmin(np.diag(products) + penalties)]
    weights = np.where(found < 0.02, 0, found.round(4))
    return weights / weights.sum()


def allot(weights: Array, sampling: Sampling) -> Array:
    """The member that supplies each (chain, draw) of the mixture, in proportion to the weights."""
    total = sampling.chains * sampling.draws
    members = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(total) + 0.5) / total)
    return sampling.rng("members").permutation(members).reshape(sampling.chains, sampling.draws)


def thinned(draws: Array, count: int) -> Array:
    """`count` evenly spaced draws of (chain, draw, ...), pooled; repeated if there are fewer."""
    pooled = draws.reshape(-1, *draws.shape[2:])
    return pooled[np.linspace(0, len(pooled) - 1, count).round().astype(int)]


def gather(parts: Sequence[Array], members: Array) -> Array:
    """The mixture's draws over (chain, draw, ...), from each member's pooled draws."""
    out = np.empty(members.shape + parts[0].shape[1:], parts[0].dtype)
    for i, part in enumerate(parts):
        out[members == i] = thinned(part[None], int(np.sum(members == i)))
    return out


class Member:
    """One posterior of an average.

    Attributes
    ----------
    settings : dict
        What sets it apart, such as its wavelet and shift.
    weight : float
    """

    def __init__(self, fit: "MixtureFit", index: int) -> None:
        self._fit, self._index = fit, index
        self.settings = dict(fit.mixture.settings[index])
        self.weight = float(fit.mixture.weights[index])

    @cached_property
    def pymc_model(self) -> Any:
        """This member's ``pm.Model``."""
        return self._fit._build(**self.settings).model()

    @cached_property
    def idata(self) -> Any:
        """This member's draws. Only the heaviest's are stored; the others' are run again."""
        from bayeswave.inference.stack import as_idata

        fit, kernel = self._fit, self._fit._build(**self.settings)
        if self._index == np.argmax(fit.mixture.weights):
            return fit.idata
        posterior = sample(
            kernel, replace(fit.sampling, engine="direct"), "Sampling", _purpose(self.settings)
        )
        return as_idata({"posterior": posterior, **kernel.data_groups(posterior)})

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in self.settings.items())
        return f"Member({shown}, weight={self.weight:.3g})"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MixtureFit(BayesianFit):
    """A fit whose answers average several posteriors. `idata` is that of the heaviest."""

    mixture: Mixture

    @abstractmethod
    def _build(self, **settings: Any) -> MemberKernel:
        """The kernel of the member with these settings."""

    @cached_property
    def members(self) -> tuple[Member, ...]:
        """The posteriors that are averaged."""
        return tuple(Member(self, i) for i in range(len(self.mixture.weights)))

    @property
    def weights(self) -> Array:
        """Each member's weight. They add up to 1."""
        return self.mixture.weights.copy()

    @cached_property
    def _kernel(self) -> MemberKernel:
        return self._build(**self.mixture.settings[int(np.argmax(self.mixture.weights))])

    @property
    def _posterior(self) -> xr.Dataset:
        return self.mixture.posterior

    def _identified(self) -> dict[str, Array]:
        return self._kernel.identified(self._posterior)

    def _data_groups(self) -> dict[str, xr.Dataset]:
        return self._kernel.data_groups(self._posterior)

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        # The answers pool the members, so their errors average out, but none may be badly stuck.
        names, rows = dict.fromkeys(name for checks in self.mixture.checks for name in checks), {}
        for name in names:
            r_hat, ess = np.array([c.get(name, (1, np.inf)) for c in self.mixture.checks]).T
            pooled = 1 / np.sum(self.weights**2 / np.maximum(ess, 1e-9))
            rows[name] = np.sqrt(self.weights @ r_hat**2), pooled, r_hat.max()
        return pd.DataFrame.from_dict(rows, "index", columns=["r_hat", "ess", "member_r_hat"])

    def _weights_by(self, setting: str) -> str:
        """The total weight of each value of a setting, for a summary."""
        totals: dict[str, float] = {}
        for member in self.members:
            value = str(member.settings[setting])
            totals[value] = totals.get(value, 0) + member.weight
        return ", ".join(f"{value} {weight:.2f}" for value, weight in totals.items())


def _purpose(settings: dict[str, Any]) -> str:
    return "member " + " ".join(map(str, settings.values()))
