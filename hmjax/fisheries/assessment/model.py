"""`Assessment`: from a stock's settings and tables to its fit."""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hmjax import defaults
from hmjax.core.arrays import Floats
from hmjax.core.backend.parallel import select_rows
from hmjax.core.results.fit import result_fields
from hmjax.errors import InputError, choice, real_number, warn
from hmjax.fisheries.assessment import estimation
from hmjax.fisheries.assessment.declaring import (
    OF_A_FLEET,
    OwnSettings,
    before_the_first_year,
    estimated,
    starting_values,
    within_the_lengths,
)
from hmjax.fisheries.assessment.fit import BY_YEAR, AssessmentFit
from hmjax.fisheries.assessment.species import Species
from hmjax.fisheries.assessment.steps import ADDITIVE, OPTIONAL, STEPS
from hmjax.fisheries.assessment.tables import TABLES, Arrays, arrays_of

_ABOVE_ZERO = [
    *(STEPS.keys() - ADDITIVE),
    "b0",
    "msy",
    "fmsy",
    "bmsy",
    "catchability",
    *BY_YEAR[:-1],
]
_BOUNDS = {"steepness": (0.2, 1.0), "most_retained": (0.0, 1.0)}


class Assessment:
    """An integrated assessment of a stock of two sexes, by age and length.

    It is fitted to catches, surveys, discards, length compositions and ages given length, and gives
    the history of the stock and its MSY. Growth can follow a yearly index.

    Args:
        fixed: Names of settings to hold at their values. Otherwise growth, `log_r0`, selectivity
            and retention are estimated, with those values as starts.
        fleets: By fleet, any settings of its own, as in
            `{"trawl": {"peak": 30, "fall": 80, "fixed": ["peak"]}}`.
        initial_f: The start of the yearly F at which the stock was in equilibrium before its first
            year, or 0 for unfished. By default it was unfished, unless the first years' catches are
            over a fifth of the largest.
        **species: The stock's biology and the starts, as the manual's page on the assessment lists
            them. **Any that is left out is splitnose rockfish's.**

    Example:
        The model of a simulated stock. `model.fit(**tables)` would then fit it, in under a minute.

        >>> import hmjax
        >>> species, tables = hmjax.example("assessment")
        >>> model = hmjax.Assessment(fixed=["l_zero"], **species)
        >>> model.species.oldest, model.species.natural_mortality
        (12, (0.2, 0.2))
        >>> sorted(tables)
        ['ages', 'catch', 'index', 'lengths', 'survey']
    """

    fleets: OwnSettings = MappingProxyType({})
    initial_f: float | None = None
    given: frozenset[str] = frozenset()
    """The settings that are not the default species'."""

    def __init__(
        self,
        *,
        fixed: str | Iterable[str] = (),
        fleets: OwnSettings | None = None,
        initial_f: float | None = None,
        **species: Any,
    ) -> None:
        known = ["fixed", "fleets", "initial_f", *(field.name for field in fields(Species))]
        for name in species:
            choice("option", name, dict.fromkeys(known))
        self.species, self.given = Species(**species), frozenset(species)
        self.fixed = frozenset([fixed] if isinstance(fixed, str) else fixed)
        for name in self.fixed:
            choice("parameter to fix", name, STEPS | OPTIONAL)
        self.initial_f = None if initial_f is None else real_number("initial_f", initial_f, 0, 3)
        fleets = fleets or {}
        if not isinstance(fleets, Mapping) or not all(
            isinstance(o, Mapping) for o in fleets.values()
        ):
            raise InputError(
                "fleets must give each fleet's name, and under it that one's settings."
            )
        self.fleets = {name: dict(own) for name, own in fleets.items()}

    def fit(
        self,
        catch: pd.DataFrame,
        lengths: pd.DataFrame,
        *,
        survey: pd.DataFrame | None = None,
        ages: pd.DataFrame | None = None,
        index: pd.DataFrame | pd.Series | None = None,
        discards: pd.DataFrame | None = None,
        mean_weights: pd.DataFrame | None = None,
        bias: ArrayLike | None = None,
        deviations: ArrayLike | None = None,
        starts: int = 1,
        seed: int = defaults.SEED,
    ) -> AssessmentFit:
        """Fit the model to a stock's tables.

        Each table has a column `year`, and those named below. Where there are several fisheries or
        surveys, a column `fleet` names them.

        Args:
            catch: `catch`, landed in every year, in the unit of recruits times weight.
            lengths: `fleet`, `sex` (female, male or unsexed), `length`, `count`, and perhaps `part`
                (landed or discarded). A lone fishery or survey is called `fishery` or `survey`.
            survey: `biomass`, and the `se` of its logarithm.
            ages: `sex`, `length`, `age` and `count`. Only ages given length are fitted.
            index: `value`, which growth then follows. It is 0 in a year that is absent.
            discards: `discards`, in the unit of catch, and the `se` of its logarithm.
            mean_weights: `weight` of a landed fish, and the `se` of its logarithm.
            bias: The share of σ²/2 to take from log recruits: one number, or one for each year. By
                default a first fit sets it, by how well the data know each year class.
            deviations: The deviations of log recruits by year, to fix them.
            starts: Above 1, this adds random starts to the usual ones.
            seed: The seed of those.

        Returns:
            The fit. Any doubt about it or the tables is raised as an `InputWarning`.

        Raises:
            InputError: If a table does not suit the bins, the sexes or the years of the catch.
        """
        tables = catch, lengths, survey, ages, index, discards, mean_weights
        arrays = arrays_of(self.species, dict(zip(TABLES, tables, strict=True)))
        fit = self.fit_arrays(arrays, bias, deviations, starts, seed)
        warn("The assessment", [*arrays.doubts, *fit.warnings])
        return fit

    def fit_arrays(
        self,
        arrays: Arrays,
        bias: ArrayLike | None,
        deviations: ArrayLike | None,
        starts: int,
        seed: int,
    ) -> AssessmentFit:
        """As `fit`, for tables that have been checked. It raises no warning."""
        years, data, _, fleets = arrays
        known = None if deviations is None else _by_year("deviations", deviations, years, -10, 10)
        values = starting_values(self.species, fleets, self.fleets, data)
        values |= before_the_first_year(self.initial_f, self.species, data["catch"])
        first_bias = float(known is not None) if bias is None else bias
        data = data | {"bias": _by_year("bias", first_bias, years, 0, 1), "species": values}
        likelihood = estimation.likelihood_for(self.species, bool(data["index"].any()))
        declared = estimated(data, likelihood.has_index, self.fixed, fleets, self.fleets, known)
        values |= within_the_lengths(data, declared)
        if "log_r0" in declared:
            values["log_r0"] = values["log_r0"] + estimation.room(likelihood, declared, data)
        rows, has_own_bias = estimation.rows_of([data]), bias is None and known is None
        if has_own_bias:
            found, rows = estimation.search_with_own_bias(likelihood, declared, rows, starts, seed)
        else:
            found = estimation.search(likelihood, declared, rows, starts, seed)
        bounds = dict.fromkeys(_ABOVE_ZERO, (0.0, np.inf))
        bounds |= {name: _BOUNDS.get(name, (0.0, np.inf)) for name in OPTIONAL if name in declared}
        return AssessmentFit(
            model=self,
            likelihood=likelihood,
            years=years,
            data=select_rows(rows, 0),
            working=found[0],
            fleets=fleets,
            declared=declared,
            has_own_bias=has_own_bias,
            **result_fields(found.derive(likelihood.report, rows, bounds=bounds)[0]),
        )

    def defaults_in_use(self, fit: AssessmentFit) -> list[str]:
        """The settings that are the default species', and that bear on this fit."""
        idle = {"beta_l", "beta_k", "natural_mortality_sd", "steepness_sd"}
        idle |= {f"{kind}_{part}" for kind in OF_A_FLEET for part in ("fall", "plateau")}
        if "does_discard" not in fit.data["species"]:
            idle |= {"retention_50", "retention_slope", "most_retained", "discard_mortality"}
        for kind, own_fields in OF_A_FLEET.items():
            each = [self.fleets.get(name, {}) for name in getattr(fit.fleets, kind)]
            idle |= {field for key, field in own_fields.items() if all(key in own for own in each)}
        return [one.name for one in fields(Species) if one.name not in self.given | idle]


def _by_year(name: str, given: ArrayLike, years: range, least: float, most: float) -> Floats:
    """A (year,) array from one number or one for each year, which must lie within the limits."""
    if isinstance(given, pd.Series) and given.index.isin(years).any():
        given = given.reindex(years)
    values = np.asarray(given, float)
    if values.shape not in ((), (len(years),)) or not ((values >= least) & (values <= most)).all():
        raise InputError(
            f"{name} needs a number from {least} to {most}, or one for each of {len(years)} years."
        )
    return np.broadcast_to(values, len(years))
