"""Densities are pytrees, and their draws from a key have the exact distribution."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats

import hmjax
from hmjax import densities as d

KEY = jax.random.key(0)
MESH = hmjax.Mesh([[0, 0], [2, 0], [2, 2], [0, 3]], [[0, 1, 2], [0, 3, 2]])
ROW = np.eye(4, k=1) + np.eye(4, k=-1)
DRAWS = 20_000
GAP = 1.95 / np.sqrt(DRAWS)
"""Kolmogorov's distance exceeds this once in 1,000 samples."""

FAMILIES = {
    "Poisson": lambda a: d.Poisson(30 * a),
    "NegativeBinomial": lambda a: d.NegativeBinomial(8 * a, 2.0),
    "RobustNegativeBinomial": lambda a: d.RobustNegativeBinomial(a, 1.5),
    "ConwayMaxwellPoisson": lambda a: d.ConwayMaxwellPoisson(9 * a, 2.0, terms=60),
    "BetaBinomial": lambda a: d.BetaBinomial(40.0, a, 3.0),
    "ZeroInflated": lambda a: d.ZeroInflated(d.Poisson(9 * a), 0.3),
    "DirichletMultinomial": lambda a: d.DirichletMultinomial(a * np.array([1.0, 2.0, 0.0, 5.0])),
    "Tweedie": lambda a: d.Tweedie(4 * a, 1.5, 1.4),
    "Independent": lambda a: d.Independent(a),
    "AR1": lambda a: d.AR1(a, 2.0),
    "RandomWalk": lambda a: d.RandomWalk(a, 2.0),
    "Correlated": lambda a: d.Correlated(np.eye(4) + a * ROW / 2),
    "GMRF": lambda a: d.GMRF(a * hmjax.Sparse.of(MESH.mass) + MESH.stiffness, 2.0),
    "CAR": lambda a: d.CAR(ROW, a, 2.0),
    "Matern": lambda a: d.Matern(MESH, 3 * a, 2.0),
    "Separable": lambda a: d.Separable(d.CAR(ROW, a), d.AR1(-a)),
}
COUNTS, NORMAL = list(FAMILIES)[:6], list(FAMILIES)[8:]
WITH_TAILS = {
    "Normal": lambda a: d.Normal(a, 2.0),
    "StudentT": lambda a: d.StudentT(8 * a, a, 2.0),
    "SkewNormal": lambda a: d.SkewNormal(1.0, 2.0, a),
    "WrappedCauchy": lambda a: d.WrappedCauchy(1.0, a),
    "Gamma": lambda a: d.Gamma(3 * a, rate=a),
    "LogNormal": lambda a: d.LogNormal(1.0, a),
    "Weibull": lambda a: d.Weibull(3 * a, 2.0),
    "Beta": lambda a: d.Beta(3 * a, 2.0),
    "Binomial": lambda a: d.Binomial(9.0, a),
    "Censored": lambda a: d.Censored(d.Normal(a), 0.4, 1.0),
    "Truncated": lambda a: d.Truncated(d.Normal(a), 0.4, 1.0),
}
FAMILIES |= WITH_TAILS


def shape_of(name):
    return (4, 3) if name == "Separable" else 4


def stacked(*densities):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *densities)


def total(density, x):
    return density.logpdf(x).sum()


def test_every_density_is_tried():
    assert {*FAMILIES, "Distribution"} == set(d.__all__)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.thorough] * (n in WITH_TAILS)) for n in FAMILIES]
)
def test_a_density_passes_through_jit_vmap_and_grad(name):
    family = FAMILIES[name]
    x = family(0.5).sample(0, shape_of(name))
    each = stacked(*map(family, [0.5, 0.5 + 1e-6, 0.5 - 1e-6]))
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(total), (0, None)))(each, x)
    assert values[0] == pytest.approx(float(jax.jit(family(0.5).logpdf)(x).sum()))
    assert type(gradients) is type(each) is type(jax.jit(family)(0.5))
    rises = jax.tree.map(lambda slope, at: np.sum(slope[0] * (at[1] - at[2])), gradients, each)
    assert sum(jax.tree.leaves(rises)) == pytest.approx(float(values[1] - values[2]), rel=1e-4)


@pytest.mark.parametrize("name", FAMILIES)
def test_any_placeholder_can_stand_for_a_parameter(name):
    leaves, structure = jax.tree.flatten(FAMILIES[name](0.5))
    placeholders = [object() for _ in leaves]
    assert jax.tree.flatten(structure.unflatten(placeholders)) == (placeholders, structure)


def test_the_gradient_of_a_car_is_in_its_own_parameters():
    x = np.array([0.5, 0.2, -0.3, 1.0])
    covariance = np.linalg.inv(np.diag(ROW.sum(1)) - 0.5 * ROW)
    exact = (x @ ROW @ x - np.trace(covariance @ ROW)) / 2
    assert jax.jit(jax.grad(total))(d.CAR(ROW, 0.5), x).rho == pytest.approx(exact)


@pytest.mark.long
def test_densities_in_the_data_of_a_fit_and_of_a_batch():
    def nll(p, data):
        return -data["errors"].logpdf(data["y"] - p["level"])

    y = np.random.default_rng(0).normal(size=(2, 4, 3))
    errors = [FAMILIES["Separable"](a) for a in (0.2, 0.7)]
    exact = []
    for a, own in zip((0.2, 0.7), y, strict=True):
        in_time = (-a) ** np.abs(np.subtract.outer(np.arange(3), np.arange(3)))
        weights = np.kron(np.diag(ROW.sum(1)) - a * ROW, np.linalg.inv(in_time)).sum(0)
        exact.append(weights @ own.ravel() / weights.sum())
    one = hmjax.fit(nll, {"level": 0.0}, {"y": y[0], "errors": errors[0]})
    assert one.estimates["level"] == pytest.approx(exact[0], abs=1e-6)
    both = hmjax.fit_batch(nll, {"level": 0.0}, {"y": y, "errors": stacked(*errors)})
    np.testing.assert_allclose(both.estimates["level"], exact, atol=1e-6)


def draws_under_jit(density, shape):
    """Two samples, with the parameters and the keys traced."""
    sample = jax.jit(jax.vmap(lambda one, key: one.sample(key, shape)))
    draws = sample(density, jax.random.split(KEY))
    assert isinstance(draws, jax.Array)
    return np.asarray(draws)


@pytest.mark.thorough
@pytest.mark.parametrize("name", COUNTS)
def test_counts_from_a_key_follow_their_probabilities_and_are_nan_out_of_range(name):
    density, counts = FAMILIES[name](0.5), np.arange(41)
    draws, impossible = draws_under_jit(stacked(density, FAMILIES[name](np.nan)), DRAWS)
    assert np.all(draws % 1 == 0)
    exact = np.exp(jax.jit(density.logpdf)(counts)).cumsum()
    assert np.abs((draws[:, None] <= counts).mean(0) - exact).max() < GAP
    assert np.isnan(impossible).all()


@pytest.mark.long
@pytest.mark.parametrize("mean", [0.01, 1001.0, 1e7, 1e12])
def test_poisson_draws_are_right_at_any_mean(mean):
    draws = np.asarray(d.Poisson(mean).sample(KEY, DRAWS))
    counts = stats.norm(mean, np.sqrt(mean)).ppf(np.linspace(0.01, 0.99, 50)).round()
    assert np.abs((draws[:, None] <= counts).mean(0) - stats.poisson(mean).cdf(counts)).max() < GAP
    if mean > 1:
        assert draws.var() == pytest.approx(mean, rel=0.04)
        assert (draws % 2).mean() == pytest.approx(0.5, abs=0.02)


@pytest.mark.long
def test_tweedie_draws_are_a_poisson_sum_of_gammas():
    draws, impossible = draws_under_jit(stacked(*map(FAMILIES["Tweedie"], [0.5, -1.0])), DRAWS)
    amounts, values = np.arange(1, 40)[:, None], np.linspace(0, 10, 50)
    number = stats.poisson(2**0.6 / (0.6 * 1.5))
    sums = stats.gamma(amounts * 0.6 / 0.4, scale=1.5 * 0.4 * 2**0.4)
    exact = number.pmf(0) + (number.pmf(amounts) * sums.cdf(values)).sum(0)
    assert np.abs((draws[:, None] <= values).mean(0) - exact).max() < GAP
    assert np.isnan(impossible).all()


@pytest.mark.long
def test_each_category_of_a_composition_is_beta_binomial():
    both = stacked(*map(FAMILIES["DirichletMultinomial"], [0.5, -0.1]))
    draws, impossible = draws_under_jit(both, np.full(DRAWS, 50))
    assert np.all(draws.sum(1) == 50)
    assert not draws[:, 2].any()
    for category, alpha in {0: 0.5, 1: 1.0, 3: 2.5}.items():
        exact = stats.betabinom(50, alpha, 4 - alpha).cdf(np.arange(51))
        assert np.abs((draws[:, [category]] <= np.arange(51)).mean(0) - exact).max() < GAP
    assert np.isnan(impossible).all()


@pytest.mark.thorough
@pytest.mark.parametrize("name", NORMAL)
def test_normal_draws_are_white_under_the_precision_of_logpdf(name):
    density, shape = FAMILIES[name](0.5), np.broadcast_shapes(shape_of(name))
    draws = draws_under_jit(stacked(density, density), (*shape, DRAWS // 2))
    draws = np.moveaxis(draws, 0, -1).reshape(-1, DRAWS)
    precision = -jax.jit(jax.hessian(density.logpdf))(np.zeros(shape)).reshape(len(draws), -1)
    scores = np.linalg.cholesky(precision).T @ draws
    np.testing.assert_allclose(scores @ scores.T / DRAWS, np.eye(len(draws)), atol=0.04)


def test_raw_and_typed_keys_draw_alike_in_and_out_of_jit():
    density = d.AR1(0.5)
    draws = density.sample(KEY, 4)
    np.testing.assert_array_equal(density.sample(jax.random.PRNGKey(0), 4), draws)
    np.testing.assert_allclose(
        jax.jit(lambda k: density.sample(k, 4))(jax.random.PRNGKey(0)), draws
    )
    assert not np.allclose(density.sample(jax.random.key(1), 4), draws)
    slope = jax.grad(lambda sd: d.AR1(0.5, sd).sample(KEY, 4).sum())(3.0)
    assert slope == pytest.approx(float(draws.sum()))


def test_a_large_field_takes_a_key_only_outside_jit():
    precision = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(2001, 2001))
    field = d.GMRF(precision)
    draws = field.sample(KEY, (2001, 10))
    assert isinstance(draws, jax.Array)
    assert np.mean(draws * (precision @ np.asarray(draws))) == pytest.approx(1, abs=0.04)
    with pytest.raises(hmjax.InputError, match="outside jit"):
        jax.jit(lambda key: field.sample(key, 2001))(KEY)


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: d.AR1(0.5).sample(jax.random.split(KEY), 4), "one JAX key"),
        (lambda: d.AR1(0.5).sample(jnp.array(3), 4), "one JAX key"),
        (lambda: jax.jit(lambda one: one.sample(0, 4))(d.AR1(0.5)), "Pass sample a JAX key"),
        (lambda: stacked(d.CAR(ROW, 0.1), d.CAR(ROW, 0.2)).logpdf(np.zeros(4)), "jax.vmap"),
        (lambda: d.CAR(ROW, np.array([0.1, 0.2])), "one number"),
        (lambda: d.ZeroInflated(d.Poisson(1.0), 1.5).sample(0, 4), "from 0 to 1"),
        (lambda: d.DirichletMultinomial([-0.5, 1.0]).sample(0, 4), "0 or more"),
    ],
)
def test_bad_input_is_named(call, said):
    with pytest.raises(hmjax.InputError, match=said):
        call()


@pytest.mark.parametrize("release", ["b64bc04", "fd2fd70"])
def test_a_releases_pickles_open_as_pytrees_and_draw_what_they_drew(release):
    """Each file has that release's `FAMILIES` at 0.5, and their draws from the seed 0.

    The first release had no `CAR`, so its `Separable` is another.
    """
    stored = pickle.loads((Path(__file__).parent / f"{release}.pickle").read_bytes())
    assert len(stored) >= 7
    for name, (density, shape, draws) in stored.items():
        rebuilt = jax.tree.map(np.array, density)
        for one in [rebuilt] if name == "Separable" else [rebuilt, FAMILIES[name](0.5)]:
            np.testing.assert_allclose(one.sample(0, shape), draws, rtol=1e-12, strict=True)
