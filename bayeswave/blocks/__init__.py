"""Terms, step methods and PyTensor ops for your own ``pm.Model``. Importing this imports PyMC."""

from bayeswave.blocks import term_step  # noqa: F401  (registers the step with pm.sample)
from bayeswave.blocks.additive_sum import additive
from bayeswave.blocks.classes import class_probabilities, markov_classes
from bayeswave.blocks.function import wavelet_function
from bayeswave.blocks.kernel_step import KernelStep
from bayeswave.blocks.ops import dwt, idwt, modwt
from bayeswave.blocks.regression import regression, set_coefficients
from bayeswave.blocks.regression_answers import effects, response
from bayeswave.blocks.spike_and_slab import spike_and_slab
from bayeswave.blocks.stated_steps import selection_step, wavelet_function_step
from bayeswave.blocks.structural import seasonal, trend
from bayeswave.blocks.timeline import set_time

__all__ = [
    "KernelStep",
    "additive",
    "class_probabilities",
    "dwt",
    "effects",
    "idwt",
    "markov_classes",
    "modwt",
    "regression",
    "response",
    "seasonal",
    "selection_step",
    "set_coefficients",
    "set_time",
    "spike_and_slab",
    "trend",
    "wavelet_function",
    "wavelet_function_step",
]
