"""A linear predictor as a pure function of parameters and a design."""

from dataclasses import dataclass

import numpy as np
from jax import Array
from scipy import sparse

from hmjax.core.arrays import Floats, Named, Numbers, Tree
from hmjax.terms.blocks import Block


@dataclass(frozen=True)
class Predictor:
    """offset + Xb + the blocks' effects. Hashable, and equal for formulas of one structure.

    A design is a dict of `offset`, `fixed` (X, unless it has no columns) and `blocks`, which has
    each block's rows by its name. A block that is left out contributes nothing.
    """

    name: str
    width: int
    """The number of fixed coefficients, which are the parameter `name`."""
    blocks: tuple[Block, ...]

    def __call__(self, p: Named, design: Tree) -> Array:
        total = design["offset"] + (design["fixed"] @ p[self.name] if self.width else 0.0)
        for block in self.blocks:
            if block.name in design["blocks"]:
                total += block.contribution(p, design["blocks"][block.name])
        return total

    def penalty(self, p: Named) -> Numbers:
        """The negative log density of all the random effects."""
        return sum(block.penalty(p) for block in self.blocks)

    def quantities(self, p: Named) -> dict[str, Numbers]:
        """The fixed coefficients, and the effects' standard deviations and correlations."""
        found = {self.name: p[self.name]} if self.width else {}
        return found | {k: v for block in self.blocks for k, v in block.quantities(p).items()}

    def coefficients(self, p: Named) -> Floats:
        """The fixed coefficients and then every block's effects, as one NumPy vector."""
        fixed = p[self.name] if self.width else np.zeros(0)
        return np.concatenate([fixed, *(block.effects(p).ravel() for block in self.blocks)])

    def matrix(self, design: Tree) -> sparse.csr_array:
        """The sparse matrix that takes `coefficients` to the predictor, less its offset."""
        count, rows = len(design["offset"]), design["blocks"]
        parts = [sparse.csr_array(design["fixed"] if self.width else (count, 0))]
        for block in self.blocks:
            nothing = sparse.csr_array((count, block.levels * block.width))
            parts.append(block.matrix(rows[block.name]) if block.name in rows else nothing)
        return sparse.hstack(parts, format="csr")
