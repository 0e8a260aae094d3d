"""Each ready-made model's density, sampler and CDF, against SciPy's."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hmjax
from hmjax import observations
from hmjax.core.backend.kernel import jit
from hmjax.core.parameters.layout import Layout
from hmjax.markov.combined.decoding import SequenceDecoding
from hmjax.markov.observations.columns import Scale
from hmjax.markov.rows import constants, for_engine, lanes_last, take

RANDOM, STEPS = np.random.default_rng(0), 400
X = RANDOM.normal(5, 2, STEPS)
TRIPLES = RANDOM.multivariate_normal([0, 50, -3], [[1, 4, 0.3], [4, 30, 0], [0.3, 0, 2]], STEPS)
PATCHY = np.where(RANDOM.random(TRIPLES.shape) < 0.2, np.nan, TRIPLES)


def with_zeros(q, y):
    shape, scale = (q["mean"] / q["sd"]) ** 2, q["sd"] ** 2 / q["mean"]
    positive = np.log1p(-q["zero_mass"]) + stats.gamma.logpdf(y[y > 0], shape, scale=scale)
    return positive.sum() + (y == 0).sum() * np.log(q["zero_mass"])


def marginal(q, values):
    return sum(
        stats.multivariate_normal.logpdf(row[seen], q["mean"][seen], q["covariance"][seen][:, seen])
        for row, seen in zip(values, ~np.isnan(values), strict=True)
        if seen.any()
    )


def negative_binomial(q, y):
    return stats.nbinom.logpmf(y, 1 / q["dispersion"], 1 / (1 + q["dispersion"] * q["mean"]))


def line(q, data):
    mean = q["intercept"] + q["x"] * X[1:] + q["lag1"] * data["y"][:-1]
    return stats.norm.logpdf(data["y"][1:], mean, q["sd"])


CASES = {
    "Normal": (1e6 + X, lambda q, y: stats.norm.logpdf(y, q["mean"], q["sd"])),
    "StudentT": (X, lambda q, y: stats.t.logpdf(y, q["df"], q["mean"], q["scale"])),
    "Poisson": (RANDOM.poisson(3, STEPS), lambda q, y: stats.poisson.logpmf(y, q["mean"])),
    "NegativeBinomial": (RANDOM.negative_binomial(2, 0.1, STEPS), negative_binomial),
    "Gamma": (RANDOM.gamma(0.8, 300, STEPS) * (X > 3), with_zeros),
    "VonMises": (
        RANDOM.vonmises(3.1, 2, STEPS) % (2 * np.pi),
        lambda q, y: stats.vonmises.logpdf(y, q["concentration"], q["mean"]),
    ),
    "Categorical": (
        RANDOM.choice(["rest", "dive", "fly"], STEPS, p=[0.2, 0.7, 0.1]),
        lambda q, y: np.log(q["probabilities"][np.unique(y, return_inverse=True)[1]]),
    ),
    "MultivariateNormal": (TRIPLES, marginal),
    "MultivariateNormal, with gaps": (PATCHY, marginal),
    "Regression": ({"y": 3 * X + RANDOM.normal(size=STEPS), "x": X}, line),
}


@pytest.mark.parametrize("name", CASES)
def test_at_its_own_start_the_density_is_scipys_and_its_draws_have_normal_residuals(name):
    data, exact = CASES[name]
    arguments = ("x", 1) * (name == "Regression")
    model = hmjax.Regimes(getattr(observations, name.split(",")[0])(*arguments), 1).suited_to(data)
    rows, layout = model.rows_of(data), Layout(model.parameters())
    start = layout.elements.split(layout.start) | model.starts(1, 0).make(for_engine(rows)).values
    p = layout.elements.split(layout.elements.join(start, (1, 1))[0, 0])
    q = take(jit(model.emission.report)(p, take(constants(rows), 0)), 0)
    nll = jit(model.likelihood)(take(p, (..., None)), lanes_last(rows))
    assert -nll[0] == pytest.approx(
        np.sum(exact({k: np.asarray(v) for k, v in q.items()}, data)), 1e-8
    )

    drawn, _ = SequenceDecoding(model.likelihood, p, rows).simulated(rows, None, RANDOM.spawn(1))
    for column in model.emission.of_each_column(p, drawn).values():
        places = column.place[~np.isnan(column.observed)]
        assert stats.kstest(places, "uniform").pvalue > 0.001
        middle = column.quantile(0.6)
        assert (column.cdf(middle) >= 0.6 - 1e-9).all()
        assert (column.cdf(middle - 1e-3) < 0.6).all()


@pytest.mark.parametrize(
    ("values", "unit"),
    [
        (X.round(1), 0.1),
        (X.round(1).astype(np.float32).astype(float), 0.1),
        (X.round() / 3 + 0.01, 1 / 3),
        (np.append(X, np.zeros(20)), 0),
        (np.array([0.0, 2, 2, 4]), 1),
    ],
)
def test_the_unit_of_rounding_is_found(values, unit):
    assert Scale.of(values).unit == pytest.approx(unit, rel=1e-5)


def test_steps_and_turns_stay_within_a_track():
    track = pd.DataFrame(
        {"x": [0, 3, 3, 3, 9, 9, 8], "y": [0, 0, 4, 4, 9, 8, 8], "id": [*"aaaabbb"]}
    )
    found = observations.steps_and_turns(track, by="id")
    np.testing.assert_allclose(found["step"], [3, 4, 0, np.nan, 1, 1, np.nan])
    np.testing.assert_allclose(found["angle"] / np.pi, [np.nan, 0.5, *[np.nan] * 3, -0.5, np.nan])


@pytest.mark.parametrize(
    ("model", "data", "options", "words"),
    [
        (observations.Poisson(), [1, 2.5], {}, "whole numbers from 0 up, and has 2.5"),
        (observations.VonMises(), [10, 200], {}, "radians"),
        (observations.Gamma(), [1, -2], {}, "above 0"),
        (observations.Normal(), {"a": X, "b": X}, {}, "observed="),
        (observations.Normal, X, {}, r"Normal\(\)"),
        (observations.Normal(), X, {"shared": "sigma"}, "Choose from mean, sd"),
        (observations.Normal(), X, {"lags": 1}, "density of your own"),
        (observations.Autoregression(30), X, {}, "states"),
        (observations.Autoregression(), X, {"min_duration": 2}, "geometric"),
        ({"a": observations.Normal(), "c": observations.Normal()}, {"a": X}, {}, "column 'c'"),
    ],
)
def test_mistakes_are_named(model, data, options, words):
    with pytest.raises(hmjax.InputError, match=words):
        hmjax.Regimes(model, **options).fit(data)
