"""The 70,000 runs of 500 years of Zhang et al. (2021), beside the same in NumPy.

    python benchmarks/projection.py

Seven methods, 100 replicates and 100 values of F, for a cod-like stock of ten ages. NumPy is tried
in two ways, with several numbers of runs at a time, on every core, and its best time counts.
"""

import resource
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from hmjax.advice.methods import productivity
from hmjax.advice.methods.points import KEPT
from hmjax.advice.population import projection
from hmjax.advice.population.long_term import equilibrium_start, long_term_means
from hmjax.advice.population.per_recruit import Life, rates, survivors
from hmjax.core.backend.parallel import worker_devices
from hmjax.io.biology import read_biology
from hmjax.io.example import biology_example

BETA, LAG, RECRUITS = 1e-5, 3, 2e4
F = np.arange(100) / 100


def levels():
    past = productivity.History(np.random.default_rng(0).normal(0, 0.8, 50), 0.8)
    scores = projection.normal_scores(0, 0, 100, 500)
    varying = [process(past, scores) for process in productivity.PROCESSES.values()]
    return np.concatenate([0 * scores, 0 * scores - 0.5, 0.8 * scores, *varying])


def by_ageing(life, start, levels):
    """(age, run, F) arrays, updated in place."""
    each = rates(life.state(0), F)
    numbers = np.repeat(np.vstack([0 * F, start.older])[:, None], len(levels), 1)
    spare, survival = np.empty_like(numbers), each.survival[:-1, None]
    spawners = [np.tile(row, (len(levels), 1)) for row in start.ssb]
    catch, biomass = np.zeros((2, len(levels), len(F)))
    for year, level in enumerate(levels.T):
        parents = spawners.pop(0)
        numbers[0] = parents * np.exp(level[:, None] - BETA * parents)
        spawners.append(np.einsum("arf,af->rf", numbers, each.ssb))
        if year >= levels.shape[1] - KEPT:
            catch += np.einsum("arf,af->rf", numbers, each.catch)
            biomass += spawners[-1]
        np.multiply(numbers[:-1], survival, out=spare[1:])
        numbers, spare = spare, numbers
    return catch / KEPT


def by_cohort(life, start, levels):
    """As hmjax does it: sums over a ring of past recruits, and no ageing."""
    each, alive = rates(life.state(0), F), survivors(life.state(0), F)
    ages = len(alive)
    weights = [
        [(alive * own)[(t - np.arange(ages)) % ages] for t in range(ages)]
        for own in (each.ssb, each.catch)
    ]
    past = np.full((ages, len(levels), len(F)), RECRUITS)
    spawners = [np.tile(row, (len(levels), 1)) for row in start.ssb]
    catch, biomass = np.zeros((2, len(levels), len(F)))
    for year, level in enumerate(levels.T):
        parents = spawners.pop(0)
        np.multiply(parents, np.exp(level[:, None] - BETA * parents), out=past[year % ages])
        spawners.append(np.einsum("arf,af->rf", past, weights[0][year % ages]))
        if year >= levels.shape[1] - KEPT:
            catch += np.einsum("arf,af->rf", past, weights[1][year % ages])
            biomass += spawners[-1]
    return catch / KEPT


def timed(function):
    begun = time.perf_counter()
    result = function()
    return time.perf_counter() - begun, result


def main():
    life = Life.of([read_biology(biology_example())])
    future = projection.Future(projection.ricker, {"beta": np.array([BETA])}, life, LAG, levels())
    recruits = np.full(len(F), RECRUITS)
    start = equilibrium_start(future, F, recruits)
    ours = partial(long_term_means, future, recruits, F, None, KEPT, np.nan)
    first, found = timed(ours)
    kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    def theirs(way, parts):
        with ThreadPoolExecutor(len(worker_devices())) as threads:
            shares = np.array_split(future.deviation, parts)
            return np.concatenate([*threads.map(partial(way, life, start), shares)])

    print(f"{found.catch.size:,} runs; the first call takes {first:.1f} s")
    for way in (by_ageing, by_cohort):
        np.testing.assert_allclose(found.catch, theirs(way, 2), rtol=1e-6, atol=1e-6)
        best = min((1, 2, 4, 8, 14), key=lambda parts: timed(partial(theirs, way, parts))[0])
        times = np.array([(timed(ours)[0], timed(partial(theirs, way, best))[0]) for _ in range(9)])
        (mine, peer), ratio = np.median(times, axis=0), np.median(times[:, 1] / times[:, 0])
        print(f"hmjax {mine:.3f} s, NumPy {way.__name__} {peer:.3f} s: ratio {ratio:.1f}")
    print(f"peak memory of hmjax {kilobytes / (1e9 if sys.platform == 'darwin' else 1e6):.2f} GB")


if __name__ == "__main__":
    main()
