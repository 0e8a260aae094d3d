"""From a table of the user's to the rows that the engine takes."""

from collections.abc import Mapping, Sequence

import numpy as np

from hmjax.core.arrays import Bools, Floats, Ints, Named
from hmjax.errors import InputError, listed, warn
from hmjax.markov.chain import Chain
from hmjax.markov.combined import refusals, varying
from hmjax.markov.combined.emission import Combined
from hmjax.markov.combined.suiting import values_of
from hmjax.markov.formulas import design_rows
from hmjax.markov.observations.columns import Scale, scale_keys, seen_key
from hmjax.markov.rows import (
    CALENDAR,
    KNOWN,
    RESTART,
    Rows,
    calendar_of,
    column,
    covariate_rows,
    given,
    padded_width,
)
from hmjax.markov.sequences.calendar import YEAR, Calendar
from hmjax.markov.sequences.table import SequenceTable
from hmjax.terms.centred import CentredTerms


def rows_of(
    emission: Combined,
    chain: Chain,
    formulas: Sequence[CentredTerms],
    table: SequenceTable,
    like: Named | None = None,
) -> Rows:
    """Lay out a table as the padded (series, step) arrays that the likelihood takes.

    `like` is the rows of an earlier fit, whose scales and any first year are then used.
    """
    if like is not None and all(map(_is_of_years, (table.calendar, calendar_of(like)))):
        table = table.since(like["first_year"][0])
    calendar, lags = table.calendar, {lag.name: lag for lag in emission.lags}
    drivers = chain.covariates
    labels = {model.name: model.labels for model, _ in emission.parts}
    padding = (0, 0), (0, padded_width(len(calendar)) - len(calendar))
    values = {
        name: np.pad(
            values_of(name, table, lags, labels.get(name, ())), padding, constant_values=np.nan
        )
        for name in dict.fromkeys(
            [*emission.columns, *drivers, *(lag.source for lag in emission.lags)]
        )
    }
    if len({array.shape for array in values.values()}) > 1:
        sizes = ", ".join(f"{name} has {len(array)}" for name, array in values.items())
        raise InputError(f"Every column needs as many series; {sizes}.")
    count, width = values[emission.observed[0]].shape
    frame, lacking = varying.complete_frame(formulas, emission, table)
    for name, has_gap in lacking.items():
        is_lost = np.pad(has_gap, padding) & ~np.isnan(values[name])
        values[name][is_lost] = np.nan
        words = f"{is_lost.sum():,} steps lack a column that its formulas read, and count as gaps."
        warn(name, [words] * bool(is_lost.any()))

    is_one_new_series = like is None and not table.is_batch
    seen = _where_seen(emission, values, table, must_be=is_one_new_series)
    first_year = calendar.times[0] if calendar.times.dtype.kind == "i" else 0
    rows: Rows = {
        "observed": np.any([*seen.values()], axis=0) * 1.0,
        "first_year": np.full(count, first_year),
        "length": _without_padding({k: values[k] for k in emission.observed})
        if table.is_batch
        else np.full(count, len(calendar)),
        CALENDAR: np.full(count, np.array(None)),
        **{given(name): array for name, array in values.items()},
        **{seen_key(name): own * 1.0 for name, own in seen.items() if emission.has_own_gaps},
        **_without_gaps(emission, values, seen),
    }
    rows[CALENDAR].fill(calendar)
    if emission.has_sequences:
        rows[RESTART] = np.zeros((count, width))
        rows[RESTART][:, calendar.firsts] = 1
    if chain.known and (like is None or chain.known in table.cells):
        rows[KNOWN] = np.pad(varying.known_regimes(chain.known, chain.regimes, table), padding)
    rows |= design_rows(formulas, frame, rows) if formulas else {}
    for name in emission.columns:
        keys = scale_keys(name)
        own = np.array([Scale.of(series) for series in values[name]]).T
        rows |= dict(zip(keys, own, strict=True)) | {k: like[k] for k in keys if like and k in like}
    for name in drivers:
        refusals.check_driver(name, values[name], table, must_vary=like is None)
        rows |= covariate_rows(name, values[name], like)
    if is_one_new_series:
        refusals.check_rank([part.model for part in emission.parts], drivers, values)
    return emission.with_derived(rows)


def _without_padding(values: Mapping[str, Floats]) -> Ints:
    """Each series' length: the number of steps up to the last that has any value."""
    has_any = ~np.isnan([*values.values()]).all(0)
    return np.maximum((has_any * np.arange(1, has_any.shape[1] + 1)).max(1), 1)


def _is_of_years(calendar: Calendar) -> bool:
    """Whether the data are one sequence by whole years."""
    return (
        calendar.source == YEAR and calendar.times.dtype.kind == "i" and calendar.sequences is None
    )


def _where_seen(
    emission: Combined, values: Mapping[str, Floats], table: SequenceTable, must_be: bool
) -> dict[str, Bools]:
    """For each observed column, the (series, step) places that have all that it needs."""
    seen: Rows = {}
    for model, _ in emission.parts:
        for name in model.columns:
            refusals.check_support(model, name, values[name], table)
            seen[name] = ~np.isnan([values[needed] for needed in model.needs(name)]).any(0)
            if must_be and not seen[name].any():
                raise InputError(f"No row has a value in all of {listed(model.needs(name))}.")
    return seen


def _without_gaps(
    emission: Combined, values: Mapping[str, Floats], seen: Mapping[str, Bools]
) -> Rows:
    """The columns with harmless numbers in their gaps, taken from the step with the most data."""
    fullest = np.sum([*seen.values()], axis=0).argmax(1)[:, None]
    filled = {}
    for name in emission.columns:
        users = [one for one in seen if name in emission.part_of(one).model.needs(one)]
        is_used = np.any([seen[one] for one in users], axis=0)
        usable = np.where(
            np.take_along_axis(is_used, fullest, 1), fullest, is_used.argmax(1)[:, None]
        )
        stand_in = np.nan_to_num(np.take_along_axis(values[name], usable, 1), nan=1.0)
        filled[column(name)] = np.where(is_used, values[name], stand_in)
    return filled
