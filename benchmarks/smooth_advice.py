"""Does the recommendation hold still for another seed, and move smoothly with the data?

python benchmarks/smooth_advice.py [seeds stages]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import reference

import hmjax

SEEDS, STAGES, STOCKS = 5, 20, 4


def seeds():
    """On the ten ICES stocks: each point's range over the seeds, in its Monte Carlo errors."""
    series, at_age = (reference("stocks", f"ices_msy_{end}.csv") for end in ("series", "at_age"))
    for name in pd.read_csv(series)["stock"].unique():
        stock = hmjax.read_recruitment(series, where={"stock": name}, lag="age")
        biology = hmjax.read_biology(at_age, where={"stock": name}, plus_group=True)
        runs = [hmjax.msy(stock, biology, seed=seed).recommendation for seed in range(SEEDS)]
        estimates, errors = (
            pd.concat([r.points[c] for r in runs], axis=1) for c in ("estimate", "mc")
        )
        spread = (estimates.max(axis=1) - estimates.min(axis=1)).loc[lambda own: own > 0]
        in_errors = (spread / errors.mean(axis=1)).loc[spread.index].fillna(np.inf)
        msy, statuses = estimates.loc["msy"], {str(run.status) for run in runs}
        worst = f"{in_errors.max():.1f} ({in_errors.idxmax()})" if len(spread) else "0"
        advised = f"F advised {runs[0]['f_advised']:.3f}, FMSY {runs[0]['fmsy']:.3f}"
        span = f"MSY {msy.min():,.0f} to {msy.max():,.0f}"
        print(f"{name}: {statuses}, {advised}, {span}; worst {worst}", flush=True)


def stages():
    """A fall after 30 of 50 years grows to 2 sd, under the same errors."""
    biology = hmjax.read_biology(hmjax.example("biology"), plus_group=True)
    for number in range(STOCKS):
        random, years, sd = np.random.default_rng(number), np.arange(50), (0.3, 0.5)[number % 2]
        ssb, errors = 1e5 * np.exp(random.normal(0, 0.5, 50)), random.normal(size=50)
        msy = []
        for size in np.linspace(0, 2, STAGES + 1):
            recruits = 3 * ssb / (1 + ssb / 3e4) * np.exp(sd * (errors - size * (years >= 30)))
            stock = pd.DataFrame({"year": years, "ssb": ssb, "recruits": recruits})
            msy.append(hmjax.msy(stock, biology, lag=0).recommendation["msy"])
        moves = np.abs(np.diff(msy) / msy[:-1])
        print(
            f"sd {sd}: MSY {msy[0]:,.0f} to {msy[-1]:,.0f}; greatest move {moves.max():.1%}",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", hmjax.InputWarning)
    parts = {part.__name__: part for part in (seeds, stages)}
    for name in sys.argv[1:] or parts:
        parts[name]()
