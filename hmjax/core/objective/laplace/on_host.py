"""The Laplace approximation for one fit, with Newton's method and the factor on the host.

The mathematics is that of `marginal`. Compiled programs give the joint nll's derivatives, and NumPy
does the linear algebra between them. Here `x` and `u` are plain vectors.
"""

from dataclasses import dataclass

import jax
import numpy as np

from hmjax.core.arrays import Bools, Floats, Ints, Numbers, Tree
from hmjax.core.backend.kernel import Kernel, made_once
from hmjax.core.backend.parallel import as_one_row, select_rows
from hmjax.core.objective.differences import finite_differences, is_in_doubt
from hmjax.core.objective.laplace.assembly import Assembly
from hmjax.core.objective.laplace.host_newton import JointOnHost, find_mode
from hmjax.core.objective.laplace.large import LargeJoint
from hmjax.core.objective.laplace.marginal import MOST_FOR_LAST_STEP, Conditional, LaplaceObjective
from hmjax.core.objective.laplace.newton import ModeStatus
from hmjax.core.objective.laplace.small import SmallJoint
from hmjax.core.objective.laplace.structure import Structure
from hmjax.core.objective.plain import (
    Derivatives,
    Evaluation,
    HostEvaluator,
    HostObjective,
    PlainObjective,
)
from hmjax.core.objective.programs import OnData
from hmjax.core.parameters.transforms import Kind
from hmjax.core.sparse.factor import SparseFactor, factorise

_EPSILON = np.finfo(float).eps
_STEP = 3e-5
"""The step of the differences that give the Hessian, as a share of a coordinate's natural span."""
_MOST_ERRORS_A_STEP = 0.01
"""A step of more standard errors than this is taken again, shorter."""
_ERROR_OF_DIFFERENCES = 1e-7
_LEAST_CURVATURE = 10.0
"""A floor on a coordinate's first curvature, since one with less may have much more nearby."""
_MOST_FOR_FIRST_CURVATURE = 40
"""With more parameters, BFGS learns their scales sooner itself."""


@dataclass(frozen=True)
class LaplaceOnHost(HostObjective):
    """The marginal nll of `joint`, whose Hessian `assembly` finds and factors."""

    joint: PlainObjective
    assembly: Assembly
    is_large: bool
    """Whether it has the programs of `large`, and not those of `small`."""

    def evaluator(self, constants: Floats, row: Tree) -> "LaplaceEvaluator":
        return LaplaceEvaluator(self, constants, row)


class LaplaceEvaluator(HostEvaluator):
    """The approximation for one series. Its last factor shortens the next search for a mode."""

    def __init__(self, objective: LaplaceOnHost, constants: Floats, row: Tree) -> None:
        self._objective, self._constants, self._row = objective, constants, row
        self._blocks, self._assembly = objective.joint.blocks, objective.assembly
        joint, assembly = objective.joint, objective.assembly
        self._joint: JointOnHost = (
            LargeJoint(joint, assembly, constants, row)
            if objective.is_large
            else SmallJoint(OnData(joint, 1, constants, row), assembly.seeds)
        )
        self._factor: SparseFactor | None = None

    @np.errstate(all="ignore")
    def entries(self, point: Floats) -> Floats:
        """The entries of the joint nll's Hessian in the effects, as the analysis takes them."""
        size = self._blocks.size
        return self._assembly.entries(self._joint.products(point[:size], point[size:]))

    @np.errstate(all="ignore")
    def conditional(self, point: Floats) -> Conditional:
        """Search for the mode from `point`, and take the approximation there."""
        x, start = point[: self._blocks.size], point[self._blocks.size :]
        mode = find_mode(self._joint, self._assembly, x, start, self._factor)
        if mode.outcome != ModeStatus.FOUND or mode.factor is None:
            ended = np.concatenate([x, mode.u])
            return Conditional(np.nan, x * np.nan, ended, start * np.nan, int(mode.outcome), 0.0)
        self._factor = factor = mode.factor
        gradient, partial_in_u, variance = self._gradient(x, mode.u, factor)
        value = mode.value + 0.5 * (factor.log_determinant - len(start) * np.log(2 * np.pi))
        for_last_step = partial_in_u @ mode.step  # which was too small to take
        value += for_last_step if abs(for_last_step) < MOST_FOR_LAST_STEP else np.nan
        noise = _EPSILON * (mode.entries[self._assembly.analysis.diagonal] @ variance)
        ended = np.concatenate([x, mode.u + mode.step])
        return Conditional(value, gradient, ended, variance, int(mode.outcome), noise)

    @np.errstate(all="ignore")
    def mode(self, point: Floats) -> Conditional:
        """As `conditional`, with no gradient. So its value lacks the last step's tiny change."""
        x, start = point[: self._blocks.size], point[self._blocks.size :]
        mode = find_mode(self._joint, self._assembly, x, start, None)
        value, variance, ended = np.nan, start * np.nan, np.concatenate([x, mode.u])
        if mode.outcome == ModeStatus.FOUND and mode.factor is not None:
            value = mode.value + 0.5 * (
                mode.factor.log_determinant - len(start) * np.log(2 * np.pi)
            )
            variance = mode.factor.selected_inverse()[self._assembly.analysis.diagonal]
            ended[len(x) :] += mode.step
        return Conditional(value, x * np.nan, ended, variance, int(mode.outcome), 0.0)

    def __call__(self, x: Floats, u: Floats, wanted: Bools, waited: Numbers = None) -> Evaluation:
        """As `LaplaceObjective.evaluate`, the nll is taken at its worst."""
        self._last = found = self.conditional(np.concatenate([x, u])[:, 0])
        worst: Numbers = np.array([found.value + found.noise])
        return Evaluation(worst, found.gradient[:, None], found.x[len(x) :, None], found.noise)

    def first_curvature(self, guess: Floats) -> tuple[Floats, bool]:
        """Each coordinate's own curvature, by differences. It halves a large fit's evaluations."""
        if (size := len(guess)) > _MOST_FOR_FIRST_CURVATURE or not self._objective.is_large:
            return guess, False
        steps = np.full(size, _STEP)
        hessian, *_ = self._differences(self._last, np.arange(size), steps, central=False)
        least = _LEAST_CURVATURE / np.diag(guess[..., 0])
        return np.diag(1 / np.fmax(np.abs(np.diag(hessian)), least))[..., None], False

    @np.errstate(all="ignore")
    def derivatives(self, point: Floats) -> Derivatives:
        """The marginal nll's derivatives at one point, whose effects are near their mode."""
        blocks, centre = self._blocks, self.conditional(point)
        size = blocks.size
        spans = np.where(blocks.kinds == Kind.REAL, np.maximum(1, np.abs(point[:size])), 1)
        hessian, of_mode = np.full((size, size), np.nan), np.zeros((size, len(point) - size))
        of_elements, steps = np.zeros((size, self._constants.shape[1])), _STEP * spans
        again = np.arange(size if np.isfinite(centre.value) else 0)
        for _ in range(4):
            if len(again):
                slopes = self._differences(centre, again, steps[again], central=True)
                hessian[again], of_elements[again], of_mode[again] = slopes
                errors = steps * np.sqrt(np.abs(np.diag(hessian)))
                again = np.flatnonzero(~(errors <= _MOST_ERRORS_A_STEP))
                steps[again] *= np.nan_to_num(0.2 * _MOST_ERRORS_A_STEP / errors[again], nan=0.01)
        noise = centre.noise
        if self._objective.is_large:
            noise = max(noise, _ERROR_OF_DIFFERENCES)
        elif np.isfinite(centre.value) and is_in_doubt(hessian, spans):
            return self._exactly(centre.x)
        second = hessian, of_elements.T, of_mode.T
        return Derivatives(centre.value, centre.gradient, *second, centre.variance, noise)

    def _gradient(
        self, x: Floats, u: Floats, factor: SparseFactor
    ) -> tuple[Floats, Floats, Floats]:
        """At a mode: the marginal nll's gradient, its partial one in u, and the variances."""
        inverse, diagonal = factor.selected_inverse(), self._assembly.analysis.diagonal
        variance = inverse[diagonal]
        inverse[diagonal] /= 2  # now the derivative of ½ log det H in each entry
        partial_in_x, partial_in_u = self._joint.partials(x, u, self._assembly.weights(inverse))
        through_mode = self._joint.through_mode(x, u, factor.solve(partial_in_u))
        return partial_in_x - through_mode, partial_in_u, variance

    def _differences(
        self, centre: Conditional, coordinates: Ints, steps: Floats, *, central: bool
    ) -> Tree:
        """The slopes of the gradient, the parameters and the mode, a row for each coordinate.

        The mode follows by one step with the centre's factor. Its error is the same on both sides.
        """
        size, at_centre = self._blocks.size, self._factor
        assert at_centre is not None

        def gradient_at(point: Floats) -> Floats:
            x, u = point[:size], point[size:]
            u -= at_centre.solve(self._joint.gradient(x, u))
            factor = factorise(self._assembly.analysis, self.entries(point))
            return x * np.nan if factor is None else self._gradient(x, u, factor)[0]

        def at_each(points: Floats) -> Tree:
            first = centre.gradient if central else gradient_at(points[0])
            gradients = np.array([first, *map(gradient_at, points[1:])])
            return (
                gradients,
                self._blocks.decode_flat(points.T, self._constants, np).T,
                points[:, size:],
            )

        directions = 1.0 * (coordinates[:, None] == np.arange(len(centre.x)))
        return finite_differences(at_each, centre.x, directions, steps, np, central=central)[1]

    def _exactly(self, point: Floats) -> Derivatives:
        """`derivatives` by the compiled form, which is exact but takes seconds to compile."""
        numbers = sum(leaf.size for leaf in jax.tree.leaves(self._row))
        joint, pattern = self._objective.joint, self._assembly.pattern.sorted_indices()
        structure = Structure(pattern, [*self._blocks.random_spans.values()], numbers)
        points, rows = as_one_row((point, self._row))
        found = _exact_kernel(LaplaceObjective(joint, structure))(points, self._constants, rows)
        return select_rows(jax.tree.map(np.array, found), 0)


@made_once
def _exact_kernel(objective: LaplaceObjective) -> Kernel:
    return Kernel(objective.derivatives, level=0)
