"""The outlook's record on real stocks, and what it says of simulated ones.

    python benchmarks/outlook.py [ram salmon simulated speed]

Real series are runs of 25 to 70 years with no gap, and no year on an exact curve. From the
twentieth on, each year is the origin of forecasts of single years, given the SSB that followed.
"""

import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pandas as pd
from common import reference

import hmjax
from hmjax.changepoint.averaged import averaged
from hmjax.changepoint.series import YearlySeries
from hmjax.fisheries.recruitment.curves import CURVES
from hmjax.fisheries.recruitment.yearly import PRODUCTIVITY, shape_curves, without_exact_years
from hmjax.outlook.model import OutlookModel

FIRST_ORIGIN, AHEAD = 20, np.array([1, 5, 10])
SERIES, YEARS, SD = 300, 50, 0.5


def on_each(function, items):
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as workers:
        return list(workers.map(function, items, chunksize=4))


def series_of(stock, curve, known):
    ssb = stock["ssb"].to_numpy()
    curves = shape_curves(CURVES[curve], ssb / np.median(ssb[:known]), fineness=1)
    logs = np.log(stock["recruits"].to_numpy())
    return YearlySeries(
        stock["year"].to_numpy(), logs, curves, np.ones((len(ssb), 1)), PRODUCTIVITY
    )


def longest_runs(frame, curve):
    for _, stock in frame[(frame[["ssb", "recruits"]] > 0).all(axis=1)].groupby("stock"):
        series = without_exact_years(series_of(stock, curve, len(stock)), stock["ssb"].to_numpy())
        stock = stock[stock["year"].isin(series.years)]
        run = max((own for _, own in stock.groupby(stock["year"] - np.arange(len(stock)))), key=len)
        if len(run) >= 25 and not series.is_exact:
            yield run[-70:], curve


def scores(job):
    (stock, curve), rows = job, []
    for known in range(FIRST_ORIGIN, len(stock)):
        whole, ahead = series_of(stock, curve, known), AHEAD[known + AHEAD <= len(stock)]
        past, wanted = whole.part(np.arange(known)), whole.part(known + ahead - 1)
        model = OutlookModel.of(past)
        no_step = np.where(np.arange(len(model.posterior.log_prior)), -np.inf, 0)[:, None]
        stepless = replace(model, posterior=replace(model.posterior, log_prior=no_step))
        ways = {"outlook": model.forecast(wanted), "with no step": stepless.forecast(wanted)}
        for way, forecasts in (ways | {"averaged": averaged(past, wanted)}).items():
            for years, one, outcome in zip(ahead, forecasts, wanted.values, strict=True):
                rows.append((way, years, one.log_density(outcome), 0.1 < one.cdf(outcome) < 0.9))
    return pd.DataFrame(rows, columns=["model", "ahead", "log score", "covered"])


def record(frame, curve):
    each = on_each(scores, longest_runs(frame, curve))
    pooled = pd.concat(each).pivot_table(index="model", columns="ahead")
    by_stock = pd.concat(one.groupby(["model", "ahead"]).mean() for one in each)
    print(f"{len(each)} stocks, all forecasts pooled\n{pooled.round(3)}")
    by_stock = by_stock.pivot_table(index="model", columns="ahead")
    print(f"The mean of each stock's mean\n{by_stock.round(3)}")


def ram():
    record(pd.read_csv(reference("recruitment", "ram_stock_recruit.csv")), "beverton-holt")


def salmon():
    frame = pd.read_csv(reference("recruitment", "salmon_spawner_recruit.csv"))
    frame = frame.rename(columns={"broodyear": "year", "spawners": "ssb"})
    record(frame.drop_duplicates(["stock", "year"]).sort_values("year"), "beverton-holt")


def ar1(random, phi, years=YEARS):
    errors = random.normal(size=years)
    for year in range(1, years):
        errors[year] = phi * errors[year - 1] + np.sqrt(1 - phi**2) * errors[year]
    return errors


def step(size, year):
    return lambda random: ar1(random, 0.3) - size * (np.arange(YEARS) >= year)


CASES = {
    "AR(1) at 0.3": lambda random: ar1(random, 0.3),
    "a step of 2 sd": step(2, 25),
    "the same, independent errors": lambda random: ar1(random, 0) - 2 * (np.arange(YEARS) >= 25),
    "a step of 4 sd": step(4, 30),
    "AR(1) at 0.9": lambda random: ar1(random, 0.9),
    "that and noise": lambda random: ar1(random, 0.9) + ar1(random, 0),
    "a random walk": lambda random: 0.5 * ar1(random, 0).cumsum(),
    "that and more noise": lambda random: 0.3 * ar1(random, 0).cumsum() + ar1(random, 0),
    "a trend of 3 sd": lambda random: ar1(random, 0) - np.linspace(0, 3, YEARS),
    "t(3) errors": lambda random: random.standard_t(3, YEARS) / np.sqrt(3),
}
"""Errors of log recruits, in units of `SD`."""


def simulated_stock(errors, random):
    ssb = np.exp(0.5 * ar1(random, 0.8, len(errors)))
    recruits = 2 * ssb / (1 + ssb) * np.exp(SD * errors)
    return pd.DataFrame({"year": np.arange(len(errors)), "ssb": ssb, "recruits": recruits})


def said(job):
    case, missing, number = job
    random = np.random.default_rng(number)
    errors = CASES[case](random)
    stock = simulated_stock(errors, random)
    kept = np.sort(random.permutation(YEARS)[round(missing * YEARS) :])
    outlook = hmjax.Recruitment().outlook(stock.iloc[kept])
    miss = outlook.periods[0].ratio / np.exp(SD * (-4 - errors[kept].mean())) - 1
    row = {"lasting": outlook.change == "lasting", "abrupt": outlook.abrupt is not None}
    of_level = {"over new level": miss, "within 15%": abs(miss) < 0.15} if "4 sd" in case else {}
    return {"case": case, "missing": missing, **row, **of_level, "outlier": bool(outlook.outliers)}


def simulated():
    jobs = [(case, gaps, k) for case in CASES for gaps in (0, 0.2) for k in range(SERIES)]
    rows = pd.DataFrame(on_each(said, jobs)).set_index(["case", "missing"]).astype(float)
    means = rows.groupby(level=[0, 1], sort=False).mean()
    print(f"{SERIES} series each\n{means.round(3).to_string()}")


def speed():
    random, model = np.random.default_rng(0), hmjax.Recruitment()
    for years in (50, 50, 250, 500, 1000):
        stock = simulated_stock(ar1(random, 0.5, years), random)
        begun = time.perf_counter()
        model.outlook(stock)
        seconds = time.perf_counter() - begun
        tracemalloc.start()
        model.outlook(stock).levels()
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        print(f"{years} years: {seconds:.2f} s, and {megabytes:.0f} MB with its plot's levels")
        tracemalloc.stop()


if __name__ == "__main__":
    warnings.simplefilter("ignore", hmjax.InputWarning)
    parts = {part.__name__: part for part in (ram, salmon, simulated, speed)}
    for name in sys.argv[1:] or parts:
        print(f"\n== {name}", flush=True)
        parts[name]()
