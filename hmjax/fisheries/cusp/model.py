"""The stochastic cusp model of Sguotti et al. (2020), by maximum likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from hmjax import defaults
from hmjax.core.arrays import Floats, Named
from hmjax.core.optimise.status import Status
from hmjax.core.results.criteria import aicc
from hmjax.core.results.fit import Fit, result_fields
from hmjax.errors import InputError, checked_seed, listed, whole_number
from hmjax.fisheries.cusp import likelihood as cusp_likelihood
from hmjax.fisheries.cusp.density import discriminant, moments, stable_states
from hmjax.fisheries.cusp.likelihood import PARTS, coefficients, standardising
from hmjax.markov.rows import Rows, padded_width

_NO_CUSP = (
    "The likelihood rises toward a normal density, so the data show no cusp. The last w is at its "
    "floor, which sets the size of every estimate, and the errors treat it as known."
)


class Terms(NamedTuple):
    """The columns that one of y, α and β is linear in, and whether it has an intercept."""

    names: tuple[str, ...]
    has_intercept: bool

    @staticmethod
    def of(what: str, given: str | Sequence[str]) -> "Terms":
        """From a user's list of names, or text such as "x1 + x2". `what` names it in errors."""
        words = [word.strip() for word in given.split("+")] if isinstance(given, str) else [*given]
        words = [str(word) for word in words]
        terms = Terms(tuple(word for word in words if word not in ("0", "1")), "0" not in words)
        if not terms.names and (what == "state" or not terms.has_intercept):
            raise InputError(f"{what} needs a column's name; got {given!r}.")
        return terms

    @property
    def labels(self) -> list[str]:
        """The name of each term, with "1" for the intercept."""
        return ["1"] * self.has_intercept + [*self.names]

    def columns(self, data: pd.DataFrame) -> Floats:
        """The (row, term) design matrix, with NaN where a value is missing."""
        for name in self.names:
            if name not in data or not pd.api.types.is_numeric_dtype(data[name]):
                raise InputError(f"{name!r} is no column of numbers. The data have {listed(data)}.")
        own = data[[*self.names]].to_numpy(float, na_value=np.nan)
        if np.isinf(own).any():
            raise InputError(f"{listed(self.names)} must be finite, or NaN where missing.")
        return np.hstack([np.ones((len(data), int(self.has_intercept))), own])


class Cusp:
    """The stochastic cusp model, in which a state can have one stable value or two.

    The density of y is in proportion to exp(αy + βy²/2 − y⁴/4). α tilts it, and β splits it in two.
    Where Cardan's discriminant, 27α² − 4β³, is under 0 there are two stable states.

    Each of y, α and β is linear in columns of the data, with the coefficients `w`, `a` and `b`.
    Name the columns in a list, or in text such as "ssb + sst". As in R there is an intercept, which
    comes first, unless one of the terms is 0.

    The rows are taken as independent, so AICc finds cusps in autocorrelated noise. The command
    `hmjax cusp` tests against that.

    Args:
        state: The columns of y. The likelihood is that of the last one, given any others.
        alpha: The columns of α, the asymmetry.
        beta: The columns of β, the bifurcation.

    Example:
        The example stock is simulated.

        >>> import numpy as np
        >>> import hmjax
        >>> stock = hmjax.example("recruitment")
        >>> stock["log_recruits"] = np.log(stock["recruits"])
        >>> fit = hmjax.Cusp(state="log_recruits", alpha="ssb + year", beta="ssb").fit(stock)
        >>> list(fit.table().index)
        ['w[1]', 'w[log_recruits]', 'a[1]', 'a[ssb]', 'a[year]', 'b[1]', 'b[ssb]']
        >>> print(fit.predict(stock[-1:])[["mean", "mode"]].round(1))  # of the last log recruits
            mean  mode
        49  10.5  10.5
    """

    def __init__(
        self, state: str | Sequence[str], alpha: str | Sequence[str], beta: str | Sequence[str]
    ) -> None:
        given = zip(PARTS, (state, alpha, beta), strict=True)
        self.terms = {part: Terms.of(part, own) for part, own in given}

    def fit(self, data: pd.DataFrame, *, starts: int = 16, seed: int = defaults.SEED) -> "CuspFit":
        """Fit the model by maximum likelihood.

        Args:
            data: A frame with the model's columns. Rows that lack one of them are left out.
            starts: The number of starts, up to 10,000.
            seed: The seed of the starts.

        Returns:
            The best optimum. Its `nll` is of the last state variable, in the units given.

        Raises:
            InputError: If there are too few complete rows, or a term follows from the others.
        """
        whole_number("starts", starts, 1, 10_000)
        if not isinstance(data, pd.DataFrame):
            raise InputError(f"The data must be a data frame; got {type(data).__name__}.")
        columns = {part: terms.columns(data) for part, terms in self.terms.items()}
        complete = ~np.isnan(np.hstack([*columns.values()])).any(1)
        count, needed = int(complete.sum()), sum(own.shape[1] for own in columns.values()) + 2
        if count < needed:
            raise InputError(f"This model needs {needed} complete rows, and there are {count}.")
        spare = padded_width(count) - count
        rows, scales = {"observed": np.pad(np.ones((1, count)), ((0, 0), (0, spare)))}, {}
        for part, terms in self.terms.items():
            own = np.pad(columns[part][complete], ((0, spare), (0, 0)), "edge")[None]
            scales[part] = standardising(own, rows["observed"], terms.has_intercept)
            rows[part] = own @ scales[part]
            if np.linalg.matrix_rank(rows[part][0], rtol=1e-9) < own.shape[2]:
                raise InputError(
                    f"One of {part}'s terms, {listed(terms.labels)}, follows from the others."
                )
        working = cusp_likelihood.search(rows, starts, checked_seed(seed), is_one=True)
        fit = working.derive(_report, scales)[0]
        if fit.status == Status.BOUNDARY:
            fit = replace(fit, trouble=_NO_CUSP)
        change = -count * np.log(scales["state"][0, -1, -1])
        fit = replace(
            fit, nll=fit.nll + change, found=fit.found._replace(nll=fit.found.nll + change)
        )
        own_fields = result_fields(fit)
        return CuspFit(
            model=self, data=data[complete].copy(), rows=rows, change=change, **own_fields
        )


def _report(p: Named, scales: Named) -> dict[str, Array]:
    """`w`, `a` and `b` for the user's columns, from those searched for the standardised ones."""
    return {name: scales[part] @ coefficients(p)[name] for part, name in PARTS.items()}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CuspFit(Fit):
    """The result of `Cusp.fit`: a `Fit`, with the stable states that it implies.

    Its `estimates` are `w`, `a` and `b`, the (term,) coefficients of y, α and β, per unit of their
    columns and with any intercept first. Changing the signs of `w` and `a` together changes
    nothing, so the last `w` is positive. Where the data show no cusp it stops at a floor, and the
    status is `boundary`.

    Attributes:
        model: The model that was fitted.
        data: The complete rows of the data.
        rows: Their standardised columns, as the engine took them.
        change: What is added to the `nll` of the standardised state to give that of the user's.
    """

    model: Cusp
    data: pd.DataFrame
    rows: Rows
    change: float

    @property
    def n_observations(self) -> int:
        """The number of complete rows."""
        return len(self.data)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients, named as in `a[ssb]`, with errors and Wald limits at this `level`."""
        terms = self.model.terms
        labels = [f"{name}[{term}]" for part, name in PARTS.items() for term in terms[part].labels]
        return super().table(level).set_axis(labels)

    def fitted(self) -> pd.DataFrame:
        """What `predict` gives for the fitted rows, and their `y`."""
        return self.predict(self.data).assign(y=self._linear("state", self.data))

    def predict(self, data: pd.DataFrame, before: ArrayLike | None = None) -> pd.DataFrame:
        """Predict the last state variable, in its own units, for each row of some data.

        Args:
            data: A frame with the model's columns. That of the last state variable is not read.
            before: That variable's earlier value, as one number or one for each row.

        Returns:
            For each row, `alpha`, `beta`, Cardan's `discriminant`, and the variable's `mean`.
            `lower` and `upper` are its stable states, which are equal where there is only one, and
            `mode` is the likelier of them. With `before`, `nearest` is the stable state whose basin
            holds that value.
        """
        alpha, beta = self._linear("alpha", data), self._linear("beta", data)
        last, slope = self.model.terms["state"].names[-1], self.estimates["w"][-1]
        offset = self._linear("state", data.assign(**{last: 0.0}))  # y = offset + slope × last
        lower, upper = stable_states(alpha, beta)
        states = {"mean": moments(alpha, beta, 1, np)[1], "lower": lower, "upper": upper}
        states["mode"] = np.where(alpha < 0, lower, upper)
        if before is not None:
            if isinstance(before, pd.Series) and before.index.name == "year" and "year" in data:
                before = before.reindex(data["year"])
            if np.shape(before) not in ((), alpha.shape):
                raise InputError(f"before needs one value, or one for each of {len(alpha)} rows.")
            states["nearest"] = nearest_state(
                alpha, beta, offset + slope * np.asarray(before, float)
            )
        controls = {"alpha": alpha, "beta": beta, "discriminant": discriminant(alpha, beta)}
        return pd.DataFrame(
            controls | {n: (y - offset) / slope for n, y in states.items()}, data.index
        )

    def compare(self, *, starts: int = 32, seed: int = defaults.SEED) -> pd.DataFrame:
        """Set the cusp beside a linear regression on the same columns, and a logistic curve.

        The logistic curve is of α/β². It can change steeply, but has only one stable state.

        Args:
            starts: The number of starts of the logistic model.
            seed: The seed of those starts.

        Returns:
            The rows `linear`, `logistic` and `cusp`, with the number of `parameters`, `nll`,
            `status`, `aicc` and `bic`.
        """
        count, terms = self.n_observations, self.model.terms
        state = self.rows["state"][0, :count, int(terms["state"].has_intercept) :]
        controls = (self.rows[part][0, :count] for part in ("alpha", "beta"))
        design = np.hstack([np.ones((count, 1)), state[:, :-1], *controls])
        solution, _, rank, _ = np.linalg.lstsq(design, state[:, -1], rcond=1e-9)
        linear = count / 2 * (np.log(2 * np.pi * np.var(state[:, -1] - design @ solution)) + 1)
        rows = self.rows | {"state": self.rows["state"][..., -state.shape[1] :]}
        logistic = cusp_likelihood.search(
            rows, whole_number("starts", starts, 1, 10_000), checked_seed(seed), True, is_one=True
        )[0]
        table = pd.DataFrame(
            [
                (rank + 1, linear + self.change, Status.CONVERGED),
                (logistic.n_parameters - 1, logistic.nll + self.change, logistic.status),
                (self.n_parameters, self.nll, self.status),
            ],
            pd.Index(["linear", "logistic", "cusp"], name="model"),
            ["parameters", "nll", "status"],
        )
        sizes, nll = table["parameters"].to_numpy(), table["nll"].to_numpy()
        return table.assign(aicc=aicc(nll, sizes, count), bic=2 * nll + sizes * np.log(count))

    def _linear(self, part: str, data: pd.DataFrame) -> Floats:
        return self.model.terms[part].columns(data) @ self.estimates[PARTS[part]]

    def _parts(self) -> list[object]:
        return [f"nll {self.nll:.4f}, {self.n_observations} rows", self.message, self.table()]


def nearest_state(alpha: Floats, beta: Floats, before: Floats) -> Floats:
    """The stable state whose basin holds `before`; the likelier one where that is NaN."""
    lower, upper = stable_states(alpha, beta)
    ridge = -(lower + upper)  # the three roots sum to 0
    return np.where(np.where(np.isnan(before), alpha < 0, before < ridge), lower, upper)
