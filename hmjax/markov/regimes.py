"""The public regime model: any density, with starts, the regime test and forecasts."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self, cast

from hmjax.core.arrays import Named, Progress
from hmjax.core.compute.kernel import hashable
from hmjax.core.parameters.declaring import Parameter, Parameters, declared
from hmjax.errors import InputError, choice, options_of
from hmjax.markov.chain import Chain
from hmjax.markov.custom import columns
from hmjax.markov.custom.density import Density
from hmjax.markov.custom.fit import DensityFit
from hmjax.markov.emission import Emission
from hmjax.markov.model import RegimeModel
from hmjax.markov.results.fit import RegimeBatch, RegimeFit
from hmjax.markov.rows import Rows, stacked
from hmjax.markov.verdict import selection
from hmjax.markov.verdict.comparison import Comparison
from hmjax.markov.verdict.retrospective import Retrospective, retrospective
from hmjax.markov.verdict.selection import Selection

Names = str | Iterable[str]


class Regimes(RegimeModel):
    """Observations whose density's parameters switch with a hidden Markov chain.

    - `density(p, data)`: the log density of one year in one regime, in JAX. `p` has a number for
      each of `parameters`. `data` is that year's value, or a dict of its columns' values.
    - `shared`: parameters that are the same in every regime. Regimes rise in the first other one.
    - `observed`: the column that is modelled, if the density also reads covariates.
    - `draw(p, data, random)`: new observations, from arrays by year and a NumPy generator. It is
      needed only for several observed columns, or a density that is neither smooth nor of counts.
    - `initial`: the first year's regime: "free", "stationary", or its probabilities.
    - `transition_covariates`: columns that act on the log odds of each shift.
    - `forbidden`: (from, to) steps that cannot happen. `one_way`: regimes only follow one another.
    - `min_years`: an optimum is degenerate if a regime is expected to hold fewer years.

    For a model with starts and units of its own, `density` can be an `Emission`.
    """

    fit_type: type[RegimeFit] = DensityFit

    def __init__(
        self,
        density: Callable[[Any, Any], Any] | Emission,
        parameters: Parameters | None = None,
        regimes: int = 2,
        *,
        shared: Names = (),
        observed: Names = (),
        draw: Callable[..., Any] | None = None,
        initial: str | Sequence[float] = "free",
        transition_covariates: Names = (),
        forbidden: Iterable[tuple[int, int]] = (),
        one_way: bool = False,
        min_years: float = 4.5,
    ) -> None:
        chain = Chain.of(regimes, initial, forbidden, one_way, _names(transition_covariates))
        shared = _names(shared)
        if not isinstance(density, Emission):
            own = _scalars(parameters or {}, chain)
            for name in shared:
                choice("parameter to share", name, own)
            switching = tuple(n for n, p in own.items() if n not in shared and p.index >= 0)
            if not switching:
                raise InputError("At least one parameter must be estimated and differ by regime.")
            density = Density(hashable(density), tuple(own), own, draw, switching, _names(observed))
        super().__init__(density, chain, shared=shared, min_years=min_years)

    def fit(self, data: Any, *, starts: int | None = None, seed: int = 0) -> RegimeFit:
        """Fit an array, a dict of columns or a data frame. An absent year, or a NaN, is a gap."""
        model = self._for(data)
        return model.fit_rows(model.rows_of(data), starts=starts, seed=seed)[0]

    def fit_batch(
        self, data: Any, *, starts: int | None = None, seed: int = 0, progress: Progress = None
    ) -> RegimeBatch:
        """Fit each row of a (series, year) array, or of a dict of them. NaN pads short series."""
        model = self._for(data)
        rows = columns.rows_of(cast(Density, model.emission), self.chain.covariates, data, True)
        return model.fit_rows(rows, starts=starts, seed=seed, progress=progress)

    def compare(
        self,
        data: Any,
        regimes: Iterable[int] = (1, 2, 3),
        *,
        progress: Progress = None,
        **how: Any,
    ) -> Comparison:
        """Fit each number of regimes, and select one by a bootstrap test.

        `how`: `bootstrap` (199; 0 for AICc), `null` ("independent" or "ar1"), `starts`, `seed`.
        """
        model = self._for(data)
        models, rows = selection.variants(model, regimes), model.rows_of(data)
        return selection.compare(models, [rows], options_of(Selection, how), progress)[0][0]

    def compare_many(
        self,
        series: Mapping[Any, Any],
        regimes: Iterable[int] = (1, 2, 3),
        *,
        progress: Progress = None,
        **how: Any,
    ) -> dict[Any, Comparison]:
        """`compare` for each of the named series on its own, in one batch."""
        model = self._for_all(series) if series else self
        groups: dict[int, dict[Any, Rows]] = {}
        for name, data in series.items():
            rows = model._named_rows(data, name)
            groups.setdefault(rows["observed"].shape[1], {})[name] = rows
        batches = [stacked(list(group.values())) for group in groups.values()]
        compared = selection.compare(
            selection.variants(model, regimes), batches, options_of(Selection, how), progress
        )
        by_name = {
            name: comparison
            for group, comparisons in zip(groups.values(), compared, strict=True)
            for name, comparison in zip(group, comparisons, strict=True)
        }
        return {name: by_name[name] for name in series}

    def retrospective(
        self,
        data: Any,
        regimes: Iterable[int] = (1, 2, 3),
        *,
        progress: Progress = None,
        **how: Any,
    ) -> Retrospective:
        """`compare` with the data that there were in each year since the first shift."""
        counts = list(regimes)
        models = selection.variants(self._for(data), counts)
        return retrospective(self.compare(data, counts, **how), models, Selection(**how), progress)

    def rows_of(self, data: Any, like: Named | None = None) -> Rows:
        density = cast(Density, self._for(data).emission)
        return columns.rows_of(density, self.chain.covariates, data, False, like)

    def _named_rows(self, data: Any, name: object) -> Rows:
        try:
            return self.rows_of(data)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    def _for_all(self, series: Mapping[Any, Any]) -> Self:
        return self._for(next(iter(series.values())))

    def _for(self, data: Any) -> Self:
        """The model with its emission suited to these data."""
        return self.with_emission(columns.fitted_to(cast(Density, self.emission), data))


def _names(given: Names) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


def _scalars(parameters: Parameters, chain: Chain) -> dict[str, Parameter]:
    own = {}
    for name, one in declared(parameters).items():
        if not isinstance(one, Parameter) or one.start.ndim or one.is_random:
            raise InputError(
                f"Parameter {name!r} must be one number, neither tied nor random. Each regime gets "
                "its own copy."
            )
        if name in {"transition", "initial", "duration", *chain.quantities}:
            raise InputError(f"The chain has a quantity called {name!r}. Rename the parameter.")
        own[name] = one
    return own
