"""Handing an estimator's PyMC model to the user, and accepting an edited one for a fit.

``build`` returns a model that is marked with a digest of the data and the settings. ``fit`` checks
that mark, and finds out what the edit changed that the fit's answers depend on.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeswave.core import storage
from bayeswave.core.errors import InputError, warn
from bayeswave.core.fit import Estimator
from bayeswave.core.priors import distributions_in
from bayeswave.inference.kernel import Edit

# The mark is kept in a coordinate that no variable uses. Unlike an attribute, that survives pm.do
# and model.copy().
_ORIGIN = "bayeswave_origin"


@dataclass(frozen=True, eq=False)
class Job:
    """An estimator together with its checked data, from which `build` and `fit` both start.

    Attributes
    ----------
    kernel_of
        It builds a member's kernel, from the member's settings as keyword arguments.
    best_member
        It returns the settings of the member that `build` gives. They are empty without an average.
    supports_new_likelihood
        Whether the fit allows for an edit that replaces the likelihood: each answer is then either
        right under the new one, or raises an error. If this is false, such an edit gets a warning.
    """

    estimator: Estimator
    data: Any
    kernel_of: Callable[..., Any]
    best_member: Callable[[], dict[str, Any]] = dict
    supports_new_likelihood: bool = False

    def model(self, member: dict[str, Any] | None = None) -> Any:
        """Build a member's ``pm.Model``, by default the best one's, and mark it with its origin."""
        member = self.best_member() if member is None else member
        distributions = distributions_in(self.estimator.settings["priors"])
        kernel = self.kernel_of(**member)
        model = kernel.model(distributions)
        for dim, labels in kernel.display_coords().items():
            model.set_dim(dim, len(labels), labels)
        model.add_coord(_ORIGIN, [json.dumps({"member": member, "source": self._source_digest()})])
        return model

    def edit(self, model: Any) -> Edit | None:
        """The record of how the model to be sampled differs from the kernel's, or None if not.

        `model` is what the user gave to `fit`, or None. Distributions in the setting `priors` also
        count as an edit, since the kernel cannot sample under them.
        """
        only_priors_changed = model is None
        if only_priors_changed:
            if not distributions_in(self.estimator.settings["priors"]):
                return None
            model = self.model()
        member = self._checked_member(model)
        from bayeswave.blocks.term_priors import edited_future_variable

        original = None
        replaced = None
        if not only_priors_changed:
            original = self.kernel_of(**member).model({})
            replaced = _replaced_likelihood(model, original)
        if replaced and not self.supports_new_likelihood:
            warn(
                f"The edit replaced the likelihood of {replaced}. The draws follow the new "
                "one, but predictions and check() still take the noise to be the estimator's, and "
                "no log likelihood is stored. For the new noise, use "
                "pm.sample_posterior_predictive(fit.idata, fit.pymc_model).",
                UserWarning,
            )
        edit = Edit(
            member,
            keeps_likelihood=not replaced,
            without_future=edited_future_variable(model),
            only_priors=only_priors_changed,
        )
        return edit.with_models(model, original)

    def _checked_member(self, model: Any) -> dict[str, Any]:
        """The settings of the member that a model was built as. It must come from this job."""
        origin = _origin_of(model)
        if origin is None:
            raise InputError(
                "model must be a pm.Model that began as this estimator's build(...), since the "
                "answers read its variables. Sample a model of your own with pm.sample()."
            )
        if origin["source"] != self._source_digest():
            raise InputError(
                "model was built from other data or settings than this fit has. Give build and fit "
                "the same data, on the same estimator."
            )
        # JSON has turned the tuples into lists.
        return {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in origin["member"].items()
        }

    def _source_digest(self) -> str:
        return storage.digest([self.estimator, self.data])


def member_of(model: Any) -> dict[str, Any] | None:
    """The settings of the member that a model was built as, or None if no estimator built it."""
    origin = _origin_of(model)
    return None if origin is None else origin["member"]


def _origin_of(model: Any) -> dict[str, Any] | None:
    """The mark that `Job.model` left on a model, or None if it has none."""
    marks = getattr(model, "coords", {}).get(_ORIGIN)
    return None if marks is None else json.loads(marks[0])


def _replaced_likelihood(model: Any, original: Any) -> str | None:
    """The name of the first observed variable whose likelihood the edit changed, or None.

    An edit that changed the observed values themselves raises `InputError`.
    """
    from bayeswave.blocks.graphs import expression_hash
    from bayeswave.core.stack import current_value

    for variable in original.observed_RVs:
        edited = model.named_vars.get(variable.name)
        if edited not in model.observed_RVs:
            return str(variable.name)
        if expression_hash(model, edited) != expression_hash(original, variable):
            return str(variable.name)
        edited_values = current_value(model.rvs_to_values[edited])
        original_values = current_value(original.rvs_to_values[variable])
        if not np.array_equal(edited_values, original_values):
            raise InputError(
                f"The edit changed the observed values of {variable.name}, which the answers "
                "read. Give the new data to build and fit."
            )
    return None
