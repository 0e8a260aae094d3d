"""How often `Regimes` finds a regime in noise, what pilot runs miss, and what a long series costs.

python benchmarks/hidden_markov_checks.py size|pilots|long
"""

import os
import resource
import subprocess
import sys
import time

import numpy as np
from jax.scipy.stats import norm

import hmjax
from hmjax import observations


def size(series=600):
    """The test of one regime against two, on 100 values of N(5, 0.2)."""
    parameters = {"mean": 0.0, "sd": hmjax.bounded(1.0, 0.01, np.inf)}
    own = hmjax.Regimes(lambda p, y: norm.logpdf(y, p["mean"], p["sd"]), parameters)
    models = {"Normal()": hmjax.Regimes(observations.Normal()), "one's own density": own}
    for seed, (name, decimals) in enumerate((name, d) for name in models for d in (1, 15)):
        values = np.random.default_rng(seed).normal(5, 0.2, (series, 100)).round(decimals)
        comparisons = models[name].compare_many(dict(enumerate(values)), [1, 2])
        share = np.mean([one.selected == 2 for one in comparisons.values()])
        error = np.sqrt(share * (1 - share) / series)
        print(f"{name}, {decimals} decimals: {share:.1%} ± {error:.1%}", flush=True)


def pilots(series=40, steps=3000):
    """The default search beside 128 starts on all the steps, with the right regimes or too few."""
    short = []
    for seed in range(series):
        random = np.random.default_rng(seed)
        true, fitted = [(2, 2), (3, 3), (3, 2), (4, 3), (2, 3)][seed % 5]
        moves = random.integers(1, true, steps) * (
            random.random(steps) < 10 ** random.uniform(-2.5, -0.5)
        )
        path = moves.cumsum() % true
        values = random.normal(
            random.normal(0, 1.5, true)[path], random.uniform(0.5, 2, true)[path]
        )
        model = hmjax.Regimes(observations.Normal(), fitted)
        short.append(model.fit(values).nll - model.fit(values, starts=128).nll)
    print(
        f"Short by over 0.01 in {(np.array(short) > 0.01).sum()} of {series}:", np.round(short, 2)
    )


def one_long(steps):
    random = np.random.default_rng(0)
    values = random.normal(2.0 * ((random.random(steps) < 0.05).cumsum() % 2))
    model = hmjax.Regimes(observations.Normal())
    model.fit(values)
    begun = time.perf_counter()
    fit = model.fit(values)
    seconds, fitted = time.perf_counter() - begun, resource.getrusage(0).ru_maxrss / 2**20
    shifts, decoded = len(fit.shifts), resource.getrusage(0).ru_maxrss / 2**20
    print(f"{seconds:.2f} s, {fitted:.2f} GB; with its {shifts:,} shifts decoded, {decoded:.2f} GB")


def long():
    for steps, threads in [(10**6, 1), (10**6, 2), (2 * 10**6, 2), (4 * 10**6, 2)]:
        print(f"{steps:,} steps, {threads} cores: ", end="", flush=True)
        command = [sys.executable, __file__, "one_long", str(steps)]
        subprocess.run(command, check=True, env=os.environ | {"HMJAX_THREADS": str(threads)})


if __name__ == "__main__":
    {"size": size, "pilots": pilots, "long": long, "one_long": one_long}[sys.argv[1]](
        *map(int, sys.argv[2:])
    )
