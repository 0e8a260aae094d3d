"""The Laplace marginal as a plain likelihood of the other parameters, for a sampler."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Floats, Named, Tree
from hmjax.core.laplace.integration import conditional, on_marginal
from hmjax.core.laplace.marginal import Marginal
from hmjax.core.likelihood.forms import Form, ForOneFit
from hmjax.core.likelihood.problem import Problem
from hmjax.core.parameters.layout import Layout
from hmjax.core.parameters.nesting import by_flat_name
from hmjax.core.sampling.posterior import Posterior
from hmjax.errors import InputError

Sampler = Callable[[Form, Named, Tree, Sequence[Named] | int], Posterior]
"""From a likelihood, its parameters, one row of data, and starts."""


def marginal_posterior(
    nll: Form, layout: Layout, rows: Tree, starts: Sequence[Named] | None, sampler: Sampler
) -> Posterior:
    """One series' posterior, with the random effects integrated out.

    Every search for their mode begins from the mode at the first start.
    """
    if not layout.n_random:
        raise InputError("There are no random effects to integrate out. Leave out laplace.")
    others = layout.without_effects
    given = [by_flat_name(start, layout.elements.shapes) for start in starts or ()]
    own_starts = [{name: one[name] for name in one if name in others} for one in given]

    # Here each other element is a coordinate of its own, on its natural scale.
    first = layout.elements.split(layout.start) | (own_starts[0] if starts else {})
    plain = Layout({**layout.parameters, **{name: first[name] for name in others}})
    point = plain.encode(plain.start[None], 0.0)

    def compute(marginal: Problem) -> Posterior:
        assert isinstance(marginal.objective, Marginal)
        mode = conditional(marginal, point, np.zeros(1, int)).x[:, plain.size :]
        likelihood = ForOneFit(_OfOthers(marginal.objective, tuple(others)))
        return sampler(likelihood, others, (rows, plain.constants[None], mode), own_starts or 1)

    def at_median(posterior: Posterior) -> Floats:
        return np.hstack([np.median(posterior.values, (0, 1))[None], point[:, plain.size :]])

    return on_marginal(Problem.of(nll, plain, rows, 1, alone=True), point, compute, at_median)


@dataclass(frozen=True)
class _OfOthers:
    """The marginal nll, as a function of the parameters that are not random, by name."""

    marginal: Marginal
    names: tuple[str, ...]

    def __call__(self, p: Named, data: Tree) -> Array:
        return _value(
            self.marginal, jnp.concatenate([p[name].ravel() for name in self.names]), data
        )


def _value_and_gradient(marginal: Marginal, x: Array, data: Tree) -> tuple[Array, Array]:
    users, constants, mode = data
    x, mode, users = jax.tree.map(lambda leaf: leaf[..., None], (x, mode, users))
    found = marginal.evaluate(x, mode, jnp.ones(1, bool), constants, users)
    return found.value[0], found.gradient[:, 0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(marginal: Marginal, x: Array, data: Tree) -> Array:
    return _value_and_gradient(marginal, x, data)[0]


@_value.defjvp
def _value_jvp(marginal: Marginal, primals: Tree, tangents: Tree) -> tuple[Array, Array]:
    value, gradient = _value_and_gradient(marginal, *primals)
    return value, gradient @ tangents[0]
