"""The public regime model: any density, with starts, the regime test and forecasts."""

import copy
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import numpy as np
from jax.typing import ArrayLike

from hmjax import defaults
from hmjax.core.arrays import Floats, Named, Progress
from hmjax.core.objective.likelihood import BatchedLikelihood
from hmjax.core.optimise.starts import MOST_STARTS, Starts, StartsFrom
from hmjax.core.parameters.declaring import Parameters
from hmjax.densities import Distribution
from hmjax.errors import InputError, options_of, whole_number
from hmjax.markov.chain import Chain
from hmjax.markov.combined import given, laying_out, suiting, varying
from hmjax.markov.combined.emission import Combined
from hmjax.markov.combined.fit import DensityFit
from hmjax.markov.custom.by_regime import tells_regimes_apart
from hmjax.markov.custom.density import LogDensity
from hmjax.markov.emission import Emission
from hmjax.markov.long import approach
from hmjax.markov.model import RegimeModel
from hmjax.markov.model_selection import selection
from hmjax.markov.model_selection.comparison import Comparison
from hmjax.markov.model_selection.retrospective import Retrospective, retrospective
from hmjax.markov.model_selection.selection import Selection
from hmjax.markov.observations.base import Observation
from hmjax.markov.results.fit import RegimeBatch, RegimeFit
from hmjax.markov.rows import TRANSITION, Rows, width_of
from hmjax.markov.searching import options_for_one
from hmjax.markov.sequences.table import SequenceTable
from hmjax.markov.sojourns import GEOMETRIC, Stays
from hmjax.terms.formula import parse

Names: TypeAlias = str | Iterable[str]

Data: TypeAlias = Any
"""One series, in whatever form a model's `rows_of` takes."""

Name = TypeVar("Name", bound=Hashable)


class Regimes(RegimeModel):
    """A hidden Markov model of any data.

    You give the density of one step's data in one regime. The model adds the chain, the starts, the
    order of the regimes, standard errors, decoding, a test for the number of regimes, simulation
    and forecasts. A step may be a year, a day or any other even interval; names such as `min_years`
    count steps.

    Args:
        density: A ready-made model from `hmjax.observations`, or a dict of them by column or tuple
            of columns. A dict's models are independent given the regime, and if there are several,
            their parameters begin with their columns' names, as in `step_mean`. Or it is your own
            function `density(p, data)`, in JAX, which gives the log density of one step in one
            regime, with its constants. `p` has a value for each of `parameters`. `data` is that
            step's value, or a dict of its columns' values. Any distribution of `hmjax.densities`
            can stand for a ready-made model, as in `Weibull(positive(1.0), positive(5.0))`.
        parameters: The parameters of your own density, declared as for `hmjax.fit`, but neither
            tied nor random. Each regime gets its own copy, or its own value of one such as
            `fixed([0.4, 1.2])` that the density reads as a number. A ready-made model has none, so
            the number of regimes may stand here, as in `Regimes(Normal(), 3)`.
        regimes: The number of regimes, from 1 to 10, for `fit` and `fit_batch`.
        shared: The names of the parameters that are the same in every regime. Regimes are numbered
            so that they rise in the first parameter that differs between them.
        observed: The column or columns that are modelled, if the data have others.
        draw: For your own density, a function `draw(p, data, random)` that gives new observations
            from arrays by step and a NumPy generator. Simulation needs it only for dependent
            columns, or for a density that is neither smooth nor of counts.
        initial: The distribution of the first step's regime. "free" estimates it, "stationary"
            takes the chain's long-run shares, and a probability for each regime fixes it.
        transition_covariates: The columns that act on the log odds of each shift against staying. A
            row's value acts on the step into that row. They need geometric durations.
        forbidden: The (from, to) steps between regimes that cannot happen, counted from 1.
        one_way: Whether the chain starts in regime 1, and can only stay or step to the next.
        min_years: An optimum is degenerate if a regime is expected to hold fewer of the observed
            steps than this. A fit passes over it for the best optimum that is not.
        lags: How many past values of each column your own density is offered. With 2, its dict has
            `growth_lag1` and `growth_lag2` beside `growth`. A bare array is named `y`.
        earlier: How many past regimes your own density reads. Each parameter then gets a first
            axis, so that `p["mean"][0]` is the present regime's, and `p["mean"][2]` is that of two
            steps ago.
        durations: The distribution of sojourn times. "geometric" is a Markov chain's. "poisson" and
            "negative binomial" make the chain semi-Markov, and `transition` then says only which
            regime comes next.
        min_duration: The least sojourn time, in steps. `durations` describes the excess over it.
        longest: For a semi-Markov chain, the sojourn time beyond which the probability of leaving
            is constant. By default it spans the longest sequence, up to 256 steps. A fit's time
            grows in proportion to it.
        formulas: By parameter, a formula such as `"~ s(x) + (1 | ID)"`, written as for `Model`.
            Under `"transition"` it acts on the log odds of each shift against staying. Any other
            parameter has the link that its range implies: the identity, a log or a logit. Each
            shift or regime gets its own coefficients, unless the parameter is `shared`.
        known: A column with the regime, from 1, at the steps where it is known, and gaps elsewhere.
        fixed: By parameter, a value to hold it at, in the data's units: one for all regimes, or one
            for each with None where it is estimated. `"transition"` takes the whole matrix.

    Example:
        Simulated counts, whose mean changes every 30 steps:

        >>> import numpy as np
        >>> import hmjax
        >>> counts = np.random.default_rng(0).poisson(np.repeat([3, 9, 3, 9], 30))
        >>> fit = hmjax.Regimes(hmjax.observations.Poisson(), regimes=2).fit(counts)
        >>> print(fit.estimates["mean"].round(1), fit.shifts)
        [3.1 9.1] [30, 60, 90]

        The same model, with a density of your own. It has two means, two probabilities of a shift,
        and the probability of the first regime.

        >>> from jax.scipy.stats import poisson
        >>> def density(p, y):
        ...     return poisson.logpmf(y, p["mean"])
        >>> hmjax.Regimes(density, {"mean": hmjax.positive(5.0)}).n_parameters
        5

    Note:
        A model with starts and units of its own, such as `Recruitment`, is a subclass that passes
        an `Emission` as `density`, and has its own `rows_of` and `suited_to`.
    """

    fit_type: ClassVar[type[RegimeFit]] = DensityFit
    formulas: dict[str, str] = {}  # noqa: RUF012  (for models that a release stored)
    fixed: dict[str, Any] = {}  # noqa: RUF012

    def __init__(
        self,
        density: LogDensity | Observation | Distribution | Mapping[Any, Any] | Emission,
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
        lags: int = 0,
        earlier: int = 0,
        durations: str = GEOMETRIC,
        min_duration: int = 1,
        longest: int | None = None,
        formulas: Mapping[str, str] | None = None,
        known: str | None = None,
        fixed: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        is_ready_made = isinstance(density, Observation | Distribution | Mapping)
        if is_ready_made and isinstance(parameters, int):
            regimes, parameters = parameters, None  # it has none, so the number comes second
        sojourns = Stays.of(durations, min_duration, longest)
        drivers = _names(transition_covariates)
        chain = Chain.of(regimes, initial, forbidden, one_way, drivers, sojourns)
        self.formulas, self.fixed = _by_name("formulas", formulas), _by_name("fixed", fixed)
        for text in self.formulas.values():
            parse(text)
        if TRANSITION in self.formulas | self.fixed and sojourns and not sojourns.is_geometric:
            raise InputError("With these durations, transition takes no formula or fixed value.")
        if TRANSITION in self.fixed:
            self.fixed[TRANSITION], chain = given.fixed_transition(self.fixed[TRANSITION], chain)
        chain = replace(chain, known=known)
        if not isinstance(density, Emission):
            density = suiting.emission_of(
                density, parameters, _names(observed), draw, lags, earlier
            )
        super().__init__(density, chain, shared=_names(shared), min_years=min_years)
        if isinstance(density, Combined):
            suiting.check_names(density, self.chain, self.shared)

    def fit(
        self,
        data: Data,
        *,
        starts: int | Named | Sequence[Named] | None = None,
        seed: int = defaults.SEED,
        by: str | None = None,
        time: str | None = None,
    ) -> RegimeFit:
        """Fit the model by maximum likelihood, from many starts.

        Args:
            data: A (step,) or (step, column) array, a pandas Series, a dict of columns or a data
                frame. A step that is absent from the calendar, or has a NaN, is a gap.
            starts: The number of starts. By default the model chooses it, and on a long series they
                search a sample of the data first. Or give your own, as a dict such as
                `{"step_mean": [0.5, 2.0]}` in the data's units, or a list of them. A parameter that
                is left out starts at its estimate for one regime.
            seed: The seed of the starts.
            by: The column that tells sequences apart, such as the animals of a tracking study. They
                share all parameters, and no step or lag leads from one into the next.
            time: The column that holds the calendar. By default it is a column `year`, with any
                `month` or `quarter`, or else the index.

        Returns:
            A `DensityFit` at the best optimum that is not degenerate, if there is one. Check its
            `status`.
        """
        data = self._read(data, by, time)
        model = self.suited_to(data)
        rows = model._laid_out(data)
        return model.fit_rows(rows, starts=starts, seed=seed, options=options_for_one(rows))[0]

    def fit_batch(
        self,
        data: Data,
        *,
        starts: int | None = None,
        seed: int = defaults.SEED,
        progress: Progress = None,
    ) -> RegimeBatch:
        """Fit many series, each on its own, in one batch.

        Args:
            data: A (series, step) array, or a dict of them by column. NaN marks gaps and pads short
                series.
            starts: The number of starts for each series, as for `fit`.
            seed: The seed of the starts.
            progress: A function that is called with the share of the work done, from 0 to 1.

        Returns:
            The fits, as arrays whose first axis is the series. Their steps count from 0.
        """
        table = SequenceTable.of_batch(data)
        model = self.suited_to(table)
        return model.fit_rows(model._laid_out(table), starts=starts, seed=seed, progress=progress)

    def fit_rows(self, rows: Rows, **options: Any) -> RegimeBatch:
        """Fit series that are already laid out by `rows_of`, with any `options` of `search`."""
        return RegimeBatch.of(self, rows, self.search(rows, **options))

    def compare(
        self,
        data: Data,
        regimes: Iterable[int] = defaults.COMPARED_REGIMES,
        *,
        progress: Progress = None,
        by: str | None = None,
        time: str | None = None,
        **how: Any,
    ) -> Comparison:
        """Fit each number of regimes, and select one by a parametric bootstrap test.

        From the fewest regimes up, each fit is tested against the next, for as long as p ≤ 0.05.

        Args:
            data: The data, as for `fit`.
            regimes: The numbers of regimes to compare.
            progress: A function that is called with a number that runs from 0 to 1 over the fits,
                and then on to 2 over the tests.
            by: The column that tells sequences apart, as for `Regimes.fit`. `Recruitment` and
                `Growth` take neither this nor `time`.
            time: The column that holds the calendar, as for `Regimes.fit`.
            **how: `bootstrap` is the most replicates of each test, 199 by default and at least 19,
                or 0 to select by AICc. `null="ar1"` makes one regime with AR(1) errors the first
                candidate, where the model has such a form; the default is "independent". `starts`
                is as for `fit`, and `seed` seeds the starts and the tests.

        Returns:
            The fits, the tests and the selected model.
        """
        data = self._read(data, by, time)
        model = self.suited_to(data)
        models, rows = selection.variants(model, regimes), model._laid_out(data)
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
        """Run `compare` on each of many series on its own, in one batch.

        Args:
            series: By name, the data of each series, as for `fit`.
            regimes: The numbers of regimes to compare.
            progress: A function that is told of the progress, as for `compare`.
            **how: `bootstrap`, `null`, `starts` and `seed`, as for `compare`.

        Returns:
            Each series' comparison, under its name.
        """
        if getattr(self, "drift", None):
            raise InputError("With drift, compare one series at a time.")
        series = {name: self._read(data, name=name) for name, data in series.items()}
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
        time: str | None = None,
        **how: Any,
    ) -> Retrospective:
        """Find how soon each shift could have been seen.

        It repeats `compare` with the data that there were at each time since the first shift.

        Args:
            data: One sequence, as for `fit`.
            regimes: The numbers of regimes to compare.
            progress: A function that is told of the progress, as for `compare`.
            time: The column that holds the calendar, as for `compare`.
            **how: `bootstrap`, `null`, `starts` and `seed`, as for `compare`.

        Returns:
            What was selected at each of those times, and the delay until each shift was seen.
        """
        if how.pop("by", None) is not None:
            raise InputError("A retrospective is of one sequence. Give its rows alone, without by.")
        counts, options = list(regimes), options_of(Selection, how)
        data = self._read(data, time=time)
        whole = self.compare(data, counts, **how)
        models = selection.variants(self.suited_to(data), counts)
        return retrospective(whole, models, options, progress)

    def rows_of(self, data: Data, like: Named | None = None) -> Rows:
        """One series as padded arrays, with the time origin and the scales of `like`."""
        table = SequenceTable.of(data)
        return self.for_new_data(table)._laid_out(table, like)

    def suited_to(self, data: Data) -> Self:
        """The model, once its emission knows the form of these data, such as their columns."""
        anew = copy.copy(self)
        anew.terms = ()
        return anew._suited_to_all([data])

    def for_new_data(self, data: Data) -> Self:
        return self._suited_to_all([data])

    def _suited_to_all(self, series: Sequence[Data]) -> Self:
        if not isinstance(self.emission, Combined):
            return self.suited_to(series[0])
        tables, chain = [SequenceTable.of(data) for data in series], self.chain
        if chain.stays:
            longest = max(table.calendar.lengths.max() for table in tables)
            chain = replace(chain, stays=chain.stays.for_steps(longest))
        read = [name for text in self.formulas.values() for name in parse(text).columns()]
        emission = suiting.suited(
            self.emission, tables, chain, self.shared, [*read, *filter(None, [chain.known])]
        )
        held = {name: values for name, values in self.fixed.items() if name != TRANSITION}
        emission = given.with_fixed(emission, held, self.regimes, self.shared)
        terms = self.terms or varying.terms_of(self.formulas, emission, tables)
        model = self.with_emission(emission.with_formulas(self.formulas))
        differ = any(len(values) > 1 for values in model.fixed_values.values())
        labelled = differ or bool(chain.known) or tells_regimes_apart(emission.by_regime)
        model.chain, model.terms = replace(chain, labelled=labelled), terms
        return model

    @property
    def fixed_values(self) -> Mapping[str, Floats]:
        return {**super().fixed_values, **{k: v for k, v in self.fixed.items() if k == TRANSITION}}

    def _read(
        self, data: Data, by: str | None = None, time: str | None = None, name: Hashable = None
    ) -> Data:
        """A user's columns on their calendar. A model with its own emission reads its own data."""
        if isinstance(self.emission, Combined):
            with _naming(name):
                return SequenceTable.of(data, by, time)
        if by is not None or time is not None:
            raise InputError(f"{type(self).__name__} takes one series by year, without by or time.")
        return data

    def _laid_out(self, data: Data, like: Named | None = None) -> Rows:
        """`rows_of`, for what `_read` gave and a model that is already suited to it."""
        if not isinstance(self.emission, Combined):
            return self.rows_of(data, like)
        return laying_out.rows_of(self.emission, self.chain, self.terms, data, like)

    def _named_rows(self, data: Data, name: Hashable) -> Rows:
        with _naming(name):
            return self._laid_out(data)

    def _approach(
        self, rows: Rows, starts: Starts | None, seed: int
    ) -> tuple[BatchedLikelihood, Starts]:
        if not isinstance(self.emission, Combined):
            return super()._approach(rows, starts, seed)
        if isinstance(starts, Mapping | list | tuple) and not self.has_effects:
            own = [starts] if isinstance(starts, Mapping) else starts
            make = partial(given.working_starts, self.emission, self.parameters(), own)
            starts = StartsFrom(len(own), make)
        if self.likelihood.formulas:
            return super()._approach(rows, starts, seed)
        if starts is None or isinstance(starts, int | np.integer):
            count = None if starts is None else whole_number("starts", starts, 1, MOST_STARTS)
            if from_pilots := approach.from_pilots(self, width_of(rows), count, seed):
                return from_pilots
        return approach.batching_mode(self, width_of(rows)), self._starts_for(rows, starts, seed)


def _by_name(what: str, given: Mapping[str, Any] | None) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{what} is a dict by parameter, such as 'transition'; got {given!r}.")
    return dict(given or {})


def _names(given: Names) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(map(str, given))


@contextmanager
def _naming(series: Hashable) -> Iterator[None]:
    """Put a series' name in any error, if it has one."""
    try:
        yield
    except InputError as error:
        if series is None:
            raise
        raise InputError(f"{series}: {error}") from None
