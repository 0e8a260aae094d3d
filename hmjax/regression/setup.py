"""A model's formulas laid out on one data frame: all that is needed to fit it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats, Named, Numbers, Tree
from hmjax.core.results.fit import BatchFit
from hmjax.errors import InputError
from hmjax.regression.families import FAMILIES, IDENTITY, LOGIT, SUCCESSES
from hmjax.regression.likelihood import DISPERSION, MEAN, ZERO, JointNll, Report, in_working_units
from hmjax.terms.expressions import Expression, columns_in
from hmjax.terms.formula import Formula, parse
from hmjax.terms.terms import Terms
from hmjax.terms.variables import Variable

_STARTS = ((0.0, np.pi / 2), (-2.0, 0.3), (2.0, np.pi - 0.3))
"""The zeros' first working coefficient, and the correlations' angles.

A mixture often has several maxima. And once a standard deviation is 0 its correlations cannot
move, so a search can stop there with the wrong sign.
"""
_RANGES = {"sd": (0.0, np.inf), "cor": (-1.0, 1.0), "phi": (-1.0, 1.0)}


class Setup:
    """The complete rows of a frame, with each formula's terms and the working likelihood.

    Attributes:
        frame: The rows and columns that are used.
        left_out: The index of the rows with a gap.
        terms: By part: `mean`, and any `dispersion` and `zero`.
        data: For `nll`.
        scales: For `natural` and `report`.
    """

    def __init__(
        self,
        formulas: Mapping[str, Formula],
        family: str,
        trials: Expression | None,
        reml: bool,
        data: pd.DataFrame,
    ) -> None:
        self.family, own = family, FAMILIES[family]
        observed = [*formulas[MEAN].response, *filter(None, [trials])]
        names = [name for one in observed for name in one.columns]
        read = data[columns_in(data, names + [n for f in formulas.values() for n in f.columns()])]
        has_gap = read.isna().any(axis=1).to_numpy()
        self.frame, self.left_out = read[~has_gap], read.index[has_gap]
        if has_gap.all():
            raise InputError("No row has a value in every column that the formulas read.")
        self.response, self.trials = self._observed(observed, bool(trials), ZERO in formulas)

        constant = "" if DISPERSION in formulas else own.dispersion
        self.formulas = {**formulas, **({DISPERSION: parse("~ 1")} if constant else {})}
        self.terms = {part: Terms(f, self.frame, part) for part, f in self.formulas.items()}
        predictors = tuple(terms.function for terms in self.terms.values())
        self.nll, self.report = JointNll(family, predictors), Report(predictors, constant)
        self.parameters = {k: v for t in self.terms.values() for k, v in t.parameters.items()}
        self.reml = (MEAN,) if reml and self.terms[MEAN].columns else ()

        working: Tree = {}
        self.scales: Tree = {}
        for part, (guess, unit) in self._guesses().items():
            if terms := self.terms.get(part):
                working[part], scales = in_working_units(
                    terms.function, terms.design(), guess, unit
                )
                self.scales |= scales
        # REML's flat density is on the coefficients as the user wrote them.
        jacobian = np.log(np.diag(self.scales[MEAN][1])).sum() if self.reml else 0.0
        working["constant"] = np.asarray(-jacobian)
        # Under a key of its own, so that a likelihood-ratio test compares only the responses.
        key = repr(predictors)
        self.data = {"response": self.response, "trials": self.trials, "terms": {key: working}}
        if self.reml:  # and then it must also see that the fixed terms are the same
            self.data["fixed terms of REML"] = (self.terms[MEAN].design()["fixed"] ** 2).sum(0)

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
        bounds, axes = {}, {}
        for name, parameter in self.parameters.items():
            block, _, kind = name.replace(".angle", ".cor").rpartition(".")
            if kind in _RANGES:
                bounds[name := f"{block}.{kind}"] = _RANGES[kind]
            if parameter.labels and not parameter.is_random:
                axes[name] = parameter.labels
        if self.report.constant_dispersion:
            bounds[self.report.constant_dispersion] = _RANGES["sd"]
        fits = working.derive(self.report, scales, bounds=bounds)
        rows = np.full(len(fits), float(len(self.frame)))
        return replace(fits, elements=replace(fits.elements, axes=axes), _complete_rows=rows)

    def _observed(
        self, expressions: list[Expression], has_trials: bool, has_zeros: bool
    ) -> tuple[Floats, Floats]:
        """The response and its trials, checked."""
        support = FAMILIES[self.family].support
        y, *rest = (Variable(one, self.frame).vector(self.frame) for one in expressions)
        trials = np.ones(len(y)) if not rest else rest[0] if has_trials else y + rest[0]
        is_possible = support.holds(y, trials) | (has_zeros & (y == 0) & (not support.is_discrete))
        for row in np.flatnonzero(~is_possible)[:1]:
            out_of = f" of {trials[row]:g}" if rest else ""
            remedy = " For zeros, give zero='~ 1'." * bool(y[row] == 0 and not support.is_discrete)
            raise InputError(
                f"Row {self.frame.index[row]}: {expressions[0].text} is {y[row]:g}{out_of}, and in "
                f"the {self.family} family it must be {support.words}.{remedy}"
            )
        return y, trials

    def _guesses(self) -> dict[str, tuple[Floats, float]]:
        """By part, a rough linear predictor and the size of a change that matters."""
        family, y, design = FAMILIES[self.family], self.response, self.terms[MEAN].design()
        if family.support is SUCCESSES:
            guess = LOGIT.of((y + 0.5) / (self.trials + 1))
        elif family.support.is_discrete:
            guess = np.log((y + y.mean() + 1 / len(y)) / 2)
        elif family.link is IDENTITY:
            guess = y
        elif y.any():
            guess = family.link.of(np.where(y == 0, y[y > 0].mean(), y))
        else:
            raise InputError(f"The response is 0 in every row, so it has no {self.family} part.")
        rest = guess - design["offset"]
        if "fixed" in design:
            orthogonal = np.linalg.qr(design["fixed"])[0]
            rest = rest - orthogonal @ (orthogonal.T @ rest)
        spread, ones = float(np.sqrt(np.mean(rest**2))), np.ones(len(y))
        if not family.support.is_discrete and spread <= 1e-13 * np.abs(guess).max():
            raise InputError("The fixed terms fit the response exactly, so it has no dispersion.")
        if family.link is IDENTITY:
            return {MEAN: (guess, spread), DISPERSION: (np.log(spread) * ones, 1.0)}
        dispersion = 0.0 if family.support.is_discrete else max(0.0, -2 * np.log(spread))
        return {MEAN: (guess, 1.0), DISPERSION: (dispersion * ones, 1.0), ZERO: (-ones, 1.0)}
