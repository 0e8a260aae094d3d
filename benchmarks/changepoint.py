"""The change-point test's error rates on simulated series, and its results on real stocks.

    python benchmarks/changepoint.py [false_shifts power other_errors growth stocks]

All of it takes about a quarter of an hour on one core.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from common import reference

import hmjax
from hmjax.changepoint import red_noise
from hmjax.changepoint.shift_test import ShiftTest
from hmjax.fisheries.recruitment.series import batch_rows
from hmjax.studies.published.finding import FindingOptions, FindingScenario, finding_study
from hmjax.studies.published.recruitment_scenarios import SCENARIOS

SERIES = 1000
NO_SHIFT = {
    "φ 0": {"phi": 0.0},
    "φ 0.4": {"phi": 0.4},
    "φ 0.7": {"phi": 0.7},
    "φ 0.85": {"phi": 0.85},
    "t(3)": {"errors": "t3"},
    "drifting SSB": {"ssb": "drifting"},
    "SSB follows recruits": {"ssb": "feedback"},
}
SHIFTS = {
    "step 1.0, φ 0": {"ratio": np.exp(-1), "phi": 0.0},
    "step 1.0, φ 0.4": {"ratio": np.exp(-1)},
    "step 1.5, φ 0.4": {"ratio": np.exp(-1.5)},
    "step 1.5, φ 0.7": {"ratio": np.exp(-1.5), "phi": 0.7},
    "step 1.5, φ 0.4, SSB follows recruits": {"ratio": np.exp(-1.5), "ssb": "feedback"},
    "step 1.5, φ 0.4, undone after 15 years": {"ratio": np.exp(-1.5), "at": 1 / 3, "lasts": 15},
}


def study_of(settings):
    scenarios = {number: FindingScenario(**one) for number, one in enumerate(settings, 1)}
    return finding_study("finding", scenarios, FindingOptions()).run(SERIES).table()


def false_shifts():
    lengths = (30, 45, 60)
    table = study_of([{"years": n, **case} for n in lengths for case in NO_SHIFT.values()])
    shares = table["shift"].to_numpy().reshape(len(lengths), -1)
    print(pd.DataFrame(100 * shares, lengths, [*NO_SHIFT]).round(1).to_string())


def power():
    table = study_of(SHIFTS.values()).set_axis([*SHIFTS])
    print(table[["shift", "year_coverage", "ratio_coverage"]].round(3).to_string())
    model = hmjax.Recruitment()
    ssb, recruits = SCENARIOS["recruitment-2"].simulate(range(SERIES), seed=0)
    found = [
        is_shift(model, batch_rows(s[None], r[None])) for s, r in zip(ssb, recruits, strict=True)
    ]
    print(f"recruitment-2: {np.mean(found):.1%}")


def other_errors():
    """45 years with no shift, whose errors are unlike those that the test simulates."""
    random, model, years = np.random.default_rng(0), hmjax.Recruitment(), np.arange(45)

    def red(phi):
        return red_noise.coloured(random.normal(0, 0.5, 45), phi, np.diff(years))

    kinds = {
        "sd triples": lambda: red(0.4) * np.linspace(0.5, 1.5, 45),
        "a first half with a fifth of the sd": lambda: red(0.4) * np.where(years < 22, 0.2, 1),
        "smoothed over three years": lambda: np.convolve(red(0.4), [0.25, 0.5, 0.25], "same"),
        "φ 0.85, and a third of the variance white": lambda: 0.8 * red(0.85) + 0.6 * red(0.0),
        "φ 0.7, a fifth of the years missing": lambda: red(0.7) + gaps(random, 0.2, 45),
    }
    for name, errors in kinds.items():
        ssb = random.lognormal(0, 0.5, (SERIES, 1, 45))
        found = [is_shift(model, batch_rows(s, s / (1 + s) * np.exp(errors()))) for s in ssb]
        print(f"{name}: a false shift in {np.mean(found):.1%}")


def gaps(random, share, shape):
    return np.where(random.random(shape) < share, np.nan, 0)


def growth():
    """45 years of 8 ages. Year effects have an sd of 0.1, and each size an error of 0.1."""
    random, model = np.random.default_rng(0), hmjax.Growth()
    for phi, missing, step in [(0, 0, 0), (0.7, 0, 0), (0.85, 0, 0), (0.7, 0.3, 0), (0.4, 0, 0.3)]:
        found = []
        for _ in range(SERIES):
            effects = red_noise.coloured(random.normal(0, 0.1, 45), phi, np.ones(44, int))
            effects[22:] += step
            logs = effects[:, None] + np.log(np.arange(1, 9)) + random.normal(0, 0.1, (45, 8))
            logs += gaps(random, missing, logs.shape)
            sizes = pd.DataFrame(np.exp(logs), pd.Index(range(45), name="year"), range(1, 9))
            found.append(is_shift(model, model.suited_to(sizes).rows_of(sizes)))
        print(f"φ {phi}, {missing:.0%} missing, step {step}: a shift in {np.mean(found):.1%}")


def is_shift(model, rows):
    return ShiftTest(model.yearly_series(rows), 0).of_shift(decision_only=True).rejected


def stocks():
    ram = pd.read_csv(reference("recruitment", "ram_stock_recruit.csv"))
    ram = ram[(ram[["ssb", "recruits"]] > 0).all(axis=1)]
    model = hmjax.Recruitment()
    table = hmjax.finding_table({name: model.finding(own) for name, own in ram.groupby("stock")})
    table["finding"] = table["kind"].where(table["p_value"].notna(), "untested")
    lengths = pd.cut(table["years"], [0, 29, 64, 1000])
    print(pd.crosstab(lengths, table["finding"], margins=True))
    print(f"{(table['p_adjusted'] <= 0.05).sum()} shifts at a false discovery rate of 5%")
    print(f"Without a shift, the median detectable factor is {table['detectable'].median():.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", hmjax.InputWarning)
    parts = {part.__name__: part for part in (false_shifts, power, other_errors, growth, stocks)}
    for name in sys.argv[1:] or parts:
        begun = time.perf_counter()
        parts[name]()
        print(f"[{name}: {time.perf_counter() - begun:.0f} s]", flush=True)
