"""Settings for the process that shorten the wait for compilation. A library may not make them."""

import atexit
import gc
import os
from pathlib import Path

from hmjax.cli.terminal import tell
from hmjax.errors import InputError, choice

_asked_device: str | None = None


def ask_for_device(name: str | None) -> None:
    """Note `--device`. JAX reads the choice as it is imported, and so do a study's workers."""
    global _asked_device
    _asked_device = name and choice("device", name, {"cpu": "cpu", "gpu": "gpu"})
    if name == "cpu":
        os.environ["JAX_PLATFORMS"] = name


def start_jax() -> None:
    """Import JAX, keep what it compiles, and name any device but the usual CPU.

    The folder is `HMJAX_CACHE`, or else one in the user's cache folder. If it is empty, none is.
    """
    # Tracing makes millions of small objects, and collecting them often costs a fifth of its time.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)  # nor need they be collected at the end
    # On a slow machine XLA prints "Very slow compile?" as an error. Real ones are raised.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    import jax

    from hmjax.core.backend.cache import keep_compiled_programs

    # Only a profiler reads the lines of Python that each operation came from.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.environ.get("HMJAX_CACHE", str(Path(home, "hmjax")))
    if folder and (refusal := keep_compiled_programs(folder)):
        tell(f"Warning: {refusal}")
    first, *others = jax.local_devices()
    if _asked_device == "gpu" and first.platform == "cpu":
        raise InputError('JAX finds no GPU. For an NVIDIA card, run: pip install "hmjax[cuda]"')
    if _asked_device or first.platform != "cpu":
        tell(f"Device: {first.device_kind}{f', and {len(others)} more' * bool(others)}")
