"""Settings for the process that shorten the wait for compilation. A library may not make them."""

import atexit
import gc
import os
from pathlib import Path

from hmjax.cli.terminal import tell


def start_jax() -> None:
    """Import JAX, and keep what it compiles.

    The folder is JAX's own if the user set one, or else `HMJAX_CACHE`, or else one in the user's
    cache folder. An empty `HMJAX_CACHE` means none.
    """
    # Tracing makes millions of small objects, and collecting them often costs a fifth of its time.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)  # nor need they be collected at the end
    import jax

    from hmjax.core.compute.cache import keep_compiled_programs

    # Only a profiler reads the lines of Python that each operation came from.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    usual = os.environ.get("HMJAX_CACHE", str(Path(home, "hmjax")))
    folder = jax.config.values["jax_compilation_cache_dir"] or usual
    if folder and (refusal := keep_compiled_programs(folder)):
        tell(f"Warning: {refusal}")
