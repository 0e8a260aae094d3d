"""Formulas, known regimes, fixed values and given starts, against likelihoods written by hand."""

import pickle
from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit

import hmjax
from hmjax import InputError, InputWarning, Regimes, densities, observations


def simulated(seed=0, animals=6, steps=60, sd=0.0):
    """Regime 1 is left more often at high x, and a step's mean rises with z in regime 2 alone."""
    random, rows = np.random.default_rng(seed), []
    for animal, effect in enumerate(random.normal(0, sd, animals)):
        regime = 0
        for time in range(steps - 3 * animal):
            x, z = random.normal(5, 2), random.normal()
            leaving = expit([-1.5 + 0.6 * (x - 5) + effect, -1.5][regime])
            regime ^= int(random.random() < leaving)
            mean = [1.0, 6.0 * np.exp(0.4 * z)][regime]
            known = regime + 1 if random.random() < 0.1 else np.nan
            rows.append((f"a{animal}", time, x, z, random.gamma(6, mean / 6), known))
    frame = pd.DataFrame(rows, columns=["id", "time", "x", "z", "y", "state"])
    return frame.assign(y=frame["y"].mask(frame.index % 41 == 7))


DATA = simulated()
FORMULAS = {"transition": "~ x", "mean": "~ z", "sd": "~ z"}


@cache
def fitted():
    model = Regimes(observations.Gamma(), observed="y", formulas=FORMULAS, known="state")
    return model.fit(DATA, by="id", starts=8)


def coefficients(fit):
    names = ["transition.1>2", "transition.2>1", "mean.1", "mean.2", "sd.1", "sd.2"]
    return np.array([fit.estimates[name] for name in names])


def at_row(b, x, z):
    """The transition matrix, and each regime's distribution."""
    up, down = expit(b[:2] @ [1, x])
    mean, sd = np.exp(b[2:4] @ [1, z]), np.exp(b[4:] @ [1, z])
    return np.array([[1 - up, up], [down, 1 - down]]), stats.gamma(
        (mean / sd) ** 2, scale=sd**2 / mean
    )


def by_hand(b, initial, data=DATA):
    """The nll, each step's place in its forecast, and the last filtered probabilities."""
    nll, places = 0.0, []
    for _, own in data.groupby("id"):
        for k, row in enumerate(own.itertuples()):
            transition, gamma = at_row(b, row.x, row.z)
            now = now @ transition if k else np.array(initial)  # noqa: F821
            now = now if np.isnan(row.state) else now * (np.arange(1, 3) == row.state)
            if not np.isnan(row.y):
                places.append(now @ gamma.cdf(row.y) / now.sum())
                now = now * gamma.pdf(row.y)
            nll, now = nll - np.log(now.sum()), now / now.sum()
    return nll, np.array(places), now


@pytest.mark.long
def test_the_likelihood_residuals_and_forecast_are_those_written_by_hand():
    fit = fitted()
    b = coefficients(fit)
    nll, places, last = by_hand(b, fit.estimates["initial"])
    assert fit.is_maximum
    assert fit.n_parameters == 13
    assert fit.nll == pytest.approx(nll, abs=1e-5)
    for change in 1e-3 * np.random.default_rng(0).normal(size=(2, *b.shape)):
        assert by_hand(b + change, fit.estimates["initial"])[0] > nll
    np.testing.assert_allclose(stats.norm.cdf(fit.residuals()["quantile"]), places, atol=1e-6)
    known = DATA["state"].notna().to_numpy()
    assert (fit.path.to_numpy()[known] == DATA["state"][known]).all()

    ahead = fit.forecast(2, sequence="a5", covariates={"x": [9.0, 2.0], "z": 1.5})
    first, gamma = at_row(b, 9.0, 1.5)
    expected = np.array([last @ first, last @ first @ at_row(b, 2.0, 1.5)[0]])
    np.testing.assert_allclose(ahead.probabilities, expected, atol=1e-7)
    np.testing.assert_allclose(ahead.mean, expected @ gamma.mean(), rtol=1e-6)
    with pytest.warns(InputWarning, match="z is not given, and stays at its last value"):
        held = fit.forecast(1, sequence="a5", covariates={"x": 9.0})
    gamma = at_row(b, 9.0, DATA["z"].iloc[-1])[1]
    assert held.mean.iloc[0] == pytest.approx(expected[0] @ gamma.mean(), rel=1e-6)


def test_predictions_follow_the_coefficients_and_their_covariance():
    fit, new = fitted(), pd.DataFrame({"x": [0.0, 7.0], "z": [0.0, -1.0]}, ["p", "q"])
    transition, gamma = at_row(coefficients(fit), 7.0, -1.0)
    np.testing.assert_allclose(fit.predict("transition", new).loc["q", "estimate"], transition.flat)
    means = fit.predict("mean", new)
    np.testing.assert_allclose(means.loc["q", "estimate"], gamma.mean(), rtol=1e-6)
    relative = means.loc[("p", 2), "se"] / means.loc[("p", 2), "estimate"]
    assert relative == pytest.approx(fit.table().loc["mean.2[Intercept]", "se"], rel=1e-6)
    assert fit.predict("transition", {"x": [1e5]}).loc[(0, 1, 2), "estimate"] == 1
    assert len(fit.predict("transition")) == 4 * len(DATA)


def test_coefficients_are_in_the_units_of_each_data_set():
    fit = fitted()
    other = fit.model.fit(DATA.assign(x=1000 * DATA["x"]), by="id", starts=8)
    assert other.nll == pytest.approx(fit.nll, abs=1e-6)
    expected = fit.estimates["transition.1>2"] / [1, 1000]
    np.testing.assert_allclose(other.estimates["transition.1>2"], expected, rtol=1e-4)


def test_simulations_follow_the_formulas():
    fit = fitted()
    b, drawn = coefficients(fit), fit.simulate(200, seed=1)
    assert (drawn["state"].notna().sum(), drawn["y"].isna().sum()) == (
        200 * DATA["state"].notna().sum(),
        200 * DATA["y"].isna().sum(),
    )
    assert (drawn["state"].fillna(drawn["regime"]) == drawn["regime"]).all()
    second = drawn.query("regime == 2").dropna(subset="y")
    ratio = second["y"] / np.exp(b[3, 0] + b[3, 1] * second["z"])
    assert ratio.groupby(second["z"] > 0).mean().tolist() == pytest.approx([1, 1], abs=0.02)
    leaves = drawn[(drawn["regime"].shift() == 1) & (drawn["time"] > 0)]
    excess = (leaves["regime"] == 2) - expit(b[0, 0] + b[0, 1] * leaves["x"])
    assert excess.groupby(leaves["x"] > 5).mean().tolist() == pytest.approx([0, 0], abs=0.012)


def test_a_stored_fit_decodes_new_data_with_the_fitted_terms():
    fit = pickle.loads(pickle.dumps(fitted()))
    own = DATA.query("id == 'a2'")
    np.testing.assert_allclose(fit.decode(own).probabilities, fit.probabilities.loc["a2"])
    unlabelled = fit.decode(own.drop(columns="state"))
    last = by_hand(coefficients(fit), fit.estimates["initial"], own.assign(state=np.nan))[2]
    np.testing.assert_allclose(unlabelled.filtered.iloc[-1], last, atol=1e-7)
    for name in ("transition", "mean", "densities"):
        assert hmjax.plot(fit, name).axes


def test_regimes_that_differ_only_in_a_slope_are_found_and_put_in_order():
    random = np.random.default_rng(2)
    x, regime = random.normal(size=150), np.arange(150) // 25 % 2
    data = {"x": x, "y": 0.5 * regime + np.array([200, -300])[regime] * x + random.normal(size=150)}
    fit = Regimes(observations.Normal(), observed="y", formulas={"mean": "~ x"}).fit(data)
    lines = Regimes(observations.Regression("x"), observed="y").fit(data)
    assert fit.nll == pytest.approx(lines.nll, abs=1e-5)
    assert fit.estimates["mean"][0] < fit.estimates["mean"][1]
    slopes = [fit.estimates[f"mean.{k}"][1] for k in (1, 2)]
    assert sorted(slopes) == pytest.approx(sorted(lines.estimates["x"]), rel=1e-5)
    for k, slope in enumerate(slopes):  # and each stays with its own regime
        assert np.sign(np.polyfit(x[fit.path == k + 1], data["y"][fit.path == k + 1], 1)[0]) == (
            np.sign(slope)
        )


def test_a_covariate_that_splits_the_shifts_exactly_ends_on_a_bound():
    random = np.random.default_rng(0)
    x = random.normal(size=150)
    regime = np.zeros(150, int)
    for t in range(1, 150):
        regime[t] = x[t] > 1 if regime[t - 1] == 0 else random.random() < 0.7
    data = {"x": x, "y": random.normal(10 * regime)}
    options = {"density": observations.Normal(), "observed": "y"}
    fit = Regimes(**options, formulas={"transition": "~ x"}).fit(data, starts=8)
    other = Regimes(**options, transition_covariates="x").fit(data, starts=8)
    assert (fit.status, fit.nll) == ("boundary", pytest.approx(other.nll, abs=1e-6))


def test_a_formula_of_probabilities_is_a_multinomial_regression():
    random = np.random.default_rng(0)
    group = np.repeat(["a", "b"], 60)
    kind = np.append(random.choice([*"uvw"], 60), random.choice([*"uvw"], 60, p=[0.6, 0.3, 0.1]))
    model = Regimes(
        observations.Categorical(), 1, observed="kind", formulas={"probabilities": "~ g"}
    )
    fit = model.fit({"kind": kind, "g": group})
    shares = pd.crosstab(group, kind, normalize="index").to_numpy()
    found = fit.predict("probabilities", {"g": ["a", "b"]})["estimate"]
    np.testing.assert_allclose(found, shares.ravel(), atol=1e-6)


def test_any_distribution_serves_and_takes_a_formula():
    random = np.random.default_rng(0)
    x = random.normal(size=150)
    data = {"x": x, "time": random.weibull(2, 150) * np.exp(1 + 0.5 * x)}
    data["turn"] = densities.WrappedCauchy(1.0, 0.6).sample(random, (150,))
    models = {
        "time": densities.Weibull(hmjax.positive(1.0), hmjax.positive(1.0)),
        "turn": densities.WrappedCauchy(observations.angle(0.0), hmjax.bounded(0.5, 0, 0.99)),
    }
    fit = Regimes(models, 1, formulas={"time_scale": "~ x"}).fit(data)

    def weibull(v):
        return stats.weibull_min(v[0], scale=np.exp(v[1] + v[2] * x))

    best = optimize.minimize(lambda v: -weibull(v).logpdf(data["time"]).sum(), [1.0, 0.0, 0.0])
    np.testing.assert_allclose(fit.estimates["time_scale.1"], best.x[1:], atol=1e-4)
    places = stats.norm.cdf(fit.residuals()["quantile"].unstack(0))
    turns = densities.WrappedCauchy(fit.estimates["turn_mu"], fit.estimates["turn_rho"])
    expected = [weibull(best.x).cdf(data["time"]), turns.cdf(data["turn"])]
    np.testing.assert_allclose(places.T, expected, atol=1e-3)
    drawn = fit.simulate(40)
    assert np.polyfit(drawn["x"], np.log(drawn["time"]), 1)[0] == pytest.approx(best.x[2], abs=0.03)


def plain_nll(y, mean, sd, transition):
    log_density = stats.norm.logpdf(y[:, None], mean, sd)
    return -hmjax.markov.recursions.forward(np.log([0.5, 0.5]), np.log(transition), log_density)


LEVELS = np.random.default_rng(0).normal(np.repeat([1000, 1030, 1000, 1030], 15), 10)


def test_fixed_values_hold_in_the_datas_units_and_keep_their_order():
    matrix = [[0.8, 0.2], [0.1, 0.9]]
    fixed = {"mean": [1035, None], "sd": 12, "transition": matrix}
    fit = Regimes(observations.Normal(), fixed=fixed, initial=[0.5, 0.5]).fit(LEVELS)
    best = optimize.minimize_scalar(lambda m: plain_nll(LEVELS, [1035, m], 12, matrix), (990, 1000))
    assert (fit.n_parameters, fit.nll) == (1, pytest.approx(best.fun, abs=1e-7))
    np.testing.assert_allclose(fit.estimates["mean"], [1035, best.x], rtol=1e-6)
    np.testing.assert_allclose(fit.estimates["transition"], matrix)


def test_a_search_begins_at_the_given_starts():
    y = np.random.default_rng(0).normal(np.tile(np.repeat([1000, 1100, 1200], 10), 2), 5)
    model = Regimes(observations.Normal(), initial=[0.5, 0.5])
    starts = [{"mean": [1000, 1150], "sd": [5, 50]}, {"mean": [1050, 1200], "sd": [50, 5]}]
    for start in starts:
        found = model.fit(y, starts=start).estimates["mean"]
        np.testing.assert_allclose(found, start["mean"], atol=5)
    assert len(model.fit(y, starts=starts).optima) == 2


@pytest.mark.parametrize(
    ("options", "change", "words"),
    [
        ({"formulas": {"means": "~ x"}}, {}, "means.*mean"),
        ({"formulas": {"mean": "~ xx"}}, {}, "xx"),
        ({"formulas": {"mean": "~ 0 + x"}}, {}, "intercept"),
        ({"formulas": {"mean": "y ~ x"}}, {}, "no response"),
        ({"formulas": {"transition": "~ y"}}, {}, "y is observed"),
        ({"formulas": {"transition": "~ x"}}, {"x": DATA["x"].mask(DATA.index == 5)}, "5 of id a0"),
        ({"known": "state"}, {"state": DATA["state"] - 1}, "state is 0"),
        ({"known": "status"}, {}, "status"),
        ({"fixed": {"sd": -1}}, {}, "sd must be from 0"),
        ({"fixed": {"sd": [1, 2, 3]}}, {}, "shape"),
        ({"fixed": {"transition": [[0.5, 0.4], [0.5, 0.5]]}}, {}, "sum"),
    ],
)
def test_mistakes_are_named(options, change, words):
    with pytest.raises(InputError, match=words):
        Regimes(observations.Gamma(), observed="y", **options).fit(DATA.assign(**change), by="id")


def test_known_regimes_rule_out_another_number_of_them():
    with pytest.raises(InputError, match="'state' are for 2 regimes"):
        Regimes(observations.Gamma(), observed="y", known="state").compare(DATA, by="id")


def test_a_step_without_its_covariate_is_a_gap_and_is_counted():
    model = Regimes(observations.Gamma(), observed="y", formulas={"mean": "~ z"})
    table = model._read(DATA.assign(z=DATA["z"].mask(DATA.index < 3)), "id")
    with pytest.warns(InputWarning, match="3 steps lack a column"):
        assert model.rows_of(table)["observed"].sum() == DATA["y"].notna().sum() - 3


def laplace_by_hand(fit, data, formula, by, emission):
    """The same model from `Terms` and `forward`, with every parameter at the fit's estimate."""
    terms = [hmjax.Terms(formula, data, name) for name in ("transition.1>2", "transition.2>1")]
    declared = {k: v for one in terms for k, v in one.parameters.items()}
    declared |= {k: hmjax.fixed(fit.estimates[k]) for k in declared if not k.endswith(".u")}
    excluded = data["state"].to_numpy()[:, None] == [2, 1]
    emission, initial = np.where(excluded, -np.inf, emission), fit.estimates["initial"]
    begins = (data[by] != data[by].shift()).to_numpy()[1:, None, None]

    def nll(p, designs):
        up, down = (
            1 / (1 + jnp.exp(-t.predictor(p, d))) for t, d in zip(terms, designs, strict=True)
        )
        matrices = jnp.stack([1 - up, up, down, 1 - down], 1).reshape(-1, 2, 2)
        logs = jnp.log(jnp.where(begins, initial + 1e-300, matrices[1:]))
        own = hmjax.forward(np.log(initial + 1e-300), logs, emission)
        return sum(one.penalty(p) for one in terms) - own

    return hmjax.fit(nll, declared, [one.design() for one in terms])


def gamma_densities(y, mean, sd):
    logs = stats.gamma.logpdf(y.to_numpy()[:, None], (mean / sd) ** 2, scale=sd**2 / mean)
    return np.nan_to_num(logs)


@pytest.mark.long
def test_random_effects_are_integrated_out_as_in_a_likelihood_by_hand():
    data, formula = simulated(1, 8, sd=1.2), "~ x + (1 | id)"
    model = Regimes(
        observations.Gamma(), observed="y", formulas={"transition": formula}, known="state"
    )
    fit = model.fit(data, by="id", starts=8)
    emission = gamma_densities(data["y"], fit.estimates["mean"], fit.estimates["sd"])
    own = laplace_by_hand(fit, data, formula, "id", emission)
    assert fit.is_maximum
    assert fit.nll == pytest.approx(own.nll, abs=1e-5)
    (sd,) = fit.estimates["transition.1>2.id.sd"]
    effects = fit.effects["transition.1>2.id"]["effect"]
    assert sd > 0.5
    np.testing.assert_allclose(effects, sd * own.estimates["transition.1>2.id.u"][:, 0], atol=1e-5)
    new = pd.DataFrame({"x": [5.0], "id": ["a3"]})
    each, typical = (fit.predict("transition", new, groups=g).loc[0, 1, 2] for g in (True, False))
    log_odds = np.log([one["estimate"] / (1 - one["estimate"]) for one in (each, typical)])
    assert log_odds[0] - log_odds[1] == pytest.approx(effects["a3"], abs=1e-7)
    stranger = data.query("id == 'a3'").assign(id="new")
    with pytest.raises(InputError, match="groups=False"):
        fit.decode(stranger)
    hours = pd.DataFrame({"x": [5.0]})
    last = fit.decode(stranger, groups=False).filtered.iloc[-1].to_numpy()
    ahead = fit.forecast(1, covariates=hours, after=stranger, groups=False).probabilities
    matrix = fit.predict("transition", hours, groups=False)["estimate"].to_numpy().reshape(2, 2)
    np.testing.assert_allclose(ahead.iloc[0], last @ matrix)
    with pytest.warns(InputWarning, match="no limits"):
        stored = pickle.loads(pickle.dumps(fit)).predict("transition", new).loc[0, 1, 2]
    assert stored["estimate"] == pytest.approx(each["estimate"])
    assert np.isnan(stored["se"])
    # Each simulated data set has animals of its own.
    drawn = fit.simulate(60)
    drawn = drawn[(drawn["regime"].shift() == 1) & (drawn["id"] == drawn["id"].shift())]
    excess = (drawn["regime"] == 2) - expit(
        np.polyval(fit.estimates["transition.1>2"][::-1], drawn["x"])
    )
    by_animal = excess.groupby([drawn["replicate"], drawn["id"]]).mean().unstack()
    assert by_animal.mean().std() < 0.25 * by_animal.std().mean()


@pytest.mark.thorough
def test_the_tracks_true_curves_lie_within_their_limits(reference):
    data, formula = pd.read_csv(reference / "invented" / "tracks.csv"), "~ s(x) + (1 | ID)"
    models = {"step": observations.Gamma(), "angle": observations.VonMises()}
    fit = Regimes(models, formulas={"transition": formula}, known="state").fit(data, by="ID")
    q = fit.estimates
    emission = gamma_densities(data["step"], q["step_mean"], q["step_sd"]) + stats.vonmises.logpdf(
        data["angle"].to_numpy()[:, None], q["angle_concentration"], q["angle_mean"]
    )
    assert fit.nll == pytest.approx(
        laplace_by_hand(fit, data, formula, "ID", emission).nll, abs=1e-5
    )
    x = np.linspace(*data["x"].quantile([0.01, 0.99]), 50)
    table = fit.predict("transition", {"x": x}, groups=False)
    for shift, truth in [((1, 2), -2 + np.sin(1.5 * x)), ((2, 1), -1.5 - 0.3 * x**2)]:
        own = table.xs(shift, level=["from", "to"])
        # The limits are for each x alone, so a curve may just leave them for a stretch.
        assert ((own["lower"] < expit(truth)) & (expit(truth) < own["upper"])).mean() > 0.85
        assert (abs(own["estimate"] - expit(truth)) < 2.5 * own["se"]).all()
    assert (fit.path.to_numpy() == data["true"]).mean() > 0.93
