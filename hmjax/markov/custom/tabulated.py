"""The distribution of a scalar observation, worked out from its density alone.

The density is summed over cells that are fine near its centre and widen into the tails. A way of
laying the cells is used only if the sum comes to 1, so nothing rests on a guess at the support.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, logit

from hmjax.core.arrays import Floats
from hmjax.errors import InputError

_EDGES = np.sinh(np.linspace(-13, 13, 2049))
_TOLERANCE = 2e-3
_PASSES = 4


class _Support(NamedTuple):
    """`unbounded` maps it onto the whole line, and `bounded` maps back."""

    unbounded: Callable[[Floats], Floats]
    bounded: Callable[[Floats], Floats]
    whole: bool = False


_COUNTS, _LINE = (_Support(np.positive, np.positive, whole) for whole in (True, False))
_POSITIVE = _Support(np.log, lambda t: np.exp(np.clip(t, -300, 300)))
_SHARES = _Support(logit, expit)


@dataclass(frozen=True)
class Tabulated:
    """A `Predictive`. `edges` and `below`, the chance under each, are (year, 1, regime, edge)."""

    edges: Floats
    below: Floats
    whole: bool
    density: Callable[[Floats], Floats]
    """Its logarithm, at (year, 1, regime, point) values, for the last so many years."""
    observed: Floats

    def last(self, years: int) -> Self:
        own = slice(-years, None)
        return replace(
            self, edges=self.edges[own], below=self.below[own], observed=self.observed[own]
        )

    @property
    def place(self) -> Floats:
        """A count gets a place drawn within its own probability, which makes it uniform."""
        within = np.random.default_rng(0).uniform(-0.5, 0.5, self.observed.shape)
        return _between(self.edges, self.below, self.observed + self.whole * within)

    @property
    def mean(self) -> Floats:
        return self._expected(_middles(self.edges))

    def cdf(self, value: Floats) -> Floats:
        return _between(self.edges, self.below, np.floor(value) + 0.5 if self.whole else value)

    def quantile(self, share: float | Floats) -> Floats:
        value = _between(self.below, self.edges, share)
        return np.round(value) + 0.0 if self.whole else value

    def log_density(self, value: Floats) -> Floats:
        return self.density(np.broadcast_to(value, self.edges.shape[:-1])[..., None])[..., 0]

    def standardised(self, value: Floats) -> Floats:
        mean = self.mean
        return (value - mean) / np.sqrt(
            self._expected((_middles(self.edges) - mean[..., None]) ** 2)
        )

    def _expected(self, values: Floats) -> Floats:
        return (np.diff(self.below) * values).sum(-1)


@np.errstate(all="ignore")
def tabulate(
    density: Callable[[Floats], Floats], observed: Floats, regimes: int, varying: bool
) -> Tabulated:
    """`observed` is by year, with NaN in the gaps. It says where to look first.

    Unless the density is `varying` from year to year, one table serves them all.
    """
    seen = observed[~np.isnan(observed)]
    supports = [_COUNTS] * bool((seen % 1 == 0).all())
    supports += [_SHARES] * bool(((seen > 0) & (seen < 1)).all())
    supports += [_POSITIVE] * bool((seen > 0).all())
    for support in [*supports, _LINE]:
        line, shape = support.unbounded(seen), (len(observed) if varying else 1, 1, regimes, 1)
        centre, scale = np.full(shape, np.median(line)), np.full(shape, line.std() or 1.0)
        for _ in range(_PASSES):
            grid = centre + scale * _EDGES
            edges = np.floor(grid) + 0.5 if support.whole else support.bounded(grid)
            middles = np.round(_middles(edges)) if support.whole else _middles(edges)
            mass = np.nan_to_num(np.exp(density(middles)) * np.diff(edges), posinf=0.0)
            total = mass.sum(-1, keepdims=True)
            below = np.pad(mass.cumsum(-1), [(0, 0)] * 3 + [(1, 0)]) / total
            low, middle, high = (_between(below, grid, q)[..., None] for q in (0.25, 0.5, 0.75))
            centre = np.where(total > 0, middle, centre)
            scale = np.where(total > 0, np.maximum(high - low, support.whole), scale)
        if (np.abs(total - 1) < _TOLERANCE).all():
            edges, below = (
                np.broadcast_to(a, (len(observed), *a.shape[1:])) for a in (edges, below)
            )
            return Tabulated(edges, below, support.whole, density, observed[:, None, None])
    raise InputError(
        "The density does not sum or integrate to 1 over the observation, so it cannot be sampled "
        "or forecast. Include its constants, or pass draw to simulate from it."
    )


def _middles(edges: Floats) -> Floats:
    return (edges[..., 1:] + edges[..., :-1]) / 2


@np.errstate(all="ignore")
def _between(x: Floats, y: Floats, at: float | Floats) -> Floats:
    """Linear interpolation along the last axis, in which `x` never falls."""
    at = np.broadcast_to(at, x.shape[:-1])[..., None]
    after = np.clip((x < at).sum(-1, keepdims=True), 1, x.shape[-1] - 1)
    x0, x1, y0, y1 = (np.take_along_axis(a, after - k, -1) for a in (x, y) for k in (1, 0))
    share = np.clip((at - x0) / np.maximum(x1 - x0, 1e-300), 0, 1)
    return (y0 + share * (y1 - y0))[..., 0]
