import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import hmjax

Y = np.linspace(-1, 4, 20)


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e6])
def test_derivatives_are_on_the_natural_scale(unit):
    def nll(p, y):
        return -norm.logpdf(y, p["mu"], p["sd"]).sum()

    parameters = {"mu": unit, "held": hmjax.fixed(1), "sd": hmjax.positive(2 * unit)}
    check = hmjax.check_gradient(nll, parameters, Y * unit)
    exact = np.array([-(Y - 1).sum() / 4, 10 - ((Y - 1) ** 2).sum() / 8]) / unit
    assert check
    assert list(check.table.index) == ["mu", "sd"]
    np.testing.assert_allclose(check.table[["automatic", "numeric"]].T, [exact, exact], rtol=1e-6)


def test_a_wrong_derivative_is_named():
    @jax.custom_jvp
    def square(x):
        return x * x

    square.defjvp(lambda x, t: (square(x[0]), 2.001 * x[0] * t[0]))
    check = hmjax.check_gradient(
        lambda p, _: square(p["b"][1]) + p["a"] ** 2, {"a": 0, "b": [1, 2]}
    )
    assert not check
    assert check.wrong == ("b[1]",)
    assert "b[1]" in check.message


def test_a_nan_from_an_unused_branch_is_named():
    def nll(p, _):
        return jnp.where(p["a"] > 0, jnp.sqrt(p["a"]), 0.0) + p["b"]

    assert hmjax.check_gradient(nll, {"a": -1.0, "b": 0.0}).wrong == ("a",)
    assert hmjax.fit(nll, {"a": -1.0, "b": 0.0}).status == "failed"


def test_a_likelihood_that_is_not_finite():
    assert (
        "nan at the start" in hmjax.check_gradient(lambda p, _: jnp.log(p["a"]), {"a": -1}).message
    )


def test_long_steps_that_agree_by_chance_raise_no_alarm():
    def nll(p, _):  # a wiggle that the two longest steps both jump over
        return p["x"] ** 2 + (p["x"] - 1) * jnp.exp(-(((p["x"] - 1) / 1e-4) ** 2))

    check = hmjax.check_gradient(nll, {"x": 1.0})
    assert check
    assert check.table.numeric["x"] == pytest.approx(3, rel=1e-5)
