"""The delta method, in forward mode, so that a NaN stays in the quantity that made it."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Bools, Floats, Ints, Named, Tree
from hmjax.core.compute.kernel import Kernel, hashable, map_blocks
from hmjax.core.parameters.elements import Elements
from hmjax.errors import InputError

Bounds: TypeAlias = Mapping[str, tuple[float, float]]


class Delta:
    """`function` of named parameters, as a map between flat vectors of elements."""

    def __init__(
        self,
        function: Callable[..., Any],
        source: Elements,
        columns: int,
        data: Tree,
        bounds: Bounds,
    ) -> None:
        self._data, self._columns = data, columns
        row = jax.tree.map(lambda leaf: leaf[0], data)
        self._kernel, named, names = _kernel(hashable(function), tuple(source.shapes.items()))
        results = named.eval_shape(source.lower, row)
        shapes = {name: result.shape for name, result in zip(names, results, strict=True)}
        if unknown := sorted(set(bounds) - set(shapes)):
            raise InputError(f"bounds names {unknown[0]!r}, which the function does not return.")
        sizes = [result.size for result in results]
        ranges = np.array([bounds.get(name, (-np.inf, np.inf)) for name in shapes], float)
        self.elements = Elements(shapes, *np.repeat(ranges.reshape(-1, 2), sizes, axis=0).T)

    def __call__(
        self, values: Floats, series: Ints, root: Floats, marked: Bools
    ) -> tuple[Floats, Floats, Bools]:
        """The quantities at each row of `values`, their change along each column of `root`, and
        whether they depend on any of the `marked` elements."""
        uneven = np.sqrt(2.0 + np.arange(values.shape[1]))  # so that no two effects cancel

        def arguments(rows: Ints) -> tuple[Tree, ...]:
            columns = np.concatenate([root[rows], (marked[rows] * uneven)[..., None]], axis=2)
            return values[rows], columns, jax.tree.map(lambda a: a[series[rows]], self._data)

        block = 128 if max(root[0].size, values.shape[1]) <= 4096 else 1
        results, changes = map_blocks(self._kernel, block, len(values), arguments)
        return results, changes[..., :-1], (changes[..., -1] != 0) & marked.any(1, keepdims=True)

    def values(self, values: Floats, series: Ints) -> Floats:
        """The quantities alone, from the same compiled program."""
        still = np.broadcast_to(0.0, (*values.shape, self._columns))
        return self(values, series, still, np.broadcast_to(False, values.shape))[0]


def quantities_of(function: Callable[..., Any], p: Named, row: Tree) -> dict[str, Array]:
    result = function(p) if row is None else function(p, row)
    named = result if isinstance(result, Mapping) else {"value": result}
    return {name: jnp.asarray(quantity, float) for name, quantity in named.items()}


@lru_cache(maxsize=64)
def _kernel(
    function: Callable[..., Any], shapes: tuple[tuple[str, tuple[int, ...]], ...]
) -> tuple[Kernel, Any, list[str]]:
    """The kernel, the traced function, and its results' names, which tracing fills in."""
    source = Elements(dict(shapes), np.empty(0), np.empty(0))
    names: list[str] = []

    @jax.jit
    def named(vector: Array, row: Tree) -> list[Array]:
        quantities = quantities_of(function, source.split(vector), row)
        names[:] = quantities  # a dict would come back from JAX sorted
        return list(quantities.values())

    def one(vector: Array, root: Array, row: Tree) -> tuple[Array, Array]:
        def flat(at: Array) -> Array:
            return jnp.concatenate([at[:0], *(quantity.ravel() for quantity in named(at, row))])

        return jax.vmap(lambda column: jax.jvp(flat, (vector,), (column,)), 1, (None, 1))(root)

    return Kernel(jax.vmap(one), fuse=False), named, names
