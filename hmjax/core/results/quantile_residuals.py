"""One-step-ahead residuals of counts, and of other observations that are not normal.

A value's probability, given the observations before it, is in proportion to the marginal likelihood
with that value in place and the later ones left out. That is found at some dozens of values, and
interpolated between them. The residual is the randomised quantile residual of that distribution
(Thygesen et al. 2017).
"""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array
from scipy.special import ndtri

from hmjax.core.arrays import Floats, Ints, Named, Tree
from hmjax.core.objective.laplace import probing
from hmjax.core.objective.laplace.integration import conditional_of
from hmjax.core.objective.likelihood import BatchedLikelihood
from hmjax.core.parameters.declaring import random
from hmjax.core.parameters.layout import Layout
from hmjax.core.results.origin import Origin
from hmjax.core.results.predictive_curve import SUPPORTS, PredictiveCurve
from hmjax.errors import InputError, checked_seed, choice

_SPARE = " spare"
"""The name of an added random effect, so that a model with none can be treated like the rest."""
_ROUNDS = 9


def quantile_residuals(
    origin: Origin, name: str | None, keep: str, support: str, seed: int
) -> Floats:
    """The residuals of one fit's `data[name]`, whose terms the nll multiplies by `data[keep]`."""
    data = origin.problem.data
    if not isinstance(data, Mapping):
        raise InputError("These residuals need data that are a dict, with an entry for keep.")
    observed, kept = (np.asarray(choice("entry of the data", one, data)[0]) for one in (name, keep))
    if kept.shape != observed.shape or not np.isin(kept, (0, 1)).all():
        raise InputError(f"{keep} must have the shape of {name}, and hold only 0 and 1.")
    steps = np.flatnonzero((kept != 0) & np.isfinite(observed))
    values = observed.ravel()[steps].astype(float)
    kind = choice("support", support, SUPPORTS)
    kind.check(str(name), values)

    marginal = _Marginal(origin, str(name), keep)
    marginal.check_keep(steps, values)
    curves = [PredictiveCurve(kind, value, values) for value in values]
    for _ in range(_ROUNDS):
        wanted = [curve.wanted() for curve in curves]
        if not (counts := np.array([*map(len, wanted)])).any():
            break
        nll = marginal(np.repeat(steps, counts), np.concatenate(wanted))
        for curve, tried, own in zip(curves, wanted, np.split(nll, counts.cumsum()), strict=False):
            curve.add(tried, -own)

    below, at, above = np.array([curve.probabilities() for curve in curves]).T
    share = np.random.default_rng(checked_seed(seed)).random(observed.size)[steps]
    lower, upper = below + share * at, above + (1 - share) * at
    residuals = np.full(observed.size, np.nan)
    residuals[steps] = np.where(lower < upper, ndtri(lower), -ndtri(upper))
    return residuals.reshape(observed.shape)


@dataclass(frozen=True)
class _WithSpare:
    """The user's nll, plus a term in the spare effect."""

    nll: BatchedLikelihood

    def __call__(self, p: Named, data: Tree) -> Array:
        users = {name: value for name, value in p.items() if name != _SPARE}
        return self.nll(users, data) + p[_SPARE] ** 2


class _Marginal:
    """The nll of the observations up to a step, with another value at that step."""

    def __init__(self, origin: Origin, name: str, keep: str) -> None:
        self._problem, self._name, self._keep = origin.problem, name, keep
        self._layout = Layout({**origin.problem.layout.parameters, _SPARE: random(0.0)})
        self._point = np.append(origin.points[0], 0.0)

    def __call__(self, steps: Ints, values: Floats, is_kept: int = 1) -> Floats:
        numbers = self._problem.numbers + len(self._point)
        parts = probing.chunks(len(steps), numbers)
        return np.concatenate([self._of_part(steps[k], values[k], is_kept) for k in parts])

    def check_keep(self, steps: Ints, values: Floats) -> None:
        """Refuse a likelihood in which a value that is left out still counts."""
        last, other = steps[[-1, -1]], values[np.abs(values - values[-1]).argmax()]
        one, another = self(last, np.array([values[-1], other]), is_kept=0)
        if abs(one - another) > 1e-7 * (1 + abs(one)):
            raise InputError(
                f"The likelihood depends on a value of {self._name} whose {self._keep} is 0. "
                f"Multiply each observation's log density by its {self._keep}."
            )

    def _of_part(self, steps: Ints, values: Floats, is_kept: int) -> Floats:
        """The nll for as many pairs of a step and a value as one batch holds."""
        count, rows = len(steps), np.arange(len(steps))
        data = jax.tree.map(
            lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape[1:])), self._problem.data
        )
        shape = data[self._name].shape
        observed = data[self._name].reshape(count, -1).astype(float)
        kept = data[self._keep].reshape(count, -1) * (np.arange(observed.shape[1]) < steps[:, None])
        observed[rows, steps], kept[rows, steps] = values, is_kept
        data |= {self._name: observed.reshape(shape), self._keep: kept.reshape(shape) * 1.0}
        users = self._problem.likelihood
        problem = self._problem.related(
            users.with_function(_WithSpare(users)), self._layout, data, count
        )
        points = np.tile(self._point, (count, 1))
        return np.asarray(conditional_of(problem, points).value)
