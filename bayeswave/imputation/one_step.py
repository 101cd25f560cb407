"""One-step predictions of the latent table: for checks, log likelihoods and replicated data."""

from typing import NamedTuple

import numpy as np

from bayeswave.core.typing import Array, State
from bayeswave.imputation import segments
from bayeswave.imputation.design import ImputationDesign


class LatentPrediction(NamedTuple):
    """Each row given its past, under one draw of the parameters. All are over (row, channel).

    Attributes
    ----------
    scores
        Each value's standardised error, given the past and the channels before it in its row. The
        first row has no equation, and is NaN.
    sd
        The sd of that error on the scale of the deviations, likewise NaN in the first row.
    replicate
        A new draw of each latent row, given the actual rows before it. The first row is kept.
    """

    scores: Array
    sd: Array
    replicate: Array


def predict_one_step(
    design: ImputationDesign, state: State, rng: np.random.Generator
) -> LatentPrediction:
    """Draw the segments' regressions, which a `state` does not hold, and predict every row."""
    deviations = design.deviations(state)
    prior = design.segment_prior(state)
    whitened = design.whitened(deviations)
    blocks = design.block_sums(state, whitened)
    statistics = segments.segment_statistics(blocks, prior)
    precisions = segments.draw_precisions(statistics, prior, rng)
    equations_by_segment = segments.draw_equations(statistics, prior, precisions, rng)

    edges = design.block_ends[segments.segment_edges(blocks.change)]
    scores = np.full(deviations.shape, np.nan)
    sd = np.full(deviations.shape, np.nan)
    replicated = deviations.copy()
    for equations, start, stop in zip(equations_by_segment, edges[:-1], edges[1:], strict=True):
        rows = slice(start + 1, stop + 1)  # the regression table lacks the first row
        on_present = (equations @ design.coordinates.whitener)[:, -design.channels :]
        scores[rows] = whitened[start:stop] @ equations.T
        sd[rows] = 1 / np.diag(on_present)
        # Move each row so that its errors become new standard normals.
        error_changes = rng.standard_normal((stop - start, design.channels)) - scores[rows]
        replicated[rows] += np.linalg.solve(on_present, error_changes.T).T
    return LatentPrediction(scores, sd, design.baseline(state) + design.sd * replicated)
