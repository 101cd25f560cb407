"""What the Bayesian regression is made of: its labelled columns, and its settled priors."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.packet_regression.features import Design, training_columns
from bayeswave.packet_regression.memory import ResidualMemory
from bayeswave.packet_regression.records import Records
from bayeswave.packet_regression.reporting import packet_names

INPUT_INCLUSION = 0.5
#: The shape of the inverse-gamma prior on each learned variance.
VARIANCE_SHAPE = 1.5
#: The sd of the log of a shape, or of a precision.
LOG_PRECISION_SD = 2.0
#: The Gamma prior (shape, rate) of Juarez and Steel (2010), here on the degrees of freedom above 2.
FREEDOM_PRIOR = (2.0, 0.1)
#: The dimension of each group of smooth terms.
SMOOTH_DIMS = {"direction": "term", "surface": "surface_term", "calendar": "calendar_term"}
#: The variable that sets each family's scatter.
DISPERSION = {"gamma": "shape", "negative_binomial": "shape", "normal": "sigma", "student": "sigma"}


@storable
@dataclass(frozen=True, eq=False)
class PacketSetup:
    """What was settled before sampling: the priors, and where the surrogate is anchored.

    The residuals' serial correlation is allowed for by a `memory`, or else by the `weight`.
    """

    family: str
    priors: dict[str, float]
    expected_model_size: float
    weight: float
    anchor: Array
    precision: float
    typical_size: float
    memory: ResidualMemory | None = None

    def variance_prior(self, name: str) -> tuple[float, float]:
        """The inverse-gamma (shape, rate) of the variance of the packets, or of a smooth group."""
        return VARIANCE_SHAPE, VARIANCE_SHAPE * self.priors[f"{name}_scale"] ** 2


class Innovations(NamedTuple):
    """The regression whose errors are independent, and each row's `sd` given the rows before it.

    With a memory, `y` and the `columns` are whitened, and y keeps the intercept's prior mean.
    """

    y: Array
    columns: Array
    sd: Array


class Regressors:
    """The training rows: y, and columns for the intercept, smooth terms, inputs and packets."""

    def __init__(self, records: Records, design: Design, expected_model_size: float) -> None:
        self.y = records.y.column[records.rows]
        self.columns = training_columns(design, records)
        self.table = design.packet_table(records.inputs)
        self.time = records.y.index[records.rows]
        groups = design.smooth_terms(records.inputs)
        names = {SMOOTH_DIMS[group]: terms for group, terms in groups.items()}
        names |= {"input": records.inputs.plain_names, "packet": packet_names(self.table).tolist()}
        self.coords: dict[str, Any] = {"row": records.rows, "term": [], **names}
        ends = np.cumsum([1, *map(len, names.values())])
        *smooth, self.inputs, self.packets = map(slice, ends[:-1], ends[1:])
        self.smooth = dict(zip(groups, smooth, strict=True))
        # Deep levels hold most packets. Halving the odds every two levels keeps them from
        # crowding out the few short ones.
        share = 2.0 ** (-self.table["level"].to_numpy(float) / 2)
        self.inclusion = np.ones(len(self.columns))
        self.inclusion[self.inputs] = INPUT_INCLUSION
        self.inclusion[self.packets] = np.minimum(expected_model_size * share / share.sum(), 0.5)

    def innovations(self, setup: PacketSetup) -> Innovations:
        """Without a memory, they are the rows as they stand."""
        if setup.memory is None:
            return Innovations(self.y, self.columns, np.ones(len(self.y)))
        mean = setup.priors["intercept_mean"]
        both, sd = setup.memory.whitened(
            np.vstack([self.y - mean, self.columns]), self.coords["row"]
        )
        return Innovations(both[0] + mean, both[1:], sd)
