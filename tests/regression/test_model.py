"""`Model` against lme4, glmmTMB and mgcv, and against exact mathematics."""

import pickle
from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import hmjax
from hmjax import InputError, Model

long, thorough = pytest.mark.long, pytest.mark.thorough


@cache
def simulated():
    random = np.random.default_rng(0)
    g, t, x = np.arange(240) // 20, np.arange(240) % 20, random.uniform(0, 1, 240)
    a, effect = random.choice(["p", "q"], 240), random.normal(0, 0.6, 12)[g]
    eta, series = x - 0.5 + effect, random.normal(size=(20, 12))
    for step in range(1, 20):
        series[step] = 0.7 * series[step - 1] + 0.51**0.5 * series[step]
    share, mean, kept = expit(eta), np.exp(1 + eta), random.random(240) > 0.25
    responses = {
        "y": eta + random.normal(0, 0.5, 240),
        "serial": series[t, g] + random.normal(0, 0.5, 240),
        "wave": np.sin(2 * np.pi * x) * np.where(a == "p", 1, 2) + random.normal(0, 0.5, 240),
        "count": random.negative_binomial(3, 3 / (3 + mean)) * kept,
        "amount": random.gamma(4, mean / 4) * kept,
        "share": random.beta(8 * share, 8 * (1 - share)),
        "hits": random.binomial(10, random.beta(8 * share, 8 * (1 - share))),
    }
    return pd.DataFrame({"g": g, "t": t, "x": x, "a": a, "n": 10, **responses})


@cache
def fitted(formula, family="normal", **options):
    return Model(formula, family, **options).fit(simulated())


SLEEP, COUNTS = "Reaction ~ Days + (Days | Subject)", "negative binomial"
PUBLISHED = [
    pytest.param("sleepstudy", Model(SLEEP), 875.9697, "mean[Days]", 1.5022, marks=long),
    pytest.param("sleepstudy", Model(SLEEP, reml=True), 871.8141, "mean[Days]", 1.546, marks=long),
    pytest.param(
        "cbpp",
        Model("incidence ~ C(period) + (1 | herd)", "binomial", trials="size"),
        92.0263,
        "mean[Intercept]",
        0.2325,
        marks=long,
    ),
    pytest.param(
        "salamanders",
        Model("count ~ spp + mined + (1 | site)", COUNTS, zero="~ spp + mined"),
        817.1495,
        "mean[mined=yes]",
        0.3666,
        marks=long,
    ),
    pytest.param(
        "salamanders",
        Model("count ~ spp * mined + (1 | site)", COUNTS, zero="~ spp * mined"),
        804.838,
        "mean[mined=yes]",
        0.5072,
        marks=thorough,
    ),
]


@pytest.mark.parametrize(("name", "model", "nll", "label", "se"), PUBLISHED)
def test_examples_of_lme4_and_glmmtmb(reference, name, model, nll, label, se):
    fit = model.fit(pd.read_csv(reference / "mixed" / f"{name}.csv"))
    assert fit.is_maximum
    assert fit.nll == pytest.approx(nll, abs=1e-3)
    assert fit.table().loc[label, "se"] == pytest.approx(se, rel=0.01)


# glmmTMB 1.1.5 on `simulated`: the nll, and the first row's expected response with its error.
@pytest.mark.parametrize(
    ("formula", "family", "options", "expected"),
    [
        pytest.param(
            "count ~ x + (1 | g)", COUNTS, {"zero": "~ x"}, [488.5132, 2.3371, 0.5583], marks=long
        ),
        pytest.param("serial ~ ar1(t | g)", "normal", {}, [311.1925, -0.2015, 0.4178], marks=long),
        pytest.param(
            "y ~ x + (1 | g)",
            "normal",
            {"dispersion": "~ a"},
            [181.7000, 0.0041, 0.1035],
            marks=thorough,
        ),
        pytest.param(
            "count ~ a + offset(x) + (1 | g) + (1 | t)",
            "poisson",
            {},
            [595.7834, 2.5251, 0.5215],
            marks=thorough,
        ),
        pytest.param(
            "count ~ x + (1 | g/a)",
            "negative binomial 1",
            {},
            [501.4281, 2.0566, 0.5011],
            marks=thorough,
        ),
        pytest.param(
            "amount ~ x + (1 | g)",
            "gamma",
            {"zero": "~ 1"},
            [497.7432, 1.7106, 0.2603],
            marks=thorough,
        ),
        pytest.param(
            "share ~ x + (1 | g)", "beta", {}, [-103.3615, 0.4356, 0.0359], marks=thorough
        ),
        pytest.param(
            "cbind(hits, n - hits) ~ x + (1 | g)",
            "beta-binomial",
            {},
            [531.2665, 0.5519, 0.0496],
            marks=thorough,
        ),
        pytest.param(
            "cbind(hits, n - hits) ~ x + (1 | g)",
            "binomial",
            {"zero": "~ 1"},
            [585.0871, 0.5407, 0.0346],
            marks=thorough,
        ),
    ],
)
def test_families_agree_with_glmmtmb(formula, family, options, expected):
    fit = fitted(formula, family, **options)
    first = fit.predict().iloc[0]
    assert fit.nll == pytest.approx(expected[0], abs=1e-3)
    assert [first["estimate"], first["se"]] == pytest.approx(expected[1:], rel=0.002, abs=1e-4)


# mgcv 1.8.41 by REML, at x = 0.1, 0.5 and 0.8: the curve, and its unconditional errors.
@pytest.mark.parametrize(
    ("formula", "curve", "errors"),
    [
        pytest.param(
            "wave ~ s(x)", [0.9908, 0.0208, -1.3023], [0.1016, 0.0956, 0.0966], marks=long
        ),
        pytest.param(
            "wave ~ s(x, bs='cr')",
            [0.9940, 0.0369, -1.3138],
            [0.1033, 0.1019, 0.0965],
            marks=thorough,
        ),
        pytest.param(
            "wave ~ s(x, bs='cc', limits=(0, 1))",
            [1.0100, 0.0360, -1.3151],
            [0.1023, 0.1030, 0.0963],
            marks=thorough,
        ),
        pytest.param(
            "wave ~ a + s(x, by=a)",
            [1.3582, -0.0602, -1.7352],
            [0.1305, 0.1125, 0.1168],
            marks=thorough,
        ),
    ],
)
def test_smooths_agree_with_mgcv(formula, curve, errors):
    fit = fitted(formula, reml=True)
    found = fit.term(fit.terms[-1], {"x": [0.1, 0.5, 0.8], "a": "q"})
    np.testing.assert_allclose(found["estimate"], curve, atol=2e-4)
    np.testing.assert_allclose(found["se"], errors, rtol=0.03)


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (2000, 1), (0, 1e9), (1e-3, 1e-7)])
def test_a_linear_model_is_least_squares_in_any_units(origin, unit):
    x, y = origin + unit * simulated()["x"], simulated()["y"] * unit**0.5
    fit, line = Model("y ~ x", reml=True).fit({"x": x, "y": y}), stats.linregress(x, y)
    assert fit.status == "converged"
    np.testing.assert_allclose(fit.estimates["mean"], [line.intercept, line.slope], rtol=1e-6)
    np.testing.assert_allclose(fit.se["mean"], [line.intercept_stderr, line.stderr], rtol=1e-5)


def test_gaps_are_left_out_and_counted_and_predicted_as_gaps():
    frame = simulated().assign(unread=np.nan)
    frame.loc[3, "x"] = frame.loc[7, "y"] = np.nan
    fit = Model("y ~ x").fit(frame)
    assert (fit.left_out.tolist(), fit.n_observations) == ([3, 7], 238)
    assert "238 rows, and 2 left out for gaps" in repr(fit)
    line = stats.linregress(frame["x"].drop([3, 7]), frame["y"].drop([3, 7]))
    expected = line.intercept + line.slope * frame["x"]
    np.testing.assert_allclose(fit.predict(frame)["estimate"], expected, atol=1e-6)
    residuals = (frame["y"] - expected).drop([3, 7])
    np.testing.assert_allclose(fit.residuals("response"), residuals, atol=1e-6)
    for kind in ("pearson", "quantile"):
        np.testing.assert_allclose(fit.residuals(kind), residuals / fit.estimates["sd"], atol=1e-5)


@long
def test_predictions_are_the_delta_method_on_a_likelihood_written_with_terms():
    frame, terms = simulated(), hmjax.Terms("~ x + (1 | g)", simulated())

    def nll(p, data):
        z = (data["y"] - terms.predictor(p, data["design"])) / p["sd"]
        return terms.penalty(p) + (z**2 / 2 + jnp.log(p["sd"] * np.sqrt(2 * np.pi))).sum()

    data = {"y": frame["y"], "design": terms.design()}
    own = hmjax.fit(nll, terms.parameters | {"sd": hmjax.positive(1.0)}, data)
    fit = fitted("y ~ x + (1 | g)")
    assert fit.nll == pytest.approx(own.nll, abs=1e-6)
    for groups in (True, False):
        design = terms.design(frame[:3], groups=groups)
        expected = own.derive(lambda p, design=design: terms.predictor(p, design)).table()
        np.testing.assert_allclose(fit.predict(frame[:3], groups=groups), expected, rtol=1e-4)
        np.testing.assert_allclose(fit.predict(groups=groups)[:3], expected, rtol=1e-4)
    effects = own.derive(lambda p: p["b.g.sd"] * p["b.g.u"][:, 0]).table()
    np.testing.assert_allclose(fit.term("(g)"), effects, atol=1e-4)


@long
def test_nested_models_have_a_test_and_a_profile(recwarn):
    small, large = fitted("y ~ x"), fitted("y ~ x + (1 | g)")
    test = hmjax.likelihood_ratio_test(small, large)
    assert (test.df, test.statistic) == (1, pytest.approx(2 * (small.nll - large.nll)))
    assert large.bic == pytest.approx(2 * large.nll + 4 * np.log(240))
    assert [one for one in recwarn if one.category is hmjax.InputWarning] == []
    estimate, se = small.table().loc["mean[x]", ["estimate", "se"]]
    half_width = se * np.sqrt(240 * np.expm1(stats.chi2.ppf(0.95, 1) / 240))
    limits = small.profile_intervals(["mean[x]"]).iloc[0]
    assert limits["upper"] == pytest.approx(estimate + half_width, abs=1e-3)


@long
def test_simulations_have_the_fitted_moments_and_survive_a_pickle():
    fit = pickle.loads(pickle.dumps(fitted("count ~ x + (1 | g)", COUNTS, zero="~ x")))
    same, new = fit.simulate(400, new_effects=False), fit.simulate(400)
    expected = fit.predict()["estimate"]
    assert same.mean(axis=1).sum() == pytest.approx(expected.sum(), rel=0.015)
    variance = (fit.residuals("response") / fit.residuals("pearson")) ** 2
    assert (same.var(axis=1) / variance).mean() == pytest.approx(1, abs=0.03)
    typical, sd = fit.predict(groups=False)["estimate"], fit.estimates["mean.g.sd"][0]
    assert new.mean(axis=1).sum() == pytest.approx(typical.sum() * np.exp(sd**2 / 2), rel=0.03)
    assert stats.kstest(fit.residuals(), "norm").pvalue > 0.05
    pd.testing.assert_frame_equal(new, fit.simulate(400))


@long
def test_simulated_series_have_the_fitted_autocovariance():
    fit = fitted("serial ~ ar1(t | g)")
    draws = fit.simulate(300).to_numpy().reshape(12, 20, -1) - fit.estimates["mean"][0]
    sd, phi = (fit.estimates[f"mean.ar1(t | g).{name}"] for name in ("sd", "phi"))
    assert (draws[:, 1:] * draws[:, :-1]).mean() == pytest.approx(phi * sd**2, rel=0.05)


@long
def test_plots_draw_each_term():
    fit = fitted("wave ~ s(x)", reml=True)
    line = hmjax.plot(fit, "s(x)").axes[0].lines[0]
    np.testing.assert_allclose(line.get_ydata(), fit.term("s(x)")["estimate"])
    fit = fitted("count ~ x + (1 | g)", COUNTS, zero="~ x")
    labels = [axes.get_ylabel() for axes in hmjax.plot(fit).axes]
    assert labels[:4] == ["x", "Intercept", "zero: x", "Quantile residual"]


@long
def test_a_bootstrap_of_a_line_has_its_exact_errors():
    fit = fitted("y ~ x")
    table = fit.bootstrap(1000).table()
    np.testing.assert_allclose(table["se"], fit.table()["se"], rtol=0.08)
    np.testing.assert_allclose(table["upper"], fit.table()["upper"], atol=0.04)
    assert (table["replicates"] == 1000).all()


@pytest.mark.parametrize(
    "formula", [pytest.param("y ~ x", marks=long), pytest.param("y ~ x + (1 | g)", marks=thorough)]
)
def test_a_study_gives_what_single_fits_do(formula):
    fit, frames = fitted(formula), []

    def simulate(scenario, random):
        x = simulated()["x"] * (1 + len(frames) % 2)  # so that only some can share their terms
        frames.append(simulated().assign(x=x, y=fit.simulate(seed=random)[0]))
        return frames[-1], {"mean[x]": fit.estimates["mean"][1]}

    rows = hmjax.Study(simulate, {"model": Model(formula)}).run(20).replicates
    alone = Model(formula).fit(frames[-1])
    assert rows["name"].tolist() == ["mean[x]"] * 20
    assert rows["nll"].iloc[-1] == pytest.approx(alone.nll, abs=1e-6)
    found = rows[["estimate", "se", "lower", "upper"]].iloc[-1]
    np.testing.assert_allclose(found, alone.table().loc["mean[x]"], atol=1e-4)


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("y ~ x", "gauss", {}, "Unknown family 'gauss'"),
        ("~ x", "normal", {}, "needs a response"),
        ("y ~ x", "poisson", {}, "Row 0: y is .* a whole number from 0"),
        ("hits ~ x", "binomial", {}, "unless you give trials="),
        ("amount ~ x", "gamma", {}, "give zero="),
        ("a ~ x", "binomial", {}, "'a' must hold numbers"),
        ("count ~ x", "poisson", {"dispersion": "~ x"}, "no dispersion"),
        ("count ~ x", "poisson", {"trials": "n"}, "no trials"),
        ("count ~ x", "poisson", {"zero": "~ xx"}, "Did you mean 'x'"),
        ("y ~ x", "normal", {"zero": "~ 1"}, "no extra zeros"),
        ("n ~ x", "normal", {}, "fit the response exactly"),
    ],
)
def test_what_cannot_be_fitted_is_named(formula, family, options, message):
    with pytest.raises(InputError, match=message):
        Model(formula, family, **options).fit(simulated())


@long
def test_a_correlation_on_its_bound_has_the_exact_normal_likelihood():
    frame, fit = simulated(), fitted("y ~ x + (x | g)")
    assert (fit.status, fit.on_bound) == ("boundary", ("mean.g.cor[Intercept, x]",))
    p, design, g = fit.estimates, np.column_stack([np.ones(240), frame["x"]]), frame["g"].to_numpy()
    loading = design @ (p["mean.g.sd"] * [1, p["mean.g.cor"][0]])
    covariance = np.outer(loading, loading) * (g == g[:, None]) + p["sd"] ** 2 * np.eye(240)
    exact = stats.multivariate_normal.logpdf(frame["y"], design @ p["mean"], covariance)
    assert fit.nll == pytest.approx(-exact)


@thorough
def test_restricted_likelihoods_of_different_fixed_terms_are_not_compared_silently():
    small, large = fitted("y ~ t", reml=True), fitted("y ~ x + (1 | g)", reml=True)
    with pytest.warns(hmjax.InputWarning, match="fixed terms of REML"):
        hmjax.likelihood_ratio_test(small, large)


@pytest.mark.long
def test_a_study_gives_an_interval_to_a_variance_on_its_bound():
    def simulate(scenario, random):
        group = np.repeat(np.arange(8), 5)
        y = random.normal(0, 0.2, 8)[group] + random.normal(size=40)
        return pd.DataFrame({"g": group, "y": y}), {"mean.g.sd[Intercept]": 0.2}

    rows = hmjax.Study(simulate, {"model": Model("y ~ 1 + (1 | g)")}).run(20).replicates
    on_bound = rows[rows["status"] == "boundary"]
    assert len(on_bound) > 4
    assert ((on_bound["lower"] == 0) & on_bound["upper"].between(0.1, 1)).all()
