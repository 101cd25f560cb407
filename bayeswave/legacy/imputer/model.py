"""The PyMC model of the imputer: a multiscale autoregression with change points."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayeswave.blocks.models import new_model
from bayeswave.core.stack import pm, pt
from bayeswave.core.typing import Array
from bayeswave.imputation.conditioning import FIRST_SD
from bayeswave.imputation.model import segment_sums
from bayeswave.legacy.imputer.features import Design
from bayeswave.legacy.imputer.segments import WEIGHT_MEDIANS, WEIGHT_SD


def imputation_model(design: Design, distributions: Mapping[str, Any]) -> Any:
    """Each segment between changes has a regression of its own, which is integrated out."""
    gaps, cells, shape = design.gaps, design.coords["cell"], design.x.shape

    def logp(
        observed: Any, change: Any, prior_rows: Any, filled: Any, depths: Any, cells: Any
    ) -> Any:
        x = pt.zeros(design.x.size)[cells].set(observed)[gaps].set(filled)
        x = x[design.censored].inc(design.sides * depths).reshape(shape)
        # Past the first row, these normals only give the values a place, and are taken out again.
        placeholder = pm.logp(pm.Normal.dist(0, FIRST_SD), filled) * (gaps >= shape[1])
        beyond = pm.logp(pm.HalfNormal.dist(FIRST_SD), depths) * (design.censored >= shape[1])
        return _log_evidence(design, x, change, prior_rows) - placeholder.sum() - beyond.sum()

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
        filled = pm.Normal("gap_values", 0, FIRST_SD, dims="gap") if len(gaps) else np.zeros(0)
        depths = np.zeros(0)
        if len(design.censored):
            depths = pm.HalfNormal("depths", FIRST_SD, dims="censored")
        pm.CustomDist(
            "x", change, prior_rows, filled, depths, cells, logp=logp, random=random,
            signature="(b),(w),(g),(d),(c)->(c)", observed=design.x.ravel()[cells], dims="cell",
        )  # fmt: skip
    return model


def _log_evidence(design: Design, x: Any, change: Any, prior: Any) -> Any:
    """The sum of `segments.evidence` as a tensor, with the Jacobian of the whitening."""
    (rows, n), whitener = design.x.shape, design.centring.whitener
    sums, count = segment_sums(x, change, design.spread, whitener, design.ends)
    features = len(whitener) - n
    ridge = pt.diag(prior[np.repeat([0, 1], [features, n])])
    logs = pt.log(pt.diagonal(pt.linalg.cholesky(sums + ridge), 0, 1, 2))
    freedom = prior[1] + n + 1
    before = (freedom - np.arange(n)) / 2
    total = (pt.gammaln(before + count[:, None] / 2) - pt.gammaln(before)).sum(1)
    total -= n * logs[:, :features].sum(1) + (freedom + count) * logs[:, features:].sum(1)
    total += n * (features * pt.log(prior[0]) + freedom * pt.log(prior[1])) / 2
    jacobian = np.log(np.diag(whitener)[features:]).sum()
    return total.sum() + (rows - 1) * (jacobian - n / 2 * np.log(np.pi))
