"""The mark on a function that hmjax may compile, where it would else call it with NumPy arrays."""

from collections.abc import Callable
from typing import Any

from hmjax.core.arrays import Tree
from hmjax.core.backend.kernel import hashable


class on_device:
    """Mark a function as written in `jax.numpy`, so that it is compiled and runs on the device.

    Without the mark, hmjax calls these functions in Python with NumPy arrays: the `degenerate` and
    `relabel` of `fit_batch`, and the simulator of a `Study`. A marked simulator gets a JAX key in
    place of NumPy's generator. The marked function can still be called as it was.

    Args:
        function: The function, which JAX must be able to trace.
        *arrays: Arrays, or pytrees of them, that are passed to `function` before its other
            arguments. Changing their values compiles nothing.

    Example:
        A `degenerate` for `fit_batch`, which marks the optima where either of two standard
        deviations is under a floor:

        >>> import numpy as np
        >>> import hmjax
        >>> def has_collapsed(floor, p, data):
        ...     return (p["sd"] < floor).any(axis=1)
        >>> degenerate = hmjax.on_device(has_collapsed, np.array(0.01))
        >>> two_optima = {"sd": np.array([[0.5, 0.8], [0.001, 1.2]])}
        >>> print(degenerate(two_optima, None))
        [False  True]
    """

    def __init__(self, function: Callable[..., Any], *arrays: Tree) -> None:
        self.function, self.arrays = hashable(function), arrays

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*self.arrays, *arguments)
