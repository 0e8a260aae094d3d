"""Covariance and correlation matrices as parameters, against the normal sample's exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmjax
from hmjax.core.parameters.layout import Layout
from hmjax.densities import Correlated

TRUE = np.array([[400.0, 12.0, -0.5], [12.0, 1.0, 0.01], [-0.5, 0.01, 0.01]])
N = 60
Y = np.random.default_rng(0).multivariate_normal(np.zeros(3), TRUE, N).T
SAMPLE = Y @ Y.T / N
SDS = np.sqrt(np.diag(SAMPLE))
WISHART_SE = np.sqrt((SAMPLE**2 + np.outer(SDS, SDS) ** 2) / N)


def nll(p, y):
    return -Correlated(p["S"]).logpdf(y)


@pytest.mark.parametrize("declare", [hmjax.covariance, hmjax.observations.covariance])
def test_a_covariance_has_the_samples_estimate_and_wisharts_errors(declare):
    fit = hmjax.fit(nll, {"S": declare(np.eye(3))}, Y)
    assert (fit.status, fit.n_parameters) == ("converged", 6)
    np.testing.assert_allclose(fit.estimates["S"], SAMPLE, 1e-5)
    np.testing.assert_allclose(fit.se["S"], WISHART_SE, 1e-3)


def test_a_correlation_has_the_samples_estimate_and_its_known_error():
    def scaled(p, y):
        return -Correlated(p["R"] * jnp.outer(p["sd"], p["sd"])).logpdf(y)

    parameters = {
        "sd": hmjax.positive(np.ones(3)),
        "R": hmjax.correlation(np.eye(3), labels=[*"abc"]),
    }
    fit, r = hmjax.fit(scaled, parameters, Y, starts=3), SAMPLE / np.outer(SDS, SDS)
    assert (fit.status, fit.n_parameters) == ("converged", 6)
    np.testing.assert_allclose(fit.estimates["R"], r, 1e-5)
    np.testing.assert_allclose(fit.se["R"], (1 - r**2) / np.sqrt(N), 1e-3, 1e-12)
    assert "R[b, a]" in str(fit.table())


def test_a_singular_optimum_is_on_the_boundary():
    def distance(p, target):
        return ((p["S"] - target) ** 2).sum()

    fit = hmjax.fit(distance, {"S": hmjax.covariance(np.eye(2))}, np.array([[1.0, 3], [3, 1]]))
    assert (fit.status, fit.on_bound) == ("boundary", ("S[0, 1]", "S[1, 0]"))
    np.testing.assert_allclose(fit.estimates["S"], np.full((2, 2), 2.0), 1e-5)


@pytest.mark.thorough
def test_a_batch_a_profile_and_a_traced_start_take_a_covariance():
    parameters = {"S": hmjax.covariance(np.eye(3))}
    batch = hmjax.fit_batch(nll, parameters, np.stack([Y, 2 * Y]))
    np.testing.assert_allclose(batch.se["S"], [WISHART_SE, 4 * WISHART_SE], 1e-3)

    limits = hmjax.fit(nll, parameters, Y).profile_intervals(["S[1, 1]"])
    ratios = SAMPLE[1, 1] / limits[["lower", "upper"]].to_numpy().ravel()
    np.testing.assert_allclose(N * (ratios - 1 - np.log(ratios)), 3.8415, 1e-2)

    solved = jax.jit(lambda given: hmjax.solve(nll, given, Y).estimates["S"])(parameters)
    np.testing.assert_allclose(solved, SAMPLE, 1e-4)


@pytest.mark.thorough
def test_correlated_random_effects_have_the_balanced_designs_answer():
    def joint(p, y):
        return 0.5 * ((y - p["u"]) ** 2).sum() - Correlated(p["S"]).logpdf(p["u"])

    y = np.random.default_rng(1).multivariate_normal([0, 0], [[4, 2], [2, 5]], 40).T
    fit = hmjax.fit(joint, {"S": hmjax.covariance(np.eye(2)), "u": hmjax.random(0 * y)}, y)
    total = y @ y.T / 40
    np.testing.assert_allclose(fit.estimates["S"], total - np.eye(2), 1e-4)
    errors = np.sqrt((total**2 + np.outer(np.diag(total), np.diag(total))) / 40)
    np.testing.assert_allclose(fit.se["S"], errors, 1e-2)


@pytest.mark.parametrize("declare", [hmjax.covariance, hmjax.correlation])
@pytest.mark.parametrize("reflects", [True, False])
def test_the_transform_inverts_and_has_its_jacobian(declare, reflects):
    layout = Layout({"S": declare(np.eye(4))}, reflects=reflects)
    x = np.random.default_rng(0).uniform(0.1, 0.9, (1, layout.size))
    np.testing.assert_allclose(layout.encode(layout.decode(x), 1e-9), x, 1e-9)
    assert np.linalg.eigvalsh(layout.decode(x).reshape(4, 4))[0] > 0
    if not reflects:
        steps = 1e-6 * np.eye(layout.size)
        jacobian = (layout.decode(x + steps) - layout.decode(x - steps))[:, layout.blocks.leads]
        found = layout.blocks.log_jacobian(x.T, layout.constants, np)
        np.testing.assert_allclose(found, np.linalg.slogdet(jacobian / 2e-6)[1], 1e-6)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: hmjax.covariance(np.ones(3)), "square matrix"),
        (lambda: hmjax.covariance([[1, 2], [2, 1]]), "positive definite"),
        (lambda: hmjax.covariance([[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: hmjax.correlation(2 * np.eye(2)), "1 on its diagonal"),
        (
            lambda: hmjax.fit(nll, {"S": hmjax.covariance(TRUE)}, Y, starts=[{"S": 2 - np.eye(3)}]),
            "A start of S must be symmetric",
        ),
        (lambda: hmjax.Regimes(nll, {"S": hmjax.covariance(TRUE)}), "observations.covariance"),
    ],
)
def test_what_cannot_be_used_is_refused(attempt, words):
    with pytest.raises(hmjax.InputError, match=words):
        attempt()
