"""A user's density on data that once misled it: rounded, repeated, patchy or lagged."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import multivariate_normal, norm, poisson

import hmjax
from hmjax.markov import recursions

long, thorough = pytest.mark.long, pytest.mark.thorough


def normal(p, y):
    return norm.logpdf(y, p["centre"], p["width"])


def normal_model(floor=0.0):
    return hmjax.Regimes(normal, {"centre": 0.0, "width": hmjax.bounded(1.0, floor, np.inf)})


@long
@pytest.mark.thorough
def test_rounding_makes_no_regime_and_simulations_are_rounded_too():
    series = np.random.default_rng(0).normal(5, 0.2, (20, 100)).round(1)
    comparisons = normal_model(0.01).compare_many(dict(enumerate(series)), [1, 2], bootstrap=39)
    assert sum(one.selected == 2 for one in comparisons.values()) <= 3
    for one in comparisons.values():
        assert not one.fits[2].is_maximum or one.fits[2].estimates["width"].min() > 0.02
    drawn = comparisons[0].fits[1].simulate()["y"]
    np.testing.assert_allclose(drawn, drawn.round(1))


@pytest.mark.thorough
@long
@pytest.mark.parametrize("floor", [0.0, 0.01])
def test_a_regime_that_collapses_never_wins(floor):
    y = np.random.default_rng(0).normal(0, np.tile(np.repeat([1, 3], 50), 2))
    with_zeros, with_outlier = y.copy(), y.copy()
    with_zeros[10:30], with_outlier[60] = 0, 25
    fit, other = (normal_model(floor).fit(one) for one in (with_zeros, with_outlier))
    for proper in (fit, other):
        assert proper.is_maximum
        assert proper.estimates["width"].min() > 0.5
    assert fit.found.degenerate[fit.found.nll < fit.nll].all()
    assert normal_model(floor).fit(np.repeat([1.5, 4.0], 100)).status == "degenerate"


@long
@pytest.mark.thorough
def test_each_column_has_its_own_gaps():
    def both(p, row):
        return norm.logpdf(row["a"], p["mean"], 1) + norm.logpdf(row["b"], p["other"], p["sd"])

    random, step = np.random.default_rng(0), np.arange(150)
    a = random.normal(5 * ((step >= 60) & (step < 90)))
    data = {"a": a, "b": np.where((step >= 55) & (step < 95), np.nan, random.normal(size=150))}
    parameters = {"mean": 0.0, "other": 0.0, "sd": hmjax.positive(1.0)}
    fit = hmjax.Regimes(both, parameters, observed=["a", "b"], shared=["other", "sd"]).fit(data)
    assert fit.shifts == [60, 90]
    np.testing.assert_allclose(fit.estimates["mean"], [0, 5], atol=0.3)
    assert fit.estimates["sd"][0] == pytest.approx(np.nanstd(data["b"]), 1e-4)
    assert fit.simulate()[["a", "b"]].count().tolist() == [150, 110]


def test_terms_that_are_not_the_columns_own_densities_are_not_split():
    def by_hand(p, row):
        return (
            -0.5 * (row["a"] / p["sd"]) ** 2
            + -0.5 * (row["b"] / p["sd"]) ** 2
            + -2 * jnp.log(p["sd"])
        )

    model = hmjax.Regimes(by_hand, {"sd": hmjax.positive(1.0)}, observed=["a", "b"])
    with pytest.warns(hmjax.InputWarning, match="1 steps have only some.*return a dict"):
        rows = model.rows_of({"a": [0.1, np.nan, 0.5, 0.9], "b": [0.3, 0.2, 0.8, -0.4]})
    assert rows["observed"].sum() == 3


@long
def test_a_lag_that_the_user_made_follows_the_simulation_and_get_finds_it():
    def with_lag(p, row):
        return norm.logpdf(row["y"], p["level"] + p["phi"] * row.get("lag", 0.0), p["sd"])

    y = pd.Series(np.random.default_rng(0).normal(size=200)).ewm(alpha=0.1, adjust=False).mean()
    parameters = {"level": 0.0, "phi": 0.0, "sd": hmjax.positive(1.0)}
    fit = hmjax.Regimes(with_lag, parameters, 1, observed="y").fit({"y": y, "lag": y.shift()})
    assert fit.estimates["phi"][0] == pytest.approx(np.polyfit(y[:-1], y[1:], 1)[0], 1e-5)
    drawn = fit.simulate(20).pivot(index="year", columns="replicate")
    np.testing.assert_array_equal(drawn["lag"][1:], drawn["y"][:-1])
    assert abs(drawn["y"].corrwith(y).mean()) < 0.25


@pytest.mark.parametrize(
    ("cell", "words"), [(np.nan, "row 2 meets a NaN"), (-np.inf, "row 2 is imp")]
)
def test_no_path_leads_through_an_impossible_row(cell, words):
    emission = np.zeros((5, 2))
    emission[2] = cell
    inputs = np.log([0.5, 0.5]), np.log(np.full((2, 2), 0.5)), emission
    with pytest.raises(hmjax.InputError, match=words):
        recursions.viterbi(*inputs)
    assert jax.jit(recursions.viterbi)(*inputs).tolist() == [-1] * 5


@pytest.mark.thorough
@long
def test_categories_simulate_and_forecast():
    random, chances = np.random.default_rng(0), np.array([[0.1, 0.1, 0.8], [0.7, 0.2, 0.1]])
    y = np.concatenate([random.choice(3, 75, p=row) for row in chances])
    start = {"chances": hmjax.probabilities(np.ones(3) / 3)}
    fit = hmjax.Regimes(lambda p, y: jnp.log(p["chances"][y.astype(int)]), start).fit(y, starts=16)
    ahead, found = fit.forecast(1), fit.estimates["chances"]
    assert ahead.cdf(1).iloc[0] == pytest.approx(ahead.probabilities.iloc[0] @ found[:, :2].sum(1))
    drawn = fit.simulate(100)
    np.testing.assert_allclose(
        pd.crosstab(drawn["regime"], drawn["y"], normalize=0), found, atol=0.03
    )


@pytest.mark.thorough
@long
def test_counts_far_apart_simulate_and_forecast_on_their_own_calendar():
    counts = np.random.default_rng(0).poisson(np.repeat([3, 1e5, 3], 30))
    model = hmjax.Regimes(lambda p, y: poisson.logpmf(y, p["mean"]), {"mean": hmjax.positive(5.0)})
    fit = model.fit(pd.Series(counts, range(1900, 1990)), starts=16)
    assert fit.shifts == [1930, 1960]
    drawn, means = fit.simulate(100).groupby("regime")["y"], fit.estimates["mean"]
    np.testing.assert_allclose([drawn.mean(), drawn.var()], [means, means], rtol=0.1)
    assert fit.forecast(1).mean[1990] == pytest.approx(fit.estimates["transition"][0] @ means, 1e-3)
    with pytest.raises(hmjax.InputError, match="no regime allows the data at 1"):
        fit.decode([3, -1, 4])


@thorough
def test_a_covariance_and_an_angle_of_ones_own_match_the_ready_made_models():
    random, path = np.random.default_rng(0), np.repeat([0, 1, 0], 50)
    pairs = (
        random.normal(size=(150, 2)) @ [[1, 0.8], [0, 0.6]] * (1 + path[:, None])
        + 3 * path[:, None]
    )
    start = {"mean": np.zeros(2), "covariance": hmjax.observations.covariance(np.eye(2))}
    own = hmjax.Regimes(
        lambda p, y: multivariate_normal.logpdf(y, p["mean"], p["covariance"]), start
    )
    angles = random.vonmises(np.where(path, np.pi, 0.5), np.where(path, 8, 1))
    start = {"concentration": hmjax.positive(1.0), "mean": hmjax.observations.angle(0.0)}
    round_own = hmjax.Regimes(
        lambda p, y: jax.scipy.stats.vonmises.logpdf(y - p["mean"], p["concentration"]), start
    )
    ready = hmjax.observations.MultivariateNormal(), hmjax.observations.VonMises()
    for model, other, data in zip((own, round_own), ready, (pairs, angles), strict=True):
        fit, expected = model.fit(data, starts=16), hmjax.Regimes(other).fit(data)
        for name in expected.estimates:
            np.testing.assert_allclose(fit.estimates[name], expected.estimates[name], atol=2e-3)
            np.testing.assert_allclose(fit.se[name], expected.se[name], atol=2e-3)
    assert np.ptp(fit.bootstrap_intervals(40).loc["mean[1]", ["lower", "upper"]]) < 0.5
    assert fit.simulate()["y"].abs().max() <= np.pi
