"""Each sums or integrates to 1, matches its sampler, and has the gradient of its differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, special, stats

import hmjax
from hmjax import densities as d

COUNTS = [
    (d.Poisson, (3.5,)),
    (d.ConwayMaxwellPoisson, (0.05, 1.5)),
    (d.ConwayMaxwellPoisson, (4.0, 0.3)),
    (d.ConwayMaxwellPoisson, (7.4, 6.0)),
    (d.ConwayMaxwellPoisson, (900.0, 0.7)),
    (d.RobustNegativeBinomial, (1.0, 2.5)),
    (lambda *own: d.BetaBinomial(12, *own), (0.3, 4.0)),
    (lambda mean, zero: d.ZeroInflated(d.NegativeBinomial(mean, 2.0), zero), (5.0, 0.3)),
]


def check_gradient(total, at):
    value_and_gradient, steps = jax.jit(jax.value_and_grad(total)), 1e-5 * np.diag(at)
    rises = [value_and_gradient(at + step)[0] - value_and_gradient(at - step)[0] for step in steps]
    np.testing.assert_allclose(value_and_gradient(at)[1], rises / (2e-5 * at), 1e-4, 1e-5)


def largest_gap(draws, values, below_or_at):
    return np.abs(np.searchsorted(np.sort(draws), values, "right") / len(draws) - below_or_at).max()


@pytest.mark.parametrize(("family", "given"), COUNTS)
def test_counts(family, given):
    counts, density = np.arange(1500.0), family(*given)
    chances = np.exp(jax.jit(density.logpdf)(counts))
    assert chances.sum() == pytest.approx(1, abs=1e-9)
    if family is d.ConwayMaxwellPoisson:
        assert chances @ counts == pytest.approx(given[0], rel=1e-9)
    draws = density.sample(0, 20_000)
    assert largest_gap(draws, counts, chances.cumsum()) < 0.012
    check_gradient(lambda own: family(*own).logpdf(draws[:20]).sum(), np.array(given))


def test_counts_equal_scipys_also_at_their_limits():
    y = np.arange(13.0)
    same = [
        (d.ConwayMaxwellPoisson(3.0, 1.0), stats.poisson(3)),
        (d.RobustNegativeBinomial(np.log(3), np.log(4.5)), stats.nbinom(2, 0.4)),
        (d.RobustNegativeBinomial(np.log(3), -900.0), stats.poisson(3)),
        (d.BetaBinomial(12, 0.25, 8.0), stats.betabinom(12, 2, 6)),
        (d.BetaBinomial(12, 0.25, 1e14), stats.binom(12, 0.25)),
        (d.ZeroInflated(d.Poisson(3.0), 0.0), stats.poisson(3)),
    ]
    for ours, theirs in same:
        np.testing.assert_allclose(jax.jit(ours.logpdf)(y), theirs.logpmf(y), atol=1e-10)
    for far_out in ([-800.0, 5.0], [5.0, 800.0], [-800.0, -800.0]):
        value, slope = jax.value_and_grad(
            lambda own: d.RobustNegativeBinomial(*own).logpdf(y).sum()
        )(jnp.array(far_out))
        assert np.isfinite([value, *slope]).all()
    assert np.isnan(d.ConwayMaxwellPoisson(100.0, 0.05, terms=10).logpdf(3))


@pytest.mark.parametrize(
    "given", [(2.0, 1.5, 1.5), (0.3, 4.0, 1.2), (50.0, 0.01, 1.1), (5.0, 1.0, 1.85)]
)
def test_tweedie(given):
    density, logs = d.Tweedie(*given), np.linspace(-3, 1.3, 12_001) ** 3 * 3.5
    logs = np.log(given[0]) + logs
    logpdf = jax.jit(density.logpdf)
    masses = np.exp(logpdf(np.exp(logs)) + logs) * np.gradient(logs)
    at_zero = np.exp(logpdf(0.0))
    assert at_zero + masses.sum() == pytest.approx(1, abs=1e-4)
    assert masses @ np.exp(logs) == pytest.approx(given[0], rel=1e-4)
    draws = density.sample(0, 20_000)
    assert largest_gap(draws, np.exp(logs), at_zero + masses.cumsum() - masses / 2) < 0.012
    check_gradient(lambda own: d.Tweedie(*own).logpdf(draws[:20]).sum(), np.array(given))

    # The mixture itself, term by term.
    (mean, phi, p), y, amounts = given, draws[draws > 0][:50], np.arange(1, 20_000)[:, None]
    terms = stats.poisson.logpmf(amounts, mean ** (2 - p) / (2 - p) / phi)
    terms = terms + stats.gamma.logpdf(
        y, amounts * (2 - p) / (p - 1), 0, phi * (p - 1) * mean ** (p - 1)
    )
    np.testing.assert_allclose(logpdf(y), special.logsumexp(terms, 0), atol=1e-8)


POINTS = np.random.default_rng(0).random((40, 2))
MESH = hmjax.Mesh.around(POINTS, spacing=0.3, margin=0.5)
RING = sparse.eye_array(len(MESH), k=1) + sparse.eye_array(len(MESH), k=-1)


def matern_precision(reach, sd):
    kappa2, mass = 8 / reach**2, MESH.mass.toarray()
    operator = kappa2 * mass + MESH.stiffness.toarray()
    return operator @ np.linalg.inv(mass) @ operator / (4 * np.pi * kappa2 * sd**2)


FIELDS = {
    "GMRF": (
        lambda a, sd: d.GMRF(a * hmjax.Sparse.of(MESH.mass) + MESH.stiffness, sd),
        lambda a, sd: (a * MESH.mass + MESH.stiffness).toarray() / sd**2,
    ),
    "CAR": (
        lambda rho, sd: d.CAR(RING, rho, sd),
        lambda rho, sd: (np.diag(RING.sum(1)) - rho * RING.toarray()) / sd**2,
    ),
    "Matern": (lambda reach, sd: d.Matern(MESH, reach, sd), matern_precision),
}


@pytest.mark.parametrize("name", FIELDS)
def test_a_field_is_the_dense_normal_alone_and_as_an_axis(name):
    (family, precision), given, size = FIELDS[name], np.array([0.8, 1.7]), len(MESH)
    covariance = np.linalg.inv(precision(*given))
    root = family(*given).coloured(np.eye(size))
    np.testing.assert_allclose(root @ root.T, covariance, rtol=1e-7, atol=1e-9)

    in_time = 0.6 ** np.abs(np.subtract.outer(*[np.arange(3)] * 2))
    both = d.Separable(d.AR1(0.6), family(*given))
    x = both.sample(0, (3, size))
    alone = stats.multivariate_normal(cov=covariance).logpdf(x[0])
    assert jax.jit(family(*given).logpdf)(x[0]) == pytest.approx(alone)
    together = stats.multivariate_normal(cov=np.kron(in_time, covariance)).logpdf(x.ravel())
    assert jax.jit(both.logpdf)(x) == pytest.approx(together)
    check_gradient(lambda own: d.Separable(family(*own), d.AR1(0.6)).logpdf(x.T), given)


def test_a_matern_field_has_its_range_and_sd():
    mesh = hmjax.Mesh.around([[-1, -1], [1, -1], [1, 1], [-1, 1]], spacing=0.06, margin=1)
    places = mesh.projection([[0, 0], [0.8, 0]]).toarray().argmax(1)
    root = d.Matern(mesh, 0.8, 2.0).coloured(np.eye(len(mesh)))[places]
    scaled = np.sqrt(8) / 0.8 * np.linalg.norm(np.diff(mesh.nodes[places], axis=0))
    np.testing.assert_allclose(np.linalg.norm(root, axis=1), 2, rtol=0.03)
    assert root[0] @ root[1] / 4 == pytest.approx(scaled * special.k1(scaled), abs=0.01)


def test_the_elements_are_exact_for_a_plane():
    plane = MESH.nodes @ [2.0, -3.0] + 1
    np.testing.assert_allclose(MESH.projection(POINTS) @ plane, POINTS @ [2.0, -3.0] + 1)
    np.testing.assert_allclose(MESH.projection(MESH.nodes) @ plane, plane, atol=1e-8)
    assert plane @ MESH.stiffness @ plane == pytest.approx(13 * MESH.areas.sum())
    square = hmjax.Mesh([[0, 0], [2, 0], [2, 2], [0, 2]], [[0, 1, 2], [0, 3, 2]])
    np.testing.assert_allclose(square.areas, np.array([4, 2, 4, 2]) / 3)


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: hmjax.Mesh(MESH.nodes, MESH.triangles + 1), "subtract 1"),
        (lambda: hmjax.Mesh([[0, 0], [1, 1], [2, 2]], [[0, 1, 2]]), "no area"),
        (lambda: hmjax.Mesh.around([[0, 0], [1, 1], [2, 2]]), "one line"),
        (lambda: hmjax.Mesh.around([[0, 0], [1, np.nan], [2, 0]]), "Row 1"),
        (lambda: MESH.projection([[0.5, 0.5], [9, 9]]), "number 1"),
        (lambda: d.CAR(sparse.triu(RING), 0.5), "symmetric"),
        (lambda: d.GMRF(RING).sample(0, len(MESH)), "positive definite"),
        (lambda: d.Matern(MESH, 1.0).logpdf(np.zeros(3)), "along its axis"),
    ],
)
def test_bad_input_is_named(make, said):
    with pytest.raises(hmjax.InputError, match=said):
        make()
