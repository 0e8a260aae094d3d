"""With float64 turned off after the import, hmjax refuses: it never computes in float32."""

import jax
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson

import hmjax
from hmjax.densities import AR1

STOCK = hmjax.example("recruitment")
Y = np.random.default_rng(3).normal(3, 2, (700, 60))
NORMAL = {"mu": 0.0, "sd": hmjax.positive(1.0)}


def normal(p, y):
    return -norm.logpdf(y, p["mu"], p["sd"]).sum()


def counts():
    return hmjax.Regimes(lambda p, y: poisson.logpmf(y, p["mean"]), {"mean": hmjax.positive(5.0)})


@pytest.fixture(params=["for the process", "for this thread"])
def turn_off(request):
    thread = jax.enable_x64(False)
    if request.param == "for the process":
        yield lambda: jax.config.update("jax_enable_x64", False)
        jax.config.update("jax_enable_x64", True)
    else:
        yield thread.__enter__
        thread.__exit__(None, None, None)


CALLS = {
    "fit": lambda: hmjax.fit(normal, NORMAL, Y[0]),
    "fit_batch": lambda: hmjax.fit_batch(normal, NORMAL, Y),
    "random effects": lambda: hmjax.fit(
        lambda p, y: -AR1(0.5).logpdf(p["u"]), {"u": hmjax.random(np.zeros(5))}
    ),
    "check_gradient": lambda: hmjax.check_gradient(normal, NORMAL, Y[0]),
    "sample": lambda: hmjax.sample(normal, NORMAL, Y[0]),
    "forward": lambda: hmjax.forward(np.zeros(2), np.zeros((2, 2)), np.zeros((5, 2))),
    "Regimes": lambda: counts().fit(np.arange(30)),
    "compare": lambda: hmjax.Recruitment().compare(STOCK),
    "Growth": lambda: hmjax.Growth().fit(hmjax.example("growth")),
    "Otoliths": lambda: hmjax.Otoliths().fit(hmjax.example("otoliths")),
    "Cusp": lambda: hmjax.Cusp("recruits", "ssb", "year").fit(STOCK),
    "TimeVaryingRicker": lambda: hmjax.TimeVaryingRicker().fit(STOCK),
    "example": lambda: hmjax.example("assessment"),
    "msy": lambda: hmjax.msy(STOCK, hmjax.read_biology(hmjax.example("biology"))),
    "skill": lambda: hmjax.skill(STOCK, models=["ricker"]),
    "Study": lambda: hmjax.load_study("recruitment-2").run(2),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_door_refuses(name, turn_off):
    turn_off()
    with pytest.raises(hmjax.InputError, match="float64 was turned off"):
        CALLS[name]()


def test_so_does_a_result_that_was_made_before(turn_off):
    fit = hmjax.Recruitment().fit(STOCK)
    turn_off()
    for call in [
        lambda: fit.derive(lambda p: p["sigma"]),
        fit.profile_intervals,
        lambda: fit.shifts,
        fit.simulate,
        fit.forecast,
    ]:
        with pytest.raises(hmjax.InputError, match="float64 was turned off"):
            call()


@pytest.mark.long
def test_so_does_an_assessment(turn_off):
    species, tables = hmjax.example("assessment")
    turn_off()
    with pytest.raises(hmjax.InputError, match="float64 was turned off"):
        hmjax.Assessment(**species).fit(**tables)


def test_the_remedy_works_in_every_thread(turn_off):
    usual = hmjax.fit_batch(normal, NORMAL, Y)
    turn_off()
    with jax.enable_x64(True):
        np.testing.assert_array_equal(hmjax.fit_batch(normal, NORMAL, Y).values, usual.values)
