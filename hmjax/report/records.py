"""Results as strict JSON: one object a line, with null for anything that is not finite."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from hmjax.markov.results import RegimeFit
    from hmjax.markov.selection import Comparison
    from hmjax.studies.recruitment import Study

MOST_OPTIMA = 20


def json_line(record: Mapping[str, Any]) -> str:
    return json.dumps(_plain(record), allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def comparison_record(series: str | None, comparison: "Comparison") -> dict[str, Any]:
    return {
        "series": series,
        "years": next(iter(comparison.fits.values())).n_years,
        "selected": comparison.selected,
        "selected_by": "aicc",
        "warnings": comparison.warnings,
        "left_out": [{"regimes": k, "reason": why} for k, why in comparison.left_out.items()],
        "fits": [_fit_record(fit) for fit in comparison.fits.values()],
    }


def _fit_record(fit: "RegimeFit") -> dict[str, Any]:
    limits = fit.intervals()
    others = [o for o in fit.optima if o.degenerate][: MOST_OPTIMA // 2]
    proper = [o for o in fit.optima if not o.degenerate][: MOST_OPTIMA - len(others)]
    return {
        "regimes": fit.regimes,
        "autocorrelated": False,
        "parameters": fit.n_parameters,
        "nll": fit.nll,
        "aicc": fit.aicc,
        "bic": fit.bic,
        "status": fit.status,
        "message": fit.message,
        "on_bound": fit.on_bound,
        "unidentified": fit.unidentified,
        "shifts": fit.shifts,
        "estimates": fit.estimates,
        "se": fit.se,
        "lower": {name: pair[0] for name, pair in limits.items()},
        "upper": {name: pair[1] for name, pair in limits.items()},
        "year": fit.years,
        "regime": fit.path.to_numpy(),
        "probabilities": fit.probabilities.to_numpy(),
        "optima": [
            {"nll": o.nll, "starts": o.starts, "degenerate": o.degenerate}
            for o in sorted(proper + others, key=lambda o: o.nll)
        ],
    }


def study_record(study: "Study") -> dict[str, Any]:
    return {
        "study": study.name,
        "replicates": len(study.replicates),
        "seed": study.seed,
        "starts": study.starts,
        "selected": study.selected,
        "none_selected": len(study.replicates) - sum(study.selected.values()),
        "all_years_right": study.all_years_right,
        "share_right": study.share_right,
        "statuses": study.statuses,
        "parameters": study.summary().to_dict("records"),
    }
