"""Locally stationary wavelet theory. Spectra are over (level, time, channel, channel)."""
