"""The assessment at the dimensions of Lee (2017).

    python benchmarks/assessment.py speed OTHER_CHECKOUT
    python benchmarks/assessment.py laplace

`speed` times whole fits with an index, here and in another checkout, on the same tables. `laplace`
integrates the deviations out with the Laplace engine, beside the usual fit.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import hmjax
from hmjax.fisheries.assessment import population
from hmjax.fisheries.assessment.declaring import estimated
from hmjax.fisheries.assessment.estimation import likelihood_for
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
    {"speed": speed, "laplace": laplace}[sys.argv[1]](*sys.argv[2:])
