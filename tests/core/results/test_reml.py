"""What a REML fit shows, for a balanced one-way layout, where it equals analysis of variance."""

import pickle

import numpy as np
import pytest
from jax.scipy.stats import norm

import hmjax

pytestmark = pytest.mark.long

RANDOM = np.random.default_rng(0)
Y = RANDOM.normal(RANDOM.normal(3.0, 2.0, size=8), 1.0, size=(5, 8))
MEAN, ERROR = Y.mean(), Y.mean(0).std(ddof=1) / np.sqrt(8)


@pytest.fixture(scope="module")
def fit():
    def nll(p, y):
        return -norm.logpdf(p["u"], 0, p["sd"]).sum() - norm.logpdf(y, p["mean"] + p["u"]).sum()

    effects = hmjax.random(np.zeros(8), labels=list("abcdefgh"))
    return hmjax.fit(nll, {"mean": 0.0, "sd": hmjax.positive(1.0), "u": effects}, Y, reml=["mean"])


def test_it_prints_its_fixed_effects_and_does_not_count_them_as_random(fit):
    for one in (fit, pickle.loads(pickle.dumps(fit)), fit.as_batch()[0]):
        header, *lines = str(one).splitlines()
        assert header.endswith("1 fixed effects by REML, 8 random effects")
        (row,) = (line.split() for line in lines if line.startswith("mean"))
        np.testing.assert_allclose(np.array(row[1:3], float), [MEAN, ERROR], rtol=1e-3)
        assert not any(line.startswith("u[") for line in lines)
    with pytest.raises(hmjax.InputError, match="REML integrates mean out"):
        fit.profile(["mean"])


def test_the_covariance_of_the_fixed_effects_is_by_derive(fit):
    assert [*fit.covariance] == ["sd"]
    derived = fit.derive(lambda p, y: {"mean": p["mean"], "residual": y[0, 0] - p["mean"]})
    np.testing.assert_allclose(derived.covariance, ERROR**2 * np.array([[1, -1], [-1, 1]]), 1e-4)


def test_the_joint_precision_has_the_effects_labels(fit):
    assert fit.joint_precision.labels[:4] == ["mean", "sd", "u[a]", "u[b]"]


@pytest.mark.thorough
def test_a_closer_integral_still_derives_from_the_users_data(fit):
    derived = fit.integrated(draws=400).derive(lambda p, y: y[0, 0] + 0 * p["sd"])
    assert derived.estimates["value"] == Y[0, 0]
