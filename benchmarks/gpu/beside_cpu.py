"""A GPU beside eight cores of the same machine, with standard errors.

    pip install ".[cuda]"
    python benchmarks/gpu/beside_cpu.py [MODEL:SERIES ...]

Each side of each job has a new process. "First" includes compiling, and "again" is the least of
two later runs. A study is simulated, fitted, stored and summarised. With no GPU, both sides are the
CPU.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

JOBS = """built-in-2:1000 users-2:1000 built-in-2:100000 users-2:100000 study:100000
regression:100000 chain:10000 built-in-2:1000000""".split()  # noqa: SIM905
CORES = 8


def measure(job, file):
    import jax
    from gpu_models import MODELS

    import hmjax

    model, series = job.split(":")

    def study():
        design = hmjax.load_study("recruitment-2", fit={"regimes": [2], "starts": 1})
        with tempfile.TemporaryDirectory() as folder:
            result = design.run(int(series), out=folder)
            result.summary()
            return result.replicates.groupby("replicate")["nll"].first().to_numpy()

    def batch():
        found = fit()
        _errors = found.se
        return found.nll

    fit, seconds = None if model == "study" else MODELS[model](int(series)), []
    for _ in range(3):
        begun = time.perf_counter()
        nll = study() if model == "study" else batch()
        seconds.append(time.perf_counter() - begun)
    np.savez(file, nll=nll, seconds=seconds, device=jax.devices()[0].device_kind)


def in_new_process(job, **settings):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, __file__, "--measure", job, file := Path(folder, "found.npz")]
        subprocess.run(command, env=os.environ | settings, check=True)
        return dict(np.load(file))


def main(*jobs):
    cores = str(min(CORES, os.cpu_count()))
    for job in jobs or JOBS:
        sides = in_new_process(job), in_new_process(job, JAX_PLATFORMS="cpu", HMJAX_THREADS=cores)
        again = [side["seconds"][1:].min() for side in sides]
        agree = np.isclose(*(side["nll"] for side in sides), 0, 1e-6, equal_nan=True).mean()
        print(f"{job}: {again[1] / again[0]:.1f} times as fast; nll agree to 1e-6 in {agree:.1%}")
        for name, side, seconds in zip(
            (sides[0]["device"], f"{cores} cores"), sides, again, strict=True
        ):
            print(f"  {name}: first {side['seconds'][0]:.1f} s, again {seconds:.3f} s", flush=True)


if __name__ == "__main__":
    measure(*sys.argv[2:]) if sys.argv[1:2] == ["--measure"] else main(*sys.argv[1:])
