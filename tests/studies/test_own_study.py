import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import stats

import hmjax
from hmjax import Candidate, InputError, Study
from hmjax.studies.summaries import median, recovery


def normal(p, y):
    return -norm.logpdf(y, p["mu"], p["sd"]).sum()


def simulate(scenario, random):
    return random.normal(scenario["mu"], 2, scenario["n"]), {"mu": scenario["mu"], "var": 4.0}


def variance(p):
    return {"var": p["sd"] ** 2}


MODELS = {
    "free": Candidate(normal, {"mu": 0.0, "sd": hmjax.positive(1.0)}, derive=variance),
    "zero": Candidate(normal, {"mu": hmjax.fixed(0.0), "sd": hmjax.positive(1.0)}),
}


def test_a_normal_sample_gives_what_theory_says():
    result = Study(simulate, MODELS, {"mu": [0.0, 1.0], "n": [10, 20]}).run(2000)
    summary = result.summary().set_index(["mu", "n", "model", "name"]).sort_index()
    for n in (10, 20):
        mu, var = (summary.loc[1, n, "free", name] for name in ("mu", "var"))
        covered = 1 - 2 * stats.t(n - 1).sf(1.96 * np.sqrt((n - 1) / n))
        for row, name, exact in [
            (mu, "bias", 0),
            (mu, "rmse", 2 / np.sqrt(n)),
            (mu, "coverage", covered),
            (mu, "mare", 0.6745 * 2 / np.sqrt(n)),
            (var, "bias", -4 / n),
            (var, "median_relative_error", stats.chi2(n - 1).median() / n - 1),
        ]:
            assert abs(row[name] - exact) < 3 * row[f"{name}_mc"] < 0.15
        chosen = result.selection().set_index(["mu", "n", "model"]).sort_index().loc[0, n, "free"]
        under_null = stats.f(1, n - 1).sf((n - 1) * np.expm1(2 / n))
        assert abs(chosen["share"] - under_null) < 3 * chosen["share_mc"]
    assert len(result.replicates) == 4 * 2000 * 3
    assert hmjax.plot(result).axes


def test_monte_carlo_errors_match_the_scatter_between_studies():
    random = np.random.default_rng(0)
    runs = pd.DataFrame(
        recovery(random.gamma(4, 1, 400), np.full(400, 3.0), 1.0 * (random.random(400) < 0.9))
        for _ in range(500)
    )
    for name in runs.filter(like="_mc"):
        assert runs[name].mean() == pytest.approx(runs[name[:-3]].std(), 0.1)
    assert np.isnan(median(np.array([1.0, 2.0]))[1])


def test_the_summary_by_hand():
    row = recovery(
        np.array([1, 5, np.inf, np.nan]), np.full(4, 2.0), np.array([1, 0, np.nan, np.nan])
    )
    names = "true", "bias", "rmse", "rrmse", "median_error", "coverage", "finite", "intervals"
    assert [row[name] for name in names] == pytest.approx(
        [2, 1, 5**0.5, 5**0.5 / 2, 3, 1 / 3, 2, 2]
    )


def test_failed_fits_are_counted_and_select_nothing():
    def sometimes(scenario, random):
        y = random.normal(size=10)
        return y * (np.nan if y[0] > 1 else 1), {"mu": 0.0}

    result = Study(sometimes, MODELS).run(100)
    failed = sum(np.random.default_rng([0, k]).normal() > 1 for k in range(100))
    counts = result.statuses().set_index(["model", "status"])["count"]
    assert counts["free"].to_dict() == {"converged": 100 - failed, "failed": failed}
    assert result.selection().set_index("model")["count"][""] == failed > 5
    assert result.summary()["usable"].tolist() == [100 - failed] * 2


def groups(p, y):
    return -norm.logpdf(p["u"], p["mu"], p["tau"]).sum() - norm.logpdf(y, p["u"][:, None], 1).sum()


@pytest.mark.long
def test_random_effects_give_the_closed_form_in_chunks_of_any_size(compilations):
    def draw(scenario, random):
        u = random.normal(1, 2, scenario["groups"])
        return u[:, None] + random.normal(size=(len(u), 4)), {"mu": 1.0, "tau": 2.0, "u": u}

    def declared(scenario):
        return {
            "mu": 0.0,
            "tau": hmjax.positive(1.0),
            "u": hmjax.random(np.zeros(scenario["groups"])),
        }

    def exact(y):
        return {"mu": y.mean(), "tau": np.sqrt(y.mean(1).var() - 1 / 4)}

    study = Study(draw, {"laplace": Candidate(groups, declared), "exact": exact}, {"groups": 12})
    whole = study.run(9).replicates
    compilations.clear()
    for chunk in (1, 4):
        pd.testing.assert_frame_equal(
            study.run(9, chunk=chunk).replicates, whole, rtol=1e-9, atol=0
        )
    assert not compilations
    ours, theirs = (whole.query(f"model == '{m}' and name in ('mu', 'tau')") for m in study.models)
    np.testing.assert_allclose(ours["estimate"], theirs["estimate"], 1e-5)
    assert whole["name"].nunique() == 2 + 12


def test_a_regime_model_takes_frames_and_is_matched_with_the_truth():
    def draw(scenario, random):
        path, ssb = np.repeat([1, 2], 20), random.uniform(10, 100, 40)
        recruits = ssb * np.exp(3.0 - path + random.normal(0, 0.1, 40) - 0.01 * ssb)
        frame = pd.DataFrame({"year": range(1981, 2021), "ssb": ssb, "recruits": recruits})
        return frame, {"alpha": [2.0, 1.0], "regime": path}

    models = {str(k): hmjax.Recruitment("ricker", k) for k in (1, 2)}
    result = Study(draw, models, select="aicc").run(10)
    assert result.selection()["count"].tolist() == [0, 10]
    means = result.summary().set_index("name")["mean"].to_dict()
    assert means == pytest.approx({"share_right": 1, "alpha_1": 2, "alpha_2": 1}, abs=0.05)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"simulate": lambda s, random: random.normal(size=5)}, "the data, and a dict"),
        ({"simulate": lambda s, random: (np.arange(5.0), {"mu": [1, 2]})}, "The true mu"),
        ({"track": ["mu", "sigma"]}, "No model has 'sigma' to track. They have mu, sd, var"),
        ({"select": "aicc"}, "Give free observations"),
        ({"scenarios": {"n": []}}, "not empty"),
        ({"scenarios": {"model": [1, 2]}}, "have a column 'model'"),
        ({"models": {"a": 3}}, "must be a Candidate"),
        ({"models": {"a": np.mean}}, "a fit or a dict"),
    ],
)
def test_a_bad_design_is_refused_by_name(changes, words):
    given = {"simulate": simulate, "models": MODELS, "scenarios": {"mu": 0.0, "n": 10}} | changes
    with pytest.raises(InputError, match=words):
        Study(**given).run(2)


def test_a_truth_that_is_nearly_a_models_name_gets_a_warning():
    models = {"plain": lambda y: {"mean": y, "sd": 1.0}}
    with pytest.warns(hmjax.InputWarning, match="'Mean' and a model has 'mean'") as raised:
        hmjax.Study(lambda *_: (0.0, {"Mean": 0.0, "shape": 2.0}), models, select=None).run(2)
    assert not any("shape" in str(one.message) for one in raised)


@pytest.mark.long
def test_a_derived_quantity_with_bounds_has_its_limits_inside_them():
    """The log of an exponential's estimated mean has the standard error 1/√n."""
    model = hmjax.Candidate(
        lambda p, y: (p["rate"] * y - jnp.log(p["rate"])).sum(),
        {"rate": hmjax.positive(1.0)},
        derive=lambda p: {"mean": 1 / p["rate"]},
        bounds={"mean": (0, np.inf)},
    )
    study = hmjax.Study(lambda _, random: (random.exponential(size=3), {"mean": 1}), {"m": model})
    rows = study.run(4).replicates
    np.testing.assert_allclose(rows["lower"] / rows["estimate"], np.exp(-1.96 / 3**0.5), 1e-3)
