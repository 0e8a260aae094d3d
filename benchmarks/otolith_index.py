"""The index of each real set of otoliths against the year effects of a linear mixed model.

python benchmarks/otolith_index.py
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from jax.scipy.stats import norm

import hmjax


def linear(p, data):
    mean = data["design"] @ p["b"] + p["fish"][data["fish"]] + p["year"][data["year"]]
    effects = (
        norm.logpdf(p["fish"], 0, p["sd"][1]).sum() + norm.logpdf(p["year"], 0, p["sd"][2]).sum()
    )
    return -norm.logpdf(data["y"], mean, p["sd"][0]).sum() - effects


def year_effects(rings, degree):
    """Of log increment, about a polynomial in log age."""
    (fish, fishes), (year, years) = pd.factorize(rings["fish"]), pd.factorize(rings["year"])
    design = np.vander(np.log(rings["age"] / rings["age"].median()), degree + 1)
    data = {"design": design, "fish": fish, "year": year, "y": np.log(rings["increment"])}
    start = {"b": np.zeros(degree + 1), "sd": hmjax.positive([0.2] * 3)}
    start |= {
        "fish": hmjax.random(np.zeros(len(fishes))),
        "year": hmjax.random(np.zeros(len(years))),
    }
    fit = hmjax.fit(linear, start, data)
    return pd.Series(fit.estimates["year"], years).sort_index(), fit.nll


def main():
    folder = Path(os.environ.get("HMJAX_REFERENCE_DATA", "../shared/data"), "otoliths")
    if not folder.is_dir():
        sys.exit("Skipped: no reference data. Set HMJAX_REFERENCE_DATA to its folder.")
    for path in sorted(folder.glob("*.csv")):
        rings = hmjax.read_otoliths(path)
        comparison = hmjax.Otoliths().compare(rings)
        print(f"{path.stem}: {comparison.table()['status'].astype(str).tolist()}")
        for degree in (1, 3):
            effects, nll = year_effects(rings, degree)
            print(f"  against degree {degree} in log age (nll {nll:.3f}): index, prewhitened")
            for name, fit in comparison.fits.items():
                if fit.has_index:
                    found = fit.correlation(effects)["correlation"].round(3).tolist()
                    print(f"   {'*' if fit is comparison.best else ' '} {name}: {found}")


if __name__ == "__main__":
    main()
