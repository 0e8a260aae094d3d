"""What the exact Hessian says of a point: is it a minimum, how sure is it, and where to go if not.

Every test is made on the Hessian scaled to a unit diagonal, so none depends on a parameter's units.
Arrays are NumPy's, with one row a point.
"""

import threading
from functools import partial
from typing import NamedTuple

import numpy as np

from hmjax.core.arrays import Bools, Floats, Ints, Tree
from hmjax.core.compute.batches import select_rows
from hmjax.core.compute.kernel import map_blocks
from hmjax.core.compute.threads import run_in_threads, worker_devices
from hmjax.core.likelihood.objective import Derivatives, derivatives_kernel
from hmjax.core.likelihood.problem import Problem
from hmjax.core.parameters.blocks import Kind
from hmjax.core.search.bfgs import MOST_SLACK

_GAIN = 1e-6
"""At a minimum, a Newton step promises less than this much of the nll."""
_NO_EFFECT = 1e-6
"""A coordinate is idle if its curvature, over its natural span, is under this."""
_SADDLE = -1e-4
"""An eigenvalue under this curves down."""
_DOUBTFUL = 1e-3
"""Under this eigenvalue, a leftover gradient could be all that bends a ridge."""
_POINTS_A_THREAD = 256


class Curvature(NamedTuple):
    """The findings on each point."""

    is_minimum: Bools
    """(point,)."""
    doubtful: Bools
    """(point,): another search might go lower, or settle a flat ridge."""
    direction: Floats
    """(point, coordinate): that search's first step."""
    variance: Floats
    """(point, coordinate): the diagonal of its first inverse Hessian."""
    correction: Floats
    """(point, coordinate and effect): the last Newton step, too small to be worth an evaluation."""
    root: Floats
    """(point, element, column). Over the columns that are not `flat`, root rootᵀ is the
    covariance."""
    flat: Bools
    """(point, column): the nll does not change along it."""
    effect_variance: Floats
    """(point, effect): of each random effect, given the other parameters."""
    slack: Floats
    """(point,): a change in the nll that noise could have kept the search from making."""


def derivatives_at(problem: Problem, x: Floats, series: Ints) -> Derivatives:
    """The exact derivatives at each row of `x`, on the data of its series."""

    def arguments(rows: Ints) -> tuple[Tree, ...]:
        return x[rows], problem.layout.constants, problem.rows(series[rows])

    kernel = derivatives_kernel(problem.objective, problem.fuse_derivatives)
    return map_blocks(kernel, problem.lanes, len(x), arguments)


def compile_ahead(problem: Problem) -> None:
    """Have `derivatives_at` ready. This takes longer than all else on a first fit."""
    x = np.zeros((problem.lanes, problem.layout.size + problem.layout.n_random))
    data = problem.rows(np.zeros(problem.lanes, int))
    kernel = derivatives_kernel(problem.objective, problem.fuse_derivatives)
    kernel.compiled(worker_devices()[0], x, problem.layout.constants, data)


def examine(problem: Problem, x: Floats, series: Ints) -> Curvature:
    """Judge each row of `x`, on the data of its series."""
    derivatives = derivatives_at(problem, x, series)
    unbounded = problem.layout.kinds == Kind.REAL
    searched = x[:, : problem.layout.size]

    def judge_share(share: Ints, stop: threading.Event) -> Curvature:
        return _judge(searched[share], select_rows(derivatives, share), unbounded)

    threads = min(len(worker_devices()), 1 + len(x) // _POINTS_A_THREAD)
    shares = np.array_split(np.arange(len(x)), threads)
    parts = run_in_threads([partial(judge_share, share) for share in shares])
    return Curvature(*map(np.concatenate, zip(*parts, strict=True)))


class _Quadratic(NamedTuple):
    """The nll about each point. Where it is not `finite`, harmless numbers stand in."""

    finite: Bools
    x: Floats
    gradient: Floats
    hessian: Floats
    diagonal: Floats
    """The size of the Hessian's."""
    span: Floats
    """A move that would matter in each coordinate: its own size, or a fold's."""
    noise: Floats
    slack: Floats


class _Spectrum(NamedTuple):
    """The eigensystem of the scaled Hessian, from the least eigenvalue up."""

    idle: Bools
    """(point, coordinate): it has no curvature to speak of, and is left out of the Hessian."""
    scale: Floats
    """(point, coordinate): the unit in which its curvature is 1."""
    eigenvalues: Floats
    axes: Floats
    """(point, coordinate, axis): the eigenvectors, back in the coordinates' own units."""
    slopes: Floats
    """(point, axis): the gradient along each."""
    leftover: Floats
    """(point, axis): the length of the gradient along all the stiffer axes."""
    rounding: Floats
    """(point, 1): an eigenvalue this small cannot be told from 0."""


@np.errstate(all="ignore")
def _judge(x: Floats, derivatives: Derivatives, unbounded: Bools) -> Curvature:
    local = _quadratic(x, derivatives, unbounded)
    spectrum = _spectrum(local, unbounded)
    eigenvalues, leftover, rounding = spectrum.eigenvalues, spectrum.leftover, spectrum.rounding

    # On a curved ridge, the smallest eigenvalue is in proportion to the gradient that is left in
    # the stiffer directions, so it can be trusted only once that is smaller still.
    flat = eigenvalues < rounding + np.minimum(10 * leftover, _DOUBTFUL)
    maybe_flat = eigenvalues < np.minimum(1e3 * leftover, _DOUBTFUL)
    unsettled = ((np.abs(eigenvalues) > rounding) & maybe_flat).any(1)

    # A minimum has no downward curve, and a Newton step would gain next to nothing.
    variances = np.where(flat, 1.0, 1 / eigenvalues)
    newton_gain = 0.5 * (spectrum.slopes**2 * variances).sum(1)
    small_gain = newton_gain < _GAIN + local.slack + 1e-14 * np.abs(derivatives.value)
    is_minimum = local.finite & small_gain & (eigenvalues.min(1, initial=np.inf) > _SADDLE)

    newton_step = -_along(spectrum.axes, np.where(flat, 0.0, spectrum.slopes * variances))
    # Toward a minimum at infinity the gain dwindles, but the steps do not.
    drifting = (unbounded & (np.abs(newton_step) > 1e-3 * local.span)).any(1)

    direction = _way_down(spectrum)
    direction[is_minimum] = 0.0  # a line search could not tell so small a gain from rounding

    # A coordinate may look idle only because its units are small. Its own parabola tells.
    own_step = -local.gradient / local.diagonal
    own_gain = -0.5 * local.gradient * own_step
    hidden = spectrum.idle & (local.diagonal > 0) & (own_gain > _GAIN + local.slack[:, None])
    direction += np.where(hidden, own_step, 0.0)

    correction = np.where(is_minimum[:, None], newton_step, 0.0)
    effect_variance = np.empty((len(x), 0))
    if derivatives.mode_jacobian is not None:
        mode_change = np.nan_to_num(_along(derivatives.mode_jacobian, correction))
        correction = np.hstack([correction, mode_change])
        effect_variance = derivatives.effect_variance

    return Curvature(
        is_minimum=is_minimum,
        doubtful=local.finite & (~is_minimum | unsettled | drifting | hidden.any(1)),
        direction=direction,
        variance=np.where(hidden, 1 / local.diagonal, spectrum.scale**2),
        correction=correction,
        root=derivatives.jacobian @ (spectrum.axes * np.sqrt(variances)[:, None]),
        flat=flat,
        effect_variance=effect_variance,
        slack=local.slack,
    )


def _quadratic(x: Floats, derivatives: Derivatives, unbounded: Bools) -> _Quadratic:
    gradient, hessian = derivatives.gradient, derivatives.hessian
    everything = derivatives.value + (x * x + gradient).sum(1) + (hessian * hessian).sum((1, 2))
    finite = np.isfinite(everything)
    x = np.where(finite[:, None], x, 0.0)
    symmetric = 0.5 * (hessian + hessian.mT)
    hessian = np.where(finite[:, None, None], symmetric, np.eye(x.shape[1]))
    noise = np.where(finite, 0.0 if derivatives.noise is None else derivatives.noise, 0.0)
    return _Quadratic(
        finite=finite,
        x=x,
        gradient=np.where(finite[:, None], gradient, 0.0),
        hessian=hessian,
        diagonal=np.abs(np.einsum("nii->ni", hessian)),
        span=np.where(unbounded, np.maximum(1.0, np.abs(x)), 1.0),
        noise=noise,
        slack=np.minimum(300 * noise, MOST_SLACK),
    )


def _spectrum(local: _Quadratic, unbounded: Bools) -> _Spectrum:
    hessian, span, size = local.hessian, local.span, len(unbounded)

    # A logarithm of a scale, on its way to −∞, is stopped by noise with about this much curvature.
    faint = _NO_EFFECT + 8 * local.slack[:, None] * np.minimum(span, 20) ** 2 * unbounded
    over_spans = hessian * span[:, None] * span[..., None]
    idle = np.abs(over_spans).max(2, initial=0) < faint

    scale = np.where(idle, span, np.maximum(local.diagonal, _NO_EFFECT / span**2) ** -0.5)
    scaled_hessian = hessian * scale[:, None] * scale[..., None]
    scaled_hessian[idle[:, None] | idle[..., None]] = 0.0
    eigenvalues, vectors = np.linalg.eigh(np.clip(scaled_hessian, -1e100, 1e100))

    scaled_gradient = local.gradient * scale
    active_slopes = np.einsum("nij,ni->nj", vectors, np.where(idle, 0.0, scaled_gradient))
    in_stiffer_axes = np.sqrt(active_slopes**2 @ np.tri(size, k=-1))
    from_rounding_x = 4e-15 * np.linalg.norm(local.x / scale, axis=1, keepdims=True)
    return _Spectrum(
        idle=idle,
        scale=scale,
        eigenvalues=eigenvalues,
        axes=scale[..., None] * vectors,
        slopes=np.einsum("nij,ni->nj", vectors, scaled_gradient),
        leftover=np.maximum(0.0, in_stiffer_axes - from_rounding_x),
        rounding=1e-13 * size + local.noise[:, None],
    )


def _way_down(spectrum: _Spectrum) -> Floats:
    """(point, coordinate): Newton's step with every curve taken as upward, and off any saddle."""
    eigenvalues, slopes = spectrum.eigenvalues, spectrum.slopes
    curved = np.abs(eigenvalues) > spectrum.rounding
    steps = np.where(curved, -slopes / np.abs(eigenvalues), 0.0)
    # Leave a saddle along its downward curves, by a step that should gain half a unit of nll.
    steps += np.where(eigenvalues < _SADDLE, np.copysign((-eigenvalues) ** -0.5, -slopes), 0.0)
    return _along(spectrum.axes, steps)


def _along(matrices: Floats, steps: Floats) -> Floats:
    """Each point's matrix times its vector."""
    return np.einsum("nij,nj->ni", matrices, steps)
