"""This checkout beside another: the study, the Laplace examples and the sparse models.

    python benchmarks/beside_checkout.py OTHER_CHECKOUT [NAME ...]

Each job gets a new process on each side. The two take turns, so that a busy machine slows both.
"""

import subprocess
import sys
import time
from functools import partial

import numpy as np
import user_models
from common import HERE, environment_of, reference

import hmjax

sys.path.append(str(HERE / "laplace"))
import beside_tmb
import large
from models import MODELS

LEAST_SECONDS, FEWEST_ROUNDS = 6, 3


def study(fit):
    from hmjax.studies.published.recruitment_scenarios import SCENARIOS

    ssb, recruits = SCENARIOS["recruitment-2"].simulate(range(1000), seed=0)
    return lambda: [fit(ssb, recruits, regimes) for regimes in (1, 2, 3)]


def built_in(ssb, recruits, regimes):
    return hmjax.Recruitment(regimes=regimes).fit_batch(ssb, recruits, starts=1)


def one(fit, *model):
    return lambda: [fit(*model)]


def of_users(simulate, fit):
    return one(fit, simulate(1000, np.random.default_rng(0)))


JOBS = {
    "study": partial(study, built_in),
    "users-study": partial(study, user_models.fit_regimes),
    "counts": partial(of_users, user_models.counts_data, user_models.fit_counts),
    "growth": partial(of_users, user_models.growth_data, user_models.fit_growth),
    **{n: lambda make=make: one(hmjax.fit, *make(reference())) for n, make in MODELS.items()},
    "thetalog-batch": lambda: one(hmjax.fit_batch, *beside_tmb.simulated(reference())),
    **{n: lambda make=make: one(hmjax.fit, *make()[0]) for n, make in large.MODELS.items()},
}


def serve(name):
    """Run the job once for each line read, and print its seconds and its median nll."""
    job = JOBS[name]()
    print(flush=True)
    for _ in sys.stdin:
        begun = time.perf_counter()
        fits = job()
        _errors = [fit.se for fit in fits]
        seconds = time.perf_counter() - begun
        print(seconds, sum(np.nanmedian(fit.nll) for fit in fits), flush=True)


def started(checkout, name):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = environment_of(checkout)
    side = subprocess.Popen([sys.executable, __file__, "--serve", name], env=environment, **pipes)
    side.stdout.readline()
    return side


def turn(side):
    print(file=side.stdin, flush=True)
    return [float(number) for number in side.stdout.readline().split()]


def main(other, *names):
    print("                 once compiled, s        first, s            nll less")
    print("                  this   other ratio    this  other ratio  the other's")
    for name in names or JOBS:
        with started(HERE.parent, name) as this, started(other, name) as that:
            (first, nll), (other_first, other_nll) = turn(this), turn(that)
            rounds = []
            while len(rounds) < FEWEST_ROUNDS or np.sum(rounds) < LEAST_SECONDS:
                rounds.append([turn(this)[0], turn(that)[0]])
        (ours, theirs), ratio = (
            np.median(rounds, axis=0),
            np.median(np.divide(*np.transpose(rounds))),
        )
        print(
            f"{name:14} {ours:7.3f} {theirs:7.3f} {ratio:5.2f} {first:7.1f} {other_first:6.1f} "
            f"{first / other_first:5.2f} {nll - other_nll:12.1e}",
            flush=True,
        )


if __name__ == "__main__":
    serve(sys.argv[2]) if sys.argv[1] == "--serve" else main(*sys.argv[1:])
