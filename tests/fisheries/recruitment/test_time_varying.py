import numpy as np
import pytest
from scipy import stats

import hmjax
from hmjax import TimeVaryingRicker
from hmjax.io.example import recruitment_example

STOCK = recruitment_example().drop(index=[7, 30, 31])
Y, T = np.log(STOCK.recruits / STOCK.ssb).to_numpy(), STOCK.year.to_numpy() - 1971


def test_ar1_equals_the_dense_gaussian():
    fit = TimeVaryingRicker().fit(STOCK)
    p, every = fit.estimates, np.arange(50)
    process = p["sigma"] ** 2 * p["phi"] ** np.abs(every[:, None] - every)
    total = process[np.ix_(T, T)] + p["measurement_sd"] ** 2 * np.eye(len(T))
    residual = Y + p["beta"] * STOCK.ssb.to_numpy() - p["alpha"]
    assert fit.status == "converged"
    assert fit.nll == pytest.approx(-stats.multivariate_normal(cov=total).logpdf(residual))
    gain = np.linalg.solve(total, process[T]).T
    np.testing.assert_allclose(fit.productivity["value"], p["alpha"] + gain @ residual, 1e-8)
    known = np.sqrt(np.diag(process - gain @ process[T]))
    assert (known < fit.productivity["se"]).all()


@pytest.mark.thorough
def test_a_random_walk_equals_the_laplace_approximation():
    from jax.scipy.stats import norm

    def nll(p, ssb):
        steps = norm.logpdf(p["a"][1:], p["a"][:-1], p["sigma"]).sum()
        return -steps - norm.logpdf(Y, p["a"][T] - p["beta"] * ssb, 0.3).sum()

    declared = {"beta": 1.0, "sigma": hmjax.positive(0.2), "a": hmjax.random(np.zeros(50))}
    plain = hmjax.fit(nll, declared, STOCK.ssb.to_numpy() / 1e5)
    fit = TimeVaryingRicker("random-walk", 0.3).fit(STOCK)
    assert fit.nll == pytest.approx(plain.nll)
    np.testing.assert_allclose(fit.productivity["value"], plain.estimates["a"], 1e-4)
    np.testing.assert_allclose(fit.productivity["se"], plain.se["a"], 1e-3)


def test_no_measurement_error_is_a_ricker_curve_with_ar1_errors():
    fit = TimeVaryingRicker(measurement_sd=0).fit(STOCK)
    assert fit.nll == pytest.approx(
        hmjax.Recruitment("ricker", 1, autocorrelated=True).fit(STOCK).nll
    )
    own = fit.productivity.query("observed")["value"]
    np.testing.assert_allclose(own, Y + fit.estimates["beta"] * STOCK.ssb, 1e-8)


def test_cod(reference):
    file = reference / "recruitment" / "cod3no_nafo2018.csv"
    fit = TimeVaryingRicker(measurement_sd=0.3).fit(
        hmjax.read_recruitment(file, lag=3, years=(1962, 2017))
    )
    found = [fit.estimates[name] for name in ("alpha", "beta", "sigma", "phi")]
    assert fit.nll == pytest.approx(59.1865, abs=1e-4)
    assert found == pytest.approx([-0.5229, 1.1197e-5, 1.349, 0.9015], 4e-4)
