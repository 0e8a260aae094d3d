"""`Model`: formulas and a family."""

from typing import Any

from hmjax import defaults
from hmjax.core.backend.parallel import as_one_row
from hmjax.core.fitting import fit
from hmjax.core.results.estimates import Result
from hmjax.core.results.fit import result_fields
from hmjax.errors import InputError
from hmjax.regression.families import DISPERSION, MEAN, REAL, SUCCESSES, ZERO, Family, family_of
from hmjax.regression.fit import ModelFit
from hmjax.regression.setup import Setup
from hmjax.regression.uncertainty import Coefficients
from hmjax.terms.expressions import Expression
from hmjax.terms.formula import parse
from hmjax.terms.variables import as_frame


class Model:
    """A regression from formulas, with random effects and smooths, as in glmmTMB, lme4 and mgcv.

    Making one fits nothing. It can be fitted to any data frame, or be a model of a `Study`.

    Args:
        formula: The response and the terms of its mean, on the link's scale, as in
            `"count ~ spp + s(cover) + offset(log(effort)) + (1 + cover | site)"`.
        family: `"normal"`, with the identity link. `"poisson"`, `"negative binomial"`,
            `"negative binomial 1"`, `"gamma"` or `"tweedie"`, with a log link. `"binomial"`,
            `"beta-binomial"` or `"beta"`, with a logit link. Or a `Family` of your own.
        dispersion: A formula such as `"~ x"` for the logarithm of the family's other parameter,
            which is otherwise constant.
        zero: A formula for the log odds of an extra zero. With `"gamma"` and `"beta"`, every zero
            is one. By default there are none.
        trials: The column with a binomial's number of trials. Or write the response as
            `cbind(successes, failures)`. By default each row is one trial.
        reml: Whether to integrate out the mean's fixed coefficients too, for restricted maximum
            likelihood. It is the better choice for smooths, and for few groups.

    Raises:
        InputError: If a formula cannot be read, or an option does not suit the family.

    Example:
        >>> import numpy as np
        >>> import hmjax
        >>> random = np.random.default_rng(0)
        >>> site, x = np.arange(200) % 20, random.normal(size=200)
        >>> count = random.poisson(np.exp(1 + 0.5 * x + random.normal(0, 0.4, 20)[site]))
        >>> model = hmjax.Model("count ~ x + (1 | site)", family="poisson")
        >>> fit = model.fit({"count": count, "x": x, "site": site})
        >>> print(fit.table()["estimate"].round(1).to_dict())
        {'mean[Intercept]': 1.1, 'mean[x]': 0.5, 'mean.site.sd[Intercept]': 0.4}
        >>> fit.predict({"x": [0.0, 1.0]}, groups=False).columns.tolist()
        ['estimate', 'se', 'lower', 'upper']
    """

    def __init__(
        self,
        formula: str,
        family: str | Family = "normal",
        *,
        dispersion: str | None = None,
        zero: str | None = None,
        trials: str | None = None,
        reml: bool = False,
    ) -> None:
        own = family_of(family)
        name = f"The {family} family" if isinstance(family, str) else family
        allowed = getattr(own, "responses", None)
        self.formula, self.family, self.dispersion, self.zero = formula, family, dispersion, zero
        self.trials, self.reml = trials, reml
        others = {DISPERSION: dispersion, ZERO: zero}
        parsed = {part: parse(text) for part, text in others.items() if text is not None}
        self._formulas = {MEAN: parse(formula), **parsed}
        responses = len(self._formulas[MEAN].response)
        counts_trials = (responses == 2) + (trials is not None)
        for is_wrong, why in [
            (not responses, f"The formula needs a response, as in 'y ~ x'; got {formula!r}."),
            (
                any(one.response for one in parsed.values()),
                "The formulas of dispersion and zero have no response, as in '~ x'.",
            ),
            (dispersion and not own.dispersion, f"{name} has no dispersion."),
            (zero and allowed is REAL, f"{name} has no extra zeros."),
            (counts_trials and allowed is not SUCCESSES, f"{name} has no trials."),
            (counts_trials > 1, "Give either trials or cbind(successes, failures)."),
            (not isinstance(trials, str | None), f"trials is a column's name; got {trials!r}."),
        ]:
            if is_wrong:
                raise InputError(why)

    def fit(self, data: Any, *, starts: int | None = None, seed: int = defaults.SEED) -> ModelFit:
        """Fit the model by maximum likelihood, with the Laplace approximation for random effects.

        Args:
            data: A data frame, or a dict of columns. A row with a gap in a column that a formula
                reads is left out, and listed in the fit's `left_out`.
            starts: The number of searches, of which all but the first start at random. By default
                there is one, or three if the model has extra zeros or correlated effects.
            seed: The seed of random starts.

        Returns:
            A :class:`~hmjax.regression.fit.ModelFit`. Read its `status` first.

        Raises:
            InputError: If a column is missing or collinear, or a response is impossible.
        """
        setup = self._setup(data)
        search = setup.starts(starts, seed)
        working = fit(
            setup.nll, setup.parameters, setup.data, starts=search, seed=seed, reml=setup.reml
        )
        reported: Result = setup.reported(working.as_batch(), as_one_row(setup.scales))[0]
        return ModelFit(
            **result_fields(reported),
            _description=repr(self),
            _setup=setup,
            _working=working,
            _coefficients=Coefficients(setup, working) if working.is_maximum else None,
            _starts=starts,
        )

    def __repr__(self) -> str:
        options = {name: getattr(self, name) for name in (DISPERSION, ZERO, "trials", "reml")}
        given = "".join(f", {name}={value!r}" for name, value in options.items() if value)
        return f"Model({self.formula!r}, family={self.family!r}{given})"

    def _setup(self, data: Any, like: Setup | None = None) -> Setup:
        trials = None if self.trials is None else Expression.column(self.trials)
        return Setup(self._formulas, self.family, trials, self.reml, as_frame(data), like)
