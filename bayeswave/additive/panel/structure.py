"""The parts of the model of several series, assembled on their data.

The package's docstring gives the model as a formula.
"""

from collections.abc import Sequence

from bayeswave.additive.composition import Composition
from bayeswave.additive.panel.effects import MeanEffects, typical_frame
from bayeswave.additive.panel.factors import Factors
from bayeswave.additive.panel.pooling import Pooling
from bayeswave.additive.panel.sharing import Sharing
from bayeswave.samplers.priors import LogNormal
from bayeswave.terms.context import Context
from bayeswave.terms.predictor import INTERCEPT, Predictor

#: The loadings on the shared terms are Student-t about one. This is the prior of their scale.
LOADING_SD = LogNormal.about(0.1, 1.2)
#: The loadings' degrees of freedom. Heavy tails let a few series ignore the shared terms, or have
#: them with the opposite sign.
LOADING_FREEDOM = 3.0
#: The prefix of the names of the shared terms' variables and dimensions.
SHARED = "shared_"


class Panel:
    """The model of several series, from which its ``pm.Model``, sampler and answers are derived.

    Attributes
    ----------
    compositions
        Each series' own terms, family and data.
    sizes
        Each series' size, which multiplies the shared terms and the mean effects.
    shared
        The predictor of the shared terms, for a series of size one. It has no intercept.
    effects, factors, pooling
        The mean effects, the latent factors, and the hierarchical prior of the series' scales.
    dims
        The dimensions of each common variable of the sampler.
    """

    def __init__(self, compositions: Sequence[Composition], sharing: Sharing) -> None:
        first = compositions[0]
        self.compositions = list(compositions)
        self.sharing = sharing
        self.sizes = sharing.sizes
        self.rows = first.frame.rows

        frame = typical_frame([composition.frame for composition in compositions])
        exponential = first.log or not first.has_noise
        numbers = sharing.numbers
        context = Context(frame, numbers["spread"], numbers["step"], exponential, numbers)
        self.shared = Predictor(sharing.shared, context, None)
        self.effects = MeanEffects(sharing.effects, context)
        self.factors = Factors(compositions, sharing.most_factors, sharing.events)
        self.pooling = Pooling(compositions)
        self.dims = self._common_dims()

    def _common_dims(self) -> dict[str, tuple[str, ...]]:
        dims = {
            SHARED + name: tuple(SHARED + dim for dim in self.shared.dims.get(name, ()))
            for name in self.shared.variable_names()
        }
        dims |= self.factors.dims
        dims["mean_effect"] = ("effect",)
        dims["pooled_shift"] = ("pooled",)
        dims["pooled_share"] = ("pooled",)
        if self.sharing.learns_loadings:
            dims["loading"] = ("channel",)
            dims["loading_sd"] = ()
        return dims

    @property
    def intercept_component(self) -> str:
        """The name of the component that includes a series' intercept.

        That is the series' own trend, or else a shared trend. Without either, the intercept is a
        component by itself.
        """
        trend = self.compositions[0].mean.trend or self.shared.trend
        return INTERCEPT if trend is None else trend.name

    def component_names(self) -> list[str]:
        """The names of the components that, with the common noise, add up to a series' predictor.

        An own term and a common term that have the same name make one component.
        """
        predictors = self.compositions[0].mean, self.shared, self.effects.predictor
        names = [component.name for predictor in predictors for component in predictor.components]
        return list(dict.fromkeys([self.intercept_component, *names]))
