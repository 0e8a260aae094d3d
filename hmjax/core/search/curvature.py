"""What the exact Hessian says of a point: is it a maximum, how sure is it, and where to go if not.

Every test is made on the Hessian scaled to a unit diagonal, so none depends on a parameter's units.
"""

import threading
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from hmjax.core.arrays import Bools, Floats, Ints, Tree
from hmjax.core.compute.kernel import map_blocks
from hmjax.core.compute.threads import run_in_threads, worker_devices
from hmjax.core.likelihood.objective import Derivatives, derivatives_kernel
from hmjax.core.likelihood.problem import Problem
from hmjax.core.parameters.blocks import Kind
from hmjax.core.search.bfgs import MOST_SLACK

_GAIN = 1e-6
"""A Newton step must promise less than this much of the nll."""
_NO_EFFECT = 1e-6
"""A coordinate is flat if its curvature, over its natural span, is under this."""
_SADDLE = -1e-4
_DOUBTFUL = 1e-3
"""Under this eigenvalue, a leftover gradient could be all that bends a ridge."""


class Curvature(NamedTuple):
    """One row a point."""

    value: Floats
    is_minimum: Bools
    doubtful: Bools
    """Another search, from `direction` with `variance`, might go lower or settle a flat ridge."""
    direction: Floats
    variance: Floats
    correction: Floats
    """The last Newton step, too small to be worth an evaluation. Random effects follow it."""
    root: Floats
    """(element, column). Over the columns that are not `flat`, root rootᵀ is the covariance."""
    flat: Bools
    scatter: Floats
    """The variance of each random effect, given the other parameters."""
    slack: Floats
    """A change in the nll that noise could have kept the search from making."""


def derivatives_at(problem: Problem, x: Floats, series: Ints) -> Derivatives:
    def arguments(rows: Ints) -> tuple[Tree, ...]:
        return x[rows], problem.layout.constants, problem.rows(series[rows])

    kernel = derivatives_kernel(problem.objective, problem.fuse_derivatives)
    return map_blocks(kernel, problem.lanes, len(x), arguments)


def examine(problem: Problem, x: Floats, series: Ints) -> Curvature:
    found = derivatives_at(problem, x, series)
    unbounded = problem.layout.kinds == Kind.REAL

    def part(at: Ints, stop: threading.Event) -> Curvature:
        return _curvature(x[at, : len(unbounded)], jax.tree.map(lambda a: a[at], found), unbounded)

    shares = np.array_split(np.arange(len(x)), min(len(worker_devices()), 1 + len(x) // 256))
    parts = run_in_threads([partial(part, share) for share in shares])
    return Curvature(*map(np.concatenate, zip(*parts, strict=True)))


def compile_ahead(problem: Problem) -> None:
    """Have `examine` ready. This takes longer than all else on a first fit."""
    rows = np.zeros(problem.lanes, int)
    x = np.zeros((problem.lanes, problem.layout.size + problem.layout.n_random))
    kernel = derivatives_kernel(problem.objective, problem.fuse_derivatives)
    kernel.compiled(worker_devices()[0], x, problem.layout.constants, problem.rows(rows))


@np.errstate(all="ignore")
def _curvature(x: Floats, found: Derivatives, unbounded: Bools) -> Curvature:
    value, gradient, hessian, jacobian = found[:4]
    size = gradient.shape[1]
    finite = np.isfinite(value + (x * x + gradient).sum(1) + (hessian * hessian).sum((1, 2)))
    x = np.where(finite[:, None], x, 0.0)
    gradient = np.where(finite[:, None], gradient, 0.0)
    hessian = np.where(finite[:, None, None], 0.5 * (hessian + hessian.mT), np.eye(size))

    span = np.where(unbounded, np.maximum(1.0, np.abs(x)), 1.0)
    diagonal = np.abs(np.einsum("nii->ni", hessian))
    noise = np.zeros(len(x)) if found.noise is None else np.where(finite, found.noise, 0.0)
    slack = np.minimum(300 * noise, MOST_SLACK)
    # A logarithm of a scale, on its way to −∞, is stopped by noise with about this much curvature.
    faint = _NO_EFFECT + 8 * slack[:, None] * np.minimum(span, 20) ** 2 * unbounded
    idle = np.abs(hessian * span[:, None] * span[..., None]).max(2, initial=0) < faint
    scale = np.where(idle, span, np.maximum(diagonal, _NO_EFFECT / span**2) ** -0.5)
    scaled = hessian * scale[:, None] * scale[..., None]
    scaled[idle[:, None] | idle[..., None]] = 0.0
    scaled = np.clip(scaled, -1e100, 1e100)
    slope = gradient * scale
    eigenvalues, vectors = np.linalg.eigh(scaled)
    along = np.einsum("nij,ni->nj", vectors, slope)

    # On a curved ridge, the smallest eigenvalue is in proportion to the gradient that is left in
    # the stiffer directions, so it can be trusted only once that is smaller still.
    across = np.einsum("nij,ni->nj", vectors, np.where(idle, 0.0, slope))
    leftover = np.sqrt(across**2 @ np.tri(size, k=-1))
    leftover = np.maximum(0.0, leftover - 4e-15 * np.linalg.norm(x / scale, axis=1, keepdims=True))
    rounding = 1e-13 * size + noise[:, None]
    flat = eigenvalues < rounding + np.minimum(10 * leftover, _DOUBTFUL)
    weight = np.where(flat, 1.0, 1 / eigenvalues)
    gain = 0.5 * (along**2 * weight).sum(1)
    lowest = eigenvalues.min(1, initial=np.inf)
    is_minimum = finite & (gain < _GAIN + slack + 1e-14 * np.abs(value)) & (lowest > _SADDLE)

    columns = scale[..., None] * vectors
    correction = -np.einsum("nij,nj->ni", columns, np.where(flat, 0.0, along * weight))
    steps = np.where(np.abs(eigenvalues) > rounding, -along / np.abs(eigenvalues), 0.0)
    # Leave a saddle along its downward curves, by a step that should gain half a unit of nll.
    steps += np.where(eigenvalues < _SADDLE, np.copysign((-eigenvalues) ** -0.5, -along), 0.0)
    direction = np.einsum("nij,nj->ni", columns, steps)
    direction[is_minimum] = 0.0  # a line search could not tell so small a gain from rounding
    # Toward a maximum at infinity the gain dwindles, but the steps do not.
    drifting = (unbounded & (np.abs(correction) > 1e-3 * span)).any(1)

    # A coordinate may look idle only because its units are small. Its own parabola tells.
    own_step = -gradient / diagonal
    hidden = idle & (diagonal > 0) & (-0.5 * gradient * own_step > _GAIN + slack[:, None])
    direction += np.where(hidden, own_step, 0.0)
    small = (np.abs(eigenvalues) > rounding) & (eigenvalues < np.minimum(1e3 * leftover, _DOUBTFUL))
    unsettled = small.any(1)
    correction, scatter = np.where(is_minimum[:, None], correction, 0.0), x[:, :0]
    if found.following is not None:
        following = np.nan_to_num(np.einsum("nij,nj->ni", found.following, correction))
        correction, scatter = np.hstack([correction, following]), found.variance
    return Curvature(
        value=value,
        is_minimum=is_minimum,
        doubtful=finite & (~is_minimum | unsettled | drifting | hidden.any(1)),
        direction=direction,
        variance=np.where(hidden, 1 / diagonal, scale**2),
        correction=correction,
        root=jacobian @ (columns * np.sqrt(weight)[:, None]),
        flat=flat,
        scatter=scatter,
        slack=slack,
    )
