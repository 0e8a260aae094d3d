"""One stock's work in `hmjax msy`: its files are read and checked first, and then it is run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from hmjax import defaults
from hmjax.advice.population.checks import checked
from hmjax.advice.population.history import cohorts_of
from hmjax.cli import options as o
from hmjax.cli.commands.msy.inputs import Asked, Given, Sizes, biologies_of, sizes_of
from hmjax.errors import InputError
from hmjax.io.biology import Biology
from hmjax.io.recruitment import Stock

if TYPE_CHECKING:
    import pandas as pd

    from hmjax.advice.results import Advice
    from hmjax.report.topics.advice import AdviceReport

STAGES = ("Checking by the methods", "Projecting")


class Done(NamedTuple):
    """One stock's finished work."""

    report: "AdviceReport"
    paths: "dict[str, pd.DataFrame]"
    """The tables of `--paths`."""


@dataclass(frozen=True, eq=False)
class MsyJob:
    """One stock's options and data. Build one with `of`, which checks them before JAX loads."""

    given: Given
    asked: Asked
    stock: Stock
    biology: Biology
    regime_biology: list[Biology] | str | None
    sizes: Sizes | None

    @staticmethod
    def of(given: Given, stock: Stock, which: Mapping[str, str]) -> "MsyJob":
        """`which` picks the stock's rows in the other files."""
        asked = Asked.of(given)
        biology, regime_biology = biologies_of(given, which)
        intermediate = given["intermediate_f"], given["intermediate_catch"]
        checked(cohorts_of(stock, biology, given["recruit_age"], *intermediate))
        where = {**o.conditions(given["where"]), **which}
        sizes = sizes_of(given["growth"], where) if given["growth"] else None
        return MsyJob(given, asked, stock, biology, regime_biology, sizes)

    @property
    def _biologies(self) -> list[Biology]:
        others = self.regime_biology if isinstance(self.regime_biology, list) else []
        return [self.biology, *others]

    @property
    def files(self) -> list[str | None]:
        """The files that were read, apart from that of SSB and recruits."""
        return [self.given["growth"], *(f for one in self._biologies for f in one.tables.files)]

    @property
    def doubts(self) -> list[str]:
        """The warnings from reading all the files, each once."""
        of_biology = [text for one in self._biologies for text in one.warnings]
        of_sizes = self.sizes.warnings if self.sizes else []
        return list(dict.fromkeys([*self.stock.warnings, *of_biology, *of_sizes]))

    def run(
        self,
        title: str,
        notes: Sequence[str],
        doubts: Sequence[str],
        progress: Callable[[float], None],
    ) -> Done:
        """Find the points, and run any rules and closed loop.

        `notes` and `doubts` are those on the whole file. `progress` takes the `STAGES` done.
        """
        from hmjax.report.topics.advice import AdviceReport
        from hmjax.studies.closed_loop.study import closed_loop

        given, rules = self.given, self.asked.rules
        advice, doubts = self._advice(progress), [*doubts, *self.doubts]

        def if_possible(refusal: str, work: Callable[..., Any], *first: Any, **more: Any) -> Any:
            try:
                return work(*first, **more)
            except InputError as error:  # the points stand without it
                doubts.append(f"{refusal}{error}")

        advice.recommendation  # noqa: B018  (projected here, under the progress bar)
        progress(1.4)
        harvest = loop = None
        if given["harvest_years"] and (rules or len(advice.usual_rules()) > 1):
            years = given["harvest_years"]
            harvest = if_possible("No rule was run. ", advice.harvest, rules or None, years)
        if runs := given["closed_loop"]:
            how = {"seed": given["seed"], "workers": given["workers"]}
            how |= {"rules": o.names(given["loop_rules"])} if given["loop_rules"] else {}
            how["progress"] = lambda share: progress(1 + share)
            loop = if_possible("The closed loop was not run. ", closed_loop, advice, runs, **how)
        paths = {f"paths-{name}": if_possible("", advice.paths, name) for name in self.asked.paths}
        notes = [*notes, *self.stock.notes, *self.biology.notes]
        report = AdviceReport(title, advice, harvest, loop, notes, doubts)
        return Done(report, {name: runs for name, runs in paths.items() if runs is not None})

    def _advice(self, progress: Callable[[float], None]) -> "Advice":
        from hmjax.advice.msy import msy
        from hmjax.fisheries.growth.model import Growth

        growth, how = None, {name: self.given[name] for name in ("bootstrap", "seed")}
        if self.sizes:
            model = Growth(size=self.sizes.size)
            growth = model.compare(self.sizes.table, defaults.MSY_REGIMES, **how)
        return msy(
            self.stock,
            self.biology,
            self.asked.methods,
            recruit_age=self.given["recruit_age"],
            growth=growth,
            regime_biology=self.regime_biology,
            progress=progress,
            covariates=o.lagged(self.given["covariate"]),
            **self.asked.settings,
        )
