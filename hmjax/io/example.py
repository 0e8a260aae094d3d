"""The simulated data behind `--example`."""

import numpy as np
import pandas as pd

EXAMPLE_NAME = "Simulated example (true shift in 1998)"
GROWTH_NAME = "Simulated example (true shift in 2001)"
OTOLITH_NAME = "Simulated example (growth follows the column temperature)"


def recruitment_example() -> pd.DataFrame:
    """Fifty simulated years of a Beverton-Holt stock whose productivity falls by two thirds."""
    random = np.random.default_rng(1971)
    years = np.arange(1971, 2021)
    ssb = 60_000 * np.exp(0.8 * np.sin((years - 1971) / 3.5) + random.normal(0, 0.2, len(years)))
    alpha = np.where(years < 1998, 1.5, 0.4)
    recruits = ssb * np.exp(alpha + random.normal(0, 0.35, len(years))) / (1 + 2e-5 * ssb)
    return pd.DataFrame({"year": years, "ssb": ssb.round(), "recruits": recruits.round()})


def growth_example() -> pd.DataFrame:
    """Forty simulated years of weights at ages 3 to 10, whose asymptote falls by a quarter."""
    random = np.random.default_rng(1981)
    years, ages = np.arange(1981, 2021), np.arange(3, 11)
    curve = np.where(years < 2001, 16.0, 12.0)[:, None] * (1 - np.exp(-0.2 * ages)) ** 3
    weights = curve * np.exp(random.normal(0, 0.04, (40, 1)) + random.normal(0, 0.08, curve.shape))
    return pd.DataFrame(weights.round(3), pd.Index(years, name="year"), pd.Index(ages, name="age"))


def otolith_example() -> pd.DataFrame:
    """Forty simulated fish, measured at ages 3 to 22, whose w∞ follows a temperature."""
    random = np.random.default_rng(1960)
    temperature, rows = random.normal(8, 1, 55).round(2), []
    for fish in range(1, 41):
        k, w_inf = np.array([0.06, 2.0]) * np.exp(random.normal(0, [0.15, 0.1]))
        width, first = w_inf * (1 - np.exp(-2 * k)), random.integers(36)
        for age, year in enumerate(range(first, first + 20), 3):
            limit = w_inf * np.exp(0.05 * (temperature[year] - 8))
            increment = round((1 - np.exp(-k)) * (limit - width) + random.normal(0, 0.005), 4)
            rows.append([fish, 1960 + year, age, increment, temperature[year]])
            width += increment
    return pd.DataFrame(rows, columns=["fish", "year", "age", "increment", "temperature"])


def biology_example() -> pd.DataFrame:
    """A made-up fish like a cod, at ages 3 to 12, with weights in kg."""
    ages = np.arange(3, 13)
    columns = {
        "age": ages,
        "stock_weight": 50 * (1 - np.exp(-0.065 * ages)) ** 3,
        "catch_weight": 50 * (1 - np.exp(-0.065 * (ages + 0.5))) ** 3,
        "maturity": 1 / (1 + np.exp(-1.5 * (ages - 6))),
        "M": 0.2,
        "selectivity": 1 / (1 + np.exp(-2.0 * (ages - 3.6))),
    }
    return pd.DataFrame(columns).round(3)


def catch_at_age_example() -> dict[str, pd.DataFrame]:
    """Thirty simulated years of catch at ages 1 to 6+, two surveys, and a last spring survey."""
    random = np.random.default_rng(1991)
    return simulated_catch_at_age(random, random.normal(0, 0.45, 30))[0]


def simulated_catch_at_age(
    random: np.random.Generator, anomalies: np.ndarray
) -> tuple[dict[str, pd.DataFrame], pd.DataFrame]:
    """That stock's tables, and its true `ssb` and `recruits` by year.

    The 30 `anomalies` are log recruits over a Beverton-Holt curve, from the second year on.
    """
    years, ages = np.arange(1991, 2022), np.arange(1, 7)
    m, weight = np.array([0.6, 0.35, 0.2, 0.2, 0.2, 0.2]), 14 * (1 - np.exp(-0.25 * ages)) ** 3
    maturity = np.array([0.0, 0.2, 0.6, 0.9, 1.0, 1.0])
    effort = np.interp(years, [1991, 2003, 2014, 2021], [0.35, 0.85, 0.45, 0.4])
    wander = random.normal(0, 0.04, (31, 5)).cumsum(0)[:, [0, 1, 2, 3, 4, 4]]
    f = effort[:, None] * np.array([0.15, 0.75, 1.15, 1.1, 1.0, 1.0]) * np.exp(wander)
    numbers = [np.array([90.0, 46, 24, 13, 7, 8]) * 1000]
    for own, anomaly in zip(f[:-1], anomalies, strict=True):
        left, ssb = numbers[-1] * np.exp(-own - m), numbers[-1] @ (weight * maturity)
        expected = np.r_[140_000 * ssb / (60_000 + ssb), left[:-2], left[-2:].sum()]
        numbers.append(expected * np.exp(np.r_[anomaly, random.normal(0, 0.08, 5)]))
    z, (year, age) = f + m, np.meshgrid(years, ages, indexing="ij")

    def observed(values: np.ndarray, sd: float) -> np.ndarray:
        return (numbers * values * np.exp(random.normal(0, sd, f.shape))).round(1)

    at_age = {"year": year, "age": age} | {
        "catch_n": np.where(year < 2021, observed(f / z * -np.expm1(-z), 0.15), np.nan),
        "stock_weight": weight.round(3),
        "catch_weight": (1.15 * weight).round(3),
        "maturity": maturity,
        "M": m,
        "landed_share": np.array([0.3, 0.7, 0.95, 1.0, 1.0, 1.0]),
    }
    surveys = []
    for name, time, first, last, oldest in (
        ("Spring", 0.2, 1991, 2021, 5),
        ("Autumn", 0.8, 1998, 2020, 4),
    ):
        index = observed(np.array([4, 9, 12, 12, 12, 12]) / 1000 * np.exp(-time * z), 0.3)
        kept = (year >= first) & (year <= last) & (age <= oldest)
        columns = {"year": year[kept], "age": age[kept], "index": index[kept], "time": time}
        surveys.append(pd.DataFrame({"survey": name, **columns}))
    table = {name: np.broadcast_to(own, f.shape).ravel() for name, own in at_age.items()}
    tables = {"at_age": pd.DataFrame(table), "surveys": pd.concat(surveys, ignore_index=True)}
    truth = {"ssb": numbers @ (weight * maturity), "recruits": np.array(numbers)[:, 0]}
    return tables, pd.DataFrame(truth, years)
