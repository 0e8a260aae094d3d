"""New series from a fitted regime model."""

import zlib

import numpy as np
import pandas as pd

from hmjax.core.arrays import Ints
from hmjax.errors import checked_seed, whole_number
from hmjax.markov.results.decoding import Decoding
from hmjax.markov.rows import Rows

_MOST_REPLICATES = 1_000_000


def numbered(replicates: int) -> range:
    """The numbers of so many replicates, if that is a usable count."""
    return range(whole_number("replicates", replicates, 1, _MOST_REPLICATES))


def simulated_rows(
    fitted: Decoding,
    replicates: range,
    seed: int,
    rows: Rows | None = None,
    paths: Ints | None = None,
) -> tuple[Rows, Ints]:
    """New series under the `fitted` parameters, and their (replicate, step) paths of regimes.

    They have the times, gaps and covariates of `rows`, by default the fitted ones. The paths are
    drawn unless given.

    Each depends only on the seed, its number and the fitted data. Without the last, all series of a
    batch would share their noise, and so would the errors of their tests.
    """
    rows = fitted.rows if rows is None else rows
    seed, fingerprint = checked_seed(seed), _fingerprint(fitted)
    generators = [np.random.default_rng([seed, number, fingerprint]) for number in replicates]
    return fitted.simulated(rows, paths, generators)


def _fingerprint(fitted: Decoding) -> int:
    """A number that tells data sets apart, and that a change of units leaves alone."""
    best_signal = fitted.likelihood.emission.signals(fitted.rows)[0, 0]
    seen = best_signal[fitted.rows["observed"][0] > 0]
    return zlib.crc32((np.round(seen, 2) + 0.0).tobytes())  # adding 0 turns −0 into 0


def simulation_frame(drawn: Rows, paths: Ints, columns: Rows) -> pd.DataFrame:
    """A row for each `replicate` and `year`, with the (replicate, step) `columns` and `regime`."""
    nan_in_gaps = np.where(drawn["observed"] > 0, 1.0, np.nan)
    replicate, step = np.indices(paths.shape)
    padded = {
        "replicate": replicate,
        "year": step + drawn["first_year"][0],
        **{name: nan_in_gaps * values for name, values in columns.items()},
        "regime": paths + 1,
    }
    length = drawn["length"][0]
    return pd.DataFrame({name: values[:, :length].ravel() for name, values in padded.items()})
