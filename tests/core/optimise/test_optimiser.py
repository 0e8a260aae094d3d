"""An optimiser of one's own, written as docs/architecture.md says."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import Array
from jax.scipy.stats import norm

import hmjax
from hmjax.core.optimise.optimiser import Optimiser


class State(NamedTuple):
    point: Array
    value: Array
    budget: Array
    done: Array
    gradient: Array
    length: Array


@dataclass(frozen=True)
class SteepestDescent(Optimiser):
    """Each step goes down the gradient, and is lengthened after a success."""

    def begin(self, start, kinds):
        lanes = jnp.zeros(len(start.budget))
        done = start.budget <= 0
        return State(start.x, lanes + jnp.inf, start.budget, done, -start.direction, lanes + 1e-3)

    def step(self, now, evaluate, kinds):
        x, effects = jnp.split(now.point, [len(kinds)])
        trial = x - now.length * now.gradient
        found = evaluate(trial, effects if len(effects) else None, ~now.done)
        is_lower = found.value < now.value
        point = jnp.concatenate([trial, found.effects]) if len(effects) else trial
        after = State(
            point=jnp.where(is_lower, point, now.point),
            value=jnp.where(is_lower, found.value, now.value),
            budget=now.budget - 1,
            done=(now.budget <= 1) | (now.length < 1e-12),
            gradient=jnp.where(is_lower, found.gradient, now.gradient),
            length=now.length * jnp.where(is_lower, 1.5, 0.25),
        )
        return jax.tree.map(lambda old, new: jnp.where(now.done, old, new), now, after)


Y = np.random.default_rng(0).normal(3.0, 2.0, (50, 20))
PARAMETERS = {"mu": 0.0, "sd": hmjax.positive(1.0)}


def test_it_fits_a_batch():
    def nll(p, y):
        return -norm.logpdf(y, p["mu"], p["sd"]).sum()

    batch = hmjax.fit_batch(nll, PARAMETERS, Y, optimiser=SteepestDescent())
    assert batch.counts() == {"converged": 50}
    np.testing.assert_allclose(batch.values, np.c_[Y.mean(1), Y.std(1)], 1e-6)
    assert batch.steps.min() > 30  # BFGS takes fewer


@pytest.mark.long
def test_it_fits_random_effects():
    def nll(p, y):
        return -norm.logpdf(y, p["u"]).sum() - norm.logpdf(p["u"], p["mu"], p["sd"]).sum()

    parameters = PARAMETERS | {"u": hmjax.random(np.zeros(20))}
    fit = hmjax.fit(nll, parameters, Y[0], optimiser=SteepestDescent())
    np.testing.assert_allclose(fit.values[:2], [Y[0].mean(), (Y[0].var() - 1) ** 0.5], 1e-6)
