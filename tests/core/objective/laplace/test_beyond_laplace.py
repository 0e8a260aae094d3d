"""Closer integrals, residuals of counts, errors of means, and ways out of a false optimum."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import optimize, special, stats

import hmjax
from hmjax import densities
from hmjax.core.results.predictive_curve import SUPPORTS, PredictiveCurve


def binary(p, y):
    line = p["b"] + p["u"][:, None]
    return -norm.logpdf(p["u"], 0, p["sd"]).sum() - (y * line - jnp.logaddexp(0, line)).sum()


@pytest.mark.long
def test_quadrature_and_importance_sampling_give_the_integral_where_laplace_does_not():
    random = np.random.default_rng(0)
    y = 1.0 * (random.random((150, 3)) < special.expit(random.normal(-0.5, 2, (150, 1))))
    grid = np.linspace(-9, 9, 721)

    def exact(at):
        line = at[0] + at[1] * grid
        chances = np.exp(y.sum(1)[:, None] * line - 3 * np.logaddexp(0, line))
        return -np.log(chances @ stats.norm.pdf(grid) * 0.025).sum()

    declared = {"b": 0.0, "sd": hmjax.positive(1.0), "u": hmjax.random(np.zeros(150))}
    fit = hmjax.fit(binary, declared, y)
    by_nodes, by_draws = fit.check_laplace(), fit.check_laplace(draws=2000)
    assert (by_nodes.method, by_nodes.laplace) == ("quadrature", pytest.approx(fit.nll))
    assert by_nodes.nll == pytest.approx(exact(fit.values), abs=1e-4)
    assert abs(by_draws.nll - exact(fit.values)) < 3 * by_draws.error < fit.nll - by_nodes.nll

    best, closer = optimize.minimize(exact, [0, 1]), fit.integrated()
    assert closer.status == "converged"
    np.testing.assert_allclose([closer.nll, *closer.values], [best.fun, *best.x], atol=2e-3)
    assert closer.estimates["sd"] - fit.estimates["sd"] > 0.1


def walk(p, y):
    states = densities.AR1(0.7, p["sd"]).logpdf(p["u"])
    return -states - norm.logpdf(y, p["mean"] + p["u"], 0.5).sum()


Y = densities.AR1(0.7).sample(0, 30) + np.random.default_rng(1).normal(1, 0.5, 30)
WALK = {"mean": 0.0, "sd": hmjax.fixed(1.0), "u": hmjax.random(np.zeros(30))}
STATES = 0.7 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
PRECISION = np.linalg.inv(STATES + 0.25 * np.eye(30))
MEAN, MEANS_VARIANCE = PRECISION.sum(0) @ Y / PRECISION.sum(), 1 / PRECISION.sum()


@pytest.mark.thorough
def test_a_corrected_error_is_that_of_the_mean():
    """For the square of a normal, the epsilon method's mean and variance are exact."""
    fit = hmjax.fit(walk, WALK, Y)
    derived = fit.derive(
        lambda p: {"square": p["u"][4] ** 2, "twice": 2 * p["mean"]},
        bias_correct=True,
        correct_errors=True,
    )
    gain = STATES[4] @ PRECISION
    mode, variance = gain @ (Y - MEAN), 1 - gain @ STATES[4]
    expected = (
        4 * mode**2 * variance + 2 * variance**2 + (2 * mode * gain.sum()) ** 2 * MEANS_VARIANCE
    )
    np.testing.assert_allclose(derived.values, [mode**2 + variance, 2 * MEAN], rtol=1e-6)
    np.testing.assert_allclose(
        np.diag(derived.covariance), [expected, 4 * MEANS_VARIANCE], rtol=1e-6
    )
    check = fit.check_laplace()
    assert (check.method, check.nll) == ("importance sampling", pytest.approx(fit.nll))


@pytest.mark.thorough
def test_the_marginal_is_sampled():
    posterior = hmjax.sample(walk, WALK, Y, laplace=True, warmup=200, draws=800, chains=2)
    assert list(posterior.draws) == ["mean", "sd"]
    draws = (posterior.draws["mean"] - MEAN) / np.sqrt(MEANS_VARIANCE)
    np.testing.assert_allclose([draws.mean(), draws.std()], [0, 1], atol=0.12)


@pytest.mark.parametrize(
    ("support", "truth", "seen"),
    [
        ("counts", stats.poisson(0.2), 0),
        ("counts", stats.nbinom(1.5, 0.01), 400),
        ("counts", stats.binom(9, 0.8), 9),
        ("counts", stats.poisson(1e6), 1_002_000),
        ("positive", stats.gamma(0.3), 1e-4),
        ("positive", stats.lognorm(0.02, scale=50), 54),
        ("real", stats.t(5), -7),
    ],
)
def test_a_distribution_is_found_from_a_few_values_of_its_density(support, truth, seen):
    curve = PredictiveCurve(SUPPORTS[support], float(seen), np.array([1.0, 4, 30]))
    for _ in range(9):
        wanted = curve.wanted()
        curve.add(wanted, 7 + (truth.logpmf if support == "counts" else truth.logpdf)(wanted))
    below, at, _ = curve.probabilities()
    assert at == pytest.approx(truth.pmf(seen) if support == "counts" else 0, abs=1e-4)
    middle = truth.cdf(seen) - at / 2
    assert special.ndtri(below + at / 2) == pytest.approx(special.ndtri(middle), abs=0.02)


@pytest.mark.long
@pytest.mark.parametrize(
    ("support", "family"),
    [("counts", densities.Poisson), ("positive", lambda mean: densities.Tweedie(mean, 1.0, 1.4))],
)
@pytest.mark.thorough
def test_residuals_are_independent_and_standard_normal(support, family):
    def nll(p, data):
        seen = family(jnp.exp(p["mean"] + p["u"])).logpdf(data["y"])
        return -densities.AR1(0.8).logpdf(p["u"]) - (data["keep"] * seen).sum()

    size = 400 if support == "counts" else 60
    y = family(np.exp(0.5 + densities.AR1(0.8).sample(0, size))).sample(1)
    declared = {"mean": hmjax.fixed(0.5), "u": hmjax.random(np.zeros(size))}
    fit = hmjax.fit(nll, declared, {"y": y, "keep": np.ones(size), "other": np.ones(size)})
    residuals = fit.one_step_residuals("y", keep="keep", support=support)
    assert stats.kstest(residuals, "norm").pvalue > 0.05
    assert abs(np.corrcoef(residuals[1:], residuals[:-1])[0, 1]) < 2.5 / np.sqrt(size)
    with pytest.raises(hmjax.InputError, match="whose other is 0"):
        fit.one_step_residuals("y", keep="other", support=support)


@pytest.mark.thorough
def test_a_variance_of_zero_does_not_hide_its_correlation():
    x = np.arange(4.0)

    def nll(p, y):
        z, rho = p["u"], p["rho"]
        slope = p["b"][1] + p["sd"][1] * (rho * z[:, :1] + jnp.sqrt(1 - rho**2) * z[:, 1:])
        line = p["b"][0] + p["sd"][0] * z[:, :1] + slope * x
        return -norm.logpdf(z).sum() - norm.logpdf(y, line, p["error"]).sum()

    def fits(sd, rho, error):
        declared = {"b": np.zeros(2), "sd": hmjax.positive(sd), "rho": hmjax.bounded(rho, -1, 1)}
        declared |= {"error": hmjax.positive(error), "u": hmjax.random(np.zeros((35, 2)))}
        return hmjax.fit_batch(nll, declared, y, reml=["b"])

    random = np.random.default_rng(0)
    lines = random.multivariate_normal([160, 27], [[35**2, -175], [-175, 100]], (200, 35))
    y = random.normal(lines[..., :1] + lines[..., 1:] * x, 12)
    stops_short = ~(fits([1.0, 1.0], 0.0, 1.0).nll < fits([35.0, 10.0], -0.5, 12.0).nll + 1e-3)
    assert stops_short.sum() <= 1


@pytest.mark.long
def test_a_proper_optimum_beats_a_lower_end_where_the_approximation_breaks_down():
    """The effect's curvature at its mode is 1 − a, so the marginal falls without limit at a = 1."""

    def nll(p, _):
        return (1 - p["a"]) * p["u"] ** 2 / 2 + 2 * p["a"] ** 2

    declared = {"a": 0.95, "u": hmjax.random(0.0)}
    drawn_in = hmjax.fit(nll, declared)
    assert (drawn_in.status, "split in two" in drawn_in.message) == ("not-converged", True)
    fit = hmjax.fit(nll, declared, starts=[{"a": 0.95}, {"a": 0.0}])
    assert (fit.status, fit.estimates["a"]) == ("converged", pytest.approx(0.5 - np.sqrt(0.125)))
    assert drawn_in.nll < fit.nll


def test_each_optimum_has_a_status_of_its_own():
    def nll(p, _):
        return (p["x"] ** 2 - 1) ** 2 + 0.1 * p["x"] ** 3

    fit = hmjax.fit(nll, {"x": 0.0}, starts=[{"x": 0.0}, {"x": -2.0}, {"x": 1.1}])
    for one in (fit, pickle.loads(pickle.dumps(fit))):
        assert [optimum.status for optimum in one.optima] == [
            "converged",
            "converged",
            "not-converged",
        ]


def test_a_curved_ridge_into_a_corner_is_unidentified():
    """Only the product is known, and the nll still falls a little as one factor goes to 0."""

    def nll(p, _):
        return 500 * jnp.log(p["range"] * p["sd"] / 9e4) ** 2 + 1e-7 * p["range"] ** 2

    fit = hmjax.fit(nll, {"range": hmjax.positive(20_000.0), "sd": hmjax.positive(1.0)})
    assert fit.status in ("unidentified", "not-converged")
    assert fit.estimates["range"] * fit.estimates["sd"] == pytest.approx(9e4, rel=1e-4)


def test_a_maximum_at_infinity_is_unidentified_and_what_is_identified_has_its_error():
    """Recruits that do not rise with SSB put both of Beverton and Holt's parameters there."""
    ssb = np.linspace(0.2, 1, 30)
    y = np.random.default_rng(0).normal(-0.3 * ssb, 0.4)

    def nll(p, y):
        return -norm.logpdf(y, jnp.log(p["a"] * ssb / (1 + p["b"] * ssb)), p["sd"]).sum()

    fit = hmjax.fit(nll, dict.fromkeys(["a", "b", "sd"], hmjax.positive(1.0)), y)
    assert (fit.status, fit.unidentified) == ("unidentified", ("a", "b"))
    plateau = fit.derive(lambda p: p["a"] / p["b"])
    assert plateau.se["value"] == pytest.approx(np.exp(y.mean()) * y.std() / np.sqrt(30), rel=1e-4)

    def rise(b):
        return 15 * np.log(np.var(y - np.log(ssb / (1 + b * ssb))) / y.var()) - 1.92073

    limits = fit.profile_intervals(["b"]).loc["b"]
    assert limits["lower"] == pytest.approx(optimize.brentq(rise, 0.01, 1e4), rel=0.01)
    assert limits["upper_open"]
