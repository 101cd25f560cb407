"""What is settled before the imputer samples: its table, its memory and the centre of its prior."""

import numpy as np

from bayeswave.core.errors import InputError
from bayeswave.core.limits import check_memory, current_limit
from bayeswave.core.priors import numbers_in
from bayeswave.core.process_settings import one_blas_thread
from bayeswave.core.series import Series
from bayeswave.core.typing import Array
from bayeswave.imputation import segments
from bayeswave.imputation.features import Centring, lag_weights
from bayeswave.imputation.kernel import ImputationKernel
from bayeswave.imputation.latent import Latent, find_latent
from bayeswave.imputation.settings import ImputerSettings, circular_channels
from bayeswave.inference.opening import Job
from bayeswave.spectra.baseline import Baseline

_MEMORIES = (1, 2, 3, 4, 6, 8, 16, 32)
_MOST_FEATURES = 100
_SEGMENT_ROWS = 200.0
# Time grows with the square of the channels at least: 2,000 rows of 80 take a minute. The memory
# limit is how a user says that a large request is meant, so the most channels follow it.
_CHANNELS_A_GIGABYTE = 50
# Steps of stochastic EM in the pilot. Censored values tell less, so they need more.
_EM_STEPS, _CENSORED_EM_STEPS = 12, 40


def _working(latent: Latent | None, baseline: Baseline, x: Series) -> tuple[Series, Array]:
    """The model's standardised table, and the side on which each cell is censored.

    A constant channel would be singular, so idle noise stands in for it.
    """
    linked, sides = (x, np.zeros(x.values.shape)) if latent is None else latent.linked(x)
    values, flat = baseline.remove(linked), baseline.scale <= 1e-9 * linked.spread
    if latent is not None:
        values /= latent.spread_at(np.arange(len(x)))
    values[:, flat] += np.random.default_rng(0).standard_normal((len(x), int(flat.sum())))
    return linked.with_values(values), sides * ~flat


def _kernel(
    estimator: ImputerSettings, x: Series, centring: Centring, sides: Array | None = None
) -> ImputationKernel:
    segment_rows = numbers_in(estimator.priors).get("segment_rows", _SEGMENT_ROWS)
    return ImputationKernel(x.values, centring, segment_rows, x, sides)


def job_of(
    estimator: ImputerSettings,
    x: Series,
    latent: Latent | None,
    baseline: Baseline,
    centring: Centring,
) -> Job:
    def kernel_of() -> ImputationKernel:
        table, sides = _working(latent, baseline, x)
        kernel = _kernel(estimator, table, centring, sides)
        # A gap among censored cells has only a depth to learn, which changes no answer.
        telling, n = np.zeros(sides.shape, dtype=bool), len(x.channels)
        telling[:, :n] = np.isnan(x.values) & (np.mean(sides != 0, axis=0) < 0.5)[:n]
        if telling.any():
            kernel.watched = np.flatnonzero(telling.ravel()[kernel.gaps])
        return kernel

    return Job(estimator, x, kernel_of)


def _pilot(estimator: ImputerSettings, x: Series, sides: Array) -> Centring:
    """Fill the gaps by stochastic EM, and choose the memory with the best penalised evidence."""
    rng, n, rows = np.random.default_rng(0), len(x.channels), len(x)
    allowed = [
        m
        for m in _MEMORIES
        if m == 1 or (n * len(lag_weights(m)) <= min(_MOST_FEATURES, rows / 8) and 8 * m <= rows)
    ]
    memory, filled = estimator.memory or max(m for m in allowed if m <= 4), x.interpolated() + sides
    steps = _CENSORED_EM_STEPS if sides.any() else _EM_STEPS * np.isnan(x.values).any()

    def refill(filled: Array, memory: int) -> Array:
        state = None
        for _ in range(steps):
            kernel = _kernel(estimator, x, Centring.of(filled, memory), sides)
            state = state or kernel.start(rng)
            kernel.step(state, rng, thorough=True)
            filled = kernel.completed(state)
        return filled

    def score(memory: int) -> float:
        kernel = _kernel(estimator, x.with_values(filled), Centring.of(filled, memory))
        state, sums, whitener = kernel.start(rng), kernel.sums(filled), kernel.centring.whitener
        for _ in range(10):
            kernel.segment(state, (sums, kernel.ends, state["change"]), rng, thorough=True)
        count, prior = 1 + int(state["change"].sum()), state["prior_rows"]
        value = segments.total_evidence(sums, kernel.ends, state["change"], n, prior)
        value += (rows - 1) * np.log(np.diag(whitener)[-n:]).sum() - (count - 1) * np.log(
            kernel.rate_prior[1] + 1
        )
        # The prior's centre was fitted to these rows: charge for it as far as segments lean on it.
        return float(value - n * len(whitener) * count * prior[0] / (count * prior[0] + rows))

    filled = refill(filled, memory)
    if estimator.memory is None and (best := max(allowed, key=score)) != memory:
        memory, filled = best, refill(filled, best)
    return Centring.of(filled, memory)


def settle(estimator: ImputerSettings, x: Series) -> tuple[Latent, Baseline, Centring]:
    """The links, the baseline to take out, and the centre of the prior."""
    n = len(x.channels) + len(circular_channels(estimator, x))
    priors, longest = estimator.priors or {}, estimator.memory or 1
    size = n * (len(lag_weights(longest)) + 1) + 1
    check_memory(
        size * (3 * len(x) + 12 * size), f"{n:,} channels", "Split the channels into groups"
    )
    if n > (most := int(_CHANNELS_A_GIGABYTE * max(current_limit(), 1))):
        raise InputError(
            f"x has {n:,} channels, above the limit of {most:,}. Every channel is regressed on all "
            "the others, so such a fit takes many minutes. Split them into groups that move "
            "together; or raise the limit, which grows with bw.memory_limit(gigabytes)."
        )
    latent, baseline = find_latent(estimator, x)
    if "scale" in priors:
        return latent, baseline, Centring(longest, np.eye(size))
    with one_blas_thread:
        return latent, baseline, _pilot(estimator, *_working(latent, baseline, x))
