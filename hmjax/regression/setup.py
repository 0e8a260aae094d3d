"""A model's formulas laid out on one data frame: all that is needed to fit it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats, Named, Numbers, Tree
from hmjax.core.objective.likelihood import Likelihood
from hmjax.core.results.fit import BatchFit
from hmjax.densities import Distribution
from hmjax.errors import InputError
from hmjax.regression.families import (
    DISPERSION,
    LINKS,
    MEAN,
    REAL,
    SUCCESSES,
    WHOLE,
    ZERO,
    Family,
    NamedFamily,
    Responses,
    family_of,
)
from hmjax.regression.likelihood import Reporting, WorkingNll, in_working_units
from hmjax.regression.starting import (
    Rough,
    best_dispersion,
    least_squares,
    rough_predictors,
)
from hmjax.terms.blocks import RANGES
from hmjax.terms.expressions import Expression, as_numbers, columns_in
from hmjax.terms.formula import Formula, parse
from hmjax.terms.terms import Terms
from hmjax.terms.variables import Variable

_STARTS = ((0.0, np.pi / 2), (-2.0, 0.3), (2.0, np.pi - 0.3))
"""A shift in the zeros' log odds, and the correlations' angles.

A mixture often has several maxima. And once a standard deviation is 0 its correlations cannot
move, so a search can stop there with the wrong sign.
"""


class Setup:
    """The complete rows of a frame, with each formula's terms and the working likelihood.

    Attributes:
        frame: The rows and columns that are used.
        left_out: The index of the rows with a gap.
        terms: By part: `mean`, and any `dispersion` and `zero`.
        columns: What the family's distribution reads of each row: any trials, or its own columns.
        data: For `nll`.
        scales: For `natural` and `report`.
    """

    def __init__(
        self,
        formulas: Mapping[str, Formula],
        family: str | Family,
        trials: Expression | None,
        reml: bool,
        data: pd.DataFrame,
        like: "Setup | None" = None,
    ) -> None:
        """`like` is a setup of the same model, whose terms serve again for equal covariates."""
        self._family, own = family, family_of(family)
        observed = [*formulas[MEAN].response, *filter(None, [trials])]
        covariates = [name for formula in formulas.values() for name in formula.columns()]
        names = [*(name for one in observed for name in one.columns), *own.columns, *covariates]
        read = data[columns_in(data, names)]
        has_gap = read.isna().any(axis=1).to_numpy()
        self.frame, self.left_out = read[~has_gap], read.index[has_gap]
        if has_gap.all():
            raise InputError("No row has a value in every column that the formulas read.")
        y, *rest = (Variable(one, self.frame).vector(self.frame) for one in observed)
        self.response, self._text = y, observed[0].text
        self.trials = np.ones(len(y)) if not rest else rest[0] if trials else y + rest[0]
        self.columns = [as_numbers(self.frame[columns_in(data, [n])[0]], n) for n in own.columns]
        self.columns += [self.trials] * (getattr(own, "responses", None) is SUCCESSES)

        constant = "" if DISPERSION in formulas else own.dispersion
        self.formulas = {**formulas, **({DISPERSION: parse("~ 1")} if constant else {})}
        responses = self._checked_responses(bool(rest))
        self._covariates: pd.DataFrame = self.frame[columns_in(data, covariates)]
        self.terms: dict[str, Terms] = (
            like.terms
            if like is not None and like._covariates.equals(self._covariates)
            else {part: Terms(f, self.frame, part) for part, f in self.formulas.items()}
        )
        self.predictors = tuple(terms.function for terms in self.terms.values())
        self.report = Reporting(self.predictors, constant, tuple(own.parameters))
        self.parameters = {k: v for t in self.terms.values() for k, v in t.parameters.items()}
        self.parameters |= own.parameters
        self.reml = (MEAN,) if reml and self.terms[MEAN].columns else ()

        working: Tree = {}
        self.scales: Tree = {}
        for part, rough in self._rough(responses).items():
            terms = self.terms[part]
            working[part], scales = in_working_units(terms.function, terms.design(), *rough)
            self.scales |= scales
        if constant:  # one row stands for all, so its functions are worked out once
            working[DISPERSION] = jax.tree.map(lambda rows: rows[:1], working[DISPERSION])
        # REML's flat density is on the coefficients as the user wrote them.
        jacobian = np.log(np.diag(self.scales[MEAN][1])).sum() if self.reml else 0.0
        working["constant"] = np.asarray(-jacobian)
        # Under a key of its own, so that a likelihood-ratio test compares only the responses.
        key = repr(self.predictors)
        self.data = {"response": y, "columns": self.columns, "terms": {key: working}}
        if self.reml:  # and then it must also see that the fixed terms are the same
            self.data["fixed terms of REML"] = (self.terms[MEAN].design()["fixed"] ** 2).sum(0)

    @property
    def family(self) -> Family:
        """The family itself, where the model may have only its name."""
        return family_of(self._family)

    @property
    def nll(self) -> Likelihood:
        """A user's family may read anything, so it is traced on each fit as a user's nll is."""
        nll = WorkingNll(self._family, self.predictors)
        return nll if isinstance(self._family, str) else partial(nll)

    def starts(self, count: int | None, seed: int) -> list[Named] | int:
        """`count` starts, or the default ones, for `fit`."""
        if count is not None:
            return count
        starts: list[Named] = []
        angles = [name for name in self.parameters if name.endswith(".angle")]
        for zero, angle in _STARTS if angles or ZERO in self.parameters else _STARTS[:1]:
            own: dict[str, Numbers] = dict.fromkeys(angles, angle)
            if ZERO in self.parameters:
                own[ZERO] = zero * np.eye(len(self.terms[ZERO].columns))[0]
            starts.append(own)
        return starts

    def reported(self, working: BatchFit, scales: Tree) -> BatchFit:
        """Fits in working parameters, as the labelled quantities. `scales` has a row a fit."""
        bounds, axes, others = dict[str, Tree](), {}, self.report.others
        for name, parameter in self.parameters.items():
            block, _, kind = name.replace(".angle", ".cor").rpartition(".")
            if not block:
                bounds |= {name: (parameter.lower, parameter.upper)} if name in others else {}
            elif kind in RANGES:
                bounds[name := f"{block}.{kind}"] = RANGES[kind]
            if parameter.labels and not parameter.is_random:
                axes[name] = parameter.labels
        if self.report.constant_dispersion:
            bounds[self.report.constant_dispersion] = RANGES["sd"]
        fits = working.derive(self.report, scales, bounds=bounds)
        rows = np.full(len(fits), float(len(self.frame)))
        return replace(fits, elements=replace(fits.elements, axes=axes), _complete_rows=rows)

    def _checked_responses(self, has_trials: bool) -> Responses:
        """The values that the family allows, if the response has no others."""
        y, family = self.response, self.family
        if isinstance(family, NamedFamily):
            responses = family.responses
        else:
            zeros = {MEAN: 0 * y, DISPERSION: 0 * y}
            responses = WHOLE if self._distribution(zeros).is_discrete else REAL
        is_extra = (y == 0) & (not responses.is_discrete)
        is_possible = responses.holds(y, self.trials) | (is_extra & (ZERO in self.formulas))
        for row in np.flatnonzero(~is_possible)[:1]:
            out_of = f" of {self.trials[row]:g}" if has_trials else ""
            remedy = " For zeros, give zero='~ 1'." * bool(is_extra[row])
            name = f"the {self._family} family" if isinstance(family, NamedFamily) else family
            rule = f"in {name} it must be {responses.words}"
            raise InputError(f"{self._value_in(row)}{out_of}, and {rule}.{remedy}")
        return responses

    def _rough(self, responses: Responses) -> dict[str, Rough]:
        """Each part's rough linear predictor. There a user's family must allow every response."""
        y, family, design = self.response, self.family, self.terms[MEAN].design()
        rough = rough_predictors(LINKS[family.link], responses, y, self.trials, design)
        rough = {part: rough[part] for part in self.terms}
        if isinstance(family, NamedFamily):
            return rough
        eta = {part: one.guess for part, one in rough.items()}
        eta[MEAN] = least_squares(design, eta[MEAN])

        def logpdf(dispersion: Floats) -> Floats:
            return np.asarray(self._distribution(eta | {DISPERSION: dispersion}).logpdf(y))

        if family.dispersion:
            rough[DISPERSION] = best_dispersion(rough[DISPERSION], logpdf)
            eta[DISPERSION] = rough[DISPERSION].guess
        for row in np.flatnonzero(~np.isfinite(self._distribution(eta).logpdf(y)))[:1]:
            raise InputError(f"{self._value_in(row)}, which {family} cannot give at its start.")
        if eta.pop(ZERO, None) is not None and not responses.is_discrete:
            own = self._distribution(eta)
            has_zeros = np.isfinite(own.logpdf(0 * y))
            if has_zeros.any() and (has_zeros & np.isinf(own.log_between(0.0, 0.0))).any():
                raise InputError(f"{family} has a density at 0, so it can have no extra zeros.")
        return rough

    def _distribution(self, eta: Named) -> Distribution:
        starts = {name: one.start for name, one in self.family.parameters.items()}
        return self.family._at(eta, starts, self.columns)

    def _value_in(self, row: int) -> str:
        return f"Row {self.frame.index[row]}: {self._text} is {self.response[row]:g}"
