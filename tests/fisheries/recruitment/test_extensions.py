"""AR(1) errors, covariates, forbidden steps and shared paths."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

from hmjax import InputError, Recruitment
from hmjax.io.example import recruitment_example
from hmjax.markov.rows import lanes_last, take

STOCK = recruitment_example()


def errors_of(p, frame):
    """(year, regime)."""
    ssb = frame[["ssb"]].to_numpy()
    return np.log(frame[["recruits"]].to_numpy() / ssb * (1 + p["beta"] * ssb)) - p["alpha"]


def nll_of_other_data(fit, frame):
    rows = fit.model.rows_of(frame, like=fit.rows)
    return float(
        fit.model.likelihood(take(fit.working.estimates, (..., None)), lanes_last(rows))[0]
    )


def test_one_regime_with_ar1_errors_and_gaps_is_a_multivariate_normal():
    frame = STOCK.drop(index=[5, 6, 30])
    fit = Recruitment(regimes=1, autocorrelated=True).fit(frame)
    (phi,), (sigma,), years = fit.estimates["phi"], fit.estimates["sigma"], frame["year"].to_numpy()
    covariance = sigma**2 / (1 - phi**2) * phi ** np.abs(years[:, None] - years)
    errors = errors_of(fit.estimates, frame)[:, 0]
    assert (fit.n_parameters, fit.status) == (4, "converged")
    assert fit.nll == pytest.approx(-stats.multivariate_normal(cov=covariance).logpdf(errors))
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), errors)
    np.testing.assert_allclose(fit.residuals()["quantile"], whitened, atol=1e-8)


@pytest.mark.long
def test_ar1_errors_within_regimes_are_the_sum_over_all_paths():
    fit = Recruitment(autocorrelated=True).fit(STOCK, starts=32)
    assert (fit.shifts, fit.n_parameters) == ([1998], 10)
    p, short = fit.estimates, STOCK[23:31].assign(year=range(1971, 1979))
    errors, phi, scores = errors_of(p, short), p["phi"][0], []
    for path in map(np.array, product([0, 1], repeat=8)):
        own, sigma = errors[np.arange(8), path], p["sigma"][path]
        first = stats.norm.logpdf(own[0], 0, sigma[0] / np.sqrt(1 - phi**2))
        chance = p["initial"][path[0]] * p["transition"][path[:-1], path[1:]].prod()
        if chance:
            later = stats.norm.logpdf(own[1:], phi * own[:-1], sigma[1:]).sum()
            scores.append(np.log(chance) + first + later)
    assert nll_of_other_data(fit, short) == pytest.approx(-logsumexp(scores))


def test_a_lagged_covariate_and_raw_years_give_the_regression():
    warmth = np.random.default_rng(0).normal(8, 2, 50)
    frame = STOCK.assign(
        warmth=warmth, recruits=STOCK["recruits"] * np.exp(0.2 * np.roll(warmth, 2))
    )
    fit = Recruitment("ricker", 1, covariates={"warmth": 2, "year": 0}).fit(frame)
    used = frame[2:]
    design = np.c_[np.ones(48), -used["ssb"], warmth[:-2], used["year"]]
    slopes, (squares,), *_ = np.linalg.lstsq(design, np.log(used["recruits"] / used["ssb"]))
    errors = np.sqrt(squares / 48 * np.diag(np.linalg.inv(design.T @ design)))
    table = fit.table().loc[["beta[0]", "effect_warmth_lag2[0]", "effect_year[0]"]]
    assert (fit.status, fit.years[0]) == ("converged", 1973)
    np.testing.assert_allclose(table[["estimate", "se"]], np.c_[slopes, errors][1:], 1e-4)
    ahead = fit.forecast(1, ssb=5e4, covariates={"warmth_lag2": 10, "year": 2021})
    assert ahead.quantile(0.5)[2021] == pytest.approx(
        5e4 * np.exp(slopes @ [1, -5e4, 10, 2021]), 1e-5
    )


@pytest.mark.thorough
def test_a_covariate_drives_the_step_into_its_own_year():
    random = np.random.default_rng(0)
    ssb, warmth, path = random.uniform(1, 45, 400), random.normal(8, 2, 400), np.zeros(400, int)
    for year in range(1, 400):
        odds = 0.15 * np.exp((-0.6 if path[year - 1] else 0.6) * (warmth[year] - 8))
        path[year] = path[year - 1] ^ (random.random() < odds / (1 + odds))
    recruits = ssb / (1 + 0.2 * ssb) * np.exp(2 * path + random.normal(0, 0.2, 400))
    frame = pd.DataFrame({"year": range(400), "ssb": ssb, "recruits": recruits, "warmth": warmth})
    fit = Recruitment(transition_covariates=["warmth"]).fit(frame, starts=8)
    effects, errors = fit.estimates["transition_warmth"], fit.se["transition_warmth"]
    assert (fit.n_parameters, fit.path.tolist()) == (11, (path + 1).tolist())
    assert (np.abs(effects - [[0, 0.6], [-0.6, 0]]) <= 2.5 * errors).all()
    assert errors.max() < 0.2

    staying = fit.estimates["transition"][path[-1], path[-1]]
    odds = (1 / staying - 1) * np.exp(effects[path[-1]].sum() * (11 - warmth.mean()))
    shift = fit.forecast(1, covariates={"warmth": 11}).shift_within[400]
    assert shift == pytest.approx(odds / (1 + odds))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("options", "count"), [({"one_way": True}, 7), ({"forbidden": [(2, 1)]}, 8)], ids=str
)
def test_a_one_way_shift_saves_parameters(options, count):
    fit, free = Recruitment(**options).fit(STOCK), Recruitment().fit(STOCK)
    assert (fit.n_parameters, fit.shifts, fit.path[1971]) == (count, [1998], 1)
    assert fit.nll == pytest.approx(free.nll)
    assert (fit.estimates["transition"][1, 0], fit.se["transition"][1, 0]) == (0, 0)
    np.testing.assert_allclose(fit.se["alpha"], free.se["alpha"][::-1], 1e-4)


@pytest.mark.thorough
def test_stocks_on_one_path_may_respond_in_opposite_ways():
    random = np.random.default_rng(0)
    steps, frames = {"a": 0.8, "b": 0.7, "c": -0.9}, {}
    for name, step in steps.items():
        ssb = random.uniform(1, 45, 50)
        noise = step * (STOCK["year"] >= 1998) + random.normal(0, 0.3, 50)
        frames[name] = STOCK.assign(ssb=ssb, recruits=ssb / (1 + 0.2 * ssb) * np.exp(noise))
    frames["b"], frames["c"] = frames["b"][10:], frames["c"][:45]
    model = Recruitment(switching=["alpha"])
    comparison = model.compare(frames, [1, 2], starts=32, bootstrap=19)
    fit = comparison.best
    assert (fit.regimes, fit.shifts, fit.n_parameters) == (2, [1998], 15)
    assert fit.aicc == pytest.approx(2 * fit.nll + 30 + 480 / (135 - 16))
    np.testing.assert_allclose(np.diff(fit.estimates["alpha"])[:, 0], [*steps.values()], atol=0.25)
    assert fit.residuals().groupby("series").size().tolist() == [50, 40, 45]
    apart = sum(model.with_regimes(1).fit(frame).nll for frame in frames.values())
    assert comparison.fits[1].nll == pytest.approx(apart)


@pytest.mark.parametrize(
    ("options", "frame", "words"),
    [
        ({"covariates": ["sst"]}, STOCK, "no column is called 'sst'"),
        ({"covariates": ["sst"]}, STOCK.assign(sst=1), "the same in every year"),
        ({"covariates": {"sst": 1}}, STOCK.assign(sst=STOCK["ssb"].drop(9)), "missing in 1980"),
        ({"covariates": {"sst": -1}}, STOCK, "lag must be"),
        ({"covariates": {"ssb": 60}}, STOCK, "Only 0 years"),
        ({"transition_covariates": ["ssb"]}, {"a": STOCK, "b": STOCK * [1, 2, 1]}, "differs"),
        ({"autocorrelated": True, "errors": "gamma"}, STOCK, "lognormal"),
        ({"forbidden": [(1, 3)]}, STOCK, "from 1 to 2"),
        ({"forbidden": [(1, 1)]}, STOCK, "two different"),
        ({"one_way": True, "initial": "stationary"}, STOCK, "starts in regime 1"),
    ],
)
def test_bad_input_names_its_cause(options, frame, words):
    with pytest.raises(InputError, match=words):
        Recruitment(**options).fit(frame)
