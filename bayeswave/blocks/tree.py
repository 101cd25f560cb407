"""The tree prior of `samplers.tree_prior`, in a ``pm.Model``.

It is a spike-and-slab prior on wavelet coefficients, in which a coefficient's chance of being
included depends on whether its parent is:

    included[k] ~ Bernoulli(sparsity[level[k], included[parent[k]]])
    slab[k] ~ a mixture of normals with variances unit[k]^2 * slab_variance[level[k]] * SLAB_RATIOS
    coefficient[k] = included[k] * slab[k]

A coefficient without a parent has one of two virtual ones: -1 is always included, and -2 never.
"""

from typing import Any

import numpy as np

from bayeswave.blocks.marks import SpikeAndSlabMark, claim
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
        The beginning of the variables' names.
    dims
        The dimension of the coefficients, and that of the levels.
    scale
        A factor on the typical slab sd of each level. It enters the prior of `slab_variance`.
    unit
        A factor on the slab sd of each coefficient.
    functions
        The number of functions, of equal size, that the coefficients belong to.
    orthogonal
        Whether the coefficients belong to an orthogonal basis of the whole series.
    """
    coefficient_dim, level_dim = dims
    pm.modelcontext(None).add_coord("parent", ["out", "in"])
    sparsity = pm.Beta(
        f"{prefix}sparsity", tree.beta[..., 0], tree.beta[..., 1], dims=(level_dim, "parent")
    )
    variance = pm.InverseGamma(
        f"{prefix}slab_variance", SLAB_SHAPE, tree.rate * scale**2, dims=level_dim
    )
    included = _add_indicators(f"{prefix}included", tree, sparsity, coefficient_dim)
    sd = (unit * pt.sqrt(variance[tree.level]))[:, None] * np.sqrt(SLAB_RATIOS)
    slab = pm.NormalMixture(f"{prefix}slab", np.array(SLAB_WEIGHTS), 0, sd, dims=coefficient_dim)
    claim(sparsity, variance, included, slab)
    slab.tag.bayeswave_term = SpikeAndSlabMark(
        included.name, slab.name, tree, sparsity.name, variance.name, functions, orthogonal
    )
    return included * slab


def _add_indicators(name: str, tree: Tree, sparsity: Any, dim: str) -> Any:
    """Add the indicators of inclusion, which form a Markov chain down the tree.

    The distribution's two parameters are each coefficient's probability of inclusion if its parent
    is out, and if its parent is in.
    """

    def logp(included: Any, if_out: Any, if_in: Any) -> Any:
        # The two appended entries are the virtual parents -2 and -1.
        parent_included = pt.concatenate([included, [0, 1]])[tree.parent]
        return pm.logp(pm.Bernoulli.dist(pt.where(parent_included, if_in, if_out)), included)

    def draw(if_out: Any, if_in: Any, size: Any) -> Any:
        return _draw_indicators(tree, if_out, if_in)

    return pm.CustomDist(
        name,
        sparsity[tree.level, 0],
        sparsity[tree.level, 1],
        dist=draw,
        logp=logp,
        support_point=lambda included, *_: pt.zeros(len(tree.level), "int64"),
        dims=dim,
    )


def _draw_indicators(tree: Tree, if_out: Any, if_in: Any) -> Any:
    """Draw the indicators from their prior, by pointer jumping.

    Given one uniform number each, an indicator is a function of any of its ancestors' indicators.
    `when_out` and `when_in` hold that function's two values, at first for the parent. Each pass
    composes it with the ancestor's own function, which doubles the distance to the ancestor, until
    all ancestors are virtual. So the graph grows only with the logarithm of the tree's depth.
    """
    count = len(tree.level)
    uniform = pm.Uniform.dist(shape=count)
    # The two appended entries are the virtual parents, each of which is its own ancestor.
    ancestor = np.r_[tree.parent, -2, -1]
    when_out = pt.concatenate([uniform < if_out, [False, True]])
    when_in = pt.concatenate([uniform < if_in, [False, True]])
    while (ancestor >= 0).any():
        next_when_out = pt.where(when_out[ancestor], when_in, when_out)
        when_in = pt.where(when_in[ancestor], when_in, when_out)
        when_out = next_when_out
        ancestor = ancestor[ancestor]
    return pt.where(ancestor == -1, when_in, when_out)[:count].astype("int64")
