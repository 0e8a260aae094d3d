"""Fitting a batch of assessments, each with the bias correction that its own data call for.

Recruits are their mean times exp(d − σ²/2), with a normal d. If the data leave d a variance v about
its estimate, the recruits to be expected are exp(v/2) times those at the estimate. So the share
of σ²/2 to take off is 1 − v/σ² (Methot and Taylor 2011), and a first fit gives v.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from hmjax import defaults
from hmjax.core.arrays import Floats, Named, Numbers, Progress, Tree
from hmjax.core.compute import blas
from hmjax.core.compute.kernel import jit
from hmjax.core.fitting import fit_batch
from hmjax.core.likelihood.forms import lanewise
from hmjax.core.parameters.declaring import Parameters
from hmjax.core.parameters.layout import Layout
from hmjax.core.results.fit import BatchFit, Fit
from hmjax.core.search.starts import Guess, Starts, StartsFrom
from hmjax.errors import InputError
from hmjax.fisheries.assessment.likelihood import AssessmentLikelihood, by_fleet
from hmjax.fisheries.assessment.species import Species

_NODES_A_CV = 13.0
_FEWEST_NODES, _MOST_NODES = 160, 640

_the_likelihood = lru_cache(maxsize=64)(AssessmentLikelihood)
"""Its methods are keys of compiled code, and methods are equal only if of the same object."""


def likelihood_for(species: Species, has_index: bool) -> AssessmentLikelihood:
    """The less that lengths vary within an age, the finer their table must be."""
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
) -> BatchFit:
    """With the bias correction that `rows` have."""
    nll = lanewise(likelihood, lanes=1, differences=True)
    return fit_batch(nll, declared, rows, starts=starts, seed=seed, progress=progress)


def search_with_own_bias(
    likelihood: AssessmentLikelihood,
    declared: Parameters,
    rows: Tree,
    starts: Starts = 1,
    seed: int = defaults.SEED,
    progress: Progress = None,
) -> tuple[BatchFit, Tree]:
    """The second fit, and the rows with the `bias` that it had."""
    report = progress or (lambda share: None)
    first = search(likelihood, declared, rows, starts, seed, lambda share: report(share / 2))
    sigma, before = rows["species"]["sigma_r"], rows["bias"]
    bias = np.array(
        [
            bias_of(fit, own) if fit.is_maximum else old
            for fit, own, old in zip(first, sigma, before, strict=True)
        ]
    )
    same_recruits = first.estimates["deviations"] + (bias - before) * sigma[:, None] ** 2 / 2
    rows, starts = rows | {"bias": bias}, starts_at([*first], same_recruits)
    return search(
        likelihood, declared, rows, starts, seed, lambda share: report(0.5 + share / 2)
    ), rows


def rows_of(each: Sequence[Named]) -> Tree:
    """Several stocks' data as a batch. `row` lets each have its own start."""
    rows = jax.tree.map(lambda *own: np.stack(own), *each)
    return {"pin": np.zeros((len(each), 2))} | rows | {"row": np.arange(len(each))}


def starts_at(fits: Sequence[Fit], deviations: Floats | None = None) -> StartsFrom:
    """For each row, where its fit ended, with the curvature there and perhaps other deviations."""
    elements = fits[0].elements
    values = elements.split(np.nan_to_num([fit.values for fit in fits]))
    values |= {} if deviations is None else {"deviations": np.nan_to_num(deviations)}
    information = elements.split(np.array([np.diag(_precision(fit)) for fit in fits]))

    def make(rows: Named) -> Guess:
        own = (
            {name: a[rows["row"], None] for name, a in one.items()} for one in (values, information)
        )
        return Guess(*own)

    return StartsFrom(1, make)


def _precision(fit: Fit) -> Numbers:
    root = np.nan_to_num(fit.root[:, ~fit.flat])
    with blas.one_thread():
        return np.linalg.pinv(root @ root.T, hermitian=True)


def bias_of(fit: Fit, sigma: float) -> Numbers:
    """1 less the share of each deviation's variance that the data leave, given all else.

    The data are close to linear in the recruits, and not in their logarithms. So it is their
    information on the recruits that counts: the Hessian, less the slope of the data's nll.
    """
    own = fit.elements.slices["deviations"]
    gained = _precision(fit)[own, own] + np.diag(fit.estimates["deviations"] - 1) / sigma**2
    with blas.one_thread():
        sizes, directions = np.linalg.eigh(gained)
    return 1 - directions**2 @ (1 / (1 + sigma**2 * np.maximum(sizes, 0)))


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
    """From the searched values and one stock's data: what is expected, and the nll's parts."""
    return jit(lambda *at: (likelihood.expected(*at)[1], likelihood.parts(*at)))
