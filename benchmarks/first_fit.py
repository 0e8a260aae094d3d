"""From an edit to an answer: seven models, each in a new process with an empty cache.

    python benchmarks/first_fit.py [OTHER_CHECKOUT] [NAME ...]

Times are CPU seconds after imports, with standard errors and default options. Wall seconds are in
brackets. Beside another checkout, "sooner" is its CPU time over ours. The rows are:

    first      the first fit
    again      the same cell run again, so that the likelihood or the model is defined anew
    fixed      that likelihood with one parameter fixed
    residuals  the one-step residuals of the surplus model
    refits     a hundred fits to perturbed data, after those
    loop       the first fit and those hundred, as a script would wait for them
"""

import importlib
import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from common import HERE, environment_of, reference, rscript

NAMES = "cbpp", "sleepstudy", "salamanders", "surplus", "catch_at_age", "regression", "regimes"
PEERS = {
    "lme4": ("cbpp", "sleepstudy"),
    "glmmTMB": ("cbpp", "sleepstudy", "salamanders", "regression"),
}
FLOOR = "floor"


@contextmanager
def timed(seconds, row):
    cpu, wall = time.process_time(), time.perf_counter()
    yield
    seconds[row] = time.process_time() - cpu, time.perf_counter() - wall


def with_errors(fit):
    _errors = fit.se
    return fit


def perturbed(data, random):
    """Counts are thinned by 5%, and other observations get noise of 5% of their sd."""
    y = data["y"]
    is_counts = y.dtype.kind == "i"
    return data | {"y": random.binomial(y, 0.95) if is_counts else random.normal(y, y.std() / 20)}


def measure(name):
    """One model's figures, by whichever hmjax this process imports."""
    models, seconds, fits = importlib.import_module("first_fit_models"), {}, {}
    if name == FLOOR:
        floor, data = importlib.import_module("first_fit_floor"), models.cbpp().data
        with timed(seconds, "first"):
            nll, _ = floor.fit(data)
        return {"seconds": seconds, "nll": {"first": nll}}

    for row in ("first", "again"):
        model = getattr(importlib.reload(models), name)()
        with timed(seconds, row):
            fits[row] = with_errors(model.fit(model.data))
    with timed(seconds, "fixed"):
        fits["fixed"] = with_errors(model.fit_with_one_fixed(model.data))
    if name == "surplus":
        with timed(seconds, "residuals"):
            fits["again"].one_step_residuals("y")

    random = np.random.default_rng(0)
    warming, *copies = (perturbed(model.data, random) for _ in range(101))
    with_errors(model.fit(warming))
    with timed(seconds, "refits"):
        refitted = [with_errors(model.fit(data)).nll for data in copies]
    seconds["loop"] = [*np.add(seconds["first"], seconds["refits"])]
    return {
        "seconds": seconds,
        "nll": {row: fit.nll for row, fit in fits.items()} | {"refits": np.mean(refitted)},
        "status": {row: str(fit.status) for row, fit in fits.items()},
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }


def in_new_process(checkout, name):
    with tempfile.TemporaryDirectory() as cache:
        environment = environment_of(checkout) | {"HMJAX_CACHE": cache}
        command = [sys.executable, __file__, "--measure", name]
        done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout.splitlines()[-1])


def both(cpu, wall):
    return f"{cpu:8.2f} {f'({wall:.2f})':9}"


def show(name, ours, theirs):
    other_peak = f", and the other's {theirs['gigabytes']:.2f}" if theirs else ""
    print(f"\n{name}: peak memory {ours['gigabytes']:.2f} GB{other_peak}")
    for row, seconds in ours["seconds"].items():
        line = f"  {row:10}{both(*seconds)}"
        if theirs:
            other = theirs["seconds"][row]
            line += f" other{both(*other)}{other[0] / seconds[0]:6.2f} times sooner"
        if row in ("again", "fixed"):
            line += f"  {seconds[0] / ours['seconds']['first'][0]:.0%} of the first"
        if row in ours["nll"]:
            line += f"  {ours['status'].get(row, 'mean')} nll {ours['nll'][row]:.5f}"
            if theirs:
                line += f", less the other's {ours['nll'][row] - theirs['nll'][row]:.0e}"
        print(line, flush=True)


def show_peers(name, our_first):
    if name == "cbpp":
        floor = in_new_process(HERE.parent, FLOOR)
        seconds, nll = floor["seconds"]["first"], floor["nll"]["first"]
        print(f"  {FLOOR:10}{both(*seconds)} we take {our_first / seconds[0]:.1f} times", end="")
        print(f"  nll {nll:.5f}")
    for package in (package for package, fitted in PEERS.items() if name in fitted):
        arguments = HERE / "first_fit.R", reference("mixed"), package, name
        if not (shutil.which("Rscript") and (said := rscript(*arguments).split())):
            print(f"  {package} is skipped. On Debian, install r-cran-{package.lower()}.")
            continue
        cpu, wall, again, _, nll = map(float, said)
        print(f"  {package:10}{both(cpu, wall)} we take {our_first / cpu:.1f} times", end="")
        print(f"  again {again:.2f}  nll {nll:.5f}", flush=True)


def main(*names):
    other = None
    if names and Path(names[0], "hmjax", "__init__.py").exists():
        other, *names = names
    if unknown := set(names) - set(NAMES):
        sys.exit(f"{unknown.pop()!r} is no checkout, and none of {', '.join(NAMES)}.")
    reference()
    ratios = []
    for name in names or NAMES:
        ours, theirs = in_new_process(HERE.parent, name), other and in_new_process(other, name)
        show(name, ours, theirs)
        show_peers(name, ours["seconds"]["first"][0])
        if theirs:
            ratios.append(theirs["seconds"]["first"][0] / ours["seconds"]["first"][0])
    if ratios:
        mean, least = geometric_mean(ratios), min(ratios)
        print(f"\nFirst fits: {mean:.2f} times sooner by geometric mean, and at least {least:.2f}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(sys.argv[2])))
    else:
        main(*sys.argv[1:])
