"""A function that means the same compiles nothing, and one that has changed is never stale."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from jax.scipy.stats import norm, poisson

import hmjax
from hmjax.core import fitting
from hmjax.core.backend import cache
from hmjax.core.backend.traced import Traced
from hmjax.core.objective.plain import HostObjective

Y = np.random.default_rng(0).normal(3.0, 2.0, size=(6, 5))
START = {"mu": 0.0, "sd": hmjax.positive(1.0)}
OUTSIDE = {"number": 1.0, "array": np.ones(1)}


@pytest.fixture(autouse=True)
def _as_in_a_notebook(monkeypatch):
    """With a cache on disk, a program could be loaded where it should have been reused."""
    monkeypatch.setattr(cache, "folder", None)
    monkeypatch.setitem(OUTSIDE, "number", 1.0)
    monkeypatch.setitem(OUTSIDE, "array", np.ones(1))


def run_cell():
    def nll(p, y):
        of_effects = norm.logpdf(p["u"], p["mu"], p["sd"]).sum()
        return -of_effects - norm.logpdf(y, p["u"], p["noise"]).sum()

    parameters = START | {"noise": hmjax.positive(1.0), "u": hmjax.random(np.zeros(5))}
    return nll, parameters, Y + 2 * np.arange(5)


def test_a_cell_that_is_run_again_compiles_nothing_whatever_is_fixed_or_profiled(compilations):
    def fit_and_derive(**changes):
        nll, parameters, y = run_cell()
        priors = {"sd": lambda sd: norm.logpdf(sd, 3.0, 10.0)}
        fit = hmjax.fit(nll, parameters | changes, y, priors=priors)
        return fit, fit.derive(lambda p: {"share": p["sd"] / p["noise"]})

    first, _ = fit_and_derive()
    compilations.clear()
    assert fit_and_derive()[0].nll == first.nll
    nll, parameters, y = run_cell()
    priors = {"sd": lambda sd: norm.logpdf(sd, 3.0, 10.0)}
    limit = first.profile_intervals(["sd"]).loc["sd", "upper"]
    held = hmjax.fit(nll, parameters | {"sd": hmjax.fixed(limit)}, y, priors=priors)
    assert 2 * (held.nll - first.nll) == pytest.approx(1.96**2, abs=0.01)
    for other in (hmjax.tied("sd"), hmjax.bounded(1.0, 0.5, 9.0)):
        assert hmjax.fit(nll, parameters | {"noise": other}, y, priors=priors).is_maximum
    assert not compilations


@jax.jit
def jitted(mu):
    return mu + OUTSIDE["number"]


def step(total, _):
    return total + OUTSIDE["number"], None


SHIFTED = {
    "a number": lambda mu: mu + OUTSIDE["number"],
    "an array changed in place": lambda mu: mu + OUTSIDE["array"],
    "under jit": jitted,
    "in a scan": lambda mu: lax.scan(step, mu, length=1)[0],
}


def change_to(value):
    OUTSIDE["number"] = OUTSIDE["array"][0] = value


@pytest.mark.parametrize("name", SHIFTED)
def test_a_changed_value_is_seen_and_an_earlier_fit_keeps_its_own(name):
    def nll(p, y):
        return 0.5 * ((y - SHIFTED[name](p["mu"])) ** 2).sum()

    before = hmjax.fit(nll, {"mu": 0.0}, Y)
    change_to(2.0)
    after = hmjax.fit(nll, {"mu": 0.0}, Y)
    assert [before.estimates["mu"], after.estimates["mu"]] == pytest.approx(Y.mean() - np.r_[1, 2])
    limits = before.profile_intervals().loc["mu", ["lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(limits, before.intervals()["mu"], atol=1e-3)


def test_so_it_is_in_a_batch_a_prior_and_a_derived_quantity():
    def prior(mu):
        return -0.5 * (mu - OUTSIDE["number"]) ** 2

    def nll(p, y):
        return 0.5 * ((y - OUTSIDE["number"] - p["mu"]) ** 2).sum()

    def quantity(p):
        return p["mu"] * OUTSIDE["number"]

    for value in (1.0, 2.0):
        change_to(value)
        fits = hmjax.fit_batch(nll, {"mu": 0.0}, Y, priors={"mu": prior})
        expected = ((Y - value).sum(1) + value) / 6
        np.testing.assert_allclose(fits.derive(quantity).estimates["value"], expected * value)


@pytest.mark.long
def test_so_it_is_in_a_density_and_a_curve():
    def density(p, y):
        return poisson.logpmf(y, p["mean"] * OUTSIDE["number"])

    counts, ssb = np.arange(20.0) % 5, np.linspace(1, 3, 20)
    stock = pd.DataFrame({"year": np.arange(20), "ssb": ssb, "recruits": ssb * (counts + 1)})
    regimes = hmjax.Regimes(density, {"mean": hmjax.positive(1.0)}, regimes=1)
    curve = hmjax.Curve(lambda p, ssb: p["a"] + OUTSIDE["number"] + jnp.log(ssb), {"a": 0.0})
    recruitment = hmjax.Recruitment(curve, regimes=1)
    for value in (1.0, 2.0):
        change_to(value)
        assert regimes.fit(counts).estimates["mean"] == pytest.approx([2 / value])
        level = np.log(counts + 1).mean() - value
        assert recruitment.fit(stock).estimates["a"] == pytest.approx([level])


def test_an_earlier_regime_fit_decodes_as_it_did_and_pickles_no_other_density():
    def density(p, y):
        return poisson.logpmf(y, p["mean"] * OUTSIDE["number"])

    counts = np.repeat([3.0, 9.0, 3.0], 10) + np.arange(30) % 3
    change_to(1.0)
    fit = hmjax.Regimes(density, {"mean": hmjax.positive(5.0)}).fit(counts, starts=4)
    assert list(pickle.loads(pickle.dumps(fit)).decode(counts).path) == list(fit.path)
    change_to(3.0)
    assert list(fit.decode(counts).path) == list(fit.path)
    with pytest.raises(hmjax.InputError, match="as it was when fitted"):
        pickle.loads(pickle.dumps(fit)).decode(counts)


def with_rule(slope, reverse):
    if reverse:
        square = jax.custom_vjp(lambda x: x**2)
        square.defvjp(lambda x: (square(x), x), lambda x, back: (slope * x * back,))
    else:
        square = jax.custom_jvp(lambda x: x**2)
        square.defjvp(lambda x, change: (square(*x), slope * x[0] * change[0]))
    return Traced(lambda x: square(x), np.ones(()))


@pytest.mark.parametrize("reverse", [False, True])
def test_an_edited_rule_for_a_derivative_is_another_function(reverse):
    assert with_rule(2.0, reverse) == with_rule(2.0, reverse) != with_rule(3.0, reverse)


def test_a_callback_counts_by_what_it_holds():
    def calling(factor):
        return Traced(lambda x: jax.pure_callback(lambda a: a * factor, x, x), np.ones(2))

    assert calling(2.0) == calling(2.0) != calling(3.0)


def test_dicts_keep_their_order():
    traced = Traced(lambda p: {name: p[name] for name in reversed(p)}, {"a": Y, "b": Y})
    assert [*traced({"a": Y, "b": Y})] == ["b", "a"]


def test_a_long_loop_gets_the_compiled_search_with_the_same_answer(monkeypatch):
    for name in ("_FEWEST_FITS", "_MOST_FITS"):
        monkeypatch.setattr(fitting, name, 1)

    def nll(p, y):
        return -norm.logpdf(y, p["mu"] + 0.125, p["sd"]).sum()

    first, second = (hmjax.fit(nll, START, Y) for _ in range(2))
    on_host = [isinstance(fit.origin.problem.function, HostObjective) for fit in (first, second)]
    assert on_host == [True, False]
    pd.testing.assert_frame_equal(first.table(), second.table(), rtol=1e-9)
