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
from hmjax.core.results.criteria import aicc
from hmjax.core.results.fit import Fit, result_fields
from hmjax.core.search.status import Status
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
    names: tuple[str, ...]
    has_intercept: bool

    @staticmethod
    def of(what: str, given: str | Sequence[str]) -> "Terms":
        words = [word.strip() for word in given.split("+")] if isinstance(given, str) else [*given]
        words = [str(word) for word in words]
        terms = Terms(tuple(word for word in words if word not in ("0", "1")), "0" not in words)
        if not terms.names and (what == "state" or not terms.has_intercept):
            raise InputError(f"{what} needs a column's name; got {given!r}.")
        return terms

    @property
    def labels(self) -> list[str]:
        return ["1"] * self.has_intercept + [*self.names]

    def columns(self, data: pd.DataFrame) -> Floats:
        for name in self.names:
            if name not in data or not pd.api.types.is_numeric_dtype(data[name]):
                raise InputError(f"{name!r} is no column of numbers. The data have {listed(data)}.")
        own = data[[*self.names]].to_numpy(float, na_value=np.nan)
        if np.isinf(own).any():
            raise InputError(f"{listed(self.names)} must be finite, or NaN where missing.")
        return np.hstack([np.ones((len(data), int(self.has_intercept))), own])


class Cusp:
    """The density of y = w·state is in proportion to exp(αy + βy²/2 − y⁴/4).

    α = a·alpha tilts it, and β = b·beta splits it in two. Each argument names columns, as a list or
    as "x1 + x2". As in R there is an intercept, which comes first, unless a term is 0.
    """

    def __init__(
        self, state: str | Sequence[str], alpha: str | Sequence[str], beta: str | Sequence[str]
    ) -> None:
        given = zip(PARTS, (state, alpha, beta), strict=True)
        self.terms = {part: Terms.of(part, own) for part, own in given}

    def fit(self, data: pd.DataFrame, *, starts: int = 16, seed: int = defaults.SEED) -> "CuspFit":
        """Rows with a missing value are left out. `nll` is of the last state variable, as given."""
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
        working = cusp_likelihood.search(rows, starts, checked_seed(seed))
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
    return {name: scales[part] @ coefficients(p)[name] for part, name in PARTS.items()}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CuspFit(Fit):
    """The estimates are `w`, `a` and `b`, each in the order of its terms."""

    model: Cusp
    data: pd.DataFrame
    rows: Rows
    change: float
    """From the nll of standardised data to that of the user's."""

    @property
    def n_observations(self) -> int:
        return len(self.data)

    @property
    def aicc(self) -> float:
        return float(aicc(self.nll, self.n_parameters, self.n_observations))

    def table(self, level: float = 0.95) -> pd.DataFrame:
        terms = self.model.terms
        labels = [f"{name}[{term}]" for part, name in PARTS.items() for term in terms[part].labels]
        return super().table(level).set_axis(labels)

    def fitted(self) -> pd.DataFrame:
        """By row of the data: `y`, and all that `predict` gives."""
        return self.predict(self.data).assign(y=self._linear("state", self.data))

    def predict(self, data: pd.DataFrame, before: ArrayLike | None = None) -> pd.DataFrame:
        """By row: `alpha`, `beta`, Cardan's `discriminant`, and forecasts of the last state.

        Those are its `mean`, its `lower` and `upper` stable states, and the likelier, `mode`. With
        `before`, its earlier value for each row, `nearest` is the state that it would stay in. Its
        own column is never read.
        """
        alpha, beta = self._linear("alpha", data), self._linear("beta", data)
        last, slope = self.model.terms["state"].names[-1], self.estimates["w"][-1]
        offset, (lower, upper) = (
            self._linear("state", data.assign(**{last: 0.0})),
            stable_states(alpha, beta),
        )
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
        """Beside a linear regression on all the controls, and a logistic curve of α/β²."""
        count, terms = self.n_observations, self.model.terms
        state = self.rows["state"][0, :count, int(terms["state"].has_intercept) :]
        controls = (self.rows[part][0, :count] for part in ("alpha", "beta"))
        design = np.hstack([np.ones((count, 1)), state[:, :-1], *controls])
        solution, _, rank, _ = np.linalg.lstsq(design, state[:, -1], rcond=1e-9)
        linear = count / 2 * (np.log(2 * np.pi * np.var(state[:, -1] - design @ solution)) + 1)
        rows = self.rows | {"state": self.rows["state"][..., -state.shape[1] :]}
        logistic = cusp_likelihood.search(
            rows, whole_number("starts", starts, 1, 10_000), checked_seed(seed), True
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
