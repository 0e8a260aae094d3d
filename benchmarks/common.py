"""What several benchmarks need: the real data, other checkouts, and TMB's compiled template."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent


def reference(*parts):
    """A file of real data, which do not ship with the project."""
    file = Path(os.environ.get("HMJAX_REFERENCE_DATA", HERE.parents[1] / "shared" / "data"), *parts)
    if not file.exists():
        sys.exit("Skipped: no reference data. Set HMJAX_REFERENCE_DATA to its folder.")
    return file


def environment_of(checkout):
    """For a new process that imports hmjax from `checkout`, and finds nothing in JAX's cache."""
    path = str(Path(checkout).resolve())
    return os.environ | {"PYTHONPATH": path, "JAX_COMPILATION_CACHE_DIR": ""}


def rscript(*arguments, folder=None):
    if not shutil.which("Rscript"):
        sys.exit("Skipped: no Rscript. Install R and TMB (on Debian: r-cran-tmb and r-base-dev).")
    command = ["Rscript", *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True, cwd=folder).stdout


class Template:
    """A file such as hmsm.cpp, compiled in a folder that lasts as long as this object."""

    def __init__(self, name="hmsm.cpp"):
        self._scratch = tempfile.TemporaryDirectory()
        self.folder = Path(self._scratch.name)
        shutil.copy(HERE / name, self.folder)
        begun = time.perf_counter()
        code = f'TMB::compile("{Path(name).name}", flags = "-O3", framework = "TMBad")'
        rscript("-e", code, folder=self.folder)
        self.seconds = time.perf_counter() - begun
