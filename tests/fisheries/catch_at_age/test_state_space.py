"""The state-space model, against its equations written out, and against SAM's published results."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal, norm

import hmjax
from hmjax.fisheries.catch_at_age import likelihood, simulating
from hmjax.io.example import simulated_catch_at_age

TABLES = hmjax.example("catch-at-age")
NLL = {"NScod": 182.904, "GOMcod": 1038.893, "GBhaddock": 1780.265, "Plaice": 1272.329}
NLL |= {"Pollock": 1696.300, "WhiteHake": 857.752}
STOCKS = [pytest.param(name, marks=[pytest.mark.thorough] * (k > 1)) for k, name in enumerate(NLL)]
pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:.*has values after age")]


@pytest.fixture(scope="module")
def fit():
    return hmjax.CatchAtAge(fbar=(2, 4)).fit(TABLES)


@pytest.fixture(scope="module")
def elaborate():
    """Gaps, correlated errors, a survey's plus group, indices of biomass, and drift."""
    random = np.random.default_rng(0)
    truth = simulated_catch_at_age(np.random.default_rng(1991), np.zeros(30))[1]["ssb"]
    biomass = [
        pd.DataFrame({"survey": name, "year": truth.index, "time": 0.5}).assign(
            index=truth.to_numpy() * random.lognormal(0, 0.3, 31)
        )
        for name in ("Eggs", "Acoustic")
    ]
    surveys = pd.concat([TABLES["surveys"].sample(frac=0.9, random_state=0).sort_index(), *biomass])
    surveys["age"] = surveys["age"].map("{:.0f}".format).replace("nan", "")
    at_age = TABLES["at_age"].assign(F_before_spawning=0.2, M_before_spawning=0.3)
    model = hmjax.CatchAtAge(
        f=["4+"],
        f_sd=["2+"],
        f_correlation="equal",
        recruits="ricker",
        drift=True,
        surveys={
            "Spring": {"correlation": ["2-4"], "sd": ["2+"]},
            "Autumn": {"plus_group": True, "q": []},
            "Acoustic": {"biomass": "total"},
        },
    )
    return model.fit({"at_age": at_age, "surveys": surveys})


def written_out(fit, p):
    """The joint nll of `elaborate`, a year and a fleet at a time."""
    b = {name: table.to_numpy() for name, table in fit.data.biology.items()}
    n, f = np.exp(p["log_n"]), np.exp(p["log_f"])[:, [0, 1, 2, 3, 3, 3]]
    z = f + b["M"]
    ssb = (n * np.exp(-0.2 * f - 0.3 * b["M"]) * b["maturity"] * b["stock_weight"]).sum(1)
    steps = np.where(np.eye(4), 1, p["f_rho"]) * np.outer(p["f_sd"], p["f_sd"])
    total = multivariate_normal(cov=steps).logpdf(np.diff(p["log_f"], axis=0)).sum()
    lags = np.abs(np.subtract.outer(range(31), range(31)))
    total += multivariate_normal(cov=0.9**lags).logpdf(p["drift"])
    for t in range(31):
        if t:
            left, s = n[t - 1] * np.exp(-z[t - 1]), ssb[t - 1] / fit.structure.usual_ssb
            recruits = s * np.exp(p["level"] - p["beta"] * (s - 1) + p["drift_sd"] * p["drift"][t])
            expected = [recruits, *left[:4], left[4] + left[5]]
            total += norm.logpdf(p["log_n"][t], np.log(expected), p["n_sd"]).sum()
        autumn = n[t] * np.exp(-0.8 * z[t])
        autumn[3] = autumn[3:].sum()
        means = [n[t] * f[t] / z[t] * (1 - np.exp(-z[t])), n[t] * np.exp(-0.2 * z[t]), autumn]
        means += [ssb[t], n[t] * np.exp(-0.5 * z[t]) @ b["stock_weight"][t]]
        for k, mean in enumerate(means):
            errors = fit.observed[t, k] - np.log(mean) - p["log_q"][k]
            place = np.r_[0, np.log(p["correlation"][1]).cumsum()]
            correlation = np.exp(-np.abs(place[:, None] - place)) if k == 1 else np.eye(6)
            covariance = correlation * np.outer(p["sd"][k], p["sd"][k])
            if (seen := np.isfinite(errors)).any():
                total += multivariate_normal(cov=covariance[seen][:, seen]).logpdf(errors[seen])
    return -total


def test_the_likelihood_is_that_of_the_equations(elaborate):
    random = np.random.default_rng(1)
    p = dict(elaborate.fit.estimates, drift_sd=0.3, drift=random.normal(size=31), f_rho=0.4)
    p["correlation"] = random.uniform(0.2, 0.8, p["correlation"].shape)
    ours = likelihood.nll(elaborate.structure, p, elaborate.observed)
    assert elaborate.is_maximum
    assert ours == pytest.approx(written_out(elaborate, p), rel=1e-11)


def test_spans_tie_what_they_name(elaborate):
    table = elaborate.parameters()
    ages = table.groupby(["name", "fleet"])["ages"].agg(list)
    assert ages["sd", "Spring"] == ["1", "2-5"]
    assert ages["log_q", "Spring"] == ["1", "2", "3", "4-5"]
    assert ages["log_q", "Autumn"] == ["1", "2", "3", "4"]
    assert ages["correlation", "Spring"] == ["1", "2-4"]
    assert len(table) == elaborate.fit.n_parameters


def test_simulated_data_have_the_models_errors(elaborate):
    model, random = elaborate.structure, np.random.default_rng(2)
    p = dict(elaborate.fit.estimates, drift_sd=0.3, correlation=np.full((5, 5), 0.7))
    of_process, of_data = [], []
    for _ in range(20):
        own = simulating.new_history(model, p, random)
        data = simulating.observations(model, own, elaborate.observed, random)
        of_process += [np.ravel(d.whitened(x)[0]) for d, x in likelihood.process_errors(model, own)]
        of_data += [s[seen] for s, _, seen in likelihood.observation_errors(model, own, data)]
    assert np.array_equal(np.isnan(data), np.isnan(elaborate.observed))
    for scores in map(np.concatenate, (of_process, of_data)):
        assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.035)


def test_the_limits_hold_the_simulated_truth(fit):
    random = np.random.default_rng(1991)
    truth, found = simulated_catch_at_age(random, random.normal(0, 0.45, 30))[1], fit.by_year()
    for name in truth:
        assert truth[name].between(found[f"{name}_lower"], found[f"{name}_upper"]).mean() > 0.85
    assert found["catch"].isna().tolist() == [False] * 30 + [True]


def test_a_peel_is_the_fit_to_shorter_data_and_compiles_nothing(fit, compilations):
    peels, left_out = fit.retrospective(2), fit.leave_one_out()
    assert not compilations
    at_age, surveys = TABLES["at_age"].query("year <= 2019").copy(), TABLES["surveys"]
    at_age.loc[at_age["year"] == 2019, "catch_n"] = np.nan
    earlier = surveys.query("year <= 2018 or (year == 2019 and survey == 'Spring')")
    for refit, tables in (
        (peels.query("peel == 2"), {"at_age": at_age, "surveys": earlier}),
        (left_out.query("left_out == 'Autumn'"), TABLES | {"surveys": surveys.query("time < 0.5")}),
    ):
        alone = fit.model.fit(tables).by_year()
        for name in ("ssb", "recruits", "fbar"):
            np.testing.assert_allclose(refit[name], alone[name], rtol=2e-4)


@pytest.mark.thorough
def test_residuals_are_near_those_with_a_mode_for_each_observation(fit):
    slow = fit.fit.one_step_residuals()[np.isfinite(fit.observed)]
    errors = (fit.residuals()["residual"] - slow).dropna()
    assert len(errors) > 0.9 * len(slow)
    assert errors.std() < 0.06


def test_residuals_are_standard_normal_and_show_a_slip(fit):
    scores = fit.residuals()["residual"]
    assert (scores.mean(), scores.std(), scores.autocorr()) == pytest.approx((0, 1, 0), abs=0.12)
    observed = fit.observed.copy()
    observed[20, 1, 2] += np.log(10)
    slipped = replace(fit, observed=observed).residuals()
    assert slipped.loc[slipped["residual"].idxmax()][:3].tolist() == [2011, "Spring", 3]
    earlier = slipped["year"] < 2011
    np.testing.assert_allclose(slipped["residual"][earlier], scores[earlier], atol=1e-6)


def test_the_self_test_fits_each_replicate_as_one_fit_would(fit):
    study = hmjax.self_test(fit)
    result = study.run(24)
    assert result.converged == 1
    assert result.by_year()["coverage"].mean() == pytest.approx(0.93, abs=0.05)
    assert result.by_year().query("quantity == 'ssb'")["year"].tolist() == fit.data.years

    refit = study.models["refit"]
    data, _ = study.simulate(study.scenarios[0], np.random.default_rng([result.about["seed"], 0]))
    alone = hmjax.fit(refit.nll, refit.parameters, data).derive(refit.derive).table()
    first = result.replicates.query("replicate == 0").set_index("name").loc[alone.index]
    np.testing.assert_allclose(first[["estimate", "se"]], alone[["estimate", "se"]], rtol=1e-3)


def test_a_first_cohort_that_is_never_seen_alone_does_not_stop_the_fit(fit):
    at_age = TABLES["at_age"].copy()
    first = at_age["year"] == 1991
    at_age.loc[first & (at_age["age"] == 5), "catch_n"] = 0
    at_age.loc[first & (at_age["age"] == 6), "catch_n"] *= 5
    tables = {"at_age": at_age, "surveys": TABLES["surveys"].query("year > 1991")}
    found = fit.model.fit(tables)
    assert (found.is_maximum, found.structure.unseen) == (True, (4,))
    assert found.by_year()["ssb"].iloc[-1] == pytest.approx(fit.by_year()["ssb"].iloc[-1], rel=0.03)


def test_a_pickled_fit_keeps_its_tables(fit):
    again = pickle.loads(pickle.dumps(fit.model.fit(TABLES)))
    pd.testing.assert_frame_equal(again.by_year(), fit.by_year())
    pd.testing.assert_frame_equal(again.last_year_covariance(), fit.last_year_covariance())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fbar": (2, 9)}, "fbar is 2-9"),
        ({"f": ["5-9"]}, "f has '5-9'"),
        ({"f": ["3-5", "5-6"]}, "must not overlap"),
        ({"f": "5-6"}, "f must be a list"),
        ({"surveys": {"Summer": {}}}, "Unknown survey 'Summer'"),
        ({"surveys": {"Spring": {"qq": []}}}, "Unknown option 'qq'"),
        ({"surveys": [{}]}, "settings are for 1 surveys"),
        ({"surveys": {"Spring": {"q": [-1, 0, 1, 2, 3, -1]}}}, "q of Spring has no key at ages 1"),
        ({"ages": (0, 5)}, "settings are for ages 0-5"),
    ],
)
def test_settings_that_do_not_suit_the_data_are_refused(settings, message):
    with pytest.raises(hmjax.InputError, match=message):
        hmjax.CatchAtAge(**settings).fit(TABLES)


@pytest.mark.parametrize("name", STOCKS)
def test_real_stocks_give_sams_published_results(reference, name):
    folder = reference / "catch_at_age" / name
    fit = hmjax.CatchAtAge.read(folder / "model.cfg").fit(folder)
    assert fit.status == "converged"
    assert fit.nll == pytest.approx(NLL[name], abs=1e-3)
    ends = "", "_lower", "_upper"
    columns = [one + end for one in ("recruits", "ssb", "fbar", "catch") for end in ends]
    published = pd.read_csv(folder / "sam_summary.csv", index_col=0)
    np.testing.assert_allclose(fit.by_year()[columns], published, rtol=0.01)
    mohn = fit.retrospective().attrs["mohn"]
    published = np.loadtxt(folder / "sam_mohn.txt", skiprows=1)
    np.testing.assert_allclose(
        [mohn[n] for n in ("recruits", "ssb", "fbar")], published, atol=0.002
    )


@pytest.mark.parametrize("name", STOCKS)
def test_real_stocks_converge_with_no_settings(reference, name):
    assert hmjax.CatchAtAge().fit(reference / "catch_at_age" / name).status.has_estimates
