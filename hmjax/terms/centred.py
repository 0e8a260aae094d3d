"""A formula that moves another parameter, which is its intercept, and may stand several times."""

import re
from copy import copy
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from hmjax.core.arrays import Named, Numbers, Tree
from hmjax.core.parameters.declaring import Parameter
from hmjax.errors import InputError
from hmjax.terms.blocks import RANGES, SmoothBlock, typical_size
from hmjax.terms.columns import INTERCEPT
from hmjax.terms.formula import parse
from hmjax.terms.predictor import Predictor
from hmjax.terms.terms import Terms

FORMULA = "formula "
"""Begins the name of every parameter and array that belongs to such a formula."""


class CentredTerms:
    """A formula's terms less their means over a frame, for several *copies* of its coefficients.

    The working parameters have the copy as their first axis. A change of 1 in any of them moves the
    predictor by about `unit`, whatever the columns' own units. A design is a flat dict of arrays.

    Attributes:
        name: The parameter that it moves.
        reads: The data's columns that it reads.
        function: The predictor of one copy's working parameters.

    Without `has_intercept` none is reported, as when one copy moves several values.
    """

    def __init__(
        self,
        name: str,
        text: str,
        frame: pd.DataFrame,
        unit: float = 1.0,
        has_intercept: bool = True,
    ) -> None:
        self._first, self._groups = int(not has_intercept), True
        self.name, self.text = name, text
        self._terms = terms = Terms(text, frame, FORMULA + name)
        if terms.columns[:1] != [INTERCEPT]:
            raise InputError(f"{name} is its formula's intercept, so leave that in {text!r}.")
        self.reads = [one for one in dict.fromkeys(parse(text).columns()) if one in frame]
        self.function = replace(terms.function, width=len(terms.columns) - 1)
        design = terms.design()
        self._centre, self._offset = design["fixed"][:, 1:].mean(0), design["offset"].mean()
        triangle = np.linalg.qr(design["fixed"][:, 1:] - self._centre, "r")
        self._change = np.linalg.inv(triangle) * unit * np.sqrt(len(frame))
        self._scales = {
            block.name: unit / typical_size(block, design["blocks"][block.name])
            for block in self.function.blocks
        }

    def without_effects(self) -> "CentredTerms":
        """The same with its unpenalised columns alone."""
        other = copy(self)
        other.function = replace(self.function, blocks=())
        return other

    @property
    def prefix(self) -> str:
        """What the keys of its design begin with. They differ between formulas."""
        return f"{FORMULA}{self.name} {self.text}: "

    def without_groups(self) -> "CentredTerms":
        """The same, whose designs leave out the effects by group."""
        other = copy(self)
        other._groups = False
        other.reads = [name for name in self.reads if name in parse(self.text).columns(False)]
        return other

    def design(self, frame: pd.DataFrame, groups: bool = True) -> dict[str, Numbers]:
        """(row, ...) arrays by name, with or without the effects by group."""
        design = self._terms.design(frame, groups=groups and self._groups)
        flat = {"offset": design["offset"] - self._offset}
        if self.function.width:
            flat["fixed"] = (design["fixed"][:, 1:] - self._centre) @ self._change
        for name, rows in design["blocks"].items():
            scaled = rows | {"values": rows["values"] * self._scales[name]}
            flat |= {f"{kind} of {name}": array for kind, array in scaled.items()}
        return {self.prefix + name: array for name, array in flat.items()}

    def parameters(self, copies: int, steepest: float = np.inf) -> dict[str, Parameter]:
        """The working parameters' declarations, with no fixed coefficient beyond `steepest`."""
        declared = {}
        for name in working_names(self.function, self._terms.parameters):
            one, is_fixed = self._terms.parameters[name], name == self.function.name
            start, lower, upper = (
                np.stack([array[1:] if is_fixed else array] * copies)
                for array in (one.start, one.lower, one.upper)
            )
            if is_fixed:
                lower, upper = lower.clip(-steepest), upper.clip(max=steepest)
            index = np.arange(start.size).reshape(start.shape)
            declared[name] = Parameter(start, lower, upper, index, is_random=one.is_random)
        return declared

    def quantities(self, p: Named, at_centre: Array, label: str) -> dict[str, Numbers]:
        """One copy's coefficients and spreads in the data's units, named after its `label`.

        `at_centre` is the moved parameter, on the link's scale.
        """
        own, name = self._natural(p), self.function.name
        slopes = self._change @ own[name] if self.function.width else np.zeros(0)
        intercept = at_centre - self._centre @ slopes - self._offset
        found = self._terms.quantities({**own, name: jnp.append(intercept, slopes)[self._first :]})
        return {self._named(key, label): value for key, value in found.items() if np.size(value)}

    def axes(self, label: str) -> dict[str, Tree]:
        """The labels along each of `quantities` that has any."""
        return {
            self._named(name, label): (one.labels[0][self._first :],)
            if name == self.function.name
            else one.labels
            for name, one in self._terms.parameters.items()
            if one.labels and not one.is_random
        }

    def bounds(self, label: str) -> dict[str, tuple[float, float]]:
        """The range of each of `quantities` that has one."""
        names = (self._named(name, label) for name in self._terms.parameters)
        return {name: RANGES[kind] for name in names if (kind := name.split(".")[-1]) in RANGES}

    def effects(self, p: Named, label: str) -> dict[str, pd.DataFrame]:
        """One copy's effects by group and AR(1) effects, as (level, column) frames."""
        found, own = {}, self._natural(p)
        for block in self.function.blocks:
            if not isinstance(block, SmoothBlock):
                levels, columns = self._terms.parameters[f"{block.name}.u"].labels or ()
                names = list(columns) if block.width > 1 else ["effect"]
                name = self._named(block.name, label)
                found[name] = pd.DataFrame(block.effects(own), list(levels), names)
        return found

    def _named(self, name: str, label: str) -> str:
        """A reported name, from a working one. Angles are reported as correlations."""
        return re.sub(r"\.angle$", ".cor", name.replace(self.function.name, label, 1))

    def _natural(self, p: Named) -> dict[str, Numbers]:
        return {**p, **{f"{k}.sd": scale * p[f"{k}.sd"] for k, scale in self._scales.items()}}


def working_names(function: Predictor, names: Named) -> list[str]:
    """Those of `names` that are parameters of `function`."""
    blocks = {block.name for block in function.blocks}
    fixed = [function.name] * bool(function.width)
    return fixed + [name for name in names if name.rpartition(".")[0] in blocks]


def nested_design(prefix: str, arrays: Named) -> Tree:
    """A design of `CentredTerms`, out of other `arrays`, as its `function` takes it."""
    own = {k.removeprefix(prefix): a for k, a in arrays.items() if k.startswith(prefix)}
    design: Tree = {"blocks": {}}
    for key, array in own.items():
        kind, _, block = key.partition(" of ")
        (design["blocks"].setdefault(block, {}) if block else design)[kind] = array
    return design
