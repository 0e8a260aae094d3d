"""A fit that reaches no maximum says which line, and which row of the data, is at fault."""

import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from jax.scipy.stats import norm, poisson

import hmjax
from hmjax.core.backend.options import Options
from hmjax.core.backend.parallel import as_one_row
from hmjax.core.objective.data import as_arrays
from hmjax.core.objective.problem import Problem
from hmjax.core.optimise.failures import not_finite_at, wrong_sign
from hmjax.core.parameters.layout import Layout
from hmjax.densities import AR1

X = np.arange(6.0)
Y = np.array([0.3, 0.8, 2.4, 2.9, 4.4, 4.6])
GAPS = np.where(X == 3, np.nan, Y)
DATA = {"x": X, "y": Y, "gaps": GAPS, "in": pd.DataFrame({"n": [1, 2, 0, 2, 2.5, 1]})}
DATA |= {"X": np.column_stack([np.where(X == 0, np.nan, X), GAPS])}


def at_start(terms, parameters):
    layout, rows = Layout(parameters), as_one_row(as_arrays(DATA))
    problem = Problem.written(lambda p, d: terms(p, d).sum(), None, layout, rows, 1, Options())
    return problem, 0, layout.encode(layout.start[None], 0.0)[0]


NOT_FINITE = {
    "a gap": (
        lambda p, d: norm.logpdf(d["gaps"], p["b"] * d["x"]),
        "likelihood is nan", "data['gaps'][3] is nan", "`norm.logpdf(",
    ),
    "a gap that is masked too late": (
        lambda p, d: jnp.where(jnp.isnan(d["gaps"]), 0, norm.logpdf(d["gaps"], p["b"])),
        "gradient is nan", "data['gaps'][3] is nan", "jnp.where",
    ),
    "a gap from outside": (
        lambda p, d: norm.logpdf(GAPS, p["b"]), "entry [3] of an array from outside",
    ),
    "a gap after one that is cut off": (
        lambda p, d: (d["X"] @ jnp.full(2, p["b"]))[1:], "data['X'][3, 1] is nan",
    ),
    "a count that is not whole": (
        lambda p, d: poisson.logpmf(d["in"]["n"], p["b"]), "data['in']['n'][4] is 2.5", "whole",
    ),
    "such a count in a mixture": (
        lambda p, d: jnp.log(poisson.pmf(d["in"]["n"][:, None], p["b"] * X[:2]).sum(1)),
        "data['in']['n'][4] is 2.5",
    ),
    "a root at 0": (
        lambda p, d: jnp.sqrt(p["b"] * d["x"]),
        "gradient is", '`jnp.sqrt(p["b"] * d["x"])`', "data['x'][0] is 0",
    ),
    "a power at 0": (lambda p, d: (p["b"] * d["x"]) ** 1.5, "Hessian is", "data['x'][0] is 0"),
    "a logarithm after one that is masked": (
        lambda p, d: jnp.where(X > 2, jnp.log(d["x"] - 2), 0) + jnp.log(4.5 * p["b"] - d["x"]),
        "`jnp.log(4.5", "logarithm of -0.5", "data['x'][5] is 5",
    ),
    "in a scan": (
        lambda p, d: lax.scan(lambda n, c: (n - c, jnp.log(n)), 5.5 * p["b"], d["x"])[1],
        "`jnp.log(n)`", "logarithm of -0.5", "data['x'][3] is 3",
    ),
    "a gradient in a scan": (
        lambda p, d: lax.map(lambda n: jnp.sqrt(p["b"] * n), d["in"]["n"]),
        '`jnp.sqrt(p["b"] * n)`', "data['in']['n'][2] is 0",
    ),
    "in our density": (
        lambda p, d: AR1(1.5 * p["b"]).logpdf(d["y"]), "root of -1.25", "the parameter b is 1",
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", NOT_FINITE)
def test_what_reaches_the_result_is_named(name):
    terms, *words = NOT_FINITE[name]
    said = not_finite_at(*at_start(terms, {"b": 1.0}), "at the start")
    line = f"(line {terms.__code__.co_firstlineno} of test_failures.py)"
    assert [one for one in [*words, line] if one not in said] == [], said


@pytest.mark.long
def test_an_impossible_count_is_followed_through_a_markov_chain():
    def terms(p, d):
        emission = poisson.logpmf(d["in"]["n"][:, None], p["b"] * X[:2])
        return -hmjax.forward(np.log([0.5, 0.5]), np.log(np.full((2, 2), 0.5)), emission)

    assert "data['in']['n'][4] is 2.5" in not_finite_at(*at_start(terms, {"b": 1.0}), "")


def test_a_fixed_parameter_needs_no_derivative():
    given = at_start(lambda p, _: jnp.sqrt(p["a"]) + p["b"] ** 2, {"a": hmjax.fixed(0.0), "b": 1.0})
    assert not_finite_at(*given, "") == ""


def line(p, data):
    return -norm.logpdf(data["y"], p["b"] * data["x"] + p.get("u", 0)).sum()


def test_a_fit_and_a_check_of_the_gradient_say_so():
    for door in (hmjax.fit, hmjax.check_gradient):
        assert "data['y'][3] is nan" in door(line, {"b": 1.0}, {"x": X, "y": GAPS}).message


@pytest.mark.long
def test_only_the_first_failures_of_a_batch_are_explained():
    y = np.vstack([Y, np.where(np.eye(6), np.nan, Y)])
    good, *bad, last = hmjax.fit_batch(line, {"b": 1.0}, {"x": np.tile(X, (7, 1)), "y": y})
    assert (good.status, good.trouble) == ("converged", "")
    assert all(f"data['y'][{k}] is nan" in fit.message for k, fit in enumerate(bad))
    assert last.message == f"failed: {hmjax.Status.FAILED.remedy}"


def test_a_search_that_is_stopped_by_a_nan_says_so():
    fit = hmjax.fit(lambda p, _: p["b"] + jnp.where(p["b"] > 0, jnp.sqrt(p["b"]) ** 4, 0), {"b": 1})
    assert fit.status == "not-converged"
    assert 'where the search got stuck. `jnp.sqrt(p["b"])`' in fit.message


def test_a_missing_minus_sign_is_suspected_and_no_long_number_is_printed():
    fit = hmjax.fit(lambda p, y: -((y - p["b"]) ** 2).sum(), {"b": 0.0}, Y)
    assert "sign may be wrong" in fit.message
    assert not re.search(r"\d{20}", repr(fit) + fit._repr_html_())


def test_an_nll_that_falls_toward_a_bound_is_suspected_unless_it_subtracts_a_density():
    by_hand = hmjax.fit(
        lambda p, _: jnp.log(p["q"] * (1 - p["q"])), {"q": hmjax.bounded(0.4, 0, 1)}
    )
    assert re.search("as q nears its bound.*sign may be wrong", by_hand.message)
    exact = hmjax.fit(lambda p, _: -norm.logpdf(0.0, 0.0, p["sd"]), {"sd": hmjax.positive(1.0)})
    assert not exact.is_maximum
    assert "sign" not in exact.message


@pytest.mark.long
def test_with_random_effects_tmbs_sign_and_a_gap_are_named():
    def nll(p, data):
        return AR1(p["phi"], p["sd"]).logpdf(p["u"]) + line(p, data)

    parameters = {"b": 1.0, "phi": hmjax.bounded(0.3, -1, 1), "sd": hmjax.positive(3.0)}
    parameters["u"] = hmjax.random(np.zeros(6))
    said = hmjax.fit(nll, parameters, {"x": X, "y": Y}).message
    assert 'sign may be wrong: the nll adds `AR1(p["phi"], p["sd"]).logpdf(p["u"])`' in said
    assert "data['y'][3] is nan" in hmjax.fit(nll, parameters, {"x": X, "y": GAPS}).message


def walk(sign, p, y):
    return lax.scan(lambda total, one: (total + sign * norm.logpdf(one, p["a"]), None), 0.0, y)[0]


@pytest.mark.parametrize(
    ("terms", "is_wrong"),
    [
        (lambda p, d: norm.logpdf(d["y"], p["a"]), True),
        (lambda p, d: -norm.logpdf(d["y"], p["a"]), False),
        (lambda p, d: -(norm.logpdf(d["y"], p["b"]) - AR1(p["a"]).logpdf(d["y"])), True),
        (lambda p, d: -(norm.logpdf(d["y"], p["b"]) + AR1(p["a"]).logpdf(d["y"])), False),
        (lambda p, d: d["x"] @ poisson.logpmf(d["x"], p["a"]), True),
        (lambda p, d: -d["x"] @ poisson.logpmf(d["x"], p["a"]), False),
        (lambda p, d: jnp.where(d["x"] > 0, norm.logpdf(d["y"], p["a"]), 0) / 2, True),
        (lambda p, d: norm.logpdf(d["y"], p["a"]) / -2, False),
        (lambda p, d: walk(1, p, d["y"]), True),
        (lambda p, d: walk(-1, p, d["y"]), False),
        (lambda p, d: -walk(1, p, d["y"]), False),
        # Truncated at 0, conditional on a total, and less a constant.
        (lambda p, d: jnp.log1p(-jnp.exp(poisson.logpmf(0, p["a"]))), False),
        (
            lambda p, d: (
                poisson.logpmf(9, p["a"] + p["b"])
                - poisson.logpmf(4, p["a"])
                - poisson.logpmf(5, p["b"])
            ),
            False,
        ),
        (lambda p, d: poisson.logpmf(d["x"], d["x"]) - poisson.logpmf(d["x"], p["a"]), False),
    ],
)
def test_only_a_density_that_is_wrongly_added_is_accused(terms, is_wrong):
    said = wrong_sign(*at_start(terms, {"a": 0.5, "b": 1.0}), is_likely=False)
    assert ("sign may be wrong" in said) == is_wrong


@pytest.mark.long
def test_more_starts_keep_what_the_first_finds_alone(reference):
    """The first ends on a plateau that a restart leaves, and another start ties with that end."""
    ram = pd.read_csv(reference / "recruitment" / "ram_stock_recruit.csv")
    own = ram[(ram["stock"] == "BLSHARNPAC") & ram["year"].between(1971, 2000)]
    ssb, y = own["ssb"].to_numpy(), np.log(own["recruits"] / own["ssb"]).to_numpy()

    def nll(p, data):
        steps = jnp.array([[1 - p["q"][0], p["q"][0]], [p["q"][1], 1 - p["q"][1]]])
        errors = (data["y"][:, None] - p["a"] + p["b"] * data["x"][:, None]) / p["sd"]
        return -hmjax.forward(
            np.log([0.5, 0.5]), jnp.log(steps), -(errors**2) / 2 - jnp.log(p["sd"])
        )

    parameters = {"a": np.array([-0.5, 0.5]), "b": 0.0, "sd": hmjax.positive(0.5)}
    parameters["q"], data = (
        hmjax.bounded([0.1, 0.1], 0, 1),
        {"x": ssb / ssb.mean(), "y": y - y.mean()},
    )
    alone, of_three = (hmjax.fit(nll, parameters, data, starts=count).nll for count in (1, 3))
    assert of_three <= alone + 1e-6
