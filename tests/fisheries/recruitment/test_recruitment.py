import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import logsumexp

import hmjax
from hmjax import Recruitment
from hmjax.fisheries.recruitment.series import batch_rows
from hmjax.io.example import recruitment_example

STOCK = recruitment_example()

CURVES = {
    "beverton-holt": lambda p, s: np.exp(p["alpha"]) * s / (1 + p["beta"] * s),
    "ricker": lambda p, s: np.exp(p["alpha"]) * s * np.exp(-p["beta"] * s),
    "shepherd": lambda p, s: np.exp(p["alpha"]) * s / (1 + (p["beta"] * s) ** p["gamma"]),
    "hockey-stick": lambda p, s: (
        np.exp(p["alpha"])
        * (s + np.hypot(1, 0.1) / p["beta"] - np.hypot(s - 1 / p["beta"], 0.1 / p["beta"]))
        / (1 + 1 / np.hypot(1, 0.1))
    ),
}


def plain_nll(p, frame, curve="beverton-holt", errors="lognormal"):
    """The model as the docs state it, in the user's units, with SciPy's densities."""
    frame = frame.set_index("year").reindex(range(frame["year"].min(), frame["year"].max() + 1))
    ssb, recruits = frame[["ssb"]].to_numpy(), frame[["recruits"]].to_numpy()
    mean, sigma = CURVES[curve](p, ssb), p["sigma"]
    if errors == "lognormal":
        density = stats.norm.logpdf(np.log(recruits), np.log(mean), sigma)
    else:
        density = stats.gamma.logpdf(recruits, sigma**-2, scale=mean * sigma**2) + np.log(recruits)
    density[np.isnan(ssb + recruits)[:, 0]] = 0
    with np.errstate(divide="ignore"):
        joint, transition = np.log(p.get("initial", [1.0])), np.log(p.get("transition", [[1.0]]))
    for year, row in enumerate(density):
        joint = row + (logsumexp(joint[:, None] + transition, 0) if year else joint)
    return -logsumexp(joint)


def numeric_errors(nll, at):
    steps = np.diag(1e-4 * at)
    corners = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
    hessian = [
        [sum(sign * nll(at + i * a + j * b) for i, j, sign in corners) / 4 for a in steps]
        for b in steps
    ]
    return np.sqrt(np.diag(np.linalg.inv(hessian))) * np.abs(np.diag(steps))


@pytest.fixture(scope="module")
def fit():
    return Recruitment().fit(STOCK)


def test_the_shift_is_found(fit):
    assert (fit.status, fit.shifts, fit.n_parameters, fit.n_years) == ("boundary", [1998], 9, 50)
    assert fit.nll == pytest.approx(plain_nll(fit.estimates, STOCK), abs=1e-7)
    assert fit.aicc == pytest.approx(2 * fit.nll + 18 + 180 / 40)
    assert fit.bic == pytest.approx(2 * fit.nll + 9 * np.log(50))
    assert (fit.path[1971], fit.path[2020]) == (2, 1)
    assert fit.probabilities.loc[2010, 1] > 0.99
    assert fit.durations == pytest.approx([np.inf, 27], abs=0.5)
    assert sum(optimum.starts for optimum in fit.optima) == 512


def test_errors_equal_those_of_a_numeric_hessian_in_the_users_units(fit):
    def nll(x):
        p = dict(zip(["alpha", "beta", "sigma"], x[:6].reshape(3, 2), strict=True))
        return plain_nll(p | {"initial": [0, 1], "transition": [[1, 0], [x[6], 1 - x[6]]]}, STOCK)

    table = fit.table().loc[[*fit.elements.labels[:6], "transition[1, 0]"]]
    np.testing.assert_allclose(table["se"], numeric_errors(nll, table["estimate"].to_numpy()), 1e-3)
    assert np.isnan(fit.se["transition"][0]).all()
    assert "transition[0, 1]" in fit.on_bound


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("curve", "errors"), [*((curve, "lognormal") for curve in CURVES), ("ricker", "gamma")]
)
def test_each_curve_reaches_scipys_maximum(curve, errors):
    truth = {"alpha": 1.0, "beta": 2e-5, "sigma": 0.2} | (
        {"gamma": 2} if curve == "shepherd" else {}
    )
    noise = np.exp(np.random.default_rng(0).normal(0, 0.2, 50))
    frame = STOCK.assign(recruits=CURVES[curve](truth, STOCK["ssb"]) * noise)
    start = np.array(list(truth.values()))

    def nll(x):
        return plain_nll(dict(zip(truth, x, strict=True)), frame, curve, errors)

    best = optimize.minimize(
        lambda x: nll(x * start), np.ones(len(start)), method="Nelder-Mead", tol=1e-8
    )
    fit = Recruitment(curve, 1, errors=errors).fit(frame)
    assert (fit.status, fit.nll) == ("converged", pytest.approx(best.fun, abs=1e-7))
    np.testing.assert_allclose([fit.estimates[name][0] for name in truth], best.x * start, 1e-5)
    errors = numeric_errors(nll, best.x * start)
    np.testing.assert_allclose([fit.se[name][0] for name in truth], errors, 1e-3)
    ssb = np.array([[1e4], [1e5]])
    np.testing.assert_allclose(fit.curve(ssb[:, 0]), CURVES[curve](fit.estimates, ssb))


@pytest.mark.parametrize(("power", "beta"), [(1.3, 0), (-0.3, np.inf)])
def test_both_limits_of_beta(power, beta):
    noise = np.random.default_rng(0).normal(0, 0.1, 50)
    fit = Recruitment(regimes=1).fit(STOCK.assign(recruits=STOCK["ssb"] ** power * np.exp(noise)))
    residuals = (power - (beta == 0)) * np.log(STOCK["ssb"].to_numpy()) + noise
    assert (fit.status, fit.estimates["beta"][0]) == ("boundary", beta)
    assert "beta[0]" in fit.on_bound
    assert fit.estimates["sigma"][0] == pytest.approx(residuals.std())
    assert fit.se["sigma"][0] == pytest.approx(residuals.std() / 10, rel=1e-4)


@pytest.mark.parametrize(("ssb", "recruits"), [(1e-3, 1e-3), (1e6, 1e6), (1e-3, 1e6)])
def test_units_change_nothing(fit, ssb, recruits):
    scaled = Recruitment().fit(STOCK * [1, ssb, recruits])
    assert (scaled.nll, scaled.status) == (pytest.approx(fit.nll), fit.status)
    assert scaled.path.equals(fit.path)
    np.testing.assert_allclose(scaled.estimates["beta"] * ssb, fit.estimates["beta"], 1e-6)


def test_an_absent_year_is_a_gap_that_the_chain_steps_through():
    kept = ~STOCK["year"].isin([1980, 1981, 2005])
    fit = Recruitment().fit(STOCK[kept].sample(frac=1, random_state=0))
    assert (fit.n_years, len(fit.years), fit.shifts) == (47, 50, [1998])
    assert fit.nll == pytest.approx(plain_nll(fit.estimates, STOCK[kept]), abs=1e-7)
    assert Recruitment().fit(STOCK.assign(ssb=STOCK["ssb"].where(kept))).nll == fit.nll


def padded(*series):
    return np.array([np.pad(one, (0, 64 - len(one)), constant_values=np.nan) for one in series])


def test_unequal_lengths_and_an_empty_series_in_one_batch():
    frames = [STOCK[15:40], STOCK[:40].assign(ssb=STOCK["ssb"].drop(7)), STOCK[:0]] + [STOCK] * 97
    arrays = [padded(*(frame[name] for frame in frames)) for name in ("ssb", "recruits")]
    batch = Recruitment().fit_batch(*arrays, starts=16)
    assert batch.counts() == {"boundary": 99, "failed": 1}
    assert np.isnan([batch.nll[2], batch.aicc[2], *batch.estimates["sigma"][2]]).all()
    for k in (0, 1):
        alone = Recruitment().fit(frames[k], starts=16)
        assert batch.nll[k] == pytest.approx(plain_nll(alone.estimates, frames[k]), abs=1e-7)
        np.testing.assert_allclose(batch[k].covariance, alone.covariance, 1e-6, 1e-20)
        np.testing.assert_allclose(batch[k].probabilities, alone.probabilities, atol=1e-10)


def from_starts(start):
    rows = batch_rows(padded(STOCK["ssb"]), padded(STOCK["recruits"]))
    return Recruitment().fit_rows(rows, starts=[start])[0]


def test_labels_do_not_depend_on_the_start(fit):
    for levels in ([0.5, -0.5], [-0.5, 0.5]):
        other = from_starts({"alpha": levels})
        np.testing.assert_allclose(other.values, fit.values, rtol=1e-5)
        np.testing.assert_allclose(other.covariance, fit.covariance, rtol=1e-2, atol=1e-12)
        np.testing.assert_array_equal(other.path, fit.path)


def test_the_one_regime_saddle_is_never_converged():
    single = Recruitment(regimes=1).fit(STOCK)
    twin = from_starts({name: np.repeat(v, 2) for name, v in single.working.estimates.items()})
    assert twin.nll < single.nll - 0.1 or twin.status in ("unidentified", "not-converged")


@pytest.mark.parametrize(
    ("values", "regimes"),
    [
        ([*np.random.default_rng(0).normal(0, 0.3, 40), 50], 2),
        ([1.0] * 10, 2),
        ([5.0] * 28 + [4.0] * 2, 3),
    ],
    ids=["an outlier", "identical values", "fives and fours"],
)
def test_awkward_series_get_a_status(values, regimes):
    frame = pd.DataFrame({"year": range(len(values)), "ssb": 1.0, "recruits": np.exp(values)})
    fit = Recruitment(regimes=regimes).fit(frame)
    assert np.isfinite(fit.nll)
    assert fit.status in ("degenerate", "unidentified")
    np.testing.assert_allclose(fit.estimates["transition"].sum(1), 1)
    np.testing.assert_allclose(fit.probabilities.sum(axis=1), 1)


def test_years_on_an_exact_curve_are_named():
    exact = CURVES["beverton-holt"]({"alpha": 3, "beta": 3e-5}, STOCK["ssb"])
    frame = STOCK.assign(recruits=exact.where(STOCK["year"] <= 1985, STOCK["recruits"]))
    comparison = Recruitment().compare(frame, [1, 2])
    assert "1971-1985 lie on an exact curve" in comparison.warnings[0]
    assert comparison.fits[2].optima[0].degenerate


def test_the_limits_of_degeneracy_can_be_set(fit):
    assert Recruitment(min_years=26).fit(STOCK).status == "degenerate"
    floored = Recruitment(min_sigma=2.0, regimes=1).fit(STOCK)
    assert (floored.status, floored.estimates["sigma"][0]) == ("degenerate", 2.0)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("options", "count", "same"),
    [
        ({"switching": ["alpha"], "initial": "stationary"}, 6, ["beta", "sigma"]),
        ({"switching": ["beta"], "errors": "gamma"}, 7, ["alpha", "sigma"]),
        ({"switching": ["alpha", "gamma"], "curve": "shepherd", "initial": [1, 0]}, 8, ["beta"]),
    ],
)
def test_chosen_parameters_switch_in_the_users_units(options, count, same):
    fit = Recruitment(**options).fit(STOCK)
    p = fit.estimates
    assert (fit.n_parameters, fit.status.is_maximum) == (count, True)
    assert abs(fit.shifts[0] - 1998) <= 1
    for name in same:
        assert p[name][0] == pytest.approx(p[name][1])
    form = {key: options[key] for key in ("curve", "errors") if key in options}
    assert fit.nll == pytest.approx(plain_nll(p, STOCK, **form), abs=1e-6)
    if options.get("initial") == "stationary":
        np.testing.assert_allclose(p["initial"] @ p["transition"], p["initial"])
    elif "initial" in options:
        assert (list(p["initial"]), fit.path[1971]) == ([1, 0], 1)


@pytest.mark.thorough
def test_a_curve_of_ones_own_equals_the_built_in_one(fit):
    def curve(p, ssb):
        return p["a"] + jnp.log(ssb) - jnp.log1p(p["b"] * ssb)

    own = Recruitment(hmjax.Curve(curve, {"a": 0.0, "b": hmjax.positive(1e-4)})).fit(
        STOCK, starts=32
    )
    assert (own.nll, own.shifts) == (pytest.approx(fit.nll), fit.shifts)
    np.testing.assert_allclose(own.values, fit.values, rtol=1e-5)
    np.testing.assert_allclose(own.table()["se"], fit.table()["se"], rtol=1e-3)


def test_simulation_follows_the_fitted_model(fit):
    drawn = fit.simulate(2000, seed=3)
    p = {name: fit.estimates[name][drawn["regime"] - 1] for name in ("alpha", "beta", "sigma")}
    scores = np.log(drawn["recruits"] / CURVES["beverton-holt"](p, drawn["ssb"])) / p["sigma"]
    assert stats.kstest(scores, "norm").pvalue > 0.01
    staying = (drawn["regime"] == 2).groupby(drawn["year"]).mean()
    np.testing.assert_allclose(
        staying, fit.estimates["transition"][1, 1] ** np.arange(50), atol=0.03
    )
    assert fit.simulate(2, seed=3).equals(drawn[:100])
    assert fit.simulate(ssb=[1e4, 2e4])["ssb"].tolist() == pytest.approx([1e4, 2e4])


def test_gamma_simulation_has_the_curve_as_its_mean():
    fit = Recruitment("ricker", 1, errors="gamma").fit(STOCK)
    drawn = fit.simulate(400)
    ratio, shape = (
        drawn["recruits"] / CURVES["ricker"](fit.estimates, drawn["ssb"]),
        fit.estimates["sigma"][0] ** -2,
    )
    assert stats.kstest(ratio, stats.gamma(shape, scale=1 / shape).cdf).pvalue > 0.01


def test_other_series_of_other_lengths_compile_nothing(fit, compilations):
    assert fit.shifts
    compilations.clear()
    assert all(Recruitment().fit(STOCK[k:], starts=8 + k).shifts for k in range(20))
    assert not compilations


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Recruitment("logistic"), "Unknown curve 'logistic'. Choose from beverton-holt"),
        (lambda: Recruitment(np.log), "hmjax.Curve"),
        (lambda: Recruitment(errors="t"), "Unknown errors"),
        (lambda: Recruitment(regimes=0), "regimes must be"),
        (lambda: Recruitment(regimes=2.5), "regimes must be"),
        (lambda: Recruitment(switching=["gamma"]), "Choose from alpha, beta, sigma"),
        (lambda: Recruitment(switching=[]), "At least one"),
        (lambda: Recruitment(initial=[0.5, 0.2, 0.3]), "2 probabilities"),
        (lambda: Recruitment(min_sigma=0), "min_sigma"),
        (lambda: Recruitment().fit(STOCK, starts=0), "starts must be"),
        (lambda: Recruitment().fit(STOCK, seed=-1), "seed must be"),
        (lambda: Recruitment().fit(STOCK.to_numpy()), "Expected a data frame"),
        (lambda: Recruitment().fit_batch(np.ones((1, 40)), np.ones((1, 39))), r"40\) and recruits"),
        (lambda: Recruitment().fit_batch([[1, 1, 1]], [[120, 0, 95]]), "0 in series 0, year 1"),
        (lambda: hmjax.Curve(jnp.add, {"sigma": 1.0}), "its own 'sigma'"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(hmjax.InputError, match=words):
        call()
