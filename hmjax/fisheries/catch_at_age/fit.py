"""A fitted assessment by age: its summary, its tables, and the usual checks."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from hmjax import defaults
from hmjax.core.arrays import Floats, Named
from hmjax.core.fitting import fit
from hmjax.core.optimise.starts import Guess, Starts, StartsFrom
from hmjax.core.optimise.status import Status
from hmjax.core.results.fit import Fit
from hmjax.display import Shown
from hmjax.errors import whole_number
from hmjax.fisheries.catch_at_age import likelihood
from hmjax.fisheries.catch_at_age.declaring import Declarations
from hmjax.fisheries.catch_at_age.residuals import one_step_residuals
from hmjax.io.catch_at_age.folder import AgeData
from hmjax.io.tables.rows import spans

HEADLINE = ("ssb", "recruits", "fbar")

_ERRORS = 2.0
"""The limits are so many standard errors from the log estimate, as SAM's are."""
_FEWEST_YEARS = 5


@dataclass(frozen=True, eq=False, repr=False)
class CatchAtAgeFit(Shown):
    """One stock's assessment, as `CatchAtAge.fit` returns it.

    Start with `status` and `by_year()`. Numbers are in the unit of the catch, and biomasses are
    those times the weights. `hmjax.catch_options` and `hmjax.self_test` take it.

    Attributes:
        model: The `CatchAtAge` that was fitted.
        data: The data, from `read_catch_at_age`.
        fit: The engine's `Fit`, with the random effects `log_n` and `log_f`.
        observed: The log observations as (year, fleet, age), with NaN where there is none.
        declarations: The model's structure, and the ties among its parameters.
    """

    model: Any
    data: AgeData
    fit: Fit
    observed: Floats
    declarations: Declarations

    @property
    def nll(self) -> float:
        """The marginal negative log-likelihood, by the Laplace approximation."""
        return self.fit.nll

    @property
    def status(self) -> Status:
        """How the search ended. `boundary` is common, where a standard deviation is all but 0."""
        return self.fit.status

    @property
    def is_maximum(self) -> bool:
        """Whether the search ended at a proper maximum."""
        return self.fit.is_maximum

    @property
    def aic(self) -> float:
        """Akaike's criterion, for comparing settings on the same data."""
        return self.fit.aic

    @property
    def fbar_ages(self) -> list[int]:
        """The ages whose mean F is Fbar."""
        return np.array(self.data.ages)[self.structure.in_fbar].tolist()

    @property
    def structure(self) -> likelihood.Structure:
        """The first argument of the likelihood."""
        return self.declarations.model

    def by_year(self) -> pd.DataFrame:
        """`ssb`, `recruits`, `fbar` and the fitted `catch` in weight, with a row a year.

        Each has 95% limits in columns that end in `_lower` and `_upper`. With drift there is also
        `productivity`, the recruits at the same SSB over their average of all years.
        """
        return self._by_year.copy()

    @cached_property
    def _by_year(self) -> pd.DataFrame:
        logs, columns = self.fit.derive(partial(_logs_by_year, self.structure)), dict[str, Floats]()
        for name in (name for name in (*HEADLINE, "catch", "productivity") if name in logs.se):
            estimate, reach = logs.estimates[name], _ERRORS * logs.se[name]
            own = {"": estimate, "_lower": estimate - reach, "_upper": estimate + reach}
            columns |= {name + end: np.exp(values) for end, values in own.items()}
        table = pd.DataFrame(columns, pd.Index(self.data.years, name="year"))
        table.loc[self.data.catch.index[-1] + 1 :, "catch":"catch_upper"] = np.nan
        return table

    def at_age(self) -> pd.DataFrame:
        """N, F and the biology with a row for each year and age, as `read_biology` takes them.

        F is missing in a last year that has only surveys. `in_fbar` is 1 at the ages of Fbar.
        """
        data, p = self.data, self.fit.estimates
        year, age = (axis.ravel() for axis in np.meshgrid(data.years, data.ages, indexing="ij"))
        f = likelihood.fishing(self.structure, p, np).ravel()
        is_plus = (age == data.ages[-1]) & self.structure.plus_group
        columns = {
            "year": year,
            "age": np.char.add(age.astype(str), np.where(is_plus, "+", "")),
            "N": np.exp(p["log_n"]).ravel(),
            "F": np.where(year <= data.catch.index[-1], f, np.nan),
            **{name: own.ravel() for name, own in sorted(self.structure.biology.items())},
            "in_fbar": np.isin(age, self.fbar_ages).astype(int),
        }
        return pd.DataFrame(columns)

    def last_year_covariance(self) -> pd.DataFrame:
        """The covariance of the last log N and log F of `at_age`, labelled `N 1`, `F 1` and so on.

        The rows `survival 2` and so on have the variance that a further year adds to log N.
        """
        return self._covariance.copy()

    @cached_property
    def _covariance(self) -> pd.DataFrame:
        ages, model, p = self.data.ages, self.structure, self.fit.estimates
        year = self.data.years.index(self.data.catch.index[-1])

        def last(p: Named) -> Named:
            log_f = p["log_f"][year, model.f_state.clip(0)] * (model.f_state >= 0)
            return {"n": p["log_n"][-1], "then_f": log_f}

        labels = [f"{name} {age}" for name in ("N", "F") for age in ages]
        found = self.fit.derive(last).covariance.fillna(0.0).to_numpy()
        labels += [f"survival {age}" for age in ages[1:]]
        whole = np.diag(np.r_[np.zeros(len(found)), p["n_sd"][1:] ** 2])
        whole[: len(found), : len(found)] = found
        return pd.DataFrame(whole, labels, labels)

    def parameters(self) -> pd.DataFrame:
        """Each estimated parameter once, with its `fleet`, its `ages`, and 95% limits."""
        table, rows = self.fit.table(), dict[tuple[str, str, float], Any]()
        for label, row in table[~self.fit.is_random & (table["se"] != 0)].iterrows():
            name, _, inside = str(label).removesuffix("]").partition("[")
            fleet, _, age = inside.rpartition(",")
            own = rows.setdefault((name, fleet, row["estimate"]), {"ages": [], **row})
            own["ages"] += [int(age)] if age else []
        found = [
            {"name": name, "fleet": fleet, **own, "ages": spans(own["ages"]) if own["ages"] else ""}
            for (name, fleet, _), own in rows.items()
        ]
        return pd.DataFrame(found)

    def residuals(self) -> pd.DataFrame:
        """Each observation by `year`, `fleet` and `age`, with its `fitted` value and `residual`.

        That is the one-step residual: its error from the forecast by all earlier observations, in
        standard deviations. They are independent and standard normal if the model is right. The
        first year's are mostly missing, since nothing forecasts them.
        """
        return self._residuals.copy()

    @cached_property
    def _residuals(self) -> pd.DataFrame:
        means = np.stack(likelihood.predicted(self.structure, self.fit.estimates, np), 1)
        year, fleet, age = seen = np.nonzero(np.isfinite(self.observed))
        fleets = self.structure.fleets
        by_age = np.array([one.biomass is None for one in fleets])[fleet]
        columns = {
            "year": np.array(self.data.years)[year],
            "fleet": np.array([one.name for one in fleets])[fleet],
            "age": pd.Series(np.array(self.data.ages)[age], dtype="Int64").where(by_age),
            "observed": np.exp(self.observed[seen]),
            "fitted": np.exp(means[seen]),
            "residual": one_step_residuals(self.structure, self.fit.estimates, self.observed),
        }
        return pd.DataFrame(columns)

    def retrospective(self, peels: int = defaults.AGE_PEELS) -> pd.DataFrame:
        """Fit again without the last year, the last two, and so on.

        A survey that runs a year past the catch still does so in each peel.

        Args:
            peels: The most years to leave out. At least five years of catch stay.

        Returns:
            `ssb`, `recruits`, `fbar` and the fit's `status`, by `peel` and `year`. Peel 0 is this
            fit. `attrs["mohn"]` has Mohn's ρ of each: the mean relative difference of a peel's last
            year from this fit, over the peels that reached a maximum.
        """
        peels = min(whole_number("peels", peels, 1, 30), len(self.data.catch) - _FEWEST_YEARS)
        years = np.array(self.data.years)[:, None]
        own_last = (years * np.isfinite(self.observed).any(2)).max(0)
        last = np.maximum(own_last, self.data.catch.index[-1])
        parts = [self._point_estimates(self.fit)]
        for peel in range(1, peels + 1):
            is_kept = (years <= last - peel)[..., None]
            parts.append(self._refitted(is_kept).loc[: last.max() - peel])
        ends = [own.iloc[[-1]] for own in parts[1:] if own["status"].iloc[0].is_maximum]
        errors = pd.concat([parts[0][:0], *ends])[[*HEADLINE]] / parts[0][[*HEADLINE]] - 1
        table = pd.concat(parts, keys=range(len(parts)), names=["peel"]).reset_index()
        table.attrs["mohn"] = errors.mean().to_dict()
        return table

    def leave_one_out(self) -> pd.DataFrame:
        """Fit again without each survey in turn. With one survey there are no rows.

        Returns:
            `ssb`, `recruits`, `fbar` and the fit's `status`, by the survey `left_out` and `year`.
        """
        names = [fleet.name for fleet in self.structure.fleets]
        parts = {
            name: self._refitted((np.arange(len(names)) != k)[:, None])
            for k, name in enumerate(names)
            if k and len(names) > 2
        }
        empty = {"": self._point_estimates(self.fit)[:0]}
        return pd.concat(parts or empty, names=["left_out"]).reset_index()

    @cached_property
    def warm_start(self) -> Starts:
        """For refits of like data. Given the curvatures, BFGS takes a third of the steps."""
        fit, information = self.fit, np.zeros(len(self.fit.values))
        precision = np.linalg.pinv(fit.covariance.fillna(0.0), rcond=1e-12, hermitian=True)
        # Tied elements share their parameter's precision, and the engine adds theirs up.
        is_tied = np.isclose(fit.covariance.to_numpy(), np.diag(fit.covariance), 1e-12, 0)
        information[~fit.is_random] = (precision * is_tied).sum(1)
        return StartsFrom(1, partial(_guess, fit.elements.split(information)))

    def _refitted(self, is_kept: Floats) -> pd.DataFrame:
        """Hiding observations keeps every shape, so the fit's own programs serve."""
        observed = np.where(is_kept, self.observed, np.nan)
        again = maximum(self.declarations, observed, self.fit.estimates, self.warm_start)
        return self._point_estimates(again)

    def _point_estimates(self, own: Fit) -> pd.DataFrame:
        columns = likelihood.summary(self.structure, own.estimates, np)
        table = pd.DataFrame(columns, pd.Index(self.data.years, name="year"))
        return table.assign(status=pd.Series([own.status] * len(table), table.index, object))

    def __getstate__(self) -> dict[str, object]:
        """A pickled `Fit` has no likelihood, so what needs one is worked out now."""
        if not self.status.has_estimates:
            return vars(self)
        return vars(self) | {"_by_year": self._by_year, "_covariance": self._covariance}

    def _parts(self) -> list[object]:
        about = f"nll {self.nll:.3f}, {self.fit.n_parameters} parameters. {self.fit.message}"
        recent = self.by_year().loc[:, :"fbar_upper"].tail()
        return [about, recent, f"Fbar is the mean F of ages {spans(self.fbar_ages)}."]


def maximum(declarations: Declarations, observed: Floats, start: Named, starts: Starts = 1) -> Fit:
    """The fit to (year, fleet, age) log observations, searched for from `start`."""
    nll = partial(likelihood.nll, declarations.model)
    return fit(nll, declarations.parameters(start, observed), observed, starts=starts)


def _guess(information: Named, rows: Floats) -> Guess:
    return Guess({}, information)


def _logs_by_year(model: likelihood.Structure, p: Named) -> Named:
    caught = jnp.exp(likelihood.predicted(model, p)[0]) * (model.f_state >= 0)
    found = likelihood.summary(model, p) | {
        "catch": (caught * model.biology["catch_weight"]).sum(1)
    }
    logs = {name: jnp.log(values) for name, values in found.items()}
    if "drift" in p:
        logs["productivity"] = p["drift_sd"] * (p["drift"] - p["drift"][1:].mean())
    return logs
