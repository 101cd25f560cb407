"""Classification. Parts: accuracy, segments, motions, real, streaming, spectra.

Options: --replicates; ``--data FOLDER``, with the files that labelled_sets.py names.
"""

import warnings

import labelled_sets
import numpy as np
from harness import (
    cost_cells,
    in_fresh_process,
    in_parallel,
    option,
    peak_gb,
    report,
    run,
    timed,
    under,
)

import bayeswave as bw
from bayeswave import metrics

# Published figures, from chapter 3 of Wilson's thesis. First the share correct with a window of
# 256, in scenarios 1 to 3. Then the V-measure and the number of changes found, in scenario 1.
THESIS = {"gaussian": (0.91, 0.94, 0.97), "vma": (0.89, 0.93, 0.97), "var": (0.89, 0.95, 0.96)}
THESIS_SEGMENTS = {"gaussian": (0.89, 9.4), "vma": (0.87, 9.8), "var": (0.87, 9.8)}


def replicate(process: str, seed: int) -> list[np.ndarray]:
    """For each scenario: whether each row is right by the three ways, and the confidence."""
    warnings.simplefilter("ignore", bw.ConvergenceWarning)
    training = bw.simulate.class_training(process, seed=seed)
    bayes = bw.DynamicClassifier().fit(*training, seed=seed, engine="direct", draws=100, tune=50)
    paper, found = bw.DynamicClassifier(method="coherence").fit(*training), []
    for scenario in (1, 2, 3):
        x, truth = bw.simulate.class_scenario(process, scenario, seed=10_000 * scenario + seed)
        answers = paper.predict(x), bayes.predict(x), bayes.predict(x, causal=True)
        right = [answer.estimate.to_numpy() == truth.to_numpy() for answer in answers]
        found.append(np.array([*right, answers[1].probability.max("label")]))
    return found


def accuracy() -> None:
    worst = 0.0
    for process, thesis in THESIS.items():
        runs = in_parallel(
            replicate, [(process, seed) for seed in range(option("replicates", 100))]
        )
        cells = [np.hstack(cell) for cell in zip(*runs, strict=True)]
        worst = max(worst, *(metrics.calibration_error(cell[1], cell[3]) for cell in cells))
        for scenario, (published, cell) in enumerate(zip(thesis, cells, strict=True), 1):
            row = {"Scenario": str(scenario), "The thesis (published)": f"{published:.2f}"}
            ours = under(("`coherence`", "`bayes`", "`bayes`, causal"), cell[:3].mean(1), ".3f")
            report(process, row | ours, "Process")
    report("`bayes`: largest calibration error of a cell", f"{worst:.4f}")


def segment_scores(process: str, seed: int) -> list[float]:
    """Of `coherence` in scenario 1: the V-measure of its classes and its segments; its changes."""
    fit = bw.DynamicClassifier(method="coherence").fit(
        *bw.simulate.class_training(process, seed=seed)
    )
    x, truth = bw.simulate.class_scenario(process, 1, seed=10_000 + seed)
    found = fit.predict(x).estimate
    each = (metrics.v_measure(truth, found, segments=own) for own in (False, True))
    return [*each, metrics.changes(found)]


def segments() -> None:
    for process in THESIS:
        runs = [(process, seed) for seed in range(option("replicates", 100))]
        of_classes, of_segments, changes = np.mean(in_parallel(segment_scores, runs), axis=0)
        cells = {
            "V-measure of classes": f"{of_classes:.2f}",
            "V-measure of segments": f"{of_segments:.2f}",
            "The thesis's V-measure (published)": f"{THESIS_SEGMENTS[process][0]:.2f}",
            "Changes found": f"{changes:.1f}",
            "The thesis's changes (published)": f"{THESIS_SEGMENTS[process][1]:.1f}",
        }
        report(process, cells, "Process")


def spliced_motions(split: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    from sktime.datasets import load_basic_motions

    recordings, labels = load_basic_motions(split=split, return_type="numpy3D")
    order = np.random.default_rng(seed).permutation(len(labels))
    return np.hstack(list(recordings[order])).T, np.repeat(labels[order], recordings.shape[2])


def motions() -> None:
    from hmmlearn.hmm import GaussianHMM

    shares = []
    for seed in range(5):
        (x, labels) = spliced_motions("train", seed)
        (test, truth) = spliced_motions("test", seed + 100)
        fit = bw.DynamicClassifier().fit(x, labels, seed=seed, engine="direct")
        classes = np.unique(labels)
        peer = GaussianHMM(4, "full")
        peer.startprob_, peer.transmat_ = np.full(4, 0.25), fit.predictive.transition
        peer.means_ = np.array([x[labels == c].mean(axis=0) for c in classes])
        peer.covars_ = np.array([np.cov(x[labels == c].T) for c in classes])
        found = fit.predict(test).estimate, classes[peer.predict_proba(test).argmax(axis=1)]
        shares.append([metrics.share_correct(truth, one) for one in found])
    cells = under(("`bayes`", "Gaussian hidden Markov model"), np.mean(shares, axis=0), ".3f")
    report("BasicMotions in five orders", cells, "Set")


def real_scores(name: str) -> tuple[float, ...]:
    """The best rival's share correct; ours, and causally; and the causal calibration error."""
    train, (x, truth) = labelled_sets.available()[name]()
    with warnings.catch_warnings(action="ignore"):
        rival = max(np.mean(found == truth) for found in labelled_sets.rivals(train, x).values())
        fit = bw.DynamicClassifier().fit(*train, seed=0, engine="direct", draws=100, tune=50)
    whole, causal = fit.predict(x), fit.predict(x, causal=True)
    right = causal.estimate.to_numpy() == truth
    error = metrics.calibration_error(right, causal.probability.max("label"))
    return rival, np.mean(whole.estimate.to_numpy() == truth), right.mean(), error


def real() -> None:
    names = list(labelled_sets.available())
    scores = np.array(in_parallel(real_scores, [(name,) for name in names]))
    columns = "Best rival", "`bayes`", "`bayes`, causal", "Causal calibration error"
    for name, own in zip([*names, "Mean"], [*scores, scores.mean(axis=0)], strict=True):
        report(name, under(columns, own, ".3f"), "Set")


def measure_stream(method: str, blocks: int) -> tuple[float, ...]:
    fit = bw.DynamicClassifier(method=method).fit(
        *bw.simulate.class_training(seed=0), engine="direct", seed=0
    )
    rows, stream = bw.simulate.class_scenario(seed=1)[0].to_numpy(), fit.stream()
    stream.update(rows)
    before = peak_gb()
    seconds = timed(lambda: sum(len(stream.update(rows[:1000])) for _ in range(blocks)))[0]
    single = timed(lambda: [stream.update(row) for row in rows])[0] / len(rows)
    return (
        1000 * blocks / seconds,
        1e6 * single,
        1e3 * (peak_gb() - before),
        timed(lambda: fit.predict(rows), 2)[0],
    )


def streaming() -> None:
    for method, blocks in (("bayes", 10_000), ("coherence", 100)):
        rate, single, growth, whole = in_fresh_process(measure_stream, method, blocks)
        cells = {
            "Rows a second, in blocks": f"{rate:,.0f}",
            "Microseconds for one row": f"{single:.0f}",
            "Rows streamed": f"{1000 * blocks:,}",
            "Growth of memory (MB)": f"{growth:.1f}",
            "Seconds to `predict` 1,024 rows": f"{whole:.2g}",
        }
        report(f"`{method}`", cells, "Method")


def known_spectrum(rows: int) -> np.ndarray:
    """Four levels, with a coherence that jumps, one that ramps, one that is steady, and none."""
    time, coherence = np.linspace(0, 1, rows), np.zeros((4, rows, 3, 3))
    coherence[0, :, 0, 1], coherence[1, :, 1, 2] = np.where(time < 0.5, 0.7, -0.3), 0.8 * time
    coherence[2, :, 0, 2] = -0.5
    return (coherence + coherence.swapaxes(2, 3) + np.eye(3)) * (1 + time[:, None, None])


def score_spectrum(seed: int) -> list[float]:
    truth, upper = known_spectrum(2048), (slice(4), slice(None), *np.triu_indices(3, 1))
    x, true = bw.simulate.from_spectrum(truth, seed=seed), (truth / truth[..., :1, :1])[upper]
    bayes = bw.LocalSpectrum().fit(x, seed=seed, engine="direct").coherence()
    paper = bw.LocalSpectrum(method="periodogram").fit(x).coherence()
    errors = [metrics.rmse(true, answer.estimate.to_numpy()[upper]) for answer in (bayes, paper)]
    return [
        *errors,
        metrics.coverage(true, bayes.lower.to_numpy()[upper], bayes.upper.to_numpy()[upper]),
    ]


def measure_spectrum() -> tuple[float, float]:
    x = bw.simulate.from_spectrum(known_spectrum(4096), seed=0)
    bw.LocalSpectrum(levels=1).fit(x[:64], seed=0)
    return timed(lambda: bw.LocalSpectrum().fit(x, seed=0).coherence())[0], peak_gb()


def spectra() -> None:
    seeds = [(seed,) for seed in range(max(2, option("replicates", 100) // 10))]
    bayes, paper, cover = np.mean(in_parallel(score_spectrum, seeds), axis=0)
    report("RMSE of the coherence: `bayes` over `periodogram`", f"{bayes / paper:.2f}")
    report("90% bands of `bayes` cover", f"{cover:.2f}")
    report("`bayes`, 3 channels of 4,096 rows", cost_cells(*in_fresh_process(measure_spectrum)))


if __name__ == "__main__":
    run(
        {
            "accuracy": accuracy,
            "segments": segments,
            "motions": motions,
            "real": real,
            "streaming": streaming,
            "spectra": spectra,
        }
    )
