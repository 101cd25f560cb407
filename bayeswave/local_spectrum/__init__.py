"""How variance and coherence are spread over scale and time."""

from bayeswave.local_spectrum.estimator import LocalSpectrum

__all__ = ["LocalSpectrum"]
