"""A `Model` of formulas in a study."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import jax
import numpy as np

from hmjax.core.fitting import fit_batch
from hmjax.regression.model import Model
from hmjax.regression.setup import Setup
from hmjax.studies.methods import Found, Job, Method, Trial, estimates_of, found_in


@dataclass(frozen=True)
class FormulaMethod(Method):
    """Tracks whole quantities such as `mean`, and single elements such as `mean[x]`."""

    model: Model
    _setups: dict[int, Setup] = field(default_factory=dict, compare=False, repr=False)
    """Those that `group` has made and `fit` has yet to take, by their trials' `id`."""

    def group(self, trial: Trial) -> Hashable:
        # Trials often share their covariates, whose terms are slow to lay out.
        like = next(iter(self._setups.copy().values()), None)
        self._setups[id(trial)] = setup = self.model._setup(trial.data, like)
        labels = [one.labels for one in setup.parameters.values() if not one.is_random]
        return setup.predictors, len(setup.frame), *labels

    def fit(self, job: Job) -> Found:
        """Fit data frames that have the same columns and numbers of rows and levels."""
        first, *_ = setups = [self._setups.pop(id(trial)) for trial in job.trials]
        each = [(setup.data, setup.scales) for setup in setups]
        data, scales = jax.tree.map(lambda *own: np.stack(own), *each)
        working = fit_batch(
            first.nll,
            first.parameters,
            data,
            starts=first.starts(None, job.seed),
            reml=first.reml,
            progress=job.progress,
        )
        batch = first.reported(working, scales)
        elements = batch.elements
        places = {
            label: (name, index)
            for name, shape in elements.shapes.items()
            for label, index in [
                (name, ()),
                *zip(elements.labels[elements.slices[name]], np.ndindex(shape), strict=True),
            ]
            if job.wanted(label)
        }
        names = {name for name, _ in places.values()}
        whole = estimates_of(batch, job._replace(wanted=names.__contains__))
        quantities = {
            label: whole[name].taking(slice(None), *index)
            for label, (name, index) in places.items()
        }
        found = found_in(batch, quantities, batch.n_observations)
        return replace(found, parameters=batch.n_parameters + batch._restricted)
