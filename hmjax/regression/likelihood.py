"""The likelihood of a `Model`, and the quantities that its fit reports.

The optimiser moves *working* parameters, which are free of the data's units. The fixed coefficients
are `shift + change @ working`, for orthogonal working columns, and each standard deviation is its
working value times a scale. A fit then does not depend on how a covariate is scaled or centred.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import Floats, Named, Numbers, Tree
from hmjax.regression.families import DISPERSION, Family, family_of
from hmjax.terms.blocks import typical_size
from hmjax.terms.predictor import Predictor


@dataclass(frozen=True)
class WorkingNll:
    """The negative log density of the response and the random effects, in working parameters."""

    family: str | Family
    predictors: tuple[Predictor, ...]

    def __call__(self, p: Named, data: Tree) -> Array:
        (working,) = data["terms"].values()
        eta = {one.name: one(p, working[one.name]) for one in self.predictors}
        own = family_of(self.family)._at(eta, p, data["columns"]).logpdf(data["response"])
        return working["constant"] - own.sum() + sum(one.penalty(p) for one in self.predictors)


@dataclass(frozen=True)
class Reporting:
    """From working parameters and their scales to what a fit's table shows."""

    predictors: tuple[Predictor, ...]
    constant_dispersion: str
    """The name under which to give the dispersion itself, if it has no formula."""
    others: tuple[str, ...]
    """The family's further parameters."""

    def __call__(self, working: Named, scales: Tree) -> dict[str, Numbers]:
        p = natural(working, scales)
        found = {k: v for one in self.predictors for k, v in one.quantities(p).items()}
        if self.constant_dispersion:
            found[self.constant_dispersion] = jnp.exp(found.pop(DISPERSION)[0])
        return found | {name: p[name] for name in self.others}


def natural(working: Named, scales: Tree) -> dict[str, Numbers]:
    """The parameters in the data's units, in NumPy or JAX."""
    p = dict(working)
    for name, scale in scales.items():
        is_fixed = isinstance(scale, tuple)
        p[name] = scale[0] + scale[1] @ p[name] if is_fixed else scale * p[name]
    return p


def in_working_units(
    predictor: Predictor, design: Tree, guess: Floats, unit: float
) -> tuple[Tree, Tree]:
    """The design for working parameters, and the scales that `natural` needs.

    At working coefficients of 0, the predictor is the least-squares fit to the (row,) `guess`. A
    change of 1 in any working parameter moves the predictor by about `unit`.
    """
    working: Tree = {"offset": design["offset"], "blocks": {}}
    scales: Tree = {}
    if predictor.width:
        matrix = design["fixed"]
        orthogonal, triangle = np.linalg.qr(matrix)
        inverse = np.linalg.inv(triangle)
        shift = inverse @ (orthogonal.T @ (guess - design["offset"]))
        size = unit * np.sqrt(len(matrix)) * np.sign(np.diag(triangle))
        scales[predictor.name] = shift, inverse * size
        working |= {"fixed": orthogonal * size, "offset": design["offset"] + matrix @ shift}
    for block in predictor.blocks:
        rows = design["blocks"][block.name]
        scale = np.asarray(unit / typical_size(block, rows))
        scales[f"{block.name}.sd"] = scale
        working["blocks"][block.name] = rows | {"values": rows["values"] * scale}
    return working, scales
