import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayeswave as bw
from bayeswave.samplers import markov_chain
from bayeswave.spectra.periodogram import unit_norm_details
from bayeswave.wavelets.filters import get_wavelet
from tests.helpers import assert_within, with_settings_it_uses

RUN = {"seed": 0, "engine": "direct"}
TRAINING = bw.simulate.class_training("var", seed=0)
X, TRUTH = bw.simulate.class_scenario("var", 2, seed=1)


@pytest.fixture(scope="module", params=["bayes", "coherence"])
def fit(request):
    return with_settings_it_uses(bw.DynamicClassifier, request.param, window=64).fit(
        *TRAINING, **RUN
    )


@pytest.fixture(scope="module")
def bayes():
    return bw.DynamicClassifier().fit(*TRAINING, **RUN)


def test_the_thesis_process_is_classified(fit):
    share = bw.metrics.share_correct(TRUTH, fit.predict(X[["x3", "x1", "x2"]]).estimate)
    assert share > (0.98 if fit.estimator.method == "bayes" else 0.8)
    segments = fit.segments(X)
    assert segments.start[0] == 0 and (segments.start[1:].values == segments.end[:-1] + 1).all()


@given(cuts=st.lists(st.integers(0, 200), max_size=6), delay=st.sampled_from([0, 7, 300]))
def test_a_stream_does_not_depend_on_how_rows_are_cut(fit, cuts, delay):
    stream, whole = fit.stream(delay), fit.stream(delay)
    parts = [stream.update(rows) for rows in np.split(X.values[:200], sorted(cuts))]
    assert stream.position == max(0, 200 - stream.delay)
    found = np.concatenate([*parts, stream.flush()])
    assert_allclose(found, np.concatenate([whole.update(X[:200]), whole.flush()]), atol=1e-12)
    if delay != 7:
        assert_allclose(found, fit.predict(X[:200], causal=not delay).probability, atol=1e-12)


def test_a_stream_survives_bad_rows_and_saving(fit, tmp_path):
    stream, twin = fit.stream(3), fit.stream(3)
    stream.update(X[:90]), twin.update(X[:90])
    for bad in (
        [1.0, 2.0],
        [[1, 2, 3], [1, np.inf, 3]],
        ["a", "b", "c"],
        {"x1": 1, "x2": 2, "y": 3},
    ):
        with pytest.raises(bw.InputError):
            stream.update(bad)
    stream.save(tmp_path / "stream.nc")
    resumed = bw.load(tmp_path / "stream.nc")
    assert_allclose(resumed.update(X.iloc[90][::-1]), twin.update(X.values[90]))
    assert resumed.position == 88


@pytest.mark.parametrize("correct_bias", [False, True])
@pytest.mark.parametrize("combine", ["mean", "median", "centre"])
def test_moving_windows_equal_each_window_from_scratch(combine, correct_bias):
    fit = bw.DynamicClassifier(
        method="coherence", window=32, combine=combine, correct_bias=correct_bias
    ).fit(*TRAINING)
    values = (X.values[:80] - fit.training.centre) / fit.training.scale
    votes = np.full((49, 80, 3), np.nan)
    for start in range(49):
        details = unit_norm_details(
            values[start : start + 32], get_wavelet("haar"), len(fit.model.mixing)
        )
        weights = (
            np.minimum(np.arange(1, 33), np.arange(32, 0, -1))[:, None]
            if combine == "centre"
            else 1
        )
        votes[start, start : start + 32] = weights * fit.model.probabilities(details)
    expected = np.nanmedian(votes, 0) if combine == "median" else np.nansum(votes, 0)
    assert_allclose(
        fit.predict(X[:80]).probability, expected / expected.sum(1, keepdims=True), atol=1e-6
    )


def test_smoothing_equals_the_sum_over_all_paths(rng):
    densities, transition = rng.normal(size=(5, 3)), rng.dirichlet(np.ones(3), 3)
    expected = np.zeros((5, 3))
    for path in map(np.array, np.ndindex(*[3] * 5)):
        mass = transition[:, path[0]].sum() * transition[path[:-1], path[1:]].prod()
        expected[range(5), path] += mass * np.exp(densities[range(5), path].sum())
    found = markov_chain.smooth(
        markov_chain.filter_densities(densities, transition), transition, 5, 5
    )
    assert_allclose(found, expected / expected.sum(1, keepdims=True))


def test_missing_values_and_unknown_stretches(bayes, rng):
    holed = X.mask(rng.random(X.shape) < 0.15)
    assert bw.metrics.share_correct(TRUTH, bayes.predict(holed).estimate) > 0.96
    strange = X.copy()
    strange.iloc[600:800] = 2 * np.sin(np.arange(200) / 2)[:, None] + rng.normal(size=(200, 3))
    unknown = bayes.novelty(strange).unknown
    assert unknown[640:760].all() and unknown[:550].mean() < 0.05


def test_one_channel_with_text_labels_and_unlabelled_rows(rng):
    labels = pd.Series(np.repeat(["calm", "rough", None, "calm"], 150))
    x = rng.normal(size=600) * np.repeat([1, 4, 4, 1], 150)
    found = bw.DynamicClassifier().fit(x, labels, **RUN).predict(x).estimate
    assert (found[305:445] == "rough").all() and (found[460:] == "calm").all()


def test_constant_and_copied_channels_give_no_nan(fit):
    def widen(frame):
        return frame.assign(copy=frame.x1, flat=3.0)

    wide = fit.estimator.fit([widen(signal) for signal in TRAINING[0]], TRAINING[1], **RUN)
    assert bw.metrics.share_correct(TRUTH, wide.predict(widen(X)).estimate) > 0.75


def test_bad_training_names_the_cause(fit):
    for arguments, cause in (
        ((X, TRUTH[:-1]), "1023 labels for 1024 rows"),
        ((X, np.r_[TRUTH[:-3], 9, 9, 9]), "class 9 has too few rows"),
        (([X, X], [TRUTH]), "2 signals"),
    ):
        with pytest.raises(bw.InputError, match=cause):
            fit.estimator.fit(*arguments)
    with pytest.raises(bw.InputError, match="2 channels"):
        fit.predict(X.values[:, :2])
    with pytest.raises(bw.InputError, match="two channels"):
        bw.DynamicClassifier(method="coherence").fit(X.x1, TRUTH)


def test_the_discriminative_set_names_the_pair_that_differs(rng):
    x, labels = rng.normal(size=(2048, 3)), np.repeat(["with", "against"], 1024)
    x[:, 2] += np.where(labels == "with", 1, -1) * x[:, 0]
    fit = bw.DynamicClassifier(method="coherence").fit(dict(zip("abc", x.T, strict=True)), labels)
    best = fit.discriminative_set().iloc[0]
    assert best.name == (1, "a", "c")
    # A correlation r has the error (1 - r^2) / sqrt(n); overlapping Haar details count for 2/3.
    error = 0.5 / np.sqrt(1024 * 2 / 3)
    assert_within(best[["with", "against"]], [0.5**0.5, -(0.5**0.5)], error, limit=3)
