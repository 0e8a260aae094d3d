import jax
import numpy as np
import pytest
from scipy import stats

from hmjax import densities as d

STEPS = np.arange(4)
AR = 0.7 ** np.abs(STEPS[:, None] - STEPS)
WALK = 4 + 0.25 * np.minimum(STEPS[:, None], STEPS)
PAIR = np.array([[1.0, -0.6], [-0.6, 2.0]])
GAUSSIANS = [
    (d.AR1(0.7, 2.0), (4,), 4 * AR),
    (d.AR1(0.7, np.array([1.0, 3.0])), (4, 2), np.kron(AR, np.diag([1, 9]))),
    (d.RandomWalk(0.5, first_sd=2.0), (4,), WALK),
    (d.Separable(d.AR1(0.7), d.Correlated(PAIR)), (4, 2), np.kron(AR, PAIR)),
    (
        d.Separable(d.Independent(3.0), d.RandomWalk(0.5, 2.0), d.AR1(0.7)),
        (2, 4, 4),
        np.kron(9 * np.eye(2), np.kron(WALK, AR)),
    ),
]


@pytest.mark.parametrize(("density", "shape", "covariance"), GAUSSIANS)
def test_gaussians_have_their_covariance(density, shape, covariance):
    random = np.random.default_rng(0)
    draws = np.array([density.sample(random, shape).ravel() for _ in range(4000)])
    scale = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    np.testing.assert_allclose(draws.T @ draws / 4000 / scale, covariance / scale, atol=0.08)
    expected = stats.multivariate_normal.logpdf(draws[0], cov=covariance)
    assert density.logpdf(draws[0].reshape(shape)) == pytest.approx(expected)


def test_a_walk_without_a_first_density_is_that_of_its_steps():
    x = np.random.default_rng(0).normal(size=(5, 2))
    expected = stats.multivariate_normal.logpdf(np.diff(x, axis=0), cov=0.25 * PAIR).sum()
    walk, pair = d.RandomWalk(0.5), d.Correlated(PAIR)
    assert d.Separable(walk, pair).logpdf(x) == pytest.approx(expected)
    assert d.Separable(pair, walk).logpdf(x.T) == pytest.approx(expected)


@pytest.mark.parametrize("size", [0.3, 7.0, 99.0, 101.0, 1e4])
def test_the_negative_binomial(size):
    counts, density = np.arange(30), d.NegativeBinomial(4.0, size)
    exact = stats.nbinom(size, size / (size + 4))
    np.testing.assert_allclose(density.logpdf(counts), exact.logpmf(counts), rtol=1e-10)
    shares = np.bincount(density.sample(0, 40_000), minlength=30)[:30] / 40_000
    np.testing.assert_allclose(shares, exact.pmf(counts), atol=0.008)


def test_the_negative_binomial_at_its_limits():
    assert d.NegativeBinomial(4.0, 1e15).logpdf(6) == pytest.approx(stats.poisson.logpmf(6, 4))
    assert jax.value_and_grad(lambda mean: d.NegativeBinomial(mean, 2.0).logpdf(0))(0.0) == (0, -1)


def test_the_dirichlet_multinomial():
    alpha = np.array([0.5, 3.0, 150.0])
    density = d.DirichletMultinomial(alpha)
    draws, exact = density.sample(0, np.full(40_000, 20)), stats.dirichlet_multinomial(alpha, 20)
    np.testing.assert_allclose(density.logpdf(draws[:50]), exact.logpmf(draws[:50]), rtol=1e-9)
    np.testing.assert_allclose(draws.mean(0), exact.mean(), rtol=0.05)
    np.testing.assert_allclose(draws.var(0), exact.var(), rtol=0.1)
    sharp = d.DirichletMultinomial(1e14 * np.array([0.2, 0.8, 0.0]))
    assert sharp.logpdf([3, 7, 0]) == pytest.approx(stats.binom.logpmf(3, 10, 0.2))
