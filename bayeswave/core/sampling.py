"""The options that every `fit` takes, and the random streams derived from its seed."""

import zlib
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from bayeswave.core.checks import check_choice, check_count, check_flag
from bayeswave.core.storage import storable
from bayeswave.core.threads import default_thread_count

Seed: TypeAlias = int | np.random.Generator | None


def resolve_seed(seed: Seed) -> int:
    """Return `seed` as an integer. One is drawn from a generator, or afresh for None."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    check_count("seed", seed, 0)
    return int(seed)


@storable
@dataclass(frozen=True)
class Sampling:
    """The options with which a fit was sampled.

    Attributes
    ----------
    seed
        The root of all the fit's random streams.
    draws, tune
        The number of draws kept in each chain, and of warm-up draws discarded before them.
    chains
        The number of chains.
    cores
        How many chains, or members of a model average, run at once.
    engine
        ``"direct"`` to run the model's kernel itself, or ``"pymc"`` to go through ``pm.sample``.
    progress
        Whether to show a progress bar. None shows one in terminals and notebooks only.
    thin
        The number of sweeps for each draw.
    """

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
        """Validate the arguments of `fit`, and fill in the seed and the cores if they are None."""
        check_count("draws", draws)
        check_count("tune", tune, 0)
        check_count("chains", chains)
        check_count("cores", cores, optional=True)
        check_choice("engine", engine, ("pymc", "direct"))
        if progress is not None:
            check_flag("progress", progress)
        if cores is None:
            # PyMC's parallel chains are processes, for which a script would need a main guard.
            cores = default_thread_count() if engine == "direct" else 1
        return cls(
            seed=resolve_seed(seed),
            draws=int(draws),
            tune=int(tune),
            chains=int(chains),
            cores=int(cores),
            engine=engine,
            progress=progress,
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The leading dimensions of an array of draws: (chains, draws)."""
        return self.chains, self.draws

    @property
    def total(self) -> int:
        """The number of draws over all chains."""
        return self.chains * self.draws

    def rng(self, purpose: str, seed: Seed = None) -> np.random.Generator:
        """Start the random stream named `purpose`, from `seed` or else from the fit's seed.

        Each purpose has an independent stream, so asking for one answer never changes another.
        """
        root = self.seed if seed is None else resolve_seed(seed)
        return np.random.default_rng([root, zlib.crc32(purpose.encode())])
