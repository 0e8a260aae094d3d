from itertools import product

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from scipy.special import logsumexp

import hmjax
from hmjax.core.backend.logarithm import log
from hmjax.markov import recursions, scaled_forward
from hmjax.markov.chain import log_probability, stationary


@st.composite
def chains(draw, shapes):
    """Random inputs, with impossible steps, missing years and outliers. One path stays possible."""
    years, regimes, varies = draw(st.sampled_from(shapes))
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    zeros, spread = draw(st.sampled_from([0, 0.5])), draw(st.sampled_from([1, 30, 2000]))

    def log_probabilities(*shape):
        weights = random.gamma(1, size=shape) * (random.random(shape) >= zeros)
        np.put_along_axis(weights, random.integers(regimes, size=(*shape[:-1], 1)), 1, -1)
        with np.errstate(divide="ignore"):
            return np.log(weights / weights.sum(-1, keepdims=True))

    emission = random.normal(0, spread, (years, regimes)) * (random.random((years, 1)) > 0.2)
    steps = (years - 1,) if varies else ()
    return log_probabilities(regimes), log_probabilities(*steps, regimes, regimes), emission


SMALL = [(1, 2, False), (1, 2, True), (3, 1, False), (6, 2, False), (4, 3, True), (4, 4, False)]
LONG = [(30, 2, False), (12, 3, True), (12, 4, False)]


def all_paths(initial, transition, emission):
    years, regimes = emission.shape
    matrices = np.broadcast_to(transition, (years - 1, regimes, regimes))
    paths = np.array(list(product(range(regimes), repeat=years)))
    steps = matrices[np.arange(years - 1), paths[:, :-1], paths[:, 1:]]
    return paths, initial[paths[:, 0]] + steps.sum(1) + emission[np.arange(years), paths].sum(1)


def marginals(paths, scores, regimes):
    return np.einsum("p,ptk->tk", np.exp(scores - logsumexp(scores)), np.eye(regimes)[paths])


@jax.jit
def every_pass(*inputs):
    passes = (
        recursions.forward,
        recursions.filtered,
        recursions.smoothed,
        recursions.viterbi,
        recursions.steps,
    )
    return [one(*inputs) for one in (hmjax.forward, *passes)]


@given(chains(SMALL))
def test_recursions_equal_the_sum_over_all_paths(inputs):
    fast, plain, filtered, smoothed, best, steps = every_pass(*inputs)
    paths, scores = all_paths(*inputs)
    years, regimes = inputs[2].shape
    np.testing.assert_allclose([fast, plain], logsumexp(scores), rtol=0, atol=1e-10)
    np.testing.assert_allclose(smoothed, marginals(paths, scores, regimes), atol=1e-10)
    assert scores[(paths == np.asarray(best)).all(1)] == pytest.approx(scores.max())
    pairs = marginals(paths[:, :-1] * regimes + paths[:, 1:], scores, regimes**2)
    np.testing.assert_allclose(steps, pairs.reshape(steps.shape), atol=1e-10)
    for year in range(years):
        so_far = all_paths(*inputs[:2], inputs[2] * (np.arange(years) <= year)[:, None])
        np.testing.assert_allclose(filtered[year], marginals(*so_far, regimes)[year], atol=1e-10)


def derivatives(forward):
    @jax.jit
    def at(inputs, offset=0.0):
        flat, unravel = jax.flatten_util.ravel_pytree(inputs)

        def value(x):
            return forward(*unravel(x))

        return (
            value(flat + offset),
            jax.grad(value)(flat + offset),
            jax.hessian(value)(flat + offset),
        )

    return at


TUNED, PLAIN = derivatives(hmjax.forward), derivatives(recursions.forward)


@given(chains(LONG))
def test_the_scaled_algorithm_equals_the_plain_one(inputs):
    for ours, plain, tolerance in zip(
        TUNED(inputs), PLAIN(inputs), [1e-10, 1e-7, 1e-7], strict=True
    ):
        assert np.isfinite(ours).all()
        np.testing.assert_allclose(ours, plain, rtol=0, atol=tolerance)


@given(chains(LONG[:2]), st.integers(0, 2**32))
def test_derivatives_agree_with_finite_differences(inputs, seed):
    _, gradient, hessian = TUNED(inputs)
    step = 1e-5 * np.random.default_rng(seed).normal(size=len(gradient))
    ahead, behind = TUNED(inputs, step), TUNED(inputs, -step)
    np.testing.assert_allclose((ahead[0] - behind[0]) / 2, gradient @ step, atol=1e-10)
    np.testing.assert_allclose((ahead[1] - behind[1]) / 2, hessian @ step, atol=1e-10)


def one_way(outlier):
    with np.errstate(divide="ignore"):
        initial, transition = np.log([1.0, 0]), np.log([[0.9, 0.1], [0, 1]])
    return initial, transition, np.array([[0, 0], [outlier, 0], *[[0, -300.0]] * 5])


def test_a_regime_that_underflows_and_is_revived():
    inputs = one_way(-1000)
    exact = logsumexp(all_paths(*inputs)[1])
    assert exact == pytest.approx(-1000 + 6 * np.log(0.9))
    assert hmjax.forward(*inputs) == pytest.approx(exact, abs=1e-10)
    assert np.isnan(scaled_forward.forward_mixing(*inputs))


def test_batches_by_vmap_and_by_trailing_axes():
    cases = [one_way(-1000), (np.log([0.3, 0.7]), np.log([[0.8, 0.2], [0.4, 0.6]]), one_way(-2)[2])]
    exact = [logsumexp(all_paths(*case)[1]) for case in cases]
    stacked = [np.stack(parts, -1) for parts in zip(*cases, strict=True)]
    np.testing.assert_allclose(hmjax.forward(*stacked), exact)
    values, slopes = jax.vmap(jax.value_and_grad(hmjax.forward, 2), -1)(*stacked)
    np.testing.assert_allclose(values, exact)
    np.testing.assert_allclose(
        slopes, [marginals(*all_paths(*case), 2) for case in cases], atol=1e-9
    )


@pytest.mark.long
def test_three_left_to_right_regimes():
    def nll(p, y):
        transition = log_probability(p["transition"])
        return -hmjax.forward(jnp.log(jnp.array([1.0, 0, 0])), transition, -2 * (y - p["mu"]) ** 2)

    y = np.repeat([0.0, 10, 20], [10, 20, 5])[:, None]
    onward = hmjax.probabilities([[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]])
    fit = hmjax.fit(nll, {"mu": [1.0, 9, 18], "transition": onward}, y)
    assert (fit.status, fit.n_parameters) == ("converged", 5)
    np.testing.assert_allclose(np.diag(fit.estimates["transition"]), [9 / 10, 19 / 20, 1])
    np.testing.assert_allclose(fit.se["mu"], 0.5 / np.sqrt([10, 20, 5]))


def test_the_chain_steps_through_missing_years():
    with np.errstate(divide="ignore"):
        inputs = np.log([1.0, 0]), np.log([[0.9, 0.1], [0.2, 0.8]]), np.zeros((3, 2))
    np.testing.assert_allclose(recursions.filtered(*inputs)[2], [0.83, 0.17])


def test_drawn_paths_follow_their_exact_distribution():
    random = np.random.default_rng(0)
    transition = np.log(random.dirichlet(np.ones(2), (3, 2)))
    transition[1, 0] = [0, -np.inf]
    inputs = np.log([0.3, 0.7]), transition, random.normal(size=(4, 2))
    scores = all_paths(*inputs)[1]
    drawn = np.asarray(recursions.draw_paths(*inputs, 40_000, seed=1))
    shares = np.bincount(drawn @ [8, 4, 2, 1], minlength=16) / len(drawn)
    np.testing.assert_allclose(shares, np.exp(scores - logsumexp(scores)), atol=0.008)
    assert not shares[np.isinf(scores)].any()
    np.testing.assert_array_equal(recursions.draw_paths(*inputs, 5, seed=1), drawn[:5])


@given(st.integers(1, 5), st.integers(0, 2**32))
def test_the_stationary_distribution_is_stationary(regimes, seed):
    transition = np.random.default_rng(seed).dirichlet(np.full(regimes, 0.5), regimes)
    shares = stationary(transition)
    np.testing.assert_allclose([*(shares @ transition), shares.sum()], [*shares, 1], atol=1e-13)


def test_the_stationary_distribution_of_an_absorbing_chain():
    transition = np.array([[0.9, 0.1, 0], [0, 1, 0], [0.5, 0, 0.5]])
    np.testing.assert_allclose(stationary(transition), [0, 1, 0], atol=1e-30)


def test_wrong_shapes_are_refused():
    with pytest.raises(hmjax.InputError, match=r"got \(2,\), \(5, 2, 2\) and \(5, 2\)"):
        hmjax.forward(np.zeros(2), np.zeros((5, 2, 2)), np.zeros((5, 2)))


def test_the_fast_logarithm_keeps_its_second_derivative_inside_a_scan():
    """JAX forgets a custom rule there, and differentiates the code itself."""

    def repeated(logarithm, x):
        return jax.lax.scan(lambda total, _: (logarithm(2 + total * x), None), x, length=3)[0]

    fast, plain = (jax.grad(jax.grad(repeated, 1), 1)(one, 1.3) for one in (log, jax.numpy.log))
    assert float(fast) == pytest.approx(float(plain), 1e-9)


def test_the_forward_algorithm_from_probabilities_has_the_plain_ones_derivatives():
    random = np.random.default_rng(0)
    inputs = random.dirichlet([1, 1]), random.dirichlet([1, 1], 2), random.normal(size=(4, 2))
    point, unravel = ravel_pytree(inputs)

    def plain(initial, transition, log_emission):
        return recursions.forward(jnp.log(initial), jnp.log(transition), log_emission)

    def derivatives(forward):
        both = jax.value_and_grad(lambda at: forward(*unravel(at)))
        return ravel_pytree(jax.jit(lambda at: jax.jvp(both, (at,), (at**2,)))(point))[0]

    quick = derivatives(scaled_forward.forward_from_probabilities)
    np.testing.assert_allclose(quick, derivatives(plain), rtol=1e-10)
