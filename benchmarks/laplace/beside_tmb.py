"""Random effects beside TMB: five models, and 1,000 state-space fits in a batch.

    python benchmarks/laplace/beside_tmb.py [--rounds 5]

Needs R with TMB (on Debian: r-cran-tmb and r-base-dev) and the reference data. The two sides take
turns, so that a busy machine slows both. A first result is timed from the start of a new process.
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
from models import MODELS

import hmjax

HERE = Path(__file__).resolve().parent
DATA = Path(os.environ.get("HMJAX_REFERENCE_DATA", HERE.parents[2] / "shared" / "data")).resolve()


def timed(function, *arguments, **options):
    begun = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - begun


def last_line(*command):
    uncached = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    done = subprocess.run(command, check=True, capture_output=True, text=True, env=uncached)
    return np.array(done.stdout.splitlines()[-1].split(), float)


def tmb(folder, name, *more):
    return last_line("Rscript", HERE / "peer.R", folder, name, *map(str, more))


def r_list(named):
    def one(value):
        array = np.asarray(getattr(value, "start", value))
        numbers = f"c({', '.join(map(repr, array.ravel('F').tolist()))})"
        return f"array({numbers}, c{array.shape})" if array.ndim > 1 else numbers

    return "list(" + ",\n".join(f"{name} = {one(value)}" for name, value in named.items()) + ")"


def one_model(folder, name, rounds):
    model = _, parameters, data = MODELS[name](DATA)
    shutil.copy(HERE / f"{name}.cpp", folder)
    inputs = f"data <- {r_list(data)}\nparameters <- {r_list(parameters)}\n"
    (folder / f"{name}.R").write_text(inputs)
    (nll,), first = timed(last_line, sys.executable, __file__, "--only", name)
    (peer_nll, *_), peer_first = timed(tmb, folder, name, 1)
    hmjax.fit(*model)
    times = [
        (timed(lambda: hmjax.fit(*model).se)[1], tmb(folder, name, 2)[2]) for _ in range(rounds)
    ]
    ours, theirs = np.median(times, axis=0)
    print(
        f"{name:11} {ours:7.3f} {theirs:7.3f} {theirs / ours:6.1f} {first:9.1f} {peer_first:6.1f} "
        f"{nll - peer_nll:14.1e}",
        flush=True,
    )


def simulated(data_folder, size=1000):
    """Series simulated near the estimates of thetalog."""
    nll, parameters, _ = MODELS["thetalog"](data_folder)
    random, states = np.random.default_rng(0), np.full((size, 200), 3.0)
    for t in range(1, 200):
        growth = 0.074 * (1 - np.exp(2.14 * (states[:, t - 1] - 6.725)))
        states[:, t] = states[:, t - 1] + growth + random.normal(0, 0.093, size)
    return nll, parameters, {"Y": states + random.normal(0, 0.203, states.shape)}


def batch(folder):
    nll, parameters, data = simulated(DATA)
    np.savetxt(folder / "many.csv", data["Y"], delimiter=",")
    hmjax.fit_batch(nll, parameters, data)
    fits, ours = timed(hmjax.fit_batch, nll, parameters, data)
    # Imported here, since `beside_checkout` loads this file with releases that lack the module.
    from hmjax.core.backend.parallel import worker_devices

    *peer, theirs = tmb(folder, "thetalog", len(worker_devices()), "many.csv")
    gap = fits.nll - np.array(peer)
    print(
        f"{fits}\nhmjax {ours:.1f} s, TMB on every core {theirs:.1f} s: {theirs / ours:.1f} times"
    )
    print(f"nll within 0.001 in {(abs(gap) < 1e-3).sum()}, better in {(gap <= -1e-3).sum()}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", choices=MODELS, help="print this model's nll, and stop")
    arguments = parser.parse_args()
    if arguments.only:
        print(hmjax.fit(*MODELS[arguments.only](DATA)).nll)
        return
    if not (shutil.which("Rscript") and DATA.is_dir()):
        sys.exit("Skipped: install R and TMB, and set HMJAX_REFERENCE_DATA to the data's folder.")
    print("seconds      once compiled, with errors    first result    nll less TMB's")
    print("              hmjax     TMB  ratio     hmjax    TMB")
    with tempfile.TemporaryDirectory() as scratch:
        for name in MODELS:
            one_model(Path(scratch), name, arguments.rounds)
        batch(Path(scratch))


if __name__ == "__main__":
    main()
