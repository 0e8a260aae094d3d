"""The regime model over a user's density."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm, poisson
from scipy import stats

import hmjax
from hmjax.markov.custom.tabulated import tabulate


def counted(p, count):
    return poisson.logpmf(count, p["mean"])


def counts_model(regimes=2):
    return hmjax.Regimes(counted, {"mean": hmjax.positive(5.0)}, regimes, initial="stationary")


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "nll", "means", "errors"),
    [
        ("earthquakes", 342.3183, [15.472, 26.125], None),
        ("earthquakes", 329.4603, [13.146, 19.721, 29.714], None),
        ("tinnitus", 168.5361, [1.6364, 5.5331], [0.2776, 0.3188]),
        ("lamb", 177.5188, [0.25637, 3.1148], [0.04016, 1.0213]),
    ],
)
def test_published_fits(reference, name, nll, means, errors):
    fit = counts_model(len(means)).fit(pd.read_csv(reference / "counts" / f"{name}.csv")["count"])
    assert fit.status == ("boundary" if len(means) == 3 else "converged")
    assert fit.nll == pytest.approx(nll, abs=1e-3)
    np.testing.assert_allclose(fit.estimates["mean"], means, rtol=1e-3)
    if errors:
        np.testing.assert_allclose(fit.se["mean"], errors, rtol=0.01)
        published = pd.read_csv(reference / "counts" / "bacri_estimates.csv").query("data == @name")
        limits = fit.profile_intervals(["mean"])[["lower", "upper"]]
        np.testing.assert_allclose(limits, published[["Profile.L", "Profile.U"]][:2], rtol=0.01)


TRUTH = np.repeat([2, 1, 2, 1], 25)
COUNTS = np.random.default_rng(0).poisson(np.array([2, 11])[TRUTH - 1])


@pytest.mark.long
def test_the_test_the_path_and_the_forecast_come_from_the_density_alone():
    comparison = counts_model().compare(COUNTS, [1, 2], bootstrap=39)
    fit = comparison.best
    assert (comparison.selected, comparison.tests[0].exceeded) == (2, 0)
    assert (fit.path == TRUTH).mean() > 0.97
    ahead, means = fit.forecast(3), fit.estimates["mean"]
    chances = ahead.probabilities.to_numpy()
    np.testing.assert_allclose(ahead.mean, chances @ means)
    np.testing.assert_allclose(ahead.cdf(4), chances @ stats.poisson.cdf(4, means))
    mixture = stats.poisson.cdf(np.arange(30)[:, None], means) @ chances.T
    np.testing.assert_allclose(ahead.quantile(0.9), (mixture < 0.9).sum(0))
    drawn = fit.simulate(200).groupby("regime")["y"]
    np.testing.assert_allclose([drawn.mean(), drawn.var()], [means, means], rtol=0.06)
    assert stats.kstest(fit.residuals()["quantile"], "norm").pvalue > 0.05
    assert len(hmjax.plot(comparison).axes) > 4
    batch = counts_model().fit_batch([COUNTS, COUNTS[::-1]])
    np.testing.assert_allclose(batch.nll, fit.nll)  # a stationary chain of two is reversible


def line(p, row):
    return norm.logpdf(row["growth"], p["level"] + p["slope"] * row["heat"], p["sd"])


LINE = {"level": 0.0, "slope": 0.0, "sd": hmjax.positive(1.0)}


def frame():
    random = np.random.default_rng(1)
    heat = random.normal(size=60)
    growth = np.repeat([9.0, 4.0], 30) + 0.8 * heat + random.normal(0, 0.5, 60)
    columns = {"year": np.arange(1950, 2010), "growth": growth, "heat": heat}
    return pd.DataFrame(columns | {"note": "text", "unused": np.nan}).drop(7)[::-1]


@pytest.mark.thorough
def test_columns_covariates_and_gaps():
    data = frame()
    fit = hmjax.Regimes(line, LINE, shared=["slope", "sd"], observed="growth").fit(data)
    assert (fit.shifts, fit.n_years, fit.path[1957]) == ([1980], 59, 2)
    design = np.column_stack([data["year"] >= 1980, data["year"] < 1980, data["heat"]])
    exact = np.linalg.lstsq(design, data["growth"])[0]
    np.testing.assert_allclose([*fit.estimates["level"], fit.estimates["slope"][0]], exact, 1e-5)
    assert not fit.forecast(2).observable
    upper = fit.forecast(2, covariates={"heat": [0, 2]}).quantile(0.975)
    expected = exact[0] + exact[2] * np.array([0, 2]) + 1.959964 * fit.estimates["sd"][0]
    np.testing.assert_allclose(upper, expected, rtol=1e-4)
    assert fit.decode(data[data["year"] < 1990]).shifts == [1980]


def test_several_observed_columns_use_a_sampler():
    def both(p, row):
        return norm.logpdf(jnp.array([row["growth"], row["heat"]]), p["level"], 3).sum() + 1

    def draw(p, columns, random):
        return {name: random.normal(p["level"], 3) for name in columns}

    fit = hmjax.Regimes(both, {"level": 0}, 1, observed=["growth", "heat"], draw=draw).fit(frame())
    drawn = fit.simulate(100)[["growth", "heat"]]
    np.testing.assert_allclose(drawn.mean(), frame()[["growth", "heat"]].mean(axis=None), atol=0.15)
    with pytest.raises(hmjax.InputError, match="Several observed columns"):
        fit.residuals()
    assert hmjax.plot(fit).axes  # the plots that need no residuals


@pytest.mark.parametrize(
    "exact",
    [
        stats.norm(-3e6, 1e-2),
        stats.t(2.5, 4, 2),
        stats.gamma(0.4, scale=1e4),
        stats.beta(0.6, 3),
        stats.nbinom(3, 1e-4),
        stats.binom(1, 0.2),
    ],
)
def test_a_distribution_is_found_from_its_density(exact):
    density = exact.logpmf if hasattr(exact, "pmf") else exact.logpdf
    table = tabulate(
        density, exact.rvs(30, random_state=0) * 1.0, np.zeros((1, 1, 1), int), density
    )
    for share in (0.01, 0.5, 0.9):
        value = exact.ppf(share)
        assert table.cdf(np.array(value))[0, 0, 0] == pytest.approx(exact.cdf(value), abs=1e-4)
    assert table.mean[0, 0, 0] == pytest.approx(exact.mean(), 1e-3)


def test_a_density_without_its_constants_is_not_sampled():
    with pytest.raises(hmjax.InputError, match="integrate to 1"):
        tabulate(lambda y: -(y**2), np.array([0.3, -1.2]), np.zeros(1, int), None)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: hmjax.Regimes(line, LINE).fit(frame()), "'growth' and 'heat'.*observed="),
        (lambda: hmjax.Regimes(line, LINE).fit({"growth": [1.0]}), "Unknown column 'heat'"),
        (lambda: hmjax.Regimes(line, {"level": hmjax.random(0.0)}), "neither tied nor random"),
        (lambda: hmjax.Regimes(line, LINE, shared="mean"), "Unknown parameter to share"),
        (lambda: counts_model().fit([[1, 2], [3, 4]]), "one number a step"),
        (lambda: counts_model().compare(COUNTS, null="ar1"), "no form with AR"),
        (lambda: hmjax.Regimes(lambda p, y: y * np.ones(2), {"a": 0}).fit([1]), r"shape \(2,\)"),
    ],
)
def test_mistakes_are_named(build, words):
    with pytest.raises(hmjax.InputError, match=words):
        build()


@pytest.mark.long
def test_an_earlier_visit_to_a_regime_does_not_widen_the_interval_of_a_shift():
    series = np.array([2] * 5 + [9] + [2] * 14 + [6, 5, 6] + [11] * 10)
    decoding = counts_model().fit(COUNTS).decode(series)
    paths, (shift,) = decoding.draw_paths(20_000), decoding.shift_intervals(0.9).itertuples()
    assert 0.1 < paths[:, 5].mean() < 0.5
    held, at = paths[:, shift.year] == 1, shift.year
    began = np.where(held, at + 1 - paths[:, at::-1].argmin(1), at + paths[:, at:].argmax(1))
    assert [shift.lower, shift.upper] == np.quantile(began, [0.05, 0.95], method="lower").tolist()
    assert 5 < shift.lower < shift.upper
