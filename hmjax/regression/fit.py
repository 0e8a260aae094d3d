"""`ModelFit`: a `Fit` that also predicts, simulates and has residuals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit, ndtri

from hmjax import defaults
from hmjax.core.arrays import Floats
from hmjax.core.results.fit import Fit
from hmjax.core.results.integrating import LaplaceCheck
from hmjax.errors import InputError, checked_level, checked_seed, choice, whole_number
from hmjax.regression.bootstrap import ModelBootstrap, refitted
from hmjax.regression.families import DISPERSION, IDENTITY, LINKS, LOG, LOGIT, MEAN, ZERO, Link
from hmjax.regression.response import Response, with_known_mean
from hmjax.regression.setup import Setup
from hmjax.regression.uncertainty import Coefficients
from hmjax.terms.expressions import columns_in
from hmjax.terms.terms import Term
from hmjax.terms.variables import as_frame

_RESIDUALS = dict.fromkeys(["quantile", "pearson", "response"])
_DRAWS_AT_ONCE = 2**17


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelFit(Fit):
    """What `Model.fit` returns: a `Fit` of the coefficients, standard deviations and correlations.

    Its names begin with their formula's part, as in `mean[x]`, `zero[Intercept]` and
    `mean.site.sd[Intercept]`. A dispersion with no formula goes by its own name, such as `sd` or
    `size`. The random effects are in `term`. A pickled fit keeps the rows that it used, and can
    still predict, simulate and bootstrap.
    """

    _description: str
    _setup: Setup
    _working: Fit
    _coefficients: Coefficients | None
    _starts: int | None

    @property
    def left_out(self) -> pd.Index:
        """The index of the rows that were left out, for a gap in a column that a formula reads."""
        return self._setup.left_out

    @property
    def terms(self) -> list[str]:
        """The names that `term` takes. Those of `dispersion` and `zero` begin with that word."""
        return list(self._terms)

    def predict(
        self, data: Any = None, kind: str = "response", *, groups: bool = True, level: float = 0.95
    ) -> pd.DataFrame:
        """Expected values, with errors that cover the parameters and the random effects.

        The limits are of the expected value, and not of a new observation. They are formed on the
        link's scale.

        Args:
            data: A data frame of new rows. By default they are those that were fitted.
            kind: `"response"` is the expected response, per trial for a binomial. `"mean"` leaves
                out the extra zeros, and `"link"` is the linear predictor of that. `"zero"` is the
                probability of an extra zero, and `"dispersion"` the family's other parameter.
            groups: If false, the effects by group and the AR(1) effects are 0, and their columns
                are not needed. That is a typical group, and under a link not the mean of all.
            level: The confidence level, between 0 and 1.

        Returns:
            The columns `estimate`, `se`, `lower` and `upper`, with the index of the rows. A row
            with a gap is NaN.

        Raises:
            InputError: If a row has a level that was not fitted, or the fit is no maximum. A
                `Family` of your own has no `"response"`.
        """
        setup, link = self._setup, LINKS[self._setup.family.link]
        if kind == "response":
            with_known_mean(setup.family, "For its first parameter, give kind='mean'.")
        kinds = {
            "response": (MEAN, link),
            "link": (MEAN, IDENTITY),
            MEAN: (MEAN, link),
            DISPERSION: (DISPERSION, LOG),
            ZERO: (ZERO, LOGIT),
        }
        part, link = choice("kind", kind, {k: v for k, v in kinds.items() if v[0] in setup.terms})
        parts = [MEAN, ZERO] if kind == "response" and ZERO in setup.terms else [part]
        frame = setup.frame if data is None else as_frame(data)
        read = [name for one in parts for name in setup.formulas[one].columns(groups)]
        is_complete = frame[columns_in(frame, read)].notna().all(axis=1).to_numpy()
        rows = None if data is None else frame[is_complete]
        eta, matrix = self._linear(part, rows, groups)
        if parts[1:]:
            log_odds, of_zero = self._linear(ZERO, rows, groups)
            mean, kept = link.inverse(eta), expit(-log_odds)
            # The slopes of link(kept × mean) in the two linear predictors.
            rest = 1 - kept * mean if link is LOGIT else 1.0
            by_mean = (1 - mean) / rest if link is LOGIT else np.ones(len(mean))
            matrix = sparse.diags_array(by_mean) @ matrix
            matrix -= sparse.diags_array((1 - kept) / rest) @ of_zero
            with np.errstate(divide="ignore"):
                eta = link.of(kept * mean)
        table = self._with_limits(eta, matrix, link, level).set_axis(np.flatnonzero(is_complete))
        return table.reindex(range(len(frame))).set_axis(frame.index)

    def term(self, name: str, data: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """One term's part of its linear predictor, with errors.

        Args:
            name: One of `terms`, such as `"s(x)"`, `"(site)"` or `"zero: spp"`.
            data: For a smooth or a fixed term, rows with the columns that it reads. By default they
                are the distinct ones that were fitted, sorted.
            level: The confidence level, between 0 and 1.

        Returns:
            The columns `estimate`, `se`, `lower` and `upper`, indexed by the term's own columns.
            For effects by group and AR(1) effects, there is a row for each effect.
        """
        part, term = choice("term", name, self._terms)
        coefficients, fitted = self._at_maximum, self._setup.frame
        size, first = len(coefficients.values), coefficients.firsts[part]
        chosen = sparse.eye_array(size, format="csr")[first + term.places]
        if (index := term.labels) is None:
            own = fitted[term.reads].drop_duplicates().sort_values(term.reads)
            if data is not None:
                own = (frame := as_frame(data))[columns_in(frame, term.reads)]
            # The other terms' columns play no part, so any fitted row will do for them.
            rows = fitted.iloc[[0] * len(own)].set_axis(own.index)
            rows[term.reads] = own
            chosen = self._linear(part, rows, False)[1] @ (chosen.T @ chosen)
            index = own.set_index(term.reads).index
        elif data is not None:
            raise InputError(f"{name} has a row for each effect, and takes no data.")
        table = self._with_limits(chosen @ coefficients.values, chosen, IDENTITY, level)
        return table.set_axis(index)

    def simulate(
        self,
        replicates: int = 1,
        *,
        seed: int | np.random.Generator = defaults.SEED,
        new_effects: bool = True,
    ) -> pd.DataFrame:
        """New responses for the fitted rows, from the estimates. Smooths stay as they were fitted.

        Args:
            replicates: The number of data sets.
            seed: A seed, or a NumPy generator such as a `Study` gives its simulator.
            new_effects: Whether each data set draws its own effects by group and AR(1) effects, or
                keeps the fitted ones.

        Returns:
            A column for each replicate, from 0, with the index of the fitted rows.
        """
        setup, draws = self._setup, []
        is_generator = isinstance(seed, np.random.Generator)
        generator = np.random.default_rng(seed if is_generator else checked_seed(seed))
        p = self._at_maximum.parameters
        parts = [(one, setup.terms[one.name].design()) for one in setup.predictors]
        linear = [(one, design["offset"], one.matrix(design)) for one, design in parts]
        blocks = [block for one, _ in parts for block in one.blocks] if new_effects else []
        count = whole_number("replicates", replicates, 1, 10**6)
        at_once = max(1, _DRAWS_AT_ONCE // len(setup.frame))
        for first in range(0, count, at_once):
            each = [
                p | {f"{block.name}.u": block.draw(p, generator) for block in blocks}
                for _ in range(min(at_once, count - first))
            ]
            eta = {
                f.name: np.array([offset + matrix @ f.coefficients(own) for own in each])
                for f, offset, matrix in linear
            }
            draws.append(Response(setup.family, eta, p, setup.columns).sample(generator))
        return pd.DataFrame(np.vstack(draws).T, setup.frame.index)

    def residuals(self, kind: str = "quantile", *, seed: int = defaults.SEED) -> pd.Series:
        """A residual for each fitted row, given the fitted random effects.

        Effects that rest on few rows each are fitted to those rows, which shrinks their residuals.

        Args:
            kind: `"quantile"` residuals are about standard normal if the model is right.
                `"response"` is observed less expected, and `"pearson"` is that over its standard
                deviation.
            seed: The seed that spreads a count's quantile residual over its own probability.
        """
        choice("kind of residual", kind, _RESIDUALS)
        setup, y = self._setup, self._setup.response
        eta = {part: self._linear(part, None, True)[0] for part in setup.terms}
        response = Response(setup.family, eta, self._at_maximum.parameters, setup.columns)
        if kind == "quantile":
            values = response.normal_scores(y, np.random.default_rng(checked_seed(seed)))
        else:
            mean, variance = response.moments()
            with np.errstate(all="ignore"):
                values = (y - mean) / (variance**0.5 if kind == "pearson" else 1)
        return pd.Series(values, setup.frame.index, name=kind)

    def bootstrap(self, replicates: int = 200, *, seed: int = defaults.SEED) -> ModelBootstrap:
        """Fit the model again to responses from `simulate`, as one batch.

        Args:
            replicates: The number of data sets.
            seed: The seed of the simulation.

        Returns:
            A `ModelBootstrap`, whose `table()` has each estimate's bias and percentile limits.
        """
        responses = self.simulate(replicates, seed=seed).to_numpy(float).T
        return ModelBootstrap(self, refitted(self._setup, responses, self._starts, seed))

    def check_laplace(
        self, *, nodes: int | None = None, draws: int | None = None, seed: int = defaults.SEED
    ) -> LaplaceCheck:
        return self._working.check_laplace(nodes=nodes, draws=draws, seed=seed)

    @property
    def _terms(self) -> dict[str, tuple[str, Term]]:
        return {
            name if part == MEAN else f"{part}: {name}": (part, term)
            for part, terms in self._setup.terms.items()
            for name, term in terms.terms.items()
        }

    @property
    def _at_maximum(self) -> Coefficients:
        if self._coefficients is None:
            raise InputError(f"That needs a maximum, and the fit is {self.message}")
        return self._coefficients

    def _linear(self, part: str, rows: Any, groups: bool) -> tuple[Floats, sparse.csr_array]:
        """A part's linear predictor, and its slopes in all the coefficients."""
        terms, coefficients = self._setup.terms[part], self._at_maximum
        design = terms.design(rows, groups=groups)
        matrix = coefficients.placed(part, terms.function.matrix(design))
        return design["offset"] + matrix @ coefficients.values, matrix

    @np.errstate(all="ignore")
    def _with_limits(self, eta: Floats, matrix: Any, link: Link, level: float) -> pd.DataFrame:
        errors, estimate = self._at_maximum.errors(matrix), link.inverse(eta)
        half_width = ndtri(0.5 + checked_level(level) / 2) * errors
        limits = {"lower": link.inverse(eta - half_width), "upper": link.inverse(eta + half_width)}
        return pd.DataFrame({"estimate": estimate, "se": errors * link.slope(estimate), **limits})

    def _parts(self) -> list[object]:
        rows = f"{len(self._setup.frame):,} rows"
        rows += f", and {len(self.left_out):,} left out for gaps" if len(self.left_out) else ""
        return [self._description, rows, *super()._parts()]
