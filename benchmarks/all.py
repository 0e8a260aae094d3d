"""The benchmarks of docs/speed.md, one benchmark at a time, in about 40 minutes.

    python benchmarks/all.py [NAME ...]

Each runs in a process of its own, so that none finds another's programs compiled.
"""

import subprocess
import sys

from common import HERE

NAMES = [
    "first_fit",
    "tmb_study",
    "user_batches",
    "ram_beside_tmb",
    "first_answer",
    "profile_study",
    "ram_search",
    "hidden_markov",
    "tracks",
    "laplace/beside_tmb",
    "laplace/large",
    "laplace/long_chain",
    "catch_at_age",
    "projection",
    "closed_loop",
    "study_scale",
    "reading",
]

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"There is no {unknown.pop()!r}. Choose from {', '.join(NAMES)}.")
    unfinished = []
    for name in sys.argv[1:] or NAMES:
        print(f"\n== {name}", flush=True)
        if subprocess.run([sys.executable, HERE / f"{name}.py"], check=False).returncode:
            unfinished.append(name)
    if unfinished:
        sys.exit(f"\nSkipped or failed: {', '.join(unfinished)}")
