"""Do the 90% limits of the recommended points hold the truth? On simulated stocks.

    python benchmarks/advice.py [STOCKS]

There are 200 stocks with independent errors, and the same with autocorrelation 0.6. They take about
ten minutes. Nothing here but `hmjax.msy` is the package's own code.

A stock has one of three curves, a steepness from 0.45 to 0.9, an sd from 0.3 to 0.7, and 30 to 60
years, rounded to three figures. Its SSB follows from its recruits, under an F that rises and falls.
"""

import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd

import hmjax

BIOLOGY = hmjax.example("biology")
LAG = 3
POINTS = ["fmsy", "msy", "bmsy"]
SPAWNER_WEIGHT = (BIOLOGY["stock_weight"] * BIOLOGY["maturity"]).to_numpy()
CATCH_WEIGHT, NATURAL, SELECTIVITY = BIOLOGY[["catch_weight", "M", "selectivity"]].to_numpy().T
UNFISHED = np.exp(-np.cumsum([0, *NATURAL[:-1]]))
UNFISHED[-1] /= 1 - np.exp(-NATURAL[-1])
R0 = 1e4
B0 = R0 * UNFISHED @ SPAWNER_WEIGHT


def red_noise(random, phi, sd, shape):
    noise = random.normal(0, sd, shape)
    for year in range(1, len(noise)):
        noise[year] = phi * noise[year - 1] + np.sqrt(1 - phi**2) * noise[year]
    return noise


@dataclass
class Stock:
    curve: str
    steepness: float
    sd: float
    phi: float

    def recruits(self, ssb):
        share, h = ssb / B0, self.steepness
        if self.curve == "ricker":
            return R0 * share * (5 * h) ** (1.25 * (1 - share))
        if self.curve == "beverton-holt":
            return R0 * 4 * h * share / (1 - h + share * (5 * h - 1))
        return R0 * np.minimum(1.5 * 5 * h * share, 1)

    def run(self, errors, f):
        """Recruits, SSB and catch, from half the unfished stock. Arrays have the years first."""
        numbers = 0.5 * R0 * UNFISHED * np.ones((*f.shape[1:], 1))
        ssb, recruits, catch = [numbers @ SPAWNER_WEIGHT] * LAG, [], []
        for error, fishing in zip(errors, f, strict=True):
            recruits.append(self.recruits(ssb[-LAG]) * np.exp(error))
            numbers[..., 0] = recruits[-1]
            ssb.append(numbers @ SPAWNER_WEIGHT)
            by_age = fishing[..., None] * SELECTIVITY
            left = numbers * np.exp(-by_age - NATURAL)
            catch.append((by_age / (by_age + NATURAL) * (numbers - left)) @ CATCH_WEIGHT)
            numbers = np.roll(left, 1, -1)
            numbers[..., -1] += left[..., -1]
        return np.array(recruits), np.array(ssb[LAG:]), np.array(catch)

    def true_points(self, random):
        """Those of the most median catch, with ICES's usual error in F."""
        grid = np.geomspace(0.03, 0.6, 40)
        errors = red_noise(random, self.phi, self.sd, (250, 60, 1))
        misses = np.exp(red_noise(random, 0.423, 0.234, (250, 60, 1)))
        ssb, catch = (np.median(own[100:], (0, 1)) for own in self.run(errors, grid * misses)[1:])
        near = slice(max(catch.argmax() - 3, 0), catch.argmax() + 4)
        bend, slope, _ = np.polyfit(np.log(grid[near]), catch[near], 2)
        fmsy = np.exp(-slope / 2 / bend)
        return fmsy, np.interp(fmsy, grid, catch), np.interp(fmsy, grid, ssb)

    def data(self, random, fmsy):
        years = random.integers(30, 61)
        peak = random.uniform(1.5, 3)
        f = fmsy * np.interp(np.arange(-30, years), [0, 0.65 * years, years], [0.5, peak, 1])
        recruits, ssb, _ = self.run(red_noise(random, self.phi, self.sd, len(f)), f)
        frame = pd.DataFrame({"ssb": ssb, "recruits": recruits}).iloc[30:]
        return frame.map(lambda value: float(f"{value:.3g}")).reset_index(names="year")


def trial(number, phi):
    random = np.random.default_rng(number)
    curve = ["ricker", "beverton-holt", "hockey-stick"][number % 3]
    stock = Stock(curve, random.uniform(0.45, 0.9), random.uniform(0.3, 0.7), phi)
    truth = stock.true_points(random)
    biology = hmjax.read_biology(BIOLOGY, plus_group=True)
    advice = hmjax.msy(stock.data(random, truth[0]), biology, [], lag=LAG, replicates=200)
    points = advice.recommendation.points.loc[POINTS].assign(true=truth)
    return points.assign(curve=curve, status=advice.recommendation.status, stock=number)


def main(stocks):
    for phi in (0.0, 0.6):
        rows = pd.concat(trial(number, phi) for number in range(stocks))
        print(f"\nφ {phi}: {rows.loc['fmsy', 'status'].value_counts().to_dict()}")
        rows = rows[rows["status"] == "ok"].assign(
            covered=lambda own: own["true"].between(own["lower"], own["upper"]),
            truth_under=lambda own: own["true"] < own["lower"],
            ratio=lambda own: own["estimate"] / own["true"],
        )
        summary = {"covered": "mean", "truth_under": "mean", "ratio": "median"}
        print(rows.groupby("point").agg(summary).round(3))
        print(rows.loc["fmsy"].groupby("curve").agg(summary).round(3), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200)
