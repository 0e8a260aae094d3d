"""From the user's arguments to an emission, and then to one that knows the form of the data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hmjax.core.arrays import Floats
from hmjax.core.backend.parallel import is_debugging
from hmjax.densities import Distribution
from hmjax.errors import InputError, choice, listed, warn, whole_number
from hmjax.markov.chain import Chain
from hmjax.markov.combined.emission import Combined, Lag, Part, reported_as
from hmjax.markov.custom.by_regime import with_values_by_regime
from hmjax.markov.custom.density import Density
from hmjax.markov.custom.of_distribution import OfDistribution, observation_of
from hmjax.markov.custom.separating import separated
from hmjax.markov.observations.base import Observation, lag_name
from hmjax.markov.observations.regression import MOST_LAGS
from hmjax.markov.sequences.calendar import YEAR
from hmjax.markov.sequences.table import COLUMNS, SequenceTable

_LONGEST_LAG_FOUND = 60
_FEWEST_TO_SHOW_A_LAG = 10


def emission_of(
    density: Any,
    parameters: Any,
    observed: tuple[str, ...],
    draw: Callable[..., Any] | None,
    lags: int,
    earlier: int,
) -> Combined:
    """The emission that the arguments of `Regimes` describe, before it has seen any data."""
    if isinstance(density, type) and issubclass(density, Observation):
        raise InputError(f"Call it, as {density.__name__}().")
    if not isinstance(density, Observation | Distribution | Mapping):
        counts = (
            whole_number("lags", lags, 0, MOST_LAGS),
            whole_number("earlier", earlier, 0, MOST_LAGS),
        )
        density = Density.of(density, {} if parameters is None else parameters, draw, *counts)
    elif parameters is not None or draw is not None or lags or earlier:
        raise InputError(
            "parameters, draw, lags and earlier are for a density of your own. A ready-made model "
            "takes fixed= and a fit's starts=, and has lags of its own, as in Regression(lags=1)."
        )
    return Combined(_parts_of(density, observed))


def check_names(emission: Combined, chain: Chain, shared: frozenset[str]) -> None:
    """Refuse names that clash or are unknown, and a model in which nothing switches."""
    declared = emission.parameters()
    names = dict.fromkeys(map(reported_as, declared))
    for name in names.keys() & {"transition", "initial", "duration", *chain.quantities}:
        raise InputError(f"The chain has a quantity called {name!r}. Rename the parameter.")
    for name in sorted(shared):
        choice("parameter to share", name, names)
    own = [p for name, p in declared.items() if reported_as(name) not in shared]
    if not any((p.index >= 0).any() or p.start.shape[:1] == (chain.regimes,) for p in own):
        raise InputError("At least one parameter must be estimated and differ by regime.")
    if chain.stays and emission.earlier:
        raise InputError(
            "A density that reads earlier regimes needs geometric durations, with no min_duration."
        )


def _parts_of(models: Any, observed: tuple[str, ...]) -> tuple[Part, ...]:
    """One model of the `observed` columns, or a dict of models by column or tuple of columns."""
    models = observation_of(models) if isinstance(models, Distribution) else models
    if isinstance(models, Observation):
        return (Part(models.knowing(columns=observed)),)
    if observed or not models:
        raise InputError(
            "A dict of observation models names its columns itself, without observed=."
        )
    parts = []
    for key, model in models.items():
        model = observation_of(model) if isinstance(model, Distribution) else model
        if not isinstance(model, Observation):
            raise InputError(
                f"The model of {key!r} must be one of hmjax.observations, such as Normal(), or a "
                f"distribution of hmjax.densities; got {model!r}."
            )
        names = tuple(map(str, key)) if isinstance(key, tuple) else (str(key),)
        parts.append(Part(model.knowing(columns=names), "_".join([*names, ""]) * (len(models) > 1)))
    for k, (model, _) in enumerate(parts):
        from_here = [name for later in parts[k:] for name in later.model.columns]
        if twice := [name for name in model.columns if from_here.count(name) > 1]:
            raise InputError(f"{twice[0]} has two observation models. Give it one.")
        if early := [name for name in model.reads if name in from_here]:
            raise InputError(f"{model.name} depends on {early[0]}, so list that column before it.")
    return tuple(parts)


def suited(
    emission: Combined,
    tables: Sequence[SequenceTable],
    chain: Chain,
    shared: frozenset[str],
    spoken_for: Sequence[str],
) -> Combined:
    """The emission, set up for the columns, lags, sequences and gaps of all these series.

    The columns `spoken_for` are never taken for observations.
    """
    first, drivers = tables[0], chain.covariates
    reach = max(part.model.reach for part in emission.parts)
    offered = {
        lag_name(name, steps): Lag(lag_name(name, steps), name, steps)
        for name in first.cells
        for steps in range(1, reach + 1)
        if lag_name(name, steps) not in first.cells
    }
    parts = []
    for model, prefix in emission.parts:
        own = frozenset(name.removeprefix(prefix) for name in shared if name.startswith(prefix))
        if isinstance(model, Density) and not isinstance(model, OfDistribution):
            model = _with_columns(model, first, offered)
        else:
            names = model.columns or _only_columns(model, first, [*drivers, *spoken_for])
            model = model.suited_to(names, {name: _all_cells(name, tables) for name in names})
        if isinstance(model, Density):
            model = with_values_by_regime(model, chain.regimes, own)
            model = _split_by_column(
                model if is_debugging() else model.as_traced(), tables, offered
            )
        parts.append(Part(model.sharing(own), prefix))

    known = replace(emission, parts=tuple(parts), form=first.form)
    covariates = dict.fromkeys([*known.columns[len(known.observed) :], *drivers])
    lags = [offered.get(name) or as_a_lag(name, known, first) for name in covariates]
    return replace(
        known,
        lags=tuple(filter(None, lags)),
        has_sequences=any(len(table.calendar.firsts) > 1 for table in tables),
        has_own_gaps=len({frozenset(m.needs(name)) for m, _ in parts for name in m.columns}) > 1,
    )


def values_of(
    name: str, table: SequenceTable, lags: Mapping[str, Lag], labels: Sequence[str] = ()
) -> Floats:
    """(series, step): a column of the table, or a lag of one that it lacks."""
    if name in table.cells or name not in lags:
        return table.values(name, labels)
    return table.lagged(table.values(lags[name].source), lags[name].steps)


def _all_cells(name: str, tables: Sequence[SequenceTable]) -> Any:
    """One column's cells from all the series, end to end. Each series must have it."""
    for table in tables:
        if name not in table.cells:
            raise InputError(f"Unknown column {name!r}. Choose from {', '.join(table.cells)}.")
    return np.concatenate([np.asarray(table.cells[name]).ravel() for table in tables])


def _only_columns(
    model: Observation, table: SequenceTable, drivers: Sequence[str]
) -> tuple[str, ...]:
    """What a model with no `observed` must be meant for: the columns that serve nothing else."""
    covariates = model.knowing(columns=("",)).reads
    left = [name for name in table.unspoken_for if name not in (*drivers, *covariates)]
    numbers = [name for name in left if np.asarray(table.cells[name]).dtype.kind in "iufb"]
    if not left:
        raise InputError("No column is left to model. Name it with observed=.")
    return tuple(numbers if model.takes_several and numbers else left)


def _with_columns(density: Density, first: SequenceTable, offered: Mapping[str, Lag]) -> Density:
    """A user's density, told which columns it models and which are its covariates."""
    if first.form != COLUMNS and not density.lags:
        return density.knowing(form=first.form, columns=tuple(first.cells), covariates=())
    read = density.columns_read([*first.cells, *offered])
    candidates = [name for name in read if name != YEAR and name not in offered]
    is_named = density.form == COLUMNS and bool(density.columns)
    observed = density.columns if is_named else tuple(candidates)
    is_ambiguous = len(observed) > 1 and not is_named and first.form == COLUMNS
    if not observed or is_ambiguous or not set(observed) <= set(read):
        raise InputError(
            f"The density reads the columns {listed(read)}. Say which is the observation, with "
            "observed=; any others are covariates."
        )
    covariates = tuple(name for name in read if name not in observed)
    return density.knowing(form=COLUMNS, columns=observed, covariates=covariates)


def _split_by_column(
    density: Density, tables: Sequence[SequenceTable], offered: Mapping[str, Lag]
) -> Density:
    """A density of several columns as one for each, where it is their sum."""
    if len(density.columns) == 1 or density.owners:
        return density

    values = {
        name: np.concatenate([values_of(name, table, offered).ravel() for table in tables])
        for name in (*density.columns, *density.reads)
    }
    absent = np.isnan([values[name] for name in density.columns])
    density = separated(density, values)
    if not density.owners and (lost := int((absent.any(0) & ~absent.all(0)).sum())):
        advice = "return a dict with each column's whole log density, or use MultivariateNormal"
        warn(
            listed(density.columns),
            [
                f"{lost:,} steps have only some of these columns. The density does not "
                f"split into one for each, so those steps count as gaps. To use them, {advice}."
            ],
        )
    return density


def as_a_lag(name: str, emission: Combined, table: SequenceTable) -> Lag | None:
    """The `Lag` of an observed column that this covariate equals, or None if there is none.

    A covariate that the user made by shifting a column must follow it in simulations too.
    """
    own = table.values(
        name, emission.part_of(name).model.labels if name in emission.observed else ()
    )
    for source in emission.observed:
        values = table.values(source, emission.part_of(source).model.labels)
        for steps in range(1, min(_LONGEST_LAG_FOUND, own.shape[1] - _FEWEST_TO_SHOW_A_LAG) + 1):
            is_same_sequence = table.calendar.elapsed[steps:] >= steps
            for stop in (200, None):  # most lags are ruled out by the first few steps
                pairs = np.stack([own[:, steps:][:, :stop], values[:, :-steps][:, :stop]])
                pairs = pairs[:, ~np.isnan(pairs).any(0) & is_same_sequence[:stop]]
                if not (is_lag := np.allclose(pairs[0], pairs[1], rtol=1e-9, atol=0)):
                    break
            if pairs.shape[1] < _FEWEST_TO_SHOW_A_LAG or not np.ptp(pairs[0]):
                continue
            if is_lag:
                return Lag(name, source, steps)
            if steps == 1 and _is_a_function_of(*pairs):
                warn(
                    name,
                    [
                        f"It looks like a function of the last {source}, and simulations would "
                        f"not follow that. Pass the last {source} itself, and transform it in "
                        "the density."
                    ],
                )
    return None


def _is_a_function_of(values: Floats, source: Floats) -> bool:
    """Whether `values` rise or fall exactly with `source`, and `source` is no mere trend."""
    ranks, source_ranks = pd.Series(values).rank(), pd.Series(source).rank()
    is_in_step = (ranks == source_ranks).all() or (ranks + source_ranks == len(values) + 1).all()
    return bool(is_in_step) and len(np.unique(np.sign(np.diff(source))[np.diff(source) != 0])) > 1
