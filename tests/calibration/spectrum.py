"""The local spectrum of two channels, from a periodogram in which one block is a gap.

The periodogram is drawn from the model's Wishart likelihood, which only approximates that of a
series. So this checks the sampler, and not the approximation.
"""

from functools import cache, partial

import numpy as np

import bayeswave as bw
from bayeswave.local_spectrum.kernel import SpectrumKernel
from bayeswave.local_spectrum.likelihood import log_likelihood
from tests.calibration.ranking import Problem
from tests.calibration.simulation import FIXED, prior_draws, template_fit

#: Each level's degrees of freedom in a block. Only whole numbers can be simulated.
FREEDOM = np.array([[8.0], [4.0]])
EMPTY_BLOCK = 1
PRIORS = {"scale": 1, "log_sd": 0.5}


@cache
def template():
    return template_fit(bw.LocalSpectrum(levels=len(FREEDOM), priors=PRIORS), FIXED[:2].T)


def build_kernel(periodogram=None, prior_error=1.0):
    """The template's kernel, with its tuning, on another periodogram."""
    tuned = template()._kernel
    freedom = FREEDOM * np.ones_like(tuned.data.effective_counts)
    freedom[:, EMPTY_BLOCK] = 0
    means = tuned.data.means if periodogram is None else periodogram
    priors = tuned.priors | {"roughness": tuned.priors["roughness"] * prior_error}
    data = tuned.data._replace(means=means, effective_counts=freedom)
    return SpectrumKernel(data, priors, tuned.information, tuned.step_size)


def problems(rng, prior_error):
    for truth in prior_draws(build_kernel(), rng):
        kernel = build_kernel(truth["periodogram"], prior_error)
        yield Problem(truth, kernel, partial(derive, kernel.data))


def derive(data, variables):
    """The entries of a spectral matrix are a log sd, the coherence's slope, and a log sd."""
    paths = variables["terms"] @ data.cosines
    return {
        "log sd": paths[:, :, [0, 2]],
        "coherence": paths[:, :, 1] + data.centre[:, 1, None],
        "paths in the gap": paths[..., EMPTY_BLOCK],
        "log likelihood": np.array([log_likelihood(data, one)[0] for one in variables["terms"]]),
    }
