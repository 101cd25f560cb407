"""Every difference between PyMC 6 with ArviZ 1, and PyMC 5 with ArviZ 0.23.

Other modules take `pm` and `pt` from here, so that both stacks are imported quietly.
"""

import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import scipy.sparse
import xarray as xr

with warnings.catch_warnings():
    # ArviZ 0.23 announces its successor on import; there is nothing for a user to do about it.
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import arviz as az
    import pymc as pm
    import pytensor
    import pytensor.sparse
    import pytensor.tensor as pt

from pytensor.graph.op import Op

__all__ = ["az", "pm", "pt", "pytensor"]

NEW_STACK = int(pm.__version__.split(".")[0]) >= 6


def new_model(coords: Mapping[str, Any]) -> Any:
    """A ``pm.Model`` with those of the dimensions that are not empty."""
    return pm.Model(coords={dim: labels for dim, labels in coords.items() if len(labels)})


def as_idata(groups: Mapping[str, xr.Dataset]) -> Any:
    """The installed ArviZ's own container."""
    return xr.DataTree.from_dict(dict(groups)) if NEW_STACK else az.InferenceData(**groups)


def posterior_of(idata: Any) -> xr.Dataset:
    """The posterior group as a plain Dataset."""
    return idata["posterior"].to_dataset() if NEW_STACK else idata.posterior


def sparse_dot(matrix: Any, vector: Any) -> Any:
    """A constant sparse matrix times a vector tensor."""
    constant = pytensor.sparse.as_sparse(scipy.sparse.csr_matrix(matrix))
    return pytensor.sparse.structured_dot(constant, vector[:, None])[:, 0]


@contextmanager
def interpreted() -> Iterator[None]:
    """Run PyMC silently and without compiling: the graphs that a kernel leaves it are trivial."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        mode = pytensor.compile.Mode(linker="py", optimizer=None)
        with pytensor.config.change_flags(mode=mode, cxx=""):
            yield
    finally:
        logger.setLevel(level)


class LinearOp(Op):
    """An op that is linear in its one input, so its gradient is its adjoint."""

    def adjoint(self) -> "LinearOp":
        """The op that applies the transposed matrix."""
        raise TypeError(f"{type(self).__name__} defines no adjoint.")

    def _backward(self, inputs: Any, outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        return [self.adjoint()(cotangents[0])]

    if NEW_STACK:
        pullback = _backward
    else:
        L_op = _backward
