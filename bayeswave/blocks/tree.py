"""The tree prior of `samplers.tree_prior` in a ``pm.Model``."""

from typing import Any

import numpy as np

from bayeswave.blocks.marks import Term, claim
from bayeswave.core.stack import pm, pt
from bayeswave.samplers.tree_prior import SLAB_RATIOS, SLAB_SHAPE, SLAB_WEIGHTS, Tree


def tree_coefficients(
    prefix: str,
    tree: Tree,
    dims: tuple[str, str],
    *,
    scale: Any = 1.0,
    unit: Any = 1.0,
    functions: int = 1,
    orthogonal: bool = False,
) -> Any:
    """Add the prior to the current model, and return the coefficients.

    Parameters
    ----------
    prefix
        What the variables' names begin with.
    dims
        The dimensions of the coefficients, and of the levels.
    scale
        A factor on each level's typical slab.
    unit
        A factor on each coefficient's slab.
    functions, orthogonal
        As in `Term`.
    """
    dim, level_dim = dims
    pm.modelcontext(None).add_coord("parent", ["out", "in"])
    sparsity = pm.Beta(
        f"{prefix}sparsity", tree.beta[..., 0], tree.beta[..., 1], dims=(level_dim, "parent")
    )
    variance = pm.InverseGamma(
        f"{prefix}slab_variance", SLAB_SHAPE, tree.rate * scale**2, dims=level_dim
    )

    def chance(included: Any, if_out: Any, if_in: Any) -> Any:
        parent_included = pt.concatenate([included, [0, 1]])[tree.parent]
        return pt.where(parent_included, if_in, if_out)

    def logp(included: Any, if_out: Any, if_in: Any) -> Any:
        return pm.logp(pm.Bernoulli.dist(chance(included, if_out, if_in)), included)

    def draw(if_out: Any, if_in: Any, size: Any) -> Any:
        """Each indicator follows from an ancestor's. Every pass doubles the distance to that."""
        count = len(tree.level)
        uniform, ancestor = pm.Uniform.dist(shape=count), np.r_[tree.parent, -2, -1]
        under = [pt.concatenate([uniform < own, [False, True]]) for own in (if_out, if_in)]
        while (ancestor >= 0).any():
            under = [pt.where(own[ancestor], under[1], under[0]) for own in under]
            ancestor = ancestor[ancestor]
        return pt.where(ancestor == -1, under[1], under[0])[:count].astype("int64")

    included = pm.CustomDist(
        f"{prefix}included",
        sparsity[tree.level, 0],
        sparsity[tree.level, 1],
        dist=draw,
        logp=logp,
        support_point=lambda included, *_: pt.zeros(len(tree.level), "int64"),
        dims=dim,
    )
    sd = (unit * pt.sqrt(variance[tree.level]))[:, None] * np.sqrt(SLAB_RATIOS)
    slab = pm.NormalMixture(f"{prefix}slab", np.array(SLAB_WEIGHTS), 0, sd, dims=dim)
    claim(sparsity, variance, included, slab)
    slab.tag.bayeswave_term = Term(
        included.name, slab.name, tree, sparsity.name, variance.name, functions, orthogonal
    )
    return included * slab
