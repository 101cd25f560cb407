"""The additive model's sampler as a `Kernel`: on the very variables of its ``pm.Model``."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from bayeswave.additive import chains
from bayeswave.additive.chain import Chain
from bayeswave.additive.composition import Composition
from bayeswave.additive.sweep import Sweeper
from bayeswave.core.results import time_coordinate
from bayeswave.core.typing import Array, State
from bayeswave.inference.groups import over_draws
from bayeswave.inference.kernel import Kernel, labelled_draws, sweeps_within
from bayeswave.terms.alias import Alias
from bayeswave.terms.tuning import Phase, tuning_phases

# A kernel never changes, so each chain tunes its proposals as it starts, in so many sweeps.
_STARTING_SWEEPS = 50
# A state that comes from PyMC holds no tuning. It gets that of a pilot chain of so many sweeps.
_PILOT_SWEEPS = 150
# A sweep costs as much as so many of a shrinkage among coefficients, with at least so many rows.
_COST, _SHORT = 10, 400
#: The entry of a state that holds its chain.
CHAIN = "tuned chain"


class AdditiveKernel(Kernel):
    """The model has an indicator and a slab where the sampler has only their product, an effect."""

    #: How its own chains are run and judged.
    RECORD: ClassVar[type[chains.Record]] = chains.Record
    #: What moves them.
    SWEEPER: ClassVar[type[Sweeper]] = Sweeper

    def __init__(self, composition: Composition) -> None:
        self.composition, self.time = composition, time_coordinate(composition.frame.index)
        rng = np.random.default_rng(0)
        one_draw = {name: np.asarray(v)[None] for name, v in composition.start(rng).items()}
        hidden = self._hidden(one_draw, rng)
        stems = [name.removesuffix("_slab") for name in hidden if name.endswith("_slab")]
        #: Each effect, with the names of its two factors.
        self.products = {f"{s}_effect": (f"{s}_included", f"{s}_slab") for s in stems}
        free = [name for name in one_draw if name not in self.products]
        self.aliases = {name: composition.aliases.get(name, Alias(name)) for name in free}
        self.dims = {self.aliases[name].name: composition.dims.get(name, ()) for name in free}
        self.dims |= {name: dims for name, (dims, _) in hidden.items()}
        self.has_gaps = len(composition.seen) < len(self.time)
        #: The dimension of the observed values.
        self.observed_dim = "row" if self.has_gaps else "time"
        self.coords = composition.coords | {"time": self.time}
        self.coords |= {"row": composition.seen} if self.has_gaps else {}
        self.tolerance = chains.tolerance(composition)
        self.sweeps_at_once = sweeps_within(_COST * max(len(self.time), _SHORT))

    @cached_property
    def sweeper(self) -> Any:
        """The sampler itself."""
        return self.SWEEPER(self.composition)

    def _hidden(self, pooled: Mapping[str, Array], rng: np.random.Generator) -> dict[str, Any]:
        components = self.composition.components
        return {k: v for own in components for k, v in own.hidden(pooled, rng).items()}

    def with_factors(self, pooled: Mapping[str, Array], rng: np.random.Generator) -> State:
        """The model's free variables, from the sampler's over (draw, ...)."""
        found = {alias.name: alias.of(pooled[name]) for name, alias in self.aliases.items()}
        return found | {name: draws for name, (_, draws) in self._hidden(pooled, rng).items()}

    def with_effects(self, draws: Mapping[Any, Any]) -> State:
        """The sampler's variables, from the model's."""
        found = {name: alias.undone(draws[alias.name]) for name, alias in self.aliases.items()}
        return found | {name: draws[a] * draws[b] for name, (a, b) in self.products.items()}

    def labelled(self, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """`with_factors` for labelled draws."""
        shape = posterior.sizes["chain"], posterior.sizes["draw"]
        found = self.with_factors(pooled(posterior), rng)
        draws = {name: own.reshape(*shape, *own.shape[1:]) for name, own in found.items()}
        like = {name: 0.0 if v.dtype.kind == "f" else v.flat[0] for name, v in draws.items()}
        return labelled_draws(self, draws, like)

    def model(self, distributions: Mapping[str, Any]) -> Any:
        from bayeswave.additive.model import additive_model

        return additive_model(self.composition, self.coords, distributions)

    def _tuned(self, sweeps: int, rng: np.random.Generator) -> Chain:
        chain = self.sweeper.chain_at(self.composition.start(rng), is_settled=False)
        for phase in tuning_phases(sweeps, is_settled=False):
            self.sweeper.sweep(chain, phase, rng)
        return chain

    @cached_property
    def _pilot(self) -> Chain:
        return self._tuned(_PILOT_SWEEPS, np.random.default_rng(0))

    def state_with(self, chain: Chain, rng: np.random.Generator) -> State:
        """The model's variables where a chain is, and the chain itself, which has the tuning."""
        one_draw = self.draws_from([self.snapshot(chain)], rng)
        return {name: draws[0] for name, draws in one_draw.items()} | {CHAIN: chain}

    def chain_in(self, state: State) -> Chain:
        """The inverse of `state_with`. A state that holds no chain gets the pilot's tuning."""
        own = {name: np.asarray(value)[()] for name, value in self.with_effects(state).items()}
        return self.sweeper.moved_to(state.get(CHAIN) or self._pilot, own)

    def snapshot(self, chain: Chain) -> State:
        """A copy of the sampler's variables."""
        return {name: np.array(value) for name, value in self.sweeper.state_of(chain).items()}

    def draws_from(self, snapshots: Sequence[State], rng: np.random.Generator) -> State:
        """The model's free variables over (draw, ...)."""
        stacked = {name: np.array([one[name] for one in snapshots]) for name in snapshots[0]}
        return self.with_factors(stacked, rng)

    def start(self, rng: np.random.Generator) -> State:
        return self.state_with(self._tuned(_STARTING_SWEEPS, rng), rng)

    def step(self, state: State, rng: np.random.Generator) -> None:
        self.run(state, rng, 1, 1)

    def run(self, state: State, rng: np.random.Generator, draws: int, thin: int) -> State:
        chain, snapshots = self.chain_in(state), []
        for _ in range(draws):
            for _ in range(thin):
                self.sweeper.sweep(chain, Phase(), rng)
            snapshots.append(self.snapshot(chain))
        found = self.draws_from(snapshots, rng)
        state.update({name: values[-1].copy() for name, values in found.items()})
        return found

    def identified(self, posterior: xr.Dataset) -> dict[str, Array]:
        variables = pooled(self.with_effects(posterior))
        return chains.identified_in(self.composition, variables, posterior.sizes["chain"])

    def recorded(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        composition, effects = self.composition, self.with_effects(posterior)
        variables, shape = pooled(effects), (posterior.sizes["chain"], posterior.sizes["draw"], -1)
        values = composition.values(variables)
        found = {name: composition.component(name, variables, values) for name in values}
        found["predictor"] = composition.mean.total(variables, values)
        found |= composition.summaries(found)
        labelled = {
            name: over_draws(draws.reshape(shape), ("time",), {"time": self.time})
            if draws.ndim > 1
            else over_draws(draws.reshape(shape[:2]), (), {})
            for name, draws in found.items()
        }
        return labelled | {name: effects[name] for name in self.products}

    @property
    def labels(self) -> dict[str, tuple[str, Any]]:
        if self.has_gaps:
            return {"time": ("row", self.time[self.composition.seen])}
        return {"row_time": ("row", self.time)}


def pooled(posterior: Mapping[Any, xr.DataArray]) -> dict[str, Array]:
    """Each variable over (draw, ...), with the chains end to end."""
    return {
        name: draws.to_numpy().reshape(-1, *draws.shape[2:]) for name, draws in posterior.items()
    }


def in_double_precision(variables: Mapping[str, Array]) -> dict[str, Array]:
    """Stored draws, as the sampler takes them."""
    return {k: v if v.dtype.kind == "i" else v.astype(float) for k, v in variables.items()}
