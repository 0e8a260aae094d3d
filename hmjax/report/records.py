"""Results as strict JSON: one object a line, with null for anything that is not finite."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hmjax.markov.joint import Joint
from hmjax.markov.model_selection.comparison import Comparison
from hmjax.markov.results.fit import RegimeFit

_TEST = (
    "null",
    "alternative",
    "null_autocorrelated",
    "statistic",
    "replicates",
    "exceeded",
    "p_value",
    "rejected",
)
MOST_OPTIMA = 20


def json_line(record: Mapping[str, Any]) -> str:
    return json.dumps(plain(record), allow_nan=False)


def plain(value: Any) -> Any:
    """The value in Python's own lists, dicts and numbers, with None for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if value is pd.NA:
        return None
    return None if isinstance(value, float) and not np.isfinite(value) else value


def tests_of(comparison: Comparison) -> list[dict[str, Any]]:
    """A record for each of the comparison's bootstrap tests."""
    return [{name: getattr(test, name) for name in _TEST} for test in comparison.tests]


def comparison_record(series: str | None, comparison: Comparison) -> dict[str, Any]:
    """One series' comparison of regimes, with every fit, as `--json` prints it."""
    first = comparison.every_fit[0]
    emission = first.model.emission
    return {
        "series": series,
        **({"stocks": emission.names} if isinstance(emission, Joint) else {}),
        "finding": comparison.finding and comparison.finding.record(),
        "years": first.n_years,
        "selected": comparison.selected,
        "selected_by": comparison.selected_by,
        "verdict": comparison.verdict,
        "tests": tests_of(comparison),
        "warnings": comparison.warnings,
        "left_out": [{"regimes": k, "reason": why} for k, why in comparison.left_out],
        "fits": [_fit_record(f) | {"selected": f is comparison.best} for f in comparison.every_fit],
    }


def _fit_record(fit: RegimeFit) -> dict[str, Any]:
    limits = fit.intervals()
    others = [o for o in fit.optima if o.degenerate][: MOST_OPTIMA // 2]
    proper = [o for o in fit.optima if not o.degenerate][: MOST_OPTIMA - len(others)]
    return {
        "regimes": fit.regimes,
        "autocorrelated": fit.autocorrelated,
        "parameters": fit.n_parameters,
        "nll": fit.nll,
        "aicc": fit.aicc,
        "bic": fit.bic,
        "status": fit.status,
        "message": fit.message,
        "on_bound": fit.on_bound,
        "unidentified": fit.unidentified,
        "shifts": fit.shifts,
        "shift_intervals": fit.shift_intervals().to_dict("records"),
        "residual_checks": fit.residual_checks()._asdict(),
        "estimates": fit.estimates,
        "se": fit.se,
        "lower": {name: pair[0] for name, pair in limits.items()},
        "upper": {name: pair[1] for name, pair in limits.items()},
        "year": fit.years,
        "regime": fit.path.to_numpy(),
        "probabilities": fit.probabilities.to_numpy(),
        "optima": [
            {"nll": o.nll, "starts": o.starts, "degenerate": o.degenerate, "status": o.status}
            for o in sorted(proper + others, key=lambda o: o.nll)
        ],
    }
