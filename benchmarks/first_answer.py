"""The wait for an answer on 3NO cod, from an empty cache and again, with and without the test.

python benchmarks/first_answer.py
"""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from common import Template, reference

ROUNDS = 3


def seconds(file, cache, options):
    command = [sys.executable, "-m", "hmjax", "recruitment", file, "--lag", "3", *options]
    # An installed package has its bytecode, so a checkout must be free to keep its own.
    settings = os.environ | {"HMJAX_CACHE": cache, "PYTHONDONTWRITEBYTECODE": ""}
    begun = time.perf_counter()
    subprocess.run(command, env=settings, check=True, capture_output=True)
    return time.perf_counter() - begun


def twice(file, options):
    with tempfile.TemporaryDirectory() as cache:
        return seconds(file, cache, options), seconds(file, cache, options)


def main():
    file = reference("recruitment", "cod3no_nafo2018.csv")
    compiling = Template().seconds
    print(f"TMB compiles in {compiling:.1f} s; medians of {ROUNDS} rounds")
    for options in (["--bootstrap", "0"], []):
        first, second = np.median([twice(file, options) for _ in range(ROUNDS)], axis=0)
        print(
            f"{' '.join(options) or 'default'}: first run {first:.1f} s ({first / compiling:.0%} "
            f"of TMB's), second {second:.1f} s ({second / first:.0%} of the first)"
        )


if __name__ == "__main__":
    main()
