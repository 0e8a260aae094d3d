"""How much of a batch's time is outside compiled code, and how full a wide pool stays.

    python benchmarks/device_share.py

The time outside is what would be left on an infinitely fast device. It is taken on one core.
"""

import os
import time
from collections import Counter
from dataclasses import replace

import jax
import numpy as np
from user_models import fit_regimes

import hmjax
from hmjax.core.backend import kernel
from hmjax.core.objective.problem import Problem
from hmjax.core.optimise import pool
from hmjax.cores import THREADS
from hmjax.studies.published.recruitment_scenarios import SCENARIOS

TALLY = Counter()


def time_every_program():
    usual = kernel._results_of

    def timed(program, *arguments):
        begun = time.perf_counter()
        results = jax.block_until_ready(usual(program, *arguments))
        TALLY["inside"] += time.perf_counter() - begun
        return results

    kernel._results_of = timed


def share_outside(name, work):
    work()
    TALLY.clear()
    begun = time.perf_counter()
    work()
    whole = time.perf_counter() - begun
    print(f"{name}: {1 - TALLY['inside'] / whole:.1%} of {whole:.2f} s is outside", flush=True)


def useful_steps(lanes, fits):
    """Every round of a pool takes the same number of steps in each of its lanes."""
    usual_problem, usual_copy = Problem.of, pool._copy_ends

    def counted(log, ends):
        rounds_run = (np.asarray(log.value) != pool._IDLE).any(1).sum()
        TALLY["taken"] += int(rounds_run) * pool._STEPS_A_ROUND * log.task.shape[1]
        return usual_copy(log, ends)

    Problem.of = lambda *given: usual_problem(*given[:-1], replace(given[-1], lanes=lanes))
    pool._copy_ends = counted
    data = SCENARIOS["recruitment-2"].simulate(range(fits), seed=0)
    ways = {
        "built in": lambda k: hmjax.Recruitment(regimes=k).fit_batch(*data, starts=1),
        "a user's": lambda k: fit_regimes(*data, k),
    }
    for name, fit in ways.items():
        for regimes in (2, 3):
            TALLY.clear()
            useful = fit(regimes).steps.sum() / TALLY["taken"]
            print(f"{lanes} lanes, {name}, {regimes} regimes: {useful:.0%} of steps are useful")


if __name__ == "__main__":
    os.environ[THREADS] = "1"
    time_every_program()
    ssb, recruits = SCENARIOS["recruitment-2"].simulate(range(1000), seed=0)
    study = hmjax.load_study("recruitment-2")
    share_outside("A study", lambda: study.run(1000))
    share_outside("A user's batch", lambda: [fit_regimes(ssb, recruits, k).se for k in (1, 2, 3)])
    fit = hmjax.Recruitment().fit(hmjax.example())
    share_outside("A bootstrap", fit.bootstrap_intervals)
    useful_steps(2048, 20_000)
