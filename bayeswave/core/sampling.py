"""The options that every `fit` takes, and the random streams that follow from its seed."""

import zlib
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from bayeswave.core.checks import check_choice, check_count, check_flag
from bayeswave.core.storage import storable
from bayeswave.core.threads import free_cores

Seed: TypeAlias = int | np.random.Generator | None


def resolve_seed(seed: Seed) -> int:
    """A whole number that stands for `seed`; a fresh one for None."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    check_count("seed", seed, 0)
    return int(seed)


@storable
@dataclass(frozen=True)
class Sampling:
    """How a fit was run. `thin` is the number of sweeps for each draw."""

    seed: int
    draws: int
    tune: int
    chains: int
    cores: int
    engine: str
    progress: bool | None
    thin: int = 1

    @classmethod
    def of(
        cls,
        seed: Seed,
        draws: int,
        tune: int,
        chains: int,
        cores: int | None,
        engine: str,
        progress: bool | None,
    ) -> "Sampling":
        """Check the arguments of `fit`."""
        check_count("draws", draws)
        check_count("tune", tune, 0)
        check_count("chains", chains)
        check_count("cores", cores, optional=True)
        check_choice("engine", engine, ("pymc", "direct"))
        if progress is not None:
            check_flag("progress", progress)
        # PyMC's parallel chains are processes, for which a script would need a main guard.
        usual = free_cores() if engine == "direct" else 1
        counts = int(draws), int(tune), int(chains), int(cores or usual)
        return cls(resolve_seed(seed), *counts, engine, progress)

    @property
    def shape(self) -> tuple[int, int]:
        """(chains, draws)."""
        return self.chains, self.draws

    @property
    def total(self) -> int:
        """The number of draws over all chains."""
        return self.chains * self.draws

    def rng(self, purpose: str, seed: Seed = None) -> np.random.Generator:
        """A stream of its own for each purpose, so that one answer never changes another."""
        root = self.seed if seed is None else resolve_seed(seed)
        return np.random.default_rng([root, zlib.crc32(purpose.encode())])
