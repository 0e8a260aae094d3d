"""A linear Gaussian state-space model, for which every answer is exact mathematics."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm
from scipy import optimize, stats

import hmjax
from hmjax.densities import AR1, RandomWalk

N = 40
APART = np.abs(np.arange(N)[:, None] - np.arange(N))
START = {
    "mean": 0.0,
    "u": hmjax.random(np.zeros(N)),
    "phi": hmjax.bounded(0.3, -0.99, 0.99),
    "sd": hmjax.positive([1.0, 1.0]),
}
LABELS = ["mean", "phi", "sd[0]", "sd[1]"]


def nll(p, y):
    seen = norm.logpdf(jnp.nan_to_num(y), p["mean"] + p["u"], p["sd"][1])
    return -AR1(p["phi"], p["sd"][0]).logpdf(p["u"]) - jnp.where(jnp.isnan(y), 0, seen).sum()


def simulate(p, random):
    states = AR1(p["phi"], p["sd"][0]).sample(random, N)
    return p["mean"] + states + p["sd"][1] * random.normal(size=N)


Y = simulate({"mean": 2, "phi": 0.85, "sd": [1, 0.8]}, np.random.default_rng(7))
Y[17] = np.nan
SEEN = np.flatnonzero(~np.isnan(Y))


def covariances(x):
    """Of the states, and of what was seen."""
    states = x[2] ** 2 * jnp.cumprod(jnp.full(N, x[1]).at[0].set(1))[APART]
    return states, (states + x[3] ** 2 * np.eye(N))[np.ix_(SEEN, SEEN)]


@jax.jit
def exact(x):
    mean = jnp.full(len(SEEN), x[0])
    return -jax.scipy.stats.multivariate_normal.logpdf(Y[SEEN], mean, covariances(x)[1])


def smoothed(x):
    states, seen = covariances(x)
    gain = states[:, SEEN] @ jnp.linalg.inv(seen)
    return gain @ (Y[SEEN] - x[0]), states - gain @ states[SEEN]


def point(fit):
    return fit.table()["estimate"][LABELS].to_numpy()


@pytest.fixture(scope="module")
def fit():
    return hmjax.fit(nll, START, Y)


@pytest.fixture(scope="module")
def joint(fit):
    """The covariance of every element, in the order declared."""
    x = point(fit)
    moves = np.insert(np.eye(4), [1], jax.jit(jax.jacobian(lambda x: smoothed(x)[0]))(x), axis=0)
    covariance = moves @ np.linalg.inv(jax.jit(jax.hessian(exact))(x)) @ moves.T
    covariance[1 : N + 1, 1 : N + 1] += smoothed(x)[1]
    return covariance


def test_the_likelihood_estimates_and_errors_are_exact(fit, joint):
    x = point(fit)
    assert (fit.status, fit.n_parameters, list(fit.estimates)) == ("converged", 4, list(START))
    assert fit.nll == pytest.approx(float(exact(x)), abs=1e-8)
    np.testing.assert_allclose(jax.grad(exact)(x), 0, atol=1e-6)
    np.testing.assert_allclose(fit.estimates["u"], smoothed(x)[0], atol=1e-7)
    np.testing.assert_allclose(fit.table()["se"], np.sqrt(np.diag(joint)), rtol=1e-4)
    assert list(fit.covariance) == LABELS
    assert "40 random effects" in repr(fit)


def test_the_joint_precision(fit, joint):
    matrix, labels = fit.joint_precision
    assert labels == list(fit.table().index)
    np.testing.assert_allclose(np.linalg.inv(matrix.toarray()), joint, atol=1e-5)
    assert matrix[1 : N + 1, 1 : N + 1].nnz == 3 * N - 2


def test_derived_quantities_carry_both_kinds_of_uncertainty(fit, joint):
    def quantities(p):
        level = p["mean"] + p["u"]
        return {"level": jnp.exp(level), "rise": level[-1] - level[:5].mean(), "phi": p["phi"]}

    def flat(values):
        return jnp.hstack([*quantities(fit.elements.split(values)).values()])

    slopes, derived = jax.jacobian(flat)(fit.values), fit.derive(quantities)
    expected = slopes @ joint @ slopes.T
    np.testing.assert_allclose(derived.table()["se"], np.sqrt(np.diag(expected)), rtol=1e-4)
    np.testing.assert_allclose(derived.covariance, expected, rtol=1e-3, atol=1e-3)
    again = derived.derive(lambda q: {"twice": 2 * q["rise"]})
    assert again.se["twice"] == pytest.approx(2 * derived.se["rise"])
    beside = fit.derive(lambda p: {"bad": jnp.sqrt(p["u"] - 99), "sum": p["u"].sum()})
    assert beside.se["sum"] == pytest.approx(np.sqrt(joint[1:-3, 1:-3].sum()), 1e-4)


@pytest.mark.long
def test_bias_correction_gives_the_mean_of_a_quadratic(fit):
    mean, covariance = smoothed(point(fit))
    corrected = fit.derive(
        lambda p: {"phi": p["phi"], "squares": p["u"] ** 2, "far": p["u"][0] * p["u"][3]},
        bias_correct=True,
    ).estimates
    np.testing.assert_allclose(corrected["squares"], mean**2 + np.diag(covariance), rtol=1e-5)
    assert corrected["far"] == pytest.approx(float(mean[0] * mean[3] + covariance[0, 3]), 1e-5)
    assert corrected["phi"] == fit.estimates["phi"]


@pytest.mark.long
def test_one_step_residuals_are_the_kalman_filters(fit):
    x = point(fit)
    expected = np.full(N, np.nan)
    expected[SEEN] = np.linalg.solve(np.linalg.cholesky(covariances(x)[1]), Y[SEEN] - x[0])
    np.testing.assert_allclose(fit.one_step_residuals(), expected, atol=1e-6)


@pytest.mark.long
def test_profile_limits(fit):
    limits = fit.profile_intervals(["mean"]).loc["mean"]
    for side in ("lower", "upper"):
        best = optimize.minimize(
            lambda rest, at=limits[side]: exact(np.array([at, *rest])),
            point(fit)[1:],
            bounds=[(-0.99, 0.99), (1e-3, 9), (1e-3, 9)],
        )
        assert 2 * (best.fun - fit.nll) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)
    with pytest.raises(hmjax.InputError, match=r"u\[0\] depends on random effects"):
        fit.profile(["u"])


@pytest.mark.long
def test_a_profile_can_take_a_standard_deviation_off_its_bound():
    def spread(p, y):
        return -norm.logpdf(y, p["mean"], jnp.hypot(1, p["sd"])).sum()

    y = np.array([-0.99, 0.99] * 2)
    fit = hmjax.fit(spread, {"mean": 0.5, "sd": hmjax.positive(1)}, y)
    limit = np.sqrt(np.exp(stats.chi2.ppf(0.95, 1) / 4 + 0.99**2 - 1) - 0.99**2)
    assert fit.on_bound == ("sd",)
    assert fit.profile_intervals(["mean"])["upper"].item() == pytest.approx(limit, 2e-3)


@pytest.mark.long
def test_the_consistency_check_tells_a_wrong_simulator(fit):
    assert fit.check_consistency(simulate, 300)
    wrong = fit.check_consistency(lambda p, random: simulate(p, random) + 0.3, 300)
    assert not wrong
    bias, error = wrong.table.loc["mean", ["bias", "bias_error"]]
    assert abs(bias - 0.3) < 3 * error < 0.15


def test_a_pickle_keeps_the_numbers_and_says_what_it_lacks(fit):
    stored = pickle.loads(pickle.dumps(fit))
    np.testing.assert_array_equal(stored.table(), fit.table())
    with pytest.raises(hmjax.InputError, match="Fit it again"):
        stored.derive(lambda p: p["u"].sum())


@pytest.mark.long
def test_a_batch_equals_its_single_fits(fit):
    batch = hmjax.fit_batch(nll, START, np.stack([Y[::-1], np.full(N, np.inf), Y]), starts=2)
    assert list(batch.status) == ["converged", "failed", "converged"]
    np.testing.assert_allclose(batch[2].table(), fit.table(), rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(batch.se["u"][0, ::-1], fit.se["u"], rtol=1e-4)
    total = batch.derive(lambda p: p["u"].sum()).se["value"]
    assert total[0] == pytest.approx(total[2], 1e-4)
    assert np.isnan(total[1])


@pytest.mark.thorough
def test_optax_finds_the_same_maximum(fit):
    other = hmjax.fit(nll, START, Y, optimiser=optax.lbfgs())
    assert (other.status, other.nll) == ("converged", pytest.approx(fit.nll, abs=1e-7))


@pytest.mark.long
def test_reml_and_priors():
    def sample(p, y):
        return -norm.logpdf(y, p["mean"], p["sd"]).sum()

    y = Y[SEEN]
    restricted = hmjax.fit(sample, {"mean": 0, "sd": hmjax.positive(1)}, y, reml=["mean"])
    assert restricted.estimates["sd"] == pytest.approx(y.std(ddof=1))
    assert restricted.se["mean"] == pytest.approx(stats.sem(y), 1e-4)
    prior = {"mean": lambda mean: norm.logpdf(mean, 0, 0.5)}
    shrunk = hmjax.fit(sample, {"mean": 0, "sd": hmjax.fixed(1)}, y, priors=prior)
    assert shrunk.estimates["mean"] == pytest.approx(y.sum() / (len(y) + 4))
    assert shrunk.se["mean"] == pytest.approx((len(y) + 4) ** -0.5)
    with pytest.raises(hmjax.InputError, match="neither bounded nor tied"):
        hmjax.fit(sample, {"mean": 0, "sd": hmjax.positive(1)}, y, reml="sd")


@pytest.mark.thorough
def test_a_walk_that_does_not_move_ends_on_its_bound_with_the_right_likelihood():
    def level(p, y):
        return -RandomWalk(p["step"]).logpdf(p["u"]) - norm.logpdf(y, p["u"], p["sd"]).sum()

    def of_differences(y, step, sd):
        covariance = (step**2 + 2 * sd**2) * np.eye(N - 1) - sd**2 * (APART[1:, 1:] == 1)
        return -stats.multivariate_normal.logpdf(np.diff(y), cov=covariance)

    noise = np.random.default_rng(0).normal(500, 20, (60, N))
    start = {"step": hmjax.positive(10), "sd": hmjax.positive(10), "u": hmjax.random(np.zeros(N))}
    batch = hmjax.fit_batch(level, start, noise)
    assert set(batch.status) == {"converged", "boundary"}
    for one, y in zip(batch, noise, strict=True):
        step, sd = one.estimates["step"], one.estimates["sd"]
        assert one.nll == pytest.approx(of_differences(y, step, sd), abs=1e-4)
        assert of_differences(y, step + 0.05, sd) > of_differences(y, step, sd) - 1e-5
    residuals = batch[0].one_step_residuals()
    assert np.isnan(residuals).tolist() == [True] + [False] * (N - 1)
