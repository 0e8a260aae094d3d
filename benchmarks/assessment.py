"""The assessment at the dimensions of Lee (2017): a gradient, a fit, and where their time goes.

    python benchmarks/assessment.py

It also fits data without noise from starts that are 15% off, and checks the gradient.
"""

import time

import jax
import numpy as np

import hmjax
from hmjax.core.compute.kernel import Kernel
from hmjax.core.search.curvature import derivatives_at
from hmjax.fisheries.assessment import population
from hmjax.fisheries.assessment.likelihood import STEPS, AssessmentLikelihood
from hmjax.fisheries.assessment.model import parameters_of, search
from hmjax.fisheries.assessment.species import Species
from hmjax.fisheries.assessment.tables import tables_of
from hmjax.studies.published.growth_index_scenarios import INDEX_SCENARIOS

SCENARIO = next(one for one in INDEX_SCENARIOS if one.label == "2-1-B")


def seconds(function, *arguments, repeats=30):
    times = []
    for _ in range(repeats + 1):
        begun = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - begun)
    return np.median(times[1:]), times[0]


def gradient_ms(function, at, *rest):
    def total(at, *rest):
        return sum((leaf**2).sum() for leaf in jax.tree.leaves(function(at, *rest)))

    run = Kernel(jax.value_and_grad(total), fuse=True).compiled(jax.devices()[0], at, *rest)
    return 1000 * seconds(run, at, *rest)[0]


def main():
    data, world, run = SCENARIO.draw(np.random.default_rng(0))
    count, p = len(SCENARIO.years), SCENARIO.values()
    data |= {"bias": np.zeros(count), "species": Species(**SCENARIO.species).values()}
    rows, lanes = (jax.tree.map(lambda a, k=k: np.expand_dims(a, k), data) for k in (0, -1))
    for has_index in (False, True):
        likelihood = AssessmentLikelihood(SCENARIO.oldest, has_index)
        declared = parameters_of(likelihood, rows, frozenset(), None)
        whole, first = seconds(search, likelihood, declared, rows, repeats=3)
        fit = search(likelihood, declared, rows)
        hessian = seconds(
            derivatives_at, fit.origin.problem, fit.origin.points, np.zeros(1, int), repeats=3
        )[0]
        gradient = gradient_ms(likelihood, {n: v[..., None] for n, v in declared.items()}, lanes)
        print(
            f"index {has_index}: {fit.n_parameters} parameters, gradient {gradient:.2f} ms, fit "
            f"{whole:.2f} s ({fit.steps[0]} steps; Hessian {hessian:.2f} s), first {first:.0f} s"
        )
    index, deviations = data["index"], world.deviations[:count]
    lengths = np.asarray(population.mean_lengths(p, 40, index))
    fish = jax.tree.map(np.asarray, population.fish_by_year(p, 40, index)[0])
    for name, function, at in [
        ("mean lengths", lambda p: population.mean_lengths(p, 40, index), p),
        (
            "lengths at age",
            lambda a: population.fish_of(a[0], population.under_edges(*a)),
            (p, lengths),
        ),
        ("numbers and F", lambda a: population.run(*a, 10.0), (p, fish, deviations, world.catches)),
    ]:
        print(f"  {name}, alone: {gradient_ms(function, at):.2f} ms")

    exact, start = SCENARIO.observe(world, None)[0] | {"index": index}, SCENARIO.species
    start |= {name: np.multiply(start[name], 1.15) for name in STEPS if name in start}
    tables = tables_of(SCENARIO, SCENARIO.years, exact)
    fit = hmjax.Assessment(**start).fit(**tables, deviations=deviations, bias=0)
    true = {name: getattr(SCENARIO, name) for name in STEPS} | SCENARIO.points | {"ssb": run.ssb}
    worst = max(np.abs(fit.estimates[name] / value - 1).max() for name, value in true.items())
    print(f"without noise: {fit.status}, largest relative error {worst:.1e}")
    near = declared | {"deviations": deviations, "beta_l": np.full(2, -10.0)}
    print(
        "gradient check passed:",
        hmjax.check_gradient(hmjax.lanewise(likelihood, 1), near, data).ok,
    )


if __name__ == "__main__":
    main()
