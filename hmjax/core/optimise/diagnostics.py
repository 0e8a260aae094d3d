"""Convergence diagnostics: from the derivatives where a search ended, to its estimates and status.

Every test is made on the Hessian scaled to a unit diagonal, so none depends on a parameter's units.
Arrays have one row a point, and are NumPy's or JAX's as `xp` is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import ArrayModule, Bools, Floats, Ints, Numbers
from hmjax.core.objective.plain import Derivatives
from hmjax.core.optimise.bfgs import MOST_SLACK
from hmjax.core.optimise.optimiser import Ends
from hmjax.core.optimise.status import CODES, Status
from hmjax.core.parameters.layout import Blocks, Ranges
from hmjax.core.parameters.transforms import Kind

_GAIN = 1e-6
"""At a minimum, a Newton step promises less than this much of the nll."""
_NO_EFFECT = 1e-6
"""A coordinate is idle if its curvature, over its natural span, is under this."""
_SADDLE = -1e-4
"""An eigenvalue under this curves down."""
_NEARLY_FLAT = 1e-3
"""Under this eigenvalue, a leftover gradient could be all that bends a ridge."""
_MOST_ELIMINATED = 30

_FAR_OUT = 1e-3
"""A curvature over the natural span at which the error is 30 times the value."""
_RIDGE = 1e-9
"""Once a fit is unidentified anyway, an eigenvalue under this is not worth another search."""
_RUNNING_OFF = 0.01
"""At a minimum, a Newton step of so much of the natural span is on its way to infinity."""
_LEAP = 12.0
"""Newton steps toward a minimum at infinity, each of which divides its curvature by e."""


class Diagnostics(NamedTuple):
    """What holds at each point. `check_hessian` leaves the last four fields to `diagnose`."""

    is_minimum: Bools
    """(point,)."""
    needs_restart: Bools
    """(point,): another search might go lower, or settle a flat ridge."""
    direction: Floats
    """(point, coordinate): that search's first step."""
    variance: Floats
    """(point, coordinate): the diagonal of its first inverse Hessian."""
    correction: Floats
    """(point, coordinate and effect): the last Newton step, too small to be worth an evaluation."""
    factor: Floats
    """(point, element, column). Over the columns that are not `flat`, factor rootᵀ is the
    covariance."""
    flat: Bools
    """(point, column): the nll does not change along it."""
    is_flat: Bools
    """(point, coordinate): it moves along a flat direction, or is one."""
    effect_variance: Floats
    """(point, effect): of each random effect, given the other parameters."""
    slack: Floats
    """(point,): a change in the nll that noise could have kept the search from making."""
    points: Numbers = None
    """(point, coordinate and effect): the estimates, as the optimiser sees them."""
    values: Numbers = None
    """(point, element): the same on the natural scale."""
    at_bound: Numbers = None
    status: Numbers = None
    """(point,): a `Status.code`."""


class _Quadratic(NamedTuple):
    """The nll about each point. Where it is not `finite`, harmless numbers stand in."""

    finite: Bools
    x: Floats
    gradient: Floats
    hessian: Floats
    diagonal: Floats
    """The size of the Hessian's."""
    span: Floats
    """A move that would matter in each coordinate: its own size, or a bounded one's range."""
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
def check_hessian(
    x: Numbers, derivatives: Derivatives, kinds: Ints, xp: ArrayModule
) -> Diagnostics:
    """Check the Hessian at (point, coordinate) `x`, whose coordinates have these `Kind`s."""
    unbounded = kinds == Kind.REAL
    local = _quadratic(x, derivatives, unbounded, xp)
    spectrum = _spectrum(local, unbounded, xp)
    eigenvalues, leftover, rounding = spectrum.eigenvalues, spectrum.leftover, spectrum.rounding

    # On a curved ridge, the smallest eigenvalue is in proportion to the gradient that is left in
    # the stiffer directions, so it can be trusted only once that is smaller still.
    flat = eigenvalues < rounding + xp.minimum(10 * leftover, _NEARLY_FLAT)
    maybe_flat = eigenvalues < xp.minimum(1e3 * leftover, _NEARLY_FLAT)
    unsettled = ((xp.abs(eigenvalues) > rounding) & maybe_flat).any(1)

    # A minimum has no downward curve, and a Newton step would gain next to nothing.
    variances = xp.where(flat, 1.0, 1 / eigenvalues)
    newton_gain = 0.5 * (spectrum.slopes**2 * variances).sum(1)
    small_gain = newton_gain < _GAIN + local.slack + 1e-14 * xp.abs(derivatives.value)
    is_minimum = local.finite & small_gain & (eigenvalues.min(1, initial=np.inf) > _SADDLE)

    newton_step = -_along(spectrum.axes, xp.where(flat, 0.0, spectrum.slopes * variances))
    # Toward a minimum at infinity the gain dwindles, but the steps do not.
    drifts = unbounded & (xp.abs(newton_step) > 1e-3 * local.span)
    # Along a ridge that runs off so, the Hessian holds for no distance at all: it is flat too.
    open_ended = np.flatnonzero(kinds != Kind.INTERVAL)
    moves = xp.abs(spectrum.axes[:, open_ended] * (spectrum.slopes * variances)[:, None])
    is_long = moves > _RUNNING_OFF * local.span[:, open_ended, None]
    runs_off = is_minimum[:, None] & ~flat & (eigenvalues < _NEARLY_FLAT) & is_long.any(1)
    drifting = drifts.any(1) | runs_off.any(1)

    # At a minimum, a line search could not tell so small a gain from rounding. It can only leap.
    leap = xp.where(drifts & (derivatives.noise is None), _LEAP * newton_step, 0.0)
    direction = xp.where(is_minimum[:, None], leap, _way_down(spectrum, xp))

    # A coordinate may look idle only because its units are small. Its own parabola tells.
    own_step = -local.gradient / local.diagonal
    own_gain = -0.5 * local.gradient * own_step
    hidden = spectrum.idle & (local.diagonal > 0) & (own_gain > _GAIN + local.slack[:, None])
    direction += xp.where(hidden, own_step, 0.0)

    correction = xp.where(is_minimum[:, None], newton_step, 0.0)
    effect_variance = xp.zeros((len(x), 0))
    if derivatives.mode_jacobian is not None:
        mode_change = xp.nan_to_num(_along(derivatives.mode_jacobian, correction))
        correction = xp.hstack([correction, mode_change])
        effect_variance = derivatives.effect_variance

    return Diagnostics(
        is_minimum=is_minimum,
        needs_restart=local.finite & (~is_minimum | unsettled | drifting | hidden.any(1)),
        direction=direction,
        variance=xp.where(hidden, 1 / local.diagonal, spectrum.scale**2),
        correction=correction,
        factor=derivatives.jacobian
        @ (spectrum.axes * xp.where(runs_off, 1, xp.sqrt(variances))[:, None]),
        flat=flat | runs_off,
        is_flat=_along(xp.abs(spectrum.axes) > 0.01 * spectrum.scale[..., None], flat),
        effect_variance=effect_variance,
        slack=local.slack,
    )


def _quadratic(
    x: Floats, derivatives: Derivatives, unbounded: Bools, xp: ArrayModule
) -> _Quadratic:
    """The nll's quadratic model about each point, with a symmetric Hessian."""
    gradient, hessian = derivatives.gradient, derivatives.hessian
    everything = derivatives.value + (x * x + gradient).sum(1) + _squares(hessian, "n", xp)
    finite = xp.isfinite(everything)
    x = xp.where(finite[:, None], x, 0.0)
    symmetric = 0.5 * (hessian + hessian.mT)
    hessian = xp.where(finite[:, None, None], symmetric, xp.eye(x.shape[1]))
    noise = xp.where(finite, 0.0 if derivatives.noise is None else derivatives.noise, 0.0)
    return _Quadratic(
        finite=finite,
        x=x,
        gradient=xp.where(finite[:, None], gradient, 0.0),
        hessian=hessian,
        diagonal=xp.abs(xp.einsum("nii->ni", hessian)),
        span=xp.where(unbounded, xp.maximum(1.0, xp.abs(x)), 1.0),
        noise=noise,
        slack=xp.minimum(300 * noise, MOST_SLACK),
    )


def _spectrum(local: _Quadratic, unbounded: Bools, xp: ArrayModule) -> _Spectrum:
    """Set the idle coordinates aside, scale the Hessian to a unit diagonal, and decompose it."""
    hessian, span, size = local.hessian, local.span, len(unbounded)

    # A logarithm of a scale, on its way to −∞, is stopped by noise with about this much curvature.
    faint = _NO_EFFECT + 8 * local.slack[:, None] * xp.minimum(span, 20) ** 2 * unbounded
    over_spans = xp.abs(hessian * span[..., None]).max(1, initial=0) * span
    idle = over_spans < faint

    # One that is far out along an exponential tail would be idle after a few more steps.
    outward_step = -xp.sign(local.x) * local.gradient / local.diagonal
    is_on_tail = unbounded & (span > 10) & (outward_step > 0.3) & (outward_step < 3)
    idle |= is_on_tail & (over_spans < _FAR_OUT)

    scale = xp.where(idle, span, xp.maximum(local.diagonal, _NO_EFFECT / span**2) ** -0.5)
    if_active = xp.where(idle, 0.0, scale)
    scaled_hessian = xp.clip(hessian * if_active[:, None] * if_active[..., None], -1e100, 1e100)
    axes_of = _axes_in_numpy if xp is np else _axes_quickly
    eigenvalues, vectors = axes_of(scaled_hessian, idle, _NEARLY_FLAT + local.noise)

    scaled_gradient = local.gradient * scale
    active_slopes = xp.einsum("nij,ni->nj", vectors, xp.where(idle, 0.0, scaled_gradient))
    in_stiffer_axes = xp.sqrt(active_slopes**2 @ np.tri(size, k=-1))
    from_rounding_x = 4e-15 * xp.linalg.norm(local.x / scale, axis=1, keepdims=True)
    is_unidentified = (idle & unbounded).any(1, keepdims=True)
    return _Spectrum(
        idle=idle,
        scale=scale,
        eigenvalues=eigenvalues,
        axes=scale[..., None] * vectors,
        slopes=xp.einsum("nij,ni->nj", vectors, scaled_gradient),
        leftover=xp.maximum(0.0, in_stiffer_axes - from_rounding_x),
        rounding=xp.where(is_unidentified, _RIDGE, 1e-13 * size) + local.noise[:, None],
    )


def _axes_quickly(hessian: Numbers, idle: Numbers, floor: Numbers) -> tuple[Numbers, Numbers]:
    """As `eigh`, but where every eigenvalue is clear of `floor`, any axes that make them all 1.

    No test then depends on which, and those of the Cholesky factor take a fifth of the time.
    """
    identity = jnp.eye(hessian.shape[-1])

    def of_one(point: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        own, is_idle, least = point
        factor = lax.linalg.cholesky(own + identity * is_idle, symmetrize_input=False)
        inverse = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
        # The trace of the inverse is more than 1 over the least eigenvalue. NaN is not clear.
        return lax.cond(
            (inverse**2).sum() * least < 1,
            lambda: (jnp.where(is_idle, 0.0, jnp.ones(len(own))), inverse.T),
            lambda: tuple(jnp.linalg.eigh(own, symmetrize_input=False)),
        )

    return jax.vmap(of_one)((hessian, idle, floor))


def _axes_in_numpy(hessian: Numbers, idle: Numbers, floor: Numbers) -> tuple[Numbers, Numbers]:
    """`_axes_quickly`, by eliminating a column at a time in all the points' small matrices."""
    if (size := idle.shape[1]) > _MOST_ELIMINATED:
        return np.linalg.eigh(hessian)
    left = (hessian + np.eye(size) * idle[:, None]).T.copy()
    inverse = np.eye(size)[..., None].repeat(len(idle), 2)
    for k in range(size):
        inverse[k, : k + 1] *= (scale := left[k, k] ** -0.5)
        column = left[k + 1 :, k, None] * scale
        left[k + 1 :, k + 1 :] -= column * column[:, 0]
        inverse[k + 1 :, : k + 1] -= column * inverse[k, : k + 1]
    eigenvalues, vectors = 1.0 - idle, inverse.T.copy()
    unclear = ~(np.einsum("nij,nij->n", vectors, vectors) * floor < 1)
    eigenvalues[unclear], vectors[unclear] = np.linalg.eigh(hessian[unclear])
    return eigenvalues, vectors


def _way_down(spectrum: _Spectrum, xp: ArrayModule) -> Floats:
    """(point, coordinate): Newton's step with every curve taken as upward, and off any saddle."""
    eigenvalues, slopes = spectrum.eigenvalues, spectrum.slopes
    curved = xp.abs(eigenvalues) > spectrum.rounding
    steps = xp.where(curved, -slopes / xp.abs(eigenvalues), 0.0)
    # Leave a saddle along its downward curves, by a step that should gain half a unit of nll.
    steps += xp.where(eigenvalues < _SADDLE, xp.copysign((-eigenvalues) ** -0.5, -slopes), 0.0)
    return _along(spectrum.axes, steps)


def _squares(matrices: Floats, kept: str, xp: ArrayModule) -> Floats:
    """Sums of squares of an (n, i, j) array, by the `kept` axes. `sum` is slow on short axes."""
    return xp.einsum(f"nij,nij->{kept}", matrices, matrices)


def _along(matrices: Numbers, steps: Numbers) -> Numbers:
    """Each point's matrix times its vector. For truth values, the sum is `any`."""
    return (matrices @ steps[..., None])[..., 0]


@np.errstate(all="ignore")
def diagnose(
    blocks: Blocks,
    xp: ArrayModule,
    common: tuple[Numbers, Ranges],
    rows: tuple[Derivatives, Ends, Bools],
) -> Diagnostics:
    """Check the end of each search, and give its estimates, their covariance and its status.

    `common` is `Layout.constants` and `Layout.ranges`. `rows` holds the derivatives at the ends,
    the ends themselves, and which of them are degenerate.
    """
    (constants, ranges), (derivatives, ends, degenerate) = common, rows
    check = check_hessian(ends.x[:, : blocks.size], derivatives, blocks.kinds, xp)
    failed = ~xp.isfinite(ends.value)
    is_minimum = check.is_minimum & ~failed
    check = check._replace(is_minimum=is_minimum)

    points = ends.x + check.correction
    # The Hessian is that of the end, so a long last step along a flat ridge is not taken.
    is_unidentified = check.flat.any(1, keepdims=True)
    estimates = xp.where(is_unidentified & check.needs_restart[:, None], ends.x, points)
    values = blocks.decode_flat(estimates.T.copy(), constants, xp).T
    values, at_bound = _snapped_to_bounds(blocks, ranges, values, check, xp)
    if blocks.has_matrices:
        at_bound |= blocks.in_singular_matrices(estimates, xp) & is_minimum[:, None]
    factor, flat = _given_bounds(ranges, at_bound, check, xp)
    status = xp.full(len(failed), CODES[Status.CONVERGED])
    for worse, holds in [
        (Status.BOUNDARY, at_bound.any(1)),
        (Status.UNIDENTIFIED, flat.any(1)),
        (Status.NOT_CONVERGED, ~is_minimum),
        # A search that was cut short might yet have left a degenerate point.
        (Status.DEGENERATE, degenerate & (is_minimum | (ends.budget > 0))),
        (Status.FAILED, failed),
    ]:
        status = xp.where(holds, CODES[worse], status)
    return check._replace(
        points=estimates,
        status=status,
        values=xp.where(failed[:, None], np.nan, values),
        at_bound=at_bound,
        factor=xp.where(is_minimum[:, None, None], factor, np.nan),
        flat=flat,
        effect_variance=xp.where(is_minimum[:, None], check.effect_variance, np.nan),
    )


def moves_along_flat(along_flat: Numbers, along_rest: Numbers) -> Bools:
    """Whether an element is unidentified, from its variance along flat columns and the others."""
    return along_flat > 1e-8 * (along_flat + along_rest)


def _snapped_to_bounds(
    blocks: Blocks, ranges: Ranges, values: Numbers, check: Diagnostics, xp: ArrayModule
) -> tuple[Floats, Bools]:
    """(point, element) `values` with those on a bound put exactly on it, and which those are.

    A value is on a bound if it is close to it for its range, and so close for its error that no
    data could tell.
    """
    lower, upper = ranges.lower, ranges.upper
    nearer_bound = xp.where(values - lower <= upper - values, lower, upper)
    distance = xp.abs(values - nearer_bound)

    flat_as_wide = xp.where(check.flat, 1e3, 1.0)[:, None]
    error = xp.sqrt(_squares(check.factor * flat_as_wide, "ni", xp))
    share_of_error = xp.sqrt(1e-6 + 4 * check.slack)[:, None]
    share_of_range = xp.where(check.slack > 1e-7, 0.1, 1e-3)[:, None]
    close = (distance <= share_of_range * ranges.typical) & (distance <= share_of_error * error)
    at_bound = ranges.moves & close & check.is_minimum[:, None]

    values = blocks.summing_to_one(xp.where(at_bound, nearer_bound, values), xp)
    return values, at_bound | (ranges.moves & (values == nearer_bound))


def _given_bounds(
    ranges: Ranges, at_bound: Bools, check: Diagnostics, xp: ArrayModule
) -> tuple[Floats, Bools]:
    """The covariance's factor and its flat columns, with values on a bound taken as known."""
    factor = xp.where(at_bound[..., None], 0.0, check.factor)

    def length(columns: Floats) -> Floats:
        return xp.sqrt(_squares(xp.where(ranges.is_random[:, None], 0.0, columns), "nj", xp))

    # A flat direction that only moves values on their bounds is the bound itself.
    flat = check.flat & (length(factor) > 1e-2 * length(check.factor))
    is_the_bound = check.flat & ~flat
    return xp.where(is_the_bound[:, None], 0.0, factor), flat
