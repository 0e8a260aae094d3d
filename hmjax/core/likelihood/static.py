"""Python values among the data, which reach a likelihood as they are."""

from collections.abc import Hashable
from dataclasses import dataclass

import jax

from hmjax.core.arrays import Tree
from hmjax.errors import InputError


@jax.tree_util.register_static
@dataclass(frozen=True)
class Static:
    """A pytree with no arrays in it. Build one with `static`."""

    value: Hashable
    spelling: str
    """Python takes 1, 1.0 and True as equal, and they must not share a program."""


def static(value: Hashable) -> Static:
    """Mark a size, a switch or a name in `data`, so that the likelihood gets the Python value.

    Other data reach a likelihood as traced arrays, which cannot set a shape or decide an `if`. A
    static value is the same for all the fits of a batch, and each new one compiles a new program.

    Args:
        value: Anything that can be hashed, such as a number, text or a tuple.

    Returns:
        A wrapper to put anywhere in `data`. The likelihood sees only `value`.

    Raises:
        InputError: If `value` cannot be hashed, as a list or an array cannot.

    Example:
        >>> import numpy as np
        >>> from jax.scipy.stats import logistic, norm
        >>> import hmjax
        >>> def nll(p, data):
        ...     density = norm if data["errors"] == "normal" else logistic
        ...     return -density.logpdf(data["y"], p["mu"], p["sd"]).sum()
        >>> y = np.random.default_rng(0).normal(3.0, 2.0, size=50)
        >>> data = {"y": y, "errors": hmjax.static("normal")}
        >>> fit = hmjax.fit(nll, {"mu": 0.0, "sd": hmjax.positive(1.0)}, data)
        >>> print(fit.estimates["mu"].round(2))
        3.26
    """
    try:
        hash(value)
    except TypeError:
        raise InputError(
            f"static takes a value that cannot change, such as a number, text or a tuple; got "
            f"{type(value).__name__}."
        ) from None
    return Static(value, repr(value))


def _is_static(node: object) -> bool:
    return isinstance(node, Static)


def has_static(data: Tree) -> bool:
    """Whether any value in `data` is marked."""
    return any(map(_is_static, jax.tree.leaves(data, is_leaf=_is_static)))


def unmarked(data: Tree) -> Tree:
    """`data` as a user's function gets them."""
    if not has_static(data):
        return data
    return jax.tree.map(lambda one: one.value if _is_static(one) else one, data, is_leaf=_is_static)
