"""Stocks that share one path of regimes are simulated, decoded and forecast as one is."""

import numpy as np
import pytest
from scipy import stats

import hmjax

A = hmjax.example()
NOISE = np.random.default_rng(0).normal(0, 0.3, 50)
B = A.assign(ssb=A.ssb[::-1].to_numpy() / 1000, recruits=np.exp(NOISE - (A.year >= 1998)))[4:]

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def fit():
    return hmjax.Recruitment().fit({"a": A, "b": B}, starts=16)


def test_decoding_the_same_data_gives_the_same_regimes_and_fewer_years_the_filter(fit):
    np.testing.assert_allclose(fit.decode({"b": B, "a": A}).probabilities, fit.probabilities)
    early = fit.decode({"a": A.query("year < 1999"), "b": B.query("year < 1999")})
    np.testing.assert_allclose(early.filtered, fit.filtered.loc[:1998], atol=1e-12)
    with pytest.raises(hmjax.InputError, match="a dict of the stocks 'a' and 'b'"):
        fit.decode(A)


def test_each_stocks_forecast_is_a_mixture_of_its_own_curves(fit):
    found = fit.forecast(3, ssb={"a": 5e4, "b": 60.0})
    chances = fit.filtered.iloc[-1].to_numpy() @ np.linalg.matrix_power(
        fit.estimates["transition"], 3
    )
    for k, (stock, ssb, value) in enumerate([("a", 5e4, 4e4), ("b", 60.0, 0.4)]):
        medians = fit.curve(ssb, stock=stock).to_numpy()[0]
        under = stats.lognorm.cdf(value, fit.estimates["sigma"][k], scale=medians)
        assert found[stock].cdf(value).iloc[-1] == pytest.approx(chances @ under)


def test_simulated_stocks_share_their_path_and_keep_their_own_units_and_gaps(fit):
    drawn = dict(iter(fit.simulate(200).groupby("stock")))
    assert drawn["a"]["regime"].tolist() == drawn["b"]["regime"].tolist()
    assert drawn["b"].query("year < 1975")["recruits"].isna().all()
    own = fit.simulate(200, ssb={"a": [5e4] * 30, "b": [60] * 30}).query("stock == 'b'")
    logs = np.log(own["recruits"]).groupby(own["regime"])
    np.testing.assert_allclose(logs.mean(), np.log(fit.curve(60, stock="b")).iloc[0], atol=0.03)
    np.testing.assert_allclose(logs.std(), fit.estimates["sigma"][1], 0.06)
