"""Forecasts of the RAM stocks of 30 years or more, each year from the years before it.

python benchmarks/forecast_skill.py [scores coverage]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from common import reference

import hmjax

MODELS = ["last-year", "ar1", "regimes", "averaged"]
TRAIN_YEARS = 15


def long_stocks():
    ram = pd.read_csv(reference("recruitment", "ram_stock_recruit.csv"))
    ram = ram[(ram[["ssb", "recruits"]] > 0).all(axis=1)]
    return {name: own for name, own in ram.groupby("stock") if len(own) >= 30}


def scores():
    """Each stock's mean log score, one year ahead."""
    found = hmjax.skill(long_stocks(), models=MODELS)
    table = pd.DataFrame({name: one.table()["log_score"] for name, one in found.items()}).T
    # Where years that a model filled in give way to estimates, a normal forecast scores under −100.
    ordinary = table[(table[["last-year", "ar1"]] > -5).all(axis=1)]
    summary = {
        "mean": table.mean(),
        f"mean of {len(ordinary)}": ordinary.mean(),
        "median": table.median(),
        "beats last-year": table.gt(table["last-year"], axis=0).mean(),
    }
    print(f"{len(table)} stocks\n{pd.DataFrame(summary).round(3)}")


def coverage():
    """Of the 90% intervals, from every third year, at the SSB that followed."""
    model, covered = hmjax.Recruitment(), []
    for stock in long_stocks().values():
        for known in range(TRAIN_YEARS, len(stock) - 4, 3):
            past, coming = stock[:known], stock[known : known + 5]
            if coming["year"].iloc[-1] == past["year"].iloc[-1] + 5:
                ahead = model.forecast(past, 5, ssb=coming["ssb"])
                covered.append(ahead.cdf(coming["recruits"]).between(0.05, 0.95).to_numpy())
    by_year = ", ".join(f"{share:.1%}" for share in np.mean(covered, 0))
    print(f"{len(covered)} forecasts cover, 1 to 5 years ahead: {by_year}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", hmjax.InputWarning)
    parts = {part.__name__: part for part in (scores, coverage)}
    for name in sys.argv[1:] or parts:
        begun = time.perf_counter()
        parts[name]()
        print(f"[{name}: {time.perf_counter() - begun:.0f} s]", flush=True)
