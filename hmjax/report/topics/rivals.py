"""A stock's cusp, and its empirical dynamics: in words, as JSON and as tables."""

import numpy as np

from hmjax.fisheries.cusp.evidence import LEAST_FOLDED, CuspEvidence
from hmjax.fisheries.edm.evidence import Dynamics
from hmjax.report.analysis import StockAnalysis
from hmjax.report.extras import Extra


def cusp_analysis(found: CuspEvidence) -> StockAnalysis:
    fit, best = found.fit, found.comparison["aicc"].idxmin()
    splitter = fit.model.terms["beta"].names[0]
    if np.isnan(found.p_value):
        answer = "The cusp was not tested, and AICc alone often finds one that is not there."
    elif found.is_supported:
        answer = f"Recruitment has two stable states, split by {splitter}: p = {found.p_value:.2g}."
    elif found.p_value > 0.05:
        answer = f"No good evidence of a cusp: p = {found.p_value:.2g}."
    else:
        answer = f"Recruitment is not linear (p = {found.p_value:.2g}), but a cusp is not shown."
    details = [
        f"{found.folded:.0%} of the years have two stable states, and a cusp needs "
        f"{LEAST_FOLDED:.0%}. AICc selects the {best} model.",
        "The test is against a linear model with AR(1) errors (autocorrelation "
        f"{found.phi:.2f}). A lasting shift from another cause can look like a cusp too.",
    ]
    tables = {
        "models": found.comparison.reset_index(),
        "tried": found.tried.reset_index(),
        "parameters": fit.table().rename_axis("name").reset_index(),
        "years": fit.data.join(fit.fitted()),
    }
    note = f"Limits are 95% Wald, and take the years as independent. Status {fit.message}"
    extras = [
        Extra("", "Comparison", tables["models"]),
        *[Extra("", "What β follows", tables["tried"])] * (len(found.tried) > 1),
        Extra("", "Parameters of the cusp", tables["parameters"], note),
    ]
    record = {
        "supported": found.is_supported,
        "p_value": found.p_value,
        "folded": found.folded,
        "beta": splitter,
        "status": fit.status,
        **{name: tables[name].to_dict("records") for name in ("models", "tried", "parameters")},
    }
    doubts = () if fit.status.has_estimates else (f"The fit of the cusp is {fit.message}",)
    return StockAnalysis(
        [answer, *details], [one.section() for one in extras], record, tables, fit, doubts
    )


def dynamics_analysis(found: Dynamics, quantity: str) -> StockAnalysis:
    projection, test = found.projection, found.test
    rho = projection.skill.loc[projection.best, "rho"]
    both = projection.forecasts.dropna()
    ratio = np.sqrt(
        ((both["predicted"] - both["observed"]) ** 2).mean() / both["observed"].var(ddof=0)
    )
    kind = (
        "Recruitment is nonlinear"
        if test.p_value <= 0.05
        else "No good evidence of nonlinear dynamics"
    )
    drivers = [
        f"{row.Index} (lag {row.lag}, p = {row.p_value:.2g})"
        for row in found.drivers.query("p_value <= 0.05").itertuples()
    ]
    lead = [
        f"{kind}: p = {test.p_value:.2g}.",
        f"Read back from recruitment better than by chance: {', '.join(drivers) or 'no driver'}.",
        f"The best of {len(projection.skill)} embeddings of {quantity}, of size {projection.best}, "
        f"forecasts the next with ρ = {rho:.2f}. Its RMSE is {ratio:.2f} times that of their mean"
        + (", so it has no skill, and the tests can show little." if ratio >= 1 else "."),
    ]
    tables = {
        "simplex": projection.skill.reset_index(),
        "smap": test.smap.skill.reset_index(),
        "drivers": found.drivers.reset_index(),
        "cross_map": found.convergence.reset_index(),
        "forecasts": projection.forecasts.reset_index(),
    }
    note = (
        "p compares the best lag with that of series of the same spectrum. Recruits become SSB, so "
        "SSB can be read back without being a cause."
    )
    extras = [
        Extra("", "Cross mapping", tables["drivers"].round(3), note),
        Extra("", "Simplex projection, by the size of the embedding", tables["simplex"].round(3)),
        Extra("", "S-maps, from linear to local", tables["smap"].round(3)),
    ]
    record = {"size": projection.best, "rho": rho, "theta": test.smap.best, "gain": test.gain}
    record |= {"p_value": test.p_value, "drivers": tables["drivers"].to_dict("records")}
    return StockAnalysis(lead, [one.section() for one in extras], record, tables, found)
