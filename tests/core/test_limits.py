import subprocess
import sys
import tracemalloc

import pytest

import bayeswave as bw

REQUESTS = {
    "nwpt(rows(10**6))": "choose some with packets=",
    "LocalSpectrum().fit(rows(4096, 500))": "Choose fewer channels",
    "LocalSpectrum(method='periodogram').fit(rows(4096, 500))": "Choose fewer channels",
    "Imputer().fit(rows(4096, 5000))": "Split the channels",
    "Shrinkage().fit(rows(10**6), draws=500)": "method='ebayes'",
    "Decomposition().fit(rows(10**6))": "method='threshold'",
    "PacketRegression(levels=16).fit(rows(10**5), rows(10**5))": "Lower levels",
    "TimeVaryingTransfer(resolution=15).fit(rows(10**5), rows(10**5))": "Lower resolution",
    "DynamicClassifier().fit(rows(4096, 2000), np.arange(4096) // 2048)": "Choose fewer channels",
    "Forecaster(method='lsw').fit(rows(99)).forecast(10**7)": "Lower horizon",
}
SCRIPT = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
import numpy as np, bayeswave as bw
rows = lambda *shape: np.random.default_rng(0).uniform(1, 2, shape)
for request in sys.argv[1:]:
    try:
        print("answered", type(eval("bw." + request)))
    except bw.InputError as error:
        print(error)
"""


@pytest.mark.long
def test_oversized_requests_get_a_remedy_under_a_memory_cap():
    lines = subprocess.check_output([sys.executable, "-c", SCRIPT, *REQUESTS], text=True)
    for remedy, line in zip(REQUESTS.values(), lines.splitlines(), strict=True):
        assert remedy in line
        assert "bw.memory_limit" in line


def test_a_long_shrinkage_is_refused_before_it_takes_memory(rng):
    y, estimator = rng.normal(size=2_000_000), bw.Shrinkage()
    tracemalloc.start()
    try:
        with pytest.raises(bw.InputError, match="memory limit"):
            estimator.fit(y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 6 * y.nbytes


def test_an_imputer_of_hundreds_of_channels_is_refused(rng):
    with pytest.raises(bw.InputError, match="300 channels.*groups"):
        bw.Imputer().fit(rng.normal(size=(2000, 300)))
