"""The speed of `hmjax.Model` beside glmmTMB: many small fits, and one large one.

    python benchmarks/mixed_speed.py [sets | crossed] [--sets 1000] [--by-r 400]

Each side runs in a new process, from its default starts, with standard errors. Our times include
importing JAX and compiling, and R's leave out its start. Both fit the sets on every core. It needs
R with glmmTMB (on Debian: r-cran-glmmtmb), and takes about 6 minutes on two cores.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import HERE, environment_of, reference

ROWS, LEVELS = 100_000, (2000, 300)
SAME_NLL = 1e-3


def clock():
    return np.array([time.perf_counter(), time.process_time()])


def our_sets(folder, count):
    """A study of data sets that are simulated from the fit to the real ones."""
    begun = clock()
    import hmjax

    frame, counts = pd.read_csv(folder / "salamanders.csv"), []
    model = hmjax.Model(
        "count ~ spp + mined + (1 | site)", "negative binomial", zero="~ spp + mined"
    )
    fit = model.fit(frame)
    first = clock() - begun

    def simulate(scenario, random):
        before = clock()
        counts.append(fit.simulate(seed=random)[0])
        begun[:] += clock() - before  # R is given its sets too
        return frame.assign(count=counts[-1]), {}

    rows = hmjax.Study(simulate, {"model": model}, track="mean").run(count).replicates
    whole = clock() - begun
    pd.DataFrame(np.transpose(counts)).to_csv(folder / "all_counts.csv", index=False)
    fits = rows.drop_duplicates("replicate").sort_values("replicate")
    print("  our statuses:", fits["status"].value_counts().to_dict())
    return [*first, *whole, *fits["nll"]]


def our_crossed(folder, _):
    begun = clock()
    import hmjax

    model = hmjax.Model("y ~ x + (1 | a) + (1 | b)", "negative binomial")
    fit = model.fit(pd.read_csv(folder / "crossed.csv"))
    print("  our status:", fit.status)
    return [*(clock() - begun), fit.nll]


def in_a_process(folder, *command):
    """The numbers that it writes, and its peak memory in GB."""
    child = subprocess.Popen([*map(str, command)], env=environment_of(HERE.parent))
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = status
    if status:
        sys.exit(f"{command[0]} failed.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return np.loadtxt(folder / "results.txt"), peak


def by_us(job, folder, count=0):
    return in_a_process(folder, sys.executable, __file__, job, "--sets", count, "--in", folder)


def by_r(job, folder):
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    return in_a_process(folder, "Rscript", HERE / "mixed_speed.R", job, folder, cores)


def show(what, ours, theirs):
    for kind, own, other in zip(("wall", "CPU"), ours, theirs, strict=True):
        print(f"  {what}, {kind}: {own:.1f} s, glmmTMB {other:.1f} s, ratio {other / own:.2f}")


def compare_sets(folder, count, of_r):
    print(f"{count:,} simulated Salamander sets. glmmTMB is timed on {of_r:,}, and scaled.")
    shutil.copy(reference("mixed", "salamanders.csv"), folder)
    ours, _ = by_us("sets", folder, count)
    pd.read_csv(folder / "all_counts.csv").iloc[:, :of_r].to_csv(folder / "counts.csv", index=False)
    theirs, _ = by_r("sets", folder)
    show("the first fit", ours[:2], theirs[:2])
    show("that and all the sets", ours[2:4], theirs[:2] + theirs[2:4] * count / of_r)
    gaps = ours[4 : 4 + of_r] - theirs[4:]
    print(
        f"  of {of_r:,} optima, ours is better in {(gaps < -SAME_NLL).sum()} (by up to "
        f"{-np.nanmin(gaps):.3f}), worse in {(gaps > SAME_NLL).sum()} (by up to "
        f"{np.nanmax(gaps):.3f}), and within {SAME_NLL} in {(abs(gaps) <= SAME_NLL).sum()}"
    )


def compare_crossed(folder):
    print(f"{ROWS:,} negative binomial counts, with {LEVELS[0]:,} by {LEVELS[1]} crossed effects")
    random = np.random.default_rng(0)
    (a, b), x = (random.integers(count, size=ROWS) for count in LEVELS), random.normal(size=ROWS)
    effects = random.normal(0, 0.5, LEVELS[0])[a] + random.normal(0, 0.3, LEVELS[1])[b]
    y = random.negative_binomial(2, 2 / (2 + np.exp(0.3 + 0.5 * x + effects)))
    pd.DataFrame({"a": a, "b": b, "x": x, "y": y}).to_csv(folder / "crossed.csv", index=False)
    (ours, our_peak), (theirs, their_peak) = by_us("crossed", folder), by_r("crossed", folder)
    show("one fit", ours[:2], theirs[:2])
    print(f"  peak memory: {our_peak:.2f} GB, glmmTMB {their_peak:.2f} GB")
    print(f"  nll: {ours[2]:.4f}, glmmTMB {theirs[2]:.4f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", nargs="?", choices=["sets", "crossed"])
    parser.add_argument("--sets", type=int, default=1000)
    parser.add_argument("--by-r", type=int, default=400, help="how many of them glmmTMB fits")
    parser.add_argument("--in", dest="folder", type=Path, help=argparse.SUPPRESS)
    asked = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    if asked.folder:
        run = our_sets if asked.job == "sets" else our_crossed
        np.savetxt(asked.folder / "results.txt", run(asked.folder, asked.sets))
        sys.exit()
    if not shutil.which("Rscript"):
        sys.exit("Skipped: no Rscript. Install R and glmmTMB (on Debian: r-cran-glmmtmb).")
    with tempfile.TemporaryDirectory() as scratch:
        if asked.job != "crossed":
            compare_sets(Path(scratch), asked.sets, min(asked.by_r, asked.sets))
        if asked.job != "sets":
            compare_crossed(Path(scratch))
