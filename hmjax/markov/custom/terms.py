"""What tracing shows of a user's density: the columns that it reads, and the terms that it sums."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from hmjax.core.arrays import Tree
from hmjax.core.backend.interpreter import bind, interpret
from hmjax.errors import choice


class WatchedStep(dict[str, Array]):
    """One step's columns, which notes in `read` those that are asked for in any way."""

    def __init__(self, names: Iterable[str], value: Array, read: dict[str, None]) -> None:
        super().__init__(dict.fromkeys(names, value))
        self._read = read

    def __getitem__(self, name: str) -> Array:
        value = choice("column", name, dict(super().items()))
        self._read[name] = None
        return value

    def __contains__(self, name: object) -> bool:
        if is_there := super().__contains__(name):
            self._read[str(name)] = None
        return is_there

    def __iter__(self) -> Iterator[str]:
        """The keys. Overriding this makes `**step` go through `__getitem__` too."""
        return super().__iter__()

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def items(self) -> Any:
        return {name: self[name] for name in self}.items()

    def values(self) -> Any:
        return [self[name] for name in self]

    def copy(self) -> dict[str, Array]:
        return dict(self.items())


class _Sum(NamedTuple):
    """An array of a traced program, and the terms whose sum it is, if it is one."""

    array: Any
    terms: list[Array] | None = None

    def summands(self) -> list[Array]:
        return self.terms or [jnp.ravel(self.array).astype(float)]


def terms_of(function: Callable[..., Tree], *arguments: Tree) -> Array:
    """(term,): the numbers that `function` adds up last. A dict that it returns has them listed."""

    def rule(equation: JaxprEqn, operands: list[_Sum]) -> list[_Sum]:
        results = bind(equation, *(one.array for one in operands))
        if equation.primitive.name in ("add", "reduce_sum") and not results[0].shape:
            return [_Sum(results[0], [term for one in operands for term in one.summands()])]
        return [*map(_Sum, results)]

    given = [*map(_Sum, jax.tree.leaves(arguments))]
    results = interpret(jax.make_jaxpr(function)(*arguments), given, rule, _Sum, inlined=())
    is_listed = len(results) > 1
    parts = ([jnp.ravel(one.array)] if is_listed else one.summands() for one in results)
    return jnp.concatenate([term for part in parts for term in part])
