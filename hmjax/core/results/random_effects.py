"""Derived quantities that depend on the random effects: their variance, and their bias.

Given the other parameters, the effects are normal about their mode with precision H. So a quantity
whose gradient in them is g has the conditional variance gᵀ H⁻¹ g.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.linalg import splu

from hmjax.core.arrays import Bools, Floats, Ints, Named, Tree
from hmjax.core.backend.kernel import Kernel
from hmjax.core.backend.parallel import map_blocks
from hmjax.core.objective.laplace import probing
from hmjax.core.objective.laplace.integration import conditional_of, hessian, on_marginal
from hmjax.core.objective.likelihood import BatchedLikelihood
from hmjax.core.objective.plain import Derivatives
from hmjax.core.objective.problem import Problem
from hmjax.core.optimise.diagnostics import check_hessian
from hmjax.core.parameters.elements import Elements
from hmjax.core.parameters.layout import Layout
from hmjax.core.results.delta import Delta
from hmjax.core.results.origin import Derivation, Origin

_EPSILON = " epsilon"
"""The name of the added parameter ε. The space keeps it apart from the user's names."""
_GRADIENTS_A_BLOCK = 8


@np.errstate(all="ignore")
def conditional_variance(origin: Origin, elements: Elements) -> Floats:
    """(fit, element): the variance of each derived quantity, given the other parameters.

    Most rest on a single effect, and need no solve. Three changes tell which, as in probing: with
    every effect moved by 1, by its own number, and by a random weight. The ratio of the first two
    is the effect's number, and the third confirms that there is no other.
    """
    layout, values = origin.problem.layout, origin.values
    fits, effect = np.arange(len(values)), layout.effect
    weight = np.random.default_rng(0).uniform(1, 2, layout.n_random)
    moves = np.stack([np.ones(len(effect)), effect, weight[effect]], 1) * (effect >= 0)[:, None]
    moves = np.broadcast_to(moves, (len(fits), *moves.shape))
    delta = Delta(origin.derivation, layout.elements, 3, origin.data, {}, len(fits) == 1)
    changes = delta(values, fits, moves, np.zeros(values.shape, bool)).root
    by_one, by_number, by_weight = np.moveaxis(changes, -1, 0)

    lone_effect = np.nan_to_num(np.round(by_number / by_one)).clip(0, len(weight) - 1).astype(int)
    of_lone_effect = by_one**2 * origin.variance[fits[:, None], lone_effect]
    variance = np.where(by_weight == 0, 0.0, of_lone_effect)

    has_several = np.abs(by_weight - by_one * weight[lone_effect]) > 1e-9 * np.abs(by_weight)
    has_mode = np.isfinite(origin.variance).all(1)
    for fit in np.flatnonzero(has_several.any(1) & has_mode).tolist():
        for part in _solved(origin.only(fit), elements, np.flatnonzero(has_several[fit])):
            variance[fit, part.elements] = (part.gradients * part.solved).sum(1)
    return variance


def conditional_covariance(origin: Origin, elements: Elements, which: Ints) -> Floats:
    """The covariance of some of one fit's derived quantities, given the other parameters."""
    parts = list(_solved(origin, elements, which))
    gradients = np.concatenate([part.gradients for part in parts])
    return gradients @ np.concatenate([part.solved for part in parts]).T


class _Solved(NamedTuple):
    elements: Ints
    gradients: Floats
    """(element, effect)."""
    solved: Floats
    """H⁻¹ times each."""


def _solved(origin: Origin, elements: Elements, which: Ints) -> Iterator[_Solved]:
    """One fit's gradients of the quantities `which` in the effects, and H⁻¹ times them."""
    layout, values = origin.problem.layout, origin.values[0]
    precision = hessian(origin.problem, origin.points[0], 0)
    factor = splu(precision, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    # Tied and grouped elements share an effect, whose gradient is the sum of theirs.
    random = np.flatnonzero(layout.effect >= 0)
    to_effects = sparse.csr_array(
        (np.ones(len(random)), (random, layout.effect[random])), (len(values), layout.n_random)
    )
    row = jax.tree.map(lambda leaf: leaf[0], origin.data)

    def arguments(places: Ints, block: Ints) -> tuple[Tree, ...]:
        return places[block], values, row

    for name, span in elements.slices.items():
        kernel = _gradient_kernel(origin.derivation, tuple(layout.elements.shapes.items()), name)
        of_name = which[(which >= span.start) & (which < span.stop)]
        for part in probing.chunks(len(of_name), len(values)):
            places = of_name[part] - span.start
            by_element = map_blocks(
                kernel, _GRADIENTS_A_BLOCK, len(part), partial(arguments, places)
            )
            gradients = by_element @ to_effects
            yield _Solved(of_name[part], gradients, factor.solve(gradients.T).T)


@lru_cache(maxsize=64)
def _gradient_kernel(
    derivation: Derivation, shapes: tuple[tuple[str, tuple[int, ...]], ...], name: str
) -> Kernel:
    """One name at a time, so that a NaN stays in the quantity that made it."""
    source = Elements(dict(shapes), np.empty(0), np.empty(0))

    def one(place: Array, values: Array, row: Tree) -> Array:
        return derivation(source.split(values), row)[name].ravel()[place]

    return Kernel(jax.vmap(jax.grad(one, argnums=1), in_axes=(0, None, None)), level=0)


@dataclass(frozen=True)
class _Tilted:
    """The joint nll plus ε times each element of the named quantities."""

    nll: BatchedLikelihood
    derivation: Derivation
    names: tuple[str, ...]

    def __call__(self, p: Named, data: tuple[Tree, Tree]) -> Array:
        of_likelihood, of_derivation = data
        users = {name: value for name, value in p.items() if name != _EPSILON}
        nll = self.nll(users, of_likelihood)
        return nll + self.nll.adapt(self._tilt)(users, p[_EPSILON], of_derivation)

    def _tilt(self, p: Named, epsilon: Array, row: Tree) -> Array:
        quantities = self.derivation(p, row)
        return epsilon @ jnp.concatenate([quantities[name].ravel() for name in self.names])


class Means(NamedTuple):
    """Derived quantities, with a row a fit. `Result` explains the fields."""

    values: Floats
    root: Floats
    flat: Bools
    scatter: Floats


def over_effects(origin: Origin, elements: Elements, at_mode: Means, *, with_errors: bool) -> Means:
    """The quantities' means over the random effects, in place of their values `at_mode`.

    Add ε times a quantity to the joint nll. The marginal nll's slope in ε at 0 is then its mean,
    and its curvature there is minus its variance, given the other parameters. The mean's error adds
    its change with those. Quantities that do not vary with the effects stay as they are.
    """
    varies = np.asarray((at_mode.scatter > 0).any(0))
    names = tuple(name for name, span in elements.slices.items() if varies[span].any())
    if not names:
        return at_mode
    places, problem = elements.places(names), origin.problem
    count, nll = len(places), problem.likelihood
    tilted = problem.related(
        nll.with_function(_Tilted(nll, origin.derivation, names)),
        Layout({_EPSILON: np.zeros(count), **problem.layout.parameters}),
        (problem.data, origin.data),
        problem.count,
        problem.lanes,
    )
    points = np.pad(origin.points, ((0, 0), (count, 0)))
    found = conditional_of(tilted, points)
    means = at_mode.values.copy()
    means[:, places] = np.where(
        np.isfinite(found.value)[:, None], found.gradient[:, :count], np.nan
    )
    if not with_errors:
        return at_mode._replace(values=means)

    def differentiate(marginal: Problem) -> Derivatives:
        return marginal.derivatives(found.x, np.arange(problem.count))

    second = on_marginal(tilted, points, differentiate, lambda _: found.x)
    return _with_errors(origin, at_mode._replace(values=means), second, places)


def _with_errors(origin: Origin, means: Means, tilted: Derivatives, places: Ints) -> Means:
    """`means` with their own errors, from derivatives in each ε and then in the coordinates."""
    count, layout = len(places), origin.problem.layout
    own = tilted._replace(
        gradient=tilted.gradient[:, count:],
        hessian=tilted.hessian[:, count:, count:],
        jacobian=np.concatenate([tilted.hessian[:, :count], tilted.jacobian[:, count:]], 1)[
            ..., count:
        ],
        mode_jacobian=None,
    )
    curvature = check_hessian(origin.points[:, : layout.size], own, layout.kinds, np)
    of_means, of_parameters = np.split(curvature.factor, [count], axis=1)
    # Every quantity's root must be in the same columns, so the others' are made again too.
    delta = Delta(
        origin.derivation, layout.elements, layout.size, origin.data, {}, len(of_means) == 1
    )
    unmarked = np.zeros(of_parameters.shape[:2], bool)
    root = delta(origin.values, np.arange(len(unmarked)), of_parameters, unmarked).root
    root[:, places] = of_means
    root[np.isnan(means.root)] = np.nan
    scatter = means.scatter.copy()
    scatter[:, places] = -np.einsum("nii->ni", tilted.hessian)[:, :count]
    return Means(means.values, root, curvature.flat, scatter)


class JointPrecision(NamedTuple):
    """The inverse covariance of parameters and random effects, from `Fit.joint_precision`.

    Attributes:
        matrix: A SciPy sparse array of (element, element), on the natural scale.
        labels: The label of each row and column, such as `u[3]`, in the order of the parameters.
    """

    matrix: sparse.csr_array
    labels: list[str]


def joint_precision(origin: Origin, root: Floats, errors: Floats) -> JointPrecision:
    """One fit's joint precision. The effects are normal about a mode that moves with the others.

    With P the other parameters' precision, and J the mode's change with them, it is [[P + JᵀHJ,
    −JᵀH], [−HJ, H]].
    """
    layout = origin.problem.layout
    others = np.array([k for k in layout.blocks.leads if errors[k] > 0], int)
    effects, first_element = np.unique(layout.effect, return_index=True)
    random = first_element[effects >= 0]

    # Inverting the correlation keeps parameters of very different sizes from spoiling it.
    scaled_root = root[others] / errors[others, None]
    correlation = scaled_root @ scaled_root.T
    matrix = np.linalg.inv(correlation) / np.outer(errors[others], errors[others])
    if len(random):
        of_effects = hessian(origin.problem, origin.points[0], 0)
        mode_change = root[random] @ root[others].T @ matrix
        coupling = of_effects @ mode_change
        matrix = sparse.block_array(
            [[matrix + mode_change.T @ coupling, -coupling.T], [-coupling, of_effects]]
        )
    places = np.concatenate([others, random])
    order = np.argsort(places)
    labels = [layout.elements.labels[k] for k in places[order]]
    return JointPrecision(sparse.csr_array(matrix)[order][:, order], labels)
