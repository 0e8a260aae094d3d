"""The index of each real set of otoliths against the year effects of a linear mixed model.

python benchmarks/otolith_index.py
"""

import numpy as np
import pandas as pd
from common import reference
from jax.scipy.stats import norm

import hmjax


def mean_of(p, data):
    return data["design"] @ p["b"] + p["fish"][data["fish"]] + p["year"][data["year"]]


def linear(p, data):
    effects = (
        norm.logpdf(p["fish"], 0, p["sd"][1]).sum() + norm.logpdf(p["year"], 0, p["sd"][2]).sum()
    )
    return -norm.logpdf(data["y"], mean_of(p, data), p["sd"][0]).sum() - effects


def year_effects(rings):
    """Of log increment, about a line in log age."""
    (fish, fishes), (year, years) = pd.factorize(rings["fish"]), pd.factorize(rings["year"])
    design = np.vander(np.log(rings["age"] / rings["age"].median()), 2)
    data = {"design": design, "fish": fish, "year": year, "y": np.log(rings["increment"])}
    start = {"b": np.zeros(2), "sd": hmjax.positive([0.2] * 3)}
    start |= {
        "fish": hmjax.random(np.zeros(len(fishes))),
        "year": hmjax.random(np.zeros(len(years))),
    }
    fit = hmjax.fit(linear, start, data)
    return pd.Series(fit.estimates["year"], years).sort_index(), fit, data


def main():
    folder = reference("otoliths")
    for path in sorted(folder.glob("*.csv")):
        rings = hmjax.read_otoliths(path)
        comparison = hmjax.Otoliths().compare(rings)
        print(f"{path.stem}: {', '.join(comparison.table()['status'])}", *comparison.warnings)
        print(" ", comparison.on_age)
        effects, fit, data = year_effects(rings)
        print(
            f"  correlations as they are, and prewhitened; the linear model's nll is {fit.nll:.3f}"
        )
        for name, one in comparison.fits.items():
            if one.has_index:
                found = one.correlation(effects)["correlation"].round(3).tolist()
                print(f"  {'*' if one is comparison.best else ' '} {name}: {found}")

        # The same fish and years, with the linear model as the truth.
        p, random = fit.estimates, np.random.default_rng(0)
        logs = random.normal(mean_of(p, data), p["sd"][0], (5, len(rings)))
        frames = [rings.assign(increment=np.exp(own)) for own in logs]
        for name in ("all", "flexible"):
            fits = hmjax.Otoliths(name).fit_batch(frames)
            found = np.mean([one.correlation(effects)["correlation"] for one in fits], axis=0)
            print(f"    {name}, on five sets simulated from the linear model: {found.round(3)}")

        # And with no effect of the year.
        logs = random.normal(mean_of(p | {"year": 0 * p["year"]}, data), p["sd"][0], logs.shape)
        for own in logs[:3]:
            found = hmjax.Otoliths().compare(rings.assign(increment=np.exp(own)))
            index = found.indexed.index["value"]
            rise = np.polyfit(index.index, index, 1)[0] * np.ptp(index.index)
            print(f"    with no year effect: {found.best.model}; the index rises by {rise:.2f}")


if __name__ == "__main__":
    main()
