"""The windowed series against sums of every term."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import hmjax
from hmjax.densities import ConwayMaxwellPoisson, Tweedie


def compois_by_every_term(mean, nu):
    counts = np.arange(int(40 * mean) + 100)
    log_factorials = nu * special.gammaln(counts + 1)

    def excess(log_rate):
        return special.softmax(counts * log_rate - log_factorials) @ counts - mean

    log_rate = optimize.brentq(excess, -20, 100, xtol=1e-15)
    return special.log_softmax(counts * log_rate - log_factorials)


MEANS, NUS = (
    a.ravel() for a in np.meshgrid([0.1, 4, 12, 40, 300], [1e-6, 0.01, 0.08, 0.3, 0.6, 3])
)
COUNTS = np.round(MEANS * [[0], [1], [2]]).astype(int)


@pytest.fixture(scope="module")
def exact():
    each = zip(MEANS, NUS, COUNTS.T, strict=True)
    return np.transpose([compois_by_every_term(mean, nu)[counts] for mean, nu, counts in each])


def test_compois_has_enough_terms_for_any_dispersion(exact):
    found = jax.jit(ConwayMaxwellPoisson(MEANS, NUS).logpdf)(COUNTS)
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-8)


def test_compois_with_too_few_terms_is_nan_and_not_wrong(exact):
    found = np.asarray(jax.jit(ConwayMaxwellPoisson(MEANS, NUS, terms=70).logpdf)(COUNTS))
    is_given = np.isfinite(found)
    assert 0 < is_given.mean() < 1
    np.testing.assert_allclose(found[is_given], exact[is_given], rtol=0, atol=1e-7)


@pytest.mark.thorough
def test_compois_draws_from_a_long_tail():
    draws, below = ConwayMaxwellPoisson(40.0, 0.02).sample(0, 20_000), np.arange(200)
    exact = np.exp(compois_by_every_term(40.0, 0.02)).cumsum()[below]
    assert np.abs((draws[:, None] <= below).mean(0) - exact).max() < 0.012


@pytest.mark.long
def test_compois_fits_overdispersed_counts():
    y = np.random.default_rng(0).negative_binomial(3, 3 / 43, 100)
    # The maximum has the sample's mean, as in any exponential family.
    best = optimize.minimize_scalar(
        lambda nu: -compois_by_every_term(y.mean(), nu)[y].sum(), bounds=(1e-3, 1)
    )
    fit = hmjax.fit(
        lambda p, y: -ConwayMaxwellPoisson(jnp.exp(p["log_mean"]), p["nu"]).logpdf(y).sum(),
        {"log_mean": 0.0, "nu": hmjax.positive(1.0)},
        y,
    )
    assert fit.status == "converged"
    assert (fit.nll, fit.estimates["nu"]) == pytest.approx((best.fun, best.x), abs=1e-4)


def test_tweedie_is_accurate_where_its_stride_first_grows():
    p, number = (a.ravel() for a in np.meshgrid([1.05, 1.5, 1.9, 1.99], np.geomspace(1, 200, 60)))
    dispersion, amounts = 1 / ((2 - p) * number), np.arange(1, 600)[:, None]
    sums = stats.gamma(amounts * (2 - p) / (p - 1), scale=dispersion * (p - 1))
    exact = special.logsumexp(stats.poisson.logpmf(amounts, number) + sums.logpdf(1.0), 0)
    found = jax.jit(Tweedie(1.0, dispersion, p).logpdf)(1.0)
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-8)


def tweedie_tails_by_every_term(y, dispersion, p):
    """For a mean of 1."""
    number, amounts = 1 / ((2 - p) * dispersion), np.arange(1, 4000)[:, None]
    sums = stats.gamma(amounts * (2 - p) / (p - 1), scale=dispersion * (p - 1))
    weights = stats.poisson.pmf(amounts, number)
    return np.exp(-number) + (weights * sums.cdf(y)).sum(0), (weights * sums.sf(y)).sum(0)


def test_tweedie_tails_are_sums_of_every_term():
    grid = np.meshgrid([1.02, 1.5, 1.95], [1e-3, 0.9, 3, 40, 120, 900], [0, 1e-3, 0.5, 1, 1.1, 3])
    p, number, y = (a.ravel() for a in grid)
    dispersion = 1 / ((2 - p) * number)
    found = jax.jit(Tweedie(1.0, dispersion, p).log_tails)(y)
    assert not np.isnan(found).any()
    for own, exact in zip(found, tweedie_tails_by_every_term(y, dispersion, p), strict=True):
        np.testing.assert_allclose(np.exp(own), exact, rtol=1e-10, atol=1e-250)


@pytest.mark.thorough
def test_a_tweedie_tail_has_derivatives_and_can_be_truncated():
    def exact(v):
        return np.log(tweedie_tails_by_every_term(v[2], v[0], v[1])[1][0])

    point = np.array([1.5, 1.4, 2.0])
    found = jax.jit(jax.grad(lambda v: Tweedie(1.0, v[0], v[1]).logsf(v[2])))(point)
    expected = [(exact(point + step) - exact(point - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(found, expected, 1e-7)
    draws = hmjax.densities.Truncated(Tweedie(1.0, 1.5, 1.4), 0.0, 2.0).sample(0, 1000)
    below = tweedie_tails_by_every_term(np.array([0.0, 2.0]), 1.5, 1.4)[0]
    assert draws.max() <= 2
    assert (draws == 0).mean() == pytest.approx(below[0] / below[1], abs=0.04)
