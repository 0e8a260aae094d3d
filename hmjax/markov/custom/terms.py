"""What tracing shows of a user's density: the columns that it reads, and the terms that it sums."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from hmjax.core.arrays import Tree
from hmjax.core.compute.lane_rules import as_is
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
        """With its own, `**step` goes through `__getitem__` too."""
        return super().__iter__()

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def items(self) -> Any:
        return {name: self[name] for name in self}.items()

    def values(self) -> Any:
        return [self[name] for name in self]

    def copy(self) -> dict[str, Array]:
        return dict(self.items())


def terms_of(function: Callable[..., Tree], *arguments: Tree) -> Array:
    """(term,): the numbers that `function` adds up last. A dict that it returns has them listed."""
    program = jax.make_jaxpr(function)(*arguments)
    inner = program.jaxpr
    given = [*program.consts, *jax.tree.leaves(arguments)]
    known = dict(zip([*inner.constvars, *inner.invars], given, strict=True))
    made_by: dict[Any, Any] = {}

    def read(name: Any) -> Any:
        return name.val if isinstance(name, Literal) else known[name]

    def summands(name: Any) -> list[Array]:
        equation = None if isinstance(name, Literal) else made_by.get(name)
        if equation and equation.primitive.name in ("add", "reduce_sum") and not name.aval.shape:
            return [term for operand in equation.invars for term in summands(operand)]
        return [jnp.ravel(read(name)).astype(float)]

    for equation in inner.eqns:
        results = as_is(equation, *map(read, equation.invars))
        known.update(zip(equation.outvars, results, strict=True))
        made_by.update(dict.fromkeys(equation.outvars, equation))
    is_listed = len(inner.outvars) > 1
    parts = ([jnp.ravel(read(name))] if is_listed else summands(name) for name in inner.outvars)
    return jnp.concatenate([term for part in parts for term in part])
