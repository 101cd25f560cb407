"""A model's log density as a function of one vector of coefficients."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bayeswave.blocks.structure import Group, prior_parameters, scales_of
from bayeswave.core.stack import UNCOMPILED, log_factors, pm, pt, pytensor
from bayeswave.core.typing import Array, State


class GroupDensity:
    """The density of a model without the prior of a group's coefficients.

    The vector holds each term's slab, and then each normal variable.

    Attributes
    ----------
    places
        Where each variable lies in the vector, by name.
    scales
        The names of the value variables that set the sd of the slabs.
    """

    def __init__(
        self, model: Any, group: Group, shapes: Mapping[str, Any], compile_kwargs: Mapping[str, Any]
    ) -> None:
        self.terms = group.terms
        continuous = [model[term.slab] for term in group.terms] + group.normals
        self.shapes = {variable.name: shapes[variable.name] for variable in continuous}
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self.shapes.values())])
        self.places = dict(zip(self.shapes, map(slice, ends[:-1], ends[1:]), strict=True))
        self.size = int(ends[-1])
        self.dtypes = {value.name: value.dtype for value in model.value_vars}
        self.scales = [model.rvs_to_values[variable].name for variable in scales_of(model, group)]

        def compiled(outputs: Sequence[Any], **options: Any) -> Callable[..., list[Array]]:
            settings = {"on_unused_input": "ignore", "trust_input": True, **options}
            return model.compile_fn(outputs, inputs=model.value_vars, point_fn=False, **settings)

        factors = log_factors(model)
        own = group.coefficients(model)
        moved = {*own, *group.conjugate}
        rest = sum((f.sum() for v, f in factors.items() if v not in moved), pt.constant(0.0))
        outputs = [rest]
        if self.scales:
            for term in group.terms:
                factors[model[term.slab]] *= model.rvs_to_values[model[term.included]]
            outputs.append(sum(factor.sum() for factor in factors.values()))
        self._value = compiled(outputs, **compile_kwargs)
        values = [model.rvs_to_values[variable] for variable in continuous]
        slopes = pytensor.grad(
            pm.pytensorf.rewrite_pregrad(rest), values, disconnected_inputs="ignore"
        )
        self._gradient = compiled(slopes, **compile_kwargs)
        parameters = prior_parameters(model, group)
        self._parameter_names = list(parameters)
        outputs = model.replace_rvs_by_values(list(parameters.values()))
        self._parameters = compiled(outputs, mode=UNCOMPILED)

    def vector(self, point: State) -> tuple[Array, Array]:
        """The indicators and the values in a point. A coefficient that is out counts as zero."""
        included, values = np.ones(self.size, dtype=bool), np.empty(self.size)
        for name, place in self.places.items():
            values[place] = point[name].ravel()
        for term in self.terms:
            included[self.places[term.slab]] = point[term.included].ravel()
        return included, values * included

    def with_vector(self, point: State, included: Array, values: Array) -> State:
        """The point with these indicators and values."""
        point = dict(point)
        for name, place in self.places.items():
            point[name] = values[place].reshape(self.shapes[name]).astype(self.dtypes[name])
        for term in self.terms:
            flags = included[self.places[term.slab]].reshape(self.shapes[term.slab])
            point[term.included] = flags.astype(self.dtypes[term.included])
        return point

    def rest(self, point: State) -> float:
        """The log density of all but the group's own variables."""
        return float(self._call(self._value, point)[0])

    def collapsed(self, point: State) -> float:
        """The whole log density, with the slabs that are switched off integrated out."""
        return float(self._call(self._value, point)[1])

    def gradient(self, point: State, values: Array) -> Array:
        """The gradient of `rest` with every coefficient in. Where it is not finite it is zero."""
        point = self.with_vector(point, np.ones(self.size, dtype=bool), values)
        slopes = np.concatenate([slope.ravel() for slope in self._call(self._gradient, point)])
        return np.where(np.isfinite(slopes), slopes, 0.0)

    def parameters(self, point: State) -> dict[str, Array]:
        """The values of `structure.prior_parameters`."""
        return dict(zip(self._parameter_names, self._call(self._parameters, point), strict=True))

    def _call(self, function: Callable[..., list[Array]], point: State) -> list[Array]:
        return function(*[np.asarray(point[name], dtype) for name, dtype in self.dtypes.items()])
