"""What a fit of several series holds, and how it is checked and shown to ArviZ."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeswave.additive.panel.chains import PanelDraws
from bayeswave.additive.panel.members import Member, Members
from bayeswave.additive.panel.sharing import Sharing
from bayeswave.additive.panel.structure import Panel
from bayeswave.additive.panel.tables import one_of
from bayeswave.core.errors import InputError
from bayeswave.core.limits import check_memory
from bayeswave.core.priors import distributions_in
from bayeswave.core.sampling import Sampling
from bayeswave.core.typing import Array
from bayeswave.inference.checks import Check
from bayeswave.inference.diagnostics import Convergence, tabulate
from bayeswave.inference.fit import SampledFit
from bayeswave.inference.groups import WholeAnswer, over_draws, trace_groups
from bayeswave.time.series import Series


def require_unedited(estimator: Any, model: Any = None, sampling: Sampling | None = None) -> None:
    """Refuse what only a single series' fit can follow."""
    if model is not None or distributions_in(estimator.priors):
        what = "an edited model" if model is not None else "a distribution in priors"
        raise InputError(
            f"A fit of several series cannot follow {what}. Give priors numbers, or write the "
            "model with bw.blocks.additive(..., dims=('site', 'time')) and use pm.sample()."
        )
    if sampling is not None and sampling.engine != "direct":
        raise InputError("engine='pymc' takes one series. Leave it out for several.")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PanelPosterior(SampledFit):
    """The draws of several series.

    `x` holds no covariates, those common to all, or each series' own. `posterior` holds the
    series' own variables, and `common` the others. If they hold fewer draws than `sampling` says,
    each serves for several. `convergence` has an entry for each series, and then one for all.
    """

    y: Series
    x: tuple[Series, ...]
    sharing: Sharing
    posterior: xr.Dataset
    common: xr.Dataset
    convergence: list[Convergence]

    @property
    @abstractmethod
    def _panel(self) -> Panel:
        """The model, which is dear to set up and so is cached."""

    @abstractmethod
    def _model(self) -> Any:
        """Its ``pm.Model``."""

    @abstractmethod
    def _checks_of(self, member: Member) -> list[Check]:
        """The checks of one series."""

    @cached_property
    def pymc_model(self) -> Any:
        """The ``pm.Model`` whose posterior was sampled. Each series is a submodel of it."""
        return self._model()

    @cached_property
    def idata(self) -> Any:
        """The draws of the free variables of `pymc_model`, in the installed ArviZ's container."""
        from bayeswave.additive.panel.model import draws_of_model
        from bayeswave.core.stack import as_idata

        shape, rng = self.common["factor_scale"].shape[:2], self.sampling.rng("unused slabs")
        return as_idata(trace_groups(draws_of_model(self._members(), self.y, shape, rng)))

    def _members(self, which: Array | None = None) -> Members:
        return Members(self._panel, PanelDraws(self.posterior, self.common), which)

    @property
    def _kept_for_each(self) -> Array:
        """For each of the `sampling`'s pooled draws, the number of the kept one behind it."""
        return kept_for_each(self.sampling, self.common.sizes["draw"])

    def _covariates(self, series: int) -> Series | None:
        return covariates_of(self.x, series)

    def _one(self, series: int) -> Series:
        return one_of(self.y, series)

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        *each, rows = self.convergence
        for channel, own in zip(self.y.channels, each, strict=True):
            rows = rows | {f"{channel}: {name}": figures for name, figures in own.items()}
        return tabulate(rows)

    def _run_checks(self) -> list[Check]:
        members, found = self._members(), []
        for series, name in enumerate(self.y.channels):
            for own in self._checks_of(members[series]):
                found.append(own._replace(name=f"{name}: {own.name}", fault=f"{name}: {own.fault}"))
        return found

    def _cautions(self) -> list[str]:
        """One for each kind of fault, with the first series that has it."""
        by_kind: dict[str, list[Check]] = {}
        for check in (own for own in self._checks if not own.ok):
            by_kind.setdefault(check.name.rpartition(": ")[2], []).append(check)
        return [
            f"{first.fault}{f' So do {len(others):,} more series.' * bool(others)} {first.remedy}"
            for first, *others in by_kind.values()
        ]

    def _whole_answer(self, draws: Array, rng: np.random.Generator) -> WholeAnswer:
        """`y` is over the observed cells, series after series."""
        panel, members = self._panel, self._members(self._kept_for_each[draws.ravel()])
        cells = len(self.y.channels) * panel.rows
        check_memory(6 * draws.size * cells, "The whole answer", "Give keep_draws a number")
        predictors, predictive, density = [], [], []
        for series, composition in enumerate(panel.compositions):
            variables = (member := members[series]).variables
            values = composition.values(variables)
            predictors.append(composition.mean.total(variables, values))
            predictive.append(member.simulate(rng)[:, composition.seen])
            density.append(composition.log_density(variables, values))
        index, seen = panel.compositions[0].frame.index, [own.seen for own in panel.compositions]
        coords = {"time": index.rename("time"), "channel": list(self.y.channels)}
        predictor = np.stack(predictors, axis=-1).reshape(*draws.shape, len(index), -1)
        labels = {
            "cell_time": ("cell", index[np.concatenate(seen)]),
            "cell_channel": ("cell", np.repeat(coords["channel"], list(map(len, seen)))),
        }
        observed = np.concatenate([own.observed_values() for own in panel.compositions])
        return WholeAnswer(
            {"predictor": over_draws(predictor, ("time", "channel"), coords)},
            xr.DataArray(observed, labels | {"cell": np.arange(len(observed))}, "cell"),
            *(np.hstack(own).reshape(*draws.shape, -1) for own in (predictive, density)),
        )


def covariates_of(x: tuple[Series, ...], series: int) -> Series | None:
    """One series' covariates, among none, common ones, or each one's own."""
    return x[series % len(x)] if x else None


def kept_for_each(sampling: Sampling, kept: int) -> Array:
    """The numbers among a chain's so many `kept` draws, pooled, for each of the `sampling`'s."""
    within = np.arange(sampling.draws) * kept // sampling.draws
    return (kept * np.arange(sampling.chains)[:, None] + within).ravel()
