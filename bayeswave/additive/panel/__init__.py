"""Several series in one additive model: what they have in common, its sampler and its answers."""
