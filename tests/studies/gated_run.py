"""One run of a small study, in a process that the tests hold back and let go.

Usage: gated_run.py SIGNALS OUT SIGMA CHUNK REPLICATES. It prints a line when it is ready, and
starts on a line of input. At replicate `HELD_AT` it leaves a mark in SIGNALS, and waits until
there is a file `go` there.
"""

import os
import sys
import time
from pathlib import Path

import hmjax

signals, out = map(Path, sys.argv[1:3])
sigma, chunk, replicates = float(sys.argv[3]), int(sys.argv[4]), int(sys.argv[5])
held_at = int(os.environ["HELD_AT"])
simulated = []


def simulate(scenario, random):
    if len(simulated) == held_at:
        (signals / f"held-{os.getpid()}").touch()
        while not (signals / "go").exists():
            time.sleep(0.01)
    simulated.append(scenario)
    return random.normal(0, scenario["sigma"], 5), {"sd": scenario["sigma"]}


study = hmjax.Study(simulate, {"plain": lambda y: {"sd": y.std()}}, {"sigma": sigma})
print("ready", flush=True)
input()
try:
    study.run(replicates, out=out, chunk=chunk)
except hmjax.InputError as error:
    print(error, file=sys.stderr)
    sys.exit(2)
print(len(simulated))
