import json
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from scipy import stats

import bayeswave as bw
from bayeswave.inference.checks import unchecked
from bayeswave.inference.diagnostics import ess

#: A correct result strays this far from its target once in 16,000 runs.
STANDARD_ERRORS = 4
FALSE_ALARM = 2 * stats.norm.sf(STANDARD_ERRORS)


def reference(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


def model_values(model, posterior):
    """The draws under the names, and on the scales, that the model's log density takes."""
    to_value = {None: lambda v: v, "log": np.log, "logodds": lambda v: np.log(v / (1 - v))}
    return {
        model.rvs_to_values[rv].name: to_value[getattr(model.rvs_to_transforms[rv], "name", None)](
            posterior[rv.name].values
        ).astype(rv.dtype)
        for rv in model.free_RVs
    }


def with_settings_it_uses(estimator, method, **settings):
    """An estimator with those of the settings that its method has a use for."""
    used = {k: v for k, v in settings.items() if method in estimator._USED_BY.get(k, [method])}
    return estimator(method=method, **used)


@contextmanager
def short_chains():
    """A context for a fit whose chains are cut short, as the test makes no statistical claim."""
    with warnings.catch_warnings(action="ignore", category=bw.ConvergenceWarning), unchecked():
        yield


def effective_draws(draws):
    """The effective sample size of each quantity in draws over (chain, draw, ...)."""
    draws = np.asarray(draws, float)
    columns = np.moveaxis(draws.reshape(*draws.shape[:2], -1), 2, 0)
    return ess(columns).reshape(draws.shape[2:])


def monte_carlo_error(draws):
    """The standard error of the mean of draws over (chain, draw, ...)."""
    return np.asarray(draws, float).std(axis=(0, 1)) / np.sqrt(effective_draws(draws))


def limit_for_largest(count):
    """The standard errors that the largest of `count` passes as rarely as one passes four."""
    return stats.norm.isf(FALSE_ALARM / 2 / count)


def assert_within(found, expected, error, limit=STANDARD_ERRORS):
    """Each value lies within `limit` standard errors of its target."""
    __tracebackhide__ = True
    distance = abs(np.asarray(found, float) - np.asarray(expected, float))
    distance, error = np.broadcast_arrays(distance, np.asarray(error, float))
    outside = ~(distance <= limit * error)
    assert not outside.any(), (
        f"{outside.sum()} of {outside.size} values are more than {limit:.1f} standard errors off: "
        f"by {distance[outside]}, with errors of {error[outside]}"
    )


def assert_mean_close(draws, expected, extra_error=0, limit=STANDARD_ERRORS):
    """The mean of draws over (chain, draw, ...) is `expected`, whose own error is `extra_error`."""
    __tracebackhide__ = True
    error = np.hypot(monte_carlo_error(draws), extra_error)
    assert_within(np.asarray(draws).mean(axis=(0, 1)), expected, error, limit)


def assert_rms_within(found, expected, error):
    """The squared errors of independent replicates, along the first axis, pass for chi-square."""
    __tracebackhide__ = True
    rms = np.sqrt(np.mean((np.asarray(found) - expected) ** 2, axis=0))
    assert_within(rms, 0, error, np.sqrt(stats.chi2.isf(FALSE_ALARM, len(found)) / len(found)))


def interpreted():
    """Have PyTensor run graphs in Python, which is quicker than compiling them for one use."""
    from bayeswave.core.stack import PYTHON_MODE, pytensor

    return pytensor.config.change_flags(mode=PYTHON_MODE, cxx="")
