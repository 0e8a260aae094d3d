"""Keeping compiled programs between runs of the command."""

import os
import warnings
from pathlib import Path


def keep_compiled_programs() -> None:
    """Turn on JAX's cache in `HMJAX_CACHE`, or the user's cache folder. An empty value means none."""
    import jax

    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.environ.get("HMJAX_CACHE", str(Path(home, "hmjax")))
    if not folder or jax.config.jax_compilation_cache_dir:
        return
    try:
        Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    # A cache that cannot be read or written only costs the time to compile again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
