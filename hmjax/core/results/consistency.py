"""A check by simulation: a true likelihood's score has mean zero on data from its own model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd
from scipy.special import fdtrc

from hmjax.core.arrays import Floats, Named, Tree
from hmjax.core.laplace.integration import conditional_of
from hmjax.core.likelihood.data import as_arrays
from hmjax.core.likelihood.priors import without_priors
from hmjax.core.likelihood.problem import Problem
from hmjax.core.results.origin import Origin
from hmjax.core.search.curvature import derivatives_at
from hmjax.display import Shown
from hmjax.errors import InputError, checked_seed, whole_number

Simulator: TypeAlias = Callable[[Named, np.random.Generator], Tree]

_LEVEL = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Consistency(Shown):
    """True unless the mean score differs from zero at the 1% level, or some replicates failed."""

    p_value: float
    """Of Hotelling's test."""
    table: pd.DataFrame
    """For each parameter, its mean score's `z`, and the `bias` that the scores imply, with its
    Monte Carlo error."""
    replicates: int
    failed: int
    """Replicates with no finite score, which are left out."""

    def __bool__(self) -> bool:
        return self.p_value > _LEVEL and not self.failed

    def _parts(self) -> list[Any]:
        verdict = (
            "The mean score is consistent with zero"
            if self.p_value > _LEVEL
            else "The mean score is not zero: the simulator and the likelihood differ, or the "
            "Laplace approximation is biased"
        )
        failed = f" Another {self.failed} had no finite score." * bool(self.failed)
        count = self.replicates - self.failed
        return [f"{verdict} (p = {self.p_value:.2g}, {count} replicates).{failed}", self.table]


def check_consistency(
    origin: Origin, errors: Floats, simulate: Simulator, replicates: int, seed: int
) -> Consistency:
    """For one fit. Parameters with no standard error among `errors` are taken as known."""
    layout = origin.problem.layout
    leads = np.array(layout.blocks.leads, int)
    if not len(free := np.flatnonzero(errors[leads] > 0)):
        raise InputError("No parameter of this fit has a standard error, so none has a score.")
    whole_number("replicates", replicates, len(free) + 2, 1_000_000)
    drawn = [
        as_arrays(
            simulate(
                layout.elements.split(origin.values[0]),
                np.random.default_rng([checked_seed(seed), k]),
            )
        )
        for k in range(replicates)
    ]
    try:
        rows = jax.tree.map(lambda *leaves: np.stack(leaves), *drawn)
    except ValueError:
        raise InputError("simulate must give data of the same shapes every time.") from None
    problem = Problem.of(
        without_priors(origin.problem.objective.nll), layout, rows, replicates, False
    )
    points = np.tile(layout.encode(layout.start[None], 1e-3), (replicates, 1))
    points[:, : layout.size] = origin.points[0, : layout.size]
    found = (
        conditional_of(problem, points)
        if layout.n_random
        else derivatives_at(problem, points, np.arange(replicates))
    )
    scores = found.gradient[np.isfinite(found.value + found.gradient.sum(1))][:, free]
    count, size = scores.shape
    if count < size + 2:
        raise InputError(f"Only {count} simulated data sets have a finite score. Check simulate.")

    mean, spread = scores.mean(0), scores.std(0, ddof=1)
    inverse = np.linalg.pinv(np.atleast_2d(np.corrcoef(scores.T))) / np.outer(spread, spread)
    statistic = count * (count - size) / (size * (count - 1)) * mean @ inverse @ mean
    nudges = 1e-6 * np.eye(layout.size, points.shape[1])[free]
    ahead, behind = (layout.decode(points[:1] + sign * nudges)[:, leads[free]] for sign in (1, -1))
    natural = (ahead - behind).T / 2e-6
    columns = {
        "z": -mean / spread * np.sqrt(count) * np.sign(np.diag(natural)),
        "bias": -natural @ inverse @ mean,
        "bias_error": np.sqrt(np.diag(natural @ inverse @ natural.T) / count),
    }
    table = pd.DataFrame(columns, [layout.elements.labels[k] for k in leads[free]])
    p_value = float(fdtrc(size, count - size, statistic))
    return Consistency(p_value, table, replicates, replicates - count)
