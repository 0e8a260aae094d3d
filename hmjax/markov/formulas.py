"""Parameters that follow a formula, with coefficients of their own in each regime or shift.

A formula's linear predictors are worked out first, and join the data under the keys `predictor`.
The chain and the emission then read them as they would a covariate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import numpy as np
import pandas as pd
from jax import Array

from hmjax.core.arrays import Ints, Named, Numbers
from hmjax.markov.rows import TRANSITION, Rows, cells, predictor, take, width_of
from hmjax.terms.centred import CentredTerms, nested_design, working_names
from hmjax.terms.links import RangeLink
from hmjax.terms.predictor import Predictor


@dataclass(frozen=True)
class Varying:
    """One formula, in a model with so many regimes. Hashable, for use as a static argument.

    Attributes:
        places: By (from, to) or (regime, element): the copy of the coefficients that acts, or −1.
    """

    name: str
    prefix: str
    function: Predictor
    places: tuple[tuple[int, ...], ...]
    terms: CentredTerms = field(compare=False)

    @staticmethod
    def of(terms: CentredTerms, acts: Numbers, regimes: int) -> "Varying":
        """With a copy wherever it `acts`. A single row of that serves all the regimes."""
        places = np.where(acts, np.cumsum(acts).reshape(acts.shape) - 1, -1)
        rows = np.broadcast_to(places, (regimes, acts.shape[1])).tolist()
        return Varying(terms.name, terms.prefix, terms.function, tuple(map(tuple, rows)), terms)

    @property
    def copies(self) -> int:
        """How many sets of coefficients it has."""
        return int(np.max(self.places)) + 1

    def own(self, p: Named) -> Rows:
        """Its working parameters, whose first axis is the copy."""
        return {name: p[name] for name in working_names(self.function, p)}

    def predictors(self, p: Named, data: Named) -> Rows:
        """Its (step, lane) predictors in JAX, from parameters and data with the lanes last."""
        each = jax.vmap(self.function, (0, None), axis_size=self.copies)
        return self._keyed(jax.vmap(each, -1, -1)(self.own(p), nested_design(self.prefix, data)))

    def on_host(self, p: Named, rows: Rows) -> Rows:
        """Its (1, step) predictors in NumPy, for one series."""
        design = jax.tree.map(lambda array: array[0], nested_design(self.prefix, rows))
        each = [self.function.coefficients(take(self.own(p), k)) for k in range(self.copies)]
        by_copy = design["offset"] + np.array(each) @ self.function.matrix(design).T
        return self._keyed(by_copy[:, None])

    def penalty(self, p: Named) -> Array:
        """(lane,): the negative log density of its random effects."""
        return jax.vmap(jax.vmap(self.function.penalty), -1, -1)(self.own(p)).sum(0)

    def redrawn(self, p: Named, random: np.random.Generator) -> Rows:
        """New effects by group and AR(1) effects. Smooths stay as they are."""
        each = [take(self.own(p), k) for k in range(self.copies)]
        return {
            f"{block.name}.u": np.stack([block.draw(one, random) for one in each])
            for block in self.function.blocks
        }

    def relabelled(self, p: Named, order: Ints) -> Rows:
        """Its parameters, a row a fit, with regime `order[fit, k]` renamed k."""
        places = np.array(self.places)
        later = order[:, None] if self.name == TRANSITION else np.arange(places.shape[1])
        copies = places[order[..., None], later][:, places >= 0][:, : self.copies]
        copies = copies if self.copies == (places >= 0).sum() else np.arange(self.copies)
        return take(self.own(p), (np.arange(len(order))[:, None], copies))

    def quantities(self, p: Named, values: Array, link: RangeLink) -> Rows:
        """Each copy's coefficients and spreads, for the (regime, ...) `values` that it moves."""
        found: Rows = {}
        for copy, (label, (i, j)) in enumerate(self.labels.items()):
            at_centre = link.of(values[i].reshape(-1), i * (self.name == TRANSITION))[j]
            found |= self.terms.quantities(take(self.own(p), copy), at_centre, label)
        return found

    def effects(self, p: Named) -> dict[str, pd.DataFrame]:
        """Each copy's effects by group."""
        each = (self.terms.effects(take(self.own(p), k), one) for k, one in enumerate(self.labels))
        return {name: frame for found in each for name, frame in found.items()}

    @property
    def labels(self) -> dict[str, tuple[int, int]]:
        """Each copy's name in tables, with the first of its places."""
        places, found = np.array(self.places), {}
        for copy in range(self.copies):
            (i, j), *others = np.argwhere(places == copy).tolist()
            label = ("all" if others else str(i + 1)) + f".{j}" * (places.shape[1] > 1)
            label = f"{i + 1}>{j + 1}" if self.name == TRANSITION else label
            found[f"{self.name}.{label}"] = i, j
        return found

    def _keyed(self, by_copy: Numbers) -> Rows:
        return {
            predictor(self.name, i, j): by_copy[copy]
            for (i, j), copy in np.ndenumerate(self.places)
            if copy >= 0
        }


def design_rows(formulas: Sequence[CentredTerms], frame: pd.DataFrame, like: Rows) -> Rows:
    """The designs and their columns, from a row for each series and step. Padding repeats the last.

    `like` gives the number of series and the width.
    """
    count = len(like["observed"])
    steps = np.minimum(np.arange(width_of(like)), len(frame) // count - 1)
    arrays = {cells(name): frame[name].to_numpy() for one in formulas for name in one.reads}
    for one in formulas:
        arrays |= one.design(frame)
    return {name: a.reshape(count, -1, *a.shape[1:])[:, steps] for name, a in arrays.items()}
