import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson
from scipy import stats

import hmjax
from hmjax.core.optimise import pool
from hmjax.core.optimise.bfgs import Bfgs
from hmjax.core.optimise.optimiser import Start

RANDOM = np.random.default_rng(0)


def laplace_at(joint, u):
    """The plain approximation, at a point that must be the mode."""
    np.testing.assert_allclose(jax.jit(jax.grad(joint))(u), 0, atol=1e-7)
    return (
        float(joint(u)) + 0.5 * np.linalg.slogdet(jax.jit(jax.hessian(joint))(u) / (2 * np.pi))[1]
    )


def test_entries_that_are_zero_at_the_start_or_anywhere_near_it_are_not_lost():
    def nll(p, y):
        u = p["u"]
        product, far = (u[0] * u[5]) ** 2 / 1e4, 0.1 * jnp.maximum(u[2] + u[7] - 30, 0) ** 2
        return 0.5 * ((u - y) ** 2).sum() + product + far

    y = np.linspace(15, 25, 9)
    fit = hmjax.fit(nll, {"u": hmjax.random(np.zeros(9))}, y)
    assert fit.status == "converged"
    assert fit.nll == pytest.approx(
        laplace_at(lambda u: nll({"u": u}, y), fit.estimates["u"]), 1e-9
    )


def crossed(p, data):
    mean = p["u"][data["fish"]] + p["u"][12 + data["year"]]
    return -norm.logpdf(data["y"], mean, p["sd"]).sum() - norm.logpdf(p["u"]).sum()


@pytest.mark.thorough
def test_each_series_of_a_batch_can_have_its_own_design():
    data = {"fish": RANDOM.integers(12, size=(5, 20)), "year": RANDOM.integers(6, size=(5, 20))}
    data["y"] = RANDOM.normal(0, 2, (5, 20))
    batch = hmjax.fit_batch(crossed, {"sd": hmjax.positive(1), "u": hmjax.random([0] * 18)}, data)
    for fit, fish, year, y in zip(batch, *data.values(), strict=True):
        design = np.eye(18)[fish] + np.eye(18)[12 + year]
        covariance = design @ design.T + fit.estimates["sd"] ** 2 * np.eye(20)
        assert fit.nll == pytest.approx(-stats.multivariate_normal.logpdf(y, cov=covariance))

    problem, series = batch.origin.problem, np.arange(5)
    none = np.zeros((5, 1))
    queue = pool.queue_of(problem, Start(batch.origin.points, none, none, series), series, series)
    kernel = pool.pool_kernel(Bfgs(False), problem.function, False).function
    arguments = pool.idle_pool(Bfgs(False), problem), queue, problem.layout.constants
    assert "callback" not in jax.export.export(kernel, platforms=["cuda"])(*arguments).mlir_module()


def test_groups_ties_and_a_lanewise_likelihood():
    def nll(p, y):
        return -(norm.logpdf(y, p["same"], p["sd"]).sum(0) + norm.logpdf(p["u"][::2][:2]).sum(0))

    y, groups = np.array([0.1, 2.0, -1.0, 0.5, 3.0]), ["a", "a", "b", "b", None]
    start = {"same": hmjax.tied("u"), "u": hmjax.random([0, 0, 0, 0, 2.5], groups=groups)}
    fit = hmjax.fit(hmjax.lanewise(nll), start | {"sd": hmjax.fixed(1)}, y)
    np.testing.assert_allclose(fit.estimates["same"], [0.7, 0.7, -1 / 6, -1 / 6, 2.5])
    np.testing.assert_allclose(fit.se["u"], [3**-0.5] * 4 + [0])
    pairs = stats.multivariate_normal.logpdf(y[:4].reshape(2, 2), cov=1 + np.eye(2))
    assert fit.nll == pytest.approx(-pairs.sum() - stats.norm.logpdf(0.5))


def test_inner_failures_get_a_status_that_says_why():
    def nll(p, kind):
        u = p["u"]
        safe = jnp.where(kind == 3, u - 1, 1.0)
        shapes = [(u**2 - 4) ** 2, jnp.exp(-u), 0 * u, jnp.log(safe), jnp.log1p((u - 9) ** 2)]
        return jnp.select([kind == k for k in range(5)], shapes).sum() + (p["a"] - 1) ** 2

    batch = hmjax.fit_batch(nll, {"a": 0.0, "u": hmjax.random(np.zeros(3))}, np.arange(5))
    words = ["saddle", "no mode", "flat", "the logarithm of -1"]
    for fit, word in zip(batch, words, strict=False):
        assert (fit.status, np.isnan(fit.nll)) == ("failed", True)
        assert word in fit.message
    # The last starts where the surface curves down, and has a proper mode.
    assert batch[4].nll == pytest.approx(1.5 * np.log(1 / np.pi))


def counts(p, y):
    return -norm.logpdf(p["u"], 0, p["sd"]).sum() - poisson.logpmf(y, jnp.exp(p["u"])).sum()


@pytest.mark.long
def test_large_counts_far_from_the_start_and_their_checks():
    y, start = np.array([0, 3, 2e6, 40.0]), {"sd": hmjax.positive(1), "u": hmjax.random([0] * 4)}
    fit = hmjax.fit(counts, start, y)
    p = fit.estimates
    assert fit.status == "converged"
    assert fit.nll == pytest.approx(laplace_at(lambda u: counts(p | {"u": u}, y), p["u"]))
    with pytest.raises(hmjax.InputError, match="normal observations"):
        fit.one_step_residuals()
    check = hmjax.check_gradient(counts, start, y)
    assert (bool(check), list(check.table.index)) == (True, ["sd", "u"])


def test_check_gradient_names_an_effect_and_a_third_derivative():
    start = {"a": 1.0, "u": hmjax.random([1.0, 0.0, 2.0])}
    check = hmjax.check_gradient(lambda p, _: jnp.sqrt(p["u"]).sum() + p["a"] ** 2, start)
    assert check.wrong == ("u[1]",)

    def frozen(order):
        """exp, but with this derivative and all higher ones 0."""
        if order == 0:
            return jnp.zeros_like
        function = jax.custom_jvp(jnp.exp)
        function.defjvp(lambda x, t: (function(x[0]), frozen(order - 1)(x[0]) * t[0]))
        return function

    def nll(p, _):
        return (frozen(3)(p["a"] * p["u"]) + p["u"] ** 2).sum()

    assert hmjax.check_gradient(nll, start | {"u": np.ones(3)})
    assert hmjax.check_gradient(nll, start).wrong == ("a",)
    second = hmjax.check_gradient(lambda p, _: frozen(2)(p["b"]) + p["a"] ** 2, {"a": 1, "b": 1})
    assert second.message.startswith("The Hessian is wrong or not finite for b.")


def test_a_vector_gets_a_message():
    with pytest.raises(hmjax.InputError, match=r"one number, and returned shape \(3,\)"):
        hmjax.fit(lambda p, _: p["u"] ** 2, {"u": hmjax.random(np.zeros(3))})


@pytest.mark.thorough
def test_a_hidden_chain_and_a_scan_can_hold_random_effects():
    y = np.random.default_rng(1).poisson(np.repeat([2, 9], 6), (4, 12)) * 1.0

    def nll(p, y):
        def series(effect, own):
            emission = poisson.logpmf(own[:, None], p["mean"] * jnp.exp(effect))
            return hmjax.forward(
                jnp.log(jnp.full(2, 0.5)), jnp.log(0.1 + 0.8 * jnp.eye(2)), emission
            )

        walk = jax.lax.scan(lambda last, step: (0.5 * last + step,) * 2, 0.0, p["u"])[1]
        return -jax.vmap(series)(walk, y).sum() - norm.logpdf(p["u"], 0, 0.2).sum()

    start = {"mean": hmjax.positive([1.0, 7.0]), "u": hmjax.random(np.zeros(4))}
    fit = hmjax.fit(nll, start, y)
    p = fit.estimates
    assert fit.status == "converged"
    assert fit.nll == pytest.approx(laplace_at(lambda u: nll(p | {"u": u}, y), p["u"]))
