"""The multivariate normal, as each column's normal density given the columns before it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from hmjax.core.arrays import Floats, Named, Numbers, module_of
from hmjax.core.optimise.starts import Guess
from hmjax.core.parameters.declaring import Parameter, free
from hmjax.densities.real import normal_log_density
from hmjax.errors import InputError, listed
from hmjax.markov.observations.base import Observation
from hmjax.markov.observations.columns import Columns, Split, is_on_floor
from hmjax.markov.observations.distribution import ColumnDistribution, OfScipy, from_scipy
from hmjax.markov.observations.regression import FLOOR
from hmjax.markov.observations.shapes import (
    SDS,
    SLOPES,
    Covariance,
    composed,
    factored,
    slopes_of_row,
)

_MOST_COLUMNS = 20
_RIDGE = 0.02
"""A start's correlations shrink by this share, and by more in a regime of few steps."""


@dataclass(frozen=True)
class MultivariateNormal(Observation):
    """From 2 to 20 columns that are jointly normal.

    Its estimates are `mean`, which is (regime, column), and `covariance`, which is (regime, column,
    column), in the columns' units. A step that lacks some of the columns still counts for the
    others.

    Example:
        >>> import numpy as np
        >>> import hmjax
        >>> u, noise = np.random.default_rng(0).normal(size=(2, 200))
        >>> model = hmjax.Regimes(hmjax.observations.MultivariateNormal(), regimes=1)
        >>> fit = model.fit({"u": u, "v": u + noise})
        >>> print(fit.estimates["covariance"].round(1))
        [[[0.9 0.9]
          [0.9 1.8]]]
    """

    takes_several = True
    unreported = ("_sds", "_slopes")

    has_gaps: bool = field(default=False, init=False, repr=False)
    """Whether some step lacks only some columns."""

    def suited_to(self, columns: tuple[str, ...], values: Mapping[str, Any]) -> Self:
        if not 2 <= len(columns) <= _MOST_COLUMNS:
            raise InputError(
                f"MultivariateNormal models 2 to {_MOST_COLUMNS} columns; got {listed(columns)}. "
                "Name them with observed=, or use Normal for one."
            )
        absent = np.array([pd.isna(values[name]) for name in columns])
        has_gaps = bool((absent.any(0) & ~absent.all(0)).any())
        return self.knowing(columns=columns, has_gaps=has_gaps)

    def needs(self, name: str) -> tuple[str, ...]:
        return (name,) if self.has_gaps else self.columns

    def parameters(self) -> dict[str, Parameter]:
        size = max(2, len(self.columns))
        return {"mean": free(np.zeros(size))} | Covariance(0.1 * np.eye(size)).working("covariance")

    def natural(self, p: Named, data: Columns) -> dict[str, Numbers]:
        xp, scales = module_of(*p.values()), [data.scale(name) for name in self.columns]
        means = [one.mean + one.sd * p["mean"][k] for k, one in enumerate(scales)]
        sds = [one.floor(FLOOR) + one.sd * p["covariance" + SDS][k] for k, one in enumerate(scales)]
        pairs = zip(*np.tril_indices(len(scales), -1), strict=True)
        slopes = [
            p["covariance" + SLOPES][k] * scales[row].sd / scales[column].sd
            for k, (row, column) in enumerate(pairs)
        ]
        factors = {"_sds": xp.stack(sds), "_slopes": xp.stack(slopes)}
        return {"mean": xp.stack(means), "covariance": composed(*factors.values()), **factors}

    def log_density(self, q: Named, data: Columns) -> dict[str, Array]:
        deviations = [data[name] - q["mean"][k] for k, name in enumerate(self.columns)]
        if self.has_gaps:
            return self._given_those_seen(deviations, q["covariance"], data)
        scores: list[Array] = []
        for row, deviation in enumerate(deviations):
            loadings = slopes_of_row(q["_slopes"], row) * q["_sds"][:row]
            scores.append((deviation - sum(map(jnp.multiply, loadings, scores))) / q["_sds"][row])
        return {
            self.name: sum(
                map(normal_log_density, scores[1:], q["_sds"][1:]),
                normal_log_density(scores[0], q["_sds"][0]),
            )
        }

    def _given_those_seen(
        self, deviations: list[Array], covariance: Array, data: Columns
    ) -> dict[str, Array]:
        """Condition the later columns on each in turn, at the steps where it was seen."""
        terms, left, among_left = {}, jnp.stack(deviations), covariance[:, :, None]
        for name in self.columns:
            variance, with_others = among_left[0, 0], among_left[1:, 0]
            terms[name] = normal_log_density(left[0] / jnp.sqrt(variance), jnp.sqrt(variance))
            slopes = with_others / variance * (data.seen(name) > 0)
            left = left[1:] - slopes * left[0]
            among_left = among_left[1:, 1:] - slopes[:, None] * with_others
        return terms

    def guess(self, split: Split, data: Columns) -> Guess:
        values = self._values(data)
        size, mean = len(values), split.mean(values)
        covariance = split.mean(values[:, None] * values) - mean[:, None] * mean
        covariance = np.moveaxis(covariance, (0, 1), (-2, -1))
        ridge = (_RIDGE + size / split.count)[..., None, None] * np.eye(size)
        variances = np.einsum("...ii->...i", covariance).clip(1e-6)[..., None]
        sds, slopes = (np.moveaxis(one, -1, 0) for one in factored(covariance + ridge * variances))
        rows, columns = np.tril_indices(size, -1)
        information = split.count / sds**2
        names = "mean", "covariance" + SDS, "covariance" + SLOPES
        curvatures = information, 2 * information, information[rows] * sds[columns] ** 2
        return Guess(
            *(dict(zip(names, of, strict=True)) for of in ((mean, sds, slopes), curvatures))
        )

    def signals(self, data: Columns) -> list[Floats]:
        """The leading principal components, each column, and the distance from the centre."""
        values = np.moveaxis(self._values(data), 0, 1)
        axes = np.linalg.eigh(values @ values.mT).eigenvectors[..., :-3:-1]
        components = (axes * np.where(axes[:, :1] < 0, -1, 1)).mT @ values
        of_correlation = components[:, 0] ** 2 - components[:, 1] ** 2
        distance = np.linalg.norm(values, axis=1)
        return [*components.swapaxes(0, 1), *values.swapaxes(0, 1), distance, of_correlation]

    def collapsed(self, q: Named, data: Columns, smoothed: Array) -> Array:
        scales = map(data.scale, self.columns)
        each = [is_on_floor(sd, scale, FLOOR) for sd, scale in zip(q["_sds"], scales, strict=True)]
        return jnp.stack(each).any(0)

    def sample(self, q: Named, data: Columns, random: np.random.Generator) -> Named:
        surprises = q["_sds"] * random.standard_normal(q["_sds"].shape[::-1]).T
        return {
            name: q["mean"][k]
            + surprises[k]
            + (slopes_of_row(q["_slopes"], k) * surprises[:k]).sum(0)
            for k, name in enumerate(self.columns)
        }

    def distribution(self, q: Named, data: Columns, name: str) -> ColumnDistribution:
        k = self.columns.index(name)
        return OfScipy(from_scipy("norm", q["mean"][k], np.sqrt(q["covariance"][k, k])))

    def _values(self, data: Columns) -> Floats:
        """(column, series, step), standardised, and 0 in a gap."""
        return np.stack([data.standardised(name) * (data.seen(name) > 0) for name in self.columns])
