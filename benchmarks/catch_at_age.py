"""Gulf of Maine cod beside TMB: one fit and the self-test, with errors of SSB, F and recruits.

    python benchmarks/catch_at_age.py [REPLICATES [TMB_REPLICATES]]

Both sides begin at the same values, and use every core for the self-test. TMB fits only the first
replicates, and its time is scaled up. hmjax's times are from an empty cache, and TMB's leave out
the compiling of its template.
"""

import resource
import sys
import time

import jax
import numpy as np
import pandas as pd
from common import HERE, Template, reference, rscript

import hmjax
from hmjax.core.backend.parallel import worker_devices
from hmjax.fisheries.catch_at_age.declaring import virtual_population
from hmjax.studies.simulating import trials_of


def as_r(values):
    """Source code for a list of vectors and matrices."""

    def one(value):
        vector = f"c({', '.join(map(repr, np.ravel(value, 'F').tolist()))})"
        return f"matrix({vector}, {len(value)})" if np.ndim(value) == 2 else vector

    return f"list({', '.join(f'{name} = {one(value)}' for name, value in values.items())})"


def by_tmb(template, fit, start, data_sets, cores):
    """Each data set's nll, and the seconds for all."""
    model, groups, b = fit.structure, fit.declarations.groups, fit.structure.biology
    year, fleet, age = seen = np.nonzero(np.isfinite(fit.observed))
    q, sd = (
        pd.factorize(np.array(groups[name], object)[fleet, age])[0] for name in ("log_q", "sd")
    )
    survival = np.exp(-b["M"] * b["M_before_spawning"])
    data = {"year": year, "age": age, "q": q, "sd": sd, "state": model.f_state, "M": b["M"]} | {
        "time": np.array([one.time for one in model.fleets])[fleet],
        "in_fbar": model.in_fbar * 1,
        "spawner_weight": b["maturity"] * b["stock_weight"] * survival,
        "f_before": b["F_before_spawning"],
    }
    parameters = {name: start[name] for name in ("log_n", "log_f")} | {
        "log_q": pd.Series(start["log_q"][fleet, age])[q >= 0].groupby(q[q >= 0]).first(),
        "log_sd": np.log(pd.Series(start["sd"][fleet, age]).groupby(sd).first()),
        "log_n_sd": np.log(start["n_sd"][:2]),
        "log_f_sd": np.log(start["f_sd"][0]),
        "f_rho": np.arctanh(start["f_rho"]),
    }
    inputs = f"data <- {as_r(data)}\nparameters <- {as_r(parameters)}\n"
    (template.folder / "inputs.R").write_text(inputs)
    np.savetxt(template.folder / "rows.csv", [one[seen] for one in data_sets], delimiter=",")
    printed = rscript(HERE / "catch_at_age.R", template.folder, "inputs.R", "rows.csv", cores)
    *nll, seconds = map(float, printed.split())
    return np.array(nll), seconds


def timed(work):
    begun = time.perf_counter()
    return work(), time.perf_counter() - begun


def main(replicates=1000, of_tmb=100):
    jax.config.update("jax_enable_compilation_cache", False)
    folder, cores = reference("catch_at_age", "GOMcod"), len(worker_devices())
    template, model = Template("catch_at_age.cpp"), hmjax.CatchAtAge.read(folder / "model.cfg")

    def assess():
        fit = model.fit(folder)
        fit.by_year()
        return fit

    (fit, first), (_, again) = timed(assess), timed(assess)
    start = fit.declarations.first_start(*virtual_population(fit.data), fit.observed, False)
    (nll,), seconds = by_tmb(template, fit, start, [fit.observed], 1)
    print(f"One fit: {first:.1f} s, and {again:.1f} s again; nll {fit.nll:.3f}")
    print(f"TMB: {template.seconds:.0f} s to compile, {seconds:.1f} s to fit; nll {nll:.3f}")

    study = hmjax.self_test(fit)
    result, ours = timed(lambda: study.run(replicates))
    data_sets = [trial.data for trial in trials_of(study, range(of_tmb), result.about["seed"])]
    nll, seconds = by_tmb(template, fit, fit.fit.estimates, data_sets, cores)
    theirs, gaps = seconds * replicates / of_tmb, result.fits["nll"][:of_tmb] - nll
    print(
        f"{replicates} replicates on {cores} cores: {ours:.0f} s, {theirs / ours:.1f} times sooner"
    )
    print(f"TMB: {seconds:.0f} s for {of_tmb}; nll differ by at most {gaps.abs().max():.1g}")
    print(f"Converged: {result.converged:.1%}")
    by_year = result.by_year().groupby("quantity")[["bias", "coverage"]]
    print(pd.concat({"all years": by_year.mean(), "last": by_year.last()}, axis=1).round(3))
    kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"Peak memory {kilobytes / (1e9 if sys.platform == 'darwin' else 1e6):.2f} GB")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
