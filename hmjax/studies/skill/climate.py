"""A covariate's effect on log recruits, for the models that have no place for one of their own."""

import numpy as np

from hmjax.core.arrays import Floats, Ints
from hmjax.studies.skill.folds import Folds

_PHIS = (0.0, 0.2, 0.4, 0.55, 0.7, 0.8, 0.9, 0.97)


def climate_effect(folds: Folds, candidates: Floats) -> tuple[Floats, Ints]:
    """The (fold, year) effect of each fold's best of the (candidate, fold, year), and which it is.

    It is the slope in a Ricker curve with AR(1) errors, by generalised least squares on the
    training years. With independent errors, any covariate with a slow trend would get a slope.
    """
    _, gap = folds.last
    has_earlier = folds.train & ~np.isnan(folds.last[0])
    earlier = np.maximum(np.arange(gap.shape[1]) - gap, 0)[None, ..., None]
    ssb = np.nan_to_num(folds.ssb / folds.rows["median_ssb"][:, None], nan=1.0)
    response = np.nan_to_num(folds.log_recruits) - np.log(ssb)
    columns = np.stack(np.broadcast_arrays(1.0, ssb, candidates, response), 3)

    nlls, slopes = [], []
    for phi in _PHIS:
        carried = has_earlier * phi**gap
        variance = 1 - carried**2
        whitened = columns - carried[..., None] * np.take_along_axis(columns, earlier, 2)
        whitened *= (folds.train / np.sqrt(variance))[..., None]
        design, own = whitened[..., :3], whitened[..., 3:]
        solution = np.linalg.solve(design.mT @ design + 1e-9 * np.eye(3), design.mT @ own)
        squares = ((own - design @ solution) ** 2).sum((2, 3)) + 1e-300
        nlls.append(folds.train.sum(1) * np.log(squares) + np.log(variance).sum(1))
        slopes.append(solution[:, :, 2, 0])
    best, fold = np.concatenate(nlls).argmin(0), np.arange(len(ssb))
    pick = best % len(candidates)
    return np.concatenate(slopes)[best, fold, None] * candidates[pick, fold], pick
