"""Fitting a batch of assessments.

Each is fitted twice. The first fit finds the optimum, and how well the data know each year class.
The second has the penalty on the deviations that this calls for: see `deviations`.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from hmjax import defaults
from hmjax.core.arrays import Floats, Named, Progress, Tree
from hmjax.core.backend import blas
from hmjax.core.backend.kernel import jit
from hmjax.core.backend.parallel import select_rows
from hmjax.core.fitting import fit_few
from hmjax.core.objective.likelihood import lanewise
from hmjax.core.optimise.starts import Guess, Starts, StartsFrom
from hmjax.core.parameters.declaring import Parameters
from hmjax.core.parameters.elements import Elements
from hmjax.core.parameters.layout import Layout
from hmjax.core.results.fit import BatchFit, Fit
from hmjax.errors import InputError
from hmjax.fisheries.assessment.deviations import Penalty, information_on_recruits, penalty_for
from hmjax.fisheries.assessment.likelihood import AssessmentLikelihood, by_fleet
from hmjax.fisheries.assessment.species import Species
from hmjax.fisheries.assessment.starting import first_starts

_NODES_A_CV = 13.0
_FEWEST_NODES, _MOST_NODES = 160, 640

_the_likelihood = lru_cache(maxsize=64)(AssessmentLikelihood)
"""One object for each set of options, since compiled code is looked up by its bound methods."""


def likelihood_for(species: Species, has_index: bool) -> AssessmentLikelihood:
    """The likelihood for this species, with a table of lengths at age if growth has an index.

    The less that lengths vary within an age, the more nodes that table needs.
    """
    wanted = _NODES_A_CV / min(*species.cv_young, *species.cv_old)
    nodes = min(_FEWEST_NODES * int(np.ceil(wanted / _FEWEST_NODES)), _MOST_NODES)
    return _the_likelihood(species.oldest, has_index, nodes * has_index)


def search(
    likelihood: AssessmentLikelihood,
    declared: Parameters,
    rows: Tree,
    starts: Starts = 1,
    seed: int = defaults.SEED,
    progress: Progress = None,
    fit: Callable[..., BatchFit] = fit_few,
) -> BatchFit:
    """Fit each stock of the batch `rows` once, with the `bias` and `widening` that `rows` holds."""
    if not isinstance(starts, StartsFrom | Sequence):
        starts = first_starts(likelihood, declared, rows, starts, seed)
    nll = lanewise(likelihood, lanes=1, differences=True)
    return fit(nll, declared, rows, starts=starts, seed=seed, progress=progress)


def search_with_own_bias(
    likelihood: AssessmentLikelihood,
    declared: Parameters,
    rows: Tree,
    starts: Starts = 1,
    seed: int = defaults.SEED,
    progress: Progress = None,
    fit: Callable[..., BatchFit] = fit_few,
) -> tuple[BatchFit, Tree]:
    """Fit each stock twice, with the first fit setting the second's penalty on the deviations.

    A study passes `fit_batch` as `fit`, so that no result depends on the size of its chunk.
    Returns the second fits, and `rows` with the `bias` and `widening` that those fits used.
    """
    report = progress or (lambda share: None)
    first = search(likelihood, declared, rows, starts, seed, lambda share: report(share / 2), fit)
    precisions = [_precision(one) for one in first]
    penalties = [
        _penalty_after(one, precision, select_rows(rows, k))
        for k, (one, precision) in enumerate(zip(first, precisions, strict=True))
    ]
    bias, widening = map(np.array, zip(*penalties, strict=True))

    half_variance = rows["species"]["sigma_r"][:, None] ** 2 / 2
    same_recruits = first.estimates["deviations"] + (bias - rows["bias"]) * half_variance
    starts = _starts_from(
        first.elements, {**first.estimates} | {"deviations": same_recruits}, precisions
    )
    rows = rows | {"bias": bias, "widening": widening}
    second = search(
        likelihood, declared, rows, starts, seed, lambda share: report(0.5 + share / 2), fit
    )
    return second, rows


def _penalty_after(fit: Fit, precision: Floats, data: Named) -> Penalty:
    """The penalty that suits a first fit. A fit that is no maximum keeps the one that it had."""
    if not fit.is_maximum:
        return Penalty(data["bias"], data["widening"])
    sigma, own = data["species"]["sigma_r"], fit.elements.slices["deviations"]
    information = information_on_recruits(
        precision[own, own], fit.estimates["deviations"], data["widening"] * sigma**2
    )
    return penalty_for(information, sigma)


def rows_of(each: Sequence[Named]) -> Tree:
    """Stack several stocks' data as a batch. The added `row` numbers them, to find their starts."""
    rows = jax.tree.map(lambda *own: np.stack(own), *each)
    usual = {"pin": np.zeros((len(each), 2)), "widening": np.ones(rows["bias"].shape)}
    return usual | rows | {"row": np.arange(len(each))}


def starts_at(fit: Fit, rows: int) -> StartsFrom:
    """A start for each of `rows` data sets: this fit's estimates, with the curvature there."""
    values = fit.elements.split(np.tile(fit.values, (rows, 1)))
    return _starts_from(fit.elements, values, [_precision(fit)] * rows)


def _starts_from(elements: Elements, values: Named, precisions: Sequence[Floats]) -> StartsFrom:
    """One start for each row: its `values`, with the diagonal of its precision."""
    information = elements.split(np.array([np.diag(precision) for precision in precisions]))

    def make(rows: Named) -> Guess:
        def own(named: Named) -> Named:
            return {name: np.nan_to_num(a[rows["row"], None]) for name, a in named.items()}

        return Guess(own(values), own(information))

    return StartsFrom(1, make)


def _precision(fit: Fit) -> Floats:
    """The Hessian of the nll, with 0 along any direction that is flat."""
    factor = np.nan_to_num(fit.root[:, ~fit.flat])
    with blas.one_thread():
        return np.asarray(np.linalg.pinv(factor @ factor.T, hermitian=True), float)


def room(likelihood: AssessmentLikelihood, declared: Parameters, data: Named) -> float:
    """How much to raise the start of log R0, for the catches to leave a tenth of the SSB."""
    catches = by_fleet(data["catch"]).T
    layout = Layout(declared)
    still = layout.elements.split(layout.start)
    for rise in np.arange(0, 30, 0.5):
        raised = data["species"] | {"log_r0": data["species"]["log_r0"] + rise}
        run = inspection(likelihood)(still, {**data, "species": raised})[0].run
        if run.ssb.min() > 0.1 * run.ssb[0] > 0 and np.allclose(run.catch, catches, 1e-6, 0):
            return float(rise)
    raise InputError("No size of stock gives these catches. Check their unit, and the selectivity.")


@lru_cache(maxsize=16)
def inspection(likelihood: AssessmentLikelihood) -> Any:
    """A compiled function from (steps, one stock's data) to its `Expected` and the nll's parts."""
    return jit(lambda *at: (likelihood.expected(*at)[1], likelihood.parts(*at)))
