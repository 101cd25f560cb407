"""A spike-and-slab regression on any design, as a term of the compiled sampler."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeswave.blocks.predictors import Declaration
from bayeswave.blocks.spike_and_slab import sparse_product, sum_of_columns
from bayeswave.blocks.sums import values_of
from bayeswave.blocks.term_values import DeclaredTerms
from bayeswave.core.stack import pm, present_value, pt
from bayeswave.core.typing import Array
from bayeswave.samplers.metropolis import Beta, LogNormal
from bayeswave.terms.alias import Alias
from bayeswave.terms.component import Coefficients, Component, Variables
from bayeswave.terms.context import Context, Frame
from bayeswave.terms.predictor import Predictor
from bayeswave.terms.term import Sum, Term

#: The prior of the sd that is learned by default. Its median suits a log or logit link, and its
#: spread lets the data carry it to a target in ordinary units, a thousand times larger.
LEARNED_SD = LogNormal.about(0.5, 2.0)


def sparse_regression(name: str, design: Any, dim: str, share: float, sd: Any) -> Any:
    """Add the effects of a design over (column, time), of which this `share` are not zero."""

    def alias_of(own: str) -> Alias:
        return Alias(dim if own == "term_column" else f"{name}_{own.removeprefix('term_')}")

    given = {"term_sparsity": share} | ({} if sd is None else {"term_sd": sd})
    variables = {key: pt.as_tensor(value).astype("float64") for key, value in given.items()}
    coords, predictor = (
        {"term_column": pm.modelcontext(None).coords[dim]},
        _on(present_value(design)),
    )
    declaration = Declaration(alias_of, coords, variables=variables)
    declaration.add_predictor(predictor)
    terms = _DeclaredRegression(predictor, declaration.aliases)
    return values_of(terms, ["term"], variables, 0.0, design[0], design)["term"]


class _Columns(Component):
    """A regression on the one covariate of its frame, which is a table over (row, column)."""

    def __init__(self, name: str, context: Context) -> None:
        super().__init__(name, context)
        ones = np.ones(self.frame.x["design"].shape[1])
        scales = {self.add_prior("sd", LEARNED_SD): ones[None]}
        sparsity = self.add_prior("sparsity", Beta(1.0, 1.0)), np.zeros(len(ones), dtype=int)
        self.add_coefficients(Coefficients(name, range(len(ones)), ones, scales, sparsity=sparsity))

    def design(self, frame: Frame, rows: slice) -> list[Array]:
        return [frame.x["design"][rows]]


class _Regression(Term):
    def _component(self, context: Context) -> Component:
        return _Columns("term", context)


def _on(design: Array) -> Predictor:
    frame = Frame(pd.RangeIndex(design.shape[1]), {"design": design.T}, design.shape[1])
    return Predictor(Sum.of(_Regression()), Context(frame, 1.0, 1.0, False), None)


@dataclass(eq=False)
class _DeclaredRegression(DeclaredTerms):
    """Its table is the design, whose rows have no order. Of its places only the number counts."""

    def predictors(self, places: Array, table: Array) -> list[Predictor]:
        return [_on(table)]

    def rows_read(self, places: Array) -> Array:
        return np.arange(len(places))

    def evaluate(
        self, names: Sequence[str], variables: Variables, seed: Array, places: Array, table: Array
    ) -> list[Array]:
        return [sum_of_columns(np.array(variables["term_effect"][0], dtype=float), table)]

    def tensors(
        self, names: Sequence[str], variables: Variables, places: Any, table: Any
    ) -> list[Any]:
        return [sparse_product(variables["term_effect"], table)]
