"""`hmjax.objective`, against exact marginals, and in the hands of SciPy, optax and blackjax."""

from functools import lru_cache

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from jax.scipy.stats import binom, multivariate_normal, norm
from scipy import stats
from scipy.optimize import minimize

import hmjax
from hmjax.core.objective.laplace import choosing, integration

STEPS = 40
RANDOM = np.random.default_rng(0)
Y = 2 + RANDOM.normal(0, 0.7, STEPS).cumsum() + RANDOM.normal(0, 0.5, STEPS)
WALK = {"mu": 0.0, "step": hmjax.positive(1.0), "sd": hmjax.bounded(1.0, 0.0, 3.0)}
WALK |= {"u": hmjax.random(np.zeros(STEPS))}
X = np.array([1.5, -0.3, -1.2])


def walk(p, y):
    steps = norm.logpdf(jnp.diff(p["u"], prepend=0.0), 0, p["step"])
    return -steps.sum() - norm.logpdf(y, p["mu"] + p["u"], p["sd"]).sum()


@jax.jit
def exact(x, y=Y):
    """The random walk's marginal is normal."""
    shared = np.minimum.outer(*[np.arange(1, STEPS + 1)] * 2)
    covariance = jnp.exp(2 * x[1]) * shared + (3 * jax.nn.sigmoid(x[2])) ** 2 * np.eye(STEPS)
    return -multivariate_normal.logpdf(y, jnp.full(STEPS, x[0]), covariance)


exact_hessian = jax.jit(jax.hessian(exact))


@pytest.fixture(scope="module")
def objective():
    return hmjax.objective(walk, WALK, Y)


@pytest.mark.long
def test_its_value_and_derivatives_are_those_of_the_exact_marginal(objective):
    assert (objective.labels, objective.on_host) == (["mu", "step", "sd"], False)
    np.testing.assert_allclose(objective.x0, [0, 0, np.log(1 / 2)], atol=1e-14)
    value, gradient = objective.value_and_grad(X)
    np.testing.assert_allclose([value, objective.value(X)], exact(X), 1e-12)
    np.testing.assert_allclose(gradient, jax.grad(exact)(X), 1e-9)
    np.testing.assert_allclose(objective.hessian(X), exact_hessian(X), 1e-8)


@pytest.mark.long
def test_scipy_finds_what_fit_finds(objective):
    best, fit = minimize(objective.value_and_grad, objective.x0, jac=True), hmjax.fit(walk, WALK, Y)
    assert best.fun == pytest.approx(fit.nll, abs=1e-8)
    for name, found in objective.parameters(best.x).items():
        np.testing.assert_allclose(found, fit.estimates[name], atol=1e-4)
    np.testing.assert_allclose(objective.coordinates(fit.estimates), best.x, atol=1e-4)


@pytest.mark.long
def test_it_is_a_pytree_that_works_under_jit_vmap_and_grad(objective):
    both = jax.tree.map(
        lambda *own: jnp.stack(own), objective, hmjax.objective(walk, WALK, Y[::-1])
    )
    values = jax.jit(jax.vmap(lambda one: one.value(X)))(both)
    np.testing.assert_allclose(values, [exact(X), exact(X, Y[::-1])], 1e-12)
    np.testing.assert_allclose(jax.jit(jax.hessian(objective.value))(X), exact_hessian(X), 1e-8)


@pytest.mark.long
def test_it_can_be_made_from_traced_data_and_keeps_their_sparsity():
    def value(y):
        traced = hmjax.objective(walk, WALK, y)
        assert traced._function.structure.colours == 3
        return traced.value(X)

    np.testing.assert_allclose(jax.jit(jax.grad(value))(Y), jax.grad(exact, 1)(X, Y), 1e-9)


@pytest.mark.long
def test_an_entry_that_probing_cannot_see_gives_inf_and_not_a_wrong_number():
    def nll(p, y):
        coupling = jnp.where(p["a"] > 50, p["u"][0] * p["u"][-1] / 2, 0)
        return ((p["u"] - y) ** 2).sum() + coupling + p["a"]

    objective = hmjax.objective(nll, {"a": 0.0, "u": hmjax.random(np.zeros(9))}, np.ones(9))
    assert objective.value([0.0]) == pytest.approx(-4.5 * np.log(np.pi))
    assert objective.value([60.0]) == np.inf


def test_too_many_effects_to_be_dense_behind_traced_indices_are_refused():
    def value(at):
        parameters = {"a": 0.0, "u": hmjax.random(np.zeros(3000))}
        return hmjax.objective(lambda p, at: (p["u"][at] ** 2).sum(), parameters, at).value([0.0])

    with pytest.raises(hmjax.InputError, match="close over its indices"):
        jax.jit(value)(np.arange(3000))


@pytest.mark.long
def test_on_the_host_it_serves_scipy_and_says_that_it_cannot_be_traced(monkeypatch):
    monkeypatch.setattr(integration, "_FEWEST_IF_LARGE", 0)
    monkeypatch.setattr(integration, "_memory_of", lru_cache(lambda _: integration._Memory()))
    for name in ("_LEAST_COST", "_COST_OF_A_NANOSECOND", "PRODUCT_COST"):
        monkeypatch.setattr(choosing, name, 0)
    on_host = hmjax.objective(lambda p, y: walk(p, y), WALK, Y)
    assert on_host.on_host
    best = minimize(on_host.value_and_grad, on_host.x0, jac=True)
    assert best.fun == pytest.approx(float(exact(best.x)), abs=1e-9)
    np.testing.assert_allclose(jax.grad(exact)(best.x), 0, atol=1e-4)
    np.testing.assert_allclose(on_host.hessian(X), exact_hessian(X), 1e-5)
    assert on_host.parameters(X)["u"].shape == (STEPS,)
    with pytest.raises(hmjax.InputError, match=r"on the host.*traceable=True"):
        jax.jit(on_host.value)(X)
    assert not hmjax.objective(walk, WALK, Y, traceable=True).on_host


def test_the_log_jacobian_is_that_of_the_transforms():
    declared = {
        "a": hmjax.bounded([0, 2, 0, -3], [-np.inf, 1, -2, -np.inf], [np.inf, np.inf, 5, 0]),
        "c": hmjax.probabilities([[0.5, 0.2, 0.3], [0, 0.5, 0.5]]),
    }
    objective = hmjax.objective(lambda p, _: p["a"].sum(), declared)
    x = np.random.default_rng(0).normal(size=7)

    def estimated(x):
        p = objective.parameters(x)
        return jnp.concatenate([p["a"], p["c"][0, 1:], p["c"][1, 2:]])

    assert objective.log_jacobian(x) == pytest.approx(
        np.linalg.slogdet(jax.jacfwd(estimated)(x))[1]
    )
    outside = objective.coordinates({"a": [9.0, 0.0, 9.0, -1.0]})
    assert np.isnan(outside).tolist() == [False, True, True, False, False, False, False]
    with pytest.raises(hmjax.InputError, match=r"shape \(7,\)"):
        objective.value(x[:3])


COINS = hmjax.objective(
    lambda p, k: -binom.logpmf(k, 10, p["q"]), {"q": hmjax.bounded(0.5, 0, 1)}, 2
)


def test_optax_descends_it():
    def step(now, _):
        update, state = optax.adam(0.05).update(jax.grad(COINS.value)(now[0]), now[1])
        return (now[0] + update, state), None

    (x, _), _ = jax.lax.scan(step, (COINS.x0, optax.adam(0.05).init(COINS.x0)), length=500)
    assert COINS.parameters(x)["q"] == pytest.approx(0.2, abs=1e-6)


@pytest.mark.long
def test_blackjax_draws_the_exact_posterior():
    nuts = blackjax.nuts(lambda x: COINS.log_jacobian(x) - COINS.value(x), 0.5, jnp.ones(1))

    def step(state, key):
        state, _ = nuts.step(key, state)
        return state, COINS.parameters(state.position)["q"]

    _, draws = jax.lax.scan(step, nuts.init(COINS.x0), jax.random.split(jax.random.key(0), 8000))
    assert stats.kstest(draws[::8], stats.beta(3, 9).cdf).pvalue > 0.01


def cbpp(folder):
    def nll(p, data):
        risk = jax.nn.sigmoid(p["b"][data["period"]] + p["u"][data["herd"]])
        cases = binom.logpmf(data["incidence"], data["size"], risk)
        return -cases.sum() - norm.logpdf(p["u"], 0, p["sd"]).sum()

    frame = pd.read_csv(folder / "mixed" / "cbpp.csv")
    frame[["herd", "period"]] -= 1
    return (
        nll,
        {"b": np.zeros(4), "sd": hmjax.positive(1.0), "u": hmjax.random(np.zeros(15))},
        frame,
    )


def sleepstudy(folder):
    def nll(p, data):
        covariance = jnp.outer(p["sd"], p["sd"]) * (p["rho"] + (1 - p["rho"]) * jnp.eye(2))
        line = p["b"] + p["u"][data["Subject"]]
        times = norm.logpdf(data["Reaction"], line[:, 0] + line[:, 1] * data["Days"], p["sigma"])
        return -times.sum() - multivariate_normal.logpdf(p["u"], jnp.zeros(2), covariance).sum()

    frame = pd.read_csv(folder / "mixed" / "sleepstudy.csv")
    frame["Subject"] = pd.factorize(frame["Subject"])[0]
    parameters = {"b": np.zeros(2), "sigma": hmjax.positive(1.0)}
    parameters |= {"sd": hmjax.positive([1.0, 1.0]), "rho": hmjax.bounded(0.0, -1, 1)}
    return nll, parameters | {"u": hmjax.random(np.zeros((18, 2)))}, frame


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "reml", "nll"),
    [(cbpp, [], 92.0263), (sleepstudy, [], 875.9697), (sleepstudy, ["b"], 871.8141)],
)
def test_scipy_reaches_lme4s_optimum(reference, model, reml, nll):
    objective = hmjax.objective(*model(reference), reml=reml)
    best = minimize(objective.value_and_grad, objective.x0, jac=True, method="BFGS")
    assert best.fun == pytest.approx(nll, abs=1e-4)
