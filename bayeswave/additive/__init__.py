"""Any terms under any family: `AdditiveModel`, its sampler and its answers."""

from bayeswave.additive.estimator import AdditiveModel

__all__ = ["AdditiveModel"]
