"""The one place that turns on float64 in JAX, which is all that importing hmjax changes.

JAX takes about a second to import, and `--help` or a mistake in a file should not wait for it. So
where JAX is not loaded yet, the switch is thrown when it loads. An environment variable would do
the same, but would also reach every program that the user starts.
"""

import importlib.util
import sys
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType


def enable_float64() -> None:
    """Turn float64 on in JAX: now, or as soon as JAX is imported."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        sys.meta_path.insert(0, _WhenJaxLoads())


class _WhenJaxLoads(MetaPathFinder):
    """An import hook that turns float64 on once JAX has loaded, and then removes itself."""

    searching = False

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name != "jax" or self.searching:
            return None
        self.searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is None or spec.loader is None:
            return None
        load = spec.loader.exec_module

        def load_then_enable(module: ModuleType) -> None:
            load(module)
            sys.meta_path.remove(self)
            enable_float64()

        spec.loader.exec_module = load_then_enable  # type: ignore[method-assign]
        return spec
