"""Coverage, power and type I error, against closed forms for each replicate."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import optimize, stats

import hmjax
from hmjax import Candidate, InputError, Study

GROUPS, SIZE, TAU = 8, 4, 0.15
CUT = stats.chi2(1).ppf(0.95)


def grouped(_, random):
    y = random.normal(0, TAU, (GROUPS, 1)) + random.normal(size=(GROUPS, SIZE))
    return y, {"tau": TAU, "variance": TAU**2, "first": 0.1}


def marginal(p, y):
    return -norm.logpdf(y.mean(1), 0, (p["tau"] ** 2 + 1 / SIZE) ** 0.5).sum()


def joint(p, y):
    return -norm.logpdf(p["u"]).sum() - norm.logpdf(y, p["tau"] * p["u"][:, None]).sum()


def exact_upper_limit(replicate):
    """Of tau, where its estimate is 0."""
    y, _ = grouped(None, np.random.default_rng([0, replicate]))

    def deviance(tau):
        return -2 * stats.norm.logpdf(y.mean(1), 0, np.sqrt(tau**2 + 1 / SIZE)).sum()

    return optimize.brentq(lambda tau: deviance(tau) - deviance(0) - CUT, 0, 10)


def check_limits_on_the_bound(result):
    rows = result.replicates.query("status == 'boundary'").set_index("name")
    exact = np.array([*map(exact_upper_limit, rows.loc["tau", "replicate"])])
    assert len(exact) >= 0.25 * len(result)
    assert (rows.loc[["tau", "variance"], "lower"] == 0).all()
    np.testing.assert_allclose(rows.loc["tau", "upper"], exact, 5e-3)
    np.testing.assert_allclose(rows.loc["variance", "upper"], exact**2, 1e-2)
    return exact


def test_a_variance_on_its_bound_has_its_profile_interval_and_counts_in_the_coverage():
    model = Candidate(
        marginal,
        {"tau": hmjax.positive(0.5)},
        derive=lambda p: {"variance": p["tau"] ** 2},
        bounds={"variance": (0, np.inf)},
    )
    result = Study(grouped, {"model": model}, track=["tau", "variance"]).run(200)
    upper = check_limits_on_the_bound(result)
    inside = result.replicates.query("name == 'tau' and status == 'converged'")
    covered = (upper >= TAU).sum() + inside["true"].between(inside["lower"], inside["upper"]).sum()
    tau = result.summary().set_index("name").loc["tau"]
    assert tau[["coverage", "intervals", "left_out"]].tolist() == [covered / 200, 200, 0]


@pytest.mark.long
def test_random_effects_have_no_profile_but_their_variance_has_in_chunks_of_any_size():
    model = Candidate(
        joint,
        {"tau": hmjax.positive(0.5), "u": hmjax.random(np.zeros(GROUPS))},
        derive=lambda p: {"variance": p["tau"] ** 2, "first": p["tau"] * p["u"][0]},
        bounds={"variance": (0, np.inf)},
    )
    study = Study(grouped, {"model": model})
    result = study.run(8)
    check_limits_on_the_bound(result)
    rows = result.replicates
    of_effect = rows.query("status == 'boundary' and name == 'first'")
    assert not (of_effect["upper"] > 1e-3).any()
    pd.testing.assert_frame_equal(study.run(8, chunk=1).replicates, rows, rtol=1e-5, atol=1e-4)


def normal(p, y):
    return -norm.logpdf(y, p["mu"], p["sd"]).sum()


def sample(scenario, random):
    return random.normal(scenario["mu"], 2, 10), {"mu": scenario["mu"], "sd": 2.0}


MODELS = {
    "free": Candidate(normal, {"mu": 0.0, "sd": hmjax.positive(1.0)}),
    "zero": Candidate(normal, {"mu": hmjax.fixed(0.0), "sd": hmjax.positive(1.0)}),
}


@pytest.fixture(scope="module")
def profiled():
    return Study(sample, MODELS, {"mu": [0.0, 1.5]}, profile=True).run(600, chunk=400)


def test_power_and_type_i_error_are_those_of_students_t(profiled):
    """Both tests of a normal mean reject where |t| passes a limit, and t is noncentral."""
    limits = {"wald": np.sqrt(CUT * 9 / 10), "lr": np.sqrt(9 * np.expm1(CUT / 10))}
    summary = profiled.summary(null={"mu": 0}).set_index(["model", "name", "mu"]).sort_index()
    by_models = profiled.likelihood_ratio_tests("zero").set_index("mu")
    for mu, measures in [(0.0, "type I error"), (1.5, "power")]:
        row = summary.loc["free", "mu", mu]
        samples = [sample({"mu": mu}, np.random.default_rng([0, k]))[0] for k in range(600)]
        t = np.abs(stats.ttest_1samp(samples, 0, axis=1).statistic)
        assert row["measures"] == measures
        for test, limit in limits.items():
            assert row[f"{test}_rejected"] == pytest.approx((t > limit).mean(), abs=2 / 600)
            exact = stats.ncf(1, 9, max(10 * mu**2 / 4, 1e-12)).sf(limit**2)
            assert abs(row[f"{test}_rejected"] - exact) < 3 * row[f"{test}_rejected_mc"]
        own = by_models.loc[mu, ["model", "df", "rejected", "tests", "left_out"]].tolist()
        assert own == ["free", 1, (t > limits["lr"]).mean(), 600, 0]
    untested = pd.concat([summary.loc["zero"], summary.loc["free", "sd"]])
    assert untested[["wald_rejected", "lr_rejected"]].isna().all(axis=None)


def test_profile_intervals_and_their_coverage_are_exact(profiled):
    rows = profiled.replicates.query("model == 'free' and name == 'mu'")
    half_width = rows["se"] * np.sqrt(10 * np.expm1(CUT / 10))
    np.testing.assert_allclose(rows["profile_upper"] - rows["estimate"], half_width, 2e-3)
    np.testing.assert_allclose(rows["estimate"] - rows["profile_lower"], half_width, 2e-3)
    covered = ((rows["estimate"] - rows["true"]).abs() < half_width).groupby(rows["mu"]).mean()
    summary = pickle.loads(pickle.dumps(profiled)).summary()
    own = summary.query("model == 'free' and name == 'mu'")
    np.testing.assert_allclose(own["profile_coverage"], covered, atol=2 / 600)
    assert own["profile_intervals"].tolist() == [600, 600]


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda result: result.summary(null={"mean": 0}), "Choose from mu, sd"),
        (lambda result: result.summary(null={"mu": np.nan}), "null value of mu"),
        (lambda result: result.summary(null="zero"), "use likelihood_ratio_tests"),
        (lambda result: result.likelihood_ratio_tests("none"), "Choose from free, zero"),
        (lambda result: result.likelihood_ratio_tests("free"), "the simpler of two"),
    ],
)
def test_a_bad_null_is_refused(profiled, ask, words):
    with pytest.raises(InputError, match=words):
        ask(profiled)


def test_an_arrays_name_tests_each_element_and_a_function_has_no_test():
    models = {"own": lambda y: {"b": y}}
    result = Study(lambda *_: (np.ones(2), {"b": [0, 1]}), models, select=None).run(3)
    summary = result.summary(null={"b": 0})
    assert summary["measures"].tolist() == ["type I error", "power"]
    assert summary[["wald_rejected", "coverage"]].isna().all(axis=None)
    assert result.summary(null={"b": 0, "b[1]": 1})["null"].tolist() == [0, 1]


def test_a_folder_without_profile_intervals_is_not_continued_with_them(tmp_path):
    design = sample, {"own": lambda y: {"mu": y.mean()}}, {"mu": 0.0}
    Study(*design).run(2, out=tmp_path)
    about = json.loads((tmp_path / "study.json").read_bytes())
    del about["profile"]
    (tmp_path / "study.json").write_text(json.dumps(about), "utf-8")
    assert len(Study(*design).run(3, out=tmp_path)) == 3
    with pytest.raises(InputError, match="whose profile is False"):
        Study(*design, profile=True).run(4, out=tmp_path)


def test_stored_fits_with_no_interval_count_as_misses(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "release/fd2fd70/studies/regimes", tmp_path / "old")
    stored = hmjax.read_study(tmp_path / "old")
    rows = stored.replicates.query("name == 'alpha_2'")
    assert rows["lower"].isna().any()
    assert "counts them as misses" in str(stored)
    covered = rows["true"].between(rows["lower"], rows["upper"])
    assert stored.summary().set_index("name").loc["alpha_2", "coverage"] == covered.mean() < 1


@pytest.mark.thorough
def test_a_built_in_study_gives_its_estimates_on_a_bound_their_profile_intervals():
    rows = hmjax.load_study("recruitment-2", fit={"regimes": [2]}).frame(range(40), seed=0)
    on_bound = rows[(rows["name"] == "beta_2") & rows["usable"] & rows["se"].isna()]
    assert len(on_bound) > 1
    assert (on_bound["lower"] < on_bound["upper"]).all()
