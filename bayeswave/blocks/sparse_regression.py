"""A spike-and-slab regression on any design matrix, in the form that the compiled sampler takes.

    effect[k] = included[k] * slab[k],    included[k] ~ Bernoulli(share),    slab[k] ~ Normal(0, sd)

The sampler works on terms. So the design is wrapped in a private term, which is called "term".
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.blocks.predictors import Declaration
from bayeswave.blocks.spike_and_slab import sparse_product, sum_of_columns
from bayeswave.blocks.sums import component_tensors
from bayeswave.blocks.term_values import DeclaredTerms
from bayeswave.core.stack import current_value, pm, pt
from bayeswave.core.typing import Array
from bayeswave.samplers.priors import Beta, LogNormal
from bayeswave.terms.alias import Alias
from bayeswave.terms.component import CoefficientGroup, Component, Variables
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.predictor import Predictor
from bayeswave.terms.term import Sum, Term

#: The prior of the effects' sd, if the user gives none. Its median suits a log or logit link. It is
#: wide enough for the data to reach an sd a thousand times larger, for a target in ordinary units.
EFFECT_SD_PRIOR = LogNormal.about(0.5, 2.0)


def sparse_regression(name: str, design: Any, dim: str, share: float, sd: Any) -> Any:
    """Add the effects to the current model, and return ``effect @ design``.

    `design` is a tensor over (column, time), and `dim` is the model's dimension of its columns.
    `share` is the prior probability of inclusion. The slab's `sd` is learned if it is None.
    """

    def alias_of(key: str) -> Alias:
        return Alias(dim if key == "term_column" else f"{name}_{key.removeprefix('term_')}")

    # A declaration adds no prior for the variables that it is given at the start.
    variables = {"term_sparsity": pt.as_tensor(share).astype("float64")}
    if sd is not None:
        variables["term_sd"] = pt.as_tensor(sd).astype("float64")
    coords = {"term_column": pm.modelcontext(None).coords[dim]}
    predictor = _predictor_of(current_value(design))
    declaration = Declaration(alias_of, coords, variables=variables)
    declaration.add_predictor(predictor)
    terms = _DeclaredRegression(predictor, declaration.aliases)
    # Any vector over time can stand for the places, since only their number is used.
    values = component_tensors(terms, ["term"], variables, seed=0.0, places=design[0], table=design)
    return values["term"]


class _DesignComponent(Component):
    """A sparse regression on the frame's covariate "design", which is over (row, column)."""

    def __init__(self, name: str, context: Context) -> None:
        super().__init__(name, context)
        columns = self.frame.x["design"].shape[1]
        sd = self.add_prior("sd", EFFECT_SD_PRIOR)
        sparsity = self.add_prior("sparsity", Beta(1.0, 1.0))
        # All columns share the one sd and the one probability of inclusion.
        effects = CoefficientGroup(
            name,
            range(columns),
            np.ones(columns),
            scales={sd: np.ones((1, columns))},
            sparsity=(sparsity, np.zeros(columns, dtype=int)),
        )
        self.add_coefficients(effects)

    def design(self, frame: Frame, rows: slice) -> list[Array]:
        return [frame.x["design"][rows]]


class _DesignTerm(Term):
    def _component(self, context: Context) -> Component:
        return _DesignComponent("term", context)


def _predictor_of(design: Array) -> Predictor:
    """The predictor, without an intercept, of a design over (column, time)."""
    rows = design.shape[1]
    frame = Frame(pd.RangeIndex(rows), {"design": design.T}, rows)
    context = Context(frame, spread=1.0, step=1.0, exponential=False)
    return Predictor(Sum.of(_DesignTerm()), context, intercept=None)


@dataclass(eq=False)
class _DeclaredRegression(DeclaredTerms):
    """A regression in a model, whose `table` is the design over (column, time).

    Its rows have no order in time. So nothing is ever simulated, and any design can be sampled.
    """

    def predictors(self, places: Array, table: Array) -> list[Predictor]:
        return [_predictor_of(table)]

    def places_read(self, places: Array) -> Array:
        return np.arange(len(places))

    def evaluate(
        self, names: Sequence[str], variables: Variables, seed: Array, places: Array, table: Array
    ) -> list[Array]:
        return [sum_of_columns(np.array(variables["term_effect"][0], dtype=float), table)]

    def as_graph(
        self, names: Sequence[str], variables: Variables, places: Any, table: Any
    ) -> list[Any]:
        return [sparse_product(variables["term_effect"], table)]
