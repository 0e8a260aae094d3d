"""Samples of lengths and ages as counts by bin, if they suit the model's bins and sexes."""

import numpy as np

from hmjax.core.arrays import Bools, Floats, Ints
from hmjax.errors import InputError
from hmjax.fisheries.assessment.columns import YearlyTable
from hmjax.fisheries.assessment.species import SEXES, Species

_SEX = {"female": 0, "f": 0, "male": 1, "m": 1, "unsexed": 2, "u": 2}
_FEWEST_CLASSES = 4
"""With fewer different lengths, the width of their classes cannot be told."""
_FINE = 0.1
"""Classes under this share of a bin's width may straddle its edges."""
_FEWEST_TO_EXPECT_BOTH = 50


def counted(
    own: YearlyTable, rows: Bools, species: Species, years: range, of_ages: bool = False
) -> tuple[Floats, Floats]:
    """Count the fish in these `rows` of a table, and mark with 1 the years that are unsexed.

    The counts are (bin, year, sex), or with `of_ages` (bin, year, sex, age).

    An unsexed fish is half of each sex.
    """
    length, count = own.numbers("length")[rows], own.numbers("count")[rows]
    year, sex = own.year[rows], own.coded("sex", _SEX)[rows]
    bins = np.searchsorted(species.bins[1:], length, "right")
    places: list[Ints] = [bins, year - years.start, sex]
    shape = [len(species.bins), len(years), 3]
    if of_ages:
        own.numbers("age")
        places.append(np.minimum(own.whole("age")[rows], species.oldest))
        shape.append(species.oldest + 1)
    counts = np.zeros(shape)
    np.add.at(counts, tuple(places), count)

    source, totals = own.table.source, counts.reshape(*shape[:3], -1).sum((0, 3))
    for k in np.flatnonzero((totals[:, 2] > 0) & totals[:, :2].any(1))[:1]:
        raise InputError(f"{source} has both sexed and unsexed fish in {years[k]}. Keep one kind.")
    if counts[[0, -1]].sum() > 0.5 * counts.sum():
        raise InputError(
            f"Most of the fish in {source} are in the first or last bin, which span "
            f"{species.bins[0]:g} to {species.bins[-1]:g}. Check the unit of length, and the bins."
        )
    for sample in [length, *(length[year == one] for one in np.unique(year))]:
        _check_classes(source, np.unique(sample), species, is_whole=sample is length)
    if not of_ages:  # ages are fitted given sex and length, so they may be of one sex
        _check_sexes(source, totals, years)
    return counts[:, :, :2] + counts[:, :, 2:] / 2, (totals[:, 2] > 0) * 1.0


def _check_classes(source: str, lengths: Floats, species: Species, is_whole: bool) -> None:
    """Refuse lengths whose classes straddle the bins' edges, which would overfill some bins.

    `lengths` are the sorted distinct values of the whole sample, or of one year if not `is_whole`.

    One year's lengths must follow one another to show their classes: a few can be evenly far apart.
    """
    if len(lengths) < _FEWEST_CLASSES or lengths[-1] > 1e9:
        return
    gaps = np.round(np.diff(lengths) * 1e4).astype(np.int64)
    step = max(np.gcd.reduce(gaps), 1) / 1e4
    if not is_whole and (len(lengths) < 2 * _FEWEST_CLASSES or np.ptp(gaps)):
        return
    edges = np.array(species.bins[1:])
    edges = edges[(edges > lengths[0]) & (edges <= lengths[-1])]
    if not len(edges) or step <= _FINE * np.diff(species.bins).min():
        return
    # A class is named by its lower edge or by its middle.
    classes = (edges - lengths[0]) / step
    if not any(np.allclose(own, own.round(), 0, 1e-3) for own in (classes, classes + 0.5)):
        raise InputError(
            f"{source} has lengths in classes of {step:g}, from {lengths[0]:g}, and the bins "
            f"({', '.join(f'{edge:g}' for edge in species.bins[:3])} and so on) are not made of "
            "whole classes. Set bins to the lower edges of the classes, or of groups of them."
        )


def _check_sexes(source: str, totals: Floats, years: range) -> None:
    """Refuse samples of one sex only, which would bias the fit, since the sex ratio is fitted."""
    for when, sample in [
        ("", totals.sum(0)),
        *zip((f" in {y}" for y in years), totals, strict=True),
    ]:
        sexed = sample[:2]
        if sexed.sum() >= (_FEWEST_TO_EXPECT_BOTH if when else 1e-9) and not sexed.all():
            raise InputError(
                f"{source} has a fleet with lengths of {SEXES[sexed.argmax()]}s only{when}. The "
                "model catches both sexes, and fits their ratio. Add the other sex, or leave "
                "those samples out."
            )
