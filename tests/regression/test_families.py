"""A `Model`'s families, against SciPy; and a user's own, against glmmTMB and exact mathematics."""

import pickle
from dataclasses import dataclass
from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.nn import log_sigmoid
from scipy import optimize, stats
from scipy.special import expit

import hmjax
from hmjax import Family, InputError, Model
from hmjax import densities as d
from hmjax.regression.families import FAMILIES
from hmjax.regression.response import Response

long, thorough = pytest.mark.long, pytest.mark.thorough

ETA, D, N, ZERO = np.array([[0.3, -0.4], [2.5, 0.7], [5.0, 3.0], [0.2, 0.6]])
M, SHARE = np.exp(ETA), expit(ETA)
IN_SCIPY = {
    "normal": stats.norm(ETA, D),
    "poisson": stats.poisson(M),
    "negative binomial": stats.nbinom(D, D / (D + M)),
    "negative binomial 1": stats.nbinom(M / D, 1 / (1 + D)),
    "binomial": stats.binom([5, 3], SHARE),
    "beta-binomial": stats.betabinom([5, 3], SHARE * D, (1 - SHARE) * D),
    "gamma": stats.gamma(D, scale=M / D),
    "beta": stats.beta(SHARE * D, (1 - SHARE) * D),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_has_its_density_and_the_moments_of_its_draws(name):
    family, y = FAMILIES[name], np.array([1.0, 3.0]) / (4 if name == "beta" else 1)
    eta = {"mean": ETA, "dispersion": np.log(D)}
    given = {"power": 1.4}, [N] if name in ("binomial", "beta-binomial") else []
    if exact := IN_SCIPY.get(name):
        expected = exact.logpmf(y) if family.responses.is_discrete else exact.logpdf(y)
        np.testing.assert_allclose(family._at(eta, *given).logpdf(y), expected, 1e-12)
    eta |= {"mean": np.tile(ETA, (200_000, 1)), "zero": np.log(ZERO / (1 - ZERO))}
    response = Response(family, eta, *given)
    draws, moments = response.sample(np.random.default_rng(0)), np.array(response.moments())[:, 0]
    np.testing.assert_allclose([draws.mean(0), draws.var(0)], moments, rtol=0.04, atol=0.01)


@cache
def simulated():
    random = np.random.default_rng(0)
    g, x, end = np.arange(300) // 20, random.uniform(0, 1, 300), random.uniform(2, 6, 300)
    mean, end[:10] = np.exp(0.5 + x + random.normal(0, 0.5, 15)[g]), np.inf
    amounts = random.poisson(mean**0.6 / (0.6 * 1.5))
    responses = {
        "catch": random.gamma(amounts * 1.5, 1.5 * 0.4 * mean**0.4),
        "count": random.negative_binomial(2, 2 / (2 + mean)),
        "time": np.minimum(random.gamma(3, np.exp(0.5 + x) / 3), end),
        "y": 1000 * random.logistic(x, 0.5),
    }
    return pd.DataFrame({"g": g, "x": x, "end": end, **responses})


def positive_counts(mean, size):
    return d.Truncated(d.NegativeBinomial(mean, size), lower=1)


def lifetimes(mean, shape, end):
    return d.Censored(d.Gamma(shape, scale=mean / shape), upper=end)


@dataclass
class Logistic(d.Distribution):
    location: float
    scale: float

    def logpdf(self, values):
        return sum(self.log_tails(values)) - jnp.log(self.scale)

    def log_tails(self, values):
        z = (values - self.location) / self.scale
        return log_sigmoid(z), log_sigmoid(-z)


HURDLE, LOGISTIC = Family(positive_counts, "log", "size"), Family(Logistic, dispersion="scale")


# glmmTMB 1.1.5 on `simulated`: the nll, the slope with its error, and the last parameter.
@thorough
@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (Model("catch ~ x + (1 | g)", "tweedie"), [641.6115, 1.1515, 0.2025, 1.4267]),
        (Model("count ~ x + (1 | g)", HURDLE, zero="~ x"), [575.3409, 0.9114, 0.2477, 2.0861]),
    ],
)
def test_the_tweedie_and_a_hurdle_agree_with_glmmtmb(model, expected):
    fit = model.fit(simulated())
    table = fit.table()
    assert (fit.status, fit.nll) == ("converged", pytest.approx(expected[0], abs=1e-3))
    found = [*table.loc["mean[x]", ["estimate", "se"]], table["estimate"].iloc[-1]]
    assert found == pytest.approx(expected[1:], rel=0.002)
    assert stats.kstest(fit.residuals(seed=1), "norm").pvalue > 0.05


@long
def test_a_censored_gamma_has_its_exact_likelihood_and_draws_within_its_limits():
    frame = simulated()
    time, x, end = frame[["time", "x", "end"]].to_numpy().T

    def nll(v):
        exact = stats.gamma(v[2], scale=np.exp(v[0] + v[1] * x) / v[2])
        return -np.where(time < end, exact.logpdf(time), exact.logsf(time)).sum()

    best = optimize.minimize(nll, [0.5, 1, 3])
    fit = Model("time ~ x", Family(lifetimes, "log", "shape", columns=["end"])).fit(frame)
    fit = pickle.loads(pickle.dumps(fit))
    assert fit.nll == pytest.approx(best.fun, abs=1e-6)
    np.testing.assert_allclose(fit.values, best.x, 1e-4)
    np.testing.assert_allclose(
        fit.predict(kind="mean")["estimate"], np.exp(best.x[0] + best.x[1] * x), 1e-4
    )
    shape, means = fit.estimates["shape"], fit.predict(kind="mean")["estimate"]
    scores = stats.norm.ppf(stats.gamma(shape, scale=means / shape).cdf(time))
    residuals = fit.residuals(seed=1)  # the seed 0 would draw `x` again
    np.testing.assert_allclose(residuals[time < end], scores[time < end], atol=1e-8)
    assert (residuals > scores)[time == end].all()
    assert stats.kstest(residuals, "norm").pvalue > 0.05
    draws = fit.simulate(100).to_numpy().T
    assert (draws <= end).all()
    assert (draws == end).mean() == pytest.approx((time == end).mean(), abs=0.03)
    for ask in (fit.predict, lambda: fit.residuals("pearson")):
        with pytest.raises(InputError, match=r"expected response of Family\(lifetimes"):
            ask()
    assert hmjax.plot(fit, "residuals").axes[0].get_ylabel() == "Quantile residual"


@long
def test_a_subclass_is_a_family_and_is_traced_again_when_what_it_reads_changes():
    y, unit = simulated()["y"], [1.0]
    family = Family(lambda location, scale: Logistic(location, unit[0] * scale), dispersion="scale")
    for unit[0] in (1.0, 1e4):
        fit = Model("y ~ 1", family).fit(simulated())
        np.testing.assert_allclose(fit.values * [1, unit[0]], stats.logistic.fit(y), 1e-5)


@thorough
def test_further_parameters_are_estimated_and_a_study_fits_a_users_family():
    frame, frames = simulated(), []
    family = Family(
        lambda mean, scale, df: d.StudentT(df, mean, scale),
        dispersion="scale",
        parameters={"df": hmjax.bounded(5.0, 1.0, 100.0)},
    )
    model = Model("y ~ 1", family)
    fit = model.fit(frame)
    assert fit.nll == pytest.approx(stats.t.nnlf(fit.values[[2, 0, 1]], frame["y"]))
    assert fit.nll < stats.t.nnlf(stats.t.fit(frame["y"]), frame["y"]) + 1e-6
    assert 1 < fit.table().loc["df", "lower"] < fit.table().loc["df", "upper"] < 100

    def simulate(scenario, random):
        frames.append(frame.assign(y=fit.simulate(seed=random)[0]))
        return frames[-1], {"scale": fit.estimates["scale"]}

    rows = hmjax.Study(simulate, {"t": model}).run(3).replicates
    assert rows["nll"].iloc[-1] == pytest.approx(model.fit(frames[-1]).nll, abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("count ~ x", HURDLE, {}, r"Row \d+: count is 0, which Family\(positive_counts.* cannot"),
        ("time ~ x", HURDLE, {}, "Row 0: time is .* a whole number"),
        ("catch ~ x", LOGISTIC, {"zero": "~ 1"}, "has a density at 0"),
        ("time ~ x", Family(lifetimes, "log", "k", columns=["ends"]), {}, "Did you mean 'end'"),
        ("y ~ x", Family(jnp.exp), {}, "must give a Distribution"),
        ("y ~ x", "tweedie", {}, "must be 0 or more"),
        ("y ~ x", d.Gamma, {}, "hmjax.Family"),
    ],
)
def test_what_a_family_cannot_fit_is_named(formula, family, options, message):
    with pytest.raises(InputError, match=message):
        Model(formula, family, **options).fit(simulated())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": "probit"}, "Unknown link"),
        ({"columns": "end"}, "a list of names"),
        ({"dispersion": "zero"}, "'zero' is taken"),
        ({"parameters": {"df": [1.0, 2.0]}}, "one number"),
    ],
)
def test_a_family_is_checked_when_it_is_made(options, message):
    with pytest.raises(InputError, match=message):
        Family(d.Normal, **options)
