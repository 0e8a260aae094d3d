from itertools import product

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats

import hmjax
from hmjax import Cusp, InputError
from hmjax.fisheries.cusp.density import exponent, log_constant, stable_states


def by_quadrature(alpha, beta, power=0):
    roots = np.sort(np.roots([1, 0, -beta, -alpha]).real)
    top, sd = exponent(roots, alpha, beta).max(), (1 + abs(beta) + abs(alpha) ** (2 / 3)) ** -0.5
    edges = np.unique(roots[:, None] + sd * np.array([-30, -3, 0, 3, 30]))

    def density(y):
        return y**power * np.exp(exponent(y, alpha, beta) - top)

    parts = zip(edges, edges[1:], strict=False)  # noqa: RUF007
    return top, sum(integrate.quad(density, a, b, epsabs=1e-13, epsrel=1e-10)[0] for a, b in parts)


def test_the_constant_equals_adaptive_quadrature():
    grid = [
        *product(np.linspace(-20, 20, 17), repeat=2),
        *product([0, 1e-9, 0.3, -900], [-3e3, 1e-7, 700]),
    ]
    grid += np.random.default_rng(0).uniform(-6, 6, (200, 2)).tolist()
    exact = [top + np.log(area) for top, area in (by_quadrature(*at) for at in grid)]
    np.testing.assert_allclose(log_constant(*np.transpose(grid)), exact, 0, 1e-8)
    assert log_constant(0.0, 0.0) == pytest.approx(np.log(special.gamma(0.25) / np.sqrt(2)), 1e-10)


@pytest.mark.parametrize("at", [(0.0, 0.0), (0.0, 9.0), (-3.0, 2.0), (15.0, -20.0)])
def test_the_constants_derivatives_are_moments(at):
    area, *raw = (by_quadrature(*at, power)[1] for power in range(5))
    m1, m2, m3, m4 = np.array(raw) / area
    cross = (m3 - m1 * m2) / 2

    def function(x):
        return log_constant(x[0], x[1])

    np.testing.assert_allclose(jax.grad(function)(np.array(at)), [m1, m2 / 2], 1e-8, 1e-9)
    exact = [[m2 - m1**2, cross], [cross, (m4 - m2**2) / 4]]
    np.testing.assert_allclose(jax.hessian(function)(np.array(at)), exact, 1e-7, 1e-8)


def test_stable_states_are_the_outer_roots():
    alpha, beta = np.random.default_rng(0).normal(0, 4, (2, 300))
    roots = [np.roots([1, 0, -b, -a]) for a, b in zip(alpha, beta, strict=True)]
    real = [own.real[np.abs(own.imag) < 1e-9] for own in roots]
    np.testing.assert_allclose(stable_states(alpha, beta), [[*map(min, real)], [*map(max, real)]])


@pytest.fixture(scope="module")
def data():
    random, y = np.random.default_rng(0), np.linspace(-5, 5, 4001)
    x, c = random.normal(size=(2, 150))
    odds = np.exp(exponent(y, 0.2 + x[:, None], 2 + 1.5 * c[:, None]))
    state = np.array([random.choice(y, p=row / row.sum()) for row in odds])
    return pd.DataFrame(
        {"year": range(1870, 2020), "x": 1e4 * x + 5e4, "c": c, "z": 10 + 2 * state}
    )


@pytest.fixture(scope="module")
def fit(data):
    return Cusp("z", "x", ["c"]).fit(data)


def test_simulated_data_in_any_units(fit, data):
    table, own = fit.table(), fit.fitted()
    true = [-5, 0.5, -4.8, 1e-4, 2, 1.5]
    assert [*table.index] == ["w[1]", "w[z]", "a[1]", "a[x]", "b[1]", "b[c]"]
    assert (np.abs(table["estimate"] - true) < 3 * table["se"]).all()
    constants = [t + np.log(area) for t, area in map(by_quadrature, own["alpha"], own["beta"])]
    plain = (
        exponent(own["y"], own["alpha"], own["beta"]) - constants + np.log(fit.estimates["w"][1])
    )
    assert fit.nll == pytest.approx(-plain.sum(), abs=1e-6)
    assert ((own["discriminant"] < 0) == (own["lower"] < own["upper"])).all()
    assert len(hmjax.plot(fit).axes) == 4


@pytest.mark.long
def test_the_rivals_equal_plain_regressions(fit, data):
    table, x = fit.compare(), (data.x - 5e4) / 1e4

    def nll(residual):
        return -stats.norm.logpdf(residual, 0, np.sqrt(np.mean(residual**2))).sum()

    def logistic(p):
        return data.z - p[0] - p[1] * special.expit((p[2] + p[3] * x) / (1 + p[4] * data.c) ** 2)

    linear = optimize.least_squares(lambda p: data.z - p[0] - p[1] * x - p[2] * data.c, [0, 0, 0])
    curved = optimize.least_squares(logistic, [7, 6, 0, 1, 0])
    assert table["parameters"].tolist() == [4, 6, 6]
    assert table["nll"][:2].tolist() == pytest.approx([nll(linear.fun), nll(curved.fun)], abs=1e-4)
    assert table["aicc"].idxmin() == "cusp"


def test_prediction_never_reads_the_outcome(fit, data):
    low, high = (fit.predict(data.drop(columns="z"), before) for before in (-100.0, 100.0))
    assert low["nearest"].equals(low["lower"])
    assert high["nearest"].equals(low["upper"])
    row = low.iloc[0]
    mean = by_quadrature(row.alpha, row.beta, 1)[1] / by_quadrature(row.alpha, row.beta)[1]
    assert fit.estimates["w"] @ [1, row["mean"]] == pytest.approx(mean)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        (("z", "x + heat", "c"), "'heat' is no column"),
        (("z", "x + x", "c"), "follows from"),
        (("1", "x", "c"), "state needs"),
    ],
)
def test_bad_terms(data, terms, words):
    with pytest.raises(InputError, match=words):
        Cusp(*terms).fit(data)


ZEEMAN = "0 + z", "0 + x", "y"
PUBLISHED = {
    "zeeman2": (
        ZEEMAN,
        98.3176,
        {
            "w[z]": (0.77891, 0.01791),
            "a[x]": (0.78913, 0.09924),
            "b[1]": (3.89115, 0.28636),
            "b[y]": (0.10071, 0.03448),
        },
    ),
    "zeeman3": (
        ZEEMAN,
        428.6696,
        {
            "w[z]": (0.46586, 0.01051),
            "a[x]": (0.24273, 0.02918),
            "b[1]": (4.87001, 0.25664),
            "b[y]": (-0.68031, 0.04054),
        },
    ),
    "oliva": (
        ("0 + z1 + z2", "0 + x1 + x2 + x3", "0 + y1 + y2 + y3 + y4"),
        26.5049,  # with the signs of w and a changed
        {
            "w[z1]": (0.49822, 0.04633),
            "w[z2]": (1.50097, 0.08555),
            "a[x1]": (-0.82896, 0.21994),
            "b[y1]": (0.44729, 0.13899),
        },
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", PUBLISHED)
def test_grasman(reference, name):
    terms, nll, published = PUBLISHED[name]
    fit = Cusp(*terms).fit(pd.read_csv(reference / "cusp" / f"{name}.csv"))
    assert (fit.status, fit.nll) == ("converged", pytest.approx(nll, abs=1e-3))
    np.testing.assert_allclose(
        fit.table().loc[[*published], ["estimate", "se"]], [*published.values()], 0.01
    )
