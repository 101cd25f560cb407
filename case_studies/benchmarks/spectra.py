"""Spectra, the continuous transform and wavelet variance.

Parts: periods, bands, changes, transform, coherence, alarms. The peers are pycwt, ssqueezepy and
PyWavelets: ``pip install pycwt ssqueezepy``.
"""

import warnings

import numpy as np
from harness import in_parallel, option, report, run, timed, under
from scipy.signal import lfilter

import bayeswave as bw

RUN = {"seed": 0, "draws": 200, "chains": 1, "engine": "direct"}


def red(rows: int, memory: float, rng: np.random.Generator) -> np.ndarray:
    return lfilter([1], [1, -memory], rng.normal(size=rows + 200))[200:]


def names_its_band(seed: int) -> bool:
    """An AR(2) cycle whose period is at least a sixth of an octave from a band's edge."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    while not 1 / 6 < (octave := rng.uniform(np.log2(3), np.log2(100))) % 1 < 5 / 6:
        pass
    radius, rows = np.exp(-0.5 / 2**octave), 1024
    poles = [1, -2 * radius * np.cos(2 * np.pi / 2**octave), radius**2]
    x = lfilter([1], poles, rng.normal(size=2 * rows))[rows:]
    fit = bw.LocalSpectrum().fit(x + seed % 2 * 0.3 * x.std() * rng.normal(size=rows), **RUN)
    return int(fit.spectrum().estimate.mean("time").squeeze().idxmax("level")) == int(octave)


def periods() -> None:
    hits = in_parallel(names_its_band, [(seed,) for seed in range(5 * option("replicates", 12))])
    report(f"Cycles, of {len(hits)}, whose period lies in the strongest band", str(sum(hits)))


def band_cover(together: bool, seed: int) -> tuple[float, float]:
    """Two channels of four levels, whose power and coherence follow slow waves."""
    warnings.simplefilter("ignore")
    rng, time = np.random.default_rng(seed), np.linspace(0, 1, 2048)
    rates, phases = rng.uniform(0.5, 2, (3, 4, 1)), rng.uniform(0, 1, (3, 4, 1))
    waves = np.sin(2 * np.pi * (rates * time + phases))[:, [0] * 4 if together else slice(None)]
    sd, rho = np.exp(0.5 * waves[:2]) * 0.5 ** (np.arange(4)[:, None] / 2), 0.7 * waves[2]
    spectrum = np.einsum("pjt,qjt->jtpq", sd, sd) * np.where(np.eye(2), 1, rho[..., None, None])
    fit = bw.LocalSpectrum(levels=4).fit(
        bw.simulate.from_spectrum(spectrum, seed=seed), seed=0, cores=1
    )
    power, link = (
        fit.spectrum().isel(channel=0, channel2=0),
        fit.coherence().isel(channel=0, channel2=1),
    )
    return bw.metrics.coverage(sd[0] ** 2, power.lower, power.upper), bw.metrics.coverage(
        rho, link.lower, link.upper
    )


def bands() -> None:
    for together in (True, False):
        cover = np.mean(
            in_parallel(band_cover, [(together, k) for k in range(2 * option("replicates", 12))]),
            axis=0,
        )
        columns = "90% bands cover the power", "90% bands cover the coherence"
        report("together" if together else "apart", under(columns, cover), "The levels change")


def changes() -> None:
    ramp, cycle = np.linspace(0, 1, 1024)[:, None], [1, -1.9 * np.cos(np.pi / 6), 0.9025]
    kinds = {
        "white noise": lambda e, rng: e,
        "a narrow cycle": lambda e, rng: lfilter([1], cycle, e, axis=0),
        "red noise with gaps": lambda e, rng: np.where(
            rng.random(e.shape) < 0.03, np.nan, lfilter([1], [1, -0.8], e, axis=0)
        ),
        "Student's t": lambda e, rng: e / np.sqrt(rng.chisquare(5, (len(e), 1))),
        "a variance that doubles": lambda e, rng: e * np.sqrt(1 + ramp),
        "a shared volatility": lambda e, rng: (e + e[:, :1]) * np.exp(0.6 * np.sin(20 * ramp)),
        "a correlation from 0 to 0.6": lambda e, rng: np.c_[
            e[:, 0], 0.6 * ramp[:, 0] * e[:, 0] + np.sqrt(1 - 0.36 * ramp[:, 0] ** 2) * e[:, 1]
        ],
    }
    warnings.simplefilter("ignore")
    for name, make in kinds.items():
        found = []
        for seed in range(4 * option("replicates", 12)):
            rng = np.random.default_rng(seed)
            x = make(rng.normal(size=(1024, 2)), rng)
            gappy = np.isnan(x).any()
            estimator = (
                bw.LocalSpectrum()
                if gappy
                else bw.LocalSpectrum(method="periodogram", wavelet="sym4")
            )
            chances = estimator.fit(x, seed=0, draws=1, tune=0, chains=1, engine="direct").changes()
            found.append([chances.spectrum[1] > 0.9, chances.coherence[0, 1] > 0.9])
        columns = "Spectrum called changing", "Coherence called changing"
        report(name, under(columns, np.mean(found, axis=0), ".0%"), "Series")


def transform() -> None:
    import pycwt
    import pywt
    import ssqueezepy

    x, worst = red(2048, 0.7, np.random.default_rng(0)), 0.0
    for name, mother in (
        ("morlet", pycwt.Morlet()),
        ("paul", pycwt.Paul()),
        ("mexican_hat", pycwt.MexicanHat()),
    ):
        ours = bw.cwt(x, name, np.geomspace(4, 128, 30))
        theirs = pycwt.cwt(x - x.mean(), 1, wavelet=mother, freqs=1 / ours.period.values)[0]
        errors = np.abs(ours.values - theirs)[:, 512:-512].max(axis=1) / np.abs(theirs).mean(axis=1)
        worst = max(worst, errors.max())
    report("`cwt` against pycwt, away from the ends", f"{worst:.2%}")
    x, periods = np.random.default_rng(0).normal(size=100_000), np.geomspace(2, 2000, 100)
    peers = (
        lambda: pycwt.cwt(x, 1, freqs=1 / periods),
        lambda: pywt.cwt(x, periods, "cmor2-1", method="fft"),
        lambda: ssqueezepy.cwt(x, "morlet", scales=periods),
    )
    theirs, ours = (
        min(timed(peer, 3)[0] for peer in peers),
        timed(lambda: bw.cwt(x, periods=periods), 5)[0],
    )
    report(
        "`cwt`, 100,000 points at 100 periods: speed over the fastest peer's",
        f"{theirs / ours:.1f}",
    )


def coherence() -> None:
    import pycwt

    x, y = (red(512, 0.7, np.random.default_rng(seed)) for seed in (0, 1))
    ours, count = timed(lambda: bw.wavelet_coherence(x, y, seed=0), 3)[0], option("surrogates", 300)
    theirs = (
        timed(lambda: pycwt.wct(x, y, 1, mc_count=count, progress=False, cache=False))[0]
        * 300
        / count
    )
    report(
        "Coherence with 300 surrogates, 512 points: speed over pycwt's",
        f"{theirs / ours:,.0f}",
    )


def alarm_rates(seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    x, y = red(1024, 0.8, rng), red(1024, 0.5, rng)
    found = [
        bw.wavelet_coherence(x, y, seed=seed),
        *(bw.wavelet_power(x, name) for name in ("morlet", "paul", "mexican_hat")),
    ]
    return [float(one.significant.where(~one.edge).mean()) for one in found]


def interval_cover(memory: float, missing: float) -> tuple[float, float]:
    rng, hits = np.random.default_rng(0), []
    taps = [bw.waveform(level).values for level in range(1, 8)]
    lags = [np.abs(np.subtract.outer(*2 * [np.arange(len(h))])) for h in taps]
    truth = [
        h @ (-lag / 2 if memory == 1 else memory**lag / (1 - memory**2)) @ h
        for h, lag in zip(taps, lags, strict=True)
    ]
    for _ in range(25 * option("replicates", 12)):
        x, noise = red(1024, memory, rng), red(1024, memory, rng)
        x[rng.random(1024) < missing] = np.nan
        found = bw.wavelet_variance(x, 7), bw.wavelet_correlation(x, x + noise, 7)
        hits.append(
            [
                bw.metrics.coverage(np.broadcast_to(t, 7), one.lower, one.upper)
                for one, t in zip(found, (truth, 0.5**0.5), strict=True)
            ]
        )
    return tuple(np.mean(hits, axis=0))


def alarms() -> None:
    rates = np.mean(
        in_parallel(alarm_rates, [(k,) for k in range(3 * option("replicates", 12))]), axis=0
    )
    tests = "coherence", "Morlet power", "Paul power", "Mexican hat power"
    for name, rate in zip(tests, rates, strict=True):
        report(name, {"Red noise called significant": f"{rate:.1%}"}, "Test at 5%")
    cases = [(memory, missing) for missing in (0, 0.05, 0.3) for memory in (0, 0.8, 1)]
    for (memory, missing), cover in zip(cases, in_parallel(interval_cover, cases), strict=True):
        columns = "90% intervals cover the variance", "90% intervals cover the correlation"
        cells = {"Missing": f"{missing:.0%}"} | under(columns, cover)
        report(str(memory), cells, "AR(1) coefficient")


if __name__ == "__main__":
    run(
        {
            "periods": periods,
            "bands": bands,
            "changes": changes,
            "transform": transform,
            "coherence": coherence,
            "alarms": alarms,
        }
    )
