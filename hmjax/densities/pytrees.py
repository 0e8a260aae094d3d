"""Densities as JAX pytrees, whose leaves are their parameters."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeVar

from jax.tree_util import GetAttrKey, register_pytree_with_keys

_Class = TypeVar("_Class", bound=type)
_Structure: TypeAlias = tuple[tuple[str, ...], tuple[tuple[str, Any], ...]]
"""The names of the children, and the static attributes with their values."""


def pytree(*, static: tuple[str, ...] = ()) -> Callable[[_Class], _Class]:
    """Register a class as a pytree of its instances' attributes, except those named `static`.

    Unflattening bypasses the constructor, since JAX also fills a tree with axes, shapes and other
    placeholders that would fail its checks.
    """

    def register(cls: _Class) -> _Class:
        def flatten(density: object) -> tuple[list[tuple[GetAttrKey, Any]], _Structure]:
            children = dict(vars(density))
            fixed = tuple((name, children.pop(name)) for name in static)
            keyed = [(GetAttrKey(name), child) for name, child in children.items()]
            return keyed, (tuple(children), fixed)

        def unflatten(structure: _Structure, children: Iterable[Any]) -> object:
            names, fixed = structure
            density: object = object.__new__(cls)
            vars(density).update([*zip(names, children, strict=True), *fixed])
            return density

        register_pytree_with_keys(cls, flatten, unflatten)
        return cls

    return register
