"""Classes that differ in level or in spectrum, and bouts of one class that differ too."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import bayeswave as bw
from bayeswave.classification.marginals import ClassDensities
from bayeswave.classification.running_spectrum import RunningSpectrum
from bayeswave.classification.weighting import learn_weights
from tests.helpers import short_chains


def fit(x, labels, **settings):
    with short_chains():
        return bw.DynamicClassifier(**settings).fit(
            x, labels, seed=0, engine="direct", draws=50, tune=30
        )


def levels(rng):
    state = np.arange(4000) // 500 % 2
    eased = np.convolve(400.0 * state, np.ones(5) / 5, "same")
    return eased + 30 * np.sin(np.arange(4000) / 90) + rng.normal(size=4000).cumsum(), state


def gaits(rng):
    """Three sizes of one sway, in turn. Each bout has its own tilt and pace."""
    labels, time = np.tile([0, 1, 2], 5), np.arange(300)
    bouts = [
        rng.normal(0, 1, 2)
        + (0.1, 0.4, 1.6)[label] * np.sin(time / rng.uniform(3.5, 4.5))[:, None]
        + 0.02 * rng.uniform(0.5, 2) * lfilter([1], [1, -0.5], rng.normal(size=(300, 2)), axis=0)
        for label in labels
    ]
    return np.vstack(bouts), np.repeat(labels, 300)


@pytest.mark.parametrize("causal", [True, False])
def test_classes_that_differ_in_level(rng, causal):
    found, (x, truth) = fit(*levels(rng)), levels(rng)
    assert np.mean(found.predict(x, causal).estimate == truth) > 0.98


def test_a_drifting_channel_is_left_out(rng):
    def office(drift):
        state = np.arange(3000) // 300 % 2
        noise = rng.normal(size=(3000, 2))
        return np.c_[8 * state + noise[:, 0], drift + noise[:, 1].cumsum()], state

    found, (x, truth) = fit(*office(0)), office(300)
    assert np.mean(found.predict(x).estimate == truth) > 0.98


def test_gaits_are_known_by_their_spectrum_and_the_summary_says_so(rng):
    found, (x, truth) = fit(*gaits(rng)), gaits(rng)
    assert np.mean(found.predict(x).estimate == truth) > 0.94
    summary = found.summary()
    assert "held-out bouts" in summary.findings[0] and "33.3%" in summary.findings[0]
    assert "furthest apart in the energy" in summary
    assert_allclose(summary.tables["Held-out share of each class found as"].sum(axis=1), 1)
    # Each class was followed five times by the next, and the prior adds one of each kind.
    moves = found.predictive.transition[0]
    assert moves[1] / moves[1:].sum() == pytest.approx(6 / 7, abs=4 * 0.12 / np.sqrt(100))
    strips = len(found.plot(x, truth).axes[0].collections)
    assert strips == 2 * len(found.plot(x).axes[0].collections)


def test_evidence_can_be_chosen(rng):
    assert not fit(*levels(rng), evidence="dynamics").predictive.marginal_weights.any()
    with pytest.raises(bw.InputError, match="evidence"):
        bw.DynamicClassifier(evidence=["colour"])


def test_weights_do_not_collapse_when_many_bouts_are_confidently_wrong(rng):
    truth = np.arange(4000) // 100 % 4
    seeming = np.where(np.repeat(rng.random(40) < 0.5, 100), (truth + 2) % 4, truth)
    evidence = 30 * np.eye(4)[seeming][None] + rng.normal(size=(1, 4000, 4))
    transition = np.where(np.eye(4), 0.99, 0.01 / 3)
    assert learn_weights(evidence, truth, transition, np.array([np.nan])).weights[0] > 0.03


def test_the_densities_are_students_with_missing_features_left_out(rng):
    roots = rng.normal(size=(2, 3, 3))
    densities = ClassDensities(
        rng.normal(size=(2, 3)), roots @ roots.swapaxes(1, 2), np.array([0, 0, 1])
    )
    x = rng.normal(size=(2, 3))
    x[1, 1] = np.nan
    for row, found in zip(x, densities.evidence(x).swapaxes(0, 1), strict=True):
        seen, expected = ~np.isnan(row), []
        for centre, scale in zip(densities.centres, densities.scales, strict=True):
            each = stats.t.logpdf(row, 5, centre, np.sqrt(np.diag(scale)))
            joint = stats.multivariate_t.logpdf(row[seen], centre[seen], scale[seen][:, seen], 5)
            expected.append([joint, np.nansum(each[:2]), each[2]])
        assert_allclose(found[:, 0] - found[:, 1], np.subtract(*expected))


@given(st.integers(1, 5), st.integers(0, 80))
def test_profiles_do_not_depend_on_how_rows_are_grouped(depth, cut):
    rng, spectrum = np.random.default_rng(cut), RunningSpectrum(2, depth)
    x = np.where(rng.random((80, 2)) < 0.1, np.nan, rng.normal(size=(80, 2)))
    state = spectrum.initial_state()
    parts = [spectrum.advance(state, part) for part in np.split(x, [cut])]
    assert_allclose(np.vstack(parts), spectrum.features_of(x), rtol=0)


def test_a_sine_has_its_haar_energy_and_full_coherence():
    wave = np.sin(np.pi / 2 * np.arange(400))
    features = RunningSpectrum(2, 2).features_of(np.c_[wave, -wave])[-1]
    # At a period of four rows, each of the two finest Haar levels passes half of the variance.
    assert_allclose(np.exp(features[:4]), 0.25, rtol=1e-5)
    assert features[4] == pytest.approx(-1, abs=1e-5)
