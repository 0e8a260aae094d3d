"""Quantities that depend on the random effects: their variance, and their bias."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.linalg import splu

from hmjax.core.arrays import Floats, Ints, Named, Tree
from hmjax.core.compute.kernel import Kernel, map_blocks
from hmjax.core.laplace import probing
from hmjax.core.laplace.integration import conditional_of, hessian
from hmjax.core.likelihood.forms import Likelihood, each_lane, like
from hmjax.core.likelihood.problem import Problem
from hmjax.core.parameters.elements import Elements
from hmjax.core.parameters.layout import Layout
from hmjax.core.results.delta import Delta
from hmjax.core.results.origin import Derivation, Origin

_EPSILON = " epsilon"


@np.errstate(all="ignore")
def scatter_of(origin: Origin, elements: Elements) -> Floats:
    """(fit, element): the variance of each derived quantity, given the other parameters.

    One that rests on a single effect is told by three directions, as in probing, with no solve.
    """
    layout, values, fits = origin.problem.layout, origin.values, np.arange(len(origin.points))
    weight = np.random.default_rng(0).uniform(1, 2, layout.n_random)
    effect = layout.effect
    directions = (
        np.stack([np.ones(len(effect)), effect, weight[effect]], 1) * (effect >= 0)[:, None]
    )
    delta = Delta(origin.derivation, layout.elements, 3, origin.data, {})
    along = np.broadcast_to(directions, (len(fits), *directions.shape))
    changes = delta(values, fits, along, np.zeros(values.shape, bool))[1]
    plain, counted, weighted = np.moveaxis(changes, -1, 0)
    which = np.nan_to_num(np.round(counted / plain)).clip(0, len(weight) - 1).astype(int)
    scatter = np.where(weighted == 0, 0.0, plain**2 * origin.variance[fits[:, None], which])
    several = np.abs(weighted - plain * weight[which]) > 1e-9 * np.abs(weighted)
    for k in np.flatnonzero(several.any(1) & np.isfinite(origin.variance).all(1)).tolist():
        for own, slopes, solved in _solved(origin.only(k), elements, np.flatnonzero(several[k])):
            scatter[k, own] = (slopes * solved).sum(1)
    return scatter


def scatter_between(origin: Origin, elements: Elements, which: Ints) -> Floats:
    """The covariance of some of one fit's derived quantities, given the other parameters."""
    _, slopes, solved = map(np.concatenate, zip(*_solved(origin, elements, which), strict=True))
    return slopes @ solved.T


def _solved(origin: Origin, elements: Elements, which: Ints) -> Iterator[tuple[Any, ...]]:
    """Some of `which` at a time, their gradients in the effects, and H⁻¹ times those."""
    layout, values = origin.problem.layout, origin.values[0]
    factor = splu(hessian(origin.problem, origin.points[0], 0), "MMD_AT_PLUS_A", 0.0)
    random = np.flatnonzero(layout.effect >= 0)
    shape = len(values), layout.n_random
    of_effects = sparse.csr_array((np.ones(len(random)), (random, layout.effect[random])), shape)
    row = jax.tree.map(lambda leaf: leaf[0], origin.data)
    for name, span in elements.slices.items():
        kernel = _slopes_kernel(origin.derivation, tuple(layout.elements.shapes.items()), name)
        named = which[(which >= span.start) & (which < span.stop)]
        for part in probing.chunks(len(named), len(values)):
            places = named[part] - span.start
            slopes = map_blocks(kernel, 8, len(part), lambda k, at=places: (at[k], values, row))  # type: ignore[misc]
            slopes = slopes @ of_effects
            yield named[part], slopes, factor.solve(slopes.T).T


@lru_cache(maxsize=64)
def _slopes_kernel(
    derivation: Derivation, shapes: tuple[tuple[str, tuple[int, ...]], ...], name: str
) -> Kernel:
    """One name at a time, so that a NaN stays in the quantity that made it."""
    source = Elements(dict(shapes), np.empty(0), np.empty(0))

    def one(place: Array, values: Array, row: Tree) -> Array:
        return derivation(source.split(values), row)[name].ravel()[place]

    return Kernel(jax.vmap(jax.grad(one, 1), (0, None, None)), fuse=False)


@dataclass(frozen=True)
class _Tilted:
    nll: Likelihood
    derivation: Derivation
    names: tuple[str, ...]

    def __call__(self, p: Named, data: Tree) -> Array:
        def tilt(own: Named, epsilon: Array, row: Tree) -> Array:
            quantities = self.derivation(own, row)
            return epsilon @ jnp.concatenate([quantities[name].ravel() for name in self.names])

        own = {name: value for name, value in p.items() if name != _EPSILON}
        return self.nll(own, data[0]) + each_lane(self.nll, tilt)(own, p[_EPSILON], data[1])


def means_of(origin: Origin, elements: Elements, values: Floats, scatter: Floats) -> Floats:
    """`values`, as means over the random effects and not at their mode.

    Add ε times a quantity to the joint nll. The marginal nll's slope in ε at 0 is then its mean.
    """
    names = tuple(name for name, span in elements.slices.items() if (scatter[:, span] > 0).any())
    if not names:
        return values
    which, problem = elements.places(names), origin.problem
    layout = Layout({_EPSILON: np.zeros(len(which)), **problem.layout.parameters})
    nll = like(problem.objective.nll, _Tilted(problem.objective.nll, origin.derivation, names))
    tilted = Problem.of(
        nll, layout, (problem.data, origin.data), problem.count, problem.most_lanes == 1
    )
    found = conditional_of(tilted, np.pad(origin.points, ((0, 0), (len(which), 0))))
    means = values.copy()
    means[:, which] = np.where(np.isfinite(found.value)[:, None], found.gradient, np.nan)[
        :, : len(which)
    ]
    return means


class JointPrecision(NamedTuple):
    matrix: Any
    """A SciPy sparse array."""
    labels: list[str]


def joint_precision(origin: Origin, root: Floats, errors: Floats) -> JointPrecision:
    """Of one fit's estimates: the effects are normal about a mode that moves with the others."""
    layout = origin.problem.layout
    others = np.array([k for k in layout.blocks.leads if errors[k] > 0], int)
    effects, first = np.unique(layout.effect, return_index=True)
    random = first[effects >= 0]
    scores = root[others] / errors[others, None]
    matrix = np.linalg.inv(scores @ scores.T) / np.outer(errors[others], errors[others])
    if len(random):
        inner = hessian(origin.problem, origin.points[0], 0)
        following = root[random] @ root[others].T @ matrix
        pull = inner @ following
        matrix = sparse.block_array([[matrix + following.T @ pull, -pull.T], [-pull, inner]])
    places = np.concatenate([others, random])
    order = np.argsort(places)
    labels = [layout.elements.labels[k] for k in places[order]]
    return JointPrecision(sparse.csr_array(matrix)[order][:, order], labels)
