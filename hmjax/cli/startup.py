"""Settings for the process that shorten the wait for compilation. A library may not make them."""

import atexit
import gc
import os
import warnings
from pathlib import Path


def start_jax() -> None:
    """Turn on JAX's cache in `HMJAX_CACHE`, or the user's cache folder. Empty means none."""
    # Tracing makes millions of small objects, and collecting them often costs a fifth of its time.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)  # nor need they be collected at the end
    import jax

    # Only a profiler reads the lines of Python that each operation came from.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.environ.get("HMJAX_CACHE", str(Path(home, "hmjax")))
    if not folder or jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    # A cache that cannot be read or written only costs the time to compile again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
