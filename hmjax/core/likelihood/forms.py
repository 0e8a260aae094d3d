"""The two forms in which a likelihood can be written: for one fit, or for many at once.

A compiled program runs many searches side by side. Each is a *lane*, a place on the last axis of
every array. `form_of` tells the two forms apart once, and the rest of the engine treats them alike.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import keystr

from hmjax.core.arrays import Named, Tree
from hmjax.core.compute.kernel import hashable
from hmjax.errors import InputError, whole_number

Likelihood: TypeAlias = Callable[[Any, Any], Any]
"""A user's `nll(p, data)`: the negative log-likelihood, from a dict of parameters and any data."""

_MOST_LANES = 1024
_OF_TRACING = jax.errors.JAXTypeError, jax.errors.NonConcreteBooleanIndexError
_NEEDS_A_SIZE = re.compile(r"concrete|static start|must be static|static integer|Tracer", re.I)
"""JAX has no class of error for a traced number where a shape was needed."""


@dataclass(frozen=True)
class Form(ABC):
    """A likelihood, with the way to call it on a block of lanes. Equal ones share compiled code."""

    nll: Likelihood

    def __call__(self, p: Named, data: Tree) -> Array:
        return self.nll(p, data)

    def with_function(self, nll: Likelihood) -> Self:
        """Another likelihood that takes its arrays as this one does, such as one built on it."""
        return replace(self, nll=nll)

    @abstractmethod
    def on_lanes(self, p: Named, data: Tree, lanes: int) -> Array:
        """The (lane,) nll, from parameters and data whose last axis is the lane."""

    @abstractmethod
    def adapt(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        """A function of one fit's arrays, made to take and give them as `nll` does."""

    @property
    @abstractmethod
    def is_lanewise(self) -> bool:
        """Whether `nll` itself handles the lanes."""

    @property
    def most_cpu_lanes(self) -> int | None:
        """The limit that its author set, if any."""
        return None

    @property
    def is_large(self) -> bool:
        """Whether its sums are long already, and its program too large to trace again or fuse."""
        return self.most_cpu_lanes is not None

    @property
    def by_differences(self) -> bool:
        """Whether its Hessian is to be taken from differences of the exact gradient."""
        return False

    @property
    def is_in_parts(self) -> bool:
        """Whether one series' data can be spread over the lanes: see `search.summed`."""
        return False


@dataclass(frozen=True)
class ForOneFit(Form):
    """An ordinary likelihood, which gives one number. `vmap` spreads it over the lanes."""

    @property
    def is_lanewise(self) -> bool:
        return False

    def on_lanes(self, p: Named, data: Tree, lanes: int) -> Array:
        if lanes > 1:
            return jax.vmap(self._one_number, in_axes=-1, out_axes=-1, axis_size=lanes)(p, data)
        without_lanes = jax.tree.map(lambda leaf: leaf[..., 0], (p, data))
        return self._one_number(*without_lanes)[..., None]

    def adapt(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        return function

    def _one_number(self, p: Named, data: Tree) -> Array:
        return one_number(self.nll(p, data))


@dataclass(frozen=True)
class lanewise(Form):
    """Mark a likelihood that is written for many fits at once.

    Every parameter and every array of the data then arrives with one more axis, last, that runs
    over the searches that are made side by side. Each place on that axis is called a lane. The
    function returns one number for each lane, and must not mix them.

    An ordinary likelihood is spread over the lanes for you, so few need this mark. It compiles a
    little sooner, and gives the two options below.

    Args:
        nll: The function `nll(p, data)`, which returns a (lane,) array.
        lanes: The most lanes on a CPU, from 1 to 1,024, for a likelihood so large that one fit
            fills the processor's cache. By default hmjax chooses.
        differences: Take the Hessian from central differences of the exact gradient. For a long
            program that is quicker to compile and to run, but the parameters must be of a scale
            near 1.

    Example:
        Here `y` is (observation, lane) and each parameter is (lane,), so the sum is over the first
        axis alone. Pass the result to `fit` or `fit_batch`, with the data in their usual shape.

        >>> import numpy as np
        >>> import hmjax
        >>> nll = hmjax.lanewise(lambda p, y: 0.5 * ((y - p["mu"]) ** 2).sum(axis=0))
        >>> y = np.array([[1.0, 2.0, 3.0], [4.0, 6.0, 8.0]])  # two data sets
        >>> print(hmjax.fit_batch(nll, {"mu": 0.0}, y).estimates["mu"].round(2))
        [2. 6.]
    """

    lanes: int | None = None
    differences: bool = False

    @property
    def by_differences(self) -> bool:
        return self.differences

    @property
    def is_lanewise(self) -> bool:
        return True

    @property
    def most_cpu_lanes(self) -> int | None:
        return None if self.lanes is None else whole_number("lanes", self.lanes, 1, _MOST_LANES)

    def on_lanes(self, p: Named, data: Tree, lanes: int) -> Array:
        value = self.nll(p, data)
        if jnp.shape(value) != (lanes,):
            raise InputError(
                f"A lanewise likelihood must return one number for each of its {lanes} lanes, and "
                f"returned shape {jnp.shape(value)}."
            )
        return value

    def adapt(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        return jax.vmap(function, in_axes=-1, out_axes=-1)


def form_of(nll: Likelihood) -> Form:
    """A user's likelihood, marked as `lanewise` or not, as the engine takes it."""
    if isinstance(nll, Form):
        return nll.with_function(hashable(nll.nll))
    return ForOneFit(hashable(nll))


@contextmanager
def explained(lanes_of_data: Tree = None) -> Iterator[None]:
    """Around the tracing of a user's function, to turn JAX's errors into advice."""
    try:
        yield
    except (TypeError, IndexError, ValueError) as error:
        said = str(error).partition("\n")[0]
        if "Indexer must have integer" in said:
            raise InputError(
                "An index in the likelihood is of floats. Store the codes as whole numbers that "
                f"count from 0, as with .astype(int). JAX says: {said}"
            ) from error
        is_of_tracing = isinstance(error, _OF_TRACING)
        if isinstance(error, InputError) or not (is_of_tracing or _NEEDS_A_SIZE.search(str(error))):
            raise
        remedies = []
        if whole_numbers := _whole_numbers(lanes_of_data):
            remedies.append(
                f"if {' or '.join(whole_numbers)} is a size, a count of loops or a switch, pass it "
                "as hmjax.static(value)"
            )
        if is_of_tracing:
            remedies.append(
                "use jax.numpy in place of numpy and math, and jnp.where in place of `if` or a "
                "mask on parameters and data"
            )
        remedy = "; else ".join(remedies) or "pass any size in the data as hmjax.static(value)"
        raise InputError(
            f"The likelihood cannot be compiled: {remedy}. JAX says: {said}"
        ) from error


def _whole_numbers(lanes_of_data: Tree) -> list[str]:
    """The places in the data that hold one whole number, or one truth value, for each fit."""
    return [
        f"data{keystr(path)}"
        for path, leaf in jax.tree.leaves_with_path(lanes_of_data)
        if leaf.ndim == 1 and leaf.dtype.kind in "biu"
    ]


def one_number(value: object) -> Array:
    """What a user's likelihood returned, if it is a single number."""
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
