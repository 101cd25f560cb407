"""A weighted average of posteriors: over wavelets, shifts or models."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.core.floats import require_finite
from bayeswave.core.progress import progress_bar
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.threads import in_threads
from bayeswave.core.typing import Array
from bayeswave.inference.diagnostics import (
    MAX_MEMBER_R_HAT,
    MAX_R_HAT,
    MIN_ESS,
    MOST_THIN,
    Convergence,
    fault_in,
    longer,
    measure,
    tabulate,
)
from bayeswave.inference.engines import sample
from bayeswave.inference.fit import BayesianFit
from bayeswave.inference.kernel import Edit, last_draws

T = TypeVar("T")

# The (draws, tune) from which `build` picks a member, for an average without a screen of its own.
_SHORT_CHAIN = (100, 50)
# Draws of this size are kept for every member, which spares the heaviest a second run.
_SMALL_POSTERIOR_BYTES = 1e6
# A light member makes twice the draws that it supplies. If its screen is too short for that, or
# fails its checks, it makes at least enough to judge its chain well.
_SURPLUS, _LEAST_MEMBER_DRAWS = 2, 300
# Single chains go on in pairs. The number is fixed, so that results do not depend on the cores.
_SIDE_BY_SIDE = 2


@storable
@dataclass(frozen=True, eq=False)
class Mixture:
    """Each member's settings, weight, convergence and sweeps a draw; the heaviest one's draws."""

    settings: list[dict[str, Any]]
    weights: Array
    checks: list[Convergence]
    thins: list[int]
    posterior: xr.Dataset


class _Run(NamedTuple):
    digest: Any
    convergence: Convergence
    how: Sampling
    posterior: xr.Dataset | None
    last: xr.Dataset


@dataclass(frozen=True, eq=False)
class Average(Generic[T]):
    """How to sample the members of an average, and how to weigh them.

    Attributes
    ----------
    settings, kernel_of
        Each member's settings, and its kernel from them.
    digest, weigh
        What to keep of a member's draws, given its kernel; and the weights, from all the digests.
    screen
        The (draws, tune) of the one short chain from which weights come, if that saves much.
    most_thin
        The most sweeps for each draw that a failing member is given.
    first_round
        If given, a setting and a number. That many members are screened first for each value of
        the setting, and a value whose members get no weight among these is dropped.
    """

    settings: Sequence[dict[str, Any]]
    kernel_of: Callable[..., Any]
    digest: Callable[[Any, xr.Dataset], T]
    weigh: Callable[[list[T]], Array]
    label: str
    screen: tuple[int, int] | None = None
    most_thin: int = MOST_THIN
    first_round: tuple[str, int] | None = None

    def heaviest(self) -> dict[str, Any]:
        """The settings of the member that short chains favour. They need no seed from the user."""
        draws, tune = self.screen or _SHORT_CHAIN
        short = Sampling(
            seed=0, draws=draws, tune=tune, chains=1, cores=1, engine="direct", progress=None
        )
        return self.settings[int(np.argmax(self._weighed(short, short)[0]))]

    def sample(self, sampling: Sampling, edit: Edit | None = None) -> tuple[Mixture, list[T]]:
        """The mixture, and a digest of each member. An edited model is its only member.

        Members that get no weight are dropped. The heaviest is sampled by the engine asked for, and
        the others directly, the light ones in shorter chains. While the mixture fails its
        convergence checks and longer runs could still mend it, the members that harm it most go on.
        """
        if edit is not None and self.settings != [edit.member]:
            return replace(self, settings=[edit.member]).sample(sampling, edit)
        first = sampling
        if self.screen and len(self.settings) > 1 and sampling.total >= 3 * self.screen[0]:
            first = replace(sampling, chains=1, draws=self.screen[0], tune=self.screen[1])
        weights, runs = self._weighed(first, sampling)
        heaviest, kept = int(np.argmax(weights)), np.flatnonzero(weights > 0).tolist()
        if first is not sampling:
            plans = {heaviest: sampling} if sampling.engine == "direct" and edit is None else {}
            for i in kept:
                if i != heaviest and _SURPLUS * weights[i] * sampling.total > first.draws:
                    plans[i] = _by_weight(sampling, float(weights[i]))
            runs |= self._run_all(plans, sampling, heaviest, runs)
        if heaviest not in runs or runs[heaviest].posterior is None or sampling.engine != "direct":
            runs[heaviest] = self._run(heaviest, sampling, True, edit)

        def again(index: int) -> Sampling | None:
            how, table = runs[index].how, tabulate(runs[index].convergence)
            if not fault_in(table):
                return None
            if how.shape != sampling.shape:
                more = _by_weight(sampling, float(weights[index]))
                return more if more.total > how.total else sampling
            return longer(how, table, self.most_thin if edit is None else Edit.MOST_THIN)

        while fault_in(pooled([runs[i].convergence for i in kept], weights[kept])):
            plans = {i: plan for i in kept if (plan := again(i))}
            at_best = [{} if i in plans else runs[i].convergence for i in kept]
            if fault_in(pooled(at_best, weights[kept])):
                break
            harm = {i: _share_of_limits(runs[i].convergence, float(weights[i])) for i in plans}
            worst = sorted(plans, key=lambda i: -harm[i])
            if single := [i for i in worst[:_SIDE_BY_SIDE] if plans[i].chains < sampling.chains]:
                runs |= self._run_all({i: plans[i] for i in single}, sampling, heaviest, runs)
                continue
            i, engine = worst[0], sampling.engine if worst[0] == heaviest else "direct"
            how = replace(plans[i], cores=sampling.cores, progress=sampling.progress, engine=engine)
            runs[i] = self._run(i, how, i == heaviest, edit, runs[i].last)

        posterior, members = runs[heaviest].posterior, [runs[i] for i in kept]
        assert posterior is not None
        mixture = Mixture(
            settings=[self.settings[i] for i in kept],
            weights=weights[kept],
            checks=[member.convergence for member in members],
            thins=[member.how.thin for member in members],
            posterior=posterior,
        )
        return mixture, [member.digest for member in members]

    def _weighed(self, how: Sampling, sampling: Sampling) -> tuple[Array, dict[int, _Run]]:
        if len(self.settings) == 1:
            return np.ones(1), {}
        setting, most = self.first_round or ("", len(self.settings))
        groups = [str(member.get(setting)) for member in self.settings]
        wanted = [i for i, own in enumerate(groups) if groups[:i].count(own) < most]
        runs: dict[int, _Run] = {}
        weights = np.zeros(len(groups))
        while wanted:
            runs |= self._run_all(dict.fromkeys(wanted, how), sampling)
            weights[sorted(runs)] = self.weigh([runs[i].digest for i in sorted(runs)])
            left = {groups[i] for i in np.flatnonzero(weights)}
            wanted = [i for i, own in enumerate(groups) if own in left and i not in runs]
        require_finite(weights, "The weights of the average")
        return weights, runs

    def _run(
        self,
        index: int,
        how: Sampling,
        keep: bool,
        edit: Edit | None = None,
        after: xr.Dataset | None = None,
    ) -> _Run:
        kernel = self.kernel_of(**self.settings[index])
        posterior = sample(kernel, how, self.label, purpose_of(self.settings[index]), edit, after)
        convergence = measure(kernel.identified(posterior), kernel.tolerance)
        kept = posterior if keep or posterior.nbytes < _SMALL_POSTERIOR_BYTES else None
        return _Run(self.digest(kernel, posterior), convergence, how, kept, last_draws(posterior))

    def _run_all(
        self,
        plans: dict[int, Sampling],
        sampling: Sampling,
        kept: int | None = None,
        earlier: dict[int, _Run] | None = None,
    ) -> dict[int, _Run]:
        """Members side by side, each by its own plan. The draws of member `kept` are kept."""
        cores = sampling.cores if len(plans) == 1 else 1

        def run(index: int) -> _Run:
            quiet = replace(plans[index], engine="direct", cores=cores, progress=False)
            after = None if earlier is None else earlier[index].last
            return self._run(index, quiet, index == kept, None, after)

        return dict(zip(plans, with_progress(run, list(plans), sampling, self.label), strict=True))


def _by_weight(sampling: Sampling, weight: float) -> Sampling:
    """One shorter chain, if that is enough for a member of this weight."""
    draws = max(int(np.ceil(_SURPLUS * weight * sampling.total)), _LEAST_MEMBER_DRAWS)
    return replace(sampling, chains=1, draws=draws) if draws < 0.8 * sampling.total else sampling


def pooled(checks: Sequence[Convergence], weights: Array) -> pd.DataFrame:
    """The diagnostics of a mixture, in which the members' errors average out."""
    rows = {}
    for name in dict.fromkeys(name for own in checks for name in own):
        r_hat, ess = np.array([own.get(name, (1, np.inf)) for own in checks]).T
        with np.errstate(divide="ignore"):  # no member that has any weight need be in doubt
            together = 1 / np.sum(weights**2 / np.maximum(ess, 1e-9))
        rows[name] = [np.sqrt(weights @ r_hat**2), together, r_hat.max()]
    return tabulate(rows, ("r_hat", "ess", "member_r_hat"))


def _share_of_limits(checks: Convergence, weight: float) -> float:
    """The largest share of any limit on the mixture that this member uses up."""
    r_hat, ess = np.array([(1, np.inf), *checks.values()]).T
    shares = (
        weight * (r_hat.max() ** 2 - 1) / (MAX_R_HAT**2 - 1),
        weight**2 * MIN_ESS / max(ess.min(), 1e-9),
        float(r_hat.max() > MAX_MEMBER_R_HAT),
    )
    return max(shares)


def with_progress(
    work: Callable[[int], T], indices: Sequence[int], sampling: Sampling, label: str
) -> list[T]:
    """`work` of each member's number, side by side, under one progress bar."""
    with progress_bar(len(indices), label, sampling.progress) as bar:

        def counted(index: int) -> T:
            found = work(index)
            bar.update(1)
            return found

        return in_threads(counted, indices, sampling.cores)


def assign_members(weights: Array, sampling: Sampling, purpose: str = "members") -> Array:
    """The member that supplies each (chain, draw) of the mixture, in proportion to the weights."""
    total = sampling.total
    members = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(total) + 0.5) / total)
    return sampling.rng(purpose).permutation(members).reshape(sampling.shape)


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

    def __init__(self, fit: Any, index: int) -> None:
        self._fit, self._index = fit, index
        self.settings = dict(fit.mixture.settings[index])
        self.weight = float(fit.mixture.weights[index])

    @cached_property
    def pymc_model(self) -> Any:
        """This member's ``pm.Model``."""
        if self._is_heaviest:
            return self._fit.pymc_model
        return self._fit._job.model(self.settings)

    @cached_property
    def idata(self) -> Any:
        """This member's draws. Only the heaviest's are stored; the others' are run again."""
        fit = self._fit
        if self._is_heaviest:
            return fit.idata
        kernel = fit._job.kernel_of(**self.settings)
        how = replace(fit.sampling, engine="direct", thin=fit.mixture.thins[self._index])
        return fit._trace(kernel, sample(kernel, how, "Sampling", purpose_of(self.settings)))

    @property
    def _is_heaviest(self) -> bool:
        return self._index == np.argmax(self._fit.mixture.weights)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in self.settings.items())
        return f"Member({shown}, weight={self.weight:.3g})"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MixtureFit(BayesianFit):
    """A fit whose answers average several posteriors. `idata` is that of the heaviest."""

    mixture: Mixture

    @cached_property
    def members(self) -> tuple[Member, ...]:
        """The posteriors that are averaged."""
        return tuple(Member(self, i) for i in range(len(self.mixture.weights)))

    @property
    def weights(self) -> Array:
        """Each member's weight. They add up to 1."""
        return self.mixture.weights.copy()

    @property
    def _member(self) -> dict[str, Any]:
        return self.mixture.settings[int(np.argmax(self.mixture.weights))]

    @cached_property
    def _posterior(self) -> xr.Dataset:
        """A long series keeps none of its model's draws, so they are made again."""
        if self.mixture.posterior.sizes["draw"] >= self.sampling.draws:
            return self.mixture.posterior
        return sample(self._kernel, self.sampling, "Sampling", purpose_of(self._member))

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


def purpose_of(settings: dict[str, Any]) -> str:
    """What sets a member's random stream apart."""
    return "member " + " ".join(map(str, settings.values()))
