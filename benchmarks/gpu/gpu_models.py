"""The GPU benchmarks' batches. From a number of series, each gives a function that fits them."""

import sys
from functools import partial
from pathlib import Path

import numpy as np

import hmjax
from hmjax.densities import AR1
from hmjax.studies.published.recruitment_scenarios import SCENARIOS

sys.path += [str(Path(__file__).parents[1]), str(Path(__file__).parents[1] / "laplace")]
import long_chain
import user_models


def built_in(regimes, series):
    ssb, recruits = SCENARIOS["recruitment-2"].simulate(range(series), seed=0)
    return lambda: hmjax.Recruitment(regimes=regimes).fit_batch(ssb, recruits, starts=1)


def users(regimes, series):
    ssb, recruits = SCENARIOS["recruitment-2"].simulate(range(series), seed=0)
    return partial(user_models.fit_regimes, ssb, recruits, regimes)


def regression(series):
    return partial(
        user_models.fit_counts, user_models.counts_data(series, np.random.default_rng(0))
    )


def chain(series):
    """Poisson counts over an AR(1) chain of 100 effects."""
    random = np.random.default_rng(0)
    counts = random.poisson(np.exp([1 + AR1(0.8, 0.7).sample(random, 100) for _ in range(series)]))
    parameters = {"mean": 0.0, "phi": hmjax.bounded(0.0, -1, 1), "sd": hmjax.positive(1.0)}
    parameters["u"] = hmjax.random(np.zeros(100))
    return partial(hmjax.fit_batch, long_chain.nll, parameters, counts * 1.0)


MODELS = {
    "built-in-2": partial(built_in, 2),
    "built-in-3": partial(built_in, 3),
    "users-2": partial(users, 2),
    "users-3": partial(users, 3),
    "regression": regression,
    "chain": chain,
}
