"""Each datum of an assessment beside its fitted value."""

import numpy as np
import pandas as pd

from hmjax.core.arrays import Named
from hmjax.fisheries.assessment.likelihood import (
    Expected,
    by_fleet,
    compositions,
    lognormal_residuals,
)
from hmjax.fisheries.assessment.species import SEXES, Species
from hmjax.fisheries.assessment.tables import Fleets

KINDS = {
    "fishery": "lengths",
    "survey": "lengths",
    "discarded": "discarded lengths",
    "ages": "ages",
}
"""What each kind of composition is called here."""
_COLUMNS = ["kind", "fleet", "year", "sex", "length", "age", "observed", "fitted", "residual", "se"]
_FEWEST_EXPECTED = 2.0
"""Rarer cells have residuals far from normal, and are pooled to measure the dispersion."""


def table(
    found: Expected, data: Named, species: Species, years: range, fleets: Fleets
) -> pd.DataFrame:
    """A row for each datum, with the columns that `AssessmentFit.residuals` describes."""
    parts = []
    for kind, standardised in lognormal_residuals(found, data).items():
        weights, logs = by_fleet(data[f"{kind}_weight"]), by_fleet(data[f"log_{kind}"])
        fleet, year = seen = np.nonzero(weights)
        residual = np.asarray(standardised)[seen]
        columns = {
            "kind": "biomass" if kind == "survey" else kind.replace("_", " "),
            "fleet": np.array(fleets.survey if kind == "survey" else fleets.fishery)[fleet],
            "year": years.stop - weights.shape[1] + year,
            "observed": np.exp(logs[seen]),
            "fitted": np.exp(logs[seen] - residual / np.sqrt(weights[seen])),
            "residual": residual,
            "se": weights[seen] ** -0.5,
        }
        parts.append(pd.DataFrame(columns))
    for kind, (_, shares, size) in compositions(found, data).items():
        names = ["all"] if kind == "ages" else fleets.survey if kind == "survey" else fleets.fishery
        sizes = np.broadcast_to(size, shares.shape)
        counts, fitted = data[kind].reshape(shares.shape), np.asarray(sizes * shares)
        unsexed = by_fleet(data[f"{kind}_unsexed"])
        if kind != "ages":
            counts, fitted, sizes = counts[..., None], fitted[..., None], sizes[..., None]
        else:
            counts, fitted, sizes = counts[None], fitted[None], sizes[None]
        fleet, length, year, sex, age = sampled = np.nonzero(sizes)
        # An unsexed fish is half of each sex, so the females' half stands for the whole.
        is_unsexed = unsexed[fleet, year] > 0
        observed, mean, total = (own[sampled] * (1 + is_unsexed) for own in (counts, fitted, sizes))
        share = mean / (total if kind == "ages" else sizes[sampled])
        sd = np.sqrt(mean * np.maximum(1 - share, 0.01))
        columns = {
            "kind": KINDS[kind],
            "fleet": np.array(names)[fleet],
            "year": years.stop - counts.shape[2] + year,
            "sex": np.where(is_unsexed, "unsexed", np.array(SEXES)[sex]),
            "length": np.array(species.bins)[length],
            "age": age if kind == "ages" else np.nan,
            "observed": observed,
            "fitted": mean,
            "residual": (observed - mean) / sd,
            "se": sd,
        }
        parts.append(pd.DataFrame(columns)[~is_unsexed | (sex == 0)])
    return pd.concat([part for part in parts if len(part)], ignore_index=True).reindex(
        columns=_COLUMNS
    )


def dispersion(residuals: pd.DataFrame) -> pd.DataFrame:
    """By kind and fleet: the number of `values`, and the mean of their squares, `ratio`."""
    is_rare = residuals["length"].notna() & (residuals["fitted"] < _FEWEST_EXPECTED)
    counted = pd.concat([residuals[~is_rare], _pooled(residuals[is_rare])], ignore_index=True)
    squares = (counted["residual"] ** 2).groupby([counted["kind"], counted["fleet"]], sort=False)
    return squares.agg(values="size", ratio="mean").reset_index()


def _pooled(cells: pd.DataFrame) -> pd.DataFrame:
    """The residuals of sums of like cells, which are from different samples and so independent.

    Cells are alike if they are of one sex, and of one age or else one length.
    """
    cells = cells.sort_values(["year", "length"]).assign(
        place=cells["age"].fillna(cells["length"]),
        miss=cells["observed"] - cells["fitted"],
        variance=cells["se"] ** 2,
    )
    alike = ["kind", "fleet", "sex", "place"]
    variance_before = cells.groupby(alike)["variance"].cumsum() - cells["variance"]
    cells["pool"] = variance_before // _FEWEST_EXPECTED
    sums = cells.groupby([*alike, "pool"])[["miss", "variance"]].sum()
    sums = sums[sums["variance"] >= _FEWEST_EXPECTED / 2]
    return (sums["miss"] / np.sqrt(sums["variance"])).rename("residual").reset_index()
