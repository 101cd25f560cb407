"""The base class of kernels that define a model but cannot sample it.

Every saved `SeasonalDecompositionFit`, `BayesianForecastFit` and `BayesianImputerFit` needs this,
and so does a saved `BayesianShrinkageFit` whose stored member keeps its earlier model.
"""

from typing import Any, NoReturn

from bayeswave.core.errors import InputError
from bayeswave.inference.kernel import Kernel


class RetiredKernel(Kernel):
    """A kernel whose sampling methods raise an error. A saved fit already holds its draws."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError("This fit's model can no longer be sampled. Fit its data again.")

    start = step = run = monitored_quantities = _refuse
