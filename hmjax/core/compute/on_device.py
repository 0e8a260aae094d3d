"""The mark on a function that hmjax may compile, where it would else call it with NumPy arrays."""

from collections.abc import Callable
from typing import Any

from hmjax.core.arrays import Tree
from hmjax.core.compute.kernel import hashable


class on_device:
    """Mark a function as written in `jax.numpy`, so that it is compiled and runs on the device.

    It serves for the `degenerate` and `relabel` of `fit_batch`, the `make` of `StartsFrom`, and a
    study's simulator, which then gets a JAX key in place of NumPy's generator. Any `arrays` are
    passed to `function` first, and changing their values compiles nothing.

        def simulate(scenario, key):
            return scenario["sd"] * jax.random.normal(key, (50,)), {"sd": scenario["sd"]}

        hmjax.Study(hmjax.on_device(simulate), models, {"sd": [0.5, 1.0]})
    """

    def __init__(self, function: Callable[..., Any], *arrays: Tree) -> None:
        self.function, self.arrays = hashable(function), arrays

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*self.arrays, *arguments)
