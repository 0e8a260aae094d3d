"""What a user of JAX expects: pytrees, static values, and the tools for debugging."""

import pickle
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import hmjax
from hmjax import InputError

Y = np.random.default_rng(0).normal(3.0, 2.0, 40)
NESTED = {"noise": {"sd": hmjax.positive(1.0), "mu": 0.0}}


def nested_nll(p, y):
    return -norm.logpdf(y, p["noise"]["mu"], p["noise"]["sd"]).sum()


@pytest.fixture(scope="module")
def fit():
    return hmjax.fit(nested_nll, NESTED, Y)


def test_results_come_back_in_the_parameters_shape(fit):
    exact = {"sd": Y.std(), "mu": Y.mean()}
    assert fit.estimates["noise"] == pytest.approx(exact)
    assert fit.se["noise"]["mu"] == pytest.approx(Y.std() / 40**0.5)
    assert fit.intervals()["noise"]["mu"] == pytest.approx(tuple(fit.table().loc["noise.mu"][2:]))
    assert fit.optima[0].estimates == pickle.loads(pickle.dumps(fit)).estimates == fit.estimates
    assert fit.table().index.tolist() == ["noise.sd", "noise.mu"]


def test_derived_quantities_take_the_pytree_and_may_be_nested(fit):
    derived = fit.derive(lambda p: {"ratio": {"cv": p["noise"]["sd"] / p["noise"]["mu"]}})
    twice = derived.derive(lambda q: 2 * q["ratio"]["cv"])
    assert twice.estimates["value"] == pytest.approx(2 * Y.std() / Y.mean())
    assert twice.se["value"] == pytest.approx(2 * derived.se["ratio"]["cv"])


def test_starts_and_priors_are_nested_or_by_flat_name():
    def prior(mu):
        return norm.logpdf(mu, 0, 0.1)

    one = hmjax.fit(
        nested_nll, NESTED, Y, priors={"noise": {"mu": prior}}, starts=[{"noise.sd": 2}]
    )
    other = hmjax.fit(
        nested_nll, NESTED, Y, priors={"noise.mu": prior}, starts=[{"noise": {"sd": 2}}]
    )
    assert one.estimates == other.estimates
    assert one.estimates["noise"]["mu"] < 0.2


class Normal(NamedTuple):
    mu: float
    sd: float


@jax.tree_util.register_dataclass
@dataclass
class Model:
    parts: list


@pytest.mark.parametrize(
    ("parameters", "mean_of"),
    [
        (0.0, lambda p: p),
        ((0.0, hmjax.fixed(1.0)), lambda p: p[0]),
        (Model([Normal(0.0, hmjax.tied("parts.0.mu")), None]), lambda p: p.parts[0].sd),
        ({"b": [0.0]}, lambda p: p["b"].sum()),
    ],
    ids=["an array", "a tuple", "classes", "a list of numbers is one array"],
)
def test_any_pytree(parameters, mean_of):
    found = hmjax.fit(lambda p, y: ((y - mean_of(p)) ** 2).sum(), parameters, Y)
    assert type(found.estimates) is (np.float64 if parameters == 0.0 else type(parameters))
    assert mean_of(found.estimates) == pytest.approx(Y.mean())


@pytest.mark.thorough
def test_a_pytree_serves_every_other_use(fit):
    assert fit.profile_intervals(["noise"]).index.tolist() == ["noise.sd", "noise.mu"]
    assert hmjax.check_gradient(nested_nll, NESTED, Y)
    assert len(hmjax.plot(fit).axes) == 2
    posterior = hmjax.sample(nested_nll, NESTED, Y)
    assert posterior.draws["noise"]["mu"].mean() == pytest.approx(Y.mean(), abs=0.05)

    def simulate(scenario, random):
        return random.normal(3, 2, 40), {"noise": {"mu": 3.0}}

    study = hmjax.Study(simulate, {"normal": hmjax.Candidate(nested_nll, NESTED)})
    assert study.run(5).summary()[["name", "true"]].to_numpy().tolist() == [["noise.mu", 3.0]]


def by_group(p, data):
    return ((data["y"].reshape(data["groups"], -1).mean(1) - p["mu"][: data["groups"]]) ** 2).sum()


def test_a_static_value_reaches_the_likelihood_as_it_is():
    for groups in (4, 2):
        data = {"y": np.stack([Y, 2 * Y]), "groups": hmjax.static(groups)}
        found = hmjax.fit_batch(by_group, {"mu": np.zeros(4)}, data).estimates["mu"]
        np.testing.assert_allclose(found[1, :groups], 2 * Y.reshape(groups, -1).mean(1))
    assert hmjax.static(1) != hmjax.static(True)


@pytest.mark.parametrize(
    "use",
    [jnp.zeros, jnp.arange, range, lambda n: jnp.ones(9)[:n], lambda n: jnp.ones(8).reshape(n, -1)],
)
def test_a_traced_size_is_named_with_its_remedy(use):
    with pytest.raises(InputError, match=r"data\['n'\] is a size.*hmjax\.static"):
        hmjax.fit(lambda p, data: p["mu"] ** 2 * len(use(data["n"])), {"mu": 1.0}, {"n": 4})


def test_other_errors_in_a_likelihood_stay_as_they_are():
    with pytest.raises(TypeError, match="incompatible shapes"):
        hmjax.fit(lambda p, y: (y * jnp.ones(3)).sum() * p["mu"], {"mu": 1.0}, Y)
    with pytest.raises(InputError, match="cannot change"):
        hmjax.static([1, 2])


def test_without_jit_a_likelihood_runs_as_python_in_the_callers_thread():
    import threading

    seen = []

    def nll(p, y):
        seen.append((threading.current_thread(), float(y[0]), bool(p["mu"] > 1)))
        return ((y - p["mu"]) ** 2).sum()

    with jax.disable_jit():
        found = hmjax.fit_batch(nll, {"mu": 0.0}, np.stack([Y, -Y]))
    np.testing.assert_allclose(found.estimates["mu"], [Y.mean(), -Y.mean()])
    here = threading.current_thread()
    assert set(seen) == {(here, Y[0], False), (here, Y[0], True), (here, -Y[0], False)}


def test_debug_print_shows_each_evaluation(capsys):
    def nll(p, y):
        jax.debug.print("mu is {:.3f}", p["mu"])
        return ((y - p["mu"]) ** 2).sum()

    hmjax.fit(nll, {"mu": 0.0}, Y)
    jax.effects_barrier()
    assert {"mu is 0.000", f"mu is {Y.mean():.3f}"} <= set(capsys.readouterr().out.splitlines())


def test_a_traced_fit_is_sent_to_solve():
    with pytest.raises(InputError, match=r"data is traced.*hmjax\.solve"):
        jax.jit(lambda y: hmjax.fit(nested_nll, NESTED, y).nll)(Y)
    with pytest.raises(InputError, match=r"start of mu is traced.*hmjax\.solve"):
        jax.grad(lambda mu: hmjax.fit(nested_nll, {"mu": mu}, Y).nll)(0.0)


def test_a_logit_whose_optimum_is_infinite_is_reached_in_few_steps_and_named():
    def nll(p, y):
        return ((y - p["mu"]) ** 2).sum() + jax.nn.softplus(-p["logit"])

    found = hmjax.fit(nll, {"mu": 0.0, "logit": 0.0}, Y)
    assert found.unidentified == ("logit",)
    assert found.nll == pytest.approx(40 * Y.var(), abs=1e-7)
    assert found.steps < 25  # halving its gradient down to the tolerance would take 30
