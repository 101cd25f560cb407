"""Sampling the members of a model average, with more effort for those that have more weight.

`Average.sample` works in three stages.

1. The members are sampled, perhaps only in short screening chains, and get their weights.
2. The heaviest member gets the full chains that the user asked for. Each other member with any
   weight gets enough draws for its share of the mixture.
3. While the mixture has not converged, the members that add most to its error run for longer.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from bayeswave.core.floats import require_finite
from bayeswave.core.progress import progress_bar
from bayeswave.core.sampling import Sampling
from bayeswave.core.storage import storable
from bayeswave.core.threads import in_threads
from bayeswave.core.typing import Array
from bayeswave.inference.diagnostics import (
    MAX_THIN,
    Convergence,
    convergence_failure,
    convergence_table,
    longer_sampling,
    measure_convergence,
    pooled_diagnostics,
    share_of_pooled_limits,
)
from bayeswave.inference.engines import sample
from bayeswave.inference.kernel import Edit, last_draws

T = TypeVar("T")

# The (draws, tune) of the chains from which `heaviest` picks, for an average without a `screen`.
_SHORT_CHAIN = (100, 50)
# Screening is used only if a full run has at least this many times the draws of a screening chain.
_MIN_SCREENING_GAIN = 3
# A posterior under this size is kept for every member. That can spare the heaviest a second run.
_SMALL_POSTERIOR_BYTES = 1e6
# A light member makes this many times the draws that it supplies to the mixture.
_DRAW_SURPLUS = 2
# A light member that is run again makes at least this many draws, for reliable diagnostics.
_MIN_MEMBER_DRAWS = 300
# A member that needs this share of the draws of a full run, or more, simply gets a full run.
_NEARLY_FULL_SHARE = 0.8
# This many members with single chains are extended at a time. The number is fixed, so that results
# do not depend on the number of cores.
_EXTENDED_AT_ONCE = 2


@storable
@dataclass(frozen=True, eq=False)
class Mixture:
    """What a fit stores of the members of its average.

    Attributes
    ----------
    settings
        The settings that set each member apart.
    weights
        The members' weights, which add up to 1.
    checks
        Each member's convergence diagnostics.
    thins
        Each member's number of sweeps for a draw.
    posterior
        The draws of the heaviest member.
    """

    settings: list[dict[str, Any]]
    weights: Array
    checks: list[Convergence]
    thins: list[int]
    posterior: xr.Dataset


class _MemberRun(NamedTuple):
    """The outcome of sampling one member. `posterior` is None if the draws were not kept."""

    digest: Any
    convergence: Convergence
    sampling: Sampling
    posterior: xr.Dataset | None
    last_draws: xr.Dataset


@dataclass(frozen=True, eq=False)
class Average(Generic[T]):
    """The plan of a model average: which members it has, and how they are weighted.

    Attributes
    ----------
    settings
        The settings of each member. A member is referred to by its index in this sequence.
    kernel_of
        It builds a member's kernel, from the member's settings as keyword arguments.
    digest
        It reduces a member's kernel and draws to the summary that is kept of them.
    weigh
        It computes the weights from the digests of the members that have been sampled.
    label
        The text of the progress bar.
    screen
        The (draws, tune) of one short chain for each member, from which the weights are computed.
        Without it, or if it would save little, they are computed from full runs.
    max_thin
        The most sweeps for each draw that a member is given if it has not converged.
    first_round
        The name of a setting and a number k, to drop poor members early. Only the first k members
        with each value of that setting are sampled at first. If none of those gets any weight,
        the other members with that value are never sampled.
    """

    settings: Sequence[dict[str, Any]]
    kernel_of: Callable[..., Any]
    digest: Callable[[Any, xr.Dataset], T]
    weigh: Callable[[list[T]], Array]
    label: str
    screen: tuple[int, int] | None = None
    max_thin: int = MAX_THIN
    first_round: tuple[str, int] | None = None

    def heaviest(self) -> dict[str, Any]:
        """The settings of the member that gets most weight from short chains with a fixed seed."""
        draws, tune = self.screen or _SHORT_CHAIN
        short = Sampling(
            seed=0, draws=draws, tune=tune, chains=1, cores=1, engine="direct", progress=None
        )
        weights, _ = self._weigh_members(short, short)
        return self.settings[int(np.argmax(weights))]

    def sample(self, sampling: Sampling, edit: Edit | None = None) -> tuple[Mixture, list[T]]:
        """Sample the average, and return the mixture and the digest of each of its members.

        Members that get no weight are dropped. The heaviest is sampled by the engine that
        `sampling` names, and the others directly. An edited model is the average's only member.
        """
        if edit is not None and self.settings != [edit.member]:
            return replace(self, settings=[edit.member]).sample(sampling, edit)
        screening = self._screening_plan(sampling)
        weights, runs = self._weigh_members(screening or sampling, sampling)
        heaviest = int(np.argmax(weights))
        if screening is not None:
            plans = _plans_after_screening(weights, screening, sampling)
            runs |= self._run_members(plans, sampling, heaviest, runs)
        has_draws = heaviest in runs and runs[heaviest].posterior is not None
        if not has_draws or sampling.engine != "direct":
            runs[heaviest] = self._run_member(heaviest, sampling, keep_posterior=True, edit=edit)
        self._extend_until_converged(runs, weights, sampling, edit)

        members = _members_with_weight(weights)
        posterior = runs[heaviest].posterior
        assert posterior is not None
        mixture = Mixture(
            settings=[self.settings[i] for i in members],
            weights=weights[members],
            checks=[runs[i].convergence for i in members],
            thins=[runs[i].sampling.thin for i in members],
            posterior=posterior,
        )
        return mixture, [runs[i].digest for i in members]

    def _screening_plan(self, sampling: Sampling) -> Sampling | None:
        """The settings of a screening chain, or None if the weights are to come from full runs."""
        if not self.screen or len(self.settings) == 1:
            return None
        draws, tune = self.screen
        if sampling.total < _MIN_SCREENING_GAIN * draws:
            return None
        return replace(sampling, chains=1, draws=draws, tune=tune)

    def _weigh_members(
        self, plan: Sampling, sampling: Sampling
    ) -> tuple[Array, dict[int, _MemberRun]]:
        """Sample members as `plan` says, and return all weights and the runs that were made.

        `sampling` sets the cores and the progress bar. A sole member is not sampled here.
        """
        if len(self.settings) == 1:
            return np.ones(1), {}
        # Without a first round, all members form one group and are sampled at once.
        setting, first_count = self.first_round or ("", len(self.settings))
        groups = [str(member.get(setting)) for member in self.settings]
        pending = [i for i, group in enumerate(groups) if groups[:i].count(group) < first_count]
        runs: dict[int, _MemberRun] = {}
        weights = np.zeros(len(groups))
        while pending:
            runs |= self._run_members(dict.fromkeys(pending, plan), sampling)
            sampled = sorted(runs)
            weights[sampled] = self.weigh([runs[i].digest for i in sampled])
            surviving = {groups[i] for i in np.flatnonzero(weights)}
            pending = [i for i, group in enumerate(groups) if group in surviving and i not in runs]
        require_finite(weights, "The weights of the average")
        return weights, runs

    def _extend_until_converged(
        self, runs: dict[int, _MemberRun], weights: Array, sampling: Sampling, edit: Edit | None
    ) -> None:
        """Replace `runs` by longer ones, until the mixture has converged or no longer can."""
        members = _members_with_weight(weights)
        heaviest = int(np.argmax(weights))
        most_thin = self.max_thin if edit is None else Edit.MAX_THIN
        while convergence_failure(
            pooled_diagnostics([runs[i].convergence for i in members], weights[members])
        ):
            plans = {}
            for i in members:
                plan = _longer_plan(runs[i], float(weights[i]), sampling, most_thin)
                if plan is not None:
                    plans[i] = plan
            # Give up if the mixture would fail even with no error in the members that can run on.
            best_case = [{} if i in plans else runs[i].convergence for i in members]
            if convergence_failure(pooled_diagnostics(best_case, weights[members])):
                return

            shares = {
                i: share_of_pooled_limits(runs[i].convergence, float(weights[i])) for i in plans
            }
            worst_first = sorted(plans, key=lambda i: -shares[i])
            single_chain_plans = {
                i: plans[i]
                for i in worst_first[:_EXTENDED_AT_ONCE]
                if plans[i].chains < sampling.chains
            }
            if single_chain_plans:
                runs |= self._run_members(single_chain_plans, sampling, heaviest, runs)
                continue
            # A member with all its chains runs alone, and has the cores to itself.
            worst = worst_first[0]
            engine = sampling.engine if worst == heaviest else "direct"
            plan = replace(
                plans[worst], cores=sampling.cores, progress=sampling.progress, engine=engine
            )
            runs[worst] = self._run_member(
                worst,
                plan,
                keep_posterior=worst == heaviest,
                edit=edit,
                after=runs[worst].last_draws,
            )

    def _run_member(
        self,
        index: int,
        plan: Sampling,
        keep_posterior: bool,
        edit: Edit | None = None,
        after: xr.Dataset | None = None,
    ) -> _MemberRun:
        """Sample one member. `edit` and `after` are passed to `engines.sample`."""
        settings = self.settings[index]
        kernel = self.kernel_of(**settings)
        posterior = sample(kernel, plan, self.label, member_stream_name(settings), edit, after)
        is_kept = keep_posterior or posterior.nbytes < _SMALL_POSTERIOR_BYTES
        return _MemberRun(
            convergence=measure_convergence(
                kernel.monitored_quantities(posterior), kernel.tolerance
            ),
            digest=self.digest(kernel, posterior),
            sampling=plan,
            posterior=posterior if is_kept else None,
            last_draws=last_draws(posterior),
        )

    def _run_members(
        self,
        plans: dict[int, Sampling],
        sampling: Sampling,
        heaviest: int | None = None,
        earlier_runs: dict[int, _MemberRun] | None = None,
    ) -> dict[int, _MemberRun]:
        """Sample several members in parallel with the direct engine, each by its own plan.

        The draws of `heaviest` are kept whatever their size. Chains continue from any
        `earlier_runs` that had as many chains.
        """
        cores_each = sampling.cores if len(plans) == 1 else 1

        def run(index: int) -> _MemberRun:
            plan = replace(plans[index], engine="direct", cores=cores_each, progress=False)
            after = None if earlier_runs is None else earlier_runs[index].last_draws
            return self._run_member(index, plan, keep_posterior=index == heaviest, after=after)

        runs = map_members(run, list(plans), sampling, self.label)
        return dict(zip(plans, runs, strict=True))


def _members_with_weight(weights: Array) -> list[int]:
    return np.flatnonzero(weights > 0).tolist()


def _plans_after_screening(
    weights: Array, screening: Sampling, sampling: Sampling
) -> dict[int, Sampling]:
    """The plans of the members that need more draws than their screening chains have.

    The heaviest is left out if it is to be sampled through PyMC.
    """
    heaviest = int(np.argmax(weights))
    plans = {heaviest: sampling} if sampling.engine == "direct" else {}
    for i in _members_with_weight(weights):
        if i != heaviest and _DRAW_SURPLUS * weights[i] * sampling.total > screening.draws:
            plans[i] = _plan_for_weight(sampling, float(weights[i]))
    return plans


def _plan_for_weight(sampling: Sampling, weight: float) -> Sampling:
    """One shorter chain if that is enough for a member of this weight, and otherwise a full run."""
    draws = max(int(np.ceil(_DRAW_SURPLUS * weight * sampling.total)), _MIN_MEMBER_DRAWS)
    if draws < _NEARLY_FULL_SHARE * sampling.total:
        return replace(sampling, chains=1, draws=draws)
    return sampling


def _longer_plan(
    run: _MemberRun, weight: float, sampling: Sampling, most_thin: int
) -> Sampling | None:
    """The plan of a member's next run, or None if it has converged or cannot run for longer.

    A member first gets the draws that its weight calls for, then the full chains of `sampling`,
    and after that more sweeps for each draw.
    """
    table = convergence_table(run.convergence)
    if not convergence_failure(table):
        return None
    if run.sampling.shape == sampling.shape:
        return longer_sampling(run.sampling, table, most_thin)
    plan = _plan_for_weight(sampling, weight)
    return plan if plan.total > run.sampling.total else sampling


def map_members(
    work: Callable[[int], T], indices: Sequence[int], sampling: Sampling, label: str
) -> list[T]:
    """Call `work` on each member's index, in parallel threads and under one progress bar."""
    with progress_bar(len(indices), label, sampling.progress) as bar:

        def work_and_count(index: int) -> T:
            result = work(index)
            bar.update(1)
            return result

        return in_threads(work_and_count, indices, sampling.cores)


def member_stream_name(settings: dict[str, Any]) -> str:
    """The name of a member's random stream, which depends only on the member's settings."""
    return "member " + " ".join(map(str, settings.values()))
