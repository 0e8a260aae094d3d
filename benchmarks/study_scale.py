"""Time and memory of 100,000 replicates of `recruitment-2` at one start, against 10,000.

    python benchmarks/study_scale.py

Each size is the whole command in a new process, with its report, after a run that fills the cache.
"""

import os
import subprocess
import sys
import tempfile
import time


def measured(replicates, folder):
    command = f"-m hmjax study recruitment-2 --starts 1 --replicates {replicates} --out"
    begun = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *command.split(), f"{folder}/{replicates}"],
        env=os.environ | {"HMJAX_CACHE": f"{folder}/cache"},
        stdout=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - begun, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        _, small, large = (measured(count, folder) for count in (100, 10_000, 100_000))
    for what, unit, few, many in zip(("time", "memory"), ("s", "GB"), small, large, strict=True):
        print(f"{what}: {few:.3g} {unit} and {many:.3g} {unit}, ratio {many / few:.2f}")
