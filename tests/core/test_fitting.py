import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import optimize, stats

import hmjax
from hmjax.core.parameters.layout import Layout

Y = np.random.default_rng(1).normal(3.0, 2.0, 60)
NORMAL = {"mu": 0.0, "sd": hmjax.positive(1.0)}


def normal(p, y):
    return -norm.logpdf(y, p["mu"], p["sd"]).sum()


def assert_normal(fit, y):
    n, sd = len(y), y.std()
    assert fit.status == "converged"
    assert fit.nll == pytest.approx(-stats.norm.logpdf(y, y.mean(), sd).sum(), abs=1e-6)
    assert fit.estimates == pytest.approx({"mu": y.mean(), "sd": sd}, rel=1e-6)
    assert fit.se == pytest.approx({"mu": sd / n**0.5, "sd": sd / (2 * n) ** 0.5}, rel=1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e-3, 1.0, 1e3, 1e6, 1e9])
def test_normal_sample_in_any_unit(unit):
    assert_normal(hmjax.fit(normal, NORMAL, Y * unit), Y * unit)


@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e7])
@pytest.mark.parametrize("degree", [1, 2])
def test_raw_years_as_a_covariate(unit, degree):
    year = np.arange(1960.0, 2020.0)
    y = Y + 0.05 * (year - 1990)
    design = np.vander(year * unit, degree + 1)
    centred = np.vander(year - 1990, degree + 1)
    residuals = y - centred @ np.linalg.lstsq(centred, y)[0]
    leading_se = residuals.std() * np.linalg.inv(centred.T @ centred)[0, 0] ** 0.5 / unit**degree

    fit = hmjax.fit(regression, {"b": np.zeros(degree + 1), "sd": hmjax.positive(1.0)}, (design, y))
    assert fit.status == "converged"
    assert fit.nll == pytest.approx(-stats.norm.logpdf(residuals, 0, residuals.std()).sum())
    assert fit.se["b"][0] == pytest.approx(leading_se, rel=1e-3)


def regression(p, data):
    return -norm.logpdf(data[1], data[0] @ p["b"], p["sd"]).sum()


def test_an_objective_that_is_zero_at_its_start():
    fit = hmjax.fit(lambda p, _: (p["x"] ** 2).sum() - 2, {"x": [1.0, 1.0]})
    assert fit.nll == pytest.approx(-2)
    np.testing.assert_allclose(fit.estimates["x"], 0, atol=1e-9)


def test_rosenbrock_and_running_out_of_steps():
    def valley(p, _):
        x = p["x"]
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    start = {"x": [0.2, -1.0, 0.5, 1.8]}
    fit = hmjax.fit(valley, start)
    np.testing.assert_allclose(fit.estimates["x"], 1, atol=1e-7)
    exact = np.linalg.inv(optimize.rosen_hess(np.ones(4)))
    np.testing.assert_allclose(fit.covariance, exact, rtol=1e-3)

    short = hmjax.fit(valley, start, max_steps=5)
    assert (short.status, short.steps) == ("not-converged", 5)
    assert np.isnan(short.se["x"]).all()
    assert "max_steps" in short.message


@pytest.mark.parametrize("combine", [jnp.add, jnp.multiply, lambda a, b: a * jnp.exp(b)])
def test_a_ridge_is_named_and_the_rest_keeps_its_errors(combine):
    def nll(p, y):
        return normal({"mu": combine(p["a"], p["b"]), "sd": p["sd"]}, y)

    fit = hmjax.fit(nll, {"a": 1.0, "b": 0.3, "sd": hmjax.positive(1.0)}, Y)
    assert fit.status == "unidentified"
    assert fit.unidentified == ("a", "b")
    assert "(a, b)" in fit.message
    assert np.isnan([fit.se["a"], fit.se["b"]]).all()
    assert fit.se["sd"] == pytest.approx(Y.std() / 120**0.5, rel=1e-4)
    mean = fit.derive(lambda p: combine(p["a"], p["b"]))
    assert mean.se["value"] == pytest.approx(Y.std() / 60**0.5, rel=1e-4)


def test_a_parameter_that_the_likelihood_ignores():
    fit = hmjax.fit(normal, NORMAL | {"spare": 1.0, "share": hmjax.bounded(0.5, 0, 1)}, Y)
    assert (fit.status, fit.unidentified) == ("unidentified", ("spare", "share"))


def test_perfect_separation_is_not_converged():
    x = np.linspace(-1, 1, 20)
    fit = hmjax.fit(lambda p, x: jnp.logaddexp(0, -p["b"] * jnp.abs(x)).sum(), {"b": 0.0}, x)
    assert fit.status in ("unidentified", "not-converged")


@pytest.mark.parametrize(
    ("parameter", "bound"),
    [
        (hmjax.bounded(0.0, -1, 1), 1),
        (hmjax.bounded(-1.0, -1, 1), 1),
        (hmjax.bounded(0.0, -np.inf, 2), 2),
        (hmjax.bounded(9.0, 5, np.inf), 5),
    ],
)
def test_on_a_bound_the_others_keep_their_errors(parameter, bound):
    fit = hmjax.fit(normal, NORMAL | {"mu": parameter}, Y)
    sd = np.sqrt(((Y - bound) ** 2).mean())
    assert (fit.status, fit.on_bound, fit.estimates["mu"]) == ("boundary", ("mu",), bound)
    assert np.isnan(fit.se["mu"])
    assert (fit.estimates["sd"], fit.se["sd"]) == pytest.approx((sd, sd / 120**0.5), rel=1e-4)


def test_a_start_on_a_bound_leaves_it():
    assert_normal(hmjax.fit(normal, NORMAL | {"mu": hmjax.bounded(0.0, 0, 10)}, Y), Y)


@pytest.mark.parametrize("power", [1, 2])
def test_a_variance_component_of_zero(power):
    def nll(p, y):
        return -norm.logpdf(y, p["mu"], jnp.sqrt(9 + p["extra"] ** power)).sum()

    fit = hmjax.fit(nll, {"mu": 0.0, "extra": hmjax.positive(1.0)}, Y)
    assert (fit.status, fit.estimates["extra"]) == ("boundary", 0)
    assert fit.se["mu"] == pytest.approx(3 / 60**0.5, rel=1e-4)


def test_a_saddle_is_left():
    def saddle(p, _):
        return p["x"] * p["y"] + p["x"] ** 4 + p["y"] ** 4

    fit = hmjax.fit(saddle, {"x": 0.0, "y": 0.0})
    assert (fit.status, fit.nll) == ("converged", pytest.approx(-1 / 8))


@pytest.mark.parametrize("objective", [lambda x: x, lambda x: -(x**2), lambda x: x**3])
def test_no_minimum_is_never_a_maximum_likelihood(objective):
    assert not hmjax.fit(lambda p, _: objective(p["x"]), {"x": -1.0}).status.is_maximum


def test_identical_values_have_no_maximum():
    assert not hmjax.fit(normal, NORMAL, np.full(10, 5.0)).status.is_maximum


def test_fixing_and_tying():
    y = Y.reshape(4, 15)

    def nll(p, y):
        return normal({"mu": p["mu"][:2, None], "sd": p["sd"]}, y[:2]) + normal(
            {"mu": p["mu"][2:, None], "sd": p["other"]}, y[2:]
        )

    means = hmjax.free([0, 0, 0, 2.5], groups=["a", "b", "a", None])
    fit = hmjax.fit(nll, {"other": hmjax.tied("sd"), "mu": means, "sd": hmjax.positive(1)}, y)
    exact = np.array([y[[0, 2]].mean(), y[1].mean(), y[[0, 2]].mean(), 2.5])
    sd = np.sqrt(((y - exact[:, None]) ** 2).mean())
    assert fit.n_parameters == 3
    np.testing.assert_allclose(fit.estimates["mu"], exact)
    np.testing.assert_allclose(fit.se["mu"], sd * np.sqrt([1 / 30, 1 / 15, 1 / 30, 0]), rtol=1e-4)
    assert fit.estimates["other"] == fit.estimates["sd"] == pytest.approx(sd)


def test_mixed_bounds_in_one_array():
    bounds = hmjax.bounded([0, 1, 0, 0], [-np.inf, 0, -1, -np.inf], [np.inf, np.inf, 1, 3])
    fit = hmjax.fit(lambda p, t: ((p["x"] - t) ** 2).sum(), {"x": bounds}, [2000, -1, 0.5, 4])
    np.testing.assert_allclose(fit.estimates["x"], [2000, 0, 0.5, 3])
    assert fit.on_bound == ("x[1]", "x[3]")


@pytest.mark.parametrize("counts", [[30, 15, 5], [0, 40, 10], [50, 0, 0], [0, 0, 50]])
def test_multinomial_probabilities(counts):
    def nll(p, counts):
        return -jax.scipy.special.xlogy(counts, p["p"]).sum()

    fit = hmjax.fit(nll, {"p": hmjax.probabilities(np.ones(3) / 3)}, np.array(counts, float))
    share = np.array(counts) / 50
    np.testing.assert_allclose(fit.estimates["p"], share, atol=1e-8)
    se = np.where(share % 1 == 0, np.nan, np.sqrt(share * (1 - share) / 50))
    np.testing.assert_allclose(fit.se["p"], se, rtol=1e-4)
    assert (fit.n_parameters, fit.status) == (2, "converged" if all(counts) else "boundary")


def test_every_parameter_fixed():
    fit = hmjax.fit(normal, {"mu": hmjax.fixed(3), "sd": hmjax.fixed(2)}, Y)
    assert (fit.status, fit.n_parameters, fit.se) == ("converged", 0, {"mu": 0, "sd": 0})
    assert fit.nll == pytest.approx(-stats.norm.logpdf(Y, 3, 2).sum())
    assert fit.derive(lambda p: p["mu"] * 2).estimates == {"value": 6}
    assert hmjax.fit(lambda p, y: y.sum(), {}, Y).nll == pytest.approx(Y.sum())


def test_delta_method_keeps_a_nan_in_its_own_quantity():
    fit = hmjax.fit(normal, NORMAL, Y)
    derived = fit.derive(lambda p: {"variance": p["sd"] ** 2, "bad": jnp.log(-p["sd"])})
    assert list(derived.estimates) == ["variance", "bad"]
    assert derived.se["variance"] == pytest.approx(Y.var() * (2 / 60) ** 0.5, rel=1e-4)
    assert np.isnan([derived.estimates["bad"], derived.se["bad"]]).all()


def test_intervals_stay_in_range():
    limits = hmjax.fit(normal, NORMAL, Y).intervals(0.9)
    z = stats.norm.ppf([0.05, 0.95])
    np.testing.assert_allclose(limits["mu"], Y.mean() + z * Y.std() / 60**0.5, rtol=1e-5)
    np.testing.assert_allclose(limits["sd"], Y.std() * np.exp(z / 120**0.5), rtol=1e-5)


def test_many_starts_list_the_distinct_optima():
    def wells(p, _):
        return (p["x"] ** 2 - 1) ** 2 + 0.3 * p["x"]

    left, _, right = np.sort(np.roots([4, 0, -4, 0.3]))
    assert hmjax.fit(wells, {"x": 1.0}).estimates["x"] == pytest.approx(right)
    fit = hmjax.fit(wells, {"x": 1.0}, starts=40)
    assert [o.estimates["x"] for o in fit.optima] == pytest.approx([left, right], abs=1e-4)
    assert sum(o.starts for o in fit.optima) == 40
    listed = hmjax.fit(wells, {"x": 1.0}, starts=[{"x": 1.1}, {"x": -1.1}])
    assert listed.estimates["x"] == pytest.approx(left)


@pytest.mark.long
@pytest.mark.parametrize("optimiser", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_optax_optimisers(optimiser):
    assert_normal(hmjax.fit(normal, NORMAL, Y, optimiser=optimiser), Y)
    rows = Y.reshape(2, 30)
    assert_normal(hmjax.fit_batch(normal, NORMAL, rows, optimiser=optimiser)[1], rows[1])


def test_an_optax_optimiser_is_not_rescued():
    assert hmjax.fit(normal, NORMAL, Y, optimiser=optax.sgd(1e-9)).status == "not-converged"


def test_a_batch_survives_a_bad_series():
    y = np.random.default_rng(2).normal(3, 2, (100, 60))
    y[17] = np.nan
    shares = []
    batch = hmjax.fit_batch(normal, NORMAL, y, progress=shares.append)
    assert batch.counts() == {"converged": 99, "failed": 1}
    assert batch.status[17] is hmjax.Status.FAILED
    np.testing.assert_allclose(batch.estimates["mu"], y.mean(1), rtol=1e-7)
    np.testing.assert_allclose(batch.se["mu"], y.std(1) / 60**0.5, rtol=1e-4)
    assert shares == sorted(shares)
    assert shares[-1] == 1


def test_a_result_does_not_depend_on_its_batch(monkeypatch):
    y = np.random.default_rng(3).normal(3, 2, (700, 60))
    whole = hmjax.fit_batch(normal, NORMAL, y, starts=3)
    monkeypatch.setattr("hmjax.core.optimise.search._TASKS_A_CHUNK", 100)
    monkeypatch.setattr(
        "hmjax.core.backend.parallel.worker_devices", lambda most=None: jax.devices()[:1]
    )
    part = hmjax.fit_batch(normal, NORMAL, y[::-7], starts=3)
    np.testing.assert_array_equal(part.values, whole.values[::-7])
    assert part[99].optima[0].nll == whole[6].nll


def test_workers_with_whole_chunks_change_no_result(monkeypatch):
    nll = hmjax.lanewise(lambda p, y: -norm.logpdf(y, p["mu"], p["sd"]).sum(0))
    y, shares = np.random.default_rng(3).normal(3, 2, (700, 60)), []
    monkeypatch.setenv("HMJAX_THREADS", "1")
    whole = hmjax.fit_batch(nll, NORMAL, y, starts=3)
    np.testing.assert_allclose(whole.estimates["sd"], y.std(1), rtol=1e-7)
    monkeypatch.setenv("HMJAX_THREADS", "3")
    monkeypatch.setattr("hmjax.core.optimise.search._TASKS_A_CHUNK", 500)
    apart = hmjax.fit_batch(nll, NORMAL, y, starts=3, progress=shares.append)
    np.testing.assert_array_equal(apart.values, whole.values)
    assert shares[-1] == 1
    with pytest.raises(ZeroDivisionError):
        hmjax.fit_batch(nll, NORMAL, y, progress=lambda share: 1 / 0)


@pytest.mark.long
def test_information_at_the_start_becomes_the_curvature_of_each_fold():
    def nll(p, _):
        return 3 * (p["a"] - 2) ** 2 + 5 * (p["b"] - 0.3) ** 2 + 7 * ((p["c"] - 4) ** 2).sum()

    tied = hmjax.bounded([4.0, 4.0], 1, np.inf, groups=[0, 0])
    layout = Layout({"a": 2.0, "b": hmjax.bounded(0.3, -1, 2), "c": tied})
    x = layout.encode(layout.start[None], 0)

    def folded(at):
        return nll(layout.blocks.decode(at[:, None], layout.constants, jnp), None).sum()

    found = layout.blocks.curvature(x.T, np.array([[6.0, 10, 14, 14]]).T, layout.constants, np).T
    np.testing.assert_allclose(found[0], np.diag(jax.hessian(folded)(x[0])))


def test_one_compilation_serves_starts_bounds_and_folds(compilations):
    def nll(p, y):
        return normal(p, y) * p["weight"]

    def fit(start, lower, y):
        sd = hmjax.bounded(1, lower, np.inf)
        return hmjax.fit(nll, {"mu": start, "sd": sd, "weight": hmjax.fixed(start)}, y)

    fit(1, 0, Y[1:])
    assert compilations
    compilations.clear()
    for fold in range(20):
        y = np.delete(Y, fold)
        assert fit(1.0 + fold, fold / 100, y).estimates["mu"] == pytest.approx(y.mean())
    assert not compilations


def test_a_data_frame_is_a_dict_of_columns():
    frame = pd.DataFrame({"y": Y.astype("float32")})
    assert_normal(hmjax.fit(lambda p, d: normal(p, d["y"]), NORMAL, frame), Y)


def test_results_cannot_be_changed():
    batch = hmjax.fit_batch(normal, NORMAL, Y.reshape(2, 30))
    with pytest.raises(ValueError, match="read-only"):
        batch.estimates["mu"][0] = 0


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: hmjax.fit(lambda p, y: y - p["mu"], NORMAL, Y), r"one number.*\(60,\)"),
        (lambda: hmjax.fit(lambda p, y: None, NORMAL, Y), "one number"),
        (lambda: hmjax.fit(lambda p, y: np.log(p["sd"]), NORMAL, Y), "use jax.numpy"),
        (lambda: hmjax.fit(normal, {"mu": "a"}, Y), "'mu'.*must be a number"),
        (lambda: hmjax.fit(normal, {"mu": np.nan}, Y), "'mu'.*finite"),
        (lambda: hmjax.fit(normal, {"mu": hmjax.tied("nu")}, Y), "tied to 'nu'"),
        (lambda: hmjax.fit(normal, None, Y), "dict"),
        (lambda: hmjax.fit(normal, NORMAL, {"y": ["a"]}), r"data\['y'\] must hold numbers"),
        (lambda: hmjax.fit(normal, NORMAL, Y, starts=0), "starts must be"),
        (lambda: hmjax.fit(normal, NORMAL, Y, starts=[{"sd": -1}]), "sd is missing or outside"),
        (lambda: hmjax.fit(normal, NORMAL, Y, starts=[{"nu": 1}]), "names 'nu'"),
        (lambda: hmjax.fit(normal, NORMAL, Y, optimiser="adam"), "from optax"),
        (lambda: hmjax.fit_batch(normal, NORMAL, {"a": Y, "b": Y[1:]}), "has 60.*has 59"),
        (lambda: hmjax.positive(0), "above 0"),
        (lambda: hmjax.bounded(2, 0, 1), "outside its bounds"),
        (lambda: hmjax.bounded(0, 1, 0), "under the upper"),
        (lambda: hmjax.probabilities([0.5, 0.6]), "sum to 1"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(hmjax.InputError, match=words):
        call()


def test_a_hessian_by_differences_gives_the_exact_errors():
    y = np.random.default_rng(0).normal(1, 2, 30)

    def nll(p, y):
        return (jnp.log(p["sd"]) + 0.5 * ((y - p["mu"]) / p["sd"]) ** 2).sum(0)

    start = {"mu": 0.0, "sd": hmjax.positive(1.0)}
    fit = hmjax.fit(hmjax.lanewise(nll, 1, differences=True), start, y)
    assert [fit.se["mu"], fit.se["sd"]] == pytest.approx(y.std() / np.sqrt([30, 60]), 1e-5)
    doubled = hmjax.lanewise(lambda p, y: nll(p | {"mu": p["mu"] + p["more"]}, y), 1, True)
    assert hmjax.fit(doubled, start | {"more": 0.0}, y).unidentified == ("mu", "more")
