"""Roots inside a likelihood, against Lambert's W, and the advice where JAX has no derivative."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.scipy import stats
from scipy.special import lambertw

import hmjax


def lambert(z):
    return hmjax.root(lambda w: w * jnp.exp(w) - z, jnp.zeros(jnp.shape(z)), elementwise=True)


@pytest.mark.thorough
def test_four_derivatives_are_exact_inside_a_scan():
    def twice(z):
        return jax.lax.scan(lambda x, _: (lambert(x), None), z, length=2)[0]

    fourth = jax.jit(jax.jacfwd(jax.jacfwd(jax.grad(jax.grad(twice)))))(2.0)
    assert fourth == pytest.approx(
        float(mp.diff(lambda z: mp.lambertw(mp.lambertw(z)), 2, 4)), 1e-10
    )


def test_each_equation_finds_its_own_root_or_is_nan():
    z = np.array([0.0, 1e-30, 0.5, 1e4, 1e12, -1.0])
    found = jax.jit(lambert)(z)
    np.testing.assert_allclose(found[:-1], lambertw(z[:-1]).real, 1e-14)
    assert np.isnan(found[-1])


def test_a_system_has_implicit_derivatives():
    def on_circle(radius):
        return hmjax.root(lambda x: jnp.array([x @ x - radius**2, 4 * x[0] - 3 * x[1]]), [1.0, 1.0])

    found = jax.jit(lambda r: (on_circle(r), jax.jacrev(on_circle)(r)))(10.0)
    np.testing.assert_allclose(found, [[6, 8], [0.6, 0.8]], 1e-14)
    with pytest.raises(hmjax.InputError, match="a start for each equation"):
        hmjax.root(lambda x: x - np.ones(3), 0.0)


@pytest.mark.thorough
def test_a_root_of_random_effects_fits_as_its_closed_form_does():
    def with_mean(cube_root):
        def nll(p, y):
            mean = cube_root(jnp.exp(p["level"] + p["u"]))
            of_effects = stats.norm.logpdf(p["u"], 0, p["sd"]).sum()
            return -of_effects - hmjax.densities.Poisson(mean).logpdf(y).sum()

        return hmjax.fit(nll, parameters, y)

    random = np.random.default_rng(0)
    y = random.poisson(np.exp(random.normal(1, 0.5, 12)), (6, 12))
    parameters = {"level": 1.0, "sd": hmjax.positive(1.0), "u": hmjax.random(np.zeros(12))}
    found = with_mean(lambda z: hmjax.root(lambda x: x**3 - z, np.ones(12), elementwise=True))
    exact = with_mean(lambda z: z ** (1 / 3))
    assert found.nll == pytest.approx(exact.nll, abs=1e-8)
    assert found.se["sd"] == pytest.approx(exact.se["sd"], 1e-4)


def by_loop(a, y):
    return jax.lax.while_loop(lambda x: abs(x * x - a) > 1e-9, lambda x: (x + a / x) / 2, a) * y


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda a, y: stats.gamma.cdf(y, a), "hmjax.densities.Gamma"),
        (lambda a, y: stats.beta.cdf(y, a, 2.0), "hmjax.densities.Beta"),
        (by_loop, "hmjax.root"),
    ],
)
def test_a_derivative_that_jax_lacks_points_to_ours(function, words):
    with pytest.raises(hmjax.InputError, match=words):
        hmjax.fit(lambda p, y: (function(p["a"], y) - 0.3) ** 2, {"a": hmjax.positive(2.0)}, 0.5)
