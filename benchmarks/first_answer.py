"""The wait for an answer on 3NO cod, from an empty cache and again, with and without the test.

python benchmarks/first_answer.py
"""

import os
import subprocess
import sys
import tempfile
import time

from common import Template, reference


def seconds(file, cache, options):
    command = [sys.executable, "-m", "hmjax", "recruitment", file, "--lag", "3", *options]
    begun = time.perf_counter()
    subprocess.run(
        command, env=os.environ | {"HMJAX_CACHE": cache}, check=True, capture_output=True
    )
    return time.perf_counter() - begun


def main():
    file = reference("recruitment", "cod3no_nafo2018.csv")
    template = Template()
    firsts = []
    for options in (["--bootstrap", "0"], []):
        with tempfile.TemporaryDirectory() as cache:
            first, second = seconds(file, cache, options), seconds(file, cache, options)
        firsts.append(first)
        print(f"{' '.join(options) or 'default'}: first run {first:.1f} s, second {second:.1f} s")
    print(f"the test makes a first run {firsts[1] / firsts[0]:.2f} times as long")
    share = firsts[0] / template.seconds
    print(f"TMB compiles in {template.seconds:.1f} s; our first run takes {share:.0%} of that")


if __name__ == "__main__":
    main()
