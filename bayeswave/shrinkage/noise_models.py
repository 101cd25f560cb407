"""The noise models of a shrinkage, each with its probability and its own members."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayeswave.core.errors import InputError
from bayeswave.inference.mixture import Mixture
from bayeswave.shrinkage.averaging import Members
from bayeswave.shrinkage.features import priors_for
from bayeswave.shrinkage.noise_kind import weigh_kinds
from bayeswave.shrinkage.noise_tails import PEAK_ODDS, chance_of_student
from bayeswave.shrinkage.rows import Rows
from bayeswave.shrinkage.settings import ShrinkageSettings
from bayeswave.shrinkage.sites import Sites
from bayeswave.time.series import Series
from bayeswave.wavelets.layout import Layout

# Each model costs a fit. So this share of the likeliest one's probability is taken from each, and
# one that is left with none is not fitted. No weight then jumps as the data change.
_NOT_WORTH_A_FIT = 0.15


class NoiseModel(NamedTuple):
    """The `members` under one family and kind of noise, and their total `weight`."""

    weight: float
    members: Members


def noise_models(
    estimator: ShrinkageSettings,
    y: Series,
    sites: Sites | None = None,
    layout: Layout | None = None,
    peak_odds: float = PEAK_ODDS,
) -> list[NoiseModel]:
    """The noise models that the settings leave open and that are worth a fit, likeliest first."""
    y.require_squarable()
    if estimator.noise == "correlated" and sites is not None:
        raise InputError(
            "noise='correlated' needs times on a regular calendar, without repeats. Round and "
            "average them, or leave noise at its default."
        )
    kinds, families = {estimator.noise: 1.0}, {estimator.family: 1.0}
    if estimator.noise == "auto":
        are_counts = estimator.family == "poisson"
        kinds = {"white": 1.0} if are_counts else weigh_kinds(y.column, sites is None)
    if estimator.family == "auto":
        seen, student = y.column[~np.isnan(y.column)], 0.0
        if layout is None:
            scale = priors_for(seen, "normal", "white", sites is None, None)["noise_scale"]
            student = chance_of_student(seen, scale, peak_odds)
        families = {"normal": 1 - student, "student": student}

    chances = {(family, kind): p * q for family, p in families.items() for kind, q in kinds.items()}
    ranked, most = sorted(chances, key=lambda k: -chances[k]), max(chances.values())
    weights = np.array([chances[key] for key in ranked]) - _NOT_WORTH_A_FIT * most
    is_one_posterior = layout is not None or (estimator.wavelet and estimator.shifts == 1)
    weights = weights[:1] if is_one_posterior else weights[weights > 0]
    found = []
    for weight, (family, kind) in zip(weights / weights.sum(), ranked, strict=False):
        priors = priors_for(y.column, family, kind, sites is None, estimator.priors)
        rows = Rows(y.column, y.index, sites or Sites.regular(len(y)), family, kind, priors)
        found.append(NoiseModel(float(weight), Members(estimator, rows, sites is None, layout)))
    return found


def joined(models: list[NoiseModel], mixtures: list[Mixture]) -> Mixture:
    """One mixture of all members. Those under a less likely noise name it in `settings`."""
    settings = list(mixtures[0].settings)
    for model, own in zip(models[1:], mixtures[1:], strict=True):
        noise = {"family": model.members.rows.family, "noise": model.members.rows.kind}
        settings += [member | noise for member in own.settings]
    weights = [model.weight * own.weights for model, own in zip(models, mixtures, strict=True)]
    return replace(
        mixtures[int(np.argmax(list(map(np.max, weights))))],
        settings=settings,
        weights=np.concatenate(weights),
        checks=[checks for own in mixtures for checks in own.checks],
        thins=[thin for own in mixtures for thin in own.thins],
    )
