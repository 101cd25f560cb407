"""Fit the forecaster's default priors. Options: --rounds (3), --every (1), --data FOLDER.

The last horizon of each training part is held back, and the test parts are never read. A round fits
every series, and finds how the loss at the held-back values would change with each prior: that is
the covariance, over the draws, of a path's part in the loss with the prior's score. All frequencies
then take one step of natural gradient descent together. A round prints the
scores of its own priors, and then the next `DEFAULTS`. Keep those whose scores are the lowest.
"""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import forecast_series as real
import numpy as np
from harness import in_parallel, option
from scipy.special import digamma

import bayeswave as bw
from bayeswave.forecasting import priors
from bayeswave.forecasting.priors import Default
from bayeswave.forecasting.seasons import rows_a_year
from bayeswave.inference.checks import unchecked
from bayeswave.samplers.event_prior import KINDS
from bayeswave.terms.season import SeasonComponent

# Moving a prior by one of its sds from its best place raises the loss by about half this share.
CURVATURE = 0.06
# The weight of the pinball losses at the band's ends, which the CRPS alone hardly sees.
TAILS = 1.0
# Just too few draws for a chain to be run again if it fails its checks.
DRAWS = 392
# The weight of the marginal likelihood. It settles the priors that hardly touch the forecasts.
LIKELIHOOD = 0.15
# No step is longer than this many of a prior's sds.
LONGEST_STEP = 0.6
# A dated series gives so many origins. A short series keeps so many rows to learn from.
ORIGINS, LEAST_ROWS = 8, 11


class Case(NamedTuple):
    collection: str
    y: Any
    held_back: np.ndarray
    period: int | None


class Scored(NamedTuple):
    """`losses` and `pulls` hold, for each prior's (place, width), the two objectives' gradients."""

    collection: str
    frequency: float
    crps: float
    mase: float
    coverage: float
    losses: dict[str, np.ndarray]
    pulls: dict[str, np.ndarray]


def cases(every: int) -> Iterator[Case]:
    for name, (series, period, horizon) in real.competitions().items():
        for y, _ in series[:: every * max(len(series) // 600, 1)]:
            end = max(len(y) - horizon, LEAST_ROWS)
            yield Case(name, y[:end], y[end:], period)
    for name, found in (
        ("Weekly", real.weekly),
        ("Daily", real.daily),
        ("Hourly", real.within_a_day),
    ):
        for case in found().values():
            for end in real.origins(case, ORIGINS, half=1):
                yield Case(name, case.y[:end], case.y[end : end + case.horizon].to_numpy(), None)


def scores_of(fit: Any) -> dict[str, np.ndarray]:
    """Over (place or width, draw): each prior's score, divided by the root of its information."""
    composition, draws, found = fit._composition, fit._variables, {}
    own = composition.priors | {k: v for c in composition.components for k, v in c.priors.items()}
    seasons = [c.name for c in composition.components if isinstance(c, SeasonComponent)]

    def normal(values: np.ndarray) -> np.ndarray:
        values = values.reshape(len(values), -1)
        return np.array([values.sum(axis=1), (values**2 - 1).sum(axis=1) / np.sqrt(2)])

    def standardised(name: str) -> np.ndarray:
        return (own[name].to_free(draws[name]) - own[name].mu) / own[name].sigma

    for key in priors.DEFAULTS:
        if key.startswith("season_") and seasons:
            found[key] = sum(normal(standardised(s + key.removeprefix("season"))) for s in seasons)
        elif key.endswith("_rate_count"):
            # The rate is integrated out, which leaves a negative binomial count of events.
            kind, rate = KINDS.index(key.split("_")[1]), own["events_rate"]
            calm = draws["events_effect"][:, kind] * (1 - draws["events_disturbed"])
            alpha, events = rate.alpha[kind], np.count_nonzero(calm, axis=1)
            score = digamma(alpha + events) - digamma(alpha)
            score -= np.log1p(composition.frame.rows / rate.beta[kind])
            found[key] = np.array([score * np.sqrt(alpha), 0 * score])
        elif key == "memory_share_sd":
            shares = [name for name in own if name.startswith("memory_share_at")]
            found[key] = sum(normal(standardised(name))[::-1] for name in shares) * [[1], [0]]
        elif f"{key}_effect" in draws:
            sd = next(c.sd for c in composition.components[-1].coefficients if c.prefix == key)
            found[key] = normal(draws[f"{key}_effect"] / sd)[::-1] * [[1], [0]]
        elif key in own:
            found[key] = normal(standardised(key))
    return found


def parts_of_the_loss(paths: np.ndarray, truth: np.ndarray) -> tuple[float, np.ndarray]:
    """The CRPS; and how much more weight on each path would raise the loss.

    The loss is the CRPS plus the pinball losses at the ends of the 90% interval.
    """
    count, rng = len(paths), np.random.default_rng(0)
    errors = np.abs(paths - truth).mean(axis=1)
    apart = np.mean([np.abs(paths - rng.permutation(paths)).mean(axis=1) for _ in range(16)], 0)
    parts = errors - apart
    for level in (0.05, 0.95):
        end, near, far = np.quantile(paths, [level, level - 0.03, level + 0.03], axis=0)
        moves = (level - (paths < end)) * (far - near) / 0.06  # the end's own change
        parts = parts + TAILS * (((truth < end) - level) * moves).mean(axis=1)
    return errors.mean() - apart.mean() / 2, (parts - parts.mean()) / count


def scored(case: Case, table: dict[str, Default]) -> Scored:
    priors.DEFAULTS.update(table)
    with warnings.catch_warnings(action="ignore"), unchecked():
        fit = bw.Forecaster(period=case.period).fit(case.y, seed=0, chains=1, draws=DRAWS)
        paths = fit.forecast(len(case.held_back), keep_draws=True).draws.to_numpy()[0]
    y, lag, seen = np.asarray(case.y), round(min(fit.periods, default=1)), ~np.isnan(case.held_back)
    unit = np.nanmean(np.abs(y[lag:] - y[:-lag]))
    paths, truth = paths[:, seen] / unit, case.held_back[seen] / unit
    lower, median, upper = np.quantile(paths, [0.05, 0.5, 0.95], axis=0)
    (crps, parts), scores = parts_of_the_loss(paths, truth), scores_of(fit)
    return Scored(
        case.collection,
        rows_a_year(fit._composition.frame.index, fit.periods, case.period is not None),
        crps,
        np.abs(median - truth).mean(),
        np.mean((lower <= truth) & (truth <= upper)),
        {key: own @ parts for key, own in scores.items()},
        {key: own.mean(axis=1) for key, own in scores.items()},
    )


def stepped(table: dict[str, Default], found: list[Scored]) -> dict[str, Default]:
    """A regression of the series' own steps on their log frequency moves value and exponent."""
    names, result = [one.collection for one in found], {}
    typical = {
        name: np.mean([one.crps for one in found if one.collection == name]) for name in names
    }
    for key, default in table.items():
        own = [one for one in found if key in one.losses]
        gains = np.array([-one.losses[key] / typical[one.collection] for one in own])
        steps = np.clip(gains, *np.quantile(gains, [0.01, 0.99], axis=0)) / CURVATURE
        steps += LIKELIHOOD * np.clip([one.pulls[key] for one in own], -3, 3)
        # A collection counts as the root of its size, so the few dated series are heard.
        weights = np.array([names.count(one.collection) ** -0.5 for one in own])
        logs = np.log([np.clip(one.frequency, 1, 17532) / priors.MONTHLY for one in own])
        slope, level = np.polyfit(logs, steps[:, 0], 1, w=weights**0.5)
        level, width = np.clip(
            [level, np.average(steps[:, 1], weights=weights)], -LONGEST_STEP, LONGEST_STEP
        )
        slope = np.clip(slope, -LONGEST_STEP / 3, LONGEST_STEP / 3)
        sd = default.log_sd or (1.0 if key.endswith("_rate_count") else 0.5)
        result[key] = Default(
            float(f"{default.monthly * np.exp(sd * level):.3g}"),
            round(float(default.exponent + sd * slope), 2),
            default.log_sd and round(float(default.log_sd * np.exp(width / 2)), 2),
        )
    return result


def show(found: list[Scored]) -> None:
    for name in dict.fromkeys(one.collection for one in found):
        own = [(one.crps, one.mase, one.coverage) for one in found if one.collection == name]
        print("{}: CRPS {:.4f}, MASE {:.4f}, cover {:.3f}".format(name, *np.mean(own, axis=0)))


def main() -> None:
    table, every = dict(priors.DEFAULTS), list(cases(option("every", 1)))
    for number in range(option("rounds", 3)):
        found = in_parallel(scored, [(case, table) for case in every])
        print(f"Round {number + 1}")
        show(found)
        table = stepped(table, found)
        for key, default in table.items():
            print(f'    "{key}": Default{tuple(v for v in default if v is not None)},', flush=True)


if __name__ == "__main__":
    main()
