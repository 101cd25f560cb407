"""The additive model's sampler as a `Kernel`, which works on the variables of the ``pm.Model``.

The sampler and the ``pm.Model`` parametrise the same posterior in two ways, and this module
translates between them:

- The model has an indicator and a slab for each sparse coefficient. The sampler keeps only their
  product, effect = included * slab.
- A preset's model may hold a variable under an `Alias`, such as a variance in place of an sd.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from bayeswave.additive import chains
from bayeswave.additive.chain import AdditiveChain
from bayeswave.additive.composition import Composition
from bayeswave.additive.sweep import Sweeper
from bayeswave.core.results import time_coordinate
from bayeswave.core.typing import Array, State
from bayeswave.inference.groups import over_draws
from bayeswave.inference.kernel import Kernel, labelled_draws, sweeps_per_call
from bayeswave.terms.alias import Alias
from bayeswave.terms.tuning import Phase, tuning_phases

# A kernel must not adapt once a chain is running, so `start` runs this many sweeps of warm-up.
_WARM_UP_SWEEPS = 50
# A state that comes from PyMC has no tuning. It gets that of a pilot chain of this many sweeps.
_PILOT_SWEEPS = 150
# For each row, a sweep costs about this many times as much as one of plain wavelet shrinkage.
_RELATIVE_SWEEP_COST = 10
# However short the series, a sweep is taken to cost as much as for this many rows.
_MIN_COSTED_ROWS = 400
#: The key under which a state holds its `AdditiveChain`, and with it the tuning of its proposals.
CHAIN = "tuned chain"


class AdditiveKernel(Kernel):
    """The Markov transition of a `Composition`, on the free variables of its ``pm.Model``.

    Attributes
    ----------
    sparse_effects
        For each sparse effect of the sampler: the names of its indicator and its slab in the model.
    aliases
        For each of the sampler's other variables: its name and its form in the model.
    observed_dim
        The dimension of the observed values: ``"row"`` if the series has gaps, or else ``"time"``.
    """

    #: The class that stores the draws and measures convergence, when the sampler runs without PyMC.
    RECORD: ClassVar[type[chains.DrawRecord]] = chains.DrawRecord
    #: The class that makes the sweeps.
    SWEEPER: ClassVar[type[Sweeper]] = Sweeper

    def __init__(self, composition: Composition) -> None:
        self.composition = composition
        self.time = time_coordinate(composition.frame.index)

        # Any state shows which variables there are. Its values are not used.
        rng = np.random.default_rng(0)
        example = {name: np.asarray(value)[None] for name, value in composition.start(rng).items()}
        factors = self._indicators_and_slabs(example, rng)
        prefixes = [name.removesuffix("_slab") for name in factors if name.endswith("_slab")]
        self.sparse_effects = {
            f"{prefix}_effect": (f"{prefix}_included", f"{prefix}_slab") for prefix in prefixes
        }
        self.aliases = {
            name: composition.aliases.get(name, Alias(name))
            for name in example
            if name not in self.sparse_effects
        }
        self.dims = {
            alias.name: composition.dims.get(name, ()) for name, alias in self.aliases.items()
        }
        self.dims |= {name: dims for name, (dims, _) in factors.items()}

        self.has_gaps = len(composition.observed_rows) < len(self.time)
        self.observed_dim = "row" if self.has_gaps else "time"
        self.coords = composition.coords | {"time": self.time}
        if self.has_gaps:
            self.coords |= {"row": composition.observed_rows}

        self.tolerance = chains.tolerance(composition)
        costed_rows = max(len(self.time), _MIN_COSTED_ROWS)
        self.sweeps_at_once = sweeps_per_call(_RELATIVE_SWEEP_COST * costed_rows)

    @cached_property
    def sweeper(self) -> Any:
        """The `Sweeper`. Its tables are large, so it is made only when it is needed."""
        return self.SWEEPER(self.composition)

    def _indicators_and_slabs(
        self, variables: Mapping[str, Array], rng: np.random.Generator
    ) -> dict[str, Any]:
        """Split each sparse effect into its indicator and its slab, each as (dims, draws)."""
        factors = {}
        for component in self.composition.components:
            factors.update(component.omitted_variables(variables, rng))
        return factors

    def to_model_variables(self, variables: Mapping[str, Array], rng: np.random.Generator) -> State:
        """Translate the sampler's variables over (draw, ...) into the model's free variables.

        The slab of an effect that is zero is drawn from its prior.
        """
        aliased = {
            alias.name: alias.to_model(variables[name]) for name, alias in self.aliases.items()
        }
        factors = self._indicators_and_slabs(variables, rng)
        return aliased | {name: draws for name, (_, draws) in factors.items()}

    def to_sampler_variables(self, draws: Mapping[Any, Any]) -> State:
        """Translate the model's free variables into the sampler's, undoing `to_model_variables`."""
        variables = {name: alias.to_term(draws[alias.name]) for name, alias in self.aliases.items()}
        for name, (indicator, slab) in self.sparse_effects.items():
            variables[name] = draws[indicator] * draws[slab]
        return variables

    def to_model_posterior(self, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """Apply `to_model_variables` to labelled draws over (chain, draw, ...)."""
        shape = posterior.sizes["chain"], posterior.sizes["draw"]
        draws, dtype_examples = {}, {}
        for name, values in self.to_model_variables(pool_chains(posterior), rng).items():
            draws[name] = values.reshape(*shape, *values.shape[1:])
            # Floats go back to double precision, and integers keep their type.
            dtype_examples[name] = 0.0 if values.dtype.kind == "f" else values.flat[0]
        return labelled_draws(self, draws, dtype_examples)

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.additive.model import additive_model

        return additive_model(self.composition, self.coords, distributions)

    def _warmed_up_chain(self, sweeps: int, rng: np.random.Generator) -> AdditiveChain:
        """Start a chain at random, and tune it for a number of sweeps."""
        chain = self.sweeper.chain_at(self.composition.start(rng), starts_in_posterior=False)
        for phase in tuning_phases(sweeps, starts_in_posterior=False):
            self.sweeper.sweep(chain, phase, rng)
        return chain

    @cached_property
    def _pilot(self) -> AdditiveChain:
        """The chain that lends its tuning to states that have none."""
        return self._warmed_up_chain(_PILOT_SWEEPS, np.random.default_rng(0))

    def state_with(self, chain: AdditiveChain, rng: np.random.Generator) -> State:
        """Return the model's variables at the chain's state, with the chain itself as `CHAIN`."""
        single_draw = self.draws_from([self.snapshot(chain)], rng)
        return {name: draws[0] for name, draws in single_draw.items()} | {CHAIN: chain}

    def chain_in(self, state: State) -> AdditiveChain:
        """Return a chain at this state of the model, tuned as the state's `CHAIN` or the pilot."""
        # Indexing by () turns an array without dimensions into a scalar, and leaves others alone.
        variables = {
            name: np.asarray(value)[()] for name, value in self.to_sampler_variables(state).items()
        }
        return self.sweeper.moved_to(state.get(CHAIN) or self._pilot, variables)

    def snapshot(self, chain: AdditiveChain) -> State:
        """Copy the sampler's variables, so that later sweeps do not overwrite them."""
        return {name: np.array(value) for name, value in self.sweeper.state_of(chain).items()}

    def draws_from(self, snapshots: Sequence[State], rng: np.random.Generator) -> State:
        """Stack some snapshots into the model's free variables, over (draw, ...)."""
        stacked = {name: np.array([state[name] for state in snapshots]) for name in snapshots[0]}
        return self.to_model_variables(stacked, rng)

    def start(self, rng: np.random.Generator) -> State:
        return self.state_with(self._warmed_up_chain(_WARM_UP_SWEEPS, rng), rng)

    def step(self, state: State, rng: np.random.Generator) -> None:
        self.run(state, rng, 1, 1)

    def run(self, state: State, rng: np.random.Generator, draws: int, thin: int) -> State:
        chain = self.chain_in(state)
        snapshots = []
        for _ in range(draws):
            for _ in range(thin):
                self.sweeper.sweep(chain, Phase(), rng)
            snapshots.append(self.snapshot(chain))
        model_draws = self.draws_from(snapshots, rng)
        state.update({name: values[-1].copy() for name, values in model_draws.items()})
        return model_draws

    def monitored_quantities(self, posterior: xr.Dataset) -> dict[str, Array]:
        variables = pool_chains(self.to_sampler_variables(posterior))
        return chains.monitored_quantities(self.composition, variables, posterior.sizes["chain"])

    def deterministics(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        composition = self.composition
        sampler_posterior = self.to_sampler_variables(posterior)
        variables = pool_chains(sampler_posterior)
        values = composition.values(variables)
        quantities = {name: composition.component(name, variables, values) for name in values}
        quantities["predictor"] = composition.mean.total(variables, values)
        quantities |= composition.summaries(quantities)

        shape = posterior.sizes["chain"], posterior.sizes["draw"]
        recorded = {}
        for name, draws in quantities.items():
            if draws.ndim > 1:
                time = {"time": self.time}
                recorded[name] = over_draws(draws.reshape(*shape, -1), ("time",), time)
            else:
                recorded[name] = over_draws(draws.reshape(shape), (), {})
        return recorded | {name: sampler_posterior[name] for name in self.sparse_effects}

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        if self.has_gaps:
            return {"time": ("row", self.time[self.composition.observed_rows])}
        return {"row_time": ("row", self.time)}


def pool_chains(posterior: Mapping[Any, xr.DataArray]) -> dict[str, Array]:
    """Put the chains end to end, so that each variable is a plain array over (draw, ...)."""
    return {
        name: draws.to_numpy().reshape(-1, *draws.shape[2:]) for name, draws in posterior.items()
    }


def in_double_precision(variables: Mapping[str, Array]) -> dict[str, Array]:
    """Convert stored draws to the double precision that the sampler needs. Integers are kept."""
    return {
        name: draws if draws.dtype.kind == "i" else draws.astype(float)
        for name, draws in variables.items()
    }
