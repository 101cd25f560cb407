import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import bayeswave as bw
from bayeswave.wind.campaign import Campaign
from tests.contract import wind


def test_stepwise_equals_a_plain_backward_selection():
    data = wind(512)
    fit = bw.PacketRegression(method="stepwise", causal=True).fit(**data, seed=0)
    assert fit.packets().sizes["packet"] == 51  # the paper's 5% of 1,022

    packets = bw.nwpt(data["x"], levels=9, boundary="causal").values
    strength = [abs(np.corrcoef(packet, data["y"])[0, 1]) for packet in packets]
    columns = np.eye(12)[(data["direction"] // 30).astype(int)]
    for best in np.argsort(strength)[::-1][:51]:
        wider = np.column_stack([columns, packets[best]])
        columns = wider if np.linalg.matrix_rank(wider, 1e-6) == wider.shape[1] else columns
    while True:
        glm = sm.GLM(data["y"], columns, sm.families.Gamma(sm.families.links.Log())).fit()
        if glm.pvalues[12:].max() < 0.05:
            break
        columns = np.delete(columns, 12 + np.argmax(glm.pvalues[12:]), axis=1)
    assert fit.packets().inclusion.sum() == columns.shape[1] - 12
    assert_allclose(fit.predict(data["x"], data["direction"]).estimate, glm.fittedvalues, rtol=1e-4)


def test_a_transform_finds_a_dependence_on_gustiness(rng):
    x = rng.normal(size=600)
    y = rng.gamma(50, np.exp(abs(bw.nwpt(x, packets=[(2, 2)], boundary="causal")[0].values)) / 50)
    estimator = bw.PacketRegression(method="stepwise", causal=True, transform="abs", levels=5)
    assert estimator.fit(x, y).packets().packet[0] == "x[2,2].trailing"


def test_sector_lines_match_statsmodels():
    x, y, direction = wind(900).values()
    inside = (direction >= 30) & (direction < 60)
    design = sm.add_constant(x[inside])
    answers = {
        method: bw.SectorRegression(method=method).fit(x, y, direction).predict(x, direction)
        .isel(time=inside)
        for method in ("ols", "robust", "variance_ratio")
    }  # fmt: skip
    ols = sm.OLS(y[inside], design).fit().get_prediction().summary_frame(0.1)
    assert_allclose(answers["ols"].estimate, ols["mean"])
    assert_allclose(answers["ols"].upper, ols["obs_ci_upper"])
    assert_allclose(answers["robust"].estimate, sm.RLM(y[inside], design).fit().predict(), 1e-5)
    ratio = answers["variance_ratio"].estimate
    assert_allclose([ratio.mean(), ratio.std()], [y[inside].mean(), y[inside].std()])


@pytest.mark.parametrize(
    "estimator", [bw.SectorRegression(), bw.PacketRegression(method="stepwise")]
)
def test_an_unseen_sector_falls_back_to_the_pooled_fit(estimator):
    x, y, direction = wind(600).values()
    fit = estimator.fit(x, y, direction / 2)
    with pytest.warns(bw.DataWarning, match="270-300 degrees"):
        unseen = fit.predict(x, np.full(600, 275))
    assert float(unseen.estimate.mean()) == pytest.approx(y.mean(), rel=0.03)


def test_the_drift_of_white_residuals_has_its_closed_form(rng):
    index = pd.RangeIndex(40_000)
    campaign = Campaign(np.where(index < 10_000, rng.normal(size=40_000), np.nan), index)
    size, slope = campaign.power_law
    # The slope is never below -1, and the law is continued over four octaves.
    assert 0.5e-4 < size * 10_000**slope < 3e-4
    campaign.__dict__["power_law"] = (1.0, -1.0)
    assert campaign.drift_variance(index, np.arange(40_000)) == pytest.approx(1e-4 - 1 / 40_000)
    assert campaign.drift_variance(index, np.arange(10_000, 40_000)) == pytest.approx(
        1e-4 + 1 / 30_000
    )
