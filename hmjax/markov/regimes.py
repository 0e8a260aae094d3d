"""The public regime model: any density, with starts, the regime test and forecasts."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import numpy as np
from jax.typing import ArrayLike

from hmjax import defaults
from hmjax.core.arrays import Named, Progress
from hmjax.core.compute.effort import Effort, at_most
from hmjax.core.compute.kernel import hashable
from hmjax.core.parameters.declaring import Parameter, Parameters, declared
from hmjax.errors import InputError, choice, options_of
from hmjax.markov.chain import Chain
from hmjax.markov.custom import columns
from hmjax.markov.custom.density import Density, LogDensity
from hmjax.markov.custom.fit import DensityFit
from hmjax.markov.emission import Emission
from hmjax.markov.model import RegimeModel
from hmjax.markov.results.fit import RegimeBatch, RegimeFit
from hmjax.markov.rows import Rows
from hmjax.markov.verdict import selection
from hmjax.markov.verdict.comparison import Comparison
from hmjax.markov.verdict.retrospective import Retrospective, retrospective
from hmjax.markov.verdict.selection import Selection

Names: TypeAlias = str | Iterable[str]

Data: TypeAlias = Any
"""One series, in whatever form a model's `rows_of` takes."""

Name = TypeVar("Name", bound=Hashable)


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

    A model with starts and units of its own is a subclass that passes an `Emission` as `density`,
    and has its own `rows_of` and `suited_to`.

        model = hmjax.Regimes(lambda p, y: poisson.logpmf(y, p["mean"]), {"mean": positive(5.0)})
        print(model.compare(counts, regimes=[1, 2]).best.shifts)
    """

    fit_type: ClassVar[type[RegimeFit]] = DensityFit

    def __init__(
        self,
        density: LogDensity | Emission,
        parameters: Parameters | None = None,
        regimes: int = defaults.REGIMES,
        *,
        shared: Names = (),
        observed: Names = (),
        draw: Callable[[Named, Any, np.random.Generator], ArrayLike | Named] | None = None,
        initial: str | Sequence[float] = defaults.INITIAL,
        transition_covariates: Names = (),
        forbidden: Iterable[tuple[int, int]] = (),
        one_way: bool = False,
        min_years: float = defaults.MIN_YEARS,
    ) -> None:
        chain = Chain.of(regimes, initial, forbidden, one_way, _names(transition_covariates))
        shared = _names(shared)
        if not isinstance(density, Emission):
            scalars = _scalars(parameters or {}, chain)
            density = Density(
                function=hashable(density),
                names=tuple(scalars),
                declared=scalars,
                sampler=draw,
                ordered_by=_switching(scalars, shared),
                observed=_names(observed),
            )
        super().__init__(density, chain, shared=shared, min_years=min_years)

    def fit(self, data: Data, *, starts: int | None = None, seed: int = defaults.SEED) -> RegimeFit:
        """Fit an array, a dict of columns or a data frame. An absent year, or a NaN, is a gap."""
        model = self.suited_to(data)
        with at_most(Effort.ONE_SERIES):
            return model.fit_rows(model.rows_of(data), starts=starts, seed=seed)[0]

    def fit_batch(
        self,
        data: Data,
        *,
        starts: int | None = None,
        seed: int = defaults.SEED,
        progress: Progress = None,
    ) -> RegimeBatch:
        """Fit each row of a (series, year) array, or of a dict of them. NaN pads short series."""
        model = self.suited_to(data)
        rows = columns.batch_rows(model._density, self.chain.covariates, data)
        return model.fit_rows(rows, starts=starts, seed=seed, progress=progress)

    def fit_rows(self, rows: Rows, **options: Any) -> RegimeBatch:
        """Fit series that are already laid out as `Rows`, with any `options` of `search`."""
        return RegimeBatch.of(self, rows, self.search(rows, **options))

    def compare(
        self,
        data: Data,
        regimes: Iterable[int] = defaults.COMPARED_REGIMES,
        *,
        progress: Progress = None,
        **how: Any,
    ) -> Comparison:
        """Fit each number of regimes, and select one by a bootstrap test.

        `how`: `bootstrap` (its most replicates; 0 for AICc), `null` ("independent" or "ar1"),
        `starts` and `seed`.
        """
        model = self.suited_to(data)
        models, rows = selection.variants(model, regimes), model.rows_of(data)
        (comparison,) = selection.compare(models, [rows], options_of(Selection, how), progress)
        return comparison

    def compare_many(
        self,
        series: Mapping[Name, Data],
        regimes: Iterable[int] = defaults.COMPARED_REGIMES,
        *,
        progress: Progress = None,
        **how: Any,
    ) -> dict[Name, Comparison]:
        """`compare` for each of the named series on its own, in one batch."""
        model = self._suited_to_all(list(series.values())) if series else self
        rows = [model._named_rows(data, name) for name, data in series.items()]
        models = selection.variants(model, regimes)
        comparisons = selection.compare(models, rows, options_of(Selection, how), progress)
        return dict(zip(series, comparisons, strict=True))

    def retrospective(
        self,
        data: Data,
        regimes: Iterable[int] = defaults.COMPARED_REGIMES,
        *,
        progress: Progress = None,
        **how: Any,
    ) -> Retrospective:
        """`compare` with the data that there were in each year since the first shift."""
        counts = list(regimes)
        whole = self.compare(data, counts, **how)
        models = selection.variants(self.suited_to(data), counts)
        return retrospective(whole, models, Selection(**how), progress)

    def rows_of(self, data: Data, like: Named | None = None) -> Rows:
        """One series as the engine takes it: from the first year and on the scales of `like`."""
        return columns.series_rows(self.suited_to(data)._density, self.chain.covariates, data, like)

    def suited_to(self, data: Data) -> Self:
        """The model, once its emission knows the form of these data, such as their columns."""
        return self.with_emission(columns.with_columns_of(self._density, data))

    def _suited_to_all(self, series: Sequence[Data]) -> Self:
        return self.suited_to(series[0])

    def _named_rows(self, data: Data, name: Hashable) -> Rows:
        """`rows_of`, with the series' name in any error."""
        try:
            return self.rows_of(data)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    @property
    def _density(self) -> Density:
        assert isinstance(self.emission, Density), "a model with its own emission lays out its data"
        return self.emission


def _names(given: Names) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


def _scalars(parameters: Parameters, chain: Chain) -> dict[str, Parameter]:
    """A user's parameters of one regime, checked."""
    scalars = {}
    for name, parameter in declared(parameters).items():
        if not isinstance(parameter, Parameter) or parameter.start.ndim or parameter.is_random:
            raise InputError(
                f"Parameter {name!r} must be one number, neither tied nor random. Each regime gets "
                "its own copy."
            )
        if name in {"transition", "initial", "duration", *chain.quantities}:
            raise InputError(f"The chain has a quantity called {name!r}. Rename the parameter.")
        scalars[name] = parameter
    return scalars


def _switching(scalars: Mapping[str, Parameter], shared: Sequence[str]) -> tuple[str, ...]:
    """The names of those that are estimated, and differ by regime."""
    for name in shared:
        choice("parameter to share", name, scalars)
    estimated = [name for name, parameter in scalars.items() if parameter.index >= 0]
    if not (switching := tuple(name for name in estimated if name not in shared)):
        raise InputError("At least one parameter must be estimated and differ by regime.")
    return switching
