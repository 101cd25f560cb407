"""The ingredients that the Bayesian regression's PyMC model and its kernel share.

They are the constants of the priors, the values that the pilot fit fixes (`PacketSetup`), and the
training data as a labelled design matrix (`Regressors`).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayeswave.core.storage import storable
from bayeswave.core.typing import Array
from bayeswave.packet_regression.candidates import packet_names
from bayeswave.packet_regression.features import Design, training_columns
from bayeswave.packet_regression.memory import ResidualMemory
from bayeswave.packet_regression.records import Records

#: The prior probability that an input itself is in the model.
INPUT_INCLUSION = 0.5
#: The prior sd of the log of the precision: a shape, or one over sigma squared.
LOG_PRECISION_SD = 2.0
#: The shape of the Gamma prior of Juarez and Steel (2010), here on the degrees of freedom above 2.
FREEDOM_PRIOR_SHAPE = 2.0
#: The rate of that prior.
FREEDOM_PRIOR_RATE = 0.1
#: The name of the dimension of each group of smooth terms, in the order of their columns.
SMOOTH_DIMS = {"direction": "term", "surface": "surface_term", "calendar": "calendar_term"}
#: The name of the variable that sets each family's scatter. The other families have none.
DISPERSION = {"gamma": "shape", "negative_binomial": "shape", "normal": "sigma", "student": "sigma"}

# The shape of the inverse-gamma prior on the variance of each group of coefficients.
_VARIANCE_SHAPE = 1.5
# No packet has a higher prior probability than this, however few candidates there are.
_MAX_PACKET_INCLUSION = 0.5


@storable
@dataclass(frozen=True, eq=False)
class PacketSetup:
    """The values that are fixed before sampling.

    `anchor`, `precision` and `typical_size` are pilot estimates that only tune the sampler. They do
    not change the posterior.

    Attributes
    ----------
    family, expected_model_size
        The estimator's settings of these names.
    priors
        A number for every key in `settings.PRIORS`, either the user's or the default.
    weight
        The power to which the likelihood is raised. Below one, it allows for serial correlation.
    anchor
        The value of eta at each training row about which the sampler expands the log likelihood.
    precision
        The precision at which it does so, and near which chains start.
    typical_size
        The usual number of selected columns, which sets the number of moves in a sweep.
    memory
        The model of the residuals' serial correlation, which the normal family has in place of a
        weight below one.
    """

    family: str
    priors: dict[str, float]
    expected_model_size: float
    weight: float
    anchor: Array
    precision: float
    typical_size: float
    memory: ResidualMemory | None = None

    def variance_prior(self, group: str) -> tuple[float, float]:
        """The (shape, rate) of the inverse-gamma prior on the variance of a group's coefficients.

        The `group` is "packet", or a key of `SMOOTH_DIMS`.
        """
        return _VARIANCE_SHAPE, _VARIANCE_SHAPE * self.priors[f"{group}_scale"] ** 2


class Innovations(NamedTuple):
    """The regression after whitening, so that its errors are independent.

    Attributes
    ----------
    y
        The target. It is centred on the intercept's prior mean, whitened, and then has that mean
        added back.
    columns
        The whitened design matrix, over (column, row).
    sd
        Each residual's sd given the rows before it, as a share of its marginal sd.
    """

    y: Array
    columns: Array
    sd: Array


class Regressors:
    """The target and the design matrix at the training rows, with their labels.

    Attributes
    ----------
    y, time
        The target and the stamps of those rows.
    columns
        The design matrix, over (column, row).
    smooth, inputs, packets
        The slices of the columns that hold each group of smooth terms (by name), the inputs
        themselves, and the packets.
    packet_table
        The labels of the packets.
    coords
        The labels of the model's dimensions.
    inclusion
        Each column's prior probability of being in the model. The intercept and the smooth terms
        have 1.
    """

    def __init__(self, records: Records, design: Design, expected_model_size: float) -> None:
        self.y = records.y.column[records.rows]
        self.time = records.y.index[records.rows]
        self.columns = training_columns(design, records)
        self.packet_table = design.packet_table(records.inputs)

        self.coords: dict[str, Any] = {"row": records.rows, "term": []}
        self.smooth: dict[str, slice] = {}
        start = 1  # after the intercept
        for group, names in design.smooth_terms(records.inputs).items():
            self.coords[SMOOTH_DIMS[group]] = names
            self.smooth[group] = slice(start, start + len(names))
            start += len(names)
        self.coords["input"] = records.inputs.linear_names
        self.inputs = slice(start, start + len(self.coords["input"]))
        self.coords["packet"] = packet_names(self.packet_table).tolist()
        self.packets = slice(self.inputs.stop, self.inputs.stop + len(self.packet_table))

        self.inclusion = np.ones(len(self.columns))
        self.inclusion[self.inputs] = INPUT_INCLUSION
        levels = self.packet_table["level"].to_numpy(float)
        self.inclusion[self.packets] = _packet_inclusion(levels, expected_model_size)

    @property
    def variance_groups(self) -> dict[str, slice]:
        """The columns of each group whose coefficients share a learned prior variance."""
        return {**self.smooth, "packet": self.packets}

    def innovations(self, setup: PacketSetup) -> Innovations:
        """Whiten the regression by the setup's memory. Without a memory it is unchanged."""
        if setup.memory is None:
            return Innovations(self.y, self.columns, np.ones(len(self.y)))
        prior_mean = setup.priors["intercept_mean"]
        y_and_columns = np.vstack([self.y - prior_mean, self.columns])
        whitened, sd = setup.memory.whitened(y_and_columns, self.coords["row"])
        return Innovations(whitened[0] + prior_mean, whitened[1:], sd)


def _packet_inclusion(levels: Array, expected_model_size: float) -> Array:
    """Each packet's prior probability. They add up to the expected size, unless some are capped.

    The probability halves every two levels. Deep levels hold most of the packets, and with equal
    probabilities they would crowd out the few short ones.
    """
    relative = 2.0 ** (-levels / 2)
    return np.minimum(expected_model_size * relative / relative.sum(), _MAX_PACKET_INCLUSION)
