"""A model's log density as a function of some spike-and-slab coefficients, for `SurrogateStep`.

It is called from Python, takes PyMC's own points, and can be evaluated without its gradient.
`SumStep` needs a C function of a flat vector instead, which is in `compiled_density`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bayeswave.blocks.compiled_density import consecutive_slices
from bayeswave.blocks.structure import CoefficientSet, prior_parameters, slab_scales
from bayeswave.core.stack import PYTHON_MODE, log_factors, pm, pt, pytensor
from bayeswave.core.typing import Array, State


class CoefficientDensity:
    """The log likelihood of a set of coefficients, its gradient, and the parameters of their prior.

    Here the likelihood is all of the model's density except the priors of the coefficients and of
    their conjugate variables. The coefficients form one vector, which holds each term's slab and
    then each normal variable.

    Attributes
    ----------
    slices, shapes
        The position of each slab and normal in the vector, and its shape in the model, by name.
    size
        The length of the vector.
    dtypes
        The type of each of the model's value variables, by name.
    scales
        The names of the value variables that set the sd of the slabs.
    """

    def __init__(
        self,
        model: Any,
        coefficients: CoefficientSet,
        shapes: Mapping[str, Any],
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        self.terms = coefficients.terms
        continuous = [model[term.slab] for term in self.terms] + coefficients.normals
        self.shapes = {variable.name: shapes[variable.name] for variable in continuous}
        sizes = {name: int(np.prod(shape)) for name, shape in self.shapes.items()}
        self.slices = consecutive_slices(sizes)
        self.size = sum(sizes.values())
        self.dtypes = {value.name: value.dtype for value in model.value_vars}
        self.scales = [model.rvs_to_values[v].name for v in slab_scales(model, coefficients)]

        def compiled(outputs: Sequence[Any], **options: Any) -> Callable[..., list[Array]]:
            settings = {"on_unused_input": "ignore", "trust_input": True, **options}
            return model.compile_fn(outputs, inputs=model.value_vars, point_fn=False, **settings)

        factors = log_factors(model)
        moved = {*coefficients.variables(model), *coefficients.conjugate}
        others = [factor.sum() for variable, factor in factors.items() if variable not in moved]
        log_likelihood = sum(others, pt.constant(0.0))
        log_densities = [log_likelihood]
        if self.scales:
            # The prior of an excluded slab integrates to one, so its log density is dropped.
            for term in self.terms:
                factors[model[term.slab]] *= model.rvs_to_values[model[term.included]]
            log_densities.append(sum(factor.sum() for factor in factors.values()))
        self._log_densities = compiled(log_densities, **compile_kwargs)

        values = [model.rvs_to_values[variable] for variable in continuous]
        gradients = pytensor.grad(
            pm.pytensorf.rewrite_pregrad(log_likelihood), values, disconnected_inputs="ignore"
        )
        self._gradients = compiled(gradients, **compile_kwargs)

        parameters = prior_parameters(model, coefficients)
        self._parameter_names = list(parameters)
        tensors = model.replace_rvs_by_values(list(parameters.values()))
        self._parameters = compiled(tensors, mode=PYTHON_MODE)

    def vector(self, point: State) -> tuple[Array, Array]:
        """The indicators and the coefficients in a point. An excluded coefficient is zero."""
        included = np.ones(self.size, dtype=bool)
        values = np.empty(self.size)
        for name, entries in self.slices.items():
            values[entries] = point[name].ravel()
        for term in self.terms:
            included[self.slices[term.slab]] = point[term.included].ravel()
        return included, values * included

    def with_vector(self, point: State, included: Array, values: Array) -> State:
        """A copy of the point that has these indicators and values."""
        point = dict(point)
        for name, entries in self.slices.items():
            point[name] = values[entries].reshape(self.shapes[name]).astype(self.dtypes[name])
        for term in self.terms:
            indicators = included[self.slices[term.slab]].reshape(self.shapes[term.slab])
            point[term.included] = indicators.astype(self.dtypes[term.included])
        return point

    def log_likelihood(self, point: State) -> float:
        """The log density without the priors of the coefficients and their conjugate variables."""
        return float(self._call(self._log_densities, point)[0])

    def collapsed_log_density(self, point: State) -> float:
        """The whole log density with the excluded slabs integrated out. It needs some `scales`."""
        return float(self._call(self._log_densities, point)[1])

    def gradient(self, point: State, values: Array) -> Array:
        """The gradient of `log_likelihood` at these values, with every coefficient included.

        Entries that are not finite are set to zero.
        """
        point = self.with_vector(point, np.ones(self.size, dtype=bool), values)
        gradient = np.concatenate([part.ravel() for part in self._call(self._gradients, point)])
        return np.where(np.isfinite(gradient), gradient, 0.0)

    def parameters(self, point: State) -> dict[str, Array]:
        """The values of `structure.prior_parameters` at a point."""
        return dict(zip(self._parameter_names, self._call(self._parameters, point), strict=True))

    def _call(self, function: Callable[..., list[Array]], point: State) -> list[Array]:
        return function(*[np.asarray(point[name], dtype) for name, dtype in self.dtypes.items()])
