"""Priors, step methods and PyTensor ops for your own ``pm.Model``. Importing this imports PyMC."""

from bayeswave.inference.ops import dwt, idwt, modwt
from bayeswave.inference.spike_and_slab import selection_step, spike_and_slab
from bayeswave.inference.steps import KernelStep
from bayeswave.inference.varying_block import wavelet_function, wavelet_function_step

__all__ = [
    "KernelStep",
    "dwt",
    "idwt",
    "modwt",
    "selection_step",
    "spike_and_slab",
    "wavelet_function",
    "wavelet_function_step",
]
