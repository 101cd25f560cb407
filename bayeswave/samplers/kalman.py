"""The Kalman filter and disturbance smoother of a local linear trend in autoregressive noise.

    slope[t] = persistence[t] * slope[t - 1] + slope shock
    level[t] = level[t - 1] + span[t] * slope[t] + level shock
    noise[t] = carry[t] * noise[t - 1] + noise shock
    z[t] = level[t] + noise[t], or NaN

All three start from zero. The recursions are in Durbin and Koopman (2012), sections 4.3 to 4.5.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeswave.core.jit import jit
from bayeswave.core.typing import Array


class System(NamedTuple):
    """Each step's span, persistence and carry, and the variances of its three shocks."""

    span: Array
    persistence: Array
    carry: Array
    level: Array
    slope: Array
    noise: Array


@jit
def filtered(system: System, z: Array) -> tuple[float, Array]:
    """The log likelihood, but for a constant; and each step's scaled error, precision and gains."""
    steps, total, product = np.zeros((len(z), 5)), 0.0, 1.0
    level = slope = noise = 0.0
    ll = ls = ln = ss = sn = nn = 0.0  # the covariances of level, slope and noise
    for t in range(len(z)):
        span, carry, keep = system.span[t], system.carry[t], system.persistence[t]
        slope, ls, sn, ss = keep * slope, keep * ls, keep * sn, keep * keep * ss + system.slope[t]
        ll += span * (2 * ls + span * ss) + system.level[t]
        ls += span * ss
        ln, sn = carry * (ln + span * sn), carry * sn
        nn = carry * carry * nn + system.noise[t]
        level, noise = level + span * slope, carry * noise
        if math.isnan(z[t]):
            continue
        error, with_level, with_slope, with_noise = z[t] - level - noise, ll + ln, ls + sn, ln + nn
        precision = 1 / (with_level + with_noise)
        a, b, c = with_level * precision, with_slope * precision, with_noise * precision
        level, slope, noise = level + a * error, slope + b * error, noise + c * error
        # Level and noise now add up to z. Written so, no large variance cancels another.
        ll, ls, ss = ll * c - ln * a, ls * c - sn * a, ss - b * with_slope
        ln, sn, nn = -ll, -ls, ll
        steps[t, 0], steps[t, 1] = error * precision, precision
        steps[t, 2], steps[t, 3], steps[t, 4] = a, b, c
        total -= error * error * precision
        product *= precision
        if not 1e-20 < product < 1e20:
            total, product = total + math.log(product), 1.0
    return 0.5 * (total + math.log(product)), steps


@jit
def smoothed(system: System, z: Array) -> Array:
    """Three rows: the log likelihood's gradient in each level shock, its curvature there, and its
    gradient in each slope shock. A shock's posterior mean is its variance times its gradient.
    """
    steps, out = filtered(system, z)[1], np.empty((3, len(z)))
    level = slope = noise = 0.0
    ll = ls = ln = ss = sn = nn = 0.0
    for t in range(len(z) - 1, -1, -1):
        a, b, c = steps[t, 2], steps[t, 3], steps[t, 4]
        surprise = steps[t, 0] - a * level - b * slope - c * noise
        level, noise = level + surprise, noise + surprise
        u, v, w = ll * a + ls * b + ln * c, ls * a + ss * b + sn * c, ln * a + sn * b + nn * c
        own = steps[t, 1] + a * u + b * v + c * w
        ll, ln, nn = ll - 2 * u + own, ln - u - w + own, nn - 2 * w + own
        ls, sn = ls - v, sn - v
        span, carry, keep = system.span[t], system.carry[t], system.persistence[t]
        slope += span * level
        out[0, t], out[1, t], out[2, t] = level, ll, slope
        noise *= carry
        ss += span * (2 * ls + span * ll)
        ls += span * ll
        ln, sn, nn = carry * ln, carry * (sn + span * ln), carry * carry * nn
        slope, ls, sn, ss = keep * slope, keep * ls, keep * sn, keep * keep * ss
    return out


@jit
def recurse(persistence: Array, shocks: Array) -> Array:
    """x[t] = persistence[t] * x[t - 1] + shocks[t], from zero."""
    x = shocks.copy()
    for t in range(1, len(x)):
        x[t] += persistence[t] * x[t - 1]
    return x


@jit
def levels(system: System, level: Array, slope: Array) -> Array:
    """The path of the level under these shocks."""
    path, total = recurse(system.persistence, slope), 0.0
    for t in range(len(path)):
        total += level[t] + system.span[t] * path[t]
        path[t] = total
    return path


@jit
def simulate(system: System, level: Array, slope: Array, rng: np.random.Generator) -> Array:
    """A series with these level and slope shocks, and fresh noise."""
    z, noise = levels(system, level, slope), 0.0
    for t in range(len(z)):
        noise = system.carry[t] * noise + math.sqrt(system.noise[t]) * rng.standard_normal()
        z[t] += noise
    return z
