"""`Regimes` beside hmmlearn and statsmodels: the time to reach the same likelihood.

    pip install hmmlearn statsmodels
    python benchmarks/hidden_markov.py [case ...]

hmjax has its default starts, and gives standard errors. hmmlearn has one start, and is
timed to the first iteration at which it is within 0.01 of the best log-likelihood, which is found
beforehand. Where that start ends elsewhere, the first seed that gets there is timed alone.
statsmodels runs its default fit, with errors. Each time is the least of three runs. The series are
simulated, but for Hamilton's.
"""

import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import reference
from hmmlearn.hmm import GaussianHMM
from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression

import hmjax
from hmjax import observations

SAME = 0.01


def path_of(steps, regimes, random, staying=0.95):
    moves = np.where(random.random(steps) < staying, 0, random.integers(1, regimes, steps))
    return (random.integers(regimes) + moves.cumsum()) % regimes


def normal(steps, random):
    path = path_of(steps, 2, random)
    return random.normal(np.array([0.0, 2.0])[path], np.array([1.0, 1.5])[path])


def least_time(run):
    times = []
    for _ in range(3):
        start = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - start)
    return min(times), result


def by_hmmlearn(values, regimes, best, lengths=None):
    """Its seconds by default and with `implementation="scaling"`, and its log-likelihood."""
    values = values.reshape(len(values), -1)
    kind = "full" if values.shape[1] > 1 else "diag"

    def fit(seed, iterations, tolerance, implementation):
        options = {"n_iter": iterations, "tol": tolerance, "implementation": implementation}
        return GaussianHMM(regimes, kind, random_state=seed, **options).fit(values, lengths)

    for seed in range(10):
        history = np.array(fit(seed, 500, 1e-4, "scaling").monitor_.history)
        if history.max() > best - SAME:
            just_enough = partial(fit, seed, int((history > best - SAME).argmax()), -np.inf)
            usual, model = least_time(partial(just_enough, "log"))
            quicker, _ = least_time(partial(just_enough, "scaling"))
            return usual, quicker, model.score(values, lengths)
    raise RuntimeError("hmmlearn did not reach the likelihood")


def one_normal(steps):
    values = normal(steps, np.random.default_rng(1))
    return lambda: hmjax.Regimes(observations.Normal()).fit(values), lambda best: by_hmmlearn(
        values, 2, best
    )


def four_dimensions():
    random = np.random.default_rng(2)
    path = path_of(10_000, 3, random)
    means, roots = random.normal(size=(3, 4)), np.eye(4) + 0.3 * random.normal(size=(3, 4, 4))
    values = means[path] + np.einsum("tij,tj->ti", roots[path], random.normal(size=(10_000, 4)))
    model = hmjax.Regimes(observations.MultivariateNormal(), 3)
    return lambda: model.fit(values), lambda best: by_hmmlearn(values, 3, best)


def short_sequences():
    random = np.random.default_rng(3)
    lengths = random.integers(20, 81, 200)
    values = np.concatenate([normal(length, random) for length in lengths])
    frame = pd.DataFrame({"y": values, "animal": np.repeat(np.arange(200), lengths)})
    model = hmjax.Regimes(observations.Normal())
    return lambda: model.fit(frame, by="animal"), lambda best: by_hmmlearn(values, 2, best, lengths)


def hamilton():
    growth = pd.read_csv(reference("switching", "rgnp.csv"))["rgnp"]
    model = hmjax.Regimes(
        observations.Autoregression(4), shared=["phi", "sd"], initial="stationary"
    )

    def peer(best):
        seconds, fit = least_time(MarkovAutoregression(growth, 2, 4, switching_ar=False).fit)
        return seconds, seconds, fit.llf

    return lambda: model.fit(growth), peer


CASES = {
    "10,000": lambda: one_normal(10_000),
    "million": lambda: one_normal(1_000_000),
    "dimensions": four_dimensions,
    "sequences": short_sequences,
    "hamilton": hamilton,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    ratios = []
    for name in sys.argv[1:] or CASES:
        ours, peer = CASES[name]()
        start = time.perf_counter()
        ours()
        first = time.perf_counter() - start
        seconds, fit = least_time(lambda ours=ours: (fit := ours(), fit.se)[0])
        usual, quicker, reached = peer(-fit.nll)
        ratios.append([usual / seconds, quicker / seconds])
        print(
            f"{name:11} hmjax {seconds:.3f} s and {first - seconds:.1f} s of compiling; the peer "
            f"{usual:.3f} s, or {quicker:.3f} s at its quickest: {ratios[-1][0]:.1f} and "
            f"{ratios[-1][1]:.1f} times. {-fit.nll:.3f} ({fit.status}) against {reached:.3f}",
            flush=True,
        )
    print("Geometric means: {:.1f} and {:.1f} times".format(*np.exp(np.log(ratios).mean(0))))
