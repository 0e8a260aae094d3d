"""A level that drifts within its regimes: one formula of the year, which all of them share."""

from copy import copy
from typing import TypeVar

import numpy as np
import pandas as pd

from hmjax.core.arrays import Named
from hmjax.errors import InputError
from hmjax.markov.formulas import design_rows
from hmjax.markov.model import RegimeModel
from hmjax.markov.rows import Rows
from hmjax.terms.centred import CentredTerms
from hmjax.terms.formula import parse

Drifting = TypeVar("Drifting", bound=RegimeModel)


def formula_of(drift: bool | str) -> str | None:
    """The formula that a model's argument `drift` stands for."""
    text = ("~ s(year)" if drift else None) if isinstance(drift, bool) else drift
    if text is not None and set(parse(text).columns()) - {"pi"} != {"year"}:
        raise InputError(f"drift is True, or a formula of the year such as '~ year'; got {text!r}.")
    return text


def suited(model: Drifting, data: object, level: str, unit: float) -> Drifting:
    """The model with any drift in the log of `level`, over the years of one series that have data.

    `unit` is the size of a drift that matters.
    """
    if not (text := getattr(model, "drift", None)):
        return model
    model = copy(model)
    model.terms = ()
    rows = model.rows_of(data)
    frame = pd.DataFrame({"year": rows["first_year"][0] + np.flatnonzero(rows["observed"][0])})
    model.terms = (CentredTerms(level, text, frame, unit, has_intercept=False),)
    return model


def with_design(terms: tuple[CentredTerms, ...], rows: Rows, like: Named | None) -> Rows:
    """One series' rows with the drift's design. Beyond the years of `like`, the drift is held."""
    if not terms:
        return rows
    seen = np.flatnonzero((like or rows)["observed"][0])
    years = rows["first_year"][0] + np.arange(rows["length"][0]).clip(seen[0], seen[-1])
    return rows | design_rows(terms, pd.DataFrame({"year": years}), rows)


def refuse(model: object, what: str) -> None:
    """For work that would take each regime's level as constant."""
    if getattr(model, "drift", None):
        raise InputError(f"A model with drift cannot serve {what}. Leave drift out.")
