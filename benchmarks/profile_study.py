"""Where hmjax's time goes in tmb_study.py, on one core.

python benchmarks/profile_study.py
"""

import cProfile
import os
import pstats

from tmb_study import ours

from hmjax.cores import THREADS
from hmjax.studies.published.recruitment_scenarios import SCENARIOS

PARTS = {
    "the search": ("pool.py", "minimise"),
    "Hessians and statuses": ("search.py", "examine"),
    "starts": ("starts.py", "_made"),
    "relabelling": ("optima.py", "_standardised"),
    "the delta method": ("delta.py", "__call__"),
}

if __name__ == "__main__":
    os.environ[THREADS] = "1"
    data = SCENARIOS["recruitment-2"].simulate(range(1000), seed=0)
    batches = ours(*data)[1]
    with cProfile.Profile() as profile:
        whole = sum(ours(*data)[0] for _ in range(10))
    rows = pstats.Stats(profile).strip_dirs().stats
    seconds = {(file, name): row[3] for (file, _, name), row in rows.items()}
    for part, where in PARTS.items():
        print(f"{part}: {seconds[where] / whole:.0%}")
    print("evaluations a fit:", *(f"{batch.steps.mean():.0f}" for batch in batches))
