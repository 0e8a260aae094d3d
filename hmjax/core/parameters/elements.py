"""A pytree of named arrays as one flat vector. Each array has a flat name, such as `noise.sd`."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.tree_util import keystr

from hmjax.core.arrays import ArrayModule, Bools, Floats, Ints, Named, Numbers, Tree
from hmjax.errors import InputError, choice

IsLeaf: TypeAlias = Callable[[str, object], bool]
"""From a flat name and what stands there: whether to take it whole, even if it is a container."""

Axes: TypeAlias = tuple[tuple[str, ...], ...]
"""A label for each place along each axis of an array."""
AxesByName: TypeAlias = Mapping[str, Axes] | None

WHOLE = "value"
"""The name of an array that is in no container."""


@dataclass(frozen=True)
class Nest:
    """The containers around some named arrays. Hashable, for use as a static argument."""

    container: Any
    """A dict's keys in the user's order, or JAX's description of any other, or None."""
    children: "tuple[Nest | str, ...]"
    """A flat name stands for its array."""

    def build(self, named: Mapping[str, Any]) -> Tree:
        """The containers, filled."""
        parts = [named[one] if isinstance(one, str) else one.build(named) for one in self.children]
        if self.container is None:
            return parts[0]
        if isinstance(self.container, tuple):
            return dict(zip(self.container, parts, strict=True))
        return self.container.unflatten(parts)


def flattened(tree: Tree, is_leaf: IsLeaf) -> tuple[dict[str, Any], Nest | None]:
    """The leaves by flat name, and their nest. That is None for a plain dict of them."""
    leaves: dict[str, Any] = {}

    def visit(name: str, node: object) -> Nest | str:
        opened = None if is_leaf(name, node) else _opened(node)
        if opened is None:
            if (name := name or WHOLE) in leaves:
                raise InputError(f"Two parameters are both called {name!r}. Rename one.")
            leaves[name] = node
            return name
        container, children = opened
        prefix = f"{name}." if name else ""
        return Nest(container, tuple(visit(f"{prefix}{key}", child) for key, child in children))

    top = visit("", tree)
    if isinstance(top, str):
        return leaves, Nest(None, (top,))
    return leaves, None if top.container == top.children else top


def _opened(node: object) -> tuple[Any, list[tuple[Hashable, object]]] | None:
    """A container's description, and its keys with their entries. None for anything else."""
    if isinstance(node, Mapping):
        return tuple(node), list(node.items())
    seen: list[object] = []

    def is_entry(one: object) -> bool:
        seen.append(one)
        return len(seen) > 1

    entries, container = jax.tree.flatten_with_path(node, is_leaf=is_entry)
    if entries and not entries[0][0]:  # it is its own only leaf
        return None
    return container, [(keystr(path, simple=True), entry) for path, entry in entries]


def is_one_array(name: str, node: object) -> bool:
    """Within a container, a plain list or tuple that NumPy can read as an array is one array."""
    if not name or type(node) not in (list, tuple):
        return False
    try:
        np.array(node, float)
    except (TypeError, ValueError):
        return False
    return True


def nested(nest: Nest | None, named: Named) -> Tree:
    """As the user wrote them."""
    return named if nest is None else nest.build(named)


def by_flat_name(tree: Tree, names: Mapping[str, object]) -> dict[str, Any]:
    """What a user gives for some of the parameters `names`, nested like them or by flat name."""
    is_whole = WHOLE in names and len(names) == 1 and not isinstance(tree, Mapping)
    return flattened(tree, lambda name, _: name in names or is_whole)[0]


@dataclass(frozen=True)
class TakingFlatNames:
    """A user's function of their own pytree, and perhaps of more, as one of the flat dict."""

    function: Callable[..., Any]
    nest: Nest

    def __call__(self, p: Named, *more: Tree) -> Any:
        return self.function(self.nest.build(p), *more)


@dataclass(frozen=True, eq=False)
class Elements:
    """What each place in a flat vector of parameters, or of derived quantities, stands for.

    Attributes:
        shapes: Each array's shape, in the vector's order. An array is flattened by rows.
        lower: (element,) lower bounds, on the natural scale.
        upper: (element,) upper bounds.
        nest: The user's pytree around the arrays, unless it is a plain dict.
        axes: The labels of those arrays that were declared with any.
    """

    shapes: Mapping[str, tuple[int, ...]]
    lower: Floats
    upper: Floats
    nest: Nest | None = None
    axes: AxesByName = None

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each array lies in the vector."""
        ends = np.cumsum([0] + [prod(shape) for shape in self.shapes.values()]).tolist()
        return {name: slice(ends[k], ends[k + 1]) for k, name in enumerate(self.shapes)}

    @cached_property
    def labels(self) -> list[str]:
        """`sd` for a scalar, `transition[0, 1]` in an array, or `b[slope]` in a labelled one."""
        given = self.axes or {}
        return [
            f"{name}[{', '.join(place)}]" if shape else name
            for name, shape in self.shapes.items()
            for place in product(*given.get(name) or (map(str, range(n)) for n in shape))
        ]

    def named(self, which: Bools) -> tuple[str, ...]:
        """The labels of the elements that an (element,) mask picks."""
        return tuple(self.labels[k] for k in np.flatnonzero(which))

    def places(self, names: Iterable[str]) -> Ints:
        """The places in the vector of all the elements of these arrays, or of one array.

        The name of a container stands for all that it holds, and a label for its element.
        """
        spans = []
        for name in [names] if isinstance(names, str) else names:
            inside = [span for own, span in self.slices.items() if own.startswith(f"{name}.")]
            if name in self.slices or not (inside or name in self.labels):
                spans.append(choice("quantity", name, self.slices))
            else:
                spans += inside or [slice(k := self.labels.index(name), k + 1)]
        return np.array([k for span in spans for k in range(span.start, span.stop)], int)

    def split(self, vector: Numbers) -> dict[str, Numbers]:
        """(..., element) to a dict of (..., *shape). Lone scalars come back as numbers."""
        leading = vector.shape[:-1]
        return {
            name: vector[..., self.slices[name]].reshape(leading + shape)[()]
            for name, shape in self.shapes.items()
        }

    def as_written(self, vector: Numbers) -> Tree:
        """`split`, in the user's pytree."""
        return nested(self.nest, self.split(vector))

    def join(self, named: Named, leading: tuple[int, ...] = (), xp: ArrayModule = np) -> Numbers:
        """The inverse of `split`: arrays that broadcast to (*leading, *shape), as one vector."""
        parts = [
            xp.broadcast_to(xp.asarray(named[name], float), leading + shape).reshape(
                *leading, prod(shape)
            )
            for name, shape in self.shapes.items()
        ]
        return xp.concatenate([xp.zeros((*leading, 0)), *parts], axis=-1)
