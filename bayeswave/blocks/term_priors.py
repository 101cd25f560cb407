"""Reading the priors of some terms' variables from a model, for the compiled sampler.

A user may have replaced a prior, fixed a variable with ``pm.do``, or added a potential. The sampler
proposes under priors of its own, so each variable is handled in one of these ways:

1. The sampler is given the model's prior exactly: as other parameters, a fixed value or a table.
2. The sampler uses a *stand-in* prior. The ratio of the model's prior to the stand-in then enters
   the acceptance ratio.
3. The prior of some coefficients is *approximated* from its gradient, as the likelihood is, and the
   acceptance ratio corrects for that too.

An edit that fits none of these raises `UnsupportedEditError`. Throughout, `name` is the terms' own
name for a variable, and `term_prior` is the prior that its term gave it.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bayeswave.blocks.graphs import ModelGraph, all_term_nodes
from bayeswave.blocks.marks import has_original_prior
from bayeswave.blocks.prior_tables import (
    centred_normal_prior,
    moment_matched_prior,
    parameters_in_family,
    prior_tables,
)
from bayeswave.core.stack import current_shape, current_value
from bayeswave.samplers.priors import LogNormal, Normal, Prior
from bayeswave.terms.changed_priors import Change, FixedIndicators, FixedValue
from bayeswave.terms.component import CoefficientGroup, Component
from bayeswave.terms.events import EventsComponent
from bayeswave.terms.predictor import INTERCEPT, Predictor

# Approximating the prior of some coefficients hides from the sampler how it depends on their
# scales. With more coefficients than this, that dependence matters more than a potential on them.
_MOST_APPROXIMATED_WITH_SCALES = 3
# A lognormal prior with this sd fixes the typical size of events.
_FIXING_LOG_SD = 1e-9


class UnsupportedEditError(Exception):
    """The compiled sampler cannot take an edit. The message names what was edited."""


class DependentPrior(NamedTuple):
    """A prior whose `parameters` are tensors that depend on other variables of the model.

    `family` is a class of prior, or `FixedValue` for a variable that is a function of the others.
    """

    family: type
    parameters: list[Any]


@dataclass(eq=False)
class TermPriors:
    """How the sampler handles the prior of each variable of one predictor, by the terms' names.

    Attributes
    ----------
    variables
        The model's free variable for each name.
    changes
        The constant priors that replace the sampler's own.
    dependent
        The priors that depend on other variables, and are set anew before each move.
    stand_ins
        The priors that the sampler uses although the model has others. Each is either among the
        `changes` or the term's own.
    approximated
        The names of the coefficients, and perhaps the intercept, whose prior is approximated.
    known_factors
        The set of the model's factors that the sampler's priors represent exactly.
    """

    variables: dict[str, Any] = field(default_factory=dict)
    changes: dict[str, Change] = field(default_factory=dict)
    dependent: dict[str, DependentPrior] = field(default_factory=dict)
    stand_ins: dict[str, Prior] = field(default_factory=dict)
    approximated: list[str] = field(default_factory=list)
    known_factors: set[Any] = field(default_factory=set)


class PriorReader:
    """Reads priors from a model's graph, and collects them in one `TermPriors`.

    Parameters
    ----------
    node
        The terms' `TermValues` node. Its inputs show what an edit has made of each variable.
    movable
        The free variables that the step may move.
    """

    def __init__(self, graph: ModelGraph, node: Any, movable: Collection[Any]) -> None:
        self.graph = graph
        self.movable = movable
        self.aliases = node.op.terms.aliases
        _seed, _places, _covariates, *tensors = node.inputs
        self.inputs = dict(zip(node.op.variables, tensors, strict=True))
        self.priors = TermPriors()

    def read(self, predictor: Predictor) -> TermPriors:
        """Add the priors of all a predictor's variables, and return all that have been read."""
        events = predictor.find(EventsComponent)
        handled = {INTERCEPT}
        if predictor.intercept is not None:
            self._read_normal(INTERCEPT, predictor.intercept, may_approximate=True)
        for component in predictor.components:
            if component is events:
                for name, term_prior in events.priors.items():
                    self._read_event_parameter(events, name, term_prior)
            else:
                self._read_scales(component)
            for name in component.state_priors:
                self._read_first_slope(name)
            for coefficients in component.all_coefficients:
                self._read_coefficients(coefficients)
                handled.add(coefficients.name)
            handled |= {*component.priors, *component.state_priors}

        # The rest are variables over the rows, such as shocks and events.
        for name in predictor.variable_names():
            if name in handled:
                continue
            if events is None or name != events.effect:
                self._read_unedited(name, [name])
            elif not self._read_fixed_indicators(name, allowed_values=(0,)):
                self._read_unedited(name, _indicator_and_slab_names(name))
        return self.priors

    def _read_scales(self, component: Component) -> None:
        """Read the hyperparameters of a component. The sampler takes no table for a sparsity."""
        sparsities = {c.sparsity[0] for c in component.coefficients if c.sparsity}
        for name, term_prior in component.priors.items():
            self.read_hyperparameter(
                name,
                term_prior,
                takes_tables=name not in sparsities,
                may_be_derived=name not in component.filter_slots,
            )

    def read_hyperparameter(
        self,
        name: str,
        term_prior: Prior,
        takes_tables: bool = True,
        may_be_derived: bool = False,
        keeps_family: bool = True,
    ) -> None:
        """Read the prior of a hyperparameter, such as a scale or an inclusion probability.

        Parameters
        ----------
        takes_tables
            Whether the sampler can take a tabulated prior for it.
        may_be_derived
            Whether it may be a function of other variables. That is possible only if it affects
            the values of the terms through other variables' priors alone.
        keeps_family
            Whether the sampler can take other parameters in the family of `term_prior`.
        """
        priors = self.priors
        variable = self._take_variable(name)
        if variable is None:
            if may_be_derived and self.graph.parents_of([self.inputs[name]]):
                priors.dependent[name] = DependentPrior(FixedValue, [self.inputs[name]])
            else:
                priors.changes[name] = self._fixed_value(name)
            return

        self._require_input_from(name, [variable])
        alias = self.aliases[name]
        can_tabulate = takes_tables and not self.graph.parents[variable]
        is_scalar = np.prod(current_shape(variable)) == 1
        potentials = self.graph.potentials_on(variable) if can_tabulate and is_scalar else []
        if keeps_family and not potentials and self._read_parameters(name, variable, term_prior):
            return
        if has_original_prior(variable) and not potentials:
            priors.known_factors.add(variable)
        elif can_tabulate:
            priors.changes[name] = prior_tables(variable, potentials, term_prior, alias)
            priors.known_factors |= {variable, *potentials}
        elif takes_tables:
            self._use_stand_in(name, term_prior)
        else:
            self._use_stand_in(name, moment_matched_prior(variable, term_prior, alias))

    def _read_event_parameter(self, events: EventsComponent, name: str, term_prior: Prior) -> None:
        """Read the prior of the events' rate, their typical size, or their share that rise.

        The sampler has a single prior for all typical sizes, and a uniform one for that share.
        """
        if name == events.rate:
            self.read_hyperparameter(name, term_prior, takes_tables=False)
            return
        variable = self._take_variable(name)
        if variable is None:
            value = self._fixed_value(name).value
            if name == events.rising or np.ptp(value):
                raise UnsupportedEditError(self.aliases[name].name)
            self.priors.changes[name] = LogNormal.about(value.flat[0], _FIXING_LOG_SD)
        elif has_original_prior(variable) and not self.graph.parents[variable]:
            self.priors.known_factors.add(variable)
        elif name == events.rising:
            self.priors.stand_ins[name] = term_prior
        else:
            self._use_stand_in(name, moment_matched_prior(variable, term_prior, self.aliases[name]))

    def _read_normal(self, name: str, term_prior: Normal | None, may_approximate: bool) -> None:
        """Read the prior of the intercept, or of dense coefficients, which have no `term_prior`.

        If another factor, such as a potential, depends on the variable, approximating lets the
        proposals take that factor into account. Without `may_approximate`, a variable that has its
        original prior keeps it even then.
        """
        priors = self.priors
        variable = self._take_variable(name)
        if variable is None:
            priors.changes[name] = self._fixed_value(name)
            return
        self._require_input_from(name, [variable])
        has_children = any(variable in parents for parents in self.graph.parents.values())
        if has_children and (may_approximate or not has_original_prior(variable)):
            priors.approximated.append(name)
        elif has_original_prior(variable):
            priors.known_factors.add(variable)
        # No parameters equal NaN, so any normal prior of dense coefficients counts as a change.
        elif not self._read_parameters(name, variable, term_prior or Normal(np.nan, np.nan)):
            priors.approximated.append(name)

    def _read_first_slope(self, name: str) -> None:
        """Read the prior of a trend's first slope. The filter needs it normal with mean zero."""
        variable = self._take_variable(name)
        if variable is None:
            fixed = self._fixed_value(name)
            if fixed.value.any():
                raise UnsupportedEditError(self.aliases[name].name)
            self.priors.changes[name] = fixed
        elif has_original_prior(variable):
            self.priors.known_factors.add(variable)
        else:
            self._use_stand_in(name, centred_normal_prior(variable))

    def _read_coefficients(self, coefficients: CoefficientGroup) -> None:
        """Read the prior of dense coefficients, or the indicators and the slab of sparse ones."""
        effect = coefficients.name
        if coefficients.sparsity is None:
            are_few = len(coefficients.sd) <= _MOST_APPROXIMATED_WITH_SCALES
            self._read_normal(effect, None, may_approximate=not coefficients.scales or are_few)
            return
        if self._read_fixed_indicators(effect, allowed_values=(0, 1)):
            return
        included, slab = _indicator_and_slab_names(effect)
        variable = self._take_variable(slab)
        if variable is None or has_original_prior(variable) or self.graph.parents[variable]:
            self._read_unedited(effect, [included, slab])
            return
        self._read_unedited(effect, [included], other_inputs=[variable])
        # The sampler has the prior under the effect's name, and the model under the slab's.
        stand_in = centred_normal_prior(variable)
        self.priors.changes[effect] = stand_in
        self.priors.stand_ins[slab] = stand_in

    def _read_fixed_indicators(self, effect: str, allowed_values: tuple[int, ...]) -> bool:
        """If an effect's indicators are constants with allowed values, read it and return True."""
        included, slab = _indicator_and_slab_names(effect)
        model = self.graph.model
        tensor = model.named_vars.get(self.aliases[included].name)
        if tensor is None or tensor in model.basic_RVs or self.graph.parents_of([tensor]):
            return False
        indicators = current_value(tensor)
        if not np.isin(indicators, allowed_values).all():
            return False
        self._read_unedited(effect, [slab])
        self.priors.changes[effect] = FixedIndicators(indicators != 0)
        return True

    def _read_unedited(
        self, name: str, parts: list[str], other_inputs: Collection[Any] = ()
    ) -> None:
        """Read a variable of the sampler's whose `parts` in the model must keep their priors.

        It must be computed from just those parts and any `other_inputs`.
        """
        variables = [self._take_variable(part) for part in parts]
        for part, variable in zip(parts, variables, strict=True):
            if variable is None or not has_original_prior(variable):
                raise UnsupportedEditError(self.aliases[part].name)
        self._require_input_from(name, [*variables, *other_inputs])
        self.priors.known_factors.update(variables)

    def _read_parameters(self, name: str, variable: Any, term_prior: Prior) -> bool:
        """If a variable's prior has the family of `term_prior`, read it and return True.

        Its parameters may not depend on the same terms' variables, which change during a sweep.
        """
        alias = self.aliases[name]
        parameters = parameters_in_family(variable, term_prior, alias)
        if parameters is None:
            return False
        parents = self.graph.parents[variable]
        if parents:
            named_variables = self.graph.model.named_vars
            if any(named_variables.get(other.name) in parents for other in self.aliases.values()):
                return False
            self.priors.dependent[name] = DependentPrior(type(term_prior), list(parameters))
        else:
            values = [current_value(parameter) for parameter in parameters]
            prior = alias.term_prior(type(term_prior), values)
            pairs = zip(vars(prior).values(), vars(term_prior).values(), strict=True)
            if not all(np.allclose(new, old, rtol=1e-12, atol=0) for new, old in pairs):
                self.priors.changes[name] = prior
        self.priors.known_factors.add(variable)
        return True

    def _use_stand_in(self, name: str, stand_in: Prior) -> None:
        self.priors.changes[name] = stand_in
        self.priors.stand_ins[name] = stand_in

    def _take_variable(self, name: str) -> Any:
        """Record and return the model's free variable for a name, or None if it has none.

        A free variable that belongs to another step is an unsupported edit.
        """
        alias = self.aliases.get(name)
        if alias is None:
            return None
        variable = self.graph.model.named_vars.get(alias.name)
        if variable not in self.graph.free_variables:
            return None
        if variable not in self.movable:
            raise UnsupportedEditError(variable.name)
        self.priors.variables[name] = variable
        return variable

    def _require_input_from(self, name: str, variables: Collection[Any]) -> None:
        """Raise unless the node's input of this name is computed from just these free variables."""
        if name in self.inputs and self.graph.parents_of([self.inputs[name]]) != set(variables):
            raise UnsupportedEditError(self.aliases[name].name)

    def _fixed_value(self, name: str) -> FixedValue:
        """The value of a variable that is not free, and must therefore be a constant."""
        self._require_input_from(name, [])
        return FixedValue(current_value(self.inputs[name]))


def edited_future_variable(model: Any) -> str:
    """The name of an edited variable that forecasts would draw from its original prior, or "".

    A forecast draws new shocks and events from the term's own prior, so it would ignore the edit.
    """
    for node in all_term_nodes(model):
        terms = node.op.terms
        for name in terms.extended_variables():
            variable = model.named_vars.get(terms.aliases[name].name)
            if variable not in model.free_RVs or not has_original_prior(variable):
                return terms.aliases[name].name
    return ""


def _indicator_and_slab_names(effect: str) -> list[str]:
    """The names of the indicators and of the slab whose product is an effect."""
    prefix = effect.removesuffix("effect")
    return [prefix + "included", prefix + "slab"]
