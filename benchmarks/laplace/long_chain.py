"""Time and memory for Poisson counts over an AR(1) chain of 10,000 and of 100,000 effects.

python benchmarks/laplace/long_chain.py
"""

import resource
import subprocess
import sys
import time

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import poisson

import hmjax
from hmjax.densities import AR1


def nll(p, counts):
    states = AR1(p["phi"], p["sd"]).logpdf(p["u"])
    return -states - poisson.logpmf(counts, jnp.exp(p["mean"] + p["u"])).sum()


def measure(size):
    random = np.random.default_rng(0)
    counts = random.poisson(np.exp(1 + AR1(0.8, 0.7).sample(random, size))) * 1.0
    start = {"mean": 0.0, "phi": hmjax.bounded(0.0, -1, 1), "sd": hmjax.positive(1.0)}
    seconds = []
    for _ in range(4):
        begun = time.perf_counter()
        fit = hmjax.fit(nll, start | {"u": hmjax.random(np.zeros(size))}, counts)
        assert fit.status == "converged"
        assert np.isfinite(fit.se["u"]).all()
        seconds.append(time.perf_counter() - begun)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(seconds[0], np.median(seconds[1:]), peak / (1e9 if sys.platform == "darwin" else 1e6))


def main():
    rows = []
    for size in (10_000, 100_000):
        printed = subprocess.check_output([sys.executable, __file__, str(size)], text=True)
        first, again, memory = map(float, printed.split())
        print(f"{size:,}: first fit {first:.1f} s, once compiled {again:.2f} s, {memory:.2f} GB")
        rows.append([first, again])
    print("ratios: first fit {:.1f}, once compiled {:.1f}".format(*np.divide(*rows[::-1])))


if __name__ == "__main__":
    measure(int(sys.argv[1])) if sys.argv[1:] else main()
