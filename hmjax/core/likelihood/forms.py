"""Forms."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from hmjax.core.arrays import Tree
from hmjax.errors import InputError

Likelihood: TypeAlias = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class lanewise:
    """Mark a likelihood that handles many fits at once, so that it is not put through `vmap`.

    Every parameter and every array of the data arrives with one more axis, last, that runs over
    the lanes; the result has that axis alone. Lanes must not mix. It is faster because `vmap`
    moves the lanes to the front, where a CPU cannot vectorise over them.

    `lanes` caps their number on a CPU, for a likelihood so large that one fit fills the cache.
    """

    nll: Likelihood
    lanes: int | None = None

    def __call__(self, p: Any, data: Tree) -> Array:
        return self.nll(p, data)


def like(nll: Likelihood, other: Likelihood) -> Likelihood:
    """`other`, which is built on `nll`, marked as lanewise if that is."""
    return lanewise(other, nll.lanes) if isinstance(nll, lanewise) else other


def each_lane(nll: Likelihood, function: Callable[..., Tree]) -> Callable[..., Tree]:
    """A function of one fit's arrays, made to take them as `nll` does."""
    return jax.vmap(function, -1, -1) if isinstance(nll, lanewise) else function


@contextmanager
def explained() -> Iterator[None]:
    """Around the tracing of a user's function."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.NonConcreteBooleanIndexError) as error:
        raise InputError(
            "The likelihood cannot be compiled: use jax.numpy in place of numpy and math, "
            "and jnp.where in place of `if` or a mask on parameters and data. "
            f"JAX says: {str(error).splitlines()[0]}"
        ) from error


def one_number(value: object) -> Array:
    if not isinstance(value, Array | int | float):
        raise InputError(
            f"The likelihood must return one number, and returned {type(value).__name__}."
        )
    if shape := jnp.shape(value):
        raise InputError(
            f"The likelihood must return one number, and returned shape {shape}. Sum over the "
            "observations."
        )
    return jnp.asarray(value)
