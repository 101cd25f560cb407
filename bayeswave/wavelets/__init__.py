"""Wavelet transforms, and the wavelet bases in which the models are written.

The public, labelled functions are in `transforms`, `cwt`, `inversion` and `inspection`. They call
the algorithms on plain arrays in `decimated`, `undecimated`, `multiresolution`, `packets` and
`continuous`. The bases of the models are in `interval`, `given` and `smooth_packets`.
"""
