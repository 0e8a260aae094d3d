"""Lengths at age: their means by year, and their spread over the bins.

`p` is like `Species.values`. Arrays are (year, sex, age), with any bins of length in front.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Named, Numbers
from hmjax.core.backend.logarithm import log
from hmjax.fisheries.assessment.normal_cdf import normal_cdf
from hmjax.fisheries.assessment.spline import coefficients, spline, spline_for_gradient

_EASING = 0.005
"""Growth fades out over this share of L∞, since a kink there would stall the search."""
_SPARE_NODES = 3
"""The nodes at each end of a table that lie beyond the lengths that can occur."""


def _eased(x: Array, width: Numbers) -> Array:
    """A smooth max(x, 0): it is 0 under 0, and x from `width` up, with no kink between."""
    share = jnp.clip(x / width, 0, 1)
    return x * share**2 * (3 - 2 * share)


def mean_lengths(p: Named, oldest: int, index: Array | None) -> Array:
    """The (year, sex, age) mean lengths, from von Bertalanffy growth.

    A year's `index` acts on the growth into the next. With no index, one year stands for all.

    The plus group mixes its old and new fish in the shares that natural mortality alone gives.
    """
    l_inf, l_zero, k = (p[name][:, None] for name in ("l_inf", "l_zero", "k"))
    stay, usual = jnp.exp(-p["natural_mortality"])[:, None], 1 - jnp.exp(-k)

    def grown(lengths: Array, limit: Array = l_inf, share: Array = usual) -> Array:
        return lengths + share * _eased(limit - lengths, _EASING * l_inf)

    entering, young = lax.scan(lambda own, _: (grown(own), own[:, 0]), l_zero, length=oldest)

    def newton(_: Array, plus: Array) -> Array:
        gap, slope = jax.jvp(
            lambda x: (1 - stay) * entering + stay * grown(x) - x, (plus,), (1 + 0 * plus,)
        )
        return plus - gap / slope

    first = jnp.concatenate([young.T, lax.fori_loop(0, 8, newton, entering)], 1)
    if index is None:
        return first[None]

    def year(lengths: Array, rates: tuple[Array, Array]) -> tuple[Array, Array]:
        after = grown(lengths, *rates)
        plus = (1 - stay) * after[:, -2:-1] + stay * after[:, -1:]
        return jnp.concatenate([l_zero, after[:, :-2], plus], 1), lengths

    on_l, on_k = (jnp.exp(p[name][:, None] * index[:, None, None]) for name in ("beta_l", "beta_k"))
    return lax.scan(year, first, (l_inf * on_l, 1 - jnp.exp(-k * on_k)))[1]


def under_edges(p: Named, lengths: Array) -> Array:
    """The share of fish shorter than each inner edge of the bins, as (edge, year, sex, age).

    Length is normal about the means `lengths`. Its CV is linear in the mean, up to L∞.
    """
    l_inf, l_zero, young, old = (p[n][:, None] for n in ("l_inf", "l_zero", "cv_young", "cv_old"))
    sd = lengths * (
        old + (young - old) * _eased((l_inf - lengths) / (l_inf - l_zero), 10 * _EASING)
    )
    return normal_cdf((p["edges"][:, None, None, None] - lengths) * (1 / sd))


def _in_bins(under: Array, total: Numbers) -> Array:
    """The (bin, ...) amounts in each bin, from the (edge, ...) amounts under each inner edge."""
    return jnp.concatenate([under[:1], under[1:] - under[:-1], total - under[-1:]])


def _last(values: Array, years: int, axis: int = 0) -> Array:
    """The last so many years. An axis of one serves for all years."""
    return lax.slice_in_dim(values, max(values.shape[axis] - years, 0), None, axis=axis)


class Exact(NamedTuple):
    """The normal distribution of length, for each year, sex and age."""

    under: Array
    """The (edge, year, sex, age) share of fish that are shorter than each inner edge."""

    def means(self, by_bin: Array) -> Array:
        """From (quantity, sex, bin) values to their (quantity, year, sex, age) means."""
        rises = jnp.moveaxis(by_bin[..., 1:] - by_bin[..., :-1], 2, 0)
        passed = (rises[:, :, None, :, None] * self.under[:, None]).sum(0)
        return by_bin[:, None, :, -1:] - passed

    def by_length(self, numbers: Array) -> Array:
        """The (bin, year, sex) numbers, from the (year, sex, age) `numbers` of the last years."""
        return _in_bins((_last(self.under, len(numbers), 1) * numbers).sum(3), numbers.sum(2))

    def shares(self, years: int) -> Array:
        """The (bin, year, sex, age) share of each age that is in each bin, in the last `years`."""
        return _in_bins(_last(self.under, years, 1), 1.0)


class Interpolated(NamedTuple):
    """A faster approximation to `Exact`, with the same methods, for growth that differs by year.

    A sex's spread over the bins depends on its mean length alone. So it is worked out at nodes that
    are evenly spaced in log length, and a cubic B-spline gives it between them.
    """

    table: Array
    """The (bin, sex, node) coefficients of the spline."""
    place: Array
    """(year, sex, age): each mean length among the nodes, with the males' after the females'."""
    read: Callable[[Array, Array], Array]

    @staticmethod
    def of(
        p: Named, lengths: Array, index: Array, count: int, for_gradient: bool
    ) -> "Interpolated":
        """Tabulate at `count` nodes for each sex, over the lengths that `index` can lead to."""
        # The table's ends move smoothly with the parameters, so the gradient stays exact.
        reach = jnp.sqrt(p["beta_l"] ** 2 + 1e-4) * jnp.abs(index).max()
        shortest, longest = jnp.log(p["l_zero"])[:, None], (jnp.log(p["l_inf"]) + reach)[:, None]
        step = (longest - shortest) / (count - 1 - 2 * _SPARE_NODES)
        at_nodes = jnp.exp(shortest + step * (np.arange(-1, count + 1) - _SPARE_NODES))
        table = coefficients(_in_bins(under_edges(p, at_nodes[None]), 1.0)[:, 0])
        place = (log(lengths) - shortest) * (1 / step) + _SPARE_NODES + np.array([[0], [count]])
        return Interpolated(table, place, spline_for_gradient if for_gradient else spline)

    def means(self, by_bin: Array) -> Array:
        at_nodes = (jnp.moveaxis(by_bin, 2, 0)[..., None] * self.table[:, None]).sum(0)
        return jnp.moveaxis(self._between(at_nodes, len(self.place)), -1, 0)

    def by_length(self, numbers: Array) -> Array:
        at_age = self._between(self.table, len(numbers)) * numbers[..., None]
        return jnp.moveaxis(at_age.sum(2), -1, 0)

    def shares(self, years: int) -> Array:
        return jnp.moveaxis(self._between(self.table, years), -1, 0)

    def _between(self, at_nodes: Array, years: int) -> Array:
        """From (column, sex, node) to (year, sex, age, column), in the last so many years."""
        place = _last(self.place, years)
        rows = at_nodes.reshape(len(at_nodes), -1).T
        return self.read(rows, place.ravel()).reshape(*place.shape, -1)


def at_age(
    p: Named, oldest: int, index: Array | None, nodes: int = 0, for_gradient: bool = False
) -> Exact | Interpolated:
    """Length at age: `Interpolated` given an `index` and `nodes`, else `Exact`."""
    lengths = mean_lengths(p, oldest, index)
    if index is None or not nodes:
        return Exact(under_edges(p, lengths))
    return Interpolated.of(p, lengths, index, nodes, for_gradient)
