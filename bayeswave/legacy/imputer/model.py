"""The PyMC model of the imputer: a multiscale vector autoregression with change points.

A saved `BayesianImputerFit` needs this only to build its `pymc_model`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeswave.blocks.models import new_model
from bayeswave.core.stack import pm, pt
from bayeswave.core.typing import Array
from bayeswave.imputation.conditioning import FIRST_ROW_SD
from bayeswave.imputation.model import segment_sums
from bayeswave.legacy.imputer.features import Design
from bayeswave.legacy.imputer.segments import WEIGHT_MEDIANS, WEIGHT_SD


def imputation_model(design: Design, distributions: Mapping[str, Any]) -> Any:
    """The ``pm.Model`` of the change points, the gaps and the depths of the censored cells.

    Each segment between change points has a regression of its own, which is integrated out.
    """
    gaps, cells, shape = design.gaps, design.coords["cell"], design.x.shape

    def logp(
        observed: Any, change: Any, prior_rows: Any, filled: Any, depths: Any, cells: Any
    ) -> Any:
        x = pt.zeros(design.x.size)[cells].set(observed)[gaps].set(filled)
        x = x[design.censored].inc(design.sides * depths).reshape(shape)
        # PyMC needs a prior for each unknown cell. After the first row, the regression supplies the
        # cell's density, so the placeholder prior is subtracted again.
        gap_prior = pm.logp(pm.Normal.dist(0, FIRST_ROW_SD), filled) * (gaps >= shape[1])
        depth_prior = pm.logp(pm.HalfNormal.dist(FIRST_ROW_SD), depths) * (
            design.censored >= shape[1]
        )
        return _log_evidence(design, x, change, prior_rows) - gap_prior.sum() - depth_prior.sum()

    def random(
        change: Array,
        prior_rows: Array,
        filled: Array,
        depths: Array,
        cells: Array,
        rng: Any = None,
        size: Any = None,
    ) -> Array:
        return design.one_step(change, prior_rows, design.completed(filled, depths), rng)[
            2
        ].ravel()[cells]

    with new_model(design.coords, distributions) as model:
        rate = pm.Beta("change_rate", *design.rate_prior)
        change = pm.Bernoulli("change", rate, dims="boundary")
        prior_rows = pm.LogNormal("prior_rows", np.log(WEIGHT_MEDIANS), WEIGHT_SD, dims="weight")
        filled = pm.Normal("gap_values", 0, FIRST_ROW_SD, dims="gap") if len(gaps) else np.zeros(0)
        depths = np.zeros(0)
        if len(design.censored):
            depths = pm.HalfNormal("depths", FIRST_ROW_SD, dims="censored")
        pm.CustomDist(
            "x", change, prior_rows, filled, depths, cells, logp=logp, random=random,
            signature="(b),(w),(g),(d),(c)->(c)", observed=design.x.ravel()[cells], dims="cell",
        )  # fmt: skip
    return model


def _log_evidence(design: Design, x: Any, change: Any, prior: Any) -> Any:
    """The log marginal likelihood of the completed table `x`, given its first row, as a tensor.

    It is the sum of `segments.evidence` over the segments, plus the log Jacobian of the whitening.
    """
    (rows, channels), whitener = design.x.shape, design.centring.whitener
    sums, segment_rows = segment_sums(x, change, design.spread, whitener, design.ends)
    features = len(whitener) - channels
    ridge = pt.diag(prior[np.repeat([0, 1], [features, channels])])
    log_diagonal = pt.log(pt.diagonal(pt.linalg.cholesky(sums + ridge), 0, 1, 2))
    freedom = prior[1] + channels + 1
    prior_shapes = (freedom - np.arange(channels)) / 2
    total = (pt.gammaln(prior_shapes + segment_rows[:, None] / 2) - pt.gammaln(prior_shapes)).sum(1)
    total -= channels * log_diagonal[:, :features].sum(1) + (freedom + segment_rows) * log_diagonal[
        :, features:
    ].sum(1)
    total += channels * (features * pt.log(prior[0]) + freedom * pt.log(prior[1])) / 2
    jacobian = np.log(np.diag(whitener)[features:]).sum()
    return total.sum() + (rows - 1) * (jacobian - channels / 2 * np.log(np.pi))
