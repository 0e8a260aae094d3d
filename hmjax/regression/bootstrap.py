"""A parametric bootstrap of a `Model`: its fits to responses simulated from one fit."""

from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats, Tree
from hmjax.core.fitting import fit_batch
from hmjax.core.results.fit import BatchFit, Fit
from hmjax.display import Shown
from hmjax.errors import InputError, checked_level
from hmjax.regression.setup import Setup


@dataclass(frozen=True, eq=False, repr=False)
class ModelBootstrap(Shown):
    """What `ModelFit.bootstrap` returns.

    Attributes:
        original: The fit that the responses were simulated from.
        fits: A `BatchFit` with a row for each replicate, whatever its status.
    """

    original: Fit
    fits: BatchFit

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Each `estimate`, with its bootstrap `bias`, `se`, and percentile `lower` and `upper`.

        A replicate counts if it reached a maximum that determines the quantity, and `replicates`
        says how many did.

        Args:
            level: The confidence level, between 0 and 1.
        """
        fits, tail = self.fits, (1 - checked_level(level)) / 2
        if not fits.is_maximum.any():
            raise InputError(f"No replicate reached a maximum: {fits.counts()}.")
        counts = fits.is_maximum[:, None] & ~fits._in_flat
        draws = pd.DataFrame(np.where(counts, fits.values, np.nan), columns=fits.elements.labels)
        columns = {
            "estimate": self.original.values,
            "bias": draws.mean() - self.original.values,
            "se": draws.std(),
            "lower": draws.quantile(tail),
            "upper": draws.quantile(1 - tail),
            "replicates": draws.count(),
        }
        return pd.DataFrame(columns)

    def _parts(self) -> list[object]:
        return [repr(self.fits), *([self.table()] if self.fits.is_maximum.any() else [])]


def refitted(setup: Setup, responses: Floats, starts: int | None, seed: int) -> BatchFit:
    """The fits to (replicate, row) `responses`, with the same terms."""

    def repeated(tree: Tree) -> Tree:
        return jax.tree.map(lambda one: np.broadcast_to(one, (len(responses), *one.shape)), tree)

    data = repeated(setup.data) | {"response": responses}
    search = setup.starts(starts, seed)
    working = fit_batch(
        setup.nll, setup.parameters, data, starts=search, seed=seed, reml=setup.reml
    )
    return setup.reported(working, repeated(setup.scales))
