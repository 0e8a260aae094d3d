"""Data that a regime model cannot take, refused with their row or column and a remedy."""

from bisect import bisect
from collections.abc import Mapping, Sequence

import numpy as np

from hmjax.core.arrays import Floats
from hmjax.errors import InputError, listed, warn
from hmjax.markov.observations import MultivariateNormal, Regression
from hmjax.markov.observations.base import Observation
from hmjax.markov.sequences.table import SequenceTable

NEEDED = (
    "It acts on the transitions, so it needs one at every step after the first, even where the "
    "observation or the whole row is missing. Fill it in, as by interpolation, or split the "
    "sequence there with by=."
)
_ROUNDING = 1e-6
"""As a share of a column's standard deviation."""


def check_support(model: Observation, name: str, values: Floats, table: SequenceTable) -> None:
    """`model.check` of (series, step) values, which also says where the first wrong one is."""

    def objection(count: int) -> str:
        try:
            model.check(values.ravel()[: count + 1], name)
        except InputError as error:
            return str(error)
        return ""

    if said := objection(values.size):
        first = bisect(range(values.size), False, key=lambda count: bool(objection(count)))
        raise InputError(f"{table.where(*divmod(first, values.shape[1]))}: {said}")


def check_driver(name: str, values: Floats, table: SequenceTable, must_vary: bool) -> None:
    """Refuse (series, step) values of a covariate of the transitions that has gaps, or no range."""
    is_used = table.calendar.elapsed > 0
    values = values[:, : len(is_used)]
    if len(gaps := np.argwhere(np.isnan(values) & is_used)):
        others = f", here and at {len(gaps) - 1:,} more" * (len(gaps) > 1)
        raise InputError(f"{table.where(*gaps[0])}: {name} has no value{others}. {NEEDED}")
    if must_vary and not (is_used.any() and np.ptp(values[:, is_used], axis=1).all()):
        raise InputError(f"{name} must vary to act on the transitions. Leave it out.")


def check_rank(
    models: Sequence[Observation], drivers: Sequence[str], values: Mapping[str, Floats]
) -> None:
    """Name a column that adds nothing. Observed, it leaves the likelihood with no maximum."""
    for model in models:
        if isinstance(model, MultivariateNormal) and (said := _redundant(model.columns, values)):
            raise InputError(f"{said}, so the covariance is singular. Leave it out with observed=.")
    slopes = [model.reads for model in models if isinstance(model, Regression)]
    found = filter(None, (_redundant(names, values) for names in (*slopes, drivers) if names))
    warn("The covariates", [f"{said}, so its effect is unknown. Leave it out." for said in found])


def _redundant(names: Sequence[str], values: Mapping[str, Floats]) -> str | None:
    """Words for the first column that is linear in those before it, over the complete steps."""
    matrix = np.stack([values[name].ravel() for name in names], 1)
    matrix = matrix[~np.isnan(matrix).any(1)]
    if len(matrix) <= len(names):
        return None
    for k in np.flatnonzero(np.ptp(matrix, axis=0) == 0).tolist():
        return f"{names[k]} is constant"
    factor = np.linalg.qr((matrix - matrix.mean(0)) / matrix.std(0), "r") / np.sqrt(len(matrix))
    for k in np.flatnonzero(np.abs(np.diag(factor)) < _ROUNDING).tolist():
        slopes = np.linalg.solve(factor[:k, :k], factor[:k, k])
        sources = [names[j] for j in np.flatnonzero(np.abs(slopes) > 100 * _ROUNDING).tolist()]
        return f"{names[k]} is a linear function of {listed(sources)}"
    return None
