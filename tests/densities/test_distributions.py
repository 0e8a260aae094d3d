"""The family of distributions, against SciPy and against high-precision differences."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, special, stats

import hmjax
from hmjax import densities as d

SHARES = np.array([1e-200, 1e-60, 1e-12, 1e-4, 0.02, 0.1, 0.2, 0.3, 0.4, 0.5])[:, None]
SHAPES = [0.01, 0.3, 1.0, 2.5, 9.0, 31.0, 400.0, 2e4]


def grid(*axes):
    return np.array(list(itertools.product(*axes))).T


def nbinom(mean, size):
    return stats.nbinom(size, size / (size + mean))


BESIDE_SCIPY = {
    "normal": (d.Normal, stats.norm, grid([-3, 0], [0.1, 7])),
    "t": (d.StudentT, stats.t, grid([0.3, 1, 2.5, 9, 61, 400, 2e4, 1e7], [0], [2])),
    "lognormal": (
        d.LogNormal,
        lambda m, s: stats.lognorm(s, 0, np.exp(m)),
        grid([-1, 2], [0.2, 3]),
    ),
    "gamma": (
        lambda a, s: d.Gamma(a, scale=s),
        lambda a, s: stats.gamma(a, scale=s),
        grid(SHAPES, [0.5]),
    ),
    "weibull": (d.Weibull, lambda k, s: stats.weibull_min(k, 0, s), grid([0.4, 1, 12], [3])),
    "beta": (d.Beta, stats.beta, grid(SHAPES, SHAPES)),
    "poisson": (d.Poisson, stats.poisson, grid([1e-6, *SHAPES])),
    "binomial": (d.Binomial, stats.binom, grid([1, 7, 60, 3000], [1e-4, 0.3, 0.99])),
    "negative binomial": (d.NegativeBinomial, nbinom, grid(SHAPES[:-1], SHAPES[:-1])),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", BESIDE_SCIPY)
def test_both_tails_and_the_density_are_scipys(name):
    ours, theirs, parameters = BESIDE_SCIPY[name]
    exact = theirs(*parameters)
    if is_discrete := ours(*parameters).is_discrete:
        steps = np.array([-30, -8, -3, -1, -0.3, 0, 0.3, 1, 3, 8, 30, 100])[:, None]
        x = np.floor(exact.mean() + steps * (exact.std() + 0.2))
    else:
        x = np.vstack([exact.ppf(SHARES), exact.isf(SHARES)])
    density = exact.logpmf(x) if is_discrete else exact.logpdf(x)
    found = jax.jit(lambda one: (*one.log_tails(x), one.logpdf(x)))(ours(*parameters))
    usable = np.isfinite(density) & (abs(x) < 1e150) & ((abs(x) > 1e-290) | (x == 0))
    usable &= is_discrete | ~np.isin(x, exact.support())
    for value, expected in zip(found, (exact.cdf(x), exact.sf(x)), strict=False):
        compared = usable & (expected > 1e-250)
        assert compared.mean() > 0.4
        np.testing.assert_allclose(np.exp(value)[compared], expected[compared], rtol=1e-10)
    np.testing.assert_allclose(found[2][usable], density[usable], rtol=1e-9, atol=1e-8)


def gamma_tail(a, x):
    return mp.gammainc(a, 0, x, True) if x < a else mp.gammainc(a, x, mp.inf, True), x < a


def beta_tail(a, b, x):
    is_lower = x < a / (a + b)
    return mp.betainc(*((a, b, 0, x) if is_lower else (b, a, 0, 1 - x)), True), is_lower


def t_tail(df, z):
    if abs(z) > 1:
        return mp.betainc(df / 2, 0.5, 0, df / (df + z * z), True) / 2, z < 0
    series = mp.hyp2f1(0.5, (df + 1) / 2, 1.5, -z * z / df)
    return 0.5 + z * series / (mp.sqrt(df) * mp.beta(0.5, df / 2)), True


DIFFERENTIATED = {
    "gamma": (
        lambda v: d.Gamma(v[0], rate=1.0).log_tails(v[1]),
        gamma_tail,
        [(0.05, 1e-8), (0.05, 0.9), (2, 3), (2.5, 1), (3, 900), (30, 30), (400, 5), (400, 430)],
    ),
    "beta": (
        lambda v: d.Beta(v[0], v[1]).log_tails(v[2]),
        beta_tail,
        [(0.1, 0.2, 0.4), (2, 2, 0.5), (3, 80, 1e-9), (200, 0.5, 0.99), (90, 300, 0.97)],
    ),
    "t": (
        lambda v: d.StudentT(v[0]).log_tails(v[1]),
        t_tail,
        [(4, 0), (0.7, -0.3), (3, 1.5), (5, -1e6), (60, 2), (300, 40)],
    ),
    "negative binomial": (
        lambda v: d.NegativeBinomial(v[0], v[1]).log_tails(6.0),
        lambda mean, size: beta_tail(size, 7, size / (size + mean)),
        [(0.01, 2), (3, 0.1), (6, 2), (7, 500), (900, 40)],
    ),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.thorough] * (n != "gamma")) for n in DIFFERENTIATED],
)
def test_three_derivatives_in_every_argument_are_those_of_precise_differences(name):
    ours, tail, points = DIFFERENTIATED[name]

    def logit(v):  # it is as sensitive as the smaller tail, whichever that is
        return jnp.subtract(*ours(v))

    def exact(*v):
        p, is_lower = tail(*v)
        return (mp.log(p) - mp.log1p(-p)) * (1 if is_lower else -1)

    def derivatives(v):
        def second(v):
            return (jax.jacfwd(lambda v: (jax.grad(logit)(v),) * 2, has_aux=True)(v),) * 2

        third, (hessian, gradient) = jax.jacrev(second, has_aux=True)(v)
        return gradient, hessian, third[0]

    compiled = jax.jit(derivatives)
    for point in np.array(points, float):
        found, size, units = compiled(point), len(point), np.where(point == 0, 1, abs(point))
        for order in (1, 2, 3):
            for axes in itertools.combinations_with_replacement(range(size), order):
                with mp.workdps(25):
                    expected = mp.diff(exact, point.tolist(), [*map(axes.count, range(size))])
                least = 1e-9 / units[[*axes]].prod()
                assert found[order - 1][axes] == pytest.approx(float(expected), 1e-8, least)


def test_tails_go_on_where_their_probabilities_underflow():
    assert d.Gamma(3.0, rate=1.0).logsf(1e5) == pytest.approx(np.log(1 + 1e5 + 5e9) - 1e5, 1e-14)
    assert d.Beta(500.0, 1.0).logcdf(1e-9) == pytest.approx(500 * np.log(1e-9), 1e-14)


def test_the_skew_normal_has_its_known_tails():
    z = np.array([-30, -6, -1, -1e-3, 0, 0.3, 0.6, 2, 9, 30])
    tails = jax.jit(lambda alpha: d.SkewNormal(1.0, 2.0, alpha).log_tails(1 + 2 * z))
    np.testing.assert_allclose(tails(1.0)[0], 2 * special.log_ndtr(z), 1e-10, 1e-100)  # Φ²
    np.testing.assert_allclose(tails(-1.0)[1], 2 * special.log_ndtr(-z), 1e-10, 1e-100)
    for alpha in (-40.0, 0.0, 0.2, 5.0):
        expected = special.ndtr(z) - 2 * special.owens_t(z, alpha)
        np.testing.assert_allclose(np.exp(tails(alpha)[0]), expected, atol=1e-13)
    assert d.SkewNormal(1.0, 2.0, 5.0).logpdf(0.5) == pytest.approx(
        stats.skewnorm.logpdf(0.5, 5, 1, 2)
    )


def test_the_wrapped_cauchy_integrates_from_minus_pi():
    def density(x):
        return stats.wrapcauchy.pdf((x - 2.5) % (2 * np.pi), 0.7)

    turns, x = d.WrappedCauchy(2.5, 0.7), np.array([-3.1, -1, 0, 2.5, 3.14])
    np.testing.assert_allclose(np.exp(turns.logpdf(x)), density(x), 1e-12)
    below = np.array([integrate.quad(density, -np.pi, end)[0] for end in x])
    np.testing.assert_allclose(np.exp(turns.log_tails(x)), [below, 1 - below], 1e-9)


@pytest.mark.parametrize(
    "counts",
    [
        d.BetaBinomial(12, 0.3, 0.8),
        pytest.param(d.ConwayMaxwellPoisson(3.0, 1.7), marks=pytest.mark.thorough),
        d.RobustNegativeBinomial(1.0, 0.2),
        d.ZeroInflated(d.Poisson(3.0), 0.2),
        d.Truncated(d.Poisson(3.0), 1, 6),
        d.Binomial(5, 0.0),
        d.Binomial(5, 1.0),
        d.Poisson(0.0),
    ],
    ids=lambda one: type(one).__name__,
)
def test_tails_of_counts_are_sums_of_their_probabilities(counts):
    k = np.arange(-1.0, 120)
    mass, (lower, upper) = jax.jit(lambda: (counts.logpdf(k), counts.log_tails(k[:16] + 0.5)))()
    np.testing.assert_allclose(np.exp(lower), np.exp(mass).cumsum()[:16], 1e-10)
    np.testing.assert_allclose(np.exp(upper), np.exp(mass)[::-1].cumsum()[::-1][1:17], 1e-10)


@pytest.mark.thorough
def test_a_summed_tail_has_derivatives_in_reverse_mode():
    def by_terms(v):
        return jax.nn.logsumexp(d.BetaBinomial(9, v[0], v[1]).logpdf(np.arange(5, 10)))

    def tail(v):
        return d.BetaBinomial(np.array([9, 4]), v[0], v[1]).logsf(4).max()

    found, expected = (
        jax.jit(jax.jacrev(jax.grad(f)))(jnp.array([0.3, 2.0])) for f in (tail, by_terms)
    )
    np.testing.assert_allclose(found, expected, 1e-9)


DRAWN = [
    d.Normal(1.0, 2.0),
    d.StudentT(3.0, 1.0, 2.0),
    d.SkewNormal(1.0, 2.0, -3.0),
    d.WrappedCauchy(2.5, 0.6),
    d.LogNormal(1.0, 0.5),
    d.Gamma(0.7, rate=3.0),
    d.Weibull(2.0, 3.0),
    d.Beta(2.0, 0.5),
    d.Binomial(9, 0.3),
    d.Censored(d.Poisson(3.0), 1, 5),
    d.Truncated(d.Poisson(0.5), lower=1),
    d.Truncated(d.Normal(), lower=40.0),
    d.Truncated(d.Gamma(2.0, scale=1.0), 0.5, 3.0),
]


@pytest.mark.parametrize("by_key", [False, pytest.param(True, marks=pytest.mark.thorough)])
@pytest.mark.parametrize("density", DRAWN, ids=lambda one: type(one).__name__)
def test_draws_follow_the_distribution_function(density, by_key):
    draws = density.sample(jax.random.key(0) if by_key else 0, 4000)
    assert isinstance(draws, jax.Array if by_key else np.ndarray)
    assert (draws.dtype.kind == "i") == (density.is_discrete and not by_key)
    draws = np.asarray(draws)
    places = np.quantile(draws, np.linspace(0.02, 0.98, 15))
    expected = jax.jit(density.cdf)(places)
    np.testing.assert_allclose((draws[:, None] <= places).mean(0), expected, atol=0.03)


def test_censored_counts_keep_the_mass_at_and_beyond_each_limit():
    exact = stats.poisson(3.0)
    found = jax.jit(d.Censored(d.Poisson(3.0), 1, 4).logpdf)(np.arange(1, 5))
    np.testing.assert_allclose(np.exp(found), [exact.cdf(1), *exact.pmf([2, 3]), exact.sf(3)])


def test_truncation_far_in_a_tail_is_scipys():
    x, exact = np.array([29.0, 30.0, 30.01, 30.4]), stats.truncnorm(30, 30.5)
    ours = d.Truncated(d.Normal(), 30.0, 30.5)
    np.testing.assert_allclose(jax.jit(ours.logpdf)(x), exact.logpdf(x), 1e-10)
    np.testing.assert_allclose(jax.jit(ours.logsf)(x), exact.logsf(x), 1e-10, 1e-12)


@pytest.mark.thorough
def test_infinite_limits_and_values_outside_the_support_leave_derivatives_finite():
    def total(shape):
        amounts, x = d.Gamma(shape, scale=2.0), np.array([0.0, 1.0, 3.0])
        lower, upper = np.array([0.5, -np.inf, 0.0]), np.array([np.inf, np.inf, 3.0])
        return (
            d.Censored(amounts, lower, upper).logpdf(x)[0] + amounts.log_between(lower, upper).sum()
        )

    def exact(shape):
        amounts = stats.gamma(shape, scale=2)
        return amounts.logcdf(0.5) + amounts.logsf(0.5) + amounts.logcdf(3)

    slope = (exact(1.5 + 1e-6) - exact(1.5 - 1e-6)) / 2e-6
    assert jax.jit(jax.value_and_grad(total))(1.5) == pytest.approx((exact(1.5), slope), 1e-7)


def test_what_is_no_distribution_is_nan_or_refused():
    for wrong in d.Weibull(-1.0), d.Normal(0.0, -1.0), d.Truncated(d.Normal(), 2.0, 1.0):
        assert np.isnan(jax.jit(lambda one: (one.logpdf(1.5), one.cdf(1.5)))(wrong)).all()
    with pytest.raises(hmjax.InputError, match="outside their range"):
        d.Truncated(d.Normal(), 2.0, 1.0).sample(0)
    with pytest.raises(hmjax.InputError, match="either rate= or scale="):
        d.Gamma(2.0)
    with pytest.raises(TypeError, match="positional"):
        d.Gamma(2.0, 3.0)
    with pytest.raises(hmjax.InputError, match="DirichletMultinomial has no distribution function"):
        d.DirichletMultinomial(np.ones(2)).cdf(1.0)
