"""The delta method, in forward mode, so that a NaN stays in the quantity that made it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Bools, Floats, Ints, Named, Tree
from hmjax.core.backend import cache
from hmjax.core.backend.fingerprint import fingerprint
from hmjax.core.backend.kernel import Kernel, hashable, made_once
from hmjax.core.backend.parallel import is_debugging, map_blocks, require_float64, select_rows
from hmjax.core.backend.traced import Traced
from hmjax.core.objective.data import unmarked
from hmjax.core.objective.indexing import check_indices, is_built_in, is_hmjaxs_own
from hmjax.core.parameters.elements import WHOLE, Elements, Nest, TakingFlatNames, flattened, nested
from hmjax.errors import InputError

Quantities: TypeAlias = Callable[..., Any]
"""A user's function of `p`, and perhaps of data. It gives a dict of arrays, or one array."""

Bounds: TypeAlias = Mapping[str, tuple[float, float]]
"""The lower and upper end of each named quantity's range."""

_Shapes: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]

_BLOCK = 128
_MOST_NUMBERS_IN_A_BLOCK_ROW = 4096


class Propagated(NamedTuple):
    """Derived quantities, with a row a point."""

    values: Floats
    """(point, element)."""
    root: Floats
    """(point, element, column): their change along each column of the parameters' root."""
    depends_on_marked: Bools
    """(point, element)."""


class Delta:
    """`function` of the parameters in `source`, as a map between flat vectors of elements.

    `columns` is the width of the roots that it will be given. `data` is None, or has a row a series
    for the function's second argument. `elements` describes the quantities that it gives.
    """

    def __init__(
        self,
        function: Quantities,
        source: Elements,
        columns: int,
        data: Tree,
        bounds: Bounds,
        is_one_fit: bool = False,
    ) -> None:
        require_float64()
        self._data, self._columns, self._is_one_fit = data, columns, is_one_fit
        mapping = _Map(hashable(function), tuple(source.shapes.items()))
        self._kernel = _kernel(mapping, level=0 if is_one_fit else 2)
        first_row = jax.tree.map(lambda leaf: leaf[0], data)
        shapes, nest = mapping.results(source.lower, first_row)
        if unknown := sorted(set(bounds) - set(shapes)):
            raise InputError(f"bounds names {unknown[0]!r}, which the function does not return.")
        ranges = np.array([bounds.get(name, (-np.inf, np.inf)) for name in shapes], float)
        sizes = [int(np.prod(shape)) for shape in shapes.values()]
        lower, upper = np.repeat(ranges.reshape(-1, 2), sizes, axis=0).T
        self.elements = Elements(shapes, lower, upper, nest)

    def __call__(self, values: Floats, series: Ints, root: Floats, marked: Bools) -> Propagated:
        """The quantities at (point, element) `values`, each with the data of its series.

        `root` is (point, element, column), a square root of each point's covariance. `marked` is
        (point, element), and the result says which quantities depend on those elements.
        """
        # One more column moves the marked elements, by uneven amounts so that no two cancel.
        uneven = np.sqrt(2.0 + np.arange(values.shape[1]))

        def arguments(rows: Ints) -> tuple[Tree, ...]:
            columns = np.concatenate([root[rows], (marked[rows] * uneven)[..., None]], axis=2)
            return values[rows], columns, select_rows(self._data, series[rows])

        is_small = max(root[0].size, values.shape[1]) <= _MOST_NUMBERS_IN_A_BLOCK_ROW
        block = _BLOCK if is_small and not self._is_one_fit else 1
        results, changes = map_blocks(self._kernel, block, len(values), arguments)
        depends_on_marked = (changes[..., -1] != 0) & marked.any(1, keepdims=True)
        return Propagated(results, changes[..., :-1], depends_on_marked)

    def values(self, values: Floats, series: Ints) -> Floats:
        """The quantities alone, from the same compiled program."""
        no_change = np.broadcast_to(0.0, (*values.shape, self._columns))
        return self(values, series, no_change, np.broadcast_to(False, values.shape)).values


def check_indices_of(function: Quantities, source: Elements, values: Floats, data: Tree) -> None:
    """Refuse a user's function that reads outside an array, at any row of `values`."""
    quantities = _Quantities(
        hashable(function), tuple(source.shapes), getattr(function, "places", None)
    )
    if not is_hmjaxs_own(function):
        check_indices(quantities, source, np.nan_to_num(values), data, len(values))


@dataclass(frozen=True)
class _Quantities:
    """A user's function of the parameters, in the form that `check_indices` takes."""

    function: Quantities
    names: tuple[str, ...]
    """The parameters in their order, which JAX does not keep."""
    places: int | None
    """As in `Traced`, since a check names lines and reads them."""

    def __call__(self, p: Named, row: Tree) -> list[Array]:
        return [*quantities_of(self.function, {name: p[name] for name in self.names}, row).values()]


def as_traced(function: Quantities, source: Elements, data: Tree) -> Quantities:
    """A user's function of arrays by flat name, as a `Traced` one of them and of a row."""
    if is_built_in(function) or is_hmjaxs_own(function) or is_debugging():
        return function

    def as_arrays(p: Named, row: Tree) -> Tree:
        named, nest = _quantities_and_nest(function, p, row)
        return nested(nest, named)

    p = {name: jax.ShapeDtypeStruct(shape, float) for name, shape in source.shapes.items()}
    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), data)
    return Traced(as_arrays, p, row)


def on_flat_names(function: Quantities, source: Elements) -> Quantities:
    """A user's function of the pytree of `source`, as one of its arrays by flat name."""
    return function if source.nest is None else TakingFlatNames(hashable(function), source.nest)


def quantities_of(function: Quantities, p: Named, row: Tree) -> dict[str, Array]:
    """Call a user's function, with `row` unless that is None. A lone result is named `value`."""
    return _quantities_and_nest(function, p, row)[0]


def _quantities_and_nest(
    function: Quantities, p: Named, row: Tree
) -> tuple[dict[str, Array], Nest | None]:
    """The function's results by flat name, and any nested dicts that they came in."""
    if isinstance(function, Traced):
        result = function(p, row)
    else:
        result = function(p) if row is None else function(p, unmarked(row))
    whole = result if isinstance(result, Mapping) else {WHOLE: result}
    named, nest = flattened(whole, lambda name, node: not isinstance(node, Mapping))
    return {name: jnp.asarray(quantity, float) for name, quantity in named.items()}, nest


@dataclass(frozen=True)
class _Map:
    """A function of named arrays, as one between flat vectors. Hashable, as a static argument."""

    function: Quantities
    shapes: _Shapes

    def __call__(self, vectors: Array, roots: Array, rows: Tree) -> tuple[Array, Array]:
        """For each row, the quantities and their change along each column of its root."""
        named = _traced(self).named

        def one(vector: Array, root: Array, row: Tree) -> tuple[Array, Array]:
            def flat(at: Array) -> Array:
                return jnp.concatenate([at[:0], *(quantity.ravel() for quantity in named(at, row))])

            def along(column: Array) -> tuple[Array, Array]:
                return jax.jvp(flat, (vector,), (column,))

            return jax.vmap(along, in_axes=1, out_axes=(None, 1))(root)

        return jax.vmap(one)(vectors, roots, rows)

    def results(self, vector: Floats, row: Tree) -> tuple[dict[str, tuple[int, ...]], Nest | None]:
        """The quantities' shapes, and the containers around them."""

        def by_tracing() -> tuple[dict[str, tuple[int, ...]], Nest | None]:
            traced = _traced(self)
            shapes = [result.shape for result in traced.named.eval_shape(vector, row)]
            return dict(zip(traced.names, shapes, strict=True)), traced.nest

        taken = str(jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), row))
        return cache.remembered(fingerprint(self, taken) if cache.folder else None, by_tracing)


class _Traced:
    """A function that is traced once, for its results' shapes and for the kernel."""

    def __init__(self, mapping: _Map) -> None:
        source = Elements(dict(mapping.shapes), np.empty(0), np.empty(0))
        self.names: list[str] = []
        self.nest: Nest | None = None

        @jax.jit
        def named(vector: Array, row: Tree) -> list[Array]:
            quantities, self.nest = _quantities_and_nest(
                mapping.function, source.split(vector), row
            )
            self.names = list(quantities)  # a dict would come back from JAX sorted
            return list(quantities.values())

        self.named = named


_traced = lru_cache(maxsize=64)(_Traced)


@made_once
def _kernel(mapping: _Map, level: int) -> Kernel:
    return Kernel(mapping, level=level)
