"""Information criteria and the likelihood-ratio test, against a regression's closed forms."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import hmjax

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=30)
DATA = {"x": X, "y": 1 + 0.4 * X + RANDOM.normal(size=30)}
FULL = {"a": 0.0, "b": 0.0, "sd": hmjax.positive(1.0)}
FLAT = FULL | {"b": hmjax.fixed(0.0)}


def nll(p, data):
    terms = norm.logpdf(jnp.nan_to_num(data["y"]), p["a"] + p["b"] * data["x"], p["sd"])
    return -jnp.where(jnp.isnan(data["y"]), 0, terms).sum()


def deviance(y):
    squares = np.polyfit(X[: len(y)], y, 1, full=True)[1][0]
    return len(y) * (np.log(2 * np.pi * squares / len(y)) + 1)


@pytest.mark.parametrize("n", [30, 26])
def test_the_criteria_count_the_complete_rows(n):
    fit = hmjax.fit(nll, FULL, DATA | {"y": np.where(np.arange(30) < n, DATA["y"], np.nan)})
    exact = deviance(DATA["y"][:n]) + np.array([6, 6 + 24 / (n - 4), 3 * np.log(n)])
    for one in (fit, pickle.loads(pickle.dumps(fit)), fit.derive(lambda p: p["b"]), fit.as_batch()):
        np.testing.assert_allclose(np.ravel([one.aic, one.aicc, one.bic]), exact)


def test_the_observations_are_asked_for_where_the_data_are_not_one_table():
    def with_more(p, data):
        return nll(p, data) + data["other"].sum()

    fit = hmjax.fit(with_more, FULL, DATA | {"other": np.zeros(4)})
    assert fit.aic == pytest.approx(deviance(DATA["y"]) + 6)
    with pytest.warns(hmjax.InputWarning, match=r"fit.criteria\(observations\)"):
        assert np.isnan(fit.bic)
    assert fit.criteria(30).bic == pytest.approx(deviance(DATA["y"]) + 3 * np.log(30))


@pytest.mark.long
def test_reml_counts_what_it_integrates_out_and_is_not_tested_against_another():
    fit = hmjax.fit(nll, FULL, DATA, reml=["a", "b"])
    assert fit.aic == pytest.approx(2 * fit.nll + 6)
    with pytest.raises(hmjax.InputError, match="REML differs"):
        hmjax.likelihood_ratio_test(fit, hmjax.fit(nll, FULL, DATA))


def test_the_statistic_is_the_regressions_for_fits_and_for_batches():
    exact = -30 * np.log(1 - np.corrcoef(X, DATA["y"])[0, 1] ** 2)
    test = hmjax.likelihood_ratio_test(hmjax.fit(nll, FULL, DATA), hmjax.fit(nll, FLAT, DATA))
    np.testing.assert_allclose(test, [exact, 1, stats.chi2(1).sf(exact)], 1e-7)
    many = {"x": np.stack([X, X * np.inf]), "y": np.stack([DATA["y"]] * 2)}
    test = hmjax.likelihood_ratio_test(*(hmjax.fit_batch(nll, own, many) for own in (FLAT, FULL)))
    np.testing.assert_allclose(test.statistic, [exact, np.nan], 1e-7)


def test_a_column_that_is_not_read_does_not_count():
    unread = {"notes": np.where(X > 0, np.nan, 1), "other": np.ones(4)}
    assert hmjax.fit(nll, FULL, DATA | unread).n_observations == 30


def test_other_data_of_the_same_size_get_a_warning():
    flat = hmjax.fit(nll, FLAT, DATA | {"y": 2 * DATA["y"]})
    with pytest.warns(hmjax.InputWarning, match=r"their data\['y'\] differs"):
        hmjax.likelihood_ratio_test(flat, hmjax.fit(nll, FULL, DATA))


@pytest.mark.filterwarnings("ignore::hmjax.InputWarning")
@pytest.mark.parametrize(
    ("data", "options", "said"),
    [
        (DATA | {"y": np.append(DATA["y"][1:], np.nan)}, {}, "numbers of observations"),
        (DATA | {"y": DATA["y"] / 9}, {}, "not nested"),
        (DATA, {"max_steps": 1}, "must be maxima"),
        (DATA, {"priors": {"a": norm.logpdf}}, "includes priors"),
    ],
)
def test_fits_that_cannot_be_compared_are_refused(data, options, said):
    with pytest.raises(hmjax.InputError, match=said):
        hmjax.likelihood_ratio_test(
            hmjax.fit(nll, FLAT, data, **options), hmjax.fit(nll, FULL, DATA)
        )


@pytest.mark.long
def test_numbers_of_regimes_are_sent_to_the_bootstrap():
    one, two = (hmjax.Recruitment(regimes=k).fit(hmjax.example()) for k in (1, 2))
    assert two.aic == pytest.approx(2 * two.nll + 2 * two.n_parameters)
    with pytest.raises(hmjax.InputError, match="compare"):
        hmjax.likelihood_ratio_test(one, two)
