"""Regime models in a study, whose regimes must first be matched with the true ones."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np

from hmjax.core.arrays import Ints
from hmjax.errors import InputError
from hmjax.markov.regimes import Regimes
from hmjax.markov.rows import Rows, stacked
from hmjax.studies.methods import Estimate, Found, Job, Method, Trial, estimates_of, found_in

PATH = "regime"
"""The key of the true regime by year, counted from 1, in a truth."""


@dataclass(frozen=True)
class RegimeMethod(Method):
    """Tracks `share_right`, and each regime's quantities if it has the true number of regimes."""

    model: Regimes
    starts: int | None = None
    rows: Callable[[Sequence[Any]], Rows] | None = None
    """A quick way from a batch's data to rows, where the data need no checks."""

    def group(self, trial: Trial) -> Hashable:
        return id(trial.scenario), np.maximum.reduce(trial.truth.get(PATH, 0), None)

    def fit(self, job: Job) -> Found:
        """Fit the batch, and put each data set's regimes in the order of the true ones."""
        data, model = [trial.data for trial in job.trials], self.model
        if self.rows is None:
            model = model.suited_to(data[0])
            each = [model.rows_of(one) for one in data]
            if len({rows["observed"].shape for rows in each}) > 1:
                raise InputError("A scenario's series must be about as long as one another.")
        rows = stacked(each) if self.rows is None else self.rows(data)
        batch = model.fit_rows(rows, starts=self.starts, seed=job.seed, progress=job.progress)
        truth, count, quantities = job.trials[0].truth, model.regimes, {}
        order = np.tile(np.arange(count), (len(data), 1))
        if PATH in truth and np.max(truth[PATH]) == count:
            paths = np.stack([trial.truth[PATH] for trial in job.trials]) - 1
            order, right = match_regimes(batch.path[:, : paths.shape[1]], paths, count)
            quantities["share_right"] = Estimate(right / paths.shape[1])
        elif PATH in truth:
            return found_in(batch, {}, batch.n_observations)
        for name, found in estimates_of(batch, job).items():
            true = np.array([trial.truth.get(name, np.nan) for trial in job.trials], float)
            if found.estimate.shape != order.shape:
                if found.estimate.shape[1:] == (count, count):
                    pairs = np.arange(len(order))[:, None, None], order[..., None], order[:, None]
                    found = found.taking(*pairs)
                quantities[name] = found
            elif true.size in (len(data), order.size):
                true = np.broadcast_to(true.reshape(len(data), -1), order.shape)
                for k in range(count):
                    own = found.taking(np.arange(len(order)), order[:, k])
                    quantities[f"{name}_{k + 1}"] = own._replace(true=true[:, k])
        return found_in(batch, quantities, batch.n_observations)


def match_regimes(paths: Ints, truth: Ints, regimes: int) -> tuple[Ints, Ints]:
    """The estimated regime that stands for each true one, and the years that this gets right."""
    orders = np.array([*permutations(range(regimes))])
    right = np.stack([(paths == order[truth]).sum(1) for order in orders], 1)
    return orders[right.argmax(1)], right.max(1)
