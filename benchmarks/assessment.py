"""The assessment at the dimensions of Lee (2017).

    python benchmarks/assessment.py speed OTHER_CHECKOUT
    python benchmarks/assessment.py starts
    python benchmarks/assessment.py late_catches
    python benchmarks/assessment.py laplace

`speed` times whole fits with an index, here and in another checkout, on the same tables. `starts`
counts the stocks in which one start misses the best optimum. `late_catches` measures the error of
MSY when the first half of the catches is unknown. `laplace` integrates the deviations out with the
Laplace engine, beside the usual fit.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import hmjax
from hmjax.fisheries.assessment import population
from hmjax.fisheries.assessment.declaring import estimated
from hmjax.fisheries.assessment.estimation import likelihood_for, rows_of, search
from hmjax.studies.published.growth_index_scenarios import INDEX_SCENARIOS, SMALL_SCENARIOS

TIMED = """
import pickle, sys, time, hmjax
for tables in pickle.load(open(sys.argv[1], "rb")):
    begun = time.process_time()
    msy = hmjax.Assessment().fit(**tables).estimates["msy"]
    print(time.process_time() - begun, msy)
"""
NOTHING_NEW = dict.fromkeys(
    ["discard_years", "discard_se", "discard_length_years", "mean_weight_years"], ()
)


def speed(other):
    scenario = replace(next(one for one in INDEX_SCENARIOS if one.label == "2-1-B"), **NOTHING_NEW)
    warm = {}
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "tables")).write_bytes(
            pickle.dumps([*map(scenario.tables, range(4))])
        )
        for name, root in (("other", other), ("this", Path(__file__).parents[1])):
            env = os.environ | {
                "PYTHONPATH": str(Path(root).resolve()),
                "JAX_COMPILATION_CACHE_DIR": "",
            }
            command = [sys.executable, "-c", TIMED, file]
            printed = subprocess.run(
                command, env=env, cwd=folder, check=True, stdout=subprocess.PIPE
            ).stdout
            seconds, msy = np.loadtxt(printed.splitlines()).T
            warm[name] = seconds[1:].mean()
            print(
                f"{name}: first {seconds[0]:.0f} CPU s, then {warm[name]:.1f}; MSY {msy.round(1)}"
            )
    print(f"{warm['other'] / warm['this']:.1f} times as fast")


def starts(stocks=36):
    scenario = next(one for one in INDEX_SCENARIOS if one.label == "4-1-B")
    usual = {"bias": np.zeros(len(scenario.years)), "species": scenario.starting_values()}
    each = [scenario.draw(np.random.default_rng([777, k]))[0] | usual for k in range(stocks)]
    problem = likelihood_for(scenario, True), estimated(each[0], True), rows_of(each)
    worse = search(*problem, starts=[{}]).nll - search(*problem).nll
    print(f"From no effect of the index alone, the nll is worse by {np.sort(worse).round()}")


def late_catches(stocks=50):
    scenario, errors, covered = SMALL_SCENARIOS[0], [], []
    true, first = scenario.points["msy"], scenario.years[len(scenario.years) // 2]
    for seed in range(stocks):
        tables = {name: own[own["year"] >= first] for name, own in scenario.tables(seed).items()}
        with warnings.catch_warnings(action="ignore", category=hmjax.InputWarning):
            fit = hmjax.Assessment(**scenario.species).fit(**tables | {"index": None})
        if fit.status.has_estimates:
            msy = fit.table().loc["msy"]
            errors.append(msy["estimate"] / true - 1)
            covered.append(msy["lower"] < true < msy["upper"])
    print(
        f"Of {stocks} stocks {len(errors)} are usable. MSY's median error is "
        f"{np.median(errors):.1%}, and its interval holds the truth in {sum(covered)}."
    )


def taking_in_plain_steps(most, catch, stock):
    """Laplace needs a third derivative, which JAX cannot take through a loop of unknown length."""
    biomass, killed, natural = stock

    def closer(f, _):
        total = natural + f * killed
        return jnp.minimum(catch / (biomass * -jnp.expm1(-total) / total).sum(), most), None

    return jax.lax.scan(closer, 0 * catch, length=12)[0]


def laplace(replicates=4):
    usual_taking = population._taking
    for sigma in (0.6, 1.0):
        scenario = replace(SMALL_SCENARIOS[0], sigma_r=sigma)
        likelihood, years = likelihood_for(scenario, False), len(scenario.years)
        for seed in range(replicates):
            data = scenario.draw(np.random.default_rng(seed))[0]
            data |= {"bias": np.ones(years), "species": scenario.starting_values()}
            declared = estimated(data, False) | {"deviations": hmjax.random(np.zeros(years))}
            population._taking = taking_in_plain_steps
            fit = hmjax.fit(likelihood.total, declared, data, max_steps=300)
            population._taking = usual_taking
            usual = hmjax.Assessment(**scenario.species).fit(
                **scenario.tables(seed) | {"index": None}
            )
            found = likelihood.points(fit.estimates, data)["msy"], usual.estimates["msy"]
            errors = np.array(found) / scenario.points["msy"] - 1
            print(
                f"sigma_r {sigma}: {fit.status}; MSY's error by Laplace and as usual "
                f"{errors.round(3)}",
                flush=True,
            )


if __name__ == "__main__":
    checks = {check.__name__: check for check in (speed, starts, late_catches, laplace)}
    checks[sys.argv[1]](*sys.argv[2:])
