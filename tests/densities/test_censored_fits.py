"""A censored gamma, fitted, against likelihoods that are written with SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import hmjax
from hmjax.densities import Censored, Gamma, Normal

LIMIT = 4.0
RANDOM = np.random.default_rng(0)
Y = np.minimum(RANDOM.gamma(2.5, np.exp(RANDOM.normal(0.2, 0.6, 10)), (12, 10)), LIMIT)
PARAMETERS = {"shape": hmjax.positive(1.0), "scale": hmjax.positive(1.0)}


def log_likelihood(shape, scale, y=Y):
    amounts = stats.gamma(shape, scale=scale)
    return np.where(y < LIMIT, amounts.logpdf(y), amounts.logsf(LIMIT)).sum(0)


def errors_at(nll, x, step):
    def mixed(a, b):
        return (nll(x + a + b) - nll(x + a - b) - nll(x - a + b) + nll(x - a - b)) / (4 * step**2)

    steps = step * np.eye(len(x))
    return np.sqrt(np.diag(np.linalg.inv([[mixed(a, b) for a in steps] for b in steps])))


def test_a_censored_gamma_has_scipys_estimates_and_errors():
    def nll(p, y):
        return -Censored(Gamma(p["shape"], scale=p["scale"]), upper=LIMIT).logpdf(y).sum()

    fit = hmjax.fit(nll, PARAMETERS, Y)
    shape, _, scale = stats.gamma.fit(stats.CensoredData(Y[Y < LIMIT], right=Y[Y == LIMIT]), floc=0)
    assert fit.status == "converged"
    assert fit.nll == pytest.approx(-log_likelihood(shape, scale).sum(), abs=1e-6)
    errors = errors_at(lambda x: -log_likelihood(*x).sum(), np.array([shape, scale]), 1e-3)
    np.testing.assert_allclose([*fit.se.values()], errors, 1e-3)


def test_with_a_random_effect_it_is_a_laplace_approximation_written_out():
    def joint(p, y):
        amounts = Censored(Gamma(p["shape"], scale=p["scale"] * jnp.exp(p["u"])), upper=LIMIT)
        return -amounts.logpdf(y).sum() - Normal(0.0, p["sd"]).logpdf(p["u"]).sum()

    def marginal(x):
        def of_groups(u):
            return -log_likelihood(x[0], x[1] * np.exp(u)) - stats.norm.logpdf(u, 0, x[2])

        def slope(u, step=1e-2):
            near, far = (of_groups(u + k * step) - of_groups(u - k * step) for k in (1, 2))
            return (8 * near - far) / (12 * step)

        mode = optimize.newton(slope, fit.estimates["u"], tol=1e-10)
        curvature = (slope(mode + 1e-3) - slope(mode - 1e-3)) / 2e-3
        return (of_groups(mode) + 0.5 * np.log(curvature / (2 * np.pi))).sum()

    effects = {"sd": hmjax.positive(1.0), "u": hmjax.random(np.zeros(10))}
    fit, names = hmjax.fit(joint, PARAMETERS | effects, Y), ["shape", "scale", "sd"]
    x = np.array([fit.estimates[name] for name in names])
    assert fit.status == "converged"
    assert fit.nll == pytest.approx(marginal(x), abs=1e-5)
    slopes = [(marginal(x + step) - marginal(x - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(slopes, 0, atol=1e-3)
    np.testing.assert_allclose([fit.se[name] for name in names], errors_at(marginal, x, 3e-3), 1e-2)


@pytest.mark.thorough
def test_a_batch_of_censored_samples_has_scipys_likelihoods():
    def nll(p, y):
        return -Censored(Gamma(p["shape"], scale=p["scale"]), upper=LIMIT).logpdf(y).sum()

    halves = Y.reshape(2, -1)
    batch = hmjax.fit_batch(nll, PARAMETERS, halves)
    for y, found in zip(halves, batch.nll, strict=True):
        shape, _, scale = stats.gamma.fit(
            stats.CensoredData(y[y < LIMIT], right=y[y == LIMIT]), floc=0
        )
        assert found == pytest.approx(-log_likelihood(shape, scale, y), abs=1e-6)
