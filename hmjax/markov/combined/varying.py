"""The formulas and known regimes of a user's model, set up on a table and laid out."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from hmjax.core.arrays import Bools, Floats
from hmjax.errors import InputError, choice, listed, warn
from hmjax.markov.combined.emission import Combined
from hmjax.markov.combined.refusals import NEEDED
from hmjax.markov.combined.suiting import as_a_lag
from hmjax.markov.observations.columns import Scale
from hmjax.markov.rows import TRANSITION
from hmjax.markov.sequences.table import SequenceTable
from hmjax.terms.centred import CentredTerms
from hmjax.terms.formula import parse


def terms_of(
    formulas: Mapping[str, str], emission: Combined, tables: Sequence[SequenceTable]
) -> tuple[CentredTerms, ...]:
    """Each formula with the levels and knots of these data."""
    found = []
    for name, text in formulas.items():
        choice("parameter for a formula", name, dict.fromkeys([TRANSITION, *emission.links]))
        frame = pd.concat([table.frame(parse(text).columns()) for table in tables]).dropna()
        for column in frame:
            if column in emission.observed:
                raise InputError(
                    f"{column} is observed, and the formula of {name} reads it. To take it as "
                    "given, also in simulations and forecasts, copy it to another column."
                )
            is_numeric = frame[column].dtype.kind == "f" and column in tables[0].cells
            if is_numeric and (lag := as_a_lag(column, emission, tables[0])):
                remedy = "Use transition_covariates, or Regression(lags=), for them to follow it."
                warn(column, [f"It is a lag of {lag.source}, and simulations keep it. {remedy}"])
        unit = 1.0
        if name != TRANSITION and emission.links[name].is_identity and name not in emission.angles:
            model = emission.owner_of(name).model
            unit = 1.0 if model.labels else Scale.of(tables[0].values(model.name).ravel()).sd
        found.append(CentredTerms(name, text, frame, unit))
    return tuple(found)


def complete_frame(
    formulas: Sequence[CentredTerms], emission: Combined, table: SequenceTable
) -> tuple[pd.DataFrame, dict[str, Bools]]:
    """The formulas' columns with any gaps filled, and by observed column the steps that had one."""
    frame = table.frame([name for one in formulas for name in one.reads])
    lacking: dict[str, Bools] = {}
    for one in formulas:
        has_gap = (
            frame[one.reads].isna().to_numpy().reshape(-1, len(table.calendar), len(one.reads))
        )
        if one.name != TRANSITION:
            for name in emission.owner_of(one.name).model.columns:
                lacking[name] = has_gap.any(2) | lacking.get(name, False)
            continue
        for series, step, k in np.argwhere(has_gap & (table.calendar.elapsed > 0)[:, None])[:1]:
            raise InputError(f"{table.where(series, step)}: {one.reads[k]} has no value. {NEEDED}")
    return frame.ffill().bfill().infer_objects(), lacking


def known_regimes(name: str, regimes: int, table: SequenceTable) -> Floats:
    """(series, step): the regime from 1 where the column `name` gives it, and elsewhere 0."""
    values = table.values(name)
    for series, step in np.argwhere(~np.isnan(values) & ~np.isin(values, range(1, regimes + 1)))[
        :1
    ]:
        raise InputError(
            f"{table.where(series, step)}: {name} is {values[series, step]:g}. A known regime is "
            f"one of {listed(range(1, regimes + 1))}, and an unknown one is left empty."
        )
    return np.nan_to_num(values)
