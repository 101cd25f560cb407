"""Recognising the edits that only change priors, which the additive model's own sampler can run."""

from typing import Any

import numpy as np

from bayeswave.additive.composition import Composition
from bayeswave.blocks.graphs import ModelGraph, all_term_nodes, expression_hash
from bayeswave.blocks.term_priors import PriorReader, UnsupportedEditError
from bayeswave.core.stack import COMPILE_LOCK, current_value
from bayeswave.inference.kernel import Edit
from bayeswave.terms.changed_priors import Change


def prior_changes(composition: Composition, edit: Edit) -> dict[str, Change] | None:
    """Express an edit as changes to the sampler's priors, or return None if that is impossible.

    It is possible for most replaced priors, for variables that ``pm.do`` has fixed, and for
    potentials on a single scale parameter. The sampler then has exactly the edited posterior.
    """
    model = edit.model
    with COMPILE_LOCK:
        if not (edit.keeps_likelihood and _differs_only_in_priors(model, edit.original)):
            return None
        nodes = all_term_nodes(model)
        # The node with the most inputs is the one that reads the variables of all terms.
        main_node = max(nodes, key=lambda node: len(node.inputs))
        reader = PriorReader(ModelGraph(model, nodes), main_node, set(model.free_RVs))
        try:
            for name, default in composition.priors.items():
                # Of the family's parameters, all but sigma need a changed prior as a table.
                reader.read_hyperparameter(name, default, keeps_family=name == "sigma")
            reader.read(composition.scale)
            priors = reader.read(composition.mean)
        except UnsupportedEditError:
            return None
    has_hierarchical_priors = bool(priors.dependent)
    covers_every_factor = priors.known_factors >= {*model.free_RVs, *model.potentials}
    if has_hierarchical_priors or not covers_every_factor:
        return None
    return priors.changes


def _differs_only_in_priors(model: Any, original: Any) -> bool:
    """Tell whether an edit left the data, the observed variables and the deterministics alone.

    `original` is None if the edit came from the `priors` setting, which can change nothing else.
    """
    if original is None:
        return True
    if _formulas(model) != _formulas(original):
        return False
    return all(
        data.name in model.named_vars
        and np.array_equal(current_value(data), current_value(model[data.name]))
        for data in original.data_vars
    )


def _formulas(model: Any) -> dict[str, Any]:
    """Return the formula of each observed variable and each deterministic, by name."""
    variables = (*model.observed_RVs, *model.deterministics)
    return {variable.name: expression_hash(model, variable) for variable in variables}
