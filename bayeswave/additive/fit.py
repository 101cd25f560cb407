"""`AdditiveFit`, which adds a summary, plots and `update` to the answers of an additive model."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bayeswave.additive import updating
from bayeswave.additive.answers import AdditiveAnswers
from bayeswave.additive.chains import LONG_SERIES_ROWS, SamplerRun
from bayeswave.additive.findings import Findings
from bayeswave.additive.posterior import job_of, sample
from bayeswave.additive.settings import AdditiveSettings
from bayeswave.additive.specification import Specification
from bayeswave.core.errors import InputError
from bayeswave.core.sampling import Sampling, Seed, resolve_seed
from bayeswave.core.storage import storable
from bayeswave.core.summary import Summary
from bayeswave.core.typing import SeriesLike
from bayeswave.inference.diagnostics import convergence_failure
from bayeswave.inference.fit import with_warnings
from bayeswave.inference.kernel import Edit
from bayeswave.inference.long_series import default_draws
from bayeswave.time.align import rows_after
from bayeswave.time.axis import describe_span
from bayeswave.time.series import Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# What a summary calls each parameter of a family.
_PARAMETER_LABELS = {"sigma": "noise sd", "freedom": "degrees of freedom", "shape": "shape"}


@storable
@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class AdditiveFit(AdditiveAnswers):
    """A fitted `AdditiveModel`.

    Attributes
    ----------
    requested
        The sampling settings that were asked for, on which `update` bases its own. `sampling` holds
        those that were used, which can have more thinning or fewer draws.
    """

    requested: Sampling

    def update(
        self, y_new: SeriesLike, x_new: SeriesLike | None = None, *, seed: Seed = None
    ) -> "AdditiveFit":
        """Fit the old and the new rows together, starting from this fit's draws.

        If the new rows are few and hardly change the posterior, 360 of the old draws are carried
        over, which is faster than a fit. Otherwise the chains run for as long as in a whole fit.

        Parameters
        ----------
        y_new, x_new
            The series and any covariates, at rows that follow the fit's.
        seed
            By default it is derived from this fit's seed.

        Returns
        -------
        AdditiveFit
            A new fit. This one is unchanged.
        """
        y, x = updating.with_new_rows(self.y, self.x, y_new, x_new)
        sampling = replace(self.requested, seed=resolve_seed(self.sampling.rng("update", seed)))
        if len(y) > LONG_SERIES_ROWS:
            affordable_draws = default_draws(None, sampling.chains, len(y), LONG_SERIES_ROWS)
            sampling = replace(sampling, draws=min(sampling.draws, affordable_draws))
        if self.edit is not None and not self.edit.only_priors:
            raise InputError(updating.CANNOT_UPDATE_EDITED_FIT)
        specification = Specification.of(self.estimator, y, x)
        job = job_of(self.estimator, y, x, specification)
        kernel = job.kernel_of()
        edit = job.edit(None)  # distributions in `priors` make an edit, which can be built again
        if edit is not None:
            run = sample(kernel, sampling, edit)
        else:
            run = updating.updated_run(self._composition, self.posterior, kernel.sweeper, sampling)
        return _as_fit(self.estimator, y, x, specification, sampling, run, edit, kernel)

    def summary(self) -> Summary:
        """Describe what each term does to the series, in the series' own units.

        Returns
        -------
        Summary
            Text, with its parts in `facts`, `findings` and `tables`.
        """
        composition = self._composition
        variables = self._variables
        facts = self.y.facts() | {"terms": repr(self.estimator.terms)}
        if self._keeps_likelihood:
            suffix = ", of the logarithm" if composition.log else ""
            facts["family"] = self.estimator.family + suffix
            for name in composition.priors:
                facts[_PARAMETER_LABELS[name]] = float(np.median(variables[name]))
        else:
            facts["family"] = "replaced by an edit"

        findings = Findings(composition, variables, in_percent=self._link != "identity")
        sentences = findings.sentences(self._events(prob=0.9))
        fault = convergence_failure(self._diagnostics)
        if fault:
            sentences.insert(0, f"Caution: the chains may not have converged: {fault}.")
        return self._summary_of(facts, sentences, findings.holiday_tables())

    def plot(self, *, prob: float = 0.9, ax: Any = None) -> "Figure":
        """Plot the data with their `fitted` values, and then each term in a panel of its own.

        With a `scale`, a last panel shows the `noise`. Of a season with over 60 cycles, only the
        last four are shown.

        Parameters
        ----------
        prob, ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.additive import plots

        fitted = self.fitted(prob=prob)
        components = self.components(prob=prob)
        has_scale = self._composition.scale.components and self._keeps_likelihood
        noise = self.noise(prob=prob) if has_scale else None
        periods = self._composition.mean.season_rows()
        return plots.components(fitted, components, noise, self.y, periods, self._link, ax)

    def plot_forecast(
        self,
        horizon: int | None = None,
        x: SeriesLike | None = None,
        *,
        prob: float = 0.9,
        ax: Any = None,
    ) -> "Figure":
        """Plot the `forecast` as a fan chart.

        By default it looks a tenth of the series ahead, and any covariates keep their last values.

        Parameters
        ----------
        horizon, x
            As for `forecast`.
        prob, ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.additive import plots

        return plots.forecast_fan(self, horizon, x, prob, ax)

    def plot_events(self, *, ax: Any = None) -> "Figure":
        """Plot the data with the `events` marked, and label the largest with their sizes.

        Parameters
        ----------
        ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.additive import plots

        return plots.events(self.events(), self.fitted(), self.y, self._link, ax)

    def plot_response(
        self, column: Any = None, cumulative: bool = False, *, prob: float = 0.9, ax: Any = None
    ) -> "Figure":
        """Plot the `response` to a covariate against the lag.

        Parameters
        ----------
        column
            The covariate's name. By default each covariate has a panel.
        cumulative
            As for `response`.
        prob, ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.additive import plots

        all_columns = list(self._composition.responses(self._variables))
        # If the model has no covariates, asking `response` for None raises the error that says so.
        columns = all_columns if column is None and all_columns else [column]
        answers = {str(name): self.response(name, cumulative, prob=prob) for name in columns}
        quantity = self.y.label if self._link == "identity" else f"{self._link} {self.y.label}"
        return plots.responses(answers, quantity, describe_span(self.y.index, 1), ax)

    def plot_impact(
        self,
        y_after: SeriesLike,
        x_after: SeriesLike | None = None,
        *,
        prob: float = 0.9,
        ax: Any = None,
    ) -> "Figure":
        """Plot the later values with their forecast, the `impact` by row, and its running sum.

        Parameters
        ----------
        y_after, x_after
            As for `impact`.
        prob, ax

        Returns
        -------
        matplotlib.figure.Figure
        """
        from bayeswave.additive import plots

        after = rows_after(y_after, "y_after", self.y)
        pointwise = self.impact(y_after, x_after, cumulative=False, prob=prob)
        cumulative = self.impact(y_after, x_after, cumulative=True, prob=prob)
        forecast = self.forecast(len(after), x_after, prob=prob)
        return plots.impact(forecast, pointwise, cumulative, self.y, after, ax)

    def _method_facts(self) -> dict[str, Any]:
        return self._sampling_facts()


def _as_fit(
    estimator: AdditiveSettings,
    y: Series,
    x: Series | None,
    specification: Specification,
    requested: Sampling,
    run: SamplerRun,
    edit: Edit | None,
    kernel: Any,
) -> AdditiveFit:
    """Make the fit of a finished run, and issue the warnings of its diagnostics and checks."""
    fit = AdditiveFit(
        estimator=estimator,
        y=y,
        x=x,
        specification=specification,
        requested=requested,
        edit=edit,
        posterior=run.posterior,
        sampling=run.sampling,
        convergence=run.convergence,
    )
    # Fill the cached property, since the checks need the kernel's sampler, which is slow to set up.
    vars(fit)["_kernel"] = kernel
    return with_warnings(fit)


def fit_additive(
    estimator: AdditiveSettings, y: Series, x: Series | None, sampling: Sampling, model: Any
) -> AdditiveFit:
    """Sample the model, or the user's edit of it, and check the result."""
    specification = Specification.of(estimator, y, x)
    job = job_of(estimator, y, x, specification)
    kernel = job.kernel_of()
    edit = job.edit(model)
    run = sample(kernel, sampling, edit)
    return _as_fit(estimator, y, x, specification, sampling, run, edit, kernel)
