"""`solve`, against closed forms, finite differences and `fit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy.optimize import minimize

import hmjax
from hmjax import Status

Y = np.random.default_rng(0).normal(3.0, 2.0, 20)
PARAMETERS = {"mu": 0.0, "sd": hmjax.positive(1.0)}


def nll(p, y):
    return -norm.logpdf(y, p["mu"], p["sd"]).sum()


def test_under_jit_and_vmap_each_fit_has_its_closed_form_and_its_status():
    y = np.stack([Y, 1000 * Y, np.nan * Y])
    solved = jax.jit(jax.vmap(lambda own: hmjax.solve(nll, PARAMETERS, own)))(y)
    np.testing.assert_allclose(solved.estimates["mu"], y.mean(1), 1e-8)
    np.testing.assert_allclose(solved.se["sd"], y.std(1) / 40**0.5, 1e-6)
    assert [list(Status)[code] for code in solved.status] == ["converged", "converged", "failed"]
    assert solved.is_maximum.tolist() == [True, True, False]


@pytest.mark.thorough
def test_the_gradient_is_that_of_finite_differences_off_a_bound_and_on_one():
    declared = {"mu": hmjax.bounded(0.0, -np.inf, 2.5), "sd": hmjax.positive(1.0)}

    def outputs(y):
        solved = hmjax.solve(nll, declared, y)
        return jnp.array([*solved.estimates.values(), solved.se["sd"], solved.nll]), solved.status

    jacobian, plain = jax.jit(jax.jacrev(outputs, has_aux=True)), jax.jit(outputs)
    for y, status in ((Y - 2, Status.CONVERGED), (Y + 1, Status.BOUNDARY)):
        found, code = jacobian(y)
        nudges = 1e-4 * np.eye(len(y))
        differences = [(plain(y + h)[0] - plain(y - h)[0]) / 2e-4 for h in nudges]
        assert code == status.code
        np.testing.assert_allclose(found, np.transpose(differences), atol=1e-6)
    assert plain(y)[0][0] == 2.5
    assert not found[0].any()


@pytest.mark.thorough
def test_starts_fixed_values_and_closures_may_be_traced_and_derivatives_may_be_nested():
    def shrunk(strength, centre):
        def penalised(p, y):
            return ((y - p["mu"]) ** 2).sum() + strength * (p["mu"] - p["centre"]) ** 2

        parameters = {"mu": hmjax.positive(strength), "centre": hmjax.fixed(centre)}
        return hmjax.solve(penalised, parameters, Y).estimates["mu"]

    def exact(strength, centre):
        return (Y.sum() + strength * centre) / (len(Y) + strength)

    for derivative in (jax.grad, jax.hessian):
        found, wanted = (derivative(one, (0, 1))(5.0, 1.0) for one in (shrunk, exact))
        np.testing.assert_allclose(found, wanted, 1e-6, 1e-10)


@pytest.mark.long
@pytest.mark.parametrize(
    ("function", "parameters", "status"),
    [
        (
            lambda p, y: ((y - p["a"] - p["b"]) ** 2).sum() + (p["c"] - 1) ** 2,
            dict.fromkeys("abc", 0.0),
            "unidentified",
        ),
        (
            lambda p, y: -(jnp.array([3, 0, 7]) * jnp.log(p["q"] + 1e-3)).sum(),
            {"q": hmjax.probabilities(np.ones(3) / 3)},
            "boundary",
        ),
        (lambda p, y: p["a"] ** 4 - p["a"] ** 2, {"a": 0.0}, "converged"),
        (lambda p, y: p["a"], {"a": 0.0}, None),
    ],
    ids=["a ridge", "a corner", "from a peak", "no maximum"],
)
def test_hard_cases_end_as_in_fit(function, parameters, status):
    fit, solved = hmjax.fit(function, parameters, Y), hmjax.solve(function, parameters, Y)
    assert list(Status)[solved.status] == fit.status == (status or "not-converged")
    for name in parameters if status else ():
        np.testing.assert_allclose(solved.estimates[name], fit.estimates[name], atol=1e-6)
        np.testing.assert_allclose(solved.se[name], fit.se[name], 1e-4)


def grouped(p, data):
    """Laplace is exact for it, and with groups of one size so is `by_hand`."""
    errors = norm.logpdf(data["y"], p["mu"] + p["u"][data["group"]], p["sd"])
    return -errors.sum() - norm.logpdf(p["u"], 0, p["tau"]).sum()


GROUP = np.repeat(np.arange(24), 4)
MIXED = PARAMETERS | {"tau": hmjax.positive(1.0), "u": hmjax.random(np.zeros(24))}
RANDOM = np.random.default_rng(1)
SETS = RANDOM.normal(RANDOM.normal(3, 2, (3, 24))[:, GROUP])


def by_hand(y):
    """The estimates of mu, sd and tau, the first effect, and the error of mu."""
    means = y.reshape(24, 4).mean(1)
    within = ((y - means[GROUP]) ** 2).sum() / 72
    between = means.var() - within / 4
    shrunk = between / means.var() * (means[0] - y.mean())
    return jnp.array([y.mean(), within**0.5, between**0.5, shrunk, (means.var() / 24) ** 0.5])


def reported(solved):
    mu, sd, tau, u = (solved.estimates[name] for name in MIXED)
    return jnp.stack([mu, sd, tau, u[..., 0], solved.se["mu"]], -1)


@pytest.mark.long
def test_random_effects_under_vmap_with_traced_indices():
    data = {"y": SETS, "group": np.tile(GROUP, (3, 1))}
    solved = jax.vmap(hmjax.solve, (None, None, 0))(grouped, MIXED, data)
    np.testing.assert_allclose(reported(solved), jax.jit(jax.vmap(by_hand))(SETS), 1e-5)
    fit = hmjax.fit(grouped, MIXED, {"y": SETS[1], "group": GROUP})
    np.testing.assert_allclose(solved.nll[1], fit.nll, 1e-10)
    np.testing.assert_allclose(solved.se["u"][1], fit.se["u"], 1e-5)


@pytest.mark.long
def test_the_gradient_in_the_data_with_random_effects_is_the_closed_forms():
    def outputs(y):
        return reported(hmjax.solve(lambda p, _: grouped(p, {"y": y, "group": GROUP}), MIXED))

    found = jax.jit(jax.jacrev(outputs))(SETS[0])
    np.testing.assert_allclose(found, jax.jit(jax.jacrev(by_hand))(SETS[0]), atol=1e-6)


@pytest.mark.long
def test_it_restarts_off_a_bound_that_hides_a_parameter():
    def hidden(p, _):
        """At sd = 0, `rho` is flat. From a `rho` above 0.6, a larger sd pays."""
        return p["sd"] * (0.6 - p["rho"]) + p["sd"] ** 2 + 3 * (p["sd"] * (p["rho"] - 0.7)) ** 2

    parameters = {"sd": hmjax.positive(1e-3), "rho": hmjax.bounded(0.01, 0.0, 1.0)}
    fit, solved = hmjax.fit(hidden, parameters), hmjax.solve(hidden, parameters)
    best = minimize(
        lambda x: hidden({"sd": x[0], "rho": x[1]}, None), [0.1, 0.9], bounds=[(0, 1)] * 2
    )
    assert best.fun < -0.01
    np.testing.assert_allclose([fit.nll, solved.nll], best.fun, atol=1e-7)


def test_a_second_derivative_through_a_scan_is_an_error_and_not_a_wrong_number():
    def total(scale):
        def squared(y):
            return hmjax.solve(lambda p, y: (p["a"] - y) ** 2, {"a": 0.0}, y).estimates["a"] ** 2

        return jax.lax.map(squared, scale * jnp.ones(3)).sum()

    with pytest.raises(NotImplementedError, match="nextafter"):
        jax.eval_shape(jax.hessian(total), 2.0)
