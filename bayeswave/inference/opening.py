"""Opening an estimator's model to the user, and taking back the one that they changed."""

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

# A coordinate that no variable uses. Unlike an attribute, it survives pm.do and model.copy().
_ORIGIN = "bayeswave_origin"


@dataclass(frozen=True, eq=False)
class Job:
    """An estimator and its checked data: all that `build` and `fit` have in common.

    Attributes
    ----------
    kernel_of
        The kernel of a member, from that member's settings.
    best_member
        The settings of the member that `build` gives. A fit that is no average has none.
    follows_likelihood
        Whether the fit's answers follow a replaced likelihood, or else refuse. If not, it warns.
    """

    estimator: Estimator
    data: Any
    kernel_of: Callable[..., Any]
    best_member: Callable[[], dict[str, Any]] = dict
    follows_likelihood: bool = False

    def model(self, member: dict[str, Any] | None = None) -> Any:
        """A member's ``pm.Model``, marked with what it was built from."""
        member = self.best_member() if member is None else member
        distributions = distributions_in(self.estimator.settings["priors"])
        kernel = self.kernel_of(**member)
        model = kernel.model(distributions)
        for dim, labels in kernel.telling_coords().items():
            model.set_dim(dim, len(labels), labels)
        model.add_coord(_ORIGIN, [json.dumps({"member": member, "source": self._source()})])
        return model

    def edit(self, model: Any) -> Edit | None:
        """The model to sample in place of the kernel's, if `model` or the priors call for one."""
        if by_priors := model is None:
            if not distributions_in(self.estimator.settings["priors"]):
                return None
            model = self.model()
        coords = getattr(model, "coords", {})
        if _ORIGIN not in coords:
            raise InputError(
                "model must be a pm.Model that began as this estimator's build(...), since the "
                "answers read its variables. Sample a model of your own with pm.sample()."
            )
        origin = json.loads(coords[_ORIGIN][0])
        if origin["source"] != self._source():
            raise InputError(
                "model was built from other data or settings than this fit has. Give build and fit "
                "the same data, on the same estimator."
            )
        # JSON has turned the tuples into lists.
        member = {k: tuple(v) if isinstance(v, list) else v for k, v in origin["member"].items()}
        from bayeswave.blocks.term_priors import changed_future

        original = None if by_priors else self.kernel_of(**member).model({})
        replaced = None if by_priors else _replaced_likelihood(model, original)
        if replaced and not self.follows_likelihood:
            warn(
                f"The edit replaced the likelihood of {replaced}. The draws follow the new "
                "one, but predictions and check() still take the noise to be the estimator's, and "
                "no log likelihood is stored. For the new noise, use "
                "pm.sample_posterior_predictive(fit.idata, fit.pymc_model).",
                UserWarning,
            )
        return Edit(member, not replaced, changed_future(model)).with_models(model, original)

    def _source(self) -> str:
        return storage.digest([self.estimator, self.data])


def member_of(model: Any) -> dict[str, Any] | None:
    """The settings of the member that a model was built as, if an estimator built it."""
    marks = getattr(model, "coords", {}).get(_ORIGIN)
    return None if marks is None else json.loads(marks[0])["member"]


def _replaced_likelihood(model: Any, original: Any) -> str | None:
    """The name of any data that are no longer observed as they were."""
    from bayeswave.blocks.graphs import formula_of
    from bayeswave.core.stack import present_value

    for variable in original.observed_RVs:
        edited = model.named_vars.get(variable.name)
        if edited not in model.observed_RVs:
            return str(variable.name)
        if formula_of(model, edited) != formula_of(original, variable):
            return str(variable.name)
        now, then = model.rvs_to_values[edited], original.rvs_to_values[variable]
        if not np.array_equal(present_value(now), present_value(then)):
            raise InputError(
                f"The edit changed the observed values of {variable.name}, which the answers "
                "read. Give the new data to build and fit."
            )
    return None
