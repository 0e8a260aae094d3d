"""Parameters in any pytree. The engine knows each by a flat name, such as `noise.sd`."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.tree_util import keystr

from hmjax.core.arrays import Named, Tree
from hmjax.errors import InputError

IsLeaf: TypeAlias = Callable[[str, object], bool]
"""From a flat name and what stands there: whether to take it whole, even if it is a container."""

WHOLE = "value"
"""The name of an array that is in no container."""


@dataclass(frozen=True)
class Nest:
    """The containers around some named arrays. Equal ones share compiled code."""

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
