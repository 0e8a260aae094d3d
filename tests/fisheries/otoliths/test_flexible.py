"""Otoliths whose ages do not follow von Bertalanffy's curve."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hmjax

pytestmark = pytest.mark.long


def rings_of(year_sd, seed=0):
    """40 fish of three cohorts, whose increments fall as a power of age."""
    random = np.random.default_rng(seed)
    fish, age = (own.ravel() for own in np.indices((40, 25)))
    year, effects = 1970 + 4 * (fish % 3) + age, random.normal(size=33)
    logs = (
        -0.8 * np.log(age + 1) + random.normal(0, 0.15, 40)[fish] + year_sd * effects[year - 1970]
    )
    increments = np.exp(logs + random.normal(0, 0.15, len(logs)))
    frame = pd.DataFrame({"fish": fish, "year": year, "age": age + 1, "increment": increments})
    return frame, pd.Series(effects, range(1970, 2003))


@pytest.mark.thorough
def test_the_nll_is_that_of_a_linear_mixed_model_and_the_index_is_found():
    rings, effects = rings_of(0.1)
    fit = hmjax.Otoliths("flexible").fit(rings)
    p, log_age, logs = fit.estimates, np.log(rings["age"]), np.log(rings["increment"])
    same = {name: np.equal.outer(*[rings[name].to_numpy()] * 2) for name in ("fish", "year")}
    errors = p["sigma_inc"] * np.exp(p["widening"] * (log_age - log_age.mean()))
    covariance = (
        np.diag(errors**2) + p["sigma_w"] ** 2 * same["fish"] + p["beta_w"] ** 2 * same["year"]
    )
    basis = fit.grid["basis"][:, fit.grid["seen"] > 0]
    mean = logs.mean() + fit.working.estimates["curve"] @ basis
    assert fit.nll == pytest.approx(
        logs.sum() - stats.multivariate_normal.logpdf(logs, mean, covariance)
    )
    assert fit.correlation(effects).loc["index", "correlation"] > 0.9
    assert fit.fitted()["standardised"].std() == pytest.approx(1, 0.1)


def test_with_no_effect_of_the_year_the_index_has_no_trend():
    index = hmjax.Otoliths("flexible").fit(rings_of(0)[0]).index["value"]
    assert abs(np.polyfit(index.index, index, 1)[0]) * len(index) < 0.3


@pytest.mark.thorough
def test_the_evidence_chooses_the_curve():
    assert hmjax.Otoliths().compare(rings_of(0.1)[0]).best.model == "flexible"
    assert not hmjax.Otoliths().compare(hmjax.example("otoliths")).best.is_flexible
