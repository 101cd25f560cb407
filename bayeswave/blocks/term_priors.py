"""What a model says of the variables of some terms, and how the compiled sampler can follow it.

The sampler proposes under priors of its own. Wherever it can, it is given the model's. Elsewhere it
gets a stand-in, and the ratio of the two priors joins the factors on which a proposal is accepted.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayeswave.blocks import prior_tables
from bayeswave.blocks.graphs import ModelGraph, all_term_nodes
from bayeswave.blocks.marks import has_own_prior
from bayeswave.core.stack import pm, present_shape, present_value
from bayeswave.samplers.metropolis import LogNormal, Normal, Prior
from bayeswave.terms.alias import Alias
from bayeswave.terms.changed_priors import Change, Held, Included
from bayeswave.terms.component import Coefficients
from bayeswave.terms.events import EventsComponent
from bayeswave.terms.predictor import INTERCEPT, Predictor

# A potential on more coefficients than this leaves them under their scales, which they need more.
_MOST_LEAVING_SCALES = 3
# A typical size of events is held by a lognormal prior with this sd.
_HELD_LOG_SD = 1e-9


class UnsupportedEditError(Exception):
    """The compiled sampler cannot follow what was done to the variable that this names."""


@dataclass(eq=False)
class TermPriors:
    """The priors of one predictor's variables, by the terms' names.

    Attributes
    ----------
    free
        The model's free variables.
    changes
        Those priors that are fixed, and that the sampler's own must give way to.
    following
        For priors that follow other variables: the kind of change, and its parameters as tensors.
    stand_ins
        The sampler's priors that are not the model's, as changes or as its own.
    fitted
        The coefficients whose priors the sampler sees as it sees the likelihood: by a surrogate.
    known
        The factors of the model that the sampler's priors stand for exactly.
    """

    free: dict[str, Any] = field(default_factory=dict)
    changes: dict[str, Change] = field(default_factory=dict)
    following: dict[str, tuple[type, list[Any]]] = field(default_factory=dict)
    stand_ins: dict[str, Prior] = field(default_factory=dict)
    fitted: list[str] = field(default_factory=list)
    known: set[Any] = field(default_factory=set)


class PriorReader:
    """Reads `TermPriors`. The node of `TermValues` tells what each variable has become."""

    def __init__(self, graph: ModelGraph, node: Any, movable: Collection[Any]) -> None:
        self.graph, self.movable, self.aliases = graph, movable, node.op.terms.aliases
        self.inputs = dict(zip(node.op.variables, node.inputs[3:], strict=True))
        self.priors = TermPriors()

    def read(self, predictor: Predictor) -> TermPriors:
        """The priors of a predictor's variables. Raises `UnsupportedEditError`."""
        events = predictor.find(EventsComponent)
        names = predictor.variable_names()
        if predictor.intercept is not None:
            self._read_normal(INTERCEPT, predictor.intercept, may_be_fitted=True)
        for component in predictor.components:
            shares = {own.sparsity[0] for own in component.coefficients if own.sparsity}
            for name, own in component.priors.items():
                if component is events:
                    self._read_of_events(events, name, own)
                else:
                    self.read_scale(name, own, name not in shares, name not in component.filtered)
            for name, own in component.state_priors.items():
                self._read_first_slope(name, own)
            for coefficients in component.all_coefficients:
                self._read_coefficients(coefficients)
        read = {INTERCEPT, *predictor.priors}
        read |= {own.name for c in predictor.components for own in c.all_coefficients}
        read |= {name for component in predictor.components for name in component.state_priors}
        for name in (name for name in names if name not in read):
            is_effect = events is not None and name == events.effect
            if not (is_effect and self._read_inclusion(name, may_have_any=False)):
                self._read_unchanged(name, _factors_of(name) if is_effect else [name])
        return self.priors

    def _variable(self, name: str) -> Any:
        """The model's free variable, if it has one that the step may move."""
        alias = self.aliases.get(name)
        variable = alias and self.graph.model.named_vars.get(alias.name)
        if variable not in self.graph.free:
            return None
        if variable not in self.movable:
            raise UnsupportedEditError(variable.name)
        self.priors.free[name] = variable
        return variable

    def _check_input(self, name: str, variables: Collection[Any]) -> None:
        """The values of the terms must follow from these variables, as the sampler takes it."""
        if name in self.inputs and self.graph.read_by([self.inputs[name]]) != set(variables):
            raise UnsupportedEditError(self.aliases[name].name)

    def _held(self, name: str) -> Held:
        self._check_input(name, [])
        return Held(present_value(self.inputs[name]))

    def _read_parameters(self, name: str, variable: Any, own: Prior) -> bool:
        """Take the parameters of a prior of the sampler's own family. Returns whether it is one."""
        alias = self.aliases[name]
        if (parameters := prior_tables.parameters_of(variable, own, alias)) is None:
            return False
        if parents := self.graph.reads[variable]:
            if any(
                self.graph.model.named_vars.get(a.name) in parents for a in self.aliases.values()
            ):
                return False
            self.priors.following[name] = type(own), list(parameters)
        else:
            changed = alias.term_prior(type(own), [present_value(one) for one in parameters])
            pairs = zip(vars(changed).values(), vars(own).values(), strict=True)
            if not all(np.allclose(new, old, rtol=1e-12, atol=0) for new, old in pairs):
                self.priors.changes[name] = changed
        self.priors.known.add(variable)
        return True

    def read_scale(
        self,
        name: str,
        own: Prior,
        takes_tables: bool = True,
        may_follow: bool = False,
        keeps_family: bool = True,
    ) -> None:
        """A variable that shapes others.

        One that `may_follow` others sets no value of the terms itself. Unless the sampler
        `keeps_family`, it cannot take other parameters for the prior of its `own`.
        """
        priors, variable = self.priors, self._variable(name)
        if variable is None:
            if may_follow and self.graph.read_by([self.inputs[name]]):
                priors.following[name] = Held, [self.inputs[name]]
            else:
                priors.changes[name] = self._held(name)
            return
        self._check_input(name, [variable])
        alias, can_tabulate = self.aliases[name], takes_tables and not self.graph.reads[variable]
        is_single = np.prod(present_shape(variable)) == 1
        potentials = self.graph.potentials_on(variable) if can_tabulate and is_single else []
        if keeps_family and not potentials and self._read_parameters(name, variable, own):
            return
        if has_own_prior(variable) and not potentials:
            priors.known.add(variable)
        elif can_tabulate:
            priors.changes[name] = prior_tables.tables_of(variable, potentials, own, alias)
            priors.known |= {variable, *potentials}
        else:
            stand_in = own if takes_tables else prior_tables.stand_in_for(variable, own, alias)
            priors.changes[name] = priors.stand_ins[name] = stand_in

    def _read_of_events(self, events: EventsComponent, name: str, own: Prior) -> None:
        """The sampler has one prior for all typical sizes, and a flat one for `rising`."""
        priors = self.priors
        if name == events.rate:
            self.read_scale(name, own, takes_tables=False)
        elif (variable := self._variable(name)) is None:
            value = self._held(name).value
            if name == events.rising or np.ptp(value):
                raise UnsupportedEditError(self.aliases[name].name)
            priors.changes[name] = LogNormal.about(value.flat[0], _HELD_LOG_SD)
        elif has_own_prior(variable) and not self.graph.reads[variable]:
            priors.known.add(variable)
        elif name == events.rising:
            priors.stand_ins[name] = own
        else:
            stand_in = prior_tables.stand_in_for(variable, own, self.aliases[name])
            priors.changes[name] = priors.stand_ins[name] = stand_in

    def _read_normal(self, name: str, own: Normal | None, may_be_fitted: bool) -> None:
        """The intercept or some dense coefficients. Those have no prior of their `own` here."""
        priors, variable = self.priors, self._variable(name)
        if variable is None:
            priors.changes[name] = self._held(name)
            return
        self._check_input(name, [variable])
        is_read = any(variable in reads for reads in self.graph.reads.values())
        if is_read and (may_be_fitted or not has_own_prior(variable)):
            priors.fitted.append(name)
        elif has_own_prior(variable):
            priors.known.add(variable)
        elif not self._read_parameters(name, variable, own or Normal(np.nan, np.nan)):
            priors.fitted.append(name)

    def _read_first_slope(self, name: str, own: Prior) -> None:
        """The filter's first slope has a mean of zero."""
        if (variable := self._variable(name)) is None:
            self.priors.changes[name] = held = self._held(name)
            if held.value.any():
                raise UnsupportedEditError(self.aliases[name].name)
        elif has_own_prior(variable):
            self.priors.known.add(variable)
        else:
            self.priors.changes[name] = self.priors.stand_ins[name] = _centred_normal(variable)

    def _read_coefficients(self, own: Coefficients) -> None:
        if own.sparsity is None:
            may_be_fitted = not own.scales or len(own.sd) <= _MOST_LEAVING_SCALES
            self._read_normal(own.name, None, may_be_fitted)
            return
        if self._read_inclusion(own.name, may_have_any=True):
            return
        included, slab = _factors_of(own.name)
        variable = self._variable(slab)
        if variable is None or has_own_prior(variable) or self.graph.reads[variable]:
            self._read_unchanged(own.name, [included, slab])
            return
        self._read_unchanged(own.name, [included], also_from=[variable])
        self.priors.changes[own.name] = self.priors.stand_ins[slab] = _centred_normal(variable)

    def _read_inclusion(self, effect: str, may_have_any: bool) -> bool:
        """Whether an effect's indicators are fixed, in a way that the sampler can follow."""
        included, slab = _factors_of(effect)
        fixed = self.graph.model.named_vars.get(self.aliases[included].name)
        if fixed is None or fixed in self.graph.model.basic_RVs or self.graph.read_by([fixed]):
            return False
        flags = present_value(fixed)
        if not np.isin(flags, (0, int(may_have_any))).all():
            return False
        self._read_unchanged(effect, [slab])
        self.priors.changes[effect] = Included(flags != 0)
        return True

    def _read_unchanged(self, name: str, parts: list[str], also_from: Collection[Any] = ()) -> None:
        """A variable of the sampler's, whose `parts` in the model must have their own priors."""
        variables = [self._variable(part) for part in parts]
        for part, variable in zip(parts, variables, strict=True):
            if variable is None or not has_own_prior(variable):
                raise UnsupportedEditError(self.aliases[part].name)
        self._check_input(name, [*variables, *also_from])
        self.priors.known.update(variables)


def changed_future(model: Any) -> str:
    """The name of any variable that goes on past the end, and no longer has its term's prior."""
    for terms in (node.op.terms for node in all_term_nodes(model)):
        for name in terms.drawn_afresh():
            variable = model.named_vars.get(terms.aliases[name].name)
            if variable not in model.free_RVs or not has_own_prior(variable):
                return terms.aliases[name].name
    return ""


def _factors_of(effect: str) -> list[str]:
    """The names of the indicators and of the slab whose product is an effect."""
    return [effect.removesuffix("effect") + part for part in ("included", "slab")]


def _centred_normal(variable: Any) -> Normal:
    """The normal about zero with the mean square of a variable's prior."""
    return Normal(0.0, float(np.sqrt(np.mean(prior_tables.draws_of(variable) ** 2))))


def log_density_of(stand_in: Prior, alias: Alias, value: Any) -> Any:
    """Of a stand-in, at the tensor of the model's variable."""
    law = alias.prior(stand_in)
    return pm.logp(getattr(pm, type(law).__name__).dist(**vars(law)), value)
