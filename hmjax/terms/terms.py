"""`Terms`: the right side of a formula, laid out on a data frame."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from hmjax.core.arrays import Ints, Named, Numbers, Tree
from hmjax.core.parameters.declaring import Parameter, free
from hmjax.errors import InputError
from hmjax.terms.blocks import Block, SmoothBlock
from hmjax.terms.columns import INTERCEPT, Columns, check_rank
from hmjax.terms.expressions import columns_in
from hmjax.terms.formula import Formula, parse
from hmjax.terms.groups import Groups, Series
from hmjax.terms.predictor import Predictor
from hmjax.terms.smooths import Smooth
from hmjax.terms.variables import Variable, as_frame


class Term(NamedTuple):
    """One term's places among `Predictor.coefficients`.

    A fixed term or a smooth has the data's columns that it `reads`. Effects by group have `labels`.
    """

    places: Ints
    reads: list[str]
    labels: pd.MultiIndex | None = None


class Terms:
    """A formula's linear predictor, for a likelihood of your own.

    It has factors, interactions, offsets, effects by group, AR(1) effects and penalised smooths,
    and knows no family or link. Add `parameters` to your own and `design()` to your data. In the
    likelihood, call `predictor` and add `penalty`.

    Args:
        formula: The terms, as in `"~ x + s(depth) + (1 | site)"`.
        data: A data frame, or a dict of columns. It fixes the levels and the knots. The columns
            that the formula reads must have no gaps.
        name: The name of the fixed coefficients, with which the other parameters' names begin. Give
            each formula of one likelihood its own.

    Attributes:
        columns: The names of the fixed coefficients.
        parameters: Declarations by name, for `fit`. A block of random effects has a standard
            deviation `sd`, standardised effects `u`, and perhaps `phi` or a correlation's `angle`.

    Raises:
        InputError: If the formula cannot be read or names no column, or a column is collinear.

    Example:
        A Weibull regression, whose log scale has an effect of each site:

        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import hmjax
        >>> random = np.random.default_rng(0)
        >>> site, x = np.arange(200) % 20, random.normal(size=200)
        >>> time = random.weibull(2, 200) * np.exp(0.5 * x + random.normal(0, 0.4, 20)[site])
        >>> scale = hmjax.Terms("~ x + (1 | site)", {"x": x, "site": site}, name="scale")
        >>> def nll(p, data):
        ...     z = p["k"] * (data["log_time"] - scale.predictor(p, data["scale"]))
        ...     own = jnp.log(p["k"]) + z - jnp.exp(z) - data["log_time"]
        ...     return scale.penalty(p) - own.sum()
        >>> data = {"log_time": np.log(time), "scale": scale.design()}
        >>> fit = hmjax.fit(nll, {"k": hmjax.positive(1.0), **scale.parameters}, data)
        >>> print(fit.table().loc["scale[x]"].round(1).tolist())
        [0.6, 0.0, 0.5, 0.7]
    """

    def __init__(self, formula: str | Formula, data: Any, name: str = "b") -> None:
        self._formula = parsed = formula if isinstance(formula, Formula) else parse(formula)
        if parsed.response and parsed is not formula:
            raise InputError(f"Terms takes a formula with no response, as '~ x'; got {formula!r}.")
        frame = self._complete(data, groups=True)
        self._fixed = Columns(parsed.fixed, frame)
        self._offsets = [Variable(one, frame) for one in parsed.offsets]
        self._smooths = [Smooth(one, frame) for one in parsed.smooths]
        self._groups: dict[str, Groups | Series] = {}
        for group in [Groups(one, frame) for one in parsed.groups] + [
            Series(one, frame) for one in parsed.series
        ]:
            count = sum(other.text == group.text for other in self._groups.values())
            self._groups[group.text + f".{count + 1}" * (count > 0)] = group
        curves = [curve for smooth in self._smooths for curve in smooth.names]
        if len(set(curves)) < len(curves):
            raise InputError(f"The formula has {max(curves, key=curves.count)} twice.")

        self.name, self.columns = name, list(self._fixed.names)
        self._design = self._laid_out(frame, groups=True)
        self.parameters: dict[str, Parameter] = {}
        self.terms: dict[str, Term] = {}
        self.function = self._declared(frame)
        if self.columns:
            check_rank(self._design["fixed"], self.columns)
            fixed = free(np.zeros(len(self.columns)), labels=self.columns)
            self.parameters = {name: fixed, **self.parameters}

    def design(self, data: Any = None, *, groups: bool = True) -> Tree:
        """The arrays that `predictor` needs, to put in a likelihood's data.

        Args:
            data: Other rows, which get the same levels and knots. By default, the first data.
            groups: Whether to include the effects by group and the AR(1) effects.

        Returns:
            A dict of the (row,) `offset`, the (row, column) design matrix `fixed`, and `blocks`.
            That has each block's `values` and, unless it is a smooth, the `index` of a row's level.
        """
        if data is not None:
            return self._laid_out(self._complete(data, groups), groups)
        left_out = [] if groups else [f"{self.name}.{text}" for text in self._groups]
        blocks = {k: rows for k, rows in self._design["blocks"].items() if k not in left_out}
        return self._design | {"blocks": blocks}

    def predictor(self, p: Named, design: Tree) -> Array:
        """The linear predictor of each row of a `design`, at the parameters `p`."""
        return self.function(p, design)

    def penalty(self, p: Named) -> Numbers:
        """The negative log density of the random effects and smooths. Add it to the nll once."""
        return self.function.penalty(p)

    def quantities(self, p: Named) -> dict[str, Numbers]:
        """The coefficients, standard deviations and correlations, for `fit.derive`."""
        return self.function.quantities(p)

    def _complete(self, data: Any, groups: bool) -> pd.DataFrame:
        frame = as_frame(data)
        frame = frame[columns_in(frame, self._formula.columns(groups))]
        for row, column in np.argwhere(frame.isna().to_numpy())[:1]:
            raise InputError(
                f"Row {frame.index[row]}: {frame.columns[column]} is missing. Drop such rows from "
                "all of the likelihood's data, or fill them in."
            )
        if not len(frame):
            raise InputError("The data have no rows.")
        return frame

    def _laid_out(self, frame: pd.DataFrame, groups: bool) -> Tree:
        fixed, blocks = [self._fixed.matrix(frame)], {}
        for smooth in self._smooths:
            for curve, (straight, curved) in zip(smooth.names, smooth.matrices(frame), strict=True):
                fixed.append(straight)
                blocks[f"{self.name}.{curve}"] = {"values": curved}
        if groups:
            blocks |= {f"{self.name}.{k}": dict(g.rows(frame)) for k, g in self._groups.items()}
        offset = sum((one.vector(frame) for one in self._offsets), np.zeros(len(frame)))
        matrix = np.hstack(fixed)
        return {"offset": offset, "blocks": blocks} | ({"fixed": matrix} if matrix.size else {})

    def _declared(self, frame: pd.DataFrame) -> Predictor:
        """Complete `columns`, `parameters` and `terms`, and give the function of them."""
        owners, of_effects, blocks = list(self._fixed.terms), [], list[Block]()
        reads, labels = dict(self._fixed.reads), {}
        for smooth in self._smooths:
            reads[smooth.text] = smooth.reads
            straight, curved = (one.shape[1] for one in smooth.matrices(frame[:1])[0])
            for curve in smooth.names:
                self.columns += [f"{curve}.{k + 1}" for k in range(straight)]
                owners += [smooth.text] * straight
                of_effects += [smooth.text] * curved
                blocks.append(SmoothBlock(f"{self.name}.{curve}", curved))
                self.parameters |= blocks[-1].parameters([*map(str, range(curved))], [])
        for text, group in self._groups.items():
            blocks.append(group.block(f"{self.name}.{text}"))
            self.parameters |= blocks[-1].parameters(group.levels, group.columns)
            # A factor may have both a fixed term and random effects.
            term = text if isinstance(group, Series) else f"({text})"
            axes = group.levels, group.columns or [INTERCEPT]
            reads[term], labels[term] = [], pd.MultiIndex.from_product(axes, names=[text, "column"])
            of_effects += [term] * len(labels[term])
        owner = np.array(owners + of_effects, object)
        for term, read in reads.items():
            if term != INTERCEPT:
                places = np.flatnonzero(owner == term)
                self.terms[term] = Term(places, columns_in(frame, read), labels.get(term))
        return Predictor(self.name, len(self.columns), tuple(blocks))
