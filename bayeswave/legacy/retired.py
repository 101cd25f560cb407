"""A kernel whose model and answers remain, but whose sampler has been deleted."""

from typing import Any, NoReturn

from bayeswave.core.errors import InputError
from bayeswave.inference.kernel import Kernel


class RetiredKernel(Kernel):
    """A saved fit holds its draws and its diagnostics, so it needs none of these methods."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError("This fit's model can no longer be sampled. Fit its data again.")

    start = step = run = identified = _refuse
