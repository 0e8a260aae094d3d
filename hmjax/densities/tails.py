"""Arithmetic on the logarithms of a distribution's two tails.

A branch that `jnp.where` does not take gets harmless numbers, so that derivatives stay finite.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Numbers

Tails: TypeAlias = tuple[Array, Array]
"""log P(X ≤ x) and log P(X > x)."""


def log_complement(log_p: Array) -> Array:
    """log(1 − p), from log p."""
    is_small = log_p < -np.log(2)
    if_small = jnp.log1p(-jnp.exp(jnp.where(is_small, log_p, -1.0)))
    return jnp.where(is_small, if_small, jnp.log(-jnp.expm1(jnp.where(is_small, -1.0, log_p))))


def log_sum(first: Array, second: Array) -> Array:
    """`jnp.logaddexp`, with finite derivatives where both are −inf."""
    is_none = (first == -jnp.inf) & (second == -jnp.inf)
    return jnp.where(is_none, -jnp.inf, jnp.logaddexp(jnp.where(is_none, 0.0, first), second))


def from_one_tail(log_tail: Array, is_lower: Numbers) -> Tails:
    """Both tails, from the one that is known accurately."""
    other = log_complement(log_tail)
    return jnp.where(is_lower, log_tail, other), jnp.where(is_lower, other, log_tail)


def on_support(
    tails: Callable[[Array], Tails],
    values: Numbers,
    is_below: Numbers,
    is_above: Numbers,
    is_valid: Numbers,
    inside: Numbers = 0.5,
) -> Tails:
    """`tails(values)`, but exact where all the mass lies to one side, and NaN unless `is_valid`."""
    is_below, is_above = is_below | (values == -jnp.inf), is_above | (values == jnp.inf)
    found = tails(jnp.where(is_below | is_above, inside, values))
    return beyond_support(found, is_below, is_above, is_valid)


def beyond_support(tails: Tails, is_below: Numbers, is_above: Numbers, is_valid: Numbers) -> Tails:
    """`tails`, with all the mass to one side of those values that lie below or above it."""
    lower, upper = tails
    lower = jnp.where(is_below, -jnp.inf, jnp.where(is_above, 0.0, lower))
    upper = jnp.where(is_below, 0.0, jnp.where(is_above, -jnp.inf, upper))
    return jnp.where(is_valid, lower, jnp.nan), jnp.where(is_valid, upper, jnp.nan)


def log_difference(start: Tails, end: Tails) -> Array:
    """The log probability between two points, from whichever tail loses fewer digits."""
    by_lower = end[0] < start[1]
    whole, part = jnp.where(by_lower, end[0], start[1]), jnp.where(by_lower, start[0], end[1])
    is_empty = part >= whole
    share = log_complement(jnp.where(is_empty, -1.0, part - whole))
    return jnp.where(is_empty, -jnp.inf, whole + share)
