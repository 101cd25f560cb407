"""Wavelet spectra that need no sampler.

`power`, `coherence` and `variance` hold the public summaries of a series, which `plots` draws.
`theory`, `periodogram` and `prediction` serve the locally stationary wavelet model. In those three,
a spectrum is an array over (level, time, channel, channel).
"""
