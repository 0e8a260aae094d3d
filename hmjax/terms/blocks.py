"""Blocks of random effects. They hold no data, and are hashable, so they can key a program.

A block's effects are `u @ factor.T`, where the (level, column) array `u` has unit variance. A
standard deviation of 0 is then an ordinary point of the likelihood.
"""

from dataclasses import dataclass
from itertools import combinations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from scipy import sparse

from hmjax.core.arrays import ArrayModule, Floats, Named, Numbers
from hmjax.core.parameters.declaring import Parameter, bounded, positive, random
from hmjax.densities import AR1

RANGES = {"sd": (0.0, np.inf), "cor": (-1.0, 1.0), "phi": (-1.0, 1.0)}
"""Of a block's `quantities`, by the end of their names."""

_START_SD, _LARGEST_PHI = 0.5, 0.9999


@dataclass(frozen=True)
class Block:
    """Independent effects of each level. A row has an `index` of its level, and `values`.

    Its parameters' names begin with `name`.
    """

    name: str
    levels: int
    width: int = 1

    def parameters(self, levels: list[str], columns: list[str]) -> dict[str, Parameter]:
        """The declarations, labelled. A block with no `columns` has a scalar `sd`."""
        start = np.full(self.width, _START_SD) if columns else _START_SD
        zeros = np.zeros((self.levels, self.width))
        return {
            f"{self.name}.sd": positive(start, labels=columns or None),
            f"{self.name}.u": random(zeros, labels=[levels, columns or None]),
        }

    def quantities(self, p: Named) -> dict[str, Numbers]:
        """What describes the effects' distribution, by name."""
        return {f"{self.name}.sd": p[f"{self.name}.sd"]}

    def factor(self, p: Named, xp: ArrayModule) -> Numbers:
        """(column, column): the Cholesky factor of a level's covariance."""
        return xp.eye(self.width) * p[f"{self.name}.sd"]

    def effects(self, p: Named) -> Floats:
        """(level, column), in NumPy."""
        return p[f"{self.name}.u"] @ self.factor(p, np).T

    def contribution(self, p: Named, rows: Named) -> Array:
        """(row,): its part of the linear predictor."""
        # Indexing `u` itself lets the sparse Hessian of crossed factors be found in a few passes.
        return (p[f"{self.name}.u"][rows["index"]] * (rows["values"] @ self.factor(p, jnp))).sum(1)

    def matrix(self, rows: Named) -> sparse.csr_array:
        """(row, effect): the design matrix of the flattened `effects`."""
        count = len(rows["index"])
        columns = rows["index"][:, None] * self.width + np.arange(self.width)
        entries = rows["values"].ravel(), columns.ravel(), np.arange(count + 1) * self.width
        return sparse.csr_array(entries, (count, self.levels * self.width))

    def penalty(self, p: Named) -> Array:
        """The negative log density of `u`."""
        return -norm.logpdf(p[f"{self.name}.u"]).sum()

    def draw(self, p: Named, generator: np.random.Generator) -> Floats:
        """A new `u`, for a simulation."""
        return generator.normal(size=(self.levels, self.width))


@dataclass(frozen=True)
class CorrelatedBlock(Block):
    """Effects of each level with any covariance.

    Each row of the correlation's Cholesky factor is a unit vector, given by spherical angles. So
    the likelihood stays smooth where a correlation reaches 1 or −1.
    """

    def parameters(self, levels: list[str], columns: list[str]) -> dict[str, Parameter]:
        pairs = [", ".join(pair) for pair in combinations(columns, 2)]
        angles = bounded(np.full(len(pairs), np.pi / 2), 0.0, np.pi, labels=pairs)
        return super().parameters(levels, columns) | {f"{self.name}.angle": angles}

    def quantities(self, p: Named) -> dict[str, Numbers]:
        root = self._of_correlation(p, jnp)
        pairs = combinations(range(self.width), 2)
        correlations = jnp.stack([root[i] @ root[j] for i, j in pairs])
        return super().quantities(p) | {f"{self.name}.cor": correlations}

    def factor(self, p: Named, xp: ArrayModule) -> Numbers:
        return p[f"{self.name}.sd"][:, None] * self._of_correlation(p, xp)

    def _of_correlation(self, p: Named, xp: ArrayModule) -> Numbers:
        angles, pairs = p[f"{self.name}.angle"], [*combinations(range(self.width), 2)]
        cosines, sines, rows = xp.cos(angles), xp.sin(angles), []
        for i in range(self.width):
            row, rest = [], 1.0
            for k in (pairs.index((j, i)) for j in range(i)):
                row.append(rest * cosines[k])
                rest = rest * sines[k]
            rows.append(xp.asarray([*row, rest, *[0.0] * (self.width - 1 - i)]))
        return xp.stack(rows)


@dataclass(frozen=True)
class Ar1Block(Block):
    """A stationary AR(1) series of `times` steps for each group. The levels run through each."""

    times: int = 1

    def parameters(self, levels: list[str], columns: list[str]) -> dict[str, Parameter]:
        phi = bounded(0.3, -_LARGEST_PHI, _LARGEST_PHI)
        return super().parameters(levels, columns) | {f"{self.name}.phi": phi}

    def quantities(self, p: Named) -> dict[str, Numbers]:
        return super().quantities(p) | {f"{self.name}.phi": p[f"{self.name}.phi"]}

    def penalty(self, p: Named) -> Array:
        return -AR1(p[f"{self.name}.phi"]).logpdf(p[f"{self.name}.u"].reshape(-1, self.times).T)

    def draw(self, p: Named, generator: np.random.Generator) -> Floats:
        shape = self.times, self.levels // self.times
        return AR1(p[f"{self.name}.phi"]).sample(generator, shape).T.reshape(-1, 1)


@dataclass(frozen=True)
class SmoothBlock(Block):
    """The coefficients of a curve's penalised columns, which are a row's `values`."""

    def contribution(self, p: Named, rows: Named) -> Array:
        return p[f"{self.name}.sd"] * (rows["values"] @ p[f"{self.name}.u"][:, 0])

    def matrix(self, rows: Named) -> sparse.csr_array:
        return sparse.csr_array(rows["values"])

    def draw(self, p: Named, generator: np.random.Generator) -> Floats:
        """The same `u`: a curve is part of the truth, and is not drawn again."""
        return p[f"{self.name}.u"]


def typical_size(block: Block, rows: Named) -> Floats:
    """The root mean square by which an `sd` of 1 moves the predictor, in the shape of that `sd`."""
    squares = (rows["values"] ** 2).mean(0)
    return np.sqrt(squares.sum() if isinstance(block, SmoothBlock | Ar1Block) else squares)
