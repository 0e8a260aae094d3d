"""A check by simulation: a true likelihood's score has mean zero on data from its own model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import jax
import numpy as np
import pandas as pd
from scipy.special import fdtrc

from hmjax.core.arrays import Floats, Ints, Named, Tree
from hmjax.core.objective.data import as_arrays
from hmjax.core.objective.laplace.integration import conditional_of
from hmjax.core.objective.likelihood import without_priors
from hmjax.core.parameters.layout import START_MARGIN, Layout
from hmjax.core.results.origin import Origin
from hmjax.display import Shown
from hmjax.errors import InputError, checked_seed, whole_number

Simulator: TypeAlias = Callable[[Named, np.random.Generator], Tree]
"""A user's `simulate(p, random)`, which gives data as the likelihood takes them."""

_LEVEL = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Consistency(Shown):
    """Whether a likelihood and a simulator describe one model, from `Fit.check_consistency`.

    It is true unless the mean score differs from zero at the 1% level, or some replicates failed.

    Attributes:
        p_value: The p-value of Hotelling's test that the mean score is zero in every parameter.
        table: A row for each element that was tested. `z` is its mean score over that mean's
            standard error. `bias` is the bias of its estimate that the scores imply, on the natural
            scale, and `bias_error` is the Monte Carlo error of that.
        replicates: The number of data sets that were simulated.
        failed: How many of those had no finite score, and were left out.
    """

    p_value: float
    table: pd.DataFrame
    replicates: int
    failed: int

    def __bool__(self) -> bool:
        return self.p_value > _LEVEL and not self.failed

    def _parts(self) -> list[object]:
        outcome = (
            "The mean score is consistent with zero"
            if self.p_value > _LEVEL
            else "The mean score is not zero: the simulator and the likelihood differ, or the "
            "Laplace approximation is biased"
        )
        failed = f" Another {self.failed} had no finite score." if self.failed else ""
        count = self.replicates - self.failed
        return [f"{outcome} (p = {self.p_value:.2g}, {count} replicates).{failed}", self.table]


def check_consistency(
    origin: Origin, errors: Floats, simulate: Simulator, replicates: int, seed: int
) -> Consistency:
    """Test one fit's mean score. Parameters with no error among `errors` are taken as known."""
    layout = origin.problem.layout
    element_of = np.array(layout.blocks.leads, int)
    if not len(checked := np.flatnonzero(errors[element_of] > 0)):
        raise InputError("No parameter of this fit has a standard error, so none has a score.")
    whole_number("replicates", replicates, len(checked) + 2, 1_000_000)

    # The fit's parameters, with any random effects back at their declared start.
    point = layout.encode(layout.start[None], START_MARGIN)
    point[:, : layout.size] = origin.points[0, : layout.size]
    scores = _scores(origin, point, _simulated(origin, simulate, replicates, seed), replicates)
    scores = scores[:, checked]
    count, size = scores.shape
    if count < size + 2:
        raise InputError(f"Only {count} simulated data sets have a finite score. Check simulate.")

    mean, sd = scores.mean(0), scores.std(0, ddof=1)
    inverse_covariance = np.linalg.pinv(np.atleast_2d(np.corrcoef(scores.T))) / np.outer(sd, sd)
    hotelling_f = count * (count - size) / (size * (count - 1)) * mean @ inverse_covariance @ mean

    # The scores' covariance is the information, so a Newton step on their mean is the bias.
    jacobian = _jacobian(layout, point, checked, element_of[checked])
    columns = {
        "z": -mean / sd * np.sqrt(count) * np.sign(np.diag(jacobian)),
        "bias": -jacobian @ inverse_covariance @ mean,
        "bias_error": np.sqrt(np.diag(jacobian @ inverse_covariance @ jacobian.T) / count),
    }
    table = pd.DataFrame(columns, [layout.elements.labels[k] for k in element_of[checked]])
    p_value = float(fdtrc(size, count - size, hotelling_f))
    return Consistency(p_value, table, replicates, replicates - count)


def _simulated(origin: Origin, simulate: Simulator, replicates: int, seed: int) -> Tree:
    """Data from the estimates, with a row a replicate."""
    data_sets = []
    for number in range(replicates):
        p = origin.problem.layout.elements.as_written(origin.values[0])
        random = np.random.default_rng([checked_seed(seed), number])
        data_sets.append(as_arrays(simulate(p, random)))
    try:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *data_sets)
    except ValueError:
        raise InputError("simulate must give data of the same shapes every time.") from None


def _scores(origin: Origin, point: Floats, data: Tree, replicates: int) -> Floats:
    """(replicate, coordinate): the nll's gradient at `point`, for those where it is finite."""
    layout = origin.problem.layout
    problem = origin.problem.related(
        without_priors(origin.problem.likelihood), layout, data, replicates
    )
    points = np.tile(point, (replicates, 1))
    found = (
        conditional_of(problem, points)
        if layout.n_random
        else problem.derivatives(points, np.arange(replicates))
    )
    return found.gradient[np.isfinite(found.value + found.gradient.sum(1))]


def _jacobian(layout: Layout, point: Floats, coordinates: Ints, elements: Ints) -> Floats:
    """(element, coordinate): from the optimiser's scale to the natural one, by differences."""
    steps = 1e-6 * np.eye(layout.size, point.shape[1])[coordinates]
    ahead, behind = layout.decode(point + steps), layout.decode(point - steps)
    return (ahead - behind)[:, elements].T / 2e-6
