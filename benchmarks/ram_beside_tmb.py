"""The time to reach the best known optimum of real stocks, beside TMB with random starts.

    python benchmarks/ram_beside_tmb.py

Each side gets twice as many starts again and again. They are compared at equal rates of success.
"""

import time
import warnings

import jax
import numpy as np
import pandas as pd
from common import HERE, Template, reference, rscript
from scipy.special import log_softmax
from scipy.stats import norm

import hmjax
from hmjax.core.backend.parallel import worker_devices

STOCKS = {2: 30, 3: 15}
"""How many are drawn for each number of regimes."""
LADDER = 2 ** np.arange(12)
MOST_YEARS = 64
REACHED = 0.02


def sample():
    """Cases, with SSB and recruits. The template takes no gaps, so stocks with any are left out."""
    best = pd.read_csv(reference("recruitment", "ram_best_known.csv"))
    stocks = dict(
        list(pd.read_csv(reference("recruitment", "ram_stock_recruit.csv")).groupby("stock"))
    )
    best["data"] = [stocks[name] for name in best.stock]
    whole = [len(d) == n == np.ptp(d.year) + 1 for d, n in zip(best.data, best.years, strict=True)]
    best = best[np.array(whole) & (best.years <= MOST_YEARS)]
    drawn = [best[best.regimes == k].sample(n, random_state=0) for k, n in STOCKS.items()]
    return pd.concat(drawn, ignore_index=True)


def ours(cases):
    """The seconds and the successes with each number of starts, up to the default."""
    table = {}
    # Each number of starts compiles a program that makes them, so the second round is the one kept.
    for starts in [*LADDER[LADDER <= 512]] * 2:
        seconds = reached = 0
        for regimes, own in cases.groupby("regimes"):
            ssb, recruits = (
                [
                    np.pad(d[name], (0, MOST_YEARS - len(d)), constant_values=np.nan)
                    for d in own.data
                ]
                for name in ("ssb", "recruits")
            )
            begun = time.perf_counter()
            fits = hmjax.Recruitment(regimes=regimes).fit_batch(ssb, recruits, starts=starts)
            seconds += time.perf_counter() - begun
            valid = [status.is_maximum for status in fits.status]
            reached += (valid & (fits.nll <= own.nll.to_numpy() + REACHED)).sum()
        table[starts] = seconds, reached
    return pd.DataFrame.from_dict(table, orient="index", columns=["seconds", "reached"])


def is_degenerate(end, regimes, series):
    """By hmjax's rule: a sigma on its floor, or a regime that holds under 4.5 years."""
    alpha, log_beta, log_sigma, initial, steps = np.split(
        end, np.arange(1, 5) * regimes - [0, 0, 0, 1]
    )
    sigma = 0.01 + np.exp(log_sigma)
    means = alpha - np.logaddexp(0, log_beta + np.log(series.ssb.to_numpy()[:, None]))
    logits = np.pad(np.vstack([initial, steps.reshape(-1, regimes).T]), ((0, 0), (0, 1)))
    chain = log_softmax(logits, axis=1)
    density = norm.logpdf(series.y.to_numpy()[:, None], means, sigma)
    held = jax.grad(hmjax.forward, 2)(chain[0], chain[1:], density).sum(0)
    return sigma.min() < 0.01001 or held.min() < 4.5


def theirs(cases, template):
    """As `ours`. The seconds are shared evenly among the cores, and leave out every Hessian."""
    series = [
        pd.DataFrame({"case": k, "regimes": case.regimes, "ssb": ssb / ssb.median()}).assign(
            y=lambda own, case=case: np.log(case.data.recruits / own.ssb)
        )
        for k, case in cases.iterrows()
        for ssb in [case.data.ssb]
    ]
    pd.concat(series).to_csv(template.folder / "cases.csv", index=False)
    rscript(HERE / "starts.R", template.folder, len(worker_devices()), LADDER[-1])
    seconds, needed = 0, []
    for k, case in cases.iterrows():
        ends = np.loadtxt(template.folder / f"{k}.csv", delimiter=",")
        seconds += ends[LADDER - 1, 0] / len(worker_devices())
        low = np.flatnonzero(ends[:, 1] <= case.nll + REACHED)
        sound = (n for n in low if not is_degenerate(ends[n, 2:], case.regimes, series[k]))
        needed.append(next(sound, np.inf))
    reached = (np.array(needed) < LADDER[:, None]).sum(1)
    return pd.DataFrame({"seconds": seconds, "reached": reached}, LADDER)


def main():
    warnings.simplefilter("ignore", hmjax.InputWarning)
    cases = sample()
    tmb, mine = theirs(cases, Template()), ours(cases)
    print(f"{len(cases)} cases; by the number of starts")
    print(pd.concat({"hmjax": mine, "TMB": tmb}, axis=1).round(2).to_string())
    for share in (0.5, 0.75, min(mine.reached.max(), tmb.reached.max()) / len(cases)):
        enough = [
            side[side.reached >= round(share * len(cases), 6)].head(1) for side in (mine, tmb)
        ]
        if all(len(side) for side in enough):
            a, b = (side.seconds.item() for side in enough)
            print(f"to reach {share:.0%}: hmjax {a:.2f} s, TMB {b:.2f} s, ratio {b / a:.0f}")


if __name__ == "__main__":
    main()
