"""Edits of an additive model that its own sampler can take: those that only change priors."""

from typing import Any

import numpy as np

from bayeswave.additive.composition import Composition
from bayeswave.blocks.graphs import ModelGraph, all_term_nodes, formula_of
from bayeswave.blocks.term_priors import PriorReader, UnsupportedEditError
from bayeswave.core.stack import COMPILING, present_value
from bayeswave.inference.kernel import Edit
from bayeswave.terms.changed_priors import Change


def prior_changes(composition: Composition, edit: Edit) -> dict[str, Change] | None:
    """The changes under which the sampler has the edited model's posterior, if there are such.

    That holds for most replaced priors, for variables that ``pm.do`` has fixed, and for potentials
    on a single scale.
    """
    model = edit.model
    with COMPILING:
        if not (edit.keeps_likelihood and _keeps_the_rest(model, edit.original)):
            return None
        nodes = all_term_nodes(model)
        node = max(nodes, key=lambda own: len(own.inputs))
        reader = PriorReader(ModelGraph(model, nodes), node, set(model.free_RVs))
        try:
            for name, own in composition.priors.items():
                reader.read_scale(name, own, keeps_family=name == "sigma")
            reader.read(composition.scale)
            priors = reader.read(composition.mean)
        except UnsupportedEditError:
            return None
    if priors.following or not priors.known >= {*model.free_RVs, *model.potentials}:
        return None
    return priors.changes


def _keeps_the_rest(model: Any, original: Any) -> bool:
    """Whether the data and the recorded variables are the original's, and there are no more."""
    if original is None:
        return True

    def formulas(own: Any) -> dict[str, Any]:
        return {v.name: formula_of(own, v) for v in (*own.observed_RVs, *own.deterministics)}

    return formulas(model) == formulas(original) and all(
        data.name in model.named_vars
        and np.array_equal(present_value(data), present_value(model[data.name]))
        for data in original.data_vars
    )
