"""A weighted average of posteriors: over wavelets, shifts or models."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize

from bayeswave.core.floats import require_finite
from bayeswave.core.limits import current_limit, memory_limit
from bayeswave.core.progress import progress_bar
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.inference.diagnostics import (
    MAX_MEMBER_R_HAT,
    MAX_R_HAT,
    MIN_ESS,
    Checks,
    fault_in,
    longer,
    measure,
    tabulate,
)
from bayeswave.inference.fit import BayesianFit, trace_groups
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
    """Each member's settings, weight, checks and sweeps a draw; and the heaviest one's draws."""

    settings: list[dict[str, Any]]
    weights: Array
    checks: list[Checks]
    thins: list[int]
    posterior: xr.Dataset


class _Run(NamedTuple):
    digest: Any
    checks: Checks
    how: Sampling
    posterior: xr.Dataset | None


def sample_mixture(
    settings: Sequence[dict[str, Any]],
    build: Callable[..., Any],
    digest: Callable[[Any, xr.Dataset], T],
    weigh: Callable[[list[T]], Array],
    sampling: Sampling,
    label: str,
    screen: tuple[int, int] | None = None,
) -> tuple[Mixture, list[T]]:
    """Sample ``build(**one)`` for each of `settings`, and keep a digest of each member's draws.

    Weights come from one chain with the (draws, tune) of `screen`, if that saves much. Members that
    get none are dropped. The heaviest is sampled by the engine asked for, and the others directly,
    since ``pm.sample`` takes longer to start than they take to run. While the mixture fails its
    checks and longer runs could still mend it, the failing member most to blame runs again.
    """
    direct, first = replace(sampling, engine="direct"), sampling
    if screen and len(settings) > 1 and sampling.total >= 3 * screen[0]:
        first = replace(sampling, chains=1, draws=screen[0], tune=screen[1])

    def run(index: int, how: Sampling, keep: bool) -> _Run:
        kernel = build(**settings[index])
        posterior = sample(kernel, how, label, _purpose(settings[index]))
        checks = measure(kernel.identified(posterior))
        small = posterior.nbytes < 1e6
        return _Run(digest(kernel, posterior), checks, how, posterior if keep or small else None)

    def run_all(indices: Sequence[int], how: Sampling) -> dict[int, _Run]:
        quiet = replace(how, engine="direct", cores=1, progress=False)
        found = _in_threads(lambda i: run(i, quiet, False), indices, sampling, label)
        return dict(zip(indices, found, strict=True))

    runs: dict[int, _Run] = {}
    weights = np.ones(1)
    if len(settings) > 1:
        runs = run_all(range(len(settings)), first)
        weights = weigh([found.digest for found in runs.values()])
        require_finite(weights, "The weights of the average")
    heaviest, kept = int(np.argmax(weights)), np.flatnonzero(weights > 0).tolist()
    if first is not sampling:
        runs = run_all([i for i in kept if i != heaviest], sampling)
    if heaviest not in runs or runs[heaviest].posterior is None or sampling.engine != "direct":
        runs[heaviest] = run(heaviest, sampling, True)

    def rerun(index: int) -> Sampling | None:
        table = tabulate(runs[index].checks)
        how = replace(sampling if index == heaviest else direct, thin=runs[index].how.thin)
        return longer(how, table) if fault_in(table) else None

    while fault_in(pooled([runs[i].checks for i in kept], weights[kept])):
        plans = {i: again for i in kept if (again := rerun(i))}
        at_best = [{} if i in plans else runs[i].checks for i in kept]
        if fault_in(pooled(at_best, weights[kept])):
            break
        worst = max(plans, key=lambda i: _blame(runs[i].checks, float(weights[i])))
        runs[worst] = run(worst, plans[worst], worst == heaviest)

    posterior, members = runs[heaviest].posterior, [runs[i] for i in kept]
    assert posterior is not None
    checks, thins = [m.checks for m in members], [m.how.thin for m in members]
    mixture = Mixture([settings[i] for i in kept], weights[kept], checks, thins, posterior)
    return mixture, [m.digest for m in members]


def pooled(checks: Sequence[Checks], weights: Array) -> pd.DataFrame:
    """The diagnostics of a mixture, in which the members' errors average out."""
    rows = {}
    for name in dict.fromkeys(name for own in checks for name in own):
        r_hat, ess = np.array([own.get(name, (1, np.inf)) for own in checks]).T
        together = 1 / np.sum(weights**2 / np.maximum(ess, 1e-9))
        rows[name] = [np.sqrt(weights @ r_hat**2), together, r_hat.max()]
    return tabulate(rows, ("r_hat", "ess", "member_r_hat"))


def _blame(checks: Checks, weight: float) -> float:
    """The largest share of any limit on the mixture that this member uses up."""
    r_hat, ess = np.array([(1, np.inf), *checks.values()]).T
    shares = (
        weight * (r_hat.max() ** 2 - 1) / (MAX_R_HAT**2 - 1),
        weight**2 * MIN_ESS / max(ess.min(), 1e-9),
        float(r_hat.max() > MAX_MEMBER_R_HAT),
    )
    return max(shares)


def _in_threads(
    work: Callable[[int], T], indices: Sequence[int], sampling: Sampling, label: str
) -> list[T]:
    limit = current_limit()
    with progress_bar(len(indices), label, sampling.progress) as bar:

        def counted(index: int) -> T:
            with memory_limit(limit):  # a new thread starts with the default
                found = work(index)
            bar.update(1)
            return found

        pool = ThreadPoolExecutor(sampling.cores)
        try:
            return list((map if sampling.cores == 1 else pool.map)(counted, indices))
        finally:
            pool.shutdown(cancel_futures=True)


def stack(residuals: Array, penalties: Array) -> Array:
    """Weights w on the simplex that minimise ``|w @ residuals|^2 + w @ penalties``."""
    count, products = len(residuals), residuals @ residuals.T
    require_finite(np.diag(products) + penalties, "The errors that weigh the average")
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
    total = sampling.total
    members = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(total) + 0.5) / total)
    return sampling.rng("members").permutation(members).reshape(sampling.shape)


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
        how = replace(fit.sampling, engine="direct", thin=fit.mixture.thins[self._index])
        posterior = sample(kernel, how, "Sampling", _purpose(self.settings))
        return as_idata(trace_groups(posterior) | kernel.data_groups(posterior))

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
        return pooled(self.mixture.checks, self.mixture.weights)

    @property
    def _thin(self) -> int:
        return max(self.mixture.thins)

    def _weights_by(self, setting: str) -> str:
        """The total weight of each value of a setting, for a summary."""
        totals: dict[str, float] = {}
        for member in self.members:
            value = str(member.settings[setting])
            totals[value] = totals.get(value, 0) + member.weight
        return ", ".join(f"{value} {weight:.2f}" for value, weight in totals.items())


def _purpose(settings: dict[str, Any]) -> str:
    return "member " + " ".join(map(str, settings.values()))
