"""`solve`, against closed forms, finite differences and `fit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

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


@pytest.mark.long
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


def test_random_effects_are_refused():
    with pytest.raises(hmjax.InputError, match="no random effects"):
        hmjax.solve(nll, PARAMETERS | {"u": hmjax.random(np.zeros(2))}, Y)
