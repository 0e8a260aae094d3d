"""`Assessment`, and its fit."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hmjax import defaults
from hmjax.core.arrays import Floats, Named, Progress, Tree
from hmjax.core.compute.kernel import jit
from hmjax.core.fitting import fit_batch
from hmjax.core.likelihood.forms import lanewise
from hmjax.core.parameters.declaring import Parameters, fixed
from hmjax.core.results.fit import BatchFit, Fit, result_fields
from hmjax.core.search.starts import Starts
from hmjax.errors import InputError, choice, options_of, warn
from hmjax.fisheries.assessment.likelihood import ADDITIVE, STEPS, AssessmentLikelihood
from hmjax.fisheries.assessment.species import SEXES, Species
from hmjax.fisheries.assessment.tables import arrays_of

BY_YEAR = ("ssb", "depletion", "recruits", "f", "deviations")

_ABOVE_ZERO = [
    *(STEPS.keys() - ADDITIVE),
    "b0",
    "msy",
    "fmsy",
    "bmsy",
    "catchability",
    *BY_YEAR[:-1],
]


class Assessment:
    """A stock of two sexes, by age and length, that was unfished before its first year of catch.

    `species` sets the fields of `Species`, whose defaults are splitnose rockfish's. Growth,
    `log_r0`, and selectivity's peaks and widths are estimated from those starts, unless `fixed`.
    """

    def __init__(self, *, fixed: str | Iterable[str] = (), **species: Any) -> None:
        self.species = options_of(Species, species)
        self.fixed = frozenset([fixed] if isinstance(fixed, str) else fixed)
        for name in self.fixed:
            choice("parameter to fix", name, STEPS)

    def fit(
        self,
        catch: pd.DataFrame,
        lengths: pd.DataFrame,
        *,
        survey: pd.DataFrame | None = None,
        ages: pd.DataFrame | None = None,
        index: pd.DataFrame | pd.Series | None = None,
        bias: ArrayLike | None = None,
        deviations: ArrayLike | None = None,
        starts: int = 1,
        seed: int = defaults.SEED,
    ) -> "AssessmentFit":
        """Each table has a column `year`, and these.

        - `catch`: `catch`, in every year, in the unit of recruits times weight.
        - `lengths`: `fleet` (fishery, survey), `sex` (female, male, unsexed), `length`, `count`.
        - `survey`: `biomass`, and the `se` of its logarithm.
        - `ages`: `sex`, `length`, `age`, `count`. Only ages given length are fitted.
        - `index`: `value`, which growth then follows. It is 0 in a year that is absent.

        `bias` is the share of σ²/2 taken from each year's log recruits. By default it is how well a
        first fit knows them. `deviations` fixes them, by year.
        """
        years, data, doubts = arrays_of(self.species, catch, survey, lengths, ages, index)
        known = None if deviations is None else _by_year("deviations", deviations, years, -10, 10)
        data["bias"] = _by_year(
            "bias", float(known is not None) if bias is None else bias, years, 0, 1
        )
        rows = jax.tree.map(lambda leaf: leaf[None], data | {"species": self.species.values()})
        likelihood = AssessmentLikelihood(self.species.oldest, index is not None)
        unseen = [fleet for fleet in ("fishery", "survey") if not data[fleet].any()]
        held = self.fixed | {f"{fleet}_{part}" for fleet in unseen for part in ("peak", "width")}
        rows["species"]["log_r0"] += 0 if "log_r0" in held else _room(likelihood, rows)
        declared = parameters_of(likelihood, rows, held, known)
        found = search(likelihood, declared, rows, starts, seed)
        if bias is None and known is None and found.is_maximum[0]:
            rows["bias"] = bias_of(found, self.species)
            again = {name: value[0] for name, value in found.estimates.items()}
            again["deviations"] = (
                again["deviations"] + rows["bias"][0] * self.species.sigma_r**2 / 2
            )
            found = search(likelihood, declared, rows, [again], seed)
        reported = found.derive(
            likelihood.report, rows, bounds=dict.fromkeys(_ABOVE_ZERO, (0, np.inf))
        )[0]
        own = result_fields(reported)
        data = jax.tree.map(lambda leaf: leaf[0], rows)
        fit = AssessmentFit(
            model=self, likelihood=likelihood, years=years, data=data, working=found[0], **own
        )
        warn("The assessment", [*doubts, *fit.warnings])
        return fit


def parameters_of(
    likelihood: AssessmentLikelihood, rows: Tree, held: frozenset[str], deviations: Floats | None
) -> Parameters:
    declared: dict[str, Any] = {
        name: np.zeros(rows["species"][name].shape[1:])
        for name in STEPS
        if name not in held and (likelihood.has_index or "beta" not in name)
    }
    years = rows["catch"].shape[1]
    return declared | {"deviations": np.zeros(years) if deviations is None else fixed(deviations)}


def search(
    likelihood: AssessmentLikelihood,
    declared: Parameters,
    rows: Tree,
    starts: Starts = 1,
    seed: int = defaults.SEED,
    progress: Progress = None,
) -> BatchFit:
    nll = lanewise(likelihood, lanes=1)
    return fit_batch(nll, declared, rows, starts=starts, seed=seed, progress=progress)


def bias_of(found: BatchFit, species: Species) -> Floats:
    """1 less the share of a deviation's variance that the data leave."""
    return np.clip(np.nan_to_num(1 - (found.se["deviations"] / species.sigma_r) ** 2), 0, 1)


def _room(likelihood: AssessmentLikelihood, rows: Tree) -> float:
    """How much to raise the start of log R0, for the catches to leave a tenth of the SSB."""
    data, still = jax.tree.map(lambda leaf: leaf[0], rows), np.zeros(rows["catch"].shape[1])
    for rise in np.arange(0, 30, 0.5):
        run = inspection(likelihood)({"log_r0": rise / STEPS["log_r0"], "deviations": still}, data)[
            0
        ].run
        if run.ssb.min() > 0.1 * run.ssb[0] and np.allclose(run.catch, data["catch"], 1e-6, 0):
            return float(rise)
    raise InputError("No size of stock gives these catches. Check their unit, and the selectivity.")


@lru_cache(maxsize=16)
def inspection(likelihood: AssessmentLikelihood) -> Any:
    """From the searched values and one stock's data: what is expected, and the nll's parts."""
    return jit(lambda *at: (likelihood.expected(*at)[1], likelihood.parts(*at)))


def _by_year(name: str, given: ArrayLike, years: range, least: float, most: float) -> Floats:
    values = np.asarray(given, float)
    if values.shape not in ((), (len(years),)) or not ((values >= least) & (values <= most)).all():
        raise InputError(
            f"{name} needs a number from {least} to {most}, or one for each of {len(years)} years."
        )
    return np.broadcast_to(values, len(years))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AssessmentFit(Fit):
    """`b0`, `msy`, `fmsy` and `bmsy` are of base growth. SSB is of mature females."""

    model: Assessment
    likelihood: AssessmentLikelihood
    years: range
    data: Named
    working: Fit

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """All but what is by year."""
        rows = super().table(level)
        rows = rows[~rows.index.str.startswith(tuple(f"{name}[" for name in BY_YEAR))]
        return rows.rename(
            lambda s: s.replace("[0]", f"[{SEXES[0]}]").replace("[1]", f"[{SEXES[1]}]")
        )

    def by_year(self, level: float = 0.95) -> pd.DataFrame:
        """`ssb`, `depletion`, `recruits`, `f` and `deviations`, each with its error and limits."""
        columns: dict[str, Floats] = {}
        limits = self.intervals(level)
        for name in BY_YEAR:
            own = self.estimates[name], self.se[name], *limits[name]
            columns |= dict(
                zip((name + end for end in ("", "_se", "_lower", "_upper")), own, strict=True)
            )
        return pd.DataFrame(columns, pd.Index(self.years, name="year"))

    @property
    def components(self) -> dict[str, float]:
        """The parts of the nll. Each is 0 at a perfect fit."""
        return {name: float(value) for name, value in self.inspected[1].items()}

    @cached_property
    def inspected(self) -> Any:
        return inspection(self.likelihood)(self.working.estimates, self.data)

    @property
    def warnings(self) -> list[str]:
        if not self.status.is_maximum:
            return [f"The fit is {self.message}"]
        doubts = []
        if self.components["catch"] > 1e-6:
            doubts.append(
                "The fitted stock is too small to give every catch, so it is not to be trusted."
            )
        if np.isnan(self.estimates["msy"]):
            doubts.append("The catch rises with F without a peak, so there is no MSY.")
        return doubts

    def _parts(self) -> list[object]:
        head = f"nll {self.nll:.4f}, {self.n_parameters} parameters"
        return [head, self.message, self.table(), self.by_year()[[*BY_YEAR[:-1]]].tail(5)]
